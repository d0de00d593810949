import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxmig as jm
from jaxmig.agents import Agents, expected_gradient, replicate

KEY = jax.random.key(0)
PREFERENCES = np.array(
    [[0.5, 0.3, 0.1, 0.1], [0.1, 0.6, 0.3, 0.0], [0.2, 0.3, 0.3, 0.2], [0.3, 0.2, 0.1, 0.4]]
)
SKILLED = np.stack([PREFERENCES, np.full((4, 4), 0.25)])
PEOPLE = np.array([40_000, 30_000, 20_000, 10_000])
QUOTA = np.array([np.inf, 9000, 4000, 12_000])
BLOC = np.array([-1, 0, 0, -1])
# Willekens (2022), Tables 4.1 and 4.5 C, with the quotas of Table 4.2.
PREFERRED = [
    [66330, 267, 77, 94, 191, 167],
    [118, 46094, 268, 14, 176, 18],
    [116, 1005, 83300, 1, 26, 2],
    [456, 154, 2, 172064, 136, 24],
    [411, 663, 27, 55, 593488, 571],
    [272, 54, 4, 3, 224, 33128],
]
FINAL = [
    [66467, 170, 77, 94, 154, 164],
    [118, 46128, 268, 14, 142, 18],
    [116, 640, 83671, 0, 21, 2],
    [456, 98, 2, 172146, 110, 24],
    [411, 422, 27, 55, 593739, 561],
    [272, 34, 4, 3, 181, 33191],
]


def one_round(key, scenario):
    result = jm.simulate_counts(key, *scenario, throw=False)
    return result.preferred, result.table, result.valid


def draws(*scenarios, replicates=10_000, **options):
    """Four regions and two scenarios, so that the tests share one program."""
    stacked = tuple(np.stack(column) for column in zip(*scenarios, strict=True))
    options = {"scenarios": stacked, "chunk_size": 500} | options
    return [np.asarray(x) for x in replicate(one_round, KEY, replicates, **options)]


def test_means_agree_with_allocate_and_scenarios_share_their_noise():
    cut = QUOTA * [1, 0.99, 1, 1]
    preferred, table, _ = draws((PEOPLE, PREFERENCES, QUOTA), (PEOPLE, PREFERENCES, cut))
    np.testing.assert_allclose(
        table[0].mean(0), jm.allocate(PEOPLE, PREFERENCES, QUOTA).table, 2e-3
    )
    variance = PEOPLE[:, None] * PREFERENCES * (1 - PREFERENCES)
    np.testing.assert_allclose(preferred[0].var(0), variance, rtol=0.05)
    np.testing.assert_array_equal(preferred[0], preferred[1])
    change = table[1, :, 0, 1] - table[0, :, 0, 1]
    assert change.max() <= 0
    assert change.std() < 0.03 * table[0, :, 0, 1].std()


def test_the_lottery_is_hypergeometric_and_favours_no_origin():
    all_to_last, people = np.tile([0.0, 0, 0, 1], (4, 1)), np.array([30, 60, 30, 5])
    small, large = (people, all_to_last, np.full(4, 70.0)), (PEOPLE, all_to_last, np.full(4, 9e3))
    for (people, _, quota), table in zip((small, large), draws(small, large)[1], strict=True):
        lottery = stats.multivariate_hypergeom(people[:3], int(quota[3]))
        assert (table[:, :3, 3].sum(1) == quota[3]).all()
        np.testing.assert_allclose(table[:, :3, 3].mean(0), lottery.mean(), rtol=0.004)
        np.testing.assert_allclose(np.cov(table[:, :3, 3].T), lottery.cov(), rtol=0.1)
        np.testing.assert_allclose(table[:, :3, 3].var(0), lottery.var(), rtol=0.05)


def test_chunks_devices_and_progress_leave_the_draws_alone():
    both = [(PEOPLE, PREFERENCES, QUOTA), (PEOPLE, PREFERENCES, -QUOTA)]
    _, table, valid = draws(*both)
    calls = []
    _, again, _ = draws(
        *both, replicates=5, chunk_size=3, devices=1, progress=lambda *x: calls.append(x)
    )
    np.testing.assert_array_equal(again[0], table[0, :5])
    assert calls == [(3, 10), (6, 10), (9, 10), (10, 10)]
    assert valid[0].all() and not valid[1].any()


