"""The entropy rule: the table nearest to the preferred one that respects the quotas."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .. import scaling
from .._numerics import divide
from ._limits import Limits


def entropy(
    population: Float[Array, " origin"],
    preferences: Float[Array, "origin destination"],
    limits: Limits,
    solver: dict,
) -> tuple[Array, Array, Array, Array]:
    """The table, each pool's shadow price, whether the solver converged, and its steps.

    The table that is scaled has one column for each quota and a last, unlimited one for stayers
    and free moves. Within a column, people keep the proportions of their preferences.
    """
    wanted = limits.total(jnp.where(limits.limited, preferences, 0))
    free = jnp.where(limits.limited, 0, preferences).sum(1, keepdims=True)
    seed = population[:, None] * jnp.concatenate([wanted, free], axis=1)
    places = limits.places
    bounds = jnp.concatenate([places, jnp.full_like(places[..., :1], jnp.inf)], axis=-1)
    if places.ndim == 1:
        fit = scaling.ipf(seed, [population, bounds], at_most=(False, True), throw=False, **solver)
        price = -fit.multipliers[1][:-1]
    else:
        fit = scaling.ipf(seed, [population], [(0,)], upper=bounds, throw=False, **solver)
        level = jnp.where(population > 0, fit.multipliers[0], 0)
        demand = seed[:, :-1] * jnp.exp(level)[:, None]
        over = (demand > places) & (places > 0)
        price = jnp.log(jnp.where(over, demand, 1) / jnp.where(over, places, 1))
    admitted = limits.spread(fit.table[:, :-1])
    if limits.pooled:
        admitted = admitted * divide(preferences, limits.spread(wanted))
    table = jnp.where(limits.limited, admitted, fit.table[:, -1:] * divide(preferences, free))
    return table, limits.spread(price), fit.converged, fit.steps
