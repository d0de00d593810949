"""Drawing the moves of life histories. After the first pass, the work follows the movers."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._numerics import divide
from ._life_course import LifeCourse
from ._places import block_size, count_below, earlier, personal_bits, pick, put
from ._quantiles import normal, uniform

# Each person's random numbers are counted from these; move k uses _MOVES + k.
_ATTITUDE, _WAITS, _MOVES = 0, 1, 2


class Moves(eqx.Module):
    """A list of moves: everyone's first move by ID, then everyone's second, and so on.

    Only the first `count` rows are moves; the others have `number` 0.

    Attributes:
        person: The mover's ID.
        number: Which of the person's moves it is, from 1.
        age: The exact age, in years.
        origin: The place left.
        destination: The place entered.
        count: The number of moves.
    """

    person: Int[Array, "*batch move"]
    number: Int[Array, "*batch move"]
    age: Float[Array, "*batch move"]
    origin: Int[Array, "*batch move"]
    destination: Int[Array, "*batch move"]
    count: Int[Array, "*batch"]


_State = tuple[Array, Array, Moves]


class Stages(NamedTuple):
    """The exact ages at which each person reaches a stage, and `inf` for never."""

    attitude: Array
    planning: Array
    abandoned: Array
    departure: Array


def _exponential(bits: Array, dtype: jnp.dtype) -> Array:
    # float32's logarithm has vector instructions on a CPU; the series keeps rare events right.
    u = uniform(bits, jnp.dtype(jnp.float32))
    return jnp.where(u < 1e-3, u * (1 + u / 2), -jnp.log(1 - u)).astype(dtype)


def own_decision(decision: Any, group: Array) -> Any:
    """Each person's parameters."""

    def look_up(values: Array) -> Array:
        if len(values) > 4:
            return pick(values, group)
        # Unlike a look-up, a few comparisons leave the loop over persons vectorised.
        own = values[0]
        for number in range(1, len(values)):
            own = jnp.where(group == number, values[number], own)
        return own

    return jax.tree.map(look_up, decision)


def latent(seed: Array, model: LifeCourse, person: Array, group: Array) -> tuple[Array, ...]:
    """Whether a person forms an attitude and goes on to plan; the age at the one; the two waits."""
    own = own_decision(model.decision, group)
    dtype, leaving = model.ages.dtype, own.planning_rate + own.abandon_rate
    choice, timing = personal_bits(seed, person, _ATTITUDE)
    dream, wait = (_exponential(bits, dtype) for bits in personal_bits(seed, person, _WAITS))
    chance = uniform(choice, dtype)
    return (
        chance < own.attitude_share,
        chance * leaving < own.attitude_share * own.planning_rate,
        own.attitude_age + own.attitude_sd * normal(timing).astype(dtype),
        dream / leaving,
        wait / own.departure_rate,
    )


def stages(seed: Array, model: LifeCourse, person: Array, group: Array) -> Stages:
    """Everyone's way through the decision, uncensored."""
    formed, plans, age, dream, wait = latent(seed, model, person, group)
    age = jnp.maximum(age, model.ages[0])
    return Stages(
        jnp.where(formed, age, jnp.inf),
        jnp.where(plans, age + dream, jnp.inf),
        jnp.where(formed & ~plans, age + dream, jnp.inf),
        jnp.where(plans, age + dream + wait, jnp.inf),
    )


def _age_at(hazard: Array, model: LifeCourse, stratum: Array, cumulative: Array) -> Array:
    """The age at which the summed rates reach `hazard`."""
    intervals, cumulative = model.rates.shape[-1], cumulative.ravel()
    row = stratum * (intervals + 1)
    k = count_below(cumulative, hazard, row + 1, intervals)
    rate = pick(model.rates.ravel(), stratum * intervals + k)
    return pick(model.ages, k) + divide(hazard - pick(cumulative, row + k), rate, jnp.inf)


def _enqueue(queue: Array, count: Array | int, values: Array, chosen: Array) -> tuple[Array, Array]:
    # The others go to the last slot, which is never served: a branch to skip them costs more.
    position, added = earlier(chosen)
    return put(queue, jnp.where(chosen, count + position, len(queue) - 1), values), count + added


def thresholds(probabilities: Array) -> Array:
    """Running sums that are flat across every zero, and that no draw can pass at the end."""
    # jnp.cumsum adds in a tree, and so can rise by a rounding error at a zero.
    columns = jnp.moveaxis(probabilities, -1, 0)
    total, sums = jax.lax.scan(lambda s, p: (s + p, s + p), jnp.zeros_like(columns[0]), columns)
    return jnp.moveaxis(jnp.where(sums < total, sums, jnp.inf), 0, -1)


