from pathlib import Path

import numpy as np
import pandas as pd
import pytest


def test_the_reference_fit(run, data):
    files = ["--out", "estimates.csv", "--fitted", "fitted.csv", "--plot", "fit.png"]
    flows, cepii = data / "flows/abel_cohen.csv.gz", data / "world/cepii.csv"
    result = run("gravity", flows, "--covariates", cepii, *files)
    assert result.status == 0 and "of 36,672 flows" in result.out and "SSD" in result.err
    table = pd.read_csv("estimates.csv")
    assert table["term"].tolist() == ["log(distcap)", "contig", "comlang_off", "colony"]
    np.testing.assert_allclose(
        table["estimate"], [-1.049777, 0.705664, 0.655891, 1.499666], atol=1e-6
    )
    np.testing.assert_allclose(table["standard_error"], [0.0469, 0.1418, 0.1296, 0.1219], atol=5e-5)
    totals = pd.read_csv("fitted.csv").groupby("dest")[["observed", "fitted"]].sum()
    np.testing.assert_allclose(totals["fitted"], totals["observed"], rtol=1e-9)
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")


@pytest.fixture
def files(run):
    """Two periods of flows that are exactly the product of the populations over the distance."""
    people = {"AUT": 9e3, "BEL": 11e3, "CHE": 8e3, "DEU": 83e3}
    rows = [
        (year, a, b, (3 + i * j), people[a] * people[b] / (3 + i * j) / year)
        for year in (2010, 2015)
        for i, a in enumerate(people)
        for j, b in enumerate(people)
        if a != b
    ]
    pd.DataFrame(rows, columns=["year0", "orig", "dest", "km", "flow"]).to_csv("f.csv", index=False)
    pd.Series(people).to_csv("people.csv", header=False)


def test_a_panel_with_populations_and_a_column_of_the_flows(run, files):
    options = ["--panel", "--constraint", "none", "--exposure", "origin_population", "--out", "-"]
    terms = ["--term", "log(km)", "--term", "log(destination_population)"]
    result = run("gravity", "f.csv", "--population", "people.csv", *terms, *options)
    assert result.status == 0, result.err
    estimates = [float(line.split(",")[1]) for line in result.out.splitlines()[1:]]
    assert estimates == pytest.approx([-1, 1])


def test_the_log_normal_model_recovers_an_exact_law_and_says_what_it_means(run, files):
    options = ["--family", "lognormal", "--constraint", "none", "--term", "log(km)"]
    terms = ["--term", "log(origin_population) + log(destination_population)"]
    result = run("gravity", "f.csv", "--population", "people.csv", *options, *terms)
    assert result.status == 0, result.err
    assert "x 0.5 if km doubles" in result.out and "x 2 if origin_population doubles" in result.out
    assert f"constant is {-np.log(2015):.4g}" in result.out and "logarithms is 1.000" in result.out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--term", "gdp"], "needs the variable 'gdp'"),
        (["--term", "km", "--pair-effects"], "need --panel"),
        (["--term", "km", "--period", "1990"], "1990"),
        (["--term", "km", "--min-flow", "1"], "--min-flow is for the lognormal"),
        (["--term", "km", "--family", "lognormal", "--min-flow", "1e9"], "No flow is above"),
        (["--term", "km", "--fitted", "f.csv"], "f.csv"),
    ],
)
def test_a_mistake_gets_one_line_and_no_output(run, files, options, message):
    result = run("gravity", "f.csv", "--out", "estimates.csv", *options)
    assert result.status == 1 and message in result.err and result.err.count("\n") == 1
    assert not Path("estimates.csv").exists()


def test_the_other_columns_of_the_flows_are_the_default_covariates(run, data):
    done = run("gravity", data / "flows/korea.csv")
    assert done.status == 0, done.err
    assert "log(dist_cent)" in done.out and "contig" in done.out
    terms = " ".join(line.split()[0] for line in done.out.split("\n\n")[1].splitlines())
    assert "flow" not in terms and "orig_pop" not in done.out


def test_other_estimates_of_the_flows_are_no_covariates(run):
    Path("f.csv").write_text("orig,dest,flow,lower,upper\nA,B,5,1,9\nB,A,3,1,8\n")
    done = run("gravity", "f.csv")
    assert done.status == 1 and "Give --covariates" in done.err


def test_flows_by_type_without_covariates_are_told_to_give_some(run):
    Path("f.csv").write_text("orig,dest,flow,type\nA,B,1,outward\nA,B,2,return\nB,A,3,outward\n")
    assert "no covariates" in run("gravity", "f.csv").err


def test_a_log_normal_fit_counts_its_own_flows_and_warns_of_a_wild_total(run, files):
    flows = pd.read_csv("f.csv").assign(unused=range(24))
    flows.loc[[13, 16, 17, 20, 22], "flow"] = 1e-30
    flows.loc[12, "km"] = np.nan
    flows[["year0", "orig", "dest", "flow"]].to_csv("f.csv", index=False)
    flows[["year0", "orig", "dest", "unused", "km"]].to_csv("c.csv", index=False)
    options = ["--family", "lognormal", "--constraint", "none", "--term", "log(km)"]
    terms = ["--term", "log(origin_population) + log(destination_population)"]
    done = run(
        "gravity", "f.csv", "--covariates", "c.csv", "--population", "people.csv", *options, *terms
    )
    assert "of 11 flows" in done.out and "5 of the 11 flows in the fit" in done.err
    assert "Do not use this fit" in done.out and "unused" not in done.err
