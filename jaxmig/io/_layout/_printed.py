"""What a wide table has for the sake of its readers: margins of error, and repeated labels."""

import numpy as np
import pyarrow as pa

from ..._errors import listed
from .._grid._cells import HEAD, Grid, matches, pc
from ._extent import numbers_in

_MARGIN = (
    r"^(moe|margins? of error|s\.?e\.?|(std\.?|standard) err(or|\.)?|cv|\d\d% ci)[ \d]*$|^(±|\+/-)$"
)
_ESTIMATE = r"^(estimates?|est\.|number|count|value|flow)[ \d]*$"


def _matching(grid: Grid, rows: np.ndarray, pattern: str) -> np.ndarray:
    return matches(grid.take(rows, range(grid.width)), pattern).reshape(grid.width, -1).T


def without_margins(grid: Grid) -> Grid:
    """Only the estimates, where each place has a column of them and one of their errors."""
    rows = np.arange(min(grid.height, 30))
    margins, estimates = (_matching(grid, rows, pattern) for pattern in (_MARGIN, _ESTIMATE))
    found = np.flatnonzero((margins.sum(axis=1) > 1) & (estimates.sum(axis=1) > 1))
    if not len(found) or found[0] == 0:
        return grid
    row = int(found[0])
    named = grid.filled[row - 1]
    if (named & estimates[row]).sum() < 2:
        return grid
    # Before the places come columns of other figures, such as the population, headed higher up.
    others = np.flatnonzero(estimates[row] & ~named & grid.filled[max(row - 2, 0)]).tolist()
    names = [grid.text(row - 2, column) for column in others]
    grid.note(f"passed over the columns of {listed(['margins of error', *names])}.")
    column = int(margins[row].argmax())
    again = np.flatnonzero(matches(grid.take(range(grid.height), [column]), _MARGIN))
    return labelled_once(
        grid.without(again.tolist(), [*np.flatnonzero(margins[row]).tolist(), *others])
    )


def without_flags(grid: Grid) -> Grid:
    """The grid without Eurostat's columns of flags, such as p for provisional, beside figures."""
    rows = np.arange(min(grid.height, HEAD))
    figures = numbers_in(grid, rows)
    body = figures[:, 1:].any(axis=1) & (grid.filled[rows].sum(axis=1) > 2)
    if not body.any() or (first := int(body.argmax())) == 0:
        return grid
    flags, filled = _matching(grid, rows[body], "^[bcdefimnprsuz]{1,3}$"), grid.filled[rows[body]]
    headed = grid.filled[max(first - 2, 0) : first].any(axis=0)
    found = np.flatnonzero(flags.any(axis=0) & (flags == filled).all(axis=0) & ~headed)
    found = found[found > figures[body].any(axis=0).argmax()]
    empty = np.flatnonzero(~grid.filled[first - 1 :].any(axis=0) & ~headed)
    if len(found) or 3 * len(empty) >= grid.width:
        return grid.without([], [*found.tolist(), *empty.tolist()])
    return grid


def labelled_once(grid: Grid) -> Grid:
    """The grid without the copies of its first column of labels."""
    rows = np.flatnonzero(grid.filled[:HEAD, 0])
    figures = numbers_in(grid, rows)
    rows = rows[figures[:, 1:].any(axis=1) & ~figures[:, 0]][:20]
    if len(rows) < 2:
        return grid
    same = pc.equal(grid.take(rows, range(grid.width)), grid.take(rows, [0] * grid.width))
    again = np.flatnonzero(
        same.to_numpy(zero_copy_only=False).reshape(grid.width, -1).mean(axis=1) > 0.7
    )
    return grid.without([], again[again > 1].tolist()) if (again > 1).any() else grid


def repeated_headings(grid: Grid, headers: list[int], rows: np.ndarray) -> np.ndarray:
    """The rows that repeat a line of the headings, as at the top of a printed page."""
    lines = [grid.row(row) for row in range(max(headers[0] - 2, 0), headers[-1] + 1)]
    counts = grid.filled[rows].sum(axis=1)
    likely = rows[np.isin(counts, [sum(map(bool, line)) for line in lines])]
    firsts = pc.is_in(grid.take(likely, [0]), pa.array([line[0] for line in lines]))
    likely = likely[firsts.to_numpy(zero_copy_only=False)]
    return np.array([row for row in likely.tolist() if grid.row(row) in lines], int)
