"""Linear systems in the Hessian of the dual problem.

The first margin's block is diagonal, so it is eliminated. For a matrix, what remains is a graph
Laplacian whose diagonal counts the movers and not the stayers. That diagonal is the preconditioner.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics import divide
from ._problem import PerMargin, Weights


def dot(left: PerMargin, right: PerMargin) -> Array:
    return jnp.asarray(sum(jnp.sum(x * y) for x, y in zip(left, right, strict=True)))


def times(left: PerMargin, right: PerMargin) -> PerMargin:
    return jax.tree.map(jnp.multiply, left, right)


def _conjugate_gradients(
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

    def advance(state: tuple) -> tuple:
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
        return x, residual, direction, new_size, jnp.where(curved, steps + 1, max_steps)

    scaled = times(inverse, rhs)
    start = (jax.tree.map(jnp.zeros_like, rhs), rhs, scaled, dot(rhs, scaled), jnp.int32(0))
    x, _, _, size, _ = jax.lax.while_loop(
        lambda state: (state[3] > goal) & (state[4] < max_steps), advance, start
    )
    return x, size


class Reduced:
    """The Hessian plus `damping` on the `free` entries, with the first margin eliminated."""

    def __init__(self, weights: Weights, free: PerMargin, damping: PerMargin | None = None) -> None:
        self.weights, self.free = weights, free
        self.eps = float(jnp.finfo(weights.cells.dtype).eps)
        self.own = weights.totals
        if damping is not None:
            self.own = jax.tree.map(jnp.add, self.own, damping)
        self.first = jnp.where(free[0], divide(1.0, self.own[0]), 0)
        self.later = range(1, len(free))
        self.diagonal = tuple(self._diagonal(i) for i in self.later)
        self.inverse = tuple(divide(1.0, diagonal) for diagonal in self.diagonal)
        self.size = sum(free[i].size for i in self.later)

    def _diagonal(self, i: int) -> Array:
        exact = self.own[i] - self.weights.squares(i, self.first)
        # The difference can cancel to noise, and the squares can overflow.
        floored = jnp.maximum(exact, 4 * self.eps * self.own[i])
        return jnp.where(self.free[i], jnp.where(jnp.isfinite(exact), floored, self.own[i]), 0)

    def reduce(self, rhs: PerMargin) -> PerMargin:
        first = (self.first * rhs[0], *(None for _ in self.later))
        return tuple(
            jnp.where(self.free[i], rhs[i] - self.weights.across(i, first), 0) for i in self.later
        )

    def expand(self, rhs: Array | float, later: PerMargin) -> PerMargin:
        """The whole solution, from the first margin's right-hand side and the later solution."""
        return (self.first * (rhs - self.weights.across(0, (None, *later))), *later)

    def apply(self, later: PerMargin) -> PerMargin:
        x = self.expand(0.0, later)
        return tuple(
            jnp.where(self.free[i], self.own[i] * x[i] + self.weights.across(i, x), 0)
            for i in self.later
        )

    def norm(self, rhs: PerMargin) -> Array:
        """The squared size of a reduced right-hand side."""
        return dot(rhs, times(self.inverse, rhs))

    def solve(self, rhs: PerMargin, goal: Array, max_steps: int) -> tuple[PerMargin, Array]:
        if not rhs:
            return (), goal
        return _conjugate_gradients(self.apply, rhs, self.inverse, goal, max_steps)


class Gauge:
    """Removes the scaling freedom: the changes of the multipliers that change no cell.

    They depend only on which cells are live, so they are found on a table of ones, which is well
    conditioned. This covers every connected block, and overlapping margins too. `metric` (by
    default `ones`) sets the weights under which the later margins' multipliers have mean zero.
    """

    def __init__(self, ones: Weights, free: PerMargin, metric: Weights | None = None) -> None:
        self.system = Reduced(ones, free)
        self.metric = self.system if metric is None else Reduced(metric, free)

    def fix(self, later: PerMargin) -> PerMargin:
        if not later:
            return ()
        system, metric = self.system, self.metric
        accuracy = max(1e-13, 8 * system.eps)
        goal = accuracy**2 * dot(later, times(system.own[1:], later))
        return _conjugate_gradients(
            system.apply, system.apply(later), metric.inverse, goal, 4 * system.size + 20
        )[0]

    def make_solvable(self, rhs: PerMargin) -> PerMargin:
        """The transpose of `fix`: drops what no change of the table can produce."""
        return times(self.metric.diagonal, self.fix(times(self.metric.inverse, rhs)))
