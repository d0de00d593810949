"""Posteriors, against closed forms, ArviZ and simulated data."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions import Gamma
from scipy import stats

import jaxmig as jm
from jaxmig.calibration import poisson_loss

KEY = jax.random.key(0)
START = {"rate": 1.0, "share": 0.5, "mean": np.zeros(2), "cut": -1.0}
AGES = np.arange(0, 90.0, 2)


def loss(model, counts):
    share = -2 * jnp.log(model["share"]) - 5 * jnp.log1p(-model["share"])
    normal = (model["mean"][0] - 3) ** 2 / 2 + (model["cut"] - 1) ** 2 / 2
    return poisson_loss(counts, model["rate"]).sum() + share + normal


def sampled(**options):
    return jm.calibrate(
        START,
        loss,
        np.array([1.0, 0, 2]),
        positive="rate",
        bounds={"share": (0, 1), "cut": (None, 0)},
        frozen={"mean": [False, True]},
        priors={"rate": Gamma(2.0, 1.0), "mean": (0, 1)},
        **{"draws": 1500, "warmup": 300, "key": KEY, **options},
    )


@pytest.fixture(scope="module")
def fit():
    return sampled()


def test_draws_follow_the_closed_forms_of_priors_and_bounds(fit):
    draws = fit.posterior.samples
    exact = [
        (draws["rate"], stats.gamma(5, scale=1 / 4)),
        (draws["share"], stats.beta(3, 6)),
        (draws["mean"][..., 0], stats.norm(1.5, 0.5**0.5)),
        (draws["cut"], stats.truncnorm(-np.inf, -1, loc=1)),
    ]
    for values, distribution in exact:
        assert stats.kstest(values.ravel(), distribution.cdf).statistic < 0.03
    assert (draws["mean"][..., 1] == 0).all() and fit.posterior.converged
    assert_allclose([fit.model["rate"], fit.model["mean"][0]], [1, 1.5], rtol=1e-6)


def test_arviz_opens_the_draws_and_agrees_on_the_diagnostics(fit):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz

        draws = arviz.convert_to_dataset(fit.posterior.by_name())
        theirs = arviz.summary(draws, round_to="none")
        # Which quantiles are the tails differs between ArviZ's releases.
        tails = arviz.ess(draws, method="tail", prob=(0.05, 0.95))
        theirs["ess_tail"] = np.concatenate([np.ravel(x) for x in tails.data_vars.values()])
    ours = jm.tables.estimates(fit).drop("mean[1]")
    theirs = theirs.loc[ours.index]
    assert_allclose(ours["r_hat"], theirs["r_hat"], atol=1e-6)
    assert_allclose(ours[["ess_bulk", "ess_tail"]], theirs[["ess_bulk", "ess_tail"]], rtol=0.1)


def test_chains_that_disagree_raise():
    def flat(model, _):
        return (model[0] - 1) ** 2 + 0 * model[1]

    with pytest.raises(jm.ConvergenceError, match=r"do not agree on .*x\[1\]"):
        jm.calibrate(np.zeros(2), flat, draws=50, warmup=50, key=KEY)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"key": None}, "need a `key`"),
        ({"draws": 3}, "at least 8"),
        ({"clusters": [0, 1]}, "likel"),
    ],
)
def test_unusable_options_are_refused(options, message):
    with pytest.raises(jm.InputError, match=message):
        sampled(**options)


def test_intervals_of_simulated_schedules_cover_the_truth():
    truth = jm.RogersCastro.standard()
    counts = np.random.default_rng(0).poisson(20000 * truth(AGES), (20, len(AGES)))
    options = {"draws": 150, "warmup": 100, "chains": 2, "key": KEY, "throw": False}
    fit = jm.fit_schedule(AGES, counts, 20000, dispersion=1, priors={"mu2": (20, 5)}, **options)
    summary, values = fit.posterior.summary(0.8), np.array([truth.parameters[n] for n in fit.names])
    covered = (summary["posterior_lower"][:, :7] < values) & (
        values < summary["posterior_upper"][:, :7]
    )
    assert 0.68 < covered.mean() < 0.92
    band = fit.band(AGES, level=0.8)
    assert 0.68 < np.mean((band.lower < truth(AGES)) & (truth(AGES) < band.upper)) < 0.92
    assert_allclose(fit.peaks["peak_age"].mean(), 20 + np.log(4) / 0.4, atol=0.1)
