"""Labels that are crowded, or in scripts that matplotlib's own font lacks."""

import warnings
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.font_manager import fontManager
from scipy.optimize import isotonic_regression

from jaxmig import plot
from jaxmig.plot._style import apart


@pytest.mark.parametrize(("label", "notes"), [("北京", 1), ("Ⓐ", 0)])
def test_another_font_is_used_or_there_is_one_note(tmp_path, monkeypatch, caplog, label, notes):
    # Of the fonts that come with matplotlib, STIX has circled letters and none has Chinese.
    own = Path(matplotlib.get_data_path())
    fonts = [font for font in fontManager.ttflist if own in Path(font.fname).parents]
    monkeypatch.setattr(fontManager, "ttflist", fonts)
    ax = plot.lines(pd.DataFrame({label: [1, 2], "B": [2, 3]}), ax=plot.panels()[0])
    with warnings.catch_warnings(action="error"):
        plot.save(ax, tmp_path / "a.png")
    assert sum(f"letters of {label}" in message for message in caplog.messages) == notes
    if not notes:
        with warnings.catch_warnings(action="error"):
            ax.figure.savefig(tmp_path / "b.png")


def test_labels_are_moved_apart_by_least_squares():
    wanted = np.sort(np.random.default_rng(0).normal(size=30))
    stacked = 0.1 * np.arange(30) + 0.05
    expected = stacked + isotonic_regression(wanted - stacked).x
    np.testing.assert_allclose(apart(wanted, np.full(30, 0.1), -9, 9), expected)
