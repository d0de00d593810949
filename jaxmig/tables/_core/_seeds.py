"""Random keys from the seeds that users give."""

from typing import TypeAlias

import jax
import numpy as np

from ..._errors import InputError

Seed: TypeAlias = int | np.integer | jax.Array
"""A whole number, or a JAX random key."""


def seeded(key: Seed) -> jax.Array:
    """A JAX key, from a key or a seed."""
    if not isinstance(key, int | np.integer):
        from ...agents import as_key  # here, or every command would start by importing it

        return as_key(key)
    if not 0 <= key < 2**32:
        raise InputError(f"The seed is {key}, but must be from 0 to {2**32 - 1}.")
    return jax.random.key(np.uint32(key))
