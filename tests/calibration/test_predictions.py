"""A prediction is what the data determine, zero in the limit, or NaN."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmig as jm
from jaxmig.calibration import fit_logit

RNG = np.random.default_rng(0)
DISTANCE = RNG.uniform(1, 5, (6, 6))
FLOWS = RNG.poisson(1000 / DISTANCE).astype(float)
ALL = np.ones((6, 6), bool)


def marking(*cells):
    table = np.zeros((6, 6))
    table[tuple(zip(*cells, strict=True))] = 1
    return table


def terms(second, third=0 * DISTANCE):
    return np.stack([np.log(DISTANCE), second, third], -1)


BAN = marking((0, 1), (2, 3))


@pytest.mark.parametrize("coded", [lambda ban: ban, lambda ban: 5 - 3 * ban + np.log(DISTANCE)])
def test_a_ban_holds_wherever_it_is_put_and_lifts_where_it_is_not(coded):
    fit = jm.fit_gravity(FLOWS * (1 - BAN), terms(coded(BAN)), mask=ALL)
    assert_allclose(fit.predict(terms(coded(BAN))), fit.fitted, rtol=1e-9)
    without = jm.fit_gravity(FLOWS, terms(0 * BAN), mask=BAN == 0).predict(terms(0 * BAN))
    moved = marking((4, 5))
    assert_allclose(fit.predict(terms(coded(moved))), without * (1 - moved), rtol=1e-6)
    assert_array_equal(np.isnan(fit.predict(terms(coded(-moved)))), moved)


def test_new_totals_keep_a_ban():
    fit = jm.fit_gravity(FLOWS * (1 - BAN), terms(BAN), mask=ALL)
    moved, totals = marking((4, 5)), [np.full(6, 10.0)] * 2
    seed = (1 - moved) * DISTANCE ** fit.coefficients[0]
    assert_allclose(fit.predict(terms(moved), totals=totals), jm.ipf(seed, totals).table, 1e-6)


def test_zeros_that_only_two_terms_together_explain_are_predicted_as_fitted():
    first, second = marking((0, 1), (1, 2), (3, 3)), marking((1, 2), (3, 3))
    fit = jm.fit_gravity(FLOWS * (1 - first + second), terms(first, second), mask=ALL)
    assert fit.separated[0, 1]
    assert_allclose(fit.predict(terms(first, second)), fit.fitted, rtol=1e-9)


def test_a_cell_is_unknown_just_where_its_row_of_dummies_is_outside_the_fits_span():
    rng, dummies = np.random.default_rng(1), np.eye(6)
    sides = np.concatenate(np.broadcast_arrays(dummies[:, None], dummies[None]), -1)
    for _ in range(20):
        x = terms(rng.random((6, 6)) < 0.15, rng.normal(size=(6, 1)) + 0 * DISTANCE)
        mask = rng.random((6, 6)) < 0.35
        rows = np.concatenate([x, sides], -1)
        outside = np.abs(rows - rows @ np.linalg.pinv(rows[mask]) @ rows[mask]).max(-1) > 1e-8
        fit = jm.fit_gravity(FLOWS, x, mask=mask)
        assert_array_equal(np.isnan(fit.predict(x)), outside)


def test_an_absorbed_term_may_change_only_if_the_totals_are_given():
    wealth = np.arange(6.0)[:, None] + 0 * DISTANCE
    fit = jm.fit_gravity(FLOWS, terms(wealth), mask=ALL)
    richer = terms(wealth * [[1], [2], [1], [1], [1], [1]])
    assert_array_equal(np.isnan(fit.predict(richer)).all(1), np.arange(6) == 1)
    assert_allclose(fit.predict(richer, totals=[FLOWS.sum(1), FLOWS.sum(0)]), fit.fitted, 1e-6)


def test_a_logit_gives_a_banned_alternative_no_share():
    fit = fit_logit(FLOWS * (1 - BAN), terms(BAN))
    assert_allclose(fit.predict(terms(BAN)), fit.preferences, rtol=1e-9)
    shares = fit.predict(terms(marking((4, 5)), marking((1, 1))))
    assert shares[4, 5] == 0 and shares[0, 1] > 0
    assert_array_equal(np.isnan(shares).any(1), np.arange(6) == 1)


def test_a_negative_two_way_variance_is_repaired():
    repairs = 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        flows, x = rng.poisson(rng.lognormal(3, 0.7, (6, 6))) * 1.0, rng.normal(size=(6, 6, 3))
        fit = jm.fit_gravity(flows, x, clusters=("origin", "destination"))
        assert (fit.standard_errors > 0).all()
        if fit.repaired:
            repairs += 1
            assert np.linalg.eigvalsh(fit.covariance).min() > -1e-12
    assert 0 < repairs < 40


def test_a_traced_failure_names_the_way_to_go_on():
    with pytest.raises(Exception, match=r"must be finite.*`throw=False`"):
        jax.jit(lambda y: jm.fit_gravity(y, terms(BAN), mask=ALL).deviance)(-FLOWS)
