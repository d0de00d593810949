"""Baselines, what-ifs and flows by sex and age in labelled projections."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxmig as jm
from jaxmig import projection, tables

rng = np.random.default_rng(3)
REGIONS, AGES, SEXES = ["MEX", "USA", "CAN"], np.arange(0, 75, 5), ["female", "male"]
PAIR = {"origin": REGIONS, "destination": REGIONS}
MOVES = np.array([[0, 900, 100], [200, 0, 300], [10, 400, 0.0]])
WORLD = xr.Dataset(
    {
        "population": (("region", "sex", "age"), rng.uniform(500, 1500, (3, 2, 15))),
        "death_rate": ("age", 0.001 * np.exp(0.06 * AGES)),
        "fertility": ("age", 0.1 * ((AGES >= 20) & (AGES < 40))),
        "net_migration": (("year0", "region"), np.outer([1, 2, -1], [-300.0, 200, 100])),
    },
    {"region": REGIONS, "sex": SEXES, "age": AGES, "year0": [2020, 2025, 2030]},
)
FLOWS = xr.DataArray(MOVES, PAIR)
SPAN = {"start": 2020, "end": 2035}


def periods(*scales):
    years = 2020 - 5 * np.arange(len(scales), 0, -1)
    return FLOWS * xr.DataArray(
        np.array(scales)[..., None] ** np.array([1, 0, 0]), {"year0": years, "origin": REGIONS}
    )


def net(result):
    return (result["immigrants"] - result["emigrants"]).sum(["sex", "age"])


def test_a_trend_is_found_again():
    rates, level = np.zeros((16, 600)), rng.normal(0, 4, 600)
    for t in range(1, 16):
        rates[t] = level + 0.4 * (rates[t - 1] - level) + rng.normal(0, 1 + abs(level) / 2)
    known, later = rates[2:13], rates[13:]
    trend = projection.fit_trend(known)
    errors = later - trend.forecasts(known, np.arange(3))[-1]
    assert trend.fading < 0.2
    assert abs(errors).mean() < 0.9 * abs(later - known[-1]).mean()


def test_history_lets_a_crisis_fade_and_ignores_what_comes_after_the_start():
    crisis = periods(1, 4, 1.1, 0.9, 1, 4)
    last, history = (tables.project(WORLD, crisis, **SPAN, baseline=x) for x in ("last", "history"))
    assert abs(net(history).sel(region="MEX")[-1]) < 0.6 * abs(net(last).sel(region="MEX")[-1])
    later = xr.concat([crisis, 9 * FLOWS.expand_dims(year0=[2020])], "year0")
    again = tables.project(WORLD, later, **SPAN, baseline="history")
    np.testing.assert_allclose(again["population"], history["population"])
    with pytest.raises(jm.InputError, match="two periods"):
        tables.project(WORLD, FLOWS, **SPAN, baseline="history")


def test_wpp_has_the_net_migration_and_does_not_undo_a_what_if():
    options = SPAN | {"baseline": "wpp", "what_if": "USA -25% from 2025"}
    result = tables.project(WORLD, periods(1, 2), **options)
    np.testing.assert_allclose(net(result.sel(case="baseline")), WORLD["net_migration"], 1e-7)
    before, after = result["flows"].sel(destination="USA").sum("origin")
    np.testing.assert_allclose(after / before, [1, 0.75, 0.75], 1e-7)
    changes = tables.what_if_changes(result).sel(case="change")
    np.testing.assert_allclose(changes["turned_away"].sel(region="USA")[1], before[1] / 4, 0.02)
    assert changes["working_age"].sel(region="USA", year=2035) < 0
    assert not changes["population"].sel(year=2025).any()


def test_a_bloc_shares_the_quota_of_a_what_if():
    options = {"what_if": "North =500", "blocs": {"North": ["USA", "CAN"]}, "scenario": "cmig"}
    result = tables.project(WORLD, FLOWS, **SPAN, **options)
    np.testing.assert_allclose(
        result["flows"].sel(case="what_if", year0=2025), MOVES * [[0.5], [1], [1]]
    )
    frame = tables.projection_tables(result)["what_if"].set_index(["year", "region"]).loc[2035]
    assert list(frame["kind"]) == ["region"] * 3 + ["bloc", "all"]
    changes = frame["population_change"]
    assert changes["North"] == pytest.approx(changes["USA"] + changes["CAN"])


def test_flows_by_type_exempt_their_returns():
    typed = FLOWS * xr.DataArray([0.7, 0.3], {"type": ["outward", "return"]})
    options = SPAN | {"scenario": "cmig", "quota": {"USA": 0}}
    exempt = tables.project(WORLD, typed, **options)
    np.testing.assert_allclose(exempt["flows"].sel(destination="USA")[0], 0.3 * MOVES[:, 1])
    counted = tables.project(WORLD, typed, **options, exempt_returns=False)
    assert not counted["flows"].sel(destination="USA").any()
    assert any("count against the quotas" in note for note in counted.attrs["notes"])
    with pytest.raises(jm.InputError, match="must be known"):
        tables.project(WORLD, FLOWS, **options, exempt_returns=True)


def test_flows_by_sex_and_by_wider_ages_are_reproduced():
    shares = xr.DataArray(
        rng.dirichlet(np.ones(6), (3, 3)).reshape(3, 3, 2, 3),
        PAIR | {"sex": SEXES[::-1], "age": [0, 15, 50]},
    )
    result = tables.project(WORLD, FLOWS * shares, **SPAN)
    found = tables.flows_by_age(result.isel(year0=0)).sel(sex=SEXES[::-1])
    grouped = np.add.reduceat(found.transpose(*shares.dims).to_numpy(), [0, 3, 10], axis=-1)
    np.testing.assert_allclose(grouped, FLOWS * shares)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"baseline": "medium"}, "history"),
        ({"what_if": "USA -25% from 2035"}, "after the last step"),
        ({"what_if": "USA less"}, "Cannot read"),
        ({"merge": {"CAN": "USA"}}, "goes with stocks"),
        ({"stocks": pd.DataFrame()}, "take the place of flows"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(jm.InputError, match=message):
        tables.project(WORLD, FLOWS, **SPAN, **options)


def test_shadow_prices_by_birthplace_against_a_second_run():
    years = {"year": [2010, 2015, 2020]}
    people = WORLD["population"].expand_dims(years)
    events = (0.06 * people.sum("age"))[:2].rename(year="year0")
    world = WORLD.drop_dims("year0").assign(population=people, births=events, deaths=events)
    places = {"birthplace": REGIONS, "residence": REGIONS}
    stocks = xr.DataArray([1.0, 1.3, 1.5], years) * xr.DataArray(MOVES, places)
    options = {"stocks": stocks, "start": 2020, "end": 2030}

    def foreign_born(places):
        result = tables.project(world, **options, quota={"USA": places})
        return float(result["foreign_born"].sel(region="USA", year=2030).sum())

    found = tables.projection_sensitivity(
        world, outcome="foreign_born", of="USA", quota={"USA": 100}, **options
    )
    prices = found["shadow_price"].sel(destination="USA").to_numpy()
    assert 0 < prices[0] < prices[1] < 1, "earlier arrivals have had more time to leave"
    assert prices.sum() == pytest.approx((foreign_born(101) - foreign_born(99)) / 2, 1e-4)
    assert "returning" in set(tables.projection_tables(found)["sensitivities"]["parameter"])
