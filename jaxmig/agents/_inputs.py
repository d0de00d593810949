"""Keys and whole numbers of persons."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._checks import Numbers, as_real, is_traced, require
from .._errors import InputError

MOST_PERSONS = 10**9


def as_key(key: Any) -> Array:
    """One typed key, from either kind of JAX key."""
    if isinstance(key, jax.Array | np.ndarray) and key.dtype == np.uint32 and key.shape == (2,):
        return jax.random.wrap_key_data(jnp.asarray(key))
    if not (isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)):
        raise InputError("`key` must be a JAX random key, such as `jax.random.key(0)`.")
    if key.shape:
        raise InputError("`key` must be one key. For many, use jax.vmap or `agents.replicate`.")
    return key


def check_positive(name: str, value: object) -> None:
    """Raise unless `value` is a Python or NumPy integer from 1 up."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 1:
        raise InputError(f"`{name}` is {value!r}, but must be a whole number from 1 up.")


def largest_count() -> int:
    """The most persons that a count may hold."""
    return 2**53 if jnp.result_type(int) == jnp.int64 else 2**31 - 128


def is_count(values: Any) -> Any:
    """Where `values` are whole numbers of persons, up to rounding error."""
    if values.dtype.kind != "f":
        return values >= 0
    with np.errstate(invalid="ignore"):
        return (values >= 0) & (values <= largest_count()) & (abs(values - values.round()) < 1e-3)


def as_persons(name: str, value: Numbers, axes: Sequence[str] = (), *, throw: bool = True) -> Any:
    """Whole persons as integers, which float32 would lose. Known values stay a NumPy array.

    Traced values that are no counts become -1 unless `throw`.
    """
    array: Any = as_real(name, value)
    message = f"`{name}` must hold whole numbers of persons, from 0 up (round it first)"
    if is_traced(array):
        array = require(array, array, is_count, message, axes) if throw else array
        return jnp.where(is_count(array), jnp.round(array), -1).astype(int)
    array = np.asarray(array)
    if jnp.result_type(int) == jnp.int32:
        remedy = 'call `jax.config.update("jax_enable_x64", True)` first'
        too_large = f"`{name}` is too large for 32-bit integers; {remedy}"
        require(None, array, lambda x: ~(np.isfinite(x) & (x > largest_count())), too_large, axes)
    require(None, array, is_count, message, axes)
    return (array.round() if array.dtype.kind == "f" else array).astype(jnp.result_type(int))


def code_type(levels: int) -> jnp.dtype:
    """The integer type for an attribute of each person."""
    return jnp.dtype(jnp.int16 if levels < 2**15 else jnp.int32)


def check_persons(name: str, size: int) -> None:
    """Raise unless `size` persons can be listed one by one."""
    check_positive(name, size)
    if size > MOST_PERSONS:
        raise InputError(
            f"{size:,} persons are too many to list (the most is {MOST_PERSONS:,}). Take a sample "
            "of them, or use `simulate_counts`, which needs no list."
        )


def check_cohort(counts: Any) -> None:
    """Raise unless a population is by origin, and perhaps by group."""
    if counts.ndim not in (1, 2) or counts.size == 0:
        raise InputError(
            f"`population` has shape {counts.shape}, but must be [origin] or [group, origin]."
        )


def known_size(counts: Any) -> int | None:
    """The number of persons, unless it is traced."""
    return None if is_traced(counts) else int(np.asarray(counts).sum(dtype=np.int64))
