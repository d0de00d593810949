"""The closed form of life histories."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks import Numbers, as_floats, check_counts, checkable
from .._errors import InputError
from .._numerics import divide, einsum
from ..multistate import sojourn_times
from ._decision import StagedDecision
from ._life_course import AGES, LifeCourse, life_course

_NODES = (np.polynomial.legendre.leggauss(5)[0] + 1) / 2
_WEIGHTS = np.polynomial.legendre.leggauss(5)[1] / 2


class ExpectedHistories(eqx.Module):
    """The means of `Histories`' summaries, with a leading group axis if the population has one.

    Attributes:
        occupancy: Persons by exact age and residence.
        flows: All moves, by origin and destination.
        age_profile: All moves, by age group.
        first_moves: First moves, by age group.
    """

    occupancy: Float[Array, "... edge residence"]
    flows: Float[Array, "... origin destination"]
    age_profile: Float[Array, "... age"]
    first_moves: Float[Array, "... age"]


@functools.partial(jax.jit, static_argnums=2)
def _expected(population: Array, model: LifeCourse, parts: int) -> ExpectedHistories:
    cohort = jnp.atleast_2d(population).astype(model.ages.dtype)
    decision, start, dtype = model.decision, model.ages[0], model.ages.dtype
    widths = jnp.repeat(jnp.diff(model.ages) / parts, parts)
    firsts = jnp.repeat(model.ages[:-1], parts) + widths * (jnp.arange(len(widths)) % parts)
    # Arrivals in a step are put at the quadrature's nodes; those already there come at its start.
    offsets = np.concatenate([[0], [] if decision is None else _NODES]).astype(dtype)
    arrivals = einsum("go,god->gd", cohort, model.destinations)

    if decision is None:
        remaining, entering = None, jnp.zeros((len(widths), len(cohort), 0), dtype)
        leaving = -jnp.diff(jnp.exp(-model.cumulative))
    else:
        gone = decision.emigrated(jnp.append(firsts, model.ages[-1]), start_age=start)
        density = decision.density(firsts[:, None] + widths[:, None] * offsets[1:], start_age=start)
        density *= _WEIGHTS.astype(dtype)
        shares = divide(density, density.sum(-1, keepdims=True), 1 / len(_NODES))
        entering = jnp.moveaxis(shares * jnp.diff(gone)[..., None], 1, 0)
        remaining = (1 - gone[:, ::parts, None]) * cohort[:, None]
        leaving = jnp.diff(gone[:, ::parts])[:, None]

    def advance(
        abroad: Array, step: tuple[Array, Array, Array]
    ) -> tuple[Array, tuple[Array, Array]]:
        rates, width, entering = step
        starts = jnp.concatenate([abroad[:, None], entering[..., None] * arrivals[:, None]], 1)
        moves = jnp.repeat((rates[..., None] * model.destinations)[:, None], len(offsets), 1)
        years = sojourn_times(moves, width * (1 - offsets), throw=False)
        departures = einsum("gno,gnod->gd", starts, years) * rates
        abroad = starts.sum(1) - departures + einsum("go,god->gd", departures, model.destinations)
        return abroad, (abroad, departures)

    # Without a decision, the rates apply to everyone from the start.
    at_risk = cohort if decision is None else jnp.zeros_like(cohort)
    rates = jnp.repeat(jnp.moveaxis(model.rates, -1, 0), parts, 0)
    _, (abroad, departures) = jax.lax.scan(advance, at_risk, (rates, widths, entering))
    occupancy = jnp.moveaxis(jnp.concatenate([at_risk[None], abroad])[::parts], 0, 1)
    departures = jnp.moveaxis(departures.reshape(-1, parts, *cohort.shape).sum(1), 0, -1)
    first_moves = cohort[..., None] * leaving
    if remaining is not None:
        occupancy, departures = occupancy + remaining, departures + first_moves
    flows = departures.sum(-1, keepdims=True) * model.destinations
    fields = (occupancy, flows, departures.sum(1), first_moves.sum(1))
    fields = (jnp.where(model.valid, x, jnp.nan) for x in fields)
    return ExpectedHistories(*(x if population.ndim == 2 else x[0] for x in fields))


def expected_histories(
    population: Numbers,
    utilities: Numbers,
    decision: StagedDecision | None = None,
    *,
    rates: Numbers | None = None,
    ages: Numbers = AGES,
    throw: bool = True,
) -> ExpectedHistories:
    """What `simulate_histories` gives on average, differentiable in every parameter.

    With F the decision's `emigrated`, D the destination probabilities and P(u, x) the multistate
    transition probabilities from age u to x, the occupancy at age x is

        population ((1 - F(x)) I + integral of F'(u) D P(u, x) du)

    The integral takes five Gauss-Legendre points in steps of at most a year. The arguments are
    those of `simulate_histories`, but `population` is an array in any unit. With `throw=False`,
    invalid traced parameters give NaN.
    """
    like = decision.attitude_age if isinstance(decision, StagedDecision) else None
    cohort, *_ = as_floats(population=population, utilities=utilities, rates=rates, like=like)
    if cohort.ndim not in (1, 2) or cohort.size == 0:
        raise InputError(
            f"`population` has shape {cohort.shape}, but must be [origin] or [group, origin]."
        )
    if checkable(throw, cohort):
        cohort = check_counts("population", cohort, ("group", "origin"))
    model = life_course(cohort.shape, utilities, decision, rates, ages, throw)
    parts = 1 if decision is None else int(np.ceil(np.diff(np.asarray(ages)).max()))
    return _expected(cohort, model, parts)
