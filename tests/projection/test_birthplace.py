"""The projection by birthplace. One world, so that the tests share their compiled programs."""

import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import jaxmig as jm
from jaxmig.projection import BirthplaceRates, project_by_birthplace, sensitivity

rng = np.random.default_rng(2)
N, AGES, PERIODS = 4, 6, 3
HOME = np.eye(N, dtype=bool)
STOCKS = rng.uniform(50, 150, (N, N, 2, AGES)) * np.where(HOME, 12, 1)[:, :, None, None]
VITAL = {
    "survival": rng.uniform(0.9, 1, (PERIODS, N, 2, AGES)) * [1, 1, 1, 1, 0.9, 0.5],
    "fertility": rng.uniform(0.5, 1.5, (PERIODS, N, AGES)) * [0, 0, 0.15, 0.2, 0.05, 0],
    "schedule": np.array([1, 0.5, 2, 3, 1, 0.2]),
}
RATES = BirthplaceRates(
    *(rng.uniform(0.2, 1, (4, N, N, 2)) * np.array([0.01, 0.03, 0.01, 1])[:, None, None, None]),
    rng.uniform(0.5, 1, (N, N)),
)
WORLD = VITAL | {
    "stocks": STOCKS,
    "rates": RATES,
    "return_schedule": rng.uniform(1, 2, (N, 2, AGES)),
    "onward_schedule": np.array([1, 1, 1, 2, 2, 1.0]),
}
QUOTA = np.array([[900.0, np.inf, 1000, 1e5]] * PERIODS)
POLICY = {"quota": QUOTA, "diversion": 0.4}


def project(**changes):
    return jax.tree.map(np.asarray, project_by_birthplace(**WORLD | changes))


def check_accounts(result):
    born = np.eye(*result.stocks.shape[1:3])[:, :, None] * result.births[:, None]
    events = born + result.arrivals - result.departures - result.group_deaths
    close = {"rtol": 1e-10, "atol": 1e-7}
    np.testing.assert_allclose(np.diff(result.stocks, axis=0), events, **close)
    np.testing.assert_allclose(result.arrivals.sum(2), result.departures.sum(2), **close)
    np.testing.assert_allclose(result.stocks.sum(1), result.population.sum(-1), **close)
    np.testing.assert_allclose(result.stocks_by_age.sum(0), result.population[-1], **close)
    np.testing.assert_allclose(result.group_deaths.sum(1), result.deaths.sum(-1), **close)
    np.testing.assert_allclose(result.arrivals.sum(1), result.immigrants.sum(-1), **close)
    np.testing.assert_allclose(result.departures.sum(1), result.emigrants.sum(-1), **close)
    np.testing.assert_allclose(result.flows.sum(1), result.immigrants.sum((2, 3)), **close)
    assert min(x.min() for x in (result.stocks_by_age, result.flows, result.group_deaths)) >= 0


def test_rates_that_ignore_birthplace_give_the_plain_projection():
    rates, exposure = rng.uniform(0, 0.012, (N, N)), 4.5 * STOCKS.sum((0, 2, 3))
    shared = VITAL | {"exposure": exposure, "emigration": rng.uniform(0.5, 2, (PERIODS, N, 1))}
    shared |= {"quota": QUOTA * 1.5, "tol": 1e-12}
    for scenario in ("cemr", "hmean", "cmig"):
        options = shared | {"scenario": scenario}
        plain = jm.project(STOCKS.sum(0), flows=rates * exposure[:, None], **options)
        ours = project_by_birthplace(
            STOCKS, rates=BirthplaceRates.alike(rates), exempt_returns=False, **options
        )
        assert plain.rejected.any()
        for name in ("population", "births", "deaths", "emigrants", "immigrants", "flows"):
            np.testing.assert_allclose(getattr(ours, name), getattr(plain, name), 1e-9, 0, name)


def older(x):
    return np.concatenate([0 * x[..., :1], x[..., :-2], x[..., -2:].sum(-1)[..., None]], -1)


