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
from ..._errors import InputError, naming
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
from ._calendar import Calendar, is_dated, years_of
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
    birth_rate: Values | None
    death_rate: Values | None
    demography: xr.Dataset | None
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
    names = ("table", "rejected", "stocks", "unfilled", "valid", "births", "deaths")
    totals = {"refused_later": result.refused_later, "exempt": result.exempt}
    return {name: x for name in names if (x := getattr(result, name)) is not None} | {
        name: table.sum(-2) for name, table in totals.items() if table is not None
    }


def _counts(arguments: dict[str, Any], key: jax.Array, quota: Any = None) -> dict[str, jax.Array]:
    arguments = arguments if quota is None else arguments | {"quota": quota}
    return _fields(agents.simulate_counts(key, **arguments, throw=False))


def _for_groups(table: xr.DataArray, people: People) -> xr.DataArray:
    """The preferences of the population's groups, if they differ by group."""
    if people.by not in table.dims:
        return table
    peopled: dict[Any, Any] = {
        people.by: [g for g, n in zip(people.groups, people.counts.sum(1), strict=True) if n]
    }
    # Only a group that has nobody in it can do without preferences.
    align("preferences", table, extra="ignore", **peopled)
    return align("preferences", table, fill=1 / len(people.regions), extra="ignore", **people.on)


