"""Ordinary tables through the commands, and `jaxmig read`. The numbers are made up."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxmig import io

TABLES = Path(__file__).parent / "tables"
RATES = TABLES / "long_rates.csv"


def tidy(run, path, kind, *options):
    result = run("read", path, "--as", kind, "--out", "tidy.csv", *options)
    assert result.status == 0, result.err
    return pd.read_csv("tidy.csv", keep_default_na=False)


def written(name, text):
    Path(name).write_text(text, encoding="utf-8")
    return name


@pytest.mark.parametrize(
    ("name", "places", "total", "corridor"),
    [
        ("whole_country", 3, 315, ("North", "South", 110)),
        ("pxweb_arrival_departure", 3, 315, ("North", "South", 110)),
        ("prefixed_labels", 3, 700, ("Hill & Dale", "Lakeside", 300)),
        ("spanish_matrix", 3, 21_570, ("Alta", "Baja", 310)),
        ("former_state", 5, 2000, ("SCG", "AUT", 700)),
        ("suppressed_d", 3, 300, ("North", "South", 120)),
        ("units_under_years", 3, 280 + 315, ("North", "South", 210)),
        ("merged_origins", 3, 280 + 315, ("North", "East", 45)),
        ("sex_codes", 2, 195, ("North", "South", 110)),
        ("pxweb_age_by_destination", 2, 33, ("North", "South", 21)),
    ],
)
def test_flows(run, name, places, total, corridor):
    assert tidy(run, TABLES / f"{name}.csv", "flows")["value"].sum() == total
    for path in (TABLES / f"{name}.csv", "tidy.csv"):
        flows = io.read_flows(path)
        assert (flows.sizes["origin"], flows.sum()) == (places, total)
        assert flows.sel(origin=corridor[0], destination=corridor[1]).sum() == corridor[2]


def residual(run, population="long_population.csv", mortality=("long_rates.csv",)):
    files = ["--population", TABLES / population]
    files += [word for name in mortality for word in ("--mortality", TABLES / name)]
    return run("residual", *files, "--year", 2000, "--year", 2005, "--totals", "net.csv")


def net():
    return pd.read_csv("net.csv")["total"].item()


@pytest.mark.parametrize(
    "name",
    [
        "hmd_population.txt",
        "sexes_across.csv",
        "ages_across.csv",
        "eurostat_age_labels.csv",
        "territory_years.csv",
    ],
)
def test_populations(run, name):
    assert tidy(run, TABLES / name, "population").query("year == 2005")["value"].sum() == 59_668
    for path in (name, Path("tidy.csv").resolve()):
        assert residual(run, path).status == 0 and round(net()) == 75


def test_rates(run):
    assert residual(run, mortality=["deaths_exposure.csv"]).status == 0 and round(net()) == 75
    assert residual(run, mortality=["oldest_rate_six.csv"]).status == 0 and np.isfinite(net())
    assert "open group 85+" in residual(run, mortality=["zero_open_rate.csv"]).err
    gap = run("read", TABLES / "fertility_gap.csv", "--as", "fertility")
    assert gap.status == 1 and "row 3, column 2" in gap.err
    absent = written("absent.csv", "age,rate\n20-24,0.1\n30-34,0.1")
    assert "ages from 25 to 29" in run("read", absent, "--as", "fertility").err


def test_a_file_for_each_sex(run):
    women = TABLES / "hmd_life_table_females.txt"
    assert "Give the men's" in residual(run, mortality=[women]).err
    men = Path(written("men.txt", women.read_text().replace("Females", "Males"))).resolve()
    assert residual(run, mortality=[women, men]).status == 0 and round(net()) == 75
    assert "the same people" in residual(run, mortality=[men, men]).err


def test_the_mortality_databases_deaths_exposures_and_oldest_ages(run):
    def table(title, rows):
        lines = [f"  2000  {age}  {a}  {b}  ." for age, a, b in rows]
        text = f"Examplia, {title} (period 1x1),\tLast modified: 01 Jan 2020\n\n"
        return written(title, text + "  Year  Age  Female  Male  Total\n" + "\n".join(lines))

    deaths = table("Deaths", [("0-94", 10, 20), ("95-109", 5, 6), ("110+", 1, 0)])
    exposures = table("Exposure", [("0-94", 1000, 1000), ("95-109", 10, 10), ("110+", 0.5, 0)])
    rates = io.read_by_age([deaths, exposures], "death_rate").sel(sex=["female", "male"])
    assert rates.values.tolist() == [[[0.01, 0.5, 2], [0.02, 0.6, 0.6]]]
    assert "both the deaths and the exposures" in run("read", deaths, "--as", "mortality").err


def test_a_life_table_is_closed_by_its_life_expectancy():
    rates = io.read_by_age(TABLES / "rates_to_100.csv", "death_rate")
    ages = np.arange(85, 400, 0.001)
    hazard = rates.reindex(age=ages + 0.0005, method="ffill").values
    expectancy = np.exp(-0.001 * (hazard.cumsum() - hazard / 2)).sum() * 0.001
    assert io.close_life_table(rates, 85)[-1] == pytest.approx(1 / expectancy, rel=1e-6)


def test_aggregates_and_ages(run):
    people = tidy(run, TABLES / "eurostat_population.csv", "population")
    assert people.values.tolist() == [[2015, "AUT", 8e6], [2015, "DEU", 80e6]]
    for name, measure, count in [
        ("rates_other_heading", "rate", 1),
        ("sdmx_sparse_flag", "migrants", 2),
    ]:
        tidy(run, TABLES / f"{name}.csv", "ages")
        first, again = (io.read_ages(path) for path in (TABLES / f"{name}.csv", "tidy.csv"))
        assert list(first) == list(again) == [measure] and first.sizes["schedule"] == count
        np.testing.assert_array_equal(first[measure], again[measure])


def test_the_screen(run):
    result = run("read", TABLES / "merged_origins.csv")
    assert "as flows" in result.out and "East, North, South" in result.out
    assert ["2017", "315"] in [line.split() for line in result.out.splitlines()]
    assert "largest cell is 110: year 2017, orig North, dest South" in result.out


FOREIGN = """\
Flyttningar

