"""Arithmetic whose value and derivatives stay right: at zero cells, on a GPU and in a scan."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap, sequential_vmap
from jaxtyping import Array

T = TypeVar("T")

HIGHEST = jax.lax.Precision.HIGHEST


def matmul(left: Array, right: Array) -> Array:
    """A matrix product at full precision; a GPU's default is TF32."""
    return jnp.matmul(left, right, precision=HIGHEST)


def einsum(subscripts: str, *operands: Array) -> Array:
    """`jnp.einsum` at full precision."""
    return jnp.einsum(subscripts, *operands, precision=HIGHEST)


def divide(top: Array | float, bottom: Array, otherwise: float = 0.0) -> Array:
    """`top / bottom`, and `otherwise` where `bottom` is zero."""
    zero = bottom == 0
    return jnp.where(zero, otherwise, top / jnp.where(zero, 1, bottom))


def log(x: Array, otherwise: float = -jnp.inf) -> Array:
    """The logarithm, and `otherwise` (with a zero derivative) where `x` is zero."""
    zero = x == 0
    return jnp.where(zero, otherwise, jnp.log(jnp.where(zero, 1, x)))


def off_diagonal(table: Array) -> Array:
    """`table` with zeros on the diagonal of its last two axes."""
    return jnp.where(jnp.eye(table.shape[-1], dtype=bool), 0, table)


@custom_vmap
def anywhere(flag: Array) -> Array:
    """`flag`; under vmap, whether it holds for any member, so that a `cond` stays a branch."""
    return flag


@anywhere.def_vmap
def _anywhere_in_batch(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return anywhere(flag.any()), False


def keeping_rule(attach: Callable[[T], T], value: T) -> T:
    """`attach(value)`, which returns `value` with a custom derivative, for use in its own rule.

    Reverse mode strips custom rules from a scan, which would make second derivatives wrong without
    a word. It leaves a linear solve alone. So the rule goes into (1 - d) x = 1, where d is zero but
    for its derivative, and 1 - 1 / x = d comes back.
    """
    value = jax.lax.stop_gradient(value)

    def scale(x: T) -> T:
        return jax.tree.map(lambda new, old, x: (1 - (new - old)) * x, attach(value), value, x)

    ones = jax.tree.map(jnp.ones_like, value)
    x = jax.lax.custom_linear_solve(scale, ones, lambda _, b: b, symmetric=True)
    return jax.tree.map(lambda old, x: old + (1 - 1 / x), value, x)


def in_turn(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, which under vmap on a CPU takes one member at a time. It has no reverse mode.

    It is for LAPACK calls. jaxlib 0.10 shares a batch of them among its threads and waits, so as
    many such calls at once as there are threads, one for each CPU device, wait for ever.
    """
    return lambda *arrays: jax.lax.platform_dependent(
        *arrays, cpu=sequential_vmap(function), default=function
    )
