"""The differences that a policy makes."""

from typing import Any

import numpy as np
import xarray as xr

from ..._axes import PAIR
from ..._errors import InputError

CASES = ("baseline", "what_if")
COUNTED = ("population", "working_age", "foreign_born")  # their changes get intervals
ROUNDING = 1e-8  # a smaller difference between two projections, as a share, is none
_EVERYWHERE = "All"


def _with_groups(values: xr.DataArray, result: xr.Dataset) -> xr.DataArray:
    """Values by region, then their sums by bloc and in all."""
    blocs = result["bloc"].to_numpy() if "bloc" in result.coords else np.array([], str)
    values = values.reset_coords(drop=True)
    groups: dict[str, Any] = {name: blocs == name for name in dict.fromkeys(blocs.tolist()) if name}
    sums = [
        values.isel(region=members).sum("region").expand_dims(region=[name])
        for name, members in (groups | {_EVERYWHERE: slice(None)}).items()
    ]
    values = values.assign_coords(region=values["region"].astype(object))
    return xr.concat([values, *sums], "region").transpose(*values.dims)


def what_if_changes(result: xr.Dataset) -> xr.Dataset:
    """What the `what_if` of a projection changes, for each region, each bloc and "All".

    The dimension `case` is baseline, what_if and change. By year there are `population`,
    `working_age`, `support_ratio` and, with stocks, `foreign_born` and `foreign_born_share`. By
    step there are `immigrants`, `emigrants`, `turned_away` (refusals by the region's quota),
    `refused` (refusals of its residents) and, with stocks, `returning` (the immigrants who were
    born there), and the `admissions`. A bloc's figures are the sums of its members', so its
    immigrants and its foreign-born include those who come from another member. Its
    `admissions` do not.
    """
    if "case" not in result.dims:
        raise InputError("This projection has no what-if. Give `project` the option what_if.")
    cells = ["sex", "age"]
    counts = {
        "population": result["population"].sum(cells),
        "working_age": result["working_age"],
        "support_ratio": (result["working_age"] / result["support_ratio"]).fillna(0),
    }
    if "foreign_born" in result:
        counts["foreign_born"] = counts["foreign_born_share"] = result["foreign_born"].sum(cells)
    counts |= {name: result[name].sum(cells) for name in ("immigrants", "emigrants")}
    tables = {
        "turned_away": ("refusals", 0),
        "refused": ("refusals", 1),
        "returning": ("returning", 0),
    }
    for name, (table, over) in tables.items():
        if table in result:
            counts[name] = result[table].sum(PAIR[over]).rename({PAIR[1 - over]: "region"})
    if "from_abroad" in result:
        counts["turned_away"] = result["turned_away"]
    if "admissions" in result:
        counts["admissions"] = result["admissions"]
    found = xr.Dataset({name: _with_groups(values, result) for name, values in counts.items()})
    if "from_outside_bloc" in result:
        is_bloc = found["region"].isin(result["bloc"].to_numpy())
        outside = _with_groups(result["from_outside_bloc"], result)
        found["admissions"] = found["admissions"].where(~is_bloc, outside)
    found["support_ratio"] = found["working_age"] / found["support_ratio"].where(lambda x: x > 0)
    if "foreign_born" in found:
        found["foreign_born_share"] = found["foreign_born"] / found["population"]
    found = with_change(found)
    regions, groups = result.sizes["region"], found.sizes["region"] - result.sizes["region"]
    kinds = ["region"] * regions + ["bloc"] * (groups - 1) + ["all"]
    return found.assign_coords(kind=("region", kinds)).assign_attrs(result.attrs)


def replicate_changes(ensemble: xr.Dataset) -> xr.Dataset:
    """Each replicate's counts in both cases and their change, also by bloc and in all."""
    found = {}
    for name in (name for name in COUNTED if name in ensemble):
        after, change = (
            _with_groups(ensemble[f"{key}_replicates"], ensemble)
            for key in (name, f"{name}_change")
        )
        found |= {name: after - change, f"{name}_what_if": after, f"{name}_change": change}
    return xr.Dataset(found)


def with_change(cases: xr.Dataset) -> xr.Dataset:
    """The two cases, and as a third their difference, without what rounding leaves of none."""
    before, after = (cases.sel(case=name, drop=True) for name in CASES)
    change = (after - before).where(~(abs(after - before) <= ROUNDING * abs(before)), 0)
    return xr.concat([cases, change.expand_dims(case=["change"])], "case", data_vars="all")
