"""Multinomial, nested and cross-nested logit."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .. import _numerics
from .._checks import Numbers, as_floats
from ._inputs import check_membership, check_nests, net_utility


def _finite(x: Array) -> tuple[Array, Array]:
    """Where `x` is not -inf, and `x` with zeros elsewhere, so that derivatives stay finite."""
    live = x != -jnp.inf
    return live, jnp.where(live, x, 0)


def _log_sum(x: Array, axis: int) -> Array:
    """Log-sum-exp that gives -inf, with a zero derivative, for an empty set."""
    _, top = _finite(jax.lax.stop_gradient(x.max(axis, keepdims=True)))
    return top + _numerics.log(jnp.exp(x - top).sum(axis, keepdims=True))


def _normalise(weight: Array, log: bool) -> Array:
    live, finite = _finite(weight)
    result = jnp.where(live, finite - _log_sum(weight, -1), -jnp.inf)
    return result if log else jnp.exp(result)


_logit = jax.jit(_normalise, static_argnames="log")


@partial(jax.jit, static_argnames="log")
def _nested(
    value: Array, nests: Int[Array, "..."], dissimilarity: Float[Array, " nest"], log: bool
) -> Array:
    count = len(dissimilarity)

    def log_weight(value: Array, nests: Array) -> Array:
        # Those that stand alone form one more nest, with dissimilarity 1, which is the same thing.
        nest = jnp.where(nests < 0, count, nests)
        spread = jnp.append(dissimilarity, 1)[nest]
        live, finite = _finite(value)
        # Each nest's best comes off first, or a small dissimilarity would magnify its rounding.
        best = _finite(jax.ops.segment_max(jax.lax.stop_gradient(value), nest, count + 1))[1][nest]
        scaled = jnp.where(live, (finite - best) / spread, -jnp.inf)
        inclusive = _numerics.log(jax.ops.segment_sum(jnp.exp(scaled), nest, count + 1), 0.0)
        return scaled + best + (spread - 1) * inclusive[nest]

    rows = jnp.vectorize(log_weight, signature="(d),(d)->(d)")
    return _normalise(rows(*jnp.broadcast_arrays(value, nests)), log)


@partial(jax.jit, static_argnames="log")
def _cross_nested(
    value: Array,
    membership: Float[Array, "... destination nest"],
    dissimilarity: Float[Array, " nest"],
    log: bool,
) -> Array:
    shared = value[..., None] + _numerics.log(membership)
    live, finite = _finite(shared)
    _, best = _finite(jax.lax.stop_gradient(shared.max(-2, keepdims=True)))
    scaled = jnp.where(live, (finite - best) / dissimilarity, -jnp.inf)
    _, inclusive = _finite(_log_sum(scaled, -2))
    return _normalise(_log_sum(scaled + best + (dissimilarity - 1) * inclusive, -1)[..., 0], log)


def logit(
    utility: Numbers,
    cost: Numbers | None = None,
    *,
    allowed: Numbers | None = None,
    log: bool = False,
    throw: bool = True,
) -> Float[Array, "... destination"]:
    """Preferences by multinomial logit (McFadden 1974; Willekens 2022, equation 2.30).

    `p[i, j] = exp(v[j] - c[i, j]) / sum_h exp(v[h] - c[i, h])`

    Args:
        utility: Place utilities `v`, in units of the Gumbel scale. The last axis is the
            destination; `utility`, `cost` and `allowed` broadcast against each other.
        cost: Accessibility costs `c`, in the same units. `inf` closes a move.
        allowed: The choice sets: False where a destination is not considered.
        log: Return log probabilities.
        throw: If False, traced values go unchecked and the program holds no host callback.

    Returns:
        Probabilities that sum to 1 over destinations, and are exactly 0 outside the choice set.
    """
    values, costs = as_floats(utility=utility, cost=cost)
    return _logit(net_utility(values, costs, allowed, throw), log=log)


def nested_logit(
    utility: Numbers,
    cost: Numbers | None = None,
    *,
    nests: Numbers,
    dissimilarity: Numbers,
    allowed: Numbers | None = None,
    log: bool = False,
    throw: bool = True,
) -> Float[Array, "... destination"]:
    """Preferences by nested logit (McFadden 1978): places in a nest are closer substitutes.

    With `V = utility - cost` and `S[m] = sum_{h in m} exp(V[h] / λ[m])`, a destination `j` of nest
    `m` has `p[j] = exp(V[j] / λ[m]) S[m]^(λ[m] - 1) / sum_n S[n]^λ[n]`.
    The other arguments are those of `logit`.

    Args:
        nests: Each destination's nest, from 0, or -1 if it stands alone. `[destination]`, or
            `[origin, destination]` so that home can stand apart from the places abroad.
        dissimilarity: `λ`, a number or `[nest]`. At 1 the model is `logit`. Values above 1 are
            computed, but do not follow from random utility.
    """
    values, costs, spread = as_floats(utility=utility, cost=cost, dissimilarity=dissimilarity)
    value = net_utility(values, costs, allowed, throw)
    return _nested(value, *check_nests(value, nests, spread, throw), log=log)


def cross_nested_logit(
    utility: Numbers,
    cost: Numbers | None = None,
    *,
    membership: Numbers,
    dissimilarity: Numbers,
    allowed: Numbers | None = None,
    log: bool = False,
    throw: bool = True,
) -> Float[Array, "... destination"]:
    """Preferences by cross-nested logit, whose nests overlap (Willekens 2022, equation 2.20).

    With `V = utility - cost`, `y[j, m] = (α[j, m] exp(V[j]))^(1 / λ[m])` and
    `S[m] = sum_j y[j, m]`: `p[j] = sum_m y[j, m] S[m]^(λ[m] - 1) / sum_n S[n]^λ[n]`.
    The other arguments are those of `logit`.

    Args:
        membership: `α`, the share of each destination in each nest, summing to 1 over nests.
            `[destination, nest]` or `[origin, destination, nest]`.
        dissimilarity: `λ`, a number or `[nest]`. At 1 the model is `logit`.
    """
    values, costs, shares, spread = as_floats(
        utility=utility, cost=cost, membership=membership, dissimilarity=dissimilarity
    )
    value = net_utility(values, costs, allowed, throw)
    return _cross_nested(value, *check_membership(value, shares, spread, throw), log=log)
