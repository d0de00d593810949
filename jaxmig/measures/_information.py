"""Entropy, divergence and mutual information."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._checks import Numbers, is_traced, require
from .._errors import InputError
from .._numerics import divide, log
from ._inputs import as_table

_BOTH = (-2, -1)


def _occupied(table: Numbers, name: str = "table") -> Array:
    array = as_table(table, name)
    if is_traced(array):
        return array
    return require(array, array, lambda x: x.sum(_BOTH) > 0, f"`{name}` must hold someone")


def _shares(table: Array) -> Array:
    return divide(table, table.sum(_BOTH, keepdims=True))


@jax.jit
def _entropy(table: Array) -> Array:
    shares = _shares(table)
    return 0.0 - (shares * log(shares, 0.0)).sum(_BOTH)


@jax.jit
def _divergence(table: Array, reference: Array) -> Array:
    p, q = _shares(table), _shares(reference)
    impossible = ((p > 0) & (q == 0)).any(_BOTH)
    return jnp.where(impossible, jnp.inf, (p * log(divide(p, q), 0.0)).sum(_BOTH))


@jax.jit
def _mutual_information(table: Array) -> Array:
    shares = _shares(table)
    return _divergence(shares, shares.sum(-1, keepdims=True) * shares.sum(-2, keepdims=True))


def entropy(table: Numbers) -> Float[Array, "..."]:
    """`-sum p log p` in nats, where `p` is the table over its total (Willekens 2022, 2.19)."""
    return _entropy(_occupied(table))


def divergence(table: Numbers, reference: Numbers) -> Float[Array, "..."]:
    """The divergence `sum p log(p / q)` in nats (Kullback and Leibler 1951).

    `p` and `q` are `table` and `reference`, each over its own total. The result is `inf` if the
    table has someone where the reference has nobody.
    """
    counts, other = _occupied(table), _occupied(reference, "reference")
    if counts.shape[-2:] != other.shape[-2:]:
        raise InputError(f"`table` has shape {counts.shape}, but `reference` has {other.shape}.")
    return _divergence(counts, other)


def mutual_information(table: Numbers) -> Float[Array, "..."]:
    """What the origin tells of the destination, in nats (Willekens 2022, equation 2.22).

    `sum p[i, j] log(p[i, j] / (p[i, +] p[+, j]))`, the divergence from independence.
    """
    return _mutual_information(_occupied(table))
