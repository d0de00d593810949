"""A scaling problem: table = kernel * one scaling for each margin, held between two bounds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics import divide, log, matmul
from ._slices import Axes as Axes
from ._slices import PerMargin as PerMargin
from ._slices import by_slices, is_large, is_sliced, within_slice
from ._slices import others as others
from ._slices import spread as spread
from ._soft import Soft
from ._stored import Stored

MATRIX: Axes = ((0,), (1,))


@dataclass(frozen=True)
class Plan:
    """The methods that a program holds. By default it has all, and chooses among them as it runs.

    A call on known values leaves out those that it does not need, and so compiles sooner.
    """

    sweeps: bool = True  # accelerated ones, where they apply
    newton: bool = True
    direct: bool = True  # solves, for the systems on which conjugate gradients are slow
    resumed: bool = False  # the start is where sweeps ended, and not the caller's
    flat: bool | None = None  # whether all slices of the seed are the same
    positive: bool | None = None  # whether every cell of the seed, and every target, is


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


class OnMargins:
    """Between the cells of a table, dense or `stored`, and its margins."""

    axes: Axes
    stored: Stored | None

    def spread(self, values: Array, margin: int, ndim: int) -> Array:
        if self.stored is not None:
            return self.stored.spread(values, margin)
        return spread(values, self.axes[margin], ndim)

    def collect(self, cells: Array, margin: int) -> Array:
        if self.stored is not None:
            return self.stored.sums(cells[margin], margin)
        return collect(cells, self.axes[margin])

    def peaks(self, cells: Array, margin: int) -> Array:
        if self.stored is not None:
            return self.stored.peaks(cells[margin], margin)
        return cells.max(others(self.axes[margin], cells.ndim))

    def is_sliced(self, cells: Array) -> bool:
        return self.stored is None and is_sliced(cells.shape)


class Weights(eqx.Module, OnMargins):
    """The table `cells * scalings`, which is the Hessian of the dual problem in compact form.

    A matrix keeps its scalings apart. Under `vmap` with shared cells, the methods are then matrix
    products, and the batch of tables is never built.
    """

    cells: Array
    scalings: PerMargin | None
    totals: PerMargin
    axes: Axes = eqx.field(static=True)
    binary: bool = eqx.field(static=True, default=False)  # the cells are all 0 or 1
    stored: Stored | None = None

    def across(self, margin: int, values: Sequence[Array | None]) -> Array:
        """A margin of the table times the sum of `values`, which lie on the other margins."""
        given = [(i, v) for i, v in enumerate(values) if i != margin and v is not None]
        if not given:
            return jnp.zeros_like(self.totals[margin])
        if self.stored is not None:
            terms = sum(self.stored.spread(vector, i, margin) for i, vector in given)
            return self.stored.sums(self.cells[margin] * terms, margin)
        if self.is_sliced(self.cells):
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
        if not self.is_sliced(self.cells):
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
        if not self.is_sliced(self.cells) or 0 not in self.axes[0]:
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
        if self.stored is not None:
            own = self.cells[margin]
            products = own * self.stored.spread(factor, 0, margin) * self.stored.joint(own, margin)
            return self.stored.sums(products, margin)
        pair = (self.axes[0], self.axes[margin])

        def squares(cells: Array, factor: Array, pair: Axes) -> Array:
            joint = cells.sum(others(pair[0] + pair[1], cells.ndim), keepdims=True)
            return collect(joint * spread(factor, pair[0], cells.ndim) * joint, pair[1])

        if not self.is_sliced(self.cells) or 0 not in pair[0] + pair[1]:
            return squares(self.cells, factor, pair)
        return by_slices(
            lambda cells, values: [squares(cells, values[0], within_slice(pair))],
            self.cells,
            [factor],
            pair[:1],
            pair[1:],
        )[0]


class Problem(eqx.Module, OnMargins):
    """Find the scalings that bring the table's margins to their aims.

    An aim is the target, unless the margins are `soft`. A margin with a limit is an upper bound:
    its scalings may not pass the limit, and its sums may fall short only where they are at it. The
    scaling of a zero target is zero.
    """

    kernel: Array
    targets: PerMargin
    upper: Array | None
    limits: tuple[Array | None, ...]
    axes: Axes = eqx.field(static=True)
    shared: bool = eqx.field(static=True, default=False)  # the kernel, with many other problems
    lower: Array | None = None
    soft: tuple[Soft, ...] = ()
    stored: Stored | None = None
    plan: Plan = eqx.field(static=True, default=Plan())

    @property
    def bounded(self) -> bool:
        """Whether cells have floors or ceilings."""
        return self.upper is not None or self.lower is not None

    @property
    def factored(self) -> bool:
        return not self.bounded and self.axes == MATRIX and self.kernel.ndim == 2

    @property
    def sweepable(self) -> bool:
        """Whether accelerated sweeps come before Newton's method."""
        plain = not self.bounded and all(limit is None for limit in self.limits)
        return plain and self.stored is None and len(self.axes) > 1 and is_large(self.kernel.shape)

    @property
    def live(self) -> PerMargin:
        """One where a target is positive, and zero elsewhere."""
        return tuple((target > 0).astype(target.dtype) for target in self.targets)

    def aims(self, scalings: PerMargin) -> PerMargin:
        return tuple(map(Soft.aim, self.soft, scalings)) or self.targets

    def exact(self, entries: PerMargin) -> PerMargin:
        """Those of these entries that are not soft. Only they can have a scaling freedom."""
        firm = zip(entries, self.soft, strict=False)
        return tuple(on & (soft.strength == jnp.inf) for on, soft in firm) or entries

    def stiffness(self, scalings: PerMargin) -> PerMargin | None:
        """What soft margins add to the diagonal of the Hessian."""
        pairs = zip(self.soft, scalings, strict=False)
        return tuple(soft.softness * soft.aim(scaling) for soft, scaling in pairs) or None

    def uncapped(self, scalings: Sequence[Array]) -> Array:
        factors = (self.spread(s, i, self.kernel.ndim) for i, s in enumerate(scalings))
        return math.prod(factors, start=self.kernel)

    def between_bounds(self, cells: Array) -> Array:
        below = True if self.upper is None else cells < self.upper
        return jnp.asarray(below if self.lower is None else below & (cells >= self.lower))

    def _clipped(self, cells: Array) -> Array:
        if self.upper is not None:
            cells = jnp.where(cells < self.upper, cells, self.upper)
        return cells if self.lower is None else jnp.where(cells < self.lower, self.lower, cells)

    def table(self, scalings: Sequence[Array]) -> Array:
        return self._clipped(self.uncapped(scalings))

    def margin(self, margin: int, scalings: Sequence[Array]) -> Array:
        if self.factored:
            return scalings[margin] * _through(self.kernel, margin, scalings[1 - margin])
        if self.is_sliced(self.kernel):
            return self._by_slices([margin], scalings)[0]
        return self.collect(self.table(scalings), margin)

    def sums(self, scalings: PerMargin) -> PerMargin:
        margins = range(len(self.axes))
        if self.is_sliced(self.kernel):
            return self._by_slices(margins, scalings)
        return tuple(self.margin(i, scalings) for i in margins)

    def _by_slices(self, margins: Sequence[int], scalings: Sequence[Array]) -> PerMargin:
        inner = within_slice(self.axes)

        def sums(cells: tuple, scalings: tuple) -> list[Array]:
            table = Problem(cells[0], (), cells[1], (), inner, lower=cells[2]).table(scalings)
            return [collect(table, inner[i]) for i in margins]

        results = tuple(self.axes[i] for i in margins)
        return by_slices(sums, (self.kernel, self.upper, self.lower), scalings, self.axes, results)

    def free(self, scalings: PerMargin, sums: PerMargin, solved: bool = False) -> PerMargin:
        """Where a constraint is in force: not a zero target, an unknown one or a slack bound."""
        free = [target > 0 for target in self.targets]
        for i, limit in enumerate(self.limits):
            if limit is not None:
                free[i] &= (scalings[i] < limit) | (not solved and sums[i] > self.targets[i])
        for i, soft in enumerate(self.soft):
            free[i] &= soft.in_force(scalings[i], sums[i])
        return tuple(free)

    def shortfalls(self, scalings: PerMargin, sums: PerMargin, free: PerMargin) -> PerMargin:
        """Minus the gradient of the dual problem, in the logarithms of the scalings."""
        return tuple(
            jnp.where(on, aim - got, 0)
            for on, aim, got in zip(free, self.aims(scalings), sums, strict=True)
        )

    def mass(self, scalings: PerMargin, sums: PerMargin) -> Array:
        """The cells' part of the dual objective."""
        if not self.bounded:
            return sums[0].sum()
        cells = self.uncapped(scalings)
        bound = jnp.where(self.between_bounds(cells), 0, self._clipped(cells))
        return sums[0].sum() + self.collect(bound * log(divide(cells, bound), 0.0), 0).sum()

    def weights(self, scalings: PerMargin, sums: PerMargin, gap: Array | None = None) -> Weights:
        """The Hessian. A cell at a bound has no part in it, unless there is a `gap` to close.

        It then gets the weight at which that gap would just bring it off the bound, so that a
        step does not go far past the kink there.
        """
        if self.factored:
            return Weights(self.kernel, scalings, sums, self.axes)
        cells = self.uncapped(scalings)
        if self.bounded:
            bound, weight = self._clipped(cells), 0
            if gap is not None:
                excess = jnp.abs(log(divide(cells, bound, 1.0)))
                weight = jnp.minimum(bound, divide(gap, excess, jnp.inf))
            cells = jnp.where(self.between_bounds(cells), cells, weight)
            sums = tuple(self.collect(cells, i) for i in range(len(self.axes)))
        return Weights(cells, None, sums, self.axes, stored=self.stored)

    def pattern(self, cells: Array) -> Weights:
        """Unit weights on the true `cells` that lie in live entries of every margin."""
        live, ones = self.live, cells.astype(self.kernel.dtype)
        plain = Problem(ones, live, None, (None,) * len(live), self.axes, stored=self.stored)
        return replace(plain.weights(live, plain.sums(live)), binary=True)
