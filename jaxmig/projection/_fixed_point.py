"""A period's end population as a fixed point, differentiated at the solution."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics import keeping_rule
from ._period import Period, Persons

_ROUNDING = 16


def _iterate(
    step: Callable[[Array], tuple[Array, Array]], start: Array, max_steps: int
) -> tuple[Array, Array, Array]:
    """Repeat `step` until its excess error is zero or less; NaN ends it too, as a failure."""

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        return *step(state[0]), state[2] + 1

    def go_on(state: tuple[Any, ...]) -> Array:
        return (state[1] > 0) & (state[2] < max_steps)

    first = (start, jnp.ones((), start.dtype), jnp.int32(0))
    x, excess, steps = jax.lax.while_loop(go_on, advance, first)
    return x, excess <= 0, steps


def solve(period: Period, tol: float, max_steps: int) -> tuple[Persons, Array, Array]:
    """The end population, whether it was found, and the steps; all without derivatives."""
    arrays, rest = eqx.partition(period, eqx.is_inexact_array)
    fixed: Period = eqx.combine(jax.lax.stop_gradient(arrays), rest)
    closed = fixed.without_migration()
    rounding = _ROUNDING * jnp.finfo(closed.dtype).eps

    def step(end: Array) -> tuple[Array, Array]:
        new = fixed.sweep(end)
        # Measured against what migration changes in each region, down to the rounding error.
        excess = jnp.abs(new - end) - tol * jnp.abs(new - closed) - rounding * (fixed.start + new)
        # On a CPU this sum takes several times as long if it is fused with its terms.
        return new, jnp.max(jax.lax.optimization_barrier(excess).sum((0, 1)))

    return _iterate(step, closed, max_steps)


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
