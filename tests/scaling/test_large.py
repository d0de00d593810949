"""Tables large enough for the accelerated sweeps, against plain ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmig as jm

SHAPE, AXES = (28, 26, 24), [(0, 1), (0, 2), (1, 2)]
rng = np.random.default_rng(0)
SEED, TRUTH, WEIGHT = rng.lognormal(0, 1, (3, *SHAPE))
SPARSE = rng.random(SHAPE) < 0.5


def margins(table, axes=AXES):
    return [table.sum(tuple(set(range(table.ndim)) - set(kept))) for kept in axes]


def plain_sweeps(seed, truth, axes=AXES):
    table = np.broadcast_to(seed, truth.shape).copy()
    for kept in axes * 200:
        over = tuple(set(range(table.ndim)) - set(kept))
        table *= truth.sum(over, keepdims=True) / (table.sum(over, keepdims=True) + 1e-300)
    return table


def field(multipliers):
    a, b, c = map(np.asarray, multipliers)
    return a[:, :, None] + b[:, None] + c


@pytest.mark.parametrize(
    ("seed", "truth"),
    [
        (SEED, TRUTH),
        (jnp.ones(SHAPE), TRUTH),
        (SEED * SPARSE, TRUTH * SPARSE),
        (SEED, TRUTH * (1 - np.eye(28, 26))[..., None]),
        (SEED * 1e-250, TRUTH),
        (SEED[:, :1], TRUTH),
        (SEED[:, :1].repeat(26, 1), TRUTH),
    ],
    ids=["full", "ones", "sparse", "zero-margins", "tiny", "lacking", "repeated"],
)
def test_a_cube_is_that_of_plain_sweeps(seed, truth):
    fit = jm.ipf(seed, margins(truth), AXES)
    np.testing.assert_allclose(fit.table, plain_sweeps(seed / seed.max(), truth), rtol=1e-9)
    np.testing.assert_allclose(fit.table, seed * np.exp(field(fit.multipliers)), rtol=1e-9)


def test_the_multipliers_do_not_depend_on_the_start():
    cold = jm.ipf(SEED, margins(TRUTH), AXES)
    moved = np.arange(28.0)[:, None] / 9
    start = [cold.multipliers[0] + moved, cold.multipliers[1] - moved, cold.multipliers[2]]
    warm = jm.ipf(SEED, margins(TRUTH), AXES, init=start)
    np.testing.assert_allclose(
        np.concatenate(warm.multipliers[1:]), np.r_[*cold.multipliers[1:]], atol=1e-9
    )
    np.testing.assert_allclose(cold.multipliers[1].mean(1), 0, atol=1e-10)


def test_slow_sweeps_give_way_to_newton():
    stayers = 1 + 1e6 * np.eye(28, 26)[..., None]
    fit = jm.ipf(SEED * stayers, margins(TRUTH * stayers), AXES)
    for found, wanted in zip(margins(fit.table), margins(TRUTH * stayers), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-11)


def test_nothing_wrong_is_called_converged():
    for bad in (np.nan, np.inf, -1):
        seed = SEED.copy()
        seed[3, 4, 5] = bad
        assert not jm.ipf(seed, margins(TRUTH), AXES, throw=False).converged
    seed = SEED.copy()
    seed[3, 4] = 0
    with pytest.raises(jm.InfeasibleError, match="position 3, axis 1 position 4 cannot be filled"):
        jm.ipf(seed, margins(TRUTH), AXES)


def test_the_gradient_agrees_with_finite_differences():
    @jax.jit
    @jax.value_and_grad
    def loss(logs, live):
        seed, truth = jnp.exp(logs) * live
        fit = jm.ipf(seed, margins(truth), AXES)
        return jnp.sum(WEIGHT * fit.table**2) + 100 * jnp.sin(fit.multipliers[1] + 1).sum()

    along = np.random.default_rng(1).normal(size=(2, *SHAPE))
    for seed, live in [(SEED, np.ones(SHAPE)), (SEED**0, np.ones(SHAPE)), (SEED, 1.0 * SPARSE)]:
        logs = np.log([seed, TRUTH])
        above, below = (loss(logs + s * 1e-5 * along, live)[0] for s in (1, -1))
        slope = np.sum(loss(logs, live)[1] * along)
        np.testing.assert_allclose(slope, (above - below) / 2e-5, rtol=1e-6)


@pytest.mark.parametrize(
    ("shape", "axes"),
    [
        ((400, 350), [(1,), (0,)]),
        ((9, 4, 8), [(1, 2), (0, 1)]),
        ((30, 3, 30, 4, 2), [(0, 2), (0, 1, 4), (1, 2, 4), (3,)]),
    ],
)
def test_other_layouts(shape, axes):
    seed, truth = np.random.default_rng(2).lognormal(0, 1, (2, *shape))
    fit = jm.ipf(seed, margins(truth, axes), axes)
    np.testing.assert_allclose(fit.table, plain_sweeps(seed, truth, axes), rtol=1e-9)
    assert [m.shape for m in fit.multipliers] == [m.shape for m in margins(truth, axes)]
