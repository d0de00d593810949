"""One round of the walk: applications, and a lottery wherever they exceed the quota.

By birthplace, 200 countries have 40,000 rows of group and origin, and in most of them nobody
applies. So a large table first draws how many leave each row, and a CPU then visits only the rows
with applicants, and in the lotteries only their cells. The random bits of a row or cell depend on
its number alone, so a GPU gets the same draws from all of them at once.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._batching import by_device
from .._numerics import divide, off_diagonal
from ..quota import Limits
from ._chain import later_sums, share_out
from ._draws import multinomial, sample
from ._positions import Found, pick
from ._quantiles import binomial, hypergeometric
from ._weights import Tally, Weights

_MANY = 48  # groups and regions, from which on empty rows are skipped
_ROWS, _CELLS = 256, 512  # at a time
_FEW = 128  # leavers of a row, up to whom it is quicker to let each draw alone


class Applications(NamedTuple):
    """Who applies in a round, and on what terms."""

    waiting: Int[Array, "group origin"]
    weights: Weights
    exempt: Array | None  # the share who need no place
    room: Int[Array, "... destination"]
    limits: Limits


class Round(NamedTuple):
    """The choices other than staying, and what became of them."""

    chosen: Tally
    exempt: Tally | None
    rejected: Tally
    applicants: Int[Array, "origin destination"]  # those who need a place


def is_large(population: Array) -> bool:
    """Whether this population `[group, origin]` is drawn row by row."""
    return min(population.shape) >= _MANY


def _bits(key: Array, shape: tuple[int, ...]) -> Array:
    return jax.random.bits(key, shape, jnp.uint32)


def picked(bits: Array, persons: Array, share: Array) -> Array:
    """How many of `persons` are picked, if each has the chance `share`."""
    if share.dtype == bool:
        return jnp.where(share, persons, 0)
    return binomial(bits, persons, share, 1 - share)


def _among_members(
    key: Array, demand: Array, room: Array, limits: Limits, dtype: jnp.dtype
) -> Array:
    """The places of each pool, drawn among the applicants to its members."""
    members = jnp.arange(len(limits.pool))
    after = (limits.pool[:, None] == limits.pool) & (members[:, None] < members)
    later = jnp.where(after, demand[..., None, :], 0).sum(-1)
    bits = _bits(key, demand.shape)
    # A pool's places stand at its first member, and its last takes what is left of them. So with
    # the members side by side, one chain serves all pools.
    places = jnp.minimum(room, limits.total(demand))
    order = jnp.argsort(limits.pool, stable=True)
    bits, places, demand, later = (x.T[order] for x in (bits, places, demand, later))
    draw = partial(hypergeometric, dtype=dtype)
    won = share_out(draw, bits, jnp.zeros_like(places[0]), demand, later, joining=places)
    return jnp.zeros_like(won).at[order].set(won).T


def _winners(keys: Array, applicants: Array, terms: Applications) -> Array:
    """A quota's places go to destinations and then origins, by hypergeometric draws.

    With a last such draw among the groups, that is the distribution of shuffling all its
    applicants and admitting the first ones.
    """
    room, limits, dtype = terms.room, terms.limits, terms.weights.pull.dtype
    demand = applicants.sum(0) if room.ndim == 1 else applicants
    if limits.pooled:
        won = _among_members(keys[0], demand, room, limits, dtype)
    else:
        won = jnp.minimum(room, demand)
    return sample(keys[1], applicants, won, dtype) if room.ndim == 1 else won


def _cell_by_cell(keys: tuple[Array, ...], terms: Applications, keep: bool) -> Round:
    choosing, exempting, drawing = keys
    lotteries, dtype = jax.random.split(drawing, 3), terms.weights.pull.dtype
    chosen = off_diagonal(multinomial(choosing, terms.waiting, terms.weights.whole))
    applicants, exempt = chosen, None
    if terms.exempt is not None:
        exempt = picked(_bits(exempting, chosen.shape), chosen, terms.exempt)
        applicants, exempt = chosen - exempt, Tally.of(exempt, keep)
    applicants = jnp.where(terms.limits.limited, applicants, 0)
    won = _winners(lotteries, applicants.sum(0), terms)
    won = won[None] if len(chosen) == 1 else sample(lotteries[2], applicants, won, dtype)
    rejected = Tally.of(applicants - won, keep)
    return Round(Tally.of(chosen, keep), exempt, rejected, applicants.sum(0))


def _own_bits(key: Array, numbers: Array, *shape: int) -> Array:
    """Bits for each of the rows or cells with these numbers."""
    return jax.vmap(lambda number: _bits(jax.random.fold_in(key, number), shape))(numbers)


def _many_choose(key: Array, rows: Array, leavers: Array, odds: Array) -> Array:
    """A multinomial draw for each row, along the first axis of `odds`."""
    return share_out(binomial, _own_bits(key, rows, len(odds)).T, leavers, odds, later_sums(odds))


def _few_choose(key: Array, rows: Array, leavers: Array, odds: Array) -> Array:
    """The same distribution, from a uniform number for each of up to `_FEW` persons."""
    later, present = later_sums(odds), jnp.arange(_FEW) < leavers[:, None]
    bounds = (divide(later, later[0] + odds[0]) * 2.0**31).astype(jnp.uint32)
    numbers = jnp.where(present, _own_bits(key, rows, _FEW) >> 1, jnp.uint32(2**31))

    # Written as a sum, this would build the table of all the comparisons.
    def count(beyond: Array, number: Array) -> tuple[Array, None]:
        return beyond + (number < bounds), None

    beyond = jax.lax.scan(count, jnp.zeros_like(bounds), numbers.T, unroll=16)[0].astype(int)
    return jnp.concatenate([leavers[None], beyond[:-1]]) - beyond


class _Choices(NamedTuple):
    chosen: Tally
    exempt: Tally | None
    applicants: Tally


def _choices(keys: Array, exempting: Array, terms: Applications, keep: bool) -> _Choices:
    """Where the leavers of each row want to go."""
    weights, (groups, size) = terms.weights, terms.waiting.shape
    bits = _bits(keys[0], (groups, size))
    leavers = binomial(bits, terms.waiting, weights.leave, weights.stay)

    def rows_of(table: Array, group: Array, origin: Array) -> Array:
        return jnp.broadcast_to(table, (groups, size, size))[group, origin]

    def add(so_far: _Choices, choose: Any, rows: Array, real: Array) -> _Choices:
        at = divmod(rows, size)
        odds = (rows_of(weights.routes, *at) * weights.pull[at[0]]).T
        applicants = chosen = choose(keys[1], rows, real * leavers[at], odds).T
        exempt = so_far.exempt
        if exempt is not None and terms.exempt is not None:
            spared = picked(_own_bits(exempting, rows, size), chosen, rows_of(terms.exempt, *at))
            applicants, exempt = chosen - spared, exempt.with_rows(*at, spared)
        applicants = jnp.where(terms.limits.limited[at[1]], applicants, 0)
        return _Choices(
            so_far.chosen.with_rows(*at, chosen),
            exempt,
            so_far.applicants.with_rows(*at, applicants),
        )

    def add_live(so_far: _Choices, choose: Any, live: Found) -> _Choices:
        def block(number: Array, so_far: _Choices) -> _Choices:
            turns = number * _ROWS + jnp.arange(_ROWS, dtype=jnp.int32)
            return add(so_far, choose, live.position(turns), turns < live.total)

        return jax.lax.fori_loop(jnp.int32(0), -(-live.total // _ROWS), block, so_far)

    def drawn(wide: bool) -> _Choices:
        nobody, many = Tally.empty(groups, size, keep), leavers > _FEW
        exempt = None if terms.exempt is None else nobody
        so_far = _Choices(nobody, exempt, Tally.empty(groups, size, True))
        for choose, live in ((_many_choose, many), (_few_choose, ~many & (leavers > 0))):
            if wide:
                so_far = add(so_far, choose, jnp.arange(live.size), live.ravel())
            else:
                so_far = add_live(so_far, choose, Found.of(live))
        return so_far

    return by_device(drawn)


class _Lotteries(NamedTuple):
    done: Array  # cells
    left: Array  # [corridor, 2]: its places, and its applicants
    rejected: Tally


def _losers(key: Array, applicants: Tally, won: Array, dtype: jnp.dtype, keep: bool) -> Tally:
    """The rejected. Each group in turn draws its part of the places that a corridor has `won`."""
    table, (groups, size) = applicants.whole, applicants.leaving.shape
    assert table is not None
    draw = partial(hypergeometric, dtype=dtype)

    def all_at_once() -> Tally:
        bits = _own_bits(key, jnp.arange(table.size)).reshape(table.shape)
        return Tally.of(table - share_out(draw, bits, won, table, later_sums(table)), keep)

    def in_turn() -> Tally:
        at_risk = Found.of((table > 0) & (won < applicants.corridors))

        def block(state: _Lotteries) -> _Lotteries:
            turns = state.done + jnp.arange(_CELLS, dtype=jnp.int32)
            cells = at_risk.position(turns)
            group, corridor = divmod(cells, size * size)
            # The next group must wait for what this one leaves.
            real = (turns < at_risk.total) & (group == group[0])
            own = real * pick(table.ravel(), cells)
            places, queue = pick(state.left, corridor).T
            admitted = draw(_own_bits(key, cells), places, own, queue - own)
            return _Lotteries(
                state.done + real.sum(dtype=jnp.int32),
                state.left.at[corridor].add(-jnp.stack([admitted, own], 1)),
                state.rejected.with_cells(group, *divmod(corridor, size), own - admitted),
            )

        left = jnp.stack([won.ravel(), applicants.corridors.ravel()], 1)
        start = _Lotteries(jnp.int32(0), left, Tally.empty(groups, size, keep))
        return jax.lax.while_loop(lambda state: state.done < at_risk.total, block, start).rejected

    return by_device(lambda wide: all_at_once() if wide else in_turn())


def draw_round(keys: tuple[Array, ...], terms: Applications, keep: bool) -> Round:
    """One round, from the keys for the choices, the exemptions and the lotteries."""
    if not is_large(terms.waiting):
        return _cell_by_cell(keys, terms, keep)
    chosen, exempt, applicants = _choices(jax.random.split(keys[0]), keys[1], terms, keep)
    lotteries = jax.random.split(keys[2], 3)
    won = _winners(lotteries, applicants.corridors, terms)
    rejected = _losers(lotteries[2], applicants, won, terms.weights.pull.dtype, keep)
    return Round(chosen, exempt, rejected, applicants.corridors)