def draw_moves(
    seed: Array, model: LifeCourse, group: Array, origin: Array, end: Array, capacity: int
) -> Moves:
    """The moves before each person's `end`. `count` exceeds `capacity` if they do not fit.

    Moves wait in a queue, a first move as its person and a later one as the row of the move before.
    Serving a block of them fills their rows, and queues the moves that follow.
    """
    size, regions = len(origin), model.destinations.shape[-1]
    # Padded for the reason that blocks are powers of two.
    group, origin = (jnp.pad(column, (0, -size % 64)) for column in (group, origin))
    everyone = jnp.arange(len(origin), dtype=jnp.int32)
    sums, cumulative = thresholds(model.destinations).ravel(), model.cumulative

    def stratum(person: Array, place: Array) -> Array:
        return pick(group, person).astype(jnp.int32) * regions + place

    def last(person: Array) -> Array:
        return pick(end, person) if end.ndim else end

    def target(person: Array, number: Array | int, age: Array, place: Array) -> Array:
        # The next move comes when the summed rates have grown by an exponential draw.
        wait = _exponential(personal_bits(seed, person, _MOVES + number)[1], sums.dtype)
        return model.hazard(stratum(person, place), age, cumulative)[1] + wait

    if model.decision is None:
        reached = target(everyone, 0, model.ages[0], origin)
        first = _age_at(reached, model, stratum(everyone, origin), cumulative)
    else:
        first = stages(seed, model, everyone, group).departure
    # First moves are many, and large blocks use every core. The last generations are few.
    large, small = (min(capacity, block_size(size, parts, 2**8)) for parts in (32, 128))
    room = capacity + large + 1
    leaves = (everyone < size) & (first < last(everyone))
    waiting, movers = _enqueue(jnp.zeros(room, jnp.int32), 0, everyone, leaves)
    at_end = model.hazard(jnp.arange(sums.size // regions), end.max(), cumulative)[1]

    def first_moves(person: Array, moves: Moves) -> tuple[Array, ...]:
        return person, jnp.ones(large, jnp.int16), pick(first, person), pick(origin, person)

    def later_moves(row: Array, moves: Moves) -> tuple[Array, ...]:
        columns = (moves.person, moves.number, moves.age, moves.destination)
        person, number, age, place = (pick(column, row) for column in columns)
        reached = target(person, number, age, place)
        later = _age_at(reached, model, stratum(person, place), cumulative)
        return person, number + 1, jnp.clip(later, age, jnp.nextafter(last(person), -1)), place

    def serve(state: _State, fetch: Any, block: int, tail: Array) -> _State:
        head, waiting, moves = state
        rows = head + jnp.arange(block, dtype=jnp.int32)
        person, number, age, left = fetch(jax.lax.dynamic_slice_in_dim(waiting, head, block), moves)
        chance = uniform(personal_bits(seed, person, _MOVES + number)[0], sums.dtype)
        place = count_below(sums, chance, stratum(person, left) * regions, regions)
        there = stratum(person, place)
        limit = (
            model.hazard(there, last(person), cumulative)[1] if end.ndim else pick(at_end, there)
        )
        again = (rows < tail) & (target(person, number, age, place) < limit)
        waiting, count = _enqueue(waiting, moves.count, rows, again)

        def write(column: Array, values: Array) -> Array:
            values = jnp.where(rows < tail, values, 0).astype(column.dtype)
            return jax.lax.dynamic_update_slice_in_dim(column, values, head, 0)

        moves = Moves(
            write(moves.person, person),
            write(moves.number, number),
            write(moves.age, age),
            write(moves.origin, left),
            write(moves.destination, place),
            count,
        )
        return jnp.minimum(head + block, tail), waiting, moves

    types = (jnp.int32, jnp.int16, sums.dtype, origin.dtype, origin.dtype)
    person, number, age, left, place = (jnp.zeros(room, dtype) for dtype in types)
    state = jax.lax.while_loop(
        lambda state: state[0] < jnp.minimum(movers, capacity),
        lambda state: serve(state, first_moves, large, movers),
        (jnp.int32(0), waiting, Moves(person, number, age, left, place, movers)),
    )
    return jax.lax.while_loop(
        lambda state: (state[0] < state[2].count) & (state[2].count <= capacity),
        lambda state: serve(state, later_moves, small, state[2].count),
        state,
    )[2]
