import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import jaxmig as jm

N = 7
MOVES = ~np.eye(N, dtype=bool)


def simulate(seed=0, shape=(N, N), level=3.0):
    random = np.random.default_rng(seed)
    terms = [random.normal(size=shape), random.random(shape) < 0.3, random.random(shape)]
    covariates = np.stack(terms, -1)
    mean = np.exp(level + covariates @ [0.6, -0.8, 0.5]) * random.gamma(3, 1 / 3, shape)
    return random.poisson(mean).astype(float), covariates


def dummies(mask, axes):
    """Independent columns that span the effects."""
    cells, kept = np.argwhere(mask), np.zeros((mask.sum(), 0))
    for along in axes:
        for group in np.unique(cells[:, list(along)], axis=0):
            wider = np.c_[kept, (cells[:, list(along)] == group).all(1)]
            kept = wider if np.linalg.matrix_rank(wider) > kept.shape[1] else kept
    return kept


def glm(flows, covariates, mask, axes, exposure=None, **options):
    design = np.c_[covariates[mask], dummies(mask, axes)]
    model = sm.GLM(flows[mask], design, sm.families.Poisson(), exposure=exposure)
    return model.fit(tol=1e-12, **options)


@pytest.mark.parametrize(
    ("constraint", "axes"),
    [("both", [(0,), (1,)]), ("origin", [(0,)]), ("destination", [(1,)]), ("none", [()])],
)
def test_each_constraint_matches_a_glm_with_dummies(constraint, axes):
    flows, covariates = simulate()
    flows[0, 0], covariates[1, 1] = np.nan, -np.inf
    fit = jm.fit_gravity(flows, covariates, mask=MOVES, constraint=constraint)
    peer = glm(flows, covariates, MOVES, axes, cov_type="HC0")
    np.testing.assert_allclose(fit.coefficients, peer.params[:3], rtol=1e-7)
    factor = np.sqrt(peer.nobs / peer.df_resid)
    np.testing.assert_allclose(fit.standard_errors, peer.bse[:3] * factor, rtol=1e-6)
    np.testing.assert_allclose(fit.fitted[MOVES], peer.mu, rtol=1e-7)
    np.testing.assert_allclose(fit.predict(covariates, mask=MOVES), fit.fitted, rtol=1e-9)
    assert fit.deviance == pytest.approx(peer.deviance)


def test_two_way_clusters_add_two_sandwiches_and_take_off_their_overlap():
    flows, covariates = simulate()
    fit = jm.fit_gravity(flows, covariates, mask=MOVES, clusters=("origin", "destination"))

    def sandwich(groups):
        options = {"groups": groups, "use_correction": False}
        peer = glm(flows, covariates, MOVES, fit.axes, cov_type="cluster", cov_kwds=options)
        return peer.cov_params()[:3, :3]

    origin, destination = np.nonzero(MOVES)
    both = sandwich(origin) + sandwich(destination) - sandwich(np.arange(42))
    np.testing.assert_allclose(fit.covariance, both * 7 / 6 * 41 / (42 - 4), rtol=1e-6)


def test_a_panel_with_three_sets_of_effects_and_errors_by_pair():
    flows, covariates = simulate(1, (3, 5, 5))
    mask = np.broadcast_to(MOVES[:5, :5], flows.shape)
    covariates[..., 2] = covariates[0, ..., 2]
    fit = jm.fit_gravity(flows, covariates, mask=mask, pair_effects=True, clusters="pair")
    options = {"groups": np.tile(np.arange(20), 3), "use_correction": False}
    axes = [(0, 1), (0, 2), (1, 2)]
    peer = glm(flows, covariates[..., :2], mask, axes, cov_type="cluster", cov_kwds=options)
    assert fit.estimable.tolist() == [True, True, False]
    np.testing.assert_allclose(fit.coefficients[:2], peer.params[:2], rtol=1e-7)
    factor = 20 / 19 * 59 / (60 - 2 - 29)
    np.testing.assert_allclose(fit.standard_errors[:2], peer.bse[:2] * factor**0.5, rtol=1e-6)


