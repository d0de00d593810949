"""Weighted least squares on fixed effects, which are never written out as dummies."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._numerics import divide, matmul
from ...scaling import Axes, PerMargin, Reduced, Weights, collect, spread


def margins(table: Array, axes: Axes) -> PerMargin:
    """The sums of `table` over the groups of each effect."""
    return tuple(collect(table, kept) for kept in axes)


def field(effects: PerMargin, axes: Axes, ndim: int) -> Array | float:
    """The sum of the effects in each cell."""
    return sum(spread(effect, kept, ndim) for effect, kept in zip(effects, axes, strict=True))


def absorb(
    weights: Float[Array, "*cell"], axes: Axes, columns: Float[Array, "column *cell"]
) -> tuple[Float[Array, "column *cell"], PerMargin]:
    """What is left of each column once the effects are fitted to it, and those effects.

    The normal equations are the scaling kernel's Newton system, so its solver serves here too.
    """
    if not axes:
        return columns, ()
    table = Weights(weights, None, margins(weights, axes), axes)
    whole = Reduced(table, tuple(total > 0 for total in table.totals))
    # A group that the first effect already spans would only amplify rounding errors.
    apart = zip(whole.diagonal, table.totals[1:], strict=True)
    system = Reduced(table, (whole.free[0], *(own > 16 * whole.eps * full for own, full in apart)))

    def normal(x: PerMargin) -> PerMargin:
        return tuple(table.totals[i] * x[i] + table.across(i, x) for i in range(len(axes)))

    def solve(noise: Array | float, _: Callable[..., PerMargin], rhs: PerMargin) -> PerMargin:
        goal = max(1e-12, 4 * system.eps) ** 2 * system.norm(rhs[1:]) + noise
        later, _left = system.solve(system.reduce(rhs), goal, 4 * system.size + 50)
        return system.expand(rhs[0], later)

    def fit(column: Array) -> tuple[Array, PerMargin]:
        # The system is singular, so steps taken on the rounding error of the sums would diverge.
        noise = (4 * system.eps) ** 2 * system.norm(margins(weights * jnp.abs(column), axes)[1:])
        rhs = margins(weights * column, axes)
        effects = jax.lax.custom_linear_solve(
            normal, rhs, partial(solve, noise), partial(solve, 0.0), symmetric=True
        )
        return column - field(effects, axes, weights.ndim), effects

    return jax.vmap(fit)(columns)


def inner(weights: Array, left: Array, right: Array) -> Array:
    """The weighted products of each of the columns `left` with each of `right`."""
    return matmul((left * weights).reshape(len(left), -1), right.reshape(len(right), -1).T)


def norms(weights: Array, columns: Array) -> Array:
    """The weighted length of each column."""
    return jnp.sqrt((weights * columns**2).reshape(len(columns), -1).sum(1))


def sweep(
    weights: Float[Array, "*cell"], columns: Float[Array, "column *cell"], sizes: Array
) -> tuple[Float[Array, "*cell"], Bool[Array, " term"]]:
    """The residual of the last column on the others, and which of those add to the ones before.

    `sizes` are the columns' lengths before any effects were absorbed: far below that is noise.
    """
    floor = (float(jnp.finfo(weights.dtype).eps) ** 0.5 * sizes) ** 2 * 4

    def remove(columns: Array, term: Array) -> tuple[Array, Array]:
        products = inner(weights, columns[term][None], columns)[0]
        new = products[term] > floor[term]
        slopes = jnp.where(new, divide(products, products[term]), 0)
        return columns - jnp.tensordot(slopes, columns[term], 0), new

    left, independent = jax.lax.scan(remove, columns, jnp.arange(len(columns) - 1))
    return left[-1], independent
