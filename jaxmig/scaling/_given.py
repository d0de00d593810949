"""What a fit is given: a seed, and the constraints on its table."""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics import log
from ._problem import Axes, OnMargins, PerMargin, Plan, Problem
from ._soft import Soft
from ._stored import Stored


class Seed(eqx.Module):
    """A seed, or with an `epsilon` the costs that stand for exp(-cost / epsilon)."""

    values: Array
    epsilon: Array | None
    open_zeros: bool = eqx.field(static=True, default=False)

    def broadcast(self, shape: tuple[int, ...]) -> "Seed":
        return Seed(jnp.broadcast_to(self.values, shape), self.epsilon, self.open_zeros)

    @property
    def barred(self) -> float:
        """The value of a structural zero."""
        return 0.0 if self.epsilon is None else jnp.inf

    def log(self) -> Array:
        if self.epsilon is None:
            return log(self.values)
        barred = self.values == jnp.inf
        return jnp.where(barred, -jnp.inf, -jnp.where(barred, 0, self.values) / self.epsilon)

    def support(self) -> Array:
        """A table that is positive just where the seed is."""
        return (
            self.values
            if self.epsilon is None
            else (self.log() > -jnp.inf).astype(self.values.dtype)
        )

    def valid(self) -> Array:
        # Plain reductions are far quicker than a test of each cell. Only a sum is sure to see NaN.
        known, least = ~jnp.isnan(self.values.sum()), self.values.min()
        if self.epsilon is None:
            return known & (least >= 0) & (self.values.max() < jnp.inf)
        usable = (self.epsilon > 0) & (self.epsilon < jnp.inf)
        return known & usable & (least / self.epsilon > -jnp.inf)


class Constraints(eqx.Module, OnMargins):
    """What a table must meet. Each margin's axes are in rising order."""

    targets: PerMargin
    upper: Array | None
    axes: Axes = eqx.field(static=True)
    at_most: tuple[bool, ...] = eqx.field(static=True)
    lead: int = eqx.field(static=True, default=0)  # the margin that Newton's method eliminates
    lower: Array | None = None
    strengths: PerMargin = ()
    stored: Stored | None = None
    plan: Plan = eqx.field(static=True, default=Plan())

    def problem(self, kernel: Array, folded: PerMargin) -> Problem:
        """For a kernel that already holds these multipliers."""
        pairs = zip(folded, self.at_most, strict=True)
        return Problem(
            kernel,
            self.targets,
            self.upper,
            tuple(jnp.exp(-multiplier) if bound else None for multiplier, bound in pairs),
            self.axes,
            lower=self.lower,
            soft=tuple(map(Soft, self.targets, self.strengths, folded)),
            stored=self.stored,
            plan=self.plan,
        )

    def known(self, values: PerMargin) -> PerMargin:
        """`values`, with zeros at the unknown totals."""
        pairs = zip(values, self.strengths, strict=False)
        return tuple(jnp.where(strength > 0, x, 0) for x, strength in pairs) or values

    def within_reach(self, seed: Seed) -> "Constraints":
        """A soft total none of whose cells can hold anybody is as good as unknown."""
        if not self.strengths or (self.plan.positive and self.upper is None):
            return self
        cells = (seed.support() > 0) & (True if self.upper is None else self.upper > 0)
        counts = self.problem(seed.values, self.targets).pattern(cells).totals
        each = zip(self.strengths, counts, self.targets, strict=True)
        strengths = (jnp.where((n == 0) & (t > 0) & (x < jnp.inf), 0, x) for x, n, t in each)
        return replace(self, strengths=tuple(strengths))

    def needed(self, margin: int) -> Array:
        """The least sums that a margin allows."""
        target = self.targets[margin]
        exact = not self.strengths or self.strengths[margin] == float("inf")
        return jnp.where(exact & (not self.at_most[margin]), target, 0)

    def offered(self, margin: int) -> Array:
        """The greatest."""
        target = self.targets[margin]
        if not self.strengths:
            return target
        return jnp.where((self.strengths[margin] == jnp.inf) | (target == 0), target, jnp.inf)
