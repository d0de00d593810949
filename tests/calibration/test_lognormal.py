from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from numpy.testing import assert_allclose

import jaxmig as jm
from jaxmig.calibration import load_parameters, save_parameters

N = 7
MOVES = ~np.eye(N, dtype=bool)
RANDOM = np.random.default_rng(0)
TERMS = RANDOM.normal(size=(N, N, 2))
FLOWS = np.exp(2 + TERMS @ [0.6, -0.8] + RANDOM.normal(size=(N, N))) * (RANDOM.random((N, N)) > 0.1)
ORIGIN, DESTINATION = np.indices((N, N)).reshape(2, -1)
ROWS = pd.DataFrame(TERMS.reshape(-1, 2), columns=["x", "z"]).assign(
    flow=FLOWS.ravel(), origin=ORIGIN, destination=DESTINATION
)
KEPT = ROWS.query("flow > 0 and origin != destination")
BOTH = "x + z + C(origin) + C(destination)"


def fit(flows=FLOWS, terms=TERMS, **options):
    return jm.fit_gravity(flows, terms, family="lognormal", mask=MOVES, **options)


@pytest.mark.parametrize(
    ("options", "formula", "errors"),
    [
        ({}, BOTH, {"cov_type": "HC1"}),
        ({"errors": "model"}, BOTH, {}),
        (
            {"constraint": "none", "clusters": "origin"},
            "x + z",
            {"cov_type": "cluster", "cov_kwds": {"groups": KEPT["origin"]}},
        ),
    ],
)
def test_it_is_least_squares_on_the_logarithms_of_the_positive_flows(options, formula, errors):
    ours, peer = fit(**options), smf.ols(f"np.log(flow) ~ {formula}", KEPT).fit(**errors)
    assert ours.observations == len(KEPT) < MOVES.sum()
    assert_allclose(ours.coefficients, peer.params[["x", "z"]], rtol=1e-9)
    assert_allclose(ours.standard_errors, peer.bse[["x", "z"]], rtol=1e-9)
    assert_allclose([ours.r_squared, ours.deviance], [peer.rsquared, peer.ssr], rtol=1e-9)
    assert_allclose(ours.smearing, np.exp(peer.resid).mean(), rtol=1e-9)
    assert_allclose(ours.fitted.ravel()[KEPT.index.values], np.exp(peer.fittedvalues), rtol=1e-9)
    elsewhere = np.exp(peer.predict(ROWS.assign(x=ROWS["x"] + 1, z=ROWS["z"] + 1)))
    assert_allclose(ours.predict(TERMS + 1).ravel(), elsewhere, rtol=1e-9)
    effects = smf.ols(f"np.log(flow) ~ {formula.replace('x + z', '1')}", KEPT).fit()
    assert_allclose(ours.within_r_squared, 1 - peer.ssr / effects.ssr, rtol=1e-9)


def test_derivatives_are_those_of_finite_differences_with_zeros_and_a_spare_term():
    def outcome(flows, terms):
        found = fit(flows, terms, throw=False)
        return found.coefficients[0] + found.smearing

    terms = np.stack([TERMS[..., 0], ORIGIN.reshape(N, N) * 1.0], -1)
    assert not fit(terms=terms).estimable[1]
    moves = (FLOWS * RANDOM.normal(size=(N, N)), RANDOM.normal(size=terms.shape) * [1, 0])
    slopes = jax.grad(outcome, (0, 1))(FLOWS, terms)
    up, down = (outcome(FLOWS + h * moves[0], terms + h * moves[1]) for h in (1e-6, -1e-6))
    along = sum((slope * move).sum() for slope, move in zip(slopes, moves, strict=True))
    assert_allclose(along, (up - down) / 2e-6, rtol=1e-6)


def test_the_labelled_fit_reports_what_it_leaves_out_and_predicts_it():
    places = {"origin": list("ABCDEFG"), "destination": list("ABCDEFG")}
    terms = {name: xr.DataArray(TERMS[..., i], places) for i, name in enumerate("xz")}
    found = jm.tables.fit_gravity(
        xr.DataArray(FLOWS, places), terms, family="lognormal", min_flow=2
    )
    peer = smf.ols(f"np.log(flow) ~ {BOTH}", KEPT.query("flow > 2")).fit()
    assert_allclose(found["estimate"], peer.params[["x", "z"]], rtol=1e-9)
    assert f"Left out {42 - peer.nobs:.0f} of the 42 cells" in " ".join(found.attrs["notes"])
    predicted = jm.tables.predict_gravity(found, terms)
    assert_allclose(predicted.values[MOVES], np.exp(peer.predict(ROWS))[MOVES.ravel()], rtol=1e-9)
    assert "medians" in predicted.attrs["notes"][-1]


def test_a_fit_is_saved_and_loaded_whole(tmp_path):
    save_parameters(tmp_path / "fit.json", fit())
    loaded = load_parameters(tmp_path / "fit.json", fit(FLOWS**2))
    assert loaded.smearing == fit().smearing
    assert_allclose(loaded.predict(TERMS), fit().predict(TERMS), rtol=1e-14)


def test_a_gravity_fit_stored_by_the_first_release_still_loads_and_predicts():
    flows = np.array([[9.0, 4, 1], [3, 8, 5], [2, 6, 7]])
    apart = np.abs(np.arange(3.0)[:, None] - np.arange(3))[..., None]
    stored = Path(__file__).parent / "files" / "gravity-1.json"
    loaded = load_parameters(stored, jm.fit_gravity(flows.T + 1, apart))
    assert_allclose(loaded.predict(apart), jm.fit_gravity(flows, apart).fitted, rtol=1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"flows": -FLOWS}, "not negative"),
        ({"min_flow": 1e9}, "no count above"),
        ({"min_flow": -1}, "zero or more"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(jm.InputError, match=message):
        fit(**options)
