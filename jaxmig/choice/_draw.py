"""Choices of single persons, by adding random utility and taking the best place."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._checks import Numbers, as_floats, require
from .._errors import InputError
from .._numerics import log
from ._inputs import check_membership, check_nests, checkable, net_utility


def _shared_shock(key: PRNGKeyArray, dissimilarity: Array, shape: tuple[int, ...]) -> Array:
    """λ log S, with S positive stable of index λ, by Kanter's (1975) representation.

    Added to λ times a Gumbel variate it gives a standard Gumbel variate again.
    """
    dtype = dissimilarity.dtype
    angle_key, gumbel_key = jax.random.split(key)
    edge = jnp.finfo(dtype).eps * 4
    angle = jax.random.uniform(angle_key, shape, dtype, edge, jnp.pi - edge)
    rest = 1 - dissimilarity
    return (
        dissimilarity * jnp.log(jnp.sin(dissimilarity * angle))
        - jnp.log(jnp.sin(angle))
        + rest * (log(jnp.sin(rest * angle), 0.0) + jax.random.gumbel(gumbel_key, shape, dtype))
    )


def _gumbel(key: PRNGKeyArray, shape: tuple[int, ...], like: Array) -> Array:
    # The default mode cuts the upper tail, on which the rare choice to move depends.
    return jax.random.gumbel(key, shape, like.dtype, mode="high")


@partial(jax.jit, static_argnames="size")
def _independent(key: PRNGKeyArray, value: Array, size: tuple[int, ...]) -> Array:
    return jnp.argmax(value + _gumbel(key, size + value.shape, value), -1)


@partial(jax.jit, static_argnames="size")
def _correlated(
    key: PRNGKeyArray,
    value: Array,
    membership: Float[Array, "... destination nest"],
    dissimilarity: Float[Array, " nest"],
    size: tuple[int, ...],
) -> Array:
    own_key, shared_key = jax.random.split(key)
    value = value[..., None] + log(membership)
    shape = size + value.shape
    shared = _shared_shock(shared_key, dissimilarity, (*shape[:-2], 1, shape[-1]))
    return jnp.argmax((value + shared + dissimilarity * _gumbel(own_key, shape, value)).max(-1), -1)


def draw(
    key: PRNGKeyArray,
    utility: Numbers,
    cost: Numbers | None = None,
    *,
    size: int | tuple[int, ...] = (),
    allowed: Numbers | None = None,
    nests: Numbers | None = None,
    membership: Numbers | None = None,
    dissimilarity: Numbers = 1.0,
    throw: bool = True,
) -> Int[Array, "..."]:
    """Draw `argmax_j (v[j] - c[j] + ε[j])` with Gumbel terms `ε` (Willekens 2022, equation 2.13).

    The terms are independent, or correlated within `nests` or by `membership`. The shares of the
    draws then tend to `logit`, `nested_logit` or `cross_nested_logit`, whose arguments these are.

    Args:
        key: A JAX random key.
        size: How many persons to draw for each choice set; these axes come first.

    Returns:
        The positions of the chosen destinations, `[*size, origin]`.
    """
    values, costs, shares, spread = as_floats(
        utility=utility, cost=cost, membership=membership, dissimilarity=dissimilarity
    )
    size = (size,) if isinstance(size, int) else tuple(size)
    value = net_utility(values, costs, allowed, throw)
    if nests is not None and shares is not None:
        raise InputError("Give `nests` or `membership`, not both.")
    if nests is not None:
        nests, spread = check_nests(value, nests, spread, throw)
        count = len(spread)
        shares = jax.nn.one_hot(jnp.where(nests < 0, count, nests), count + 1, dtype=value.dtype)
        spread = jnp.append(spread, 1)
    elif shares is not None:
        shares, spread = check_membership(value, shares, spread, throw)
    else:
        if checkable(throw, spread):
            message = "Without `nests` or `membership`, `dissimilarity` must be 1"
            value = require(value, spread, lambda x: x == 1, message, ("nest",))
        return _independent(key, value, size)
    if checkable(throw, spread):
        message = "Random utility needs a `dissimilarity` of at most 1"
        spread = require(spread, spread, lambda x: x <= 1, message, ("nest",))
    return _correlated(key, value, shares, spread, size)
