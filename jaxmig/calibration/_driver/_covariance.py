"""Covariances of estimates, also where the data do not determine every parameter."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Bool, Float, Int

from ..._checks import Numbers
from ..._errors import InputError
from ..._numerics import divide, matmul


def eigh_in_turn(matrix: Float[Array, "term term"]) -> tuple[Array, Array]:
    """`eigh`, which under vmap on a CPU takes one matrix at a time. It has no reverse mode.

    jaxlib 0.10 shares a batch among its threads and waits for them, so as many such calls at once
    as there are threads, one for each CPU device, wait for ever.
    """

    def eigh(matrix: Array) -> tuple[Array, Array]:
        values, vectors = jnp.linalg.eigh(matrix)
        return values, vectors

    return jax.lax.platform_dependent(matrix, cpu=sequential_vmap(eigh), default=eigh)


def invert(
    hessian: Float[Array, "term term"],
    usable: Bool[Array, "term"] | None = None,
    eigh: Callable[[Array], tuple[Array, Array]] = jnp.linalg.eigh,
) -> tuple[Float[Array, "term term"], Bool[Array, "term"]]:
    """A generalised inverse, and which parameters are identified, whatever their units.

    A parameter is not identified if it has a part in a direction along which the loss does not
    curve upwards. Those that are not `usable` are held fixed, and count as not identified.
    """
    diagonal = jnp.diagonal(hessian)
    live = (diagonal > 0) & jnp.isfinite(diagonal)
    if usable is not None:
        live &= usable
    scale = jnp.where(live, jax.lax.rsqrt(jnp.where(live, diagonal, 1)), 0)
    unit = jnp.where(live[:, None] & live, hessian * scale[:, None] * scale, 0)
    curvatures, directions = eigh(unit + jnp.diag(jnp.where(live, 0, 1)))
    eps = float(jnp.finfo(hessian.dtype).eps)
    curved = curvatures > eps**0.7
    inverse = matmul(directions * divide(1.0, jnp.where(curved, curvatures, 0)), directions.T)
    flat_part = jnp.where(curved, 0, directions**2).sum(-1)
    return inverse * scale[:, None] * scale, live & (flat_part < eps**0.5)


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
    return jnp.where(identified, jnp.sqrt(jnp.maximum(variances, 0)), jnp.nan)
