"""Moving arrays `[sex, age, ...]` along the life lines of cohorts."""

import jax.numpy as jnp
from jaxtyping import Array


def older(persons: Array, newborn: Array | None = None) -> Array:
    """Those of each age at the start, by their age at the end, after `newborn` or nobody."""
    oldest = persons[:, -2:-1] + persons[:, -1:]
    first = jnp.zeros_like(oldest) if newborn is None else newborn[:, None]
    return jnp.concatenate([first, persons[:, :-2], oldest], axis=1)


def next_age(by_end_age: Array) -> Array:
    """A cohort's value, by its age at the start."""
    return jnp.concatenate([by_end_age[:, 1:], by_end_age[:, -1:]], axis=1)


def with_youngest(youngest: Array, others: Array) -> Array:
    """`others`, with `youngest` in the first age group."""
    return jnp.where(jnp.arange(others.shape[1])[:, None] == 0, youngest[:, None], others)
