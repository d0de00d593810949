"""A scaling problem: table = min(upper, kernel * the product of one scaling for each margin)."""

import math
from collections.abc import Sequence
from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics import divide, log, matmul
from ._slices import Axes as Axes
from ._slices import PerMargin as PerMargin
from ._slices import by_slices, is_large, is_sliced, within_slice
from ._slices import others as others
from ._slices import spread as spread

MATRIX: Axes = ((0,), (1,))


def collect(table: Array, axes: Sequence[int]) -> Array:
    """A margin of the table."""
    if table.ndim == 2 and len(axes) == 1:
        return _through(table, axes[0], jnp.ones(table.shape[1 - axes[0]], table.dtype))
    return table.sum(others(axes, table.ndim))


def largest(values: Sequence[Array]) -> Array:
    """The largest absolute value, or NaN if there is one, which a large `max` on a CPU may skip."""
    sizes = [jnp.abs(value) for value in values]
    total = jnp.stack([size.sum() for size in sizes]).sum()
    return jnp.where(jnp.isnan(total), total, jnp.stack([size.max() for size in sizes]).max())


def _through(matrix: Array, keep: int, vector: Array) -> Array:
    return matmul(matrix, vector) if keep == 0 else matmul(vector, matrix)


def _across(cells: Array, axes: Axes, margin: int, values: Sequence[Array | None]) -> Array:
    given = [(v, axes[i]) for i, v in enumerate(values) if i != margin and v is not None]
    return collect(cells * sum(spread(v, kept, cells.ndim) for v, kept in given), axes[margin])


class Weights(eqx.Module):
    """The table `cells * scalings`, which is the Hessian of the dual problem in compact form.

    A matrix keeps its scalings apart. Under `vmap` with shared cells, the methods are then matrix
    products, and the batch of tables is never built.
    """

    cells: Array
    scalings: PerMargin | None
    totals: PerMargin
    axes: Axes = eqx.field(static=True)
    binary: bool = eqx.field(static=True, default=False)  # the cells are all 0 or 1

    def across(self, margin: int, values: Sequence[Array | None]) -> Array:
        """A margin of the table times the sum of `values`, which lie on the other margins."""
        given = [(i, v) for i, v in enumerate(values) if i != margin and v is not None]
        if not given:
            return jnp.zeros_like(self.totals[margin])
        if is_sliced(self.cells.shape):
            return self.across_each([margin], values)[0]
        if self.axes == MATRIX and self.cells.ndim == 2:
            ((other, vector),) = given
            if self.scalings is None:
                return _through(self.cells, margin, vector)
            product = _through(self.cells, margin, self.scalings[other] * vector)
            return self.scalings[margin] * product
        return _across(self.cells, self.axes, margin, values)

    def across_each(self, margins: Sequence[int], values: Sequence[Array | None]) -> PerMargin:
        """`across` for several margins, in one pass over a large table."""
        if not is_sliced(self.cells.shape):
            return tuple(self.across(i, values) for i in margins)
        inner = within_slice(self.axes)
        return by_slices(
            lambda cells, values: [_across(cells, inner, i, values) for i in margins],
            self.cells,
            values,
            self.axes,
            tuple(self.axes[i] for i in margins),
        )

    def round_trip(self, factor: Array, later: PerMargin) -> PerMargin:
        """`across` for the later margins, when the first holds `factor` times its own `across`."""
        margins = range(1, len(self.axes))
        if not is_sliced(self.cells.shape) or 0 not in self.axes[0]:
            return self.across_each(margins, (factor * self.across(0, (None, *later)), *later))
        inner = within_slice(self.axes)

        def in_slice(cells: Array, values: tuple) -> list[Array]:
            values = (values[0] * _across(cells, inner, 0, values), *values[1:])
            return [_across(cells, inner, i, values) for i in margins]

        return by_slices(in_slice, self.cells, (factor, *later), self.axes, self.axes[1:])

    def squares(self, margin: int, factor: Array) -> Array:
        """A margin of `factor` (on margin 0) times the squared joint table of the two margins."""
        if self.scalings is not None:
            first, second = self.scalings
            squared = self.cells if self.binary else self.cells**2
            return second * _through(squared, 1, first * factor * first) * second
        pair = (self.axes[0], self.axes[margin])

        def squares(cells: Array, factor: Array, pair: Axes) -> Array:
            joint = cells.sum(others(pair[0] + pair[1], cells.ndim), keepdims=True)
            return collect(joint * spread(factor, pair[0], cells.ndim) * joint, pair[1])

        if not is_sliced(self.cells.shape) or 0 not in pair[0] + pair[1]:
            return squares(self.cells, factor, pair)
        return by_slices(
            lambda cells, values: [squares(cells, values[0], within_slice(pair))],
            self.cells,
            [factor],
            pair[:1],
            pair[1:],
        )[0]


