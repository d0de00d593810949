"""A user's own populations and vital rates."""

from typing import Unpack

import xarray as xr

from ..._errors import InputError, listed
from .._grid._cells import Grid, LayoutError
from .._grid._file import File
from .._layout._splits import age_bounds, take_extents
from .._layout._table import Table
from .._options import FilePath, ReadOptions
from ._vectors import place_columns, settle_places

_VALUES = {
    "population": ("population", "value"),
    "death_rate": ("rate", "value"),
    "fertility": ("rate", "value"),
}
_HIGHEST_RATE = {"death_rate": 3, "fertility": 1}


def read_by_age(path: FilePath, name: str, **options: Unpack[ReadOptions]) -> xr.DataArray:
    """A "population", a "death_rate" or a "fertility" from rows of age, such as 0-4, and value.

    A population is also by region and sex, and may be by year. Rates are events in a person-year,
    and may be by region, by sex and by the year0 from which they hold. Regions keep their names.
    """
    if name not in _VALUES:
        raise InputError(f"`name` is {name!r}; choose from {listed(_VALUES)}.")

    def parse(grid: Grid) -> xr.DataArray:
        table = Table(grid, options)
        keys = {dim: table.find(dim) for dim in ("year", "sex", "age", "end", "width")}
        needed = ("sex", "age") if name == "population" else ("age",)
        if lacking := [dim for dim in needed if not keys[dim]]:
            raise LayoutError(
                f"{grid.source} has no column for {listed(lacking)}. It has {table.listing()}."
            )
        summed = table.summed() if name == "population" else {}
        keys |= summed
        taken = {column for columns in keys.values() for column in columns}
        if name == "population" or len(table.columns) > len(taken) + 1:
            keys["region"] = [column for column in place_columns(table) if column not in taken]
        records = table.records(keys, {name: table.value_column(keys, _VALUES[name])})
        take_extents(records)
        records.require_counts()
        age_bounds(records, name)
        if "region" in records.keys:
            settle_places(records, options, countries=False, groups=False)
        else:
            records.interpret_usual()
            records.require_unique()
        for dim in summed:
            records.sum_over(dim)
        dims = [dim for dim in ("year", "region", "sex", "age") if dim in records.keys]
        found = records.dense(dims)[name].reset_coords(drop=True)
        if name == "population":
            return found.assign_attrs(notes=grid.notes)
        if (highest := float(found.max())) > _HIGHEST_RATE[name]:
            raise InputError(
                f"{grid.source} has a rate of {highest:g}. Give events for each person in a year, "
                "not for each 1,000."
            )
        sexes = records.keys["sex"].names if "sex" in dims else []
        if sexes == ["both"] or (sexes == ["female"] and name == "fertility"):
            found = found.squeeze("sex", drop=True)
        found = found.rename(year="year0") if "year" in dims else found
        return found.assign_attrs(notes=grid.notes)

    return File(path, options).parse(parse)
