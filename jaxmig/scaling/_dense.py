"""A direct solver for small systems that may be singular, or nearly so."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics import divide, in_turn, matmul


@in_turn
def solve_dense(
    matrix: Float[Array, "unknown unknown"], rhs: Float[Array, " unknown"], scale: Array
) -> Float[Array, " unknown"]:
    """Solve a positive semidefinite system, as far as rounding lets it be known.

    `scale` is the size of the terms that each diagonal entry was made from. A ridge of a few of
    their rounding errors keeps the factors real, and one refinement takes out its bias. An unknown
    whose scale is zero stays zero.
    """
    unit = divide(1.0, jnp.sqrt(scale))
    matrix, rhs = matrix * unit[:, None] * unit, rhs * unit
    ridge = jnp.finfo(rhs.dtype).eps * (4 + math.sqrt(len(rhs)))
    ridged = matrix + jnp.diag(jnp.where(scale > 0, ridge, 1).astype(rhs.dtype))
    factor = (jax.lax.linalg.cholesky(ridged, symmetrize_input=False), True)
    x = jax.scipy.linalg.cho_solve(factor, rhs)
    return unit * (x + jax.scipy.linalg.cho_solve(factor, rhs - matmul(matrix, x)))
