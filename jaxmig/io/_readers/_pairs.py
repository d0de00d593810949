"""Flows, distances and other tables by origin and destination."""

import math
from collections.abc import Sequence
from typing import Unpack

import numpy as np
import xarray as xr

from ..._axes import PAIR, PERIOD, SEXES, SPLITS
from ..._errors import InputError
from .._countries import lookup
from .._grid._cells import Grid, LayoutError, release_memory
from .._grid._file import File
from .._kept import kept_reading
from .._layout._caveats import stated_caveats
from .._layout._headings import role_of
from .._layout._largest import with_largest
from .._layout._pairs import add_up, interpret, pair_records, settle, split_name
from .._layout._records import Records
from .._layout._sheets import stacked, titled_period
from .._layout._splits import described, split
from .._layout._table import Table
from .._options import FilePath, ReadOptions
from ._vectors import variables_by_place


def _note_missing(records: Records, missing: float) -> None:
    down, across = (records.keys[dim] for dim in PAIR)
    lost = np.isnan(next(iter(records.values.values()))) & (not math.isnan(missing))
    records.note_missing(
        lost & ((down.codes != across.codes) | (down.names != across.names)), missing
    )


def single(dataset: xr.Dataset) -> xr.DataArray:
    """The one variable of a dataset, with its notes."""
    (array,) = dataset.data_vars.values()
    return array.assign_attrs(dataset.attrs)


def _dimensions(names: Sequence[str]) -> list[str]:
    found = map(split_name, [names] if isinstance(names, str) else names)
    return [name if role_of(name) in PAIR else role_of(name) or name for name in found]


def _dated(flows: xr.DataArray, period: tuple[int, int | None] | None) -> xr.DataArray:
    if period is None or "year0" in flows.coords:
        return flows
    return flows.assign_coords(
        {name: year for name, year in zip(PERIOD, period, strict=True) if year}
    )


def _one_table(sheets: xr.DataArray, by_sex: bool, missing: float) -> xr.DataArray | None:
    """Sheets by sex as flows, by sex or not. None if some year lacks a sex that another has."""
    if sheets.isnull().all(PAIR).any():
        return None
    sexes = sheets["sex"].to_numpy().tolist()
    if by_sex and set(SEXES) <= set(sexes):
        flows = sheets.drop_sel(sex="both", errors="ignore")
    elif "both" in sexes or len(sexes) == 1:
        flows = sheets.sel(sex="both", drop=True) if "both" in sexes else sheets.squeeze("sex")
    else:
        flows = sheets.sum("sex", min_count=1)
    stayers = flows["origin"] == flows["destination"]
    return flows.fillna(xr.where(stayers, 0, missing)).assign_attrs(sheets.attrs)


@kept_reading
def read_flows(
    path: FilePath,
    *,
    by: Sequence[str] = (),
    keep: Sequence[str] = (),
    missing: float = 0.0,
    **options: Unpack[ReadOptions],
) -> xr.DataArray:
    """Flows as `[year0, origin, destination]`, with the same labels on both sides.

    The file may be long or square; without a year there is no `year0`. Of several columns of
    values, `da_pb_closed` or one named like "flow" is read unless `column` says otherwise.

    Where the file says when its periods end, the coordinate `year1` has that. A table of a single
    sex, age, birthplace or type of move has it as a scalar coordinate. Ages are the groups' lower
    bounds, with the coordinate `age_width` where the file gives it.

    Args:
        path: The file.
        by: Columns such as "sex" and "age" to keep as dimensions, rather than add up. "all" keeps
            those of sex, age, birthplace and type that the file has.
        keep: Like `by`, but only where the file has the column and its parts make up the whole.
        missing: The value of pairs that are absent or have no figure. On the diagonal it is 0.
        **options: See `ReadOptions`.
    """
    by, keep = ([], SPLITS) if _dimensions(by) == ["all"] else (_dimensions(by), _dimensions(keep))
    summed = _dimensions(options.get("sum_over", ()))
    keep = [dim for dim in keep if dim not in summed]

    periods: dict[str, tuple[int, int | None] | None] = {}

    def parse(grid: Grid) -> xr.DataArray:
        records = pair_records(grid, options, ("da_pb_closed", "value"), wanted=by)
        records.require_counts()
        interpret(records, options, countries=True, square=True)
        caveats = stated_caveats(records)
        periods[grid.sheet] = titled_period(grid, int(records.rows.min()))
        records, kept = split(records, [dim for dim in by if dim in records.keys], keep)
        dims = add_up(records, options, ["year"] * ("year" not in summed) + kept)
        _note_missing(records, missing)
        flows = single(described(records, dims)).assign_attrs(caveats)
        cells = flows.to_numpy()
        stayers = np.einsum("...ii->...i", cells)
        stayers[np.isnan(stayers)] = 0
        cells[np.isnan(cells)] = missing
        lone = [dim for dim in kept if dim not in by and flows.sizes[dim] == 1]
        return flows.squeeze(lone).rename("flow" if flows.name == "value" else flows.name)

    def join(tables: dict[str, xr.DataArray]) -> xr.DataArray | None:
        dated = {sheet: _dated(table, periods[sheet]) for sheet, table in tables.items()}
        whole = stacked(path, dated, "year0")
        return None if whole is None else _one_table(whole, "sex" in (*by, *keep), missing)

    flows = File(path, options, kind="flows").parse(parse, join)
    release_memory()
    if lacking := [dim for dim in by if ("year0" if dim == "year" else dim) not in flows.coords]:
        raise InputError(f"{path} has no column {lacking[0]}.")
    return with_largest(
        flows.expand_dims([d for d in by if d in flows.coords and d not in flows.dims]), path
    )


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
        return with_largest(single(described(records, dims, missing)), path)

    return File(path, options).parse(parse)