class Problem(eqx.Module):
    """Find the scalings that bring the table's margins to `targets`.

    A margin with a limit is an upper bound: its scalings may not pass the limit, and its sums may
    fall short only where they are at it. The scaling of a zero target is zero.
    """

    kernel: Array
    targets: PerMargin
    upper: Array | None
    limits: tuple[Array | None, ...]
    axes: Axes = eqx.field(static=True)
    shared: bool = eqx.field(static=True, default=False)  # the kernel, with many other problems

    @property
    def factored(self) -> bool:
        return self.upper is None and self.axes == MATRIX and self.kernel.ndim == 2

    @property
    def sweepable(self) -> bool:
        """Whether accelerated sweeps come before Newton's method."""
        plain = self.upper is None and all(limit is None for limit in self.limits)
        return plain and len(self.axes) > 1 and is_large(self.kernel.shape)

    @property
    def live(self) -> PerMargin:
        """One where a target is positive, and zero elsewhere."""
        return tuple((target > 0).astype(target.dtype) for target in self.targets)

    def uncapped(self, scalings: Sequence[Array]) -> Array:
        factors = (spread(s, a, self.kernel.ndim) for s, a in zip(scalings, self.axes, strict=True))
        return math.prod(factors, start=self.kernel)

    def table(self, scalings: Sequence[Array]) -> Array:
        table = self.uncapped(scalings)
        return table if self.upper is None else jnp.where(table < self.upper, table, self.upper)

    def margin(self, margin: int, scalings: Sequence[Array]) -> Array:
        if self.factored:
            return scalings[margin] * _through(self.kernel, margin, scalings[1 - margin])
        if is_sliced(self.kernel.shape):
            return self._by_slices([margin], scalings)[0]
        return collect(self.table(scalings), self.axes[margin])

    def sums(self, scalings: PerMargin) -> PerMargin:
        margins = range(len(self.axes))
        if is_sliced(self.kernel.shape):
            return self._by_slices(margins, scalings)
        return tuple(self.margin(i, scalings) for i in margins)

    def _by_slices(self, margins: Sequence[int], scalings: Sequence[Array]) -> PerMargin:
        inner = within_slice(self.axes)

        def sums(cells: tuple, scalings: tuple) -> list[Array]:
            table = Problem(cells[0], (), cells[1], (), inner).table(scalings)
            return [collect(table, inner[i]) for i in margins]

        results = tuple(self.axes[i] for i in margins)
        return by_slices(sums, (self.kernel, self.upper), scalings, self.axes, results)

    def free(self, scalings: PerMargin, sums: PerMargin) -> PerMargin:
        """Where a constraint is in force: neither a zero target nor a slack bound."""
        return tuple(
            (target > 0) if limit is None else (target > 0) & ((scaling < limit) | (got > target))
            for scaling, got, target, limit in zip(
                scalings, sums, self.targets, self.limits, strict=True
            )
        )

    def shortfalls(self, sums: PerMargin, free: PerMargin) -> PerMargin:
        """Minus the gradient of the dual problem, in the logarithms of the scalings."""
        return tuple(
            jnp.where(on, target - got, 0)
            for on, target, got in zip(free, self.targets, sums, strict=True)
        )

    def mass(self, scalings: PerMargin, sums: PerMargin) -> Array:
        """The part of the dual objective that is not linear in the multipliers."""
        if self.upper is None:
            return sums[0].sum()
        table = self.uncapped(scalings)
        ceiling = jnp.where(table > self.upper, self.upper, 0)
        return sums[0].sum() + jnp.sum(ceiling * log(divide(table, ceiling), 0.0))

    def weights(self, scalings: PerMargin, sums: PerMargin, gap: Array | None = None) -> Weights:
        """The Hessian. A cell at its ceiling has no part in it, unless there is a `gap` to close.

        It then gets the weight at which that gap would just bring it off the ceiling, so that a
        step does not go far past the kink there.
        """
        if self.factored:
            return Weights(self.kernel, scalings, sums, self.axes)
        cells = self.uncapped(scalings)
        if self.upper is not None:
            held = 0
            if gap is not None:
                excess = log(divide(cells, self.upper, 1.0))
                held = jnp.minimum(self.upper, divide(gap, excess, jnp.inf))
            cells = jnp.where(cells < self.upper, cells, held)
            sums = tuple(collect(cells, axes) for axes in self.axes)
        return Weights(cells, None, sums, self.axes)


def pattern(cells: Array, live: PerMargin, axes: Axes) -> Weights:
    """Unit weights on the true `cells` that lie in `live` entries of every margin."""
    plain = Problem(cells.astype(live[0].dtype), live, None, (None,) * len(axes), axes)
    return replace(plain.weights(live, plain.sums(live)), binary=True)
