"""One period of the walk, in counts: applications, and a lottery wherever they exceed the quota."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._numerics import divide
from ..quota import Limits
from ._draws import multinomial, sample
from ._inputs import largest_count
from ._quantiles import hypergeometric


class Period(NamedTuple):
    preferred: Int[Array, "group origin destination"]
    table: Int[Array, "group origin destination"]
    # Applications less their expectation, over all rounds: the derivative of the log probability
    # of the draws by the log preferences.
    surprise: Float[Array, "group origin destination"]
    rounds: Int[Array, ""]


def _among_members(
    key: Array, demand: Array, room: Array, limits: Limits, dtype: jnp.dtype
) -> Array:
    """The places of each pool, drawn among the applicants to its members."""
    order = jnp.arange(len(limits.pool))
    after = (limits.pool[:, None] == limits.pool) & (order[:, None] < order)
    later = jnp.where(after, demand[..., None, :], 0).sum(-1)

    def take(left: Array, member: tuple[Array, ...]) -> tuple[Array, Array]:
        pool, bits, own, rest = member
        won = hypergeometric(bits, left[pool], own, rest, dtype)
        return left.at[pool].add(-won), won

    bits = jax.random.bits(key, demand.shape, jnp.uint32)
    places = jnp.minimum(room, limits.total(demand))
    return jax.lax.scan(take, places.T, (limits.pool, bits.T, demand.T, later.T))[1].T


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


def whole_places(limits: Limits) -> Array:
    """Each pool's quota, rounded down, but not for a rounding error."""
    return jnp.minimum(jnp.floor(limits.places + 1e-6), largest_count()).astype(int)


def period(
    key: Array,
    population: Int[Array, "group origin"],
    preferences: Float[Array, "group origin destination"],
    limits: Limits,
    rounds: int | None,
    may_stay: bool,
) -> Period:
    """Draw first choices and lotteries, then let the rejected apply again, as `allocate` does."""
    dtype, size = preferences.dtype, population.shape[1]
    home = jnp.eye(size, dtype=bool)
    # A round that rejects anyone fills a quota, so after this many nothing changes.
    most = size + 1 if rounds is None else min(rounds, size + 1)

    def apply(state: tuple[Array, Array, Period]) -> tuple[Array, Array, Period]:
        waiting, room, before = state
        first = before.rounds == 0
        open_ = jnp.where(limits.limited, limits.spread(room) > 0, may_stay | ~home)
        weights = jnp.where(first | open_, preferences, 0)
        choosing, drawing = jax.random.split(jax.random.fold_in(key, before.rounds))
        chosen = multinomial(choosing, waiting, weights)
        applicants = jnp.where(limits.limited, chosen, 0)
        admitted = _admit(drawing, applicants, room, limits, dtype)
        rejected = applicants - admitted
        expected = weights * divide(waiting.astype(dtype), weights.sum(-1))[..., None]
        after = Period(
            jnp.where(first, chosen, before.preferred),
            before.table + chosen - rejected,
            before.surprise + (chosen.astype(dtype) - expected),
            before.rounds + 1,
        )
        used = limits.total(admitted.sum((0, 1) if room.ndim == 1 else 0))
        return rejected.sum(-1), room - used, after

    nobody = jnp.zeros(preferences.shape, int)
    start = Period(nobody, nobody, jnp.zeros_like(preferences), jnp.int32(0))
    state = (population, whole_places(limits), start)
    if most == 1:
        *_, done = apply(state)
    else:
        *_, done = jax.lax.while_loop(lambda s: (s[2].rounds < most) & s[0].any(), apply, state)
    unplaced = population - done.table.sum(-1)
    return done._replace(table=done.table + jnp.where(home, unplaced[..., None], 0))
