"""The derivative of a solved scaling problem, by the implicit function theorem."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics import divide, keeping_rule, log
from ._gauge import Gauge, with_gauge
from ._linear import Reduced, times
from ._problem import PerMargin, Problem, Weights
from ._sweeps import sweep_linear


def _is_pinned(ones: Weights, free: PerMargin) -> Array:
    """Whether every row reaches a slack column, so that there is no scaling freedom."""
    slack = ones.across(0, (None, (~free[1]).astype(ones.cells.dtype)))
    return jnp.all((slack > 0) | ~free[0])


def _gauged(
    problem: Problem, scalings: PerMargin, system: Reduced, support: Array, connected: Array | None
) -> Callable[[PerMargin, bool], PerMargin]:
    """`Gauge.fix` or its transpose, with short cuts for the two common cases."""
    moving, exact = support, problem.exact(system.free)
    if problem.bounded:
        moving &= problem.between_bounds(problem.uncapped(scalings))

    def general(values: PerMargin, transpose: bool) -> PerMargin:
        metric = problem.pattern(support) if problem.bounded else None
        gauge = Gauge(problem.pattern(moving), exact, metric)
        fix = gauge.make_solvable if transpose else gauge.fix
        if not problem.soft:
            return fix(values)
        return jax.tree.map(jnp.where, exact[1:], fix(times(exact[1:], values)), values)

    def one_block(values: PerMargin, transpose: bool) -> PerMargin:
        (x,), (weight,) = values, system.diagonal
        weight = divide(weight, weight.sum())
        return (x - (weight * x.sum() if transpose else system.free[1] * jnp.sum(weight * x)),)

    if connected is not None:
        return lambda x, t: jax.lax.cond(connected, lambda: one_block(x, t), lambda: general(x, t))
    if len(problem.axes) == 2 and problem.limits[1] is not None:
        pinned = _is_pinned(problem.pattern(moving), system.free)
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
        own = weights.totals
        if problem.soft:
            own = jax.tree.map(jnp.add, own, problem.stiffness(scalings))
        full = (own[i] * x[i] + weights.across(i, x) for i in range(len(x)))
        return times(free, tuple(full))

    def by_gradients(rhs: PerMargin) -> PerMargin:
        weights = problem.weights(scalings, problem.sums(scalings))
        system = Reduced(weights, free, problem.stiffness(scalings))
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

    swept = problem.sweepable and problem.kernel.ndim > 2 and not problem.soft
    solve = by_sweeps if swept else by_gradients
    return jax.lax.custom_linear_solve(hessian, rhs, lambda _, x: solve(x), symmetric=True)


def _opening(problem: Problem, scalings: PerMargin, margin: int) -> Array:
    """How fast the scaling of a zero target grows with that target, and zero elsewhere."""
    unit = (*scalings[:margin], jnp.ones_like(scalings[margin]), *scalings[margin + 1 :])
    if problem.upper is None:
        total = problem.margin(margin, unit)
    else:
        cells = jnp.where(problem.upper > 0, problem.uncapped(unit), 0)
        total = problem.collect(cells, margin)
    closed = problem.exact(tuple(target == 0 for target in problem.targets))[margin]
    return jnp.where(closed, divide(1.0, total), 0)


def _heeding(problem: Problem, scalings: PerMargin, got: Array, margin: int) -> Array:
    """How fast a scaling changes as its strength rises from zero, and zero elsewhere."""
    soft = problem.soft[margin]
    pull = log(divide(soft.target, got), 0.0)
    if problem.limits[margin] is not None:
        pull = jnp.minimum(pull, 0)
    return jnp.where(soft.strength == 0, scalings[margin] * pull, 0)


@eqx.filter_custom_jvp
def differentiable(
    problem: Problem, scalings: PerMargin, support: Array, connected: Array | None
) -> PerMargin:
    """Return `scalings`, which solve `problem`, with their derivative with respect to it.

    `support` marks the cells that are not structural zeros. `connected`, where true, promises a
    matrix of one block whose gauge is of no interest. The rule calls this function, so it holds to
    any order. At a zero target or strength the derivative is the one from above.
    """
    return scalings


@differentiable.def_jvp
def _rule(primals: tuple, tangents: tuple) -> tuple[PerMargin, PerMargin]:
    problem, found, support, connected = primals
    scalings = keeping_rule(lambda found: differentiable(problem, found, support, connected), found)
    change = tangents[0]
    opened = [
        None if moved is None else moved * _opening(problem, scalings, i)
        for i, moved in enumerate(change.targets)
    ]
    sums = problem.sums(scalings) if problem.soft else problem.targets
    for i, soft in enumerate(change.soft):
        if soft.strength is not None:
            heeded = soft.strength * _heeding(problem, scalings, sums[i], i)
            opened[i] = heeded if opened[i] is None else heeded + opened[i]
    free = problem.free(scalings, sums, solved=True)
    _, rhs = eqx.filter_jvp(
        lambda problem, scalings: problem.shortfalls(scalings, problem.sums(scalings), free),
        (problem, scalings),
        (change, tuple(opened)),
    )
    rhs = tuple(jnp.zeros_like(s) if r is None else r for r, s in zip(rhs, scalings, strict=True))
    moves = times(scalings, _solve_hessian(problem, scalings, free, support, rhs, connected))
    return scalings, tuple(m if o is None else m + o for m, o in zip(moves, opened, strict=True))
