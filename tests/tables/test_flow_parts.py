"""Estimated flows by sex, birthplace, type of move and age."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jaxmig as jm
from jaxmig import tables

WORLD = jm.datasets.synthetic_world(4)
SHARE = xr.DataArray([0.4, 0.6], {"sex": ["female", "male"]})
STOCKS = WORLD.stocks * SHARE
PEOPLE = WORLD[["population", "births", "deaths"]] * SHARE
METHODS = ["da_pb_closed", "sd_rev_neg"]


def estimate(**options):
    return tables.estimate_flows(STOCKS, PEOPLE, methods=METHODS, **options)


def test_both_sexes_are_the_two_single_runs():
    both, women = estimate(sex=["female", "male"]), estimate(sex="female")
    xr.testing.assert_equal(both.sel(sex="female"), women)
    assert women.sex == "female" and women.converged and list(women) == METHODS
    assert_allclose(both.da_pb_closed.sum("sex"), estimate().da_pb_closed, rtol=1e-8)


def test_stocks_of_one_sex_give_flows_that_say_so():
    assert tables.estimate_flows(STOCKS.sel(sex=["male"]), PEOPLE).sex == "male"


def test_birthplaces_are_the_cube_and_types_are_its_sums():
    given = tables.period_stocks(STOCKS, PEOPLE, 2015, 2020)
    cube = tables.flows_from_stocks(**given, by_birthplace=True).by_birthplace
    cube = cube.where(cube.origin != cube.destination, 0)
    born, kinds = (estimate(by=by).isel(year0=0) for by in ("birthplace", "type"))
    assert_allclose(born.da_pb_closed, cube, atol=1e-6)
    some = {"birthplace": [3, 1], "origin": 2, "destination": slice(None, None, -2)}
    assert_allclose(born.da_pb_closed.isel(some), cube.isel(some), atol=1e-6)
    for name in METHODS:
        for kind, home in (("outward", born.origin), ("return", born.destination)):
            expected = born[name].where(born.birthplace == home).sum("birthplace")
            assert_allclose(kinds[name].sel(type=kind), expected, atol=1e-6)
        for parts in (kinds[name].sum("type"), born[name].sum("birthplace")):
            assert_allclose(parts, estimate()[name][0], atol=1e-6)


def test_ages_follow_the_schedule_and_those_at_risk():
    at_risk = WORLD.population_by_age
    found = estimate(by=["age", "type"], sex="male", schedule="low_dependency", population=at_risk)
    rates = tables.schedule_rates("low_dependency", at_risk.age).sel(sex="male")
    whole = estimate(sex="male").da_pb_closed
    expected = tables.impose_profile(whole, rates, at_risk.sel(sex="male"))
    assert_allclose(found.da_pb_closed.sum("type").transpose(*expected.dims), expected, atol=1e-6)
    assert found.age_width.values[[0, -1]].tolist() == [5, np.inf]
    assert "too many" in " ".join(estimate(by="age").attrs["notes"])


def test_the_rows_hold_the_same_however_they_are_cut(monkeypatch):
    found = estimate(sex=["female", "male"], by="birthplace")
    (whole,) = tables.flow_frames(found)
    assert list(whole) == ["year0", "orig", "dest", *METHODS, "year1", "sex", "birthplace"]
    monkeypatch.setattr("jaxmig.tables._flows._parts._CELLS", 50)
    frames = list(tables.flow_frames(found))
    assert len(frames) == 4
    pd.testing.assert_frame_equal(pd.concat(frames, ignore_index=True), whole)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": ["birthplace", "type"]}, "birthplace tells its type"),
        ({"by": "type", "replicates": 5}, "whole corridors"),
        ({"by": "skill"}, "choose from 'age'"),
        ({"schedule": "young_entry"}, 'go with by="age"'),
    ],
)
def test_splits_that_cannot_be_made(options, message):
    with pytest.raises(jm.InputError, match=message):
        estimate(**options)
