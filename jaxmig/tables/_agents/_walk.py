"""The walk under quotas, on labelled tables."""

from dataclasses import replace
from typing import Any, Unpack

import equinox as eqx
import jax
import numpy as np
import xarray as xr

from ... import agents
from ..._axes import PAIR
from ..._batching import Devices, Progress
from ..._errors import InputError
from ..._memory import require_room
from ..._notes import routine, to_check
from ...agents import check_fitted, check_persons, check_positive, check_walk
from .._core import (
    USUAL_LENGTH,
    Groups,
    Labelled,
    ReturnOptions,
    Seed,
    Values,
    align,
    align_quotas,
    as_array,
    as_square,
    by_origin,
    named_dims,
    notes_of,
    parts_of,
    period_length,
    seeded,
    start_of,
    stated_length,
    to_dataset,
)
from .._flows._stocks import one_sex
from ._natives import exemption
from ._population import SAMPLE_ADVICE, WIDTH, People, coded, person_variables
from ._replicates import run_replicates


class WalkOptions(ReturnOptions, total=False):
    """The options of `simulate` and `simulate_counts`, which the first of these explains."""

    blocs: Groups | None
    rounds: int | None
    may_stay: bool
    diversion: Values | None
    periods: int | None
    width: int | None
    start: int | None
    diaspora: float | None
    stocks: Labelled | None
    by: str | None
    by_group: bool
    size: int | None
    replicates: int | None
    chunk_size: int | None
    devices: Devices
    progress: Progress | None


def _with_birthplaces(
    people: People, stocks: Labelled | None, year: int | None, sex: str | None, notes: list[str]
) -> People:
    if people.by == "birthplace":
        if stocks is not None:
            raise InputError("`population` is by birthplace already, so leave out `stocks`.")
        return people
    if people.by is not None or people.persons is not None:
        raise InputError("Birthplaces cannot be added to groups of another kind or to persons.")
    abroad = np.zeros((len(people.regions),) * 2)
    if stocks is None:
        text = (
            "Everyone is taken to be born where they live at the start. Give `stocks` (--stocks) "
            "to tell their birthplaces."
        )
        notes.append(to_check(text))
    else:
        on: dict[str, Any] = dict.fromkeys(("birthplace", "residence"), people.regions)
        table = as_array("stocks", stocks, tuple(on), optional=("year", "sex"), fill=0.0)
        notes += notes_of(table)
        table = one_sex(table, sex)
        if "year" in table.dims:
            table = table.sortby("year").sel(year=year or 9999, method="nearest")
            notes.append(f"Birthplaces come from the stocks of {int(table['year'])}.")
        abroad = align("stocks", table, fill=0.0, extra="drop", notes=notes, **on).to_numpy()
        abroad = abroad * (1 - np.eye(len(abroad)))
    if not np.all(abroad >= 0):
        raise InputError("`stocks` must not be negative or missing.")
    if (over := abroad.sum(0) > people.counts).any():
        raise InputError(f"{people.regions[np.argmax(over)]} has more foreign-born than residents.")
    counts = abroad + np.diag(people.counts - abroad.sum(0))
    return replace(people, counts=counts, by="birthplace", groups=people.regions)


def _fields(result: agents.Counts) -> dict[str, jax.Array]:
    names = ("table", "rejected", "stocks", "unfilled", "valid")
    totals = {"refused_later": result.refused_later, "exempt": result.exempt}
    return {name: getattr(result, name) for name in names} | {
        name: table.sum(-2) for name, table in totals.items() if table is not None
    }


def _counts(arguments: dict[str, Any], key: jax.Array, quota: Any = None) -> dict[str, jax.Array]:
    arguments = arguments if quota is None else arguments | {"quota": quota}
    return _fields(agents.simulate_counts(key, **arguments, throw=False))


