"""The chord diagram of a flow table."""

import textwrap
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.patches import Wedge
from matplotlib.path import Path

from .._axes import PAIR
from .._errors import InputError
from ._inputs import Groups, Labelled, grouped, largest, migrants, over, refuse
from ._style import GREY, INK, PLAIN, apart, colour, compact, footnote, short, start
from ._subject import subject

_INNER, _TIP, _SHOULDER = 0.94, 0.92, 0.86
_HEIGHT = 1.16
_LINE = 0.082  # the height of a line of text, in radii
_MOST_NAMES = 23  # as many as fit on one side
_THINNEST = 1e-4  # radians: a fortieth of a pixel


def chord(
    flows: Labelled,
    *,
    top: int | None = 15,
    groups: Groups | None = None,
    label: str = "Migrants",
    title: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A ring of places joined by arrows as wide as the flows.

    An arrow has its origin's colour. A place's arc is its emigrants plus its immigrants.

    Args:
        flows: Counts over [origin, destination]. Stayers are left out.
        top: How many places to show. The rest are joined as "Other"; the flows among them are
            not drawn, and a footnote gives their size.
        groups: A mapping or function from a label to its group, such as `io.country_region`.
            Flows between the members of a group are drawn as a hump.
        label: What is counted, for the footnote.
        title: A heading. What the table is of follows it, or stands in its place.
        ax: Where to draw. By default, a new pyplot figure.
    """
    table = migrants(over(flows, "flows", PAIR))
    refuse(table, table.values < 0, "`flows` is negative")
    names, matrix, others, hidden = _fold(grouped(table, groups), top)
    colours = [colour(i) for i in range(len(names))]
    if others:
        colours[-1] = GREY

    sizes = matrix.sum(0) + matrix.sum(1)
    gap = min(0.04, 0.6 / len(names))
    scale = (2 * np.pi - gap * len(names)) / sizes.sum()
    ends = np.cumsum(sizes * scale + gap) - gap / 2
    starts = ends - sizes * scale

    ax = start(ax, title, subject(table))
    # Axes of a fixed shape would upset the layout, so the limits give way instead.
    ax.set_aspect("equal", adjustable="datalim")
    ax.update_datalim([(-1.4, -_HEIGHT), (1.4, _HEIGHT)])
    ax.margins(0)
    ax.set_axis_off()
    for first, last, fill in zip(np.degrees(starts), np.degrees(ends), colours, strict=True):
        ax.add_patch(Wedge((0, 0), 1, 90 - last, 90 - first, width=1 - _INNER, color=fill, lw=0))
    ax.add_collection(_arrows(matrix * scale, starts, colours), autolim=False)
    named = np.sort(largest(sizes, _MOST_NAMES))
    _name_arcs(ax, [names[i] for i in named], ((starts + ends) / 2)[named])

    note = f"{label}: {compact(matrix.sum())}. Each arrow has the colour of its origin."
    if np.trace(matrix):
        note += "\nA hump stands for the moves between the members of one group."
    if hidden:
        note += f"\nNot drawn: {compact(hidden)} more among the {others} other places."
    footnote(ax, note)
    return ax


def _fold(frame: pd.DataFrame, top: int | None) -> tuple[list[str], np.ndarray, int, float]:
    """Names and square table of the largest places, the number of others, and their own flows."""
    places = frame.index.append(frame.columns).unique()
    matrix = frame.reindex(index=places, columns=places).fillna(0).to_numpy()
    sizes = matrix.sum(0) + matrix.sum(1)
    if not sizes.any():
        raise InputError("`flows` has no migrants between different places: there is no chord.")
    kept = largest(np.where(sizes > 0, sizes, np.nan), top)
    rest = np.setdiff1d(np.flatnonzero(sizes), kept)
    if len(rest) <= 1:
        kept = np.flatnonzero(sizes)
        return [str(name) for name in places[kept]], matrix[np.ix_(kept, kept)], 0, 0.0
    folded = np.pad(matrix[np.ix_(kept, kept)], (0, 1))
    folded[:-1, -1] = matrix[np.ix_(kept, rest)].sum(1)
    folded[-1, :-1] = matrix[np.ix_(rest, kept)].sum(0)
    names = [*map(str, places[kept]), f"Other ({len(rest)})"]
    return names, folded, len(rest), float(matrix[np.ix_(rest, rest)].sum())


def _arrows(widths: np.ndarray, starts: np.ndarray, colours: Sequence[str]) -> PathCollection:
    """One arrow a flow. On each arc the emigrants come first, then the immigrants."""
    count = len(widths)
    tails, heads = np.zeros((2, count, count))
    for place in range(count):
        # In this order the arrows of one place fan out without crossing each other.
        sources = (place - np.arange(count)) % count
        targets = np.roll(sources, -1)
        slots = np.concatenate([widths[place, targets], widths[sources, place]])
        offsets = starts[place] + np.cumsum(slots) - slots
        tails[place, targets], heads[sources, place] = np.split(offsets, 2)
    cells = [(int(i), int(j)) for i, j in np.argwhere(widths > _THINNEST)]
    cells.sort(key=lambda cell: (colours[cell[0]] != GREY, widths[cell]))
    paths = [
        _loop(tails[i, j], widths[i, j])
        if i == j
        else _arrow(tails[i, j], heads[i, j], widths[i, j])
        for i, j in cells
    ]
    fills = [colours[origin] for origin, _ in cells]
    return PathCollection(paths, facecolors=fills, edgecolors="none", alpha=0.7)


def _point(angle: float | np.ndarray, radius: float) -> np.ndarray:
    """Angles run clockwise from the top."""
    return radius * np.stack([np.sin(angle), np.cos(angle)], axis=-1)


def _arc(first: float, width: float) -> np.ndarray:
    return _point(np.linspace(first, first + width, 2 + int(width * 30)), _INNER)


def _loop(tail: float, width: float) -> Path:
    """A flow within a group, whose head lies next to its tail."""
    base = _arc(tail, 2 * width)
    codes = [Path.MOVETO, *[Path.LINETO] * (len(base) - 1), Path.CURVE3, Path.CURVE3]
    return Path(np.array([*base, _bend(base[-1], base[0]), base[0]]), codes)


def _arrow(tail: float, head: float, width: float) -> Path:
    base = _arc(tail, width)
    left, right = _point(np.array([head, head + width]), _SHOULDER)
    tip = _point(head + width / 2, _TIP)
    vertices = [*base, _bend(base[-1], left), left, tip, right, _bend(right, base[0]), base[0]]
    codes = [Path.MOVETO, *[Path.LINETO] * (len(base) - 1)]
    codes += [Path.CURVE3] * 2 + [Path.LINETO] * 2 + [Path.CURVE3] * 2
    return Path(np.array(vertices), codes)


def _bend(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The control point of an edge: the centre, but for neighbours, whose edge stays shallow."""
    return (one + other) / 2 * max(0.0, 1 - float(np.linalg.norm(one - other))) ** 2


def _wrapped(names: Sequence[str], length: int = 40) -> tuple[list[list[str]], np.ndarray]:
    """The lines of each name and their height, with names cut until all fit above each other."""
    texts = [textwrap.wrap(short(name, length), 16) or [""] for name in names]
    room = _LINE * np.array([len(lines) + 0.2 for lines in texts])
    return (texts, room) if room.sum() <= 2 * _HEIGHT else _wrapped(names, length - 8)


def _name_arcs(ax: Axes, names: Sequence[str], angles: np.ndarray) -> None:
    """Level names beside the ring, moved as little as will keep them apart."""
    radius = min(ax.bbox.width / 2.8, ax.bbox.height / (2 * _HEIGHT)) * 72 / ax.figure.dpi
    size = min(9.0, radius * _LINE / 1.2)
    for side in (1, -1):
        chosen = np.flatnonzero((angles <= np.pi) == (side == 1))[::-side]
        if not chosen.size:
            continue
        texts, room = _wrapped([names[int(i)] for i in chosen])
        heights = apart(1.1 * np.cos(angles[chosen]), room, -_HEIGHT, _HEIGHT)
        for i, lines, y, tall in zip(chosen, texts, heights, room, strict=True):
            nearest = max(0.0, abs(y) - tall / 2)
            x = side * max(0.04, np.sqrt(max(0.0, 1.08**2 - nearest**2)))
            ax.plot(*np.array([_point(angles[i], 1), (x, y)]).T, color=GREY, lw=0.6)
            ax.text(
                x + side * 0.01,
                y,
                "\n".join(lines),
                ha="left" if side == 1 else "right",
                va="center",
                fontsize=size,
                color=INK,
                **PLAIN,
            )
