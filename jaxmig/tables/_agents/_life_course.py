"""The labelled parameters of life histories, as the arrays that the simulation takes."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._axes import PAIR
from ..._checks import check_shares
from ..._errors import InputError, listed
from ...agents import StagedDecision, age_bounds
from ...io import parse_sex, role_of
from ...schedules import RogersCastro
from .._core import (
    Labelled,
    Values,
    align,
    as_array,
    as_square,
    labels_of,
    named_dims,
    notes_of,
    parts_of,
    period_length,
    start_of,
    values_on,
)
from ._dates import birth_years
from ._mortality import Cohort, death_rates
from ._population import WIDTH, People

Decision = StagedDecision | Labelled

FIELDS = tuple(field.name for field in dataclasses.fields(StagedDecision))
# The ages over which a standard schedule's mean is made equal to a crude rate.
_LIFE = 80


def _parameters(decision: Any) -> xr.Dataset | None:
    """The decision's fields, and any `share`, each a scalar or on one dimension of groups."""
    if decision is None:
        return None
    if isinstance(decision, StagedDecision):
        decision = {name: np.asarray(getattr(decision, name)) for name in FIELDS}
    if isinstance(decision, pd.DataFrame):
        labels = [name for name in decision if name not in (*FIELDS, "share")]
        if len(labels) > 1 and all(name in decision for name in FIELDS):
            raise InputError(f"`decision` may have one column of groups, and has {listed(labels)}.")
        if len(labels) == 1:
            decision = decision.set_index(labels[0])
        elif len(decision) == 1 and isinstance(decision.index, pd.RangeIndex):
            decision = decision.iloc[0]
    if not isinstance(decision, Mapping | pd.DataFrame | pd.Series):
        raise InputError(f"`decision` must be a table or a dict of {', '.join(FIELDS)}.")
    if absent := [name for name in FIELDS if name not in decision]:
        raise InputError(f"`decision` lacks {listed(absent)}.")
    given = {}
    for name in (name for name in (*FIELDS, "share") if name in decision):
        value = decision[name]
        if np.ndim(value) == 0 and not isinstance(value, Mapping):
            value = xr.DataArray(value)
        else:
            value = as_array(name, value, named_dims(value)[:1] or ["group"])
        if value.dtype.kind not in "iuf":
            raise InputError(f"`{name}` of the decision must hold numbers.")
        given[name] = value
    return xr.Dataset(given)


def _split(people: People, shares: xr.DataArray) -> People:
    by = str(shares.dims[0])
    if not np.all(shares >= 0) or abs(float(shares.sum()) - 1) > 1e-4:
        raise InputError(f"The decision's `share` must sum to 1 over {by}, and not be negative.")
    counts = np.outer(shares, people.counts)
    return dataclasses.replace(people, counts=counts, by=by, groups=labels_of(shares, by))


def _on(name: str, value: Any, people: People, last: dict[str, Any], fill: Any) -> np.ndarray:
    """`value` with the axes group, origin and `last`, of length 1 where it does not vary."""
    if np.ndim(value) == 0 and not isinstance(value, Mapping):
        return np.full((1, 1, 1), float(value))
    optional = [*people.on, "origin"]
    if len(named_dims(value)) < 2 and isinstance(value, pd.DataFrame) and value.shape[1] > 2:
        optional, value = (), as_array(name, value, ("origin", *last), fill=fill)
    array = as_array(
        name, value, (*(() if optional else ("origin",)), *last), optional=optional, fill=fill
    )
    on = people.on | {"origin": people.regions} | last
    on = {dim: labels for dim, labels in on.items() if dim in array.dims}
    array = align(name, array, fill=fill, extra="ignore" if fill is None else "error", **on)
    dims = (people.by or "group", "origin", *last)
    return array.expand_dims([dim for dim in dims if dim not in on]).transpose(*dims).to_numpy()


def _revealed(shares: np.ndarray, people: People, notes: list[str]) -> np.ndarray:
    """Utilities that give the preferences' shares among the destinations abroad."""
    abroad = shares * (1 - np.eye(len(shares)))
    if (empty := abroad.sum(1) == 0).any():
        names = listed(np.array(people.regions)[empty])
        notes.append(f"Nobody prefers to leave {names}; any who do may go anywhere.")
        abroad[empty] = 1
    with np.errstate(divide="ignore"):
        return np.log(abroad)


