"""Migrants by age, and the parameters of model schedules."""

from collections.abc import Sequence
from typing import Unpack

import numpy as np
import xarray as xr

from ..._errors import InputError, listed
from .._grid._cells import Grid, LayoutError
from .._grid._file import File
from .._layout._age_groups import age_bounds
from .._layout._headings import heading_key, role_of
from .._layout._labels import Key, parse_year
from .._layout._records import Records
from .._layout._splits import name_groups
from .._layout._sums import sum_over
from .._layout._table import Table
from .._options import FilePath, ReadOptions
from ._rates import per_person

_MIGRANTS = ("emigrants", "immigrants", "out_migrants", "in_migrants", "emigration", "immigration")


def _are_rates(records: Records, heading: str) -> bool:
    """Whether the figures are all fractions. Beside a population, "migrants" may be those too."""
    values = records.values["migrants"]
    is_plain = "population" in records.values and heading_key(heading) == "migrants"
    return bool(((values > 0) & (values < 1)).any()) and not (values > 1).any() and not is_plain


def _age_records(table: Table) -> Records:
    grid, options = table.grid, table.options
    table.unfold("places", ["age"], lone=True)
    keys = {"age": table.find("age")[:1], "width": table.find("width")[:1]}
    if not keys["age"]:
        raise LayoutError(
            f"{grid.source} has no column of ages. It has {table.listing()}. Name it with "
            "--column age=NAME."
        )
    values = {name: found[0] for name in ("population", "rate") if (found := table.find(name))}
    named = [i for i in map(table.named, _MIGRANTS) if i is not None]
    if name := options.get("column"):
        column = table.require(name)
        values = {role: i for role, i in values.items() if role == "population" and i != column}
        values["rate" if "rate" in heading_key(name) else "migrants"] = column
    elif found := table.find("migrants", "value") or named:
        if len(found) > 1:
            both = listed(table.headings[i] for i in found)
            raise InputError(f"{grid.source} has {both}. Choose one with --column.")
        values["migrants"] = found[0]
    values = {role: i for role, i in values.items() if i in table.measures or not table.measures}
    if set(values) <= {"population"}:
        values["migrants"] = table.value_column(keys | {"at risk": list(values.values())}, ())
    summed = {table.require(name) for name in options.get("sum_over", ()) if table.named(name)}
    given = {table.require(name): role for role, name in options.get("columns", {}).items()}
    for column in table.columns:
        heading = table.headings[column]
        role = given.get(column) or table.roles[column]
        if column in (*values.values(), *keys["age"], *table.measures) or role in ("remark", "age"):
            continue
        if role != role_of(heading) or not heading:
            heading = {"label": "region"}.get(role or "", role) or f"column {column + 1}"
        # A column that is partly empty holds flags, and no labels.
        if role is None and not table.is_numeric(column) and "" in table.key([column]).names:
            continue
        is_label = role in ("year", "sex", "label", "origin", "destination") or heading == "sample"
        if is_label or column in summed or not table.is_numeric(column):
            keys["year" if role == "year" and "year" not in keys else heading] = [column]
    records = table.records(keys, values)
    if "width" in records.keys:
        name_groups(records, records.keys.pop("width"))
    del keys["width"]
    if "rate" not in values and _are_rates(records, table.headings[values["migrants"]]):
        grid.note(
            f'took "{table.headings[values["migrants"]]}" as rates, since no figure is above 1.'
        )
        values["rate"] = values.pop("migrants")
        records.values["rate"] = records.values.pop("migrants")
        records.columns["rate"] = records.columns.pop("migrants")
    if "rate" in values:
        per_person(records, "rate", table.headings[values["rate"]], options)
    records.are_counts = "rate" not in values
    # A column of comments differs from row to row, but tells no schedules apart.
    for dim in reversed(list(keys)):
        if role_of(dim) is None and dim != "sample" and keys[dim][0] not in summed:
            others = records.groups([other for other in records.keys if other != dim])
            if len(records.keys[dim].names) > 1 and np.bincount(others).max() == 1:
                by = [other for other in records.keys if other not in (dim, "age")]
                if len(np.unique(records.groups([*by, dim]))) > len(records.rows) / 3:
                    del records.keys[dim]
    return records