Län,Kod,Norr,,Syd,,Övriga,
,,Kvinnor,Karlar,Kvinnor,Karlar,Kvinnor,Karlar
Norr,7,0,0,1,<5,9,9
Syd,8,3,4,0,-99,9,9
Okänt,9,9,9,9,9,9,9
Andel,1,2,3,4,5,6,7
"""


def test_the_options_state_any_layout(run):
    path = written("flytt.csv", FOREIGN)
    refused = run("read", path, "--as", "flows")
    assert refused.status == 1 and "--labels" in refused.err and "jaxmig read" not in refused.err
    assert ["5", "Norr", "7"] in [line.split()[:3] for line in refused.err.splitlines()]
    assert "jaxmig read flytt.csv --as flows" in run("indices", path).err
    options = "--header-row 3-4 --labels 1-2 --column origin=1 --row destination=3 --row sex=4 "
    options += "--rename Kvinnor=female --rename Karlar=male --drop Övriga --drop origin:Okänt "
    options += "--missing <5 --missing -99 --last-row 7 --scale 10"
    frame = tidy(run, path, "flows", *options.split())
    assert frame.values.tolist() == [
        ["Norr", "Syd", "female", 10],
        ["Syd", "Norr", "female", 30],
        ["Syd", "Norr", "male", 40],
    ]
    assert 'no label "Ovriga"' in run("read", path, "--drop", "Ovriga").err


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (
            "x,A B,B A,A A,B B\n2020,1,2,0,0",
            "--row origin,destination=1 --labels 1 --column year=1",
        ),
        ("2,A,B\n1,B,A", "--header-row 0 --labels 2-3 --column origin=3 --column destination=2"),
        ("甲,乙,丙\nB,A,1\nA,B,2", "--column origin=2 --column destination=1"),
    ],
)
def test_other_stated_layouts(run, text, options):
    frame = tidy(run, written("t.csv", text), "flows", *options.split())
    assert sorted(frame[["orig", "dest", "value"]].values.tolist()) == [
        ["A", "B", 1],
        ["B", "A", 2],
    ]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["indices", TABLES / "merged_origins.csv"], ["Largest corridors, 2017", "Effectiveness"]),
        (["indices", TABLES / "rates_other_heading.csv", "--ages"], ["Rates by age"]),
        (
            ["residual", "--population", TABLES / "ages_across.csv", "--mortality", RATES],
            ["The population by age, 2000-2005"],
        ),
    ],
)
def test_pictures(run, arguments, words):
    assert run(*arguments, "--plot", "picture.svg").status == 0
    assert all(text in Path("picture.svg").read_text(encoding="utf-8") for text in words)
