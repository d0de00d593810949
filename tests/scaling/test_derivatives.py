"""The implicit rule, against finite differences and against differentiating plain sweeps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmig as jm

rng = np.random.default_rng(1)
BLOCKS = np.kron(np.eye(2), np.ones((2, 3)))
EMPTY_ROW = np.ones((4, 6)) * [[1], [0], [1], [1]]
SEED, TRUTH, WEIGHT = rng.uniform(0.5, 2, (3, 4, 6))


def plain(seed, truth):
    return jm.ipf(seed, [truth.sum(1), truth.sum(0)], throw=False)


def blocks(seed, truth):
    return plain(seed * BLOCKS, truth * BLOCKS)


def empty_row(seed, truth):
    return plain(seed, truth * EMPTY_ROW)


def bounded(seed, truth):
    margins = [truth.sum(1), 1.1 * truth.sum(0)]
    return jm.ipf(seed, margins, upper=1.4 * truth, at_most=(False, True), throw=False)


def overlapping(seed, truth):
    seed, truth = seed.reshape(4, 2, 3), truth.reshape(4, 2, 3)
    margins = [truth.sum(2), truth.sum(1).T, truth.sum(0)]
    return jm.ipf(seed, margins, [(0, 1), (2, 0), (1, 2)], throw=False)


def loss(fit):
    """Depends on every cell and multiplier. The margins follow a table, so they stay feasible."""

    def function(x):
        result = fit(*x)
        multipliers = jnp.concatenate([m.ravel() for m in result.multipliers])
        finite = jnp.where(jnp.isfinite(multipliers), multipliers, 0)
        return jnp.sum(WEIGHT.ravel() * result.table.ravel() ** 2) + jnp.sum(jnp.sin(finite + 1))

    return function


@pytest.mark.parametrize("fit", [blocks, empty_row, bounded, overlapping])
def test_first_and_second_order_agree_with_finite_differences(fit):
    x, direction, h = np.stack([SEED, TRUTH]), np.random.default_rng(2).normal(size=(2, 4, 6)), 1e-5
    everything = jax.jit(lambda x: jax.jvp(jax.value_and_grad(loss(fit)), (x,), (direction,)))
    (_, gradient), (slope, curvature) = everything(x)
    above, below = everything(x + h * direction)[0], everything(x - h * direction)[0]
    np.testing.assert_allclose(slope, (above[0] - below[0]) / (2 * h), rtol=1e-6)
    np.testing.assert_allclose(np.sum(gradient * direction), slope, rtol=1e-8)
    np.testing.assert_allclose(curvature, (above[1] - below[1]) / (2 * h), rtol=1e-5, atol=1e-6)


def test_batched_jacobians_agree_with_unrolled_sweeps():
    def unrolled(seed, truth):
        def sweep(table, _):
            table *= (truth.sum(1) / table.sum(1))[:, None]
            return table * truth.sum(0) / table.sum(0), None

        return jax.lax.scan(sweep, seed, length=100)[0]

    seeds = np.stack([SEED, SEED**2])
    expected = jax.vmap(jax.jacrev(unrolled, (0, 1)), (0, None))(seeds, TRUTH)
    for mode in (jax.jacfwd, jax.jacrev):
        ours = jax.jit(jax.vmap(mode(lambda *x: plain(*x).table, (0, 1)), (0, None)))(seeds, TRUTH)
        for got, wanted in zip(ours, expected, strict=True):
            np.testing.assert_allclose(got, wanted, atol=1e-9)


def test_an_empty_row_has_its_derivative_from_above():
    def corner(t):
        rows, cols = jnp.array([5 - t, t, 5]), jnp.array([4.0, 6.0])
        return jm.ipf(SEED[:3, :2], [rows, cols]).table[1, 0]

    assert corner(0.0) == 0
    np.testing.assert_allclose(jax.grad(corner)(0.0), corner(1e-7) / 1e-7, rtol=1e-5)


def test_multipliers_are_the_derivative_of_the_optimum():
    def optimum(bounds):
        fit = jm.ipf(SEED, [TRUTH.sum(1), bounds], at_most=(False, True))
        return jnp.sum(fit.table * (jnp.log(fit.table / SEED) - 1)), fit.multipliers[1]

    slopes, multipliers = jax.jit(jax.grad(optimum, has_aux=True))(1.1 * TRUTH.sum(0))
    assert (multipliers < 0).any() and (multipliers == 0).any()
    np.testing.assert_allclose(slopes, multipliers, atol=1e-10)


def test_sinkhorn_is_differentiable_in_epsilon_at_closed_borders():
    cost = np.where(np.eye(4, 6), np.inf, 50 * SEED)

    @jax.jit
    @jax.value_and_grad
    def spread(epsilon):
        table = jm.sinkhorn(cost, TRUTH.sum(1), TRUTH.sum(0), epsilon=epsilon).table
        return jnp.sum(WEIGHT * table)

    step = (spread(2 + 1e-5)[0] - spread(2 - 1e-5)[0]) / 2e-5
    np.testing.assert_allclose(spread(2.0)[1], step, rtol=1e-6)


def test_the_gradient_stores_nothing_for_each_step():
    def stored(max_steps):
        def fit(seed):
            return jm.ipf(seed, [TRUTH.sum(1), TRUTH.sum(0)], max_steps=max_steps, throw=False)

        pullback = jax.eval_shape(lambda seed: jax.vjp(lambda s: fit(s).table, seed)[1], SEED)
        return sum(leaf.size for leaf in jax.tree.leaves(pullback))

    assert stored(10) == stored(100_000) < 30 * SEED.size


def test_second_derivatives_inside_a_scan():
    def total(t):
        def period(carry, _):
            return carry + jnp.sum(WEIGHT * plain(SEED**t, TRUTH + carry).table) / 100, None

        return jax.lax.scan(period, 0.0, length=2)[0]

    both = jax.jit(jax.value_and_grad(jax.grad(total)))
    step = (both(1 + 1e-5)[0] - both(1 - 1e-5)[0]) / 2e-5
    np.testing.assert_allclose(both(1.0)[1], step, rtol=1e-6)
