"""Long tables of any number of dimensions, whose columns keep their own names."""

import math
from typing import Unpack

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import InputError, listed
from .._grid._file import File
from .._grid._numbers import numbers
from .._layout._headings import PLACES, role_of
from .._layout._labels import is_whole, parse_sex
from .._layout._records import Records
from .._layout._sums import sum_over
from .._layout._table import Table
from .._options import FilePath, ReadOptions

_BOUNDS = {"end": "year", "width": "age"}  # columns that close a period or an age group


def _columns(table: Table) -> tuple[list[int], int]:
    """The columns of labels, and the one of values. Ages, years and codes are labels."""
    role = {i: role_of(heading) for i, heading in enumerate(table.headings)}
    named = [i for i in table.columns if table.headings[i] and role[i] != "remark"]
    figures = [i for i in named if table.is_numeric(i) and role[i] in (None, "value", "population")]
    counts = [i for i in figures if role[i] == "value"] or [i for i in figures if role[i]]

    def is_fractional(column: int) -> bool:
        decimal = table.options.get("decimal")
        values = numbers(table.grid, table.rows, [column], table.headings, decimal)
        return bool((values[np.isfinite(values)] % 1).any())

    if name := table.options.get("column"):
        value = table.require(name)
    elif len(counts) == 1 or (figures and not counts):
        value = (counts or figures)[-1]
    else:
        value = table.value_column({}, ())
    others = [i for i in figures if i != value and (role[i] or is_fractional(i))]
    if others and not (name or counts):
        found = listed(table.headings[i] for i in [*others, value])
        raise InputError(
            f"{table.grid.source} has several columns of numbers: {found}. Choose one with "
            "--column."
        )
    if others:
        table.note_choice(value)
    return [i for i in named if i not in (value, *others)], value


def _settle(records: Records, dim: str, options: ReadOptions) -> None:
    """Leave out a dimension's totals, and the groups of its countries."""
    key, role = records.keys[dim].used(), role_of(dim)
    if role == "sex" and None not in (sexes := [parse_sex(name) for name in key.names]):
        key = key.renamed(["total" if is_whole(sex) else sex for sex in sexes])
    records.keys[dim] = key
    if len(key.names) > 1:
        records.drop_totals([dim])
    if role in PLACES:
        records.resolve_places([dim], countries=options.get("countries", False))


def cells(table: Table, missing: float, *, gaps: bool = False) -> xr.DataArray:
    """What `read_cells` gives. With `gaps`, a row without a value is `missing` too."""
    grid, options = table.grid, table.options
    if not table.has_headings:
        raise InputError(f"{grid.source} has no headings, and its columns are known by them.")
    labels, value = _columns(table)
    keys = {table.headings[i]: [table.require(table.headings[i])] for i in labels}
    name = table.headings[value] or "value"
    records = table.records(keys, {name: value})
    if not gaps and (lost := np.isnan(records.values[name])).any():
        raise InputError(f"{records.at(name, lost)}: the value is missing.")
    bounds = [dim for dim in keys if role_of(dim) in _BOUNDS]
    dims = [dim for dim in keys if dim not in bounds]
    for dim in dims:
        _settle(records, dim, options)
    records.keys = {dim: key.used() for dim, key in records.keys.items()}
    ends = {dim: records.keys.pop(dim) for dim in bounds}
    records.require_unique()
    beside = {}
    for bound, end in ends.items():
        for dim in [dim for dim in dims if role_of(dim) == _BOUNDS[str(role_of(bound))]][:1]:
            beside[bound] = (dim, records.keys[dim].beside(end))
    for dim in [table.headings[table.require(x)] for x in options.get("sum_over", ())]:
        if dim not in dims:
            raise InputError(f"{grid.source} has no labels under {dim} to add up over.")
        sum_over(records, dim)
        dims.remove(dim)
    beside = {bound: on for bound, on in beside.items() if on[0] in dims}
    found = records.dense(dims, missing)[name].assign_coords(beside)
    return found.assign_attrs(notes=grid.notes)


def read_cells(
    path: FilePath, *, missing: float = math.nan, **options: Unpack[ReadOptions]
) -> xr.DataArray:
    """A table in long form: one column of values, and a dimension for each of the other columns.

    The dimensions have the names of the headings. Rows of totals are left out, with a note.

    Args:
        path: The file. Its values are in the column that is headed like a count, such as `flow`
            or `value`, or else in the last column of numbers.
        missing: The value of a cell that has no row. A row without a value is an error.
        **options: See `ReadOptions`.
    """
    return File(path, options).parse(lambda grid: cells(Table(grid, options), missing))


def cells_frame(table: xr.DataArray, *, like: xr.DataArray) -> pd.DataFrame:
    """The rows of `table` that `like`, from `read_cells`, had in its file, under its headings."""
    there = like.variable.notnull().set_dims(dict(table.sizes)).to_numpy()
    index = dict(zip(table.dims, np.nonzero(there), strict=True))
    labels = {name: on for name, on in table.coords.items() if on.ndim == 1}
    columns = {name: pd.Index(on.to_numpy())[index[on.dims[0]]] for name, on in labels.items()}
    front = {dim: columns[dim] for dim in table.dims}
    return pd.DataFrame(front | {like.name: table.to_numpy()[there]} | columns)
