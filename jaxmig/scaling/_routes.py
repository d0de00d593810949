"""Which program a fit gets. Inside a caller's own program, and on a GPU, it is always the whole.

A call on known values on a CPU tries a lean program first, and compiles more only if that fails.
"""

import math
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from .._builds import QUICK, SERIAL, is_early, set_level
from .._programs import kind_of, on_one_cpu, run_program
from ._arranging import is_flat, is_swept
from ._diagnosis import refuse_if_infeasible
from ._problem import Plan
from ._slices import is_large
from ._stored import Storage, Stored
from ._task import Failure, Scaling, Task, fit

SIDES = {2: (16, 64, 256), 3: (5, 12, 25), 4: (5, 11)}  # of the shapes that small tables share
LEAN_STEPS = 100  # a fit that takes more is likely to need direct solves
SWEEPS_WORK, NEWTON_WORK = 0.4, 16  # for each cell of a large table
SERIAL_CELLS = 2**25  # a table of up to so many has slices too small to share among threads
SPARSE_SHARE, SPARSE_FROM = 0.05, 2**20  # a matrix of so many cells, so few of them open

Found = tuple[Scaling, Array]


def _is_unfinished(failure: Array) -> bool:
    return int(failure) in (Failure.STALLED, Failure.UNFINISHED)


def _shared_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    for side in SIDES.get(len(shape), ()):
        if max(shape) <= side:
            return (side,) * len(shape)
    rounded = tuple(2 ** (size - 1).bit_length() for size in shape)
    return shape if is_large(rounded) else rounded


def _padded(task: Task) -> Task:
    """The same problem in a shape that others share. The added totals are zero, and so drop out."""
    old, new = task.layout, replace(task.layout, shape=_shared_shape(task.layout.shape))

    def pad(values: Any, own: tuple[int, ...], shape: tuple[int, ...], fill: float) -> Any:
        if values is None:
            return None
        whole = np.full(shape, fill, values.dtype)
        whole[tuple(map(slice, own))] = values
        return whole

    def pad_each(margins: Any, fill: float) -> tuple[Any, ...]:
        each = zip(margins, old.margin_shapes, new.margin_shapes, strict=False)
        return tuple(pad(*one, fill) for one in each)

    seed = pad(task.seed.values, old.shape, new.shape, task.seed.barred)
    return replace(
        task,
        seed=replace(task.seed, values=seed, open_zeros=False),
        margins=pad_each(task.margins, 0),
        strengths=pad_each(task.strengths, np.inf),
        lower=pad(task.lower, old.shape, new.shape, 0),
        upper=pad(task.upper, old.shape, new.shape, 0),
        init=task.init and pad_each(task.init, 0),
        layout=new,
    )


def _cropped(result: Scaling, task: Task) -> Scaling:
    def crop(values: Array, shape: tuple[int, ...]) -> Array:
        return jax.device_put(np.array(np.asarray(values)[tuple(map(slice, shape))]))

    shapes = task.layout.margin_shapes
    return replace(
        result,
        table=crop(result.table, task.layout.shape),
        multipliers=tuple(map(crop, result.multipliers, shapes)),
        adjustments=result.adjustments and tuple(map(crop, result.adjustments, shapes)),
    )


def _small(task: Task, throw: bool) -> Found:
    # Where nothing is optimised, a program of its own would gain a repeated table too little.
    quick = is_early(kind_of(task), math.prod(task.layout.shape)) or set_level() == 0
    if quick:
        lean = replace(_padded(task), max_steps=np.minimum(task.max_steps, np.int32(LEAN_STEPS)))
        result, failure = run_program(fit, QUICK, lean, None, Plan(direct=False))
        result = _cropped(result, task)
        if not _is_unfinished(failure):
            return result, failure
        if throw:
            refuse_if_infeasible(task, result)
    return run_program(fit, QUICK if quick else {}, task, None, Plan())


