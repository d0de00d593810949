"""Life histories in continuous time (Willekens, complexity paper, section 4)."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._checks import Numbers, as_floats, check_shape, checkable, is_traced, require
from .._errors import InputError
from .._memory import require_room
from ._decision import StagedDecision
from ._events import draw_events
from ._inputs import MOST_PERSONS, as_key, check_persons, check_positive, known_size
from ._life_course import AGES, LifeCourse, life_course
from ._population import Agents, census, list_persons, strata_of
from ._summaries import Histories, groups_of

# The list stops growing by itself at this many moves a person.
_MOST_MOVES = 256


@functools.partial(jax.jit, static_argnums=(4, 5, 6))
def _draw(
    key: Array,
    population: Array | Agents,
    model: LifeCourse,
    end: Array | None,
    size: int,
    by: str | None,
    capacity: int,
) -> Histories:
    if not isinstance(population, Agents):
        population = list_persons(jnp.atleast_2d(population), size, by)
    fixed, end = jax.lax.stop_gradient((model, end))
    end = fixed.ages[-1] if end is None else jnp.minimum(end, fixed.ages[-1])
    seed = jax.random.bits(key, (2,), jnp.uint32)
    group = groups_of(population, by)
    moves, deaths = draw_events(seed, fixed, group, population.residence, end, capacity)
    valid = model.valid & (moves.count <= capacity) & jnp.all(end >= model.ages[0])
    return Histories(population, moves, end, valid, model, seed, by, deaths)


def simulate_histories(
    key: Array,
    population: Numbers | Agents,
    utilities: Numbers,
    decision: StagedDecision | None = None,
    *,
    rates: Numbers | None = None,
    opportunities: Numbers | None = None,
    mortality: Numbers | None = None,
    ages: Numbers = AGES,
    end_age: Numbers | None = None,
    by: str | None = None,
    capacity: int | None = None,
    throw: bool = True,
) -> Histories:
    """Follow a cohort's moves in continuous time (Willekens, complexity paper, sections 3 and 4).

    The first move comes from the staged `decision`. Later moves, or all of them if there is no
    decision, come at `rates` that are constant within age groups. A mover from i goes to j with
    the probability `exp(utility[i, j]) / sum over k ≠ i of exp(utility[i, k])`.
    `expected_histories` is the closed form.

    Args:
        key: A JAX random key. With it, a person has the same random numbers in every scenario.
        population: Whole persons, `[origin]` or `[group, origin]`; or Agents with a `residence`.
        utilities: `[destination]`, `[origin, destination]` or `[group, origin, destination]`;
            axes of length 1 broadcast. A policy adds to a utility, and `-inf` closes a border.
        decision: The stages of the first move, with scalars or one value a group.
        rates: Yearly rates of leaving: `[age]`, `[origin, age]` or `[group, origin, age]`. By
            default `decision.rates(ages)`, as in the paper; 0 allows no second move.
        opportunities: The paper's second kind of policy, shaped like `utilities`: the factor by
            which a destination multiplies the opportunities that it offers. 1 changes nothing.
            The decision's `departure_rate` and any given `rates` are multiplied by the mean factor
            over the origin's usual destinations, and the destinations are weighted by theirs.
        mortality: Deaths a person-year in the place of residence, shaped like `rates`. Death
            competes with every other event: with the same key, a person has the history that they
            have without deaths, up to their death.
        ages: The bounds of the age groups. Everyone is followed from the first to the last.
        end_age: An earlier age at which observation ends, for all or for each person.
        by: The name of the attribute that gives the group.
        capacity: The most moves that the result can list. By default it grows as needed; under
            jit or vmap it is 2 a person, plus 64. It does not change the draws.
        throw: If False, invalid traced input or too small a capacity sets `valid` to False, and
            the program holds no host callback.
    """
    if isinstance(population, Agents):
        shape, size = tuple(population.size_of(name) for name in strata_of(by)), len(population)
    else:
        population, _ = census(population, by, throw)
        shape, size = jnp.shape(population), known_size(population)
        by = (by or "group") if len(shape) == 2 else None
    if size is None:
        raise InputError(
            "The number of persons is not known under jit when `population` is an argument. "
            "Close over it, or pass Agents."
        )
    check_persons("population", size)
    options = {"rates": rates, "opportunities": opportunities, "mortality": mortality}
    model = life_course(shape, utilities, decision, **options, ages=ages, throw=throw)
    end, _ = as_floats(end_age=end_age, like=model.ages)
    if end is not None:
        end = end.astype(model.ages.dtype)
        check_shape("end_age", end, **({"person": size} if end.ndim else {}))
        if checkable(throw, end):
            start = np.asarray(ages, end.dtype)[0]
            message = f"`end_age` must be at least {start:g}, the first of `ages`"
            end = require(end, end, lambda x: x >= start, message, ["person"])
    if capacity is not None:
        check_positive("capacity", capacity)
    key = as_key(key)
    grows = capacity is None and not is_traced(key, population, model, end)
    room = min(int(capacity or 2 * size + 64), MOST_PERSONS)
    if grows:
        # Most persons never move, and clearing a long list takes a good part of the time.
        room = max(size // 2, min(room, 2**18))
    while True:
        drawn = _draw(key, population, model, end, size, by, room)
        count = drawn.moves.count
        if not grows or int(count) <= room or room >= min(_MOST_MOVES * size, MOST_PERSONS):
            break
        room = min(4 * room, MOST_PERSONS)
        remedy = "Simulate fewer persons, or check that the rates are yearly."
        require_room(f"A list of {room:,} moves", 40 * room, remedy)
    if throw:
        message = (
            f"There are more than {room:,} moves; raise `capacity`, or check that rates are yearly"
        )
        moves = require(drawn.moves, count, lambda count: count <= room, message)
        drawn = dataclasses.replace(drawn, moves=moves)
    return drawn
