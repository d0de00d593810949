"""The exponential of a generator and the logarithm of a stochastic matrix.

General routines lose small rates beside large ones, and JAX's exponential gives NaN for large
norms. These keep the row sums exact at every step instead.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics import matmul, off_diagonal

MODELS = ("exponential", "linear")
DOUBLINGS = 64
LARGEST = 2.0 ** (DOUBLINGS - 2)
"""The largest exit rate × width that `exponential` can take."""
_TERMS = 15
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)

Square = Float[Array, "*batch state state"]


def identity(like: Array) -> Array:
    return jnp.broadcast_to(jnp.eye(like.shape[-1], dtype=like.dtype), like.shape)


def generator(rates: Square, mortality: Array | float = 0.0) -> Square:
    """The rates, with minus the rate of leaving each state on the diagonal."""
    moves = off_diagonal(rates)
    return moves - identity(moves) * (moves.sum(-1) + mortality)[..., None]


def _repeat(step: Callable[[Any], Any], state: Any, go_on: Callable[[Any], Any], most: int) -> Any:
    """A while loop that reverse mode can differentiate."""

    @jax.checkpoint
    def maybe(state: Any, _: None) -> tuple[Any, None]:
        return jax.lax.cond(go_on(state), step, lambda same: same, state), None

    return jax.lax.scan(maybe, state, length=most)[0]


@jax.jit
def exponential(rates: Square, mortality: Array, width: Array) -> tuple[Square, Square]:
    """exp(width Q) and its integral over the interval, by a Taylor series and doubling."""
    q = generator(rates, mortality)
    reach = jax.lax.stop_gradient(jnp.max(-q * width[..., None, None]))
    doublings = jnp.ceil(jnp.log2(jnp.maximum(4 * reach, 1)))
    span = (width * 2**-doublings)[..., None, None]
    small, eye = q * span, identity(q)

    def term(series: Array, k: Array) -> tuple[Array, None]:
        return eye + matmul(small, series) / k, None

    series, _ = jax.lax.scan(term, eye, jnp.arange(_TERMS, 1, -1, dtype=q.dtype))

    def double(state: tuple[Array, ...]) -> tuple[Array, ...]:
        done, p, years, dead = state
        years, dead, p = years + matmul(p, years), dead + matmul(p, dead), matmul(p, p)
        # A rounding error in a row's sum would double with every step.
        total = p.sum(-1, keepdims=True) + dead
        return done + 1, p / total, years, dead / total

    years = span * series
    start = (0, eye + matmul(small, series), years, matmul(years, mortality[..., None]))
    _, p, years, _ = _repeat(double, start, lambda state: state[0] < doublings, DOUBLINGS)
    return jnp.where(doublings <= DOUBLINGS, p, jnp.nan), years


@jax.jit
def linear(rates: Square, mortality: Array, width: Array) -> tuple[Square, Square]:
    """The probabilities and sojourn times where events are spread evenly over the interval."""
    q = generator(rates, mortality)
    span, eye = width[..., None, None], identity(q)
    half = jnp.linalg.inv(eye - span / 2 * q)
    p = 2 * half - eye
    rounding = (p < 0) & (p > -8 * jnp.finfo(p.dtype).eps)
    return p - jax.lax.stop_gradient(jnp.where(rounding, p, 0)), span * half


def interval(rates: Square, mortality: Array, width: Array, model: str) -> tuple[Square, Square]:
    """Transition probabilities and sojourn times in either model."""
    return (exponential if model == "exponential" else linear)(rates, mortality, width)


def _norm(matrix: Array) -> Array:
    # A member of the batch that has failed must not stop the others.
    sums = jnp.abs(jax.lax.stop_gradient(matrix)).sum(-1)
    return jnp.max(jnp.where(jnp.isfinite(sums), sums, 0))


def _square_root(matrix: Square) -> Square:
    """Denman and Beavers (1976)."""

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        root, inverse, change, _ = state
        inverted = jnp.linalg.inv(jnp.stack([inverse, root]))
        new = (root + inverted[0]) / 2
        return new, (inverse + inverted[1]) / 2, _norm(new - root), change

    # Going on for a step after convergence lets the derivatives converge too.
    far = jnp.ones((), matrix.dtype)
    close = jnp.finfo(matrix.dtype).eps ** 0.5
    start = (matrix, identity(matrix), far, far)
    return _repeat(step, start, lambda state: jnp.maximum(state[2], state[3]) > close, 40)[0]


def logarithm(change: Square) -> Square:
    """The principal logarithm of I + `change`, by square roots and a Padé approximant."""
    eye = identity(change)

    def halve(state: tuple[Array, Array]) -> tuple[Array, Array]:
        factor, x = state
        return 2 * factor, jnp.linalg.solve(eye + _square_root(eye + x), x)

    start = (jnp.ones((), change.dtype), change)
    factor, x = _repeat(halve, start, lambda state: _norm(state[1]) > 0.3, 12)

    def add(total: Array, node: Array) -> tuple[Array, None]:
        return total + node[1] * jnp.linalg.solve(eye + node[0] * x, x), None

    nodes = jnp.asarray(np.stack([(_NODES + 1) / 2, _WEIGHTS / 2], axis=1), x.dtype)
    return factor * jax.lax.scan(add, jnp.zeros_like(x), nodes)[0]
