"""Allocation under quotas, on labelled tables."""

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any, TypedDict, Unpack

import jax
import numpy as np
import pandas as pd
import xarray as xr

from ... import quota as arrays
from ..._axes import PAIR
from ..._errors import listed, naming
from .._core import (
    USUAL_LENGTH,
    Groups,
    Label,
    Labelled,
    Quotas,
    ReturnOptions,
    Values,
    align,
    align_quotas,
    as_array,
    as_square,
    by_origin,
    exempt_shares,
    fields,
    labels_of,
    meaning,
    notes_of,
    number_groups,
    one_period,
    same_people,
    stated_length,
    to_dataset,
    uses_quota,
    values_on,
)
from ._changes import change_quotas
from ._sentences import read_changes


class SolverOptions(TypedDict, total=False):
    """When a solver stops, and whether a failure raises or only sets `converged`."""

    tol: float | None
    max_steps: int
    throw: bool


class AllocationOptions(SolverOptions, ReturnOptions, total=False):
    """The options that `allocate` explains, and the other verbs on quotas share."""

    rounds: int | None
    may_stay: bool
    diversion: Values | None


@dataclass(frozen=True)
class Problem:
    """The labelled inputs of an allocation, as arrays on the same regions."""

    population: np.ndarray
    preferences: np.ndarray
    quotas: Quotas
    about: dict[str, xr.Variable]
    notes: list[str]
    options: dict[str, Any]  # as the array functions take them

    @classmethod
    def build(
        cls,
        population: Values,
        preferences: Labelled,
        quota: Values | None,
        blocs: Groups | None,
        options: AllocationOptions | None = None,
        optional: Sequence[str] = (),
    ) -> "Problem":
        table = as_square("preferences", preferences)
        regions, notes = labels_of(table, "origin"), notes_of(population, table)
        people = same_people("population", population, table, notes)
        people = as_array("population", people, ("origin",))
        people = values_on("population", people, extra="drop", notes=notes, origin=regions)
        shares = table.to_numpy()
        preferred = np.nan_to_num(people[:, None] * shares, posinf=0)
        quotas = align_quotas(
            quota,
            blocs,
            regions,
            notes,
            optional=optional,
            preferred=preferred,
            years=stated_length(table),
        )
        plain = {k: x for k, x in (options or {}).items() if k not in ReturnOptions.__annotations__}
        if options is not None:
            said = [] if quota is None else notes
            plain["exempt"] = exempt_shares(preferences, regions, options, said)
            plain["diversion"] = by_origin("diversion", options.get("diversion"), regions)
        return cls(people, shares, quotas, meaning(table), notes, plain)

    @property
    def coords(self) -> dict[str, Any]:
        places = dict.fromkeys(PAIR, self.quotas.regions)
        holders = {"holder": ("destination", self.quotas.holders)}
        return {**places, **holders, **self.quotas.leading, **self.about}

    def naming(self) -> AbstractContextManager[None]:
        regions = self.quotas.regions
        on = dict.fromkeys((*PAIR, "row", "column"), regions)
        return naming(**on, **self.quotas.leading)

    def call(self, verb: Any, **options: Any) -> Any:
        """An array function's result, with NumPy arrays."""
        quotas = self.quotas
        inputs = self.population, self.preferences, quotas.places
        options = self.options | options
        with self.naming():
            return jax.device_get(verb(*inputs, blocs=quotas.blocs, pools=quotas.pools, **options))


_TABLES = ("preferred", "table", "flows", "applications", "recruitment", "rejected")
_TABLES += ("satisfied", "dissatisfied", "turned_away")


@jax.jit
def _derived(result: arrays.Allocation) -> dict[str, jax.Array]:
    return {name: getattr(result, name) for name in (*_TABLES, "arrivals", "departures")}


