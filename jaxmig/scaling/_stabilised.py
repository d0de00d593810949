"""Solves a scaling problem given by the logarithm of its seed, whatever the seed's range.

The iteration multiplies, which is quick and exact to the last bit. Around it, this loop folds large
scalings into the kernel before they overflow, and reaches a very uneven seed through flatter
powers of it (epsilon-scaling; Schmitzer 2019). Strong soft margins that disagree have multipliers
in proportion to their strengths, too far to step to. It reaches those through weaker ones.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics import divide, keeping_rule, log
from ._gauge import with_gauge
from ._given import Constraints, Seed
from ._implicit import differentiable
from ._newton import Progress, iterate, measure
from ._problem import PerMargin, largest
from ._soft import Soft
from ._sweeps import sweep_to_margins

T = TypeVar("T")

EASY_RANGE = 60.0  # of the log seed; wider ones are flattened first
SHARPEN = 4.0
EASY_STRENGTH = 256.0  # greater ones are weakened first
STIFFEN = 8.0


class _Firmness(NamedTuple):
    """The share of their strengths that the margins have so far."""

    share: Array
    rise: Array  # of the share, at the next stage
    last_rise: Array
    before: PerMargin  # the multipliers before that last rise


class _Stage(NamedTuple):
    power: Array  # of the seed
    folded: PerMargin  # the multipliers that are inside the kernel
    kernel: Array
    scalings: PerMargin
    progress: Progress
    firmness: _Firmness | None = None

    @property
    def is_last(self) -> Array:
        return (self.power == 1) & (True if self.firmness is None else self.firmness.share == 1)


def _reach(given: Constraints) -> float:
    return math.log(jnp.finfo(given.targets[0].dtype).max) / (6 * max(len(given.axes), 2))


def _fold(log_seed: Array, given: Constraints, multipliers: PerMargin) -> tuple[Array, PerMargin]:
    """The kernel for these multipliers, after moving any that are far off towards their target."""
    folded = list(given.known(multipliers))
    floor, ceiling = jax.tree.map(log, (given.lower, given.upper))

    def logs(skip: int | None = None) -> Array:
        terms = []
        for i, target in enumerate(given.targets):
            open_ = folded[i] if skip in (None, i) else jnp.where(target == 0, -jnp.inf, folded[i])
            terms.append(given.spread(open_, i, log_seed.ndim))
        # Large multipliers that cancel must do so before they meet the seed.
        return log_seed + sum(terms[1:], terms[0])

    for i, target in enumerate(given.targets):
        shift = log(target, 0.0) - given.peaks(jnp.clip(logs(i), floor, ceiling), i)
        if given.strengths:
            soft = Soft(target, given.strengths[i], folded[i])
            eased = soft.share * (shift - soft.softness * folded[i])
            shift = jnp.where(target == 0, shift, eased)
        far = (shift < -3) | (shift > 3 + max(math.log(log_seed.size / target.size), 0))
        folded[i] += jnp.where(far & jnp.isfinite(shift), shift, 0)
        if given.at_most[i]:
            folded[i] = jnp.where(target == 0, folded[i], jnp.minimum(folded[i], 0))
    # Only cells far beyond their bounds, or in two zero margins, can be cut here.
    headroom = 2 * len(given.axes) * _reach(given)
    cut = math.log(jnp.finfo(log_seed.dtype).max) - 1
    if given.upper is not None:
        cut = jnp.minimum(log(given.upper, 0.0) + headroom, cut)
    least = None if floor is None else floor - headroom
    return jnp.exp(jnp.clip(logs(), least, cut)), tuple(folded)


def _first_power(log_seed: Array) -> Array:
    depth = log_seed.max() - log_seed
    # Deeper cells stand for "never", and cannot be told apart at this precision anyway.
    widest = jnp.where(depth < jnp.finfo(log_seed.dtype).eps ** -0.75, depth, 0).max()
    return EASY_RANGE / jnp.maximum(widest, EASY_RANGE)


def _first_firmness(given: Constraints, power: Array, start: PerMargin, warm: bool) -> _Firmness:
    strongest = largest([jnp.where(x < jnp.inf, x, 0) for x in given.strengths])
    rise = EASY_STRENGTH / jnp.maximum(strongest, EASY_STRENGTH)
    share = jnp.ones_like(rise) if warm else jnp.minimum(rise / power, 1)
    return _Firmness(share, rise, jnp.zeros_like(rise), start)


def _stiffened(old: _Firmness, found: PerMargin, due: Array) -> tuple[_Firmness, PerMargin]:
    """The next stage if it is `due`, and its multipliers by the secant through the last two."""
    share = jnp.minimum(old.share + old.rise, 1)
    onward = jnp.where(due, divide(share - old.share, old.last_rise), 0)
    guess = jax.tree.map(lambda now, before: now + onward * (now - before), found, old.before)
    new = _Firmness(share, STIFFEN * old.rise, share - old.share, found)
    return jax.tree.map(lambda a, b: jnp.where(due, a, b), new, old), guess


def _in_stages(
    log_seed: Array, given: Constraints, first: _Stage, tol: Array, max_steps: Array
) -> _Stage:
    dtype, reach, live = log_seed.dtype, _reach(given), first.scalings

    def advance(stage: _Stage) -> _Stage:
        solved = stage.progress.residual <= tol
        power = jnp.where(solved, jnp.minimum(SHARPEN * stage.power, 1), stage.power)
        multipliers = jax.tree.map(lambda f, s: f + log(s, 0.0), stage.folded, stage.scalings)
        # The multipliers grow in step with the power, apart from the share that sets the level.
        level = log(given.targets[0], 0.0) * (not given.at_most[0])
        levels = (jnp.where(jnp.isfinite(level), level, 0), *(0 for _ in live[1:]))
        growth = power / stage.power - 1
        multipliers = jax.tree.map(lambda m, at: m + growth * (m - at), multipliers, levels)
        now, firmness = given, stage.firmness
        if firmness is not None:
            firmness, multipliers = _stiffened(firmness, multipliers, solved & (stage.power == 1))
            now = replace(given, strengths=tuple(power * firmness.share * x for x in now.strengths))
        kernel, folded = _fold(power * log_seed, now, multipliers)
        fresh = Progress.start(dtype, stage.progress.steps)
        progress = jax.tree.map(lambda a, b: jnp.where(solved, a, b), fresh, stage.progress)
        scalings, progress = iterate(
            now.problem(kernel, folded),
            live,
            progress,
            tol=tol,
            max_steps=max_steps,
            stride=reach / 2,
            reach=reach,
        )
        return _Stage(power, folded, kernel, scalings, progress, firmness)

    def unfinished(stage: _Stage) -> Array:
        done = (stage.progress.residual <= tol) & stage.is_last
        return ~done & stage.progress.may_go_on(max_steps)

    last = jax.lax.while_loop(unfinished, advance, first)
    residual = jnp.where(last.is_last, last.progress.residual, jnp.inf)
    return last._replace(progress=last.progress._replace(residual=residual), firmness=None)


def _by_newton(
    seed: Seed,
    given: Constraints,
    start: PerMargin,
    warm: bool,
    nearer: PerMargin,
    *limits: Array,
) -> _Stage:
    """From the multipliers `nearer`, or from `start` if easier problems must come first."""

    def swap(per_margin: tuple[T, ...]) -> tuple[T, ...]:
        places = {0: given.lead, given.lead: 0}
        return tuple(per_margin[places.get(i, i)] for i in range(len(per_margin)))

    names = ("targets", "axes", "at_most", "strengths")
    led = replace(given, **{name: swap(getattr(given, name)) for name in names})
    log_seed, dtype = seed.log(), seed.values.dtype
    power = jnp.ones((), dtype) if warm else _first_power(log_seed)
    first = _Stage(
        power,
        swap(start),
        jnp.zeros_like(log_seed),
        tuple((target > 0).astype(dtype) for target in led.targets),
        Progress.start(dtype),
        _first_firmness(led, power, swap(start), warm) if led.strengths else None,
    )
    if nearer is not start:
        folded = jax.tree.map(lambda x, y: jnp.where(first.is_last, x, y), nearer, start)
        first = first._replace(folded=swap(folded))
    stage = _in_stages(log_seed, led, first, *limits)
    return stage._replace(folded=swap(stage.folded), scalings=swap(stage.scalings))


def _by_sweeps(
    seed: Seed, given: Constraints, start: PerMargin, warm: bool, tol: Array, max_steps: Array
) -> _Stage:
    """Where accelerated sweeps end, or `start` if they leave the range of the floats."""
    dtype = seed.values.dtype
    kernel, folded = seed.values, jax.tree.map(jnp.zeros_like, start)
    if seed.epsilon is not None:
        top = jnp.nan_to_num(-seed.values.min() / seed.epsilon, neginf=0)
        kernel, folded = jnp.exp(seed.log() - top), (folded[0] - top, *folded[1:])
    problem = given.problem(kernel, folded)
    scalings = problem.live
    if warm:
        scalings = jax.tree.map(lambda on, m, f: on * jnp.exp(m - f), scalings, start, folded)
    scalings = sweep_to_margins(problem, scalings, tol, max_steps > 0)
    progress = measure(problem, scalings, problem.sums(scalings), Progress.start(dtype))
    # Within this range no product overflows, and no cell that underflowed in the kernel matters.
    safe = sum(largest([log(s, 0.0)]) for s in scalings) < 0.6 * math.log(jnp.finfo(dtype).max)
    for soft, scaling in zip(problem.soft, scalings, strict=False):
        safe &= jnp.all((scaling > 0) | (soft.target == 0))
    folded, scalings = jax.tree.map(
        lambda a, b: jnp.where(safe, a, b), (folded, scalings), (start, problem.live)
    )
    residual = jnp.where(safe & (max_steps > 0), progress.residual, jnp.inf)
    return _Stage(
        jnp.ones((), dtype), folded, kernel, scalings, progress._replace(residual=residual)
    )


def _run(
    seed: Seed, given: Constraints, init: PerMargin | None, tol: Array, max_steps: Array
) -> _Stage:
    start = zeros = jax.tree.map(jnp.zeros_like, given.targets)
    if init is not None:
        start = given.known(tuple(jnp.where(jnp.isfinite(m), m, 0) for m in init))
    if given.plan.resumed:
        return _by_newton(seed, given, zeros, False, start, tol, max_steps)
    newton = partial(_by_newton, seed, given, start, init is not None)
    if not (given.plan.sweeps and given.problem(seed.values, zeros).sweepable):
        return newton(start, tol, max_steps)
    swept = _by_sweeps(seed, given, start, init is not None, tol, max_steps)
    if not given.plan.newton:
        return swept
    nearer = jax.tree.map(lambda f, s: f + log(s, 0.0), swept.folded, swept.scalings)
    done = swept.progress.residual <= tol
    return jax.lax.cond(done, lambda: swept, lambda: newton(nearer, tol, max_steps))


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
    given = given.within_reach(seed)
    stage = _run(*jax.lax.stop_gradient((seed, given, init, tol, max_steps)))
    kernel = _known_exp(seed.log(), stage.kernel)
    if seed.open_zeros:
        level = sum(given.spread(f, i, kernel.ndim) for i, f in enumerate(stage.folded))
        growth = jnp.exp(jnp.minimum(level, 3 * _reach(given)))
        kernel += jnp.where(seed.values == 0, seed.values, 0) * growth
    problem = given.problem(kernel, stage.folded)
    support = stage.kernel > 0
    scalings = differentiable(problem, stage.scalings, support, None)

    found = jax.tree.map(lambda f, s: f + log(s, 0.0), stage.folded, stage.scalings)
    if not any(given.at_most):
        fixed, plain = jax.lax.stop_gradient((seed, problem))

        def centre(raw: PerMargin) -> PerMargin:
            return with_gauge(plain, fixed.support(), lambda gauge: gauge.fix_all(raw))

        if given.plan.newton:
            found = centre(found)
        else:  # sweeps that did not finish are only a start
            found = jax.lax.cond(stage.progress.residual <= tol, centre, lambda raw: raw, found)
    multipliers = []
    for value, scaling, limit in zip(found, scalings, problem.limits, strict=True):
        moving = log(scaling, 0.0)
        value = value + (moving - jax.lax.stop_gradient(moving))
        if limit is not None:
            value = jnp.where((scaling < limit) & (value <= 0), value, 0)
        multipliers.append(jnp.where(scaling == 0, -jnp.inf, value))
    return problem.table(scalings), tuple(multipliers), stage.progress
