"""A flow table as a grid of colours."""

import math

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import Colormap, LogNorm, Normalize, SymLogNorm
from matplotlib.ticker import LogLocator, NullFormatter

from .._axes import PAIR, STOCK
from ..tables import dims_of
from ._inputs import Groups, Labelled, grouped, largest, migrants, over
from ._style import PLAIN, compact, footnote, short, start
from ._subject import subject
from ._ticks import compact_ticks

_MOST_NAMES = 34


def heat_map(
    flows: Labelled,
    *,
    top: int | None = 30,
    groups: Groups | None = None,
    diagonal: bool = False,
    label: str = "Migrants",
    title: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Origins down and destinations across, coloured on a logarithmic scale.

    Zero is white and a missing cell is grey. With negative values, as in a difference of two
    tables, the colours run from red through white to blue.

    Args:
        flows: Values over [origin, destination].
        top: How many of the largest origins, and of the largest destinations, to show. With
            None all are shown, in the order given.
        groups: A mapping or function from a label to its group, such as `io.country_region`.
        diagonal: Whether to show the stayers.
        label: The name of the colour bar.
        title: A heading. What the table is of follows it, or stands in its place.
        ax: Where to draw. By default, a new pyplot figure.
    """
    table = over(flows, "flows", PAIR)
    whole = grouped(table if diagonal else migrants(table), groups)
    if set(whole.columns) == set(whole.index):
        whole = whole.reindex(columns=whole.index)  # so that the stayers lie on the diagonal
    sizes = whole.abs().fillna(0).to_numpy()
    rows, columns = (_chosen(sizes.sum(axis), top) for axis in (1, 0))
    values = whole.to_numpy()[np.ix_(rows, columns)]

    ax = start(ax, title, subject(table))
    colours, norm = _scale(values)
    # A logarithmic norm would paint zero as missing.
    drawn = np.where(values == 0, np.nan, values) if isinstance(norm, LogNorm) else values
    missing = np.where(np.isnan(values), 0.2, 0.0)
    ax.imshow(missing, cmap="Greys", vmin=0, vmax=1, aspect="auto", interpolation="none")
    image = ax.imshow(drawn, cmap=colours, norm=norm, aspect="auto", interpolation="none")
    clipped = isinstance(norm, LogNorm) and (drawn < (norm.vmin or 0)).any()
    bar = ax.figure.colorbar(image, ax=ax, extend="min" if clipped else "neither", aspect=30)
    bar.set_label(label, **PLAIN)
    bar.ax.tick_params(labelsize=9)
    bar.ax.yaxis.set_minor_formatter(NullFormatter())
    if isinstance(norm, LogNorm) and (norm.vmax or 0) < 100 * (norm.vmin or 0):
        bar.locator = LogLocator(subs=(1, 2, 5))
    compact_ticks(bar.ax.yaxis)

    down, across = STOCK if set(STOCK) <= set(dims_of(flows)) else PAIR
    _name(ax.yaxis, down.title(), whole.index[rows], rotation=0)
    _name(ax.xaxis, across.title(), whole.columns[columns], rotation=90)
    if values.shape != whole.shape and sizes.any():
        share = np.nansum(np.abs(values)) / sizes.sum()
        footnote(
            ax,
            f"The largest {len(rows)} of {len(whole)} origins and {len(columns)} of "
            f"{len(whole.columns)} destinations: {share:.0%} of the total.",
        )
    grey = "Grey cells are " + "stayers, or " * (not diagonal) + "missing."
    keys = ["White cells are zero."] * int((values == 0).any()) + [grey] * int(missing.any())
    footnote(ax, " ".join(keys), more=True)
    if max(values.shape) <= 10:
        for (row, column), value in np.ndenumerate(values):
            if not np.isnan(value):
                dark = value != 0 and np.mean(colours(norm(value))[:3]) < 0.55
                ink = "white" if dark else "black"
                ax.text(column, row, compact(value), ha="center", va="center", size=8, color=ink)
    return ax


def _chosen(sizes: np.ndarray, top: int | None) -> np.ndarray:
    chosen = largest(sizes, top)
    return chosen if len(chosen) < len(sizes) else np.arange(len(sizes))


def _scale(values: np.ndarray) -> tuple[Colormap, Normalize]:
    sizes = np.abs(values[np.abs(values) > 0])
    high = sizes.max() if sizes.size else 1.0
    if (values < 0).any():
        linear = 10.0 ** math.floor(math.log10(high) - 2)
        return colormaps["RdBu"], SymLogNorm(linear, vmin=-high, vmax=high)
    low = np.clip(sizes.min(initial=high), high / 1e4, high / 10)
    return colormaps["YlGnBu"], LogNorm(low, high)


def _name(axis: Axis, name: str, labels: pd.Index, *, rotation: int) -> None:
    step = math.ceil(len(labels) / _MOST_NAMES)
    texts = [short(label, 24) for label in labels[::step]]
    axis.set_ticks(
        range(0, len(labels), step),
        texts,
        fontsize=9 if len(texts) <= 20 else 7,
        rotation=rotation if len(texts) * max(map(len, texts)) > 40 else 0,
        **PLAIN,
    )
    axis.set_label_text(name if step == 1 else f"{name} (one in {step} is named)")
    axis.set_tick_params(length=2)
