"""From rates to probabilities and sojourn times, and back."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._checks import Numbers, as_floats, check_counts, check_option, require
from .._numerics import off_diagonal
from ._inputs import (
    PAIR,
    broadcast,
    check_interval,
    check_probabilities,
    check_square,
    check_width,
    checking,
)
from ._matrices import MODELS, Square, generator, identity, interval, logarithm


def _interval(
    rates: Numbers, width: Numbers, mortality: Numbers | None, model: str, throw: bool
) -> tuple[Array, Array]:
    m, deaths, years = as_floats(rates=rates, mortality=mortality, width=width)
    result = interval(*check_interval(m, deaths, years, model, throw), model)
    if checking(throw, result):
        return check_probabilities(result, result[0], model, throw)
    valid = jnp.all(result[0] >= 0, axis=(-2, -1), keepdims=True)
    return jnp.where(valid, result[0], jnp.nan), jnp.where(valid, result[1], jnp.nan)


def transition_probabilities(
    rates: Numbers,
    width: Numbers,
    *,
    model: str = "exponential",
    mortality: Numbers | None = None,
    throw: bool = True,
) -> Array:
    """The probability of living in each destination `width` years on (Willekens 2008, 6.4.3).

    ```text
    exponential    P = exp(h Q)
    linear         P = (I − h Q / 2)⁻¹ (I + h Q / 2)
    ```

    Q holds the rates, with minus the rate of leaving on its diagonal, and h is the width.

    Args:
        rates: Moves per person-year, `[..., origin, destination]`, with a zero diagonal.
        width: Years in the interval; one number, or one for each table.
        model: "exponential" (constant rates) or "linear" (evenly spread events).
        mortality: Deaths per person-year, `[..., region]`. Rows then sum to the survival.
        throw: If false, traced values are not checked, and a table beyond the model's range is NaN.

    Returns:
        Probabilities, `[..., origin, destination]`.
    """
    return _interval(rates, width, mortality, model, throw)[0]


def sojourn_times(
    rates: Numbers,
    width: Numbers,
    *,
    model: str = "exponential",
    mortality: Numbers | None = None,
    throw: bool = True,
) -> Array:
    """Years lived in each destination by a person who starts in each origin (Willekens 2008).

    ```text
    exponential    L = ∫ exp(t Q) dt, from 0 to h
    linear         L = h (I + P) / 2
    ```

    Q is not inverted, so it may be singular, as it is without deaths. The arguments are those of
    `transition_probabilities`.
    """
    return _interval(rates, width, mortality, model, throw)[1]


@partial(jax.jit, static_argnames=("model", "clip"))
def _invert(probabilities: Square, width: Array, model: str, clip: bool) -> tuple[Square, Square]:
    """The rates and, where they fail, the most negative one (NaN if that is not the cause)."""
    change = generator(probabilities)
    eye = identity(change)
    if model == "exponential":
        found = off_diagonal(logarithm(change))
    else:
        found = off_diagonal(jnp.linalg.solve(eye + change / 2, change))
    negative = jnp.minimum(found, 0)
    # Without `clip`, a negative rate can only be rounding around zero, and keeps its derivative.
    kept = jnp.where(found < 0, 0, found) if clip else found - jax.lax.stop_gradient(negative)

    trial = jax.lax.stop_gradient(found if clip else kept)
    again, _ = interval(trial, jnp.zeros_like(trial[..., 0]), jnp.ones_like(width), model)
    miss = jnp.max(jnp.abs(again - eye - change), axis=(-2, -1), keepdims=True)
    fits = miss <= jnp.finfo(miss.dtype).eps ** (2 / 3)
    worst = (found == found.min(axis=(-2, -1), keepdims=True)) & (found < 0) & (not clip)
    blame = jnp.where(worst.any(axis=(-2, -1), keepdims=True), jnp.where(worst, found, 0), jnp.nan)
    span = width[..., None, None]
    return jnp.where(fits, kept / span, jnp.nan), jnp.where(fits, 0, blame / span)


def transition_rates(
    probabilities: Numbers,
    width: Numbers,
    *,
    model: str = "exponential",
    clip: bool = False,
    throw: bool = True,
) -> Array:
    """The rates that produce these probabilities in `width` years (Willekens 2008, 6.4.4).

    ```text
    exponential    Q = log(P) / h, the principal logarithm
    linear         Q = (2 / h) (P − I) (P + I)⁻¹
    ```

    Not every table comes from constant rates: if people go from A to B and from B to C, some must
    be found to have gone from A to C (Singer and Spilerman 1976).

    Args:
        probabilities: `[..., origin, destination]`, with rows that sum to 1.
        width: Years in the interval.
        model: "exponential" or "linear".
        clip: Set negative rates to zero instead of raising. The rates then reproduce the
            probabilities only approximately. Observed tables with empty cells need this.
        throw: If false, traced values are not checked, and a table without rates is NaN.

    Returns:
        Moves per person-year, `[..., origin, destination]`, with a zero diagonal.
    """
    check_option("model", model, MODELS)
    p, years = as_floats(probabilities=probabilities, width=width)
    check_square("probabilities", p)
    years = broadcast("width", check_width("width", years, throw), p.shape[:-2], "the tables")
    if checking(throw, p):
        p = check_counts("probabilities", p, PAIR)
        slack = max(1e-6, 100 * float(jnp.finfo(p.dtype).eps))
        message = "Each row of `probabilities` must sum to 1, stayers included"
        p = require(p, p.sum(-1), lambda x: abs(x - 1) <= slack, message, ["origin"])
    rates, blame = _invert(p, years, model, clip)
    if not checking(throw, blame):
        return rates
    cause = f"No rates can produce these probabilities in the {model} model"
    message = f"{cause} (`clip=True` sets negative rates to zero); a rate would be negative"
    rates = require(rates, blame, lambda x: ~(x < 0), message, PAIR)
    message = f"{cause}: so few stay that the table has an eigenvalue at or below zero"
    return require(rates, blame[..., :1, 0], lambda x: (x == 0).all(-1), message)


def rescale_probabilities(
    probabilities: Numbers,
    width: Numbers,
    new_width: Numbers = 1,
    *,
    model: str = "exponential",
    clip: bool = False,
    throw: bool = True,
) -> Array:
    """Probabilities for another interval, such as one year from five (Willekens 2008, 6.52).

    The rates of `transition_rates`, whose options these are, are applied for `new_width` years.
    """
    rates = transition_rates(probabilities, width, model=model, clip=clip, throw=throw)
    return transition_probabilities(rates, new_width, model=model, throw=throw)
