import csv

import numpy as np
import pytest

from jaxmig import InputError, io

PLACES = {
    900: "WORLD",
    1503: "High-income countries",
    954: "  Micronesia",
    583: "   Micronesia (Fed. States of)",
    516: "   Namibia",
    792: "   Türkiye*",
}
AREA = "Region, development group, country or area of "
HEADINGS = {
    2020: ["Notes of destination", "Location code of destination", "Type of data of destination"],
    2024: ["Coverage", "Data type", "Location code of destination"],
}


def long_sheet(revision):
    years = [*range(1990, 2021, 5), 2024][: 7 + (revision == 2024)]
    title = "Table 1: International migrant stock at mid-year by sex and by region, country or area"
    banner = [""] * 7
    for sex in ("both sexes combined", "males", "females"):
        banner += [f"International migrant stock at mid-year, {sex}"] + [""] * (len(years) - 1)
    rows = [
        [],
        ["", f"{title} of destination and origin, 1990-{revision}"],
        *[[]] * 5,
        banner,
        [],
        [],
    ]
    origin = [f"{AREA}origin", "Location code of origin"]
    rows.append(["Index", f"{AREA}destination", *HEADINGS[revision], *origin, *years * 3])
    for there, destination in PLACES.items():
        for here, origin in (PLACES | {2003: "Other"}).items():
            about = ["", there, "B R"] if revision == 2020 else ["", "B R", there]
            men, women = ([code + year for year in years] for code in (here, there))
            figures = [*map(int, np.add(men, women)), *men, *women]
            if here != there:
                rows.append([len(rows), destination, *about, origin, here, *figures])
    return rows


@pytest.mark.parametrize("revision", [2020, 2024])
def test_the_long_layouts(workbook, tmp_path, revision):
    rows = long_sheet(revision)
    with open(tmp_path / "saved.csv", "w", encoding="utf-8", newline="") as saved:
        csv.writer(saved).writerows(rows)
    book = workbook({"Table of contents": [["Table 1"]], "Table 1": rows, "Notes": [[1, "a"]]})
    for path in (book, tmp_path / "saved.csv"):
        stocks = io.read_stocks(path)
        assert list(stocks.residence) == ["FSM", "NAM", "Other", "TUR"]
        assert stocks.year[-1] == revision
        assert stocks.data_type.values.tolist() == ["B R", "B R", "", "B R"]
        cell = stocks.sel(year=2000, birthplace="NAM", residence="TUR")
        assert cell.to_series().to_dict() == {"female": 2792, "male": 2516}


def wide_sheet(sex, share):
    title = f"Table 1. {sex} migrant stock at mid-year by origin and by major area, region, country"
    rows = [[], ["", "", f"{title} or area of destination, 1990-2019"], []]
    left = ["Year", "Sort\norder", "Major area, region, country or area of destination", "Notes"]
    rows.append([*left, "Code", "Type of data (a)", "", "", "", "Country or area of origin"])
    rows.append([""] * 6 + ["Total", "Other South", "Other North", "Burundi", "Comoros"])
    for year in (2015, 2019):
        rows += [
            [year, 1, "WORLD", "", 900, "", *(share * np.array([10, 1, 2, 3, 4])).tolist()],
            [year, 2, "Geographic regions", "", "", "", *[".."] * 5],
            [year, 3, "Burundi", "", 108, "B R", 5 * share, share, "", "", 4 * share],
            [year, 4, "Comoros", 1, 174, "B", 5 * share, "", 2 * share, 3 * share, ""],
        ]
    return rows


def test_the_workbook_of_2019(workbook):
    sheets = {"CONTENTS": [["Table 1", "Total"]], "ANNEX": [["Burundi", 108]]}
    for number, (sex, share) in enumerate([("Total", 3), ("Male", 1), ("Female", 2)], start=1):
        sheets[f"Table {number}"] = wide_sheet(sex, share)
    stocks = io.read_stocks(workbook(sheets))
    assert list(stocks.residence) == ["BDI", "COM", "Other North", "Other South"]
    assert stocks.data_type.values.tolist() == ["B R", "B", "", ""]
    cell = stocks.sel(year=2019, birthplace="COM", residence="BDI")
    assert cell.to_series().to_dict() == {"female": 8, "male": 4}
    assert list(io.read_stocks(workbook(sheets), sheet="Table 3").sex) == ["female"]


def test_the_sexes_always_add_up_to_the_total(file):
    text = "year,orig,dest,sex,stock\n2000,A,B,f,1\n2000,A,B,m,2\n2000,A,B,total,4\n2005,A,B,f,7"
    stocks = io.read_stocks(file(text))
    assert stocks.sum(["sex", "birthplace", "residence"]).values.tolist() == [4, 7]
    assert stocks.sel(sex="male").sum() == 2


def test_years_across_and_none(file):
    stocks = io.read_stocks(file("birthplace,residence,2000,2010\nA,B,1,2"))
    assert stocks.sel(sex="both", birthplace="A", residence="B").values.tolist() == [1, 2]
    with pytest.raises(InputError, match="no column of years"):
        io.read_stocks(file("birthplace,residence,stock\nA,B,1"))


def test_the_real_sheet_of_2019(data, workbook):
    path = data / "stocks/un_2019_sheet.csv"
    stocks = io.read_stocks(path).sum("sex")
    assert stocks.sel(year=2019).sum() == 271_642_105
    assert stocks.sel(year=2019, birthplace="AFG", residence="USA") == 80_026
    assert stocks.sizes["residence"] == 232 + 2

    with open(path, encoding="utf-8", newline="") as sheet:
        rows = [row for i, row in enumerate(csv.reader(sheet)) if i < 16 or row[0] == "2019"]
    rows = [[int(c.replace(",", "")) if c[:1].isdigit() else c or None for c in r] for r in rows]
    book = io.read_stocks(workbook({"CONTENTS": [["Tables"]], "Table 1": rows}))
    assert book.sum("sex").equals(stocks.sel(year=[2019]))


def test_real_tidy_stocks(data):
    stocks = io.read_stocks(data / "stocks/un_2020.csv")
    assert stocks.sel(year=2020).sum() == 280_598_105
    assert stocks.sel(year=1990, sex="male", birthplace="BEL", residence="BDI") == 315
    bank = io.read_stocks(data / "stocks/world_bank.csv.gz")
    assert bank.sel(year=2000).sum() == 167_063_706
    assert {"ROU", "SCG", "ANT"} <= set(bank.residence.values)


@pytest.mark.parametrize("sheet", [None, "Table 2"])
def test_the_wrong_workbook_says_which_to_download(data, sheet):
    with pytest.raises(InputError, match=r"not bilateral.*Destination and origin"):
        io.read_stocks(data / "stocks/un_2020_by_destination.xlsx", sheet=sheet)


def test_a_year_that_lacks_one_sex_gets_a_note(file):
    rows = "year,orig,dest,sex,stock\n2010,DEU,FRA,F,1\n2010,FRA,DEU,M,1\n2015,DEU,FRA,F,1\n"
    assert any("only one sex in 2015" in note for note in io.read_stocks(file(rows)).attrs["notes"])
