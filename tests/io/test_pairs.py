import numpy as np
import pandas as pd
import pytest
import xarray as xr

from jaxmig import InputError, io
from jaxmig.io._grid import _typed


@pytest.mark.parametrize(
    "text",
    [
        "origin,A,B\nA,0,1\nB,2,0",
        "Destination,A,B\nA,0,2\nB,1,0",
        "to \\ from,A,B\nA,0,2\nB,1,0",
        ",Origin,\n,A,B\nA,0,2\nB,1,0",
        ",Destination,\nOrigin,A,B\nA,0,1\nB,2,0",
        ",From,From\nTo,A,B\nA,0,2\nB,1,0",
        "Moves (origins in columns)\n,A,B\nA,0,2\nB,1,0",
        "Rows: destination; columns: origin\n\n,A,B\nA,-,2\nB,1,-",
        ",,Origin,\n,,A,B\nDestination,A,0,2\n,B,1,0",
        "destination,A,B\norigin,,\nA,0,1\nB,2,0",
        "Origin → / Destination ↓,A,B\nA,0,2\nB,1,0",
        "Origin (row) to destination (column),A,B\nA,0,1\nB,2,0",
        "Current residence \\ Residence 1 year ago,A,B\nA,0,2\nB,1,0",
        "from,A,B\nA,0,1\nB,2,0\n\n1,Provisional\nSource,Census 2011",
        "origin,B,A\nA,1,\nB,,2",
        "origin,code,A,B\nA,1,0,1\nB,2,2,0",
        "Country of residence,Country of birth,Stock\nB,A,1\nA,B,2",
    ],
)
def test_the_headings_say_which_way_round(file, text):
    flows = io.read_flows(file(text))
    assert flows.sel(origin=["A", "B"], destination=["A", "B"]).values.tolist() == [[0, 1], [2, 0]]
    assert not flows.attrs["notes"]


def test_where_nothing_says_there_is_an_option(file):
    path = file("Moves from 2010 to 2015\n,A,B\nA,0,1\nB,2,0")
    assert "--orientation" in io.read_flows(path).attrs["notes"][0]
    assert io.read_flows(path, orientation="destination-rows").values.tolist() == [[0, 2], [1, 0]]


@pytest.mark.parametrize("labels", [["TO", "IN", "NO", "NA"], ["1", "2", "3"], list("NOTI")])
def test_labels_across_that_look_like_headings_or_numbers(file, labels):
    cells = np.arange(len(labels) ** 2).reshape(len(labels), -1)
    table = io.read_table(file(pd.DataFrame(cells, labels, labels).to_csv()))
    assert list(table.origin) == list(table.destination) == labels
    np.testing.assert_array_equal(table, cells)


@pytest.mark.parametrize(
    ("text", "across"),
    [
        (",x,y,z\nA,1,2,3\nB,4,5,6", "x y z"),
        ("age,x,y,z\nA,1,2,3\nB,4,5,6", "x y z"),
        ("country,2000,2010,2020\nA,1,2,3\nB,4,5,6", "2000 2010 2020"),
        ("region,0-4,5-9,10+,Total\nA,1,2,3,6\nB,4,5,6,15\nTotal,5,7,9,21", "0-4 5-9 10+"),
        ("row,col,seed\nA,x,1\nA,y,2\nA,z,3\nB,x,4\nB,y,5\nB,z,6", "x y z"),
    ],
)
def test_oblong_tables(file, text, across):
    table = io.read_table(file(text))
    assert (list(table.origin), list(table.destination)) == (["A", "B"], across.split())
    assert table.values.tolist() == [[1, 2, 3], [4, 5, 6]]


@pytest.mark.parametrize(
    ("right", "below"), [("", ""), ("Emigrants", "Immigrants"), ("Sum", "All")]
)
def test_totals_are_known_by_name_or_by_their_sums(file, right, below):
    path = file(f",A,B,{right}\nA,0,1,1\nB,2,0,2\n{below},2,1,3")
    assert (
        io.read_flows(path).values.tolist()
        == io.read_table(path).values.tolist()
        == [[0, 1], [2, 0]]
    )


