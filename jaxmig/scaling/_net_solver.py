"""Newton's method for a table with given net migration, and the derivative of its solution.

The unknowns are one multiplier `l` for each place and, last, one `t` for the total:
`table[i, j] = seed[i, j] * exp(t + l[j] - l[i])`. They minimise the convex function
`sum(table) - net · l - total * t`, whose Hessian in `l` is the Laplacian of the two-way flows.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._numerics import divide, keeping_rule, matmul, off_diagonal
from ._dense import solve_dense
from ._newton import LENGTHS, Progress
from ._problem import largest

LARGEST_RADIUS = 8.0


class NetProblem(NamedTuple):
    seed: Float[Array, "region region"]
    net: Float[Array, " region"]
    total: Float[Array, ""] | None

    def table(self, x: Array) -> Array:
        exponent = x[-1] + (x[:-1] - x[:-1, None])
        most = jnp.where(self.seed > 0, jnp.inf, jnp.log(jnp.finfo(x.dtype).max) / 3)
        return self.seed * jnp.exp(jnp.where(exponent < most, exponent, most))

    def shortfalls(self, table: Array) -> Array:
        """Minus the gradient of the function that is minimised."""
        moves = off_diagonal(table)
        overall = 0 if self.total is None else self.total - table.sum()
        return jnp.append(self.net - (moves.sum(0) - moves.sum(1)), overall)

    def hessian(self, table: Array) -> Array:
        moves = off_diagonal(table)
        both = moves + moves.T
        on = self.total is not None
        net = on * (moves.sum(0) - moves.sum(1))[None]
        return jnp.block([[jnp.diag(both.sum(0)) - both, net.T], [net, on * table.sum()]])


class _Labels(NamedTuple):
    new: Array
    old: Array


def blocks(seed: Array) -> Bool[Array, "region region"]:
    """Which places are joined by a chain of open corridors, in either direction."""
    linked = (seed > 0) | (seed.T > 0)

    def spread(labels: _Labels) -> _Labels:
        new = old = labels.new
        for _ in range(3):
            new = jnp.where(linked, new, new[:, None]).min(1)
            new = jnp.minimum(new[new], old)
        return _Labels(new, old)

    own = jnp.arange(len(seed))
    labels, _ = jax.lax.while_loop(
        lambda x: jnp.any(x.new != x.old), spread, spread(_Labels(own, own))
    )
    return labels[:, None] == labels


def _solve(hessian: Array, rhs: Array, joined: Array) -> Array:
    """Solve with the busiest place of each block held at zero. It takes the rounding errors."""
    traffic = jnp.diag(hessian)
    held = jnp.where(joined, traffic[:-1], -1).argmax(1) == jnp.arange(len(joined))
    return solve_dense(hessian, rhs, jnp.where(jnp.append(held, False), 0, traffic))


def centred(x: Array, joined: Array) -> Array:
    """`x` with the places' entries moved to a mean of zero in each block."""
    return x.at[:-1].add(-jnp.where(joined, x[:-1], 0).sum(1) / joined.sum(1))


def _step_length(table: Array, shortfalls: Array, step: Array) -> Array:
    """The longest length at which the function falls, or zero."""
    lengths = 3.0 ** -jnp.arange(LENGTHS, dtype=step.dtype)
    moved = lengths[:, None] * step
    rows, cols = moved[:, -1:] - moved[:, :-1], moved[:, :-1]
    a, b, moves = jnp.expm1(rows), jnp.expm1(cols), off_diagonal(table)
    # The change beyond its linear part, in terms that are small when the step is.
    terms = [(a - rows) * moves.sum(1), (b - cols) * moves.sum(0), matmul(a, moves) * b]
    curved = jnp.hstack(terms).sum(1) + jnp.trace(table) * (jnp.expm1(moved[:, -1]) - moved[:, -1])
    sizes = (jnp.abs(a) * moves.sum(1) + jnp.abs(b) * moves.sum(0)).sum(1)
    noise = 8 * jnp.finfo(step.dtype).eps * (sizes + jnp.abs(terms[2]).sum(1))
    return jnp.where(curved <= 0.9 * matmul(moved, shortfalls) + noise, lengths, 0).max()


def iterate(
    problem: NetProblem, joined: Array, tol: Array, max_steps: Array
) -> tuple[Array, Progress]:
    """The unknowns, and how the iteration ended."""
    seed, net, total = problem
    eps = jnp.finfo(seed.dtype).eps
    level = 0 if total is None else jnp.log(divide(total, seed.sum(), 1.0))
    start = jnp.append(jnp.zeros_like(net), level)
    # Where the nets force all of a place's flows to zero, its gap is as large as its traffic to the
    # end. It counts as closed below one rounding error of the nets, or failing those, of the seed.
    volume = jnp.where(net.any(), jnp.abs(net).sum(), problem.table(start).sum())

    def measure(x: Array, progress: Progress) -> Progress:
        table = problem.table(x)
        gaps = jnp.abs(problem.shortfalls(table))
        traffic = jnp.diag(problem.hessian(table)) + jnp.append(jnp.abs(net), 0)
        relative = jnp.where(gaps <= eps * volume, 0, divide(gaps, traffic))
        return progress.after(gaps.sum(), relative.sum(), largest([relative]))

    def step(state: tuple[Array, Progress]) -> tuple[Array, Progress]:
        x, progress = state
        table = problem.table(x)
        shortfalls = problem.shortfalls(table)
        damping = jnp.diag(jnp.abs(shortfalls) / progress.radius)
        direction = _solve(problem.hessian(table) + damping, shortfalls, joined)
        length = _step_length(table, shortfalls, direction)
        x = jnp.where(length > 0, x + length * direction, x)
        return x, measure(x, progress.resized(length == 1, LARGEST_RADIUS))

    def unfinished(state: tuple[Array, Progress]) -> Array:
        _, progress = state
        return (progress.residual > tol) & progress.may_go_on(max_steps)

    return jax.lax.while_loop(
        unfinished,
        step,
        (start, measure(start, Progress.start(seed.dtype, -1))),
    )


@eqx.filter_custom_jvp
def differentiable(problem: NetProblem, x: Array, joined: Array) -> Array:
    """Return `x`, which solves `problem`, with its derivative with respect to it."""
    return x


@differentiable.def_jvp
def _rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    problem, found, joined = primals
    x = keeping_rule(lambda found: differentiable(problem, found, joined), found)
    _, rhs = eqx.filter_jvp(lambda p: p.shortfalls(p.table(x)), (problem,), tangents[:1])
    hessian = problem.hessian(problem.table(x))

    def solve(_: object, rhs: Array) -> Array:
        return centred(_solve(hessian, centred(rhs, joined), joined), joined)

    return x, jax.lax.custom_linear_solve(lambda x: matmul(hessian, x), rhs, solve, symmetric=True)
