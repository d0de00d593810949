"""Files as statistical offices lay them out. The numbers are made up."""

import io as streams
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rdata

from jaxmig import InputError, io

FILES = Path(__file__).parent / "files"


def corridors(flows):
    cells = flows.sum([dim for dim in flows.dims if dim not in flows.dims[-2:]]).to_series()
    return {f"{origin}>{to}": size for (origin, to), size in cells[cells > 0].items()}


def notes(table):
    return " ".join([*table.attrs["notes"], table.attrs["largest"]])


@pytest.mark.parametrize(
    ("name", "regions", "total", "corridor", "note"),
    [
        ("corner_across_down.csv", 3, 741, ("PER>CHL", 300), "from PER to ESP, with 400"),
        ("eurostat_emigration.csv", 2, 9100, ("ITA>DEU", 9000), "geo as the origin"),
        ("sdmx_eurostat.csv", 4, 65, ("FRA>ESP", 30), "If it counts emigration"),
        ("sdmx_oecd.csv", 3, 60, ("PER>ESP", 30), "groups of countries: W"),
        ("side_in_labels_long.csv", 2, 12, ("Hill>Lake", 5), "from Lake to Hill"),
        ("side_in_labels_square.csv", 2, 12, ("Hill>Lake", 5), "from Lake to Hill"),
        ("numbered_footnotes.csv", 2, 12, ("Hill>Lake", 5), "from Lake to Hill"),
        ("estimate_moe.csv", 3, 220, ("Hill>Lake", 70), "margins of error"),
        ("sheet_per_year.xlsx", 3, 422, ("CHL>PER", 60), "joined the sheets"),
        ("asylum.csv", 3, 28, ("PER>CHL", 22), 'row 3, column 4 (Refugees): "*" is a suppressed'),
        ("flows.dta", 2, 12, ("PER>ESP", 5), "from ESP to PER"),
        ("flows.rds", 2, 12, ("PER>ESP", 5), "from ESP to PER"),
    ],
)
def test_the_stored_cases(name, regions, total, corridor, note):
    flows = io.read_flows(FILES / name)
    assert (flows.sizes["origin"], flows.sum()) == (regions, total)
    assert corridor in corridors(flows).items() and note in notes(flows)


def test_a_misspelt_label_is_named(file):
    with pytest.raises(InputError, match="Nort Bay"):
        io.read_flows(FILES / "r_table_one_typo.txt")
    with pytest.raises(InputError, match="Germny"):
        io.read_flows(file("from,Chile,Peru,Germany\nChile,0,1,2\nPeru,3,0,4\nGermny,5,6,0"))
    long = file("orig,dest,flow\nHill,North Bay,1\nNort Bay,Hill,2")
    assert "misspelt" in notes(io.read_flows(long))
    assert "share no label" in notes(io.read_flows(file("orig,dest,flow\nA1,B1,1\nA2,B2,2")))


@pytest.mark.parametrize(
    ("corner", "forward", "guessed"),
    [
        ("Destination country (across)  -Source country (down)", True, False),
        ("Country of origin (across) / Host country (down)", False, False),
        ("Columns: sending states; rows: receiving states", False, False),
        ("to → from ↓", True, False),
        ("Destination / Origin", False, True),
        ("", True, True),
    ],
)
def test_corners(file, corner, forward, guessed):
    flows = io.read_flows(file(f'"{corner}",A,B\nA,0,1\nB,0,0'))
    assert corridors(flows) == {"A>B" if forward else "B>A": 1}
    assert ("--orientation" in notes(flows)) == guessed


def test_the_world_banks_databank(file):
    text = """\
Country Origin Name,Country Origin Code,Migration by Gender Name,Migration by Gender Code,\
Country Dest Name,Country Dest Code,1990 [1990],2000 [2000]
Peru,PER,Female,FEM,"Korea, Rep.",KOR,1,2
Peru,PER,Male,MAL,"Korea, Rep.",KOR,3,..
Peru,PER,Total,TOT,"Korea, Rep.",KOR,4,2
,,,,,,,
Data from database: Global Bilateral Migration,,,,,,,
Last Updated: 06/28/2011,,,,,,,
"""
    stocks = io.read_stocks(file(text))
    assert corridors(stocks) == {"PER>KOR": 6} and "born in PER and living in KOR" in notes(stocks)


