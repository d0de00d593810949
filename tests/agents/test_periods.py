"""The walk over decades, and among many birthplaces."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxmig as jm
from jaxmig._batching import batching
from jaxmig.agents import replicate

KEY = jax.random.key(0)
PREFERENCES = np.array([[0.8, 0.15, 0.05], [0.1, 0.8, 0.1], [0.2, 0.2, 0.6]])
PEOPLE = np.array([4_000_000, 3_000_000, 2_000_000])


def test_quotas_and_preferences_change_by_period():
    quota = np.array([[10, 20, 30], [0, 5, 7], [9, 9, 9]])
    shares = np.stack([PREFERENCES, PREFERENCES, np.eye(3)])
    walk = jm.simulate(KEY, PEOPLE // 1000, shares, quota, periods=3, by_period="quota")
    assert walk.arrivals.tolist() == [[10, 20, 30], [0, 5, 7], [0, 0, 0]]
    assert np.count_nonzero(np.diff(walk.paths.residence, axis=0), axis=1).tolist() == [12, 0]
    # A square table is one of corridors unless `by_period` says otherwise.
    corridors = jm.simulate_counts(KEY, PEOPLE, PREFERENCES, quota, periods=3)
    assert_array_equal(corridors.flows[2], quota * (1 - np.eye(3)))


def test_children_are_natives_and_everybody_dies_at_the_local_rate():
    stocks = np.diag(PEOPLE) + 500_000
    born, dying = np.array([[0.1, 0.2, 0], [0.3, 0, 0.1]]), np.array([0.05, 0, 1])
    rates = {"birth_rate": born, "death_rate": dying, "periods": 2, "by_group": True}
    walk = jm.simulate_counts(KEY, stocks, PREFERENCES, [[1e5] * 3, [0] * 3], **rates)
    moved = np.asarray(walk.table.sum(-2))
    assert_array_equal(walk.stocks, moved + walk.births - walk.deaths)
    assert_array_equal(walk.population, walk.stocks)
    assert_array_equal(walk.table[1].sum(-1), walk.stocks[0])
    assert walk.arrivals.sum((1, 2)).tolist() == [300_000, 0]
    children = np.eye(3) * (moved.sum(1) * born)[:, None]
    assert (abs(walk.births - children) <= 4 * children**0.5).all()
    assert (abs(walk.deaths - moved * dying) <= 4 * (moved * dying * (1 - dying)) ** 0.5).all()


@pytest.mark.parametrize(
    "options, message",
    [
        ({"quota": np.ones((2, 3))}, "give `periods`"),
        ({"quota": np.ones((2, 3)), "periods": 4}, r"\[period: 4, destination: 3\]"),
        ({"quota": [[1, 1, 1], [1, -1, 1]], "periods": 2}, "period 1, destination 1"),
        ({"by_period": "quota"}, "`periods`"),
        ({"by_period": "quotas", "periods": 3}, "choose from"),
        ({"birth_rate": 18}, "not for each 1,000"),
        ({"death_rate": [0, np.nan, 0]}, "residence 1"),
        ({"birth_rate": 0.1, "population": [PEOPLE, PEOPLE]}, "birthplaces"),
    ],
)
def test_bad_input(options, message):
    arguments = {"population": PEOPLE, "preferences": PREFERENCES, "quota": 5} | options
    with pytest.raises(jm.InputError, match=message):
        jm.simulate_counts(KEY, **arguments)


SIZE, RANDOM = 48, np.random.default_rng(0)
# Empty groups, groups whose leavers draw one by one, and large ones.
STOCKS = RANDOM.choice([0, 3, 200, 5000], (SIZE, SIZE), p=[0.85, 0.05, 0.05, 0.05])
ROUTES = RANDOM.random((SIZE, SIZE)) * (RANDOM.random((SIZE, SIZE)) < 0.3) + 25 * np.eye(SIZE)
ROUTES /= ROUTES.sum(1, keepdims=True)
QUOTA = np.where(np.arange(SIZE) % 2, np.inf, 500)


def many(key):
    options = {"diaspora": 3.0, "exempt": "natives", "by_group": True, "throw": False}
    walk = jm.simulate_counts(key, STOCKS, ROUTES, QUOTA, **options)
    return walk.preferred, walk.table, walk.exempt, walk.stocks


@pytest.fixture(scope="module")
def draws():
    return [np.asarray(x) for x in replicate(many, KEY, 40, chunk_size=4)]


def test_many_birthplaces_choose_by_the_multinomial(draws):
    share = STOCKS / np.maximum(STOCKS.sum(1, keepdims=True), 1) * (1 - np.eye(SIZE))
    chances = ROUTES * np.exp(3 * share)[:, None]
    chances /= chances.sum(-1, keepdims=True)
    mean = STOCKS[..., None] * chances
    assert not draws[0][:, mean == 0].any()
    for persons in (3, 200, 5000):
        cells = (STOCKS[..., None] == persons) & (chances > 0.01) & (chances < 1)
        z = (draws[0][:, cells] - mean[cells]) / (mean * (1 - chances))[cells] ** 0.5
        assert np.mean(z**2) == pytest.approx(1, abs=4 * (z**2).std() / z.size**0.5)
        assert stats.chi2.sf(len(z) * np.sum(z.mean(0) ** 2), cells.sum()) > 1e-3


def test_many_birthplaces_share_a_fair_lottery_and_nobody_is_lost(draws):
    preferred, table, exempt, stocks = draws
    assert (table.sum(-1) == STOCKS).all() and (table.sum(-2) == stocks).all()
    abroad = 1 - np.eye(SIZE, dtype=int)
    assert_array_equal(exempt, preferred * abroad * np.eye(SIZE, dtype=int)[:, None])
    applied, won = preferred * abroad - exempt, table * abroad - exempt
    demand = applied.sum((1, 2), keepdims=True)
    assert_array_equal(won.sum((1, 2), keepdims=True), np.minimum(demand, QUOTA))
    chance = np.minimum(QUOTA / demand, 1)
    variance = applied * chance * (1 - chance) * (demand - applied) / (demand - 1)
    z = (won - applied * chance)[variance > 0] / variance[variance > 0] ** 0.5
    assert z.size > 10_000
    assert_allclose([z.mean(), np.mean(z**2)], [0, 1], atol=4 * (z**2).std() / z.size**0.5)


def test_all_rows_at_once_give_the_same_draws(draws):
    with batching(True):
        wide = jax.jit(many)(jax.random.fold_in(KEY, 0))
    for ours, narrow in zip(wide, draws, strict=True):
        assert_array_equal(ours, narrow[0])
