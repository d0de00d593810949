"""Changes of quota from a year on, and the differences that they make."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..._axes import PAIR
from ..._errors import InputError
from .._core import Quotas, match, uses_quota
from .._quota._changes import change_quotas, split_year

CASES = ("baseline", "what_if")
COUNTED = ("population", "working_age", "foreign_born")  # their changes get intervals
_CORRIDOR = re.compile("[>→]")
_BLOC = re.compile(
    r"(?P<who>.*?\S)\s*(?:[-+=−–—]\s*[\d.].*|[=\s]\s*(?:unlimited|inf|closed))", re.I
)
_EVERYWHERE = "All"


def _dated(text: str, years: np.ndarray, notes: list[str]) -> tuple[str, int]:
    """A change without its year, and the first step that it holds in."""
    change, year = split_year(text)
    if year is None:
        return text, 0
    first = int(np.searchsorted(years, year))
    if first >= len(years) - 1:
        raise InputError(f'The change "{text}" comes after the last step starts, in {years[-2]}.')
    if years[first] != year:
        notes.append(f"{text}: no step starts in {year}, so the change holds from {years[first]}.")
    return change, first


def _pooled(quotas: Quotas, change: str) -> Quotas:
    """The members of a bloc that have no quotas of their own share the one that it is given."""
    parts = _BLOC.fullmatch(change.strip())
    name = _CORRIDOR.split(parts["who"])[-1].strip() if parts else ""
    bloc = match([name], quotas.bloc_names)[0] if quotas.bloc_names and name else None
    if bloc is None or np.isfinite(quotas.places[..., quotas.blocs == bloc]).any():
        return quotas
    pools = np.full(len(quotas.regions), -1) if quotas.pools is None else quotas.pools
    return replace(quotas, pools=np.where(quotas.blocs == bloc, bloc, pools))


def changed_quotas(
    quotas: Quotas,
    changes: Sequence[str],
    counted: np.ndarray,
    years: np.ndarray,
    scale: float,
    notes: list[str],
) -> Quotas:
    """A path of quotas after some changes.

    `counted` is the baseline's moves in each step that are not exempt. A number in a change counts
    over the quotas' own period, of which a step is `scale`.
    """
    size, steps = len(quotas.regions), len(counted)
    places = np.broadcast_to(quotas.places, (steps, *quotas.places.shape[1:])) / scale
    if any(map(_CORRIDOR.search, changes)) and places.ndim == 2 and np.isinf(places).all():
        places = np.full((steps, size, size), np.inf)
        if not all(map(_CORRIDOR.search, changes)):
            notes.append(
                "As one change names a corridor, each corridor has its own part of a quota."
            )
    counted = (
        counted / scale * uses_quota(np.full(size, -1) if quotas.blocs is None else quotas.blocs)
    )
    for text in changes:
        change, first = _dated(text, years, notes)
        quotas = _pooled(replace(quotas, places=places), change)
        said: list[list[str]] = [[] for _ in range(steps)]
        for step in range(first, steps):
            one = replace(quotas, places=places[step], leading={})
            places[step] = change_quotas(one, change, counted[step], said[step]).places
        notes += [f"In the step from {years[first]}, {note}" for note in said[first]]
    return replace(quotas, places=places * scale, leading={"year0": years[:-1].tolist()})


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
    born there). A bloc's figures are the sums of its members', so its immigrants and its
    foreign-born include those who come from another member.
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
    found = xr.Dataset({name: _with_groups(values, result) for name, values in counts.items()})
    found["support_ratio"] = found["working_age"] / found["support_ratio"].where(lambda x: x > 0)
    if "foreign_born" in found:
        found["foreign_born_share"] = found["foreign_born"] / found["population"]
    found = with_change(found)
    regions, groups = result.sizes["region"], found.sizes["region"] - result.sizes["region"]
    kinds = ["region"] * regions + ["bloc"] * (groups - 1) + ["all"]
    return found.assign_coords(kind=("region", kinds)).assign_attrs(result.attrs)


def change_quantiles(ensemble: xr.Dataset) -> xr.Dataset:
    """The quantiles of each count in both cases and of its change, also by bloc and in all."""
    found = {}
    for name in (name for name in COUNTED if name in ensemble):
        after, change = (
            _with_groups(ensemble[f"{key}_replicates"], ensemble)
            for key in (name, f"{name}_change")
        )
        found |= {name: after - change, f"{name}_what_if": after, f"{name}_change": change}
    return xr.Dataset(found).quantile(ensemble["quantile"].to_numpy(), "replicate", skipna=False)


def with_change(cases: xr.Dataset) -> xr.Dataset:
    """The two cases, and as a third their difference, without what rounding leaves of none."""
    before, after = (cases.sel(case=name, drop=True) for name in CASES)
    change = (after - before).where(~(abs(after - before) <= 1e-8 * abs(before)), 0)
    return xr.concat([cases, change.expand_dims(case=["change"])], "case", data_vars="all")
