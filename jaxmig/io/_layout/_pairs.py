"""The entries of a table of origins and destinations, long or wide."""

import itertools
import re
from collections.abc import Sequence
from typing import Literal

from ..._axes import PAIR, SAMPLE
from ..._errors import InputError
from .._countries import fold, is_total
from .._grid._cells import Grid, LayoutError
from .._options import ReadOptions
from ._extent import require_cells
from ._headings import heading_key, role_of
from ._labels import sex_in
from ._matching import check_strangers, drop_marks, likeness, match_sides
from ._orientation import side_in_labels, side_of_rows
from ._printed import without_margins
from ._records import Records
from ._reporters import drop_aggregates, is_reporter, prefer_completed_age, reported_pair
from ._splits import note_sample, note_sex, remember_level, take_extents
from ._sums import sum_over
from ._table import Table
from ._totals import drop_sums, interpret_usual
from ._wide_search import find_wide

# Columns that split the same people into groups, so that their rows add up.
_PARTS = re.compile(r"education|edu|skill|citizenship|citizen|nationality|reason|month|quarter")
_BIRTHPLACE = re.compile(r"birth_?place|(country|place)_of_birth|birth_country|pob|cob|c_birth")
_MOST_LONG = 40  # columns of a long table whose headings say nothing
_MOVES = {"outward", "return", "transit"}


def _sides_in_labels(table: Table) -> dict[str, list[int]] | None:
    """The columns of origins and destinations, where their labels say which they are."""
    if set(PAIR) & set(table.options.get("columns", {})):
        return None
    labels = [i for i in {*table.columns[:20], *table.levels} if i not in table.measures]
    first = ((i, table.cells(i, table.rows[:50]).to_pylist()) for i in labels)
    found = {side: [i] for i, labels in first if (side := side_in_labels(labels))}
    return found if len(found) == 2 else None


def _twins(
    table: Table, keys: dict[str, list[int]], texts: list[int]
) -> dict[str, list[int]] | None:
    """`keys` with the sides that no heading names: two dimensions that list the same places."""
    known = [keys[dim][0] for dim in PAIR if keys[dim]]
    labels = {column: table.key([column]).names for column in (*known, *texts)}
    pairs = [pair for pair in itertools.combinations(labels, 2) if set(known) <= set(pair)]
    shares = {pair: likeness(labels[pair[0]], labels[pair[1]]) for pair in pairs}
    if max(shares.values(), default=0) < 0.5:
        return None
    first, second = max(shares, key=shares.__getitem__)
    if known:
        return keys | {dim: [second] for dim in PAIR if not keys[dim]}
    corner, title = table.headings[first], table.grid.above(table.header)
    side = (table.options.get("orientation") or "").removesuffix("-rows")
    said, by_custom = side_of_rows(corner, "", [table.headings[second]], title)
    if not side and (by_custom or not said):
        name = corner or f"column {first + 1}"
        table.grid.guess(
            f"took {name} as the {said or 'origin'}. If it is not, give --orientation "
            f"{PAIR[said != 'destination']}-rows."
        )
    is_turned = (side or said) == "destination"
    return keys | dict(zip(PAIR[::-1] if is_turned else PAIR, ([first], [second]), strict=True))


