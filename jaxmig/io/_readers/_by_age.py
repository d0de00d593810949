"""A user's own populations and vital rates."""

from typing import Literal, Unpack

import xarray as xr

from ..._errors import InputError, listed
from .._grid._cells import Grid, LayoutError
from .._grid._file import File
from .._layout._age_groups import age_bounds
from .._layout._splits import take_extents
from .._layout._sums import sum_over
from .._layout._table import Table
from .._options import FilePath, ReadOptions
from ._life_columns import life_column
from ._vectors import place_columns, settle_places

_VALUES = {
    "population": ("population", "value"),
    "death_rate": ("rate", "value"),
    "fertility": ("rate", "value"),
    "survival": ("rate", "value"),
}
_DIFFERING: dict[str, Literal["pool", "finest"]] = {"population": "pool", "survival": "finest"}
_HIGHEST_RATE = {"death_rate": 3, "fertility": 1, "survival": 3}
_LOWEST_MEDIAN_SURVIVAL = 0.2


def read_by_age(path: FilePath, name: str, **options: Unpack[ReadOptions]) -> xr.DataArray:
    """A "population", "death_rate", "fertility" or "survival" from rows of age and value.

    A population is also by region and sex, and may be by year. Rates are events in a person-year,
    and may be by region, by sex and by the year0 from which they hold. Regions keep their names.
    Of a life table, the death rates are the column mx; its qx, lx and the like are refused.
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
        chosen = life_column(table, name) if name in ("death_rate", "survival") else None
        summed = table.summed() if name == "population" else {}
        keys |= summed
        taken = {column for columns in keys.values() for column in columns}
        if name == "population" or len(table.columns) > len(taken) + 1:
            keys["region"] = [i for i in place_columns(table) if i not in {*taken, chosen}]
        column = table.value_column(keys, _VALUES[name]) if chosen is None else chosen
        records = table.records(keys, {name: column})
        take_extents(records)
        records.require_counts()
        age_bounds(records, name, _DIFFERING.get(name, "spread"))
        if "region" in records.keys:
            settle_places(records, options, countries=False, groups=False)
        else:
            records.interpret_usual()
            records.require_unique()
        for dim in summed:
            sum_over(records, dim)
        dims = [dim for dim in ("year", "region", "sex", "age") if dim in records.keys]
        found = records.dense(dims)[name].reset_coords(drop=True)
        if name == "population":
            return found.assign_attrs(notes=grid.notes)
        if (highest := float(found.max())) > _HIGHEST_RATE[name]:
            raise InputError(
                f"{grid.source} has a rate of {highest:g}. Give events for each person in a year, "
                "not for each 1,000."
            )
        if name == "survival" and (median := float(found.median())) < _LOWEST_MEDIAN_SURVIVAL:
            raise InputError(
                f"{grid.source} has a median of {median:.2g}, like death rates. A survival ratio "
                "is the share that stays alive, which is near 1 at most ages."
            )
        sexes = records.keys["sex"].names if "sex" in dims else []
        if sexes == ["both"] or (sexes == ["female"] and name == "fertility"):
            found = found.squeeze("sex", drop=True)
        found = found.rename(year="year0") if "year" in dims else found
        return found.assign_attrs(notes=grid.notes)

    return File(path, options).parse(parse)
