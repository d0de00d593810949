"""Returning natives and the diversion share, in `jaxmig quota` and `jaxmig simulate`."""

from pathlib import Path

import pandas as pd
import pytest

import jaxmig as jm

# Into the USA go 600 Mexicans, 100 Canadians and 300 Americans who return.
MOVES = [
    ("MEX", "MEX", "USA", 600),
    ("CAN", "CAN", "USA", 100),
    ("USA", "MEX", "USA", 100),
    ("USA", "CAN", "USA", 200),
    ("MEX", "MEX", "CAN", 50),
    ("CAN", "CAN", "MEX", 20),
    ("MEX", "USA", "MEX", 400),
]
PEOPLE = ["--population", "people.csv"]


@pytest.fixture
def files(run):
    moves = 1000 * pd.DataFrame(MOVES, columns=["birthplace", "orig", "dest", "flow"]).set_index(
        ["birthplace", "orig", "dest"]
    )
    moves = moves.reset_index().assign(year0=2015)
    moves["type"] = ["return" if row[0] == row[2] else "outward" for row in MOVES]
    for name, by in {"plain": [], "type": ["type"], "birthplace": ["birthplace"]}.items():
        moves.groupby(["year0", "orig", "dest", *by])["flow"].sum().to_csv(f"{name}.csv")
    Path("people.csv").write_text("country,population\nUSA,30000000\nMEX,12000000\nCAN,4000000\n")
    Path("quotas.csv").write_text("dest,quota\nUSA,350000\n")
    Path("shares.csv").write_text(f"orig,dest,share\nMEX,USA,{1 / 7}\nCAN,USA,{2 / 3}\n")
    abroad = ["2015,USA,MEX,900000", "2015,USA,CAN,800000", "2015,MEX,USA,2000000"]
    Path("stocks.csv").write_text("\n".join(["year,orig,dest,stock", *abroad]))


def quota_of_the_usa(run, *arguments, name="shadow_prices"):
    result = run("quota", *arguments, *PEOPLE, "--out", "out")
    assert result.status == 0, result.err
    return pd.read_csv(f"out/{name}.csv").set_index("dest").loc["USA"], result


@pytest.mark.parametrize(
    "given",
    [
        ["type.csv"],
        ["birthplace.csv"],
        ["plain.csv", "--returns", "type.csv"],
        ["plain.csv", "--returns", "shares.csv", "--exempt-returns"],
    ],
)
def test_returns_are_exempt_wherever_they_are_known(run, files, given):
    usa, result = quota_of_the_usa(run, *given, "--quotas", "quotas.csv")
    assert usa[["admitted", "rejected", "exempt"]].tolist() == pytest.approx([350e3, 350e3, 300e3])
    assert "Returning natives are exempt" in result.err


@pytest.mark.parametrize(
    ("given", "remedy"),
    [(["plain.csv"], "or --returns"), (["type.csv", "--count-returns"], "give --exempt-returns")],
)
def test_a_note_says_where_they_are_counted(run, files, given, remedy):
    usa, result = quota_of_the_usa(run, *given, "--quotas", "quotas.csv")
    assert usa[["rejected", "exempt"]].tolist() == pytest.approx([650e3, 0])
    assert "Returning natives count against" in result.err and remedy in result.err


@pytest.mark.parametrize("limits", [[], ["--quota-period", 2015]])
def test_a_cut_starts_from_those_who_need_a_place(run, files, limits):
    cut = ["--what-if", "USA -10%", "--diversion", 0.25]
    usa, result = quota_of_the_usa(run, "type.csv", *cut, *limits, name="what_if_shadow_prices")
    assert usa[["quota", "rejected"]].tolist() == pytest.approx([630e3, 70e3])
    # The quotas of the period are all full, so there is nowhere else to go.
    assert f"Go elsewhere: {'0' if limits else '17,500'}." in result.out


def test_the_screen_shows_a_quota_that_only_the_diverted_fill(run, files):
    Path("quotas.csv").write_text("dest,quota\nUSA,350000\nCAN,60000\n")
    result = run("quota", "type.csv", *PEOPLE, "--quotas", "quotas.csv", "--diversion", 1)
    # 300,000 Mexicans are refused by the USA and try Canada, which has 10,000 places left.
    assert "turned away" in result.out and "290,000" in result.out


@pytest.mark.parametrize("birthplaces", [[], ["--stocks", "stocks.csv"]])
def test_the_walk_exempts_and_diverts_as_many(run, files, birthplaces):
    policy = ["--quotas", "quotas.csv", "--diversion", 0.25, *birthplaces]
    result = run("simulate", "birthplace.csv", *PEOPLE, *policy, "--out", "out")
    assert result.status == 0, result.err
    regions = pd.read_csv("out/regions.csv").set_index("region")
    assert regions.loc["USA", "arrivals"] - regions.loc["USA", "exempt"] == 350_000
    assert regions["exempt"][["USA", "MEX"]].tolist() == pytest.approx([300e3, 400e3], rel=0.01)
    assert regions.loc["CAN", "arrivals"] == pytest.approx(50e3 + 0.25 * 300e3, rel=0.01)
    assert "Turned away" in result.out


def test_labelled_derivatives_exempt_too(files):
    flows = jm.io.read_flows("type.csv", by="type")
    inputs = jm.tables.quota_inputs(flows, jm.io.read_population("people.csv"))
    given = inputs["population"], inputs["preferences"], {"USA": 350e3}
    slope = jm.tables.quota_sensitivity(*given, wrt="diversion", diversion=0.25)
    assert slope.sel(destination=["CAN", "MEX"]).data == pytest.approx([300e3, 50e3])


@pytest.mark.parametrize("command", ["quota", "simulate"])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--exempt-returns"], "their moves must be known"),
        (["--returns", "plain.csv"], "--returns must be shares from 0 to 1"),
        (["--diversion", 30], "such as 0.3"),
        (["--diversion", 0.3, "--must-move", "--rounds", "all"], "a diversion of 1"),
    ],
)
def test_what_cannot_be_done_is_refused(run, files, command, arguments, message):
    result = run(command, "plain.csv", *PEOPLE, *arguments)
    assert result.status == 1 and message in result.err
