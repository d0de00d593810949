"""The small charts of a briefing, as SVG to set into a page that gives their titles and keys.

Their margins are fixed, since measuring every text would take most of a briefing's time.
"""

import io
import itertools
import unicodedata
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..io import MISSING_GLYPH
from ._style import BLUE, INK, PALE, PLAIN, apart, colour, compact, short
from ._ticks import compact_ticks, value_ticks

_WIDTH, _LOW, _TALL = 310, 165, 245  # points
_FONT = 9.0
_LETTER = 0.6 * _FONT  # the width of a letter, in a wide font
_LONGEST = 22  # letters of a name
# The lines differ in their dashes and markers, so that they can be told apart in grey.
_LINES: dict[str, dict[str, Any]] = {
    "past": {"color": "#777777", "lw": 2.6},
    "reference": {"color": "#a34700", "lw": 1.6, "ls": (0, (0.1, 2)), "dash_capstyle": "round"},
    "baseline": {"color": "black", "lw": 1.4, "ls": (0, (4, 2)), "zorder": 3},
    "policy": {"color": BLUE, "lw": 1.8},
}
_BANDS: dict[str, dict[str, Any]] = {
    "baseline": {"facecolor": "black", "alpha": 0.12},
    "policy": {"facecolor": "none", "edgecolor": "#7fb8d9", "hatch": "/////"},
}


@dataclass(frozen=True)
class Line:
    """A path by year, or by period if its index is one of intervals."""

    kind: str
    """Which of past, reference, baseline and policy it is."""
    values: pd.Series
    band: pd.DataFrame | None = None


def _axes(height: float, left: float = 38, right: float = 14) -> Axes:
    figure = Figure(figsize=(_WIDTH / 72, height / 72))
    box = left / _WIDTH, 20 / height, 1 - (left + right) / _WIDTH, 1 - 32 / height
    ax = figure.add_axes(box)
    ax.spines[["top", "right", "left"]].set_visible(False)
    ax.tick_params(labelsize=_FONT, colors=INK, length=0)
    ax.set_axisbelow(True)
    return ax


def _name(label: object) -> str:
    return short("".join(x if x.isprintable() else " " for x in str(label)), _LONGEST)


def _room(names: Sequence[str]) -> float:
    """The points that the widest name takes. A Chinese letter is as wide as two others."""
    widths = [sum(1 + (unicodedata.east_asian_width(x) in "WF") for x in name) for name in names]
    return min(_LETTER * max(widths, default=0) + 16, 0.7 * _WIDTH)


def _over_time(ax: Axes, first: float, start: float, last: float) -> None:
    """Years across, with the past shaded, and values up."""
    ax.set_xlim(first, last)
    if first < start:
        ax.axvspan(first, start, color="#f3f3f3", lw=0, zorder=0)
    ax.xaxis.set_major_locator(
        MaxNLocator(max(int(ax.get_position().width * 9), 4), integer=True, steps=[1, 2, 5, 10])
    )
    ax.xaxis.set_major_formatter(lambda year, _: f"{year:.0f}")
    ax.tick_params(axis="x", length=3)
    value_ticks(ax.yaxis)
    ax.locator_params(axis="y", nbins=6)
    ax.grid(axis="y", color=PALE)


