"""Accelerated sweeps, for large tables without ceilings or bounds.

On a large table a conjugate-gradient step costs as much as a sweep, so sweeps come first. They give
way to Newton's method when they slow down. The same sweeps, linearised, solve for the derivative.
"""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics import divide
from ._anderson import accelerate
from ._problem import Problem, collect, largest, spread
from ._slices import Axes, PerMargin, by_slices, contract, is_sliced, within_slice
from ._soft import Soft

Targets = tuple[Array | Soft, ...]

REPEATS = 3  # of the margins within a slice, while it is in the cache
OVERSHOOT = 0.3  # of each of those steps but the first and last (successive over-relaxation)
LONGEST_SHIFT = 3.0  # of a multiplier, in one extrapolation


class _Packed(NamedTuple):
    first: Array
    later: Array


def _fitting(target: Array | Soft, pull: Array) -> Array:
    return target.fitting(pull) if isinstance(target, Soft) else divide(target, pull)


def _scale_in_turn(
    kernel: list[tuple[Array, tuple[int, ...]]],
    targets: Targets,
    scalings: PerMargin,
    axes: Axes,
    order: list[int],
) -> PerMargin:
    """Fit the margins in this `order`. The kernel is a product of arrays on some axes."""
    new = list(scalings)
    repeated = sum(order.count(i) > 1 for i in order)
    for step, i in enumerate(order):
        rest = [(new[j], axes[j]) for j in range(len(axes)) if j != i]
        exact = _fitting(targets[i], contract(kernel + rest, axes[i]))
        beyond = jnp.maximum(exact + OVERSHOOT * (exact - new[i]), exact / 2)
        new[i] = beyond if 0 < step < repeated - 1 else exact
    return tuple(new)


class _Sweeper:
    """One sweep over the margins, in the quickest way for this kernel."""

    def __init__(self, problem: Problem) -> None:
        self.kernel, self.axes = problem.kernel, problem.axes
        self.inner = [i for i, kept in enumerate(self.axes) if 0 in kept]
        self.outer = [i for i, kept in enumerate(self.axes) if 0 not in kept]
        self.inner_order = self.inner * (REPEATS if len(self.inner) > 1 else 1)
        self.first = (self.inner + self.outer)[0]  # its scalings follow from the others
        # Stayers tie margins together. Newton's method unties one pair, and is slow beyond that.
        self.patience = {2: 3 + 3 * bool(problem.soft), 3: 6}.get(len(self.axes), 50)
        self.flat = problem.plan.flat if self.kernel.ndim > 2 else False
        if self.flat is None:
            same = self.kernel[0] == self.kernel[-1]
            self.flat = jax.lax.cond(
                same.all(), lambda: jnp.abs(self.kernel - self.kernel[0]).sum() == 0, lambda: False
            )

    def __call__(self, targets: Targets, scalings: PerMargin) -> PerMargin:
        general = self._by_slices if is_sliced(self.kernel.shape) else self._whole
        if isinstance(self.flat, bool):
            return (self._flat if self.flat else general)(targets, scalings)
        return jax.lax.cond(self.flat, self._flat, general, targets, scalings)

    def _whole(self, targets: Targets, scalings: PerMargin) -> PerMargin:
        kernel = [(self.kernel, tuple(range(self.kernel.ndim)))]
        return _scale_in_turn(kernel, targets, scalings, self.axes, self.inner + self.outer)

    def _flat(self, targets: Targets, scalings: PerMargin) -> PerMargin:
        """All slices are the same, so each margin of a cube is one matrix product."""
        slice_, ones = self.kernel[0], jnp.ones(len(self.kernel), self.kernel.dtype)
        kernel = [(slice_, tuple(range(1, self.kernel.ndim))), (ones, (0,))]
        # Any two margins can be repeated here. Stayers most often tie the first two together.
        second, *rest = (i for i in range(len(self.axes)) if i != self.first)
        order = [self.first, second] * REPEATS + rest
        return _scale_in_turn(kernel, targets, scalings, self.axes, order)

    def _by_slices(self, targets: Targets, scalings: PerMargin) -> PerMargin:
        """Each slice fits its own margins, and adds to a joint table for the other margins."""
        inner, ndim = self.inner, self.kernel.ndim
        own_axes = tuple(self.axes[i] for i in inner)
        rest = tuple(sorted({axis for i in self.outer for axis in self.axes[i]}))
        *within, joint_within = within_slice((*own_axes, rest))
        across = math.prod(spread(scalings[i], self.axes[i], ndim)[0] for i in self.outer)

        def fit_slice(cells: Array, values: tuple) -> PerMargin:
            kernel = [(cells * across, tuple(range(ndim - 1)))]
            order = [inner.index(i) for i in self.inner_order]
            own = _scale_in_turn(kernel, values[::2], values[1::2], tuple(within), order)
            table = math.prod(
                (spread(s, a, ndim - 1) for s, a in zip(own, within, strict=True)),
                start=kernel[0][0],
            )
            return *own, collect(table, joint_within)

        values = [x for i in inner for x in (targets[i], scalings[i])]
        on = tuple(kept for kept in own_axes for _ in range(2))
        *own, joint = by_slices(fit_slice, self.kernel, values, on, (*own_axes, rest))
        new = dict(zip(inner, own, strict=True))
        for i in self.outer:
            kept = [rest.index(axis) for axis in self.axes[i]]
            new[i] = _fitting(targets[i], divide(collect(joint, kept), scalings[i]))
            joint *= spread(divide(new[i], scalings[i]), kept, len(rest))
        return tuple(new[i] for i in range(len(self.axes)))

    def pack(self, values: PerMargin) -> _Packed:
        """The first margin's values, and those of the margins that a sweep starts from."""
        later = [x.ravel() for i, x in enumerate(values) if i != self.first]
        vector = jnp.zeros(sum(x.size for x in later), later[0].dtype)
        # XLA would fuse a concatenation into the arithmetic after it, which then runs unvectorised.
        for part, end in zip(later, itertools.accumulate(x.size for x in later), strict=True):
            vector = jax.lax.dynamic_update_slice(vector, part, (end - part.size,))
        return _Packed(values[self.first], vector)

    def unpack(self, packed: _Packed) -> PerMargin:
        shapes = [[self.kernel.shape[axis] for axis in kept] for kept in self.axes]
        del shapes[self.first]
        ends = list(itertools.accumulate(map(math.prod, shapes)))
        later = list(map(jnp.reshape, jnp.split(packed.later, ends[:-1]), shapes))
        return *later[: self.first], packed.first, *later[self.first :]

    def weights(self, targets: PerMargin) -> Array:
        """Large entries count for more in the mix of steps, but small ones must converge too."""
        return jnp.sqrt(jnp.sqrt(self.pack(targets).later))


