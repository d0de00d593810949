import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from scipy.special import kl_div

import jaxmig as jm
from jaxmig.calibration._schedules._curve import NAMES, curve, published

AGES = np.arange(5.0, 101)
PEOPLE = 1e5 * np.exp(-((AGES / 80) ** 4))
STANDARD = np.array([0.02, 0.1, 0.06, 0.1, 20, 0.4, 0.003])
RETIREMENT, OLD_AGE = [0.002, 0.3, 66, 0.2], [1e-5, 0.07]


def rates(p, retirement=(0, 0, 0, 0), old_age=(0, 0), x=AGES):
    def peak(a, alpha, mu, rise):
        return a * np.exp(-alpha * (x - mu) - np.exp(-rise * (x - mu)))

    slopes = p[0] * np.exp(-p[1] * x) + old_age[0] * np.exp(old_age[1] * x)
    return slopes + peak(*p[2:6]) + p[6] + peak(*retirement)


EXACT = PEOPLE * rates(STANDARD)
DRAWS = np.random.default_rng(0).poisson(EXACT, (200, len(AGES))).astype(float)
FOUR = PEOPLE * np.array(
    [
        rates(STANDARD),
        rates(STANDARD, old_age=OLD_AGE),
        rates(STANDARD, RETIREMENT),
        rates(STANDARD, RETIREMENT, OLD_AGE),
    ]
)


def residuals(p, y):
    m = PEOPLE * rates(p)
    return np.sign(m - y) * np.sqrt(2 * np.maximum(kl_div(y, m), 0))


def peer(function, **options):
    return least_squares(function, STANDARD, "3-point", x_scale=STANDARD, ftol=1e-13, **options)


@pytest.fixture(scope="module")
def many():
    return jm.fit_schedule(AGES, DRAWS, PEOPLE)


def test_written_derivatives_match_autodiff_of_the_published_curve():
    x = jnp.array([1.3, -2.3, 2.2, -1.4, 2.4, -3.2, 0.2, 0.3, 0.7, 6.4, -2.5, 0.2, -3])
    nodes, weights = jnp.array([AGES, AGES + 2]), jnp.array([0.3, 0.7])

    def total(x):
        schedule = jm.RogersCastro(**dict(zip(NAMES, published(x, 1.0, 5.0), strict=True)))
        return weights @ schedule(nodes) @ np.cos(AGES)

    gradient, hessian = jax.jit(lambda x: curve(x, nodes, weights, 5.0).summed(jnp.cos(AGES)))(x)
    expected = jax.jit(lambda x: (jax.grad(total)(x), jax.hessian(total)(x)))(x)
    assert_allclose(gradient, expected[0], atol=1e-10)
    assert_allclose(hessian, expected[1], atol=1e-9)


def test_census_deviances_match_the_references(data):
    census = pd.read_csv(data / "ages" / "ipums.csv").query("age >= 5").groupby("sample")
    found = {
        name: round(float(jm.fit_schedule(AGES, *rows.values.T[2:].astype(float)).deviance), 2)
        for name, rows in census
    }
    assert found == {"BRA2000": 5849.58, "FRA2006": 88626.35}


@given(st.lists(st.floats(-1, 1), min_size=7, max_size=7), st.floats(-3, 3))
def test_any_plausible_curve_is_recovered_and_its_migrants_are_kept(shifts, size):
    truth = STANDARD * np.exp(np.array(shifts) * [1, 0.7, 1, 0.7, 0.3, 0.8, 1])
    people = PEOPLE * 10**size
    fit = jm.fit_schedule(AGES, people * rates(truth), people)
    assert_allclose(fit.estimates, truth, rtol=1e-6)
    assert_allclose(fit.fitted @ people, rates(truth) @ people, rtol=1e-9)