def _schedules(records: Records, dims: Sequence[str]) -> dict[str, list[object]]:
    """Join the other labels into one for each schedule, and return each one's parts."""
    group = records.groups(dims)
    _, first, codes = np.unique(group, return_index=True, return_inverse=True)
    keys = {dim: records.keys.pop(dim) for dim in dims}
    parts = {dim: [key.names[code] for code in key.codes[first]] for dim, key in keys.items()}
    telling = [labels for labels in parts.values() if len(set(labels)) > 1]
    telling = telling or [labels for dim, labels in parts.items() if role_of(dim)]
    telling = telling or list(parts.values())
    names = [" ".join(map(str, labels)) for labels in zip(*telling, strict=True)] or ["all"]
    records.keys["schedule"] = Key(codes, names)
    return parts


def read_ages(path: FilePath, **options: Unpack[ReadOptions]) -> xr.Dataset:
    """`migrants`, `population` and `rate`, those that the file has, on `[schedule, age]`.

    Reads any arrangement, and Eurostat's bulk TSV. Fractions are rates.

    Each combination of the
    other columns is a schedule, and each such column is a coordinate. `age` is the lower bound, and
    `width` is infinite for an open group. Totals are left out; what is missing is NaN.
    """

    def parse(grid: Grid) -> xr.Dataset:
        records = _age_records(Table(grid, options))
        records.require_counts()
        records.drop_totals(["year"])
        widths = age_bounds(records, "migrants", "finest")
        if "year" in records.keys:
            records.interpret("year", parse_year, "a year")
        records.require_unique()
        for name in options.get("sum_over", ()):
            if (dim := name if name in records.keys else role_of(name)) not in records.keys:
                raise InputError(f"{grid.source} has no column {name} to add up over.")
            sum_over(records, str(dim))
        parts = _schedules(records, [dim for dim in records.keys if dim != "age"])
        found = records.dense(["schedule", "age"])
        parts = {dim: ("schedule", labels) for dim, labels in parts.items() if dim != "schedule"}
        found = found.assign_coords({**parts, "width": ("age", widths)})
        figures = [name for name in found.data_vars if name != "population"]
        known = found.dropna("schedule", how="all", subset=figures)
        if not known.sizes["schedule"]:
            raise InputError(f"{grid.source} has no figures by age for this selection.")
        if empty := found.sizes["schedule"] - known.sizes["schedule"]:
            grid.note(f"left out {empty:,} schedules that have no figures by age.")
        return known.assign_attrs(notes=grid.notes)

    return File(path, options, kind="ages").parse(parse)


def read_model_schedules(path: FilePath, **options: Unpack[ReadOptions]) -> xr.Dataset:
    """Rogers-Castro parameters on `[schedule, sex]`, a variable each.

    The file has the columns schedule and sex, and either param and value or one for each parameter.
    """

    def parse(grid: Grid) -> xr.Dataset:
        table = Table(grid, options)
        keys = {"schedule": [table.require("schedule")], "sex": table.find("sex")}
        keys["param"] = [
            i for i in map(table.named, ("param", "parameter", "term")) if i is not None
        ]
        columns = table.free(keys, numeric=True)
        columns = [table.value_column(keys, ("value",))] if keys["param"] else columns
        records = table.records(keys, {table.headings[i]: i for i in columns})
        records.interpret_usual()
        records.require_unique()
        found = records.dense(list(records.keys))
        if keys["param"]:
            found = found[table.headings[columns[0]]].to_dataset("param")
        return found.assign_attrs(notes=grid.notes)

    return File(path, options).parse(parse)