def test_the_same_pair_twice(file):
    with pytest.raises(
        InputError, match="rows 2 and 4: both are origin DEU, destination FRA, year"
    ):
        io.read_flows(file("year,orig,dest,flow\n2010,DE,FR,1\n2015,DE,FR,1\n2010,Germany,FR,2"))
    path = file("orig,dest,model,flow\nA,B,low,1\nA,B,high,2")
    with pytest.raises(InputError, match=r"differ in model.*--where.*--sum-over"):
        io.read_flows(path)
    assert io.read_flows(path, where={"model": "high"}).sum() == 2
    assert io.read_flows(path, sum_over=["model"]).sum() == 3
    assert io.read_flows(path, by=["model"]).sel(model="low").sum() == 1
    with pytest.raises(InputError, match=r"no row with model=mid. It has low, high"):
        io.read_flows(path, where={"model": "mid"})


def test_sexes_are_added_up_but_never_with_their_total(file):
    path = file("orig,dest,Gender,flow\nA,B,F,1\nA,B,M,2\nA,B,Both sexes,4\nB,A,Women,5\nB,A,men,6")
    assert io.read_flows(path).values.tolist() == [[0, 4], [11, 0]]
    assert io.read_flows(path, where={"sex": "female"}).sum() == 6
    assert io.read_flows(path, by=["sex"]).sum(["origin", "destination"]).values.tolist() == [6, 8]


def test_overlapping_ages_are_not_added_up(file):
    with pytest.raises(InputError, match="overlap"):
        io.read_flows(file("orig,dest,age,flow\nA,B,0-4,1\nA,B,5-9,1\nA,B,0-9,2"))


def test_choosing_columns(file):
    path = file("period,here,there,low,high\n2010-15,A,B,1,2\n2015-2020,A,B,3,4")
    roles = {"origin": "there", "destination": "here"}
    with pytest.raises(InputError, match="--column origin=NAME"):
        io.read_flows(path)
    with pytest.raises(InputError, match=r"low, high.*--column"):
        io.read_flows(path, columns=roles)
    flows = io.read_flows(path, columns=roles, column="High")
    assert flows.sel(origin="B", destination="A").to_series().to_dict() == {2010: 2, 2015: 4}


def test_eurostat_bulk_pairs(file):
    text = (
        "freq,partner,agedef,age,unit,sex,geo\\TIME_PERIOD\t2019 \t2020 \n"
        "A,EL,REACH,TOTAL,NR,T,UK\t10 bp\t: c\n"
        "A,EL,REACH,TOTAL,NR,F,UK\t4 \t: \n"
        "A,EU27_2020,REACH,TOTAL,NR,T,UK\t99 \t99 \n"
        "A,UK,REACH,TOTAL,NR,T,EL\t7 \t8 e"
    )
    flows = io.read_flows(file(text), missing=np.nan)
    assert list(flows.origin) == ["GBR", "GRC"]
    np.testing.assert_array_equal(flows, [[[0, 7], [10, 0]], [[0, 8], [np.nan, 0]]])


def test_other_columns_about_a_place_are_not_taken_for_it(file):
    text = "orig_region,orig,orig_area,dest,flow\nThe north,A,1000.5,B,1\nThe north,B,2000.5,A,2"
    covariates = io.read_covariates(file(text))
    assert list(covariates.origin) == ["A", "B"]
    assert list(covariates) == ["orig_area", "flow"]


def test_a_distance_given_one_way(file):
    assert io.read_distances(file("from,to,km\nA,B,5")).sel(origin="B", destination="A") == 5


def test_abel_and_cohen(data):
    path = data / "flows/abel_cohen.csv.gz"
    flows = io.read_flows(path)
    expected = pd.read_csv(path).set_index(["year0", "orig", "dest"])["da_pb_closed"].sort_index()
    np.testing.assert_array_equal(flows.values.ravel(), expected)
    parts = io.read_flows(path.with_name("abel_cohen_by_type.csv.gz"), where={"year": 2015})
    assert abs(parts - flows).max() <= 2


