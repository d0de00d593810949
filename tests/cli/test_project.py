from pathlib import Path

import numpy as np
import pandas as pd
import pytest

NAMES = ["Mexico", "United States", "Namibia"]


@pytest.fixture
def project(run, data):
    rows = [(2015, a, b, 1e5, 2020) for a in NAMES for b in NAMES if a != b]
    pd.DataFrame(rows, columns=["year0", "orig", "dest", "flow", "year1"]).to_csv(
        "moves.csv", index=False
    )
    common = ("project", "--wpp", data / "wpp2019", "--flows", "moves.csv", "--end", 2030)
    return lambda *arguments: run(*common, *arguments)


def test_writes_the_tables_under_the_names_of_the_flows(project):
    result = project("--start", 2020, "--scenario", "cmig", "--out", "out", "--by-age")
    assert result.status == 0, result.err
    people, flows = pd.read_csv("out/population.csv"), pd.read_csv("out/flows.csv")
    assert list(people) == ["year", "region", "sex", "age", "population"]
    assert list(flows) == ["year0", "orig", "dest", "flow", "year1"]
    assert set(people["region"]) == set(NAMES)
    np.testing.assert_allclose(flows["flow"], np.full(12, 1e5))
    assert pd.read_csv("out/flows_by_age.csv.gz")["flow"].sum() == pytest.approx(12e5)
    mexico = people.query("year == 2020 and region == 'Mexico'")["population"].sum()
    assert mexico == pytest.approx(128_932_753, abs=50)
    assert "Mexico" in result.out
    assert "2015-2020" in result.err


def test_paths_replicates_and_plot(project):
    Path("quotas.csv").write_text("year0,dest,quota\n2020,USA,1000\n2025,USA,unlimited\n")
    Path("push.csv").write_text("orig,factor\nMEX,0\n")
    paths = ("--quotas", "quotas.csv", "--emigration", "push.csv")
    result = project(*paths, "--replicates", 3, "--shard", "--out", "out", "--plot", "out.svg")
    assert result.status == 0, result.err
    accounts = pd.read_csv("out/accounts.csv").set_index(["region", "year0"])
    assert accounts.loc[("United States", 2020), "immigrants"] == pytest.approx(1000)
    assert accounts.loc[("United States", 2025), "immigrants"] > 1e5
    assert not accounts.loc["Mexico", "emigrants"].any()
    spread = pd.read_csv("out/indicator_quantiles.csv").query(
        "year == 2030 and region == 'Namibia'"
    )
    assert (spread["population"].diff().dropna() > 0).all()
    assert "<svg" in Path("out.svg").read_text("utf-8")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--scenario", "medium"], "hmean"),
        (["--start", 2021], "whole number"),
        (["--by-age", "--scenario", "cemr", "--scenario", "cimr", "--replicates", 2], "one --scen"),
    ],
)
def test_errors_leave_nothing(project, arguments, message):
    result = project(*arguments, "--out", "out")
    assert result.status == 1
    assert message in result.err
    assert not Path("out").exists()


def test_the_flows_are_not_overwritten(project):
    before = Path("moves.csv").rename("flows.csv").read_bytes()
    assert project("--flows", "flows.csv", "--out", ".").status == 1
    assert Path("flows.csv").read_bytes() == before
    assert not Path("population.csv").exists()