def test_a_log_rate_model_with_an_age_profile_and_poisson_errors():
    events, covariates = simulate(2, (4, 9))
    exposure = np.random.default_rng(2).uniform(50, 500, events.shape)
    events[0, 0] = exposure[0, 0] = 0
    fit = jm.calibration.fit_log_rate(events, exposure, covariates, effects=[0], errors="model")
    at_risk = exposure > 0
    peer = glm(events, covariates, at_risk, [(0,)], exposure[at_risk])
    np.testing.assert_allclose(np.r_[fit.coefficients, fit.effects[0]], peer.params, rtol=1e-7)
    np.testing.assert_allclose(fit.standard_errors, peer.bse[:3], rtol=1e-6)
    assert fit.observations == 35 and not fit.separated.any()


def test_an_empty_origin_and_a_separating_dummy_are_reported_and_other_zeros_stay():
    flows, covariates = simulate()
    flows[2] = flows[0, 1] = flows[3, 4] = flows[5, 6] = 0
    covariates[..., 1] = 0
    covariates[0, 1, 1] = covariates[3, 4, 1] = 1
    fit = jm.fit_gravity(flows, covariates, mask=MOVES)
    expected = MOVES & ((np.arange(N) == 2)[:, None] | (covariates[..., 1] == 1))
    np.testing.assert_array_equal(fit.separated, expected)
    assert fit.estimable.tolist() == [True, False, True]
    assert fit.effects[0][2] == -np.inf and fit.fitted[5, 6] > 0 and not fit.fitted[expected].any()
    peer = glm(flows, covariates[..., ::2], MOVES & ~expected, fit.axes)
    np.testing.assert_allclose(fit.coefficients[::2], peer.params[:2], rtol=1e-7)


@given(st.integers(0, 10_000), st.floats(-2, 0.5))
def test_separation_is_what_a_linear_programme_finds(seed, level):
    flows, covariates = simulate(seed, level=level)
    flows[0, 1] += 1
    fit = jm.fit_gravity(flows, covariates, mask=MOVES)
    design, zero = np.c_[covariates[MOVES], dummies(MOVES, fit.axes)], flows[MOVES] == 0
    terms, cells = design.shape[1], len(zero)
    best = linprog(
        np.r_[np.zeros(terms), -np.ones(cells)],
        A_ub=np.c_[-design, np.eye(cells)],
        b_ub=np.zeros(cells),
        A_eq=np.c_[design, np.zeros((cells, cells))][~zero],
        b_eq=np.zeros((~zero).sum()),
        bounds=[(None, None)] * terms + [(0, 1)] * cells,
    )
    np.testing.assert_array_equal(fit.separated[MOVES], best.x[terms:] > 0.5)
    np.testing.assert_allclose(design.T @ (flows - fit.fitted)[MOVES], 0, atol=1e-6)


@pytest.mark.parametrize("change", [lambda x: x * 1e7, lambda x: x * 1e-9, lambda x: x + 2000])
def test_the_units_of_a_term_do_not_change_the_fitted_flows(change):
    flows, covariates = simulate()
    before = jm.fit_gravity(flows, covariates, mask=MOVES)
    covariates[..., 0] = change(covariates[..., 0])
    after = jm.fit_gravity(flows, covariates, mask=MOVES)
    np.testing.assert_allclose(after.fitted, before.fitted, rtol=1e-8)


def test_absorbed_and_repeated_terms_are_not_estimable():
    flows, covariates = simulate()
    covariates[..., 0] = np.sqrt(np.arange(N))[:, None] + 0.1 * np.arange(N)
    covariates[..., 2] = 3 * covariates[..., 1] + 1
    fit = jm.fit_gravity(flows, covariates, mask=MOVES)
    assert fit.estimable.tolist() == [False, True, False]
    assert np.isnan(fit.coefficients[::2]).all() and np.isnan(fit.standard_errors[::2]).all()
    peer = glm(flows, covariates[..., 1:2], MOVES, fit.axes)
    assert fit.coefficients[1] == pytest.approx(peer.params[0])