def _allocate(problem: Problem, **options: Any) -> xr.Dataset:
    result = problem.call(arrays.allocate, **options)
    derived, dims = jax.device_get(_derived(result)), problem.quotas.dims
    exempt = np.zeros_like(result.table) if result.exempt is None else result.exempt
    variables = {name: (PAIR, derived[name]) for name in _TABLES} | {
        "exempt": (PAIR, exempt),
        "arrivals": ("destination", derived["arrivals"]),
        "departures": ("origin", derived["departures"]),
        "population": ("destination", result.table.sum(0)),
        "quota": (dims, problem.quotas.places),
        **fields(result, {"unfilled": dims, "shadow_price": dims, "divergence": ()}),
    }
    status = {"converged": result.converged, "notes": problem.notes, "rule": options["rule"]}
    return to_dataset(variables, problem.coords, **status)


def allocate(
    population: Values,
    preferences: Labelled,
    quota: Values | None = None,
    *,
    blocs: Groups | None = None,
    rule: str = "lottery",
    **options: Unpack[AllocationOptions],
) -> xr.Dataset:
    """Send people to the places they prefer, as far as quotas allow; see `jaxmig.allocate`.

    Args:
        population: Persons by region.
        preferences: Shares by origin and destination, staying included.
        quota: Places by destination, or by origin and destination. What is left out is unlimited.
            A quota under a bloc's name is shared by its members.
        blocs: Free-movement blocs: each member's bloc, or each bloc's list of members.
        rule: `"lottery"` or `"entropy"`.
        **options: `rounds`, `may_stay`, `diversion`, `tol` and `max_steps`, as for arrays.
            `exempt_returns` says whether natives may return without a place. By default they may
            if it is known who they are: from preferences that flows by birthplace or type of move
            revealed, or from `returns`. That is the share of the movers who return, as a number or
            by origin and destination, or else another table of such flows.

    Returns:
        The fields and properties of `jaxmig.quota.Allocation`, and `quota`. The coordinate
        `holder` tells whose quota each destination draws on. A shared `quota` and its `unfilled`
        places are split among the members by their applications, so that they add up. The period
        and the sex of the preferences, where they have them, are coordinates too.
    """
    return _allocate(Problem.build(population, preferences, quota, blocs, options), rule=rule)


def what_if(
    population: Values,
    preferences: Labelled,
    quota: Values | None,
    changes: str | Sequence[str],
    *,
    blocs: Groups | None = None,
    rule: str = "lottery",
    **options: Unpack[AllocationOptions],
) -> xr.Dataset:
    """Allocate before and after a change of quota. The other arguments are those of `allocate`.

    Args:
        changes: One or more changes, made together: `"USA -10%"`, `"USA +50000"`,
            `"USA =1000000"`, `"USA closed"` or `"USA unlimited"`. In place of a destination, name
            a bloc, `all`, or a corridor as in `"MEX>USA -10%"`. A list such as `"AFG,IRN"` needs no
            bloc, and a number may be followed by "a year". Where there is no limit, a cut starts
            from the number admitted, and a rise changes nothing.

    Returns:
        The variables of `allocate` for the scenarios `"before"` and `"after"`; the `change` of the
        table; and its `level`, `substitution` and `diverted` (see `jaxmig.quota.effects`).
    """
    limits = np.inf if quota is None else quota
    problem = Problem.build(population, preferences, limits, blocs, options)
    before = _allocate(problem, rule=rule)
    quotas, notes = problem.quotas, []
    admitted = (before["flows"] - before["exempt"]).to_numpy()
    if quotas.blocs is not None:
        admitted = admitted * uses_quota(quotas.blocs)
    changes = [changes] if isinstance(changes, str) else list(changes)
    parsed, years = read_changes(changes), stated_length(as_square("preferences", preferences))
    if years is None and any(change.yearly for change in parsed):
        notes.append(
            f'The period has no stated length, so "a year" is one of {USUAL_LENGTH} years.'
        )
    quotas = change_quotas(quotas, parsed, admitted, years or USUAL_LENGTH, notes)
    after = _allocate(replace(problem, quotas=quotas), rule=rule)
    if rule == "lottery" and options.get("rounds", 1) == 1 and options.get("diversion") is None:
        notes.append(
            "In a lottery of one round the rejected stay at home. To see where else they would go, "
            "allow more rounds, give a diversion share or use the entropy rule."
        )

    change = (after["flows"] - before["flows"]).to_numpy()
    # What is left of a difference between equal flows is rounding, and would read as an effect.
    noise = max(1e-12, 8 * np.finfo(change.dtype).eps) * before["flows"].to_numpy()
    change = np.where(abs(change) <= noise, 0, change)
    if not change.any():
        notes.append("No flow changes: the change touches no quota that turns anyone away.")
    split = jax.device_get(arrays.effects(change))
    cancels = abs(np.diagonal(split.level)) <= noise.sum(1)
    level = np.where(cancels[:, None], 0, split.level)
    result = xr.concat([before, after], pd.Index(["before", "after"], name="scenario"))
    return result.assign(
        change=(PAIR, level + split.substitution),
        level=(PAIR, level),
        substitution=(PAIR, np.array(split.substitution)),
        diverted=("origin", np.maximum(split.substitution, 0).sum(1)),
    ).assign_attrs(notes=notes + before.attrs["notes"], what_if=changes)


