"""Life histories, on labelled tables."""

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
from ._dates import DAYS, Date, as_dates, birth_dates
from ._life_course import Decision, life_course
from ._population import SAMPLE_ADVICE, People, coded, person_variables
from ._replicates import run_replicates

_PERSON_BYTES = 100  # at the peak, with the tables made of them
_AXES = {
    "flows": PAIR,
    "age_profile": ("age",),
    "first_moves": ("age",),
    "occupancy": ("exact_age", "residence"),
    "deaths": ("age", "residence"),
    "person_years": ("age", "residence"),
    "dead": ("exact_age", "residence"),
}


def _summaries(histories: agents.Histories) -> dict[str, jax.Array]:
    summaries = {
        "flows": histories.flows(),
        "age_profile": histories.age_profile(),
        "first_moves": histories.age_profile(first=True),
        "occupancy": histories.occupancy(),
    }
    if histories.death_age is None:
        return summaries
    return summaries | {"deaths": histories.deaths(), "person_years": histories.person_years()}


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
    if "deaths" in summaries:
        so_far = np.cumsum(np.asarray(summaries["deaths"]), -2)
        summaries = summaries | {"dead": np.insert(so_far, 0, 0, axis=-2)}
    # A cohort's moves belong to no period, but they are those of the preferences' people.
    coords = parts_of(preferences) | people.sampled(preferences) | leading | people.on
    coords |= dict.fromkeys((*PAIR, "residence"), people.regions)
    coords |= {"age": edges[:-1], "width": ("age", np.diff(edges)), "exact_age": edges}
    variables = {name: (axes, summaries[name]) for name, axes in _AXES.items() if name in summaries}
    # Histories that are not valid have raised an error by now.
    return to_dataset(
        variables, coords, leading=(*leading, *people.on), converged=True, notes=notes
    )


def _lives(
    histories: agents.Histories, people: People, births: np.ndarray | None
) -> dict[str, xr.Variable]:
    """The variables by `person` and by `move`, with each person's moves together."""

    def by_person(ages: Any) -> xr.Variable:
        return xr.Variable("person", np.where(np.isinf(ages), np.nan, ages))

    variables = person_variables(people)
    end, death = np.broadcast_to(histories.end_age, len(histories.agents)), histories.death_age
    variables["person_end_age"] = xr.Variable(
        "person", end if death is None else np.minimum(end, death)
    )
    if births is not None:
        variables["person_born"] = xr.Variable("person", births.astype("datetime64[s]"))
    if histories.model.decision is not None:
        stages = histories.stages()
        for name in ("attitude", "planning", "abandoned"):
            variables[f"person_{name}_age"] = by_person(getattr(stages, name))
    if death is not None:
        variables["person_death_age"] = by_person(death)
    moves = jax.tree.map(np.asarray, histories.moves)
    order = np.argsort(moves.person[: moves.count], kind="stable")
    for name in ("person", "number", "age"):
        variables[f"move_{name}"] = xr.Variable("move", getattr(moves, name)[order])
    for name in PAIR:
        variables[f"move_{name}"] = coded("move", getattr(moves, name)[order], people.regions)
    return variables


def simulate_histories(
    key: Seed,
    population: Values,
    utilities: Labelled | None = None,
    decision: Decision | None = None,
    *,
    preferences: Labelled | None = None,
    width: float | None = None,
    rates: Labelled | None = None,
    opportunities: Values | None = None,
    mortality: Values | None = None,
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
        opportunities: The factor by which a destination multiplies the opportunities to leave that
            it offers, perhaps by origin and group. What is left out is 1.
        mortality: Deaths a person-year: a number, or rates by any of age, region, sex, the group
            and `year0`, or the result of `io.read_wpp`. The age groups may be any. With `born`,
            the cohort lives through the periods; without it, it has the rates of the period in
            which the preferences start, or of WPP's last estimate.
        ages: The bounds of the age groups.
        born: Everyone's date of birth, or a year over which the births are spread.
        end_age: An earlier age at which observation ends.
        end_date: A date on which it ends.
        by: The column of a person table that gives the group.
        size: Simulate a sample of this many persons.
        replicates: As in `jaxmig.agents.replicate`, like `chunk_size`, `devices` and `progress`.

    Returns:
        `flows`, `age_profile`, `first_moves` and `occupancy`, by `replicate` if asked for. With
        `mortality`, the occupancy is that of the living, and there are also the `deaths` and
        `person_years` of each age group and the `dead` by each exact age, all by residence. The
        persons and moves are those of the first replicate; `person_table`, `episodes` and
        `frequent_paths` read them.
    """
    key, notes = seeded(key), []
    people, model = life_course(
        population,
        utilities,
        decision,
        preferences=preferences,
        width=width,
        rates=rates,
        opportunities=opportunities,
        mortality=mortality,
        ages=ages,
        born=born,
        by=by,
        notes=notes,
    )
    people = people.whole(size, notes)
    total = int(people.counts.sum())
    check_persons("population", total)
    require_room(f"The histories of {total:,} persons", _PERSON_BYTES * total, SAMPLE_ADVICE)
    if replicates is not None:
        check_positive("replicates", replicates)
    births = birth_dates(jax.random.fold_in(key, 2**31 - 1), born, people)
    end: Any = end_age
    if end_date is not None:
        if births is None:
            raise InputError("`end_date` needs dates of birth: give `born`.")
        end = (as_dates("end_date", end_date) - births).astype(float) / DAYS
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
    result = _dataset(summaries, people, model["ages"], leading, preferences, notes)
    return result.assign(_lives(first, people, births)).assign_attrs(scale=people.scale)


def expected_histories(
    population: Values,
    utilities: Labelled | None = None,
    decision: Decision | None = None,
    *,
    preferences: Labelled | None = None,
    width: float | None = None,
    rates: Labelled | None = None,
    opportunities: Values | None = None,
    mortality: Values | None = None,
    ages: Sequence[float] = AGES,
    born: int | Date | Sequence[Date] | None = None,
    by: str | None = None,
) -> xr.Dataset:
    """The means of `simulate_histories`' summaries; see `jaxmig.agents.expected_histories`.

    With a `decision`, the result also has the `density` of first emigration and the share in each
    of the `stages`, by exact age. With `mortality` too, the stage `died` holds those who died
    without having emigrated. `born` serves only to choose the periods of the death rates.
    """
    notes: list[str] = []
    people, model = life_course(
        population,
        utilities,
        decision,
        preferences=preferences,
        width=width,
        rates=rates,
        opportunities=opportunities,
        mortality=mortality,
        ages=ages,
        born=born,
        by=by,
        notes=notes,
    )
    with people.naming():
        means = agents.expected_histories(people.counts, **model)
    summaries = {name: x for name in _AXES if (x := getattr(means, name, None)) is not None}
    result = _dataset(summaries, people, model["ages"], {}, preferences, notes)
    if (staged := model["decision"]) is None:
        return result
    dims = (*people.on, "exact_age")
    shares = xr.Dataset(
        {
            "density": (dims, np.array(means.density)),
            "stages": ((*dims, "stage"), np.array(means.stages)),
        },
        {"stage": [*agents.STAGES, *(() if mortality is None else ("died",))]},
    )
    one_decision = not any(x.ndim for x in jax.tree.leaves(staged))
    if one_decision and opportunities is None and mortality is None:
        shares = shares.isel(dict.fromkeys(people.on, 0))
    return result.assign(shares.data_vars)
