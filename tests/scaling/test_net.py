import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from jaxmig import InfeasibleError, InputError
from jaxmig.scaling import fit_net

N = 6
AWAY = 1 - np.eye(N)


def net_of(table):
    return table.sum(0) - table.sum(1)


def test_two_places_have_a_closed_form():
    # The flows keep their product, 4 x 9, and differ by 5.
    fit = fit_net([[7, 4], [9, 1]], [-5, 5])
    np.testing.assert_allclose(fit.table, [[7, 9], [4, 1]], rtol=1e-12)
    np.testing.assert_allclose(fit.multipliers, np.log(1.5) * np.array([-1, 1]), rtol=1e-12)


@pytest.mark.parametrize("with_total", [False, True])
def test_it_agrees_with_a_general_optimiser(with_total):
    seed, truth = np.random.default_rng(0).uniform(1, 9, (2, N, N))

    def gaps(x):
        x = x.reshape(N, N) - truth
        return np.append(net_of(x)[1:], [x.sum()] * with_total)

    best = optimize.minimize(
        lambda x: np.sum(x * (np.log(x / seed.ravel()) - 1)),
        truth.ravel(),
        jac=lambda x: np.log(x / seed.ravel()),
        bounds=[(1e-9, None)] * seed.size,
        constraints={"type": "eq", "fun": gaps},
        tol=1e-13,
    )
    fit = fit_net(seed, net_of(truth), total=truth.sum() if with_total else None)
    np.testing.assert_allclose(fit.table.ravel(), best.x, atol=1e-4)


@settings(max_examples=300)
@given(st.integers(0, 2**32 - 1), st.floats(0, 4), st.floats(0.1, 1), st.booleans())
def test_the_nets_of_any_table_on_the_seeds_cells_are_met(key, spread, density, with_total):
    rng = np.random.default_rng(key)
    seed = rng.lognormal(0, spread, (N, N)) * (rng.random((N, N)) < density)
    truth = np.ceil(rng.lognormal(3, spread, (N, N))) * (seed > 0) * (rng.random((N, N)) < 0.6)
    total = truth.sum() if with_total and truth.any() else None
    fit = fit_net(seed, net_of(truth), total=total)
    table, pull = np.asarray(fit.table), np.asarray(fit.multipliers)
    np.testing.assert_allclose(net_of(table), net_of(truth), atol=1e-11 * (1 + table.sum()))
    np.testing.assert_allclose(table.sum(), total or table.sum(), rtol=1e-11)
    exponent = np.where(seed > 0, fit.total_multiplier + pull - pull[:, None], 0)
    np.testing.assert_allclose(table, seed * np.exp(exponent), rtol=1e-9)


def test_nets_that_do_not_sum_to_zero():
    net = np.array([30.0, -10, -10, 0, 0, 0])
    with pytest.raises(InfeasibleError, match=r"sum to 10, .*adjust"):
        fit_net(AWAY, net)
    fit = fit_net(AWAY, net, adjust=True)
    np.testing.assert_allclose(fit.adjustment, [-6, -2, -2, 0, 0, 0])
    np.testing.assert_allclose(net_of(fit.table), [24, -12, -12, 0, 0, 0], atol=1e-10)


def test_failures_name_their_cause():
    net, shut = np.array([5.0, 5, -4, -3, -2, -1]), AWAY.copy()
    shut[2:, :2] = 0
    with pytest.raises(InfeasibleError, match=r"regions 0, 1 must gain 10, .*no open corridor"):
        fit_net(shut, net)
    assert not fit_net(shut, net, throw=False).converged
    with pytest.raises(InfeasibleError, match=r"`total` is 9, .* at least 10 moves"):
        fit_net(AWAY, net, total=9.0)
    with pytest.raises(InputError, match=r"`seed`.*origin 0, destination 1"):
        fit_net(-AWAY, net)
    with pytest.raises(InputError, match="`seed` has shape"):
        fit_net(AWAY[1:], net)


@pytest.mark.parametrize("with_total", [False, True])
def test_derivatives_in_a_scan_agree_with_finite_differences(with_total):
    rng = np.random.default_rng(1)
    x, direction = rng.uniform(1, 3, (2, 2, N, N))
    cells = np.kron(np.eye(2), np.ones((3, 3)))  # two blocks

    def loss(x):
        def period(carry, _):
            truth = (x[1] + carry) * cells
            total = truth.sum() if with_total else None
            fit = fit_net(x[0] * cells, net_of(truth), total=total, throw=False)
            return fit.table / 2, jnp.sum(fit.table**2) + jnp.sin(fit.multipliers + 1).sum()

        return jax.lax.scan(period, jnp.zeros((N, N)), length=2)[1].sum()

    everything = jax.jit(lambda x: jax.jvp(jax.value_and_grad(loss), (x,), (direction,)))
    _, (slope, curvature) = everything(x)
    above, below = everything(x + 1e-5 * direction)[0], everything(x - 1e-5 * direction)[0]
    np.testing.assert_allclose(slope, (above[0] - below[0]) / 2e-5, rtol=1e-7)
    np.testing.assert_allclose(curvature, (above[1] - below[1]) / 2e-5, rtol=1e-5, atol=1e-6)
