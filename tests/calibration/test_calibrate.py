import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit, lsq_linear

import jaxmig as jm
from jaxmig.calibration import (
    least_squares_loss,
    multinomial_loss,
    negative_binomial_loss,
    poisson_loss,
)

RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(300), RNG.normal(size=(300, 2))])
Y = RNG.negative_binomial(4, 4 / (4 + np.exp(X @ [2, 0.5, -0.3]))).astype(float)
ALL = np.ones(300, bool)
GROUPS = np.arange(300) // 10
START = {"beta": np.zeros(3)}
KEY = jax.random.key(0)


def regression(model, data):
    x, y, mask = data
    return poisson_loss(y, jnp.exp(x @ model["beta"]), mask=mask)


def glm(x=X, y=Y, **options):
    return sm.GLM(y, x, sm.families.Poisson()).fit(tol=1e-13, **options)


def test_poisson_estimates_and_errors_match_statsmodels():
    fit = jm.calibrate(START, regression, (X, Y, ALL))
    assert fit.converged and fit.steps < 20
    assert fit.names == ("beta[0]", "beta[1]", "beta[2]")
    assert_allclose(fit.model["beta"], glm().params, rtol=1e-9)
    assert_allclose(2 * fit.loss, glm().deviance)
    assert_allclose(fit.standard_errors["beta"], glm().bse, rtol=1e-6)
    assert_allclose(fit.robust_errors["beta"], glm(cov_type="HC0").bse, rtol=1e-6)


def test_masked_cells_may_hold_nan():
    mask = np.arange(300) % 3 > 0
    fit = jm.calibrate(START, regression, (X, np.where(mask, Y, np.nan), mask))
    peer = glm(X[mask], Y[mask], cov_type="HC0")
    assert_allclose(fit.model["beta"], peer.params, rtol=1e-8)
    assert_allclose(fit.robust_errors["beta"], peer.bse, rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-3, 1e6])
def test_the_units_of_a_covariate_do_not_matter(unit):
    fit = jm.calibrate(START, regression, (X * [1, unit, 1], Y, ALL))
    assert_allclose(fit.estimates * np.array([1, unit, 1]), glm().params, rtol=1e-7)
    assert_allclose(fit.standard_errors["beta"][1] * unit, glm().bse[1], rtol=1e-6)


@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_a_perfect_fit_converges_at_any_size(size):
    fit = jm.calibrate(START, regression, (X, size * np.exp(X @ [0, 0.5, 0]), ALL))
    assert_allclose(fit.estimates, [np.log(size), 0.5, 0], atol=1e-9)


def test_collinear_parameters_are_flagged_and_the_rest_keep_their_errors():
    fit = jm.calibrate(START, regression, (X[:, [0, 1, 1]] * [1, 1, 3], Y, ALL))
    assert fit.identified["beta"].tolist() == [True, False, False]
    assert_allclose(fit.standard_errors["beta"], [glm(X[:, :2]).bse[0], np.nan, np.nan], rtol=1e-6)


def test_a_parameter_that_drifts_to_infinity_is_flagged():
    fit = jm.calibrate(START, regression, (np.column_stack([X[:, :2], Y == 0]), Y, ALL))
    assert fit.identified["beta"].tolist() == [True, True, False]


def test_frozen_elements_keep_their_values():
    start = {"beta": np.array([0, 0.4, 0])}
    fit = jm.calibrate(start, regression, (X, Y, ALL), frozen={"beta": [False, True, False]})
    peer = sm.GLM(Y, X[:, ::2], sm.families.Poisson(), offset=0.4 * X[:, 1]).fit(tol=1e-13)
    assert fit.estimates[1] == 0.4
    assert_allclose(fit.estimates[::2], peer.params)
    assert_allclose(fit.standard_errors["beta"], [peer.bse[0], 0, peer.bse[1]], rtol=1e-6)


def test_clustered_errors_and_the_bootstrap_of_clusters():
    x, y = X[GROUPS], Y[GROUPS]
    fit = jm.calibrate(START, regression, (x, y, ALL), clusters=GROUPS, bootstrap=300, key=KEY)
    peer = glm(x, y, cov_type="cluster", cov_kwds={"groups": GROUPS, "use_correction": False})
    assert_allclose(fit.robust_errors["beta"], peer.bse, rtol=1e-6)
    assert_allclose(fit.table()["bootstrap_error"], peer.bse, rtol=0.3)


