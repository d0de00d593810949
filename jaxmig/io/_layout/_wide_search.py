"""Finding a wide table, under any titles and beside any columns of codes."""

import numpy as np
import pyarrow as pa

from .._countries import is_total, lookup
from .._grid._cells import HEAD, Grid, LayoutError
from .._grid._numbers import is_missing, is_number, is_suppressed
from .._options import ReadOptions, check_regions
from ._extent import footnotes, given_headers, is_units, numbers_in, remarks, set_apart
from ._headings import role_of
from ._labels import Key
from ._printed import labelled_once, repeated_headings, without_flags
from ._wide import Wide, identity, is_place

_BESIDE = ("year", "end", "width", "sex", "age", "label", "origin", "destination", "remark")


def _header(grid: Grid, options: ReadOptions) -> int:
    """The first row that spans the table."""
    if given := given_headers(grid, options):
        return given[0]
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
    if not grid.filled[row, 0] or sorted(across) == sorted(down):
        return bool(grid.filled[row, 0])
    # With a label misspelt, the rows must also be one field longer than the headings.
    longer = grid.filled[row + 1 : row + 1 + len(across), len(across) :].any()
    agree = sum(a == b for a, b in zip(across, down, strict=False))
    return bool(longer) and len(down) == len(across) and 2 * agree >= len(across)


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
    known = {identity(grid.text(row, used[0])) for row in rows[:HEAD]} - {""}

    def is_text(column: int) -> bool:
        cells = grid.take(sample, [column])
        figures = is_number(cells)
        hidden = is_suppressed(cells) & figures.any()
        return (~figures & ~is_missing(cells) & ~hidden).sum() > figures.sum()

    def names_a_place(column: int) -> bool:
        return any(identity(line[column]) in known or lookup(line[column]) for line in lines)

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
    identities = {column: set(map(identity, key.names)) for column, key in labels.items()}
    shares = {
        (column, i): np.mean([identity(text) in known for text in places] or [0])
        for column, known in identities.items()
        for i, places in enumerate([line[j] for j in values if is_place(line[j])] for line in lines)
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
    grid = labelled_once(without_flags(grid))
    header = _header(grid, options)
    shifted = _is_shifted(grid, header)
    headers = [header] if shifted else _header_rows(grid, header)
    lines = [["", *grid.row(row)[:-1]] if shifted else grid.row(row) for row in headers]
    counts = grid.filled.sum(axis=1)
    rows = np.flatnonzero(counts)
    rows = rows[rows > headers[-1]]
    rows = rows[int(len(rows) > 0 and is_units(grid, rows[0])) :]
    rows = rows[~remarks(grid, rows) | (counts[rows] >= max(counts[header], 3))]
    rows = np.setdiff1d(rows, [*footnotes(grid, rows), *repeated_headings(grid, headers, rows)])
    apart = set_apart(grid, rows)
    rows = np.setdiff1d(rows, apart[~numbers_in(grid, apart)[:, 1:].any(axis=1)])
    if not len(rows):
        raise LayoutError(f"{grid.source} has no rows of figures below its headings.")
    beside, values = _split(grid, rows, lines)
    labels = {column: Key.of(grid.take(rows, [column])) for column in beside}
    down, across, overlap = _link(labels, lines, values)

    # A row with a label alone is a section's heading or a footnote, unless it is also a column.
    wanted = set(map(identity, across)) - {""}
    kept = grid.filled[rows][:, values].any(axis=1)
    kept |= labels[down].where(lambda name: identity(name) in wanted)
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
    return Wide(
        grid,
        headers,
        rows[kept],
        rows[~kept],
        beside,
        values,
        down,
        across,
        overlap,
        " ".join(aside),
        shifted,
    )
