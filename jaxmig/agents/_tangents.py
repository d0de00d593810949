"""The derivatives of a period's draws.

Each draw keeps its value, and gets the tangent of its mean given what was drawn before it. This
module goes through the recorded rounds again with those means. They are products of the factors in
`Weights`, so no table by group, origin and destination is built, and nothing is drawn twice.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array

from .._numerics import anywhere, divide
from ..quota import Limits, Policy
from ._lottery import Moves, Period, Record, second_choices, whole_places
from ._weights import Tally, Weights, added, taken

T = TypeVar("T")


def with_tangent(drawn: T, mean: T) -> T:
    """The values of `drawn` as floats, with the derivatives of `mean`."""
    return jax.tree.map(lambda x, m: x.astype(m.dtype) + (m - stop_gradient(m)), drawn, mean)


def _chance(applicants: Array, room: Array, persons: Array, limits: Limits) -> Array:
    """The share that each pool admits: min(room, demand) / demand, of the drawn applicants.

    Where the two are equal, one more place stays empty. A rise in the chance to apply then counts
    only for those who already do, which for one origin is exact: with A ~ Binomial(n, p),

        d E[min(q, A)] / dp = n (P(A < q) + P(A = q) q / n)
    """
    demand = limits.used(applicants)
    applying = stop_gradient(divide(limits.used(applicants * divide(applicants, persons)), demand))
    at_tie = applying + (1 - applying) * divide(stop_gradient(demand), demand)
    chance = jnp.where(demand > room, divide(room, demand), 1)
    return jnp.where(demand == room, at_tie, chance)


class _Lotteries(NamedTuple):
    rejected: Tally
    room: Array  # afterwards


def _lotteries(
    applying: Weights, per_weight: Array, drawn: Record, room: Array, limits: Limits, keep: bool
) -> _Lotteries:
    """The mean outcome of one round's lotteries, given the applicants in each corridor."""
    applying = applying.times(limits.limited)
    expected = applying.expected(per_weight, False).corridors
    applicants = with_tangent(drawn.applicants, expected)
    chance = limits.spread(_chance(applicants, room, drawn.waiting.sum(0)[:, None], limits))
    # A corridor's applicants beyond their mean are shared among the groups as that mean is.
    luck = stop_gradient(divide(applicants, expected) - 1)
    lucky = stop_gradient(applying).times(luck * (1 - chance))
    rejected = added(
        applying.times(1 - chance).expected(per_weight, keep),
        lucky.expected(stop_gradient(per_weight), keep),
    )
    left = stop_gradient(jnp.maximum(room - limits.used(applicants), 0))
    return _Lotteries(rejected, with_tangent(left, room - limits.used(applicants * chance)))


class _Later(NamedTuple):
    waiting: Array
    room: Array
    made: Tally
    refused: Tally


def mean_moves(
    drawn: Period, population: Array, weights: Weights, limits: Limits, policy: Policy
) -> Moves:
    """Tables with the derivatives of the `drawn` ones. Their values serve no purpose."""
    record, keep = drawn.record, drawn.moves.made.whole is not None
    assert record is not None
    dtype = weights.pull.dtype
    places = jnp.where(jnp.isfinite(limits.places), limits.places, 0).astype(dtype)
    room = with_tangent(stop_gradient(whole_places(limits)), places)

    per_weight, applying, exempt = weights.per_weight(population), weights, None
    preferred = weights.expected(per_weight, keep)
    if policy.exempt is not None:
        exempt = weights.times(policy.exempt).expected(per_weight, keep)
        applying = weights.times(1 - policy.exempt.astype(dtype))
    first = Record(record.waiting[0], record.applicants[0])
    refused, room = _lotteries(applying, per_weight, first, room, limits, keep)
    moves = Moves(preferred, taken(preferred, refused), refused, exempt, None)
    if drawn.moves.refused_later is None:
        return moves

    def apply(state: _Later, now: Record) -> _Later:
        again = second_choices(weights, state.room, limits, policy)
        per_weight = again.per_weight(with_tangent(now.waiting, state.waiting))
        rejected, room = _lotteries(again, per_weight, now, state.room, limits, keep)
        made = added(state.made, taken(again.expected(per_weight, keep), rejected))
        return _Later(rejected.leaving, room, made, added(state.refused, rejected))

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def step(state: _Later, round_: tuple[Array, Record]) -> tuple[_Later, None]:
        # One round more than was drawn: where nobody waits, a change may yet make somebody wait.
        needed = anywhere(round_[0] <= drawn.rounds)
        return jax.lax.cond(needed, apply, lambda state, _: state, state, round_[1]), None

    waiting = with_tangent(drawn.moves.refused.leaving, refused.leaving)
    if policy.diversion is not None:
        waiting *= policy.diversion.astype(dtype)
    start = _Later(waiting, room, moves.made, jax.tree.map(jnp.zeros_like, refused))
    later = jnp.arange(1, len(record.waiting)), Record(record.waiting[1:], record.applicants[1:])
    done, _ = jax.lax.scan(step, start, later)
    return moves._replace(made=done.made, refused_later=done.refused)
