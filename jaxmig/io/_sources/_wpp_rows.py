"""Long tables of World Population Prospects, which are too large to hold as text."""

import difflib
import io
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import xarray as xr

from ..._errors import InputError
from .._countries import fold
from .._grid._bytes import first_bytes, read_bytes, unpacked
from .._grid._cells import pc
from .._grid._typed import r_frames
from .._layout._labels import parse_age, parse_sex, parse_year
from .._options import check_cells
from ._wpp_files import WppFile

_MEDIUM = ("medium", "estimates", "mediumvariant")
_DIMS = ("year", "region", "sex", "age")
_SEXES = ("both", "female", "male")
_UN_KEYS = {"year": ["time"], "region": ["locid"], "sex": ["sex"], "age": ["agegrpstart", "agegrp"]}
_TEXT = pa.dictionary(pa.int32(), pa.string())
# The largest of the UN's files has 17 million rows that are wanted.
_MAX_ROWS = 40_000_000
Rows = dict[str, np.ndarray]
"""Some rows: a small integer for each label, and the values by their headings."""


class UntidyError(InputError):
    """A file is not as the UN writes it, and is for the reader that forgives more."""


def _letters(variant: object) -> str:
    return "".join(filter(str.isalnum, fold(variant)))


def is_medium(variant: object) -> bool:
    """Whether a row's variant is the estimates or the medium projection."""
    return _letters(variant) in _MEDIUM


def slips_among(variants: Iterable[object]) -> set[str]:
    """The variants that are not the medium one, but are missing or nearly spelt like it."""

    def near(name: str) -> bool:
        return name.startswith(_MEDIUM) or bool(difflib.get_close_matches(name, _MEDIUM, 1, 0.7))

    names = {str(variant): _letters(variant) for variant in variants if not is_medium(variant)}
    return {variant for variant, name in names.items() if not name or near(name)}


def _integers(path: Path, dim: str, codes: np.ndarray, labels: Iterable[object]) -> np.ndarray:
    def parse(label: object) -> int:
        if dim == "sex":
            return _SEXES.index(parse_sex(label) or "")
        if dim == "age":
            return int((parse_age(label) or [np.nan])[0])
        return int(parse_year(label) or "") if dim == "year" else int(float(str(label)))

    try:
        kind = np.int32 if dim == "region" else np.int16
        parsed = np.array([parse(label) for label in labels], kind)
    except (ValueError, OverflowError):
        raise UntidyError(f"{path} has a row whose {dim} is missing or not understood.") from None
    return parsed[codes]


def _dense(path: Path, chunks: Iterable[Rows]) -> xr.Dataset:
    """The rows on their labels. A row may be repeated, but not with other values."""
    held, count = [], 0
    for rows in chunks:
        held.append(rows)
        if (count := count + len(rows["year"])) > _MAX_ROWS:
            raise InputError(f"{path} has more than the limit of {_MAX_ROWS:,} rows to keep.")
    if not count:
        return xr.Dataset()
    dims = [dim for dim in _DIMS if dim in held[0]]
    axes = {d: np.unique(np.concatenate([pd.unique(rows[d]) for rows in held])) for d in dims}
    shape = [len(axis) for axis in axes.values()]
    check_cells(str(path), int(np.prod(shape, dtype=float)))
    cells = {name: np.full(shape, np.nan) for name in held[0] if name not in dims}
    while held:
        rows = held.pop()
        index = np.ravel_multi_index([np.searchsorted(axes[d], rows[d]) for d in dims], shape)
        for name, array in cells.items():
            flat, values = array.ravel(), rows[name]
            before = flat[index]
            flat[index] = values
            clash = np.zeros(len(values), bool)
            for other in (before, flat[index]):
                clash |= (other < values) | (other > values)
            wrong = np.isinf(values) | ((values < 0) & ("mig" not in name))
            if clash.any() or wrong.any():
                at = ", ".join(
                    f"{d} {rows[d][np.argmax(clash | wrong)]}" for d in dims if d != "sex"
                )
                fault = "two values" if clash.any() else "a negative or infinite value"
                raise UntidyError(f"{path} has {fault} of {name} for {at}.")
    coords: dict[str, object] = {dim: axis.astype(int) for dim, axis in axes.items()}
    coords |= {"sex": [_SEXES[i] for i in axes["sex"]]} if "sex" in axes else {}
    return xr.Dataset({name: (dims, array) for name, array in cells.items()}, coords)


