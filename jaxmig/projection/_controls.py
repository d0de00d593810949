"""What acts on a period's table of would-be movers: a target for net migration, and quotas."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics import divide
from ..quota import Allocation, allocate
from ..scaling import fit_net

Table = Float[Array, "origin destination"]
_ACCURACY = 0.03  # of the square root of the rounding error: 4e-10 in float64


class Steered(NamedTuple):
    """Moves from i to j are to be multiplied by `attraction[j] / attraction[i]`."""

    attraction: Array
    converged: Array


def relative(attraction: Array) -> Array:
    """The factor that each region's `attraction` puts on each corridor."""
    return attraction / attraction[:, None]


def balanced(asked: Table, net: Float[Array, " region"]) -> Array:
    """Nets that `asked` can be given, and that sum to zero.

    A region that has no way in, or none out, keeps its own. The others share the excess in
    proportion to the size of their nets.
    """
    arrivals, departures = asked.sum(0), asked.sum(1)
    free = (arrivals > 0) & (departures > 0)
    net = jnp.where(free, net, arrivals - departures)
    size = jnp.where(free, net * jnp.sign(net), 0)
    size = jnp.where(size.sum() > jnp.abs(net.sum()) / 2, size, free * (arrivals + departures))
    return net - size * divide(net.sum(), size.sum())


def steer(asked: Table, net: Float[Array, " region"]) -> Steered:
    """The least change, in entropy, that gives `asked` this net migration, once `balanced`."""
    tol = _ACCURACY * float(jnp.finfo(asked.dtype).eps) ** 0.5
    fit = fit_net(asked, balanced(asked, net), adjust=True, tol=tol, throw=False)
    return Steered(jnp.exp(fit.multipliers), fit.converged)


def admit(
    applications: Table, persons: Float[Array, " region"], quota: Array, options: dict[str, Any]
) -> Allocation:
    """Pass a period's applications through the quotas. `persons` is each origin's population."""
    persons = jnp.maximum(persons, 2 * applications.sum(1))
    shares = divide(applications, persons[:, None])
    preferences = shares + jnp.diag(1 - shares.sum(1))
    return allocate(persons, preferences, quota, **options, throw=False)
