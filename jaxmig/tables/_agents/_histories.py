"""Life histories, on labelled tables."""

import datetime
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import xarray as xr

from ... import agents
from ..._axes import PAIR
from ..._batching import Devices, Progress
from ..._errors import InputError
from ..._memory import require_room
from ...agents import AGES, check_persons, check_positive
from .._core import Labelled, Seed, Values, parts_of, seeded, to_dataset
from ._life_course import Decision, life_course
from ._population import People, coded, person_variables
from ._walk import SAMPLE, run_replicates

Date = str | datetime.date | np.datetime64

DAYS = 365.2425
_PERSON_BYTES = 100  # at the peak, with the tables made of them


def _dates(name: str, value: Any) -> np.ndarray:
    try:
        if np.asarray(value).dtype.kind in "biuf":
            raise ValueError
        dates = np.asarray(value, "datetime64[D]")
    except (TypeError, ValueError) as error:
        raise InputError(f"`{name}` must be a date such as 1997-02-16.") from error
    if np.isnat(dates).any():
        raise InputError(f"`{name}` has a missing date.")
    return dates


def _births(key: jax.Array, born: Any, people: People, size: int) -> np.ndarray | None:
    if born is None:
        has_dates = people.persons is not None and "born" in people.persons
        return (
            _dates("born", people.persons["born"])
            if people.persons is not None and has_dates
            else None
        )
    if not (isinstance(born, int | np.integer) or (isinstance(born, str) and born.isdecimal())):
        return np.broadcast_to(_dates("born", born), size)
    if not 1 <= int(born) <= 9000:
        raise InputError(f"`born` is {born}; give a year such as 1997, or a date.")
    first, last = (np.datetime64(f"{int(born) + k:04}-01-01") for k in (0, 1))
    days = jax.random.randint(key, (size,), 0, int((last - first).astype(int)), np.int32)
    return first + np.asarray(days)


def _summaries(histories: agents.Histories) -> dict[str, jax.Array]:
    return {
        "flows": histories.flows(),
        "age_profile": histories.age_profile(),
        "first_moves": histories.age_profile(first=True),
        "occupancy": histories.occupancy(),
    }


def _again(arguments: dict[str, Any], key: jax.Array) -> tuple[dict[str, jax.Array], jax.Array]:
    histories = agents.simulate_histories(key, **arguments, throw=False)
    return _summaries(histories), histories.valid


def _dataset(
    summaries: dict[str, Any],
    people: People,
    ages: Sequence[float],
    leading: dict[str, Any],
    preferences: Labelled | None,
    notes: list[str],
) -> xr.Dataset:
    edges = pd.to_numeric(np.array(ages), downcast="signed")
    edges = edges.astype(int) if edges.dtype.kind == "i" else edges
    axes = {"flows": PAIR, "occupancy": ("exact_age", "residence")}
    # A cohort's moves belong to no period, but they are those of the preferences' people.
    coords = parts_of(preferences) | leading | people.on
    coords |= dict.fromkeys((*PAIR, "residence"), people.regions)
    coords |= {"age": edges[:-1], "width": ("age", np.diff(edges)), "exact_age": edges}
    variables = {name: (axes.get(name, ["age"]), values) for name, values in summaries.items()}
    # Histories that are not valid have raised an error by now.
    return to_dataset(
        variables, coords, leading=(*leading, *people.on), converged=True, notes=notes
    )