def _walk(
    key: Seed,
    population: Values,
    preferences: Labelled,
    quota: Values | None,
    persons: bool,
    *,
    blocs: Groups | None = None,
    rounds: int | None = 1,
    may_stay: bool = True,
    diversion: Values | None = None,
    exempt_returns: bool | None = None,
    returns: Values | None = None,
    periods: int | None = None,
    width: int | None = None,
    start: int | None = None,
    diaspora: float | None = None,
    stocks: Labelled | None = None,
    by: str | None = None,
    by_group: bool = False,
    size: int | None = None,
    replicates: int | None = None,
    chunk_size: int | None = None,
    devices: Devices = None,
    progress: Progress | None = None,
) -> xr.Dataset:
    key, notes = seeded(key), notes_of(preferences)
    named = named_dims(preferences)
    by = by or (
        next((n for n in named if n in named_dims(population)), None) if len(named) > 2 else None
    )
    if by is None and diaspora is not None and "birthplace" in named_dims(population):
        by = "birthplace"
    table = as_square("preferences", preferences, optional=[by] if by else ())
    people = People.build(population, table, by, notes)
    start = start_of(table) if start is None else start
    if periods is not None or stated_length(table):
        width = period_length(table, width, WIDTH, notes)
    if diaspora is not None or stocks is not None:
        people = _with_birthplaces(people, stocks, start, parts_of(table).get("sex"), notes)
    people = people.whole(size, notes)
    if people.by in table.dims:
        peopled: dict[Any, Any] = {
            people.by: [g for g, n in zip(people.groups, people.counts.sum(1), strict=True) if n]
        }
        # Only a group that has nobody in it can do without preferences.
        align("preferences", table, extra="ignore", **peopled)
        table = align(
            "preferences", table, fill=1 / len(people.regions), extra="ignore", **people.on
        )
    quotas = align_quotas(quota, blocs, people.regions, notes, optional=("scenario",), years=width)
    places = quotas.places * people.scale
    if size is not None and np.isfinite(places).any():
        places = np.where(
            False if quotas.pools is None else quotas.pools >= 0, places, places.round()
        )
        notes.append(routine("The quotas are scaled to the sample, and rounded to whole places."))

    rules = {"rounds": rounds, "may_stay": may_stay, "blocs": quotas.blocs, "pools": quotas.pools}
    said = [] if quota is None else notes
    shares, exempt = exemption(people, table, preferences, exempt_returns, returns, said)
    rules |= {"exempt": exempt, "diversion": by_origin("diversion", diversion, people.regions)}
    first = places[0] if quotas.leading else places
    arguments: dict[str, Any] = {
        "population": people.counts,
        "preferences": shares,
        "quota": first,
    }
    arguments |= rules | {
        "periods": periods,
        "diaspora": diaspora,
        "by_group": by_group and bool(people.by),
    }
    with people.naming():
        check_walk(people.counts, shares, first, diaspora=diaspora, periods=periods, **rules)
    if persons:
        check_persons("population", total := int(people.counts.sum()))
        require_room(
            f"A list of {total:,} persons", (14 + 4 * (periods or 1)) * total, SAMPLE_ADVICE
        )
    if replicates is not None:
        check_positive("replicates", replicates)

    own = key if replicates is None and not quotas.leading else jax.random.fold_in(key, 0)
    walk = None
    if persons:
        listed = arguments.copy()
        listed["population"] = people.population
        walk = agents.simulate(own, **listed, by=people.by)
    leading = quotas.leading | ({} if replicates is None else {"replicate": range(replicates)})
    if quotas.leading or (replicates or 1) > 1:
        cells = people.counts.size * len(people.regions)
        kept = (2 * cells if by_group else 3 * len(people.regions) ** 2) * (periods or 1)
        drawn = run_replicates(
            eqx.Partial(_counts, arguments),
            key,
            replicates or 1,
            kept=kept * (len(places) if quotas.leading else 1),
            working=cells,
            scenarios=places if quotas.leading else None,
            chunk_size=chunk_size,
            devices=devices,
            progress=progress,
        )
    else:
        drawn = _counts(arguments, own) if walk is None else _fields(walk)
    check_fitted(None, np.asarray(drawn["valid"]))

    about = parts_of(table) | people.sampled(table)
    if periods is not None and width:
        leading |= {"year0": np.arange(periods) * width + (start or 0)}
        about["year1"] = ("year0", np.add(leading["year0"], width))
    elif start is not None:
        about |= {"year0": start} | ({"year1": start + width} if width else {})
    variables = _variables(drawn, leading, people, by_group, quotas.dims)
    result = to_dataset(variables, about, converged=np.all(drawn["valid"]), notes=notes)
    result["quota"] = ((*quotas.leading, *quotas.dims), places)
    if walk is not None:
        paths = walk.paths
        result = result.assign(person_variables(people))
        for name in ("preference", "residence"):
            codes = np.asarray(getattr(paths, name))
            dims = ("person",) if periods is None else ("year0", "person")
            result[f"person_{name}"] = coded(dims, codes if periods else codes[0], people.regions)
    return result.assign_attrs(width=width or USUAL_LENGTH, scale=people.scale)


