"""Damped Newton steps inside a box, for problems small enough to hold their Hessian."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array

from ..._numerics import divide, matmul
from ._covariance import eigh_in_turn
from ._implicit import at_optimum, constant

Evaluate = Callable[[Array], tuple[Array, Array, Array, Any]]
"""From a point to the loss, its gradient, its Hessian and anything else to keep."""


class Step(NamedTuple):
    trial: Array
    gain: Array  # what the quadratic model promises
    last: Array  # whether even an undamped step would gain less than the tolerance


class NewtonState(NamedTuple):
    x: Array
    value: Array
    gradient: Array
    hessian: Array
    aux: Any
    step: Step
    damping: Array
    steps: Array
    converged: Array
    stopped: Array


def default_tolerance(dtype: Any) -> float:
    """The share of the loss that a further step may still gain."""
    return 1e-9 if jnp.finfo(dtype).bits > 32 else 2e-5


def negligible_gain(x: Array, value: Array, diagonal: Array, tol: Array | float) -> Array:
    """The tolerance in units of the loss. Its second part serves where the fit is perfect."""
    rounding = (100 * jnp.finfo(x.dtype).eps) ** 2 + 1e-6 * tol**2
    return tol * jnp.abs(value) + rounding * jnp.sum(jnp.abs(diagonal) * (1e-4 + x**2))


def held(x: Array, gradient: Array, lower: Array, upper: Array) -> Array:
    """Which parameters press against a bound."""
    return ((x <= lower) & (gradient >= 0)) | ((x >= upper) & (gradient <= 0))


def propose(state: NewtonState, lower: Array, upper: Array, tol: Array | float) -> Step:
    """The next trial. Taking curvatures by their size makes it lead away from saddles."""
    x, gradient, hessian = state.x, state.gradient, state.hessian
    free = ~held(x, gradient, lower, upper)
    diagonal = jnp.where(free, jnp.diagonal(hessian), 0)
    # Where the loss is nearly straight, its slope sets the length of a damped step.
    metric = jnp.maximum(jnp.abs(diagonal), jnp.abs(gradient) / jnp.maximum(jnp.abs(x), 1))
    scale = jnp.where(free, divide(1.0, jnp.sqrt(metric), 1.0), 0)
    curvatures, directions = eigh_in_turn(hessian * scale[:, None] * scale)
    slopes = matmul(gradient * scale, directions)
    floor = float(jnp.finfo(x.dtype).eps) ** 0.8
    sizes = jnp.abs(curvatures) + floor
    small = negligible_gain(x, state.value, diagonal, tol)
    last = jnp.sum(slopes**2 / sizes) <= 2 * small
    lengths = -slopes / (sizes + jnp.where(last, jnp.minimum(state.damping, 1e-8), state.damping))
    # A level point may be a saddle or a summit, so the last step tries the way down.
    probe = jnp.where(slopes[0] > 0, -1, 1) * jnp.sqrt(200 * small / sizes[0])
    lengths = lengths.at[0].add(jnp.where(last & (curvatures[0] < -(floor**0.5)), probe, 0))
    trial = jnp.clip(x + scale * matmul(directions, lengths), lower, upper)
    move = trial - x
    return Step(trial, -matmul(move, gradient + matmul(hessian, move) / 2), last)


def propose_by_scoring(state: NewtonState, lower: Array, upper: Array, tol: Array | float) -> Step:
    """The next trial, for a likelihood whose `aux` starts with Fisher's information.

    That stands in for the Hessian in the first steps and wherever the Hessian is indefinite, so
    Cholesky factors suffice, at a fraction of the cost of eigenvectors.
    """
    x, gradient, information = state.x, state.gradient, state.aux[0]
    diagonal = jnp.diagonal(information)
    metric = jnp.maximum(diagonal, jnp.abs(gradient) / jnp.maximum(jnp.abs(x), 1))
    floor = float(jnp.finfo(x.dtype).eps) ** 0.8

    def solve(matrix: Array, free: Array, damping: Array | float) -> Array:
        ridge = jnp.where(free, (damping + floor) * metric, 1)
        damped = jnp.where(free[:, None] & free, matrix, 0) + ridge * np.eye(len(x), dtype=x.dtype)
        factor = jax.lax.linalg.cholesky(damped, symmetrize_input=False)
        return cho_solve((factor, True), jnp.where(free, -gradient, 0))

    free = ~held(x, gradient, lower, upper) & (metric > 0)
    exact, scored = jax.vmap(lambda m: solve(m, free, 0))(jnp.stack([state.hessian, information]))
    convex = jnp.isfinite(exact).all() & (state.steps >= 2)
    full, matrix = jnp.where(convex, exact, scored), jnp.where(convex, state.hessian, information)
    last = -jnp.sum(full * gradient) <= 2 * negligible_gain(x, state.value, diagonal, tol)
    damped = solve(matrix, free & ~held(x, -full, lower, upper), state.damping)
    trial = jnp.clip(x + jnp.where(last, full, damped), lower, upper)
    move = trial - x
    return Step(trial, -jnp.sum(move * (gradient + (matrix * move).sum(-1) / 2)), last)


def begin(x: Array, aux: Any) -> NewtonState:
    """The state before the first evaluation. `aux` gives the shapes of what is kept."""
    zero, no = jnp.zeros((), x.dtype), jnp.array(False)
    return NewtonState(
        x=x,
        value=zero + jnp.inf,
        gradient=jnp.zeros_like(x),
        hessian=jnp.zeros(2 * x.shape, x.dtype),
        aux=jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), aux),
        step=Step(x, zero + 1, no),
        damping=zero + 0.03,
        steps=jnp.array(-1, jnp.int32),
        converged=no,
        stopped=no,
    )


def advance(
    state: NewtonState,
    evaluate: Evaluate,
    lower: Array,
    upper: Array,
    tol: Array | float,
    propose: Callable[..., Step] = propose,
) -> NewtonState:
    """Evaluate the pending trial, keep it if it is better, and propose the next."""
    trial, promised, last = state.step
    value, gradient, hessian, aux = evaluate(trial)
    finite = jnp.isfinite(value) & jnp.isfinite(gradient).all() & jnp.isfinite(hessian).all()
    gain = jnp.where(finite, state.value - value, -jnp.inf)
    small = negligible_gain(state.x, state.value, jnp.diagonal(state.hessian), tol)
    # The gain of a last step can be lost in rounding, yet it doubles the correct digits.
    keep = gain > jnp.where(last, -small, 0)
    kept = jax.tree.map(
        lambda new, old: jnp.where(keep, new, old),
        (trial, value, gradient, hessian, aux),
        (state.x, state.value, state.gradient, state.hessian, state.aux),
    )
    # As in Levenberg and Marquardt's method, the damping falls while steps gain what they promise.
    factor = jnp.where(gain > 0.75 * promised, 0.1, jnp.where(gain > 0.25 * promised, 0.5, 2))
    damping = jnp.where(keep, state.damping * factor, jnp.maximum(8 * state.damping, 1e-6))
    converged = last & (gain <= 10 * small)
    state = NewtonState(
        *kept,
        step=state.step,
        damping=damping,
        steps=state.steps + 1,
        converged=converged,
        stopped=converged | (damping > 1e12) | ~jnp.isfinite(kept[1]),
    )
    return state._replace(step=propose(state, lower, upper, tol))


def _gradient(evaluate: Evaluate, x: Array) -> tuple[Array, None]:
    return evaluate(x)[1], None


def newton(
    evaluate: Evaluate,
    x: Array,
    lower: Array | None = None,
    upper: Array | None = None,
    *,
    tol: Array | float | None = None,
    max_steps: Array | int = 200,
) -> tuple[Array, Array]:
    """The minimum, and whether it was reached, for a fit that supplies its own curvature."""
    low = jnp.full_like(x, -jnp.inf) if lower is None else lower
    high = jnp.full_like(x, jnp.inf) if upper is None else upper
    tolerance = default_tolerance(x.dtype) if tol is None else tol
    evaluate = eqx.filter_closure_convert(evaluate, x)
    state = constant(
        lambda: jax.lax.while_loop(
            lambda state: ~state.stopped & (state.steps < max_steps),
            lambda state: advance(state, evaluate, low, high, tolerance),
            begin(x, None),
        )
    )
    best, _ = at_optimum(eqx.Partial(_gradient, evaluate), state.x, None, low, high)
    return best, state.converged
