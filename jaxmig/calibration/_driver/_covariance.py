"""Covariances of estimates, also where the data do not determine every parameter."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._checks import Numbers
from ..._errors import InputError
from ..._numerics import divide, in_turn, matmul


@in_turn
def eigh_in_turn(matrix: Float[Array, "term term"]) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors."""
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


def invert(
    hessian: Float[Array, "term term"], usable: Bool[Array, "term"]
) -> tuple[Float[Array, "term term"], Bool[Array, "term"]]:
    """A generalised inverse, and which parameters are identified, whatever their units.

    A parameter is not identified if it has a part in a direction along which the loss does not
    curve upwards. Those that are not `usable` are held fixed, and count as not identified.
    """
    fixed = jax.lax.stop_gradient(hessian)
    diagonal = jnp.diagonal(fixed)
    live = usable & (diagonal > 0) & jnp.isfinite(diagonal)
    scale = jnp.where(live, jax.lax.rsqrt(jnp.where(live, diagonal, 1)), 0)
    unit = jnp.where(live[:, None] & live, fixed * scale[:, None] * scale, 0)
    curvatures, directions = eigh_in_turn(unit + jnp.diag(jnp.where(live, 0, 1)))
    eps = float(jnp.finfo(hessian.dtype).eps)
    curved = curvatures > eps**0.7
    inverse = matmul(directions * divide(1.0, jnp.where(curved, curvatures, 0)), directions.T)
    flat_part = jnp.where(curved, 0, directions**2).sum(-1)
    inverse *= scale[:, None] * scale
    # Equal eigenvalues have no derivative, so the inverse gets its own from (1 + H⁻¹ dH) X = H⁻¹.
    moved = matmul(inverse, jnp.where(live[:, None] & live, hessian - fixed, 0))
    inverse = jax.lax.custom_linear_solve(
        lambda x: x + matmul(moved, x), inverse, lambda _, b: b, lambda _, b: b
    )
    return inverse, live & (flat_part < eps**0.5)


def cluster_codes(labels: Numbers) -> tuple[np.ndarray, int]:
    """The labels as codes from 0, and their number."""
    names, codes = np.unique(np.asarray(labels), return_inverse=True)
    if len(names) < 2:
        raise InputError("`clusters` must tell at least two clusters apart.")
    return codes.reshape(np.shape(labels)).astype(np.int32), len(names)


def outer_scores(
    scores: Float[Array, "observation term"],
    clusters: Int[Array, "observation"] | None = None,
    count: int | None = None,
) -> Float[Array, "term term"]:
    """The sum of the scores' outer products, over observations or over `count` clusters."""
    if clusters is not None:
        scores = jax.ops.segment_sum(scores, clusters, count or len(scores))
    return matmul(scores.T, scores)


def sandwich(
    inverse: Float[Array, "term term"], outer: Float[Array, "term term"]
) -> Float[Array, "term term"]:
    """The robust covariance of Huber (1967) and White (1982), with no small-sample factor."""
    return matmul(matmul(inverse, outer), inverse)


def errors_of(covariance: Array, identified: Array) -> Array:
    """Standard errors, and NaN for the parameters that are not identified."""
    variances = jnp.diagonal(covariance, axis1=-2, axis2=-1)
    flat = ~identified | (variances <= 0)
    errors = jnp.where(flat, 0, jnp.sqrt(jnp.where(flat, 1, variances)))
    return jnp.where(identified, errors, jnp.nan)
