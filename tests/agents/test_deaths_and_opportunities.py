"""Deaths as a competing risk, and the policy that raises the rate of opportunities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmig as jm
from jaxmig.agents import StagedDecision, expected_gradient, expected_histories

KEY = jax.random.key(0)
AGES = np.arange(15, 51, 5)
COHORT = np.array([[60_000, 20_000, 0, 0], [15_000, 0, 5_000, 0]])
DECISION = StagedDecision.willekens()
UTILITIES = np.array([0.0, 0.5, -0.5, 0])
FACTORS = np.array([[[1.0, 4, 1, 1]], [[1, 1, 0.5, 4]]])
MORTALITY = np.outer([1, 3, 0, 0.5], np.linspace(0.005, 0.04, 7)) * np.c_[[1, 0.5]][..., None]
NONE = {"opportunities": np.ones_like(FACTORS), "mortality": 0 * MORTALITY}
BOTH = {"opportunities": FACTORS, "mortality": MORTALITY}


def draw(**options):
    return jm.simulate_histories(KEY, COHORT, UTILITIES, DECISION, ages=AGES, **(NONE | options))


def closed_form(utilities=UTILITIES, **options):
    return expected_histories(COHORT, utilities, DECISION, ages=AGES, **(NONE | options))


def assert_agrees(counted, expected, variance=1):
    counted, expected = np.asarray(counted), np.asarray(expected)
    assert (abs(counted - expected) <= 4.5 * np.sqrt(variance * (expected + (expected > 0)))).all()
    assert abs(counted.sum() - expected.sum()) <= 4 * np.sqrt(2 * variance * expected.sum())


def listed(histories):
    """The moves as rows of person, number, age, origin and destination, person by person."""
    rows = np.column_stack(jax.tree.leaves(histories.moves)[:5])[: int(histories.moves.count)]
    return rows[np.lexsort((rows[:, 1], rows[:, 0]))]


def test_the_simulation_agrees_with_the_closed_form():
    drawn, means = draw(**BOTH), closed_form(**BOTH)
    assert_agrees(drawn.flows(), means.flows)
    assert_agrees(drawn.age_profile(first=True), means.first_moves)
    assert_agrees(drawn.occupancy(), means.occupancy)
    assert_agrees(drawn.deaths(), means.deaths)
    assert_agrees(drawn.person_years(), means.person_years, variance=5)
    lived = np.minimum(drawn.death_age, 50) - 15
    assert drawn.person_years().sum() == pytest.approx(lived.sum(), rel=1e-10)
    for living, deaths in ((drawn.occupancy(), drawn.deaths()), (means.occupancy, means.deaths)):
        everybody = np.sum(living, -1)[:, 1:] + np.sum(deaths, -1).cumsum(-1)
        np.testing.assert_allclose(everybody, np.tile([[80_000], [20_000]], 7), rtol=1e-12)

    attitude, planning, abandoned, departure = np.asarray(drawn.stages())
    reached = [departure < 25, np.asarray(drawn.death_age) < 25, abandoned < 25, planning < 25]
    stage = np.select([*reached, attitude < 25], [4, 5, 3, 2, 1])
    counted = np.bincount(6 * np.asarray(drawn.agents.group) + stage).reshape(2, 6)
    assert_agrees(counted, COHORT.sum(1)[:, None] * means.stages[:, 2])


def test_deaths_cut_histories_short_and_change_nothing_else():
    released = listed(jm.simulate_histories(KEY, COHORT, UTILITIES, DECISION, ages=AGES))
    np.testing.assert_allclose(listed(draw()), released, rtol=1e-12)
    assert np.isinf(draw().death_age).all()
    mortal = draw(mortality=MORTALITY)
    alive = released[:, 2] < np.asarray(mortal.death_age)[released[:, 0].astype(int)]
    assert 0.05 < 1 - alive.mean() < 0.3
    np.testing.assert_allclose(listed(mortal), released[alive], rtol=1e-12)


def test_first_moves_are_the_cumulative_incidence():
    """Of those whose attitude forms at once, by the closed form for three exponential waits."""
    decision, (a, b, mu) = (
        StagedDecision(*np.tile([[0.5], [0], [1], [0.25], [0.1], [0.3]], 2)),
        (0.35, 0.6, 0.05),
    )
    options = {"opportunities": 2 * NONE["opportunities"], "mortality": mu + NONE["mortality"]}
    means = expected_histories(COHORT, UTILITIES, decision, ages=AGES, **options)
    by_25 = [-np.expm1(-10 * (rate + mu)) / (rate + mu) for rate in (a, b)]
    incidence = 0.5 * 0.25 * b / (b - a) * (by_25[0] - by_25[1])
    assert means.first_moves[:, :2].sum() == pytest.approx(100_000 * incidence, rel=1e-9)
    assert means.deaths[:, :2].sum() == pytest.approx(-100_000 * np.expm1(-10 * mu), rel=1e-12)
    slope = 0.5 * 0.25 * b / (b - a) * (np.exp(-10 * a) - np.exp(-10 * b)) * np.exp(-10 * mu)
    assert means.density[0, 2] == pytest.approx(slope, rel=1e-9)


def test_rates_agree_with_the_multistate_life_table():
    rates, mortality = np.array([[0.02], [0.1], [0.05], [0.3]]), MORTALITY[0]
    offers = np.exp(UTILITIES) * (1 - np.eye(4))
    moves = rates * offers / offers.sum(1, keepdims=True) * FACTORS[0]
    open_ended = np.c_[mortality, np.ones(4)].T
    table = jm.multistate.life_table(np.tile(moves, (8, 1, 1)), open_ended, 5)
    cohort = np.array([20_000, 10_000, 0, 10_000])
    options = {"rates": rates, "opportunities": FACTORS[0], "mortality": mortality, "ages": AGES}
    means = expected_histories(cohort, UTILITIES, **options)
    np.testing.assert_allclose(means.occupancy, cohort @ table.survivors, rtol=1e-10)
    np.testing.assert_allclose(means.person_years, cohort @ table.person_years[:-1], rtol=1e-10)

    with jax.enable_x64(False):
        end = np.resize([50.0, 30.0], 40_000)
        drawn = jm.simulate_histories(KEY, cohort, UTILITIES, end_age=end, **options)
        years, deaths, first = map(
            np.asarray, (drawn.person_years(), drawn.deaths(), drawn.age_profile(first=True))
        )
    observed = np.where(AGES[:-1] < 30, 1, 0.5)
    assert_agrees(years, observed[:, None] * means.person_years, variance=5)
    assert_agrees(deaths, observed[:, None] * means.deaths)
    assert_agrees(first, observed * means.first_moves)


def test_offers_compete_as_a_brute_force_simulation_has_them():
    """Every destination sends offers at its own rate, and a planner takes the first."""
    rng, size = np.random.default_rng(0), 400_000
    shares = np.exp(UTILITIES[1:]) / np.exp(UTILITIES[1:]).sum()
    waits = rng.exponential(1 / (0.3 * shares * FACTORS[0, 0, 1:]), (size, 3))
    planning, abandoning = rng.exponential([4, 10], (size, 2)).T
    age = np.maximum(rng.normal(18, 4, size), 15) + planning + waits.min(1)
    leaves = (rng.random(size) < 0.3) & (planning < abandoning) & (age < 50)
    cohort, options = size * np.eye(2, 4, dtype=int), NONE | {"opportunities": FACTORS}
    means = expected_histories(cohort, UTILITIES, DECISION, rates=0.0, ages=AGES, **options)
    assert_agrees(np.histogram(age[leaves], AGES)[0], means.first_moves[0])
    assert_agrees(np.bincount(waits.argmin(1)[leaves]), means.flows[0, 0, 1:])


def test_the_papers_figures_under_the_second_policy():
    # A factor of e² gives Table 1's destinations, as a utility of 2 does.
    factors = np.exp([[[0.0, 2, 0, 0]], [[0, 0, 0, 2]]])
    flows = closed_form(np.zeros(4), opportunities=factors).flows
    np.testing.assert_allclose(
        flows[0, 0] / flows[0, 0].sum(), [0, 0.786986, 0.106507, 0.106507], atol=1e-6
    )
    # Footnote 2: at a rate of 0.7, half get an opportunity within a year, and three in four in two.
    _, planning, _, departure = np.asarray(
        draw(opportunities=NONE["opportunities"] * 7 / 3).stages()
    )
    planners = (planning < 45) & (np.arange(100_000) < 80_000)
    waits = departure[planners] - planning[planners]
    assert [np.mean(waits < 1), np.mean(waits < 2)] == pytest.approx([0.503, 0.753], abs=0.012)


def test_a_policy_moves_nobody_later_and_redirects_only_to_its_destination():
    without, boosted = draw(), draw(opportunities=np.tile([1.0, 4, 1, 1], (2, 1, 1)))
    before, after = (rows[rows[:, 1] == 1] for rows in map(listed, (without, boosted)))
    assert np.isin(before[:, 0], after[:, 0]).all() and len(after) > len(before)
    after = after[np.isin(after[:, 0], before[:, 0])]
    from_b = before[:, 3] == 1
    np.testing.assert_array_equal(after[from_b], before[from_b])
    assert (after[~from_b, 2] < before[~from_b, 2]).all()
    assert set(after[after[:, 4] != before[:, 4], 4]) == {1}
    assert draw(opportunities=0 * FACTORS).moves.count == 0
    assert closed_form(opportunities=0 * FACTORS).flows.sum() < 1e-9


def test_gradients_agree_with_differences_and_with_the_simulation():
    def options(x):
        """By B's factor on its offers, and by what is added to the death rates in A, B and C."""
        factors = jnp.asarray(FACTORS).at[0, 0, 1].add(x[0])
        mortality = MORTALITY + jnp.append(x[1:], 0)[:, None]
        return {"opportunities": factors, "mortality": mortality, "throw": False}

    def in_b(x):
        return closed_form(**options(x)).occupancy[:, -1, 1].sum() / 50

    def alive_in_b(key, x):
        drawn = jm.simulate_histories(
            key, COHORT // 50, UTILITIES, DECISION, ages=AGES, **options(x)
        )
        return (drawn.residence() == 1) & jnp.isinf(drawn.death_age), drawn.log_weight

    start = jnp.zeros(4)
    differences = np.array([(in_b(start + step) - in_b(start)) / 1e-7 for step in 1e-7 * np.eye(4)])
    # Nobody dies in C, and the derivative must hold there too.
    np.testing.assert_allclose(jax.jit(jax.jacfwd(in_b))(start), differences, rtol=1e-4)
    estimate = expected_gradient(alive_in_b, KEY, start, 320)
    assert abs(estimate.value - in_b(start)) < 3.5 * estimate.value_error
    gradient, errors = np.asarray(estimate.gradient)[:3], np.asarray(estimate.standard_errors)[:3]
    assert (abs(gradient - differences[:3]) < 3.5 * errors).all()
    assert (errors < 0.2 * abs(differences[:3])).all()


def test_a_person_has_the_same_life_alone_and_in_a_wide_batch(monkeypatch):
    def life(key):
        drawn = jm.simulate_histories(key, COHORT, UTILITIES, DECISION, ages=AGES, **BOTH)
        return drawn.moves.age[:100_000], drawn.moves.destination[:100_000], drawn.death_age

    alone = life(jax.random.fold_in(KEY, 1))
    monkeypatch.setenv("JAXMIG_BATCHING", "wide")
    for ours, theirs in zip(jm.agents.replicate(life, KEY, 2), alone, strict=True):
        np.testing.assert_allclose(ours[1], theirs, rtol=1e-12)


@pytest.mark.parametrize(
    "change, message",
    [
        ({"mortality": -0.1}, "`mortality`"),
        ({"mortality": np.zeros(4)}, r"`mortality` has shape \(4,\).*age: 7"),
        ({"opportunities": [1, np.inf, 1, 1]}, "`opportunities`.*destination 1"),
        ({"opportunities": np.ones((2, 4))}, "does not broadcast"),
    ],
)
def test_bad_input(change, message):
    for verb in (draw, closed_form):
        with pytest.raises(jm.InputError, match=message):
            verb(**change)