def eurostat(separator=","):
    """Every partner, age and definition of age, as in the bulk files."""
    partners = "FR PL POL EX_YU UNK EUR EUR_OTH AFR_N CC8_22_FOR EFTA_FOR HDC_EXT CRB NAT TOTAL"
    rows = [
        separator.join(["A", partner, definition, age, "NR", sex, "IT"]) + f"\t{size} p\t: "
        for partner in partners.split()
        for definition in ("REACH", "COMPLET")
        for age, sex, size in [
            ("TOTAL", "T", 9),
            ("TOTAL", "F", 4),
            ("Y_LT5", "T", 2),
            ("Y_LT15", "T", 3),
        ]
    ]
    return "\n".join(["freq,partner,agedef,age,unit,sex,geo\\TIME_PERIOD\t2021 \t2022 ", *rows])


def test_eurostats_bulk_files(file):
    partners = ["FRA", "POL", "UNK", "YUG"]
    arriving = io.read_flows(file(eurostat(), "estat_migr_imm5prv.tsv"), keep=["sex", "age"])
    assert corridors(arriving) == {f"{partner}>ITA": 9 for partner in partners}
    for leaving in (
        io.read_flows(file(eurostat(), "estat_migr_emi3nxt.tsv")),
        io.read_flows(file(eurostat(), "table.tsv"), columns={"origin": "geo"}),
    ):
        assert corridors(leaving) == {f"ITA>{partner}": 9 for partner in partners}


def test_eurostat_with_names(file):
    partners = ["France", "Europe", "Non-EU27 countries (from 2020) nor reporting country"]
    partners += ["Foreign country", "European Free Trade Association", "Central Africa", "Chad"]
    rows = [f"ESTAT:MIGR_EMI3NXT(1.0),Annual,{name},Total,Italy,2022,5," for name in partners]
    head = "DATAFLOW,freq,partner,sex,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG"
    assert corridors(io.read_flows(file("\n".join([head, *rows])))) == {"ITA>FRA": 5, "ITA>TCD": 5}


OECD = """\
STRUCTURE,STRUCTURE_NAME,REF_AREA,Reference area,CITIZENSHIP,Citizenship,MEASURE,Measure,SEX,Sex,\
BIRTH_PLACE,Place of birth,TIME_PERIOD,Time period,OBS_VALUE,Observation value,UNIT_MULT
D,Migration,KOR,Korea,PER,Peru,B11,Inflows,_T,Total,_Z,Not applicable,2020,,3,,3
D,Migration,KOR,Korea,PER,Peru,B11,Inflows,F,Female,_Z,Not applicable,2020,,1,,3
D,Migration,KOR,Korea,W,World,B11,Inflows,_T,Total,_Z,Not applicable,2020,,9,,3
D,Migration,KOR,Korea,EU15,Fifteen,B11,Inflows,_T,Total,_Z,Not applicable,2020,,2,,3
D,Migration,KOR,Korea,CHL,Chile,B12,Outflows,_T,Total,_Z,Not applicable,2020,,7,,0
"""
OLD_OECD = """\
CO2,Country of birth/nationality,VAR,Variable,GEN,Gender,COU,Country,YEA,Year,Value,Flags
PER,Peru,B11,Inflows of foreign population by nationality,TOT,Total,KOR,Korea,2020,2020,3000,
TOT,Total,B11,Inflows of foreign population by nationality,TOT,Total,KOR,Korea,2020,2020,9000,
"""


def test_the_oecd(file):
    with pytest.raises(InputError, match="--where 'MEASURE=B11'"):
        io.read_flows(file(OECD))
    assert corridors(io.read_flows(file(OECD), where={"MEASURE": "B11"})) == {"PER>KOR": 3000}
    assert corridors(io.read_flows(file(OECD), where={"MEASURE": "B12"})) == {"KOR>CHL": 7}
    assert corridors(io.read_flows(file(OLD_OECD))) == {"PER>KOR": 3000}


@pytest.mark.parametrize("dates", [["2019/2020"], ["2019-01", "2019-04", "2019-07", "2019-10"]])
def test_statistics_canada_long(file, dates):
    text = 'REF_DATE,GEO,DGUID,"Geography, province of destination",UOM,UOM_ID,SCALAR_FACTOR,'
    text += "SCALAR_ID,VECTOR,COORDINATE,VALUE,STATUS,SYMBOL,TERMINATED,DECIMALS\n"
    for date in dates:
        for origin, to, size in [("Quebec", "Yukon", 8), ("Yukon", "Quebec", 4)]:
            text += f'{date},"{origin}, province of origin",,"{to}, province of destination",'
            text += f"Persons,249,units,0,v{size},1.{size},{size // len(dates)},,,,0\n"
    flows = io.read_flows(file(text))
    assert corridors(flows) == {"Quebec>Yukon": 8, "Yukon>Quebec": 4}
    assert (flows.year0.item(), flows.year1.item()) == (2019, 2020)