def simulate_histories(
    key: Seed,
    population: Values,
    utilities: Labelled | None = None,
    decision: Decision | None = None,
    *,
    preferences: Labelled | None = None,
    width: float | None = None,
    rates: Labelled | None = None,
    ages: Sequence[float] = AGES,
    born: int | Date | Sequence[Date] | None = None,
    end_age: float | None = None,
    end_date: Date | None = None,
    by: str | None = None,
    size: int | None = None,
    replicates: int | None = None,
    chunk_size: int | None = None,
    devices: Devices = None,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Follow a cohort's moves in continuous time; see `jaxmig.simulate_histories`.

    Args:
        key: A JAX key, or a seed.
        population: Persons by region, and perhaps by one kind of group, such as skill. Or a person
            table, with `id`, `residence` and perhaps `born`.
        utilities: By destination, and perhaps by origin and group. What is left out is 0.
        decision: The fields of `StagedDecision`, each a number or by group, in a table, Dataset or
            dict. With a `share` for each group, it splits a population that has no groups.
        preferences: Shares by origin and destination, as for `allocate`. Emigrants choose by them,
            and `utilities` add to their logarithms. Without `decision` and `rates`, they also
            give the rates of leaving, on Rogers and Castro's standard schedule.
        width: The years that `preferences` cover. By default those of the flows behind them, or 5.
        rates: Yearly rates of leaving by `age`, and perhaps by origin and group.
        ages: The bounds of the age groups.
        born: Everyone's date of birth, or a year over which the births are spread.
        end_age: An earlier age at which observation ends.
        end_date: A date on which it ends.
        by: The column of a person table that gives the group.
        size: Simulate a sample of this many persons.
        replicates: As in `jaxmig.agents.replicate`, like `chunk_size`, `devices` and `progress`.

    Returns:
        `flows`, `age_profile`, `first_moves` and `occupancy`, by `replicate` if asked for. The
        persons and moves are those of the first replicate; `person_table`, `episodes` and
        `frequent_paths` read them.
    """
    key, notes = seeded(key), []
    people, model = life_course(
        population, utilities, decision, preferences, rates, ages, width, by, notes
    )
    people = people.whole(size, notes)
    total = int(people.counts.sum())
    check_persons("population", total)
    require_room(f"The histories of {total:,} persons", _PERSON_BYTES * total, SAMPLE)
    if replicates is not None:
        check_positive("replicates", replicates)
    births = _births(jax.random.fold_in(key, 2**31 - 1), born, people, total)
    end: Any = end_age
    if end_date is not None:
        if births is None:
            raise InputError("`end_date` needs dates of birth: give `born`.")
        end = (_dates("end_date", end_date) - births).astype(float) / DAYS
        if young := np.count_nonzero(end < ages[0]):
            notes.append(f"{young:,} persons are under {ages[0]:g} at the end, and make no move.")
        end = np.minimum(np.maximum(end, ages[0]), np.inf if end_age is None else end_age)
    model |= {"end_age": end, "by": people.by}
    own = key if replicates is None else jax.random.fold_in(key, 0)
    with people.naming():
        first = agents.simulate_histories(own, people.population, **model)
    count = int(first.moves.count)

    if replicates is None or replicates == 1:
        summaries = {
            name: x if replicates is None else x[None] for name, x in _summaries(first).items()
        }
    else:
        # No replicate's moves come near twice the first's; a power of two spares compilations.
        model |= {"population": first.agents, "capacity": 2 ** (2 * count + 1000).bit_length()}
        options = {"chunk_size": chunk_size, "devices": devices, "progress": progress}
        kept = people.counts.size * (len(people.regions) + len(ages))
        summaries, valid = run_replicates(
            eqx.Partial(_again, model), key, replicates, kept=kept, working=32 * total, **options
        )
        if not valid.all():
            raise InputError("A replicate has over twice the moves of the first. Raise `size`.")

    leading = {} if replicates is None else {"replicate": range(replicates)}
    variables = person_variables(people)
    variables["person_end_age"] = xr.Variable("person", np.broadcast_to(first.end_age, total))
    if births is not None:
        variables["person_born"] = xr.Variable("person", births.astype("datetime64[s]"))
    if model["decision"] is not None:
        for name, age in zip(("attitude", "planning", "abandoned"), first.stages(), strict=False):
            variables[f"person_{name}_age"] = xr.Variable(
                "person", np.where(np.isinf(age), np.nan, age)
            )
    moves = jax.tree.map(np.asarray, first.moves)
    order = np.argsort(moves.person[:count], kind="stable")
    for name in ("person", "number", "age"):
        variables[f"move_{name}"] = xr.Variable("move", getattr(moves, name)[order])
    for name in PAIR:
        variables[f"move_{name}"] = coded("move", getattr(moves, name)[order], people.regions)
    result = _dataset(summaries, people, model["ages"], leading, preferences, notes)
    return result.assign(variables).assign_attrs(scale=people.scale)


def expected_histories(
    population: Values,
    utilities: Labelled | None = None,
    decision: Decision | None = None,
    *,
    preferences: Labelled | None = None,
    width: float | None = None,
    rates: Labelled | None = None,
    ages: Sequence[float] = AGES,
    by: str | None = None,
) -> xr.Dataset:
    """The means of `simulate_histories`' summaries; see `jaxmig.agents.expected_histories`.

    With a `decision`, the result also has the `density` of first emigration and the share in each
    of the `stages`, by exact age.
    """
    notes: list[str] = []
    people, model = life_course(
        population, utilities, decision, preferences, rates, ages, width, by, notes
    )
    with people.naming():
        means = agents.expected_histories(people.counts, **model)
    names = ("flows", "age_profile", "first_moves", "occupancy")
    summaries = {name: getattr(means, name) for name in names}
    result = _dataset(summaries, people, model["ages"], {}, preferences, notes)
    if (staged := model["decision"]) is not None:
        dims = (*(people.on if any(x.ndim for x in jax.tree.leaves(staged)) else ()), "exact_age")
        result["density"] = dims, np.array(staged.density(ages, start_age=ages[0]))
        result["stages"] = (*dims, "stage"), np.array(staged.occupancy(ages, start_age=ages[0]))
        result = result.assign_coords(stage=list(agents.STAGES))
    return result