def allocate_fixed(
    population: Values,
    preferences: Labelled,
    next_population: Values,
    *,
    rescale: bool = False,
    **options: Unpack[SolverOptions],
) -> xr.Dataset:
    """The most probable table with both margins fixed; see `jaxmig.quota.allocate_fixed`."""
    problem = Problem.build(population, preferences, None, None)
    regions, notes = problem.quotas.regions, problem.notes
    after = values_on(
        "next_population", next_population, extra="drop", notes=notes, destination=regions
    )
    with problem.naming():
        result = arrays.allocate_fixed(
            problem.population, problem.preferences, after, rescale=rescale, **options
        )
    if rescale:
        notes.append(f"Scaled next_population by {problem.population.sum() / after.sum():.8g}.")
    dims = {
        **dict.fromkeys(("preferred", "table", "flows"), PAIR),
        "origin_multiplier": "origin",
        "destination_multiplier": "destination",
        "divergence": (),
    }
    labels = dict.fromkeys(PAIR, regions) | problem.about
    return to_dataset(fields(result, dims), labels, converged=result.converged, notes=notes)


def arrivals_as_quotas(
    flows: Labelled,
    year0: int | None = None,
    *,
    blocs: Groups | None = None,
    regions: Iterable[Label] | None = None,
    **options: Unpack[ReturnOptions],
) -> xr.DataArray:
    """Quotas equal to each destination's arrivals in one period, by default the last.

    Args:
        flows: A flow table. If it says how long the period is, so does the result's coordinate
            `years`, and a model with longer or shorter periods scales the quotas.
        year0: The start of the period.
        blocs: As in `allocate`. Arrivals from a destination's own bloc are not counted.
        regions: The destinations wanted. One that the period lacks is unlimited.
        **options: `exempt_returns` and `returns`, as in `allocate`. The exempt are not counted.
    """
    table = one_period(flows, year0)
    own = labels_of(table, "origin")
    exempt = exempt_shares(table, own, options, [])
    groups = np.full(len(own), -1)
    if blocs is not None:
        groups, _ = number_groups("blocs", blocs, own, strict=False)
    counted = uses_quota(groups) * (1 if exempt is None else 1 - exempt)
    arrivals = (table * counted).sum("origin", skipna=False).reset_coords(drop=True)
    when = f" from {int(table['year0'])}" if "year0" in table.coords else ""
    but = "" if exempt is None else ", without the returns,"
    notes = [f"Took the arrivals of the period{when}{but} as the quotas."]
    if regions is not None:
        arrivals = align("flows", arrivals, fill=np.inf, extra="ignore", destination=regions)
        if free := labels_of(arrivals[np.isinf(arrivals.to_numpy())], "destination"):
            notes.append(f"That period lacks {listed(free)}: no quota there.")
    if years := stated_length(table):
        arrivals = arrivals.assign_coords(years=years)
    return arrivals.rename("quota").drop_attrs().assign_attrs(notes=notes)