def test_statistics_canada_wide(file):
    text = """\
"Estimates of interprovincial migrants by province or territory of origin and destination 1 2"
"Frequency: Annual"
"Release date: 2024-09-25"

"Geography, province of destination","Quebec, province of destination",\
"Yukon, province of destination"
"Geography","2022 / 2023","2022 / 2023"
,"Persons",
"Quebec, province of origin","..","1,200"
"Yukon, province of origin 3","40",".."

Symbol legend:
.., not available for a specific reference period

Footnotes:
1,"The period is from July 1 to June 30."
3,"Before 1991, the territories were one."
"""
    assert corridors(io.read_flows(file(text))) == {"Quebec>Yukon": 1200, "Yukon>Quebec": 40}


def test_the_us_census(workbook):
    states = ["Alabama", "Alaska", "District of Columbia ", "Georgia", "Ohio"]
    cells = np.random.default_rng(0).integers(100, 999, (5, 6))
    cells[range(5), range(5)] = 0
    different, here = "Different state of residence 1 year ago", "Current residence in"

    def line(label, values, margin):
        pairs = [cell for value in values for cell in (value, margin)]
        return [label, *pairs[:10], label, *pairs[10:]]

    def figures(label, row):
        values = [9000, 8000, 500, sum(row[:5]), *row[:5], row[5], row[5]]
        return line(label, [int(value) or "N/A" for value in values], "+/- 12")

    summary = [
        "Population 1 year and over",
        "Same house 1 year ago",
        "Same state of residence 1 year ago",
    ]
    head = [
        line(here, [*summary, different, "", different, "", "", "", "Abroad 1 year ago", ""], ""),
        line("", ["", "", "", "Total", *states, "Total", "Foreign Country"], ""),
        line("", ["Estimate"] * 11, "MOE"),
    ]
    body = [figures(state, row) for state, row in zip(states, cells, strict=True)]
    title = [
        ["Table 1.  State-to-State Migration Flows1: 2019"],
        ["Universe: Population 1 year and over"],
        [],
    ]
    foot = [[], ["Footnotes:"], ["1 Based on a sample."], ["Source: U.S. Census Bureau, 2019."]]
    nation = figures("United States2", cells.sum(0))
    rows = [*title, *head, [], nation, [], *body[:3], [], *title, *head, *body[3:], *foot]
    flows = io.read_flows(workbook({"Table": rows}))
    names = [state.strip() for state in states]
    assert list(flows.origin) == [*names, "Foreign Country"]
    np.testing.assert_array_equal(flows.sel(destination=names), cells.T)


def test_the_us_census_long(file):
    text = "Current residence,Residence 1 year ago,Estimate,MOE\n"
    text += "Ohio,Utah,5,2\nUtah,Ohio,N,N\nOhio,Ohio,X,X"
    assert corridors(io.read_flows(file(text))) == {"Utah>Ohio": 5}


@pytest.mark.parametrize(
    "text",
    [
        '"Extracted from UNHCR"\n"Date extracted: 2024-01-01"\n\n'
        "Year,Country of origin,Country of origin (ISO),Country of asylum,Country of asylum (ISO),"
        "Refugees,Asylum-seekers\n2020,China,CHN,Austria,AUT,5,-\n"
        "2020,Iran (Islamic Rep. of),IRN,China,CHN,*,1",
        "year,coo_name,coo_iso,coo,coa_name,coa_iso,coa,Refugees\n2020,China,CHN,CHI,Austria,AUT,AUS,5",
        "Year,Country / territory of asylum/residence,Origin,Refugees\n2020,Austria,China,5",
    ],
)
def test_unhcr(file, text):
    assert corridors(io.read_stocks(file(text), column="Refugees")) == {"CHN>AUT": 5}


