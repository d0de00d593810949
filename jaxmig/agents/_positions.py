"""Finding persons in long arrays without sorting or shuffling them, which XLA does slowly."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ._inputs import code_type

# Two persons stay neighbours through all the rounds with a chance of 2**-48.
_ROUNDS = 48


def pick(values: Array, *index: Array) -> Array:
    """`values[index]`, without the tests for negative and too large positions."""
    return values.at[index].get(mode="clip", wrap_negative_indices=False)


def put(values: Array, index: Array, new: Array | int) -> Array:
    """`values` with `new` at `index`; positions past the end are left out."""
    return values.at[index].set(new, mode="drop", wrap_negative_indices=False)


def count_below(ends: Array, value: Array, start: Array | int = 0, size: int = 0) -> Array:
    """How many of the sorted `ends[start : start + size]` are at most `value`; up to `size` - 1."""
    size, halves = size or len(ends), []
    while size > 1:
        halves.append(size // 2)
        size -= size // 2

    def narrow(found: Array, half: Array) -> tuple[Array, None]:
        return jnp.where(pick(ends, found + (half - 1)) <= value, found + half, found), None

    found = jnp.zeros(value.shape, jnp.int32) + start
    return jax.lax.scan(narrow, found, jnp.array(halves, jnp.int32))[0] - start


def running(counts: Array) -> tuple[Array, Array]:
    """The first position of each cell's persons, and the one after the last."""
    counts = counts.ravel().astype(jnp.int32)
    ends = jnp.cumsum(counts, dtype=jnp.int32)
    return ends - counts, ends


def spread(counts: Array, values: Array, levels: int, size: int) -> Array:
    """`jnp.repeat(values, counts)`, searching only in the blocks where the value changes."""
    _, ends = running(counts)
    values = values.ravel().astype(code_type(levels))
    width = 1 << (size // len(ends)).bit_length() // 2
    if width < 4:
        return pick(values, count_below(ends, jnp.arange(size, dtype=jnp.int32)))
    firsts = jnp.arange(0, size, width, dtype=jnp.int32)
    coarse = jnp.repeat(pick(values, count_below(ends, firsts)), width)[:size]
    near = ends[:, None] + jnp.arange(width, dtype=jnp.int32)
    return put(coarse, near, pick(values, count_below(ends, near)))


def _mix(x: Array) -> Array:
    # The finaliser of MurmurHash3, up to its top bit.
    x = (x ^ (x >> 16)) * jnp.uint32(0x85EBCA6B)
    return (x ^ (x >> 13)) * jnp.uint32(0xC2B2AE35)


def shuffler(key: Array, sizes: Array) -> Callable[[Array, Array], Array]:
    """A random order for each stratum, as a function from (stratum, rank) to a position in it.

    This is the swap-or-not shuffle (Hoang, Morris and Rogaway 2012), which can be worked out
    for a few ranks without touching the others.
    """
    sizes = jnp.maximum(sizes.ravel(), 1).astype(jnp.int32)
    bits = jax.random.bits(key, (_ROUNDS, len(sizes) + 1), jnp.uint32)
    pivots = (bits[:, 1:] % sizes.astype(jnp.uint32)).astype(jnp.int32)

    def position(stratum: Array, rank: Array) -> Array:
        size = pick(sizes, stratum)
        salt = _mix(stratum.astype(jnp.uint32))

        def swap(x: Array, round_: tuple[Array, Array]) -> tuple[Array, None]:
            partner = pick(round_[0], stratum) - x
            partner = jnp.where(partner < 0, partner + size, partner)
            coin = _mix((jnp.maximum(x, partner).astype(jnp.uint32) ^ round_[1]) + salt)
            return jnp.where(coin >> 31 == 1, partner, x), None

        return jax.lax.scan(swap, rank, (pivots, bits[:, 0]))[0]

    return position


def block_size(size: int, parts: int, least: int) -> int:
    """A power of two near `size / parts`. XLA does not vectorise what threads share unevenly."""
    return max(1 << (size // parts).bit_length(), least)


def in_blocks(step: Callable[[Array, Any], Any], count: Array, size: int, state: Any) -> Any:
    """Fold `step(positions, state)` over blocks that cover 0 to `count`, which is at most `size`.

    So the work follows a number that is only known when the program runs.
    """
    block = min(size, block_size(size, 512, 2**12))
    offsets = jnp.arange(block, dtype=jnp.int32)
    blocks = (count.astype(jnp.int32) + (block - 1)) // block
    return jax.lax.fori_loop(
        jnp.int32(0), blocks, lambda k, state: step(k * block + offsets, state), state
    )


def _words(chosen: Array) -> Array:
    """The flags as bits, 32 to a word."""
    rows = jnp.pad(chosen.ravel(), (0, -chosen.size % 32)).reshape(-1, 32)
    bits = rows.astype(jnp.uint32) << jnp.arange(32, dtype=jnp.uint32)
    return bits.sum(1, dtype=jnp.uint32)


def earlier(chosen: Array) -> tuple[Array, Array]:
    """How many are `chosen` before each position, and in all. Quicker than a cumulative sum."""
    words, bit = _words(chosen), jnp.uint32(1) << jnp.arange(32, dtype=jnp.uint32)
    starts, ends = running(jax.lax.population_count(words))
    within = jax.lax.population_count(words[:, None] & (bit - 1)).astype(jnp.int32)
    return (starts[:, None] + within).ravel()[: len(chosen)], ends[-1]


class Found(NamedTuple):
    """`jnp.flatnonzero`, for a few positions at a time."""

    words: Array
    ends: Array

    @classmethod
    def of(cls, chosen: Array) -> "Found":
        words = _words(chosen)
        return cls(words, running(jax.lax.population_count(words))[1])

    @property
    def total(self) -> Array:
        return self.ends[-1]

    def position(self, rank: Array) -> Array:
        """Where the chosen one of this rank is. From `total` on, the last stands in."""
        rank = jnp.minimum(rank, self.total - 1)
        word = count_below(self.ends, rank)
        tails = pick(self.words, word)[:, None] >> jnp.arange(1, 32, dtype=jnp.uint32)
        from_here = (pick(self.ends, word) - rank).astype(jnp.uint32)
        passed = jax.lax.population_count(tails) >= from_here[:, None]
        return 32 * word + passed.sum(1, dtype=jnp.int32)