def test_estimates_and_errors_match_scipy():
    fit = jm.fit_schedule(AGES, DRAWS[0], PEOPLE, dispersion=1)
    best = peer(lambda p: residuals(p, DRAWS[0]))
    assert_allclose(fit.estimates, best.x, rtol=1e-6)
    assert_allclose(fit.deviance, 2 * best.cost)
    assert_allclose(fit.schedule(AGES), rates(best.x), rtol=1e-6)
    steps = np.diag(1e-6 * best.x)
    slopes = np.array([(rates(best.x + h) - rates(best.x - h)) / (2 * h.sum()) for h in steps])
    information = (slopes * PEOPLE / rates(best.x)) @ slopes.T
    assert_allclose(fit.covariance, np.linalg.inv(information), rtol=1e-4)


def test_errors_and_bands_have_their_coverage(many):
    assert_allclose(many.standard_errors.mu2.mean(), many.schedule.mu2.std(), rtol=0.15)
    band = many.band(AGES, level=0.9)
    assert 0.87 < np.mean((band.lower < rates(STANDARD)) & (rates(STANDARD) < band.upper)) < 0.94
    assert_allclose(band.rates, many.fitted)


def test_weights_on_the_counts_do_not_narrow_the_errors():
    light, heavy = (jm.fit_schedule(AGES, w * DRAWS[0], w * PEOPLE) for w in (10, 1000))
    assert_allclose(heavy.dispersion, 100 * light.dispersion, rtol=1e-6)
    assert_allclose(heavy.covariance, light.covariance, rtol=1e-5)


def test_a_batch_gives_the_same_in_any_chunks_and_alone(many):
    folded = DRAWS.reshape(2, 100, -1)
    chunked = jm.fit_schedule(AGES, folded, PEOPLE, chunk_size=7, devices="all")
    assert_allclose(chunked.estimates.reshape(200, 7), many.estimates, rtol=1e-9)
    assert_allclose(jm.fit_schedule(AGES, DRAWS[-1], PEOPLE).estimates, many.estimates[-1])


def test_sparse_profiles_converge_and_bad_ones_get_a_status():
    sparse = np.random.default_rng(1).poisson(EXACT / 300, DRAWS.shape).astype(float)
    sparse[3], sparse[4, 9], sparse[5, 9] = 0, np.nan, -1
    fit = jm.fit_schedule(AGES, sparse, PEOPLE / 300, throw=False)
    assert np.flatnonzero(~fit.converged).tolist() == [3, 4, 5]
    assert (fit.deviance[6:] <= 2 * kl_div(sparse[6:], EXACT / 300).sum(-1)).all()


def test_masked_ages_may_hold_nan():
    mask = AGES % 7 > 0
    fit = jm.fit_schedule(AGES, np.where(mask, EXACT, np.nan), PEOPLE, mask=mask)
    assert_allclose(fit.estimates, STANDARD, rtol=1e-8)


def test_spare_parts_are_flagged_and_the_curve_is_recovered():
    fit = jm.fit_schedule(AGES, FOUR, PEOPLE, parameters=13)
    assert_allclose(fit.schedule(AGES), FOUR / PEOPLE, rtol=1e-7)
    assert_allclose(fit.estimates[3], [*STANDARD, *RETIREMENT, *OLD_AGE], rtol=1e-6)
    assert_allclose(fit.estimates[0, :7], STANDARD, rtol=1e-7)
    assert fit.identified.mu2.all() and fit.identified.c.all()
    assert fit.identified.mu3.tolist() == [False, False, True, True]
    assert fit.identified.a4.tolist() == [False, True, False, True]
    assert np.isnan(fit.standard_errors.mu3[0]) and np.isfinite(fit.standard_errors.mu2[0])


def test_the_criterion_finds_the_size_and_noise_is_not_taken_for_a_part():
    noisy = np.random.default_rng(2).poisson(FOUR).astype(float)
    fit = jm.fit_schedule(AGES, noisy, PEOPLE, parameters="auto")
    assert fit.parameters.tolist() == [7, 9, 11, 13]
    assert fit.schedule.a3[1] == fit.schedule.a4[2] == 0
    assert_allclose(fit.criteria[13][3], fit.deviance[3] / fit.dispersion[3] + 13 * np.log(96))
    sizes = {n: jm.fit_schedule(AGES, noisy, PEOPLE, parameters=n) for n in (9, 11, 13)}
    assert not sizes[13].identified.a3[0] and not sizes[13].identified.a4[0]
    assert sizes[9].schedule.a3 is None and sizes[9].covariance.shape == (4, 9, 9)
    assert (sizes[13].deviance <= np.minimum(sizes[9].deviance, sizes[11].deviance) + 1e-6).all()


