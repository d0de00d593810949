import numpy as np
import pandas as pd
import pytest
import xarray as xr

from jaxmig import InputError, plot

RATES = pd.Series([0.02, 0.05, 0.01], [0, 20, 40])


def test_schedule_with_a_finer_curve_and_a_band(ax, read):
    curve = pd.Series([0.02, 0.03, 0.05, 0.02], [0, 10, 20, 30])
    plot.schedule(RATES, curve, lower=curve / 2, upper=(curve * 2)[::-1], ax=ax)
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), RATES.reset_index())
    np.testing.assert_array_equal(ax.lines[1].get_xydata(), curve.reset_index())
    assert {y for x, y in ax.collections[0].get_paths()[0].vertices if x == 20} == {0.025, 0.1}
    assert read(ax).legend == ["Observed", "Fitted", "Interval"]
    assert ax.get_ylim()[0] <= 0


def test_age_groups_are_drawn_at_their_middles(ax):
    rates = xr.DataArray(RATES, dims="age").assign_coords(width=("age", [20, 20, np.inf]))
    assert list(plot.schedule(fitted=rates, ax=ax).lines[0].get_xdata()) == [10, 30, 50]


def test_incomplete_schedules_are_refused(ax):
    with pytest.raises(InputError, match="observed values, fitted values or both"):
        plot.schedule(ax=ax)
    with pytest.raises(InputError, match="both lower and upper"):
        plot.schedule(RATES, lower=RATES, ax=ax)


@pytest.mark.parametrize("convert", [lambda table: table, xr.DataArray.to_pandas])
def test_observed_against_fitted_by_name(flows, convert, ax, read):
    fitted = flows + np.array([[99, 1, 2], [3, 99, -30], [5, np.nan, 99]])
    plot.observed_fitted(convert(flows), convert(fitted[::-1].T), annotate=2, ax=ax)
    points = ax.collections[0].get_offsets().tolist()
    assert points == [[11, 10], [22, 20], [33, 30], [10, 40], [55, 50]]
    assert ax.lines[0].get_xydata().tolist() == [[10, 10], [55, 55]]
    assert read(ax).legend == ["B → C", "C → A"]
    assert "Observed but not fitted: 1." in read(ax).note


def test_periods_are_named_with_the_corridor(flows, ax, read):
    observed = flows.expand_dims(year0=[2010, 2015])
    plot.observed_fitted(observed, observed * (observed.year0 - 2009), annotate=1, ax=ax)
    assert read(ax).legend == ["C → B, 2015"]


def test_zeros_are_shown_on_the_log_scale(ax):
    observed = pd.Series([0, 10, 1e6])
    plot.observed_fitted(observed, observed + 1, ax=ax)
    assert ax.get_xscale() == ax.get_yscale() == "symlog"
    assert ax.get_ylim()[0] < 0 < 1e6 < ax.get_ylim()[1]
