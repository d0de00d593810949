import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxmig as jm
from jaxmig.agents import _personal, _positions, _quantiles
from jaxmig.agents._events import thresholds

KEY = jax.random.key(0)
EVEN = (np.arange(2**18, dtype=np.uint32) << 14) + 2**13
EXTREMES = np.array([0, 2**32 - 1], np.uint32)
poisson, binomial = jax.jit(_quantiles.poisson), jax.jit(_quantiles.binomial)
hypergeometric = jax.jit(_quantiles.hypergeometric, static_argnums=4)


def assert_inverts(drawn, distribution):
    assert (np.diff(drawn) >= 0).all()
    values, counts = np.unique(drawn, return_counts=True)
    some = np.linspace(0, len(values) - 1, 60).astype(int)
    shares = np.cumsum(counts)[some] / len(EVEN)
    np.testing.assert_allclose(shares, distribution.cdf(values[some]), atol=1e-5, rtol=0)


@pytest.mark.parametrize("mean", [1e-3, 3, 15.99, 16, 100, 1e8])
def test_poisson_quantiles(mean):
    assert_inverts(poisson(EVEN, np.float32(mean)), stats.poisson(mean))


@pytest.mark.parametrize(
    "n, p", [(1, 0.5), (5, 0.9), (63, 0.5), (64, 0.5), (86, 0.75), (1_400_000_000, 1e-8)]
)
def test_binomial_quantiles(n, p):
    assert_inverts(binomial(EVEN, n, np.float64(p), np.float64(1 - p)), stats.binom(n, p))


@pytest.mark.parametrize(
    "size, good, rest",
    [(1, 1, 1), (3, 5, 2), (127, 127, 127), (128, 128, 128), (90, 260, 100), (1000, 20000, 10**6)],
)
def test_hypergeometric_quantiles(size, good, rest):
    drawn = hypergeometric(EVEN, size, good, rest, np.float64)
    assert_inverts(drawn, stats.hypergeom(good + rest, good, size))


def test_draws_at_the_scale_of_countries_in_float32():
    with jax.enable_x64(False):
        rare = np.asarray(jm.agents.draw_binomial(KEY, 1_400_000_000, 1e-8, shape=(200_000,)))
        common = np.asarray(jm.agents.draw_poisson(KEY, 1e8, shape=(200_000,)), float)
        shared = jm.agents.draw_multinomial(KEY, 100_000_001, [0.3, 0, 0.6, 0.1], shape=(50,))
        with pytest.raises(jm.InputError, match="jax_enable_x64"):
            jm.agents.draw_binomial(KEY, 7_800_000_000, 0.5)
    assert rare.mean() == pytest.approx(14, rel=0.003)
    assert rare.var() == pytest.approx(14, rel=0.015)
    assert common.mean() == pytest.approx(1e8, abs=100)
    assert common.var() == pytest.approx(1e8, rel=0.015)
    assert (np.asarray(shared).sum(1) == 100_000_001).all()
    assert not np.asarray(shared)[:, 1].any()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_impossible_destination_is_not_chosen_at_the_extreme_draws(dtype):
    probabilities = np.r_[0, 0, np.full(20, 0.025), 0, np.full(20, 0.025), 0, 0].astype(dtype)

    @jax.jit
    def choose(bits):
        return _positions.count_below(thresholds(probabilities), _quantiles.uniform(bits, dtype))

    assert choose(EXTREMES).tolist() == [2, 42]


def test_extreme_draws_stay_possible():
    bits = np.resize(EXTREMES, len(EVEN))
    assert not binomial(bits, 10**9, np.float64(0), np.float64(1)).any()
    assert (binomial(bits, 10**9, np.float64(1), np.float64(0)) == 10**9).all()
    assert binomial(bits, 1000, np.float64(1e-6), np.float64(1)).max() <= 3


@given(st.lists(st.integers(0, 10**10), min_size=5, max_size=5), st.integers(0, 10**10))
def test_a_lottery_fills_its_places_from_its_entrants(entrants, places):
    winners = np.asarray(jm.agents.draw_hypergeometric(KEY, entrants, places, shape=(20,)))
    assert (winners.sum(1) == min(places, sum(entrants))).all()
    assert ((winners >= 0) & (winners <= entrants)).all()


def test_personal_bits_are_jaxs_threefry():
    persons = jnp.arange(5)
    ours = jax.jit(_personal.personal_bits)(jax.random.key_data(jax.random.key(77)), persons, 0)
    theirs = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(77), persons)
    np.testing.assert_array_equal(np.stack(ours, 1), jax.random.key_data(theirs))


def test_every_order_is_equally_likely():
    strata = 24_000
    order = jax.jit(
        lambda stratum, rank: _positions.shuffler(KEY, np.full(strata, 4))(stratum, rank)
    )
    orders = np.asarray(order(*np.indices((strata, 4), np.int32)))
    assert (np.sort(orders) == np.arange(4)).all()
    counts = np.unique(orders, axis=0, return_counts=True)[1]
    assert len(counts) == 24
    assert stats.chisquare(counts).pvalue > 0.001


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: jm.agents.draw_binomial(KEY, 2.5, 0.5), "whole numbers"),
        (lambda: jm.agents.draw_binomial(KEY, 2, 1.5), "from 0 to 1"),
        (lambda: jm.agents.draw_binomial(KEY, [1, 2], 0.5, shape=(3,)), "broadcast"),
        (lambda: jm.agents.draw_poisson(KEY, np.nan), "`mean`"),
        (lambda: jm.agents.draw_poisson(0, 1.0), "jax.random.key"),
        (lambda: jm.agents.draw_multinomial(KEY, 3, [0, 0]), "all zero"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jm.InputError, match=message):
        call()
