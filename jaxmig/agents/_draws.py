"""Random counts that stay right at the scale of countries."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._batching import follows_device
from .._checks import Numbers, as_floats, check_counts, checkable, require
from .._errors import InputError
from . import _quantiles
from ._chain import Draw, later_sums, share_out
from ._inputs import as_key, as_persons, largest_count


def _bits(key: Array, shape: tuple[int, ...]) -> Array:
    return jax.random.bits(key, shape, jnp.uint32)


def _chain(key: Array, total: Array, weights: Array, draw: Draw) -> Array:
    """Share out `total` along the first axis: each cell in turn, against all the later ones."""
    return share_out(draw, _bits(key, weights.shape), total, weights, later_sums(weights))


def multinomial(key: Array, trials: Array, weights: Array) -> Array:
    """`trials` shared along the last axis of `weights`; nothing where they are all zero."""
    weights = jnp.moveaxis(jax.lax.stop_gradient(weights), -1, 0)
    return jnp.moveaxis(_chain(key, trials, weights, _quantiles.binomial), 0, -1)


def sample(key: Array, counts: Array, size: Array, dtype: jnp.dtype) -> Array:
    """`size` of the persons along the first axis of `counts`, without replacement."""
    return _chain(key, size, counts, functools.partial(_quantiles.hypergeometric, dtype=dtype))


def _common(shape: tuple[int, ...] | None, *shapes: tuple[int, ...]) -> tuple[int, ...]:
    try:
        common = np.broadcast_shapes(*shapes, shape or ())
    except ValueError:
        common = None
    if common is None or (shape is not None and common != tuple(shape)):
        to = "together" if shape is None else f"to `shape` {shape}"
        raise InputError(f"The shapes {', '.join(map(str, shapes))} do not broadcast {to}.")
    return common


@functools.partial(jax.jit, static_argnums=2)
def _poisson(key: Array, mean: Array, shape: tuple[int, ...]) -> Array:
    return _quantiles.poisson(_bits(key, shape), jax.lax.stop_gradient(mean))


@functools.partial(jax.jit, static_argnums=3)
def _binomial(key: Array, trials: Array, p: Array, shape: tuple[int, ...]) -> Array:
    p = jax.lax.stop_gradient(p)
    return _quantiles.binomial(_bits(key, shape), trials, p, 1 - p)


@functools.partial(jax.jit, static_argnums=3)
def _multinomial(key: Array, trials: Array, weights: Array, shape: tuple[int, ...]) -> Array:
    weights = jnp.broadcast_to(weights, (*shape, weights.shape[-1]))
    return multinomial(key, jnp.broadcast_to(trials, shape), weights)


@functools.partial(jax.jit, static_argnums=3)
def _hypergeometric(key: Array, counts: Array, size: Array, shape: tuple[int, ...]) -> Array:
    counts = jnp.moveaxis(jnp.broadcast_to(counts, (*shape, counts.shape[-1])), -1, 0)
    drawn = sample(key, counts, jnp.minimum(size, counts.sum(0)), jnp.result_type(float))
    return jnp.moveaxis(drawn, 0, -1)


@follows_device
def draw_poisson(
    key: Array, mean: Numbers, *, shape: tuple[int, ...] | None = None, throw: bool = True
) -> Array:
    """Poisson counts, as integers.

    Like the other draws here it inverts the distribution function, to within 1e-5 at any scale
    and in either precision. So with one key a larger mean never gives a smaller count.
    `shape` is that of the result, and `throw=False` leaves traced values unchecked.
    """
    (means,) = as_floats(mean=mean)
    if checkable(throw, means):
        most = 10**15 if largest_count() > 2**31 else 2 * 10**9
        message = f"`mean` must be from 0 to {most:,}"
        means = require(means, means, lambda x: (x >= 0) & (x <= most), message)
    return _poisson(as_key(key), means, _common(shape, means.shape))


@follows_device
def draw_binomial(
    key: Array,
    trials: Numbers,
    probability: Numbers,
    *,
    shape: tuple[int, ...] | None = None,
    throw: bool = True,
) -> Array:
    """Successes in `trials`, as integers. See `draw_poisson` for the method and the options."""
    (p,) = as_floats(probability=probability)
    if checkable(throw, p):
        p = require(p, p, lambda x: (x >= 0) & (x <= 1), "`probability` must be from 0 to 1")
    n = as_persons("trials", trials, throw=throw)
    return _binomial(as_key(key), n, p, _common(shape, n.shape, p.shape))


@follows_device
def draw_multinomial(
    key: Array,
    trials: Numbers,
    weights: Numbers,
    *,
    shape: tuple[int, ...] | None = None,
    throw: bool = True,
) -> Array:
    """`trials` persons shared in proportion to the last axis of `weights`; none is lost.

    A weight of zero gets nobody. `shape` is that of the result without its last axis.
    """
    (w,) = as_floats(weights=weights)
    if w.ndim == 0 or w.size == 0:
        raise InputError("`weights` needs a last axis of at least one category.")
    if checkable(throw, w):
        w = check_counts("weights", w)
        w = require(w, w, lambda x: x.sum(-1) > 0, "`weights` must not be all zero")
    n = as_persons("trials", trials, throw=throw)
    return _multinomial(as_key(key), n, w, _common(shape, n.shape, w.shape[:-1]))


@follows_device
def draw_hypergeometric(
    key: Array,
    counts: Numbers,
    size: Numbers,
    *,
    shape: tuple[int, ...] | None = None,
    throw: bool = True,
) -> Array:
    """The winners of a fair lottery for `size` places, among those on the last axis of `counts`.

    Everyone wins if there are enough places. `shape` is that of the result without its last axis.
    """
    entrants = as_persons("counts", counts, throw=throw)
    if entrants.ndim == 0 or entrants.size == 0:
        raise InputError("`counts` needs a last axis of at least one category.")
    if checkable(throw, entrants):
        message = f"`counts` must sum to at most {largest_count():,}"
        entrants = require(
            entrants, entrants, lambda x: (x * 1.0).sum(-1) <= largest_count(), message
        )
    n = as_persons("size", size, throw=throw)
    return _hypergeometric(as_key(key), entrants, n, _common(shape, n.shape, entrants.shape[:-1]))
