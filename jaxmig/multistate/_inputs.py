"""Checks that the multistate functions share."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._axes import PAIR
from .._checks import check_counts, check_option, is_traced, require
from .._errors import InputError
from ._matrices import LARGEST, MODELS

T = TypeVar("T")


def checking(throw: bool, *values: Any) -> bool:
    """Known values are always checked; traced ones need a host callback, and so `throw`."""
    return throw or not is_traced(*values)


def check_square(name: str, table: Array) -> None:
    if table.ndim < 2 or table.shape[-1] != table.shape[-2] or not table.size:
        raise InputError(
            f"`{name}` has shape {table.shape}, but must be square: [..., origin, destination]."
        )


def check_rates(rates: Array, throw: bool, axes: tuple[str, ...] = PAIR) -> Array:
    check_square("rates", rates)
    if not checking(throw, rates):
        return rates
    moving = ~np.eye(rates.shape[-1], dtype=bool)
    message = "`rates` must have a zero diagonal, since staying is not a move"
    rates = require(rates, rates, lambda x: moving | (x == 0), message, axes)
    return check_counts("rates", rates, axes)


def check_width(name: str, width: Array, throw: bool) -> Array:
    if not checking(throw, width):
        return width
    return require(width, width, lambda x: (x > 0) & (x < np.inf), f"`{name}` must be above zero")


def broadcast(name: str, array: Array, shape: tuple[int, ...], axes: str) -> Array:
    try:
        return jnp.broadcast_to(array, shape)
    except ValueError as error:
        raise InputError(
            f"`{name}` has shape {array.shape}, but must fit {axes}: {shape}."
        ) from error


def check_interval(
    rates: Array,
    mortality: Array | None,
    width: Array,
    model: str,
    throw: bool,
    axes: tuple[str, ...] = PAIR,
) -> tuple[Array, Array, Array]:
    """The arguments of `interval`, checked and broadcast to the batch axes of `rates`."""
    check_option("model", model, MODELS)
    rates = check_rates(rates, throw, axes)
    given = (
        jax.device_put(np.zeros(rates.shape[:-1], rates.dtype)) if mortality is None else mortality
    )
    mortality = broadcast("mortality", given, rates.shape[:-1], "the origins of `rates`")
    if checking(throw, mortality):
        mortality = check_counts("mortality", mortality, (*axes[:-2], "region"))
    width = check_width("width", width, throw)
    return rates, mortality, broadcast("width", width, rates.shape[:-2], "the tables of `rates`")


def check_probabilities(
    carry: T, probabilities: Array, model: str, throw: bool, axes: tuple[str, ...] = PAIR
) -> T:
    """Raise where a model was taken beyond its range."""
    if not checking(throw, probabilities):
        return carry
    message = (
        f"Rates times `width` must stay below {LARGEST:.0e} for probabilities to be computed"
        if model == "exponential"
        else "The linear model gives a negative probability, as rates times `width` exceed 2; "
        'use model="exponential" or a smaller width'
    )
    return require(carry, probabilities, lambda x: x >= 0, message, axes)
