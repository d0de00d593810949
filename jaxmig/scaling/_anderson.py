"""Anderson acceleration of a fixed-point iteration (Anderson 1965; Walker and Ni 2011).

Of the last few steps it finds the mix whose changes cancel best, and goes on from there. The mix
only steers, so it is found in float32, from changes and never from differences of large values.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics import divide, matmul
from ._dense import solve_dense
from ._problem import largest

DEPTH = 8
MOST_STEPS = 3000
SETBACK = 4.0  # a mix whose squared change grows by more than this is undone


class _State(NamedTuple):
    trial: Any  # where the next step starts
    kept: Any  # the end of the last step that was not undone
    error: Array  # of that step
    change: Array  # its weighted change
    correction: Array  # from `kept` to `trial`
    moves: Array  # [DEPTH, unknown]: from the end of each step to the end of the next
    turns: Array  # [DEPTH, unknown]: from the weighted change of each step to that of the next
    products: Array  # [DEPTH, DEPTH]: of the turns
    run: Array  # steps since the start or the last setback
    steps: Array
    best: Array  # the error when it last halved
    idle: Array  # steps since then


def accelerate(
    advance: Callable[[Any], tuple[Any, Array]],
    shift: Callable[[Any, Array], Any],
    start: Any,
    weights: Array,
    tol: Array | float,
    patience: Array | int,
) -> tuple[Any, Array]:
    """Iterate until the error is at most `tol`, or has not halved in `patience` steps.

    `advance(x)` gives the next x, and the change as a vector, whose largest entry is the error.
    `shift(x, vector)` moves x by such a change. `weights` says how much each entry counts. Gives
    the last x and its error.
    """

    def step(state: _State) -> _State:
        new, move = advance(state.trial)
        change, error = weights * move, largest([move])
        size, before = jnp.sum(change**2), jnp.sum(state.change**2)
        fine = (size <= SETBACK * before) | (state.run < 2) | (error <= tol)
        turn, slot = change - state.change, (state.run - 1) % DEPTH
        moves = state.moves.at[slot].set(jnp.where(fine, move + state.correction, 0))
        turns = state.turns.at[slot].set(jnp.where(fine, turn, 0))
        row = matmul(turns, jnp.where(fine, turn, 0))
        products = state.products.at[slot].set(row).at[:, slot].set(row)
        known = (jnp.arange(DEPTH) < state.run) & fine
        scale = jnp.where(known, jnp.diag(products), 0)
        mix = solve_dense(products, matmul(turns, change), 4 * scale)
        correction = -matmul(jnp.where(jnp.isfinite(mix).all(), mix, 0), moves)
        kept = jax.tree.map(lambda a, b: jnp.where(fine, a, b), new, state.kept)
        error = jnp.where(fine, error, state.error)
        halved = error < state.best / 2
        return _State(
            shift(kept, correction),
            kept,
            error,
            jnp.where(fine, change, 0),
            correction,
            moves,
            turns,
            products,
            jnp.where(fine, state.run + 1, 0),
            state.steps + 1,
            jnp.where(halved, error, state.best),
            jnp.where(halved, 0, state.idle + 1),
        )

    def unfinished(state: _State) -> Array:
        return (state.error > tol) & (state.idle < patience) & (state.steps < MOST_STEPS)

    weights = divide(weights, weights.max()).astype(jnp.float32)
    vector, history = jnp.zeros_like(weights), jnp.zeros((DEPTH, len(weights)), weights.dtype)
    square, none = jnp.zeros((DEPTH, DEPTH), weights.dtype), jnp.int32(0)
    far = jnp.float32(jnp.inf)
    first = _State(
        start, start, far, vector, vector, history, history, square, none, none, far, none
    )
    last = jax.lax.while_loop(unfinished, step, first)
    return last.kept, last.error