def test_the_bootstrap_draws_the_same_samples_in_any_chunks():
    whole, chunked = (
        jm.calibrate(START, regression, (X, Y, ALL), bootstrap=300, key=KEY, **options)
        for options in ({}, {"chunk_size": 7, "devices": "all"})
    )
    assert_allclose(whole.samples["beta"], chunked.samples["beta"], rtol=1e-8)
    assert_allclose(whole.samples["beta"].std(0), whole.robust_errors["beta"], rtol=0.15)


class Overdispersed(eqx.Module):
    beta: jax.Array
    dispersion: float = eqx.field(metadata={"positive": True})


def test_negative_binomial_with_a_constraint_declared_beside_its_parameter():
    def loss(model, data):
        return negative_binomial_loss(Y, jnp.exp(X @ model.beta), model.dispersion)

    fit = jm.calibrate(Overdispersed(jnp.zeros(3), 1.0), loss)
    peer = sm.NegativeBinomial(Y, X).fit([2, 0.5, -0.3, 0.25], method="newton", disp=False)
    assert_allclose(fit.estimates, peer.params, rtol=1e-6)
    assert_allclose(fit.standard_errors.dispersion, peer.bse[3], rtol=1e-5)
    assert_allclose(fit.loss, -peer.llf)


def test_multinomial_matches_statsmodels():
    chosen = np.digitize(Y, [4, 9])

    def loss(beta, data):
        return multinomial_loss(np.eye(3)[chosen], jax.nn.softmax(X @ beta))

    fit = jm.calibrate(np.zeros((3, 3)), loss, frozen={"x": [True, False, False]})
    peer = sm.MNLogit(chosen, X).fit(disp=False)
    assert_allclose(fit.model[:, 1:], peer.params, rtol=1e-6)
    assert_allclose(fit.standard_errors[:, 1:], peer.bse, rtol=1e-6)


def test_least_squares_with_an_unknown_variance_and_a_frozen_module():
    model = {"line": {"level": 1.0, "slope": 0.0}, "fixed": {"shift": 2.0}, "call": jnp.add}

    def loss(m, data):
        line = m["line"]["level"] + m["line"]["slope"] * X[:, 1]
        return least_squares_loss(Y, m["call"](line, m["fixed"]["shift"]))

    fit = jm.calibrate(model, loss, frozen="fixed", positive="line.level", scale_errors=True)
    values, covariance = curve_fit(lambda x, level, slope: level + slope * x + 2, X[:, 1], Y)
    assert fit.names == ("line.level", "line.slope")
    assert_allclose(fit.estimates, values, rtol=1e-6)
    assert_allclose(fit.covariance, covariance, rtol=1e-4)


def linear(beta, data):
    return least_squares_loss(Y, X @ beta)


@pytest.mark.parametrize("method", ["newton", "lbfgs", optax.sgd(1e-3)])
def test_bounds_are_reached_exactly(method):
    lower, upper = np.array([0, 0, -1.0]), np.array([np.inf, 2, 5])
    fit = jm.calibrate(np.zeros(3), linear, bounds={"x": (lower, upper)}, method=method)
    assert_allclose(fit.model, lsq_linear(X, Y, (lower, upper), "bvls").x, rtol=1e-5)
    assert fit.at_bound.tolist() == [False, True, True]
    assert_allclose(fit.standard_errors, [300**-0.5, np.nan, np.nan])


def test_a_large_problem_gets_a_first_order_method():
    counts = 1e5 * (1 + Y)
    fit = jm.calibrate(np.ones(300), lambda m, y: poisson_loss(y, m), counts, positive="x")
    assert fit.standard_errors is None
    assert_allclose(fit.model, counts, rtol=1e-6)


def minibatch(model, data, key):
    rows = jax.random.randint(key, (50,), 0, 300)
    return regression(model, [part[rows] for part in data])


def test_a_noisy_loss_converges_only_once_its_gradient_is_noise():
    options = {"method": optax.adam(0.02), "noisy": True, "key": KEY, "throw": False}
    fit = jm.calibrate(START, minibatch, (X, Y, ALL), **options)
    assert fit.converged
    assert_allclose(fit.estimates, glm().params, atol=0.02)
    assert not jm.calibrate(START, minibatch, (X, Y, ALL), max_steps=80, **options).converged


def stairs(model, data, *key):
    return (model["smooth"] - 1) ** 2 + (jnp.round(100 * model["rounded"]) - 300) ** 2


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "lbfgs"}, {"method": optax.sgd(0.1), "noisy": True, "key": KEY}],
    ids=["newton", "lbfgs", "noisy"],
)
def test_a_loss_that_changes_in_steps_is_refused(options):
    start = {"smooth": 0.0, "rounded": 1.0}
    with pytest.raises(jm.InputError, match="derivative by rounded is always zero"):
        jm.calibrate(start, stairs, **options)
    assert not jm.calibrate(start, stairs, throw=False, **options).converged


