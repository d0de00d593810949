"""A table with labels down and across, under any titles and beside any columns of codes."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ._countries import fold, is_total, is_unknown, lookup
from ._grid import HEAD, Grid, LayoutError
from ._headings import role_of
from ._labels import Key
from ._layout import given_header, is_units, numbers_in, remarks
from ._numbers import is_missing, is_number, numbers
from ._options import ReadOptions, check_regions
from ._records import Records
from ._table import apply_where

_BESIDE = ("year", "sex", "age", "label", "origin", "destination", "remark")
_PAIR = ("origin", "destination")
_SIDES = {
    "origin": r"\b(origins?|orig|from|birth|birthplace|sending|previous residence|outla)\b",
    "destination": r"\b(destinations?|dest|to|(?<!previous )residence|receiving|inla)\b",
}


def _identity(label: str) -> str:
    return lookup(label) or fold(label)


def _is_place(label: str) -> bool:
    return bool(label) and not (is_total(label) or is_unknown(label))


def _sides(text: str) -> list[str]:
    """The sides that a text names, in its order."""
    text = fold(text).replace("_", " ")
    found = {side: m.start() for side, words in _SIDES.items() if (m := re.search(words, text))}
    return sorted(found, key=found.__getitem__)


@dataclass
class Wide:
    """Where the parts of a wide table are."""

    grid: Grid
    headers: list[int]
    rows: np.ndarray
    beside: list[int]
    """The columns to the left of the values."""
    values: list[int]
    down: int
    across: list[str]
    overlap: float
    """The share of the labels across that are also labels down."""

    def only_across(self) -> list[str]:
        """The labels of columns that no row has, but for totals and unknown origins."""
        down = set(map(_identity, Key.of(self.grid.take(self.rows, [self.down])).names))
        lone = (label for label in self.across if _identity(label) not in down)
        return list(filter(_is_place, lone))

    def _heading(self, column: int) -> str:
        """The nearest text above a column, since a merged cell keeps it in its top row."""
        rows = range(self.headers[-1], max(self.headers[0] - 3, -1), -1)
        texts = (self.grid.text(row, column) for row in rows if self.grid.filled[row].sum() > 1)
        return next(filter(None, texts), "")

    def _rows_are(self, options: ReadOptions) -> str | None:
        grid = self.grid
        if given := options.get("orientation"):
            return given.removesuffix("-rows")
        corner = _sides(" ".join(self._heading(column) for column in self.beside))
        near = range(max(self.headers[0] - 3, 0), self.headers[-1])
        banners = [grid.text(row, column) for row in near for column in self.values[:12]]
        banners = [text for text in banners if 0 < len(text.split()) <= 6]
        over = _sides(" ".join(banners))
        if len(over) == 1 and corner != over:
            return _PAIR[over[0] == "origin"]
        if corner and corner != over:
            return corner[0]
        title = fold(grid.above(self.headers[0]))
        for side, words in _SIDES.items():
            link = r"s?:? (in |are |is |by |= )?(the )?"
            if re.search(rf"{words}{link}\(?(rows?|down)\b|\brow{link}{words}", title):
                return side
            if re.search(rf"{words}{link}\(?(columns?|across)\b|\bcolumn{link}{words}", title):
                return _PAIR[side == "origin"]
        return None

    def records(self, options: ReadOptions, *, assume: bool = False) -> Records:
        """An entry for each cell. Origins are down unless the headings or the options say not."""
        grid = self.grid
        rows_are = self._rows_are(options)
        if rows_are is None and not assume:
            grid.note(
                "nothing says which side is the origin, so the rows were taken as origins. If they "
                "are destinations, give --orientation destination-rows."
            )
        down, across = _PAIR[:: -1 if rows_are == "destination" else 1]
        headings = [""] * grid.width
        for column, label in zip(self.values, self.across, strict=True):
            headings[column] = label
        block = numbers(grid, self.rows, self.values, headings, options.get("decimal"))
        entry, place = np.divmod(np.arange(block.size, dtype=np.int32), len(self.values))

        def key(column: int) -> Key:
            return Key.of(grid.take(self.rows, [column]), column, self._heading(column))

        labels = key(self.down)
        keys = {down: labels, across: Key.of(pa.array(self.across)).taken(place)}
        first = np.unique(labels.codes, return_index=True)[1]
        spare = {}
        for column in (column for column in self.beside if column != self.down):
            role, other = role_of(self._heading(column)), key(column)
            if role in ("year", "sex", "age"):
                keys[role] = other.taken(entry)
            elif role in ("label", *_PAIR):
                labels.aliases = [other.names[code] for code in other.codes[first]]
            elif role is None and other.heading:
                spare[other.heading] = column
        keys[down] = labels.taken(entry)
        columns = np.array(self.values, np.int32)[place]
        found = Records(
            grid, self.rows[entry], keys, {"value": block.ravel()}, {"value": columns}, spare
        )
        for name in (*options.get("sum_over", ()), *options.get("where", {})):
            if name in spare:
                keys[name] = key(spare[name]).taken(entry)
        apply_where(found, options.get("where", {}), list(map(self._heading, self.beside)))
        return found


def _header(grid: Grid, options: ReadOptions) -> int:
    """The first row that spans the table."""
    if (given := given_header(grid, options)) is not None:
        return given
    filled = grid.filled[:HEAD]
    counts = filled.sum(axis=1)
    rows = np.flatnonzero(counts >= max(0.25 * counts.max(), 1 + (counts.max() > 2)))
    rows = rows[~remarks(grid, rows)] if len(rows) > 1 else rows
    if not len(rows) or counts.max() < 2:
        raise LayoutError(f"{grid.source} has no table. If it is one column, give --delimiter.")
    ends = grid.width - filled[rows, ::-1].argmax(axis=1)
    usual = np.median(ends[counts[rows] >= 0.6 * counts[rows].max()])
    dense = counts[rows] >= 0.7 * (ends - filled[rows].argmax(axis=1))
    for row, end in zip(rows[dense].tolist(), ends[dense], strict=True):
        # R writes no cell above the row names, so its headings end one short.
        if end >= usual or (end == usual - 1 and _is_shifted(grid, row)):
            return row
    return int(rows[0])


def _is_shifted(grid: Grid, row: int) -> bool:
    across = [text for text in grid.row(row) if text]
    down = [grid.text(i, 0) for i in range(row + 1, min(row + 1 + len(across), grid.height))]
    return bool(grid.filled[row, 0]) and sorted(across) == sorted(down)


def find_wide(grid: Grid, options: ReadOptions) -> Wide:
    """The wide table in a grid."""
    header = _header(grid, options)
    counts = grid.filled.sum(axis=1)
    headers = [header]
    last = grid.width - int(grid.filled[header, ::-1].argmax()) - 1
    shifted = _is_shifted(grid, header)
    for row in range(header + 1, min(header + 4, grid.height)):
        cells = grid.take([row], range(max(last - 1, 1), last + 1))
        if (is_number(cells) | is_missing(cells)).any() or counts[row] < 0.6 * counts[header]:
            break
        if numbers_in(grid, [row]).any() or shifted:
            break
        headers.append(row)
    rows = np.flatnonzero(counts)
    rows = rows[rows > headers[-1]]
    rows = rows[int(len(rows) > 0 and is_units(grid, rows[0])) :]
    rows = rows[~remarks(grid, rows) | (counts[rows] >= max(counts[header], 3))]
    if not len(rows):
        raise LayoutError(f"{grid.source} has no rows of figures below its headings.")
    lines = [["", *grid.row(row)[:-1]] if shifted else grid.row(row) for row in headers]
    used = np.flatnonzero(
        grid.filled[rows].any(axis=0) | np.array(lines, bool).any(axis=0)
    ).tolist()
    check_regions(grid.source, len(used) - 50, "columns")

    sample = rows[counts[rows] > 1][:HEAD]
    known = {_identity(grid.text(row, used[0])) for row in rows[:HEAD]} - {""}

    def is_text(column: int) -> bool:
        cells = grid.take(sample, [column])
        return (~is_number(cells) & ~is_missing(cells)).sum() > is_number(cells).sum()

    while len(used) > 2 and is_text(used[-1]) and _identity(lines[-1][used[-1]]) not in known:
        used.pop()
    split = 1
    for position, column in enumerate(used[1:12], start=1):
        heading = lines[0][column]
        if any(_identity(line[column]) in known or lookup(line[column]) for line in lines):
            break
        if is_text(column) or role_of(heading) in _BESIDE or (not heading and position == split):
            split = position + 1
    beside, values = used[:split], used[split:]
    if not values or not is_number(grid.take(sample, values)).any():
        raise LayoutError(f"{grid.source} has no table of numbers with labels down and across.")

    labels = {column: Key.of(grid.take(rows, [column])) for column in beside}
    identities = {column: set(map(_identity, key.names)) for column, key in labels.items()}
    shares = {
        (column, i): np.mean(
            [_identity(line[j]) in identities[column] for j in values if _is_place(line[j])] or [0]
        )
        for column in beside
        for i, line in enumerate(lines)
    }
    link, line = max(shares, key=lambda pair: (shares[pair], pair[1] * (shares[pair] == 0)))
    across = [lines[line][column] for column in values]
    named = [c for c in beside if not is_number(pa.array(labels[c].names)).any()]
    named = [c for c in named if role_of(lines[0][c]) not in ("sex", "age", "remark")]
    down = named[0] if named else link if shares[link, line] else beside[-1]
    if shares[link, line] and down != link:
        # Codes tie the two sides together, and the names beside them are easier to read.
        pairs = zip(labels[link].codes, labels[down].codes, strict=True)
        names = {labels[link].names[a]: labels[down].names[b] for a, b in pairs}
        if len(set(names.values())) == len(names) and not any(map(lookup, across)):
            across = [names.get(label, label) for label in across]
        else:
            down = link

    # A row with a label alone is a section's heading or a footnote, unless it is also a column.
    wanted = set(map(_identity, across))
    empty = ~grid.filled[rows][:, values].any(axis=1)
    rows = rows[~empty | labels[down].where(lambda name: name and _identity(name) in wanted)]
    across = _labelled(grid, headers[line], rows, values, across)
    spelling = {name.casefold(): name for name in labels[down].names}
    if len(spelling) == len(labels[down].names):
        across = [spelling.get(label.casefold(), label) for label in across]
    corner = lines[line][down]
    if shares[link, line] < 1 and is_number(pa.array([corner, *across])).all():
        raise LayoutError(f"{grid.source} has no labels. Name each row and each column.")
    return Wide(grid, headers, rows, beside, values, down, across, float(shares[link, line]))


def _labelled(
    grid: Grid, header: int, rows: np.ndarray, values: list[int], across: list[str]
) -> list[str]:
    for column, label in zip(values, across, strict=True):
        if label:
            continue
        above = [grid.text(row, column) for row in range(max(header - 2, 0), header)]
        if not any(map(is_total, above)):
            row = rows[grid.filled[rows, column].argmax()]
            raise LayoutError(
                f"{grid.at(row, column)}: this value has no heading. Name its column, or put "
                "quotes around a number or a name that has a comma."
            )
    return [label or "Total" for label in across]
