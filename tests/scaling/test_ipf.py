import jax
import jax.numpy as jnp
import numpy as np
import ot
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import jaxmig as jm

seeds = st.integers(0, 2**32 - 1)


def random_case(seed, spread, density):
    """A seed, and a table with the same zeros whose margins are therefore feasible."""
    rng = np.random.default_rng(seed)
    truth = np.exp(spread * (rng.normal(size=(7, 5)) + rng.normal(size=(7, 1))))
    truth *= rng.random((7, 5)) < density
    return np.exp(spread * rng.normal(size=(7, 5))) * (truth > 0), truth


def test_willekens_table_6_1c():
    earlier, later = jm.datasets.us_regions().to_numpy()
    published = [
        [44445, 393, 1614, 632],
        [431, 52055, 1977, 1272],
        [814, 1047, 68324, 1087],
        [369, 719, 1253, 39678],
    ]
    np.testing.assert_allclose(
        jm.ipf(earlier, [later.sum(1), later.sum(0)]).table, published, atol=1
    )


@given(seeds, st.floats(0, 4), st.floats(0.2, 1))
def test_margins_are_met_and_the_multipliers_give_the_table(seed, spread, density):
    seed, truth = random_case(seed, spread, density)
    fit = jm.ipf(seed, [truth.sum(1), truth.sum(0)])
    table, (rows, cols) = np.asarray(fit.table), map(np.asarray, fit.multipliers)
    np.testing.assert_allclose(table.sum(1), truth.sum(1), rtol=1e-9)
    np.testing.assert_allclose(table.sum(0), truth.sum(0), rtol=1e-9)
    np.testing.assert_allclose(table, seed * np.exp(rows[:, None] + cols), rtol=1e-9)
    assert (table[seed == 0] == 0).all()


@given(seeds, st.floats(0, 3), st.floats(0.3, 1))
def test_bounds_and_ceilings_meet_the_optimality_conditions(seed, spread, density):
    seed, truth = random_case(seed, spread, density)
    upper, bounds = np.where(seed > 1, 1.3 * truth, np.inf), truth.sum(0) * [1, 1.1, 1.2, 2, 1]
    bounds[-1] = np.inf
    fit = jm.ipf(seed, [truth.sum(1), bounds], upper=upper, at_most=(False, True))
    table, (rows, cols) = np.asarray(fit.table), map(np.asarray, fit.multipliers)
    np.testing.assert_allclose(table.sum(1), truth.sum(1), rtol=1e-9)
    assert (table <= upper).all() and (table.sum(0) <= bounds * (1 + 1e-9)).all()
    assert (cols <= 0).all()
    np.testing.assert_allclose(table.sum(0)[cols < 0], bounds[cols < 0], rtol=1e-9)
    unbounded = seed * np.exp(rows[:, None] + cols)
    np.testing.assert_allclose(table, np.minimum(upper, unbounded), rtol=1e-9)


def test_sinkhorn_agrees_with_pot():
    cost, truth = random_case(0, 1, 1)
    rows, cols = truth.sum(1), truth.sum(0)
    expected = ot.sinkhorn(rows, cols, cost, 0.3, stopThr=1e-13, numItermax=100_000)
    np.testing.assert_allclose(
        jm.sinkhorn(cost, rows, cols, epsilon=0.3).table, expected, atol=1e-10
    )


@given(seeds)
def test_huge_costs_give_the_linear_programme(seed):
    cost, truth = random_case(seed, 1, 1)
    rows, cols = truth.sum(1), truth.sum(0)
    table = jm.sinkhorn(1e6 * cost, rows, cols).table
    np.testing.assert_allclose(table, ot.emd(rows, cols, cost), atol=1e-6)


def test_costs_beyond_exp():
    table = jm.sinkhorn([[1000, 1001], [1001, 1000]], [0.5, 0.5], [0.5, 0.5]).table
    np.testing.assert_allclose(np.diag(table), 0.5 / (1 + np.exp(-1)), rtol=1e-12)


@pytest.mark.parametrize("never", [np.inf, 1e30, 1e9])
def test_a_forbidding_cost_is_a_zero_seed(never):
    cost, truth = random_case(1, 0.3, 1)
    margins, shut = (truth.sum(1), truth.sum(0)), np.eye(7, 5, dtype=bool)
    table = jm.sinkhorn(np.where(shut, never, cost), *margins).table
    np.testing.assert_allclose(table, jm.ipf(np.exp(-cost) * ~shut, margins).table, rtol=1e-7)


def test_overlapping_margins_have_the_closed_form_of_conditional_independence():
    truth = np.random.default_rng(0).uniform(1, 9, (2, 3, 4))
    fit = jm.ipf(np.ones_like(truth), [truth.sum(2).T, truth.sum(0)], [(1, 0), (-2, -1)])
    expected = truth.sum(2)[:, :, None] * truth.sum(0) / truth.sum((0, 2))[:, None]
    np.testing.assert_allclose(fit.table, expected, rtol=1e-12)
    assert [m.shape for m in fit.multipliers] == [(3, 2), (3, 4)]


