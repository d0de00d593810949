"""The six methods, each as the factors of its birthplace × origin × destination tensor."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._batching import shard
from .._numerics import divide, off_diagonal
from ..scaling import default_tolerance, fit_shared
from ._account import Stocks
from ._result import Factors

FITTED = ("minimum", "independent", "pseudo_bayes")
DIRECT = ("difference", "difference_return", "rates")


def _smaller(start: Stocks, end: Stocks) -> Stocks:
    """The most who can have stayed. Where both cells are empty, one more in either is a mover."""
    return jnp.where((start == 0) & (end == 0), 0, jnp.minimum(start, end))


def direct(method: str, start: Stocks, end: Stocks, natural_change: Array) -> Factors:
    """The methods that read flows straight off the stocks."""
    home = jnp.eye(len(start), dtype=start.dtype)
    if method == "rates":
        volume = jnp.abs((end - start).sum(0) - natural_change).sum()
        abroad = off_diagonal(start)
        pools = [(home, abroad * divide(volume, abroad.sum()))]
    else:
        staying = _smaller(start, end)
        pools = [(home, off_diagonal(end - staying))]
        if method == "difference_return":
            pools.append((off_diagonal(start - staying), home))
    sent, received = map(jnp.stack, zip(*pools, strict=True))
    return Factors(sent, received, jnp.ones_like(start), jnp.zeros_like(start))


def pools(
    method: str, start: Stocks, end: Stocks, weight: Array, offset: Array | None
) -> tuple[Array, Array, Stocks]:
    """The row and column margins of each pool of people to be fitted, and the stayers set aside."""
    if method == "independent":
        return start[None], end[None], jnp.zeros_like(start)
    staying = _smaller(start, end)
    # An empty pool has no derivative. So where nobody moves, the largest group of stayers stands in
    # the pool, and stays there. One more mover then leaves that group or joins it.
    moving = jnp.minimum((start - staying).sum(1), (end - staying).sum(1))
    still = moving <= 1e-15 * start.sum(1)
    stands_in = still[:, None] & (start.argmax(1)[:, None] == jnp.arange(len(start)))
    staying = jnp.where(stands_in & (offset is None or jnp.diag(offset) > 0), 0, staying)
    leaving, arriving = start - staying, end - staying
    if method == "minimum":
        return leaving[None], arriving[None], staying
    # Both margins of a pool need the same total, so a birthplace's movers share one weight.
    movers = leaving + arriving
    shared = divide((weight * movers).sum(1), movers.sum(1))[:, None]
    mixing = (1 - weight) * staying
    return (
        jnp.stack([shared * leaving, mixing + (1 - shared) * leaving]),
        jnp.stack([shared * arriving, mixing + (1 - shared) * arriving]),
        weight * staying,
    )


def fitted(
    method: str,
    start: Stocks,
    end: Stocks,
    offset: Float[Array, "origin destination"] | None,
    weight: Array,
    devices: tuple[Any, ...] | None,
) -> tuple[Factors, Bool[Array, "pool birthplace"]]:
    """The methods that fit balanced stocks, and which of their tables converged."""
    rows, cols, stayers = pools(method, start, end, weight, offset)
    sending, receiving = rows.sum(-1, keepdims=True), cols.sum(-1, keepdims=True)
    if offset is None:
        factors = Factors(rows * divide(1.0, sending), cols, jnp.ones_like(start), stayers)
        return factors, jnp.ones(rows.shape[:2], bool)

    # The totals differ by the stocks' rounding errors, which can be much for a few movers.
    total = jnp.minimum(sending, receiving)
    rows, cols = rows * divide(total, sending), cols * divide(total, receiving)
    # For the world this is under a 100th of a person, in all of a birthplace's gaps together.
    negligible = 1e-12 * start.sum()
    tol = jnp.clip(divide(negligible, total), max=1e-6)
    tol = jnp.where(
        total > negligible, jnp.maximum(tol, default_tolerance(tol.dtype, len(start))), 4
    )
    offset = offset * jax.lax.stop_gradient(divide(1.0, offset.max()))
    tables = (rows.reshape(-1, len(start)), cols.reshape(-1, len(start)), tol.ravel())
    sent, received, converged = shard(lambda part: fit_shared(offset, *part), tables, devices)
    factors = Factors(sent.reshape(rows.shape), received.reshape(rows.shape), offset, stayers)
    return factors, converged.reshape(rows.shape[:2])