def _vital_rates(
    people: People,
    calendar: Calendar,
    sex: str | None,
    demography: xr.Dataset | None,
    **rates: Values | None,
) -> dict[str, np.ndarray | None]:
    """The walk's `birth_rate` and `death_rate`, as given or from the `demography`."""
    if demography is not None:
        if any(rate is not None for rate in rates.values()):
            raise InputError("Give `demography`, or `birth_rate` and `death_rate`, but not both.")
        rates = dict(zip(rates, calendar.crude_rates(demography, sex), strict=True))
    if rates["birth_rate"] is not None and people.by and people.groups != people.regions:
        raise InputError(
            f"Children are natives, and have no {people.by} that can be told. With births, any "
            "groups must be the regions as birthplaces."
        )
    return {name: calendar.rate(name, rate, people.regions) for name, rate in rates.items()}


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
    birth_rate: Values | None = None,
    death_rate: Values | None = None,
    demography: xr.Dataset | None = None,
    by: str | None = None,
    by_group: bool = False,
    size: int | None = None,
    replicates: int | None = None,
    chunk_size: int | None = None,
    devices: Devices = None,
    progress: Progress | None = None,
) -> xr.Dataset:
    key, notes = seeded(key), notes_of(preferences)
    vital = {"demography": demography, "birth_rate": birth_rate, "death_rate": death_rate}
    if persons and any(x is not None for x in vital.values()):
        raise InputError("A list of persons has no births or deaths. Use `simulate_counts`.")
    named = [name for name in named_dims(preferences) if name != "year0"]
    by = by or (
        next((n for n in named if n in named_dims(population)), None) if len(named) > 2 else None
    )
    if by is None and diaspora is not None and "birthplace" in named_dims(population):
        by = "birthplace"
    optional = ["year0"] * is_dated(preferences) + ([by] if by else [])
    table = path = as_square("preferences", preferences, optional=optional)
    if "year0" in path.dims:
        table = path.sortby("year0").isel(year0=0)
        table.attrs = path.attrs | {"spacing": int(np.gcd.reduce(np.diff(path["year0"]))) or 5}
    people = People.build(population, table, by, notes)
    start = start_of(table) if start is None else start
    if periods is not None or stated_length(table) or "year0" in path.dims:
        width = period_length(table, width, WIDTH, notes)
    if periods is None and path.sizes.get("year0", 1) > 1 and start is not None and width:
        periods = max(int(years_of("preferences", path).max() - start) // width + 1, 1)
    if periods is not None:
        check_positive("periods", periods)
    calendar = Calendar(start, width or USUAL_LENGTH, periods or 1, notes)
    sex = parts_of(table).get("sex")
    if diaspora is not None or stocks is not None:
        people = _with_birthplaces(people, stocks, start, sex, notes)
    people = people.whole(size, notes)
    dated_quota = calendar.quotas(quota) if quota is not None and is_dated(quota) else quota
    quotas = align_quotas(
        dated_quota, blocs, people.regions, notes, optional=("scenario", "year0"), years=width
    )
    places = quotas.places * people.scale
    if size is not None and np.isfinite(places).any():
        places = np.where(
            False if quotas.pools is None else quotas.pools >= 0, places, places.round()
        )
        notes.append(routine("The quotas are scaled to the sample, and rounded to whole places."))

    rules = {"rounds": rounds, "may_stay": may_stay, "blocs": quotas.blocs, "pools": quotas.pools}
    said = [] if quota is None else notes
    given = table if "year0" in path.dims else preferences

    def terms(step: xr.DataArray, notes: list[str]) -> tuple[np.ndarray, Any]:
        return exemption(people, _for_groups(step, people), given, exempt_returns, returns, notes)

    shares, exempt = terms(table, said)
    rules |= {"exempt": exempt, "diversion": by_origin("diversion", diversion, people.regions)}
    leading = {dim: labels for dim, labels in quotas.leading.items() if dim != "year0"}
    timed = {k: x for k, x in _vital_rates(people, calendar, sex, **vital).items() if x is not None}
    if "year0" in path.dims:
        steps = calendar.in_force("preferences", path)
        timed["preferences"] = np.array([terms(step, [])[0] for step in steps])
        if isinstance(exempt, np.ndarray):
            said.append("The shares of returns are those of the first period throughout.")
    arguments: dict[str, Any] = {"preferences": shares, "quota": places[0] if leading else places}
    if "year0" in quotas.leading:
        timed["quota"] = arguments["quota"]
    # A walk without `periods` has no axis for them.
    arguments |= timed if periods else {name: x[0] for name, x in timed.items()}
    arguments |= rules | {"periods": periods, "diaspora": diaspora}
    arguments["by_period"] = tuple(timed) if periods else ()
    if "quota" in timed and not periods:
        places = places[:, 0] if leading else places[0]
    with people.naming(), naming(period=() if start is None else calendar.years("start")):
        check_walk(people.counts, **arguments)
    arguments |= {"population": people.counts, "by_group": by_group and bool(people.by)}
    if persons:
        check_persons("population", total := int(people.counts.sum()))
        require_room(
            f"A list of {total:,} persons", (14 + 4 * (periods or 1)) * total, SAMPLE_ADVICE
        )
    if replicates is not None:
        check_positive("replicates", replicates)

    scenarios = places if leading else None
    quota_dims = (*leading, *["year0"] * ("quota" in arguments["by_period"]), *quotas.dims)
    own = key if replicates is None and not leading else jax.random.fold_in(key, 0)
    walk = None
    if persons:
        listed = arguments.copy()
        listed["population"] = people.population
        walk = agents.simulate(own, **listed, by=people.by)
    leading |= {} if replicates is None else {"replicate": range(replicates)}
    if scenarios is not None or (replicates or 1) > 1:
        cells = people.counts.size * len(people.regions)
        kept = (2 * cells if by_group else 3 * len(people.regions) ** 2) * (periods or 1)
        drawn = run_replicates(
            eqx.Partial(_counts, arguments),
            key,
            replicates or 1,
            kept=kept * (1 if scenarios is None else len(scenarios)),
            working=cells,
            scenarios=scenarios,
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
    result["quota"] = (quota_dims, places)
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
            for name in ("refused_later", "exempt", "births", "deaths")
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
    """The walk of `simulate` without its persons, for a population of any size.

    It has three more options. `birth_rate` and `death_rate` are the events of one period for each
    resident: a number, or by region and perhaps `year0`. `demography`, as from
    `io.read_demography`, gives both in their place. Children are natives, and the result gains
    `births` and `deaths`.
    """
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
        preferences: Shares by origin and destination, and perhaps by that group. With a dimension
            `year0` each year's shares hold until the next, and `periods` by default covers them.
        quota: As in `allocate`. It may have a `scenario` dimension; scenarios share their random
            numbers. With `year0`, a place has each quota from that year until its next one.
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
