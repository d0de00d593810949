"""The figures that sum up results, as a notebook asks for them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxmig as jm
from jaxmig import plot, tables

SIX = jm.datasets.six_regions()


def titles(ax):
    return [panel.get_title() for panel in ax.figure.axes]


def test_flows_are_added_up_over_their_parts():
    share = xr.DataArray([0.4, 0.6], {"sex": ["female", "male"]})
    flows = (SIX.table * share).assign_coords(year1=("year0", [2000, 2020]))
    ax = plot.overview(xr.Dataset({"guess": flows, "guess_lower": flows, "guess_upper": flows}))
    assert ax.figure.get_suptitle() == "Flows 2015-2020, guess"
    largest = (SIX.table[-1] * (1 - np.eye(6))).max().item()
    assert max(bar.get_width() for bar in ax.patches) == pytest.approx(largest)


def test_an_allocation_and_a_single_walk():
    result = tables.allocate(SIX.population, SIX.preferences, SIX.quota)
    assert titles(plot.overview(result)) == ["Which quota binds hardest", "Who is turned away"]
    walk = tables.simulate_counts(0, (1e3 * SIX.population).round(), SIX.preferences)
    assert titles(plot.overview(walk)) == ["Moves", "All moves"]


def test_an_allocation_says_whose_it_is_and_what_a_price_means(read):
    women = SIX.preferences.assign_coords(sex="female", year0=2015, year1=2020)
    ax = plot.overview(tables.allocate(SIX.population, women, SIX.quota))
    assert ax.figure.get_suptitle() == "Quotas, 2015-2020, female, lottery rule"
    price = read(ax).bars[0][0]
    note = read(ax).note.replace("\n", " ")
    assert f"A price of {price:.3g} means" in note and f"{np.exp(-price):.0%} of what" in note


def test_a_cut_shows_both_prices_and_the_diverted_on_their_own_scale(read):
    cut = tables.what_if(SIX.population, SIX.preferences, SIX.quota, "USCan -10%", diversion=0.1)
    figure = plot.overview(cut).figure
    assert figure.get_suptitle() == "What if USCan has 10% fewer places?\nLottery rule"
    assert not any("persons" in ax.get_xlabel().lower() for ax in figure.axes), "they are millions"
    *_, diverted, prices = figure.axes
    (bars,) = read(diverted).bars
    assert sum(bars) == pytest.approx(float(cut["diverted"].sum()))
    assert max(bars) > 0.5 * np.ptp(diverted.get_xlim())
    drawn = np.array(read(prices).bars)[:, read(prices).rows.index("USCan")]
    np.testing.assert_allclose(drawn, cut["shadow_price"].sel(destination="USCan"))
    assert "before and after" in prices.get_title()
    assert "odds" not in read(prices).note, "that reading does not hold with diversion"


def test_a_walk_adds_up_its_periods_but_not_its_scenarios(flows, read):
    walk = xr.Dataset(
        {"flows": flows, "rejected": flows / 10}, {"sex": "male", "sample_share": 0.01}
    )
    walk = walk.expand_dims(scenario=["low", "high"], replicate=2, year0=[2020, 2025])
    ax = plot.overview(walk.assign_coords(year1=("year0", [2025, 2030])), level=0.8)
    assert ax.figure.get_suptitle() == (
        "Simulated moves, 2020-2030, male, scenario low, a sample of 1 in 100, mean of 2 replicates"
    )
    assert read(ax).bars[0][0] == 2 * 60 and "80% of the replicates" in read(ax).note


def test_moves_and_deaths_are_drawn_per_year_of_age(flows):
    ages = {"age": [15, 20], "width": ("age", [5, 10]), "exact_age": [15, 20, 30]}
    counts = {
        "age_profile": ("age", [50, 20]),
        "deaths": (("age", "residence"), [[1, 4], [10, 20]]),
    }
    counts["person_years"] = counts["deaths"]
    _, moves, deaths = plot.overview(xr.Dataset({"flows": flows, **counts}, ages)).figure.axes
    assert moves.lines[0].get_xydata().tolist() == [[17.5, 10], [25, 2]]
    assert deaths.lines[0].get_xydata().tolist() == [[17.5, 1], [25, 3]]


@pytest.fixture
def projected(flows):
    """What the overview reads of a projection of the places A, B and C."""
    years, places = {"year": [2025, 2030, 2035]}, {"region": list("ABC")}
    cells = places | {"sex": ["female", "male"], "age": [0, 5]}
    people = xr.DataArray(np.arange(1.0, 37).reshape(3, 3, 2, 2), years | cells)
    moves = people[:2].rename(year="year0")
    totals = people.sum(["sex", "age"])
    by_pair = flows.expand_dims(year0=[2025, 2030])
    return xr.Dataset(
        {"population": people, "working_age": totals, "support_ratio": totals}
        | dict.fromkeys(["immigrants", "emigrants", "person_years"], moves)
        | dict.fromkeys(["flows", "refusals"], by_pair)
    )


def test_every_panel_of_a_projection_is_of_the_chosen_region(projected, read):
    ax = plot.overview(projected.assign_attrs(scenario="cemr"), regions=["A"])
    assert ax.figure.get_suptitle() == "Projection 2025-2035, scenario cemr"
    assert all(title.startswith("A: ") for title in titles(ax))
    assert read(ax.figure.axes[3]).rows == ["C → A", "B → A", "A → C", "A → B"]
    assert ax.figure.axes[1].get_ylim()[0] <= 0


def test_a_panel_of_one_scenario_names_it(projected, read):
    axes = plot.overview(projected.expand_dims(scenario=["cemr", "mzero"])).figure.axes
    assert read(axes[0]).legend == ["cemr", "mzero"]
    assert [read(ax).subject for ax in axes] == ["", "", "scenario cemr", "scenario cemr"]


def test_a_what_if_of_a_bloc_with_replicates(projected, read):
    both = xr.concat([projected, 2 * projected], "case")
    both = both.assign_coords(case=["baseline", "what_if"])
    both = both.assign_coords(bloc=("region", ["AB", "", ""])).assign_attrs(what_if=["AB -1%"])
    draws = projected[["population", "immigrants"]].sum(["sex", "age"]).expand_dims(replicate=2)
    draws = draws.rename({name: f"{name}_replicates" for name in draws})
    axes = plot.overview(both, regions=["AB"], ensemble=draws).figure.axes
    assert read(axes[0]).rows == ["C → A", "B → A", "A → C", "A → B"]
    assert read(axes[1]).rows == read(axes[2]).legend == ["AB"]
    assert axes[-2].get_title() == "AB: population after the change"
    assert axes[-2].lines[0].get_ydata().tolist() == [10, 58, 106]


def test_coefficients_are_drawn_from_the_top_without_those_not_estimable():
    table = pd.DataFrame({"estimate": [1, np.nan, -2.0]}, ["a", "b", "c"])
    table = table.assign(lower=table.estimate - 1, upper=table.estimate + 1)
    ax = plot.coefficients(table, ax=plot.panels()[0])
    assert [label.get_text() for label in ax.get_yticklabels()] == ["c", "a"]
    assert [line[:, 0].tolist() for line in ax.collections[0].get_segments()] == [[-3, -1], [0, 2]]


@pytest.mark.parametrize("result", [SIX.table, xr.Dataset({"x": SIX.population})])
def test_what_is_no_result_is_refused(result):
    with pytest.raises(jm.InputError, match="must be the Dataset"):
        plot.overview(result)
