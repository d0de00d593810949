import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import jaxmig as jm
from jaxmig.quota._model import solve

RULES = [{"rule": "entropy"}, {"rounds": None, "may_stay": False}]
COUNTS = st.just(0.0) | st.floats(1e-3, 1e9)


@pytest.mark.parametrize("options", RULES, ids=str)
@pytest.mark.parametrize("shape", [(6,), (6, 6)])
@given(data=st.data())
def test_nobody_is_lost_and_no_quota_is_exceeded(options, shape, data):
    population = data.draw(arrays(float, 6, elements=COUNTS))
    weights = data.draw(arrays(float, (6, 6), elements=st.just(0.0) | st.floats(1e-6, 10)))
    quota = data.draw(arrays(float, shape, elements=COUNTS | st.just(np.inf)))
    blocs, pools = data.draw(arrays(int, (2, 6), elements=st.integers(-1, 2)))
    weights += np.eye(6)
    preferences = weights / weights.sum(1, keepdims=True)
    result = jm.allocate(population, preferences, quota, blocs=blocs, pools=pools, **options)

    table = np.asarray(result.table)
    np.testing.assert_allclose(table.sum(1), population, rtol=1e-12)
    assert np.all(table >= 0)
    assert np.all(table[preferences == 0] == 0)
    assert not np.isnan(result.shadow_price).any()
    moves = ~np.eye(6, dtype=bool)
    counted = table * moves * ~((blocs[:, None] == blocs) & (blocs >= 0))
    counted, quota = (
        (counted.sum(0), quota) if len(shape) == 1 else (counted, np.where(moves, quota, 0))
    )
    for j in range(6):
        members = ~moves[j] | ((pools == pools[j]) & (pools >= 0))
        used, places = counted[..., members].sum(-1), quota[..., members].sum(-1)
        assert np.all(used <= places * (1 + 1e-12))
        left = np.asarray(result.unfilled)[..., members].sum(-1)
        np.testing.assert_allclose(used + left, places, rtol=1e-11)


def test_optimality_on_the_real_world(data):
    flows = pd.read_csv(data / "flows" / "abel_cohen.csv.gz")
    people = pd.read_csv(data / "world" / "demography.csv").query("year == 2015")
    people = people.set_index("country").population
    countries = sorted(set(people.index) & set(flows.orig))
    tables = flows.set_index(["year0", "orig", "dest"]).da_pb_closed.unstack()
    earlier, recent = (tables.loc[year].loc[countries, countries].values for year in (2010, 2015))
    assert len(countries) == 200
    population, quota = people[countries].values, 0.9 * earlier.sum(0)
    preferences = np.asarray(jm.choice.revealed_preferences(recent, population=population))
    result = jm.allocate(population, preferences, quota, rule="entropy")

    table, price = np.asarray(result.table), np.asarray(result.shadow_price)
    arrivals = table.sum(0, where=~np.eye(200, dtype=bool))
    np.testing.assert_allclose(table.sum(1), population, rtol=0, atol=1e-5)
    assert np.all(arrivals <= quota + 1e-5)
    assert np.all(price >= 0)
    assert 50 < np.count_nonzero(price) < 200
    np.testing.assert_allclose(arrivals[price > 0], quota[price > 0], rtol=1e-12)
    weight = preferences * np.exp(-np.where(np.eye(200), 0, price))
    stationary = population[:, None] * weight / weight.sum(1, keepdims=True)
    np.testing.assert_allclose(table, stationary, rtol=1e-12)


@pytest.mark.parametrize("rule", ["lottery", "entropy"])
def test_float32_without_x64(paper, rule):
    exact = np.asarray(jm.allocate(*paper, rule=rule).flows)
    with jax.enable_x64(False):
        result = jm.allocate(*(x.astype("float32") for x in paper), rule=rule)
        assert result.table.dtype == result.shadow_price.dtype == "float32"
        np.testing.assert_allclose(result.flows, exact, rtol=1e-5)


def test_new_values_do_not_compile_again(paper, world):
    jm.allocate(*paper)
    compiled = solve._cache_size()
    jm.allocate(*world(0))
    assert solve._cache_size() == compiled


def test_traced_input_raises_or_gives_a_status(paper):
    population, preferences, quota = paper
    quiet = jax.jit(lambda q: jm.allocate(population, preferences, q, throw=False).converged)
    assert quiet(quota)
    assert not quiet(-quota)
    assert "callback" not in quiet.lower(quota).as_text()
    with pytest.raises(Exception, match="`quota` must be zero or more"):
        jax.jit(lambda q: jm.allocate(population, preferences, q).table)(-quota).block_until_ready()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"quota": [1, -5]}, "`quota`.*found -5 at destination 1"),
        ({"quota": [[1, 1], [np.nan, 1]]}, "`quota`.*origin 1, destination 0"),
        ({"quota": [1, 2, 3]}, r"`quota` has shape \(3,\)"),
        ({"population": [np.inf, 1]}, "`population`.*origin 0"),
        ({"population": []}, "`population` is empty"),
        ({"preferences": [[1, 0], [0.5, 0.4]]}, "must sum to 1.*found 0.9 at origin 1"),
        ({"preferences": [[2, -1], [0, 1]]}, "`preferences`.*origin 0, destination 1"),
        ({"preferences": [[1, 0]]}, "`preferences` has shape"),
        ({"rule": "fair"}, "'lottery', 'entropy'"),
        ({"rounds": 0}, "`rounds` is 0"),
        ({"rule": "entropy", "rounds": 2}, "entropy has no rounds"),
        ({"blocs": [0]}, "`blocs` has shape"),
        ({"pools": ["EU", "EU"]}, "`pools` must hold whole numbers"),
    ],
)
def test_bad_input_is_named(change, message):
    inputs = {"population": [1, 1], "preferences": np.eye(2), "quota": 1} | change
    with pytest.raises(jm.InputError, match=message):
        jm.allocate(**inputs)


def test_without_throw_a_negative_input_gives_a_status_and_nan_as_in_ipf(paper):
    population, preferences, quota = paper
    result = jm.allocate(-population, preferences, quota, throw=False)
    assert not result.converged and np.isnan(result.table).all()