def test_the_uns_workbook_of_2015(workbook):
    stored = io.read_stocks(FILES / "sheet_per_year.xlsx")
    assert stored.sum(["sex", "birthplace", "residence"]).to_series().to_dict() == {
        2010: 210,
        2015: 212,
    }
    sheets = {"CONTENTS": [["Table 1", "Total migrant stock"]]}
    for year in (1990, 2015):
        for sex, size in [("Total", 3 * year), ("Male", year), ("Female", 2 * year)]:
            name, area = f"Table {len(sheets)}", "ajor area, region, country or area of destination"
            sheets[name] = [
                ["", "Trends in International Migrant Stock: The 2015 Revision"],
                ["", f"{name}. {sex} migrant stock at mid-year by origin and by m{area}, {year}"],
                ["", "December 2015 - Copyright © 2015 by United Nations"],
                [],
                [
                    "Sort\norder",
                    f"M{area}",
                    "Notes",
                    "Country code",
                    "Type of data (a)",
                    "Country of origin",
                ],
                [""] * 5 + ["Total", "Other North", "Other South", "Burundi", "Comoros"],
                [1, "WORLD", "", 900, "", size, "", "", size, ""],
                [2, "Burundi", "", 108, "B R", 0, "", "", "", ""],
                [3, "Comoros", "(1)", 174, "B", size, "", "", size, ""],
            ]
    sheets["ANNEX"] = [["Country code", "Country or area", "Code"], [108, "Burundi", 903]]
    book = workbook(sheets)
    cell = io.read_stocks(book).sel(birthplace="BDI", residence="COM")
    assert cell.values.tolist() == [[3980, 1990], [4030, 2015]]
    assert corridors(io.read_flows(book)) == {"BDI>COM": 3 * (1990 + 2015)}
    assert (
        io.read_flows(book, by="sex").sum("origin").sum("destination").values.tolist()
        == cell.values.tolist()
    )


def test_sheets_named_by_period_or_unrelated(workbook):
    def square(a, b):
        return [["from", a, b], [a, 0, 1], [b, 2, 0]]

    flows = io.read_flows(workbook({"2015-2020": square("A", "B"), "2020-2024": square("A", "B")}))
    assert flows.year1.values.tolist() == [2020, 2024] and flows.sum() == 6
    with pytest.raises(InputError, match="Choose one"):
        io.read_flows(workbook({"2015": square("A", "B"), "2020": square("C", "D")}))


def test_stata_labels_and_r_objects(file, tmp_path):
    frame = pd.DataFrame({"orig": ["NA", "PE"], "dest": ["PE", "NA"], "flow": [1.234, np.nan]})
    frame = frame.astype({"orig": "category", "dest": "category"})
    for version in (114, 118):
        frame.to_stata(saved := streams.BytesIO(), write_index=False, version=version)
        assert corridors(io.read_flows(file(saved.getvalue()))) == {"NAM>PER": 1.234}
        with pytest.raises(InputError, match="cannot be read as a Stata file"):
            io.read_flows(file(saved.getvalue()[:150]))
    rdata.write_rda(tmp_path / "two.rda", {"a": frame, "b": frame.assign(flow=2.0), "c": 1.0})
    assert io.read_flows(tmp_path / "two.rda", sheet="b").sum() == 4


def test_a_matrix_from_r(file):
    def strings(*texts):
        return f"{len(texts)}\n" + "".join(f"262153\n{len(text)}\n{text}\n" for text in texts)

    def attribute(name):
        return f"1026\n1\n262153\n{len(name)}\n{name}\n"

    sides = f"531\n2\n16\n{strings('A', 'B')}16\n{strings('A', 'B')}"
    sides += f"{attribute('names')}16\n{strings('dest', 'orig')}254\n"
    matrix = (
        f"526\n4\n0\n7\n5\n0\n{attribute('dim')}13\n2\n2\n2\n{attribute('dimnames')}{sides}254\n"
    )
    flows = io.read_flows(file(f"A\n2\n263168\n131840\n{matrix}", "matrix.rds"))
    assert corridors(flows) == {"A>B": 7, "B>A": 5}


def test_words_that_mislead(file):
    born = file("country,country of birth,stock\nChile,Peru,5", "emigrants.csv")
    assert corridors(io.read_flows(born)) == {"PER>CHL": 5}
    titled = file("Moves to Malé (source: UN Women)\norig,dest,flow\nA,B,1")
    assert "sex" not in io.read_flows(titled).coords
    assert "sex" not in io.read_covariates(file("orig,dest,share_female\nA,B,0.5")).coords
    with pytest.raises(InputError, match='"x" is not a number'):
        io.read_quotas(file("orig,dest,quota\nA,B,x\nB,A,1"))
    with pytest.raises(InputError, match="origin is empty"):
        io.read_flows(file("partner,geo,TIME_PERIOD,OBS_VALUE\n,IT,2022,1\n,DE,2022,2"))


