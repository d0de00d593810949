"""Fits many matrices that share one seed, without building any of them.

Table k is `a[k, i] * seed[i, j] * b[k, j]`, so a sweep over many tables is two matrix products.
Most tables need a few sweeps and a few need many, so each round works on the unfinished ones only.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._batching import by_device
from .._numerics import divide, matmul
from ._implicit import differentiable
from ._newton import Progress, iterate
from ._problem import MATRIX, Problem

SWEEPS_A_ROUND = 2
SLOW = 0.7  # a round of sweeps that cuts the error by less hands the table to Newton's method
NEWTON_STEPS = 500


class _Tables(NamedTuple):
    a: Float[Array, "table row"]
    b: Float[Array, "table column"]
    error: Float[Array, " table"]  # as a multiple of the tolerance
    waiting: Bool[Array, " table"]


def _work_through(advance: Callable[[Array, _Tables], _Tables], tables: _Tables) -> _Tables:
    """Apply `advance` to a window of the tables at a time, until none is waiting."""
    count = len(tables.error)

    def one_round(window: int, tables: _Tables) -> _Tables:
        # The worst go first, so that the slowest tables do not end up running alone.
        urgency = jnp.where(tables.waiting, tables.error, -1).astype(jnp.float32)
        chosen = jax.lax.top_k(urgency, window)[1]
        new = advance(chosen, jax.tree.map(lambda x: x[chosen], tables))
        return jax.tree.map(lambda x, y: x.at[chosen].set(y, unique_indices=True), tables, new)

    def rounds(wide: bool) -> _Tables:
        window = count if wide else min(count, max(24, count // 8))
        return jax.lax.while_loop(lambda x: x.waiting.any(), partial(one_round, window), tables)

    return by_device(rounds)


def _problem(seed: Array, rows: Array, cols: Array) -> Problem:
    return Problem(seed, (rows, cols), None, (None, None), MATRIX, shared=True)


def _solve(seed: Array, rows: Array, cols: Array, tol: Array) -> _Tables:
    transposed = seed.T
    allowed = tol * cols.sum(1)

    def sweep(chosen: Array, old: _Tables) -> _Tables:
        wanted_rows, wanted_cols = rows[chosen], cols[chosen]
        a, b, previous, gaps = old.a, old.b, old.b, []
        for _ in range(SWEEPS_A_ROUND):
            a = divide(wanted_rows, matmul(b, transposed))
            pull = matmul(a, seed)
            # The gap before the last half-sweep, which can only narrow it.
            gaps.append(jnp.abs(b * pull - wanted_cols).sum(1))
            previous, b = b, divide(wanted_cols, pull)
        error = divide(gaps[-1], allowed[chosen])
        # Aitken's extrapolation: go at once where steps that shrink at this rate would end.
        rate = jnp.where(error > 1, jnp.minimum(divide(gaps[-1], gaps[-2]), 0.9), 0)[:, None]
        b = jnp.maximum(b + rate / (1 - rate) * (b - previous), b / 2)
        return _Tables(a, b, error, (error > 1) & (error < SLOW * old.error))

    def newton(k: Array, old: _Tables) -> _Tables:
        (a, b), progress = iterate(
            _problem(seed, rows[k], cols[k]),
            (old.a, old.b),
            Progress.start(seed.dtype)._replace(residual=old.error * tol[k]),
            tol=tol[k],
            max_steps=NEWTON_STEPS,
            stride=16.0,
            reach=jnp.inf,
        )
        return _Tables(a, b, progress.residual / tol[k], jnp.bool_(False))

    # This start would be exact if the largest row held everyone.
    largest = seed[rows.argmax(1)]
    b = jnp.where(largest > 1e-6 * seed.max(), divide(cols, largest), cols)
    start = _Tables(rows, b, jnp.full_like(tol, jnp.inf), jnp.ones(tol.shape, bool))
    tables = _work_through(sweep, start)
    return _work_through(jax.vmap(newton), tables._replace(waiting=tables.error > 1))


def fit_shared(
    seed: Float[Array, "row column"],
    rows: Float[Array, "table row"],
    cols: Float[Array, "table column"],
    tol: Float[Array, " table"],
) -> tuple[Float[Array, "table row"], Float[Array, "table column"], Bool[Array, " table"]]:
    """The differentiable factors `a` and `b`, and which tables converged.

    Each table's gaps sum to at most its `tol` times its total, on which its margins must agree.
    """
    tables = _solve(*jax.lax.stop_gradient((seed, rows, cols, tol)))
    support = seed > 0
    connected = support.all()
    a, b = jax.vmap(
        lambda rows, cols, a, b: differentiable(
            _problem(seed, rows, cols), (a, b), support, connected
        )
    )(rows, cols, tables.a, tables.b)
    return a, b, tables.error <= 1
