"""The reference flows of a projection, its regions, and the person-years behind the flows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..._axes import PAIR
from ..._checks import check_counts
from ..._errors import InputError, listed, naming
from ...io import population_at
from .._core import (
    Labelled,
    align,
    as_flows,
    labels_of,
    match,
    notes_of,
    period_length,
    require_everybody,
    select_period,
    start_of,
)
from ._demography import variable


@dataclass(frozen=True)
class Reference:
    """Flows and person-years in one step, and the `length` in years of the period of the flows."""

    regions: list[Any]
    flows: np.ndarray
    exposure: np.ndarray | None
    length: int


def _to_groups(
    table: xr.DataArray, totals: xr.DataArray, level: str, notes: list[str]
) -> xr.DataArray:
    levels = [name for name, on in totals.coords.items() if on.dims == ("region",)]
    if level not in levels:
        raise InputError(f"`level` is {level!r}, but the regions have only {listed(levels)}.")
    groups = align("demography", totals, extra="ignore", region=table["origin"])[level].to_numpy()
    if lost := table["origin"].to_numpy()[groups == ""].tolist():
        raise InputError(f"{listed(lost)} belong to no {level}. Give flows between countries.")
    names = sorted(set(groups.tolist()))
    member = (groups[:, None] == np.array(names)).astype(float)
    cells = member.T @ table.to_numpy() @ member
    notes.append(f"Added up the flows by {level}; {np.trace(cells):,.0f} moves stay within one.")
    np.fill_diagonal(cells, 0)
    return xr.DataArray(cells, dict.fromkeys(PAIR, names), PAIR)


def _matched(
    table: xr.DataArray, known: xr.DataArray, drop: bool, notes: list[str]
) -> xr.DataArray:
    labels = labels_of(table, "origin")
    found = match(labels, known["region"])
    there = np.array([i is not None for i in found])
    if twice := [
        x for x, i in zip(labels, found, strict=True) if i is not None and found.count(i) > 1
    ]:
        raise InputError(f"`flows` has one region under several names: {listed(twice)}.")
    if there.all():
        return table
    lost = listed([label for label, i in zip(labels, found, strict=True) if i is None], 20)
    if not drop or not there.any():
        raise InputError(
            f"The demography has no population by age for {lost}, which the flows name. Rename "
            "them, or leave them out with drop_unmatched=True (--drop-unmatched)."
        )
    kept = table.isel(origin=there, destination=there)
    notes.append(f"Left out {lost}, with {float(table.sum() - kept.sum()):,.0f} moves.")
    return kept


def _without_totals(table: xr.DataArray, known: xr.DataArray, notes: list[str]) -> xr.DataArray:
    """Leave out groups such as Europe or World where their members are listed too."""
    if not {"is_country", "area", "subregion"} <= set(known.coords):
        return table
    rows = known.isel(region=match(table["origin"], known["region"]))
    names, country = rows["region"].to_numpy(), rows["is_country"].to_numpy()
    area, subregion = (known[level].to_numpy() for level in ("area", "subregion"))
    inside = np.isin(known["region"], names[country])
    larger = {*area[inside | np.isin(subregion, names) & (area != subregion)], *subregion[inside]}
    # Other groups, such as those by income, cut across the regions and countries.
    geographic = country | np.isin(names, [*area, *subregion])
    total = np.isin(names, list(larger)) | (~geographic & (geographic.any() | (names == "World")))
    if not total.any() or total.all():
        return table
    left_out = listed(table["origin"].to_numpy()[total].tolist())
    notes.append(f"Left out {left_out}: groups that overlap other regions of the flows.")
    return table.isel(origin=~total, destination=~total)


def reference_flows(
    demography: xr.Dataset,
    flows: Labelled | None,
    years: np.ndarray,
    notes: list[str],
    *,
    period: int | None,
    length: int | None,
    level: str | None,
    drop_unmatched: bool,
) -> Reference:
    """Choose the period of the flows, and match their regions with the demography's."""
    people, start, step = (
        variable(demography, "population"),
        int(years[0]),
        int(years[1] - years[0]),
    )
    if "region" not in people.indexes:
        raise InputError("`population` needs a dimension region, with labels.")
    totals = people.sum([dim for dim in people.dims if dim not in ("year", "region")], min_count=1)
    known = population_at(totals, start, []) if "year" in totals.dims else totals
    known = known.dropna("region")
    countries = known[known["is_country"]] if "is_country" in known.coords else known
    if length is not None and length <= 0:
        raise InputError(f"`period_length` is {length}, but must be above zero.")

    if flows is None:
        regions = labels_of(countries if countries.size else known, "region")
        table = xr.DataArray(np.zeros((len(regions),) * 2), dict.fromkeys(PAIR, regions), PAIR)
        length = length or step
    else:
        every = as_flows("flows", flows)
        require_everybody("flows", every, "a projection moves everybody", ("sex", "age"))
        if period is not None and "year0" not in every.coords:
            raise InputError("`period` needs flows with a year0.")
        if period is None and "year0" in every.dims:
            periods = labels_of(every, "year0")
            period = max((year for year in periods if year <= start), default=min(periods))
        table = select_period(every, period, strict=True)
        notes += notes_of(table)
        period = start_of(table)
        length = period_length(table, length, "period_length (--period-length)", notes)
        cells: Any = np.where(np.eye(len(table), dtype=bool), 0.0, table)
        with naming(**dict.fromkeys(PAIR, labels_of(table, "origin"))):
            table = table.copy(data=check_counts("flows", cells, PAIR))
    table = _without_totals(_matched(table, known, drop_unmatched, notes), known, notes)
    if level is not None:
        table = _matched(_to_groups(table, known, level, notes), known, False, notes)
    regions = labels_of(table, "origin")

    used = set(match(regions, countries["region"]))
    rest = countries[np.array([i not in used for i in range(countries.size)], dtype=bool)]
    if 0 < rest.size < countries.size:
        names = listed(labels_of(rest, "region"))
        notes.append(
            f"Not in the flows, so not projected: {names} ({float(rest.sum()):,.0f} persons)."
        )

    # Where the reference period is the first step, its own person-years reproduce the flows.
    exposure = None
    if flows is not None and (period, length) != (start, step):
        span = labels_of(totals, "year") if "year" in totals.dims else []
        if period is not None and span and min(span) <= period <= max(span) - length:
            totals = align("population", totals, extra="ignore", region=regions)
            ends = [population_at(totals, year, notes) for year in (period, period + length)]
            exposure = step * (ends[0] + ends[1]).to_numpy() / 2
        else:
            notes.append(f"Related the flows to the person-years of {start}-{start + step}.")
    return Reference(regions, table.to_numpy() * step / length, exposure, length)