def _points(values: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """A period's figure holds from its start to its end."""
    if not isinstance(values.index, pd.IntervalIndex):
        return values.index.to_numpy(), values.to_numpy()
    ends = np.column_stack([values.index.left, values.index.right]).ravel()
    return ends, values.to_numpy().repeat(2)


def paths_chart(lines: Sequence[Line], first: int, start: int, *, from_zero: bool = False) -> Axes:
    """The past and the future on one axis."""
    ax, years = _axes(_LOW, left=46), [first]
    for line in lines:
        x, y = _points(line.values)
        years += x.tolist()
        marked = line.kind == "policy" and not isinstance(line.values.index, pd.IntervalIndex)
        every = -(-len(x) // 10)
        ax.plot(
            x, y, marker="o" * marked, ms=3.5, markevery=every, clip_on=False, **_LINES[line.kind]
        )
        if line.band is not None:
            (x, low), (_, high) = (_points(line.band[end]) for end in ("low", "high"))
            ax.fill_between(x, low, high, lw=0, **_BANDS[line.kind])
    if from_zero:
        ax.axhline(0, color=INK, lw=0.6)
    _over_time(ax, min(years), start, max(years))
    return ax


def groups_chart(groups: pd.DataFrame, start: int) -> Axes:
    """A line for each column, named at its end."""
    groups = groups.iloc[:, np.argsort(groups.iloc[-1].to_numpy(), kind="stable")]
    names = [_name(name) for name in groups]
    ax, top = _axes(_TALL, right=min(_room(names), 140) + 8), 1.04 * groups.to_numpy().max()
    years, ends = groups.index.to_numpy(), groups.iloc[-1].to_numpy()
    heights = apart(ends / top, np.full(len(ends), 1.25 * _FONT / (_TALL - 32)), 0, 1)
    for i, (name, height) in enumerate(zip(names, heights, strict=True)):
        ink = colour(len(names) - 1 - i)
        ax.plot(years, groups.iloc[:, i].to_numpy(), color=ink, lw=1.6)
        at = {"transform": ax.transAxes, "clip_on": False}
        ax.plot([1, 1.06], [ends[i] / top, height], color=ink, lw=0.8, **at)
        ax.text(1.07, height, name, va="center", size=_FONT, color=INK, **at, **PLAIN)
    _over_time(ax, years[0], start, years[-1])
    ax.set_ylim(0, top)
    return ax


def ages_chart(people: pd.DataFrame, foreign: pd.DataFrame | None, outline: pd.DataFrame) -> Axes:
    """A pyramid, with its foreign-born dark. Tables have ages down and the sexes across."""
    ax, ages = _axes(_TALL, left=26), people.index.to_numpy()
    edges = np.append(ages, 2 * ages[-1] - ages[-2])
    across: dict[str, Any] = {"orientation": "horizontal"}
    for sex, side, words in (("male", -1, "Males"), ("female", 1, "Females")):
        ax.stairs(side * people[sex], edges, fill=True, color="#c3dcec", **across)
        if foreign is not None:
            ax.stairs(side * foreign[sex], edges, fill=True, color="#005080", **across)
        ax.stairs(side * outline[sex], edges, baseline=None, color="black", ls="--", **across)
        at = {"transform": ax.transAxes, "size": _FONT, "color": INK}
        ax.text(0.5 + 0.3 * side, 1, words, ha="center", va="baseline", **at)
    reach = 1.05 * max(people.to_numpy().max(), outline.to_numpy().max()) or 1
    ax.axvline(0, color="white", lw=0.8, zorder=3)
    ax.set(xlim=(-reach, reach), ylim=(edges[0], 1.03 * edges[-1]))
    ax.xaxis.set_major_locator(MaxNLocator(6, symmetric=True, steps=[1, 2, 5, 10]))
    compact_ticks(ax.xaxis, signed=False)
    ax.grid(color=PALE)
    return ax


def changes_chart(changes: pd.Series) -> Axes:
    """A bar for each label, with its figure."""
    names, values = [_name(name) for name in changes.index], changes.to_numpy()
    left, figures = _room(names), 40  # points, for the names and for the figures beside the bars
    ax = _axes(32 + 16 * max(len(names), 3), left=left, right=2)
    ax.barh(range(len(names)), values, 0.65, color=np.where(values < 0, "#555555", BLUE))
    low, high = min(values.min(), 0), max(values.max(), 0)
    sides = int(low < 0) + int(high > 0)
    spare = (high - low) * figures / max(_WIDTH - left - sides * figures, 10)
    ax.set_xlim(low - spare * (low < 0), high + spare * (high > 0))
    ax.set_ylim(max(len(names), 3) - 0.5, -0.5)
    for row, (name, value) in enumerate(zip(names, values, strict=True)):
        look = {"va": "center", "size": _FONT, "color": INK, **PLAIN}
        ax.text(-0.02, row, name, ha="right", transform=ax.get_yaxis_transform(), **look)
        text, side = f"+{compact(value)}", "left"
        if value < 0:
            text, side = compact(value), "right"
        ax.text(value + np.sign(value) * spare / 12, row, text, ha=side, **look)
    ax.axvline(0, color=INK, lw=0.6)
    ax.set_axis_off()
    return ax


def as_svg(ax: Axes, name: str, alternative: str) -> str:
    """A chart as an element of a page. Its texts stay text, and its ids begin with `name`."""
    file = io.StringIO()
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": name}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", MISSING_GLYPH)  # the browser has its own fonts
        ax.figure.savefig(file, format="svg", transparent=True)  # pyright: ignore
    root = ElementTree.fromstring(file.getvalue())
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
        element.attrib = {key.rpartition("}")[2]: x for key, x in element.attrib.items()}
        if element.tag == "g":
            element.attrib.pop("id", None)
        if element.tag == "text":
            style = element.get("style", "").split("; ")
            kept = itertools.filterfalse(lambda rule: rule.startswith("font"), style)
            element.set("style", "; ".join([f"font-size: {_FONT:g}px", *kept]))
    for parent in list(root.iter()):
        # matplotlib's style sheet would hold for the whole page.
        parent[:] = [child for child in parent if child.tag not in ("metadata", "style")]
    label = "".join(filter(str.isprintable, alternative))
    root.attrib = {"viewBox": root.attrib["viewBox"], "role": "img", "aria-label": label}
    return ElementTree.tostring(root, encoding="unicode")