def _batches(file: WppFile, labels: Iterable[str]) -> Iterator[pa.RecordBatch]:
    headings = (
        first_bytes(file.path, file.member).decode("utf-8-sig", "replace").splitlines()[0].lower()
    )
    names = [name.strip('"') for name in headings.split(",")]
    if not {"locid", "time", *file.columns} <= set(names):
        raise UntidyError(f"{file.path} does not begin with the UN's headings.")
    types = {name: _TEXT for name in labels if name in names}
    types |= dict.fromkeys(file.columns, pa.float64())
    read = pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=1 << 24)
    convert = pyarrow.csv.ConvertOptions(column_types=types, include_columns=list(types))
    with unpacked(file.path, file.member) as stream:
        if b"\r" in stream.readline(1 << 16).rstrip(b"\r\n"):
            raise UntidyError(f"{file.path} does not end its lines as the UN does.")
        while block := stream.read(1 << 23) + stream.readline(1 << 16):
            try:
                table = pyarrow.csv.read_csv(io.BytesIO(block), read, convert_options=convert)
            except pa.ArrowInvalid as error:
                raise UntidyError(f"{file.path} cannot be read: {str(error)[:200]}") from error
            yield from table.to_batches()


def stream_un_csv(file: WppFile, where: Mapping[str, object]) -> tuple[xr.Dataset, dict[int, str]]:
    """The medium variant of one of the UN's CSV files, or that of `where`, and its regions.

    The attribute `slips` has the variants left out that may be meant for the medium one.
    """
    names: dict[int, str] = {}
    asked = {fold(name): np.atleast_1d(np.array(value, object)) for name, value in where.items()}
    if set(asked) - {"variant"}:
        raise UntidyError(f"{file.path} is too large for --where, except on its variant.")
    variants, met = list(map(fold, asked.get("variant", ()))), set()

    def passing(column: pa.DictionaryArray, wanted: Iterable[bool]) -> pa.Array:
        return pa.array(wanted, pa.bool_()).take(column.indices)

    def chunks() -> Iterator[Rows]:
        labels = ["variant", "location", *(name for found in _UN_KEYS.values() for name in found)]
        for batch in _batches(file, labels):
            there = batch.schema.names
            if "variant" in there:
                kinds = batch["variant"].dictionary.to_pylist()
                met.update(kinds)
                wanted = [fold(kind) in variants if asked else is_medium(kind) for kind in kinds]
                batch = batch.filter(passing(batch["variant"], wanted))
            if not len(batch):
                continue
            rows = {
                name: batch[name].to_numpy(zero_copy_only=False).copy() for name in file.columns
            }
            for dim, headings in _UN_KEYS.items():
                if heading := next((heading for heading in headings if heading in there), None):
                    column = batch[heading]
                    codes = column.indices.to_numpy()
                    rows[dim] = _integers(file.path, dim, codes, column.dictionary.to_pylist())
            if "location" in there:
                numbers, first = np.unique(rows["region"], return_index=True)
                titles = pc.take(batch["location"], first).to_pylist()
                for number, title in zip(numbers.tolist(), titles, strict=True):
                    names.setdefault(number, title.strip())
            # The life tables have both sexes together too, which nothing here uses.
            kept = rows["sex"] > 0 if "sex" in rows and "mx" in rows else slice(None)
            yield {name: values[kept] for name, values in rows.items()}

    found = _dense(file.path, chunks())
    return found.assign_attrs(slips=[] if asked else sorted(slips_among(met))), names


def read_r_rows(file: WppFile, names: dict[int, str]) -> xr.Dataset:
    """One of the long tables of the R packages wpp2022 and wpp2024, such as misc1dt.rda."""
    frame = next(iter(r_frames(str(file.path), read_bytes(file.path)).values()))
    frame = frame.rename(columns=lambda name: str(name).lower())
    keys = {"year": "period" if "period" in frame else "year", "region": "country_code"}
    if lacking := [name for name in (*keys.values(), *file.columns) if name not in frame]:
        raise InputError(f"{file.path} is not as the R package has it: it lacks {lacking[0]}.")
    rows = {name: frame[name].to_numpy(float, na_value=np.nan) for name in file.columns}
    for dim, heading in (keys | ({"age": "age"} if "age" in frame else {})).items():
        rows[dim] = _integers(file.path, dim, *pd.factorize(frame[heading], use_na_sentinel=False))
    if "name" in frame:
        for number, name in frame.groupby("country_code")["name"].first().items():
            names.setdefault(int(str(number)), str(name))
    return _dense(file.path, [rows])
