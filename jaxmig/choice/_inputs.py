"""Checks on utilities, choice sets, nests and shares, for the choice models and the quotas."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._axes import PAIR
from .._checks import Numbers, as_groups, as_mask, check_shares, checkable, is_traced, require
from .._errors import InputError


def common_shape(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError as error:
        listed = ", ".join(f"`{name}` {shape}" for name, shape in shapes.items())
        raise InputError(f"The shapes do not agree: {listed}.") from error


def net_utility(utility: Array, cost: Array | None, allowed: Numbers | None, throw: bool) -> Array:
    """Utility less cost, counted from each set's best, and -inf outside the choice set."""
    given = {"utility": utility, "cost": cost, "allowed": as_mask("allowed", allowed)}
    if not common_shape(**{k: v.shape for k, v in given.items() if v is not None}):
        raise InputError("`utility` or `cost` must have a last axis of destinations.")
    if checkable(throw, utility):
        message = "`utility` must be finite or -inf"
        utility = require(utility, utility, lambda x: x < np.inf, message, PAIR)
    value = utility
    if cost is not None:
        if checkable(throw, cost):
            cost = require(cost, cost, lambda x: x > -np.inf, "`cost` must be finite or inf", PAIR)
        value = utility - cost
    if given["allowed"] is not None:
        value = jnp.where(given["allowed"], value, -jnp.inf)
    if checkable(throw, value):
        message = "Every choice set needs a destination that is allowed and has a finite cost"
        value = require(value, value, lambda x: (x > -np.inf).any(-1), message, ("origin",))
    return _from_the_best(value, utility, cost)


@jax.jit
def _from_the_best(value: Array, utility: Array, cost: Array | None) -> Array:
    """Only differences count, so a large common level must cost them no digits."""
    best = value.max(-1, keepdims=True)
    lost = 0
    if cost is not None:
        # What rounding took from utility - cost, exactly (Knuth's two-sum).
        taken = value - utility
        lost = (utility - (value - taken)) - (cost + taken)
    best, lost = (jax.lax.stop_gradient(jnp.where(jnp.isfinite(x), x, 0)) for x in (best, lost))
    return (value - best) + lost


def check_dissimilarity(dissimilarity: Array, throw: bool) -> Array:
    if dissimilarity.ndim > 1:
        raise InputError(
            f"`dissimilarity` has shape {dissimilarity.shape}, but must be a number or [nest]."
        )
    if not checkable(throw, dissimilarity):
        return dissimilarity
    message = "`dissimilarity` must be finite and above 0"
    return require(
        dissimilarity, dissimilarity, lambda x: (x > 0) & (x < np.inf), message, ("nest",)
    )


def check_nests(
    value: Array, nests: Numbers, dissimilarity: Array, throw: bool
) -> tuple[Array, Array]:
    """The nests, and one dissimilarity for each."""
    nests = as_groups("nests", nests)
    shape = common_shape(utility=value.shape, nests=nests.shape)
    dissimilarity = check_dissimilarity(dissimilarity, throw)
    if dissimilarity.ndim == 0:
        count = shape[-1] if is_traced(nests) else max(int(np.max(np.asarray(nests))) + 1, 1)
        dissimilarity = jnp.broadcast_to(dissimilarity, (count,))
    count = len(dissimilarity)
    if checkable(throw, nests):
        message = f"`nests` must be below {count}, the number of dissimilarities"
        nests = require(nests, nests, lambda x: x < count, message, PAIR)
    return nests, dissimilarity


def check_membership(
    value: Array, membership: Array, dissimilarity: Array, throw: bool
) -> tuple[Array, Array]:
    """The membership shares, and one dissimilarity for each nest."""
    if membership.ndim < 2:
        raise InputError(
            f"`membership` has shape {membership.shape}, but must be [destination, nest]."
        )
    dissimilarity = check_dissimilarity(dissimilarity, throw)
    common_shape(utility=value.shape, membership=membership.shape[:-1])
    common_shape(membership=membership.shape[-1:], dissimilarity=dissimilarity.shape)
    if checkable(throw, membership):
        membership = check_shares("membership", membership, (*PAIR, "nest"))
    return membership, jnp.broadcast_to(dissimilarity, membership.shape[-1:])
