"""Derivatives through the walk: against exact sums, `allocate` and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxmig as jm
from jaxmig.agents import expected_gradient, replicate

KEY = jax.random.key(0)
PREFERENCES = np.array(
    [[0.5, 0.3, 0.1, 0.1], [0.1, 0.6, 0.3, 0.0], [0.2, 0.3, 0.3, 0.2], [0.3, 0.2, 0.1, 0.4]]
)
PEOPLE = np.array([40_000, 30_000, 20_000, 10_000])
SMOOTH = {"differentiable": True, "throw": False}


def admitted(key, x, people):
    """Two origins apply to a third region. `x` holds their chances to do so, and its quota."""
    preferences = jnp.array([[1 - x[0], 0, x[0]], [0, 1 - x[1], x[1]], [0, 0, 1]])
    quota = jnp.array([0, 0, x[2]])
    return jm.simulate_counts(key, people, preferences, quota, **SMOOTH).table[:2, 2]


def slopes(key, case):
    return jax.jacfwd(admitted, 1)(key, *case)


def mean_slopes(x, people):
    cases = np.array([x], float), np.array([[*people, 0]])
    drawn = np.asarray(replicate(slopes, KEY, 20_000, scenarios=cases, chunk_size=2000))[0]
    return drawn.mean(0), 4 * drawn.std(0) / len(drawn) ** 0.5 + 1e-6


def exact_slopes(x, people):
    """From sums over all numbers of applicants. That by the quota is the gain from one place."""

    def mean(p, q, quota):
        a, b = np.ogrid[: people[0] + 1, : people[1] + 1]
        weight = stats.binom.pmf(a, people[0], p) * stats.binom.pmf(b, people[1], q)
        weight = weight * np.minimum(1, quota / np.maximum(a + b, 1))
        return np.array([(weight * a).sum(), (weight * b).sum()])

    steps = np.diag([1e-6, 1e-6, 0])[:2]
    by_chance = [(mean(*(x + h)) - mean(*(x - h))) / 2e-6 for h in steps]
    return np.stack([*by_chance, mean(x[0], x[1], x[2] + 1) - mean(*x)], 1)


@pytest.mark.parametrize("quota", [0, 1, 4, 100], ids=["closed", "tight", "sometimes", "never"])
def test_one_origin_has_the_exact_derivative_however_often_its_quota_binds(quota):
    x, people = np.array([0.3, 0.5, quota]), (12, 0)
    found, margin = mean_slopes(x, people)
    assert (abs(found - exact_slopes(x, people)) <= margin).all()


def test_the_bias_of_two_origins_falls_with_the_counts():
    biases = []
    for scale in (1, 100):
        x, people = np.array([0.3, 0.1, 4 * scale]), (10 * scale, 10 * scale)
        (found, margin), exact = mean_slopes(x, people), exact_slopes(x, people)
        assert (abs(found - exact)[:, 2] <= margin[:, 2]).all()  # none by the quota
        biases.append((abs(found - exact) - margin)[:, :2].max() / people[0])
    # It is of the order of the chance that the applicants equal the quota: 0.23, and then 0.023.
    assert biases[0] < 0.23 / 4 and biases[1] < 0.023 / 4


STOCKS = 100 * (
    np.diag(PEOPLE) + 1000 * np.array([[0, 5, 1, 0], [2, 0, 0, 1], [1, 3, 0, 0], [0] * 4])
)
QUOTAS = 1e5 * np.array([[np.inf, 9, 4, 20], [np.inf, 3, 5, 20], [np.inf, 6, 0, 20]])
NAMES = ["utility", "population", "quota", "diversion", "diaspora", "birth_rate", "death_rate"]
TRUE = np.array([0.0, 1, 1, 0.4, 2, 0.1, 0.05])


def world(key, x, **options):
    """Three periods with everything at once, and a parameter for each of `NAMES`."""
    weights = PREFERENCES * jnp.exp(x[0] * np.array([0, 1, -1, 0]))
    return jm.simulate_counts(
        key,
        STOCKS + (x[1] - 1) * np.diag([1e6, 0, 0, 0]),
        weights / weights.sum(1, keepdims=True),
        jnp.where(np.inf > QUOTAS, x[2] * np.nan_to_num(QUOTAS, posinf=0), np.inf),
        periods=3,
        exempt="natives",
        throw=False,
        **dict(zip(NAMES[3:], x[3:], strict=True)),
        **options,
    )


def outcomes(result):
    parts = ["table", "stocks", "turned_away", "exempt", "births", "deaths", "population"]
    return jnp.concatenate([getattr(result, name)[-1].ravel() for name in parts])


@jax.jit
def counted(keys, x):
    return jax.lax.map(lambda key: outcomes(world(key, x)), keys)


def smooth(key, x):
    return outcomes(world(key, x, differentiable=True))


@pytest.fixture(scope="module")
def tangents():
    keys = jax.random.split(KEY, 200)
    both = jax.jacfwd(lambda key, x: (smooth(key, x),) * 2, 1, has_aux=True)
    return keys, *map(np.asarray, jax.jit(jax.vmap(both, (0, None)))(keys, TRUE))


def test_the_draws_are_the_same_as_floats(tangents):
    keys, _, values = tangents
    assert values.dtype == np.float64
    assert_array_equal(values, counted(keys, TRUE))


@pytest.mark.parametrize("name", NAMES)
def test_tangents_agree_with_finite_differences_and_vary_less(tangents, name):
    keys, found, _ = tangents
    found, step = found[..., NAMES.index(name)], 1e-3 * (np.array(NAMES) == name)
    differences = np.asarray(counted(keys, TRUE + step) - counted(keys, TRUE - step)) / 2e-3
    # Besides noise, a difference errs by the step squared, and by one person's rounding.
    margin = 4.5 * (found - differences).std(0) / len(keys) ** 0.5 + 1e-4 * abs(found).max()
    assert (abs(found.mean(0) - differences.mean(0)) <= margin).all()
    assert abs(found).max() > 100 * np.median(margin)  # so the test has power
    assert found.var(0).sum() <= differences.var(0).sum()


def test_reverse_mode_gives_the_same(tangents):
    keys, found, values = tangents
    weights = np.random.default_rng(0).normal(size=values.shape[1])
    slope = jax.jit(jax.grad(lambda x: smooth(keys[0], x) @ weights))(TRUE)
    assert_allclose(slope, weights @ found[0], rtol=1e-9)


def test_large_counts_have_the_derivatives_of_allocate():
    quota = np.outer([1, 2, 0, 1], [5e3, 3e3, 2e3, 9e3])
    rules = {"blocs": [-1, 0, 0, -1], "pools": [-1, 0, 0, -1]}
    people, exempt = 1e6 * PEOPLE, np.triu(np.full((4, 4), 0.3))

    def tables(verb, x):
        weights = PREFERENCES * jnp.exp(x[0] * np.array([0, 1, -1, 0]))
        places = 1e6 * (quota + x[1] * np.array([0, 1e3, 0, 0]))
        shares = {"exempt": x[2] * exempt, "diversion": x[3], "throw": False}
        result = verb(people, weights / weights.sum(1, keepdims=True), places, **shares, **rules)
        return jnp.stack([result.table, result.rejected, result.turned_away, result.exempt])

    def drawn(*arguments, **options):
        return jm.simulate_counts(KEY, *arguments, **options, differentiable=True)

    # With a diversion of 0 nobody is drawn in the second round, yet it has a derivative.
    at = np.array([[0.0, 0, 1, 0.5], [0.0, 0, 1, 0]])
    found, exact = (
        jax.jit(jax.vmap(jax.jacfwd(lambda x, verb=verb: tables(verb, x))))(at)
        for verb in (drawn, jm.allocate)
    )
    # Counts of a billion vary by 3e-5 of themselves.
    assert_allclose(found, exact, atol=1e-4 * abs(exact).max())


def test_a_binding_quota_admits_one_more_for_each_place():
    def arrivals(key, quota):
        result = jm.simulate_counts(key, PEOPLE, PREFERENCES, quota, **SMOOTH)
        return result.arrivals[2], result.log_weight

    assert expected_gradient(arrivals, KEY, 4000.0, 4).gradient == pytest.approx(1)


def test_optax_recovers_a_utility_through_the_walk():
    def flows(utility, key):
        weights = PREFERENCES * jnp.exp(utility * np.array([0, 1, 0, 0]))
        shares = weights / weights.sum(1, keepdims=True)
        return jm.simulate_counts(key, PEOPLE, shares, 9000, **SMOOTH).flows

    def loss(utility, observed, key):
        return jnp.mean((flows(utility, key) - observed) ** 2) / 1e6

    observed = jax.jit(flows)(0.7, jax.random.key(1))
    options = {"method": optax.adam(0.02), "noisy": True, "key": KEY, "max_steps": 600}
    # One table of these sizes tells the utility to within about 0.01.
    assert jm.calibrate(0.0, loss, observed, **options).model == pytest.approx(0.7, abs=0.04)
