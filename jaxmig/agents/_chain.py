"""A chain of draws, in which each cell takes its part of what the earlier ones have left.

A CPU goes through the cells one after another. That would leave a GPU idle, so it draws all cells
at once from a guess at what is left for each, and corrects the guess until the chain holds. The
draws are the same, since a cell's draw depends on nothing but its own bits and what is left.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._batching import by_device
from .._numerics import divide

Draw = Callable[[Array, Array, Array, Array], Array]
"""`draw(bits, left, weight, later)`: how many of those `left` fall to a cell and not later."""

_SHORT = 16  # a chain of so few cells is quicker in turn on any device


def later_sums(weights: Array) -> Array:
    """For each cell of the first axis, the sum of the later ones.

    Both ways add from the last cell backwards, so that they round alike.
    """
    cells = jnp.arange(len(weights))

    def add(later: Array, weight: Array) -> tuple[Array, Array]:
        return later + weight, later

    def add_to_earlier(later: Array, cell: tuple[Array, Array]) -> tuple[Array, None]:
        earlier = jnp.expand_dims(cells < cell[0], range(1, weights.ndim))
        return later + jnp.where(earlier, cell[1], 0), None

    def summed(wide: bool) -> Array:
        if not wide:
            return jax.lax.scan(add, jnp.zeros_like(weights[0]), weights, reverse=True)[1]
        if jnp.issubdtype(weights.dtype, jnp.integer):
            return jax.lax.cumsum(weights, reverse=True) - weights
        nothing = jnp.zeros_like(weights)
        return jax.lax.scan(add_to_earlier, nothing, (cells, weights), reverse=True, unroll=25)[0]

    return by_device(summed)


class _Guess(NamedTuple):
    left: Array  # for each cell
    drawn: Array
    gap: Array  # what the cell before really leaves, less `left`
    passes: Array


def _all_at_once(draw: Draw, bits: Array, joining: Array, weights: Array, later: Array) -> Array:
    """Newton's method on the chain: about ten passes for 200 cells.

    The first cell with a gap is exact after the next pass, so the method always ends.
    """
    real = jnp.result_type(float)
    # Of one more person left for a cell, this share is left for the next.
    passed_on = divide(later.astype(real), (weights + later).astype(real), 1.0)
    inherited = jnp.roll(passed_on, 1, 0)
    # A sample cannot be larger than its urn.
    most = weights + later if jnp.issubdtype(weights.dtype, jnp.integer) else joining.sum(0)

    def compose(first: tuple[Array, Array], then: tuple[Array, Array]) -> tuple[Array, Array]:
        return first[0] * then[0], first[1] * then[0] + then[1]

    def improve(guess: _Guess) -> _Guess:
        # shift[i] = gap[i] + inherited[i] shift[i - 1]
        _, shift = jax.lax.associative_scan(compose, (inherited, guess.gap.astype(real)))
        left = jnp.clip(guess.left + jnp.round(shift).astype(joining.dtype), 0, most)
        drawn = draw(bits, left, weights, later)
        handed = jnp.concatenate([jnp.zeros_like(left[:1]), (left - drawn)[:-1]])
        return _Guess(left, drawn, handed + joining - left, guess.passes + 1)

    def broken(guess: _Guess) -> Array:
        # Only invalid input, such as a negative count, reaches the limit.
        return guess.gap.any() & (guess.passes <= 2 * len(weights))

    nobody = jnp.zeros_like(joining)
    return jax.lax.while_loop(broken, improve, _Guess(nobody, nobody, joining, jnp.int32(0))).drawn


def share_out(
    draw: Draw,
    bits: Array,
    total: Array,
    weights: Array,
    later: Array,
    joining: Array | None = None,
) -> Array:
    """Each cell's part of `total`, along the first axis. More may be `joining` at each cell."""

    def take(left: Array, cell: tuple[Array, Array, Array, Array | None]) -> tuple[Array, Array]:
        bits, weight, later, more = cell
        left = left if more is None else left + more
        drawn = draw(bits, left, weight, later)
        return left - drawn, drawn

    def drawn(wide: bool) -> Array:
        if not wide or len(weights) <= _SHORT:
            return jax.lax.scan(take, total, (bits, weights, later, joining))[1]
        more = jnp.zeros(weights.shape, total.dtype) if joining is None else joining
        return _all_at_once(draw, bits, more.at[0].add(total), weights, later)

    return by_device(drawn)