def test_the_papers_draw_is_plausible():
    preferences = jm.datasets.six_regions().preferences.values
    people, quota = np.sum(PREFERRED, 1), [1568, 1364, 815, 474, 607, 768]
    walks = jax.jit(jax.vmap(lambda key: jm.simulate(key, people, preferences, quota)))
    result = walks(jax.random.split(KEY, 2000))
    for drawn, printed in ((result.preferred, PREFERRED), (result.table, FINAL)):
        drawn = np.asarray(drawn)
        scores = (printed - drawn.mean(0)) / drawn.std(0)
        assert np.abs(scores).max() < 3.5
        assert 0.3 < np.mean(scores**2) < 2
    share = np.sum(result.flows) / np.sum(result.applications)
    assert share == pytest.approx(0.83, abs=0.02)


@pytest.mark.parametrize(
    "quota, rules",
    [
        (QUOTA / 2, {"rounds": None, "may_stay": False, "blocs": BLOC, "pools": BLOC}),
        (np.outer([1, 2, 0, 1], [5e3, 3e3, 2e3, 9e3]), {"rounds": 2, "pools": [0, -1, 0, 0]}),
    ],
)
def test_rounds_blocs_and_pools_mean_what_they_do_in_allocate(quota, rules):
    def table(key):
        return jm.simulate_counts(key, 100 * PEOPLE, PREFERENCES, 100 * quota, **rules).table

    tables = np.asarray(replicate(table, KEY, 200))
    expected = jm.allocate(100 * PEOPLE, PREFERENCES, 100 * quota, **rules).table
    np.testing.assert_allclose(tables.mean(0), expected, rtol=2e-3)


def one_by_one(rng, skill, residence, quota, periods, diaspora):
    """The walk as the paper tells it, for many replicates: two rounds, and a shuffled queue."""
    replicates, size = residence.shape
    paths, everyone = [], np.arange(replicates)
    for _ in range(periods):
        share = np.stack(
            [
                ((residence[..., None] == np.arange(4)) & (skill == g)[:, None]).sum(1)
                / max((skill == g).sum(), 1)
                for g in range(4)
            ],
            1,
        )
        weights = BY_BIRTH[skill, residence] * np.exp(diaspora * share * (1 - np.eye(4)))[:, skill]
        room, waiting, new = (
            np.tile(quota, (replicates, 1)),
            np.ones_like(residence, bool),
            residence.copy(),
        )
        for round_ in range(2):
            open_ = (room[:, None] > 0) | (residence[..., None] == np.arange(4)) | (round_ == 0)
            sums = np.cumsum(weights * open_, -1)
            choice = (sums < rng.random((replicates, size, 1)) * sums[..., -1:]).sum(-1)
            first = choice if round_ == 0 else first
            waiting &= choice != residence
            for person in rng.permuted(np.tile(np.arange(size), (replicates, 1)), axis=1).T:
                place = choice[everyone, person]
                won = waiting[everyone, person] & (room[everyone, place] > 0)
                room[everyone, place] -= won
                waiting[everyone[won], person[won]] = False
                new[everyone[won], person[won]] = place[won]
        paths.append((first, new))
        residence = new
    return np.transpose(paths, (1, 2, 0, 3))


BY_BIRTH = SKILLED[[0, 1, 0, 1]]


@pytest.fixture(scope="module")
def small_world():
    birthplace, residence = np.array([0, 1, 0, 0, 1, 0, 3]), np.array([2, 0, 0, 2, 0, 0, 1])
    agents = Agents({"birthplace": birthplace, "residence": residence}, {"residence": 4})
    quota, options = np.array([1, 1, 2, 0]), {"rounds": 2, "periods": 3, "diaspora": 2.0}

    def walk(key):
        result = jm.simulate(key, agents, BY_BIRTH, quota, by_group=True, **options)
        return result.paths, result.table, result.preferred, result.stocks

    ours = jax.tree.map(np.asarray, replicate(walk, KEY, 5000, chunk_size=500))
    start = np.tile(residence, (20_000, 1))
    return birthplace, ours, one_by_one(np.random.default_rng(0), birthplace, start, quota, 3, 2.0)


