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