def linear_model(stocks, rates, period):
    """One period with every move of every group written out, iterated to its own person-years."""
    survival, fertility = VITAL["survival"][period], VITAL["fertility"][period]
    schedules = [WORLD[name] for name in ("schedule", "return_schedule", "onward_schedule")]
    schedules = [np.broadcast_to(x, (N, 2, AGES)) for x in schedules]

    end = stocks
    for _ in range(12):
        lived, net = 2.5 * (stocks + end).sum(0), np.zeros_like(stocks)
        shaped = [x * (lived.sum(-1) / (x * lived).sum(-1))[..., None] for x in schedules]
        for k, i, j in itertools.product(range(N), repeat=3):
            if i == j:
                continue
            onward = rates.onward[k, i] * rates.routes[i, j] * rates.pull[k, j]
            kind = 0 if i == k else 1 if j == k else 2
            rate = (rates.outward[k, j], rates.returning[k, i], onward)[kind]
            rate = 2.5 * rate[:, None] * shaped[kind][i]
            moves = older(rate * stocks[k, i]) + rate * end[k, i]
            net[k, i] -= moves
            net[k, j] += moves
        cohorts, born = older(stocks), (fertility * lived[:, 0]).sum(-1)
        cohorts[range(N), range(N), :, 0] = born[:, None] * np.array([1, 1.05]) / 2.05
        end = survival * cohorts + (1 + survival) / 2 * net
    return end


@pytest.mark.parametrize("scale", [0.1, 1e-4])
def test_against_the_linear_model_of_every_group(scale):
    # Only there can a person move twice in a period, so they agree to first order in the rates.
    levels = jax.tree.leaves(RATES)[:3]
    rates, none = (
        BirthplaceRates(*(s * x for x in levels), RATES.pull, RATES.routes) for s in (scale, 0)
    )
    result, closed, stocks = project(rates=rates), project(rates=none), STOCKS
    for period in range(PERIODS):
        stocks = linear_model(stocks, rates, period)
    effect = np.abs(stocks - closed.stocks_by_age).sum()
    assert np.abs(result.stocks_by_age - stocks).sum() < 0.5 * scale * effect
    check_accounts(result)


@given(
    arrays(float, (3, N, N, 1), elements=st.floats(-2, 2.5)),
    arrays(bool, STOCKS.shape, elements=st.sampled_from([True, True, False])),
)
def test_accounts_close_whatever_is_asked(powers, present):
    scaled = (x * 10**power for x, power in zip(jax.tree.leaves(RATES), powers, strict=False))
    rates = BirthplaceRates(*scaled, RATES.pull, RATES.routes)
    check_accounts(project(stocks=STOCKS * present, rates=rates))


def test_those_of_unknown_birthplace_age_die_and_have_children_where_they_are():
    unknown = np.random.default_rng(3).uniform(100, 400, (1, N, 2, AGES))
    stocks = np.concatenate([STOCKS, unknown])
    result, alone = (
        project(stocks=stocks),
        project(stocks=stocks * (np.arange(N + 1) == N)[:, None, None, None]),
    )
    cohort = unknown[0]
    for period, survival in enumerate(VITAL["survival"]):
        before, cohort = cohort, older(cohort) * survival
        np.testing.assert_allclose(result.stocks[period + 1, N], cohort.sum(-1), 1e-12)
        np.testing.assert_allclose(result.group_deaths[period, N], (before - cohort).sum(-1), 1e-12)
    np.testing.assert_allclose(result.stocks_by_age[N], cohort, 1e-12)
    abroad = result.stocks_by_age[:N][~HOME].reshape(N, N - 1, 2, AGES).sum((0, 1))
    np.testing.assert_allclose(result.foreign_born[-1].sum(0), abroad + cohort.sum(0), 1e-12)
    assert not result.arrivals[:, N].any()
    assert not result.departures[:, N].any()
    check_accounts(result)

    # Where nobody else lives, the first children are theirs alone, and are natives.
    mothers = (unknown[0] + older(unknown[0]) * VITAL["survival"][0])[:, 0]
    born = 2.5 * (VITAL["fertility"][0] * mothers).sum(-1)[:, None] * np.array([1, 1.05]) / 2.05
    np.testing.assert_allclose(alone.births[0], born, 1e-12)
    children = (alone.stocks[1] + alone.group_deaths[0])[:N].sum(1)
    np.testing.assert_allclose(children, born, 1e-12)
    check_accounts(alone)


