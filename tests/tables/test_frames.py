"""Every verb finds the key columns of a tidy frame in the same way."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from jaxmig import InputError, io, tables
from jaxmig.tables._core import as_flows
from jaxmig.tables._fits._fusion_covariates import fusion_terms, refugee_rises
from jaxmig.tables._fits._fusion_reports import as_frames, sex_of
from jaxmig.tables._fits._schedule_inputs import age_profiles
from jaxmig.tables._fits._terms import gather

PAIRS = pd.DataFrame({"orig": ["A", "B"], "dest": ["B", "A"], "flow": [1.0, 2.0]})
UNHCR = """Year,Country of origin,Country of origin (ISO),Country of asylum,\
Country of asylum (ISO),Refugees under UNHCR's mandate,Asylum-seekers,Returned refugees,\
IDPs of concern to UNHCR,Stateless persons,Others of concern,Host Community
2014,Syria,SYR,Germany,DEU,100,10,5,0,0,1,0
2019,Syria,SYR,Germany,DEU,500,20,50,0,3,7,0
2019,Germany,DEU,Syria,SYR,0,0,0,0,0,0,0
"""


def test_an_index_that_is_also_a_column_counts_once():
    flows = as_flows("flows", PAIRS.set_index(["orig", "dest"], drop=False))
    assert flows.values.tolist() == [[0, 1], [2, 0]]


@pytest.mark.parametrize(
    ("frame", "message"),
    [(pd.DataFrame(), "must have the columns"), (PAIRS.assign(flow=["1", ".."]), "hold numbers")],
)
def test_a_frame_without_numbers_is_refused(frame, message):
    with pytest.raises(InputError, match=message):
        as_flows("flows", frame)


def test_covariates_may_be_headed_like_places():
    by_pair = gather(PAIRS.assign(region=["north", "south"]))
    assert by_pair["region"].sel(origin="B", destination="A") == "south"
    countries = {"area": [1.5, 2.5], "country": ["A", "B"], "region": ["north", "north"]}
    by_country = gather(pd.DataFrame(countries))
    assert by_country["origin_area"].sel(origin="B") == 2.5
    assert by_country["destination_region"].sel(destination="A") == "north"


def test_reports_keep_their_end_their_sex_and_their_origin():
    frame = PAIRS.assign(year=2010, end_year=2015, gender="F")
    frames = as_frames(frame)
    assert frames["`reports`"]["year1"].tolist() == [2015, 2015]
    assert sex_of(frames) == "female"
    frame.insert(0, "birthplace", "C")
    assert as_frames(frame)["`reports`"]["origin"].tolist() == ["A", "B"]


@pytest.mark.parametrize("read", [io.read_covariates, pd.read_csv])
def test_only_refugees_and_asylum_seekers_count_in_the_unhcr_export(tmp_path, read):
    (tmp_path / "unhcr.csv").write_text(UNHCR)
    rises = refugee_rises(read(tmp_path / "unhcr.csv"), {2015: 2020}, ["DEU", "SYR"], {}, [])
    assert rises.tolist() == [[[0, 0], [520 - 110, 0]]]


def test_free_movement_is_known_under_any_name_of_a_country():
    found = fusion_terms(None, None, {2010: 2015, 2020: 2024}, ["Germany", "HRV", "UK", "KEN"], [])
    assert found.names == ["free_movement"]
    assert found.values[:, 0, 1:, 0].tolist() == [[2 / 5, 1, 0], [1, 1 / 4, 0]]


@pytest.mark.parametrize("convert", [lambda array: array, xr.DataArray.to_dataframe])
def test_the_open_age_group_of_a_flow_table_is_not_fitted_as_a_closed_one(convert):
    ages = {"age": [0, 5, 15], "age_width": ("age", [5, 5, np.inf])}
    migrants = convert(xr.DataArray([5.0, 4, 3], ages, "age", "migrants"))
    profiles = age_profiles(migrants, None, None, None, None, False)
    assert profiles.observed.tolist() == [[5 / 5, 4 / 5]]


def test_a_logit_refuses_a_period_that_the_flows_are_not_of():
    flows = as_flows("flows", PAIRS).assign_coords(year0=2015)
    with pytest.raises(InputError, match="period from 2015, not 2010"):
        tables.fit_logit(flows, PAIRS, year0=2010)
