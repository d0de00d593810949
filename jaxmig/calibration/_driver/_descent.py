"""First-order steps with optax, for large or noisy problems."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics import divide
from ._newton import held


class DescentState(NamedTuple):
    position: Array
    memory: Any
    x: Array  # the last point evaluated; for a noisy loss, the mean over the second half
    value: Array
    first_value: Array
    slope: Array  # for a noisy loss, the mean of the gradient and of its square
    square: Array
    felt: Array  # which derivatives have ever differed from zero
    steps: Array
    converged: Array
    stopped: Array


def finite_bounds(lower: Array, upper: Array) -> tuple[Array, Array, Array, Array]:
    """Which lower and which upper bounds are finite; then both, with 0 for the infinite ones."""
    below, above = jnp.isfinite(lower), jnp.isfinite(upper)
    return below, above, jnp.where(below, lower, 0), jnp.where(above, upper, 0)


# Clipping would spoil the memory of L-BFGS, so it searches a space that folds onto the box.
def _fold(position: Array, lower: Array, upper: Array) -> Array:
    below, above, low, high = finite_bounds(lower, upper)
    one_sided = jnp.where(below, low + position**2, jnp.where(above, high - position**2, position))
    return jnp.where(below & above, low + (high - low) * jnp.sin(position) ** 2, one_sided)


def _unfold(x: Array, lower: Array, upper: Array) -> Array:
    below, above, low, high = finite_bounds(lower, upper)
    # A start on a bound moves inside, since the fold is level there.
    share = jnp.clip(divide(x - low, high - low), 1e-4, 1 - 1e-4)
    gap = jnp.maximum(jnp.where(below, x - low, high - x), 1e-4)
    one_sided = jnp.where(below | above, jnp.sqrt(gap), x)
    return jnp.where(below & above, jnp.arcsin(jnp.sqrt(share)), one_sided)


def _snap(x: Array, lower: Array, upper: Array) -> Array:
    """Put a value on its bound if it is all but there, since the fold only ever nears it."""
    near = 1e-8 * jnp.minimum(upper - lower, jnp.maximum(jnp.abs(x), 1))
    return jnp.where(x - lower <= near, lower, jnp.where(upper - x <= near, upper, x))


def _optimiser(method: Any) -> Any:
    import optax

    return optax.lbfgs() if method == "lbfgs" else optax.with_extra_args_support(method)


def begin(x: Array, method: Any, lower: Array, upper: Array) -> DescentState:
    """The state before the first evaluation."""
    position = _unfold(x, lower, upper) if method == "lbfgs" else x
    zero, zeros, no = jnp.zeros((), x.dtype), jnp.zeros_like(x), jnp.array(False)
    memory = _optimiser(method).init(position)
    steps = jnp.array(-1, jnp.int32)
    return DescentState(position, memory, x, zero, zero, zeros, zeros, zeros != 0, steps, no, no)


def _move(
    state: DescentState, loss: Callable[[Array], Array], method: Any, lower: Array, upper: Array
) -> tuple[DescentState, Array]:
    """One update, and the part of the gradient that the bounds leave free."""
    import optax

    position, folded = state.position, method == "lbfgs"
    function = jax.jit((lambda u: loss(_fold(u, lower, upper))) if folded else loss)
    if folded:
        value, gradient = optax.value_and_grad_from_state(function)(position, state=state.memory)
    else:
        value, gradient = jax.value_and_grad(function)(position)
        gradient = jnp.where(lower == upper, 0, gradient)
    update, memory = _optimiser(method).update(
        gradient, state.memory, position, value=value, grad=gradient, value_fn=function
    )
    gradient = jnp.asarray(gradient)
    value = jnp.where(jnp.isfinite(gradient).all(), value, jnp.nan).astype(position.dtype)
    state = state._replace(
        position=position + update if folded else jnp.clip(position + update, lower, upper),
        memory=memory,
        x=_snap(_fold(position, lower, upper), lower, upper) if folded else position,
        value=value,
        first_value=jnp.where(state.steps < 0, value, state.first_value),
        felt=state.felt | (gradient != 0) | (lower == upper),
        steps=state.steps + 1,
        stopped=~jnp.isfinite(value),
    )
    return state, gradient


def advance(
    state: DescentState,
    loss: Callable[[Array], Array],
    method: Any,
    lower: Array,
    upper: Array,
    tol: Array,
) -> DescentState:
    """One step. The fit has converged when the gradient is small beside the loss."""
    new, gradient = _move(state, loss, method, lower, upper)
    stuck = False
    if method == "lbfgs":
        stuck = (new.position == state.position).all()
    else:
        gradient = jnp.where(held(new.x, gradient, lower, upper), 0, gradient)
    # A perfect fit has a loss of zero, beside which nothing is small.
    size = jnp.maximum(jnp.abs(new.value), 1e-3 * jnp.minimum(jnp.abs(new.first_value), 1))
    steepest = jnp.max(jnp.abs(gradient) * jnp.maximum(jnp.abs(state.position), 1))
    perfect = stuck & (jnp.abs(new.value) <= tol * size)
    converged = ~new.stopped & (perfect | (steepest <= jnp.sqrt(tol) / 10 * size))
    return new._replace(converged=converged, stopped=new.stopped | converged | stuck)


def advance_noisy(
    state: DescentState,
    loss: Callable[[Array], Array],
    method: Any,
    lower: Array,
    upper: Array,
    max_steps: Array,
) -> DescentState:
    """One step on a random loss, with the averaging of Polyak and Juditsky (1992).

    The fit has converged if, over the second half of the steps, no mean gradient can be told from
    zero. One that was exactly zero at every step says nothing of where the minimum is.
    """
    new, gradient = _move(state, loss, method, lower, upper)
    count = jnp.maximum(new.steps - max_steps // 2, 1).astype(gradient.dtype)
    x, value, slope, square = (
        mean + (latest - mean) / count
        for mean, latest in zip(
            (state.x, state.value, state.slope, state.square),
            (new.x, new.value, gradient, gradient**2),
            strict=True,
        )
    )
    # The square of each mean's z value, against 3² widened for the number of parameters tested.
    level = count * slope**2 <= (9 + 2 * jnp.log(len(x))) * (square - slope**2)
    # At a bound the steps rebound from it, so the latest move is the measure of being near.
    reach = 10 * jnp.maximum(jnp.abs(new.position - new.x), jnp.abs(new.x - x))
    pressed = held(x, slope, lower + reach, upper - reach)
    settled = (new.felt & (level | pressed)).all()
    converged = ~new.stopped & (new.steps >= max_steps) & (count >= 10) & settled
    return new._replace(x=x, value=value, slope=slope, square=square, converged=converged)