def test_three_margins_agree_with_a_general_optimiser():
    seed, truth = np.random.default_rng(0).uniform(1, 9, (2, 2, 3, 2))
    margins = [truth.sum((1, 2)), truth.sum((0, 2)), truth.sum((0, 1))]

    def gaps(x):
        x = x.reshape(seed.shape) - truth
        return np.concatenate([x.sum((1, 2)), x.sum((0, 2))[1:], x.sum((0, 1))[1:]])

    best = optimize.minimize(
        lambda x: np.sum(x * np.log(x / seed.ravel())),
        truth.ravel(),
        bounds=[(1e-9, None)] * seed.size,
        constraints={"type": "eq", "fun": gaps},
        tol=1e-13,
    )
    np.testing.assert_allclose(jm.ipf(seed, margins).table.ravel(), best.x, atol=1e-5)


def test_one_margin():
    np.testing.assert_allclose(jm.ipf([[1, 3], [1, 1]], [[8, 6]], [0]).table, [[2, 6], [3, 3]])


def test_a_ceiling():
    fit = jm.ipf(np.ones((2, 2)), [[5, 5], [5, 5]], upper=[[1, np.inf], [np.inf, np.inf]])
    np.testing.assert_allclose(fit.table, [[1, 4], [4, 1]], rtol=1e-12)


def test_a_solution_on_the_boundary():
    fit = jm.ipf([[1, 1], [0, 1]], [[1, 1], [1, 1]])
    np.testing.assert_allclose(fit.table, np.eye(2), atol=1e-12)


def test_rescaling_and_empty_tables():
    table = jm.ipf(np.ones((2, 2)), [[4, 6], [5, 6]], rescale=True).table
    np.testing.assert_allclose(table, np.outer([4, 6], [5, 6]) / 11)
    assert (jm.ipf(np.ones((2, 2)), [[0, 0], [0, 0]]).table == 0).all()


def test_a_warm_start_takes_one_step():
    seed, truth = random_case(3, 3, 0.7)
    cold = jm.ipf(seed, [truth.sum(1), truth.sum(0)])
    warm = jm.ipf(seed, [truth.sum(1), truth.sum(0)], init=cold.multipliers)
    assert warm.steps == 1 < cold.steps
    np.testing.assert_allclose(warm.table, cold.table, rtol=1e-10)


def test_a_batch_has_a_status_for_each_member_and_compiles_once():
    traces = []

    @jax.jit
    @jax.vmap
    def fit(seed, rows):
        traces.append(1)
        return jm.ipf(seed, [rows, jnp.array([2.0, 1.0])], throw=False)

    tables = np.stack([np.ones((2, 2)), np.eye(2), np.ones((2, 2)), -np.ones((2, 2))])
    rows = np.array([[1.0, 2], [1, 2], [1, 3], [1, 2]])
    assert fit(tables, rows).converged.tolist() == [True, False, False, False]
    fit(2 * tables, rows)
    assert len(traces) == 1


@pytest.fixture(scope="module")
def with_stayers(data):
    flows = pd.read_csv(data / "flows/abel_cohen.csv.gz").query("year0 >= 2010")
    flows = flows[~flows.orig.isin(["SCG", "SUD"]) & ~flows.dest.isin(["SCG", "SUD"])]
    people = pd.read_csv(data / "world/demography.csv").set_index(["year", "country"]).population
    tables = []
    for year, period in flows.groupby("year0"):
        table = period.pivot(index="orig", columns="dest", values="da_pb_closed")
        tables.append(table.to_numpy() + np.diag(people[year][table.index] - table.sum(axis=1)))
    seed, later = tables
    rows, cols = later.sum(1), later.sum(0)
    return (
        seed,
        rows,
        cols,
        ot.sinkhorn(
            rows, cols, -np.log(np.maximum(seed, 1e-300)), 1.0, stopThr=1e-4, numItermax=100_000
        ),
    )


def test_the_real_table_with_stayers_is_right_to_a_hundredth_of_a_person(with_stayers):
    seed, rows, cols, expected = with_stayers
    fit = jm.ipf(seed, [rows, cols])
    assert fit.steps < 15
    np.testing.assert_allclose(fit.table, expected, rtol=0, atol=0.01)


def test_float64_persons_are_not_cut_to_float32_unasked():
    margins = [np.array([1.0, 16_777_217.0])] * 2
    with jax.enable_x64(False), pytest.raises(jm.InputError, match=r"16,777,217.*jax_enable_x64"):
        jm.ipf(np.ones((2, 2)), margins)


def test_nor_are_jax_integers():
    people = jnp.array([1_400_000_063, 1], jnp.int32)
    with pytest.raises(jm.InputError, match=r"1,400,000,063.*jax_enable_x64"):
        jm.ipf(np.ones((2, 2), np.float32), [people, people])