def test_a_quota_spares_returns_and_lowers_later_ones():
    free, limited = project(), project(**POLICY)
    check_accounts(limited)
    counted = (limited.outward + limited.onward).sum(1)
    np.testing.assert_allclose(counted[:, [0, 2]], QUOTA[:, [0, 2]])
    assert limited.returning[0, :, 0].sum() == pytest.approx(free.returning[0, :, 0].sum(), 0.02)
    assert limited.returning[-1, 0].sum() < 0.9 * free.returning[-1, 0].sum()
    assert limited.foreign_born_share()[-1, 0] < free.foreign_born_share()[-1, 0]
    assert (limited.turned_away.sum(1) >= limited.rejected).all()


def test_net_migration_is_met_and_its_adjustment_gives_it_again():
    net = np.array([900.0, -400, -700, 200]) * [[1], [0.5], [-1]]
    result = project(net=net)
    np.testing.assert_allclose(result.flows.sum(1) - result.flows.sum(2), net, 1e-9)
    again = project(adjustment=result.adjustment)
    np.testing.assert_allclose(again.stocks, result.stocks, 1e-10)


def test_net_migration_is_met_where_a_group_runs_out():
    few = STOCKS * np.where(HOME | (np.arange(N) > 0)[:, None], 1, 0.1)[..., None, None]
    closed = BirthplaceRates(
        RATES.outward * np.array([0.01, 1, 1, 1])[:, None], *jax.tree.leaves(RATES)[1:]
    )
    net = np.array([2000.0, -700, -700, -600]) * np.ones((PERIODS, 1))
    result = project(stocks=few, rates=closed, net=net)
    assert result.capped.any()
    np.testing.assert_allclose(result.flows.sum(1) - result.flows.sum(2), net, 1e-3)


def test_the_derivative_of_a_net_that_is_met_is_one():
    def made(net):
        flows = project_by_birthplace(**WORLD, net=net, throw=False).flows
        return flows.sum(1) - flows.sum(2)

    net = np.array([900.0, -400, -700, 200]) * np.ones((PERIODS, 1))
    change = np.array([1.0, 2, -4, 1]) * [[1], [-2], [3]]
    np.testing.assert_allclose(jax.jvp(made, (net,), (change,))[1], change, 1e-7)


def outcome(parameters):
    result = project_by_birthplace(**WORLD | parameters, throw=False)
    return result.foreign_born_share()[-1, 0] + result.support_ratio(5, 20)[-1, 1]


def test_gradients_against_finite_differences():
    parameters = WORLD | POLICY | {"diversion": np.array(0.4)}
    found = sensitivity(outcome, parameters).derivatives
    assert not found["quota"][:, [1, 3]].any(), "a slack quota has no price"
    for name, value in parameters.items():
        step = jax.tree.map(
            lambda x: 1e-5 * np.nan_to_num(x, posinf=0) * rng.normal(size=np.shape(x)), value
        )
        up, down = (
            outcome(parameters | {name: jax.tree.map(lambda x, d, s=s: x + s * d, value, step)})
            for s in (1, -1)
        )
        change = sum(jax.tree.leaves(jax.tree.map(np.vdot, found[name], step)))
        assert change == pytest.approx(float(up - down) / 2, rel=1e-4), name
    sparse = parameters | {"stocks": STOCKS * (rng.uniform(size=STOCKS.shape) < 0.5)}
    assert all(
        np.isfinite(x).all() for x in jax.tree.leaves(sensitivity(outcome, sparse).derivatives)
    )


def test_vmap_and_every_year_by_age():
    def cube(scale):
        return project_by_birthplace(**WORLD, emigration=scale, by_age=True).stocks_by_age

    many = jax.vmap(cube)(np.array([1, 0.5]))
    np.testing.assert_allclose(many[0].sum(-1), project().stocks, 1e-9)
    np.testing.assert_allclose(many[1, -1], project(emigration=0.5).stocks_by_age, 1e-9)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"stocks": STOCKS.sum(0)}, "`stocks` has shape"),
        ({"stocks": -STOCKS}, "`stocks`.*birthplace 0, residence 0, sex 0, age 0"),
        ({"rates": np.ones((N, N))}, "BirthplaceRates"),
        ({"rates": BirthplaceRates(np.ones((N, N)))}, "`outward` has shape"),
        ({"rates": BirthplaceRates(0.1, -RATES.returning)}, "`returning`.*birthplace 0"),
        ({"net": np.zeros(N), "net_rate": np.zeros(N)}, "not both"),
        ({"quota": QUOTA, "diversion": 2}, "`diversion`"),
        ({"scenario": lambda e, a: e}, "a name or"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(jm.InputError, match=message):
        project(**changes)
