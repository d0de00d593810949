"""Solves a scaling problem given by the logarithm of its seed, whatever the seed's range.

The iteration multiplies, which is quick and exact to the last bit. Around it, this loop folds large
scalings into the kernel before they overflow, and reaches a very uneven seed through flatter
powers of it (epsilon-scaling; Schmitzer 2019).
"""

import math
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics import keeping_rule, log
from ._gauge import with_gauge
from ._implicit import differentiable
from ._newton import Progress, iterate, measure
from ._problem import Axes, PerMargin, Problem, largest, others, spread
from ._sweeps import sweep_to_margins

T = TypeVar("T")

EASY_RANGE = 60.0  # of the log seed; wider ones are flattened first
SHARPEN = 4.0


class Seed(eqx.Module):
    """A seed, or with an `epsilon` the costs that stand for exp(-cost / epsilon)."""

    values: Array
    epsilon: Array | None
    open_zeros: bool = eqx.field(static=True, default=False)

    def broadcast(self, shape: tuple[int, ...]) -> "Seed":
        return Seed(jnp.broadcast_to(self.values, shape), self.epsilon, self.open_zeros)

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


class Constraints(eqx.Module):
    """What a table must meet. Each margin's axes are in rising order."""

    targets: PerMargin
    upper: Array | None
    axes: Axes = eqx.field(static=True)
    at_most: tuple[bool, ...] = eqx.field(static=True)
    lead: int = eqx.field(static=True, default=0)  # the margin that Newton's method eliminates

    def shared_axes(self, i: int, j: int) -> tuple[int, ...]:
        return tuple(axis for axis in self.axes[i] if axis in self.axes[j])

    def shared_sums(self, i: int, j: int) -> PerMargin:
        """Margins `i` and `j`, summed down to the axes that they share."""
        shared = self.shared_axes(i, j)
        return tuple(
            self.targets[k].sum(tuple(n for n, a in enumerate(self.axes[k]) if a not in shared))
            for k in (i, j)
        )


class _Stage(NamedTuple):
    power: Array  # of the seed
    folded: PerMargin  # the multipliers that are inside the kernel
    kernel: Array
    scalings: PerMargin
    progress: Progress


def _reach(given: Constraints) -> float:
    return math.log(jnp.finfo(given.targets[0].dtype).max) / (6 * max(len(given.axes), 2))


def _problem(given: Constraints, kernel: Array, folded: PerMargin) -> Problem:
    limits = (
        jnp.exp(-f) if bound else None for f, bound in zip(folded, given.at_most, strict=True)
    )
    return Problem(kernel, given.targets, given.upper, tuple(limits), given.axes)


def _fold(log_seed: Array, given: Constraints, multipliers: PerMargin) -> tuple[Array, PerMargin]:
    """The kernel for these multipliers, after moving any that are far off towards their target."""
    ndim, folded = log_seed.ndim, list(multipliers)
    ceiling = jnp.inf if given.upper is None else log(given.upper)

    def logs(skip: int | None = None) -> Array:
        total = log_seed
        for i, axes in enumerate(given.axes):
            shut = (given.targets[i] == 0) & (skip not in (None, i))
            total = total + spread(jnp.where(shut, -jnp.inf, folded[i]), axes, ndim)
        return total

    for i, target in enumerate(given.targets):
        peak = jnp.minimum(logs(i), ceiling).max(others(given.axes[i], ndim))
        shift = log(target, 0.0) - peak
        far = (shift < -3) | (shift > 3 + math.log(log_seed.size / target.size))
        folded[i] += jnp.where(far & jnp.isfinite(shift), shift, 0)
        if given.at_most[i]:
            folded[i] = jnp.where(target == 0, folded[i], jnp.minimum(folded[i], 0))
    # Only cells far above their ceiling, or in two zero margins, can be cut here.
    headroom = 2 * len(given.axes) * _reach(given)
    cut = math.log(jnp.finfo(log_seed.dtype).max) - 1
    if given.upper is not None:
        cut = jnp.minimum(log(given.upper, 0.0) + headroom, cut)
    return jnp.exp(jnp.minimum(logs(), cut)), tuple(folded)


def _first_power(log_seed: Array) -> Array:
    depth = log_seed.max() - log_seed
    # Deeper cells stand for "never", and cannot be told apart at this precision anyway.
    widest = jnp.where(depth < jnp.finfo(log_seed.dtype).eps ** -0.75, depth, 0).max()
    return EASY_RANGE / jnp.maximum(widest, EASY_RANGE)


