"""The rates of the last period of the stocks."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics import divide, off_diagonal
from ..._programs import kept_program
from .._birthplace._rates import BirthplaceRates
from ._past import PastMoves, natives_of

_MOST = 4.0  # by which its ages may change a group's rate


def _typical(rates: Array, members: Array) -> Array:
    """Each birthplace's rate for its median person abroad, and at most the world's mean.

    A higher rate is a wave of returns or a gap in the stocks, and does not last.
    """
    ordered, weights = jax.lax.sort((rates, members), num_keys=1)
    running = weights.cumsum(-1)
    middle = (running < running[..., -1:] / 2).sum(-1, keepdims=True)
    own = jnp.where(running[..., -1:] > 0, jnp.take_along_axis(ordered, middle, -1), 0)
    world = (rates * members).sum((1, 2)) / jnp.maximum(members.sum((1, 2)), 1)
    return jnp.minimum(own, world[:, None, None])


def _at_hosts_ages(stocks: Array, schedule: Array, sexes: int) -> Array:
    """The factor that turns each group's crude rate into one at the ages of its host."""
    cells = (-1,) if sexes == 2 else (-2, -1)
    host, own = (
        divide((schedule * x).sum(cells), x.sum(cells))
        for x in (stocks.sum(0), stocks[: stocks.shape[1]])
    )
    factor = jnp.where(own > 0, divide(host, own), 1).clip(1 / _MOST, _MOST)
    return factor if sexes == 2 else factor[..., None]


@kept_program
@jax.jit
def last_rates(
    past: PastMoves, stocks: Array, return_schedule: Array, onward_schedule: Array
) -> BirthplaceRates:
    """The last period's rates. A group that was not there has those typical of its birthplace.

    `stocks` is by age, at the start of the projection.
    """
    exposed = past.exposed[-1]
    abroad, sexes = off_diagonal(exposed), len(exposed)

    def leaving(moves: Array) -> Array:
        rates = divide(moves[-1], abroad)
        return jnp.where(abroad > 0, rates, _typical(rates, abroad))

    outward = divide(past.outward[-1], natives_of(exposed)[..., None])
    pull = divide(past.moved_on[-1], past.moved_on[-1].sum(-1, keepdims=True))
    # Those who move on cannot choose where they are, so the other places share its pull.
    onward = leaving(past.moving_on) / jnp.maximum(1 - pull, 0.1)
    outward, returning, onward, pull = (
        jnp.moveaxis(x, 0, -1) for x in (outward, leaving(past.returning), onward, pull)
    )
    returning = returning * _at_hosts_ages(stocks, return_schedule, sexes)
    onward = onward * _at_hosts_ages(stocks, onward_schedule, sexes)
    return BirthplaceRates(outward, returning, onward, pull, jnp.ones((), stocks.dtype))
