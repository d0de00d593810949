"""Frames to bytes: delimited text, Parquet and workbooks."""

import contextlib
import csv
import gzip
import io
import itertools
import math
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from ..._errors import InputError
from .._grid._cells import as_text
from .._options import FilePath

_TEXT = (".csv", ".tsv", ".txt")
TABLE_ENDINGS = (*_TEXT, *(f"{text}.gz" for text in _TEXT), ".xlsx", ".parquet", "")
_SHEET_ROWS, _SHEET_COLUMNS = 1_048_576, 16_384
_WIDEST = 100  # letters in a column of a sheet
_BATCH = 250_000
_SLICE = 20_000  # rows that one thread turns into text


def ending(path: FilePath) -> str:
    """The ending that names a file's format, in lower case: ".csv", ".csv.gz"."""
    path = Path(path)
    last = path.suffix.lower()
    return Path(path.stem).suffix.lower() + last if last == ".gz" else last


def _batches(frames: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    columns = None
    for frame in frames:
        if columns is not None and list(frame.columns) != columns:
            raise InputError(f"A chunk has the columns {list(frame.columns)}, not {columns}.")
        columns = list(frame.columns)
        for start in range(0, max(len(frame), 1), _BATCH):
            yield frame.iloc[start : start + _BATCH]


def _text_column(column: pd.Series, delimiter: str) -> tuple[pa.Array, bool]:
    """A column for Arrow's writer, and whether it needs quotes."""
    if column.dtype.kind == "M":
        column = column.astype(str).where(column.notna())
    elif column.dtype.kind in "biuf":
        return pa.array(column, from_pandas=True), False
    codes, labels = pd.factorize(column)
    labels = [as_text(label) if isinstance(label, str) else str(label) for label in labels]
    quoted = bool(re.search(f'["\n\r{delimiter}]', "".join(labels)))
    return pa.array(labels, pa.string()).take(pa.array(codes, mask=codes < 0)), quoted


def _as_text(options: pyarrow.csv.WriteOptions, table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    pyarrow.csv.write_csv(table, sink, options)
    return sink.getvalue().to_pybytes()


def write_text_frames(
    write: Callable[[bytes], object], frames: Iterable[pd.DataFrame], delimiter: str
) -> None:
    """Pass frames to `write` as UTF-8 text under one heading, with every digit kept."""
    for number, frame in enumerate(_batches(frames)):
        if number == 0:
            heading = io.StringIO()
            names = [as_text(str(name)) for name in frame.columns]
            csv.writer(heading, delimiter=delimiter, lineterminator="\n").writerow(names)
            write(heading.getvalue().encode())
        columns = [_text_column(column, delimiter) for _, column in frame.items()]
        table = pa.table({str(i): column for i, (column, _) in enumerate(columns)})
        style = "needed" if any(quoted for _, quoted in columns) else "none"
        options = pyarrow.csv.WriteOptions(
            include_header=False, delimiter=delimiter, quoting_style=style
        )
        slices = [table.slice(start, _SLICE) for start in range(0, len(table), _SLICE)]
        with ThreadPoolExecutor(min(pa.cpu_count(), 4)) as pool:
            each = pool.map if len(slices) > 1 else map
            for text in each(partial(_as_text, options), slices):
                write(text)


def _write_parquet(path: Path, frames: Iterable[pd.DataFrame]) -> None:
    from pyarrow import parquet

    tables = (
        pa.Table.from_pandas(frame.rename(columns=str), preserve_index=False)
        for frame in _batches(frames)
    )
    first = next(tables, pa.table({}))
    # A later chunk may have more categories than the first one's index type can number.
    fields = [
        field.with_type(pa.dictionary(pa.int32(), field.type.value_type))
        if pa.types.is_dictionary(field.type)
        else field
        for field in first.schema
    ]
    schema = pa.schema(fields)
    with parquet.ParquetWriter(path, schema) as writer:
        for table in itertools.chain([first], tables):
            writer.write_table(table.cast(schema))


class _Buffer(io.BytesIO):
    def close(self) -> None:
        """Stay open: the zip archive of a failed workbook writes again when it is collected."""


def _fill(sheet: Any, rows: Iterable[Iterable[Any]]) -> None:
    for row, values in enumerate(rows):
        for column, value in enumerate(values):
            # Columns that allow missing values give NumPy's scalars, and the others Python's.
            value = value.item() if isinstance(value, np.number | np.bool_) else value
            if isinstance(value, bool):
                sheet.write_boolean(row, column, value)
            elif isinstance(value, int | float) and math.isfinite(value):
                sheet.write_number(row, column, value)
            elif not pd.isna(value):
                sheet.write_string(row, column, str(value))


def _on_one_sheet(frames: Iterable[pd.DataFrame]) -> list[pd.DataFrame]:
    kept, rows = [], 1
    for frame in _batches(frames):
        kept.append(frame)
        rows += len(frame)
        if rows > _SHEET_ROWS or frame.shape[1] > _SHEET_COLUMNS:
            raise InputError(
                f"A sheet holds at most {_SHEET_ROWS:,} rows and {_SHEET_COLUMNS:,} columns, and "
                "this table has more. Write it as .csv or .parquet."
            )
    return kept


def _style(book: Any, sheet: Any, frame: pd.DataFrame) -> None:
    """Bold headings with filters, columns as wide as their texts, and figures shown rounded."""
    sheet.set_row(0, None, book.add_format({"bold": True}))
    sheet.autofilter(0, 0, len(frame), frame.shape[1] - 1)
    for position, (name, column) in enumerate(frame.items()):
        width, look = len(str(name)) + 4, {}
        if column.dtype.kind == "f":
            look = {"num_format": "#,##0" if column.abs().max() >= 1000 else "0.0000"}
            width = max(width, 15)
        elif column.dtype.kind not in "biu":
            width = max([width, *(len(str(label)) + 1 for label in column.unique())])
            look = {"text_wrap": width > _WIDEST}
        sheet.set_column(position, position, min(width, _WIDEST), book.add_format(look))


def write_sheets(
    path: Path, sheets: Mapping[str, Iterable[pd.DataFrame]], *, styled: bool = False
) -> None:
    """Write a workbook. Each sheet has its frames under one heading."""
    import xlsxwriter.exceptions

    tables = {name: _on_one_sheet(frames) for name, frames in sheets.items()}
    packed = _Buffer()
    # The rows go through scratch files, which XlsxWriter leaves behind if it is interrupted.
    with tempfile.TemporaryDirectory(prefix=".jaxmig-", dir=path.parent) as scratch:
        book: Any = xlsxwriter.Workbook(packed, {"constant_memory": True, "tmpdir": scratch})
        try:
            for name, frames in tables.items():
                sheet = book.add_worksheet(name)
                sheet.freeze_panes(1, 0)
                if styled:
                    _style(book, sheet, pd.concat(frames))
                heading = [[str(column) for column in frame.columns] for frame in frames[:1]]
                body = (row for frame in frames for row in frame.itertuples(index=False, name=None))
                _fill(sheet, itertools.chain(heading, body))
            book.close()
        except xlsxwriter.exceptions.FileCreateError as error:
            raise error.args[0] from None
        finally:
            for sheet in book.worksheets():
                with contextlib.suppress(OSError):
                    sheet.row_data_fh.close()
    path.write_bytes(packed.getbuffer())


def write_frames(path: Path, frames: Iterable[pd.DataFrame]) -> None:
    """Write frames as one table, in the format that the path's ending names."""
    kind = ending(path)
    if kind == ".parquet":
        return _write_parquet(path, frames)
    if kind == ".xlsx":
        return write_sheets(path, {"Sheet1": frames})
    delimiter = "\t" if kind.startswith((".tsv", ".txt")) else ","
    with path.open("wb") as file:
        if not kind.endswith(".gz"):
            return write_text_frames(file.write, frames, delimiter)
        # Without a name or a time inside, the same table gives the same bytes.
        with gzip.GzipFile("", "wb", compresslevel=4, fileobj=file, mtime=0) as packed:
            write_text_frames(packed.write, frames, delimiter)
