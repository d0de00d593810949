"""A period's end population as a fixed point, differentiated at the solution."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics import keeping_rule
from ._period import Period, Persons

_ROUNDING = 16
_DIGITS_A_STEP = 1.6


class _State(NamedTuple):
    x: Array
    excess: Array  # the error beyond the tolerance
    steps: Array


def _iterate(
    step: Callable[[Array], tuple[Array, Array]], start: Array, max_steps: int
) -> tuple[Array, Array, Array]:
    """Repeat `step` until its excess error is zero or less; NaN ends it too, as a failure."""
    end = jax.lax.while_loop(
        lambda state: (state.excess > 0) & (state.steps < max_steps),
        lambda state: _State(*step(state.x), state.steps + 1),
        _State(start, jnp.ones((), start.dtype), jnp.int32(0)),
    )
    return end.x, end.excess <= 0, end.steps


def _usual_steps(tol: float) -> int:
    """Nearly the steps that the world's countries take to reach `tol`."""
    return int(-math.log10(max(tol, 1e-16)) / _DIGITS_A_STEP)


def solve(period: Period, tol: float, max_steps: int) -> tuple[Persons, Array, Array]:
    """The end population, whether it was found, and the steps; all without derivatives."""
    arrays, rest = eqx.partition(period, eqx.is_inexact_array)
    fixed: Period = eqx.combine(jax.lax.stop_gradient(arrays), rest)
    closed = fixed.without_migration()
    rounding = _ROUNDING * jnp.finfo(closed.dtype).eps
    # The first guess leaves the quotas out, which are slow to compile.
    first, feedback = replace(fixed, quota=None).sweep_with_feedback(closed)
    further = feedback.newton()

    def ahead(end: Array, new: Array) -> Array:
        return jnp.maximum(new + further(new - end), 0)

    def step(end: Array) -> tuple[Array, Array]:
        new = fixed.sweep(end)
        # Measured against what migration changes in each region, down to the rounding error.
        excess = jnp.abs(new - end) - tol * jnp.abs(new - closed) - rounding * (fixed.start + new)
        # On a CPU this sum takes several times as long if it is fused with its terms.
        excess = jnp.max(jax.lax.optimization_barrier(excess).sum((0, 1)))
        return jnp.where(excess > 0, ahead(end, new), new), excess

    def hurried(_: Array, end: Array) -> Array:
        return ahead(end, fixed.sweep(end))

    # These steps form a loop of known length, for which a GPU's host need not wait.
    untested = max(min(_usual_steps(tol), max_steps - 2), 0) * (period.quota is None)
    end = ahead(closed, first)
    end = jax.lax.fori_loop(0, untested, hurried, end) if untested else end
    end, converged, steps = _iterate(step, end, max(max_steps - untested - 1, 1))
    return end, converged, steps + untested + 1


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
            return x + change, jnp.max(jnp.abs(change)) - enough * jnp.max(jnp.abs(x))

        x, converged, _ = _iterate(step, target, 2 * max_steps)
        return jnp.where(converged, x, jnp.nan)

    return end, jax.lax.custom_linear_solve(lambda x: x - jacobian(x), direct, series, series)
