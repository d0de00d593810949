import csv

import pycountry
import pytest

from jaxmig import InputError, io


@pytest.mark.parametrize(
    ("label", "code"),
    [
        ("Dem. Rep. Congo", "COD"),
        ("Congo, Rep.", "COG"),
        ("DPR Korea", "PRK"),
        ("Korea, Rep.", "KOR"),
        ("Türkiye", "TUR"),
        ("turkey", "TUR"),
        ("  Côte d’Ivoire*", "CIV"),
        ("St. Vincent & the Grenadines", "VCT"),
        ("Bahamas, The", "BHS"),
        ("Slovak Republic", "SVK"),
        ("Serbia (1)", "SRB"),
        ("EL", "GRC"),
        ("UK", "GBR"),
        ("NA", "NAM"),
        ("AND", "AND"),
        ("ROM", "ROU"),
        ("SCG", "SCG"),
        (4, "AFG"),
        (4.0, "AFG"),
        ("004", "AFG"),
        ("Nigerr", None),
        ("Guinea Bisau", None),
        ("Africa", None),
        ("0-4", None),
        ("-4", None),
        ("", None),
    ],
)
def test_codes(label, code):
    assert io.country_code(label) == code


def test_no_spelling_of_one_country_is_taken_for_another():
    for country in pycountry.countries:
        for field in ("alpha_2", "alpha_3", "numeric", "name", "official_name"):
            assert io.country_code(dict(country).get(field, country.name)) == country.alpha_3


def test_korea_lists_its_candidates(file):
    with pytest.raises(InputError, match=r"KOR.*PRK"):
        io.country_code("Korea")
    with pytest.raises(InputError, match=r"row 3, column 2 \(dest\).*KOR.*PRK"):
        io.read_flows(file("orig,dest,flow\nJapan,China,1\nJapan,Korea,2\n"))


@pytest.mark.parametrize(
    "labels",
    [
        ["Georgia", "Texas"],
        ["CA", "GA", "AL", "NY", "TX"],
        ["1", "2", "3", "4"],
        ["Africa", "Asia", "Europe"],
        ["EU+", "USCan", "LatAm", "Rest"],
    ],
)
def test_labels_that_are_not_countries_stay(file, labels):
    rows = "".join(f"{a},{b},1\n" for a in labels for b in labels)
    assert list(io.read_flows(file(f"orig,dest,flow\n{rows}")).origin) == labels


def test_a_region_stays_unless_it_holds_a_listed_country(file):
    flows = io.read_flows(file("from,to,n\nUSA,Mexico,1\nEurope,USA,2\nNorthern America,MEX,1\n"))
    assert list(flows.origin) == ["Europe", "MEX", "USA"]
    assert flows.sum() == 3


@pytest.mark.parametrize("folder", ["wpp2015", "wpp2019"])
def test_the_uns_names_numbers_and_regions_agree(data, folder):
    with open(data / folder / "UNlocations.txt", encoding="utf-8", errors="replace") as table:
        rows = [row for row in csv.DictReader(table, delimiter="\t") if row["location_type"] == "4"]
    assert len(rows) > 200
    for row in rows:
        code = io.country_code(row["country_code"])
        assert io.country_region(code) == row["area_name"]
        assert io.country_code(row["name"]) == code or row["name"] == "Other non-specified areas"
