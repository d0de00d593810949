import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmig as jm
from jaxmig.agents import StagedDecision, expected_gradient, expected_histories

KEY = jax.random.key(0)
COHORT = np.array([[800_000, 0, 0, 0], [200_000, 0, 0, 0]])
POLICIES = np.array([[[0.0, 2, 0, 0]], [[0, 0, 0, 2]]])
DECISION = StagedDecision.willekens()
AGES = np.arange(15, 51)


def assert_agrees(counted, expected, total=0.005):
    """Each cell within its noise, and the total closely enough to show a bias of 2%."""
    counted, expected = np.asarray(counted), np.asarray(expected)
    assert (np.abs(counted - expected) <= 4.5 * np.sqrt(expected + (expected > 0))).all()
    assert counted.sum() == pytest.approx(expected.sum(), rel=total)


@pytest.fixture(scope="module")
def histories():
    return jm.simulate_histories(KEY, COHORT, POLICIES, DECISION)


@pytest.fixture(scope="module")
def expected():
    return expected_histories(COHORT, POLICIES, DECISION)


def test_table_1(expected):
    shares = expected.flows / expected.flows.sum(-1, keepdims=True)
    np.testing.assert_allclose(shares[0, 0], [0, 0.786986, 0.106507, 0.106507], atol=1e-6)
    np.testing.assert_allclose(shares[1, 3], [1 / 3, 1 / 3, 1 / 3, 0], atol=1e-6)


def test_summaries_agree_with_the_closed_form(histories, expected):
    assert_agrees(histories.flows(), expected.flows)
    assert_agrees(histories.age_profile(), expected.age_profile)
    assert_agrees(histories.age_profile(first=True), expected.first_moves)
    assert_agrees(histories.occupancy(), expected.occupancy, total=1e-12)
    at_25 = np.bincount(histories.residence(25.0))
    np.testing.assert_array_equal(at_25, histories.occupancy()[:, 10].sum(0))


def test_stages_agree_with_the_closed_form(histories):
    attitude, planning, abandoned, departure = np.asarray(histories.stages())
    observed = np.where(departure < 50, departure, np.nan)
    np.testing.assert_allclose(histories.first_age(), observed, rtol=1e-6)
    stage = np.select([departure < 22, abandoned < 22, planning < 22, attitude < 22], [4, 3, 2, 1])
    counted = np.bincount(5 * np.asarray(histories.agents.group) + stage).reshape(2, 5)
    assert_agrees(counted, COHORT[:, :1] * DECISION.occupancy(22.0))


def test_moves_join_up(histories):
    count = int(histories.moves.count)
    person, number, age, origin, destination = (
        np.asarray(x) for x in jax.tree.leaves(histories.moves)[:5]
    )
    assert (number[:count] > 0).all() and not number[count:].any()
    order = np.lexsort((number[:count], person[:count]))
    later = number[order][1:] > 1
    now, before = order[1:][later], order[:-1][later]
    assert number.max() > 4 and (origin != destination)[:count].all()
    assert (person[now] == person[before]).all() and (number[now] == number[before] + 1).all()
    assert (origin[now] == destination[before]).all() and (age[now] >= age[before]).all()
    assert age[:count].min() >= 15 and age.max() < 50


def test_a_policy_changes_only_what_it_touches(histories):
    closed = jm.simulate_histories(KEY, COHORT, POLICIES - [0, 0, np.inf, 0], DECISION)
    np.testing.assert_array_equal(closed.moves.age, histories.moves.age)
    assert not closed.flows()[..., 2].any()


def test_rates_agree_with_the_multistate_model_under_censoring():
    people, ages = np.array([100_000, 60_000, 40_000]), [20, 21, 25, 27.5, 40]
    rates = np.array([[0.1, 0.2, 0, 0.05], [0.5, 0.1, 0, 0.2], [1.0, 0.3, 0, 0.1]])
    utilities = np.array([0.0, 1.0, -0.5])
    shares = np.exp(utilities) * (1 - np.eye(3))
    moves = rates.T[..., None] * shares / shares.sum(1, keepdims=True)
    occupancy = [people]
    for probabilities in np.asarray(jm.transition_probabilities(moves, np.diff(ages))):
        occupancy.append(occupancy[-1] @ probabilities)
    closed = expected_histories(people, utilities, rates=rates, ages=ages)
    np.testing.assert_allclose(closed.occupancy, occupancy, rtol=1e-10)

    with jax.enable_x64(False):
        end = np.resize([40.0, 26.0], 200_000)
        drawn = jm.simulate_histories(
            KEY, people, utilities, rates=rates, ages=ages, end_age=end, capacity=10**6
        )
        counted, profile, counts = map(
            np.asarray, (drawn.occupancy(), drawn.age_profile(), drawn.move_counts())
        )
    assert_agrees(counted, np.array(occupancy) * np.c_[[1, 1, 1, 0.5, 0.5]], total=1e-12)
    assert_agrees(profile, closed.age_profile * np.array([1, 1, 1, 0.5]))
    assert counts[1::2].sum() == pytest.approx(float(closed.age_profile[:2].sum()) / 2, rel=0.01)


