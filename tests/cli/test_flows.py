from pathlib import Path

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
