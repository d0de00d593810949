"""Ranked bars: corridors, shadow prices, and where migrants go instead."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from .._axes import PAIR
from ._inputs import Labelled, by_destination, largest, like, migrants, over, stayers
from ._style import BLUE, GREY, INK, RED, compact, footnote, frame, legend, name_rows, short, start
from ._subject import subject
from ._ticks import compact_ticks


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
        title: A heading. What the table is of follows it, or stands in its place.
        ax: Where to draw. By default, a new pyplot figure.
    """
    table = migrants(over(flows, "flows", PAIR))
    values = table.values.ravel()
    shown = _ranked(values, top)
    low, high = (
        (values if end is None else like(end, what, table).values.ravel())[shown]
        for what, end in (("lower", lower), ("upper", upper))
    )
    ax = start(ax, title, subject(table))
    _bars(ax, values[shown])
    if lower is not None or upper is not None:
        ax.hlines(range(len(shown)), low, high, color="black", lw=1.3)
    _rows(ax, _names(table, shown), values[shown], label, reach=[low, high])
    if len(shown) < (count := len(_ranked(values, None))):
        share = np.abs(values[shown]).sum() / np.nansum(np.abs(values))
        footnote(ax, f"The largest {len(shown)} of {count:,} corridors: {share:.0%} of the total.")
    return ax


