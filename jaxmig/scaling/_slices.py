"""Sums over a large table, in the order that reads it only once.

A sum over the product of a large table and a few of its margins is bound by memory, and XLA may
store the product first. One slice at a time, the products stay in the cache and every margin is
served by the same pass.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._batching import by_device
from .._numerics import HIGHEST, matmul

Axes = tuple[tuple[int, ...], ...]
PerMargin = tuple[Array, ...]

SMALLEST_SLICE = 2**9  # cells; in smaller ones the loop costs more than the sums


def is_large(shape: Sequence[int]) -> bool:
    """Whether a table is worth programs that take longer to compile."""
    return math.prod(shape) >= (2**17 if len(shape) <= 2 else 2**14)


def is_sliced(shape: Sequence[int]) -> bool:
    """Whether to work through a table along its first axis."""
    return len(shape) > 2 and is_large(shape) and math.prod(shape[1:]) >= SMALLEST_SLICE


def within_slice(axes: Axes) -> Axes:
    """The axes that each margin keeps in one slice."""
    return tuple(tuple(axis - 1 for axis in kept if axis) for kept in axes)


def others(axes: Sequence[int], ndim: int) -> tuple[int, ...]:
    """The axes that a margin sums over."""
    return tuple(axis for axis in range(ndim) if axis not in axes)


def spread(values: Array, axes: Sequence[int], ndim: int) -> Array:
    """Values on a margin, shaped to broadcast against the table."""
    return jnp.expand_dims(values, others(axes, ndim))


def _take_vectors_in(factors: dict[tuple[int, ...], Array], keep: Sequence[int]) -> None:
    """Sum the widest factor's last or first axis against a vector, while that is possible.

    Such a product is far quicker than a sum in the middle, and several margins can share it.
    """
    while factors and len(wide := max(factors, key=len)) > 2:
        rest = [axis for axes in factors if axes != wide and len(axes) > 1 for axis in axes]
        ends = [a for a in (wide[-1], wide[0]) if (a,) in factors and a not in (*keep, *rest)]
        left = tuple(axis for axis in wide if axis not in ends[:1])
        if not ends or left in factors:
            return
        table, vector = factors.pop(wide), factors.pop((ends[0],))
        if ends[0] == wide[-1]:
            factors[left] = matmul(table.reshape(-1, len(vector)), vector).reshape(table.shape[:-1])
        else:
            factors[left] = matmul(vector, table.reshape(len(vector), -1)).reshape(table.shape[1:])


def contract(factors: Sequence[tuple[Array, Sequence[int]]], keep: Sequence[int]) -> Array:
    """The product of arrays that each lie on some rising axes, summed down to the axes `keep`."""

    def onto(axes: Sequence[int], array: Array, own: Sequence[int]) -> Array:
        return spread(array, [axes.index(axis) for axis in own], len(axes))

    # Left to itself, einsum may build the whole table. So factors on the same axes are multiplied
    # first, and those that lie within the result come last.
    summed: dict[tuple[int, ...], Array] = {}
    last = []
    for array, own in factors:
        if set(own) <= set(keep):
            last.append(onto(keep, array, own))
        else:
            summed[tuple(own)] = array * summed.get(tuple(own), 1)
    _take_vectors_in(summed, keep)
    present = [axis for axis in keep if any(axis in axes for axes in summed)]
    operands: list[Any] = [part for axes, array in summed.items() for part in (array, list(axes))]
    if operands:
        last.append(onto(keep, jnp.einsum(*operands, present, precision=HIGHEST), present))
    return math.prod(last[1:], start=last[0])


def by_slices(
    function: Callable[[Any, tuple[Any, ...]], Sequence[Array]],
    tables: Any,
    values: Sequence[Any],
    axes: Axes,
    results: Axes,
) -> PerMargin:
    """Sums on the axes `results`, from `function(slices of tables, their part of values)`.

    `values` lie on `axes`. A result that keeps the first axis is stacked, and any other is summed.
    """
    cut = [value if 0 in kept else None for value, kept in zip(values, axes, strict=True)]

    def visit(part: tuple) -> Sequence[Array]:
        own = tuple(whole if x is None else x for x, whole in zip(part[1], values, strict=True))
        return function(part[0], own)

    def add(sums: list[Any], part: tuple) -> tuple[list[Any], list[Any]]:
        pairs = list(zip(sums, visit(part), strict=True))
        stacked = [new if old is None else None for old, new in pairs]
        return [None if old is None else old + new for old, new in pairs], stacked

    def through(wide: bool) -> PerMargin:
        if wide:  # a GPU fuses the products into the sums by itself
            pairs = zip(jax.vmap(visit)((tables, cut)), results, strict=True)
            return tuple(x if 0 in kept else x.sum(0) for x, kept in pairs)
        table = jax.tree.leaves(tables)[0]
        zeros = [
            None if 0 in kept else jnp.zeros([table.shape[axis] for axis in kept], table.dtype)
            for kept in results
        ]
        summed, stacked = jax.lax.scan(add, zeros, (tables, cut))
        return tuple(y if x is None else x for x, y in zip(summed, stacked, strict=True))

    return by_device(through)
