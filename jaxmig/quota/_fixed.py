"""The most probable table when the populations at both ends are known."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._checks import Numbers, as_floats, check_counts, check_shape
from .._numerics import divide, off_diagonal
from .._programs import kept_program
from ..scaling import Scaling, ipf
from ._model import check_people
from ._result import divergence


class FixedAllocation(eqx.Module):
    """The solution `table[i, j] = preferred[i, j] exp(-1 - λ[i] - μ[j])`.

    Only the sums `λ[i] + μ[j]` are defined. Here `μ` has mean zero, weighted by the next
    population. With one more person in origin `i` and destination `j`, the least divergence from
    the same preferred table changes by `-λ[i] - μ[j]`.

    Attributes:
        preferred: Population times preferences.
        table: The most probable table, with the stayers on the diagonal.
        divergence: `sum table log(table / preferred)`, in persons times nats.
        origin_multiplier: `λ`.
        destination_multiplier: `μ`: higher where more people want to live than do.
        converged: Whether the solver met its tolerance.
    """

    preferred: Float[Array, "... origin destination"]
    table: Float[Array, "... origin destination"]
    divergence: Float[Array, "..."]
    origin_multiplier: Float[Array, "... origin"]
    destination_multiplier: Float[Array, "... destination"]
    converged: Bool[Array, "..."]

    @property
    def flows(self) -> Float[Array, "... origin destination"]:
        """Those who move; the diagonal is zero."""
        return off_diagonal(self.table)


@kept_program
@jax.jit
def _preferred(population: Array, preferences: Array) -> Array:
    return population[:, None] * divide(preferences, preferences.sum(1, keepdims=True))


@kept_program
@jax.jit
def _result(preferred: Array, after: Array, fit: Scaling) -> FixedAllocation:
    rows, columns = fit.multipliers
    mean = divide(jnp.sum(after * jnp.where(after > 0, columns, 0)), after.sum())
    distance = divergence(fit.table, preferred)
    return FixedAllocation(
        preferred, fit.table, distance, -1 - rows - mean, mean - columns, fit.converged
    )


def allocate_fixed(
    population: Numbers,
    preferences: Numbers,
    next_population: Numbers,
    *,
    rescale: bool = False,
    tol: float | None = None,
    max_steps: int = 2000,
    throw: bool = True,
) -> FixedAllocation:
    """The table nearest to the preferred one with both margins fixed (Willekens 2022, 2.34).

    Minimises `sum n log(n / n0)`, where `n0[i, j] = population[i] preferences[i, j]`, with row
    sums `population` and column sums `next_population`. The options are those of `ipf`.
    """
    people, shares, after = as_floats(
        population=population, preferences=preferences, next_population=next_population
    )
    people, shares = check_people(people, shares, throw)
    check_shape("next_population", after, destination=len(people))
    if throw:
        after = check_counts("next_population", after, ("destination",))
    preferred = _preferred(people, shares)
    fit = ipf(
        preferred, [people, after], rescale=rescale, tol=tol, max_steps=max_steps, throw=throw
    )
    return _result(preferred, after, fit)
