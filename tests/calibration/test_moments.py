"""The method of simulated moments: against least squares, and on simulations with a known truth."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import jaxmig as jm
from jaxmig.calibration import fit_moments, load_parameters, save_parameters

KEY, RANDOM = jax.random.key(0), np.random.default_rng(0)
X = np.column_stack([np.ones(8), RANDOM.normal(size=(8, 2))])
ROOT = np.tril(RANDOM.normal(0, 0.05, (8, 8))) + 0.1 * np.eye(8)
OMEGA, TRUE = ROOT @ ROOT.T, np.array([1.0, 2, -1])
Y = X @ TRUE + ROOT @ RANDOM.normal(size=8)
GLS = sm.GLS(Y, X, OMEGA).fit()


def linear(key, x):
    return X @ x + ROOT @ jax.random.normal(key, (8,))


def noiseless(key, x):
    return X @ x


def test_a_given_covariance_gives_generalised_least_squares(tmp_path):
    calls, options = [], {"key": KEY, "replicates": 2, "covariance": OMEGA}
    fit = fit_moments(noiseless, np.zeros(3), Y, **options, progress=lambda *x: calls.append(x))
    errors = np.diag(GLS.normalized_cov_params) ** 0.5
    assert (abs(fit.model - GLS.params) < 0.02 * errors).all()  # `tol`, and the ridge
    assert_allclose(fit.covariance, GLS.normalized_cov_params, rtol=1e-3)
    assert_allclose(fit.fitted, X @ fit.model)
    assert_allclose([fit.j_statistic, fit.p_value], [GLS.ssr, stats.chi2.sf(GLS.ssr, 5)])
    assert fit.degrees_of_freedom == 5 and calls[0] == (1, 100) and calls[-1] == (100, 100)

    save_parameters(tmp_path / "fit.json", fit)
    assert_allclose(load_parameters(tmp_path / "fit.json", np.zeros(3)), fit.model, rtol=0)
    assert json.loads((tmp_path / "fit.json").read_text())["fit"]["p_value"] == fit.p_value

    limits = {"bounds": {"x": (None, [5, 1.5, 5])}, "frozen": {"x": [False, False, True]}}
    held = fit_moments(noiseless, np.array([1.0, 1, -1]), Y, **options, **limits)
    rest = sm.GLS(Y - X[:, 1:] @ [1.5, -1], X[:, :1], OMEGA).fit()
    assert_allclose(held.model, [*rest.params, 1.5, -1], atol=0.2 * errors[0])
    assert held.at_bound.tolist() == [False, True, False] and held.p_value < 1e-6
    assert_allclose(held.standard_errors[0], rest.normalized_cov_params.item() ** 0.5, rtol=1e-3)


def test_errors_allow_for_the_replicates_and_the_test_has_its_size():
    def fit(key):
        observed = linear(jax.random.fold_in(key, 0), TRUE)
        options = {"key": key, "replicates": 2, "covariance_draws": 64, "throw": False}
        return fit_moments(linear, np.zeros(3), observed, **options)

    fits = jax.jit(jax.vmap(fit))(jax.random.split(KEY, 1000))
    assert fits.converged.all()
    # Weights from 64 draws cost a further 5 / 57 of the variance (Rao 1967).
    expected = 1.5 * (1 + 5 / 57) * np.diag(GLS.normalized_cov_params)
    assert_allclose(np.mean(fits.standard_errors**2, 0), expected, rtol=0.03)
    assert_allclose(np.var(fits.model, 0), expected, rtol=4 * (2 / 1000) ** 0.5)
    assert stats.kstest(fits.p_value, "uniform").pvalue > 0.001


UNITS = RANDOM.normal(size=(60, 5, 2))  # five observations in each of 60 clusters


def test_the_data_give_clustered_errors():
    y = UNITS @ [1, 2] + RANDOM.normal(size=(60, 1)) + UNITS[..., 0] * RANDOM.normal(size=(60, 1))

    def moments(key, x):
        return jnp.einsum("ui,uik->uk", UNITS @ x, UNITS)

    observed, options = np.einsum("ui,uik->uk", y, UNITS), {"covariance": "data", "tol": 1e-6}
    fit = fit_moments(moments, np.ones(2), observed, key=KEY, replicates=1, positive="x", **options)
    clusters = {"groups": np.repeat(np.arange(60), 5), "use_correction": False}
    peer = sm.OLS(y.ravel(), UNITS.reshape(-1, 2)).fit(cov_type="cluster", cov_kwds=clusters)
    assert_allclose(fit.model, peer.params, rtol=1e-5)
    assert_allclose(fit.covariance, peer.cov_params() * 60 / 59, rtol=1e-4)
    assert fit.degrees_of_freedom == 0 and np.isnan(fit.p_value)


PEOPLE = np.array([40_000, 30_000, 20_000])
GAP = np.array([0, 1, -1]) - np.array([0, 1, -1])[:, None]


def stocks(key, model, differentiable=True):
    """Its rows have fixed sums, and the quota of the second region always binds."""
    utilities = (model["move"] + model["tax"]) * (1 - np.eye(3)) + model["income"] * GAP
    inputs = np.diag(PEOPLE) + 3000, jax.nn.softmax(utilities), np.array([np.inf, 3000, np.inf])
    options = {"diaspora": model["diaspora"], "differentiable": differentiable, "throw": False}
    return jm.simulate_counts(key, *inputs, periods=2, **options).stocks[-1]


def test_the_walk_gives_back_its_parameters_and_flags_a_sum():
    true = {"move": -2.0, "tax": 0.0, "income": 0.5, "diaspora": 4.0}
    start = {"move": -1.0, "tax": 0.0, "income": 0.0, "diaspora": 0.0}
    scores = []
    for seed in range(12):
        observed = jax.jit(stocks)(jax.random.key(100 + seed), true)
        fit = fit_moments(stocks, start, observed, key=jax.random.key(seed), replicates=4)
        errors = fit.standard_errors
        scores += [(fit.model[x] - true[x]) / errors[x] for x in ("income", "diaspora")]
        assert fit.identified == {"move": False, "tax": False, "income": True, "diaspora": True}
        assert fit.degrees_of_freedom == 6 - 3 and fit.p_value > 1e-4
    assert 1e-3 < stats.chi2.sf(np.sum(np.square(scores)), len(scores)) < 1 - 1e-3


def test_life_histories_take_their_derivatives_from_the_log_weight():
    def lives(key, model):
        drawn = jm.simulate_histories(
            key, [1000, 1000], 0.0, rates=model["rate"], ages=[20, 30], throw=False
        )
        return drawn.move_counts() == np.arange(3)[:, None], drawn.log_weight

    observed = 2000 * stats.poisson.pmf(np.arange(3), 10 * 0.05)
    fit = fit_moments(lives, {"rate": 0.02}, observed, key=KEY, replicates=16, positive="rate")
    # Nearly all that the histories hold is in these counts, so this is the error of a Poisson mean.
    error = (0.05 / 20_000 * (1 + 1 / 16)) ** 0.5
    assert fit.standard_errors["rate"] == pytest.approx(error, rel=0.2)
    assert fit.model["rate"] == pytest.approx(0.05, abs=4 * error / 17**0.5)


def test_noise_in_the_derivatives_does_not_identify_a_parameter():
    def latent(key, model):
        """Only the sum of the two means shows in the outcome, yet each has a score of its own."""
        means = jnp.stack([model["first"], model["second"]])
        parts = jax.lax.stop_gradient(means) + jax.random.normal(key, (500, 2))
        density = -((parts - means) ** 2).sum(1) / 2
        outcome = parts.sum(1) > np.array([[-1], [0], [1], [2]])
        return outcome, density - jax.lax.stop_gradient(density)

    observed, start = 500 * stats.norm.sf([-1, 0, 1, 2], 0.5, 2**0.5), {"first": 0.0, "second": 0.0}
    fit = fit_moments(latent, start, observed, key=KEY, replicates=32, throw=False)
    assert fit.identified == {"first": False, "second": False}


def test_a_fit_refuses_a_derivative():
    def slope(y):
        return fit_moments(noiseless, np.zeros(3), y, key=KEY, replicates=2, covariance=OMEGA).model

    with pytest.raises(jm.InputError, match="has no derivative"):
        jax.jvp(slope, (Y,), (Y,))


def test_moments_without_derivatives_are_refused():
    def rounded(key, model):
        return linear(key, jnp.array([model["smooth"], jnp.round(100 * model["steps"]) / 100, -1]))

    with pytest.raises(jm.InputError, match=r"by steps is always zero.*differentiable=True"):
        fit_moments(rounded, {"smooth": 0.0, "steps": 1.0}, Y, key=KEY, replicates=2)


@pytest.mark.parametrize(
    "change, error, message",
    [
        (
            {"observed": Y[:5], "covariance": 1.0},
            jm.InputError,
            r"shape \(8,\), but `observed` has \(5,\)",
        ),
        ({"observed": Y * np.nan}, jm.InputError, "`observed` must be finite"),
        ({"replicates": 0}, jm.InputError, "`replicates`"),
        ({"covariance": np.ones(3)}, jm.InputError, "`covariance` has shape"),
        ({"covariance": ROOT}, jm.InputError, "symmetric"),
        ({"covariance": "robust"}, jm.InputError, "choose from"),
        ({"covariance": "simulated"}, jm.InputError, "No moment varies"),
        ({"max_steps": 1}, jm.ConvergenceError, "`max_steps`"),
    ],
)
def test_failures_say_why(change, error, message):
    arguments = {"observed": Y, "key": KEY, "replicates": 2, "covariance": OMEGA} | change
    with pytest.raises(error, match=message):
        fit_moments(noiseless, np.zeros(3), **arguments)
