"""A flow table keeps its period, sex, age, birthplace and type in every labelled verb."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jaxmig as jm
from jaxmig import io, tables

PLACES = ["ESP", "PER", "CHL"]
MOVES = xr.DataArray(
    [[0, 50.0, 10], [400, 0, 30], [20, 60, 0]], {"origin": PLACES, "destination": PLACES}
)
PEOPLE = xr.DataArray([4000.0, 3000, 2000], {"region": PLACES})
SHARE = xr.DataArray([0.25, 0.75], {"sex": ["female", "male"]})


def periods(*years):
    dates = {"year0": list(years[:-1]), "year1": ("year0", list(years[1:]))}
    return (MOVES * xr.DataArray(np.arange(1, len(years)), dims="year0")).assign_coords(dates)


def notes(result):
    return " ".join(result.attrs["notes"])


@pytest.mark.parametrize("form", [lambda x: x, lambda x: io.flows_frame(x, last=["sex", "type"])])
def test_parts_add_up_and_the_period_stays(form):
    kinds = xr.DataArray([0.5, 0.3, 0.2], {"type": ["outward", "return", "transit"]})
    parts = (periods(2015, 2020, 2024) * SHARE * kinds).rename("da_min_open")
    found = tables.revealed_preferences(form(parts), PEOPLE * SHARE)
    assert found.sel(origin="PER", destination="ESP") == pytest.approx(800 / 3000)
    assert (found.year0, found.year1) == (2020, 2024) and "sex" not in found.coords
    assert "Added up the flows over sex" in notes(found)


def test_a_total_beside_its_parts_is_not_counted_twice():
    flows = MOVES * xr.DataArray([0.25, 0.75, 1], {"sex": ["F", "M", "Total"]})
    assert_allclose(tables.arrivals_as_quotas(flows), MOVES.sum("origin"))


def test_a_birthplace_is_a_part_only_beside_an_origin():
    frame = io.flows_frame(MOVES * xr.DataArray([0.5, 0.5], {"birthplace": ["PER", "CHL"]}))
    alone = io.flows_frame(MOVES).rename(columns={"orig": "birthplace"})
    for flows in (frame, alone):
        assert tables.arrivals_as_quotas(flows).sel(destination="ESP") == 420
    emigrants = tables.flow_measures(frame).emigrants
    assert emigrants.sel(birthplace="CHL", region="PER") == 215


def test_flows_of_one_sex_meet_the_population_of_that_sex():
    women = (periods(2020, 2024) * SHARE).sel(sex=["female"])
    given = tables.quota_inputs(women, PEOPLE * SHARE)
    assert_allclose(given.population, PEOPLE / 4)
    result = tables.allocate(PEOPLE * SHARE, given.preferences)
    assert_allclose(result.flows, MOVES / 4)
    last = tables.quota_tables(result)["flows"].iloc[0, -3:]
    assert last.to_dict() == {"year0": 2020, "year1": 2024, "sex": "female"}
    drawn = tables.simulate_counts(0, PEOPLE * SHARE, given.preferences)
    assert drawn.population.sum() == 2250 and (drawn.sex, drawn.year1) == ("female", 2024)
    assert "does not say so" in notes(tables.quota_inputs(women, PEOPLE))
    with pytest.raises(jm.InputError, match="sex female, but `population` of male"):
        tables.quota_inputs(women, (PEOPLE * SHARE).sel(sex="male"))


@pytest.mark.parametrize(
    ("flows", "years", "guessed"),
    [
        (periods(2015, 2020, 2024), [2020, 2024, 2028], False),
        (periods(2000, 2010), [2000, 2010, 2020], False),
        (periods(1990, 2000, 2010, 2020).drop_vars("year1"), [2010, 2020, 2030], True),
        (periods(2000, 2015, 2020).drop_vars("year1"), [2015, 2020, 2025], True),
    ],
)
def test_a_walk_takes_the_length_of_its_flows(flows, years, guessed):
    given = tables.quota_inputs(flows, PEOPLE)
    drawn = tables.simulate_counts(0, given.population, given.preferences, periods=2)
    assert (drawn.year0.values.tolist(), drawn.year1.values.tolist()) == (years[:-1], years[1:])
    assert ("if not, give width" in notes(drawn)) == guessed


def test_a_former_state_has_the_population_of_its_successors():
    flows = MOVES.assign_coords(origin=["ESP", "PER", "SCG"], destination=["ESP", "PER", "SCG"])
    people = {"Spain": 4000, "Peru": 3000, "Serbia": 1500, "Montenegro": 500}
    given = tables.quota_inputs(flows, people)
    assert_allclose(given.population, PEOPLE)
    assert_allclose(given.preferences, tables.revealed_preferences(MOVES, PEOPLE))
    assert "SRB and MNE for SCG" in notes(given)


def test_quotas_from_a_longer_period_are_scaled():
    flows = periods(2015, 2020, 2024)
    given, quota = tables.quota_inputs(flows, PEOPLE), tables.arrivals_as_quotas(flows, 2015)
    result = tables.allocate(given.population, given.preferences, quota)
    assert_allclose(result.arrivals, 0.8 * MOVES.sum("origin"))


def test_scores_and_reports_refuse_what_counts_something_else():
    four, five = periods(2020, 2024), periods(2020, 2025)
    with pytest.raises(jm.InputError, match="ends in 2024 in `estimate`, but in 2025"):
        tables.score_flows(four, five)
    with pytest.raises(jm.InputError, match="sex male, but `reported` those of everybody"):
        tables.score_flows(four.assign_coords(sex="male"), four)
    with pytest.raises(jm.InputError, match="periods of one year"):
        tables.reports_by_period(four, [2020])
    summed = tables.reports_by_period(periods(2020, 2021, 2022, 2023) * SHARE, [2020], width=4)
    assert summed.year1.item() == 2024
    assert_allclose(summed.sel(sex="male", year0=2020), 4 * 2 * 0.75 * MOVES)


@pytest.mark.parametrize(
    ("flows", "message"),
    [
        (periods(2020, 2020), "must end"),
        (io.flows_frame(periods(2020, 2024)).assign(year1=[2024] * 5 + [2025]), "several values"),
        (MOVES.expand_dims(sex=["male", "both"]), "Select one"),
    ],
)
def test_a_table_that_contradicts_itself_is_refused(flows, message):
    with pytest.raises(jm.InputError, match=message):
        tables.revealed_preferences(flows, PEOPLE)


def test_a_picture_says_what_it_shows():
    women = io.flows_frame((periods(2020, 2024) * SHARE).sel(sex="female"))
    assert jm.plot.corridors(women, ax=jm.plot.panels()[0]).get_title() == "2020-2024, female"


def test_a_solver_that_stops_early_says_so():
    shares = tables.revealed_preferences(MOVES, PEOPLE)
    after = PEOPLE + np.array([900, -600, -300])
    assert tables.allocate_fixed(PEOPLE, shares, after)["converged"]
    assert not tables.allocate_fixed(PEOPLE, shares, after, throw=False, max_steps=1)["converged"]


def test_a_seed_does_for_a_key():
    utility = pd.Series([0.0, 1, 2], PLACES)
    drawn = (tables.draw_choices(key, utility, size=20) for key in (7, jax.random.key(7)))
    xr.testing.assert_equal(*drawn)
