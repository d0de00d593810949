"""Iterative proportional fitting and Sinkhorn's scaling: the public face of the kernel."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._batching import follows_device
from .._checks import (
    Numbers,
    as_flag,
    as_floats,
    as_real,
    check_shape,
    is_traced,
    raise_when_run,
    refuse_sparse,
)
from .._errors import InputError
from .._programs import kept_program
from ._arguments import Layout, read_layout, read_steps, read_tolerance, without_repeats
from ._arranging import solve_arranged
from ._diagnosis import MESSAGES, Failure, diagnose
from ._newton import PATIENCE
from ._problem import PerMargin
from ._stabilised import Constraints, Seed


class Scaling(eqx.Module):
    """A table fitted to its margins.

    Attributes:
        table: The fitted table, `min(upper, seed * exp(sum of the multipliers))`.
        multipliers: The Lagrange multipliers, one array for each margin. Each is the derivative of
            the least divergence, sum of `table * (log(table / seed) - 1)`, with respect to its
            margin. It is `-inf` where the margin is zero, at most zero for an upper bound, and
            zero where that bound is slack. When every margin is an equality only their sums are
            defined, and those after the first margin are centred on zero in each connected block.
        converged: Whether `residual` met the tolerance.
        steps: The number of steps, each one sweep and at most one Newton step.
        residual: The largest gap between a margin and its target, as a share of the target.
    """

    table: Float[Array, "*cell"]
    multipliers: tuple[Array, ...]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    residual: Float[Array, ""]


def _agree(given: Constraints, tol: Array) -> Array:
    """Whether each two margins can have the same sums on the axes they share."""
    fine = jnp.bool_(True)
    for i, j in itertools.permutations(range(len(given.axes)), 2):
        if not given.at_most[i]:
            needed, offered = given.shared_sums(i, j)
            fine &= jnp.all(needed <= offered * (1 + tol))
    return fine


@kept_program
@functools.partial(jax.jit, static_argnames=("layout", "rescale"))
def _fit(
    seed: Seed,
    margins: PerMargin,
    upper: Array | None,
    init: PerMargin | None,
    tol: float | Array,
    max_steps: int | Array,
    *,
    layout: Layout,
    rescale: bool,
) -> tuple[Scaling, Array]:
    """The result and a `Failure`."""
    valid = seed.valid() & (upper is None or jnp.all(upper >= 0))
    lacking = [axis for axis, size in enumerate(layout.shape) if size > seed.values.shape[axis]]
    for margin, bound in zip(margins, layout.at_most, strict=True):
        valid &= jnp.all((margin >= 0) & (bound | (margin < jnp.inf)))
    if rescale:
        margins = layout.rescaled(margins)
    given = Constraints(layout.inward(margins), upper, layout.rising, layout.at_most)
    limit = jnp.asarray(tol, seed.values.dtype)
    agree = _agree(given, limit)
    table, multipliers, progress = solve_arranged(
        seed.broadcast(layout.shape),
        given,
        None if init is None else layout.inward(init),
        limit,
        jnp.where(valid & agree, max_steps, 0),
        lacking=lacking,
    )
    converged = progress.residual <= limit
    failure = jnp.select(
        [converged, ~valid, ~agree, progress.idle >= PATIENCE],
        [Failure.NONE, Failure.INVALID, Failure.TOTALS, Failure.STALLED],
        Failure.UNFINISHED,
    )
    table = jnp.where(valid & agree, table, jnp.nan)
    result = Scaling(
        table, layout.outward(multipliers), converged, progress.steps, progress.residual
    )
    return result, failure


def _scale(
    seed: Seed,
    margins: PerMargin,
    upper: Array | None,
    layout: Layout,
    init: Sequence[Numbers] | None,
    rescale: bool,
    tol: float | None,
    max_steps: int,
    throw: bool,
) -> Scaling:
    shape = layout.shape
    if upper is not None:
        try:
            upper = upper if upper.shape == shape else jnp.broadcast_to(upper, shape)
        except ValueError:
            raise InputError(
                f"`upper` has shape {upper.shape}, but the table has shape {shape}."
            ) from None
    start = None
    if init is not None:
        start = tuple(as_real("init", values).astype(seed.values.dtype) for values in init)
        if [x.shape for x in start] != [margin.shape for margin in margins]:
            raise InputError("`init` must be the multipliers of a table with the same margins.")
    tol = read_tolerance(
        tol, seed.values.dtype, math.prod(shape) // min(margin.size for margin in margins)
    )
    rescale, throw = as_flag("rescale", rescale), as_flag("throw", throw)
    result, failure = _fit(
        seed, margins, upper, start, tol, read_steps(max_steps), layout=layout, rescale=rescale
    )
    if not throw:
        return result
    if is_traced(failure):
        return raise_when_run(result, failure, MESSAGES)
    if int(failure) != Failure.NONE:
        seed = seed.broadcast(shape)
        diagnose(Failure(int(failure)), seed, margins, upper, layout, rescale, tol, result)
    return result


@follows_device
def ipf(
    seed: Numbers,
    margins: Sequence[Numbers],
    axes: Sequence[int | Sequence[int]] | None = None,
    *,
    upper: Numbers | None = None,
    at_most: bool | Sequence[bool] = False,
    init: Sequence[Numbers] | None = None,
    rescale: bool = False,
    open_zeros: bool = False,
    tol: float | None = None,
    max_steps: int = 2000,
    throw: bool = True,
) -> Scaling:
    """Fit a table to its margins, keeping the seed's odds ratios (Deming and Stephan 1940).

    Minimises the sum of `table * (log(table / seed) - 1)` under the margins and ceilings. The table
    has the units of the margins. It and the multipliers are differentiable to any order in `seed`,
    `margins` and `upper`.

    Args:
        seed: A table of any number of dimensions. Its zeros stay exactly zero. An axis of size 1
            takes its size from the margins.
        margins: The target sums.
        axes: For each margin, the axes that it keeps. Margins may overlap. Default: one margin for
            each axis.
        upper: Ceilings on cells; `inf` means none.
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
    least = without_repeats(seed)
    table, ceilings, *targets = as_floats(seed=least, upper=upper, **named)
    shape = table.shape if least is seed else np.shape(seed)
    layout = read_layout(shape, dict(zip(named, targets, strict=True)), axes, at_most)
    return _scale(
        Seed(table, None, as_flag("open_zeros", open_zeros)),
        tuple(targets),
        ceilings,
        layout,
        init,
        rescale,
        tol,
        max_steps,
        throw,
    )


