"""The real world's flows, against Abel and Cohen's published estimates."""

import numpy as np
import pandas as pd
import pytest

import jaxmig as jm

METHODS = ["sd_drop_neg", "sd_rev_neg", "mig_rate", "da_min_open", "da_min_closed", "da_pb_closed"]
MERGE = {"TWN": "CHN"}


@pytest.fixture(scope="module")
def world(data):
    return (
        jm.io.read_stocks(data / "stocks/un_2020.csv"),
        jm.io.read_demography(data / "world/demography.csv"),
    )


@pytest.fixture(scope="module")
def latest(world):
    return jm.tables.period_stocks(*world, 2015, 2020, merge=MERGE)


def test_the_command_reproduces_every_published_cell(data, run):
    result = run(
        *("flows", data / "stocks/un_2020.csv", "--demography", data / "world/demography.csv"),
        "--verbose",
        *("--merge", "TWN=CHN", "--out", "flows.csv", *(f"--method={name}" for name in METHODS)),
    )
    assert result.status == 0
    ours = pd.read_csv("flows.csv", index_col=["year0", "orig", "dest"])
    assert len(ours) == 6 * 200 * 199 and (ours >= 0).all(axis=None)
    recent = ours.loc[[2010, 2015], METHODS]
    published = pd.read_csv(data / "flows/abel_cohen.csv.gz", index_col=["year0", "orig", "dest"])
    np.testing.assert_allclose(recent, published.loc[recent.index, METHODS], atol=10, rtol=0)
    for reported in ("Merged TWN into CHN", "XXX (12,", "SSD (95,640)", "CUW (5,279)"):
        assert reported in result.err


def test_outward_return_and_transit_flows(data, latest):
    ours = jm.tables.flows_from_stocks(**latest)
    published = pd.read_csv(data / "flows/abel_cohen_by_type.csv.gz").query("year0 == 2015")
    for name, kind in {"outward": "outward", "returning": "return", "transit": "transit"}.items():
        cells = ours[name].to_series()
        expected = published[published.type == kind].set_index(["orig", "dest"]).da_pb_closed
        np.testing.assert_allclose(cells, expected.loc[cells.index], atol=10, rtol=0)


def test_the_balance_of_2012_is_refused_on_real_data(latest):
    with pytest.raises(
        jm.InfeasibleError, match=r'\d+ cells negative.*birthplace [A-Z]{3}.*"open"'
    ):
        jm.tables.flows_from_stocks(**latest, balance="open_2012")


def test_a_fit_with_distances_is_right_to_a_hundredth_of_a_person(data, latest):
    distance = jm.tables.great_circle_distances(jm.io.read_capitals(data / "world/capitals.csv"))
    offset = jm.tables.distance_offset(distance, latest.residence.values)
    ours = jm.tables.flows_from_stocks(**latest, offset=offset)
    start, end, seed = ours.start.to_numpy(), ours.end.to_numpy(), offset.to_numpy()
    stay, expected = np.minimum(start, end), 0
    for share, rows, cols in ((0.87, start - stay, end - stay), (0.13, start, end)):
        b = cols
        for _ in range(200):
            a = rows / (b @ seed.T)
            b = cols / (a @ seed)
        expected += share * seed * (a.T @ b) * (1 - np.eye(200))
    np.testing.assert_allclose(ours.flows, expected, atol=0.01, rtol=0)


def test_the_world_bank_decades(data, world):
    stocks = jm.io.read_stocks(data / "stocks/world_bank.csv.gz")
    flows = jm.tables.estimate_flows(stocks, world[1], methods=["da_min_open", "da_pb_closed"])
    totals = flows.sum(["origin", "destination"]) / 1000
    np.testing.assert_allclose(totals.da_min_open, [32_283, 42_077, 42_505, 54_105], rtol=0.01)
    assert (totals.da_pb_closed > totals.da_min_open).all()
    assert any("Merged SRB into SCG" in note for note in flows.notes)
    assert any("Births exceed the natives" in note for note in flows.notes)


def test_a_wpp_folder_and_the_two_sexes(data, world, latest):
    wpp = jm.io.read_demography(data / "wpp2019")
    female, male = (
        jm.tables.period_stocks(world[0], wpp, 2015, 2020, merge=MERGE, sex=sex)
        for sex in ("female", "male")
    )
    for name in latest:
        np.testing.assert_allclose(female[name] + male[name], latest[name], atol=5, rtol=1e-6)
    assert 1.12 < (male.births / female.births).sel(residence="CHN") < 1.14
    assert 40e6 < jm.tables.flows_from_stocks(**female).flows.sum() < 50e6
