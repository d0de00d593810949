"""The look that the pictures share. It is set on each artist, never on matplotlib's settings."""

import re
import textwrap
from collections.abc import Sequence
from typing import Any, Literal
from weakref import WeakKeyDictionary

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator

# Okabe and Ito's colours come first, since readers with colour blindness can tell them apart.
_COLOURS = (
    "#0072b2 #d55e00 #009e73 #e69f00 #cc79a7 #56b4e9 #332288 #999933 #882255 #44aa99 #8c564b "
    "#aa4499 #117733 #ee6677 #c9b458"
)
COLOURS = _COLOURS.split()
BLUE, RED = COLOURS[:2]
INK, GREY, PALE = "#333333", "#b0b0b0", "#e8e8e8"
SIZE = (7.0, 5.6)
_UNITS = ((1e12, "tn"), (1e9, "bn"), (1e6, "M"), (1e3, "k"))
_MARKERS = "osD^v<>P"

# Without these a label with two dollar signs is read as a formula.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}

# The title and the subject of what each panel shows so far.
_headings: WeakKeyDictionary[Axes, tuple[str | None, list[str]]] = WeakKeyDictionary()


def colour(position: int) -> str:
    return COLOURS[position % len(COLOURS)]


def marker(position: int) -> str:
    """A shape to go with `colour`, for print in grey and for colours that look alike."""
    return _MARKERS[position % len(_MARKERS)]


def wrapped(text: str, width: int) -> str:
    """Text whose long lines are broken. matplotlib's own wrapping reads "$" as a formula."""
    return "\n".join(
        textwrap.fill(line, width, break_on_hyphens=False) for line in text.split("\n")
    )


def short(label: object, width: int = 32) -> str:
    """A label on one line, cut in the middle, since long names often differ only at the end."""
    text = " ".join(str(label).split())
    tail = width // 3
    return text if len(text) <= width else f"{text[: width - tail - 1]}…{text[-tail:]}"


def compact(value: float, digits: int = 3) -> str:
    """A number in few characters: 0.25, 950, 12.5k, 3.4M, 1.41bn, 2e−7."""
    value = rounded(value, digits) + 0.0
    size, unit = next((pair for pair in _UNITS if pair[0] <= abs(value) < 1e15), (1, ""))
    text = f"{value / size:.{max(digits, 3)}g}{unit}"
    return text.replace("e-0", "e-").replace("e+", "e").replace("-", "−").replace("inf", "∞")


def rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")


def apart(wanted: np.ndarray, room: np.ndarray, low: float, high: float) -> np.ndarray:
    """Heights for labels that need this much room, in order and as near as can be to `wanted`.

    This is an isotonic regression, by pooling neighbours that are out of order. SciPy has one, but
    importing it takes longer than drawing the picture.
    """
    stacked = np.cumsum(room) - room / 2
    pools: list[list[float]] = []
    for shift in wanted - stacked:
        pools.append([shift])
        while len(pools) > 1 and np.mean(pools[-2]) > np.mean(pools[-1]):
            pools[-2:] = [pools[-2] + pools[-1]]
    shifts = np.array([np.mean(pool) for pool in pools for _ in pool])
    return stacked + np.clip(shifts, low, high - room.sum())


def start(ax: Axes | None, title: str | None, subject: Sequence[str] = ()) -> Axes:
    """The axes to draw on, under a title and the words that say what the table is of.

    Without a title those words are the title, and an empty title leaves them out too.
    """
    if ax is None:
        # Only a figure that pyplot knows of shows itself in a notebook or a window.
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=SIZE, layout="constrained").add_subplot()
    earlier, shared = ax.get_title() or None, list(subject)
    if ax in _headings and ax.has_data():
        # A second table on the same axes: the heading keeps only what holds for both.
        earlier, said = _headings[ax]
        shared = [words for words in said if words in subject]
    _headings[ax] = earlier if title is None else title, shared
    _head(ax)
    return ax


def _head(ax: Axes) -> None:
    title, shared = _headings[ax]
    if title is None:
        title, shared = ", ".join(shared), []
    unsaid = [
        words for words in shared if not re.search(rf"(?<!\w){re.escape(words)}(?!\w)", title, re.I)
    ]
    below = _fitted(ax, ", ".join(unsaid), 10) if title else ""
    ax.set_title(_fitted(ax, title, 12), fontsize=12, pad=6 + 13 * len(below.splitlines()), **PLAIN)
    _text(ax, "subject", below, xy=(0.5, 1), xytext=(0, 4), xycoords="axes fraction", fontsize=10)


def _fitted(ax: Axes, text: str, size: float) -> str:
    """Text in lines no wider than the room that the names of the rows leave for the axes."""
    named = isinstance(ax.yaxis.get_major_locator(), FixedLocator)
    names = [label.get_text() for label in ax.get_yticklabels()] if named else []
    inches = min(5.6, SIZE[0] - 0.4 - 0.066 * max(map(len, names), default=0))
    return wrapped(text, int(125 * inches / size))


def _text(ax: Axes, role: str, text: str, *, va: str = "bottom", **options: Any) -> None:
    """A centred text beside the axes, in place of any earlier one with the same role."""
    for earlier in [artist for artist in ax.texts if artist.get_gid() == role]:
        earlier.remove()
    if text:
        options |= {"textcoords": "offset points", "color": "#555555", **PLAIN}
        ax.annotate(text, ha="center", va=va, gid=role, **options)


def frame(ax: Axes, x: str, y: str, *, grid: Literal["x", "y", "both"]) -> None:
    """Name both axes, and draw a light frame and grid."""
    ax.set_xlabel(x, **PLAIN)
    ax.set_ylabel(y, **PLAIN)
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=9)
    ax.grid(axis=grid, color=PALE)
    ax.set_axisbelow(True)


def name_rows(ax: Axes, names: Sequence[str]) -> float:
    """Name the rows 0, 1, ... in letters small enough for all, and return their size."""
    size = min(9, 270 / max(len(names), 1))
    ax.set_yticks(range(len(names)), names, fontsize=size, **PLAIN)
    _head(ax)
    ax.xaxis.label.set_text(_fitted(ax, ax.get_xlabel(), 10))
    return size


def from_zero(ax: Axes) -> None:
    """Let the vertical axis reach down to zero, so that a small change looks small."""
    ax.update_datalim([(0, 0)], updatex=False)
    ax.autoscale_view()


def footnote(ax: Axes, text: str, *, more: bool = False) -> None:
    """Lines under the picture, in place of any earlier ones or, with `more`, after them."""
    earlier = [artist.get_text() for artist in ax.texts if more and artist.get_gid() == "footnote"]
    below = ("axes fraction", ax.xaxis.label if ax.axison else "axes fraction")
    text = "\n".join(filter(None, [*earlier, _fitted(ax, text, 8)]))
    _text(ax, "footnote", text, xy=(0.5, 0), xytext=(0, -5), xycoords=below, va="top", fontsize=8)


def legend(
    ax: Axes, entries: Sequence[tuple[Artist, object]], width: int = 56, **options: Any
) -> None:
    """A legend whose labels are plain text, in lines of `width` letters."""
    handles = [handle for handle, _ in entries]
    # The texts are set afterwards, since matplotlib may hide a label that starts with "_".
    box = ax.legend(handles, [" "] * len(handles), fontsize=9, edgecolor="none", **options)
    box.get_title().set(fontsize=9, **PLAIN)
    for text, (_, label) in zip(box.get_texts(), entries, strict=True):
        text.set(text=wrapped(short(label, 56), width), **PLAIN)