def test_paths_are_distributed_as_if_each_person_drew_alone(small_world):
    _, (paths, *_), (preference, residence) = small_world

    def features(preference, residence):
        for person in range(7):
            yield residence[:, :, person] @ [16, 4, 1]
            yield 4 * preference[:, 2, person] + residence[:, 2, person]
            yield 4 * residence[:, 1, person] + residence[:, 1, person - 3]

    pairs = zip(
        features(paths.preference, paths.residence), features(preference, residence), strict=True
    )
    for pair in pairs:
        counts = np.stack([np.bincount(codes, minlength=64) for codes in pair])
        assert stats.chi2_contingency(counts[:, counts.sum(0) > 10]).pvalue > 1e-3


def test_persons_add_up_to_the_tables(small_world):
    birthplace, (paths, table, preferred, stocks), _ = small_world
    before = np.concatenate([paths.origin[:, None], paths.residence[:, :-1]], 1)
    for after, counts in ((paths.residence, table), (paths.preference, preferred)):
        counted = np.zeros_like(counts)
        np.add.at(counted, (*np.indices(before.shape)[:2], birthplace, before, after), 1)
        np.testing.assert_array_equal(counted, counts)
    np.testing.assert_array_equal(stocks, table.sum(-2))


def test_the_lottery_favours_no_position():
    agents = jm.simulate(KEY, 10 * PEOPLE, PREFERENCES, 10 * QUOTA).agents
    origin, wanted, place = map(np.asarray, agents.codes)
    assert (origin == np.repeat(np.arange(4), 10 * PEOPLE)).all()
    applied, admitted = wanted[:400_000] == 1, place[:400_000] == 1
    for part in (np.arange(400_000) // 40_000, np.arange(400_000) % 8):
        assert stats.chisquare(np.bincount(part[applied])).pvalue > 0.001
        assert stats.chisquare(np.bincount(part[admitted])).pvalue > 0.001
    assert abs(np.corrcoef(admitted[1:], admitted[:-1])[0, 1]) < 0.005

    cut = jm.simulate(KEY, 10 * PEOPLE, PREFERENCES, 10 * QUOTA - [0, 100, 0, 0]).agents
    assert np.count_nonzero(cut.residence != place) == 100


@given(
    st.lists(st.integers(0, 2 * 10**9), min_size=4, max_size=4),
    st.lists(st.floats(0, 1e9) | st.just(np.inf), min_size=4, max_size=4),
    st.integers(0, 100),
)
def test_nobody_is_lost_and_quotas_are_filled_exactly(people, quota, seed):
    result = jm.simulate_counts(jax.random.PRNGKey(seed), people, PREFERENCES, quota)
    places = np.floor(np.add(quota, 1e-6))
    assert result.table.sum(1).tolist() == people
    assert result.table[1, 3] == 0 and result.rejected.min() >= 0
    np.testing.assert_array_equal(result.arrivals, np.minimum(result.applications.sum(0), places))


def test_persons_of_a_traced_population_can_be_listed_afterwards():
    result = jax.jit(jm.simulate)(KEY, 10 * PEOPLE, PREFERENCES, 10 * QUOTA)
    counts = jm.simulate_counts(KEY, 10 * PEOPLE, PREFERENCES, 10 * QUOTA)
    np.testing.assert_array_equal(
        result.agents.tabulate("past_residence", "residence"), counts.table
    )
    with pytest.raises(jm.InputError, match="not known under jit"):
        jax.jit(lambda n: jm.simulate(KEY, n, PREFERENCES, QUOTA).agents)(PEOPLE)


def test_float32_loses_nobody_and_refuses_overflow():
    people = np.array([1_400_000_001, 100_000_001, 3, 1_300_000_000])
    with jax.enable_x64(False):
        result = jm.simulate_counts(KEY, people, PREFERENCES, QUOTA * 1e4)
        with pytest.raises(jm.InputError, match="32-bit"):
            jm.simulate_counts(KEY, people, np.tile([0, 1, 0, 0], (4, 1)), QUOTA)
    np.testing.assert_array_equal(np.asarray(result.table).sum(1), people)
    expected = jm.allocate(people, PREFERENCES, QUOTA * 1e4).table
    np.testing.assert_allclose(result.table, expected, rtol=1e-3, atol=3)


def test_gradients_agree_with_allocate():
    def arrivals(key, utility):
        preferences = jm.choice.logit(utility + jnp.log(PREFERENCES))
        if key is None:
            return jm.allocate(PEOPLE, preferences, QUOTA, rounds=2).arrivals
        result = jm.simulate_counts(key, PEOPLE, preferences, QUOTA, rounds=2, throw=False)
        return result.arrivals, result.log_weight

    estimate = expected_gradient(arrivals, KEY, jnp.zeros(4), 50_000, chunk_size=1000)
    exact = np.asarray(jax.jit(jax.jacfwd(arrivals, 1))(None, jnp.zeros(4)))
    errors = np.asarray(estimate.standard_errors)
    assert (np.abs(estimate.gradient - exact) <= 3.5 * errors + 1e-6).all()
    assert errors[0, 0] < 0.01 * exact[0, 0]


def arrivals_under(key, policy):
    result = jm.simulate_counts(key, PEOPLE, PREFERENCES, throw=False, **policy)
    return result.arrivals[2], result.log_weight


def test_the_likelihood_ratio_gives_no_false_zero():
    with pytest.raises(jm.InputError, match=r"\['quota'\].*differentiable=True"):
        expected_gradient(arrivals_under, KEY, {"quota": 4000.0}, 8)

    def unweighted(key, mean):
        return jm.agents.draw_poisson(key, mean, throw=False), jnp.zeros(())

    with pytest.raises(jm.InputError, match="no derivative by `parameters`"):
        expected_gradient(unweighted, KEY, 100.0, 8)
    none_diverted = expected_gradient(arrivals_under, KEY, {"quota": 4000, "diversion": 0.0}, 8)
    assert np.isnan(none_diverted.gradient["diversion"]) and none_diverted.value == 4000


def test_no_host_callback_without_throw():
    def table(key, people, preferences, quota):
        return jm.simulate_counts(key, people, preferences, quota, throw=False).table

    assert "callback" not in str(jax.make_jaxpr(table)(KEY, PEOPLE, PREFERENCES, QUOTA))


@pytest.mark.parametrize(
    "change, message",
    [
        ({"population": PEOPLE + 0.5}, "whole numbers.*origin 0"),
        ({"population": -PEOPLE}, "from 0 up"),
        ({"population": PEOPLE[:3]}, "`preferences` has shape"),
        ({"preferences": PREFERENCES * 2}, "sum to 1"),
        ({"preferences": SKILLED}, "differ by group"),
        ({"quota": -QUOTA}, "`quota`.*destination 0"),
        ({"rounds": 0}, "`rounds`"),
        ({"periods": 0}, "`periods`"),
        ({"diaspora": 1.0, "population": [PEOPLE, PEOPLE]}, "birthplaces"),
        ({"population": PEOPLE * 10**5}, "simulate_counts"),
    ],
)
def test_bad_input(change, message):
    arguments = {"population": PEOPLE, "preferences": PREFERENCES, "quota": QUOTA} | change
    with pytest.raises(jm.InputError, match=message):
        _ = jm.simulate(KEY, **arguments).agents


def test_exemption_and_diversion_agree_with_allocate_also_in_the_gradient():
    exempt, quota = np.triu(np.full((4, 4), 0.3)), QUOTA * [1, 1, 1, 0.55]

    def tables(result):
        return jnp.stack([result.table, result.turned_away, result.exempt])

    def drawn(key, share):
        options = {"exempt": exempt, "diversion": share, "throw": False}
        result = jm.simulate_counts(key, PEOPLE, PREFERENCES, quota, **options)
        return tables(result), result.log_weight

    def expected(share):
        return tables(jm.allocate(PEOPLE, PREFERENCES, quota, exempt=exempt, diversion=share))

    found = expected_gradient(drawn, KEY, 0.4, 2000, chunk_size=None)
    value, slope = jax.jvp(expected, (0.4,), (1.0,))
    assert (abs(found.value - value) <= 4 * found.value_error + 1e-3 * value + 1e-6).all()
    assert (abs(found.gradient - slope) <= 4 * found.standard_errors + 1e-6).all()
    assert abs(slope).max() > 10 * found.standard_errors.max()  # so the test has power


def test_natives_return_through_closed_borders_and_nobody_else_does():
    stocks = np.full((4, 4), 500)
    walk = jm.simulate(KEY, stocks, PREFERENCES, 0, exempt="natives", by_group=True)
    home = np.eye(4, dtype=bool)[:, None]
    np.testing.assert_array_equal(walk.flows, np.where(home, walk.applications, 0))
    np.testing.assert_array_equal(walk.flows, walk.exempt)
    persons = walk.agents
    moved = persons.residence != persons.past_residence
    assert moved.sum() == walk.flows.sum() > 0
    assert (persons.residence == persons.birthplace)[moved].all()
