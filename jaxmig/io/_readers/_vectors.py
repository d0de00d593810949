"""Tables with one row for each place: values, groups and coordinates."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Literal, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import InputError
from .._grid._cells import Grid, LayoutError
from .._grid._file import File
from .._layout._headings import PLACES, heading_key, role_of
from .._layout._labels import Key, parse_age
from .._layout._records import Records
from .._layout._reporters import drop_aggregates, is_reporter
from .._layout._sums import sum_over
from .._layout._table import Table
from .._layout._totals import drop_sums, interpret_usual
from .._options import FilePath, ReadOptions

_PLAINLY = {"origin": {"origin", "orig", "from"}, "destination": {"destination", "dest", "to"}}


def place_columns(table: Table) -> list[int]:
    """The columns that name each row's place: by heading, else the first one of text."""
    found = table.find("label", "destination", "origin")
    others = [
        i
        for i in table.columns
        if table.roles[i] in (None, "age", "sex") and i not in table.measures
    ]
    others = [i for i in others if not table.is_unit(i)]
    others.sort(key=lambda i: (table.is_numeric(i), table.roles[i] is not None))
    if len(table.columns) == 2:
        others = [i for i in others if table.roles[i] or not table.find("year")]
        others = others or table.find("year")
    if not found and not others:
        raise LayoutError(
            f"{table.grid.source} has no column of places. It has {table.listing()}. Name it with "
            "--column label=NAME."
        )
    return found or others[:1]


def refuse_side(table: Table, side: str, remedy: str) -> None:
    """Refuse places whose heading plainly says that they are the other end of a move."""
    heading = table.headings[place_columns(table)[0]]
    other = {"origin": "destination", "destination": "origin"}[side]
    if _PLAINLY[other] & set(heading_key(heading).split("_")) and not table.options.get("columns"):
        raise InputError(
            f'{table.grid.source} is by {other} ("{heading}"), but must be by {side}. {remedy}'
        )


def settle_places(records: Records, options: ReadOptions, *, countries: bool, groups: bool) -> None:
    """Interpret the labels of a table by region."""
    records.drop_totals(["region", "year"])
    interpret_usual(records)
    if "region" in records.keys:
        countries = options.get("countries", countries)
        records.resolve_places(["region"], countries=countries, keep_groups=groups)
    records.require_unique()


def settle_people(
    records: Records, options: ReadOptions, *, countries: bool, groups: bool
) -> list[str]:
    """`settle_places` for counts of people. Returns the regions that were left out as sums."""
    is_judged = "region" in records.keys and options.get("countries") is not False
    for name in records.keys["region"].names if is_judged else ():
        if re.search(r"[a-z]{3}", name) and parse_age(name):
            raise InputError(
                f'{records.grid.source} has the age "{name}" among its regions. Name its columns, '
                "as in --column age=NAME --column region=NAME."
            )
    if is_judged and is_reporter([records.keys["region"].heading]):
        drop_aggregates(records, ["region"])
    settle_places(records, options, countries=countries, groups=groups)
    return drop_sums(records, ["region"]) if is_judged else []


def vector(
    table: Table,
    preferred: Sequence[str],
    missing: float | None,
    *,
    groups: bool,
    yearly: bool = False,
    are_people: bool = False,
) -> xr.DataArray:
    """The one value of each place in a table, or with `yearly`, of each place and year."""
    grid, options = table.grid, table.options
    table.unfold()
    keys = {"region": place_columns(table)}
    table.note_doubtful_start()
    if table.find("origin") and table.find("destination"):
        raise InputError(f"{grid.source} has origins and destinations, not one row for each place.")
    for dim in ("year", "sex", "age"):
        keys[dim] = [column for column in table.find(dim) if column not in keys["region"]]
    keys |= table.summed()
    column = table.value_column(keys, preferred)
    records = table.records(keys, {table.headings[column] or "value": column})
    records.are_counts = are_people
    (settle_people if are_people else settle_places)(
        records, options, countries=False, groups=groups
    )
    dims = ["year", "region"] if yearly and "year" in records.keys else ["region"]
    if not yearly and "year" in records.keys:
        records.require_one_year()
    for dim in [dim for dim in records.keys if dim not in dims]:
        sum_over(records, dim)
    ((name, values),) = records.values.items()
    if (lost := np.isnan(values)).any():
        if missing is None:
            raise InputError(f"{records.at(name, lost)}: the value is missing.")
        grid.note(f"took {lost.sum():,} missing values as {missing:g}.")
    found = records.dense(dims, math.nan if missing is None else missing)
    return found[name].assign_attrs(notes=grid.notes)


