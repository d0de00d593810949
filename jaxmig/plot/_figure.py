"""Figures that need neither pyplot nor a display, and their files."""

import math
from os import PathLike
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from .._errors import InputError
from ..io import outputs
from ._style import PLAIN, SIZE, wrapped

_FORMATS = ("png", "svg", "pdf")


def file_format(path: str | PathLike[str]) -> str:
    """The format that a file's suffix asks for: "png", "svg" or "pdf".

    Call it before a long computation, so that a wrong name fails at once.
    """
    suffix = Path(path).suffix.lower().removeprefix(".")
    if suffix not in _FORMATS:
        raise InputError(f"The name of a picture must end in .png, .svg or .pdf, unlike {path}.")
    return suffix


def panels(count: int = 1, *, columns: int | None = None, title: str | None = None) -> list[Axes]:
    """The axes of a new figure, row by row. The figure is unknown to pyplot and never shown.

    Args:
        count: The number of panels.
        columns: Panels in a row. By default the grid is about square.
        title: A heading over all panels.
    """
    if count < 1 or (columns is not None and columns < 1):
        raise InputError("A figure needs at least one panel and one column.")
    columns = min(count, columns or (3 if count == 3 else math.ceil(math.sqrt(count))))
    rows = math.ceil(count / columns)
    layout = ConstrainedLayoutEngine(h_pad=0.1, w_pad=0.1)
    figure = Figure(figsize=(SIZE[0] * columns, SIZE[1] * rows), layout=layout)
    if title is not None:
        figure.suptitle(wrapped(title, 56 * columns), fontsize=14, **PLAIN)
    grid = figure.add_gridspec(rows, columns)
    # In a grid of its own, one panel's long labels take no room from its neighbours.
    return [figure.add_subplot(grid[i].subgridspec(1, 1)[0]) for i in range(count)]


def save(picture: Axes | Figure, path: str | PathLike[str]) -> None:
    """Write the figure that `picture` belongs to, whole or not at all, as PNG, SVG or PDF."""
    file_format(path)
    with outputs() as out:
        out.figure(path, picture)
