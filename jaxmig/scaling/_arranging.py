"""Puts a table into the form in which it is solved most quickly, and the solution back."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Array

from .._batching import CpuChunk, batch_map
from ._given import Constraints, Seed
from ._newton import Progress
from ._slices import Axes, PerMargin, is_large
from ._stabilised import solve

CACHED = 2**15  # cells, about as many as the quickest cache holds

Solution = tuple[Array, PerMargin, Progress]


def _solve_apart(
    seed: Seed, given: Constraints, init: PerMargin | None, *limits: Array
) -> Solution:
    """Every margin keeps the first axis, so each slice is a table of its own."""
    axes = tuple(tuple(axis - 1 for axis in kept[1:]) for kept in given.axes)

    def one(part: tuple) -> Solution:
        values, own, start = part
        return solve(replace(seed, values=values), own, start, *limits)

    parts = (seed.values, replace(given, axes=axes), init)
    at_once = max(CACHED // math.prod(seed.values.shape[1:]), 1)
    table, multipliers, progress = batch_map(one, parts, chunk_size=CpuChunk(at_once))
    return table, multipliers, progress.worst()


def _groups(
    shape: Sequence[int], axes: Axes, lacking: Sequence[int]
) -> tuple[list[list[int]], bool]:
    """The axes in the order to work in, and whether every margin keeps the first group.

    Axes that the same margins keep act as one. Of the rest, the one to slice along comes first.
    """
    alike: dict[tuple[bool, ...], list[int]] = {}
    for axis in range(len(shape)):
        alike.setdefault(tuple(axis in kept for kept in axes), []).append(axis)
    if len(axes) == 1 or len(alike) == 1:
        return [[axis] for axis in range(len(shape))], False
    shared = alike.pop((True,) * len(axes), None)
    rest = list(alike.values())

    def size(group: list[int]) -> int:
        return math.prod(shape[axis] for axis in group)

    def unfit_to_lead(group: list[int]) -> tuple[bool, float]:
        cells = math.prod(map(size, rest)) / size(group)
        return not set(group) <= set(lacking), abs(math.log(cells / CACHED))

    if len(rest) == 2:
        rest.sort(key=lambda group: group[0] not in axes[0])
    elif len(rest) > 2 and is_large([size(group) for group in rest]):
        lead = min(rest, key=unfit_to_lead)
        rest = [lead, *sorted((group for group in rest if group != lead), key=size)]
    return ([shared, *rest], True) if shared else (rest, False)


def is_swept(shape: Sequence[int], axes: Axes) -> bool:
    """Whether a dense table without bounds starts with accelerated sweeps of all its cells."""
    groups, apart = _groups(shape, axes, ())
    sizes = [math.prod(shape[axis] for axis in group) for group in groups]
    return len(axes) > 1 and not apart and is_large(sizes)


def is_flat(shape: Sequence[int], axes: Axes, lacking: Sequence[int]) -> bool:
    """Whether a seed that is the same along its `lacking` axes is so in every slice."""
    return set(_groups(shape, axes, lacking)[0][0]) <= set(lacking)


def _lead(shape: Sequence[int], given: Constraints) -> int:
    """The margin to eliminate, which is quickest if it keeps just one of origin and destination.

    The stayers then drop out of the system. Any neighbouring axes may be that pair, most of all if
    they have one size.
    """
    if len(given.axes) < 3 or any(given.at_most):
        return 0
    pairs = [({a - 1, a}, shape[a - 1] == shape[a]) for a in range(1, len(shape))]
    splits = [
        sorted((alike for pair, alike in pairs if len(pair & set(kept)) == 1), reverse=True)
        for kept in given.axes
    ]
    return splits.index(max(splits))


def solve_arranged(
    seed: Seed,
    given: Constraints,
    init: PerMargin | None,
    tol: Array,
    max_steps: Array,
    *,
    lacking: Sequence[int],
) -> Solution:
    """`solve`, for a seed that is known to be the same all along its `lacking` axes."""
    if given.stored is not None:
        return solve(seed, given, init, tol, max_steps)
    shape = seed.values.shape
    groups, apart = _groups(shape, given.axes, lacking)
    everything = tuple(range(len(shape)))

    def within(kept: Sequence[int]) -> list[list[int]]:
        return [group for group in groups if group[0] in kept]

    def inward(array: Array, kept: Sequence[int]) -> Array:
        order = [kept.index(axis) for axis in itertools.chain(*within(kept))]
        sizes = [math.prod(shape[axis] for axis in group) for group in within(kept)]
        return array.transpose(order).reshape(sizes)

    def outward(array: Array, kept: Sequence[int]) -> Array:
        order = list(itertools.chain(*within(kept)))
        return array.reshape([shape[axis] for axis in order]).transpose(np.argsort(order).tolist())

    lower, upper = jax.tree.map(lambda x: inward(x, everything), (given.lower, given.upper))
    arranged = replace(
        given,
        targets=tuple(map(inward, given.targets, given.axes)),
        strengths=tuple(map(inward, given.strengths, given.axes)),
        lower=lower,
        upper=upper,
        axes=tuple(tuple(map(groups.index, within(kept))) for kept in given.axes),
        lead=_lead(shape, given),
    )
    start = None if init is None else tuple(map(inward, init, given.axes))
    table, multipliers, progress = (_solve_apart if apart else solve)(
        replace(seed, values=inward(seed.values, everything)), arranged, start, tol, max_steps
    )
    return outward(table, everything), tuple(map(outward, multipliers, given.axes)), progress
