"""Arithmetic whose value and derivatives stay finite at zero cells."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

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
