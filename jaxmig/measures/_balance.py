"""Totals and shares of a flow table, and the same table for larger regions."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks import Numbers, as_groups, check_option, check_shape, is_traced, require
from .._errors import InputError
from .._numerics import divide, einsum, off_diagonal
from ._inputs import as_table

_SUMMED = {"origin": -1, "destination": -2, "total": (-2, -1)}


@jax.jit
def _out_and_in(table: Array) -> tuple[Array, Array]:
    moves = off_diagonal(table)
    return moves.sum(-1), moves.sum(-2)


def emigrants(table: Numbers) -> Float[Array, "... region"]:
    """Those who leave each region: the row sums without the diagonal."""
    return _out_and_in(as_table(table, square=True))[0]


def immigrants(table: Numbers) -> Float[Array, "... region"]:
    """Those who enter each region: the column sums without the diagonal."""
    return _out_and_in(as_table(table, square=True))[1]


def net_migration(table: Numbers) -> Float[Array, "... region"]:
    """Immigrants less emigrants."""
    leaving, entering = _out_and_in(as_table(table, square=True))
    return entering - leaving


def turnover(table: Numbers) -> Float[Array, "... region"]:
    """Immigrants plus emigrants."""
    leaving, entering = _out_and_in(as_table(table, square=True))
    return entering + leaving


def effectiveness(table: Numbers) -> Float[Array, "... region"]:
    """Net migration over turnover: -1 if people only leave, 1 if they only enter, 0 if neither."""
    leaving, entering = _out_and_in(as_table(table, square=True))
    return divide(entering - leaving, entering + leaving)


@partial(jax.jit, static_argnames="by")
def _retention(table: Array, by: str) -> Array:
    within = jnp.diagonal(table, 0, -2, -1)
    return divide(within.sum(-1) if by == "total" else within, table.sum(_SUMMED[by]))


def retention(table: Numbers, *, by: str = "origin") -> Float[Array, "..."]:
    """The share of moves that remain inside a region (Buettner and Muenz 2018, Box 1).

    Args:
        table: Flows, with the moves inside each region on the diagonal, as `aggregate` gives.
        by: `"origin"` for `n[i, i] / n[i, +]`, `"destination"` for `n[i, i] / n[+, i]`, or
            `"total"` for the whole system. A region without moves gets 0.
    """
    check_option("by", by, tuple(_SUMMED))
    return _retention(as_table(table, square=True), by)


@partial(jax.jit, static_argnames="by")
def _distribution(table: Array, by: str) -> Array:
    moves = off_diagonal(table)
    return divide(moves, moves.sum(_SUMMED[by], keepdims=True))


def distribution(table: Numbers, *, by: str = "origin") -> Float[Array, "... origin destination"]:
    """Distribution proportions (Buettner and Muenz 2018, Tables 8 and 9).

    Args:
        table: Flows. The diagonal is left out.
        by: `"origin"` for shares of each origin's emigrants, `"destination"` for shares of each
            destination's immigrants, or `"total"` for shares of all migrants.
    """
    check_option("by", by, tuple(_SUMMED))
    return _distribution(as_table(table, square=True), by)


@partial(jax.jit, static_argnames="size")
def _aggregate(table: Array, regions: Array, size: int) -> Array:
    member = jax.nn.one_hot(regions, size, dtype=table.dtype)
    return einsum("ir,...ij,js->...rs", member, table, member)


def aggregate(
    table: Numbers, regions: Numbers, *, size: int | None = None
) -> Float[Array, "... region region"]:
    """Sum countries to regions. Moves between the countries of a region join its diagonal.

    Args:
        table: `[origin, destination]`, by country.
        regions: Each country's region, numbered from 0.
        size: The number of regions. Needed only if `regions` is traced.
    """
    counts, groups = as_table(table, square=True), as_groups("regions", regions)
    check_shape("regions", groups, country=counts.shape[-1])
    if is_traced(regions):
        if size is None:
            raise InputError("`regions` is traced, so give the number of regions as `size`.")
        return _aggregate(counts, groups, size)
    known = np.asarray(regions)
    count = int(known.max()) + 1 if size is None else size
    message = f"`regions` must be from 0 to {count - 1}"
    require(None, known, lambda x: (x >= 0) & (x < count), message, ("country",))
    return _aggregate(counts, groups, count)
