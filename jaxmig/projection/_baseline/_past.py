"""The stocks of earlier years, and the moves between them."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numerics import divide, off_diagonal
from ..._programs import kept_program
from ...flows import FlowEstimate

Groups = Float[Array, "*period birthplace residence"]
_SPECK = 1e-6  # what the difference of two large numbers leaves where nobody moved


def natives_of(stocks: Groups) -> Float[Array, "*period birthplace"]:
    return jnp.diagonal(stocks, axis1=-2, axis2=-1)


@kept_program
@jax.jit
def moves_of(estimate: FlowEstimate) -> dict[str, Array]:
    """One period's tables of a `PastMoves`, for the whole period and not for a year."""
    account, returning = estimate.account, estimate.returning.mT
    assert account is not None
    moving_on = off_diagonal(account.start - estimate.stayers - returning)
    moved_on = off_diagonal(account.end - estimate.stayers - estimate.outward)
    return {
        "outward": estimate.outward,
        "returning": returning,
        "moving_on": jnp.where(moving_on > _SPECK, moving_on, 0),
        "moved_on": jnp.where(moved_on > _SPECK, moved_on, 0),
    }


class PastMoves(eqx.Module):
    """Earlier periods. Tables are `[period, sex, birthplace, residence]`, and moves are yearly.

    There is one sex where the stocks have none. A place that a period lacks has zeros.

    Attributes:
        years: The first of each period, and the end of the last.
        stocks: At each of those years, with the natives on the diagonal.
        unknown: The foreign-born of unknown birthplace then, `[year, sex, residence]`.
        balanced: The stocks at each period's start, as adjusted for the estimate of its moves.
        outward: The natives who leave, by where they go.
        returning: Those who go home, by where they leave.
        moving_on: Those who go to a third place, by where they leave.
        moved_on: The same people by where they arrive.
        death_rate: Yearly and crude, `[period, sex, residence]`.
    """

    years: tuple[int, ...] = eqx.field(static=True)
    stocks: Array
    unknown: Array
    balanced: Array
    outward: Array
    returning: Array
    moving_on: Array
    moved_on: Array
    death_rate: Array

    @property
    def gains(self) -> Array:
        """Each foreign-born group's arrivals less its departures."""
        return self.outward + self.moved_on - self.returning - self.moving_on

    @property
    def exposed(self) -> Array:
        """Each group's mean size in a period, had it grown like its place of residence.

        Where the estimate had to enlarge a group, its moves are those of the enlarged one.
        """
        people = (self.stocks.sum(-2) + self.unknown)[..., None, :]
        start = jnp.maximum(self.stocks[:-1], off_diagonal(self.balanced))
        return start * divide(people[:-1] + people[1:], 2 * people[:-1])
