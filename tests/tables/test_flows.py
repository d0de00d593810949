import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxmig as jm

EXAMPLE = jm.datasets.abel_example(natural_change=True)
WORLD = jm.datasets.synthetic_world(4)
A, B, C, D = WORLD.region.values.tolist()


def test_arguments_are_aligned_by_name():
    expected = jm.flows_from_stocks(**{k: v.to_numpy() for k, v in EXAMPLE.items()}, balance="open")
    result = jm.tables.flows_from_stocks(
        EXAMPLE.start.to_pandas(),
        EXAMPLE.end.transpose()[::-1],
        EXAMPLE.births.to_series()[::-1],
        EXAMPLE.deaths.to_series().to_dict(),
        balance="open",
        by_birthplace=True,
    )
    np.testing.assert_allclose(result.by_birthplace, expected.by_birthplace())
    assert "outside world" in result.notes[0]


def test_other_dimensions_are_batches():
    both = EXAMPLE * xr.DataArray([1, 2], {"sex": ["female", "male"]})
    weight = xr.DataArray([0.5, 0.6, 0.7, 0.8], {"birthplace": list("DCBA")})
    flows = jm.tables.flows_from_stocks(**both, weight=weight, balance="open").flows
    single = jm.flows_from_stocks(
        **{k: v.to_numpy() for k, v in EXAMPLE.items()},
        weight=weight.data[::-1, None],
        balance="open",
    )
    np.testing.assert_allclose(flows.sel(sex="male"), 2 * single.flows)


def test_errors_name_the_country():
    with pytest.raises(jm.InputError, match="residence C"):
        jm.tables.flows_from_stocks(
            EXAMPLE.start, EXAMPLE.end, EXAMPLE.births * [1, 1, -1, 1], balance="open"
        )


def test_intervals_hold_the_estimate():
    bounds = jm.tables.flow_intervals(jax.random.key(0), **EXAMPLE, balance="open", error=0.01)
    flows = jm.tables.flows_from_stocks(**EXAMPLE, balance="open").flows
    assert ((bounds.lower <= flows) & (flows <= bounds.upper)).all()


def test_more_foreign_born_than_people():
    world = WORLD.copy(deep=True)
    foreign = world.stocks.sel(year=2020, residence=B).sum().item()
    world.population.loc[2020, B] = foreign / 1.2
    period = jm.tables.period_stocks(world.stocks, world, 2015, 2020)
    assert period.end.min() == 0
    np.testing.assert_allclose(period.end.sum("birthplace"), world.population.sel(year=2020))
    assert f"{B} ({foreign / 6:,.0f})" in period.notes[0]


def test_a_population_in_thousands_is_refused():
    world = WORLD.assign(population=WORLD.population / 1000)
    with pytest.raises(jm.InputError, match="not in thousands"):
        jm.tables.period_stocks(WORLD.stocks, world, 2015, 2020)


def test_stocks_of_one_sex_get_the_demography_of_that_sex():
    women = WORLD.stocks.expand_dims(sex=["female"])
    people = WORLD[["population", "births", "deaths"]] * xr.DataArray(
        [1, 3], {"sex": ["female", "male"]}
    )
    period = jm.tables.period_stocks(women, people, 2015, 2020)
    np.testing.assert_allclose(period.end.sum("birthplace"), WORLD.population.sel(year=2020))
    assert "Used only females" in period.notes[0]
    assert "Check that" in jm.tables.period_stocks(women, WORLD, 2015, 2020).notes[0]
    with pytest.raises(jm.InputError, match="demography has no figures for the sex"):
        jm.tables.period_stocks(women, WORLD, 2015, 2020, sex="female")


def test_a_residence_that_reports_at_one_date_only_is_named():
    stocks = WORLD.stocks.copy()
    stocks.loc[2020, :, B] = 0
    (note,) = jm.tables.period_stocks(stocks, WORLD, 2015, 2020).notes
    assert f"at one date only, so all of them count as moves: {B}" in note


def test_a_short_period_has_its_own_births():
    period = jm.tables.period_stocks(
        WORLD.stocks.assign_coords(year=[2015, 2019]), WORLD, 2015, 2019
    )
    np.testing.assert_allclose(period.births, 0.8 * WORLD.births[0])


def test_merged_places_lose_nobody():
    period = jm.tables.period_stocks(WORLD.stocks, WORLD, 2015, 2020, merge={B: A, C: B})
    assert period.residence.values.tolist() == [A, D]
    np.testing.assert_allclose(period.end.sum(), WORLD.population[1].sum())
    np.testing.assert_allclose(period.end.loc[A, D], WORLD.stocks.loc[2020, [A, B, C], D].sum())
    for merge, message in [
        ({"Nowhere": A}, "Cannot merge Nowhere"),
        ({A: B, B: A}, "back to itself"),
    ]:
        with pytest.raises(jm.InputError, match=message):
            jm.tables.period_stocks(WORLD.stocks, WORLD, 2015, 2020, merge=merge)


def test_dropped_places_are_reported_with_their_size():
    stocks = WORLD.stocks.drop_sel(birthplace=C, residence=C)
    notes = jm.tables.period_stocks(stocks, WORLD.drop_sel(region=D), 2015, 2020).notes
    size = stocks.loc[2020, D].sum() + stocks.loc[2020, :, D].sum()
    assert f"{D} ({size.item():,.0f})" in notes[0]
    assert f"{C} ({WORLD.population.loc[2020, C].item():,.0f})" in notes[1]


def test_great_circles():
    places = pd.DataFrame(
        {"lat": [0, 0, 90], "lon": [0, 180, 5]}, index=["here", "opposite", "pole"]
    )
    distance = jm.tables.great_circle_distances(places).sel(origin="here")
    np.testing.assert_allclose(distance, np.pi * 6371 * np.array([0, 1, 0.5]))


def test_the_offset_fills_gaps_and_has_no_unit():
    pairs = pd.Series({(A, B): 2.0, (A, C): 8.0, (C, B): 4.0}).rename_axis(
        ["origin", "destination"]
    )
    offset = jm.tables.distance_offset(pairs, [A, B, C, D])
    np.testing.assert_allclose(1 / offset.loc[A], [1, 2, 8, 4])
    np.testing.assert_allclose(offset, offset.T)
    np.testing.assert_allclose(jm.tables.distance_offset(1000 * pairs, [A, B, C, D]), offset / 1000)
    assert D in offset.notes[0]
    with pytest.raises(jm.InputError, match=f"positive.*origin {A}, destination {B}"):
        jm.tables.distance_offset(0 * pairs, [A, B])
