"""Flows, distances and other tables by origin and destination."""

import math
from collections.abc import Sequence
from typing import Unpack

import numpy as np
import xarray as xr

from ..._axes import PAIR
from ..._errors import InputError
from .._countries import is_total
from .._grid._cells import Grid
from .._grid._file import File
from .._layout._headings import heading_key, role_of
from .._layout._labels import is_whole, parse_age
from .._layout._pairs import pair_records, settle
from .._layout._records import Records
from .._options import FilePath, ReadOptions


def _note_missing(records: Records, missing: float) -> None:
    down, across = (records.keys[dim] for dim in PAIR)
    lost = np.isnan(next(iter(records.values.values()))) & (not math.isnan(missing))
    records.note_missing(
        lost & ((down.codes != across.codes) | (down.names != across.names)), missing
    )


def single(dataset: xr.Dataset) -> xr.DataArray:
    """The one variable of a dataset, with its notes."""
    (array,) = dataset.data_vars.values()
    array = array.assign_attrs(dataset.attrs)
    return array.rename(year="year0") if "year" in array.dims else array


def read_flows(
    path: FilePath, *, by: Sequence[str] = (), missing: float = 0.0, **options: Unpack[ReadOptions]
) -> xr.DataArray:
    """Flows as `[year0, origin, destination]`, with the same labels on both sides.

    The file may be long or square; without a year there is no `year0`. Of several columns of
    values, `da_pb_closed` or one named like "flow" is read unless `column` says otherwise.

    Args:
        path: The file.
        by: Columns such as "sex" and "age" to keep as dimensions, rather than add up.
        missing: The value of pairs that are absent or have no figure. On the diagonal it is 0.
        **options: See `ReadOptions`.
    """
    kept = [role_of(name) or heading_key(name) for name in ([by] if isinstance(by, str) else by)]
    options["sum_over"] = [*options.get("sum_over", ()), *(n for n in kept if not role_of(n))]

    def parse(grid: Grid) -> xr.DataArray:
        records = pair_records(grid, options, ("da_pb_closed", "value"))
        records.require_counts()
        for dim in kept:
            if dim not in records.keys:
                raise InputError(f"{grid.source} has no column {dim}.")
            whole = records.keys[dim].where(is_total if dim != "sex" else is_whole)
            records.keep(~whole | whole.all())
        if "age" in kept:
            records.interpret("age", lambda label: (parse_age(label) or [None])[0], "an age")
        yearly = "year" not in map(role_of, options.get("sum_over", ()))
        dims = settle(records, options, ["year"] * yearly + kept, countries=True, square=True)
        _note_missing(records, missing)
        flows = single(records.dense(dims, math.nan))
        cells = flows.to_numpy()
        stayers = np.einsum("...ii->...i", cells)
        stayers[np.isnan(stayers)] = 0
        cells[np.isnan(cells)] = missing
        return flows.rename("flow") if flows.name == "value" else flows

    return File(path, options).parse(parse)


def read_table(
    path: FilePath, *, missing: float = 0.0, **options: Unpack[ReadOptions]
) -> xr.DataArray:
    """A square or oblong table, wide or long, as `[origin, destination]`.

    The labels stay as written, and in the file's order. Values may be negative or infinite.
    Cells that are absent or empty are `missing`.
    """

    def parse(grid: Grid) -> xr.DataArray:
        records = pair_records(grid, options, ("da_pb_closed", "value"), square=False)
        dims = settle(records, options, (), countries=False, square=False)
        _note_missing(records, missing)
        return single(records.dense(dims, missing))

    return File(path, options).parse(parse)


def read_covariates(path: FilePath, **options: Unpack[ReadOptions]) -> xr.Dataset:
    """Every column of numbers in a table of pairs, such as CEPII's, on `[origin, destination]`.

    A table with years has `year0` first. True and false are 1 and 0; what is absent is NaN.
    """

    def parse(grid: Grid) -> xr.Dataset:
        records = pair_records(grid, options, None)
        by = ("year", "sex", "age")
        kept = [dim for dim in by if dim not in map(role_of, options.get("sum_over", ()))]
        found = records.dense(settle(records, options, kept, countries=True, square=True))
        return found.rename(year="year0") if "year" in found.dims else found

    return File(path, options).parse(parse)


def read_distances(path: FilePath, **options: Unpack[ReadOptions]) -> xr.DataArray:
    """Distances as `[origin, destination]`, from a square table or from rows of pairs.

    Of several columns, `distcap`, `dist` or `distance` is read. A pair that is given one way only
    is the same both ways; one that is not given is NaN.
    """

    def parse(grid: Grid) -> xr.DataArray:
        records = pair_records(grid, options, ("distcap", "dist", "distance", "value"))
        records.require_counts(allow_inf=True)
        found = single(records.dense(settle(records, options, (), countries=True, square=True)))
        cells = found.to_numpy()
        if (mirrored := np.isnan(cells) & ~np.isnan(cells.T)).any():
            grid.note(f"took {mirrored.sum():,} distances from the opposite direction.")
        return found.copy(data=np.where(mirrored, cells.T, cells)).assign_attrs(notes=grid.notes)

    return File(path, options).parse(parse)