def _group_column(persons: pd.DataFrame, named: Sequence[str], mortality: Any) -> str | None:
    """The first column of the persons by which a parameter varies."""
    named = [name for name in named if name not in PAIR]
    for dim in named_dims(mortality):
        if role_of(dim) == "sex":
            named += [name for name in persons.columns if role_of(name) == "sex"]
        elif role_of(dim) is None:
            named.append(dim)
    return next((name for name in named if name in persons), None)


def _staged(given: xr.Dataset, people: People) -> tuple[People, StagedDecision]:
    """The decision on the people's groups, into which its shares split them if they have none."""
    if given.dims and people.by is None:
        if people.persons is not None or "share" not in given:
            (dim,) = given.dims
            raise InputError(
                f"`decision` is by {dim}. Give the population by {dim} too, or give the "
                "decision a `share` for each."
            )
        people = _split(people, given["share"])
    values = (
        values_on("decision", x, extra="ignore", **people.on) if x.ndim else float(x)
        for x in (given[name] for name in FIELDS)
    )
    return people, StagedDecision(*values)


def _standard_rates(
    shares: np.ndarray, width: float, edges: np.ndarray, notes: list[str]
) -> np.ndarray:
    """Each origin's crude rate of leaving, spread over age: `[origin, age]`."""
    schedule = RogersCastro.standard()
    profile = np.asarray(schedule.grouped(edges)) * _LIFE / float(schedule.gmr(0, _LIFE))
    notes.append(
        f"Rates of leaving are each origin's share of emigrants over {width:g} years, "
        f"spread over the ages 0 to {_LIFE} by Rogers and Castro's standard schedule."
    )
    return np.outer(np.maximum(1 - np.diagonal(shares), 0) / width, profile)


def life_course(
    population: Values,
    utilities: Labelled | None,
    decision: Decision | None,
    *,
    preferences: Labelled | None,
    width: float | None,
    rates: Labelled | None,
    opportunities: Values | None,
    mortality: Values | None,
    ages: Sequence[float],
    born: Any,
    by: str | None,
    notes: list[str],
) -> tuple[People, dict[str, Any]]:
    """The cohort, and the other arguments of `simulate_histories` and `expected_histories`."""
    notes += notes_of(preferences, utilities, rates, decision, opportunities)
    # The notes of a whole WPP dataset are about its other variables.
    notes += [] if isinstance(mortality, xr.Dataset) else notes_of(mortality)
    edges = age_bounds(ages)
    table = None if preferences is None else as_square("preferences", preferences)
    given = _parameters(decision)
    dims = [] if given is None else [str(dim) for dim in given.dims]
    if len(dims) > 1:
        raise InputError(f"`decision` is by {listed(dims)}. Keep one kind of group.")
    if by is None and isinstance(population, pd.DataFrame):
        named = [*dims, *named_dims(utilities), *named_dims(rates), *named_dims(opportunities)]
        is_persons = "id" in [*population, population.index.name]
        by = _group_column(population, named, mortality if is_persons else None)
    people, staged = People.build(population, table, by, notes), None
    if given is not None:
        people, staged = _staged(given, people)

    places = {"destination": people.regions}
    model: dict[str, Any] = {"decision": staged, "rates": None, "ages": tuple(edges.tolist())}
    model["utilities"] = _on(
        "utilities", 0 if utilities is None else utilities, people, places, 0.0
    )
    if rates is not None:
        model["rates"] = _on("rates", rates, people, {"age": edges[:-1].tolist()}, None)
    if table is not None:
        shares: Any = table.to_numpy()
        with people.naming():
            check_shares("preferences", shares, PAIR)
        model["utilities"] = model["utilities"] + _revealed(shares, people, notes)
        if rates is None and staged is None:
            width = width or period_length(table, None, WIDTH, notes)
            model["rates"] = _standard_rates(shares, width, edges, notes)
    if opportunities is not None:
        model["opportunities"] = _on("opportunities", opportunities, people, places, 1.0)
    if mortality is not None:
        sex = (parts_of(population) | parts_of(table)).get("sex")
        year = None if table is None else start_of(table)
        cohort = Cohort(birth_years(born, people), year, sex and (parse_sex(sex) or sex))
        model["mortality"] = death_rates(mortality, people, edges, cohort, notes)
    return people, model
