"""A period's end population as a fixed point, differentiated at the solution."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics import divide, keeping_rule
from ._period import Period, Persons, by_region

_ROUNDING = 16
_DIGITS_A_STEP = 2


class _State(NamedTuple):
    x: Array
    change: Array  # in the last step, over what is allowed
    error: Array  # likewise
    steps: Array


def _iterate(
    step: Callable[[Array], tuple[Array, Array]], start: Array, max_steps: int
) -> tuple[Array, Array, Array]:
    """Repeat `step`, which also gives its change over what is allowed, until the error is allowed.

    Where each change is a small share r of the one before, the error left is about r times the
    last change; twice that is taken. NaN ends the loop too, as a failure.
    """

    def advance(state: _State) -> _State:
        x, change = step(state.x)
        shrinking = jnp.where(2 * change < state.change, 2 * change / state.change, 1)
        return _State(x, change, change * shrinking, state.steps + 1)

    zero = jnp.zeros((), start.dtype)
    end = jax.lax.while_loop(
        lambda state: (state.error > 1) & (state.steps < max_steps),
        advance,
        _State(start, zero, zero + jnp.inf, jnp.int32(0)),
    )
    return end.x, (end.error <= 1) & jnp.isfinite(end.x.sum()), end.steps


def _usual_steps(tol: float) -> int:
    """Nearly the steps that the world's countries take to reach `tol`."""
    return int(-math.log10(max(tol, 1e-16)) / _DIGITS_A_STEP)


def solve(
    period: Period, drift: Persons, tol: float, max_steps: int
) -> tuple[Persons, Persons, Array, Array]:
    """The end population, its drift, whether it was found, and the steps; without derivatives.

    A drift is what migration changes, for each person of the region. That of the period before
    gives the first guess.
    """
    arrays, rest = eqx.partition(period, eqx.is_inexact_array)
    fixed: Period = eqx.combine(jax.lax.stop_gradient(arrays), rest)
    closed = fixed.without_migration()
    rounding = _ROUNDING * jnp.finfo(closed.dtype).eps
    # The first sweep leaves the quotas out, which are slow to compile.
    guess = jnp.maximum(closed + drift * by_region(closed), 0)
    first, feedback = replace(fixed, quota=None).sweep_with_feedback(guess)
    further = feedback.newton()

    def ahead(end: Array, new: Array) -> Array:
        return jnp.maximum(new + further(new - end), 0)

    def step(end: Array) -> tuple[Array, Array]:
        new = fixed.sweep(end)
        # Measured against what migration changes in each region, down to the rounding error.
        allowed = by_region(tol * jnp.abs(new - closed) + rounding * (fixed.start + new))
        return ahead(end, new), jnp.max(divide(by_region(jnp.abs(new - end)), allowed))

    def hurried(_: Array, end: Array) -> Array:
        return ahead(end, fixed.sweep(end))

    # These steps form a loop of known length, for which a GPU's host need not wait.
    untested = max(min(_usual_steps(tol), max_steps - 2), 0) * (period.quota is None)
    end = ahead(guess, first)
    end = jax.lax.fori_loop(0, untested, hurried, end) if untested else end
    end, converged, steps = _iterate(step, end, max(max_steps - untested - 1, 1))
    drift = jnp.clip(divide(end - closed, by_region(closed)), -1, 1)
    return end, drift, converged, steps + untested + 1


@eqx.filter_custom_jvp
def as_solution(period: Period, end: Array, *, tol: float, max_steps: int) -> Array:
    """`end`, with the derivative that it has as the fixed point of `period.sweep`.

    That derivative solves (I − J) dx = d sweep by the same iteration, and is NaN if that fails.
    """
    return end


@as_solution.def_jvp
def _implicit(primals: Any, tangents: Any, *, tol: float, max_steps: int) -> tuple[Array, Array]:
    period, found = primals
    end = keeping_rule(lambda x: as_solution(period, x, tol=tol, max_steps=max_steps), found)
    _, direct = eqx.filter_jvp(lambda period: period.sweep(end), (period,), tangents[:1])
    if direct is None:
        return end, jnp.zeros_like(end)
    jacobian = period.jacobian(end)
    enough = max(tol, 2 * _ROUNDING * float(jnp.finfo(end.dtype).eps))

    def series(gap: Callable[[Array], Array], target: Array) -> Array:
        def step(x: Array) -> tuple[Array, Array]:
            change = jax.lax.optimization_barrier(target - gap(x))
            return x + change, divide(jnp.max(jnp.abs(change)), enough * jnp.max(jnp.abs(x)))

        x, converged, _ = _iterate(step, target, 2 * max_steps)
        return jnp.where(converged, x, jnp.nan)

    return end, jax.lax.custom_linear_solve(lambda x: x - jacobian(x), direct, series, series)
