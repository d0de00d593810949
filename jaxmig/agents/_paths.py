"""From the walk's counts to its persons.

Persons of one group and residence are alike, so dealing a period's outcomes to them in random order
gives the distribution of letting each draw alone. Only those who want to move are dealt one.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._numerics import off_diagonal
from ._positions import count_below, in_blocks, pick, put, running, shuffler


class Paths(eqx.Module):
    """Where each person lived and wanted to live.

    Attributes:
        origin: The residence at the start.
        preference: The first choice in each period.
        residence: The residence at the end of each period.
    """

    origin: Int[Array, "*batch person"]
    preference: Int[Array, "*batch period person"]
    residence: Int[Array, "*batch period person"]


class _Dealt(NamedTuple):
    """One period's outcomes so far. The last two are None unless the walk goes on."""

    choices: Array  # by person
    homes: Array
    stays: Array | None  # by slot of this roster
    following: Array | None  # the next roster, with its newcomers only


def _deal(
    key: Array,
    preferred: Array,
    table: Array,
    residence: Array,
    roster: Array | None,
    reapply: bool,
    go_on: bool,
) -> tuple[Array, Array, Array | None]:
    """Everyone's first choice and new residence, and if the walk goes on, the next roster.

    The roster lists the persons by group and residence; None means that their IDs do. A stratum is
    one group in one origin, and a cell is a stratum with a destination. The applicants are numbered
    cell by cell, and a shuffle of each stratum says which slot of the roster each of them is. The
    first applicants of a cell are admitted. A second shuffle sends the others to the cells that
    later rounds filled. Names in `_from` and `_to` are the bounds of each cell in such a numbering.
    """
    regions, size = table.shape[-1], len(residence)
    wanted = off_diagonal(preferred)
    admitted = jnp.minimum(wanted, table)
    rejected = wanted - admitted
    sizes = table.sum(-1)
    firsts = running(sizes)[0]
    wanted_from, wanted_to = running(wanted)
    ranking, reranking = jax.random.split(key)
    shuffle = shuffler(ranking, sizes)
    rejected_from = running(rejected)[0]
    later_from, later_to = running(table - jnp.minimum(preferred, table))
    reshuffle = shuffler(reranking, rejected.sum(-1))
    # In the next roster each stratum has its newcomers first, by origin, and then its stayers.
    flows = off_diagonal(table)
    next_firsts = running(table.sum(1))[0].reshape(-1, 1, regions)
    entry = (next_firsts + jnp.cumsum(flows, 1) - flows).astype(jnp.int32).ravel()
    admitted = admitted.ravel()

    def step(applicant: Array, state: _Dealt) -> _Dealt:
        choices, homes, stays, following = state
        cell = count_below(wanted_to, applicant)
        stratum = cell // regions
        row = stratum * regions
        slot = pick(firsts, stratum) + shuffle(stratum, applicant - pick(wanted_from, row))
        real = applicant < wanted_to[-1]
        person = jnp.where(real, slot if roster is None else pick(roster, slot), size)
        rank = applicant - pick(wanted_from, cell)
        behind = rank - pick(admitted, cell)  # the rank among the rejected, or below 0
        origin = stratum % regions
        elsewhere, later_rank = row + origin, rank
        if reapply:
            before = pick(rejected_from, row)
            turn = before + reshuffle(stratum, pick(rejected_from, cell) + behind - before)
            elsewhere = row + count_below(later_to, turn, row, regions)
            later_rank = pick(admitted, elsewhere) + turn - pick(later_from, elsewhere)
        final = jnp.where(behind < 0, cell, elsewhere)
        if stays is not None and following is not None:
            moves = real & (final - row != origin)
            next_slot = pick(entry, final) + jnp.where(behind < 0, rank, later_rank)
            stays = put(stays, jnp.where(moves, slot, size), False)
            following = put(following, jnp.where(moves, next_slot, size), person)
        choices = put(choices, person, (cell - row).astype(choices.dtype))
        homes = put(homes, person, (final - row).astype(homes.dtype))
        return _Dealt(choices, homes, stays, following)

    extras = (jnp.ones(size, bool), jnp.zeros(size, jnp.int32)) if go_on else (None, None)
    choices, homes, stays, following = in_blocks(
        step, wanted_to[-1], size, _Dealt(residence, residence, *extras)
    )
    if not go_on or roster is None:
        return choices, homes, None
    # The stayers keep their order, and each stratum's are shifted past its newcomers.
    newcomers = flows.sum(1).ravel().astype(jnp.int32)
    steps = stays.astype(jnp.int32).at[firsts].add(newcomers, mode="drop")
    slots = jnp.where(stays, jnp.cumsum(steps, dtype=jnp.int32) - 1, size)
    return choices, homes, put(following, slots, roster)


def deal(
    key: Array, preferred: Array, table: Array, origin: Array, roster: Array | None, reapply: bool
) -> Paths:
    """The paths behind `preferred` and `table`, each `[period, group, origin, destination]`."""
    keys = jax.vmap(functools.partial(jax.random.fold_in, key))(jnp.arange(len(table)))
    if len(table) == 1:
        choices, homes, _ = _deal(keys[0], preferred[0], table[0], origin, roster, reapply, False)
        return Paths(origin, choices[None], homes[None])

    def advance(state: Any, period: tuple[Array, Array, Array]) -> Any:
        residence, roster = state
        choices, homes, following = _deal(*period, residence, roster, reapply, True)
        return (homes, following), (choices, homes)

    roster = jnp.arange(len(origin), dtype=jnp.int32) if roster is None else roster
    return Paths(origin, *jax.lax.scan(advance, (origin, roster), (keys, preferred, table))[1])
