"""`jaxmig project` from stocks, and from a user's own populations and rates."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import stand_ins

import jaxmig as jm
from jaxmig.cli._screen import figure


def test_a_what_if_by_birthplace_feeds_the_flows_command(run, un_files):
    Path("blocs.csv").write_text("country,bloc\nDEU,EU\nFRA,EU\nITA,EU\nESP,EU\nPOL,EU\n")
    result = run(
        *("project", "--wpp", un_files, "--stocks", un_files / stand_ins.STOCKS, "--end", 2040),
        *("--merge", "NZL=AUS", "--blocs", "blocs.csv", "--diversion", 0.5, "--baseline", "wpp"),
        *("--what-if", "USA -25% from 2030", "--what-if", "EU -10%"),
        *("--out", "out", "--plot", "out.svg"),
    )
    assert result.status == 0, result.err
    assert "Returning natives are exempt" in result.err
    wpp = jm.io.read_wpp(un_files)
    people = pd.read_csv("out/indicators.csv").set_index(["year", "region"])
    both = wpp["population"].sel(year=2025, region=["AUS", "NZL"]).sum()
    assert people.loc[(2025, "AUS"), "population"] == pytest.approx(float(both))
    theirs = wpp["population"].sel(year=2040, region="MEX").sum()
    assert people.loc[(2040, "MEX"), "population"] == pytest.approx(float(theirs), 0.01)

    stocks = jm.io.read_stocks("out/stocks.csv")
    foreign = stocks.sel(year=2040, residence="USA").sum()
    assert people.loc[(2040, "USA"), "foreign_born"] == pytest.approx(float(foreign))
    moves = pd.read_csv("out/what_if_moves.csv").set_index(["region", "year0"])
    counted = [moves[f"immigrants{case}"] - moves[f"returning{case}"] for case in ("", "_what_if")]
    ratios = counted[1] / counted[0]
    np.testing.assert_allclose(ratios["USA"][1:], 0.75, 1e-5)
    assert ratios["USA"][2025] > 1, "those whom the EU turns away"
    assert moves.loc["USA", "emigrants_change"].iloc[-1] < 0
    changes = pd.read_csv("out/what_if.csv").set_index(["year", "region"]).loc[2040]
    assert changes.loc["EU", "foreign_born_change"] < 0 < changes.loc["MEX", "working_age_change"]
    assert "Who is turned away" in Path("out.svg").read_text("utf-8")
    again = run(
        "flows",
        "out/stocks.csv",
        "--wpp",
        un_files,
        "--merge",
        "NZL=AUS",
        "--method",
        "sd_drop_neg",
        "--out",
        "f.csv",
    )
    assert again.status == 0, again.err


@pytest.fixture
def own(run):
    ages = [f"{age}-{age + 4}" for age in range(0, 70, 5)] + ["70+"]
    rows = [
        (place, sex, age, 1000) for place in ("North", "Islands") for sex in "FM" for age in ages
    ]
    pd.DataFrame(rows, columns=["region", "sex", "age", "population"]).to_csv("p.csv", index=False)
    pd.DataFrame({"age": ages, "rate": 0.01}).to_csv("m.csv", index=False)
    Path("f.csv").write_text(
        "region,age,rate\nNorth,25-29,0.2\nNorth,30-34,0.1\nIslands,25-29,0\nIslands,30-34,0\n"
    )
    Path("moves.csv").write_text(
        "orig,dest,sex,flow\nIslands,North,male,900\nIslands,North,female,100\n"
    )
    files = ("--population", "p.csv", "--mortality", "m.csv", "--fertility", "f.csv")
    return lambda *more: run(
        "project", *files, "--flows", "moves.csv", "--start", 2020, "--end", 2030, *more
    )


def test_own_populations_rates_and_flows_by_sex(own):
    result = own("--out", "out")
    assert result.status == 0, result.err
    events = pd.read_csv("out/events.csv").query("year0 == 2020").groupby(["region", "sex"]).sum()
    np.testing.assert_allclose(events.loc["North", "immigrants"], [100, 900])
    np.testing.assert_allclose(events["deaths"] / events["person_years"], 0.01, 0.1)
    accounts = pd.read_csv("out/accounts.csv").query("year0 == 2020").set_index("region")
    assert accounts.loc["Islands", "births"] == 0
    assert accounts.loc["North", "births"] == pytest.approx(1500, 0.03)


def test_the_screen_has_the_figures_of_the_files(own):
    more = ("--what-if", "North -50%", "--replicates", 11, "--sensitivity", "population")
    result = own(*more, "--of", "North", "--out", "out")
    text = " ".join(result.out.split())
    refusals = pd.read_csv("out/what_if_moves.csv").query("region == 'North'")[
        "turned_away_what_if"
    ]
    assert f"From 2020 to 2030, the number of refusals is {figure(refusals.sum())}." in text
    ends = pd.read_csv("out/what_if_quantiles.csv").query("year == 2030 and region == 'North'")
    for name in ("population", "population_change"):
        low, high = ends.set_index("quantile")[name][[0.1, 0.9]]
        assert "80% of the replicates" in text and f"{low:,.0f} to {high:,.0f}" in text
    after = pd.read_csv("out/what_if.csv").query("year == 2030 and region == 'North'")
    assert f"after the change is {after['population_what_if'].item():,.0f}." in text
    assert "quota step from 2020, destination North" in text
    assert "step from it adds North 2020" in text

    # Without any spread, every replicate is the projection itself, in both cases.
    assert own(*more[:4], "--spread", 0, "--out", "still").status == 0
    drawn, central = (pd.read_csv(f"still/what_if{x}.csv") for x in ("_quantiles", ""))
    drawn = drawn[drawn["quantile"] == 0.9].drop(columns="quantile").reset_index(drop=True)
    assert central["population_change"].abs().max() > 10
    pd.testing.assert_frame_equal(drawn, central[list(drawn)], check_dtype=False, atol=1e-3)


def test_replicates_that_would_fill_the_memory_are_refused(own, monkeypatch):
    monkeypatch.setattr("jaxmig._memory.free_bytes", lambda: 2e8)
    result = own("--replicates", 10**7, "--out", "out")
    assert result.status == 1 and "10,000,000 replicates would need about" in result.err
    assert "0.2 GB is free" in result.err and not Path("out").exists()


def test_rates_per_thousand_and_two_sources_are_refused(own):
    assert "either --wpp" in own("--wpp", ".").err
    Path("f.csv").write_text("age,rate\n25-29,110\n30-34,80\n")
    assert "for each 1,000" in own().err


def test_a_population_whose_first_age_group_is_split(run):
    folder = Path(__file__).parent / "tables"
    files = {
        "population": "hmd_population.txt",
        "mortality": "long_rates.csv",
        "fertility": "fertility.csv",
    }
    words = [word for flag, name in files.items() for word in (f"--{flag}", folder / name)]
    assert run("project", *words, "--start", 2000, "--end", 2030, "--out", "out").status == 0
    first = pd.read_csv("out/population.csv").query("year == 2000")["population"]
    assert (first.iloc[0], first.sum()) == (400 + 1600, 58_496)


def test_a_target_on_the_screen_in_the_files_and_fed_back(own):
    Path("abroad.csv").write_text(
        "region,immigrants,emigration_rate\nNorth,500,0.001\nIslands,0,0\n"
    )
    goal = ("--abroad", "abroad.csv", "--target", "North working_age >= 22000")
    result = own(*goal, "--replicates", 4, "--out", "out", "--plot", "out.svg")
    assert result.status == 0, result.err
    policy, targets = pd.read_csv("out/policy.csv"), pd.read_csv("out/targets.csv")
    assert f"2025-2030 {figure(policy['admissions'][1] / 5)}" in " ".join(result.out.split())
    assert figure(targets["price"][1]) in result.out and list(targets)[-1] == "met"
    assert "North: admissions" in Path("out.svg").read_text("utf-8")
    assert own(*goal[:2], "--intake", "out/policy.csv", "--out", "again").status == 0
    first, again = (pd.read_csv(f"{x}/what_if.csv")["population_what_if"] for x in ("out", "again"))
    np.testing.assert_allclose(again, first, 1e-9)


def test_each_region_that_is_named_is_shown_apart(own):
    screen = own("--of", "islands").out
    assert "Islands" in screen and "North" not in screen
    assert own("--of", "North", "--of", "Islands", "--plot", "out.svg").status == 0
    picture = Path("out.svg").read_text("utf-8")
    assert "North: ages" in picture and "Islands: ages" in picture


def test_a_quota_that_changes_nothing_lists_nobody(own):
    result = own("--what-if", "North +50%")
    assert "check: By itself" in result.err and "It changes no population in 2030." in result.out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--what-if", "USA minus 25%"], "Cannot read the change"),
        (["--target", "JPN workers constant"], "Cannot read the target"),
        (["--end", 2000000025], "Check the years"),
        (["--baseline", "medium"], "--baseline is 'medium'"),
        (["--sensitivity", "wealth"], "--sensitivity is 'wealth'"),
        (["--trajectories", "tfr.csv"], "needs --replicates"),
    ],
)
def test_a_wrong_option_is_refused_before_any_file_is_read(run, words, message):
    assert message in run("project", "--wpp", "nowhere", "--stocks", "nothing.csv", *words).err
