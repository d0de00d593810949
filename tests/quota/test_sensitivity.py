from functools import partial

import numpy as np
import pytest

import jaxmig as jm
from jaxmig.quota import effects, sensitivity, sweep

GROUPS = {"blocs": np.array([0, 0, -1, -1, 1, 1]), "pools": np.array([-1, -1, -1, -1, 1, 1])}
ENTROPY = {"rule": "entropy", **GROUPS}
ROUNDS = {"rounds": None, "may_stay": False, **GROUPS}


def differences(outcome, shape, step=1e-7):
    """From above, which is the only side that a zero quota has."""
    base = np.asarray(outcome(np.zeros(shape)))
    units = np.eye(np.prod(shape)).reshape(-1, *shape)
    slopes = [(np.asarray(outcome(step * unit)) - base) / step for unit in units]
    return np.moveaxis(slopes, 0, -1).reshape(base.shape + shape)


@pytest.mark.parametrize(
    ("options", "corridors", "of", "wrt"),
    [
        (GROUPS, True, "rejected", "cost"),
        (ROUNDS, False, "population", "utility"),
        (ENTROPY, False, "population", "quota"),
        (ENTROPY, False, "rejections", "cost"),
        (ENTROPY, True, "flows", "quota"),
    ],
    ids=lambda value: value.get("rule", "lottery") if isinstance(value, dict) else None,
)
def test_jacobians_against_finite_differences(world, options, corridors, of, wrt):
    population, preferences, quota = world(2, corridors)

    def outcome(shift):
        weight = preferences * np.exp({"utility": shift, "cost": -shift}.get(wrt, 0))
        shares, places = (
            weight / weight.sum(1, keepdims=True),
            quota + shift if wrt == "quota" else quota,
        )
        result = jm.allocate(population, shares, places, **options)
        return result.rejected.sum(0) if of == "rejections" else getattr(result, of)

    found = sensitivity(population, preferences, quota, of=of, wrt=wrt, **options)
    shape = {"quota": quota.shape, "utility": (6,), "cost": (6, 6)}[wrt]
    np.testing.assert_allclose(found, differences(outcome, shape), atol=1e-4)
    assert np.abs(found).max() > 0.1


def test_elasticities(paper):
    population, preferences, quota = paper
    quota = np.where([1, 0, 0, 0, 0, 0], np.inf, quota)
    found = sensitivity(population, preferences, quota, elasticity=True)
    np.testing.assert_allclose(found, np.diag([0, 1, 0, 0, 1, 1]), atol=1e-12)


def test_a_choice_model_along_one_direction(paper):
    population, preferences, quota = paper
    model = partial(jm.choice.nested_logit, nests=-np.eye(6, dtype=int), dissimilarity=0.5)
    cost, direction = -np.log(preferences), np.eye(6)[1]
    found = sensitivity(population, model, quota, wrt="utility", cost=cost, along=direction)
    low, high = (
        jm.allocate(population, model(step * direction, cost), quota) for step in (-1e-6, 1e-6)
    )
    np.testing.assert_allclose(found, (high.arrivals - low.arrivals) / 2e-6, atol=1e-6)


def test_shadow_prices_of_the_lottery(world):
    population, preferences, quota = world(2)
    price = np.asarray(jm.allocate(population, preferences, quota, **ROUNDS).shadow_price)
    slope = differences(
        lambda shift: jm.allocate(population, preferences, quota + shift, **ROUNDS).divergence, (6,)
    )
    assert price[2] == np.inf
    np.testing.assert_allclose(price[quota > 0], -slope[quota > 0], atol=1e-5)


def test_a_jacobian_too_large_to_hold_is_refused():
    with pytest.raises(jm.InputError, match="40,000 by 40,000"):
        sensitivity(np.ones(200), np.eye(200), 1, of="flows", wrt="cost")


def test_effects_count_persons():
    split = effects([[6, -10, 4], [3, 0, -1], [0, 0, 0]])
    np.testing.assert_allclose(split.level, [[6, -6, 0], [2, -2, 0], [0, 0, 0]])
    np.testing.assert_allclose(split.substitution, [[0, -4, 4], [1, 0, -1], [0, 0, 0]])
    np.testing.assert_allclose(split.diverted, [4, 1, 0])


def test_a_sweep_is_one_allocation_for_each_scenario(world):
    population, preferences, quota = world(0)
    quotas = quota * np.random.default_rng(0).uniform(0.1, 3, (2001, 6))
    quotas[0] = np.inf
    reports = []
    result = sweep(
        population,
        preferences,
        quotas,
        chunk_size=40,
        progress=lambda *counts: reports.append(counts),
        **ROUNDS,
    )
    assert reports[-1] == (2001, 2001)
    assert result.table is None
    for member in (0, 1, 1234, 2000):
        alone = jm.allocate(population, preferences, quotas[member], **ROUNDS)
        for name in ("arrivals", "departures", "population", "shadow_price", "divergence"):
            found = np.asarray(getattr(result, name))[member]
            np.testing.assert_allclose(found, getattr(alone, name), atol=1e-12)


def test_a_bad_scenario_is_named_or_flagged(paper):
    population, preferences, quota = paper
    quotas = np.stack([quota, -quota])
    with pytest.raises(jm.InputError, match="scenario 1, destination 0"):
        sweep(population, preferences, quotas)
    result = sweep(population, preferences, quotas, throw=False, tables=True, devices=1)
    np.testing.assert_array_equal(result.converged, [True, False])
    np.testing.assert_allclose(result.table[0], jm.allocate(*paper).table)
