import jax
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import xlogy

import jaxmig as jm

BLOCS = np.array([0, 0, -1, -1, 1, 1])
TABLE_3_7 = [
    [515.96, 1.53, 0.53, 1.01, 1.28, 1.25],
    [1.36, 356.40, 2.98, 0.21, 1.60, 0.21],
    [0.83, 5.39, 649.77, 0.01, 0.14, 0.03],
    [2.83, 0.66, 0.03, 1338.49, 0.77, 0.13],
    [3.98, 4.35, 0.20, 0.75, 4610.72, 4.69],
    [2.59, 0.40, 0.04, 0.05, 1.60, 257.05],
]


def solve(*inputs, **options):
    return jm.allocate(*inputs, rule="entropy", **options)


def test_six_regions(paper):
    result = solve(*paper)
    assert result.divergence == pytest.approx(1.332604, abs=1e-6)
    prices = [0, 0.447637, 0, 0, 0.146095, 0.104423]
    np.testing.assert_allclose(result.shadow_price, prices, atol=1e-6)
    np.testing.assert_array_equal(result.unfilled == 0, np.array(prices) > 0)


@pytest.mark.parametrize("corridors", [False, True])
def test_blocs_that_share_a_quota_against_a_general_solver(world, corridors):
    population, preferences, quota = world(3, corridors)
    quota = quota / 3
    preferred = population[:, None] * preferences
    origin, destination = np.indices((6, 6))
    live = (preferred > 0) & ((destination != 2) | (origin == 2))
    counted, places = [], []
    for members in ([0, 1], [4, 5]):
        outside = ~np.isin(origin, members) & np.isin(destination, members)
        for cells in [outside & (origin == i) for i in range(6)] if corridors else [outside]:
            counted.append(cells[live])
            places.append(quota[cells].sum() if corridors else quota[members].sum())
    rows = np.array([(origin == i)[live] for i in range(6)], float)
    counted = np.array(counted, float)
    best = minimize(
        lambda x: (xlogy(x, x / preferred[live]).sum(), np.log(x / preferred[live]) + 1),
        preferred[live],
        jac=True,
        bounds=[(1e-9, None)] * live.sum(),
        constraints=[
            {"type": "eq", "fun": lambda x: rows @ x - population, "jac": lambda x: rows},
            {"type": "ineq", "fun": lambda x: places - counted @ x, "jac": lambda x: -counted},
        ],
        method="SLSQP",
        options={"ftol": 1e-13, "maxiter": 500},
    )
    result = solve(population, preferences, quota, blocs=BLOCS, pools=BLOCS)
    np.testing.assert_allclose(np.asarray(result.table)[live], best.x, atol=1e-3)
    assert result.divergence == pytest.approx(best.fun)
    assert np.all(np.asarray(result.table)[~live] == 0)
    assert np.isinf(result.shadow_price[..., 2]).any()

    cell = (2, 4) if corridors else (4,)
    step = np.zeros(quota.shape)
    step[cell] = 1e-5
    more = solve(population, preferences, quota + step, blocs=BLOCS, pools=BLOCS)
    fall = float(result.divergence - more.divergence) / 1e-5
    assert result.shadow_price[cell] == pytest.approx(fall, rel=1e-4)
    assert fall > 0


def test_with_corridor_quotas_the_endless_lottery_is_the_entropy_rule(world):
    inputs, groups = world(5, corridors=True), {"blocs": BLOCS, "pools": BLOCS}
    lottery, entropy = jm.allocate(*inputs, rounds=None, **groups), solve(*inputs, **groups)
    np.testing.assert_allclose(lottery.table, entropy.table)
    np.testing.assert_allclose(lottery.shadow_price, entropy.shadow_price, atol=1e-12)


def test_shadow_prices_are_the_derivative_of_the_optimum(paper):
    population, preferences, quota = paper
    slope = jax.jit(jax.grad(lambda q: solve(population, preferences, q).divergence))(quota)
    np.testing.assert_allclose(-slope, solve(*paper).shadow_price, atol=1e-9)


@pytest.mark.parametrize("rule", ["lottery", "entropy"])
def test_a_quota_that_just_binds_is_slack_and_its_price_rises_from_zero(paper, rule):
    population, preferences, _ = paper
    demand = np.asarray(jm.allocate(*paper).applications).sum(0)
    for rounding in (1 - 1e-15, 1, 1 + 1e-15):
        result = jm.allocate(population, preferences, demand * rounding, rule=rule)
        assert not np.any(result.shadow_price)
        assert not np.any(result.rejected)
    tighter = jm.allocate(population, preferences, demand * (1 - 1e-6), rule=rule)
    np.testing.assert_allclose(tighter.shadow_price, 1e-6, rtol=0.02)


def test_no_room_for_those_who_must_leave():
    leavers = np.eye(6)[[1, 1, 2, 3, 4, 5]]
    with pytest.raises(jm.InfeasibleError, match="nobody prefers to stay in origin 0;"):
        solve(np.full(6, 10), leavers, 4)
    assert not solve(np.full(6, 10), leavers, 4, throw=False).converged
    np.testing.assert_allclose(solve(np.full(6, 10), leavers, 10).table, 10 * leavers)


def test_too_few_steps(paper):
    with pytest.raises(jm.ConvergenceError, match="max_steps"):
        solve(*paper, max_steps=1)


def test_both_margins_fixed_gives_table_3_7(paper):
    population, preferences, _ = paper
    observed = jm.datasets.six_regions().table.values[1]
    table_3_6 = [514.31, 1.28, 0.90, 1.33, 2.02, 1.72]
    np.testing.assert_allclose(observed[0], table_3_6, atol=0.0051)
    after = observed.sum(0)
    result = jm.quota.allocate_fixed(population, preferences, after)
    np.testing.assert_allclose(result.table, TABLE_3_7, atol=0.06)
    assert result.table[3, 0] == pytest.approx(2.80, abs=0.005)
    assert jm.measures.entropy(result.table) == pytest.approx(1.2975, abs=5e-5)
    assert jm.measures.divergence(observed, result.table) == pytest.approx(0.000249, abs=5e-7)
    np.testing.assert_allclose(
        jm.measures.odds_ratios(result.table), jm.measures.odds_ratios(preferences)
    )

    lam, mu = np.asarray(result.origin_multiplier), np.asarray(result.destination_multiplier)
    np.testing.assert_allclose(result.table, result.preferred * np.exp(-1 - lam[:, None] - mu))
    assert mu @ after == pytest.approx(0, abs=1e-9)
    moved = jm.quota.allocate_fixed(
        population, preferences, after + 1e-5 * np.array([-1, 1, 0, 0, 0, 0])
    )
    assert (moved.divergence - result.divergence) / 1e-5 == pytest.approx(mu[0] - mu[1], rel=1e-4)
