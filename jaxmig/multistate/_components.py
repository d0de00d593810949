"""Rates from counts, and their split into leaving and choosing a destination."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._axes import PAIR
from .._checks import Numbers, as_floats, check_counts, require
from .._errors import InputError
from .._numerics import divide, off_diagonal
from ._inputs import broadcast, check_rates, check_square, checking


class Components(eqx.Module):
    """Rates as generation × distribution.

    Attributes:
        generation: The rate of leaving each origin, per person-year.
        distribution: The share of the leavers that goes to each destination; zero if none leave.
    """

    generation: Float[Array, "*batch origin"]
    distribution: Float[Array, "*batch origin destination"]


def occurrence_exposure_rates(moves: Numbers, exposure: Numbers, *, throw: bool = True) -> Array:
    """Moves per person-year lived in the origin: m[i, j] = n[i, j] / L[i] (Willekens 2008, 6.32).

    Args:
        moves: `[..., origin, destination]`. The diagonal holds no moves and gives zero.
        exposure: Person-years, `[..., origin]`.
        throw: Whether to check traced values.
    """
    counts, years = as_floats(moves=moves, exposure=exposure)
    check_square("moves", counts)
    years = broadcast("exposure", years, counts.shape[:-1], "the origins of `moves`")
    counts = off_diagonal(counts)
    if checking(throw, counts, years):
        counts = check_counts("moves", counts, PAIR)
        years = require(
            check_counts("exposure", years, ["origin"]),
            jnp.where(years == 0, counts.sum(-1), 0),
            lambda x: x == 0,
            "An origin with no `exposure` can have no moves",
            ["origin"],
        )
    return divide(counts, years[..., None])


def generation_distribution(rates: Numbers, *, throw: bool = True) -> Components:
    """Split rates into m[i] = Σ m[i, j] and ξ[i, j] = m[i, j] / m[i] (Willekens 2008, 6.46)."""
    m = check_rates(*as_floats(rates=rates), throw=throw)
    return Components(m.sum(-1), divide(m, m.sum(-1, keepdims=True)))


def migrant_pool(
    generation: Numbers, attraction: Numbers, *, returns: bool = False, throw: bool = True
) -> Array:
    """Rates where the choice of destination does not depend on the origin (Willekens 2008).

    ```text
    m[i, j] = m[i] w[j] / Σ w[k], over k ≠ i, or with `returns` over all k
    ```

    Args:
        generation: The rate m[i] of entering the pool, `[..., origin]`, per person-year.
        attraction: Weights w, `[..., destination]`, such as past immigrants.
        returns: Whether the pool also sends people back to their origin. That is no move, so the
            rows then sum to less than `generation`.
        throw: Whether to check traced values.
    """
    leaving, weights = as_floats(generation=generation, attraction=attraction)
    if not leaving.ndim:
        raise InputError("`generation` is one number, but must be [..., origin].")
    weights = broadcast("attraction", weights, leaving.shape, "`generation`")
    checked = checking(throw, leaving, weights)
    if checked:
        leaving = check_counts("generation", leaving, ["origin"])
        weights = check_counts("attraction", weights, ["destination"])
    elsewhere = off_diagonal(weights[..., None, :] * jnp.ones_like(leaving)[..., None])
    total = weights.sum(-1, keepdims=True) if returns else elsewhere.sum(-1)
    if checked:
        total = require(
            total,
            jnp.where(total == 0, leaving, 0),
            lambda x: x == 0,
            "`generation` must be zero where no destination has any `attraction`",
            ["origin"],
        )
    return divide(leaving, total)[..., None] * elsewhere