def variables_by_place(table: Table) -> xr.Dataset:
    """Every column of numbers on `[year0?, region]`. Years across are one variable, the file's."""
    table.unfold("years")
    keys = {"region": place_columns(table), "year": table.find("year")} | table.summed()
    name = table.options.get("column")
    if table.levels:
        stem = Path(table.grid.source).name.partition(".")[0]
        records = table.records(keys, {heading_key(stem) or "value": next(iter(table.measures))})
    else:
        points = {role: found[0] for role in ("lat", "lon") if (found := table.find(role))}
        columns = [table.require(name)] if name else table.free(keys, numeric=True)
        if not columns:
            raise LayoutError(f"{table.grid.source} has no column of numbers.")
        roles = {column: role for role, column in points.items()}
        records = table.records(keys, {roles.get(i, table.headings[i]): i for i in columns})
    settle_places(records, table.options, countries=True, groups=False)
    for dim in table.summed():
        sum_over(records, dim)
    found = records.dense([dim for dim in ("year", "region") if dim in records.keys])
    return found.rename(year="year0") if "year" in found.dims else found


def read_vector(
    path: FilePath,
    *,
    missing: float | None = None,
    groups: bool = False,
    side: Literal["origin", "destination"] | None = None,
    **options: Unpack[ReadOptions],
) -> xr.DataArray:
    """A value for each label, as `[region]`, from rows of label and value. Headings are optional.

    Args:
        path: The file. "inf" and "unlimited" are infinite; the labels stay as written.
        missing: The value of a label that has none. By default that is an error.
        groups: Keep groups such as "EU" among countries, rather than leave them out.
        side: What the labels are meant to be. A file headed as the other side is refused.
        **options: See `ReadOptions`.
    """

    def parse(grid: Grid) -> xr.DataArray:
        table = Table(grid, options)
        found = vector(table, ("value", "population"), missing, groups=groups)
        if side:
            refuse_side(table, side, "Swap the files, or change the heading.")
        return found

    return File(path, options).parse(parse)


def read_capitals(path: FilePath, **options: Unpack[ReadOptions]) -> xr.Dataset:
    """`lat` and `lon` on `[region]`, in degrees north and east."""

    def parse(grid: Grid) -> xr.Dataset:
        table = Table(grid, options)
        columns = {name: table.find(name) for name in ("lat", "lon")}
        if not all(columns.values()):
            raise LayoutError(
                f"{grid.source} needs the columns lat and lon. It has {table.listing()}."
            )
        values = {name: found[0] for name, found in columns.items()}
        records = table.records({"region": place_columns(table)}, values)
        settle_places(records, options, countries=True, groups=True)
        for name, limit in (("lat", 90), ("lon", 360)):
            if (wrong := abs(records.values[name]) > limit).any():
                raise InputError(f"{records.at(name, wrong)}: this is beyond {limit} degrees.")
        return records.dense(["region"])

    return File(path, options).parse(parse)


def read_groups(path: FilePath, **options: Unpack[ReadOptions]) -> dict[str, str]:
    """Each label's group, from rows of label and group. A label with no group is left out."""

    def parse(grid: Grid) -> dict[str, str]:
        table = Table(grid, options)
        rows, columns = table.rows, table.columns
        if len(columns) < 2:
            raise LayoutError(f"{grid.source} needs two columns: a label and its group.")
        headed = any(role_of(h) or h.lower() in ("bloc", "group", "member") for h in table.headings)
        if table.has_headings and not headed and options.get("header_row") is None:
            rows = np.append(table.header, rows)
        group = next((i for i in map(table.named, ("bloc", "group")) if i is not None), None)
        group = table.require(name) if (name := options.get("column")) else group
        label = next(column for column in columns if column != group)
        group = next(column for column in columns if column != label) if group is None else group
        labels, groups = (Key.of(grid.take(rows, [column])) for column in (label, group))
        found: dict[str, str] = {}
        for row, i, j in zip(rows, labels.codes, groups.codes, strict=True):
            name, within = labels.names[i], groups.names[j]
            if name and within and found.setdefault(name, within) != within:
                raise InputError(f"{grid.at(row)}: {name} is in both {found[name]} and {within}.")
        return found

    return File(path, options).parse(parse)


def read_frame(path: FilePath, **options: Unpack[ReadOptions]) -> pd.DataFrame:
    """Any tidy table, without its titles and footnotes. Columns of numbers are floats."""

    def parse(grid: Grid) -> pd.DataFrame:
        table = Table(grid, options)
        columns = {table.headings[i] or f"column {i + 1}": i for i in table.columns}
        for name in filter(None, table.headings):
            table.named(name)
        values = {
            name: i
            for name, i in columns.items()
            if table.is_numeric(i) and role_of(name) not in PLACES
        }
        records = table.records({n: [i] for n, i in columns.items() if n not in values}, values)
        texts = {name: key.labels() for name, key in records.keys.items()}
        frame = pd.DataFrame(texts | records.values)[list(columns)]
        frame.attrs["notes"] = grid.notes
        return frame

    return File(path, options).parse(parse)
