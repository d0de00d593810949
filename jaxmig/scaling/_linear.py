"""Linear systems in the Hessian of the dual problem.

The first margin's block is diagonal, so it is eliminated. For a matrix, what remains is a graph
Laplacian whose diagonal counts the movers and not the stayers. That diagonal is the preconditioner.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from .._batching import batch_map, by_device
from .._numerics import divide
from ._dense import solve_dense
from ._problem import PerMargin, Weights

ALWAYS_DENSE = 32  # unknowns; so few are solved directly
WIDE_BLOCK = 16  # steps of conjugate gradients between two tests, where a test stops a GPU
LARGEST_DENSE = 2048  # unknowns; more are never solved directly


def dot(left: PerMargin, right: PerMargin) -> Array:
    return jnp.asarray(sum(jnp.sum(x * y) for x, y in zip(left, right, strict=True)))


def times(left: PerMargin, right: PerMargin) -> PerMargin:
    return jax.tree.map(jnp.multiply, left, right)


class _Search(NamedTuple):
    x: PerMargin
    residual: PerMargin
    direction: PerMargin
    size: Array  # of the residual: its square, weighted by the preconditioner
    steps: Array


def conjugate_gradients(
    apply: Callable[[PerMargin], PerMargin],
    rhs: PerMargin,
    inverse: PerMargin,
    goal: Array,
    max_steps: int,
) -> tuple[PerMargin, Array]:
    """Solve until the squared residual, weighted by the preconditioner, is at most `goal`.

    Library solvers need a definite matrix. This one stops where the curvature vanishes.
    """
    eps = jnp.finfo(rhs[0].dtype).eps
    diagonal = tuple(divide(1.0, x) for x in inverse)

    def advance(state: _Search) -> _Search:
        x, residual, direction, size, steps = state
        image = apply(direction)
        curvature = dot(direction, image)
        curved = curvature > eps * dot(direction, times(diagonal, direction))
        length = jnp.where(curved, size / curvature, 0)
        x = jax.tree.map(lambda x, d: x + length * d, x, direction)
        residual = jax.tree.map(lambda r, i: r - length * i, residual, image)
        scaled = times(inverse, residual)
        new_size = dot(residual, scaled)
        direction = jax.tree.map(lambda s, d: s + new_size / size * d, scaled, direction)
        return _Search(x, residual, direction, new_size, jnp.where(curved, steps + 1, max_steps))

    scaled = times(inverse, rhs)
    start = _Search(jax.tree.map(jnp.zeros_like, rhs), rhs, scaled, dot(rhs, scaled), jnp.int32(0))

    def unfinished(state: _Search) -> Array:
        return (state.size > goal) & (state.steps < max_steps)

    def if_unfinished(_: Array, state: _Search) -> _Search:
        wanted = unfinished(state)
        return jax.tree.map(lambda new, old: jnp.where(wanted, new, old), advance(state), state)

    def block(state: _Search) -> _Search:
        return jax.lax.fori_loop(0, WIDE_BLOCK, if_unfinished, state)

    end = by_device(lambda wide: jax.lax.while_loop(unfinished, block if wide else advance, start))
    return end.x, end.size


class Reduced(eqx.Module):
    """The Hessian plus `damping` on the `free` entries, with the first margin eliminated."""

    weights: Weights
    free: PerMargin
    own: PerMargin  # the diagonal of the whole matrix
    first: Array  # the inverse of the first margin's block
    diagonal: PerMargin  # of what remains

    def __init__(self, weights: Weights, free: PerMargin, damping: PerMargin | None = None) -> None:
        self.weights, self.free = weights, free
        own = weights.totals if damping is None else jax.tree.map(jnp.add, weights.totals, damping)
        first = jnp.where(free[0], divide(1.0, own[0]), 0)

        def diagonal(i: int) -> Array:
            exact = own[i] - weights.squares(i, first)
            # The difference can cancel to noise, and the squares can overflow.
            floored = jnp.maximum(exact, 4 * jnp.finfo(exact.dtype).eps * own[i])
            return jnp.where(free[i], jnp.where(jnp.isfinite(exact), floored, own[i]), 0)

        self.own, self.first = own, first
        self.diagonal = tuple(diagonal(i) for i in range(1, len(free)))

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.first.dtype).eps)

    @property
    def later(self) -> range:
        return range(1, len(self.free))

    @property
    def size(self) -> int:
        return sum(self.free[i].size for i in self.later)

    @property
    def inverse(self) -> PerMargin:
        return tuple(divide(1.0, diagonal) for diagonal in self.diagonal)

    def reduce(self, rhs: PerMargin) -> PerMargin:
        first = (self.first * rhs[0], *(None for _ in self.later))
        carried = zip(self.later, self.weights.across_each(self.later, first), strict=True)
        return tuple(jnp.where(self.free[i], rhs[i] - x, 0) for i, x in carried)

    def expand(self, rhs: Array | float, later: PerMargin) -> PerMargin:
        """The whole solution, from the first margin's right-hand side and the later solution."""
        return (self.first * (rhs - self.weights.across(0, (None, *later))), *later)

    def apply(self, later: PerMargin) -> PerMargin:
        parts = zip(self.later, later, self.weights.round_trip(-self.first, later), strict=True)
        return tuple(jnp.where(self.free[i], self.own[i] * x + y, 0) for i, x, y in parts)

    def norm(self, rhs: PerMargin) -> Array:
        """The squared size of a reduced right-hand side."""
        return dot(rhs, times(self.inverse, rhs))

    def solve(self, rhs: PerMargin, goal: Array, max_steps: int) -> tuple[PerMargin, Array]:
        """The solution by conjugate gradients, and the `norm` of its residual."""
        if not rhs:
            return (), goal
        return conjugate_gradients(self.apply, rhs, self.inverse, goal, max_steps)

    def solve_surely(
        self, rhs: PerMargin, goal: Array, max_steps: int, *, shared: bool
    ) -> tuple[PerMargin, Array]:
        """`solve`, but directly where that is affordable and conjugate gradients would be slow.

        They are slow on a GPU, and they fail when the table has all but split into blocks. `shared`
        says that this is one of many systems on one kernel, whose matrices would not fit at once.
        """
        cells = self.weights.cells
        most_work = 2**33 if cells.ndim == 2 else 2**27  # a dense matrix has matrix products
        if not rhs or self.size > LARGEST_DENSE or self.size * cells.size > most_work:
            return self.solve(rhs, goal, max_steps)

        def solve(direct: bool) -> tuple[PerMargin, Array]:
            if direct:
                x, left = _solve_directly(self, rhs)
                return tuple(jnp.where(goal < jnp.inf, part, 0) for part in x), left
            found = self.solve(rhs, goal, min(max_steps, 30 + self.size // 4))
            # Under vmap a `cond` would always run, and this loop only runs if some member needs it.
            first = _Found(*found, needed=~(found[1] <= goal))
            return jax.lax.while_loop(lambda x: x.needed, partial(_rescue, self, rhs), first)[:2]

        if self.size <= ALWAYS_DENSE:
            return solve(True)
        return solve(False) if shared else by_device(solve)


class _Found(NamedTuple):
    x: PerMargin
    left: Array
    needed: Array  # whether a direct solve still is


@sequential_vmap
def _rescue(system: Reduced, rhs: PerMargin, found: _Found) -> _Found:
    """The test is also what keeps XLA from lifting the solve out of its loop, to run always."""
    x, left = jax.lax.cond(found.needed, lambda: _solve_directly(system, rhs), lambda: found[:2])
    return _Found(x, left, jnp.bool_(False))


def _solve_directly(system: Reduced, rhs: PerMargin) -> tuple[PerMargin, Array]:
    vector, unravel = ravel_pytree(rhs)
    scale = ravel_pytree(times(system.free[1:], system.own[1:]))[0]

    def column(unit: Array) -> Array:
        return ravel_pytree(system.apply(unravel(unit)))[0]

    units, cells = jnp.diag((scale > 0).astype(vector.dtype)), system.weights.cells
    at_once = len(units) if cells.ndim == 2 else max(2**21 // cells.size, 1)
    x = unravel(solve_dense(batch_map(column, units, chunk_size=at_once), vector, scale))
    return x, system.norm(jax.tree.map(jnp.subtract, rhs, system.apply(x)))
