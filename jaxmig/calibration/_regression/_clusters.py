"""Robust and clustered covariances, with the small-sample factors that regression packages use."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._checks import broadcasts, is_traced, refuse_sparse
from ..._errors import InputError
from ..._numerics import matmul
from ...scaling import Axes, others
from .._driver._covariance import cluster_codes, eigh_in_turn, outer_scores, sandwich


class Grouping(eqx.Module):
    """Each cell's cluster, as a code below `count`. It broadcasts against the cells."""

    codes: Any
    count: int = eqx.field(static=True)


def groupings(clusters: Any, shape: tuple[int, ...]) -> tuple[Grouping, ...]:
    """No grouping, one, or for a tuple of two: each, and then their intersection."""
    if clusters is None:
        return ()
    refuse_sparse("clusters", clusters)
    ways = list(clusters) if isinstance(clusters, tuple) else [clusters]
    if len(ways) > 2:
        raise InputError("`clusters` can be one array of labels, or a tuple of two such arrays.")
    for labels in ways:
        if not broadcasts(np.shape(labels), shape):
            raise InputError(f"`clusters` has shape {np.shape(labels)}, but the cells {shape}.")
    if is_traced(ways):
        if len(ways) > 1:
            raise InputError("Two-way `clusters` cannot be traced. Pass NumPy arrays.")
        return (Grouping(ways[0], int(np.prod(shape))),)
    found = tuple(Grouping(*cluster_codes(labels)) for labels in ways)
    if len(found) < 2:
        return found
    both = found[0].codes.astype(np.int64) * found[1].count + found[1].codes
    return *found, Grouping(*cluster_codes(both))


def _two_way(first: Array, second: Array, both: Array) -> tuple[Array, Array]:
    """`first + second − both`, and whether a variance in it was negative.

    If so its negative eigenvalues become zero. That could leave the term no error at all, so its
    variance is then at least the larger one-way variance.
    """
    covariance = first + second - both
    negative = jnp.diagonal(covariance) < 0
    values, vectors = eigh_in_turn(jax.lax.stop_gradient(covariance))
    lacking = matmul(vectors * jnp.maximum(-values, 0), vectors.T)
    least = jnp.maximum(jnp.diagonal(first), jnp.diagonal(second))
    short = jnp.where(negative, jnp.maximum(least - jnp.diagonal(covariance + lacking), 0), 0)
    return covariance + jnp.where(negative.any(), lacking + jnp.diag(short), 0), negative.any()


def spare_cells(
    live: Bool[Array, "*cell"], terms: Array, axes: Axes, clusters: tuple[Grouping, ...] = ()
) -> Float[Array, ""]:
    """n − k, where k counts the `terms` and the effects, except effects that lie within clusters.

    With nothing to spare the residuals are zero and say nothing of the variance, so it is NaN.
    """
    spent = terms + min(len(axes), 1)
    for kept in axes:
        over, nested = others(kept, live.ndim), jnp.array(False)
        for grouping in clusters[:2]:
            code = jnp.broadcast_to(grouping.codes, live.shape)
            lowest = jnp.where(live, code, code.max()).min(over)
            nested |= jnp.all(lowest >= jnp.where(live, code, 0).max(over))
        spent += jnp.where(nested, 0, live.any(over).sum() - 1)
    return jnp.where(live.sum() > spent, live.sum() - spent, jnp.nan)


def robust_covariance(
    inverse: Float[Array, "term term"],
    scores: Float[Array, "term *cell"],
    live: Bool[Array, "*cell"],
    terms: Array,
    axes: Axes,
    clusters: tuple[Grouping, ...],
) -> tuple[Float[Array, "term term"], Bool[Array, ""]]:
    """The sandwich, times n / (n − k), or g / (g − 1) × (n − 1) / (n − k) for g clusters.

    Two ways of clustering combine as in Cameron, Gelbach and Miller (2011), with the smaller g.
    That can give a negative variance, which is repaired; the second result says whether it was.
    """
    codes = [jnp.broadcast_to(grouping.codes, live.shape) for grouping in clusters]
    scores, size = scores.reshape(len(scores), -1).T, live.sum(dtype=inverse.dtype)
    spare = spare_cells(live, terms, axes, clusters).astype(inverse.dtype)
    if not clusters:
        return sandwich(inverse, outer_scores(scores)) * size / spare, jnp.array(False)
    ways, counts = [], []
    for code, grouping in zip(codes, clusters, strict=True):
        ways.append(sandwich(inverse, outer_scores(scores, code.ravel(), grouping.count)))
        members = jax.ops.segment_sum(live.ravel().astype(jnp.int32), code.ravel(), grouping.count)
        counts.append(jnp.sum(members > 0, dtype=inverse.dtype))
    groups = jnp.stack(counts).min()
    covariance, repaired = (ways[0], jnp.array(False)) if len(ways) == 1 else _two_way(*ways)
    return covariance * groups / (groups - 1) * (size - 1) / spare, repaired