def test_the_list_grows_or_says_that_it_is_full():
    def draw(**options):
        return jm.simulate_histories(KEY, [300, 300], 0.0, rates=0.3, ages=[0, 10], **options)

    grown = draw()
    counts = np.bincount(np.minimum(grown.move_counts(), 6))
    poisson = np.diff(np.r_[0, stats.poisson(3).cdf(np.arange(6)), 1])
    assert stats.chisquare(counts, 600 * poisson).pvalue > 0.001
    with pytest.raises(jm.InputError, match="raise `capacity`"):
        draw(capacity=1264)
    full = draw(capacity=1264, throw=False)
    assert not full.valid
    np.testing.assert_array_equal(full.moves.age[:256], grown.moves.age[:256])


def test_a_person_has_the_same_history_in_any_chunk():
    def moves(key):
        options = {"rates": 0.3, "ages": [0, 10], "capacity": 4 * 1264}
        return jm.simulate_histories(key, [300, 300], 0.0, **options).moves

    batch = jm.agents.replicate(moves, KEY, 3, chunk_size=2)
    alone = moves(jax.random.fold_in(KEY, 2))
    for ours, theirs in zip(jax.tree.leaves(batch), jax.tree.leaves(alone), strict=True):
        np.testing.assert_allclose(ours[2], theirs, rtol=1e-12)


def test_gradients_agree_with_the_closed_form():
    cohort, ages = np.array([2000, 1000, 0]), np.arange(15, 31, 3)
    start = (StagedDecision(0.6, 18, 3, 0.25, 0.1, 0.4), jnp.array([0, 1.0, 0]), jnp.full(5, 0.1))

    def in_second(key, parameters):
        decision, utilities, rates = parameters
        drawn = jm.simulate_histories(
            key, cohort, utilities, decision, rates=rates, ages=ages, throw=False
        )
        return drawn.residence() == 1, drawn.log_weight

    def closed_form(parameters):
        decision, utilities, rates = parameters
        return expected_histories(cohort, utilities, decision, rates=rates, ages=ages).occupancy[
            -1, 1
        ]

    estimate = expected_gradient(in_second, KEY, start, 400)
    value, exact = eqx.filter_jit(jax.value_and_grad(closed_form))(start)
    gradient, errors, exact = (
        np.hstack(jax.tree.leaves(x)) for x in (estimate.gradient, estimate.standard_errors, exact)
    )
    assert abs(estimate.value - value) < 3.5 * estimate.value_error
    assert (np.abs(gradient - exact) < 3.5 * errors).all()
    assert 0.3 < np.mean(((gradient - exact) / errors) ** 2) < 2.5
    assert errors[7] < 0.01 * exact[7]


@pytest.mark.parametrize(
    "change, message",
    [
        ({"decision": None}, "or `rates`"),
        ({"population": COHORT[0], "utilities": 0.0}, "`attitude_share` has shape"),
        ({"utilities": np.zeros((2, 4))}, "does not broadcast"),
        ({"utilities": [0, -np.inf, -np.inf, -np.inf]}, "destination abroad.*origin 0"),
        ({"utilities": np.nan}, "finite"),
        ({"rates": -1.0}, "`rates`"),
        ({"ages": [20, 15]}, "rising order"),
        ({"end_age": 10.0}, "at least 15"),
        ({"end_age": [20.0, 30.0]}, "person: 1000000"),
    ],
)
def test_bad_input(change, message):
    arguments = {"population": COHORT, "utilities": POLICIES, "decision": DECISION} | change
    with pytest.raises(jm.InputError, match=message):
        jm.simulate_histories(KEY, **arguments)
