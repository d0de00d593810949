"""A call of `ipf` or `sinkhorn`, its result, and the one program from the first to the second."""

import enum
import functools
import itertools
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ._arguments import Layout
from ._arranging import solve_arranged
from ._given import Constraints, Seed
from ._newton import PATIENCE
from ._problem import Axes, PerMargin, Plan
from ._stored import Stored


class Failure(enum.IntEnum):
    NONE = 0
    INVALID = 1
    TOTALS = 2
    STALLED = 3
    UNFINISHED = 4
    FLOORS = 5


class Scaling(eqx.Module):
    """A table fitted to its margins.

    Attributes:
        table: The fitted table, `seed * exp(sum of the multipliers)` held between its bounds. It is
            sparse if the seed is.
        multipliers: The Lagrange multipliers, one array for each margin. Each is the derivative of
            the least divergence, sum of `table * (log(table / seed) - 1)`, with respect to its
            margin. It is `-inf` where the margin is zero, at most zero for an upper bound, and
            zero where that bound is slack. When every margin is an equality only their sums are
            defined, and those after the first margin are centred on zero in each connected block.
            For a soft total it is `strength * log(target / sum)`, and for an unknown one zero.
        converged: Whether `residual` met the tolerance.
        steps: The number of steps, each one sweep and at most one Newton step.
        residual: The largest gap between a margin and its target, as a share of the target.
            A soft margin's gap is to its optimal sum.
        adjustments: With a `strength`, how far each total was moved: for each margin, the table's
            sums less the targets. Otherwise None.
    """

    table: Any
    multipliers: tuple[Array, ...]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    residual: Float[Array, ""]
    adjustments: tuple[Array, ...] | None = None


class Task(eqx.Module):
    """The arguments, with the margins as the caller laid them out.

    With `coords` the table is sparse, and the seed and the bounds have a value for each of those.
    """

    seed: Seed
    margins: PerMargin
    strengths: PerMargin
    lower: Array | None
    upper: Array | None
    init: PerMargin | None
    tol: Any
    max_steps: Any
    layout: Layout = eqx.field(static=True)
    rescale: bool = eqx.field(static=True)
    coords: tuple[Any, ...] | None = None

    @property
    def lacking(self) -> list[int]:
        """The axes along which a dense seed is repeated."""
        sizes = zip(self.layout.shape, self.seed.values.shape, strict=False)
        return [axis for axis, (size, own) in enumerate(sizes) if size > own]

    def constraints(self, shape: tuple[int, ...]) -> Constraints:
        """For cells of this shape. An unknown total gets a target of 1, which nothing heeds."""
        targets = list(self.layout.rescaled(self.margins) if self.rescale else self.margins)
        strengths = []
        for i, strength in enumerate(self.strengths):
            if self.seed.epsilon is not None:
                finite = strength < jnp.inf
                strength = jnp.where(
                    finite, jnp.where(finite, strength, 0) / self.seed.epsilon, strength
                )
            sized = (targets[i] > 0) & (targets[i] < jnp.inf)
            unknown = ~sized & ((strength == 0) | (targets[i] == jnp.inf))
            strengths.append(jnp.where(unknown, 0, strength))
            targets[i] = jnp.where(unknown, 1, targets[i])
        lower, upper = jax.tree.map(lambda x: jnp.broadcast_to(x, shape), (self.lower, self.upper))
        return Constraints(
            self.layout.inward(tuple(targets)),
            upper,
            self.layout.rising,
            self.layout.at_most,
            lower=lower,
            strengths=self.layout.inward(tuple(strengths)),
        )

    def valid(self) -> Array:
        valid = self.seed.valid() & (self.upper is None or jnp.all(self.upper >= 0))
        valid &= self.lower is None or jnp.all((self.lower >= 0) & (self.lower < jnp.inf))
        for i, (margin, bound) in enumerate(zip(self.margins, self.layout.at_most, strict=True)):
            fine = (margin >= 0) & (bound | (margin < jnp.inf))
            if self.strengths:
                strength = self.strengths[i]
                fine = (strength >= 0) & (fine | ((strength == 0) & ~(margin < 0)))
            valid &= jnp.all(fine)
        return valid


def shared_sums(needed: Any, offered: Any, axes: Axes) -> tuple[Any, ...]:
    """Two margins on these `axes`, summed down to the axes that they share."""
    shared = set(axes[0]) & set(axes[1])
    return tuple(
        margin.sum(tuple(n for n, axis in enumerate(kept) if axis not in shared))
        for margin, kept in zip((needed, offered), axes, strict=True)
    )


def _agree(given: Constraints, tol: Array) -> Array:
    """Whether each two margins can have the same sums on the axes they share."""
    fine = jnp.bool_(True)
    for i, j in itertools.permutations(range(len(given.axes)), 2):
        if not given.at_most[i]:
            pair = given.axes[i], given.axes[j]
            needed, offered = shared_sums(given.needed(i), given.offered(j), pair)
            fine &= jnp.all(needed <= offered * (1 + tol))
    return fine


def _floors_fit(seed: Seed, given: Constraints, tol: Array) -> Array:
    """Whether the floors leave the seed's zeros, the ceilings and each margin possible."""
    if given.lower is None:
        return jnp.bool_(True)
    most = jnp.where(seed.support() > 0, jnp.inf if given.upper is None else given.upper, 0)
    fine = jnp.all(given.lower <= most)
    for i in range(len(given.axes)):
        fine &= jnp.all(given.collect(given.lower, i) <= given.offered(i) * (1 + tol))
    return fine


@functools.partial(jax.jit, static_argnames="plan")
def fit(task: Task, stored: Stored | None, plan: Plan) -> tuple[Scaling, Array]:
    """The result and a `Failure`. With `stored`, the cells are laid out as it says."""
    layout, tol = task.layout, jnp.asarray(task.tol, task.seed.values.dtype)
    seed = task.seed.broadcast(layout.shape) if stored is None else task.seed
    given = replace(task.constraints(seed.values.shape), stored=stored, plan=plan)
    # A call that goes on after sweeps has been checked with them.
    valid = task.valid() if plan.sweeps else jnp.bool_(True)
    agree, floors_fit = _agree(given, tol), _floors_fit(seed, given, tol)
    possible = valid & agree & floors_fit
    table, multipliers, progress = solve_arranged(
        seed,
        given,
        None if task.init is None else layout.inward(task.init),
        tol,
        jnp.where(possible, task.max_steps, 0),
        lacking=task.lacking,
    )
    converged = progress.residual <= tol
    failure = jnp.select(
        [converged, ~valid, ~agree, ~floors_fit, progress.idle >= PATIENCE],
        [Failure.NONE, Failure.INVALID, Failure.TOTALS, Failure.FLOORS, Failure.STALLED],
        Failure.UNFINISHED,
    )
    table, adjustments = jnp.where(possible, table, jnp.nan), None
    if task.strengths:
        sums = layout.outward(tuple(given.collect(table, i) for i in range(len(given.axes))))
        adjustments = jax.tree.map(jnp.subtract, sums, task.margins)
    status = converged, progress.steps, progress.residual
    return Scaling(table, layout.outward(multipliers), *status, adjustments), failure
