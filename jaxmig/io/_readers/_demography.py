"""Populations, births and deaths, from a tidy file or from World Population Prospects."""

from pathlib import Path
from typing import Unpack

import xarray as xr

from ..._errors import InputError, listed
from .._grid._cells import Grid, LayoutError
from .._grid._file import File
from .._layout._labels import Key
from .._layout._records import Records
from .._layout._splits import take_extents
from .._layout._sums import sum_over
from .._layout._table import Table
from .._options import FilePath, ReadOptions
from .._sources._wpp import read_wpp_parts
from .._sources._wpp_files import inventory
from .._time import population_at
from ._vectors import place_columns, settle_people, vector

_EVENTS = ("births", "deaths")


def _is_wpp(path: FilePath) -> bool:
    path = Path(path).expanduser()
    return path.is_dir() or any(file.layout != "wide" for file in inventory(path))


def _by_year(table: Table, values: dict[str, int], *, countries: bool) -> Records:
    keys = {"region": place_columns(table)} | {d: table.find(d) for d in ("year", "sex", "age")}
    keys |= {"end": table.find("end")} | table.summed()
    records = table.records(keys, values)
    take_extents(records)
    records.require_counts()
    groups = not (countries or table.options.get("countries"))
    settle_people(records, table.options, countries=countries, groups=groups)
    for dim in [dim for dim in (*table.summed(), "age") if dim in records.keys]:
        sum_over(records, dim)
    return records


def _by_sex_or_both(found: xr.Dataset, grid: Grid) -> xr.Dataset:
    """The figures by sex, unless some year or place has only those of both sexes together."""
    sexes, both = found.sel(sex=["female", "male"]), found.sel(sex="both", drop=True)
    unsplit = (both.notnull() & sexes.isnull().any("sex")).to_dataarray().any(["variable", "year"])
    if not unsplit.any():
        return sexes
    places = listed(found["region"][unsplit].to_numpy(), 4)
    grid.note(f"took both sexes together, since it lacks some figures by sex for {places}.")
    return both.fillna(sexes.sum("sex", skipna=False)).expand_dims(sex=["both"], axis=1)


def _parse(grid: Grid, options: ReadOptions) -> xr.Dataset:
    table = Table(grid, options)
    table.unfold()
    columns = {name: table.find(name) for name in ("year", "population", *_EVENTS)}
    if lacking := [name for name, found in columns.items() if not found]:
        raise LayoutError(
            f"{grid.source} has no column for {listed(lacking)}. It needs country, year, "
            f"population, births and deaths, and has {table.listing()}."
        )
    values = {name: columns[name][0] for name in ("population", *_EVENTS)}
    records = _by_year(table, values, countries=True)
    if "sex" not in records.keys:
        records.keys["sex"] = Key.constant("both", len(records.rows))
    found = records.dense(["year", "sex", "region"])
    if {"both", "female", "male"} <= set(records.keys["sex"].names):
        found = _by_sex_or_both(found, grid)
    elif "both" in records.keys["sex"].names:
        found = found.sel(sex=["both"])

    years = found["year"].to_numpy()
    step = years[-1] - years[-2] if len(years) > 1 else 5
    following = [*years[1:], years[-1] + step]
    ends = [
        records.ends.get(year, end) for year, end in zip(years.tolist(), following, strict=True)
    ]
    events = found[list(_EVENTS)].rename(year="year0").assign_coords(year1=("year0", ends))
    events = events.dropna("year0", how="all")
    return events.assign(population=found["population"])[["population", *_EVENTS]]


def read_demography(path: FilePath, **options: Unpack[ReadOptions]) -> xr.Dataset:
    """`population` on `[year, sex, region]`, and `births` and `deaths` on `[year0, sex, region]`.

    `path` is a WPP folder, or a file with the columns country, year, population, births and deaths,
    and perhaps sex. Its births and deaths are those from the row's year to the next year in the
    file. The coordinate `year1` is each period's end. `sex` is female and male, or "both" alone.
    All are persons, and NaN where unknown.
    """
    if not _is_wpp(path):
        return File(path, options).parse(lambda grid: _parse(grid, options))
    wpp = read_wpp_parts(path, options, ("total_population", *_EVENTS))
    wpp = wpp.isel(region=wpp["is_country"].to_numpy())[["total_population", *_EVENTS]]
    found = wpp.rename(total_population="population").transpose(..., "sex", "region")
    return found.drop_vars([c for c in found.coords if c not in (*found.dims, "year1")])


def _lacks_sex(path: FilePath, sex: str | None) -> InputError:
    return InputError(
        f"{path} has no population of the sex {sex}, which flows of that sex need. Give a file "
        "with a column sex, a WPP folder, or flows of both sexes."
    )


def read_populations(
    path: FilePath, options: ReadOptions, *, by_sex: bool, sex: str | None = None
) -> xr.DataArray:
    """A file's persons on `[year?, sex?, region]`. A demography file must have the `sex`."""

    def parse(grid: Grid) -> xr.DataArray:
        table = Table(grid, options)
        table.unfold()
        has_sexes = by_sex and bool(table.find("sex"))
        if sex and not has_sexes and table.find("births"):
            raise _lacks_sex(path, sex)
        if not (table.find("year") or has_sexes):
            groups = not options.get("countries")
            return vector(table, ("population", "value"), None, groups=groups, are_people=True)
        keys = {"region": place_columns(table)} | {d: table.find(d) for d in ("year", "sex", "age")}
        values = {"population": table.value_column(keys, ("population", "value"))}
        grid.notes = [note for note in grid.notes if "used the column population" not in note]
        records = _by_year(table, values, countries=False)
        if "sex" in records.keys and not has_sexes:
            sum_over(records, "sex", "drop")
        dims = [dim for dim in ("year", "sex", "region") if dim in records.keys]
        found = records.dense(dims)["population"].dropna(dims[0], how="all")
        if not found.size:
            raise InputError(f"{grid.source} has no population figures.")
        return found.assign_attrs(notes=grid.notes)

    return File(path, options, kind="population").parse(parse)


def read_population(
    path: FilePath,
    year: int | None = None,
    *,
    sex: str | None = None,
    **options: Unpack[ReadOptions],
) -> xr.DataArray:
    """Persons on `[region]`, from rows of label and value, a file with years, or a WPP folder.

    A WPP folder gives its groups of countries too, by name. `year` is by default the last one
    that is not a projection; one between two of the file's years is interpolated. With `sex`,
    that sex is read and becomes a coordinate; a plain list of populations is read as it is.
    """

    if _is_wpp(path):
        wpp = read_wpp_parts(path, options, ("total_population",))
        found = wpp["total_population"].reset_coords(drop=True)
        found = found if sex else found.sum("sex", skipna=False)
        found.attrs = wpp.attrs
    else:
        found = read_populations(path, options, by_sex=bool(sex), sex=sex)
    notes = list(found.attrs["notes"])
    if "sex" in found.dims:
        if sex not in found["sex"]:
            raise _lacks_sex(path, sex)
        found = found.sel(sex=sex).dropna("region", how="all")
        notes.append(f"{path}: used the populations of the sex {sex}.")
    if "year" in found.dims:
        last = int(found.attrs.get("last_estimate", found["year"].max()))
        if year is None or found.sizes["year"] == 1:
            if year != last and (year is not None or found.sizes["year"] > 1):
                notes.append(f"{path}: used the populations of {last}.")
            year = last
        found = population_at(found, year, notes).dropna("region")
    found.attrs = {"notes": notes}
    return found.rename("population")
