"""A table with labels down and across, under any titles and beside any columns of codes."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ..._axes import PAIR
from ..._errors import InputError, listed
from .._countries import fold, is_total, is_unknown, lookup
from .._grid._cells import HEAD, Grid, LayoutError
from .._grid._numbers import is_missing, is_number, numbers
from .._options import ReadOptions, check_regions
from ._extent import given_header, is_units, numbers_in, remarks, set_apart
from ._headings import role_of
from ._labels import Key, sex_in
from ._orientation import side_of_rows
from ._records import Records
from ._splits import note_sex, stated_in
from ._table import apply_where

_BESIDE = ("year", "end", "width", "sex", "age", "label", "origin", "destination", "remark")


def _identity(label: str) -> str:
    return lookup(label) or fold(label)


def _is_place(label: str) -> bool:
    return bool(label) and not (is_total(label) or is_unknown(label))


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
    aside: str
    """Text among the labels down that is none of them."""

    def _only_across(self) -> list[str]:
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
        near = range(max(self.headers[0] - 3, 0), self.headers[-1])
        return side_of_rows(
            corner=" ".join(self._heading(column) for column in self.beside),
            beside=self.aside,
            banners=[grid.text(row, column) for row in near for column in self.values[:12]],
            title=grid.above(self.headers[0]),
        )

    def _name_totals(self, block: np.ndarray, down: Key, oblong: bool) -> tuple[list[str], Key]:
        """The labels, with "Total" for a last row or column that has no twin and sums the rest."""
        across, last = list(self.across), down.names[down.codes[-1]]
        cells = np.nan_to_num(block)

        def adds_up(table: np.ndarray) -> bool:
            parts = table[:, :-1].sum(axis=1)
            return min(table.shape) > 2 and parts.any() and np.allclose(parts, table[:, -1], 1e-4)

        by_row, by_column = adds_up(cells), adds_up(cells.T)
        certain = self.overlap > 0 or (by_row and by_column)
        if by_row and (not across[-1] or (certain and across[-1] in self._only_across())):
            self.grid.note(f"took column {self.values[-1] + 1} as a total, since it is the sum.")
            across[-1] = "Total"
        if not oblong and (lone := [label for label in self._only_across() if label in across]):
            self.grid.note(f"there is a column but no row for {listed(lone)}.")
        alone = _is_place(last) and _identity(last) not in map(_identity, across)
        if by_column and (not last or (certain and alone)):
            self.grid.note(f"took row {self.rows[-1] + 1} as a total, since it is the sum.")
            down = down.renamed(["Total" if name == last else name for name in down.names])
        if "" in across:
            column = self.values[across.index("")]
            row = int(self.rows[self.grid.filled[self.rows, column].argmax()])
            raise InputError(
                f"{self.grid.at(row, column)}: this value has no heading. Name its column, or put "
                "quotes around a number or a name that has a comma."
            )
        return across, down

    def records(self, options: ReadOptions, *, oblong: bool = False) -> Records:
        """An entry for each cell. Origins are down unless the headings or the options say not."""
        grid = self.grid
        rows_are = self._rows_are(options)
        if rows_are is None and not oblong:
            grid.note(
                "nothing says which side is the origin, so the rows were taken as origins. If they "
                "are destinations, give --orientation destination-rows."
            )
        if rows_are == "destination" and oblong:
            grid.note("its rows are destinations, so it was turned: the origins are now the rows.")
        down, across = PAIR[:: -1 if rows_are == "destination" else 1]
        headings = [""] * grid.width
        for column, label in zip(self.values, self.across, strict=True):
            headings[column] = label
        block = numbers(grid, self.rows, self.values, headings, options.get("decimal"))
        entry, place = np.divmod(np.arange(block.size, dtype=np.int32), len(self.values))

        def key(column: int) -> Key:
            return Key.of(grid.take(self.rows, [column]), column, self._heading(column))

        names, labels = self._name_totals(block, key(self.down), oblong)
        keys = {down: labels, across: Key.of(pa.array(names)).taken(place)}
        first = np.unique(labels.codes, return_index=True)[1]
        spare = {}
        for column in (column for column in self.beside if column != self.down):
            role, other = role_of(self._heading(column)), key(column)
            if role in ("year", "end", "sex", "age", "width"):
                keys[role] = other.taken(entry)
            elif role in ("label", *PAIR):
                labels.aliases = [other.names[code] for code in other.codes[first]]
            elif role is None and other.heading:
                spare[other.heading] = column
        keys[down] = labels.taken(entry)
        columns = np.array(self.values, np.int32)[place]
        found = Records(
            grid, self.rows[entry], keys, {"value": block.ravel()}, {"value": columns}, spare
        )
        corner = self._heading(self.down)
        found.facts = stated_in(corner)
        note_sex(found, sex_in(f"{grid.above(self.headers[0])} {corner}"), "its title")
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
        # Headings end one short where R wrote them, or where the totals have none.
        short = end == usual - 1 and (_is_shifted(grid, row) or (end > 2 and not filled[row, 0]))
        if end >= usual or (short and counts[row] >= 0.7 * usual - 1):
            return row
    return int(rows[0])


def _is_shifted(grid: Grid, row: int) -> bool:
    across = [text for text in grid.row(row) if text]
    down = [grid.text(i, 0) for i in range(row + 1, min(row + 1 + len(across), grid.height))]
    return bool(grid.filled[row, 0]) and sorted(across) == sorted(down)


def _header_rows(grid: Grid, header: int) -> list[int]:
    """The first row of headings, and those of text alone right below it: codes under names."""
    headers = [header]
    across = np.flatnonzero(grid.filled[header]).tolist()
    for row in range(header + 1, min(header + 4, grid.height)):
        spans = grid.filled[row].sum() >= 0.6 * len(across)
        if not spans or is_missing(grid.take([row], across[-1:])).any():
            break
        if numbers_in(grid, [row]).any():
            break
        headers.append(row)
    return headers


def _split(grid: Grid, rows: np.ndarray, lines: list[list[str]]) -> tuple[list[int], list[int]]:
    """The columns of labels and other details, and the columns of values."""
    filled = grid.filled[rows]
    used = np.flatnonzero(filled.any(axis=0) | np.array(lines, bool).any(axis=0)).tolist()
    check_regions(grid.source, len(used) - 50, "columns")
    sample = rows[filled.sum(axis=1) > 1][:HEAD]
    known = {_identity(grid.text(row, used[0])) for row in rows[:HEAD]} - {""}

    def is_text(column: int) -> bool:
        cells = grid.take(sample, [column])
        return (~is_number(cells) & ~is_missing(cells)).sum() > is_number(cells).sum()

    def names_a_place(column: int) -> bool:
        return any(_identity(line[column]) in known or lookup(line[column]) for line in lines)

    while len(used) > 2 and is_text(used[-1]) and not names_a_place(used[-1]):
        grid.note(f"passed over column {used.pop() + 1}, which holds text.")
    split = 1
    for column in used[1:12]:
        heading = lines[-1][column] or lines[0][column]
        is_beside = not heading or role_of(heading) in _BESIDE or is_text(column)
        if names_a_place(column) or not is_beside:
            break
        split += 1
    if split == len(used) or not is_number(grid.take(sample, used[split:])).any():
        raise LayoutError(f"{grid.source} has no table of numbers with labels down and across.")
    return used[:split], used[split:]


def _link(
    labels: dict[int, Key], lines: list[list[str]], values: list[int]
) -> tuple[int, list[str], float]:
    """The column of labels down, the labels across, and how far the two agree."""
    identities = {column: set(map(_identity, key.names)) for column, key in labels.items()}
    shares = {
        (column, i): np.mean([_identity(text) in known for text in places] or [0])
        for column, known in identities.items()
        for i, places in enumerate(
            [line[j] for j in values if _is_place(line[j])] for line in lines
        )
    }
    link, line = max(shares, key=lambda pair: (shares[pair], pair[1] * (shares[pair] == 0)))
    across, overlap = [lines[line][column] for column in values], float(shares[link, line])
    most = max(len(key.names) for key in labels.values())
    named = [
        column
        for column, key in labels.items()
        if len(key.names) > 0.9 * most
        and "" not in key.names[: most // 2 + 1]
        and not is_number(pa.array(key.names)).any()
        and role_of(lines[0][column]) not in ("sex", "age", "remark")
    ]
    if not overlap:
        return (named or list(labels)[-1:])[0], across, overlap
    if named and named[0] != link and not any(map(lookup, across)):
        # Codes tie the two sides together, and the names beside them are easier to read.
        codes, words = labels[link], labels[named[0]]
        names = {
            codes.names[a]: words.names[b] for a, b in zip(codes.codes, words.codes, strict=True)
        }
        if len(set(names.values())) == len(names):
            return named[0], [names.get(label, label) for label in across], overlap
    return link, across, overlap


def find_wide(grid: Grid, options: ReadOptions) -> Wide:
    """The wide table in a grid."""
    header = _header(grid, options)
    shifted = _is_shifted(grid, header)
    headers = [header] if shifted else _header_rows(grid, header)
    lines = [["", *grid.row(row)[:-1]] if shifted else grid.row(row) for row in headers]
    counts = grid.filled.sum(axis=1)
    rows = np.flatnonzero(counts)
    rows = rows[rows > headers[-1]]
    rows = rows[int(len(rows) > 0 and is_units(grid, rows[0])) :]
    rows = rows[~remarks(grid, rows) | (counts[rows] >= max(counts[header], 3))]
    apart = set_apart(grid, rows)
    rows = np.setdiff1d(rows, apart[~numbers_in(grid, apart)[:, 1:].any(axis=1)])
    if not len(rows):
        raise LayoutError(f"{grid.source} has no rows of figures below its headings.")
    beside, values = _split(grid, rows, lines)
    labels = {column: Key.of(grid.take(rows, [column])) for column in beside}
    down, across, overlap = _link(labels, lines, values)

    # A row with a label alone is a section's heading or a footnote, unless it is also a column.
    wanted = set(map(_identity, across)) - {""}
    kept = grid.filled[rows][:, values].any(axis=1)
    kept |= labels[down].where(lambda name: _identity(name) in wanted)
    aside = [] if kept[0] else grid.row(rows[0])
    aside += [
        text for c in beside if c < down and len(labels[c].names) <= 2 for text in labels[c].names
    ]

    above = [grid.row(row) for row in range(max(header - 2, 0), header)]
    spelling = {name.casefold(): name for name in labels[down].names}
    for i, (column, label) in enumerate(zip(values, across, strict=True)):
        if not label and any(is_total(line[column]) for line in above):
            across[i] = "Total"
        elif len(spelling) == len(labels[down].names):
            across[i] = spelling.get(label.casefold(), label)
    corner = lines[-1][down]
    if overlap < 1 and corner and not role_of(corner) and is_number(pa.array(across)).all():
        if is_number(pa.array([corner])).all():
            raise LayoutError(f"{grid.source} has no labels. Name each row and each column.")
        grid.note(f"took the numbers in row {header + 1} as the labels of the columns.")
    return Wide(grid, headers, rows[kept], beside, values, down, across, overlap, " ".join(aside))
