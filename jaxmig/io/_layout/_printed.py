"""What a wide table has for the sake of its readers: margins of error, and repeated labels."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ..._errors import listed
from .._countries import fold, lookup
from .._grid._cells import HEAD, Grid, matches, pc
from ._extent import numbers_in

_MARGINS = r"moe|margins? of error|s\.?e\.?|(?:std\.?|standard) err(?:or|\.)?|cv|\d\d% ci"
_ESTIMATES = r"estimates?|est\.?|number|count|value|flow"
_MARGIN = rf"^({_MARGINS})[ \d]*$|^(±|\+/-)$"
_ESTIMATE = rf"^({_ESTIMATES})[ \d]*$"
_GAP = r"[\s_:!,;|(\[.–-]+"


def _matching(grid: Grid, rows: np.ndarray, pattern: str) -> np.ndarray:
    return matches(grid.take(rows, range(grid.width)), pattern).reshape(grid.width, -1).T


def _place_in(heading: str, words: str) -> str | None:
    """The rest of a heading that starts or ends with one of these words: Hill of "Hill (MOE)"."""
    pattern = rf"(.+?){_GAP}(?:{words})[)\]]?|(?:{words}){_GAP}(.+)"
    found = re.fullmatch(pattern, heading, re.IGNORECASE)
    return (found[1] or found[2]) if found else None


def _rewritten(grid: Grid, rows: Sequence[int], columns: Sequence[int], texts: pa.Array) -> Grid:
    """The grid with other texts in these cells, which are in the order of `Grid.take`."""
    chosen = np.zeros((grid.width, grid.height), bool)
    chosen[np.ix_(columns, rows)] = True
    cells = pc.replace_with_mask(grid.cells, pa.array(chosen.ravel()), texts.cast(grid.cells.type))
    return replace(grid, cells=cells)


def _without_named_margins(grid: Grid, rows: np.ndarray) -> Grid:
    """`without_margins` for one row of headings, such as Hill Estimate and Hill MOE."""
    hinted = _matching(grid, rows, rf"(^|[\W_])({_MARGINS})($|[\W_])").sum(axis=1) > 1
    for row in rows[hinted].tolist():
        headings = grid.row(row)
        of = {i: name for i, text in enumerate(headings) if (name := _place_in(text, _MARGINS))}
        names = [_place_in(text, _ESTIMATES) or text for text in headings]
        margins = [i for i, name in of.items() if name in names]
        # The columns of a long table, such as flow and flow_se, are not also labels down.
        below = range(row + 1, min(row + 1 + HEAD, grid.height))
        labels = grid.take(below, range(min(grid.width, 3))).to_pylist()
        down = {lookup(label) or fold(label) for label in set(labels)}
        if sum((lookup(of[i]) or fold(of[i])) in down for i in margins) > 1:
            grid.note("passed over the columns of margins of error.")
            return _rewritten(grid, [row], range(grid.width), pa.array(names)).without([], margins)
    return grid


def _headed_over_estimates(grid: Grid, row: int, margins: np.ndarray) -> Grid:
    """Where the error comes first in each pair, the grid with its headings over the second."""
    again = np.flatnonzero(matches(grid.take(range(grid.height), [margins[0]]), _MARGIN))
    rows = np.unique(again[:, None] - np.arange(1, min(row, 2) + 1)).tolist()
    first, second = (grid.take(rows, columns.tolist()) for columns in (margins, margins + 1))
    texts = pc.if_else(pc.equal(second, ""), first, second)
    return _rewritten(grid, rows, (margins + 1).tolist(), texts)


def without_margins(grid: Grid) -> Grid:
    """Only the estimates, where each place has a column of them and one of their errors."""
    rows = np.arange(min(grid.height, 30))
    margins, estimates = (_matching(grid, rows, pattern) for pattern in (_MARGIN, _ESTIMATE))
    found = np.flatnonzero((margins.sum(axis=1) > 1) & (estimates.sum(axis=1) > 1))
    if not len(found) or found[0] == 0:
        return _without_named_margins(grid, rows)
    row = int(found[0])
    errors, beside = np.flatnonzero(margins[row]), np.pad(estimates[row], 1)
    if beside[errors + 2].all() and not beside[errors].all():
        grid = _headed_over_estimates(grid, row, errors)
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
