"""How well a model fits: an age schedule, observed against fitted values, and estimates."""

import math

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from .._axes import PAIR
from .._errors import InputError
from ._inputs import Labelled, along, labelled, largest, like, migrants, over, pair_of
from ._style import (
    BLUE,
    INK,
    RED,
    colour,
    footnote,
    frame,
    from_zero,
    legend,
    marker,
    name_rows,
    short,
    start,
)
from ._subject import subject
from ._ticks import compact_ticks, value_ticks


def schedule(
    observed: Labelled | None = None,
    fitted: Labelled | None = None,
    *,
    lower: Labelled | None = None,
    upper: Labelled | None = None,
    label: str = "Migration rate",
    title: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Migration by age: observed points, the fitted curve and its band.

    Ages are drawn as given, or at the middle of each group if there is a coordinate `width`.

    Args:
        observed: Values over [age].
        fitted: Values over [age], which may be on a finer grid.
        lower: The lower edge of the band, over [age].
        upper: Its upper edge.
        label: The name of the vertical axis.
        title: A heading. What the table is of follows it, or stands in its place.
        ax: Where to draw. By default, a new pyplot figure.
    """
    if observed is None and fitted is None:
        raise InputError("A schedule needs observed values, fitted values or both.")
    if (lower is None) != (upper is None):
        raise InputError("A band needs both lower and upper.")
    given = {"observed": observed, "fitted": fitted, "lower": lower, "upper": upper}
    by_age = {
        what: along(over(data, what, ["age"]), "age", what)
        for what, data in given.items()
        if data is not None
    }
    if lower is not None:
        by_age["upper"] = like(by_age["upper"], "upper", by_age["lower"])

    ax = start(ax, title, subject(next(iter(by_age.values()))))
    entries: list[tuple[Artist, str]] = []
    if (points := by_age.get("observed")) is not None:
        (dots,) = ax.plot(_ages(points), points.values, "o", color=INK, markersize=3.5, zorder=3)
        entries.append((dots, "Observed"))
    if (curve := by_age.get("fitted")) is not None:
        entries.append((ax.plot(_ages(curve), curve.values, color=RED, lw=2)[0], "Fitted"))
    if (low := by_age.get("lower")) is not None:
        high = by_age["upper"]
        band = ax.fill_between(_ages(low), low.values, high.values, color=RED, alpha=0.25, lw=0)
        entries.append((band, "Interval"))
    frame(ax, "Age", label, grid="y")
    if not any((by_age[what] < 0).any() for what in by_age.keys() & {"observed", "fitted"}):
        from_zero(ax)
    value_ticks(ax.yaxis)
    legend(ax, entries, loc="best")
    return ax


def _ages(values: xr.DataArray) -> np.ndarray:
    if "width" not in values.coords:
        return values.age.values
    widths = np.broadcast_to(values.width.values.astype(float), values.shape)
    closed = widths[np.isfinite(widths)]
    return values.age.values + np.where(np.isfinite(widths), widths, closed[-1:].sum()) / 2


def observed_fitted(
    observed: Labelled,
    fitted: Labelled,
    *,
    log: bool = True,
    annotate: int = 5,
    label: str = "",
    title: str | None = None,
    ax: Axes | None = None,
    names: tuple[str, str] = ("Observed", "Fitted"),
) -> Axes:
    """A point for each cell, about the line on which observed and fitted values are equal.

    Args:
        observed: Values over any dimensions. In a flow table the stayers are left out.
        fitted: Values over the same dimensions, aligned by name.
        log: Whether the scales are logarithmic. They turn linear near zero, so zeros are shown.
        annotate: How many of the largest absolute differences to name.
        label: What is counted, to follow "Observed" and "Fitted" on the axes.
        title: A heading. What the table is of follows it, or stands in its place.
        ax: Where to draw. By default, a new pyplot figure.
        names: What to call the two tables, such as `("True", "Estimated")`.
    """
    table = labelled(observed, "observed")
    pair = pair_of(table)
    dims = [str(dim) for dim in table.dims if table.sizes[dim] > 1 and dim not in pair]
    dims = [*PAIR, *dims] if pair else dims or [str(dim) for dim in table.dims]
    table = over(table, "observed", dims)
    table = migrants(table) if pair else table
    y, x = table.values.ravel(), like(fitted, "fitted", table).values.ravel()
    both = ~np.isnan(x - y)
    if not both.any():
        raise InputError("No cell has both an observed and a fitted value.")
    values = np.concatenate([x[both], y[both]])
    count = int(both.sum())

    ax = start(ax, title, subject(table))
    low, high = values.min(), values.max()
    sizes = np.abs(values[values != 0])
    if log and sizes.size and sizes.max() > 30 * np.abs(values).min():
        seen = np.abs(y[both & (y != 0)])
        smallest = max(seen.min(initial=sizes.max()), sizes.max() / 1e6)
        linear = 10.0 ** math.floor(math.log10(smallest))
        ax.set_xscale("symlog", linthresh=linear, linscale=0.5)
        ax.set_yscale("symlog", linthresh=linear, linscale=0.5)
    # Thousands of points would make a vector file slow to open.
    ax.scatter(
        x[both],
        y[both],
        s=np.clip(1000 / math.sqrt(count), 4, 25),
        color=BLUE,
        alpha=float(np.clip(30 / math.sqrt(count), 0.15, 0.8)),
        lw=0,
        rasterized=count > 2000,
    )
    ax.plot([low, high], [low, high], color=INK, lw=1)

    entries = []
    misses = np.where(x == y, np.nan, np.abs(x - y))
    for rank, cell in enumerate(largest(misses, annotate) if annotate > 0 else ()):
        style = {"color": colour(rank + 1), "mec": "black", "mew": 0.6}
        (mark,) = ax.plot(x[cell], y[cell], marker(rank), **style)
        index = np.unravel_index(cell, table.shape)
        at = [short(table[dim].values[i], 24) for dim, i in zip(dims, index, strict=True)]
        entries.append((mark, ", ".join([" → ".join(at[:2]), *at[2:]] if pair else at)))
    if entries:
        legend(ax, entries, loc="upper left", title="Largest differences")
    up, across = names
    frame(ax, f"{across} {label}".strip(), f"{up} {label}".strip(), grid="both")
    for axis in (ax.xaxis, ax.yaxis):
        (value_ticks if axis.get_scale() == "linear" else compact_ticks)(axis)
    note = f"Points: {count:,}. On the line, {across.lower()} equals {up.lower()}."
    if unmatched := int((~np.isnan(y)).sum()) - count:
        note += f" {up} but not {across.lower()}: {unmatched:,}."
    footnote(ax, note)
    return ax


def coefficients(table: pd.DataFrame, *, title: str | None = None, ax: Axes | None = None) -> Axes:
    """Estimates as points, with their intervals as lines.

    Args:
        table: `estimate`, `lower` and `upper` for each term, as from `tables.coefficient_table`.
            Terms without an estimate are left out.
        title: A heading.
        ax: Where to draw. By default, a new pyplot figure.
    """
    if not isinstance(table, pd.DataFrame) or not {"estimate", "lower", "upper"} <= set(table):
        raise InputError("`table` must be a DataFrame with the columns estimate, lower and upper.")
    shown = table.dropna(subset="estimate")[::-1]
    rows = range(len(shown))
    ax = start(ax, title)
    ax.axvline(0, color="grey", lw=1)
    ax.hlines(rows, shown["lower"], shown["upper"], color=INK, lw=1.3)
    ax.plot(shown["estimate"], rows, "o", color=INK, markersize=5)
    frame(ax, "Coefficient", "", grid="x")
    compact_ticks(ax.xaxis)
    name_rows(ax, [short(term, 40) for term in shown.index])
    ax.set_ylim(-0.7, len(shown) - 0.3)
    if omitted := len(table) - len(shown):
        footnote(ax, f"Terms that have no estimate, and are not drawn: {omitted}.")
    return ax