def sweep_to_margins(problem: Problem, start: PerMargin, tol: Array, wanted: Array) -> PerMargin:
    """Scalings as near to the solution as sweeps get while they are quick."""
    sweep = _Sweeper(problem)

    def advance(old: _Packed) -> tuple[_Packed, Array]:
        new = sweep.pack(sweep(problem.soft or problem.targets, sweep.unpack(old)))
        growth = divide(new.later - old.later, old.later).astype(jnp.float32)
        ratio = divide(new.later, old.later, 1.0).astype(jnp.float32)
        return new, jnp.where(jnp.abs(growth) < 1e-3, growth - growth**2 / 2, jnp.log(ratio))

    def shift(x: _Packed, change: Array) -> _Packed:
        growth = jnp.expm1(jnp.clip(change, -LONGEST_SHIFT, LONGEST_SHIFT))
        return _Packed(x.first, x.later + x.later * growth.astype(x.later.dtype))

    # A gap is at most the sum of the changes that came after its margin was fitted.
    goal, patience = tol / (len(start) - 1), jnp.where(wanted, sweep.patience, 0)
    weights = sweep.weights(problem.targets)
    return sweep.unpack(accelerate(advance, shift, sweep.pack(start), weights, goal, patience)[0])


def sweep_linear(problem: Problem, scalings: PerMargin, rhs: PerMargin) -> tuple[PerMargin, Array]:
    """The change of the multipliers that changes the margins by `rhs`, and whether it was found."""
    sweep = _Sweeper(problem)
    size = largest(jax.tree.map(divide, rhs, problem.targets))
    unit = tuple(divide(x, size) for x in rhs)

    def advance(old: _Packed) -> tuple[_Packed, Array]:
        moved = jax.tree.map(jnp.multiply, scalings, sweep.unpack(old))
        found = jax.jvp(sweep, (problem.targets, scalings), (unit, moved))[1]
        new = sweep.pack(jax.tree.map(divide, found, scalings))
        return new, (new.later - old.later).astype(jnp.float32)

    def shift(x: _Packed, change: Array) -> _Packed:
        return _Packed(x.first, x.later + change.astype(x.later.dtype))

    goal = max(1e-10, 32 * float(jnp.finfo(size.dtype).eps))
    start, weights = sweep.pack(jax.tree.map(jnp.zeros_like, rhs)), sweep.weights(problem.targets)
    found, error = accelerate(advance, shift, start, weights, goal, sweep.patience)
    return tuple(size * x for x in sweep.unpack(found)), error <= goal
