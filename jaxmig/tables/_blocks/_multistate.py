"""Multistate rates, probabilities and life tables on labelled tables."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from ... import multistate
from ..._axes import PAIR
from ..._errors import InputError, naming
from .._core import (
    Labelled,
    Values,
    align,
    as_array,
    as_square,
    axes_of,
    labels_of,
    notes_of,
    to_dataset,
)


def _naming(table: xr.DataArray) -> Any:
    labels = axes_of(table)
    return naming(**labels, region=labels["origin"])


def _by_origin(name: str, value: Any, table: xr.DataArray) -> np.ndarray | None:
    """`value` for each row of `table`; it may leave out any dimension."""
    rows = table.isel(destination=0, drop=True)
    if value is None or np.isscalar(value):
        return None if value is None else np.full(rows.shape, value, dtype=float)
    leading = [str(dim) for dim in rows.dims[:-1]]
    everywhere = isinstance(value, xr.DataArray) and set(value.dims) <= set(leading)
    array = as_array(name, value, [] if everywhere else ["origin"], optional=leading)
    labels: dict[str, Any] = {str(dim): rows[dim] for dim in array.dims}
    array = align(name, array, extra="ignore", **labels)
    return array.broadcast_like(rows).transpose(*rows.dims).to_numpy()


def _like(table: xr.DataArray, name: str, values: Any) -> xr.DataArray:
    return table.copy(data=np.asarray(values)).rename(name).assign_attrs(notes=notes_of(table))


def _over_interval(
    verb: Callable[..., Any], name: str, rates: Any, width: float, model: str, mortality: Any
) -> xr.DataArray:
    table = as_square("rates", rates, optional=...)
    deaths = _by_origin("mortality", mortality, table)
    with _naming(table):
        return _like(table, name, verb(table.to_numpy(), width, model=model, mortality=deaths))


def occurrence_exposure_rates(moves: Labelled, exposure: Values) -> xr.DataArray:
    """`multistate.occurrence_exposure_rates`, from moves and each origin's person-years."""
    table = as_square("moves", moves, optional=...)
    years: Any = _by_origin("exposure", exposure, table)
    with _naming(table):
        return _like(table, "rate", multistate.occurrence_exposure_rates(table.to_numpy(), years))


def transition_probabilities(
    rates: Labelled, width: float, *, model: str = "exponential", mortality: Values | None = None
) -> xr.DataArray:
    """`jaxmig.transition_probabilities`, by origin, destination and any other dimensions."""
    verb = multistate.transition_probabilities
    return _over_interval(verb, "probability", rates, width, model, mortality)


def sojourn_times(
    rates: Labelled, width: float, *, model: str = "exponential", mortality: Values | None = None
) -> xr.DataArray:
    """`multistate.sojourn_times`, by origin, destination and any other dimensions."""
    return _over_interval(multistate.sojourn_times, "years", rates, width, model, mortality)


def transition_rates(
    probabilities: Labelled, width: float, *, model: str = "exponential", clip: bool = False
) -> xr.DataArray:
    """`jaxmig.transition_rates`. With `clip`, a note says how far the probabilities are missed."""
    table = as_square("probabilities", probabilities, optional=...)
    with _naming(table):
        found = multistate.transition_rates(table.to_numpy(), width, model=model, clip=clip)
    rates = _like(table, "rate", found)
    if clip:
        miss = float(abs(transition_probabilities(rates, width, model=model) - table).max())
        note = f"With negative rates set to zero, a probability is off by at most {miss:.2g}."
        rates.attrs["notes"].append(note)
    return rates


def rescale_probabilities(
    probabilities: Labelled,
    width: float,
    new_width: float = 1,
    *,
    model: str = "exponential",
    clip: bool = False,
) -> xr.DataArray:
    """`multistate.rescale_probabilities`: for `new_width` years, from those for `width`."""
    rates = transition_rates(probabilities, width, model=model, clip=clip)
    return transition_probabilities(rates, new_width, model=model)


def generation_distribution(rates: Labelled) -> xr.Dataset:
    """`generation` by origin, and `distribution` by origin and destination."""
    table = as_square("rates", rates, optional=...)
    with _naming(table):
        parts = multistate.generation_distribution(table.to_numpy())
    variables = {
        "generation": (table.dims[:-1], np.asarray(parts.generation)),
        "distribution": (table.dims, np.asarray(parts.distribution)),
    }
    return to_dataset(variables, table.coords, converged=None, notes=notes_of(table))


def migrant_pool(
    generation: Labelled, attraction: Values, *, returns: bool = False
) -> xr.DataArray:
    """`multistate.migrant_pool`, from rates of leaving and weights of destinations."""
    leaving = as_array("generation", generation, ["origin"], optional=...)
    table = leaving.expand_dims(destination=labels_of(leaving, "origin"), axis=-1)
    weights: Any = _by_origin("attraction", attraction, table)
    with _naming(table):
        rates = multistate.migrant_pool(leaving.to_numpy(), weights, returns=returns)
    return _like(table, "rate", rates)


def _by_age(rates: Any, **others: Any) -> tuple[xr.DataArray, np.ndarray, list[Any]]:
    table = as_square("rates", rates, ("age", *PAIR))
    if table["age"].dtype.kind not in "iuf":
        raise InputError("The ages of `rates` must be the groups' starts, as numbers.")
    table = table.sortby("age")
    widths = np.diff(table["age"].to_numpy())
    return table, widths, [_by_origin(name, value, table) for name, value in others.items()]


def life_table(rates: Labelled, mortality: Values, *, model: str = "exponential") -> xr.Dataset:
    """`multistate.life_table`, from rates by age, origin and destination, and death rates.

    The widths follow from the ages, and the last group is open.
    """
    table, widths, (deaths,) = _by_age(rates, mortality=mortality)
    with _naming(table):
        life = multistate.life_table(table.to_numpy(), deaths, widths, model=model)
    born = ("survivors", "person_years", "expectancy_by_birthplace")
    starts = dict.fromkeys(born, "birthplace") | {"expectancy_by_residence": "origin"}
    variables = {
        name: (("age", start, "residence"), np.asarray(getattr(life, name)))
        for name, start in starts.items()
    }
    places = dict.fromkeys(("birthplace", "origin", "residence"), labels_of(table, "origin"))
    return to_dataset(
        variables, {"age": table["age"], **places}, converged=None, notes=notes_of(table)
    )


def stable_population(
    rates: Labelled, mortality: Values, fertility: Values, *, model: str = "exponential"
) -> xr.Dataset:
    """The blocks of `multistate.growth_matrix`, with `multistate.stable_population`.

    `rates` is by age, origin and destination; `mortality` and `fertility` (births of the same sex)
    are by age and region.
    """
    table, widths, (deaths, births) = _by_age(rates, mortality=mortality, fertility=fertility)
    if len(set(widths)) != 1:
        raise InputError("A growth matrix needs two or more age groups, all of one width.")
    with _naming(table):
        growth = multistate.growth_matrix(table.to_numpy(), deaths, births, widths[0], model=model)
    stable = multistate.stable_population(growth)
    variables = {
        "survival": (table.dims, np.asarray(growth.survival)),
        "births": (table.dims, np.asarray(growth.births)),
        "growth_factor": float(stable.growth_factor),
        "growth_rate": float(stable.growth_rate),
        "distribution": (("age", "region"), np.asarray(stable.distribution)),
    }
    coords = {**table.coords, "region": labels_of(table, "origin")}
    return to_dataset(variables, coords, converged=None, notes=notes_of(table))
