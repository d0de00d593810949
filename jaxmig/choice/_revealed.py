"""Preferences revealed by a past table of moves."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._axes import PAIR
from .._checks import Numbers, as_floats, as_mask, check_counts, check_shape, checkable, require
from .._errors import InputError
from .._numerics import divide, off_diagonal
from ._inputs import common_shape


@jax.jit
def _shares(
    table: Float[Array, "... origin destination"],
    population: Array | None,
    smoothing: Array,
    allowed: Bool[Array, "..."] | None,
) -> tuple[Array, Array, Array]:
    """The preferences, the stayers, and the persons in cells that are not allowed."""
    home = jnp.eye(table.shape[-1], dtype=bool)
    moves = off_diagonal(table)
    stayers = jnp.diagonal(table, 0, -2, -1)
    if population is not None:
        stayers = population - moves.sum(-1)
        rounding = 16 * jnp.finfo(table.dtype).eps * population
        stayers = jnp.where((stayers < 0) & (stayers >= -rounding), 0, stayers)
    counts = jnp.where(home, stayers[..., None], moves)
    open_ = jnp.asarray(True) if allowed is None else allowed
    smoothed = counts + jnp.where(open_ & ~home, smoothing, 0)
    total = smoothed.sum(-1, keepdims=True)
    shares = jnp.where(total == 0, home, divide(smoothed, total))
    return shares, stayers, jnp.where(open_, 0, counts)


def revealed_preferences(
    table: Numbers,
    *,
    population: Numbers | None = None,
    smoothing: Numbers = 0.0,
    allowed: Numbers | None = None,
    throw: bool = True,
) -> Float[Array, "... origin destination"]:
    """The share of each origin that chose each destination (Willekens 2022, equation 4.1).

    `p[i, j] = (n[i, j] + s[i, j]) / sum_h (n[i, h] + s[i, h])`, where `s` is `smoothing` for an
    allowed move and 0 elsewhere. An origin with nobody in it prefers to stay.

    Args:
        table: Persons `n`, `[origin, destination]`, with the stayers on the diagonal.
        population: If given, the stayers are this less the emigrants, whatever the diagonal holds.
        smoothing: Persons added to every allowed move, so that a sampling zero gets a small
            probability. A number, or a table of prior counts.
        allowed: False at the structural zeros, which stay exactly zero.
        throw: If False, traced values go unchecked and the program holds no host callback.
    """
    counts, residents, prior = as_floats(table=table, population=population, smoothing=smoothing)
    if counts.ndim < 2 or counts.shape[-1] != counts.shape[-2]:
        raise InputError(f"`table` has shape {counts.shape}, but must be [origin, destination].")
    mask = as_mask("allowed", allowed)
    common_shape(table=counts.shape, smoothing=prior.shape, allowed=getattr(mask, "shape", ()))
    if residents is not None and counts.ndim == 2:
        check_shape("population", residents, origin=len(counts))
    elif residents is not None:
        common_shape(table=counts.shape[:-1], population=residents.shape)
    if not checkable(throw, counts, residents, prior, mask):
        return _shares(counts, residents, prior, mask)[0]
    counts = check_counts("table", counts, PAIR)
    prior = check_counts("smoothing", prior, PAIR)
    if residents is not None:
        residents = check_counts("population", residents, ("origin",))
    shares, stayers, barred = _shares(counts, residents, prior, mask)
    message = "`population` less the emigrants in `table` must not be negative (check the units)"
    shares = require(shares, stayers, lambda x: x >= 0, message, ("origin",))
    message = "`table` must be zero where `allowed` is False"
    return require(shares, barred, lambda x: x == 0, message, PAIR)
