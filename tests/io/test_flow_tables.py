"""A flow table keeps its periods, sex, age, birthplace and type of move, in every format."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from jaxmig import InputError, io

FILES = Path(__file__).parent / "files"
PLACES = ["CHL", "ESP", "NAM"]
FORMATS = ["csv", "tsv.gz", "xlsx", "parquet"]
HEAD = "orig,dest,flow"


@pytest.fixture
def whole():
    coords = {
        "year0": [2015, 2020],
        "sex": ["female", "male"],
        "age": [0, 15],
        "birthplace": PLACES,
        "type": ["outward", "return"],
        "origin": PLACES,
        "destination": PLACES,
    }
    cells = np.random.default_rng(0).integers(1, 99, [len(c) for c in coords.values()])
    flows = xr.DataArray(cells * (1 - np.eye(3)), coords, name="flow")
    return flows.assign_coords(year1=("year0", [2020, 2024]), age_width=("age", [15, np.inf]))


@pytest.mark.parametrize("ending", FORMATS)
def test_every_split_comes_back(whole, tmp_path, ending):
    path = tmp_path / f"flows.{ending}"
    for table in (io.flows_frame(whole), io.flows_frame(whole, last=["sex", "type"]), whole):
        io.write_table(path, table)
        xr.testing.assert_equal(io.read_flows(path, by="all"), whole)
    xr.testing.assert_equal(io.read_flows(path), whole.sum(["sex", "age", "birthplace", "type"]))
    by_birth = io.read_flows(path, by="birthplace")
    xr.testing.assert_equal(by_birth, whole.sum(["sex", "age", "type"]))


@pytest.mark.parametrize("ending", FORMATS)
def test_a_single_group_comes_back_as_that(whole, tmp_path, ending):
    one = whole.sel(sex="female", age=15, birthplace="NAM", type="return")
    path = tmp_path / f"flows.{ending}"
    for table in (io.flows_frame(one), one):
        io.write_table(path, table)
        xr.testing.assert_equal(io.read_flows(path), one)
        xr.testing.assert_equal(io.read_flows(path, by="all"), one)
    last = one.sel(year0=2020)
    xr.testing.assert_equal(io.read_table(path, where={"year0": 2020}), last)
    with io.outputs() as out:
        out.square(path, last)
    xr.testing.assert_equal(io.read_flows(path), last)


def test_new_columns_come_last(whole):
    flows = whole.sum(["age", "birthplace", "type"])
    assert list(io.flows_frame(flows)) == ["year0", "sex", "orig", "dest", "flow", "year1"]
    appended = ["year0", "orig", "dest", "flow", "year1", "sex"]
    assert list(io.flows_frame(flows, last=["sex"])) == appended
    assert list(io.flows_frame(flows.sel(sex="male", year0=2015))) == appended
    assert len(io.flows_frame(whole, least=50)) == (whole >= 50).sum()


@pytest.mark.parametrize("name", ["period_with_year1.csv", "period_as_range.csv"])
def test_the_last_period_has_four_years(name):
    assert io.read_flows(FILES / name).year1.values.tolist() == [2015, 2020, 2024]
    assert io.read_covariates(FILES / name).year1.values.tolist() == [2015, 2020, 2024]


def test_a_file_that_gives_no_end_has_none():
    assert "year1" not in io.read_flows(FILES / "period_2020_2024.csv").coords


@pytest.mark.parametrize(
    ("text", "ends"),
    [
        (f"{HEAD},period\nA,B,1,2010-2014\nA,B,1,2015-2019", [2015, 2020]),
        (f"{HEAD},period\nA,B,1,2018/19\nA,B,1,2020/21", [2019, 2021]),
        ("orig,dest,2015-20,2020-24\nA,B,1,2\nB,A,3,4", [2020, 2024]),
        (f"{HEAD},start,end\nA,B,1,2020-01-01,2023-12-31", [2024]),
        (f"{HEAD},year0,year1\nA,B,1,2015,\nA,B,1,2020,2024", [2020, 2024]),
        ("year0,year1,from,A,B\n2020,2024,A,0,1\n2020,2024,B,2,0", [2024]),
    ],
)
def test_ways_to_write_a_period(file, text, ends):
    assert io.read_flows(file(text)).year1.values.tolist() == ends


def test_periods_that_cannot_be(file):
    both = file(f"{HEAD},period\nA,B,1,2010-2015\nB,A,3,2010-2020")
    with pytest.raises(InputError, match="two ends, 2015 and 2020"):
        io.read_flows(both)
    assert io.read_flows(both, where={"year": "2010-2020"}).sum() == 3
    with pytest.raises(InputError, match="ends in 2010"):
        io.read_flows(file(f"{HEAD},year0,year1\nA,B,1,2015,2010"))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (f"{HEAD},sex\nA,B,1,F\nA,B,2,M\nA,B,3,T", {"where": {"sex": "female"}}),
        ("orig,dest,female,male\nA,B,1,2", {"column": "female"}),
        (f"Moves of women\n{HEAD}\nA,B,1", {}),
        ("Table 3: Females\nfrom,A,B\nA,0,1\nB,0,0", {}),
    ],
)
def test_one_sex_never_looks_like_both(file, text, options):
    flows = io.read_flows(file(text), **options)
    assert flows.sex.item() == "female" and flows.sum() == 1


def test_an_optional_split_loses_nobody(file):
    assert "sex" not in io.read_flows(file(f"{HEAD},sex\nA,B,3,T"), keep=["sex", "age"]).coords
    patchy = file(f"{HEAD},sex\nA,B,1,F\nA,B,2,M\nA,B,3,T\nB,A,7,T")
    flows = io.read_flows(patchy, keep=["sex"])
    assert flows.sum() == 10 and "sex" not in flows.coords
    assert "hold 30.0% of its migrants" in " ".join(flows.notes)
    ages = file(f"{HEAD},age\nA,B,1,0-14\nA,B,2,15+\nA,B,3,unknown")
    assert io.read_flows(ages, keep=["age"]).sum() == 6


def test_a_split_that_is_demanded(file):
    path = file(f"{HEAD},reporter\nA,B,1,A\nA,B,2,B")
    assert io.read_flows(path, by="reporter").sum(["origin", "destination"]).values.tolist() == [
        1,
        2,
    ]
    with pytest.raises(InputError, match="has no column sex"):
        io.read_flows(path, by=["reporter", "sex"])
