"""Soft and unknown margins, and floors: against POT, a convex solver and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import ot
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, minimize

import jaxmig as jm

rng = np.random.default_rng(0)
SEED, TRUTH, WEIGHT = rng.lognormal(0, 1, (3, 4, 5))
ROWS, COLS = TRUTH.sum(1), 1.2 * TRUTH.sum(0)
INF, NAN = np.inf, np.nan


def sums(table, axes):
    return [table.sum(tuple(set(range(table.ndim)) - set(kept))) for kept in axes]


def by_convex_solver(seed, margins, axes, strengths, lower=1e-9, upper=INF):
    """The definition, minimised over the cells by SciPy."""
    units = np.eye(seed.size).reshape(-1, *seed.shape)
    adding = np.array([np.concatenate([m.ravel() for m in sums(u, axes)]) for u in units]).T
    targets = np.concatenate([m.ravel() for m in margins])
    each = zip(strengths, margins, strict=True)
    strength = np.concatenate([np.broadcast_to(s, m.shape).ravel() for s, m in each])
    exact, soft = strength == INF, (strength > 0) & (strength < INF)

    def objective(x):
        got, own = adding[soft] @ x, np.log(x / seed.ravel())
        misses = np.log(got / targets[soft])
        value = x @ (own - 1) + strength[soft] @ (got * (misses - 1))
        return value, own + (strength[soft] * misses) @ adding[soft]

    bounds = np.stack([np.broadcast_to(x, seed.shape).ravel() for x in (lower, upper)], 1)
    equal = LinearConstraint(adding[exact], targets[exact], targets[exact])
    options = {"jac": True, "method": "SLSQP", "bounds": bounds, "tol": 1e-15}
    start = np.clip(seed.ravel(), *bounds.T)
    found = minimize(objective, start, constraints=[equal], options={"maxiter": 999}, **options)
    return found.x.reshape(seed.shape)


@pytest.mark.parametrize("strength", [(0.5, 0.5), (0.01, 30.0), (INF, 2.0)])
@pytest.mark.parametrize("size", [(4, 5), (400, 350)])
def test_it_is_pots_unbalanced_sinkhorn(strength, size):
    random = np.random.default_rng(1)
    cost, rows, cols = random.random(size), random.random(size[0]), random.random(size[1])
    options = {"reg_type": "entropy", "stopThr": 1e-15, "numItermax": 10**5}
    with pytest.warns(UserWarning, match="entropy"):
        wanted = ot.sinkhorn_unbalanced(rows, cols, cost, 0.1, strength, **options)
    fit = jm.sinkhorn(cost, rows, cols, epsilon=0.1, strength=strength)
    np.testing.assert_allclose(fit.table, wanted, rtol=1e-10)
    np.testing.assert_allclose(fit.adjustments[1], wanted.sum(0) - cols, atol=1e-10)


def test_exact_soft_and_unknown_totals_between_bounds():
    strengths = [np.array([INF, INF, 3, 0]), np.array([0.5, INF, 0, 40, 2])]
    margins = [np.where(s == 0, NAN, m) for s, m in zip(strengths, (ROWS, COLS), strict=True)]
    bounds = {"lower": 0.6 * TRUTH, "upper": 2 * TRUTH}
    fit = jm.ipf(SEED, margins, strength=strengths, **bounds)
    wanted = by_convex_solver(SEED, margins, [(0,), (1,)], strengths, **bounds)
    # A solver that stops on the objective has the cells to the root of its precision.
    np.testing.assert_allclose(fit.table, wanted, atol=1e-5)
    assert (fit.table == bounds["lower"]).any() and (fit.table == bounds["upper"]).any()
    assert fit.multipliers[0][3] == 0 and np.isnan(fit.adjustments[0][3])


def test_overlapping_margins_that_disagree():
    seed, truth = np.random.default_rng(2).lognormal(0, 1, (2, 3, 2, 4))
    axes, strengths = [(0, 1), (0, 2), (1, 2)], [INF, 5.0, np.array([0.1, 1, 10, 0])]
    margins = [factor * m for factor, m in zip((1, 1.3, 0.8), sums(truth, axes), strict=True)]
    wanted = by_convex_solver(seed, margins, axes, strengths)
    margins[1], axes[1] = margins[1].T, (2, 0)
    fit = jm.ipf(seed, margins, axes, strength=strengths)
    np.testing.assert_allclose(fit.table, wanted, atol=1e-5)
    np.testing.assert_allclose(fit.adjustments[1], wanted.sum(1).T - margins[1], atol=1e-4)


def test_a_large_cube_meets_the_conditions_for_the_optimum():
    seed, truth = np.random.default_rng(3).lognormal(0, 1, (2, 28, 26, 24))
    axes, strengths = [(0, 1), (0, 2), (1, 2)], [INF, 2.0, 0.5]
    margins = [factor * m for factor, m in zip((1, 1.3, 0.8), sums(truth, axes), strict=True)]
    fit = jm.ipf(seed, margins, axes, strength=strengths)
    a, b, c = map(np.asarray, fit.multipliers)
    np.testing.assert_allclose(fit.table, seed * np.exp(a[:, :, None] + b[:, None] + c), rtol=1e-11)
    for got, m, x, s in zip(sums(fit.table, axes), margins, (a, b, c), strengths, strict=True):
        np.testing.assert_allclose(got, m * np.exp(-x / s), rtol=1e-11)


@pytest.mark.parametrize("strength", [1e7, 1e12])
def test_very_strong_margins_meet_at_the_geometric_mean_of_each_block(strength):
    seed = np.kron(np.eye(2), SEED)
    fit = jm.ipf(seed, [np.r_[ROWS, ROWS], np.r_[COLS, COLS / 2]], strength=strength)
    exact = jm.ipf(SEED, [ROWS, COLS], rescale=True).table
    wanted = np.kron(np.diag(np.sqrt([1.2, 0.6])), exact)
    np.testing.assert_allclose(fit.table, wanted, rtol=100 / strength)


def test_the_two_ends_of_the_scale():
    exact = jm.ipf(SEED, [ROWS, COLS / 1.2])
    same = jm.ipf(SEED, [ROWS, COLS / 1.2], strength=[None, INF])
    np.testing.assert_allclose(np.r_[*same.multipliers], np.r_[*exact.multipliers], atol=1e-11)
    assert exact.adjustments is None
    np.testing.assert_allclose(jm.ipf(SEED, [ROWS, 0 * COLS], strength=0).table, SEED, rtol=1e-14)


def test_a_soft_bound_is_passed_only_where_it_binds():
    bounds = np.array([INF, 1e3, 0.5, 1e3, INF])
    fit = jm.ipf(SEED, [ROWS, bounds], strength=[INF, 2], at_most=[False, True])
    alone = jm.ipf(SEED, [ROWS, bounds], strength=[INF, [0, 0, 2, 0, 0]])
    np.testing.assert_allclose(fit.table, alone.table, rtol=1e-11)


def test_soft_totals_that_cannot_be_met_are_reported_as_moved():
    cost = np.array([[0, 1, INF], [INF, INF, INF], [5e3, 6e3, INF]])
    fit = jm.sinkhorn(cost, np.ones(3), np.ones(3), strength=1)
    np.testing.assert_array_equal([*fit.adjustments[0][1:], fit.adjustments[1][2]], -1)


@given(st.integers(0, 10**6), st.floats(-4, 6))
def test_floors_and_exact_totals_hold_whatever_the_strength(key, power):
    random = np.random.default_rng(key)
    seed, truth = random.lognormal(0, 2, (2, 6, 7)) * (random.random((6, 7)) < 0.7)
    lower, cols = truth * random.random((6, 7)), truth.sum(0) * random.uniform(0.5, 2, 7)
    fit = jm.ipf(seed, [truth.sum(1), cols], strength=[INF, 10**power], lower=lower, upper=INF)
    np.testing.assert_allclose(fit.table.sum(1), truth.sum(1), rtol=1e-11)
    assert (fit.table >= lower).all() and not fit.table[seed == 0].any()


def test_one_floor_holds_for_every_open_cell():
    seed = SEED * (1 - np.eye(4, 5))
    table = jm.ipf(seed, [ROWS, COLS / 1.2], lower=0.5).table
    assert table[seed > 0].min() == 0.5 and not table.diagonal().any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lower": np.eye(4, 5)}, "is 1 at row 0, column 0, but the seed is zero there"),
        ({"lower": 0.2, "upper": 0.1}, "at row 0, column 1, but `upper` is only 0.1"),
        ({"lower": 9.0}, r"at row 0 `lower` sums to 36, but `margins\[0\]` allows only"),
        ({"lower": -1}, "`lower` must be finite and not negative"),
        ({"strength": [1, 2, 3]}, "3 entries for 2 margins"),
        ({"strength": [1, [1, 2]]}, r"`strength\[1\]` has shape \(2,\)"),
        ({"strength": [1, [1, 1, NAN, 1, 1]]}, r"`strength\[1\]` must be zero or more.*column 2"),
        ({"strength": [INF, [INF] * 4 + [0]]}, r"exact totals disagree"),
        ({"strength": 1, "rescale": True}, "Give one"),
    ],
)
def test_what_cannot_hold_is_named(options, message):
    cols = COLS * (9 if "strength" in options else 1 / 1.2)
    with pytest.raises(jm.InputError, match=message):
        jm.ipf(SEED * (1 - np.eye(4, 5)), [ROWS, cols], **options)


def test_a_missing_total_needs_a_strength_of_zero():
    with pytest.raises(jm.InputError, match=r"missing total.*`strength` of 0.*row 1"):
        jm.ipf(SEED, [[1, NAN, 1, 1], COLS], strength=1)


def _loss(x):
    """Of the cost, totals, strengths, floors and epsilon. Row 3 and column 2 are unknown."""
    cost, rows, cols, by_row, by_column, lower, epsilon = x
    strength = [by_row * jnp.array([1, 1, 1, 0]), by_column.at[1].set(INF)]
    options = {"strength": strength, "lower": lower, "epsilon": epsilon, "throw": False}
    fit = jm.sinkhorn(cost, rows.at[3].set(NAN), cols, **options)
    return jnp.sum(WEIGHT * fit.table**2) + jnp.sin(fit.multipliers[1] + fit.adjustments[1]).sum()


def test_every_mode_of_derivative():
    x = -np.log(SEED), ROWS, COLS, np.full(4, 2.0), np.array([1.0, 1, 0, 9, 3]), 0.6 * TRUTH, 0.8
    x = jax.tree.map(jnp.asarray, x)
    along = jax.tree.map(lambda x: np.random.default_rng(4).uniform(0.5, 1, x.shape), x)
    both = jax.jit(lambda x: jax.jvp(jax.value_and_grad(_loss), (x,), (along,)))

    def flat(tree):
        return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])

    def moved(step):
        return both(jax.tree.map(lambda x, d: x + step * d, x, along))

    # A strength of zero has only a derivative from above.
    (value, gradient), (slope, _) = both(x)
    step = 1e-6
    near, far = moved(step), moved(2 * step)
    difference = (4 * near[0][0] - 3 * value - far[0][0]) / (2 * step)
    np.testing.assert_allclose([slope, flat(gradient) @ flat(along)], difference, rtol=1e-5)
    middle, below, above = (moved(0.01 + change) for change in (0, -1e-5, 1e-5))
    second = (flat(above[0][1]) - flat(below[0][1])) / 2e-5
    np.testing.assert_allclose(flat(middle[1][1]), second, rtol=1e-5, atol=1e-5)


def test_single_precision_in_a_batch():
    strengths = np.array([0.1, 10, 1e4])
    wanted = [jm.ipf(SEED, [ROWS, COLS], strength=s).table for s in strengths]
    with jax.enable_x64(False):
        found = jax.vmap(lambda s: jm.ipf(SEED, [ROWS, COLS], strength=s).table)(strengths)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, wanted, rtol=1e-4)
