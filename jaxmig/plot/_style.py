"""The look that the pictures share. It is set on each artist, never on matplotlib's settings."""

from collections.abc import Sequence
from typing import Any, Literal

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter

# Okabe and Ito's colours come first, since readers with colour blindness can tell them apart.
_COLOURS = (
    "#0072b2 #d55e00 #009e73 #e69f00 #cc79a7 #56b4e9 #332288 #999933 #882255 #44aa99 #8c564b "
    "#aa4499 #117733 #ee6677 #c9b458"
)
COLOURS = _COLOURS.split()
BLUE, RED = COLOURS[:2]
INK, GREY, PALE = "#333333", "#b0b0b0", "#e8e8e8"
SIZE = (7.0, 5.6)

# Without these a label with two dollar signs is read as a formula.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


def colour(position: int) -> str:
    return COLOURS[position % len(COLOURS)]


def short(label: object, width: int = 32) -> str:
    """A label on one line, cut in the middle, since long names often differ only at the end."""
    text = " ".join(str(label).split())
    tail = width // 3
    return text if len(text) <= width else f"{text[: width - tail - 1]}…{text[-tail:]}"


def compact(value: float, digits: int = 3) -> str:
    """A number in few characters: 0.25, 950, 12.5k, 3.4M, 1.41bn."""
    value = float(f"{value:.{digits}g}") + 0.0
    units = ((1e9, "bn"), (1e6, "M"), (1e3, "k"))
    size, unit = next((pair for pair in units if abs(value) >= pair[0]), (1, ""))
    return f"{value / size:.{max(digits, 4)}g}{unit}".replace("-", "−")


def compact_ticks(axis: Axis, *, signed: bool = True) -> None:
    axis.set_major_formatter(FuncFormatter(lambda at, _: compact(at if signed else abs(at), 9)))


def start(ax: Axes | None, title: str | None) -> Axes:
    """The axes to draw on, titled."""
    if ax is None:
        # Only a figure that pyplot knows of shows itself in a notebook or a window.
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=SIZE, layout="constrained").add_subplot()
    if title is not None:
        ax.set_title(title, fontsize=12, **PLAIN)
    return ax


def frame(ax: Axes, x: str, y: str, *, grid: Literal["x", "y", "both"]) -> None:
    """Name both axes, and draw a light frame and grid."""
    ax.set_xlabel(x, **PLAIN)
    ax.set_ylabel(y, **PLAIN)
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=9)
    ax.grid(axis=grid, color=PALE)
    ax.set_axisbelow(True)


def footnote(ax: Axes, text: str) -> None:
    """A line under the picture, in place of any earlier one."""
    for earlier in [artist for artist in ax.texts if artist.get_gid() == "footnote"]:
        earlier.remove()
    ax.annotate(
        text,
        (0.5, 0),
        (0, -5),
        xycoords=("axes fraction", ax.xaxis.label if ax.axison else "axes fraction"),
        textcoords="offset points",
        ha="center",
        va="top",
        fontsize=8,
        color="#666666",
        gid="footnote",
        **PLAIN,
    )


def legend(ax: Axes, entries: Sequence[tuple[Artist, object]], **options: Any) -> None:
    """A legend whose labels are plain text."""
    handles = [handle for handle, _ in entries]
    # The texts are set afterwards, since matplotlib may hide a label that starts with "_".
    box = ax.legend(handles, [" "] * len(handles), fontsize=9, edgecolor="none", **options)
    for text, (_, label) in zip(box.get_texts(), entries, strict=True):
        text.set(text=short(label, 56), **PLAIN)
