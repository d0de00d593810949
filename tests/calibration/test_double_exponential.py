import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxmig as jm
from jaxmig.calibration import DoubleExponential, fit_double_exponential

TRUTH = alpha, mu, rise = 0.2104, 20.55, 0.2967
# Minus the age has SciPy's log-gamma distribution.
PEER = stats.loggamma(alpha / rise, -mu, 1 / rise)
AGES = -PEER.rvs(3000, random_state=np.random.default_rng(0))


def test_the_density_and_its_summaries():
    model, ages = DoubleExponential(*TRUTH), np.linspace(10, 60, 5001)
    assert_allclose(model(ages), PEER.pdf(-ages), rtol=1e-10)
    assert_allclose(model.mean, -PEER.mean())
    assert_allclose(model.mode, ages[PEER.pdf(-ages).argmax()], atol=0.01)


def test_the_fit_matches_scipy():
    shape, location, scale = stats.loggamma.fit(-AGES)
    fit = fit_double_exponential(AGES)
    assert_allclose(fit.estimates, [shape / scale, -location, 1 / scale], rtol=1e-3)
    assert abs(fit.model.mu - mu) < 3 * fit.standard_errors.mu


@pytest.mark.parametrize(("lower", "upper"), [(15, 35), (-np.inf, 30), (18, np.inf)])
def test_a_window_of_observation_is_allowed_for(lower, upper):
    seen = (lower <= AGES) & (upper >= AGES)

    def loss(p):
        peer = stats.loggamma(p[0] / p[2], -p[1], 1 / p[2])
        return np.log(peer.cdf(-lower) - peer.cdf(-upper)) - peer.logpdf(-AGES[seen]).mean()

    fit = fit_double_exponential(AGES.clip(lower, upper), weights=seen, lower=lower, upper=upper)
    assert_allclose(fit.loss / seen.sum(), loss(np.asarray(fit.estimates)), rtol=1e-10)
    assert fit.loss / seen.sum() <= optimize.minimize(loss, TRUTH, method="Nelder-Mead").fun


def test_labelled_persons_are_matched_with_their_weights():
    ages = pd.Series([*AGES, np.nan])
    weights = pd.Series(1.0 + (ages > 25))
    table = jm.tables.fit_double_exponential(ages, weights=weights[::-1])
    plain = fit_double_exponential(AGES, weights=weights.to_numpy()[:-1])
    assert table.index.tolist() == ["alpha", "mu", "lambda_"]
    assert_allclose(table["estimate"], plain.estimates)
    assert table.attrs["notes"] == ["Left out 1 persons with no age."]


def test_ages_that_it_cannot_fit():
    with pytest.raises(jm.InputError, match=r"between `lower` and `upper`.*person"):
        fit_double_exponential(AGES, upper=30)
    with pytest.raises(jm.InputError, match="4 different"):
        fit_double_exponential([20, 20, 21])
    with pytest.raises(jm.ConvergenceError, match="longer tail on the right"):
        fit_double_exponential(100 - AGES)
