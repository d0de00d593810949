import numpy as np
import pandas as pd
import pytest
import xarray as xr

from jaxmig import InputError
from jaxmig.tables import _core as on

PAIR = ("origin", "destination")
CODES = ["DEU", "FRA"]
WIDE = pd.DataFrame([[1.0, 2], [3, 4]], CODES, CODES)
TIDY = WIDE.rename_axis(index="orig", columns="dest").stack().rename("flow")


@pytest.mark.parametrize(
    "table",
    [
        WIDE,
        WIDE.iloc[::-1],
        WIDE.T.rename_axis(index="destination", columns="origin"),
        WIDE.T.rename_axis(index="to"),
        WIDE.rename(index={"DEU": "germany"}, columns={"FRA": "FR", "DEU": "DE"}),
        WIDE.to_dict("index"),
        TIDY,
        TIDY.swaplevel(),
        TIDY.reset_index().iloc[::-1, ::-1],
        TIDY.to_xarray().T,
        TIDY.to_xarray().to_dataset(),
    ],
)
def test_every_form_gives_the_same_cells(table):
    assert on.values_on("flows", table, origin=CODES, destination=CODES).tolist() == [
        [1, 2],
        [3, 4],
    ]


@pytest.mark.parametrize(
    "vector",
    [
        {"France": 2, "DE": 1},
        pd.Series([2, 1], [250, 276]),
        pd.DataFrame({"country": ["fra", "deu"], "quota": [2, 1]}),
        xr.DataArray([2, 1], {"region": ["FRA", "DEU"]}),
    ],
)
def test_vectors(vector):
    assert on.values_on("quota", vector, destination=CODES).tolist() == [1, 2]


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ([1, 2], "no labels to align by"),
        (xr.DataArray([1, 2], dims="region"), "no labels along region"),
        (xr.DataArray([1, 2], {"age": [0, 5]}), "is by age, but must be by destination"),
        ({"DEU": 1}, "no value for the destination FRA"),
        ({"DEU": 1, "FRA": 2, "Frnace": 3}, "unknown destination Frnace"),
        ({"DEU": 1, "FRA": 2, "France": 3}, "FRA twice"),
        ({"DEU": 1, "Korea": 2}, "KOR.*PRK"),
        (pd.Series([1, 2], ["DEU", "DEU"]), "DEU twice"),
        (pd.Series([1, 2], ["DEU", None]), "Namibia"),
    ],
)
def test_what_cannot_be_aligned_is_named(value, message):
    with pytest.raises(InputError, match=message):
        on.values_on("quota", value, destination=CODES)


def test_filling_and_dropping():
    notes = []
    given = {"FRA": 2, "ITA": 700}
    found = on.values_on("quota", given, fill=np.inf, extra="drop", notes=notes, destination=CODES)
    assert found.tolist() == [np.inf, 2]
    assert notes == ["Left the destination ITA out of quota (700 in all)."]
    assert on.values_on("quota", 3, destination=CODES).tolist() == [3, 3]


def test_a_state_is_not_a_country():
    assert on.match(["Canada", "ny"], ["CA", "NY", "TX"]) == [None, 1]
    assert on.locate("--what-if", "United States", ["CAN", "USA"]) == 1


def test_square_from_rows():
    table = on.as_square("flows", pd.DataFrame({"from": ["A"], "to": ["B"], "n": [5]}))
    assert table.dims == PAIR
    assert table.values.tolist() == [[0, 5], [0, 0]]


def test_merging_keeps_the_total():
    table = on.merge_labels(on.as_square("flows", WIDE), {"France": "DEU", "ITA": "DEU"}, PAIR)
    assert table.values.tolist() == [[10]]


def test_a_period_leaves_out_the_states_of_other_periods():
    labels = ["A", "B", "old", "quiet"]
    flows = xr.DataArray(0.0, [[2000, 2005], labels, labels], ["year0", *PAIR])
    flows.loc[:, "A", "B"] = flows.loc[2000, "old", "A"] = 1
    last = on.select_period(flows)
    assert (last.year0, list(last.origin)) == (2005, ["A", "B", "quiet"])
    assert on.select_period(flows, 2000).shape == (4, 4)
    with pytest.raises(InputError, match="Choose 2000, 2005"):
        on.select_period(flows, 2001)
