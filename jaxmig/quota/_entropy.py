"""The entropy rule: the table nearest to the preferred one that respects the quotas.

The table that is scaled has one column for each quota and a last, unlimited one for stayers and
free moves. Within a column, people keep the proportions of their preferences.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics import divide, log, matmul
from ..scaling import Scaling, ipf
from ._limits import LEEWAY, Limits
from ._ratios import Ratios

_Found = tuple[Array, Array, Array, Scaling]


def _by_destination(population: Array, shares: Array, places: Array, **solver: Any) -> _Found:
    seed = population[:, None] * shares
    fit = ipf(seed, [seed.sum(1), places * LEEWAY], at_most=(False, True), throw=False, **solver)
    # One more sweep gives a closed border, whose multiplier is infinite, its derivative. It also
    # leaves an origin that meets no full quota with a factor of exactly 1.
    full = (fit.multipliers[1] < 0) | (places == 0)
    demand = matmul(jnp.exp(fit.multipliers[0]), seed)
    columns = jnp.where(full, divide(jnp.where(full, places, 0), demand), 1)
    level = 1 + divide(matmul(shares, 1 - columns), matmul(shares, columns))
    return level, columns[None], -log(columns, 0.0), fit


def _by_corridor(population: Array, shares: Array, places: Array, **solver: Any) -> _Found:
    seed = population[:, None] * shares
    fixed = jax.lax.stop_gradient((seed, seed.sum(1), places))
    fit = ipf(fixed[0], [fixed[1]], [(0,)], upper=fixed[2], throw=False, **solver)
    # Once it is known which corridors are full, each origin has a closed form.
    found = jnp.exp(fit.multipliers[0])
    full = (seed * found[:, None] > places * LEEWAY) | (places == 0)
    capped = divide(jnp.where(full, places, 0), seed)
    refused, rest = (full * shares * (1 - capped)).sum(1), (~full * shares).sum(1)
    level = jnp.where(rest > 0, 1 + divide(refused, rest), found)
    price = -log(divide(capped, level[:, None]), 0.0)
    return level, jnp.where(full, capped, level[:, None]), price, fit


def entropy(
    population: Float[Array, " origin"],
    preferences: Float[Array, "origin destination"],
    limits: Limits,
    **solver: Any,
) -> tuple[Ratios, Array, Scaling]:
    """The moves made, the shadow prices, and the kernel's result."""
    wanted = limits.total(jnp.where(limits.limited, preferences, 0))
    free = jnp.where(limits.limited, 0, preferences).sum(1, keepdims=True)
    places = limits.places
    places = jnp.concatenate([places, jnp.full_like(places[..., :1], jnp.inf)], axis=-1)
    run = _by_destination if places.ndim == 1 else _by_corridor
    level, columns, price, fit = run(population, jnp.hstack([wanted, free]), places, **solver)
    rows = level[None] if places.ndim == 1 else None
    ratios = Ratios(limits.limited, level, rows, limits.spread(columns[:, :-1]))
    return ratios, limits.spread(price[..., :-1]), fit
