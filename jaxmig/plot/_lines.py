"""Paths over time: a line for each scenario, or a fan for many."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from .._errors import InputError
from ..io import role_of
from ._inputs import Labelled, along, labelled, largest, over
from ._style import GREY, colour, footnote, frame, legend, marker, short, start
from ._subject import subject
from ._ticks import compact_ticks, value_ticks

_HORIZONTAL = ("year", "year0", "age")
_MEMBERS = ("scenario", "replicate", "quantile")


def lines(
    values: Labelled,
    *,
    x: str | None = None,
    top: int | None = 8,
    label: str | None = None,
    title: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A line for each scenario, region or other label.

    Args:
        values: Values over a dimension with numeric labels, and at most one other.
        x: The horizontal dimension. By default year, year0 or age, or else the first.
        top: How many lines to colour and name: those that end largest. The rest are grey.
        label: The name of the vertical axis. By default, the name of `values`.
        title: A heading. What the table is of follows it, or stands in its place.
        ax: Where to draw. By default, a new pyplot figure.
    """
    table = _paths(values, x)
    at, paths = table[table.dims[0]].values, table.values.reshape(len(table), -1).T
    last = np.array([np.append(0, path[~np.isnan(path)])[-1] for path in paths])
    named = largest(np.abs(last), top)
    rest = np.setdiff1d(np.arange(len(paths)), named)
    if not rest.size:
        # The order given keeps a scenario's colour the same in every panel.
        named = np.sort(named)

    ax = start(ax, title, subject(table))
    style = {"lw": 2, "markersize": 4.5, "markevery": -(-len(at) // 12)}
    marked = len(at) <= 12 or len(named) > 3
    drawn = [
        ax.plot(at, paths[i], color=colour(k), marker=marker(k) * marked, **style)[0]
        for k, i in enumerate(named, len(ax.lines))
    ]
    if table.ndim == 2:
        entries: list = list(zip(drawn, table[table.dims[1]].values[named], strict=True))
        if rest.size:
            segments = [np.column_stack([at, paths[i]]) for i in rest]
            others = LineCollection(segments, colors=GREY, linewidths=0.6, zorder=1)
            entries.append((ax.add_collection(others), f"Other ({len(rest)})"))
            ax.autoscale_view()
        # "high" and "low" need the word "skill" above them, but countries need no heading.
        group = str(table.dims[1])
        about = None if role_of(group) or group.startswith("dim_") else _heading(group)
        if len(entries) <= 5:
            legend(ax, entries, loc="best", title=about)
        else:
            entries = [(line, short(name)) for line, name in entries]
            legend(
                ax,
                entries,
                18,
                loc="upper left",
                bbox_to_anchor=(1, 1),
                handlelength=1.6,
                title=about,
            )
    _finish(ax, table, label)
    return ax


def fan(
    values: Labelled,
    *,
    x: str | None = None,
    levels: Sequence[float] = (0.5, 0.8, 0.95),
    name: str | None = None,
    label: str | None = None,
    title: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The median of an ensemble, within bands. Call it again on the same axes for a second fan.

    Args:
        values: Values over a dimension with numeric labels and one other, which holds either
            the members of the ensemble or, if it is named "quantile", their quantiles.
        x: The horizontal dimension. By default year, year0 or age, or else the first.
        levels: The share of the members inside each central band. Given quantiles are drawn as
            they are: the lowest with the highest, and so on inwards.
        name: What to call this fan in the legend.
        label: The name of the vertical axis. By default, the name of `values`.
        title: A heading. What the table is of follows it, or stands in its place.
        ax: Where to draw. By default, a new pyplot figure.
    """
    table = _paths(values, x)
    words = subject(table)
    if table.ndim == 1:
        raise InputError("A fan needs replicates, scenarios or quantiles. Draw one path by lines.")
    if table.dims[1] != "quantile":
        if not all(0 < level <= 1 for level in levels):
            raise InputError(f"levels are shares above 0 and at most 1, unlike {list(levels)}.")
        shares = {0.5, *(0.5 + side * level / 2 for level in levels for side in (-1, 1))}
        time, members = table.dims
        table = table.dropna(time, how="all").quantile(sorted(shares), [members]).T
    table = along(table, "quantile", "values")
    at, shares, paths = table[table.dims[0]].values, table["quantile"].values, table.values.T

    ax = start(ax, title, words)
    earlier = [line for line in ax.lines if line.get_gid() == "fan"]
    fill, bands = colour(len(ax.lines)), range(len(shares) // 2)
    for i in bands:
        ax.fill_between(at, paths[i], paths[-1 - i], color=fill, alpha=0.18, lw=0)
    median = paths[np.isclose(shares, 0.5)]
    middle = median[0] if len(median) else np.full(len(at), np.nan)
    (line,) = ax.plot(at, middle, color=fill, lw=2, gid="fan")
    if name is not None:
        # The leading space marks the fans that have a name.
        line.set_label(f" {name}")
    named = [(each, str(each.get_label())) for each in [*earlier, line]]
    if entries := [(each, text[1:]) for each, text in named if text.startswith(" ")]:
        legend(ax, entries, loc="best")
    _finish(ax, table, label)
    spans = ", ".join(f"{100 * shares[i]:g}–{100 * shares[-1 - i]:g}" for i in reversed(bands))
    notes = ["Line: median."] * len(median) + [f"Bands: percentiles {spans}."] * bool(bands)
    footnote(ax, " ".join(notes))
    return ax


def _paths(values: Labelled, x: str | None) -> xr.DataArray:
    """`values` over the horizontal dimension and at most one other."""
    if isinstance(values, pd.DataFrame) and x in values.columns:
        values = values.set_index(x, append=any(values.index.names))
    array = labelled(values, "values")
    if not array.dims:
        raise InputError("`values` is a single number: there is no path to draw.")
    dims = [str(dim) for dim in array.dims]
    dims.sort(key=lambda dim: array.sizes[dim] == 1)
    if x is None:
        x = min(dims, key=lambda dim: (dim not in _HORIZONTAL, dim in _MEMBERS))
    elif x not in dims:
        raise InputError(f"`values` has no dimension {x}. It has {', '.join(dims)}.")
    others = [dim for dim in dims if dim != x]
    return along(over(array, "values", [x, *others[:1]]), x, "values")


def _finish(ax: Axes, table: xr.DataArray, label: str | None) -> None:
    x = str(table.dims[0])
    label = _heading(table.name or "") if label is None else label
    frame(ax, "Start of period" if x == "year0" else _heading(x), label, grid="y")
    value_ticks(ax.yaxis)
    at = table[table.dims[0]].values
    if x not in _HORIZONTAL:
        compact_ticks(ax.xaxis)
    if len(at) <= 8 and x in _HORIZONTAL and (np.diff(at) > 0.08 * np.ptp(at)).all():
        ax.set_xticks(at, [f"{each:g}" for each in at])
    elif (at % 1 == 0).all():
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def _heading(name: object) -> str:
    words = "" if name == "dim_0" else str(name).replace("_", " ")
    return words[:1].upper() + words[1:]
