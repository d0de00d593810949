"""Tables of origins and destinations, long or wide."""

import math
import re
from collections.abc import Sequence
from typing import Unpack

import numpy as np
import xarray as xr

from .._errors import InputError
from ._countries import is_total
from ._files import File
from ._grid import Grid, LayoutError
from ._headings import heading_key, role_of
from ._labels import parse_age, parse_sex
from ._options import FilePath, ReadOptions, listed
from ._records import Records
from ._table import Table
from ._wide import find_wide

PAIR = ("origin", "destination")
# Columns that split the same people into groups, so that their rows add up.
_PARTS = re.compile(
    r"birthplace|(country|place)_of_birth|pob|education|edu|skill|citizenship|citizen|nationality"
    r"|reason|month|quarter"
)
_MOVES = {"outward", "return", "transit"}


def _pair_keys(table: Table) -> dict[str, list[int]] | None:
    """The columns of origins and destinations, if the table is a long one."""
    keys = {dim: table.find(dim) for dim in (*PAIR, "year", "sex", "age")}
    if keys["origin"] and keys["destination"]:
        return keys
    texts = table.free(keys, numeric=False)
    lacking = [dim for dim in PAIR if not keys[dim]]
    figures = table.free(keys, numeric=True)
    # Numbers in the first two of three columns are labels if they repeat.
    if len(figures) == len(table.columns) == 3 and len(table.rows) > 3 - table.has_headings:
        sizes = [len(table.key([column]).names) for column in figures[:2]]
        if max(sizes) < len(table.rows) <= sizes[0] * sizes[1]:
            texts, figures = figures[:2], figures[2:]
    one_value = len(figures) == 1 or table.options.get("column") or table.find("value")
    if len(texts) != len(lacking) or not one_value:
        return None
    if len(lacking) == 2 and table.options.get("orientation") == "destination-rows":
        texts.reverse()
    for dim, column in zip(lacking, texts, strict=True):
        keys[dim] = [column]
        name = table.headings[column] or f"column {column + 1}"
        table.grid.note(f"took {name} as the {dim}. If it is not, give --column {dim}=NAME.")
    return keys


def _long(table: Table, keys: dict[str, list[int]], preferred: Sequence[str] | None) -> Records:
    if table.options.get("orientation") and all(map(table.find, PAIR)):
        table.grid.note("passed over --orientation, since the headings name the origin.")
    used = {column for columns in keys.values() for column in columns}
    summed = {table.require(name) for name in table.options.get("sum_over", ())}
    for column in (column for column in table.columns if column not in used):
        name = heading_key(table.headings[column])
        by_type = name == "type" and set(table.key([column]).names) <= {*_MOVES, "total"}
        if column in summed or (preferred is not None and (by_type or _PARTS.fullmatch(name))):
            keys[name] = [column]
    if table.years_across() and not keys["year"] and not table.options.get("column"):
        return table.records(keys, {}, across="value")
    if preferred is None and not table.options.get("column"):
        columns = table.free(keys, numeric=True)
        if not columns:
            raise LayoutError(f"{table.grid.source} has no column of numbers.")
        for column in columns:
            table.named(table.headings[column])
    else:
        columns = [table.value_column(keys, preferred or ())]
    return table.records(keys, {table.headings[i] or "value": i for i in columns})


def pair_records(
    grid: Grid, options: ReadOptions, preferred: Sequence[str] | None, *, square: bool = True
) -> Records:
    """The entries of a long or wide table. Without `preferred`, every column of numbers is read."""
    notes = list(grid.notes)
    table = keys = wide = failure = None
    try:
        table = Table(grid, options)
        keys = _pair_keys(table)
    except LayoutError as error:
        failure = error
    # Two-letter codes across a square table, such as TO and IN, can pass for headings.
    # So can "Origin" as a banner above the columns.
    sure = table and keys and all(len(table.headings[keys[dim][0]]) > 2 for dim in PAIR)
    if table and keys and ((sure and table.headings[table.columns[-1]]) or not table.has_headings):
        return _long(table, keys, preferred)
    notes_if_long, grid.notes = grid.notes, notes
    try:
        wide = find_wide(grid, options)
    except LayoutError as error:
        failure = error
    if table and keys and (wide is None or wide.overlap < 0.5):
        grid.notes = notes_if_long
        return _long(table, keys, preferred)
    headed = table and (table.find("value") or (square and table.find("year")))
    headed = headed and (wide is None or wide.overlap == 0)
    if wide and not headed and (wide.overlap > 0 or not square):
        if options.get("column"):
            raise InputError(
                f"{grid.source} is a wide table, with no column to choose by --column."
            )
        return wide.records(options, oblong=not square)
    if table and (headed or wide):
        lacking = " and ".join(dim for dim in PAIR if not table.find(dim)) or "origin"
        raise LayoutError(
            f"{grid.source} has no column for the {lacking}, and is not a square table. It has "
            f"{table.listing()}. Name the column, as in --column {lacking.split()[0]}=NAME."
        )
    raise failure or LayoutError(f"{grid.source} has no table of origins and destinations.")


def settle(
    records: Records,
    options: ReadOptions,
    by: Sequence[str],
    *,
    countries: bool,
    square: bool,
    groups: bool = False,
) -> list[str]:
    """Interpret the labels, and add up over all but the pair and `by`. Returns the dimensions."""
    records.drop_totals([*PAIR, "year"])
    records.interpret_usual()
    for dims in [PAIR] if square else [[dim] for dim in PAIR]:
        records.resolve_places(
            dims, countries=options.get("countries", countries), keep_groups=groups
        )
    records.require_unique()
    for dim in [dim for dim in records.keys if dim not in (*PAIR, *by)]:
        asked = dim in map(role_of, options.get("sum_over", ()))
        if dim == "year" and not asked and len(years := records.keys[dim].used().names) > 1:
            raise InputError(
                f"{records.grid.source} has the years {listed(years)}. Choose one, as in "
                f"--where year={years[-1]}."
            )
        records.sum_over(dim)
    return [*(dim for dim in by if dim in records.keys), *PAIR]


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
            whole = records.keys[dim].where(is_total if dim != "sex" else _is_both)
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


def _is_both(label: str) -> bool:
    return parse_sex(label) == "both"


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