@follows_device
def sinkhorn(
    cost: Numbers,
    rows: Numbers,
    cols: Numbers,
    *,
    epsilon: Numbers = 1.0,
    upper: Numbers | None = None,
    at_most: bool | Sequence[bool] = False,
    init: Sequence[Numbers] | None = None,
    rescale: bool = False,
    tol: float | None = None,
    max_steps: int = 2000,
    throw: bool = True,
) -> Scaling:
    """Entropic optimal transport: `ipf` with the seed `exp(-cost / epsilon)` (Sinkhorn 1967).

    That seed is never formed, so costs may lie far beyond the range of `exp`. An infinite cost is
    a structural zero. `epsilon` has the units of the cost, and `epsilon * multipliers` are the
    potentials. The result is differentiable in `epsilon` too. The other options are `ipf`'s.
    """
    costs, scale, ceilings, *targets = as_floats(
        cost=cost, epsilon=epsilon, upper=upper, rows=rows, cols=cols
    )
    check_shape("cost", costs, row=None, column=None)
    check_shape("epsilon", scale)
    layout = read_layout(costs.shape, {"rows": targets[0], "cols": targets[1]}, None, at_most)
    return _scale(
        Seed(costs, scale), tuple(targets), ceilings, layout, init, rescale, tol, max_steps, throw
    )
