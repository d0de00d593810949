"""The derivative of a solved scaling problem, by the implicit function theorem."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics import divide
from ._linear import Gauge, Reduced, times
from ._problem import PerMargin, Problem, collect, pattern


def _live(problem: Problem) -> PerMargin:
    return tuple((target > 0).astype(target.dtype) for target in problem.targets)


def _solve_hessian(
    problem: Problem, scalings: PerMargin, free: PerMargin, support: Array, rhs: PerMargin
) -> PerMargin:
    weights = problem.weights(scalings, problem.sums(scalings))

    def hessian(x: PerMargin) -> PerMargin:
        x = times(free, x)
        full = (weights.totals[i] * x[i] + weights.across(i, x) for i in range(len(x)))
        return times(free, tuple(full))

    def solve(_: Callable[..., PerMargin], rhs: PerMargin) -> PerMargin:
        system = Reduced(weights, free)
        ones = pattern(support, _live(problem), problem.axes)
        if problem.upper is None:
            gauge = Gauge(ones, free)
        else:
            below = support & (problem.uncapped(scalings) < problem.upper)
            gauge = Gauge(pattern(below, _live(problem), problem.axes), free, ones)
        reduced = system.reduce(rhs)
        size = system.norm(reduced)
        noise = (8 * system.eps) ** 2 * system.norm(rhs[1:])
        goal = max(1e-11, 32 * system.eps) ** 2 * size + noise
        later, left = system.solve(gauge.make_solvable(reduced), goal, 10 * system.size + 100)
        solved = left <= 1e-6 * size + 1e4 * noise
        solution = system.expand(rhs[0], gauge.fix(later))
        return tuple(jnp.where(solved, x, jnp.nan) for x in solution)

    return jax.lax.custom_linear_solve(hessian, rhs, solve, symmetric=True)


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
def differentiable(problem: Problem, scalings: PerMargin, support: Array) -> PerMargin:
    """Return `scalings`, which solve `problem`, with their derivative with respect to it.

    `support` marks the cells that are not structural zeros. The rule calls this function, so it
    holds to any order. At a zero target the derivative is the one from above.
    """
    return scalings


@differentiable.def_jvp
def _rule(primals: tuple, tangents: tuple) -> tuple[PerMargin, PerMargin]:
    problem, _, support = primals
    scalings = differentiable(*primals)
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
    moves = times(scalings, _solve_hessian(problem, scalings, free, support, rhs))
    return scalings, tuple(m if o is None else m + o for m, o in zip(moves, opened, strict=True))


def normalise(problem: Problem, multipliers: PerMargin, support: Array) -> PerMargin:
    """The equivalent multipliers in the gauge that the derivative keeps."""
    free = tuple(target > 0 for target in problem.targets)
    gauge = Gauge(pattern(support, _live(problem), problem.axes), free)
    later = times(free[1:], multipliers[1:])
    shift = gauge.system.expand(0.0, jax.tree.map(jnp.subtract, gauge.fix(later), later))
    return jax.tree.map(jnp.add, multipliers, shift)
