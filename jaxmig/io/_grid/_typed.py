"""Files whose columns have types: Parquet, Stata's and R's."""

import io
import re
import warnings
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from ..._errors import InputError
from .. import _options as limits
from ._cells import Grid, pc

_R = re.compile(rb"(RD[XA][23]\n)?(X\n\x00{3}[\x02\x03]|A\n[23]\n\d{6}\n)")
_STATA = re.compile(rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01")
_BATCH_BYTES = 50_000_000


def is_r(data: bytes) -> bool:
    """Whether unpacked data is an .rda or .rds file."""
    return bool(_R.match(data))


def is_stata(data: bytes) -> bool:
    """Whether data is a .dta file."""
    return bool(_STATA.match(data))


def _grid(source: str, columns: Iterable[tuple[str, Sequence[pa.Array]]], rows: int) -> Grid:
    parts = [
        part for name, cells in columns for part in (pa.array([name], pa.large_string()), *cells)
    ]
    grid = Grid.of(source, pa.concat_arrays(parts), rows + 1)
    grid.decimal = "."
    return grid


def _text_bytes(column: pa.Array) -> int:
    """The size of a column once each row holds its own text."""
    if not pa.types.is_dictionary(column.type):
        return column.nbytes
    lengths = pc.binary_length(column.dictionary.cast(pa.large_string()))
    return pc.sum(lengths.take(column.indices)).as_py() or 0


def parquet_grid(source: str, data: bytes) -> Grid:
    """The cells of a Parquet file, which is refused before it can unpack past the limit."""
    from pyarrow import parquet

    try:
        about = parquet.read_metadata(pa.BufferReader(data))
        limits.check_cells(source, about.num_rows * about.num_columns)
        groups = [about.row_group(i) for i in range(about.num_row_groups)]
        limits.check_unpacked(source, sum(group.total_byte_size for group in groups))
        # A long text that many rows repeat is stored once, so the sizes above say nothing of it.
        # Read as a dictionary it stays so; other encodings can only be read a few rows at a time.
        chunks = [(g.num_rows, g.column(i)) for g in groups for i in range(about.num_columns)]
        texts = [(rows, chunk) for rows, chunk in chunks if "BYTE_ARRAY" in chunk.physical_type]
        odd = [c for _, c in texts if "DELTA" in "".join(c.encodings) or "FIXED" in c.physical_type]
        coded = {c.path_in_schema for _, c in texts} - {c.path_in_schema for c in odd}
        widths = (about.schema.column(i).length or 0 for i in range(about.num_columns))
        limits.check_unpacked(source, about.num_rows * sum(max(width, 0) for width in widths))
        longest = max((chunk.total_uncompressed_size for chunk in odd), default=1)
        file = parquet.ParquetFile(pa.BufferReader(data), read_dictionary=sorted(coded))
        if any(pa.types.is_nested(field.type) for field in file.schema_arrow):
            raise pa.ArrowInvalid("a column holds lists or records")
        batches, size = [], 0
        for batch in file.iter_batches(int(np.clip(_BATCH_BYTES // longest, 16, 1 << 20))):
            size += sum(map(_text_bytes, batch.columns))
            limits.check_unpacked(source, size)
            batches.append(batch)
        # pandas stores a frame's index after its columns.
        index = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
        names = sorted(file.schema_arrow.names, key=lambda name: name not in index)
        columns = (
            (
                "" if name.startswith("__index_level_") else name,
                [batch[name].cast(pa.large_string()) for batch in batches],
            )
            for name in names
        )
        return _grid(source, columns, about.num_rows)
    except (pa.ArrowException, OSError, KeyError) as error:
        raise InputError(f"{source} is not a Parquet file of plain columns: {error}") from error


def frame_grid(source: str, frame: pd.DataFrame) -> Grid:
    """The cells of a frame. Row names other than numbers come first."""
    limits.check_cells(source, frame.size)
    columns = [(str(name), column) for name, column in frame.items()]
    if frame.index.name or not all(str(name).isdecimal() for name in frame.index[:100]):
        columns.insert(0, (str(frame.index.name or ""), frame.index.to_series()))

    def cells(column: pd.Series) -> list[pa.Array]:
        typed = pa.chunked_array([pa.array(column, from_pandas=True)]).combine_chunks()
        limits.check_unpacked(source, _text_bytes(typed) * len(columns))
        return [typed.cast(pa.large_string())]

    try:
        return _grid(source, ((name, cells(column)) for name, column in columns), len(frame))
    except pa.ArrowException as error:
        raise InputError(f"{source} is not a table of plain columns: {error}") from error


def stata_frames(source: str, data: bytes) -> dict[str, pd.DataFrame]:
    """The table of a .dta file, with labels in place of their codes."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return {"": pd.DataFrame(pd.read_stata(io.BytesIO(data)))}
    except Exception as error:  # A damaged file can fail in any way.
        raise InputError(f"{source} cannot be read as a Stata file: {error}") from error


def _r_frame(value: object) -> pd.DataFrame | None:
    """A data frame as it is; a matrix with its names down and across; any other array as rows."""
    import xarray as xr

    if not isinstance(value, xr.DataArray):
        return value if isinstance(value, pd.DataFrame) else None
    if value.ndim != 2:
        return value.to_series().rename("value").reset_index()
    named = [str(dim) for dim in value.dims if dim and not re.fullmatch(r"dim_\d", str(dim))]
    # A matrix's row names are labels even where they are numbers, unlike a data frame's.
    unnamed = " " if value.dims[0] in value.coords else None
    return pd.DataFrame(value.to_pandas()).rename_axis(index=" \\ ".join(named) or unnamed)


def r_frames(source: str, data: bytes) -> dict[str, pd.DataFrame]:
    """The tables of an unpacked .rda or .rds file, by name. No code in the file is run."""
    import rdata

    try:
        # rdata warns of classes such as tibbles, which it rightly reads as data frames.
        with warnings.catch_warnings(action="ignore"):
            parsed = rdata.parser.parse_data(
                data, extension=".rda" if data[:2] == b"RD" else ".rds"
            )
            found = rdata.conversion.convert(parsed, default_encoding="utf-8")
    except Exception as error:  # A damaged file can fail in any way.
        raise InputError(f"{source} cannot be read as an R file: {error}") from error
    objects = found if isinstance(found, dict) else {"": found}
    frames = {str(k): f for k, value in objects.items() if (f := _r_frame(value)) is not None}
    if not frames:
        raise InputError(
            f"{source} holds no data frame, and no matrix with named rows and columns."
        )
    return frames
