"""The lottery rule: rounds of applications, in which every applicant has the same chance.

A round's applications are the preferences times one weight for each origin, so the loop carries
vectors only and the table is put together once, at the end.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float

from .._numerics import divide, matmul
from ._limits import LEEWAY, Limits
from ._ratios import Ratios


@custom_vmap
def _anywhere(flag: Array) -> Array:
    """`flag`; under vmap, whether it holds for any member, so that a `cond` stays a branch."""
    return flag


@_anywhere.def_vmap
def _anywhere_in_batch(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return _anywhere(flag.any()), False


def _repeat(step: Callable[[Array, Any], Any], waiting: Array, state: Any, times: int) -> Any:
    """Scan `step(waiting, state) -> (waiting, state), record`, idling once nobody waits.

    Unlike a while loop, this can be differentiated in reverse.
    """
    record = jax.eval_shape(step, waiting, state)[1]

    def idle(waiting: Array, state: Any) -> Any:
        return (waiting, state), jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), record)

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def body(carry: Any, _: None) -> Any:
        return jax.lax.cond(_anywhere((carry[0] > 0).any()), step, idle, *carry)

    return jax.lax.scan(body, (waiting, state), length=times)


def _chance(places: Array, demand: Array) -> Array:
    """The share admitted."""
    full = (demand > places * LEEWAY) | (places == 0)
    return jnp.where(full, divide(jnp.where(full, places, 0), demand), 1)


def _has_room(used: Array, places: Array) -> Array:
    # What rounding leaves of a quota that was met exactly must not attract applicants.
    return used * max(LEEWAY, 1 + 16 * float(jnp.finfo(places.dtype).eps)) < places


def _by_destination(
    population: Array, wanted: Array, free: Array, places: Array, rounds: int
) -> tuple[Array, Array]:
    def admit(weight: Array, used: Array, open_: Array) -> Any:
        demand = open_ * matmul(population * weight, wanted)
        chance = _chance(jnp.where(open_, places - used, 0), demand)
        waiting = weight * matmul(wanted, open_ * (1 - chance))
        return (waiting, used + chance * demand), (weight, open_ * chance)

    def again(waiting: Array, used: Array) -> Any:
        open_ = _has_room(used, places)
        return admit(divide(waiting, free + matmul(wanted, open_.astype(free.dtype))), used, open_)

    everyone = jnp.ones_like(population)
    nobody, all_open = jnp.zeros_like(places), jnp.ones(places.shape, bool)
    (waiting, used), (_, chance) = admit(everyone, nobody, all_open)
    if rounds == 1:
        return everyone[None], chance[None]
    _, (weights, chances) = _repeat(again, waiting, used, rounds - 1)
    return jnp.vstack([everyone, weights]), jnp.vstack([chance, chances])


def _by_corridor(
    population: Array, wanted: Array, free: Array, places: Array, rounds: int
) -> tuple[Array, Array]:
    # A corridor gets its share of every round until it is full, so only the sum of weights counts.
    demand = population[:, None] * wanted

    def ratio(level: Array) -> Array:
        return level[:, None] * _chance(places, demand * level[:, None])

    def refused(level: Array) -> Array:
        return wanted * (level[:, None] - ratio(level))

    def again(waiting: Array, level: Array) -> Any:
        open_ = _has_room(demand * level[:, None], places)
        weight = divide(waiting, free + (open_ * wanted).sum(1))
        return ((open_ * refused(level + weight)).sum(1), level + weight), weight

    everyone = jnp.ones_like(population)
    if rounds == 1:
        return everyone[None], ratio(everyone)
    (_, level), weights = _repeat(again, refused(everyone).sum(1), everyone, rounds - 1)
    return jnp.vstack([everyone, weights]), ratio(level)


def lottery(
    population: Float[Array, " origin"],
    preferences: Float[Array, "origin destination"],
    limits: Limits,
    rounds: int | None,
    may_stay: bool,
) -> tuple[Ratios, Array]:
    """The moves made, and the number of rounds in which someone applied."""
    size = len(population)
    # A round that rejects anyone fills a quota, so after this many nothing changes.
    rounds = size + 1 if rounds is None else min(rounds, size + 1)
    home = jnp.eye(size, dtype=bool)
    wanted = limits.total(jnp.where(limits.limited, preferences, 0))
    free = jnp.where(limits.limited | (home & (not may_stay)), 0, preferences).sum(1)
    factored = limits.quota.ndim == 1
    run = _by_destination if factored else _by_corridor
    weights, admitted = run(population, wanted, free, limits.places, rounds)
    rows = weights if factored else None
    ratios = Ratios(limits.limited, weights.sum(0), rows, limits.spread(admitted))
    return ratios, (weights * population > 0).any(1).sum()
