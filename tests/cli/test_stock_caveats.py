"""What the commands say of stocks that count citizens or were carried forward, and `flows --of`."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxmig as jm
from jaxmig.plot import overview

PLACES = ["CAN", "DEU", "JPN", "UKR", "USA"]
TYPES = {"CAN": "B", "DEU": "B R", "JPN": "C R", "UKR": "I", "USA": "B C"}
FLOWS = ("flows", "stocks.csv", "--demography", "people.csv")
CARRIED = "check: The stocks of 2020-2024 were mostly carried forward"


def write(places=PLACES, years=(2015, 2020, 2024), change=lambda cells: None):
    """In the last period, only the second and fifth places' stocks were counted."""
    cells = np.random.default_rng(0).uniform(20_000, 60_000, (3, 5, 5)) * (1 - np.eye(5))
    cells[2, :, [0, 2, 3]] = (cells[1] * [1.1, 0, 1.25, 0.9, 0]).T[[0, 2, 3]]
    change(cells)
    stocks = xr.DataArray(cells.round(), {"year": list(years), "orig": places, "dest": places})
    rows = stocks.rename("stock").to_series().reset_index()
    rows.assign(**{"Data type": rows.dest.map(TYPES)}).to_csv("stocks.csv", index=False)
    people = [(place, year, 1e6, 5e4, 5e4) for place in places for year in years]
    columns = ["country", "year", "population", "births", "deaths"]
    pd.DataFrame(people, columns=columns).to_csv("people.csv", index=False)
    return jm.io.read_stocks("stocks.csv"), jm.io.read_demography("people.csv")


def test_the_notes_on_each_country(run):
    stocks, _ = write()
    assert stocks.data_type.to_series().to_dict() == TYPES

    def said(*countries, years=(2015,)):
        return " ".join(jm.tables.caveats(stocks, countries, years))

    assert said() == said("CAN", "USA", "Atlantis") == ""
    assert "JPN count foreign citizens" in said("Japan")
    assert said("DEU") == "The stocks of DEU have refugees added."
    assert "UKR, and imputed" in said("UKR")
    assert "in 3 of 5 destinations" in said(years=None)
    assert "In CAN (2020-2024), the stock" in said("CAN", "DEU", years=None)


@pytest.mark.parametrize("name", ["flows.csv", "flows.parquet", "flows.xlsx"])
def test_a_file_of_flows_remembers(run, name):
    write()
    assert CARRIED in run(*FLOWS, "--by", "type", "--out", name).err
    rows = jm.io.read_frame(name)
    assert list(rows)[3:] == ["da_pb_closed", "year1", "type", "caveat"]
    assert rows.groupby(["year0", "dest"]).caveat.agg(set).map(" ".join).tolist() == [
        *["none", "none", "citizens", "none", "none"],
        *["one factor", "none", "citizens and one factor", "one factor", "none"],
    ]
    with pytest.raises(jm.InputError, match="read_flows"):
        jm.tables.caveats(rows)
    said = " ".join(jm.tables.caveats(jm.io.read_flows(name), ["JPN", "DEU"]))
    assert "in 3 destinations" in said and "of JPN count" in said and "In JPN (2020-2024)," in said


@pytest.mark.parametrize(
    "command",
    [
        "quota flows.csv --demography people.csv",
        "simulate flows.csv --demography people.csv",
        "gravity flows.csv --capitals capitals.csv",
    ],
)
def test_later_commands_say_so_only_if_they_use_the_period(run, command):
    write()
    pd.DataFrame(
        {"country": PLACES, "lat": [45, 52, 36, 50, 39], "lon": [-76, 13, 140, 31, -77]}
    ).to_csv("capitals.csv", index=False)
    run(*FLOWS, "--out", "flows.csv")
    assert run(*command.split()).err.count(CARRIED) == 1
    earlier = run(*command.split(), "--period", 2015)
    assert earlier.status == 0 and "carried" not in earlier.err


