"""The entries of a table of origins and destinations, long or wide."""

import re
from collections.abc import Sequence

from ..._axes import PAIR
from ..._errors import InputError
from .._grid._cells import Grid, LayoutError
from .._options import ReadOptions
from ._headings import heading_key, role_of
from ._records import Records
from ._table import Table
from ._wide import find_wide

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
        if dim == "year" and dim not in map(role_of, options.get("sum_over", ())):
            records.require_one_year()
        records.sum_over(dim)
    return [*(dim for dim in by if dim in records.keys), *PAIR]
