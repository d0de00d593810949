"""The fusion's covariates and refugees, on its periods and places."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..._axes import PAIR
from ..._errors import InputError, listed
from ..._notes import to_check
from ...io import are_countries, country_name, role_of
from .._core import (
    PLACES,
    Covariates,
    Labelled,
    Merges,
    Terms,
    align,
    as_array,
    as_numbers,
    labels_of,
    match,
    merge_labels,
)
from .._flows._distance import great_circle_distances
from ._terms import Design, Variables, choose_terms, describe_cells, design, gather, lacking_values

# The first year in the European single market, by which its citizens may settle in one another's
# countries. Transitional limits on workers are passed over.
_JOINED = {
    1968: "BEL DEU FRA ITA LUX NLD",
    1973: "DNK GBR IRL",
    1981: "GRC",
    1986: "ESP PRT",
    1994: "AUT FIN ISL NOR SWE",
    1995: "LIE",
    2002: "CHE",
    2004: "CYP CZE EST HUN LTU LVA MLT POL SVK SVN",
    2007: "BGR ROU",
    2013: "HRV",
}
_LEFT = {"United Kingdom": 2021}
# The UNHCR also lists yearly returns, and people in its care who have crossed no border.
_NOT_REFUGEES = re.compile(r"return|idp|internally|stateless|host|others?.of.concern|ooc$", re.I)


def _free_movement(periods: Mapping[int, int], places: Sequence[Any]) -> np.ndarray:
    """The share of each period in which both places are in the single market."""
    joined = {country_name(c): year for year, codes in _JOINED.items() for c in codes.split()}
    names = list(map(country_name, places)) if are_countries(places) else places
    first = np.array([joined.get(name, np.inf) for name in names])
    last = np.array([_LEFT.get(name, np.inf) for name in names])
    since, until = np.maximum.outer(first, first), np.minimum.outer(last, last)
    spans = [(np.minimum(until, b) - np.maximum(since, a)) / (b - a) for a, b in periods.items()]
    return np.maximum(spans, 0)


def _in_periods(value: xr.DataArray, periods: Mapping[int, int]) -> xr.DataArray:
    """The mean of each period's years; failing those, or for text, the nearest known value."""
    if "year0" not in value.dims:
        return value
    value, parts = value.transpose("year0", ...), []
    years, known = value["year0"].to_numpy(), value.notnull()
    for start, end in periods.items():
        away = xr.DataArray(np.abs(years - (start + end - 1) / 2), dims="year0")
        nearest = value.isel(year0=away.where(known, np.inf).argmin("year0"), drop=True)
        if value.dtype.kind in "biuf" and (inside := (years >= start) & (years < end)).any():
            nearest = value[inside].mean("year0").fillna(nearest)
        parts.append(nearest.reset_coords(drop=True))
    return xr.concat(parts, "year0").assign_coords(year0=list(periods))


def _with_distance(variables: Variables) -> Variables:
    """With latitudes and longitudes turned into a distance."""
    names = [f"{side}_{name}" for side in PAIR for name in ("lat", "lon")]
    if not set(names) <= set(variables):
        return variables
    points = xr.Dataset({name: variables[f"origin_{name}"] for name in ("lat", "lon")})
    distance = great_circle_distances(points.rename(origin="region"))
    return {"distance": distance} | {k: v for k, v in variables.items() if k not in names}


def fusion_terms(
    covariates: Covariates | None,
    terms: Terms | None,
    periods: Mapping[int, int],
    places: list[Any],
    notes: list[str],
) -> Design:
    """The terms by period, origin and destination. By default, skewed sizes are in logs."""
    on: dict[str, Any] = {"year0": list(periods), **dict.fromkeys(PAIR, places)}
    given = _with_distance(gather([] if covariates is None else covariates))
    variables = {name: _in_periods(value, periods) for name, value in given.items()}
    if (free := _free_movement(periods, places))[:, ~np.eye(len(places), dtype=bool)].any():
        variables.setdefault("free_movement", xr.DataArray(free, on))
    moves = np.broadcast_to(~np.eye(len(places), dtype=bool), free.shape)
    chosen = choose_terms(terms, variables, notes, skewed=True)
    found = design(chosen, variables, on, moves, notes=notes)
    missing = lacking_values(found, moves)
    if missing.any():
        lacking = np.asarray(missing.any((0, 3)))
        where = describe_cells(lacking, moves[0], dict.fromkeys(PAIR, places))
        note = f"{lacking.sum():,} corridors lack a covariate, and got its mean: {where}."
        notes.append(to_check(note))
    return found


def refugee_rises(
    refugees: Labelled,
    periods: Mapping[int, int],
    places: list[Any],
    merge: Merges,
    notes: list[str],
) -> np.ndarray:
    """By period and corridor, the rise in refugees, who are counted at the end of each year."""
    given = gather({"refugees": refugees} if isinstance(refugees, xr.DataArray) else refugees)
    parts = {
        name: as_numbers(name, as_array("refugees", value, ("year0", *PAIR)))
        for name, value in given.items()
        if not _NOT_REFUGEES.match(name) and role_of(name) not in PLACES
    }
    if not parts:
        raise InputError(f"`refugees` has no column of refugees, only {listed(given)}.")
    if len(parts) > 1:
        notes.append(f"Counted as refugees: {listed(parts)}.")
    table = xr.concat(list(parts.values()), "kind", join="outer").sum("kind").sortby("year0")
    table = merge_labels(table, merge, PAIR)
    if all(i is None for i in match(labels_of(table, "origin"), places)):
        raise InputError(f"`refugees` has none of the stocks' places, such as {listed(places, 3)}.")
    on: dict[str, Any] = dict.fromkeys(PAIR, places)
    table = align("refugees", table, fill=0, extra="ignore", **on)
    years, wanted = table["year0"].to_numpy(), np.array(list(periods.items())) - 1
    if wanted.min() < years[0] - 1 or wanted.max() > years[-1]:
        notes.append(
            to_check(
                f"The refugees are known from {years[0]} to {years[-1]}, and were taken not to "
                "change before or after. If you have more years, add them."
            )
        )
    first, last = (table.sel(year0=at, method="nearest").to_numpy() for at in wanted.T)
    return np.maximum(last - first, 0)