def test_sudan_before_it_parted(run):
    def united(cells):
        cells[0, 2, 3] = cells[0, 3, 2] = 0

    stocks, people = write(["EGY", "KEN", "SDN", "SSD", "UGA"], (2005, 2010, 2015), united)
    assert "Sudan until 2005" in " ".join(jm.tables.caveats(stocks, "SSD"))
    assert "Sudan" not in " ".join(jm.tables.caveats(stocks, "KEN"))
    for options, warned in (
        ({}, True),
        ({"periods": [2010]}, False),
        ({"merge": {"SSD": "SDN"}}, False),
    ):
        notes = jm.tables.estimate_flows(stocks, people, methods="sd_rev_neg", **options).notes
        assert ("Sudan until 2005" in " ".join(notes)) == warned


def test_an_artefact_of_the_closed_balance_is_named_with_both_figures(run):
    def rise(cells):
        cells[1, 3, 1] += 300_000  # which the populations, births and deaths do not show

    write(change=rise)
    methods = ("--method", "da_min_closed", "--method", "da_min_open")
    result = run(*FLOWS, *methods, "--period", 2015, "--out", "flows.csv", "-v")
    (check,) = [line for line in result.err.splitlines() if "may be artefacts" in line]
    rows = pd.read_csv("flows.csv")
    low, high = np.sort(rows[["da_min_closed", "da_min_open"]].to_numpy()).T
    apart = (high > 2 * low) & (high >= max(1000, 0.001 * rows.da_min_closed.sum()))
    assert check.startswith("check:") and check.count("against") == apart.sum() > 0
    for row in rows[apart].itertuples():
        figures = f"{row.da_min_closed:,.0f} against {row.da_min_open:,.0f}"
        assert f"{row.orig} to {row.dest} in 2015-2020 ({figures})" in check


@pytest.mark.parametrize("method", ["da_pb_closed", "sd_rev_neg"])
def test_a_countrys_moves_are_those_of_the_whole_estimate(run, method):
    stocks, people = write()
    found = jm.tables.country_flows(stocks, people, ["Japan", "CAN"], method=method)
    cube = jm.tables.estimate_flows(stocks, people, methods=method, by="birthplace")[method].load()
    for country in ("JPN", "CAN"):
        own, left = found.sel(region=country), cube.sel(origin=country)
        came = cube.sel(destination=country).sum("origin")
        np.testing.assert_allclose(own.arrivals, came)
        np.testing.assert_allclose(own.returns, came.sel(birthplace=country))
        np.testing.assert_allclose(own.departures, left.sum("destination"))
        np.testing.assert_allclose(own.homeward, np.diagonal(left, axis1=1, axis2=2))
    # A bar's height is a yearly figure, so the four years to 2024 are not drawn too low.
    heights = np.array([bar.get_height() for bar in overview(found).patches]).reshape(-1, 2, 2)
    yearly = found.sel(region="JPN").sum("birthplace") / (found.year1 - found.year0)
    np.testing.assert_allclose(heights.sum(0), [yearly.arrivals, -yearly.departures])


def test_one_country_on_the_screen(run, tmp_path):
    write()
    alone = run(*FLOWS, "--of", "Japan", "--plot", "japan.svg")
    assert "check: The stocks of JPN count foreign citizens" in alone.err
    assert (tmp_path / "japan.svg").stat().st_size
    assert run(*FLOWS, "--of", "Japan", "--out", "flows.csv").out.endswith(alone.out)
    rows = pd.read_csv("flows.csv")
    lines = [" ".join(line.split()) for line in alone.out.splitlines()]
    for name, side in (("Arrivals", "dest"), ("Departures", "orig")):
        totals = rows[rows[side] == "JPN"].groupby("year0").da_pb_closed.sum()
        assert f"{name} {totals[2015]:,.0f} {totals[2020]:,.0f}" in lines
    assert "stocks have no Peru" in run(*FLOWS, "--of", "Peru").err
    assert "no flows of UKR" in run(*FLOWS, "--of", "UKR", "--merge", "UKR=DEU").err
    assert "need --out" in run(*FLOWS, "--of", "JPN", "--by", "type").err


def test_the_real_stocks(data):
    stocks = jm.io.read_stocks(data / "stocks/un_2024.csv.gz")
    *earlier, last = jm.tables.one_factor_periods(stocks)
    assert (len(last.one_factor), last.judged) == (133, 196)
    assert {"UKR", "ARE"} <= set(last.one_factor)
    assert not any(period.carried_forward for period in earlier)
    assert "South Sudan until 2005" in " ".join(jm.tables.caveats(stocks, "SDN"))