def _in_stages(
    log_seed: Array,
    given: Constraints,
    power: Array,
    start: PerMargin,
    tol: Array,
    max_steps: Array,
) -> _Stage:
    dtype, reach = log_seed.dtype, _reach(given)
    live = tuple((target > 0).astype(dtype) for target in given.targets)

    def advance(stage: _Stage) -> _Stage:
        solved = stage.progress.residual <= tol
        power = jnp.where(solved, jnp.minimum(SHARPEN * stage.power, 1), stage.power)
        multipliers = jax.tree.map(lambda f, s: f + log(s, 0.0), stage.folded, stage.scalings)
        # The multipliers grow in step with the power, apart from the share that sets the level.
        level = log(given.targets[0], 0.0) * (not given.at_most[0])
        levels = (jnp.where(jnp.isfinite(level), level, 0), *(0 for _ in live[1:]))
        growth = power / stage.power - 1
        multipliers = jax.tree.map(lambda m, at: m + growth * (m - at), multipliers, levels)
        kernel, folded = _fold(power * log_seed, given, multipliers)
        fresh = Progress.start(dtype, stage.progress.steps)
        progress = jax.tree.map(lambda a, b: jnp.where(solved, a, b), fresh, stage.progress)
        scalings, progress = iterate(
            _problem(given, kernel, folded),
            live,
            progress,
            tol=tol,
            max_steps=max_steps,
            stride=reach / 2,
            reach=reach,
        )
        return _Stage(power, folded, kernel, scalings, progress)

    def unfinished(stage: _Stage) -> Array:
        done = (stage.progress.residual <= tol) & (stage.power == 1)
        return ~done & stage.progress.may_go_on(max_steps)

    first = _Stage(power, start, jnp.zeros_like(log_seed), live, Progress.start(dtype))
    return jax.lax.while_loop(unfinished, advance, first)


def _run(
    seed: Seed, given: Constraints, init: PerMargin | None, tol: Array, max_steps: Array
) -> _Stage:
    dtype = seed.values.dtype
    zeros = jax.tree.map(jnp.zeros_like, given.targets)
    start = zeros if init is None else tuple(jnp.where(jnp.isfinite(m), m, 0) for m in init)

    def swap(per_margin: tuple[T, ...]) -> tuple[T, ...]:
        places = {0: given.lead, given.lead: 0}
        return tuple(per_margin[places.get(i, i)] for i in range(len(per_margin)))

    def in_stages(nearer: PerMargin) -> _Stage:
        log_seed = seed.log()
        power = _first_power(log_seed) if init is None else jnp.ones((), dtype)
        first = jax.tree.map(lambda x, y: jnp.where(power == 1, x, y), nearer, start)
        led = Constraints(swap(given.targets), given.upper, swap(given.axes), swap(given.at_most))
        stage = _in_stages(log_seed, led, power, swap(first), tol, max_steps)
        return stage._replace(folded=swap(stage.folded), scalings=swap(stage.scalings))

    if not _problem(given, seed.values, zeros).sweepable:
        return in_stages(start)
    kernel, folded = seed.values, zeros
    if seed.epsilon is not None:
        top = jnp.nan_to_num(seed.log().max(), neginf=0)
        kernel, folded = jnp.exp(seed.log() - top), (zeros[0] - top, *zeros[1:])
    problem = _problem(given, kernel, folded)
    scalings = jax.tree.map(lambda on, m, f: on * jnp.exp(m - f), problem.live, start, folded)
    scalings = sweep_to_margins(
        problem, problem.live if init is None else scalings, tol, max_steps > 0
    )
    progress = measure(problem, scalings, problem.sums(scalings), Progress.start(dtype))
    # Within this range no product overflows, and no cell that underflowed in the kernel matters.
    logs = tuple(log(s, 0.0) for s in scalings)
    safe = sum(largest([x]) for x in logs) < 0.6 * math.log(jnp.finfo(dtype).max)
    nearer = jax.tree.map(lambda f, x, old: jnp.where(safe, f + x, old), folded, logs, start)
    return jax.lax.cond(
        safe & (progress.residual <= tol) & (max_steps > 0),
        lambda: _Stage(jnp.ones((), dtype), folded, kernel, scalings, progress),
        lambda: in_stages(nearer),
    )


@jax.custom_jvp
def _known_exp(exponent: Array, value: Array) -> Array:
    """`value`, which is proportional to exp(`exponent`)."""
    return value


@_known_exp.defjvp
def _known_exp_rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value = keeping_rule(lambda value: _known_exp(primals[0], value), primals[1])
    return value, value * tangents[0]


def solve(
    seed: Seed, given: Constraints, init: PerMargin | None, tol: Array, max_steps: Array
) -> tuple[Array, PerMargin, Progress]:
    """The table and its multipliers, both differentiable, and how the iteration ended."""
    stage = _run(*jax.lax.stop_gradient((seed, given, init, tol, max_steps)))
    kernel = _known_exp(seed.log(), stage.kernel)
    if seed.open_zeros:
        level = sum(
            spread(f, a, kernel.ndim) for f, a in zip(stage.folded, given.axes, strict=True)
        )
        growth = jnp.exp(jnp.minimum(level, 3 * _reach(given)))
        kernel += jnp.where(seed.values == 0, seed.values, 0) * growth
    problem = _problem(given, kernel, stage.folded)
    support = stage.kernel > 0
    scalings = differentiable(problem, stage.scalings, support, None)

    found = jax.tree.map(lambda f, s: f + log(s, 0.0), stage.folded, stage.scalings)
    if not any(given.at_most):
        fixed, plain = jax.lax.stop_gradient((seed, problem))
        found = with_gauge(plain, fixed.support(), lambda gauge: gauge.fix_all(found))
    multipliers = []
    for value, scaling, limit in zip(found, scalings, problem.limits, strict=True):
        moving = log(scaling, 0.0)
        value = value + (moving - jax.lax.stop_gradient(moving))
        if limit is not None:
            value = jnp.where((scaling < limit) & (value <= 0), value, 0)
        multipliers.append(jnp.where(scaling == 0, -jnp.inf, value))
    residual = jnp.where(stage.power == 1, stage.progress.residual, jnp.inf)
    return problem.table(scalings), tuple(multipliers), stage.progress._replace(residual=residual)
