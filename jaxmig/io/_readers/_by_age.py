"""A user's own populations and vital rates."""

import functools
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Unpack

import numpy as np
import xarray as xr

from ..._axes import SEXES
from ..._errors import InputError, listed
from .._countries import fold, is_total
from .._grid._cells import Grid, LayoutError
from .._grid._file import File
from .._layout._age_groups import Differing, age_bounds
from .._layout._labels import Key, parse_age, sex_in
from .._layout._records import Records
from .._layout._splits import name_groups, take_extents
from .._layout._sums import sum_over
from .._layout._table import Table
from .._options import FilePath, ReadOptions
from ._life_columns import life_column
from ._rates import checked_rates, per_person, refuse_gaps
from ._vectors import settle_people, settle_places

# What each table is called by `jaxmig read`, and the column of the events that its rates count.
_KINDS = {
    "population": ("population", None),
    "death_rate": ("mortality", "deaths"),
    "fertility": ("fertility", "births"),
    "survival": ("survival", None),
}
_DIMS = ("year", "region", "sex", "age")


def _title(table: Table) -> str:
    return f"{table.grid.above(table.header)} {table.grid.sheet}"


def _regions(table: Table, keys: dict[str, list[int]], figures: list[int | None]) -> list[int]:
    """The column of regions, if there is one. One that no heading names must behave like it."""
    taken = {*figures, *(column for columns in keys.values() for column in columns)}
    left = [i for i in table.columns if i not in taken and i not in table.measures]
    if len(left) < 1 + (not table.measures and figures == [None]):
        return []
    named = table.find("label", "destination", "origin")
    guessed = [i for i in left if table.roles[i] is None and not table.is_unit(i)]
    guessed.sort(key=table.is_numeric)
    for columns in [named] if named else [[i] for i in guessed[:3]]:
        if not named and table.is_numeric(columns[0]) and columns[0] == left[-1]:
            continue
        key, ages = table.key(columns), table.key(keys["age"][:1])
        # Codes of regions come round with each age, and figures seldom do.
        is_figure = (
            not named and table.is_numeric(columns[0]) and 2 * len(key.names) > len(key.codes)
        )
        if is_figure or all(map(is_total, key.names)):
            continue
        is_alike = (columns[0] in table.levels) == (keys["age"][0] in table.levels)
        # A second label for the age, such as its upper bound, changes with it and only with it.
        follows_age = is_alike and len(set(zip(key.codes, ages.codes, strict=True))) == len(
            ages.names
        )
        is_unheaded = not key.heading and len(key.names) == 1
        if named or not ("" in key.names or is_unheaded or (follows_age and len(key.names) > 1)):
            return columns
    return []


def _value_columns(table: Table, keys: dict[str, list[int]], name: str) -> dict[str, int]:
    """The column of the figures or, in place of rates, those of the events and the exposure."""
    events = _KINDS[name][1]
    counted, exposed = table.find(events or name), table.find("population")
    if events and counted and exposed and not (table.options.get("column") or table.find("rate")):
        keys["region"] = _regions(table, keys, [*counted, *exposed])
        return {events: counted[0], "exposure": exposed[0]}
    chosen = life_column(table, name) if name in ("death_rate", "survival") else None
    keys["region"] = _regions(table, keys, [chosen])
    preferred = ("population" if name == "population" else "rate", "value")
    column = table.value_column(keys, preferred) if chosen is None else chosen
    # The Human Mortality Database has a file for each, which only its title names.
    title = fold(_title(table))
    if events and not re.search(r"\brates?\b|life table", title) and chosen is None:
        name = next((x for x in (events, "exposure") if re.search(rf", {x}\b", title)), name)
    return {name: column}


def _entries(table: Table, name: str) -> Records:
    """The entries, with their labels as they are written."""
    grid = table.grid
    table.unfold("places", ["age"])
    keys = {dim: table.find(dim) for dim in ("year", "sex", "age", "end", "width")}
    if not keys["age"]:
        raise LayoutError(
            f"{grid.source} has no column for age. It has {table.listing()}. Name it with "
            "--column age=NAME."
        )
    keys |= table.summed() if name == "population" else {}
    values = _value_columns(table, keys, name)
    if set(keys.get("region", ())) & set(table.levels):
        grid.guess(f"took its columns ({listed(table.key(keys['region']).names, 3)}) as regions.")
    records = table.records(keys, values)
    records.are_counts = name == "population"
    if name in values and name != "population":
        per_person(records, name, table.headings[values[name]], table.options)
    said = {"its title": _title(table), "its heading": table.headings[next(iter(values.values()))]}
    for evidence, text in said.items() if name != "fertility" else ():
        if "sex" not in records.keys and (sex := sex_in(text)) in SEXES:
            records.keys["sex"] = Key.constant(sex, len(records.rows))
            grid.note(f"took the table to be of {sex}s only, as {evidence} says.")
    return records


