"""The closed balance: two stock tables get equal birthplace totals, and keep their zeros."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._batching import CpuChunk, batch_map
from .._numerics import divide, off_diagonal
from ..scaling import NetScaling, fit_net, ipf

Stocks = Float[Array, "birthplace residence"]
Both = Float[Array, "2 birthplace residence"]


class _Held(NamedTuple):
    low: Array
    high: Array
    growing: Array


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

    def hold_more(state: _Held) -> _Held:
        low, high, _ = state
        wanted = totals(low, high)
        under, over = jnp.maximum(least - wanted, 0), jnp.maximum(wanted - most, 0)
        # Only the side that is violated more is sure to stay so (Bitran and Hax 1981).
        raising = under.sum() >= over.sum()
        more_low, more_high = ~high & raising & (under > 0), ~low & ~raising & (over > 0)
        growing = jnp.any((more_low & ~low) | (more_high & ~high))
        return _Held(low | more_low, high | more_high, growing)

    none = jnp.zeros(mean.shape, bool)
    low, high, _ = jax.lax.while_loop(
        lambda s: s.growing, hold_more, _Held(none, none, jnp.bool_(True))
    )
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


def fit_jointly(tables: Both, **options: Any) -> NetScaling:
    """The two tables nearest to these that have equal birthplace totals, whatever those are.

    People pass from a residence at the start, through their birthplace, to a residence at the end.
    That is a fit to net migration among three times as many places.
    """
    start, end = tables
    none = jnp.zeros_like(start)
    seed = jnp.block([[none, start.T, none], [none, none, end], [none, none, none]])
    net = jnp.concatenate([-start.sum(0), none[0], end.sum(0)])
    return fit_net(seed, net, adjust=True, **options)


def close(tables: Both, jointly: bool) -> tuple[Array, Array, Array]:
    """The balanced tables, each birthplace's `out_of_reach`, and whether a balance was found.

    The totals aim at their means. The zeros can also put those beyond the reach of a group of
    birthplaces together; only `jointly`, which takes longer to compile, then finds a balance.
    """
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
        result = ipf(seed, [totals, table.sum(0)], open_zeros=True, throw=False)
        return result.table, result.converged

    fitted, converged = batch_map(fit, (tables, least, most, alone), chunk_size=CpuChunk(1))
    fine = converged.all()

    def aimed() -> tuple[Array, Array, Array]:
        return jnp.where(fine, fitted, tables), jnp.where(low | high, totals - mean, 0), fine

    def joint() -> tuple[Array, Array, Array]:
        # Under vmap both branches run, so this one takes no step unless it is needed.
        found, size = fit_jointly(tables, max_steps=jnp.where(fine, 0, 500), throw=False), len(mean)
        both = jnp.stack([found.table[:size, size:-size].T, found.table[size:-size, -size:]])
        both = jnp.where(found.converged, both, tables)
        return both, both.sum(2).mean(0) - mean, found.converged

    balanced, moved, found = jax.lax.cond(fine, aimed, joint) if jointly else aimed()
    return balanced, settled + moved, found