def _describes_places(records: Records) -> bool:
    """Whether the two columns of text are a country and, say, its continent, and so no pair."""
    origins, destinations = (records.keys[dim] for dim in PAIR)
    roles = {role_of(key.heading) for key in (origins, destinations) if key.heading}
    if "label" not in roles or roles & set(PAIR) or None in (origins.column, destinations.column):
        return False
    left, entered = ({lookup(n) or n for n in key.names} for key in (origins, destinations))
    return left.isdisjoint(entered)


@kept_reading
def read_covariates(path: FilePath, **options: Unpack[ReadOptions]) -> xr.Dataset:
    """Every column of numbers in a table of pairs, such as CEPII's, on `[origin, destination]`.

    A table with years has `year0` first. True and false are 1 and 0; what is absent is NaN. A
    table with a column of countries or regions, and none of pairs, is on `[region]`.
    """

    def parse(grid: Grid) -> xr.Dataset:
        notes = list(grid.notes)
        try:
            records = pair_records(grid, options, None)
            records.are_counts = False
        except LayoutError:
            table = Table(grid, options)
            if not table.find("label"):
                raise
            return variables_by_place(table)
        if _describes_places(records) and not set(PAIR) & set(options.get("columns", {})):
            grid.notes[:] = notes
            return variables_by_place(Table(grid, options))
        by = ("year", "sex", "age")
        kept = [dim for dim in by if dim not in map(role_of, options.get("sum_over", ()))]
        found = described(records, settle(records, options, kept, countries=True, square=True))
        # Only a variable that differs between the two directions can show a transposition.
        arrays = [array.assign_attrs(found.attrs) for array in found.data_vars.values()]
        uneven = (a for a in arrays if (abs(a.to_numpy() - a.to_numpy().mT) > 0).any())
        shown = next(uneven, arrays[0])
        name = str(shown.name).replace("{", "{{").replace("}", "}}")
        words = f"{name} is largest from {{0}} to {{1}}, at {{size}}"
        return found.assign_attrs(with_largest(shown, path, words).attrs)

    return File(path, options).parse(parse)


@kept_reading
def read_distances(path: FilePath, **options: Unpack[ReadOptions]) -> xr.DataArray:
    """Distances as `[origin, destination]`, from a square table or from rows of pairs.

    Of several columns, `distcap`, `dist` or `distance` is read. A pair that is given one way only
    is the same both ways; one that is not given is NaN.
    """

    def parse(grid: Grid) -> xr.DataArray:
        records = pair_records(grid, options, ("distcap", "dist", "distance", "value"))
        records.require_counts(allow_inf=True)
        records.are_counts = False
        found = single(records.dense(settle(records, options, (), countries=True, square=True)))
        cells = found.to_numpy()
        if (mirrored := np.isnan(cells) & ~np.isnan(cells.T)).any():
            grid.note(f"took {mirrored.sum():,} distances from the opposite direction.")
        found = found.copy(data=np.where(mirrored, cells.T, cells)).assign_attrs(notes=grid.notes)
        return with_largest(found, path, "the longest distance is from {0} to {1}, at {size}")

    return File(path, options).parse(parse)
