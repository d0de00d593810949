"""The search for the best Rogers-Castro curve of each size, from starts of its own."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._numerics import divide, matmul
from .._driver import _newton
from .._driver._implicit import at_optimum, constant
from .._driver._losses import half_deviance
from ._curve import LOWER, PART, PRESENT, SIZES, UPPER, curve, published, slot_of
from ._queue import select, work_through

_PLENTY = 3000  # migrants. With fewer, noise alone makes rival optima.


class Profile(NamedTuple):
    """One schedule's data, or a batch of them. Unused ages have zeros."""

    observed: Array
    exposure: Array  # turns the curve, whose mean is near 1, into what is observed
    level: Array
    youngest: Array
    prior_mean: Array
    prior_variance: Array
    prior_weight: Array  # the dispersion, which is the unit of the loss


class Optimum(NamedTuple):
    x: Array
    value: Array
    information: Array
    deviance: Array
    pearson: Array
    steps: Array
    converged: Array


class Setting(eqx.Module):
    """What all schedules of a batch share."""

    nodes: Any
    weights: Any
    tol: Any
    max_steps: Any
    terms: int
    squares: bool
    counted: bool
    priors: bool
    lanes: int


class Plan(NamedTuple):
    """Starts in order: each takes the best curve of size `parent` and resets some of its parts."""

    size: Any
    parent: Any
    reset: Any
    values: Any
    slack: Any
    count: Any


def _start(
    alpha1: float = 0.1,
    labour: tuple[float, float, float] = (23.5, 0.4, 0.25),
    retirement: tuple[float, float, float, float] = (0, 64, 0.2, 2),
    old_age: tuple[float, float] = (0, 0.05),
) -> list[float]:
    """Coordinates, with each peak given by its age, lambda and alpha / lambda."""

    def peak(height: float, age: float, rise: float, ratio: float) -> list[float]:
        return [height, np.log(ratio), age / 10, np.log(ratio * rise**2)]

    base = [1.3, np.log(alpha1), *peak(2.2, *labour), 0.2]
    return [*base, *peak(*retirement), old_age[0], np.log(old_age[1])]


# The standard schedule, then shapes that reach the optima it misses on sparse and real profiles.
_BASES = [
    _start(),
    _start(0.02, (20, 1.2, 0.15)),
    _start(0.02, (30, 0.12, 1)),
    _start(0.5),
    _start(0.1, (16, 0.6, 0.1)),
]
# A start of zero height makes sure that a larger model never fits worse.
_SLOPES = [_start(old_age=slope) for slope in [(0, 0.05), (0.3, 0.02), (0.1, 0.15)]]
_PEAKS = [
    _start(retirement=peak)
    for peak in [
        (0, 64, 0.2, 2),
        (0.2, 62, 0.5, 0.5),
        (0.2, 67, 0.1, 6),
        (0.2, 55, 0.2, 1),
        (0.2, 78, 0.2, 1),
    ]
]


# A tight prior makes a narrow, curved valley, along which Newton's steps crawl. So each prior's
# deviation is at first at least this share of its mean, and then tightens from the best optimum.
_SLACK, _TIGHTER = 0.03, (3e-3, 3e-4, 3e-5, 0)


def plan(sizes: tuple[int, ...], priors: bool) -> Plan:
    """The starts for these sizes and for those they grow from."""
    rows = [(7, 7, PART >= 0, start) for start in _BASES]
    rows += [(size, size - 2, PART == 4, start) for size in (9, 13) for start in _SLOPES]
    rows += [(size, size - 4, PART == 3, start) for size in (11, 13) for start in _PEAKS]
    rows = [(*row, _SLACK) for row in rows]
    if priors:
        rows += [(size, size, PART < 0, _start(), slack) for size in SIZES for slack in _TIGHTER]
    needed = SIZES if 13 in sizes else (7, *sizes)
    # The rest follow unused, so that every choice of sizes shares one compiled program.
    rows.sort(key=lambda row: (row[0] not in needed, row[0]))
    size, parent, *others = map(np.array, zip(*rows, strict=True))
    return Plan(slot_of(size), slot_of(parent), *others, count=np.isin(size, needed).sum())


def magnitude(setting: Setting, profile: Profile) -> Array:
    """A loss of this size is the rounding error of the data."""
    terms = profile.observed**2 if setting.squares else profile.observed
    return 10 * jnp.finfo(terms.dtype).eps * terms.sum(-1)


def evaluate(
    setting: Setting, profile: Profile, present: Bool[Array, "term"], x: Float[Array, "term"]
) -> tuple[Array, Array, Array, Any]:
    """The loss with its gradient and Hessian; Fisher's information, the deviance and Pearson's."""
    y, exposure = profile.observed, profile.exposure
    model = curve(x, setting.nodes, setting.weights, profile.youngest)
    rates = jnp.maximum(model.rates, 1e-30)
    residual = exposure * rates - y
    if setting.squares:
        deviance = pearson = jnp.sum(residual**2)
        slope, expected, actual = exposure * residual, exposure**2, exposure**2
    else:
        deviance = 2 * half_deviance(y, exposure * rates).sum()
        pearson = divide(residual**2, exposure * rates).sum()
        slope, expected, actual = residual / rates, exposure / rates, y / rates / rates
    value, (gradient, bending) = deviance / 2, model.summed(slope)
    information, hessian = (
        matmul(model.slopes * weight, model.slopes.T) * jnp.outer(model.heights, model.heights)
        for weight in (expected, actual)
    )
    hessian += bending
    if setting.priors:

        def misses(x: Array) -> Array:
            gap = published(x, profile.level, profile.youngest) - profile.prior_mean
            squared = profile.prior_weight / profile.prior_variance
            held = present & (squared > 0)
            return jnp.where(held, jnp.sqrt(jnp.where(held, squared, 1)) * gap, 0)

        miss, jacobian = misses(x), jax.jacfwd(misses)(x)
        value, gradient = value + jnp.sum(miss**2) / 2, gradient + matmul(miss, jacobian)
        information += matmul(jacobian.T, jacobian)
        hessian += jax.hessian(lambda x: jnp.sum(misses(x) ** 2) / 2)(x)
    return value, gradient, hessian, (information, deviance, pearson)


