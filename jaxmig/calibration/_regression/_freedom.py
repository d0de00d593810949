"""What a log-linear fit leaves undetermined, so that no prediction rests on an arbitrary choice.

Along a free direction the parameters can move without changing any cell of the fit. A new cell's
drift is how fast its logarithm would change. Without drift it is determined. Where separated zeros
push a direction to infinity, the cells that drift down with it are zero. Any other drift leaves
the cell unknown.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._numerics import einsum, matmul
from ..._programs import kept_program
from ...scaling import Axes, PerMargin, others
from ._absorb import absorb, field


class Freedom(NamedTuple):
    """A direction for each term, zero if that is estimable, and a last one among the effects alone.

    They are scaled so that a drift below 1 is rounding error.
    """

    terms: Float[Array, "direction term"]
    effects: PerMargin  # each with a first axis of directions
    limits: Float[Array, " direction"]  # the sign of the drift that means zero, or 0 for none
    marks: Float[Array, "..."]  # tells each separated cell's covariates from others; else NaN


def scattered(shape: tuple[int, ...], axes: Axes, dtype: np.dtype) -> tuple[np.ndarray, ...]:
    """Arbitrary effects. What a fit cannot recover of them is a free direction."""
    rng = np.random.default_rng(0)
    return tuple(rng.normal(size=[shape[axis] for axis in kept]).astype(dtype) for kept in axes)


def _spread(values: Array, ndim: int) -> Array:
    return values.reshape(-1, *[1] * ndim)


def _mark(drift: Array) -> Array:
    return einsum("d,d...->...", jnp.sqrt(jnp.arange(2, len(drift) + 2, dtype=drift.dtype)), drift)


def _of_terms(directions: Array, covariates: Array) -> Array:
    return jnp.moveaxis(matmul(covariates, directions.T), -1, 0)


def _of_effects(effects: PerMargin, axes: Axes, ndim: int) -> Array | float:
    return jax.vmap(lambda own: field(own, axes, ndim))(effects) if axes else 0.0


def free_directions(
    terms: Float[Array, "direction term"],
    effects: PerMargin,
    axes: Axes,
    covariates: Float[Array, "*cell term"],
    live: Bool[Array, "*cell"],
    separated: Bool[Array, "*cell"],
) -> Freedom:
    """Scale the directions, and find the limits that the `separated` cells force on them."""
    cells, grain = tuple(range(1, live.ndim + 1)), jnp.finfo(terms.dtype).eps ** 0.4
    own = _of_terms(terms, covariates)
    drift = own + _of_effects(effects, axes, live.ndim)
    size = matmul(jnp.abs(terms), jnp.abs(covariates).reshape(live.size, -1).max(0))
    noise = jnp.where(live, jnp.abs(drift), 0).max(cells)
    unit = jnp.maximum(grain * jnp.where(size > 0, size, 1), 30 * noise)
    own, drift = (values / _spread(unit, live.ndim) for values in (own, drift))
    # A zero that only one direction explains forces that direction to infinity.
    drifting = separated & (jnp.abs(drift) > 1)
    limits = jnp.sign(jnp.where(drifting & (drifting.sum(0) == 1), drift, 0).sum(cells))
    return Freedom(
        terms / unit[:, None],
        tuple(effect / _spread(unit, effect.ndim - 1) for effect in effects),
        limits.at[-1].set(0),
        jnp.where(separated, _mark(own), jnp.nan),
    )


@kept_program
@jax.jit(static_argnames=("kept", "solved"))
def determine(
    freedom: Freedom | None,
    covariates: Float[Array, "*cell term"],
    used: Bool[Array, "*cell"],
    kept: Axes,
    solved: Axes,
) -> tuple[Bool[Array, "*cell"], Bool[Array, "*cell"]]:
    """Which of the `used` cells are zero, and which are unknown.

    `kept` are the axes of `freedom.effects`; `solved` are those of effects that are fitted anew.
    """
    if freedom is None:
        return jnp.zeros_like(used), jnp.zeros_like(used)
    freedom, covariates = jax.lax.stop_gradient((freedom, covariates))
    own = _of_terms(freedom.terms, jnp.where(used[..., None] & freedom.terms.any(0), covariates, 0))
    drift = own + _of_effects(freedom.effects, kept, used.ndim)
    zero = jnp.zeros_like(used)
    if freedom.marks.shape == used.shape:
        zero = used & jnp.isclose(_mark(own), freedom.marks, 1e-5, 1)
        if solved:
            # New totals can fill what the effects alone had emptied.
            zero &= jnp.abs(freedom.marks) > 1
    falling = drift * _spread(freedom.limits, used.ndim)
    for axes in solved:
        over = tuple(axis + 1 for axis in others(axes, used.ndim))
        falling -= falling.min(over, keepdims=True, where=used, initial=jnp.inf)
    falls = used & (falling > 1).any(0)
    if not solved:
        loose = (~(jnp.abs(drift) <= 1) & ~(falling > 1)).any(0)
        return zero | (falls & ~loose), used & loose & ~zero
    rest = used & ~zero & ~falls
    left, _ = absorb(rest.astype(drift.dtype), solved, jnp.where(rest, drift, 0))
    loose = rest & ~(jnp.abs(left) <= 1).all(0)
    # One unknown cell unsettles all that share a total with it.
    shared = others(solved[0], used.ndim) if len(solved) == 1 else None
    return used & ~rest, rest & loose.any(shared, keepdims=True)
