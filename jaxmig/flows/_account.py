"""Takes births and deaths out of two stock tables and gives them equal birthplace totals."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._numerics import divide, off_diagonal
from ..scaling import ipf

BALANCES = ("closed", "open", "open_2012")

Stocks = Float[Array, "birthplace residence"]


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


def _reach(table: Stocks) -> tuple[Array, Array, Array]:
    """Each birthplace's least and greatest total if the residence totals and zeros are kept."""
    present = table > 0
    alone = present & (present.sum(0) == 1)
    residents = table.sum(0)
    return jnp.where(alone, residents, 0).sum(1), jnp.where(present, residents, 0).sum(1), alone


def _common_totals(mean: Array, least: Array, most: Array) -> tuple[Array, Array, Array]:
    """`mean` times one factor, held between the bounds, with the same sum; and who is held."""

    def totals(low: Array, high: Array) -> Array:
        held = jnp.where(low, least, jnp.where(high, most, 0))
        rest = jnp.where(low | high, 0, mean)
        factor = divide(mean.sum() - held.sum(), rest.sum(), 1.0)
        return held + factor * rest

    def hold_more(state: tuple) -> tuple:
        low, high, _ = state
        wanted = totals(low, high)
        under, over = jnp.maximum(least - wanted, 0), jnp.maximum(wanted - most, 0)
        # Only the side that is violated more is sure to stay so (Bitran and Hax 1981).
        raising = under.sum() >= over.sum()
        more_low, more_high = ~high & raising & (under > 0), ~low & ~raising & (over > 0)
        return low | more_low, high | more_high, jnp.any((more_low & ~low) | (more_high & ~high))

    none = jnp.zeros(mean.shape, bool)
    low, high, _ = jax.lax.while_loop(lambda s: s[2], hold_more, (none, none, jnp.bool_(True)))
    return totals(low, high), low, high


def _settle_isolated(tables: Array) -> tuple[Array, Array]:
    """Give each place with no migrants either way its mean total, and share out the difference."""
    linked = (off_diagonal(tables) > 0).any(0)
    isolated = ~(linked.any(0) | linked.any(1))
    natives = jnp.diagonal(tables, axis1=1, axis2=2)
    change = jnp.where(isolated, natives.mean(0) - natives, 0)
    rest = jnp.where(isolated, 0, natives)
    spread = rest * divide(change.sum(1), rest.sum(1))[:, None]
    natives = jnp.where(isolated, natives.mean(0), natives - spread)
    return off_diagonal(tables) + jax.vmap(jnp.diag)(natives), change[0]


def _close(tables: Float[Array, "2 birthplace residence"]) -> tuple[Array, Array, Array]:
    tables, settled = _settle_isolated(tables)
    least, most, alone = jax.vmap(_reach)(tables)
    mean = tables.sum(2).mean(0)
    totals, low, high = _common_totals(mean, least.max(0), most.min(0))

    def fit(given: tuple) -> tuple[Array, Array]:
        table, least, most, alone = given
        # At a bound the fit would drive these cells to zero without ever getting there.
        emptied = (low & (totals == least))[:, None] & ~alone
        filling = (high & (totals == most))[:, None] & (table > 0)
        seed = jnp.where(emptied | (filling.any(0) & ~filling), 0, table)
        result = ipf(seed, [totals, table.sum(0)], throw=False)
        return result.table, result.converged

    fitted, converged = jax.lax.map(fit, (tables, least, most, alone))
    return fitted, settled + jnp.where(low | high, totals - mean, 0), converged.all()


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
) -> tuple[Account, Bool[Array, ""]]:
    """The account, and whether it balances with no negative cell."""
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
        (new_start, new_end), out_of_reach, fine = _close(jnp.stack([start, end]))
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
