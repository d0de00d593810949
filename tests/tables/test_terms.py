"""Categories, products and the kind of errors, in the labelled regressions."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jaxmig as jm
from jaxmig import tables
from jaxmig.calibration import poisson_loss

RNG = np.random.default_rng(0)
ON = {side: list("abcdef") for side in ("origin", "destination")}
X, Z = (xr.DataArray(RNG.normal(size=(6, 6)), ON) for _ in "xz")
VISA = xr.DataArray(RNG.choice(["free", "needed"], (6, 6)), ON)
FLOWS = (1e4 * np.exp(X - (VISA == "needed") + RNG.normal(size=(6, 6)))).round()


def notes(result):
    return " ".join(result.attrs["notes"])


def test_a_new_category_is_not_the_baseline():
    fit = tables.fit_gravity(FLOWS, {"x": X, "visa": VISA})
    free = tables.predict_gravity(fit, {"x": X, "visa": xr.full_like(VISA, "free")})
    gain = (free / fit.fitted).where(VISA == "needed").mean()
    assert gain == pytest.approx(np.exp(-fit.estimate.sel(term="visa[needed]").item()))
    with pytest.raises(jm.InputError, match=r"category Free, .* are free, needed"):
        tables.predict_gravity(fit, {"x": X, "visa": xr.full_like(VISA, "Free")})
    with pytest.raises(jm.InputError, match="text in one and numbers"):
        tables.predict_gravity(fit, {"x": X, "visa": Z})


def test_a_product_has_no_main_effects():
    given = {"x": X, "z": Z, "visa": VISA, "both": X * Z}
    star, colon, plain = (
        tables.fit_gravity(FLOWS, given, ["x", t]) for t in ("x*z", "x:z", "both")
    )
    assert_allclose([star.estimate, colon.estimate], [plain.estimate] * 2)
    assert "no main effects" in notes(star) and "main effects" not in notes(colon)
    mixed = tables.fit_gravity(FLOWS, given, "x + visa:z")
    assert mixed.term.values.tolist() == ["x", "visa[needed]:z"]
    assert_allclose(tables.predict_gravity(mixed, given), mixed.fitted.fillna(0))


def test_a_table_of_coefficients_says_which_errors_it_shows():
    fits = {
        "robust": tables.fit_gravity(FLOWS, {"x": X, "z": Z}),
        "clustered by origin": tables.fit_gravity(FLOWS, {"x": X, "z": Z}, clusters="origin"),
        "model": tables.fit_logit(FLOWS, {"x": X}),
    }
    for kind, fit in fits.items():
        table = tables.coefficient_table(fit)
        assert set(table["errors"]) == {kind} and fit["converged"]
        assert ("times as wide" in notes(table)) == (kind == "model")
    assert "far wider" in notes(tables.fit_gravity(FLOWS, {"x": X, "z": Z}, errors="model"))


def test_a_transposed_first_item_gives_the_same_estimate():
    def loss(model, data):
        return poisson_loss(data["flows"], data["size"] * model["pull"][None, :])

    size, expected = np.exp(X), FLOWS.sum("origin") / np.exp(X).sum("origin")
    start = {"pull": pd.Series(1e4, pd.Index(ON["destination"], name="destination"))}
    fit = tables.calibrate(start, loss, {"flows": FLOWS.T, "size": size}, positive="pull", key=1)
    assert_allclose(fit["pull"], expected, rtol=1e-6)
    assert "`flows` as [origin, destination]" in notes(fit) and fit["converged"]
    renamed = {"flows": FLOWS.T.rename(origin="skill"), "size": size.rename(origin="skill")}
    fit = tables.calibrate(start, loss, renamed, dims=["skill"], positive="pull", key=1)
    assert_allclose(fit["pull"], expected, rtol=1e-6)
