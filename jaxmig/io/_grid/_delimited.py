"""Delimited text to a grid."""

import contextlib
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Container
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from ..._errors import InputError
from .. import _options as limits
from ._cells import HEAD, REMARK, Grid, matches, pc, release_memory, trimmed

_LARGE_BYTES = 500_000_000
_DELIMITERS = ("\t", ";", "|", ",")
_NAMED = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " ", "pipe": "|"}
_FIGURE = re.compile(r"\s*[+-]?\d[\d.,'\xa0\u202f ]*(e[+-]?\d+)?\s*", re.IGNORECASE)
_EUROSTAT = re.compile(rb"[\w,]+\\(time|TIME_PERIOD) *\t")


def _rows(sample: str, delimiter: str) -> list[list[str]]:
    """The first rows that this delimiter splits."""
    rows = csv.reader(io.StringIO(sample, newline=""), delimiter=delimiter, skipinitialspace=True)
    found: list[list[str]] = []
    with contextlib.suppress(csv.Error):
        found.extend(row for row in itertools.islice(rows, HEAD) if len(row) > 1)
    return found


def _agreeing(sample: str, delimiter: str) -> tuple[int, int]:
    """The most rows of one width: where some of them have a number, and in any case."""
    rows = [row for row in _rows(sample, delimiter) if not REMARK.match(" ".join(row[:2]))]
    widths = Counter(map(len, rows))
    numeric = {len(row) for row in rows if any(map(_FIGURE.fullmatch, row))}
    return max(map(widths.__getitem__, numeric), default=0), max(widths.values(), default=0)


def _sniff(sample: str) -> str:
    """The delimiter that gives most rows one width, if possible with numbers among the fields."""
    scores = {mark: _agreeing(sample, mark) for mark in _DELIMITERS}
    numeric, plain = (max(column) for column in zip(*scores.values(), strict=True))
    if numeric < 2 and _agreeing(sample, " ")[0] > max(plain, 1):
        return " "
    by, best = (0, numeric) if numeric >= min(plain, 2) else (1, plain)
    # Commas come last and need a clear lead, since they are also in numbers and titles.
    marks = [mark for mark in scores if scores[mark][by] >= max(0.6 * best, 1)]
    # A mark that sets a number apart in one row only may be that of a title, as in "Moves; 2020".
    figures = {m: sum(any(map(_FIGURE.fullmatch, row)) for row in _rows(sample, m)) for m in marks}
    return next(iter([m for m in marks if m != "," and figures[m] > 1] or marks), ",")


def _parse(
    source: str, data: bytes, delimiter: str, width: int, kept: list[int] | None
) -> tuple[pa.Array, int]:
    """The trimmed cells and the number of rows. Rows of another width are put in afterwards."""
    ragged: dict[int, str] = {}

    def set_aside(row: Any) -> str:
        ragged[row.number - 1] = row.text
        return "skip"

    names = [str(column) for column in range(width)]
    # Most cells are shorter than the 8 bytes with which a large string marks its place.
    kind = pa.string() if len(data) < _LARGE_BYTES else pa.large_string()
    batches = pyarrow.csv.read_csv(
        pa.BufferReader(data),
        pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=1 << 24),
        pyarrow.csv.ParseOptions(
            delimiter=delimiter,
            newlines_in_values=True,
            ignore_empty_lines=False,
            invalid_row_handler=set_aside,
        ),
        pyarrow.csv.ConvertOptions(
            column_types=dict.fromkeys(names, kind),
            include_columns=[names[column] for column in kept or ()],
        ),
    ).to_batches()
    # Each batch is let go once it is trimmed.
    blocks = [list(map(trimmed, batches.pop(0).columns)) for _ in range(len(batches))]
    chunks = [chunk for column in zip(*blocks, strict=True) for chunk in column]
    odd, width, count = {}, len(kept or names), sum(len(block[0]) for block in blocks)
    if not ragged:
        return pa.concat_arrays(chunks), count
    for row, text in ragged.items():
        try:
            odd[row] = next(csv.reader(io.StringIO(text, newline=""), delimiter=delimiter), [])
        except csv.Error as error:
            raise InputError(f"{source}, row {row + 1}: a quote is never closed.") from error
    if kept:
        odd = {row: [fields[i] for i in kept if i < len(fields)] for row, fields in odd.items()}
    height, widest = count + len(odd), max(width, *map(len, odd.values()))
    limits.check_regions(source, widest - 50, "columns")
    limits.check_cells(source, height * widest)
    spare = trimmed(pa.array(["", *itertools.chain(*odd.values())], kind))
    index = np.full((widest, height), count * width)
    regular = np.delete(np.arange(height), list(odd))
    index[:width, regular] = np.arange(count * width).reshape(width, -1)
    start = count * width + 1
    for row, fields in odd.items():
        index[: len(fields), row] = np.arange(start, start + len(fields))
        start += len(fields)
    return pa.concat_arrays([*chunks, spare]).take(index.ravel()), height


