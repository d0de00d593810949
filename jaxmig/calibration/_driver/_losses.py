"""Negative log-likelihoods, with one term for each observation."""

import math

import jax.numpy as jnp
from jax.scipy.special import digamma, gammaln
from jaxtyping import Array

from ..._checks import Numbers, as_floats, broadcasts
from ..._errors import InputError
from ..._numerics import divide


def _aligned(mask: Numbers | None, **arguments: Numbers) -> tuple[Array, ...]:
    """The mask, then the arguments, in the shape of `observed`, with ones in the masked cells."""
    arrays = dict(zip([*arguments, "mask"], as_floats(**arguments, mask=mask), strict=True))
    shape = arrays["observed"].shape
    for name, array in arrays.items():
        if array is not None and not broadcasts(array.shape, shape):
            raise InputError(f"`{name}` has shape {array.shape}, but `observed` has {shape}.")
    used = jnp.broadcast_to(True if mask is None else arrays["mask"] != 0, shape)
    return used, *(jnp.where(used, arrays[name], 1) for name in arguments)


def half_deviance(observed: Array, expected: Array) -> Array:
    """`y log(y / m) − y + m`, in a form whose rounding error vanishes as m nears y."""
    zero = observed == 0
    # At a zero count, −y log m adds nothing, but tells a fit how that count would move it.
    faint = zero & ~((expected > jnp.finfo(expected.dtype).tiny ** 0.2) & (expected < jnp.inf))
    ratio = jnp.where(faint, 1, expected) / jnp.where(zero, 1, observed)
    logs = jnp.log(ratio)
    terms = jnp.where(zero, expected - observed * logs, observed * (ratio - 1 - logs))
    return jnp.where((expected < 0) | (observed < 0), jnp.nan, terms)


def poisson_loss(observed: Numbers, expected: Numbers, *, mask: Numbers | None = None) -> Array:
    """Half the Poisson deviance of each cell: `y log(y / m) − y + m`.

    Args:
        observed: Counts y, which need not be whole numbers.
        expected: The model's counts m.
        mask: True for the cells to use. The others add nothing, and may hold NaN.
    """
    _, observed, expected = _aligned(mask, observed=observed, expected=expected)
    return half_deviance(observed, expected)


def _stirling_error(x: Array) -> Array:
    """`log Γ(x)` less Stirling's formula for it. From 15 on, that is given by its series."""
    below = x < 15
    small, large = jnp.where(below, x, 15), jnp.where(below, 15, x)
    direct = gammaln(small) - (small - 0.5) * jnp.log(small) + small - math.log(2 * math.pi) / 2
    z = (1 / large) ** 2
    series = (1 / 12 - z * (1 / 360 - z * (1 / 1260 - z * (1 / 1680 - z / 1188)))) / large
    return jnp.where(below, direct, series)


def negative_binomial_loss(
    observed: Numbers, expected: Numbers, dispersion: Numbers, *, mask: Numbers | None = None
) -> Array:
    """The negative log-probability of each count, with mean m and variance `m + dispersion m²`.

    Args:
        observed: Counts, which need not be whole numbers.
        expected: The model's counts m.
        dispersion: Above zero. It can be a parameter of the model.
        mask: True for the cells to use. The others add nothing, and may hold NaN.
    """
    used, y, m, a = _aligned(mask, observed=observed, expected=expected, dispersion=dispersion)
    # A deviance plus Stirling's errors (Loader 2000): log-gammas of large counts would cancel.
    shrink = (1 + a * y) / (1 + a * m)
    deviance = half_deviance(y, m * shrink) + (shrink - 1 - jnp.log(shrink)) / a
    count = jnp.where(y == 0, 1, y)
    saturated = (
        _stirling_error(1 / a)
        + _stirling_error(count)
        - _stirling_error(count + 1 / a)
        + jnp.log(2 * math.pi * count * (1 + a * count)) / 2
    )
    onset = -y * (digamma(1 / a) + jnp.log(a))  # zero where it is used, but for its derivative
    return jnp.where(used, deviance + jnp.where(y == 0, onset, saturated), 0)


def multinomial_loss(
    observed: Numbers, probabilities: Numbers, *, mask: Numbers | None = None
) -> Array:
    """Half the multinomial deviance of each row: `Σ y log(y / (n p))` over the last axis.

    Args:
        observed: Counts y of those who chose each alternative, n in all.
        probabilities: The model's p. They are scaled to sum to 1 over the cells in use.
        mask: True for the cells to use. The others add nothing, and may hold NaN.
    """
    used, counts, shares = _aligned(mask, observed=observed, probabilities=probabilities)
    if counts.ndim == 0:
        raise InputError("`observed` must have a last axis, with a count for each alternative.")
    counts, shares = jnp.where(used, counts, 0), jnp.where(used, shares, 0)
    scale = divide(counts.sum(-1, keepdims=True), shares.sum(-1, keepdims=True))
    return half_deviance(counts, shares * scale).sum(-1)


def least_squares_loss(
    observed: Numbers, predicted: Numbers, *, sigma: Numbers = 1.0, mask: Numbers | None = None
) -> Array:
    """Half the squared standardised residual of each cell: `((y − m) / sigma)² / 2`.

    Args:
        observed: Values y.
        predicted: The model's values m.
        sigma: The known standard deviation of y. Where it is not known, give `calibrate`
            `scale_errors=True`, or read its robust errors.
        mask: True for the cells to use. The others add nothing, and may hold NaN.
    """
    _, y, m, deviation = _aligned(mask, observed=observed, predicted=predicted, sigma=sigma)
    return ((y - m) / deviation) ** 2 / 2