def _variables(
    drawn: dict[str, Any],
    leading: dict[str, Any],
    people: People,
    by_group: bool,
    quota_dims: tuple[str, ...],
) -> dict[str, xr.DataArray]:
    regions = dict.fromkeys(PAIR, people.regions)
    coords = leading | people.on | regions

    def variable(name: str, *dims: str) -> xr.DataArray:
        on = {dim: coords[dim] for dim in (*leading, *dims)}
        shape = [len(labels) for labels in on.values()]
        return xr.DataArray(np.require(drawn[name], requirements="W").reshape(shape), on, list(on))

    dims = (*(people.on if by_group else ()), *PAIR)
    table = variable("table", *dims)
    flows = table.copy(data=table.to_numpy() * ~np.eye(len(people.regions), dtype=bool))
    return {
        "table": table,
        "flows": flows,
        "rejected": variable("rejected", *dims),
        "arrivals": flows.sum("origin"),
        "departures": flows.sum("destination"),
        "population": variable("stocks", *people.on, "destination"),
        "unfilled": variable("unfilled", *quota_dims),
        **{
            name: variable(name, *dims[:-2], "destination")
            for name in ("refused_later", "exempt")
            if name in drawn
        },
    }


def simulate_counts(
    key: Seed,
    population: Values,
    preferences: Labelled,
    quota: Values | None = None,
    **options: Unpack[WalkOptions],
) -> xr.Dataset:
    """The walk of `simulate` without its persons, for a population of any size."""
    return _walk(key, population, preferences, quota, False, **options)


def simulate(
    key: Seed,
    population: Values,
    preferences: Labelled,
    quota: Values | None = None,
    **options: Unpack[WalkOptions],
) -> xr.Dataset:
    """Let each person draw a preference and apply; see `jaxmig.simulate`.

    Args:
        key: A JAX key, or a seed.
        population: Persons by region, and perhaps by one kind of group, such as birthplace or
            skill. Or a person table, with `id` and `residence`.
        preferences: Shares by origin and destination, and perhaps by that group.
        quota: As in `allocate`. It may have a `scenario` dimension; scenarios share their random
            numbers.
        **options: `blocs`, `rounds`, `may_stay`, `diversion`, `exempt_returns` and `returns`, as in
            `allocate`. Birthplaces as groups also tell who returns, if `exempt_returns` is True.
            `periods`, `diaspora`, `by`
            and `by_group`, as in `jaxmig.simulate`. `start` and `width` date the periods; by
            default they are those of the flows behind the preferences. `stocks` gives the
            foreign-born by birthplace and residence. `size` simulates a sample, with the quotas
            scaled to it. `replicates`, `chunk_size`, `devices` and `progress` are as in
            `jaxmig.agents.replicate`.

    Returns:
        `table`, `flows`, `rejected`, `arrivals`, `departures`, `population` and `unfilled`, by
        `scenario`, `replicate` and `year0` where those were asked for; and `quota`. The persons
        are those of the first scenario and replicate; `person_table` lists them. Where there are
        such persons, `refused_later` (after the first round) and `exempt` are by destination.
    """
    return _walk(key, population, preferences, quota, True, **options)
