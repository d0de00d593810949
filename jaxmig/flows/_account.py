"""Takes births and deaths out of two stock tables and gives them equal birthplace totals."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._numerics import divide
from ._closing import Stocks as Stocks
from ._closing import close

BALANCES = ("closed", "open", "open_2012")


class Account(eqx.Module):
    """What happens to the stocks apart from moves between the regions, in persons.

    For every birthplace and residence the account closes:

    ```text
    given start + start_adjustment - deaths - exits   = start
    start - emigrants + immigrants                    = end
    given end   + end_adjustment   - births - entries = end
    ```

    Attributes:
        start: The survivors who are in the system at both dates, by residence at the start.
        end: The same people by residence at the end. Its birthplace totals are those of `start`.
        births: Births in the period. They are off the diagonal only where they exceed the natives.
        deaths: Deaths in the period.
        exits: Moves to the outside world, under an open balance.
        entries: Moves from the outside world, under an open balance.
        start_adjustment: What the closed balance added to the start table.
        end_adjustment: What the closed balance added to the end table.
        out_of_reach: How far the closed balance had to move a birthplace's total from the mean of
            the two tables, because a table could not reach that mean. Mostly zero. For a place with
            no migrants either way, it is the change of its natives at the start.
    """

    start: Stocks
    end: Stocks
    births: Stocks
    deaths: Stocks
    exits: Stocks
    entries: Stocks
    start_adjustment: Stocks
    end_adjustment: Stocks
    out_of_reach: Float[Array, " birthplace"]


def _share_out(amounts: Array, table: Stocks) -> Stocks:
    share = divide(amounts, table.sum(1))[:, None]
    # A whole row may go, and rounding must not take more than that.
    return table * jnp.where(jnp.isclose(share, 1, 0, 8 * jnp.finfo(share.dtype).eps), 1, share)


def balance_stocks(
    start: Stocks,
    end: Stocks,
    births: Float[Array, " residence"],
    deaths: Float[Array, " residence"],
    balance: str,
    jointly: bool,
) -> tuple[Account, Bool[Array, ""]]:
    """The account, and whether it balances with no negative cell. For `jointly` see `close`."""
    native = jnp.eye(len(start), dtype=bool)
    none = jnp.zeros_like(start)
    start_adjustment = end_adjustment = exits = entries = none
    if balance == "closed":
        half_gap = ((end - start).sum() - (births - deaths).sum()) / 2
        start_adjustment = jnp.where(native, start * divide(half_gap, jnp.trace(start)), 0)
        end_adjustment = jnp.where(native, end * divide(-half_gap, jnp.trace(end)), 0)
        start, end = start + start_adjustment, end + end_adjustment

    dying, newborn = divide(deaths, start.sum(0)), divide(births, end.sum(0))
    died = start * dying
    born = jnp.where(births > jnp.diag(end), end * newborn, jnp.diag(births))
    start, end = start - died, end - born

    out_of_reach, fine = jnp.zeros_like(births), jnp.bool_(True)
    if balance == "closed":
        (new_start, new_end), out_of_reach, fine = close(jnp.stack([start, end]), jointly)
        start_adjustment += new_start - start
        end_adjustment += new_end - end
        start, end = new_start, new_end
    else:
        surplus = (start - end).sum(1)
        # At a surplus of exactly zero, `maximum` gives each table half of the derivative.
        leaving, arriving = jnp.maximum(surplus, 0), jnp.maximum(-surplus, 0)
        if balance == "open":
            exits, entries = _share_out(leaving, start), _share_out(arriving, end)
        else:
            exits, entries = _share_out(leaving, end), _share_out(arriving, start)
            fine = jnp.all(
                ((leaving == 0) | (end.sum(1) > 0)) & ((arriving == 0) | (start.sum(1) > 0))
            )
        start, end = start - exits, end - entries
    fine &= jnp.all((start >= 0) & (end >= 0))
    account = Account(
        start, end, born, died, exits, entries, start_adjustment, end_adjustment, out_of_reach
    )
    return account, fine