def shadow_prices(
    prices: Labelled,
    *,
    before: Labelled | None = None,
    top: int = 20,
    label: str = "Shadow price of one more place",
    title: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The quotas that bind hardest, as ranked bars. A footnote counts those with a price of zero.

    Args:
        prices: Values over [destination] or [origin, destination]. An infinite price, as at a
            closed border, is counted in the footnote and not drawn.
        before: The prices before a change of quota, to be drawn above those after it. A quota
            that is absent had no price. The prices that change most are always shown.
        top: How many quotas to show.
        label: The name of the horizontal axis.
        title: A heading. What the table is of follows it, or stands in its place.
        ax: Where to draw. By default, a new pyplot figure.
    """
    table = by_destination(prices, "prices", infinite=True)
    values = (migrants(table) if table.ndim == 2 else table).values.ravel()
    finite = np.where(np.isinf(values), np.nan, values)
    ax = start(ax, title, subject(table))
    if before is None:
        shown = _ranked(finite, top)
        _bars(ax, values[shown])
        _rows(ax, _names(table, shown), values[shown], label)
    else:
        earlier = like(before, "before", table, infinite=True).fillna(0).values
        shown = _compared(ax, table, earlier.ravel(), finite, top, label)
    binding = len(_ranked(values, None))
    note = f"Quotas that bind: {binding:,}. With a price of zero: {(values == 0).sum():,}."
    if len(shown) < len(_ranked(finite, None)):
        note += f" The largest {len(shown)} are shown." if before is None else f" Shown: {top}."
    if closed := _names(table, np.flatnonzero(np.isinf(values))):
        note += f"\nInfinite, and not drawn: {', '.join(closed[:3])}"
        note += f" and {len(closed) - 3:,} more." if len(closed) > 3 else "."
    footnote(ax, note)
    return ax


def _compared(
    ax: Axes, table: xr.DataArray, before: np.ndarray, after: np.ndarray, top: int, label: str
) -> np.ndarray:
    """Two bars for each of the highest prices and of those that change most. Returns which."""
    sizes = np.where(np.isnan(after), 0, np.fmax(np.abs(before), np.abs(after)))
    moved = np.abs(after - before)
    enough = moved > 0.1 * moved[np.isfinite(moved)].max(initial=0)
    changed = _ranked(np.where(enough, moved, 0), -(-top // 2))
    shown = np.array([*dict.fromkeys([*changed, *_ranked(sizes, top)])][:top], int)
    shown = shown[np.argsort(-after[shown], kind="stable")]
    drawn = np.nan_to_num(before[shown], posinf=0)  # a closed border has a figure but no bar
    _pairs(ax, drawn, after[shown])
    texts = [
        new if old == new else f"{old} → {new}"
        for old, new in zip(map(compact, before[shown]), map(compact, after[shown]), strict=True)
    ]
    _rows(ax, _names(table, shown), after[shown], label, reach=[drawn], texts=texts)
    ax.margins(x=0.28)
    keys = [(Patch(color=GREY), "Before the change"), (Patch(color=BLUE), "After the change")]
    legend(ax, keys, loc="lower right")
    return shown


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

    Bars that would dwarf the others run off the scale, and have their figures written on them.

    Args:
        change: After minus before, over [destination] or [origin, destination]. A table is
            summed by destination, and its diagonal becomes the bar "Stayers".
        level: The level effect, aligned by name. Each change is then split into this and the
            substitution effect, `change - level`.
        top: How many places to show. The rest are summed as "Other", so the bars add up.
        label: The name of the horizontal axis.
        title: A heading. What the table is of follows it, or stands in its place.
        ax: Where to draw. By default, a new pyplot figure.
    """
    table = by_destination(change, "change")
    parts = [table] if level is None else [table, like(level, "level", table)]
    effects = np.stack([_arrivals(part) for part in parts])
    places = np.array([*map(short, table.destination.values)], dtype=object)
    # A full quota's change is zero but for rounding, and must get neither a bar nor a figure.
    effects = np.where(np.abs(effects) < 1e-6 * np.abs(effects).max(), 0, effects)
    sizes = np.abs(effects).max(0)
    # The stayers come last, and are never part of "Other". Nor is a single place.
    ranked = _ranked(sizes[:-1], top)
    rest = np.setdiff1d(np.flatnonzero(sizes[:-1]), ranked)
    shown = np.append(ranked, rest) if len(rest) == 1 else ranked
    shown = shown[np.argsort(effects[0, shown], kind="stable")]
    names, drawn = list(places[shown]), effects[:, shown]
    if len(rest) > 1:
        names.append(f"Other ({len(rest)})")
        drawn = np.column_stack([drawn, effects[:, rest].sum(1)])
    if sizes[-1]:
        names.append("Stayers")
        drawn = np.column_stack([drawn, effects[:, -1]])

    ax = start(ax, title, subject(table))
    total = drawn[0]
    if level is None:
        _bars(ax, total)
        _rows(ax, names, total, label, limit=_limit(drawn))
        return ax
    split = drawn[1], total - drawn[1]
    _pairs(ax, *split)
    (dots,) = ax.plot(total, range(len(total)), "|", color="black", markersize=12, mew=1.5)
    _rows(ax, names, total, label, reach=split, limit=_limit(np.stack([total, *split])))
    keys = [(Patch(color=GREY), "Level effect"), (Patch(color=BLUE), "Substitution effect")]
    legend(ax, [*keys, (dots, "Total")], loc="best")
    footnote(
        ax,
        "The level effect counts those who stay instead of moving, or the reverse. The "
        "substitution effect counts those who move to another place instead.",
        more=True,
    )
    return ax


def _limit(effects: np.ndarray) -> float:
    """The longest bar to draw whole, so that the typical one can still be seen."""
    sizes = np.abs(effects).max(0, initial=0)
    if len(sizes) < 5:
        return np.inf
    limit = sizes[sizes <= 15 * np.median(sizes)].max()
    # A bar that is only a little longer would end inside the scale, without room for its figure.
    for size in np.sort(sizes):
        limit = size if limit < size < 1.6 * limit else limit
    return limit if sizes.max() > 4 * limit else np.inf


def _arrivals(table: xr.DataArray) -> np.ndarray:
    """The sum for each destination, and last that of the stayers."""
    if table.ndim == 1:
        return np.append(table.fillna(0), 0)
    return np.append(migrants(table).sum("origin"), table.where(stayers(table)).sum())


def _ranked(values: np.ndarray, top: int | None) -> np.ndarray:
    return largest(np.where(values == 0, np.nan, np.abs(values)), top)


def _names(table: xr.DataArray, cells: np.ndarray) -> list[str]:
    """The names of some cells of the flattened table. A corridor's two ends share 48 letters."""
    index = np.unravel_index(cells, table.shape)
    ends = [map(str, table[dim].values[at]) for dim, at in zip(table.dims, index, strict=True)]
    if table.ndim == 1:
        return [short(name, 51) for name in ends[0]]
    return [
        f"{short(one, max(24, 48 - len(other)))} → {short(other, max(24, 48 - len(one)))}"
        for one, other in zip(*ends, strict=True)
    ]


def _bars(ax: Axes, values: np.ndarray) -> None:
    ax.barh(range(len(values)), values, 0.72, color=[RED if v < 0 else BLUE for v in values])


def _pairs(ax: Axes, upper: np.ndarray, lower: np.ndarray) -> None:
    rows = np.arange(len(upper))
    ax.barh(rows - 0.19, upper, 0.38, color=GREY)
    ax.barh(rows + 0.19, lower, 0.38, color=BLUE)


def _rows(
    ax: Axes,
    names: Sequence[str],
    values: np.ndarray,
    label: str,
    *,
    reach: Sequence[np.ndarray] = (),
    texts: Sequence[str] | None = None,
    limit: float = np.inf,
) -> None:
    """Name each row and write its value, beyond whatever else reaches out from the row.

    The scale holds the rows that reach no further than `limit`. The others run off it.
    """
    frame(ax, label, "", grid="x")
    compact_ticks(ax.xaxis)
    size = min(name_rows(ax, names), 8)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    ax.axvline(0, color=INK, lw=0.8)
    ax.set_ylim(max(len(names), 5) - 0.4, -0.6)
    ax.margins(x=0.15)
    if not len(names):
        ax.text(0.5, 0.5, "Every value is zero or missing", ha="center", transform=ax.transAxes)
        ax.set(xlim=(0, 1), xticks=[])
    ends = np.stack([values, *reach])
    whole = np.nanmax(np.abs(ends), axis=0) <= limit
    edges = _cut_scale(ax, ends, whole)
    for row, text in enumerate(texts or map(compact, values)):
        side = -1 if values[row] < 0 else 1
        at, box = side * np.nanmax(side * ends[:, row]), None
        if not edges[0] <= at <= edges[1]:
            text = f"◀ {text}" if side < 0 else f"{text} ▶"
            at, side, box = edges[side > 0], -side, {"fc": "white", "ec": "none", "pad": 1}
        ax.annotate(
            text,
            (at, row),
            (5 * side, 0),
            textcoords="offset points",
            ha="right" if side < 0 else "left",
            va="center",
            fontsize=size,
            color=INK,
            bbox=box,
        )


def _cut_scale(ax: Axes, ends: np.ndarray, whole: np.ndarray) -> tuple[float, float]:
    """Fit the scale to the rows that are drawn whole, and return its ends."""
    if whole.all():
        return -np.inf, np.inf
    # A bar that runs off must look longer than any that does not.
    longest = np.abs(ends[:, whole]).max()
    low, high = (
        min(1.5 * longest, far + 0.4 * longest) if far > 0 else 0.0
        for far in (-ends.min(), ends.max())
    )
    edges = -low, high
    ax.set_xlim(*edges)
    footnote(ax, "A bar with an arrow runs off the scale. Its figure is written on it.")
    return edges