BROWSER = """\
Data extracted on 01/01/2025 from [ESTAT],,,,,,
Dataset: ,"{} by age group, sex and country",,,,,
,,,,,,
Sex,,Total,,,,
Time,,2022,,,,
,,,,,,
PARTNER (Labels),Germany,,Italy,,Foreign country,
GEO (Labels),,,,,,
Germany,:,,:,,1,
Italy,9,{},:,,9,
,,,,,,
Special value,,,,,,
:,not available,,,,,
"""
CODED = "REF_AREA: Reference area,CITIZENSHIP: Citizenship,SEX: Sex,TIME_PERIOD: Time,OBS_VALUE\n"
BORN = "REF_AREA,BIRTH_COUNTRY,MEASURE,BIRTH_PLACE,TIME_PERIOD,OBS_VALUE\n"


@pytest.mark.parametrize(
    ("text", "corridor"),
    [
        (BROWSER.format("Emigration", "p"), "ITA>DEU"),
        (BROWSER.format("Immigration", ""), "DEU>ITA"),
        ("geo\\partner,DE,IT\nDE,0,0\nIT,9,0", "DEU>ITA"),
        (
            f"{CODED}ESP: Spain,PER: Peru,_T: Total,2020,9\nESP: Spain,W: World,_T: Total,2020,9",
            "PER>ESP",
        ),
        (f"{BORN}ESP,PER,B14,_Z,2020,9\nESP,F98,B14,_Z,2020,9", "PER>ESP"),
        ("Source \\ Destination,A,B\nA,0,9\nB,0,0", "A>B"),
        ("orig,dest,flow\nA,B,9\nB,A,0\n1,Provisional figures, to be revised, 2025.", "A>B"),
        ("from,Hill 1/,Lake (2),Bay\nHill,0,0,0\nLake,0,0,0\nBay¹,9,0,0", "Bay>Hill"),
        ("orig,dest,flow\nZone (1),Zone,9\nZone (2),Zone,0", "Zone (1)>Zone"),
    ],
)
def test_other_forms(file, text, corridor):
    assert corridors(io.read_flows(file(text))) == {corridor: 9}


@pytest.mark.parametrize(
    ("headings", "error_first"),
    [
        (",Hill,,Lake,,Bay,\n,MOE,Estimate,MOE,Estimate,MOE,Estimate", True),
        (",,Hill,,Lake,,Bay\n,MOE,Estimate,MOE,Estimate,MOE,Estimate", True),
        (",Hill,Hill,Lake,Lake,Bay,Bay\n,MOE,Estimate,MOE,Estimate,MOE,Estimate", True),
        (",Hill Estimate,Hill MOE,Lake Estimate,Lake MOE,Bay Estimate,Bay MOE", False),
        ("orig,Hill_se,Hill,Lake_se,Lake,Bay_se,Bay", True),
        (",Hill (est.),Hill (MOE),Lake (est.),Lake (MOE),Bay (est.),Bay (MOE)", False),
        (
            "," + ",".join(f"Estimate!!{x},Margin of Error!!{x}" for x in ("Hill", "Lake", "Bay")),
            False,
        ),
    ],
)
def test_margins_of_error_however_they_are_headed(file, headings, error_first):
    cells = {"Hill": [0, 50, 10], "Lake": [70, 0, 20], "Bay": [30, 40, 0]}
    pair = "7,{}" if error_first else "{},7"
    lines = [",".join([name, *map(pair.format, row)]) for name, row in cells.items()]
    flows = io.read_flows(file("\n".join([headings, *lines])))
    assert flows.shape == (3, 3) and "margins of error" in notes(flows)
    names = list(cells)
    np.testing.assert_array_equal(flows.sel(origin=names, destination=names), [*cells.values()])


def test_a_long_table_keeps_its_standard_errors(file):
    text = "orig,dest,wage,wage_se,rent,rent_se\nHill,Lake,5,1,6,2\nLake,Hill,7,3,8,4"
    assert list(io.read_covariates(file(text))) == ["wage", "wage_se", "rent", "rent_se"]
