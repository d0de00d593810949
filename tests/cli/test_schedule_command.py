import io
import warnings
from pathlib import Path

import numpy as np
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


def test_a_posterior_with_a_retirement_peak_is_readable_and_opens_in_arviz(run):
    ages = np.arange(0, 90, 2)
    values = jm.RogersCastro.standard().parameters
    truth = jm.RogersCastro(**values, a3=1e-4, alpha3=0.6, mu3=80.0, lambda3=0.1)
    counts = np.random.default_rng(0).poisson(2e5 * truth(ages * 1.0))
    pd.DataFrame({"age": ages, "migrants": counts, "population": 2e5}).to_csv("a.csv", index=False)
    sampling = ("--posterior", "--draws", 40, "--chains", 2, "--save-draws", "draws.nc")
    done = run("schedule", "a.csv", "--exact-ages", "--parameters", 11, *sampling, "--out", "e.csv")
    assert done.status == 0, done.err
    assert "mu3" not in done.out and "R-hat" in done.out
    age = float(done.out.split("retirement_age")[1].split()[0])
    assert age == pytest.approx(80 + np.log(0.1 / 0.6) / 0.1, abs=0.5)
    assert list(pd.read_csv("e.csv"))[-3:] == ["r_hat", "ess_bulk", "ess_tail"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz

        draws = arviz.from_netcdf("draws.nc")
    assert draws.posterior["retirement_age"].shape == (2, 40, 1)
    assert float(draws.posterior["retirement_age"].mean()) == pytest.approx(age, abs=0.5)
    assert draws.sample_stats["diverging"].dtype == bool
