"""What holds for every picture: plain labels, and legible text with 200 places."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

from jaxmig import plot
from jaxmig.plot._style import compact

PEOPLE = pd.DataFrame({"female": [2, 1], "male": [2, 1]}, [0, 5])


def over_time(table):
    years = 2000 + np.arange(table.sizes["origin"])
    return table.assign_coords(origin=years).rename(origin="year").cumsum("year")


PICTURES = {
    "chord": plot.chord,
    "crowded chord": lambda table, **options: plot.chord(table, top=40, **options),
    "heat_map": plot.heat_map,
    "whole heat_map": lambda table, **options: plot.heat_map(table, top=None, **options),
    "corridors": plot.corridors,
    "shadow_prices": lambda table, **options: plot.shadow_prices(table.sum("origin"), **options),
    "substitution": lambda table, **options: plot.substitution(table - table.T.values, **options),
    "lines": lambda table, **options: plot.lines(over_time(table), **options),
    "fan": lambda table, **options: plot.fan(over_time(table), name=options["title"], **options),
    "observed_fitted": lambda table, **options: plot.observed_fitted(table, table**0.9, **options),
    "pyramid": lambda _, **options: plot.pyramid(PEOPLE, names=(options["title"], ""), **options),
    "schedule": lambda _, **options: plot.schedule(PEOPLE["male"], **options),
}


def drawn_texts(figure, monkeypatch):
    """Each text that reaches the page, with its box."""
    boxes, draw = {}, Text.draw

    def spy(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text().strip():
            boxes[text] = text.get_window_extent(renderer)

    monkeypatch.setattr(Text, "draw", spy)
    figure.draw_without_rendering()
    return boxes


@pytest.mark.parametrize("name", PICTURES)
def test_labels_are_plain_text(name, flows, ax, monkeypatch):
    names = [r"$\a$", r"$\b^$", r"_$\c$"]
    table = flows.assign_coords(origin=names, destination=names, scenario=r"$\d$")
    assert PICTURES[name](table, ax=ax, title=r"$\title$", label=r"US$ \in $") is ax
    shown = " ".join(text.get_text() for text in drawn_texts(ax.figure, monkeypatch))
    assert r"$\title$" in shown
    assert r"US$ \in $" in shown
    assert name in ("fan", "pyramid", "schedule") or r"_$\c$" in shown


@pytest.mark.parametrize("name", PICTURES)
def test_no_text_overlaps_or_leaves_the_page(name, world, ax, monkeypatch):
    world = world.assign_coords(sex="female", birthplace=world.origin.item(0), type="return")
    PICTURES[name](world, ax=ax, title="A title that is far too long for one line, " * 2)
    boxes = drawn_texts(ax.figure, monkeypatch)
    for text, box in boxes.items():
        assert text.get_fontsize() >= 7
        assert ax.figure.bbox.count_contains(box.corners()) == 4, text
    for one, other in combinations(boxes, 2):
        assert not boxes[one].padded(-1).overlaps(boxes[other].padded(-1)), (one, other)


@pytest.mark.parametrize(
    ("value", "text"),
    [(-0.0, "0"), (0.4476, "0.448"), (-12_540, "−12.5k"), (999_999, "1M"), (1.41e9, "1.41bn")],
)
def test_compact_numbers(value, text):
    assert compact(value) == text
