"""The iteration: each step is a sweep over the margins, then a damped Newton step on the dual."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._batching import by_device
from .._numerics import divide
from ._linear import Reduced, dot
from ._problem import PerMargin, Problem, largest
from ._soft import Soft

PATIENCE = 60  # steps without progress that count as a stall
LENGTHS = 10  # that a step may have, each a third of the one before


class Progress(NamedTuple):
    steps: Array
    residual: Array  # the largest gap between a margin and its target, relative to the target
    best: Array  # the smallest sums so far of the absolute and of the relative gaps
    idle: Array  # steps since either fell
    radius: Array  # about the largest change of a multiplier in the next Newton step

    @classmethod
    def start(cls, dtype: jnp.dtype, steps: Array | int = 0) -> "Progress":
        unknown = jnp.full((), jnp.inf, dtype)
        count = jnp.asarray(steps, jnp.int32)
        return cls(count, unknown, jnp.stack([unknown] * 2), jnp.int32(0), jnp.full((), 2, dtype))

    def after(self, absolute: Array, relative: Array, residual: Array) -> "Progress":
        """One step on, with these sums of the absolute and of the relative gaps."""
        sizes = jnp.stack([absolute, relative])
        better = sizes < 0.95 * self.best
        return self._replace(
            steps=self.steps + 1,
            residual=residual,
            best=jnp.where(better, sizes, self.best),
            idle=jnp.where(better.any(), 0, self.idle + 1),
        )

    def resized(self, whole_step: Array, most: float) -> "Progress":
        """With a wider radius if the whole step was taken, and a narrower one if not."""
        radius = jnp.where(whole_step, 2 * self.radius, self.radius / 3)
        return self._replace(radius=jnp.clip(radius, 0.01, most))

    def worst(self) -> "Progress":
        """Of a batch."""
        return Progress(*(x.max(0) for x in self))._replace(residual=largest([self.residual]))

    def may_go_on(self, max_steps: Array | int) -> Array:
        return (self.steps < max_steps) & (self.idle < PATIENCE) & ~jnp.isnan(self.residual)


def _limited(problem: Problem, margin: int, scaling: Array) -> Array:
    limit = problem.limits[margin]
    return scaling if limit is None else jnp.minimum(scaling, limit)


def _sweep(problem: Problem, scalings: PerMargin, stride: float) -> PerMargin:
    new = list(scalings)
    for i, target in enumerate(problem.targets):
        got = problem.margin(i, new)
        ratio = problem.soft[i].ratio(new[i], got) if problem.soft else divide(target, got, jnp.inf)
        new[i] = _limited(problem, i, new[i] * jnp.clip(ratio, jnp.exp(-stride), jnp.exp(stride)))
    return tuple(new)


class _Attempt(NamedTuple):
    scalings: PerMargin
    length: Array
    found: Array


def _line_search(
    problem: Problem, scalings: PerMargin, sums: PerMargin, direction: PerMargin
) -> tuple[PerMargin, Array]:
    """Shorten the step until the dual objective falls. Gives the scalings and the length."""
    eps = jnp.finfo(sums[0].dtype).eps
    aims = tuple(jnp.where(jnp.isfinite(aim), aim, 0) for aim in problem.aims(scalings))
    mass = problem.mass(scalings, sums)

    def attempt(length: Array) -> _Attempt:
        new, moves = [], []
        for i, (old, limit) in enumerate(zip(scalings, problem.limits, strict=True)):
            move = length * direction[i]
            new.append(_limited(problem, i, old * jnp.exp(move)))
            room = jnp.inf if limit is None else jnp.log(divide(limit, old, 1.0))
            moves.append(jnp.minimum(move, room))
        new, moves = tuple(new), tuple(moves)
        new_sums = problem.sums(new)
        new_aims = problem.aims(new) if problem.soft else aims
        mean_aims = tuple(map(Soft.mean_aim, problem.soft, scalings, moves)) or aims
        before = dot(moves, jax.tree.map(jnp.subtract, sums, aims))
        after = dot(moves, jax.tree.map(jnp.subtract, new_sums, new_aims))
        change = problem.mass(new, new_sums) - mass - dot(moves, mean_aims)
        noise = 16 * eps * mass * (1 + largest(moves))
        # Near the solution the change drowns in rounding, and the slopes decide instead.
        falls = (change < 1e-4 * before - noise) | ((change <= noise) & (after <= -0.8 * before))
        return _Attempt(new, length, falls & (before <= 0))

    def search(wide: bool) -> _Attempt:
        if wide:
            tried = jax.vmap(attempt)(jnp.asarray([3.0**-k for k in range(LENGTHS)], mass.dtype))
            first = jnp.where(tried.found.any(), tried.found.argmax(), LENGTHS - 1)
            return jax.tree.map(lambda x: x[first], tried)
        return jax.lax.while_loop(
            lambda last: ~last.found & (last.length > 2 * 3.0 ** (1 - LENGTHS)),
            lambda last: attempt(last.length / 3),
            _Attempt(scalings, jnp.full((), 3, mass.dtype), jnp.bool_(False)),
        )

    new, length, found = by_device(search)
    return jax.tree.map(lambda a, b: jnp.where(found, a, b), new, scalings), length


def _newton_step(
    problem: Problem,
    scalings: PerMargin,
    sums: PerMargin,
    progress: Progress,
    stride: float,
    wanted: Array,
) -> tuple[PerMargin, Progress]:
    free = problem.free(scalings, sums)
    shortfalls = problem.shortfalls(scalings, sums, free)
    eps = jnp.finfo(sums[0].dtype).eps
    # Damping each entry by its own shortfall keeps the step within the radius, however weakly the
    # table is connected, and fades fast enough to keep Newton's quadratic convergence.
    damping = jax.tree.map(lambda g, s: (jnp.abs(g) + eps * s) / progress.radius, shortfalls, sums)
    gap = largest(shortfalls)

    def held_back(damping: Array, scaling: Array, limit: Array | None) -> Array:
        """A step that a bound cuts short may not descend. After such trouble, stop before it."""
        if limit is None:
            return damping
        room = jnp.maximum(jnp.log(divide(limit, scaling, 1.0)), eps)
        return damping + jnp.where(progress.radius < 1, gap / room, 0)

    damping = tuple(map(held_back, damping, scalings, problem.limits))
    if problem.soft:
        damping = jax.tree.map(jnp.add, damping, problem.stiffness(scalings))
    system = Reduced(problem.weights(scalings, sums, gap), free, damping)
    rhs = system.reduce(shortfalls)
    # A few weakly tied entries can hide the rest from the norm, so an idle step asks for more.
    forcing = jnp.where(progress.idle > 0, eps, jnp.clip(progress.residual, 1e-6, 1e-2))
    goal = forcing * system.norm(rhs)
    if len(sums) > 2:
        # The system is then singular in many ways, and steps taken on rounding errors diverge.
        own = zip(sums[1:], system.diagonal, strict=True)
        noise = sum((s * divide(s, jnp.maximum(d, 1e-4 * s))).sum() for s, d in own)
        goal += (4 * eps) ** 2 * noise * 0.01 ** progress.idle.astype(goal.dtype)
    # A step that is not wanted has length zero. Under vmap, a `cond` in its place would copy a
    # shared kernel for every member.
    goal = jnp.where(wanted, goal, jnp.inf)
    solve = system.solve
    if problem.plan.direct:
        solve = partial(system.solve_surely, shared=problem.shared)
    later, _ = solve(rhs, goal, min(2 * system.size + 10, 1000))
    direction = tuple(jnp.clip(d, -stride, stride) for d in system.expand(shortfalls[0], later))
    direction = tuple(jnp.where(wanted, d, 0) for d in direction)
    scalings, length = _line_search(problem, scalings, sums, direction)
    return scalings, progress.resized(length == 1, stride / 2)


def measure(problem: Problem, scalings: PerMargin, sums: PerMargin, progress: Progress) -> Progress:
    """The progress after a step that ended with these margins."""
    free = problem.free(scalings, sums)
    gaps, scales = jax.tree.map(jnp.abs, problem.shortfalls(scalings, sums, free)), problem.targets
    if problem.soft:
        # A soft aim comes part of the way itself, so only a share of its gap is the table's.
        gaps = tuple(soft.share * gap for soft, gap in zip(problem.soft, gaps, strict=True))
        sizes = zip(problem.soft, problem.aims(scalings), sums, strict=True)
        scales = tuple(jnp.maximum(aim, got * (soft.softness > 0)) for soft, aim, got in sizes)
    relative = jax.tree.map(divide, gaps, scales)
    # A small margin may be tied to a large one, and cannot be met beyond that one's rounding.
    eps = jnp.finfo(sums[0].dtype).eps
    # Where steps at that level take thousands of passes over the table, one idle step is enough.
    patience = 1 if problem.sweepable and len(problem.axes) > 2 else 5
    rounding = jnp.where(progress.idle >= patience, eps * sums[0].sum(), 0)
    beyond = jax.tree.map(
        lambda g, r: jnp.where((g < rounding) & (r < eps**0.5), 0, r), gaps, relative
    )
    absolute, shares = (jnp.stack([x.sum() for x in each]).sum() for each in (gaps, relative))
    return progress.after(absolute, shares, largest(beyond))


def iterate(
    problem: Problem,
    scalings: PerMargin,
    progress: Progress,
    *,
    tol: Array,
    max_steps: Array | int,
    stride: float,
    reach: float,
) -> tuple[PerMargin, Progress]:
    """Step until the residual is at most `tol`, or the steps run out, or progress stalls.

    No move changes a scaling by more than a factor exp(`stride`). The loop also ends when a
    scaling passes exp(±`reach`), so that the caller can fold it into the kernel.
    """

    def unfinished(state: tuple[PerMargin, Progress]) -> Array:
        scalings, progress = state
        drift = largest(tuple(jnp.maximum(s, divide(1.0, s)) for s in scalings))
        return (progress.residual > tol) & progress.may_go_on(max_steps) & (jnp.log(drift) < reach)

    def step(state: tuple[PerMargin, Progress]) -> tuple[PerMargin, Progress]:
        scalings, progress = state
        scalings = _sweep(problem, scalings, stride)
        sums = problem.sums(scalings)
        progress = measure(problem, scalings, sums, progress)
        wanted = (progress.residual > tol) & progress.may_go_on(max_steps)
        return _newton_step(problem, scalings, sums, progress, stride, wanted)

    return jax.lax.while_loop(unfinished, step, (scalings, progress))
