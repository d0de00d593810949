"""The cells of a sparse table, laid out so that its margins are quick to sum.

A scattered sum is slow, and a sum along rows of one length is quick. So the cells of each entry of
a margin are cut into chunks of one width, and only the chunks' sums are scattered. The table is
held once for each margin, in that margin's order, and arithmetic on cells applies to every copy.
"""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._checks import is_traced
from .._numerics import matmul
from ._slices import Axes

WIDTHS = (1, 2, 4, 8, 16, 32, 64, 128)
SCATTER_COST = 12  # of a chunk's sum, in cells


class Stored(eqx.Module):
    """Where the cells of an array `[copy, chunk, width]` lie. Its unused cells hold zeros."""

    entries: tuple[Array, ...]  # for each margin, the entry of every cell
    owners: tuple[Array, ...]  # for each margin, the entry of every chunk in its own copy
    pairs: tuple[Array | None, ...]  # numbers the cells that also share an entry of margin 0
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)  # of the margins

    def spread(self, values: Array, margin: int, copy: Any = ...) -> Array:
        """Values on a margin, at every cell of one copy or of all."""
        return (
            values.ravel()
            .at[self.entries[margin][copy]]
            .get(mode="promise_in_bounds", wrap_negative_indices=False)
        )

    def _gathered(self, combine: Any, chunks: Array, margin: int) -> Array:
        shape = self.shapes[margin]
        return combine(chunks, self.owners[margin], math.prod(shape)).reshape(shape)

    def sums(self, copy: Array, margin: int) -> Array:
        """A margin, from its own copy of the cells."""
        # On a CPU this product is twice as quick as a sum along the axis.
        chunks = matmul(copy, jnp.ones(copy.shape[-1], copy.dtype))
        return self._gathered(jax.ops.segment_sum, chunks, margin)

    def peaks(self, copy: Array, margin: int) -> Array:
        """The largest cell of each entry, likewise."""
        return self._gathered(jax.ops.segment_max, copy.max(-1), margin)

    def joint(self, copy: Array, margin: int) -> Array:
        """At each cell, the sum of those that share its entries of this margin and the first."""
        pairs = self.pairs[margin]
        if pairs is None:
            return copy
        return jax.ops.segment_sum(copy.ravel(), pairs.ravel(), pairs.size + 1)[pairs]


def _rounded_up(count: int) -> int:
    """By at most an eighth, so that tables of about one size share a program."""
    unit = max(64, 2 ** (count.bit_length() - 4))
    return max(-(-count // unit), 1) * unit


def _chunked(entries: Sequence[np.ndarray]) -> np.ndarray:
    """Which cell is in each slot `[copy, chunk, width]`. An unused slot has the number of cells."""
    size, counts = len(entries[0]), [np.bincount(own) for own in entries]

    def chunks(width: int) -> int:
        return max(int((-(-count // width)).sum()) for count in counts)

    width = min(WIDTHS, key=lambda width: chunks(width) * (width + SCATTER_COST))
    slots = np.full((len(entries), _rounded_up(chunks(width)) * width), size, np.int32)
    for copy, own, count in zip(slots, entries, counts, strict=True):
        spare = -count % width
        order = np.argsort(own.astype(np.min_scalar_type(len(count))), kind="stable")
        copy[np.arange(size) + np.repeat(np.cumsum(spare) - spare, count)] = order
    return slots.reshape(len(entries), -1, width)


def entries_of(coords: Sequence[Any], shape: Sequence[int], kept: Sequence[int]) -> Any:
    """The flat entry of each cell in the margin that keeps these axes."""
    entry = coords[0] * 0
    for axis in kept:
        entry = entry * shape[axis] + coords[axis]
    return entry


class Storage:
    """Takes values from the order of `coords` to that of `stored`, and back."""

    def __init__(self, coords: Sequence[Any], shape: tuple[int, ...], axes: Axes) -> None:
        self.size = len(coords[0])
        entries = [entries_of(coords, shape, kept) for kept in axes]
        # Cells whose places are not known yet cannot be sorted into chunks of a known number.
        unsorted = np.broadcast_to(np.arange(self.size)[:, None], (len(axes), self.size, 1))
        self.slots = unsorted if is_traced(coords) else _chunked(entries)

        def pairs(i: int) -> Any:
            if i == 0 or len({*axes[0], *axes[i]}) == len(shape):
                return None
            if is_traced(coords):
                both = jnp.stack([entries[0], entries[i]], 1)
                found = jnp.unique(both, return_inverse=True, axis=0, size=self.size)[1]
            else:
                both = entries_of(coords, shape, sorted({*axes[0], *axes[i]}))
                found = np.unique(both, return_inverse=True)[1]
            return self.laid_out(found.ravel().astype(np.int32))[i]

        laid = [self.laid_out(own.astype(np.int32)) for own in entries]
        self.stored = Stored(
            tuple(laid),
            tuple(own[i, :, 0] for i, own in enumerate(laid)),
            tuple(map(pairs, range(len(axes)))),
            tuple(tuple(shape[axis] for axis in kept) for kept in axes),
        )

    def laid_out(self, values: Any, unused: float = 0) -> Any:
        xp: Any = jnp if is_traced(values) else np
        return xp.append(values, np.asarray(unused, values.dtype))[self.slots]

    def in_order(self, cells: Array) -> Any:
        xp: Any = jnp if is_traced(cells) else np
        places = np.empty(self.size + 1, np.int32)
        places[self.slots[0].ravel()] = np.arange(self.slots[0].size)
        return xp.asarray(cells)[0].ravel()[places[:-1]]
