import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jaxmig as jm
from jaxmig import tables
from jaxmig.calibration import poisson_loss

AGES = np.arange(0, 90, 5)
RATES = tables.schedule_rates("western_standard", AGES)
PEOPLE = xr.DataArray(1e6 * np.exp(-AGES / 60), {"age": AGES})
MIGRANTS = (RATES * PEOPLE).rename("migrants")
MU2 = np.asarray(jm.RogersCastro.model().mu2)


def test_ages_are_matched_by_name_and_the_result_serves_as_a_schedule():
    fit = tables.fit_schedule(MIGRANTS.T.isel(age=slice(None, None, -1)), PEOPLE.to_series())
    assert_allclose(fit["estimate"].sel(term="mu2"), MU2, rtol=1e-7)
    assert_allclose(tables.schedule_rates(fit, AGES), RATES, rtol=1e-7)
    assert_allclose(fit["fitted"], fit["observed"], rtol=1e-7)
    assert (fit["lower"] < fit["fitted"]).all() and fit.attrs["notes"] == []
    frames = tables.schedule_tables(fit)
    assert frames["estimates"].columns[:3].tolist() == ["sex", "term", "estimate"]
    assert [len(frame) for frame in frames.values()] == [2, 14, 36]


def test_a_tidy_frame_of_rates_and_population():
    frame = xr.Dataset({"rate": RATES, "population": PEOPLE}).to_dataframe().reset_index()
    assert_allclose(tables.fit_schedule(frame)["mu2"], MU2, rtol=1e-7)


def test_counts_alone_are_fitted_per_year_of_age():
    fit = tables.fit_schedule((5e5 * RATES).rename("migrants"))
    assert_allclose(fit["fitted"], 1e5 * RATES, rtol=1e-7)
    assert "per year of age" in fit.attrs["notes"][0]


def test_one_series_of_rates():
    fit = tables.fit_schedule(RATES.sel(sex="male").to_series())
    assert_allclose(fit["mu2"], MU2[1], rtol=1e-7)
    assert tables.schedule_tables(fit)["summary"]["parameters"].tolist() == [7]


def test_whatever_is_left_out_is_noted():
    migrants = MIGRANTS.reindex(age=[*AGES, 90], fill_value=1e6)
    migrants = migrants.assign_coords(width=("age", [5] * 18 + [np.inf]))
    migrants.loc["female", 0], migrants.loc["female", 50], migrants.loc["male"] = 0, np.nan, 0
    fit = tables.fit_schedule(migrants, PEOPLE)
    assert_allclose(fit["mu2"], [MU2[0], np.nan], rtol=1e-6)
    assert fit["converged"].values.tolist() == [True, False]
    notes = " ".join(fit.attrs["notes"])
    for part in ("open age group from 90", "1 of 36 values", "structural", "schedules (male)"):
        assert part in notes
    assert tables.fit_schedule(migrants, PEOPLE, min_age=0)["observed"][0, 0] == 0


@pytest.mark.parametrize(
    ("migrants", "population", "message"),
    [
        (MIGRANTS.where(MIGRANTS.age != 20, -1), PEOPLE, "schedule female, age 20"),
        (MIGRANTS, PEOPLE[:-1], "no value for the age 85"),
        (MIGRANTS[:, :5], PEOPLE, "7 ages or more"),
        (pd.Series([1, 2], ["0-4", "5-9"]), None, "as numbers"),
        (MIGRANTS.values, None, "no labels"),
    ],
)
def test_bad_input_is_named(migrants, population, message):
    with pytest.raises(jm.InputError, match=message):
        tables.fit_schedule(migrants, population)


def test_calibrate_aligns_parameters_data_and_bounds_by_name():
    places = {"origin": ["MEX", "USA"], "destination": ["CAN", "DEU", "FRA"]}
    flows = xr.DataArray([[10.0, 20, 30], [40, 60, 90]], places)
    size = xr.DataArray([[2.0, 1]] * 3, {"destination": ["FR", "DE", "CA"], "origin": ["US", "MX"]})
    fit = tables.calibrate(
        {"pull": pd.Series({"France": 1, "Canada": 1, "Germany": 1}).rename_axis("destination")},
        lambda model, data: poisson_loss(data["flows"], jnp.multiply(data["size"], model["pull"])),
        {"flows": flows, "size": size},
        positive="pull",
        bounds={"pull": (None, xr.DataArray([25], {"destination": ["FRA"]}))},
    )
    assert fit["destination"].values.tolist() == places["destination"]
    assert_allclose(fit["pull"], [50 / 3, 80 / 3, 25])
    assert_allclose(fit["pull_standard_error"], [50**0.5 / 3, 80**0.5 / 3, np.nan])
    assert fit.attrs["converged"]