def test_rates_in_uneven_age_groups():
    edges = np.array([0, 1, 5, 10, 15, 18, 20, 25, 30, 35, 40, 50, 60, 70, 90.0])
    means = jm.RogersCastro.standard().grouped(edges)
    fit = jm.fit_schedule(edges[:-1], means, width=np.diff(edges))
    assert_allclose(fit.estimates, STANDARD, rtol=1e-5)
    assert fit.identified.a1 and fit.identified.mu2


def test_least_squares_matches_scipy():
    fit = jm.fit_schedule(AGES, DRAWS[0], PEOPLE, loss="least_squares")
    best = peer(lambda p: rates(p) - DRAWS[0] / PEOPLE, gtol=None)
    assert_allclose(fit.estimates, best.x, rtol=1e-5)
    covariance = np.linalg.inv(best.jac.T @ best.jac) * 2 * best.cost / (96 - 7)
    assert_allclose(fit.covariance, covariance, rtol=1e-3)


def test_priors_give_the_mode_of_the_posterior_and_make_up_for_few_ages():
    y = 50 * np.round(DRAWS[0] / 50)
    fit = jm.fit_schedule(AGES, y, PEOPLE, priors={"mu2": (21, 0.1), "a2": (0.05, 0.001)})
    spread = np.sqrt(jm.fit_schedule(AGES, y, PEOPLE).dispersion)
    best = peer(lambda p: [*residuals(p, y) / spread, (p[4] - 21) / 0.1, (p[2] - 0.05) / 0.001])
    assert spread > 1
    assert_allclose(fit.estimates, best.x, rtol=1e-5)
    priors = {name: (value, value / 5) for name, value in zip(NAMES, STANDARD, strict=False)}
    few = jm.fit_schedule(AGES, EXACT, PEOPLE, mask=AGES % 25 == 0, priors=priors)
    assert_allclose(few.estimates, STANDARD, rtol=1e-6)


def test_float32():
    with jax.enable_x64(False):
        fit = jm.fit_schedule(AGES, FOUR[3], PEOPLE, parameters="auto")
        assert fit.estimates.dtype == jnp.float32
        assert_allclose(fit.schedule(AGES), FOUR[3] / PEOPLE, rtol=1e-3)


def test_it_lowers_for_a_gpu_without_a_callback():
    traced = jax.jit(lambda y: jm.fit_schedule(AGES, y, PEOPLE, throw=False)).trace(DRAWS)
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()


def test_running_out_of_steps_names_the_schedule():
    with pytest.raises(jm.ConvergenceError, match=r"did not converge.*schedule 0"):
        jm.fit_schedule(AGES, DRAWS, PEOPLE, max_steps=1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"parameters": 8}, "choose from 7, 9, 11, 13"),
        ({"parameters": ()}, "choose from"),
        ({"migrants": EXACT[1:]}, r"age: 96"),
        ({"migrants": np.where(AGES == 7, np.nan, EXACT)}, "finite.*age 2"),
        ({"migrants": 0 * EXACT}, "some `migrants`"),
        ({"population": -PEOPLE}, "`population` must be"),
        ({"population": PEOPLE * (AGES != 7)}, "`population` is zero"),
        ({"population": PEOPLE[:, None]}, "`population` has shape"),
        ({"mask": AGES < 10}, "7 ages or more"),
        ({"width": np.where(AGES < 100, 1, np.inf)}, "open age group"),
        ({"ages": -AGES}, "`ages` must lie"),
        ({"priors": {"mu3": (65, 2)}}, "choose from"),
        ({"priors": {"mu2": (20, 0)}}, "above zero"),
        ({"dispersion": 0}, "above zero"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(jm.InputError, match=message):
        jm.fit_schedule(**{"ages": AGES, "migrants": EXACT, "population": PEOPLE, **change})