def _descend(
    setting: Setting, profiles: Profile, present: Array, starts: Array, wanted: Array, old: Optimum
) -> Optimum:
    """Newton's method from `starts`, for the `wanted` schedules. The others keep `old`."""
    lower, upper = (jnp.asarray(limit[: setting.terms], starts.dtype) for limit in (LOWER, UPPER))

    def begin(member: Array) -> _newton.NewtonState:
        return _newton.begin(starts[member], (old.information[0], old.value[0], old.value[0]))

    def step(member: Array, state: _newton.NewtonState) -> tuple[Any, Array, Optimum]:
        profile = jax.tree.map(lambda leaf: leaf[member], profiles)
        state = _newton.advance(
            state,
            lambda x: evaluate(setting, profile, present, x),
            jnp.where(present, lower, state.x),
            jnp.where(present, upper, state.x),
            setting.tol,
            _newton.propose_by_scoring,
        )
        information, deviance, pearson = state.aux
        result = Optimum(
            state.x, state.value, information, deviance, pearson, state.steps, state.converged
        )
        return state, state.stopped | (state.steps >= setting.max_steps), result

    return work_through(wanted, old, begin, step, setting.lanes)


def search(setting: Setting, plan: Plan, profiles: Profile) -> Optimum:
    """The best optimum of each size for each schedule, as `[size, schedule]`."""
    terms, dtype = setting.terms, profiles.observed.dtype
    spare = (profiles.exposure > 0).sum(-1) - 7
    plenty = setting.counted & (profiles.observed.sum(-1) >= _PLENTY)
    presence = jnp.asarray(PRESENT[:, :terms])

    def attempt(row: Array, best: Optimum) -> Optimum:
        size, parent, reset, values, slack = (jnp.asarray(column)[row] for column in plan[:5])
        old = jax.tree.map(lambda leaf: leaf[size], best)
        # Where many migrants fit within Poisson noise, another start has nothing to find.
        settled = old.converged & plenty & (old.deviance <= spare + 4 * jnp.sqrt(2.0 * spare))
        starts = jnp.where(reset[:terms], values[:terms].astype(dtype), best.x[parent])
        least = (slack.astype(dtype) * profiles.prior_mean) ** 2
        eased = profiles._replace(prior_variance=jnp.maximum(profiles.prior_variance, least))
        tightening = ~reset.any()
        wanted = ~settled | (size > 0) | tightening
        new = _descend(setting, eased, presence[size], starts, wanted, old)
        margin = 10 * setting.tol * new.value + magnitude(setting, profiles)
        tie_won = new.converged & ~old.converged & (new.value <= old.value + margin)
        kept = select((new.value < old.value - margin) | tie_won | tightening, new, old)
        return jax.tree.map(lambda leaf, part: leaf.at[size].set(part), best, kept)

    shape = (1 if terms == 7 else len(SIZES), len(spare))
    worst = jnp.full(shape, jnp.inf, dtype)
    none = Optimum(
        x=jnp.full((*shape, terms), jnp.nan, dtype),
        value=worst,
        information=jnp.zeros((*shape, terms, terms), dtype),
        deviance=worst,
        pearson=worst,
        steps=jnp.zeros(shape, jnp.int32),
        converged=jnp.zeros(shape, bool),
    )
    return constant(lambda: jax.lax.fori_loop(0, plan.count, attempt, none))


def _gradient(setting: Setting, profile: Profile, present: Array, x: Array) -> tuple[Array, Any]:
    value, gradient, _, others = evaluate(setting, profile, present, x)
    return gradient, (value, *others)


def attached(setting: Setting, profile: Profile, optima: Optimum) -> Optimum:
    """One schedule's optima of each size, with their derivatives in its data and priors."""
    terms, dtype = setting.terms, optima.x.dtype

    def attach(best: Optimum, present: Array) -> Optimum:
        # A size that was not searched is held at a harmless curve, since its NaN would spread.
        reached = jnp.isfinite(best.value)
        start = jnp.where(reached, best.x, np.array(_start()[:terms], dtype))
        box = (jnp.where(present & reached, b[:terms].astype(dtype), start) for b in (LOWER, UPPER))
        gradient = eqx.Partial(_gradient, setting, profile, present)
        found = best.value, best.information, best.deviance, best.pearson
        x, found = at_optimum(gradient, start, found, *box)
        new = Optimum._make((x, *found, best.steps, best.converged))
        return jax.tree.map(lambda new, old: jnp.where(reached, new, old), new, best)

    return jax.vmap(attach)(optima, jnp.asarray(PRESENT[: len(optima.x), :terms]))