def test_prediction_keeps_the_effects_or_meets_new_totals():
    flows, covariates = simulate()
    fit = jm.fit_gravity(flows, covariates, mask=MOVES)
    covariates[0, 1, 0] += 1
    kept = fit.predict(covariates, mask=MOVES)
    assert kept[0, 1] / fit.fitted[0, 1] == pytest.approx(np.exp(fit.coefficients[0]))
    totals = [2 * fit.fitted.sum(1), 2 * fit.fitted.sum(0)]
    met = fit.predict(covariates, mask=MOVES, totals=totals)
    np.testing.assert_allclose(met, jm.ipf(kept, totals).table, rtol=1e-9)


def test_the_gradient_matches_finite_differences_and_holds_no_callback():
    flows, covariates = simulate()

    def outcome(flows, covariates):
        fit = jm.fit_gravity(flows, covariates, mask=MOVES, throw=False)
        return fit.coefficients[0] + jnp.log(fit.fitted[0, 1]) + fit.standard_errors[1]

    lowered = jax.jit(jax.grad(outcome, (0, 1))).lower(flows, covariates)
    assert "callback" not in lowered.as_text()
    moves = simulate(1)[0] / 100 * (flows > 0), simulate(1)[1]
    slope = sum(
        np.vdot(*pair) for pair in zip(lowered.compile()(flows, covariates), moves, strict=True)
    )
    up, down = (outcome(flows + h * moves[0], covariates + h * moves[1]) for h in (1e-4, -1e-4))
    assert slope == pytest.approx(float(up - down) / 2e-4, rel=1e-5)


def test_float32_agrees_with_float64():
    flows, covariates = simulate()
    exact = jm.fit_gravity(flows, covariates, mask=MOVES)
    with jax.enable_x64(False):
        fit = jm.fit_gravity(flows, covariates, mask=MOVES)
    assert fit.coefficients.dtype == fit.standard_errors.dtype == np.float32
    np.testing.assert_allclose(fit.coefficients, exact.coefficients, rtol=1e-3)


def test_too_few_steps_raise_or_give_a_status():
    flows, covariates = simulate()
    assert not jm.fit_gravity(flows, covariates, mask=MOVES, max_steps=1, throw=False).converged
    with pytest.raises(jm.ConvergenceError, match="max_steps"):
        jm.fit_gravity(flows, covariates, mask=MOVES, max_steps=1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"flows": -np.eye(N, k=1)}, "not negative.*origin 0, destination 1"),
        ({"flows": np.zeros((N, N))}, "no count above zero"),
        ({"flows": np.ones(N)}, r"\[origin, destination\]"),
        ({"covariates": np.full((N, N, 1), np.nan)}, "`covariates` must be finite.*term 0"),
        ({"covariates": np.ones((N, 3, 1))}, "an axis of terms"),
        ({"exposure": np.zeros((N, 1))}, "must be zero where `exposure` is"),
        ({"exposure": np.ones(N)}, "one axis"),
        ({"mask": np.ones((2, 2))}, "`mask`"),
        ({"constraint": "double"}, "choose from"),
        ({"pair_effects": True}, "several periods"),
        ({"clusters": "period"}, "choose from"),
        ({"clusters": np.zeros((N, N))}, "two clusters"),
        ({"clusters": "pair", "errors": "model"}, "robust"),
    ],
)
def test_bad_input_is_named(change, message):
    flows, covariates = simulate()
    with pytest.raises(jm.InputError, match=message):
        jm.fit_gravity(**{"flows": flows, "covariates": covariates, **change})