def _pair_keys(table: Table) -> dict[str, list[int]] | None:
    """The columns of origins and destinations, if the table is a long one."""
    keys = {dim: table.find(dim) for dim in (*PAIR, "year", "sex", "age")}
    named = _sides_in_labels(table) or reported_pair(table) or {}
    keys |= named
    if keys["origin"] and keys["destination"]:
        return keys
    is_valued = table.options.get("column") or table.find("value")
    if len(table.columns) > _MOST_LONG and not is_valued and not table.levels:
        return None
    texts = table.free(keys, numeric=False)
    lacking = [dim for dim in PAIR if not keys[dim]]
    if table.levels:
        return _twins(table, keys, texts)
    figures = table.free(keys, numeric=True)
    # Numbers in the first two of three columns are labels if they repeat.
    if len(figures) == len(table.columns) == 3 and len(table.rows) > 3 - table.has_headings:
        sizes = [len(table.key([column]).names) for column in figures[:2]]
        if max(sizes) < len(table.rows) <= sizes[0] * sizes[1]:
            texts, figures = figures[:2], figures[2:]
    one_value = len(figures) == 1 or is_valued
    if len(texts) != len(lacking) or not one_value:
        return None
    # A second column for the side that is there, such as a reporter, is not the other side.
    headed = set(PAIR) - {*lacking, *table.options.get("columns", {})}
    if any(role_of(table.headings[column]) in headed for column in texts):
        return None
    if len(lacking) == 2 and table.options.get("orientation") == "destination-rows":
        texts.reverse()
    for dim, column in zip(lacking, texts, strict=True):
        keys[dim] = [column]
        name = table.headings[column] or f"column {column + 1}"
        table.grid.guess(f"took {name} as the {dim}. If it is not, give --column {dim}=NAME.")
    return keys


def split_name(heading: str) -> str:
    """The dimension that a column stands for, beside those of the origin and the destination."""
    name = heading_key(heading)
    if _BIRTHPLACE.fullmatch(name):
        return "birthplace"
    return "type" if name in ("type_of_move", "move_type") else name


def _long(
    table: Table, keys: dict[str, list[int]], preferred: Sequence[str] | None, wanted: Sequence[str]
) -> Records:
    records = _long_entries(table, keys, preferred, wanted)
    note_sample(records)
    if is_reporter(table.headings[i] for dim in PAIR for i in keys[dim]):
        drop_aggregates(records)
    if "agedef" in records.keys:
        prefer_completed_age(records)
    note_sex(records, sex_in(f"{table.grid.above(table.header)} {table.grid.sheet}"), "its title")
    if preferred is not None:
        note_sex(records, sex_in(next(iter(records.values))), "the heading of its values")
    return records


def _long_entries(
    table: Table, keys: dict[str, list[int]], preferred: Sequence[str] | None, wanted: Sequence[str]
) -> Records:
    if table.options.get("orientation") and all(map(table.find, PAIR)):
        table.grid.note("passed over --orientation, since the headings name the origin.")
    keys |= {extent: table.find(extent) for extent in ("end", "width")}
    keys[SAMPLE] = [column for column in table.columns if table.headings[column] == SAMPLE]
    used = {column for columns in keys.values() for column in columns}
    summed = {table.require(name) for name in table.options.get("sum_over", ())}
    for column in (column for column in table.columns if column not in used):
        name = split_name(table.headings[column])
        is_part = name == "birthplace" or _PARTS.fullmatch(name)
        is_part = is_part and name not in keys and not all(map(is_total, table.key([column]).names))
        if name in ("agedef", "age_definition") and column not in summed:
            keys["agedef"] = [column]
        elif name == "type":
            is_part = set(map(fold, table.key([column]).names)) <= {*_MOVES, "total"}
        if column in summed or name in wanted or (preferred is not None and is_part):
            keys[name] = [column]
    if preferred is None and not table.options.get("column"):
        columns = table.free(keys, numeric=True)
        if not columns:
            raise LayoutError(f"{table.grid.source} has no column of numbers.")
        for column in columns:
            table.named(table.headings[column])
    else:
        columns = [table.value_column(keys, preferred or ())]
    return table.records(keys, {table.headings[i] or "value": i for i in columns})


def _lacking(table: Table) -> LayoutError:
    lacking = " and ".join(dim for dim in PAIR if not table.find(dim)) or "origin"
    return LayoutError(
        f"{table.grid.source} has no column for the {lacking}, and is not a square table. It has "
        f"{table.listing()}. Name the column, as in --column {lacking.split()[0]}=NAME."
    )


