"""Iterative proportional fitting and Sinkhorn's scaling: the public face of the kernel."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._batching import follows_device
from .._checks import (
    Numbers,
    as_flag,
    as_real,
    broadcasts,
    check_shape,
    is_sparse,
    is_traced,
    of_one_type,
    raise_when_run,
    refuse_sparse,
)
from .._errors import InputError, worded
from ._arguments import (
    Layout,
    read_layout,
    read_steps,
    read_strengths,
    read_tolerance,
    without_repeats,
)
from ._diagnosis import MESSAGES, diagnose
from ._given import Seed
from ._problem import PerMargin
from ._routes import run
from ._sparse import SparseSeed
from ._task import Failure, Scaling, Task


def _task(
    seed: Seed,
    margins: PerMargin,
    layout: Layout,
    bounds: Sequence[Array | None],
    coords: tuple[Any, ...] | None = None,
    *,
    strength: Any,
    init: Sequence[Numbers] | None,
    rescale: bool,
    tol: float | None,
    max_steps: int,
) -> Task:
    shape, dtype, (lower, upper) = layout.shape, seed.values.dtype, bounds
    for name, bound in (("lower", lower), ("upper", upper)):
        if coords is None and bound is not None and not broadcasts(bound.shape, shape):
            raise InputError(f"`{name}` has shape {bound.shape}, but the table has shape {shape}.")
    if lower is not None and not lower.ndim:
        xp: Any = jnp if is_traced(seed, lower) else np
        lower = xp.where(xp.asarray(seed.values) == seed.barred, 0, lower).astype(dtype)
    start: Any = None
    if init is not None:
        start = tuple(as_real("init", values).astype(dtype) for values in init)
        if [x.shape for x in start] != [margin.shape for margin in margins]:
            raise InputError("`init` must be the multipliers of a table with the same margins.")
    if as_flag("rescale", rescale) and strength is not None:
        raise InputError(
            f"{worded('`rescale`')} cannot go with soft or unknown totals: both settle totals that "
            "disagree. Give one."
        )
    terms = math.prod(shape) // min(margin.size for margin in margins)
    limits = read_tolerance(tol, dtype, terms), read_steps(max_steps)
    strengths = read_strengths(strength, layout, dtype)
    return Task(
        seed, margins, strengths, lower, upper, start, *limits, layout, bool(rescale), coords
    )


def _scale(task: Task, throw: bool) -> Scaling:
    throw = as_flag("throw", throw)
    result, failure = run(task, throw)
    if not throw:
        return result
    if is_traced(failure):
        return raise_when_run(result, failure, MESSAGES)
    if int(failure) != Failure.NONE:
        diagnose(Failure(int(failure)), task, result)
    return result


@follows_device
def ipf(
    seed: Any,
    margins: Sequence[Numbers],
    axes: Sequence[int | Sequence[int]] | None = None,
    *,
    lower: Numbers | None = None,
    upper: Numbers | None = None,
    strength: Numbers | None = None,
    at_most: bool | Sequence[bool] = False,
    init: Sequence[Numbers] | None = None,
    rescale: bool = False,
    open_zeros: bool = False,
    tol: float | None = None,
    max_steps: int = 2000,
    throw: bool = True,
) -> Scaling:
    """Fit a table to its margins, keeping the seed's odds ratios (Deming and Stephan 1940).

    Minimises the sum of `table * (log(table / seed) - 1)` under the margins and bounds. A soft
    margin adds `strength * (sum * log(sum / target) - sum + target)` instead (Chizat and others
    2018). The table has the units of the margins. The result is differentiable to any order in
    `seed`, `margins`, `strength` and the bounds.

    Args:
        seed: A table of any number of dimensions. Its zeros stay exactly zero. An axis of size 1
            takes its size from the margins. A sparse array of SciPy or JAX gives a table in its own
            format, in time and memory that follow its stored cells.
        margins: The target sums.
        axes: For each margin, the axes that it keeps. Margins may overlap. Default: one margin for
            each axis.
        lower: Floors on cells. A single number holds for every cell that is not zero in the seed.
        upper: Ceilings on cells; `inf` means none.
        strength: For each margin, how firmly it holds: a number, or an array of its shape. `inf`
            is exact. 0 is unknown, and the total may then be NaN. For a total with a standard
            error it is about `total / error**2`. With no exact margin, the seed's scale matters.
        at_most: For each margin, whether it is only an upper bound; `inf` then means none.
        init: The `multipliers` of an earlier result, to start from.
        rescale: Whether to scale every equality margin to the total of the first.
        open_zeros: Whether the seed's zeros are counts that could have been positive. The
            derivative in such a cell is then the one from above, and otherwise zero.
        tol: The largest gap allowed between a margin and its target, as a share of the target.
            Default: 2e-13 in float64, and a few rounding errors in float32.
        max_steps: The most steps to take.
        throw: Whether a failure raises. If not, look at `converged`.

    Raises:
        InputError: A value or a shape is not allowed.
        InfeasibleError: No table meets the constraints.
        ConvergenceError: The steps ran out or stalled.
    """
    refuse_sparse("margins", margins)
    flat = isinstance(margins, jax.Array | np.ndarray) and margins.ndim < 2
    if flat or isinstance(margins, Mapping) or any(margin is None for margin in margins):
        raise InputError(
            "`margins` must be a list of arrays, such as [rows, columns]. To fit only some axes, "
            "name them in `axes`."
        )
    named = {f"margins[{i}]": margin for i, margin in enumerate(margins)}
    sparse = None
    if is_sparse(seed):
        sparse = SparseSeed(seed, bounded=lower is not None or upper is not None)
        least, lower, upper = sparse.values, sparse.floors(lower), sparse.ceilings(upper)
    else:
        least = without_repeats(seed)
    table, floors, ceilings, *targets = of_one_type(seed=least, lower=lower, upper=upper, **named)
    shape = table.shape if least is seed else seed.shape
    layout = read_layout(shape, dict(zip(named, targets, strict=True)), axes, at_most)
    if sparse and layout.shape != shape:
        raise InputError(
            f"A sparse `seed` must have the table's shape {layout.shape}, not {shape}."
        )
    task = _task(
        Seed(table, None, as_flag("open_zeros", open_zeros)),
        tuple(targets),
        layout,
        (floors, ceilings),
        sparse and sparse.coords,
        strength=strength,
        init=init,
        rescale=rescale,
        tol=tol,
        max_steps=max_steps,
    )
    result = _scale(task, throw)
    return replace(result, table=sparse.holding(result.table)) if sparse else result


@follows_device
def sinkhorn(
    cost: Numbers,
    rows: Numbers,
    cols: Numbers,
    *,
    epsilon: Numbers = 1.0,
    lower: Numbers | None = None,
    upper: Numbers | None = None,
    strength: Numbers | None = None,
    at_most: bool | Sequence[bool] = False,
    init: Sequence[Numbers] | None = None,
    rescale: bool = False,
    tol: float | None = None,
    max_steps: int = 2000,
    throw: bool = True,
) -> Scaling:
    """Entropic optimal transport: `ipf` with the seed `exp(-cost / epsilon)` (Sinkhorn 1967).

    That seed is never formed, so costs may lie far beyond the range of `exp`. An infinite cost is
    a structural zero. The potentials are `epsilon * multipliers`. `epsilon` has the units of the
    cost. So has `strength`, like `reg_m` in POT with `reg_type="entropy"`. The result is
    differentiable in `epsilon` too. The other options are `ipf`'s.
    """
    costs, scale, floors, ceilings, *targets = of_one_type(
        cost=cost, epsilon=epsilon, lower=lower, upper=upper, rows=rows, cols=cols
    )
    check_shape("cost", costs, row=None, column=None)
    check_shape("epsilon", scale)
    layout = read_layout(costs.shape, {"rows": targets[0], "cols": targets[1]}, None, at_most)
    task = _task(
        Seed(costs, scale),
        tuple(targets),
        layout,
        (floors, ceilings),
        strength=strength,
        init=init,
        rescale=rescale,
        tol=tol,
        max_steps=max_steps,
    )
    return _scale(task, throw)
