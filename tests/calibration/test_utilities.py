import numpy as np
import pytest
from scipy.optimize import minimize
from statsmodels.discrete.conditional_models import ConditionalLogit

import jaxmig as jm
from jaxmig.calibration import fit_logit, fit_utilities

N = 8
TRUE = np.array([-3.0, -0.8, 1.0])
MOVE = 1 - np.eye(N)
INCOME = np.linspace(-1, 1, N)
COST = np.random.default_rng(0).normal(size=(N, N))
COVARIATES = np.stack([MOVE, MOVE * COST, INCOME - INCOME[:, None]], -1)
POPULATION = np.linspace(1e4, 5e4, N)


def test_persons_match_a_conditional_logit():
    random = np.random.default_rng(1)
    covariates = random.normal(size=(120, 4, 3))
    covariates[..., 2] = random.normal(size=(120, 1))
    chosen = np.argmax(covariates @ [1.0, -0.5, 2.0] + random.gumbel(size=(120, 4)), 1)
    fit = fit_logit(chosen, covariates)
    picks, terms = np.eye(4)[chosen], covariates[..., :2]
    model = ConditionalLogit(picks.ravel(), terms.reshape(-1, 2), groups=np.arange(480) // 4)
    peer = model.fit(method="newton", disp=False)
    assert fit.estimable.tolist() == [True, True, False]
    np.testing.assert_allclose(fit.coefficients[:2], peer.params, rtol=1e-6)
    np.testing.assert_allclose(fit.standard_errors[:2], peer.bse, rtol=1e-4)
    scores = np.einsum("pa,pak->pk", picks - fit.preferences, terms) @ peer.cov_params()
    np.testing.assert_allclose(fit.robust_errors[:2], np.linalg.norm(scores, axis=0), rtol=1e-4)
    np.testing.assert_allclose(fit.predict(covariates), fit.preferences, rtol=1e-9)


def test_a_nested_logit_reaches_the_maximum_of_the_textbook_likelihood():
    nests = np.array([0, 0, 0, 1, 1, 1, -1, -1])

    def shares(x):
        spread = np.array([x[3]] * 3 + [x[4]] * 3 + [1, 1])
        weights = np.exp(COVARIATES @ x[:3] / spread)
        totals = weights @ ((nests[:, None] == nests) & (nests >= 0) | (MOVE == 0))
        weights *= totals ** (spread - 1)
        return weights / weights.sum(1, keepdims=True)

    truth = np.r_[TRUE, 0.6, 0.8]
    counts = np.random.default_rng(2).multinomial(5000, shares(truth))
    fit = fit_logit(counts, COVARIATES, nests=nests)
    peer = minimize(lambda x: -np.sum(counts * np.log(shares(x))) / 1e3, truth, tol=1e-8)
    np.testing.assert_allclose(np.r_[fit.coefficients, fit.dissimilarity], peer.x, rtol=1e-4)
    assert np.all(np.abs(fit.dissimilarity - truth[3:]) < 3 * fit.dissimilarity_errors)
    np.testing.assert_allclose(fit.predict(COVARIATES), shares(peer.x), rtol=1e-3)


@pytest.mark.parametrize("policy", [{"rounds": 2}, {"rule": "entropy"}])
def test_the_fit_through_quotas_recovers_what_a_plain_logit_misses(policy):
    wanted = jm.choice.logit(COVARIATES @ TRUE)
    quota = POPULATION @ (wanted * MOVE) * np.array([np.inf] * 4 + [2, 0, 0.3, 0.2])
    table = jm.allocate(POPULATION, wanted, quota, **policy).table
    fit = fit_utilities(table, COVARIATES, quota, **policy)
    np.testing.assert_allclose(fit.coefficients, TRUE, rtol=1e-6)
    np.testing.assert_allclose(fit.preferences, wanted, rtol=1e-5)
    np.testing.assert_allclose(fit.fitted, table, rtol=1e-5)
    assert fit_logit(table, COVARIATES).coefficients[2] < 0.5


def test_an_alternative_that_nobody_takes_is_ruled_out():
    counts = np.array(POPULATION[:, None] * jm.choice.logit(COVARIATES @ TRUE))
    counts[:, 7] = counts[3] = 0
    covariates = COVARIATES.copy()
    covariates[..., 2] = np.arange(N) == 7
    fit = fit_logit(counts, covariates)
    assert fit.estimable.tolist() == [True, True, False]
    assert fit.separated.sum() == N - 1 and not fit.fitted[:, 7].any()


def test_bad_input_is_named():
    table = np.ones((N, N))
    with pytest.raises(jm.InputError, match=r"quota is zero.*origin 1, destination 0"):
        fit_utilities(table, COVARIATES, np.r_[0.0, np.full(N - 1, np.inf)])
    with pytest.raises(jm.InputError, match="no stayers"):
        fit_utilities(MOVE, COVARIATES, np.inf)
    with pytest.raises(jm.InputError, match="from 0 to 7: found 8 at chooser 7"):
        fit_logit(np.arange(N) + 1, COVARIATES)
    with pytest.raises(jm.InputError, match="no alternative in a nest"):
        fit_logit(table, COVARIATES, nests=np.full(N, -1))
