"""Ticks are short, differ from each other, and say where they stand."""

import numpy as np
import pandas as pd
import pytest

from jaxmig import plot

UNITS = {"k": "e3", "M": "e6", "bn": "e9", "tn": "e12", "−": "-", ",": ""}
RANGES = [
    (8_338_276.0, 8_338_276.0),
    (8_338_276.0, 8_338_276.00001),
    (8_338_276.0, 8_338_290.0),
    (8_338_276.0, 8_339_500.0),
    (-8_338_276.2, -8_338_276.1),
    (0.3, 0.3 + 1e-12),
    (0.0, 0.0),
    (-3e-9, 7e-9),
    (-0.7, 0.3),
    (999_000, 1_001_000),
    (2e12, 9e16),
]


def number(text):
    for unit, exponent in UNITS.items():
        text = text.replace(unit, exponent)
    return float(text)


def check(axis):
    axis.axes.figure.draw_without_rendering()
    low, high = sorted(axis.get_view_interval())
    ticks = zip(axis.get_majorticklocs(), axis.get_majorticklabels(), strict=True)
    places, texts = zip(*((at, t.get_text()) for at, t in ticks if low <= at <= high), strict=True)
    assert len(set(texts)) == len(texts) > 1
    assert max(map(len, texts)) <= 9
    base = number(axis.get_offset_text().get_text().removeprefix("Difference from ") or "0")
    read = [base + number(text) for text in texts]
    np.testing.assert_allclose(read, places, rtol=0, atol=0.01 * np.diff(places).min())


@pytest.mark.parametrize(("low", "high"), RANGES)
def test_a_line_of_any_range(low, high, ax):
    check(plot.lines(pd.Series([low, high], [2020, 2025]), ax=ax).yaxis)


def test_rounding_errors_are_not_drawn_as_a_trend(ax):
    plot.lines(pd.Series(8_338_276 + np.array([0, 1e-4, -1e-4]), [2020, 2025, 2030]), ax=ax)
    assert ax.get_ylim() == pytest.approx((0.95 * 8_338_276, 1.05 * 8_338_276))


def test_a_view_that_the_user_narrows(ax):
    plot.lines(pd.Series([8_338_276.0, 8_338_277.0], [2020, 2025]), ax=ax)
    ax.set_ylim(8_338_276, 8_338_277)
    check(ax.yaxis)
    assert ax.yaxis.get_offset_text().get_text().startswith("Difference from 8,338,276")


def test_the_other_pictures_and_the_horizontal_axis(flows):
    flat = pd.Series(8_338_276 + np.array([0, 1e-3, 2e-3]), [0, 5, 10])
    a, b, c, d = plot.panels(4)
    check(plot.fan(pd.DataFrame({"a": flat, "b": flat + 1e-3}), ax=a).yaxis)
    check(plot.observed_fitted(flat, flat + 1e-3, ax=b).xaxis)
    check(plot.lines(pd.Series([1, 2, 3], flat.rename("quota")), ax=c).xaxis)
    check(plot.corridors(-1e-9 * flows, ax=d).xaxis)
