"""A fixed point of a contraction, differentiated at the solution."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

Map = Callable[[Array], Array]


def _iterate(
    step: Callable[[Array], tuple[Array, Array]], start: Array, max_steps: int
) -> tuple[Array, Array, Array]:
    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        return *step(state[0]), state[2] + 1

    def go_on(state: tuple[Any, ...]) -> Array:
        return (state[1] > 0) & (state[2] < max_steps)

    return jax.lax.while_loop(go_on, advance, (start, jnp.ones((), start.dtype), jnp.int32(0)))


def fixed_point(
    function: Map,
    guess: Array,
    excess: Callable[[Array, Array], Array],
    tol: float,
    max_steps: int,
) -> tuple[Array, Array, Array]:
    """The x with `function(x) = x`, whether it was found, and the steps that took.

    `excess(x, function(x))` is zero or less once the two are close enough. Derivatives solve
    (I − J) dx = df by the same iteration, to `tol`, and are NaN if that fails.
    """

    def solve(_: Map, start: Array) -> tuple[Array, Array]:
        def step(x: Array) -> tuple[Array, Array]:
            new = function(x)
            return new, excess(x, new)

        x, over, steps = _iterate(step, start, max_steps)
        # Integer extras would need tangents of their own, which `custom_root` does not give them.
        return x, jnp.stack([over, steps.astype(x.dtype)])

    def series(minus_jacobian: Map, target: Array) -> Array:
        def step(x: Array) -> tuple[Array, Array]:
            change = target - minus_jacobian(x)
            return x + change, jnp.max(jnp.abs(change)) - tol * jnp.max(jnp.abs(x))

        x, over, _ = _iterate(step, target, 2 * max_steps)
        return jnp.where(over <= 0, x, jnp.nan)

    def tangent(linear: Map, target: Array) -> Array:
        return jax.lax.custom_linear_solve(linear, target, series, series)

    x, (over, steps) = jax.lax.custom_root(
        lambda x: x - function(x), guess, solve, tangent, has_aux=True
    )
    return x, over <= 0, steps.astype(jnp.int32)