def _parse(grid: Grid, name: str, options: ReadOptions) -> xr.DataArray:
    table = Table(grid, options)
    records = _entries(table, name)
    if "width" in records.keys:
        name_groups(records, records.keys.pop("width"))
    take_extents(records)
    records.require_counts()
    bounds = [age for age in map(parse_age, records.keys["age"].names) if age]
    counted = list(records.values)[-1]
    differing: Differing = "spread" if counted == name != "population" else "pool"
    widths = age_bounds(records, counted, "finest" if name == "survival" else differing)
    settle = settle_people if name == "population" else settle_places
    totals = settle(records, options, countries=False, groups=False)
    for dim in table.summed() if name == "population" else ():
        sum_over(records, dim)
    dims = [dim for dim in _DIMS if dim in records.keys]
    if name != "population":
        refuse_gaps(records, name, bounds)
    dense = records.dense(dims).reset_coords(drop=True)
    found = dense[counted]
    if len(records.values) > 1:
        _require_person_years(records, table)
        found = _rates(dense[str(_KINDS[name][1])], found, name, grid.notes, grid.source)
    attrs = {
        "notes": grid.notes,
        "widths": dict(zip(found["age"].values.tolist(), widths, strict=True)),
    }
    return found.assign_attrs(attrs | ({"totals": totals} if totals else {}))


def _require_person_years(records: Records, table: Table) -> None:
    heading = table.headings[table.find("population")[0]]
    is_long = any(end - start > 1 for start, end in records.ends.items())
    if is_long and not re.search("expos|years", fold(heading)):
        raise InputError(
            f"{records.grid.source} counts events over several years, so their rates need "
            f'person-years. If "{heading}" holds those, head it exposure.'
        )


def _rates(
    events: xr.DataArray, exposure: xr.DataArray, name: str, notes: list[str], source: str
) -> xr.DataArray:
    notes.append(f"{source}: took the rates as {events.name} over exposure.")
    return (events / exposure.where(exposure > 0)).rename(name)


def _joined(parts: Sequence[xr.DataArray], source: str) -> xr.DataArray:
    """Files that each have some sexes, years or regions, as one."""
    if len(parts) == 1:
        return parts[0]
    if len({part.dims for part in parts}) > 1:
        raise InputError(f"{source} cannot be joined, since they are not by the same dimensions.")
    if any(not np.array_equal(part["age"], parts[0]["age"]) for part in parts):
        raise InputError(f"{source} cannot be joined, since their age groups differ.")
    aligned = xr.align(*parts, join="outer")
    if (np.sum([part.notnull() for part in aligned], axis=0) > 1).any():
        raise InputError(
            f"{source} have figures for the same people. If each is of one sex, say so in a column "
            "sex, in its title or in its name."
        )
    return functools.reduce(xr.DataArray.combine_first, parts).assign_attrs(parts[0].attrs)


def _with_sex_of_name(part: xr.DataArray, path: FilePath) -> xr.DataArray:
    sex = sex_in(re.sub(r"[\W_]", " ", Path(path).name))
    if "sex" in part.dims or sex not in SEXES:
        return part
    part.attrs["notes"].append(f"{path}: took the table to be of {sex}s only, as its name says.")
    return part.expand_dims(sex=[sex], axis=part.ndim - 1)


def read_by_age_files(files: Sequence[tuple[FilePath, ReadOptions]], name: str) -> xr.DataArray:
    """`read_by_age` for files that each have reading options of their own."""
    if name not in _KINDS:
        raise InputError(f"`name` is {name!r}; choose from {listed(_KINDS)}.")
    if not files:
        raise InputError("Give at least one file.")
    kind, events = _KINDS[name]
    parts = []
    for path, options in files:
        parse = functools.partial(_parse, name=name, options=options)
        part = File(path, options, kind=kind).parse(parse)
        parts.append(_with_sex_of_name(part, path) if len(files) > 1 else part)
    source = " and ".join(str(path) for path, _ in files)
    notes = [note for part in parts for note in part.attrs["notes"]]
    held = {
        own: _joined([part for part in parts if part.name == own], source)
        for own in dict.fromkeys(part.name for part in parts)
    }
    if set(held) == {events, "exposure"}:
        found = _rates(held[events], held["exposure"], name, notes, source)
    elif set(held) == {name}:
        found = held[name]
    else:
        raise InputError(
            f"{source} has {listed(held)}. Rates need both the {events} and the exposures: give "
            "the option once for each file, or give the file of rates."
        )
    attrs = parts[0].attrs | {"notes": notes}
    if name == "population":
        return found.assign_attrs(attrs)
    found = checked_rates(found, name, source, notes)
    sexes = found["sex"].values.tolist() if "sex" in found.dims else []
    if sexes == ["both"] or (sexes == ["female"] and name == "fertility"):
        found = found.squeeze("sex", drop=True)
    found = found.rename(year="year0") if "year" in found.dims else found
    return found.assign_attrs(attrs)


def read_by_age(
    path: FilePath | Sequence[FilePath], name: str, **options: Unpack[ReadOptions]
) -> xr.DataArray:
    """A "population", "death_rate", "fertility" or "survival" by age, in any arrangement.

    A population may also be by year, region and sex. Rates are events in a person-year, and may be
    by region, by sex and by the year0 from which they hold. Regions keep their names. Of a life
    table, the death rates are the column mx; its qx, lx and the like are refused. Deaths or births
    with their exposure serve in place of rates. Several files, as one for each sex, are joined.
    """
    paths = [path] if isinstance(path, str | os.PathLike) else path
    return read_by_age_files([(file, options) for file in paths], name)
