"""Drawing moves and deaths. After the first pass, the work follows the movers."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._numerics import divide
from ._hazard import Hazard
from ._life_course import LifeCourse
from ._personal import DEATH, MOVES, REDIRECTIONS, exponential, personal_bits, stages
from ._positions import block_size, count_below, earlier, pick, put
from ._quantiles import uniform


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


class _Lives(NamedTuple):
    """When each person would die in the place where they now live.

    A person draws one exponential number, and dies when the death rates that they have lived
    through add up to it. So deaths cut a history short, and change nothing else in it.
    """

    fatal: Array  # the sum that the death rates of the present place must reach
    age: Array

    def moved(self, dying: Hazard, person: Array, age: Array, old: Array, new: Array) -> "_Lives":
        """After these persons' moves, at `age`, from the stratum `old` to `new`."""
        fatal = pick(self.fatal, person) + (dying.summed(new, age) - dying.summed(old, age))
        # Rounding must not put a death before the move.
        death = jnp.maximum(dying.age_at(new, fatal), jnp.nextafter(age, jnp.inf))
        return _Lives(put(self.fatal, person, fatal), put(self.age, person, death))


class _State(NamedTuple):
    served: Array  # the rows of `moves` that are filled
    waiting: Array  # the queue, with `moves.count` entries so far
    moves: Moves
    lives: _Lives | None


# From entries of the queue to the person, number, age and origin of their moves.
_Fetch = Callable[[Array, _State], tuple[Array, Array, Array, Array]]


def _enqueue(queue: Array, count: Array | int, values: Array, chosen: Array) -> tuple[Array, Array]:
    # The others go to the last slot, which is never served: a branch to skip them costs more.
    position, added = earlier(chosen)
    return put(queue, jnp.where(chosen, count + position, len(queue) - 1), values), count + added


def thresholds(probabilities: Array) -> Array:
    """Running sums that are flat across every zero, and that no draw can pass at the end."""
    # jnp.cumsum adds in a tree, and so can rise by a rounding error at a zero.
    columns = jnp.moveaxis(probabilities, -1, 0)
    total, sums = jax.lax.scan(lambda s, p: (s + p, s + p), jnp.zeros_like(columns[0]), columns)
    return jnp.moveaxis(jnp.where(sums < total, sums, jnp.inf), 0, -1).ravel()


def _chooser(seed: Array, model: LifeCourse) -> Callable[[Array, Array, Array], Array]:
    """A function from a move's person, number and stratum to its destination.

    Under a policy, a mover first draws the usual destination, and keeps it with the probability
    new share / usual share. The others go where the shares have risen. That gives the new shares,
    and redirects as few persons as possible.
    """
    regions, dtype = model.destinations.shape[-1], model.ages.dtype
    usual = model.destinations if model.policy is None else model.policy.usual
    sums = thresholds(usual)

    def as_usual(person: Array, number: Array, stratum: Array) -> Array:
        chance = uniform(personal_bits(seed, person, MOVES + number)[0], dtype)
        return count_below(sums, chance, stratum * regions, regions)

    if model.policy is None:
        return as_usual
    gains = jnp.maximum(model.destinations - usual, 0)
    gained = gains.sum(-1, keepdims=True)
    gain_sums = thresholds(divide(gains, gained))
    kept = jnp.where(gained > 0, divide(model.destinations, usual), 1).ravel()

    def redirected(person: Array, number: Array, stratum: Array) -> Array:
        place = as_usual(person, number, stratum)
        bits = personal_bits(seed, person, REDIRECTIONS + number.astype(jnp.int32))
        whether, whither = (uniform(word, dtype) for word in bits)
        other = count_below(gain_sums, whither, stratum * regions, regions)
        return jnp.where(whether < pick(kept, stratum * regions + place), place, other)

    return redirected


