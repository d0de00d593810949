"""Where the parts of a statistical cube are: its lines of headings, its labels and its figures.

Some dimensions run down the side and some across the top. A long table is the cube with none
across, and a square table has one.
"""

from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from ..._errors import InputError
from .._grid._cells import Grid, LayoutError
from .._grid._numbers import is_missing, is_number, is_suppressed
from .._options import ReadOptions
from ._across import are_ages, levels_of, role_by_labels
from ._extent import find_body, find_header, given_headers, is_units, numbers_in, remarks
from ._headings import LABEL_ROLES, role_of, unit_of

_SAMPLE = 40
_MOST_LINES = 6


@dataclass
class Cube:
    """The rows and columns of a table within its grid."""

    grid: Grid
    lines: list[int]
    """The rows of headings. A table without headings has none."""
    headings: list[str]
    """One for each of the grid's columns, from all the lines."""
    rows: np.ndarray
    passed: np.ndarray
    """The rows of text alone among and after them, such as the headings of sections."""
    zone: list[int] = field(default_factory=list)
    """The columns from the last one of text to the last one of numbers. The first may be labels."""


def _zone(grid: Grid, after: int) -> tuple[list[int], np.ndarray]:
    """The columns that may hold figures, and which of all columns are seen to hold any."""
    rows = np.flatnonzero(grid.filled[after + 1 : after + 1 + 5 * _SAMPLE].any(axis=1)) + after + 1
    rows = rows[:_SAMPLE]
    rows = rows[numbers_in(grid, rows)[:, 1:].any(axis=1) & ~remarks(grid, rows)]
    # Some of the first rows may be headings too.
    rows = rows[min(len(rows) // 2, _MOST_LINES) :]
    cells = grid.take(rows, range(grid.width))

    def count(chosen: np.ndarray) -> np.ndarray:
        return chosen.reshape(grid.width, len(rows)).sum(axis=1)

    figures, missing = is_number(cells), is_missing(cells)
    is_text = count(~figures & ~missing) > count(figures)
    # Flags and suppressed figures come among columns of numbers, and labels before them.
    follows_figures = np.cumsum(np.append(0, count(figures)[1:])) > 0
    for column in np.flatnonzero(is_text & follows_figures).tolist():
        own = grid.take(rows, [column])
        is_text[column] = not (is_suppressed(own) | is_missing(own) | is_number(own)).all()
    headings = grid.row(after) if after >= 0 else [""] * grid.width
    is_named = np.array([len(x) > 2 and role_of(x) in LABEL_ROLES for x in headings])
    is_numeric = (count(figures) > 0) & ~is_text
    if not is_numeric.any():
        return [], np.zeros(grid.width, bool)
    end = np.flatnonzero(
        is_numeric & ~is_named if (is_numeric & ~is_named)[1:].any() else is_numeric
    )[-1]
    first = np.flatnonzero(is_text[:end]).max(initial=0) + 1
    # The labels may follow the figures, which then start in the first column.
    if first == 1 and is_numeric[0] and headings[0] and not is_named[0]:
        levels = levels_of(headings[: end + 1], ["year", "sex", "age"])
        first = 0 if any(level.role in ("year", "sex", "age") for level in levels) else 1
    last = np.append(np.flatnonzero(is_text[first:]) + first, grid.width)[0]
    marked = count(missing) > len(rows) - grid.filled[rows].sum(axis=0)
    return list(range(first, last)), (count(figures) > 0) | marked


class _Lines:
    """The search for the lines of headings around one that is known."""

    def __init__(self, grid: Grid, header: int) -> None:
        self.grid, self.rows = grid, [header]
        self.zone, has_figures = _zone(grid, header)
        self.figures = [column for column in self.zone if has_figures[column]]

    def split(self, row: int) -> tuple[list[str], list[str]]:
        """A row's cells beside the figures and over them, without the empty ones."""
        cells = self.grid.row(row)
        over = [cells[column] for column in self.zone]
        named = next((i for i, x in enumerate(over) if x and role_of(x) not in LABEL_ROLES), 0)
        beside = cells[: self.zone[0] + named]
        return list(filter(None, beside)), list(filter(None, over[named:]))

    def are_ambiguous(self) -> bool:
        """Whether the lines so far leave two columns of figures under one heading, or none."""
        lines = [self.grid.row(row) for row in self.rows]
        headings = [tuple(line[column] for line in lines) for column in self.figures]
        return len(set(headings)) < len(headings) or not all(map(any, headings[-1:]))

    def continue_in(self, row: int) -> bool:
        """Whether the row below the lines is one more of them, and not the first of data."""
        beside, over = self.split(row)
        is_named = all(role_of(text) for text in beside if len(text) > 2)
        is_named &= all(len(text) > 2 or text.lower() == "to" for text in beside)
        if not over:
            return bool(beside) and is_named
        is_free = is_named or beside == self.split(self.rows[-1])[0]
        cells = pa.array(over)
        if is_number(cells).any():
            is_series = len(set(over)) < len(over) or not is_number(cells).all()
            if role_by_labels(over, ["age"] * is_series) not in ("year", "age"):
                return False
            return is_free or (is_series and len(set(over)) > 1 and self.are_ambiguous())
        words = cells.filter(~is_missing(cells))
        if not len(words) or (len(words.unique()) == 1 and is_suppressed(words).all()):
            return False
        return is_free or len(words) > 1

    def begin_in(self, row: int) -> bool:
        """Whether the row above the lines is one more of them, and not a title."""
        beside, over = self.split(row)
        if not over or (beside and remarks(self.grid, np.array([row]))[0]):
            return False
        if self.are_ambiguous():
            return True
        if row + 1 < self.rows[0] or len(self.figures) < 2:
            return False
        is_free = all(map(role_of, beside))
        has_labels = any(self.split(line)[0] for line in self.rows)
        return (is_free and role_by_labels(over) is not None) or (bool(beside) and not has_labels)

    def extend(self) -> list[int]:
        """All the lines."""
        used = np.flatnonzero(self.grid.filled[: self.rows[0] + 4 * _MOST_LINES].any(axis=1))
        for row in used[used > self.rows[0]][:_MOST_LINES].tolist() if self.figures else ():
            if not (self.continue_in(row) or is_units(self.grid, row)):
                break
            self.rows.append(row)
        for row in used[used < self.rows[0]][::-1][:_MOST_LINES].tolist() if self.figures else ():
            if row < self.rows[0] - 4 or not self.begin_in(row):
                break
            self.rows.insert(0, row)
        return self.rows


def _heading(cells: tuple[str, ...], spanning: list[bool]) -> str:
    """One heading for a column's cells in several lines. A text that spans others is no name."""
    texts = list(dict.fromkeys(filter(None, cells)))
    named = [x for x, spans in zip(cells, spanning, strict=True) if x and not spans and role_of(x)]
    joined = " ".join(texts)
    if len(texts) < 2 or not named or unit_of(joined) > 1:
        return joined
    if role_of(named[-1]) in LABEL_ROLES:
        return named[-1]
    return joined if role_of(joined) else named[0]


def _headings(grid: Grid, lines: list[int], zone: list[int]) -> list[str]:
    units = [row for row in lines[1:] if is_units(grid, row)]
    texts = [grid.row(row) for row in lines if row not in units]
    figures = set(zone)

    def spans(line: list[str], i: int) -> bool:
        is_repeat = i - 1 in figures and line[i - 1] == line[i]
        return i in figures and (is_repeat or (i + 1 in figures and line[i + 1] in ("", line[i])))

    headings = texts[0]
    if len(texts) > 1:
        columns = enumerate(zip(*texts, strict=True))
        headings = [_heading(cells, [spans(line, i) for line in texts]) for i, cells in columns]
    for row in units:
        for column, unit in enumerate(grid.row(row)):
            headings[column] += f" ({unit.strip('()[]')})" * (unit_of(unit) > 1)
    return headings


def _is_headed_by_ages(grid: Grid, row: int) -> bool:
    """Whether a row that looks like data is headings, of which those over the figures are ages."""
    cells = list(filter(None, grid.row(row)))
    for start in range(min(len(cells) - 1, _MOST_LINES)):
        is_named = any(role_of(text) for text in cells[:start] if len(text) > 2)
        if are_ages(cells[start:], expected=is_named):
            return True
    return False


def find_cube(grid: Grid, options: ReadOptions) -> Cube:
    """The table of a grid, where the options say that it is or else where its structure does."""
    lines = given_headers(grid, options)
    start = lines[-1] if lines else int(grid.filled.any(axis=1).argmax())
    if lines is None:
        start, has_headings = find_header(grid, options)
        lines = [start] if has_headings or _is_headed_by_ages(grid, start) else []
    search = _Lines(grid, start - (not lines))
    # One row that is given says where the headings start, and may still have others beside it.
    if len(lines) == 1 and not options.get("label_columns"):
        lines = search.extend()
    zone = search.zone
    if given := options.get("label_columns"):
        if not all(1 <= column <= grid.width for column in given):
            raise InputError(f"--labels names a column beyond the {grid.width} of {grid.source}.")
        zone = [column for column in range(min(given), grid.width) if column + 1 not in given]
    rows, passed = find_body(grid, lines, start)
    if not len(rows):
        raise LayoutError(f"{grid.source} has no rows of figures below its headings.")
    headings = _headings(grid, lines, zone) if lines else [""] * grid.width
    return Cube(grid, lines, headings, rows, passed, zone)
