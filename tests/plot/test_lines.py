import numpy as np
import pandas as pd
import pytest
import xarray as xr

from jaxmig import InputError, plot

WIDE = pd.DataFrame({"low": [1, 2, 3], "_high": [1, 5, 9], "mid": [1, 3, 5]}, [2020, 2025, 2030])
TIDY = WIDE.rename_axis("year").reset_index().melt("year", var_name="scenario")
ENSEMBLE = xr.DataArray(
    np.outer(np.arange(101), [1, 2]), {"year": [2020, 2025]}, ("replicate", "year")
)


def band(collection, x):
    heights = [y for at, y in collection.get_paths()[0].vertices if at == x]
    return pytest.approx((min(heights), max(heights)))


@pytest.mark.parametrize("values", [WIDE, WIDE[::-1], TIDY, WIDE.T.rename_axis(columns="year")])
def test_a_named_line_for_each_scenario(values, ax, read):
    plot.lines(values, ax=ax)
    assert read(ax).legend == list(WIDE)
    for line, name in zip(ax.lines, WIDE, strict=True):
        np.testing.assert_array_equal(line.get_xydata(), WIDE[name].reset_index())


def test_lines_beyond_the_top_are_grey(ax, read):
    plot.lines(WIDE, top=1, ax=ax)
    assert read(ax).legend == ["_high", "Other (2)"]
    assert [path[-1, 1] for path in ax.collections[0].get_segments()] == [3, 5]


def test_any_numeric_dimension_may_be_horizontal(ax):
    sweep = xr.DataArray([[1, 2, 4]], {"year": [2020], "quota": [0, 5, 10]}, name="net_migration")
    plot.lines(sweep, x="quota", ax=ax)
    assert list(ax.lines[0].get_ydata()) == [1, 2, 4]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Quota", "Net migration")
    with pytest.raises(InputError, match="no dimension step"):
        plot.lines(sweep, x="step", ax=ax)


def test_a_fan_takes_quantiles(ax, read):
    plot.fan(ENSEMBLE, levels=(0.5, 0.9), ax=ax)
    assert list(ax.lines[0].get_ydata()) == [50, 100]
    assert [band(each, 2025) for each in ax.collections] == [(10, 190), (50, 150)]
    assert read(ax).note == "Line: median. Bands: percentiles 25–75, 5–95."


def test_given_quantiles_are_drawn_as_they_are(ax):
    plot.fan(ENSEMBLE.quantile([0.9, 0.1, 0.5], "replicate"), ax=ax)
    assert [band(each, 2020) for each in ax.collections] == [(10, 90)]
    assert list(ax.lines[0].get_ydata()) == [50, 100]


def test_two_fans_share_a_legend_and_a_footnote(ax, read):
    plot.fan(ENSEMBLE, levels=[0.5], name="_a", ax=ax)
    plot.fan(ENSEMBLE * 2, levels=[0.5], name="b", ax=ax)
    assert read(ax).legend == ["_a", "b"]
    assert read(ax).note == "Line: median. Bands: percentiles 25–75."
    assert ax.lines[0].get_color() != ax.lines[1].get_color()


def test_fans_that_cannot_be_drawn(ax):
    with pytest.raises(InputError, match="needs replicates"):
        plot.fan(WIDE["low"], ax=ax)
    with pytest.raises(InputError, match="levels are shares"):
        plot.fan(ENSEMBLE, levels=[95], ax=ax)
