"""One period of the walk, in counts: its rounds of applications, as in `allocate`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float, Int

from .._batching import batching, by_device
from .._numerics import divide
from ..quota import Limits, Policy
from ._inputs import largest_count
from ._round import Applications, Round, draw_round, is_large, picked
from ._weights import Tally, Weights, added, taken


class Keep(NamedTuple):
    """What to keep of the draws, beyond the margins of their tables."""

    groups: bool  # the whole tables
    score: bool  # what the likelihood ratio needs
    rounds: int  # the `Record` of so many rounds


class Moves(NamedTuple):
    """A period's tables, without the stayers."""

    preferred: Tally
    made: Tally
    refused: Tally  # first choices
    exempt: Tally | None
    refused_later: Tally | None


class Record(NamedTuple):
    """The draws on which the derivatives depend."""

    waiting: Int[Array, "round group origin"]
    applicants: Int[Array, "round origin destination"]


class Score(NamedTuple):
    """The derivatives of the log probability of the draws."""

    weights: Weights  # by the logarithm of each factor: choices less their expectation
    diversion: Float[Array, "group origin"]


class Period(NamedTuple):
    moves: Moves
    rounds: Int[Array, ""]
    record: Record | None
    score: Score | None


class _State(NamedTuple):
    waiting: Array
    room: Array
    so_far: Period


def most_rounds(policy: Policy, size: int) -> int:
    """A round that rejects anyone fills a quota, so after `size + 1` nothing changes."""
    return min(policy.rounds or size + 1, size + 1)


def whole_places(limits: Limits) -> Array:
    """Each pool's quota, rounded down, but not for a rounding error."""
    return jnp.minimum(jnp.floor(limits.places + 1e-6), largest_count())


def second_choices(weights: Weights, room: Array, limits: Limits, policy: Policy) -> Weights:
    """The odds of those who were turned away. They are not exempt, and choose as their kind did."""
    if policy.exempt is not None:
        weights = weights.times(1 - policy.exempt.astype(weights.pull.dtype))
    weights = weights.times(~limits.limited | (limits.spread(room) > 0))
    return weights._replace(stay=weights.stay * policy.may_stay)


def _surprise(drawn: Round, terms: Applications, shape: tuple[int, ...]) -> Weights:
    """Choices less their expectation, in the margins that go with routes of this `shape`."""
    weights, by_group = terms.weights, shape[0] > 1
    per_weight = weights.per_weight(terms.waiting)
    chosen = drawn.chosen._replace(whole=drawn.chosen.whole if by_group else None)
    gap = taken(chosen, weights.expected(per_weight, by_group))
    routes = gap.corridors[None] if gap.whole is None else gap.whole
    # Those who have no choice at all are not expected to make one.
    return Weights(routes, gap.arriving, jnp.where(weights.stay > 0, -gap.leaving, 0))


def _period(
    key: Array, population: Array, weights: Weights, limits: Limits, policy: Policy, keep: Keep
) -> Period:
    (groups, size), dtype = population.shape, weights.pull.dtype
    most = most_rounds(policy, size)
    exempting, diverting = jax.random.split(jax.random.fold_in(key, size + 1))
    whole = keep.groups or (keep.score and len(weights.routes) > 1)

    def apply(state: _State) -> _State:
        waiting, room, (moves, number, record, score) = state
        first, odds, exempt = number == 0, weights, policy.exempt
        if most > 1:
            again = second_choices(weights, room, limits, policy)
            odds = jax.tree.map(lambda a, b: jnp.where(first, a, b), weights, again)
            exempt = None if exempt is None else exempt * first
        choosing, drawing = jax.random.split(jax.random.fold_in(key, number))
        terms = Applications(waiting, odds, exempt, room, limits)
        drawn = draw_round((choosing, exempting, drawing), terms, whole)

        def add(total: Tally | None, more: Tally | None, counts: Array | bool = True) -> Tally:
            return jax.tree.map(lambda a, b: a + counts * b, total, more)

        moves = Moves(
            add(moves.preferred, drawn.chosen, first),
            add(moves.made, taken(drawn.chosen, drawn.rejected)),
            add(moves.refused, drawn.rejected, first),
            add(moves.exempt, drawn.exempt),
            None if most == 1 else add(moves.refused_later, drawn.rejected, ~first),
        )
        if record is not None:
            now = Record(waiting, drawn.applicants)
            record = jax.tree.map(lambda all_, x: all_.at[number].set(x, mode="drop"), record, now)
        waiting, by_diversion = drawn.rejected.leaving, jnp.zeros(population.shape, dtype)
        if (share := policy.diversion) is not None:
            going = picked(jax.random.bits(diverting, waiting.shape, jnp.uint32), waiting, share)
            by_diversion += first * (divide(going, share) - divide(waiting - going, 1 - share))
            waiting = jnp.where(first, going, waiting)
        if score is not None:
            surprise = _surprise(drawn, terms, weights.routes.shape)
            score = added(score, Score(surprise, by_diversion.astype(dtype)))
        admitted = drawn.applicants - drawn.rejected.corridors
        room -= limits.total(admitted.sum(0) if room.ndim == 1 else admitted)
        return _State(waiting, room, Period(moves, number + 1, record, score))

    def go_on(state: _State) -> Array:
        return (state.so_far.rounds < most) & state.waiting.any()

    nobody = Tally.empty(groups, size, whole)
    exempt, later = (None if absent else nobody for absent in (policy.exempt is None, most == 1))
    record = Record(*(jnp.zeros((keep.rounds, rows, size), int) for rows in (groups, size)))
    score = Score(jax.tree.map(jnp.zeros_like, weights), jnp.zeros_like(weights.stay))
    start = Period(
        Moves(nobody, nobody, nobody, exempt, later),
        jnp.int32(0),
        record if keep.rounds else None,
        score if keep.score else None,
    )
    state = _State(population, whole_places(limits).astype(int), start)
    done = (apply(state) if most == 1 else jax.lax.while_loop(go_on, apply, state)).so_far
    if keep.groups:
        return done
    return done._replace(moves=Moves._make(x and x._replace(whole=None) for x in done.moves))


def draw_period(
    key: Array,
    population: Int[Array, "group origin"],
    weights: Weights,
    limits: Limits,
    policy: Policy,
    keep: Keep,
) -> Period:
    """Draw first choices and lotteries, then let the rejected apply again. No derivative enters."""
    arguments = key, population, *jax.lax.stop_gradient((weights, limits, policy))
    if not is_large(population):
        return _period(*arguments, keep)

    # Under vmap, a loop whose length depends on the draws would copy its tables at every step.
    @sequential_vmap
    def one_by_one(arguments: tuple[Array, Array, Weights, Limits, Policy]) -> Period:
        with batching(False):
            return _period(*arguments, keep)

    return by_device(lambda wide: _period(*arguments, keep) if wide else one_by_one(arguments))