def draw_events(
    seed: Array, model: LifeCourse, group: Array, origin: Array, end: Array, capacity: int
) -> tuple[Moves, Array | None]:
    """The moves before each person's `end` and, with mortality, the ages at death or `inf`.

    Moves wait in a queue, a first move as its person and a later one as the row of the move before.
    Serving a block of them fills their rows, and queues the moves that follow. The moves' `count`
    exceeds `capacity` if they do not fit.
    """
    size, dtype = len(origin), model.ages.dtype
    # Padded for the reason that blocks are powers of two.
    group, origin = (jnp.pad(column, (0, -size % 64)) for column in (group, origin))
    everyone = jnp.arange(len(origin), dtype=jnp.int32)
    leaving, dying, choose = model.leaving, model.dying, _chooser(seed, model)

    def stratum(person: Array, place: Array) -> Array:
        return model.stratum(pick(group, person), place)

    def last(person: Array, lives: _Lives | None) -> Array:
        observed = pick(end, person) if end.ndim else end
        return observed if lives is None else jnp.minimum(observed, pick(lives.age, person))

    def target(person: Array, number: Array | int, age: Array, place: Array) -> Array:
        # The next move comes when the summed rates have grown by an exponential draw.
        wait = exponential(personal_bits(seed, person, MOVES + number)[1], dtype)
        return leaving.summed(stratum(person, place), age) + wait

    home, lives = stratum(everyone, origin), None
    if model.decision is None:
        first = leaving.age_at(home, target(everyone, 0, model.ages[0], origin))
    else:
        first = stages(seed, model, everyone, group, origin).departure
    if dying is not None:
        fatal = exponential(personal_bits(seed, everyone, DEATH)[0], dtype)
        lives = _Lives(fatal, dying.age_at(home, fatal))
    # First moves are many, and large blocks use every core. The last generations are few.
    large, small = (min(capacity, block_size(size, parts, 2**8)) for parts in (32, 128))
    room = capacity + large + 1
    leaves = (everyone < size) & (first < last(everyone, lives))
    waiting, movers = _enqueue(jnp.zeros(room, jnp.int32), 0, everyone, leaves)
    at_end = leaving.summed(jnp.arange(model.rates[..., 0].size), end.max())

    def first_moves(person: Array, state: _State) -> tuple[Array, Array, Array, Array]:
        return person, jnp.ones(large, jnp.int16), pick(first, person), pick(origin, person)

    def later_moves(row: Array, state: _State) -> tuple[Array, Array, Array, Array]:
        moves = state.moves
        columns = (moves.person, moves.number, moves.age, moves.destination)
        person, number, age, place = (pick(column, row) for column in columns)
        later = leaving.age_at(stratum(person, place), target(person, number, age, place))
        latest = jnp.nextafter(last(person, state.lives), -1)
        return person, number + 1, jnp.clip(later, age, latest), place

    def serve(state: _State, fetch: _Fetch, block: int, tail: Array) -> _State:
        head, waiting, moves, lives = state
        rows = head + jnp.arange(block, dtype=jnp.int32)
        real = rows < tail
        person, number, age, left = fetch(jax.lax.dynamic_slice_in_dim(waiting, head, block), state)
        here = stratum(person, left)
        place = choose(person, number, here)
        there = stratum(person, place)
        if dying is not None and lives is not None:
            lives = lives.moved(dying, jnp.where(real, person, len(everyone)), age, here, there)
        own_end = last(person, lives)
        limit = leaving.summed(there, own_end) if own_end.ndim else pick(at_end, there)
        again = real & (target(person, number, age, place) < limit)
        waiting, count = _enqueue(waiting, moves.count, rows, again)

        def write(column: Array, values: Array) -> Array:
            values = jnp.where(real, values, 0).astype(column.dtype)
            return jax.lax.dynamic_update_slice_in_dim(column, values, head, 0)

        moves = Moves(
            write(moves.person, person),
            write(moves.number, number),
            write(moves.age, age),
            write(moves.origin, left),
            write(moves.destination, place),
            count,
        )
        return _State(jnp.minimum(head + block, tail), waiting, moves, lives)

    types = (jnp.int32, jnp.int16, dtype, origin.dtype, origin.dtype)
    person, number, age, left, place = (jnp.zeros(room, kind) for kind in types)
    state = jax.lax.while_loop(
        lambda state: state.served < jnp.minimum(movers, capacity),
        lambda state: serve(state, first_moves, large, movers),
        _State(jnp.int32(0), waiting, Moves(person, number, age, left, place, movers), lives),
    )
    state = jax.lax.while_loop(
        lambda state: (state.served < state.moves.count) & (state.moves.count <= capacity),
        lambda state: serve(state, later_moves, small, state.moves.count),
        state,
    )
    if state.lives is None:
        return state.moves, None
    death = state.lives.age[:size]
    return state.moves, jnp.where(death < end, death, jnp.inf)
