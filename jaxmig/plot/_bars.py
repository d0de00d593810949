"""Ranked bars: corridors, shadow prices, and where migrants go instead."""

from collections.abc import Sequence
from itertools import product

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from .._axes import PAIR
from ._inputs import Labelled, by_destination, largest, like, migrants, over, stayers, subject
from ._style import (
    BLUE,
    GREY,
    INK,
    PLAIN,
    RED,
    compact,
    compact_ticks,
    footnote,
    frame,
    legend,
    short,
    start,
)


def corridors(
    flows: Labelled,
    *,
    top: int = 20,
    lower: Labelled | None = None,
    upper: Labelled | None = None,
    label: str = "Migrants",
    title: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The largest flows, by absolute size, as ranked bars.

    Args:
        flows: Values over [origin, destination]. Stayers are left out.
        top: How many corridors to show.
        lower: The lower end of an interval for each flow, aligned by name.
        upper: Its upper end.
        label: The name of the horizontal axis.
        title: A heading. By default the period and the sex, where the table has them.
        ax: Where to draw. By default, a new pyplot figure.
    """
    table = migrants(over(flows, "flows", PAIR))
    values = table.values.ravel()
    shown = _ranked(values, top)
    low, high = (
        (values if end is None else like(end, what, table).values.ravel())[shown]
        for what, end in (("lower", lower), ("upper", upper))
    )
    ax = start(ax, subject(table) if title is None else title)
    _bars(ax, values[shown])
    if lower is not None or upper is not None:
        ax.hlines(range(len(shown)), low, high, color="black", lw=1.3)
    _rows(ax, _names(table)[shown], values[shown], label, reach=[low, high])
    if len(shown) < (count := len(_ranked(values, None))):
        share = np.abs(values[shown]).sum() / np.nansum(np.abs(values))
        footnote(ax, f"The largest {len(shown)} of {count:,} corridors: {share:.0%} of the total.")
    return ax


def shadow_prices(
    prices: Labelled,
    *,
    top: int = 20,
    label: str = "Shadow price of one more place",
    title: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The quotas that bind hardest, as ranked bars. A footnote counts those with a price of zero.

    Args:
        prices: Values over [destination] or [origin, destination]. An infinite price, as at a
            closed border, is counted in the footnote and not drawn.
        top: How many quotas to show.
        label: The name of the horizontal axis.
        title: A heading.
        ax: Where to draw. By default, a new pyplot figure.
    """
    table = by_destination(prices, "prices", infinite=True)
    values = (migrants(table) if table.ndim == 2 else table).values.ravel()
    finite = np.where(np.isinf(values), np.nan, values)
    shown = _ranked(finite, top)
    ax = start(ax, title)
    _bars(ax, values[shown])
    _rows(ax, _names(table)[shown], values[shown], label)
    binding = len(_ranked(values, None))
    note = f"Quotas that bind: {binding:,}. With a price of zero: {(values == 0).sum():,}."
    if len(shown) < len(_ranked(finite, None)):
        note += f" The largest {len(shown)} are shown."
    if (closed := _names(table)[np.isinf(values)]).size:
        note += f"\nInfinite, and not drawn: {', '.join(closed[:3])}"
        note += f" and {len(closed) - 3:,} more." if len(closed) > 3 else "."
    footnote(ax, note)
    return ax


def substitution(
    change: Labelled,
    *,
    level: Labelled | None = None,
    top: int = 15,
    label: str = "Change in immigrants",
    title: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Which destinations lose migrants after a change of policy, and which gain them.

    Args:
        change: After minus before, over [destination] or [origin, destination]. A table is
            summed by destination, and its diagonal becomes the bar "Stayers".
        level: The level effect, aligned by name. Each change is then split into this and the
            substitution effect, `change - level`.
        top: How many bars to show. The rest are summed as "Other", so the bars add up.
        label: The name of the horizontal axis.
        title: A heading.
        ax: Where to draw. By default, a new pyplot figure.
    """
    table = by_destination(change, "change")
    parts = [table] if level is None else [table, like(level, "level", table)]
    effects = np.stack([_arrivals(part) for part in parts])
    names = np.array([*map(short, table.destination.values), "Stayers"], dtype=object)
    # A full quota's change is zero but for rounding, and must get neither a bar nor a figure.
    effects = np.where(np.abs(effects) < 1e-6 * np.abs(effects).max(), 0, effects)
    sizes = np.abs(effects).max(0)
    shown = _ranked(sizes, top)
    shown = shown[np.argsort(effects[0, shown], kind="stable")]
    rest = np.setdiff1d(np.flatnonzero(sizes), shown)
    names, drawn = list(names[shown]), effects[:, shown]
    if rest.size:
        names.append(f"Other ({len(rest)})")
        drawn = np.column_stack([drawn, effects[:, rest].sum(1)])

    ax = start(ax, title)
    total, rows = drawn[0], np.arange(len(names))
    if level is None:
        _bars(ax, total)
        _rows(ax, names, total, label)
        return ax
    split = drawn[1], total - drawn[1]
    ax.barh(rows - 0.19, split[0], 0.38, color=GREY)
    ax.barh(rows + 0.19, split[1], 0.38, color=BLUE)
    (dots,) = ax.plot(total, rows, "D", color="black", markersize=4)
    _rows(ax, names, total, label, reach=split)
    keys = [(Patch(color=GREY), "Level effect"), (Patch(color=BLUE), "Substitution effect")]
    legend(ax, [*keys, (dots, "Total")], loc="best")
    return ax


def _arrivals(table: xr.DataArray) -> np.ndarray:
    """The sum for each destination, and last that of the stayers."""
    if table.ndim == 1:
        return np.append(table.fillna(0), 0)
    return np.append(migrants(table).sum("origin"), table.where(stayers(table)).sum())


def _ranked(values: np.ndarray, top: int | None) -> np.ndarray:
    return largest(np.where(values == 0, np.nan, np.abs(values)), top)


def _names(table: xr.DataArray) -> np.ndarray:
    width = 32 if table.ndim == 1 else 24
    labels = [[short(label, width) for label in table[dim].values] for dim in table.dims]
    return np.array([" → ".join(cell) for cell in product(*labels)], dtype=object)


def _bars(ax: Axes, values: np.ndarray) -> None:
    ax.barh(range(len(values)), values, 0.72, color=[RED if v < 0 else BLUE for v in values])


def _rows(
    ax: Axes,
    names: Sequence[str] | np.ndarray,
    values: np.ndarray,
    label: str,
    reach: Sequence[np.ndarray] = (),
) -> None:
    """Name each row and write its value, beyond whatever else reaches out from the row."""
    frame(ax, label, "", grid="x")
    compact_ticks(ax.xaxis)
    size = min(9, 270 / max(len(names), 1))
    ax.set_yticks(range(len(names)), list(names), fontsize=size, **PLAIN)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    ax.axvline(0, color=INK, lw=0.8)
    ax.set_ylim(max(len(names), 5) - 0.4, -0.6)
    ax.margins(x=0.15)
    if not len(names):
        ax.text(0.5, 0.5, "Every value is zero or missing", ha="center", transform=ax.transAxes)
        ax.set_xlim(0, 1)
    for row, ends in enumerate(zip(values, *reach, strict=True)):
        side = -1 if ends[0] < 0 else 1
        ax.annotate(
            compact(ends[0]),
            (side * np.nanmax(side * np.array(ends)), row),
            (5 * side, 0),
            textcoords="offset points",
            ha="right" if side < 0 else "left",
            va="center",
            fontsize=min(size, 8),
            color=INK,
        )
