"""Quantiles of the Poisson, binomial and hypergeometric distributions, from 32 random bits.

Inversion, unlike rejection, takes a fixed number of steps, subtracts no large logarithms, and
moves a draw only a little when a parameter moves a little. Below a variance of 16 it sums the
probabilities. From there on it uses the Cornish-Fisher expansion to the sixth cumulant
(Abramowitz and Stegun 1964, 26.2.51), with Sheppard's corrections for whole numbers.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._batching import by_device
from .._numerics import divide

_NARROW = 16
# The sum covers this many counts, from this far below the mean: all but 1e-7 of the probability.
_WINDOW, _BELOW = 48, 22


def uniform(bits: Array, dtype: jnp.dtype) -> Array:
    """A number strictly between 0 and 1, finely spaced near 0."""
    return jnp.minimum((bits.astype(dtype) + 0.5) * 2.0**-32, 1 - jnp.finfo(dtype).epsneg)


def normal(bits: Array) -> Array:
    """The standard normal quantile, in float32, where the CPU has vector instructions for it."""
    return 2**0.5 * jax.lax.erf_inv(((bits >> 9).astype(jnp.float32) + 0.5) * 2.0**-22 - 1)


def _summed(bits: Array, *parameters: Array, unroll: int) -> Array:
    # The counts here are small, so float32 is enough, and twice as fast.
    mean, p, f, h = (x.astype(jnp.float32) for x in parameters)
    tail = uniform(~bits, mean.dtype)
    first = jnp.maximum(jnp.floor(mean) - _BELOW, 0)
    cross = divide(p * f, mean)

    def ratio(step: Array) -> tuple[Array, Array]:
        # P(k + 1) / P(k), as numerator and denominator.
        k = first + jnp.asarray(step, jnp.float32)
        return mean - k * (p + f - k * cross), (k + 1) * (1 - p - f + (k + 1) * h)

    def add(step: Array, above: Array) -> Array:
        top, bottom = ratio(_WINDOW - 1 - step)
        return jnp.maximum(top, 0) / bottom * (1 + above)

    def spend(step: Array, left: Array) -> Array:
        # Once the draw is passed, `left` counts the remaining steps instead.
        top, bottom = ratio(step)
        after = jnp.where(top > 0, jnp.maximum(left * (bottom / top) - 1, 0), 0)
        return jnp.where(left > 0, after, left - 1)

    above = jax.lax.fori_loop(0, _WINDOW, add, jnp.zeros_like(tail), unroll=unroll)
    # Without the margin, rounding could carry the largest draw to the end of the window.
    left = above * (1 - 32 * jnp.finfo(tail.dtype).eps) - tail * (1 + above)
    left = jax.lax.fori_loop(0, _WINDOW, spend, jnp.maximum(left, 0), unroll=unroll)
    return first + _WINDOW + jnp.minimum(left, 0)


def _expanded(z: Array, variance: Array, p: Array, f: Array, h: Array) -> Array:
    pq, fg = p * (1 - p), f * (1 - f)
    t2 = (1 - 2 * p) * (1 - 2 * f)
    t3 = (1 - 3 * pq) * (1 - 3 * fg)
    t4 = t2 * (1 - 2 * pq) * (1 - 2 * fg)
    t5 = (1 - 5 * pq * (1 - pq)) * (1 - 5 * fg * (1 - fg))
    # The cumulants over the variance; the last two are to leading order in h.
    k3 = t2 / (1 - 2 * h)
    k4 = ((1 + h - 6 * (pq + fg)) * (1 - h) + 6 * pq * fg * (5 - 6 * h)) / (
        (1 - h) * (1 - 2 * h) * (1 - 3 * h)
    )
    k5 = t2 * (15 * t2**2 - 20 * t3) + 6 * t4
    k6 = t2**2 * (105 * t2**2 - 210 * t3) + 40 * t3**2 + 90 * t2 * t4 - 24 * t5
    sd = jnp.sqrt(variance - 1 / 12)
    s = 1 / sd
    g1, g2 = variance * k3 * s**3, (variance * k4 + 1 / 120) * s**4
    g3, g4 = variance * k5 * s**5, variance * k6 * s**6
    y = z * z
    even = (
        g1 * (y - 1) / 6
        + g3 * (y * (y - 6) + 3) / 120
        - g1 * g2 * (y * (y - 5) + 2) / 24
        + g1**3 * (y * (12 * y - 53) + 17) / 324
    )
    odd = (
        g2 * (y - 3) / 24
        - g1**2 * (2 * y - 5) / 36
        + g4 * (y * (y - 10) + 15) / 720
        - g2**2 * (y * (3 * y - 24) + 29) / 384
        - g1 * g3 * (y * (2 * y - 17) + 21) / 180
        + g1**2 * g2 * (y * (14 * y - 103) + 107) / 288
        - g1**4 * (y * (252 * y - 1688) + 1511) / 7776
    )
    return sd * (z + z * odd + even)


def _quantile(bits: Array, mean: Array, p: Array, f: Array, h: Array) -> Array:
    """Successes in a sample of the fraction f of 1 / h items, the share p of which are successes.

    p and f are at most a half. The binomial has f = h = 0, and the Poisson p = 0 too.
    """
    variance = mean * (1 - p) * (1 - f) / jnp.maximum(1 - h, 0.5)
    narrow = variance < _NARROW
    # Without their loops the sums are one kernel for a GPU.
    summed = by_device(lambda wide: _summed(bits, mean, p, f, h, unroll=_WINDOW if wide else 8))
    deviation = _expanded(normal(bits).astype(mean.dtype), variance, p, f, h)
    # The parts are added as integers, since float32 cannot hold their sum.
    whole = jnp.floor(mean)
    rest = jnp.floor(mean - whole + deviation + 0.5)
    return jnp.where(
        narrow, summed.astype(int), jnp.maximum(whole.astype(int) + rest.astype(int), 0)
    )


def poisson(bits: Array, mean: Array) -> Array:
    """A Poisson count."""
    zero = jnp.zeros((), mean.dtype)
    return _quantile(bits, mean, zero, zero, zero)


def binomial(bits: Array, trials: Array, weight: Array, rest: Array) -> Array:
    """Successes in `trials` at the odds `weight` to `rest`, which keeps both tails exact."""
    flip = weight > rest
    p = divide(jnp.minimum(weight, rest), weight + rest)
    zero = jnp.zeros((), p.dtype)
    drawn = _quantile(jnp.where(flip, ~bits, bits), trials.astype(p.dtype) * p, p, zero, zero)
    drawn = jnp.minimum(drawn, trials)
    return jnp.where(flip, trials - drawn, drawn)


def hypergeometric(bits: Array, size: Array, good: Array, rest: Array, dtype: jnp.dtype) -> Array:
    """The good items in a sample of `size`, without replacement, from `good` + `rest` items."""
    total = good + rest
    fewer, smaller = jnp.minimum(good, rest), jnp.minimum(size, total - size)
    swap, complement = good > rest, size > smaller
    h = 1 / jnp.maximum(total, 1).astype(dtype)
    p, f = fewer.astype(dtype) * h, smaller.astype(dtype) * h
    drawn = _quantile(jnp.where(swap ^ complement, ~bits, bits), smaller.astype(dtype) * p, p, f, h)
    drawn = jnp.minimum(drawn, jnp.minimum(fewer, smaller))
    drawn = jnp.where(swap, smaller - drawn, drawn)
    return jnp.where(complement, good - drawn, drawn)
