"""One period of the walk, in counts: applications, and a lottery wherever they exceed the quota."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._numerics import divide
from ..quota import Limits, Policy
from ._chain import share_out
from ._draws import multinomial, sample
from ._inputs import largest_count
from ._quantiles import binomial, hypergeometric


class Period(NamedTuple):
    preferred: Int[Array, "group origin destination"]
    table: Int[Array, "group origin destination"]
    exempt: Int[Array, "group origin destination"] | None
    refused_later: Int[Array, "group origin destination"] | None
    # Applications less their expectation, over all rounds: the derivative of the log probability
    # of the draws by the log preferences.
    surprise: Float[Array, "group origin destination"]
    # The derivative of that log probability by the diversion share.
    diversion_score: Float[Array, "group origin"]
    rounds: Int[Array, ""]


class _State(NamedTuple):
    waiting: Array
    room: Array
    so_far: Period


def _among_members(
    key: Array, demand: Array, room: Array, limits: Limits, dtype: jnp.dtype
) -> Array:
    """The places of each pool, drawn among the applicants to its members."""
    members = jnp.arange(len(limits.pool))
    after = (limits.pool[:, None] == limits.pool) & (members[:, None] < members)
    later = jnp.where(after, demand[..., None, :], 0).sum(-1)
    bits = jax.random.bits(key, demand.shape, jnp.uint32)
    # A pool's places stand at its first member, and its last takes what is left of them. So with
    # the members side by side, one chain serves all pools.
    places = jnp.minimum(room, limits.total(demand))
    order = jnp.argsort(limits.pool, stable=True)
    bits, places, demand, later = (x.T[order] for x in (bits, places, demand, later))
    draw = partial(hypergeometric, dtype=dtype)
    won = share_out(draw, bits, jnp.zeros_like(places[0]), demand, later, joining=places)
    return jnp.zeros_like(won).at[order].set(won).T


def _admit(key: Array, applicants: Array, room: Array, limits: Limits, dtype: jnp.dtype) -> Array:
    """A quota's places go to destinations, then origins, then groups, by hypergeometric draws.

    That is the distribution of shuffling all its applicants and admitting the first ones.
    """
    keys = jax.random.split(key, 3)
    by_origin = applicants.sum(0)
    demand = by_origin.sum(0) if room.ndim == 1 else by_origin
    if limits.pooled:
        won = _among_members(keys[0], demand, room, limits, dtype)
    else:
        won = jnp.minimum(room, demand)
    if room.ndim == 1:
        won = sample(keys[1], by_origin, won, dtype)
    return won[None] if len(applicants) == 1 else sample(keys[2], applicants, won, dtype)


def _whole_places(limits: Limits) -> Array:
    """Each pool's quota, rounded down, but not for a rounding error."""
    return jnp.minimum(jnp.floor(limits.places + 1e-6), largest_count()).astype(int)


def _chosen(key: Array, persons: Array, share: Array) -> Array:
    """How many of `persons` are picked, if each has the chance `share`."""
    if share.dtype == bool:
        return jnp.where(share, persons, 0)
    return binomial(jax.random.bits(key, persons.shape, jnp.uint32), persons, share, 1 - share)


def period(
    key: Array,
    population: Int[Array, "group origin"],
    preferences: Float[Array, "group origin destination"],
    limits: Limits,
    policy: Policy,
) -> Period:
    """Draw first choices and lotteries, then let the rejected apply again, as `allocate` does."""
    dtype, size = preferences.dtype, population.shape[1]
    home = jnp.eye(size, dtype=bool)
    # A round that rejects anyone fills a quota, so after this many nothing changes.
    most = size + 1 if policy.rounds is None else min(policy.rounds, size + 1)
    exempting, diverting = jax.random.split(jax.random.fold_in(key, size + 1))
    exempt = None if policy.exempt is None else jnp.where(home, False, policy.exempt)
    # Those who were turned away are not exempt, and choose as the others of their kind did.
    again = preferences if exempt is None else preferences * (1 - exempt.astype(dtype))

    def apply(state: _State) -> _State:
        waiting, room, before = state
        first = before.rounds == 0
        open_ = jnp.where(limits.limited, limits.spread(room) > 0, policy.may_stay | ~home)
        weights = jnp.where(first, preferences, jnp.where(open_, again, 0))
        choosing, drawing = jax.random.split(jax.random.fold_in(key, before.rounds))
        chosen = multinomial(choosing, waiting, weights)
        spared = 0 if exempt is None else jnp.where(first, _chosen(exempting, chosen, exempt), 0)
        applicants = jnp.where(limits.limited, chosen - spared, 0)
        admitted = _admit(drawing, applicants, room, limits, dtype)
        rejected = applicants - admitted
        expected = weights * divide(waiting.astype(dtype), weights.sum(-1))[..., None]
        waiting, diverted = rejected.sum(-1), before.diversion_score
        if (share := policy.diversion) is not None:
            going = _chosen(diverting, waiting, share)
            score = divide(going, share) - divide(waiting - going, 1 - share)
            diverted = jnp.where(first, score.astype(dtype), diverted)
            waiting = jnp.where(first, going, waiting)
        after = Period(
            jnp.where(first, chosen, before.preferred),
            before.table + chosen - rejected,
            None if before.exempt is None else before.exempt + spared,
            None if before.refused_later is None else before.refused_later + ~first * rejected,
            before.surprise + (chosen.astype(dtype) - expected),
            diverted,
            before.rounds + 1,
        )
        used = limits.total(admitted.sum((0, 1) if room.ndim == 1 else 0))
        return _State(waiting, room - used, after)

    def go_on(state: _State) -> Array:
        return (state.so_far.rounds < most) & state.waiting.any()

    nobody = jnp.zeros(preferences.shape, int)
    start = Period(
        preferred=nobody,
        table=nobody,
        exempt=None if exempt is None else nobody,
        refused_later=None if most == 1 else nobody,
        surprise=jnp.zeros_like(preferences),
        diversion_score=jnp.zeros(population.shape, dtype),
        rounds=jnp.int32(0),
    )
    state = _State(population, _whole_places(limits), start)
    done = (apply(state) if most == 1 else jax.lax.while_loop(go_on, apply, state)).so_far
    unplaced = population - done.table.sum(-1)
    return done._replace(table=done.table + jnp.where(home, unplaced[..., None], 0))
