"""The scaling freedom: the changes of the multipliers that change no cell."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ._linear import Reduced, conjugate_gradients, dot, times
from ._problem import PerMargin, Problem, Weights, others, spread
from ._slices import is_large


class Gauge:
    """Removes the scaling freedom.

    It depends only on which cells are live, so it is found on a table of ones, which is well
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
        return conjugate_gradients(
            system.apply, system.apply(later), metric.inverse, goal, 4 * system.size + 20
        )[0]

    def make_solvable(self, rhs: PerMargin) -> PerMargin:
        """The transpose of `fix`: drops what no change of the table can produce."""
        return times(self.metric.diagonal, self.fix(times(self.metric.inverse, rhs)))

    def fix_all(self, multipliers: PerMargin) -> PerMargin:
        """`fix`, with the first margin making up for the change."""
        later = times(self.system.free[1:], multipliers[1:])
        shift = self.system.expand(0.0, jax.tree.map(jnp.subtract, self.fix(later), later))
        return jax.tree.map(jnp.add, multipliers, shift)

    def make_all_solvable(self, rhs: PerMargin) -> PerMargin:
        """The transpose of `fix_all`."""
        reduced = self.system.reduce(rhs)
        solvable = self.make_solvable(reduced)
        return rhs[0], *jax.tree.map(lambda x, a, b: x + (b - a), rhs[1:], reduced, solvable)


class _AllOnes(Weights):
    """A table of ones, whose sums are known without building it. `cells` gives only its shape."""

    def _count(self, *margins: int) -> int:
        """The cells that one entry of each of these margins have in common."""
        kept = [axis for i in margins for axis in self.axes[i]]
        return math.prod(self.cells.shape[axis] for axis in others(kept, self.cells.ndim))

    def _carry(self, values: Array, source: int, margin: int) -> Array:
        ndim, dropped = self.cells.ndim, others(self.axes[margin], self.cells.ndim)
        summed = spread(values, self.axes[source], ndim).sum(dropped)
        return jnp.broadcast_to(summed, self.totals[margin].shape)

    def across(self, margin: int, values: Sequence[Array | None]) -> Array:
        given = [(i, v) for i, v in enumerate(values) if i != margin and v is not None]
        terms = (self._count(i, margin) * self._carry(v, i, margin) for i, v in given)
        return sum(terms, jnp.zeros_like(self.totals[margin]))

    def across_each(self, margins: Sequence[int], values: Sequence[Array | None]) -> PerMargin:
        return tuple(self.across(i, values) for i in margins)

    def round_trip(self, factor: Array, later: PerMargin) -> PerMargin:
        first = factor * self.across(0, (None, *later))
        return self.across_each(range(1, len(self.axes)), (first, *later))

    def squares(self, margin: int, factor: Array) -> Array:
        return float(self._count(0, margin)) ** 2 * self._carry(factor, 0, margin)


def with_gauge(problem: Problem, support: Array, use: Callable[[Gauge], PerMargin]) -> PerMargin:
    """`use(gauge)` for margins that are not bounds. `support` is positive in the live cells."""
    free = problem.exact(tuple(target > 0 for target in problem.targets))

    def general() -> PerMargin:
        return use(Gauge(problem.pattern(support > 0), free))

    def full() -> PerMargin:
        cells = problem.kernel
        totals = tuple(jnp.full_like(t, cells.size / t.size) for t in problem.targets)
        return use(Gauge(_AllOnes(cells, None, totals, problem.axes), free))

    if problem.stored is not None or not is_large(problem.kernel.shape):
        return general()
    if problem.plan.positive is not None:
        return full() if problem.plan.positive else general()
    least = jnp.stack([x.min() for x in (problem.kernel, *problem.targets)]).min()
    return jax.lax.cond(least > 0, full, general)
