"""Derivatives through fits, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxmig as jm
from jaxmig.calibration import forecast_flows, negative_binomial_loss, poisson_loss

X = np.array([1.0, 2, 3])


def squares(model, y):
    return (y - model * X) ** 2 + 1


def difference(function, at, step=1e-5):
    return (function(at + step) - function(at - step)) / (2 * step)


@pytest.mark.parametrize("method", ["newton", "lbfgs"])
def test_every_mode_and_method_gives_the_closed_form(method):
    def slope(t):
        return jm.calibrate(1.0, squares, t**3 * X, method=method, errors=False).model

    assert_allclose(jax.jvp(slope, (1.5,), (1.0,))[1], 3 * 1.5**2, rtol=1e-6)
    assert_allclose(jax.grad(slope)(1.5), 3 * 1.5**2, rtol=1e-6)


def test_a_loss_may_close_over_what_is_differentiated():
    def level(t):
        return jm.calibrate(1.0, lambda m, _: poisson_loss(t**3 * X, m * X), positive="x").model

    def in_a_scan(t):
        return jax.lax.scan(lambda t, _: (level(t), None), t, length=1)[0]

    assert_allclose(jax.grad(level)(2.0), 12, rtol=1e-6)
    assert_allclose(jax.jit(jax.hessian(in_a_scan))(2.0), 12, rtol=1e-6)


@pytest.mark.parametrize("method", ["newton", "lbfgs"])
def test_a_parameter_on_its_bound_moves_with_the_bound(method):
    def loss(model, t):
        return (model["a"] - t) ** 2 + (model["b"] - model["a"] - t) ** 2 + 1

    def fitted(given):
        start, bounds = {"a": 0.0, "b": 0.0}, {"a": (None, given[1])}
        return jm.calibrate(start, loss, given[0], bounds=bounds, method=method).estimates

    jacobian = jax.jit(jax.jacrev(fitted))
    assert_allclose(jacobian(np.array([2.0, 1.0])), [[0, 1], [1, 1]], atol=1e-8)
    assert_allclose(jacobian(np.array([2.0, 5.0])), [[1, 0], [2, 0]], atol=1e-8)


def test_the_loss_the_errors_and_the_resamples_have_derivatives_too():
    def loss(model, y):
        return poisson_loss(y, jnp.exp(model[0] + model[1] * np.arange(6)))

    @jax.jit
    def summary(t):
        y = np.array([3, 5, 4, 9, 8, 15]) + t * np.arange(6) ** 2
        fit = jm.calibrate(np.zeros(2), loss, y, bootstrap=3, key=jax.random.key(0), tol=1e-13)
        return jnp.hstack([fit.loss, fit.standard_errors, fit.robust_errors, fit.samples.ravel()])

    assert_allclose(jax.jacrev(summary)(0.3), difference(summary, 0.3), rtol=1e-5)


@pytest.mark.parametrize("dispersed", [False, True])
def test_a_zero_count_has_its_derivative_from_above(dispersed):
    def loss(model, y):
        if dispersed:
            return negative_binomial_loss(y, model[0], model[1])
        return poisson_loss(y, model[0]) + (model[1] - 1) ** 2

    @jax.jit
    def fitted(first):
        y = jnp.array([first, 2, 9, 30, 4])
        return jm.calibrate(np.ones(2), loss, y, positive="x", errors=False, tol=1e-14).model

    above = (fitted(1e-5) - fitted(0.0)) / 1e-5
    assert_allclose(jax.jacfwd(fitted)(0.0), above, rtol=1e-3, atol=1e-6)


def test_many_parameters_need_no_hessian():
    weights = np.linspace(1, 3, 600)

    def total(y):
        def loss(model, y):
            return weights * (model - y) ** 2 + model**2

        return jm.calibrate(np.zeros(600), loss, y).model.sum()

    assert_allclose(jax.grad(total)(np.ones(600)), weights / (weights + 1), rtol=1e-8)


def test_a_noisy_fit_refuses_a_derivative():
    def slope(t):
        def loss(model, y, key):
            return squares(model, y + jax.random.normal(key, (3,)))

        options = {"method": optax.sgd(0.01), "noisy": True, "max_steps": 50, "throw": False}
        return jm.calibrate(1.0, loss, t * X, key=jax.random.key(0), **options).model

    with pytest.raises(jm.InputError, match="noisy loss has no derivative"):
        jax.grad(slope)(2.0)


def test_a_schedule_follows_its_counts():
    ages = np.arange(0, 90.0, 2)
    counts = np.random.default_rng(0).poisson(20000 * jm.RogersCastro.standard()(ages))

    def summary(t):
        fit = jm.fit_schedule(ages, counts * (1 + t * ages / 90), 20000, tol=1e-13)
        return jnp.hstack([fit.estimates[:7], fit.standard_errors.mu2, fit.deviance, fit.fitted[9]])

    weights = 1 / summary(0.1)
    slope = jax.grad(lambda t: summary(t) @ weights)(0.1)
    assert_allclose(slope, difference(summary, 0.1, 1e-4) @ weights, rtol=1e-4)


def test_a_forecast_follows_its_data():
    rng = np.random.default_rng(0)
    counts, stocks = rng.poisson(20, (4, 4, 4)) + 1.0, rng.uniform(50, 100, (5, 4, 4))

    def forecast(t):
        return forecast_flows(counts**t, stocks + 1000 * np.eye(4)).flows.sum()

    assert_allclose(jax.grad(forecast)(1.0), difference(forecast, 1.0, 1e-4), rtol=1e-3)
