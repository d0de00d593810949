from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import jaxmig as jm

WORLD = jm.datasets.synthetic_world(4)
FLOWS = ("flows", "stocks.csv", "--demography", "people.csv", "--out", "flows.csv")


@pytest.fixture
def files(run):
    WORLD.stocks.rename("stock").to_series().to_csv("stocks.csv")
    events = WORLD[["births", "deaths"]].drop_vars("year1").rename(year0="year")
    events.merge(WORLD.population, join="outer").to_dataframe().to_csv("people.csv")
    WORLD.distance.to_series().to_csv("distance.csv")
    places = {"country": WORLD.region, "lat": [0, 10, 20, 50], "lon": [5, 0, 70, -20]}
    pd.DataFrame(places).to_csv("capitals.csv", index=False)


def test_distances_reach_the_fit(run, files):
    found = []
    for extra in ([], ["--capitals", "capitals.csv"], ["--distance", "distance.csv"]):
        assert run(*FLOWS, *extra).status == 0
        found.append(pd.read_csv("flows.csv", index_col=["year0", "orig", "dest"]).da_pb_closed)
    expected = jm.tables.estimate_flows(WORLD.stocks, WORLD, distance=WORLD.distance)
    np.testing.assert_allclose(found[2], expected.da_pb_closed.to_series()[found[2].index])
    assert not np.allclose(found[0], found[1]) and not np.allclose(found[1], found[2])


@pytest.mark.parametrize("by", ["birthplace", "type", "age"])
def test_the_parts_of_a_file_add_up_when_it_is_read(run, files, by):
    assert run(*FLOWS).status == 0
    whole = jm.io.read_flows("flows.csv")
    assert run(*FLOWS, "--by", by).status == 0
    assert list(pd.read_csv("flows.csv"))[3:6] == ["da_pb_closed", "year1", by]
    found = jm.io.read_flows("flows.csv")
    np.testing.assert_allclose(found, whole, atol=1e-4)
    assert found.year1.item() == 2020


def test_a_demography_of_everybody_does_not_serve_flows_of_one_sex(run, files):
    assert run(*FLOWS).status == 0
    pd.read_csv("flows.csv").assign(sex="female").to_csv("women.csv", index=False)
    refused = run("quota", "women.csv", "--demography", "people.csv")
    assert refused.status == 1 and "no population of the sex female" in refused.err
    people = pd.read_csv("people.csv")
    shares = {"F": 0.4, "M": 0.6}
    by_sex = [people.assign(sex=k, population=x * people.population) for k, x in shares.items()]
    pd.concat(by_sex).to_csv("sexes.csv", index=False)
    assert run("quota", "women.csv", "--demography", "sexes.csv", "--out", "out").status == 0
    total = pd.read_csv("out/regions.csv").population.sum()
    assert total == pytest.approx(0.4 * WORLD.population.sel(year=2015).sum().item())
    assert jm.io.read_flows("out/flows.csv", column="flow").sex == "female"


def test_replicates_and_the_picture(run, files):
    result = run(*FLOWS, "--method", "da_min_open", "--replicates", 30, "--plot", "flows.svg")
    flows = pd.read_csv("flows.csv")
    assert "90% of 30 replicates" in result.err and Path("flows.svg").exists()
    assert (flows.da_min_open_lower < flows.da_min_open_upper).any()


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (["--period", "1999"], "Choose 2015"),
        (["--method", "best"], "da_pb_closed"),
        (["--merge", "TWN"], "FROM=TO"),
        (["--merge", "TWN=CHN"], "Cannot merge TWN"),
        (["--sex", "female"], "not split by sex|only for both"),
        (["--error", "0.2"], "need --replicates"),
        (["--plot", "flows.json"], ".png, .svg or .pdf"),
        (["--wpp", "."], "either"),
        (["--out", "stocks.csv"], "input"),
        (["--device", "abacus"], "no abacus device"),
        (["--method", "mig_rate", "--distance", "distance.csv"], "no effect"),
    ],
)
def test_a_mistake_gets_one_line_and_no_file(run, files, extra, message):
    result = run(*FLOWS, *extra)
    assert result.status == 1 and not Path("flows.csv").exists()
    assert result.err.count("\n") == 1 and any(part in result.err for part in message.split("|"))


def test_the_screen_has_the_files_totals(run, files):
    shown = run(*FLOWS, "--by", "birthplace").out.splitlines()[-1].split()
    assert shown == ["2015-2020", f"{pd.read_csv('flows.csv').da_pb_closed.sum():,.0f}"]
    assert run(*FLOWS[:-1], "-").out.count("\n") == 1 + 4 * 3


def test_replicates_that_would_fill_the_disk_are_refused(run, files, monkeypatch):
    monkeypatch.setattr("shutil.disk_usage", lambda folder: SimpleNamespace(free=2e8))
    result = run(*FLOWS, "--replicates", 10**7)
    # Each replicate is a table of 4 by 4 doubles.
    assert result.status == 1 and "10,000,000 replicates would need about 1.3 GB" in result.err
    assert "0.2 GB is free" in result.err and not Path("flows.csv").exists()
