"""Drawing the moves of life histories. After the first pass, the work follows the movers."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._numerics import divide
from ._life_course import LifeCourse
from ._places import count_below, earlier, personal_bits, pick, put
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


class Stages(NamedTuple):
    """The exact ages at which each person reaches a stage, and `inf` for never."""

    attitude: Array
    planning: Array
    abandoned: Array
    departure: Array


def _exponential(bits: Array, dtype: jnp.dtype) -> Array:
    return -jnp.log1p(-uniform(bits, jnp.dtype(jnp.float32))).astype(dtype)


def latent(seed: Array, model: LifeCourse, person: Array, group: Array) -> tuple[Array, ...]:
    """Whether a person forms an attitude and goes on to plan; the age at the one; the two waits."""
    own = jax.tree.map(lambda x: pick(x, group), model.decision)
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


def _next_age(bits: Array, model: LifeCourse, stratum: Array, hazard: Array | float) -> Array:
    """The age at which the summed rates have grown from `hazard` by an exponential draw."""
    intervals, cumulative = model.rates.shape[-1], model.cumulative.ravel()
    target = hazard + _exponential(bits, cumulative.dtype)
    row = stratum * (intervals + 1)
    k = count_below(cumulative, target, row + 1, intervals)
    rate = pick(model.rates.ravel(), stratum * intervals + k)
    return pick(model.ages, k) + divide(target - pick(cumulative, row + k), rate, jnp.inf)


def thresholds(probabilities: Array) -> Array:
    """Running sums that are flat across every zero, and that no draw can pass at the end."""
    sums = jnp.where(probabilities > 0, jnp.cumsum(probabilities, -1), 0)
    sums = jax.lax.cummax(sums, sums.ndim - 1)
    return jnp.where(sums < sums[..., -1:], sums, jnp.inf)


def draw_moves(
    seed: Array, model: LifeCourse, group: Array, origin: Array, end: Array, capacity: int
) -> Moves:
    """The moves before each person's `end`. `count` exceeds `capacity` if they do not fit.

    The list is also the queue of work: a move gets its destination when its turn comes, and adds
    the person's next move to the end.
    """
    size, regions = len(origin), model.destinations.shape[-1]
    everyone = jnp.arange(size, dtype=jnp.int32)
    if model.decision is None:
        stratum = group.astype(jnp.int32) * regions + origin
        first = _next_age(personal_bits(seed, everyone, _MOVES)[1], model, stratum, 0.0)
    else:
        first = stages(seed, model, everyone, group).departure
    block = min(capacity, max(size // 32, 2**8))
    room = capacity + block
    position, count = earlier(first < end)
    person = put(jnp.zeros(room, jnp.int32), jnp.where(first < end, position, room), everyone)
    listed = jnp.arange(room) < count
    queue = Moves(
        person,
        listed.astype(jnp.int16),
        jnp.where(listed, pick(first, person), 0),
        jnp.where(listed, pick(origin, person), 0),
        jnp.zeros(room, origin.dtype),
        count,
    )
    sums, offsets = thresholds(model.destinations).ravel(), jnp.arange(block, dtype=jnp.int32)

    def serve(state: tuple[Array, Moves]) -> tuple[Array, Moves]:
        head, queue = state
        person, number, age, origin = (
            jax.lax.dynamic_slice_in_dim(column, head, block)
            for column in (queue.person, queue.number, queue.age, queue.origin)
        )
        where, when = personal_bits(seed, person, _MOVES + number)
        base = pick(group, person).astype(jnp.int32) * regions
        place = count_below(sums, uniform(where, sums.dtype), (base + origin) * regions, regions)
        later = _next_age(when, model, base + place, model.hazard(base + place, age)[1])
        real = number > 0
        again = real & (later < (pick(end, person) if end.ndim else end))
        position, added = earlier(again)
        source = put(jnp.zeros(block, jnp.int32), jnp.where(again, position, block), offsets)
        place = jnp.where(real, place, 0).astype(origin.dtype)

        def append(column: Array, values: Array) -> Array:
            values = jnp.where(offsets < added, pick(values, source), 0)
            return jax.lax.dynamic_update_slice_in_dim(column, values, queue.count, 0)

        return jnp.minimum(head + block, queue.count), Moves(
            append(queue.person, person),
            append(queue.number, number + 1),
            append(queue.age, jnp.maximum(later, age)),
            append(queue.origin, place),
            jax.lax.dynamic_update_slice_in_dim(queue.destination, place, head, 0),
            queue.count + added,
        )

    def waiting(state: tuple[Array, Moves]) -> Array:
        return (state[0] < state[1].count) & (state[1].count <= capacity)

    return jax.lax.while_loop(waiting, serve, (jnp.int32(0), queue))[1]
