"""Stock tables from counts of the foreign-born, and random errors in those counts."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._numerics import divide, off_diagonal
from .._programs import kept_program
from ._account import Stocks


@kept_program
@jax.jit
def with_natives(abroad: Stocks, population: Float[Array, " residence"]) -> Stocks:
    """The table with natives = population - foreign-born on its diagonal.

    Where the foreign-born exceed the population, they are scaled down to it.
    """
    abroad = off_diagonal(abroad)
    foreign = abroad.sum(0)
    fitting = jnp.where(foreign > population, divide(population, foreign), 1)
    return abroad * fitting + jnp.diag(jnp.maximum(population - foreign, 0))


def perturb(
    key: PRNGKeyArray, start: Stocks, end: Stocks, error: Array, correlation: Array
) -> tuple[Stocks, Stocks]:
    """Each foreign-born count times a log-normal factor with mean 1 and deviation `error`."""
    lasting, *passing = jax.random.normal(key, (3, *start.shape), start.dtype)
    variance = jnp.log1p(error**2)

    def perturbed(table: Array, own: Array) -> Array:
        normal = jnp.sqrt(correlation) * lasting + jnp.sqrt(1 - correlation) * own
        return with_natives(
            table * jnp.exp(jnp.sqrt(variance) * normal - variance / 2), table.sum(0)
        )

    return perturbed(start, passing[0]), perturbed(end, passing[1])