def test_ons_matrices(data):
    path = data / "flows/ons_2018.xlsx"
    regions = io.read_flows(path, sheet="IM2018-T8")
    assert regions.shape == (12, 12)
    assert regions.sel(origin="Yorkshire and The Humber", destination="North East") == 13_187
    districts = io.read_flows(path, sheet="IM2018-T7a")
    assert districts.shape == (341, 341)
    assert districts.sel(origin="Middlesbrough", destination="Hartlepool") == 139


def test_cepii_and_other_covariates(data):
    cepii = io.read_covariates(data / "world/cepii.csv")
    assert cepii["distcap"].sel(origin="ABW", destination="AFG") == 13257.81
    assert {"ROU", "COD", "TLS", "PSE"} <= set(cepii.origin.values)
    assert cepii["distw"].isnull().any()
    assert io.read_distances(data / "world/cepii.csv").equals(cepii["distcap"])
    korea = io.read_covariates(data / "flows/korea.csv").sel(year0=2012, origin="Seoul")
    assert korea["contig"].sel(destination=["Seoul", "Busan"]).values.tolist() == [1, 0]
    italy = io.read_flows(data / "flows/italy_by_age.csv", by=["age"])
    assert italy.sel(year0=1970, age=0, origin="North-East", destination="North-West") == 2350


def test_a_group_of_birthplaces_is_not_added_to_its_countries(file):
    path = file(
        "orig,dest,birthplace,flow\nDEU,FRA,DEU,10\nDEU,FRA,POL,5\nDEU,FRA,Europe,15\n"
        "FRA,DEU,FRA,3\nFRA,DEU,Europe,3\n"
    )
    flows = io.read_flows(path)
    assert flows.values.tolist() == [[0, 15], [3, 0]]
    assert flows.equals(io.read_flows(path, by=["birthplace"]).sum("birthplace"))
    assert any("Europe" in note and "left out" in note for note in flows.attrs["notes"])


def test_a_role_that_does_not_exist_is_refused(file):
    with pytest.raises(InputError, match=r"no role orig\. Choose origin"):
        io.read_flows(file("x,y,flow\nDEU,FRA,1\nFRA,DEU,2\n"), columns={"orig": "y"})


@pytest.mark.parametrize("heading", ["continent", "region"])
def test_a_country_and_its_continent_are_no_pair(file, heading):
    path = file(f"country,{heading},gdp\nKenya,Africa,2\nFrance,Europe,40\nGermany,Europe,50\n")
    incomes = io.read_covariates(path)["gdp"].to_series().to_dict()
    assert incomes == {"DEU": 50, "FRA": 40, "KEN": 2}


def test_an_r_matrix_keeps_row_names_that_are_numbers():
    cells = np.array([[0, 1, 2.0], [3, 0, 4], [5, 6, 0]])
    codes = ["276", "250", "380"]
    frame = _typed._r_frame(xr.DataArray(cells, {"dim_0": codes, "dim_1": codes}))
    grid = _typed.frame_grid("matrix.rds", frame)
    assert [grid.row(i) for i in (0, 2)] == [["", *codes], ["250", "3", "0", "4"]]


def test_a_reporter_does_not_stand_in_for_a_missing_origin(file):
    with pytest.raises(InputError, match="no column for the origin"):
        io.read_reports(file("year,dest,reporter,flow\n2010,FRA,FRA,12\n2010,FRA,DEU,9\n"))


def test_a_sheet_that_cannot_be_read_beside_the_others_is_named(workbook):
    rows = [["orig", "dest", "flow"], ["DEU", "FRA", 1], ["FRA", "DEU", 2]]
    flows = io.read_flows(workbook({"2005": rows, "2010": rows, "2015": rows[:1], "Blank": []}))
    assert flows["year0"].values.tolist() == [2005, 2010]
    assert flows.attrs["notes"][-1].endswith("no such table: 2015.")


def test_an_empty_sheet_is_refused_in_words(workbook):
    for read in (io.read_flows, io.read_stocks, io.read_covariates, io.read_vector):
        with pytest.raises(InputError, match="is empty"):
            read(workbook({"Sheet1": []}))


def test_the_values_may_be_headed_like_years(file):
    hours = io.read_distances(file("orig,dest,time\nDEU,FRA,1.5\nFRA,DEU,2\n"), column="time")
    assert hours.sel(origin="DEU", destination="FRA") == 1.5
