"""What acts on a period's table of would-be movers: a target for net migration, and quotas."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics import divide
from ..quota import Allocation, allocate
from ..scaling import fit_net

Table = Float[Array, "origin destination"]


class Steered(NamedTuple):
    """Moves from i to j are to be multiplied by `attraction[j] / attraction[i]`."""

    attraction: Array
    converged: Array


def relative(attraction: Array) -> Array:
    """The factor that each region's `attraction` puts on each corridor."""
    return attraction / attraction[:, None]


def steer(asked: Table, net: Float[Array, " region"]) -> Steered:
    """The least change, in entropy, that gives `asked` this net migration.

    A region that has no way in, or none out, cannot be steered and keeps its own.
    """
    arrivals, departures = asked.sum(0), asked.sum(1)
    net = jnp.where((arrivals > 0) & (departures > 0), net, arrivals - departures)
    fit = fit_net(asked, net, adjust=True, throw=False)
    return Steered(jnp.exp(fit.multipliers), fit.converged)


def admit(
    applications: Table, persons: Float[Array, " region"], quota: Array, options: dict[str, Any]
) -> Allocation:
    """Pass a period's applications through the quotas. `persons` is each origin's population."""
    persons = jnp.maximum(persons, 2 * applications.sum(1))
    shares = divide(applications, persons[:, None])
    preferences = shares + jnp.diag(1 - shares.sum(1))
    return allocate(persons, preferences, quota, **options, throw=False)