def wells(x, tilt):
    return (x**2 - 1) ** 2 + tilt * x + 1


def test_several_starts_find_the_deeper_well():
    assert jm.calibrate(1.0, wells, 0.3).model > 0
    fit = jm.calibrate(1.0, wells, 0.3, starts=8, key=KEY, bounds={"x": (-2, 2)})
    assert_allclose(fit.model, np.roots([4, 0, -4, 0.3]).min())
    assert fit.start_losses.shape == (8,) and fit.start_losses[0] > fit.loss
    assert_allclose(jm.calibrate(1.0, wells, 0.3, starts=np.linspace(-2, 2, 8)).model, fit.model)


def test_a_start_on_a_summit_is_not_called_a_minimum():
    assert_allclose(abs(jm.calibrate(0.0, wells, 0.0).model), 1)


def test_failures_say_why():
    with pytest.raises(jm.ConvergenceError, match=r"after 2 steps.*max_steps"):
        jm.calibrate(START, regression, (X, Y, ALL), max_steps=2)
    assert not jm.calibrate(START, regression, (X, Y, ALL), max_steps=2, throw=False).converged
    with pytest.raises(jm.InputError, match=r"not finite at the starting values, at \[7\]"):
        jm.calibrate(START, regression, (X, np.where(np.arange(300) == 7, -1, Y), ALL))
    with pytest.raises(jm.ConvergenceError, match="kink"):
        jm.calibrate(1.0, lambda x, data: 1 + jnp.abs(x - 0.3))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (START, {"positive": "bta"}, "names 'bta'.*are beta"),
        (START, {"positive": "beta"}, r"beta\[0\] is positive"),
        (START, {"bounds": {"beta": ([0, 1, 0], 2)}}, r"beta\[1\] starts outside"),
        (START, {"bounds": {"beta": (1, -1)}}, "lower bound"),
        (START, {"bounds": {"beta": 1}}, "a pair"),
        (START, {"bounds": {"beta": ([0, 0], 1)}}, "shape"),
        (START, {"frozen": "beta"}, "nothing to fit"),
        ({"beta": 1}, {}, "write 1.0"),
        ({"beta": np.nan}, {}, "not finite"),
        (START, {"starts": 3}, "need a `key`"),
        (START, {"starts": 0}, "above zero"),
        (START, {"method": "adam"}, "choose from"),
        (START, {"method": optax.adam}, "optax.adam"),
        (START, {"noisy": True, "key": KEY}, "needs an optimiser"),
        (START, {"clusters": [0, 1]}, "`clusters` has shape"),
        (START, {"data": (X, pd.Series(Y), ALL)}, "Series"),
    ],
)
def test_bad_input_is_named(model, options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.calibrate(model, regression, **{"data": (X, Y, ALL), **options})


def test_progress_changes_nothing_and_new_values_do_not_compile():
    traces, calls = [], []

    def loss(x, tilt):
        traces.append(1)
        return wells(x, tilt)

    jm.calibrate(2.0, loss, 0.1)
    count = len(traces)
    fit = jm.calibrate(3.0, loss, 0.2, progress=lambda *call: calls.append(call))
    assert fit.model == jm.calibrate(3.0, loss, 0.2, progress=True, max_steps=50).model
    assert len(traces) == count
    assert calls[0] == (1, 200) and calls[-1] == (200, 200) and len(calls) == fit.steps


def test_it_batches_under_jit_without_a_callback():
    def fit(mask):
        return jm.calibrate(START, regression, (X, Y, mask), throw=False)

    masks = np.stack([GROUPS < 15, GROUPS >= 15])
    lowered = jax.jit(jax.vmap(fit)).lower(masks)
    assert "callback" not in lowered.as_text()
    fits = lowered.compile()(masks)
    assert_allclose(fits.standard_errors["beta"][1], glm(X[150:], Y[150:]).bse, rtol=1e-6)


def test_it_raises_under_jit():
    with pytest.raises(Exception, match="did not converge"):
        eqx.filter_jit(lambda x: jm.calibrate(x, wells, 0.3, max_steps=1).model)(jnp.array(9.0))


def test_float32():
    with jax.enable_x64(False):
        fit = jm.calibrate(START, regression, (X, Y, ALL))
        assert fit.estimates.dtype == jnp.float32
        assert_allclose(fit.estimates, glm().params, rtol=1e-4)
        assert_allclose(fit.standard_errors["beta"], glm().bse, rtol=1e-3)
