"""Where a long table starts and ends among titles, details, units and footnotes."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from ..._errors import InputError
from .._countries import fold, lookup
from .._grid._cells import HEAD, REMARK, Grid, LayoutError, matches, pc
from .._grid._numbers import is_missing, is_number
from .._options import ReadOptions
from ._across import role_by_labels, year_heading
from ._headings import heading_key, role_of
from ._labels import Key

_BANNER = re.compile(r"((foot)?notes?|sources?|symbols?( legend)?|legend|key) ?:?", re.IGNORECASE)
_MARK = re.compile(r"[(\[]?(\d{1,2}|[a-z])[)\]./]?")
_UNIT = re.compile(
    r"[(\[].*[)\]]|[-–]?|%|(in )?(persons|people|thousands|millions|number|count|years?|km|degrees"
    r"|text|code|name|iso ?\d?|units?)"
)


def remarks(grid: Grid, rows: np.ndarray) -> np.ndarray:
    """Which rows begin like a footnote or a comment."""
    first = grid.filled[rows].argmax(axis=1)
    return Key.of(grid.cells.take(first * grid.height + rows)).where(REMARK.match)


def numbers_in(grid: Grid, rows: Sequence[int] | np.ndarray) -> np.ndarray:
    """Which cells of these rows look like numbers, as [row, column]."""
    return is_number(grid.take(rows, range(grid.width))).reshape(grid.width, len(rows)).T


def is_units(grid: Grid, row: int) -> bool:
    """Whether a row gives the units of the headings above it."""
    return all(_UNIT.fullmatch(fold(text)) for text in grid.row(row))


def require_cells(grid: Grid) -> None:
    """Refuse an empty sheet."""
    if not grid.filled.any():
        raise LayoutError(f"{grid.source} is empty.")


def given_headers(grid: Grid, options: ReadOptions) -> list[int] | None:
    """The rows of headings that the options name, from 0."""
    require_cells(grid)
    if (given := options.get("header_row")) is None:
        return sorted({row - 1 for row in options.get("row_roles", {}).values()}) or None
    rows = sorted({int(row) for row in np.atleast_1d(given)})
    if rows != [0] and (wrong := [row for row in rows if not 1 <= row <= grid.height]):
        raise InputError(f"--header-row is {wrong[0]}, but {grid.source} has {grid.height} rows.")
    return [row - 1 for row in rows if row]


def _merit(texts: list[str], figures: int, named: set[str]) -> int | None:
    """How many kinds of known heading a row has, or None if it is a row of data."""
    roles = {role_of(text) for text in texts if text} - {None}
    roles |= named & set(map(heading_key, texts))
    years = sum(year_heading(text) is not None for text in texts)
    if figures > years:
        return None
    if len(roles) < 2:
        has_country = any(lookup(text) for text in texts if not text.isdecimal())
        lacks_value = is_missing(pa.array([text for text in texts if text])).any()
        mistyped = sum(bool(re.match(r"[\d<>~]|#.*[!?]$", text)) for text in texts)
        lacks_value |= not years and mistyped == 1
        if (figures and (has_country or (years < 2 and not roles))) or (lacks_value and not roles):
            return None
    return len(roles) + bool(years)


def _headings_follow(grid: Grid, rows: np.ndarray) -> bool:
    """Whether one of these rows comes after a gap and holds headings, with numbers under it."""
    figures = numbers_in(grid, rows).sum(axis=1)
    for i, row in enumerate(rows[:-1].tolist()):
        if not grid.filled[row - 1].any() and not figures[i] and figures[i + 1]:
            return any(map(role_of, grid.row(row)))
    return False


def find_header(grid: Grid, options: ReadOptions) -> tuple[int, bool]:
    """The row at which the table starts, and whether that row holds headings."""
    counts = grid.filled[:HEAD].sum(axis=1)
    rows = np.flatnonzero(counts > 1)
    if not len(rows):
        raise LayoutError(
            f"{grid.source} has only one column. If its fields are separated in some other way, "
            "give --delimiter."
        )
    usual = np.median(counts[rows])
    figures = numbers_in(grid, rows).sum(axis=1)
    noted = remarks(grid, rows)
    named = {heading_key(name) for name in options.get("columns", {}).values()}
    best, start, lines = (-1, 0.0), None, []
    for i, row in enumerate(rows.tolist()):
        texts = grid.row(row)
        merit = _merit(texts, figures[i], named)
        if noted[i] and (merit or 0) < 2 and (counts[row] < usual or ":" in texts[0]):
            continue
        # A line of details, such as "Year,2020", is set apart from the table or narrower than it.
        if (merit is None or figures[i]) and _headings_follow(grid, rows[i + 1 : i + 13]):
            continue
        if merit is not None:
            score = (merit, min(counts[row], usual))
            lines.append(row)
            # Split at its spaces, a title can have more known words than the headings under it.
            if merit > 1 and start is not None and figures[i + 1 : i + 2].any():
                is_title = not grid.filled[row - 1].any() or counts[start] > counts[rows[i:]].max()
                best = min(best, (0, 0.0)) if is_title else best
            # In a table of text alone, a later row is no heading for having one known word.
            if score > best and (start is None or figures[i:].any() or score[1] > best[1]):
                best, start = score, row
            continue
        if counts[row] < min(usual, 3) or any(text.endswith(":") for text in texts[:2]):
            continue
        if start is None or (best[0] < 2 and counts[start] < counts[row] - 1):
            # A line that reaches as far as the data do heads them, though it has no corner.
            end = grid.filled[row, ::-1].argmax()
            spanning = [x for x in lines[-3:] if grid.filled[x, ::-1].argmax() <= end]
            spanning = [x for x in spanning if x > (start or 0) or not grid.filled[x, 0]]
            return (spanning[-1], True) if spanning else (row, False)
        break
    return (int(rows[0]), False) if start is None else (start, True)


def _repeats(grid: Grid, header: int, rows: np.ndarray, *, every: bool) -> np.ndarray:
    """Which rows repeat a line of headings, as they do in files that were joined."""
    repeats = np.full(len(rows), grid.filled[header].any())
    for column in range(min(grid.width, 12)) if every else np.flatnonzero(grid.filled[header])[:3]:
        same = pc.equal(grid.take(rows[repeats], [column]), grid.take([header], [column])[0])
        repeats[repeats] = same.to_numpy(zero_copy_only=False)
    return repeats


def _is_prose(text: str) -> bool:
    return ":" in text or (len(text.split()) > 3 and not lookup(text))


def set_apart(grid: Grid, rows: np.ndarray) -> np.ndarray:
    """The last rows, where a gap parts them from the table and they lack its numbers."""
    tail = rows[-HEAD:]
    found = numbers_in(grid, tail)
    first = found[found.any(axis=1)][:20]
    usual = 2 * first.sum(axis=0) > first.sum(axis=0).max(initial=0)
    figures = np.flatnonzero((found & usual).any(axis=1) & (grid.filled[tail].sum(axis=1) > 1))
    after = tail[figures[-1] :] if len(figures) else tail[:0]
    return after[after - after[:1] > np.arange(len(after))]


def footnotes(grid: Grid, rows: np.ndarray) -> np.ndarray:
    """The last rows, where they follow a line such as "Notes" or each is a mark and a sentence."""
    tail = rows[-HEAD:]
    figures = numbers_in(grid, tail)
    data = np.flatnonzero(figures[:, 1:].any(axis=1) & ~_sentences(grid, tail))
    if not len(data):
        return tail[:0]
    after = tail[data[-1] + 1 :]
    for i, row in enumerate(after.tolist()):
        first, *rest = filter(None, grid.row(row))
        marked = _MARK.fullmatch(first) and _sentences(grid, after[i : i + 1])[0]
        if (_BANNER.fullmatch(first) and not rest) or marked:
            return after[i:]
    return tail[:0]


def _sentences(grid: Grid, rows: np.ndarray) -> np.ndarray:
    """Which rows are running text after their first cell, which commas may have split."""
    last = grid.width - 1 - grid.filled[rows, ::-1].argmax(axis=1)
    ended = matches(grid.cells.take(last * grid.height + rows), r"\w\w\)?\.$") | (last == 1)
    ended[ended] = [len(" ".join(grid.row(row)[1:]).split()) > 3 for row in rows[ended].tolist()]
    return ended


def find_body(grid: Grid, lines: list[int], start: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows of data under these lines of headings, or from `start`; and those of text alone."""
    counts = grid.filled.sum(axis=1)
    width = counts[start]
    rows = np.flatnonzero(counts)
    rows = rows[rows > lines[-1]] if lines else rows[rows >= start]
    if lines and len(rows):
        rows = rows[int(is_units(grid, rows[0])) :]
    for line in lines:
        rows = rows[~_repeats(grid, line, rows, every=len(lines) > 1)]

    rows = np.setdiff1d(rows, footnotes(grid, rows), assume_unique=True)
    # A footnote can have commas and numbers, and a label can begin with a star.
    is_noted = remarks(grid, rows)
    noted = rows[is_noted]
    numeric = numbers_in(grid, rows[~is_noted][:20]).any(axis=0)
    last = np.flatnonzero(numeric)[-1:] if numeric.any() else slice(None)
    is_row = numbers_in(grid, noted)[:, last].any(axis=1) & (counts[noted] >= width)
    is_row &= Key.of(grid.take(noted, [0])).where(lambda text: ":" not in text)
    rows = np.setdiff1d(rows, noted[~is_row], assume_unique=True)
    apart = set_apart(grid, rows)
    alone = rows[counts[rows] == 1]
    if width <= 2 and len(lines) < 2:
        texts = ((row, "".join(grid.row(row))) for row in alone[-HEAD:])
        alone = [row for row, text in texts if _is_prose(text) or role_by_labels([text]) == "sex"]
    passed = np.union1d(alone, apart).astype(int)
    return np.setdiff1d(rows, passed, assume_unique=True), passed
