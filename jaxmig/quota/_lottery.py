"""The lottery rule: rounds of applications, in which every applicant has the same chance.

A round's applications are the preferences times one weight for each origin, so the loop carries
vectors only and the table is put together once, at the end.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._batching import by_device
from .._numerics import anywhere, divide, matmul
from ._limits import LEEWAY, Limits
from ._ratios import Ratios

# On a GPU the host is asked whether anyone still waits after this many rounds, and this often.
_WIDE_ROUNDS, _WIDE_BLOCKS = 25, 8


class _Applicants(NamedTuple):
    population: Array  # [origin]
    wanted: Array  # [origin, pool]: the preferences for the moves that use a quota
    free: Array  # [origin]: those for the other choices that the rejected have
    diversion: Array | float  # the share of the first round's rejected who apply again


class _Rounds(NamedTuple):
    """Applications, admissions and refusals, each relative to the first choices."""

    weights: Array  # [round, origin]
    admitted: Array  # [round, pool] to go with the weights, or [origin, pool] for all rounds
    refused_later: Array | None  # [origin, pool]: after the first round


def _repeat(
    step: Callable[[Array, Any], Any],
    rejected: Array,
    diversion: Array | float,
    state: Any,
    times: int,
) -> Any:
    """The records of `step(waiting, state) -> (waiting, state), record`, taken `times` times.

    The steps go in blocks, which are skipped once nobody waits. Unlike a while loop, this can be
    differentiated in reverse.
    """
    # The first block runs even if nobody is diverted, for the derivative by that share.
    start = (diversion * rejected, state), (rejected > 0).any()

    def in_blocks(wide: bool) -> Any:
        blocks = min(-(-times // _WIDE_ROUNDS), _WIDE_BLOCKS) if wide else times

        def work(carry: Any) -> Any:
            return jax.lax.scan(lambda carry, _: step(*carry), carry, length=-(-times // blocks))

        record = jax.eval_shape(work, start[0])[1]

        def idle(carry: Any) -> Any:
            return carry, jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), record)

        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def block(before: Any, _: None) -> Any:
            carry, busy = before
            (waiting, state), record = jax.lax.cond(anywhere(busy), work, idle, carry)
            return ((waiting, state), (waiting > 0).any()), record

        records = jax.lax.scan(block, start, length=blocks)[1]
        return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2)[:times], records)

    return by_device(in_blocks)


def _chance(places: Array, demand: Array) -> Array:
    """The share admitted."""
    full = (demand > places * LEEWAY) | (places == 0)
    return jnp.where(full, divide(jnp.where(full, places, 0), demand), 1)


def _usable(places: Array) -> Array:
    """What rounding leaves of a quota that was met exactly must not attract applicants."""
    return places / max(LEEWAY, 1 + 16 * float(jnp.finfo(places.dtype).eps))


def _by_destination(applicants: _Applicants, places: Array, rounds: int) -> _Rounds:
    population, wanted, free, diversion = applicants

    def admit(weight: Array, used: Array, open_: Array) -> Any:
        demand = open_ * matmul(population * weight, wanted)
        chance = _chance(jnp.where(open_, places - used, 0), demand)
        refused = open_ * (1 - chance)
        waiting = weight * matmul(wanted, refused)
        return (waiting, used + chance * demand), (weight, open_ * chance, refused)

    def again(waiting: Array, used: Array) -> Any:
        open_ = used < _usable(places)
        return admit(divide(waiting, free + matmul(wanted, open_.astype(free.dtype))), used, open_)

    everyone = jnp.ones_like(population)
    nobody, all_open = jnp.zeros_like(places), jnp.ones(places.shape, bool)
    (rejected, used), (_, chance, _) = admit(everyone, nobody, all_open)
    if rounds == 1:
        return _Rounds(everyone[None], chance[None], None)
    weights, chances, refused = _repeat(again, rejected, diversion, used, rounds - 1)
    return _Rounds(
        jnp.vstack([everyone, weights]), jnp.vstack([chance, chances]), matmul(weights.T, refused)
    )


def _by_corridor(applicants: _Applicants, places: Array, rounds: int) -> _Rounds:
    # A corridor gets its share of every round until it is full, so only the sum of weights counts.
    population, wanted, free, diversion = applicants
    demand = population[:, None] * wanted

    def ratio(level: Array) -> Array:
        return level[:, None] * _chance(places, demand * level[:, None])

    def refused(level: Array) -> Array:
        return wanted * (level[:, None] - ratio(level))

    def again(waiting: Array, level: Array) -> Any:
        open_ = demand * level[:, None] < _usable(places)
        weight = divide(waiting, free + (open_ * wanted).sum(1))
        return ((open_ * refused(level + weight)).sum(1), level + weight), weight

    everyone = jnp.ones_like(population)
    if rounds == 1:
        return _Rounds(everyone[None], ratio(everyone), None)
    later = _repeat(again, refused(everyone).sum(1), diversion, everyone, rounds - 1)
    weights = jnp.vstack([everyone, later])
    levels = matmul(weights.T, jnp.tri(rounds, dtype=weights.dtype).T)  # the running sums
    admitted = ratio(levels[:, -1])
    # A corridor refuses people in the one round in which it fills.
    fills_at = jax.lax.stop_gradient(divide(_usable(places), demand))
    last = jax.vmap(partial(jnp.searchsorted, method="scan_unrolled"))(levels, fills_at)
    excess = jnp.take_along_axis(levels, last, 1, mode="clip") - admitted
    return _Rounds(weights, admitted, jnp.where((last > 0) & (excess > 0), excess, 0))


def lottery(
    population: Float[Array, " origin"],
    preferences: Float[Array, "origin destination"],
    limits: Limits,
    rounds: int | None,
    may_stay: bool,
    diversion: Array | None,
) -> tuple[Ratios, Array | None, Array]:
    """The moves made, the persons refused after the first round, and the rounds with applicants."""
    size = len(population)
    # A round that rejects anyone fills a quota, so after this many nothing changes.
    rounds = size + 1 if rounds is None else min(rounds, size + 1)
    home = jnp.eye(size, dtype=bool)
    counted = jnp.where(limits.limited, preferences, 0)
    free = jnp.where(limits.limited | (home & (not may_stay)), 0, preferences).sum(1)
    share = 1.0 if diversion is None else diversion.astype(free.dtype)
    factored = limits.quota.ndim == 1
    run = _by_destination if factored else _by_corridor
    weights, admitted, refused = run(
        _Applicants(population, limits.total(counted), free, share), limits.places, rounds
    )
    rows = weights if factored else None
    ratios = Ratios(limits.limited, weights.sum(0), rows, limits.spread(admitted))
    if refused is not None:
        refused = population[:, None] * counted * limits.spread(refused)
    return ratios, refused, (weights * population > 0).any(1).sum()