def pair_records(
    grid: Grid,
    options: ReadOptions,
    preferred: Sequence[str] | None,
    *,
    square: bool = True,
    wanted: Sequence[str] = (),
) -> Records:
    """The entries of a long or wide table.

    Without `preferred`, every column of numbers is read. `wanted` columns are taken as labels.
    """
    require_cells(grid)
    grid = without_margins(grid)
    notes = list(grid.notes)
    table = keys = wide = failure = None
    try:
        table = Table(grid, options)
        table.unfold("years" if preferred is None else "dimensions", lone=True)
        keys = _pair_keys(table)
        if keys is None and square and not table.levels:
            table.unfold_places()
            keys = _pair_keys(table) if table.levels else None
    except LayoutError as error:
        failure = error
    # Two-letter codes across a square table, such as TO and IN, can pass for headings.
    # So can "Origin" as a banner above the columns.
    sure = table and keys and all(len(table.headings[keys[dim][0]]) > 2 for dim in PAIR)
    sure = sure and table and table.headings[table.columns[-1]]
    is_stated = options.get("label_columns") and set(PAIR) <= set(options.get("columns", {}))
    if table and keys and (sure or is_stated or table.levels or not table.has_headings):
        return _long(table, keys, preferred, wanted)
    if table and options.get("row_roles"):
        raise _lacking(table)
    notes_if_long, grid.notes[:] = list(grid.notes), notes
    try:
        wide = find_wide(grid, options)
    except LayoutError as error:
        failure = error
    if table and keys and (wide is None or wide.overlap < 0.5):
        grid.notes[:] = notes_if_long
        return _long(table, keys, preferred, wanted)
    headed = table and not table.levels and (table.find("value") or (square and table.find("year")))
    headed = headed and (wide is None or wide.overlap == 0)
    if wide and not headed and (wide.overlap > 0 or not square):
        if options.get("column"):
            raise InputError(
                f"{grid.source} is a wide table, with no column to choose by --column."
            )
        return wide.records(options, oblong=not square)
    if table and (headed or wide):
        raise _lacking(table)
    raise failure or LayoutError(f"{grid.source} has no table of origins and destinations.")


def interpret(
    records: Records, options: ReadOptions, *, countries: bool, square: bool, groups: bool = False
) -> None:
    """Turn the labels into years, sexes and places, and leave out the totals of places."""
    if not len(records.rows):
        raise LayoutError(f"{records.grid.source} has no rows with both labels and figures.")
    take_extents(records)
    match_sides(records, square=square)
    records.drop_totals([*PAIR, "year"])
    drop_marks(records)
    interpret_usual(records)
    if "type" in records.keys:
        records.interpret("type", lambda name: fold(name) if fold(name) in _MOVES else name, "")
    for dims in [PAIR] if square else [[dim] for dim in PAIR]:
        records.resolve_places(
            dims, countries=options.get("countries", countries), keep_groups=groups
        )
    records.require_unique()
    if square:
        if records.are_counts and options.get("countries", True):
            drop_sums(records, PAIR)
        check_strangers(records, refuse=options.get("countries", True))


def add_up(
    records: Records,
    options: ReadOptions,
    by: Sequence[str],
    partial: Literal["keep", "scale"] = "keep",
) -> list[str]:
    """Add up over all but the pair and `by`. Returns the dimensions that are left."""
    for dim in [dim for dim in records.keys if dim not in (*PAIR, *by)]:
        if dim == "year" and dim not in map(role_of, options.get("sum_over", ())):
            records.require_one_year()
        remember_level(records, dim)
        sum_over(records, dim, partial)
    return [*(dim for dim in by if dim in records.keys), *PAIR]


def settle(
    records: Records,
    options: ReadOptions,
    by: Sequence[str],
    *,
    countries: bool,
    square: bool,
    groups: bool = False,
) -> list[str]:
    """`interpret`, then `add_up`."""
    interpret(records, options, countries=countries, square=square, groups=groups)
    return add_up(records, options, by)
