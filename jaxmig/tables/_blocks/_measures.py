"""Measures of a migration table, on labelled tables. Other dimensions, such as year0, are kept."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import xarray as xr

from ... import measures
from ..._axes import PAIR
from ..._errors import InputError, listed, naming
from .._core import (
    Groups,
    Label,
    Labelled,
    Values,
    align,
    as_array,
    as_square,
    labels_of,
    locate,
    notes_of,
    number_groups,
    to_dataset,
    values_on,
)


def _naming(table: xr.DataArray) -> AbstractContextManager[None]:
    return naming(**_pairs(table))


def _like(table: xr.DataArray, values: Any, name: str, **coords: Any) -> xr.DataArray:
    """`values` on the leading dimensions of `table` and then on `coords`."""
    leading = {key: c for key, c in table.coords.items() if not set(c.dims) & set(PAIR)}
    dims = [*table.dims[:-2], *coords]
    return xr.DataArray(np.array(values), leading | coords, dims, name, {"notes": notes_of(table)})


def _dataset(table: xr.DataArray, *parts: xr.DataArray) -> xr.Dataset:
    variables = {str(part.name): part.drop_attrs() for part in parts}
    return to_dataset(variables, {}, converged=None, notes=notes_of(table))


def _pairs(table: xr.DataArray) -> dict[str, Any]:
    return {dim: labels_of(table, dim) for dim in PAIR}


def _reference(table: xr.DataArray, reference: Any) -> tuple[int, int]:
    if reference is None:
        return -1, -1
    row, column = reference if isinstance(reference, tuple) else (reference, reference)
    return locate("reference", row, table.origin), locate("reference", column, table.destination)


def flow_measures(flows: Labelled) -> xr.Dataset:
    """Totals and shares of a flow table; see the functions in `jaxmig.measures`.

    Returns:
        By `region`: `emigrants`, `immigrants`, `net_migration`, `turnover`, `effectiveness`,
        `retention_by_origin` and `retention_by_destination`. For the system: `retention`. By
        origin and destination: `distribution_by_origin` and `distribution_by_destination`.
    """
    table = as_square("flows", flows, optional=...)
    counts, regions = table.to_numpy(), labels_of(table, "origin")
    totals = ("emigrants", "immigrants", "net_migration", "turnover", "effectiveness")
    with _naming(table):
        parts = [_like(table, getattr(measures, n)(counts), n, region=regions) for n in totals]
    parts.append(_like(table, measures.retention(counts, by="total"), "retention"))
    for by in PAIR:
        kept, shares = measures.retention(counts, by=by), measures.distribution(counts, by=by)
        parts.append(_like(table, kept, f"retention_by_{by}", region=regions))
        parts.append(_like(table, shares, f"distribution_by_{by}", **_pairs(table)))
    return _dataset(table, *parts)


def information(table: Labelled, reference: Labelled | None = None) -> xr.Dataset:
    """The `entropy`, the `mutual_information` and any `divergence` from `reference`, in nats."""
    array = as_array("table", table, PAIR, optional=..., fill=0.0)
    counts = array.to_numpy()
    with _naming(array):
        found = {
            "entropy": measures.entropy(counts),
            "mutual_information": measures.mutual_information(counts),
        }
        if reference is not None:
            other = as_array("reference", reference, PAIR, fill=0.0)
            other = align("reference", other, **_pairs(array))
            found["divergence"] = measures.divergence(counts, other.to_numpy())
    return _dataset(array, *(_like(array, values, name) for name, values in found.items()))


def odds_ratios(table: Labelled, *, reference: Label = None) -> xr.DataArray:
    """Nominal odds ratios against a region or an (origin, destination) pair; default: the last."""
    array = as_array("table", table, PAIR, optional=..., fill=0.0)
    with _naming(array):
        ratios = measures.odds_ratios(array.to_numpy(), reference=_reference(array, reference))
    return _like(array, ratios, "odds_ratio", **_pairs(array))


def local_odds_ratios(table: Labelled) -> xr.DataArray:
    """The odds ratios of neighbouring rows and columns, labelled by the first of each."""
    array = as_array("table", table, PAIR, optional=..., fill=0.0)
    with _naming(array):
        ratios = measures.local_odds_ratios(array.to_numpy())
    return _like(array, ratios, "odds_ratio", **{k: v[:-1] for k, v in _pairs(array).items()})


def _components(verb: Any, table: Any, coding: str, reference: Any) -> xr.Dataset:
    array = as_array("table", table, PAIR, optional=..., fill=0.0)
    on = _pairs(array)
    with _naming(array):
        parts = verb(array.to_numpy(), coding=coding, reference=_reference(array, reference))
    return _dataset(
        array,
        _like(array, parts.overall, "overall"),
        *(_like(array, getattr(parts, dim), f"{dim}_effect", **{dim: on[dim]}) for dim in PAIR),
        _like(array, parts.interaction, "interaction", **on),
    )


def log_linear(table: Labelled, *, coding: str = "effect", reference: Label = None) -> xr.Dataset:
    """`overall`, `origin_effect`, `destination_effect` and `interaction`, which sum to the log.

    See `jaxmig.measures.log_linear`. `reference` is a region or an (origin, destination) pair.
    """
    return _components(measures.log_linear, table, coding, reference)


def multiplicative_components(
    table: Labelled, *, coding: str = "effect", reference: Label = None
) -> xr.Dataset:
    """The exponentials of the terms of `log_linear`, whose product is the table."""
    return _components(measures.multiplicative_components, table, coding, reference)


def predict_from_survey(
    past: Labelled,
    arrivals: Values,
    departures: Values,
    *,
    region: Label,
    origin_odds: Values = 1.0,
    destination_odds: Values = 1.0,
) -> xr.DataArray:
    """A table from a survey in `region`; see `jaxmig.measures.predict_from_survey`.

    The odds are factors by region; a region left out keeps its odds.
    """
    table = as_square("past", past)
    regions = labels_of(table, "origin")
    with _naming(table):
        predicted = measures.predict_from_survey(
            table.to_numpy(),
            values_on("arrivals", arrivals, origin=regions),
            values_on("departures", departures, destination=regions),
            region=locate("region", region, regions),
            origin_odds=values_on("origin_odds", origin_odds, fill=1.0, origin=regions),
            destination_odds=values_on(
                "destination_odds", destination_odds, fill=1.0, destination=regions
            ),
        )
    return xr.DataArray(
        np.array(predicted), _pairs(table), PAIR, "table", {"notes": notes_of(table)}
    )


def aggregate(
    flows: Labelled, regions: Groups | Callable[[Any], Label], *, other: str | None = None
) -> xr.DataArray:
    """Sum countries to regions. Moves between the countries of a region join its diagonal.

    Args:
        flows: By origin and destination.
        regions: Each country's region, each region's list of countries, or a function of the
            country such as `jaxmig.io.country_region`. It may cover more countries than `flows`.
        other: The region of the countries that have none. By default those are an error.
    """
    table = as_square("flows", flows, optional=...)
    countries = labels_of(table, "origin")
    if callable(regions):
        regions = {country: regions(country) for country in countries}
    numbers, names = number_groups("regions", regions, countries, strict=False)
    notes = notes_of(table)
    if lost := [country for country, number in zip(countries, numbers, strict=True) if number < 0]:
        if other is None:
            raise InputError(f"`regions` has no region for {listed(lost)}. Add them, or `other`.")
        names = list(dict.fromkeys([*names, other]))
        numbers[numbers < 0] = names.index(other)
        notes.append(f"Put {len(lost)} without a region in {other}: {listed(lost)}.")
    with _naming(table):
        summed = measures.aggregate(table.to_numpy(), numbers)
    result = _like(table, summed, str(table.name or "flows"), **dict.fromkeys(PAIR, names))
    return result.assign_attrs(notes=notes)