def _check_quotes(grid: Grid) -> None:
    """A quote that is left open swallows the rows after it."""
    mark = re.escape(grid.delimiter or ",")
    broken = np.flatnonzero(pc.match_substring(grid.cells, "\n").to_numpy(zero_copy_only=False))
    swallowed = matches(grid.cells.take(broken), rf"(?m)\n.*{mark} ?[\d.]+\r?({mark}|$)")
    if swallowed.any():
        column, row = divmod(int(broken[swallowed][0]), grid.height)
        raise InputError(f"{grid.at(row, column)}: a quote is opened and not closed in its row.")


def text_grid(source: str, data: bytes, delimiter: str | None, only: Container[str] = ()) -> Grid:
    """The grid of UTF-8 text. Rows keep the numbers that a spreadsheet would show.

    `only` names, in lower case, the columns that matter, to save memory if the first row has them.
    """
    if not data or data.isspace():
        raise InputError(f"{source} is empty.")
    if re.match(rb"\s*<(!doctype|html|\?xml)", data[:100], re.IGNORECASE):
        raise InputError(f"{source} is a web page, not a table. Download the file itself.")
    if declared := re.match(rb'"?sep=(.)"?(?=[\r\n])', data):
        delimiter, data = delimiter or declared[1].decode("latin-1"), data[declared.end() :]
    if _EUROSTAT.match(data):
        # Eurostat joins the keys by commas, and follows a figure with a space and flags.
        data = re.sub(rb"(?<=[\d:]) [a-z@|]+(?=[\t\r\n]|\Z)", b"", data)
        data, delimiter = re.sub(rb"\\\w+", b"", data, count=1).replace(b",", b"\t"), "\t"
    sample = data[:400_000].decode(errors="ignore").replace("\0", "")
    delimiter = _NAMED.get(delimiter or "", delimiter) or _sniff(sample)
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n':
        raise InputError(f"--delimiter takes one character, or tab, not {delimiter!r}.")
    mark = re.escape(delimiter).encode()
    if delimiter == " ":
        data = re.sub(rb"(?m)^ +| +(?= |\r?$)", b"", data)
    elif f'{delimiter} "'.encode() in data:
        data = re.sub(mark + rb' +"(?!")', delimiter.encode() + b'"', data)
    widths = Counter(map(len, _rows(sample, delimiter)))
    width = max(widths, key=lambda count: (widths[count], count), default=1)
    limits.check_regions(source, width - 50, "columns")
    first = [text.strip('" \r').lower() for text in sample.partition("\n")[0].split(delimiter)]
    kept = [i for i, text in enumerate(first) if text in only]
    kept = kept if len(first) == width and len(kept) > 2 else None
    limits.check_cells(
        source, len(kept or range(width)) * max(data.count(b"\n"), data.count(b"\r"))
    )
    data = data if data[-1:] in b"\r\n" else data + b"\n"
    try:
        cells, height = _parse(source, data, delimiter, width, kept)
    except pa.ArrowInvalid as error:
        raise InputError(f"{source} is not delimited text, or leaves a quote open.") from error
    grid = Grid(source, cells, height, len(cells) // height, delimiter, kept=kept)
    release_memory()
    if b'"' in data:
        _check_quotes(grid)
    return grid
