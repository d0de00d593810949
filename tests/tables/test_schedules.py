import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxmig as jm
from jaxmig import tables


def test_model_schedule_by_sex_in_unequal_groups():
    rates = tables.schedule_rates("young_entry", [0, 1, 5, 10], last_width=10)
    male = jm.RogersCastro.model("young_entry", "male")
    total = tables.gross_migraproduction_rate(rates, last_width=10).sel(sex="male")
    assert float(total) == pytest.approx(float(male.gmr(0, 20)))


def test_flows_take_the_ages_of_their_origin():
    flows = pd.DataFrame([[0, 60], [30, 0]], ["A", "B"], ["A", "B"])
    profile = pd.Series([1, 2], pd.Index([0, 5], name="age"))
    people = xr.DataArray([[1, 1], [4, 1]], {"region": ["B", "A"], "age": [0, 5]})
    weighted = tables.impose_profile(flows, profile, people)
    np.testing.assert_allclose(weighted, [[[0, 0], [40, 20]], [[10, 20], [0, 0]]])
    np.testing.assert_allclose(tables.impose_profile(flows, profile)[0, 1], [20, 40])


def test_a_total_is_shared_between_the_sexes_not_repeated():
    migrants = tables.impose_profile(100, tables.schedule_rates("old_entry", [0, 1, 5, 10]))
    assert migrants.dims == ("sex", "age")
    assert float(migrants.sum()) == pytest.approx(100)
