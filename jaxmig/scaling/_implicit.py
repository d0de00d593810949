"""The derivative of a solved scaling problem, by the implicit function theorem."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics import divide, keeping_rule
from ._gauge import Gauge, with_gauge
from ._linear import Reduced, times
from ._problem import PerMargin, Problem, Weights, collect, pattern
from ._sweeps import sweep_linear


def _is_pinned(ones: Weights, free: PerMargin) -> Array:
    """Whether every row reaches a slack column, so that there is no scaling freedom."""
    slack = ones.across(0, (None, (~free[1]).astype(ones.cells.dtype)))
    return jnp.all((slack > 0) | ~free[0])


def _gauged(
    problem: Problem, scalings: PerMargin, system: Reduced, support: Array, connected: Array | None
) -> Callable[[PerMargin, bool], PerMargin]:
    """`Gauge.fix` or its transpose, with short cuts for the two common cases."""
    capped = problem.upper is not None
    moving = support
    if problem.upper is not None:
        moving &= problem.uncapped(scalings) < problem.upper

    def ones(cells: Array) -> Weights:
        return pattern(cells, problem.live, problem.axes)

    def general(values: PerMargin, transpose: bool) -> PerMargin:
        gauge = Gauge(ones(moving), system.free, ones(support) if capped else None)
        return gauge.make_solvable(values) if transpose else gauge.fix(values)

    def one_block(values: PerMargin, transpose: bool) -> PerMargin:
        (x,), (weight,) = values, system.diagonal
        weight = divide(weight, weight.sum())
        return (x - (weight * x.sum() if transpose else system.free[1] * jnp.sum(weight * x)),)

    if connected is not None:
        return lambda x, t: jax.lax.cond(connected, lambda: one_block(x, t), lambda: general(x, t))
    if len(problem.axes) == 2 and problem.limits[1] is not None:
        pinned = _is_pinned(ones(moving), system.free)
        return lambda x, t: jax.lax.cond(pinned, lambda: x, lambda: general(x, t))
    return general


def _solve_hessian(
    problem: Problem,
    scalings: PerMargin,
    free: PerMargin,
    support: Array,
    rhs: PerMargin,
    connected: Array | None,
) -> PerMargin:
    """The change of the free multipliers that changes the margins by `rhs`, or else NaN."""

    def hessian(x: PerMargin) -> PerMargin:
        weights, x = problem.weights(scalings, problem.sums(scalings)), times(free, x)
        full = (weights.totals[i] * x[i] + weights.across(i, x) for i in range(len(x)))
        return times(free, tuple(full))

    def by_gradients(rhs: PerMargin) -> PerMargin:
        system = Reduced(problem.weights(scalings, problem.sums(scalings)), free)
        gauge = _gauged(problem, scalings, system, support, connected)
        reduced = system.reduce(rhs)
        size = system.norm(reduced)
        noise = (8 * system.eps) ** 2 * system.norm(rhs[1:])
        goal = max(1e-10, 32 * system.eps) ** 2 * size + noise
        later, left = system.solve_surely(
            gauge(reduced, True), goal, 10 * system.size + 100, shared=problem.shared
        )
        solved = left <= 1e-6 * size + 1e4 * noise
        solution = system.expand(rhs[0], gauge(later, False))
        return tuple(jnp.where(solved, x, jnp.nan) for x in solution)

    def by_sweeps(rhs: PerMargin) -> PerMargin:
        solvable = with_gauge(problem, problem.kernel, lambda g: g.make_all_solvable(rhs))
        x, found = sweep_linear(problem, scalings, times(free, solvable))
        return jax.lax.cond(
            found,
            lambda: with_gauge(problem, problem.kernel, lambda g: g.fix_all(x)),
            lambda: by_gradients(rhs),
        )

    solve = by_sweeps if problem.sweepable and problem.kernel.ndim > 2 else by_gradients
    return jax.lax.custom_linear_solve(hessian, rhs, lambda _, x: solve(x), symmetric=True)


def _opening(problem: Problem, scalings: PerMargin, margin: int) -> Array:
    """How fast the scaling of a zero target grows with that target, and zero elsewhere."""
    unit = (*scalings[:margin], jnp.ones_like(scalings[margin]), *scalings[margin + 1 :])
    if problem.upper is None:
        total = problem.margin(margin, unit)
    else:
        cells = jnp.where(problem.upper > 0, problem.uncapped(unit), 0)
        total = collect(cells, problem.axes[margin])
    return jnp.where(problem.targets[margin] == 0, divide(1.0, total), 0)


@eqx.filter_custom_jvp
def differentiable(
    problem: Problem, scalings: PerMargin, support: Array, connected: Array | None
) -> PerMargin:
    """Return `scalings`, which solve `problem`, with their derivative with respect to it.

    `support` marks the cells that are not structural zeros. `connected`, where true, promises a
    matrix of one block whose gauge is of no interest. The rule calls this function, so it holds to
    any order. At a zero target the derivative is the one from above.
    """
    return scalings


@differentiable.def_jvp
def _rule(primals: tuple, tangents: tuple) -> tuple[PerMargin, PerMargin]:
    problem, found, support, connected = primals
    scalings = keeping_rule(lambda found: differentiable(problem, found, support, connected), found)
    change = tangents[0]
    opened = tuple(
        None if moved is None else moved * _opening(problem, scalings, i)
        for i, moved in enumerate(change.targets)
    )
    free = tuple(
        (target > 0) if limit is None else (target > 0) & (scaling < limit)
        for scaling, target, limit in zip(scalings, problem.targets, problem.limits, strict=True)
    )
    _, rhs = eqx.filter_jvp(
        lambda problem, scalings: problem.shortfalls(problem.sums(scalings), free),
        (problem, scalings),
        (change, opened),
    )
    rhs = tuple(jnp.zeros_like(s) if r is None else r for r, s in zip(rhs, scalings, strict=True))
    moves = times(scalings, _solve_hessian(problem, scalings, free, support, rhs, connected))
    return scalings, tuple(m if o is None else m + o for m, o in zip(moves, opened, strict=True))