def _call(task: Task, stored: Stored | None, plan: Plan, work: float) -> Found:
    if not on_one_cpu(task):
        return fit(task, stored, plan)
    shape = task.layout.shape
    small_slices = stored is None and len(shape) > 2 and math.prod(shape) <= SERIAL_CELLS
    quick = is_early((kind_of(task, stored), plan), work)
    return run_program(fit, QUICK if quick else SERIAL if small_slices else {}, task, stored, plan)


def _is_positive(task: Task) -> bool:
    seed = np.asarray(task.seed.values)
    open_ = seed.min() > 0 if task.seed.epsilon is None else seed.max() < np.inf
    return bool(open_) and all((np.asarray(margin) != 0).all() for margin in task.margins)


def _large(task: Task) -> Found:
    layout, cells = task.layout, math.prod(task.layout.shape)
    plan = Plan(positive=_is_positive(task))
    if not plan.positive and (found := _as_sparse(task)) is not None:
        return found
    task = replace(task, seed=jax.device_put(task.seed))  # once, for all the programs
    plain = task.lower is None and task.upper is None and not any(layout.at_most)
    if not (plain and is_swept(layout.shape, layout.rising)):
        return _call(task, None, plan, NEWTON_WORK * cells)
    flat = is_flat(layout.shape, layout.rising, task.lacking)
    result, failure = _call(task, None, replace(plan, newton=False, flat=flat), SWEEPS_WORK * cells)
    if not _is_unfinished(failure):
        return result, failure
    plan = replace(plan, sweeps=False, resumed=task.init is None)
    task = replace(task, init=result.multipliers)
    del result  # its table would double the memory
    return _call(task, None, plan, NEWTON_WORK * cells)


def _sparse(task: Task, coords: tuple[Any, ...]) -> Found:
    storage = Storage(coords, task.layout.shape, task.layout.rising)

    def laid_out(values: Any, unused: float = 0) -> Any:
        return values if values is None or not values.ndim else storage.laid_out(values, unused)

    seed = replace(task.seed, values=laid_out(task.seed.values, task.seed.barred))
    task = replace(
        task, seed=seed, lower=laid_out(task.lower), upper=laid_out(task.upper), coords=None
    )
    result, failure = _call(task, storage.stored, Plan(), NEWTON_WORK * seed.values.size / 2)
    return replace(result, table=storage.in_order(result.table)), failure


def _as_sparse(task: Task) -> Found | None:
    """The fit of a dense matrix that is nearly empty, from its open cells alone."""
    seed, shape = np.asarray(task.seed.values), task.layout.shape
    if seed.ndim != 2 or seed.shape != shape or seed.size < SPARSE_FROM:
        return None
    open_ = seed != task.seed.barred
    if np.count_nonzero(open_) > SPARSE_SHARE * seed.size:
        return None
    coords = np.divmod(np.flatnonzero(open_), shape[1])
    bounds = (task.lower, task.upper)
    lower, upper = jax.tree.map(lambda x: np.broadcast_to(x, shape)[coords], bounds)
    astray = lower is not None and np.count_nonzero(np.asarray(task.lower) * ~open_)
    if astray or not (upper is None or np.all(np.asarray(task.upper) >= 0)):
        return None  # the dense fit refuses these
    cells = replace(task.seed, values=seed[coords])
    result, failure = _sparse(replace(task, seed=cells, lower=lower, upper=upper), coords)
    possible = int(failure) == Failure.NONE or _is_unfinished(failure)
    table = np.zeros_like(seed) if possible else np.full_like(seed, np.nan)
    table[coords] = result.table
    return replace(result, table=jax.device_put(table)), failure


def run(task: Task, throw: bool) -> Found:
    """The result and a `Failure`. A sparse table comes as the values of its cells.

    With `throw`, a problem that is proven infeasible on the way raises at once.
    """
    if task.coords is not None:
        return _sparse(task, task.coords)
    if not on_one_cpu(task):
        return fit(task, None, Plan())
    return _large(task) if is_large(task.layout.shape) else _small(task, throw)
