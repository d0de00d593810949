import io
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmig as jm
from jaxmig.calibration import load_parameters


def test_the_censuses_as_they_are(run, data):
    ages = data / "ages" / "ipums.csv"
    files = ["--summary", "summary.csv", "--fitted", "fitted.csv", "--save", "fit.json"]
    result = run("schedule", ages, "--out", "-", "--plot", "fit.png", *files)
    assert result.status == 0 and "structural" in result.err
    assert pd.read_csv("summary.csv")["deviance"].round(2).tolist() == [5849.58, 88626.35]
    estimates = pd.read_csv(io.StringIO(result.out))
    schedule = jm.RogersCastro(**load_parameters("fit.json"))
    assert_allclose(estimates.query("term == 'mu2'")["estimate"], schedule.mu2)
    fitted = pd.read_csv("fitted.csv").query("schedule == 'FRA2006'")
    assert_allclose(fitted["fitted"], schedule(fitted["age"].to_numpy() + 0.5)[1])
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")


def test_a_selection_from_eurostat_with_a_prior(run, data):
    where = ["--where", "geo=AT", "--where", "year=2015", "--where", "agedef=COMPLET"]
    tsv = data / "ages" / "eurostat_emigration.tsv"
    result = run("schedule", tsv, *where, "--prior", "mu2=22.5,0.0001", "--out", "fit.csv")
    assert result.status == 0 and "per year of age" in result.err and "peak at age" in result.out
    assert_allclose(pd.read_csv("fit.csv").query("term == 'mu2'")["estimate"], 22.5, rtol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--parameters", "8"], "--parameters takes"),
        (["--prior", "mu2=20"], "NAME=MEAN,SD"),
        (["--out", "ages.csv"], "ages.csv"),
        (["--out", "fit.csv"], "7 ages or more"),
    ],
)
def test_a_failure_is_one_line_and_writes_nothing(run, arguments, message):
    text = "age,rate\n0,0.1\n1,0.2\n"
    Path("ages.csv").write_text(text)
    result = run("schedule", "ages.csv", *arguments)
    assert result.status == 1 and message in result.err and result.err.count("\n") == 1
    assert [path.read_text() for path in Path().iterdir()] == [text]
