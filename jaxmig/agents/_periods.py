"""The walk's program: its periods in turn, each with its moves, deaths and births."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array

from .._numerics import divide
from .._programs import kept_program
from ..quota import Limits
from ._gradients import not_covered
from ._inputs import largest_count
from ._lottery import Keep, Moves, Score, draw_period, most_rounds
from ._quantiles import poisson
from ._round import picked
from ._tangents import mean_moves, with_tangent
from ._walk_inputs import Conditions
from ._weights import Tally, Weights

# The derivatives keep a table for each round, so without a number of `rounds` they stop here.
RECORDED_ROUNDS = 40


class Wanted(NamedTuple):
    """What a walk is to give, beyond its counts."""

    by_group: bool
    persons: bool  # the tables of a `Deck`
    tangents: bool
    score: bool  # the derivative of `log_weight`


def _with_stayers(moves: Tally, population: Array, by_group: bool) -> Array:
    table, stayers = moves.whole, population - moves.leaving
    if not by_group:
        table, stayers = moves.corridors, stayers.sum(0)
    assert table is not None
    return jnp.where(jnp.eye(population.shape[1], dtype=bool), stayers[..., None], table)


def _tables(moves: Moves, population: Array, by_group: bool) -> dict[str, Any]:
    """The fields of `Counts` that follow from the moves."""
    others = {"exempt": moves.exempt, "refused_later": moves.refused_later}
    return {
        "preferred": _with_stayers(moves.preferred, population, by_group),
        "table": _with_stayers(moves.made, population, by_group),
        "stocks": population - moves.made.leaving + moves.made.arriving,
        **{name: x.whole if by_group else x.corridors for name, x in others.items() if x},
    }


def _counted(moves: Moves) -> Array:
    """The moves that are not exempt."""
    return moves.made.corridors - (moves.exempt.corridors if moves.exempt else 0)


def _natives(children: Array, stocks: Array) -> Array:
    """Children by birthplace and residence, or else in the only group."""
    return jnp.diag(children) if len(stocks) > 1 else children[None]


def _drawn_events(key: Array, stocks: Array, now: Conditions) -> dict[str, Array]:
    """The deaths among `stocks`, and the children who are born to them."""
    if now.death_rate is None and now.birth_rate is None:
        return {}
    bits, events = jax.random.bits(key, (len(stocks) + 1, stocks.shape[1]), jnp.uint32), {}
    if now.death_rate is not None:
        events["deaths"] = picked(bits[1:], stocks, stop_gradient(now.death_rate))
    if now.birth_rate is not None:
        mean = stocks.sum(0) * stop_gradient(now.birth_rate)
        events["births"] = _natives(poisson(bits[0], mean), stocks)
    return events


def _mean_events(stocks: Array, now: Conditions) -> dict[str, Array]:
    events = {}
    if now.death_rate is not None:
        events["deaths"] = stocks * now.death_rate
    if now.birth_rate is not None:
        events["births"] = _natives(stocks.sum(0) * now.birth_rate, stocks)
    return events


def _with_events(fields: dict[str, Any], events: dict[str, Array], by_group: bool) -> Any:
    stocks = fields["stocks"] + events.get("births", 0) - events.get("deaths", 0)
    return fields | {"stocks": stocks} | {k: x if by_group else x.sum(0) for k, x in events.items()}


def _log_weight(score: Score, weights: Weights, diversion: Array | None) -> Array:
    """Zero, with the derivative of the log probability of the draws."""
    factors = zip(score.weights, weights, stop_gradient(weights), strict=True)
    total = sum(jnp.sum(divide(part, fixed) * (odds - fixed)) for part, odds, fixed in factors)
    if diversion is not None:
        share = diversion.astype(score.diversion.dtype)
        total += jnp.sum(score.diversion * (share - stop_gradient(share)))
    return jnp.asarray(total)


def _fits(moves: Moves, population: Array, birth_rate: Array | None) -> Array:
    """Whether no sum of persons can have overflowed."""
    before, made = population.astype(float).sum(0), moves.made.corridors.astype(float)
    after = (before - made.sum(1) + made.sum(0)) * (1 if birth_rate is None else 1 + birth_rate)
    applicants = moves.preferred.leaving.astype(float).sum()
    return jnp.stack([applicants, before.max(), after.max()]).max() <= largest_count()


def _cells(key: Array, population: Array, real: Any, conditions: Conditions, wanted: Wanted) -> int:
    rounds = min(conditions.policy.rounds or 3, 3)  # few apply in the later ones
    return population.size * population.shape[-1] * (conditions.periods or 1) * rounds


@kept_program(work=_cells)
@functools.partial(jax.jit, static_argnames="wanted")
def walk(
    key: Array, population: Array, real: Array | None, conditions: Conditions, wanted: Wanted
) -> tuple[dict[str, Array], Any]:
    """The fields of `Counts` and, for persons, the seed and the tables of a `Deck`.

    `real` is the population as it was given, if it may have a derivative.
    """
    population, policy = jnp.atleast_2d(population), conditions.policy
    size, dtype, by_group = population.shape[1], conditions.preferences.dtype, wanted.by_group
    most = most_rounds(policy, size)
    recorded = most if policy.rounds else min(most, RECORDED_ROUNDS)
    keep = Keep(by_group or wanted.persons, wanted.score, recorded * wanted.tangents)
    counting, dealing = jax.random.split(key)

    def advance(state: tuple[Array, Any], number: Array) -> tuple[tuple[Array, Any], Any]:
        (stocks, smooth), now = state, conditions.during(number)
        quota = now.quota if now.quota.ndim else jnp.broadcast_to(now.quota, (size,))
        limits = Limits.build(quota, policy.blocs, policy.pools)
        weights = Weights.of(now.preferences, smooth if wanted.tangents else stocks, now.diaspora)
        drawing = jax.random.fold_in(counting, number)
        drawn = draw_period(drawing, stocks, weights, limits, policy, keep)
        moves, valid = drawn.moves, _fits(drawn.moves, stocks, now.birth_rate)
        moved = _tables(moves, stocks, by_group)
        events = _drawn_events(jax.random.fold_in(drawing, size + 2), moved["stocks"], now)
        fields = _with_events(moved, events, by_group)
        after, log_weight, cubes = fields["stocks"], jnp.zeros((), dtype), None
        unfilled = stop_gradient(limits).unfilled(_counted(moves).astype(dtype))
        if wanted.tangents:
            mean = mean_moves(drawn, smooth, weights, limits, policy)
            moved = with_tangent(moved, _tables(mean, smooth, by_group))
            means = _with_events(moved, _mean_events(moved["stocks"], now), by_group)
            fields = with_tangent(fields, means)
            refused = with_tangent(moves.refused, mean.refused)
            fields["_rejected"] = refused.whole if by_group else refused.corridors
            unfilled = limits.unfilled(with_tangent(_counted(moves), _counted(mean)))
            smooth = fields["stocks"]
            valid &= (drawn.rounds < recorded) | (recorded == most)
        if drawn.score is not None:
            log_weight = _log_weight(drawn.score, weights, policy.diversion)
        if wanted.persons:
            # Persons are dealt their outcomes from the whole tables, kept as 32-bit counts.
            whole = (_with_stayers(x, stocks, True) for x in (moves.preferred, moves.made))
            cubes = [jnp.minimum(x, 2**31 - 1).astype(jnp.int32) for x in whole]
        fields |= {"unfilled": unfilled, "steps": drawn.rounds}
        return (after, smooth), (fields, log_weight, valid, cubes)

    smooth = population.astype(dtype) if wanted.tangents else None
    if real is not None and wanted.tangents:
        real = real.astype(dtype)
        smooth = with_tangent(population, real if real.ndim == 2 else _natives(real, population))
    _, (fields, log_weight, valid, cubes) = jax.lax.scan(
        advance, (population, smooth), jnp.arange(conditions.periods or 1)
    )
    if conditions.periods is None:
        fields = {name: value[0] for name, value in fields.items()}
    fields["log_weight"] = log_weight.sum()
    if wanted.score:
        rates = conditions.birth_rate, conditions.death_rate
        others = jax.tree.leaves((real, conditions.quota, policy.exempt, rates))
        fields["log_weight"] += sum(not_covered(x.astype(dtype)) for x in others)
    fields["valid"] = jnp.all(population >= 0) & conditions.valid & valid.all()
    if cubes is None:
        return fields, None
    return fields, (jax.random.bits(dealing, (2,), jnp.uint32), *cubes)
