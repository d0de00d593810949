"""Problems that are built from a table, so that they have a solution, however hard to reach."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment, linprog

import jaxmig as jm

keys = st.integers(0, 2**32 - 1)
TWO_WAY = [(0, 1), (0, 2), (1, 2)]


def on_the_boundary(key, shape, spread, density):
    """A seed, and a whole-number table that leaves half of the seed's cells empty."""
    rng = np.random.default_rng(key)
    seed = rng.lognormal(0, spread, shape) * (rng.random(shape) < density)
    return seed, np.ceil(rng.lognormal(3, spread, shape)) * (seed > 0) * (rng.random(shape) < 0.5)


def assert_met(table, truth, over):
    for axis in over:
        found, wanted = np.sum(table, axis), truth.sum(axis)
        np.testing.assert_allclose(found, wanted, rtol=1e-12, atol=1e-15 * truth.sum())


@settings(max_examples=200)
@given(keys, st.floats(0, 5), st.sampled_from([((7, 5), 0.4), ((50, 50), 0.06)]))
def test_margins_that_force_cells_to_zero_are_met(key, spread, kind):
    seed, truth = on_the_boundary(key, kind[0], spread, kind[1])
    assert_met(jm.ipf(seed, [truth.sum(1), truth.sum(0)]).table, truth, (0, 1))


@settings(max_examples=100)
@given(keys, st.floats(0, 4))
def test_so_are_three_margins(key, spread):
    seed, truth = on_the_boundary(key, (5, 5, 5), spread, 0.7)
    fit = jm.ipf(seed, [truth.sum(2), truth.sum(1), truth.sum(0)], TWO_WAY)
    assert_met(fit.table, truth, (0, 1, 2))


@settings(max_examples=200)
@given(keys, st.floats(0, 5))
def test_so_are_margins_that_force_cells_to_their_ceilings(key, spread):
    seed, truth = on_the_boundary(key, (7, 5), spread, 0.6)
    upper = np.where(seed > 1, truth, np.inf)
    fit = jm.ipf(seed, [truth.sum(1), truth.sum(0)], upper=upper, at_most=(False, True))
    assert_met(fit.table, truth, (1,))
    assert (fit.table <= upper).all() and (fit.table.sum(0) <= truth.sum(0) * (1 + 1e-7)).all()


@settings(max_examples=100)
@given(keys)
def test_a_fit_converges_just_when_a_linear_programme_finds_a_table(key):
    rng = np.random.default_rng(key)
    seed = 1.0 * (rng.random((7, 5)) < 0.5)
    rows, cols = rng.multinomial(20, [1 / 7] * 7), rng.multinomial(20, [1 / 5] * 5)
    sums = np.r_[np.kron(np.eye(7), np.ones(5)), np.kron(np.ones(7), np.eye(5))]
    bounds = [(0, 20 * cell) for cell in seed.ravel()]
    if linprog(seed.ravel(), A_eq=sums, b_eq=np.r_[rows, cols], bounds=bounds).success:
        np.testing.assert_allclose(jm.ipf(seed, [rows, cols]).table.sum(1), rows, rtol=1e-12)
    else:
        with pytest.raises(jm.InfeasibleError):
            jm.ipf(seed, [rows, cols])


def distances(key):
    rng = np.random.default_rng(key)
    return ((rng.random((50, 1, 2)) - rng.random((50, 2))) ** 2).sum(-1)


@jax.jit
@jax.value_and_grad
def transport_cost(cost, epsilon):
    weights = jnp.full(50, 1 / 50)
    return jnp.sum(jm.sinkhorn(cost, weights, weights, epsilon=epsilon).table * cost)


@given(keys, st.sampled_from([1e-3, 1e-4, 1e-6]))
def test_a_small_epsilon_nears_the_assignment_and_has_a_gradient(key, epsilon):
    cost, along = distances(key), np.random.default_rng(0).normal(size=(50, 50))
    value, gradient = transport_cost(cost, epsilon)
    least = cost[linear_sum_assignment(cost)].mean()
    assert least - 1e-12 <= value <= least + epsilon * np.log(50)
    h = 1e-3 * epsilon
    above, below = (transport_cost(cost + s * h * along, epsilon)[0] for s in (1, -1))
    np.testing.assert_allclose(np.sum(gradient * along), (above - below) / (2 * h), atol=1e-4)


@jax.jit
@jax.value_and_grad
def weighted(logs, seed, truth):
    truth = truth * jnp.exp(logs[1])
    table = jm.ipf(seed * jnp.exp(logs[0]), [truth.sum(1), truth.sum(0)]).table
    return jnp.sum(jnp.sin(jnp.arange(35.0)) * table.ravel()) / 100


@settings(max_examples=100)
@given(keys, st.floats(0, 2))
def test_gradients_on_the_boundary_agree_with_finite_differences(key, spread):
    case = on_the_boundary(key, (7, 5), spread, 0.4)
    along = np.random.default_rng(key).normal(size=(2, 7, 5))
    gradient = weighted(0 * along, *case)[1]
    above, below = (weighted(s * 1e-5 * along, *case)[0] for s in (1, -1))
    np.testing.assert_allclose(np.sum(gradient * along), (above - below) / 2e-5, 1e-5, 1e-5)
