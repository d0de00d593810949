import numpy as np
import pytest

from jaxmig import InputError, io


@pytest.mark.parametrize(
    "text",
    [
        "IN,2000\nNA,5",
        "label,value\nIN,2000\nNA,5\nTotal,2005",
        "destination;quota\nIN;2 000\nNA;5\nAsia;2000\n\nSource: a ministry",
        "Places\n\nlimit,country\n2000,IN\n5,NA",
        "country,2030\nIN,2000\nNA,5",
        "Year,2030\n\ncountry,quota\nIN,2000\nNA,5",
        "country,region,size,value\nIN,x,1,2000\nNA,x,1,5",
    ],
)
def test_labels_and_values(file, text):
    assert io.read_vector(file(text)).to_series().to_dict() == {"IN": 2000, "NA": 5}


def test_quotas_by_destination(file):
    quotas = io.read_quotas(file("country,population,quota\nEU,1,9\nDEU,1,unlimited"))
    assert quotas.dims == ("destination",)
    assert quotas.to_series().to_dict() == {"EU": 9, "DEU": np.inf}
    yearly = io.read_quotas(file("year,dest,quota\n2020,A,1\n2025,A,2\n2025,B,0"))
    assert yearly.transpose("year0", ...).values.tolist() == [[1, np.inf], [2, 0]]
    path = io.read_quotas(file("year,orig,dest,quota\n2030,A,B,1\n2030,B,A,inf"), over_time=True)
    np.testing.assert_array_equal(path.sel(year0=[2030]), [[[1, np.nan], [np.nan, np.inf]]])


@pytest.mark.parametrize(
    "text",
    ["orig,dest,quota\nMEX,USA,5", "MEX,USA,5", "origin,USA\nMEX,5", ",USA,MEX\nMEX,5,\nUSA,,"],
)
def test_quotas_by_pair(file, text):
    quotas = io.read_quotas(file(text)).to_series()
    assert quotas[np.isfinite(quotas)].to_dict() == {("MEX", "USA"): 5}


def test_numbers_as_labels(file):
    assert io.read_vector(file("1,10\n2,20")).to_series().to_dict() == {"1": 10, "2": 20}


def test_groups_can_be_kept(file):
    assert list(io.read_vector(file("EU,9\nDEU,1\nUSA,2"), groups=True).region) == [
        "EU",
        "DEU",
        "USA",
    ]


def test_missing_and_repeated_values(file):
    path = file("country,quota\nUSA,1\nCAN,")
    with pytest.raises(InputError, match=r"row 3, column 2.*missing"):
        io.read_vector(path)
    assert io.read_vector(path, missing=np.inf).values.tolist() == [1, np.inf]
    with pytest.raises(InputError, match="rows 1 and 2"):
        io.read_vector(file("USA,1\nUnited States,2"))


@pytest.mark.parametrize(
    "text",
    [
        "DE,EU\nIN,BRICS\nFR,EU",
        "Blocs, 2020\n\ncountry;bloc\nDE;EU\nIN;BRICS\nFR;EU\n\nSource: us, 2020",
        "bloc,country\nEU,DE\nBRICS,IN\nEU,FR\n,US",
    ],
)
def test_groups(file, text):
    assert io.read_groups(file(text)) == {"DE": "EU", "IN": "BRICS", "FR": "EU"}


def test_capitals(file):
    capitals = io.read_capitals(file("Country;Latitude;Longitude\nPeru;-12,05;-77"))
    assert capitals.sel(region="PER").to_dataarray().values.tolist() == [-12.05, -77]
    with pytest.raises(InputError, match=r"row 2, column 2.*90 degrees"):
        io.read_capitals(file("country,lat,lon\nAUS,149,-35"))


def test_frame(file):
    frame = io.read_frame(file("Persons\nborn;age\nNA;1,5\nDE;.."))
    assert frame.fillna(-1).to_dict("list") == {"born": ["NA", "DE"], "age": [1.5, -1]}


def test_quotas_by_origin_are_not_taken_for_destinations(file):
    with pytest.raises(InputError, match=r'by origin \("orig"\), but must be by destination'):
        io.read_quotas(file("orig,quota\nMEX,5"))
