"""The closed form of life histories."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks import Numbers, as_floats, check_counts, checkable
from .._numerics import divide, einsum
from ..multistate import sojourn_times
from ._decision import StagedDecision
from ._hazard import Hazard
from ._inputs import check_cohort
from ._life_course import AGES, LifeCourse, by_origin, life_course

_NODES = (np.polynomial.legendre.leggauss(5)[0] + 1) / 2
_WEIGHTS = np.polynomial.legendre.leggauss(5)[1] / 2


class ExpectedHistories(eqx.Module):
    """The means of `Histories`' summaries, with a leading group axis if the population has one.

    Attributes:
        occupancy: Persons by exact age and residence.
        flows: All moves, by origin and destination.
        age_profile: All moves, by age group.
        first_moves: First moves, by age group.
        deaths: Deaths, by age group and residence. It is None without `mortality`.
        person_years: Years lived, by age group and residence. It is None without `mortality`.
        stages: The share of the cohort in each of `STAGES`, by exact age. With `mortality`, one
            more stage holds those who died without having moved. It is None without a `decision`.
        density: First moves a year for each member of the cohort, by exact age; likewise.
    """

    occupancy: Float[Array, "... edge residence"]
    flows: Float[Array, "... origin destination"]
    age_profile: Float[Array, "... age"]
    first_moves: Float[Array, "... age"]
    deaths: Float[Array, "... age residence"] | None = None
    person_years: Float[Array, "... age residence"] | None = None
    stages: Float[Array, "... edge stage"] | None = None
    density: Float[Array, "... edge"] | None = None


class _AtHome(NamedTuple):
    """What becomes of one person who has not yet moved. Arrays begin `[group, origin]`."""

    remaining: Array  # [edge]: alive and still there
    leaving: Array  # [step, node]: first moves
    years: Array  # [step]: lived there


def _years_lived(rate: Array, width: Array) -> Array:
    """The years lived within `width` at a constant rate of exit: (1 - exp(-rate width)) / rate."""
    x = rate * width
    small = x < 1e-4  # the series is smooth at a rate of zero
    return width * jnp.where(small, 1 - x / 2 + x**2 / 6, -jnp.expm1(-x) / jnp.where(small, 1, x))


def _at_home(decision: StagedDecision, edges: Array, mortality: Array) -> _AtHome:
    """The decision, with death as a competing risk, in steps between `edges`.

    Those who would leave within a step do so at its Gauss-Legendre nodes, if they live so long.
    Each step's total is exact, so that everybody is accounted for.
    """
    start, widths = edges[0], jnp.diff(edges)
    waits = widths[:, None] * _NODES.astype(edges.dtype)
    gone = decision.emigrated(edges, start_age=start)
    density = decision.density(edges[:-1, None] + waits, start_age=start)
    density *= _WEIGHTS.astype(edges.dtype)
    shares = divide(density, density.sum(-1, keepdims=True), 1 / len(_NODES))
    alive = jnp.exp(-jnp.pad(jnp.cumsum(mortality * widths, -1), ((0, 0), (0, 0), (1, 0))))
    due = (alive[..., :-1] * jnp.diff(gone))[..., None] * shares
    years = (due * _years_lived(mortality[..., None], waits)).sum(-1)
    years += alive[..., :-1] * (1 - gone[..., 1:]) * _years_lived(mortality, widths)
    return _AtHome(alive * (1 - gone), due * jnp.exp(-mortality[..., None] * waits), years)


def _by_rates(
    start: Array, arriving: Array, model: LifeCourse, spans: Array, rates: Array, mortality: Array
) -> tuple[Array, Array]:
    """The multistate model: the persons at each edge, and the years lived in each step.

    `spans[step]` holds the step's width, and then what is left of it for those `arriving` at each
    node, `[group, residence, step, node]`.
    """

    def advance(present: Array, step: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        rates, mortality, spans, arriving = step
        starts = jnp.concatenate([present[..., None], arriving], -1)
        moves = jnp.repeat((rates[..., None] * model.destinations)[:, None], len(spans), 1)
        stays = sojourn_times(moves, spans, mortality=mortality[:, None], throw=False)
        years = einsum("gon,gnod->gd", starts, stays)
        arrivals = einsum("go,god->gd", years * rates, model.destinations)
        present = starts.sum(-1) - years * (rates + mortality) + arrivals
        # Where nearly everybody has died, the difference is rounding error.
        present -= jax.lax.stop_gradient(jnp.minimum(present, 0))
        return present, (present, years)

    rates, mortality, arriving = (jnp.moveaxis(x, 2, 0) for x in (rates, mortality, arriving))
    _, (present, years) = jax.lax.scan(advance, start, (rates, mortality, spans, arriving))
    return jnp.moveaxis(jnp.concatenate([start[None], present]), 0, -1), jnp.moveaxis(years, 0, -1)


def _stages(
    decision: StagedDecision, model: LifeCourse, cohort: Array, first_moves: Array
) -> tuple[Array, Array]:
    """The stages' shares and the density of first moves, as means over each group's origins."""
    shares = decision.occupancy(model.ages, start_age=model.ages[0])
    density = decision.density(model.ages, start_age=model.ages[0])
    if (dying := model.dying) is not None:
        alive = jnp.exp(-dying.sums)
        emigrated = jnp.pad(jnp.cumsum(first_moves, -1), ((0, 0), (0, 0), (1, 0)))[..., None]
        living = jnp.concatenate([shares[..., :-1] * alive[..., None], emigrated], -1)
        died = jnp.maximum(1 - living.sum(-1, keepdims=True), 0)
        shares, density = jnp.concatenate([living, died], -1), density * alive
    if shares.shape[1] == 1:
        return shares[:, 0], density[:, 0]
    weights = divide(cohort, cohort.sum(-1, keepdims=True), 1 / cohort.shape[-1])
    return einsum("go,goes->ges", weights, shares), einsum("go,goe->ge", weights, density)


@functools.partial(jax.jit, static_argnums=2)
def _expected(population: Array, model: LifeCourse, parts: int) -> ExpectedHistories:
    """Each age group is taken in `parts` steps. Arrays are `[group, place, age]` until the end."""
    ages, dtype = model.ages, model.ages.dtype
    cohort = jnp.atleast_2d(population).astype(dtype)
    mortality = jnp.zeros_like(model.rates) if model.mortality is None else model.mortality
    widths = jnp.repeat(jnp.diff(ages) / parts, parts)
    stepped = [jnp.repeat(x, parts, -1) for x in (model.rates, mortality)]

    def by_age(steps: Array) -> Array:
        return steps.reshape(*cohort.shape, -1, parts).sum(-1)

    stages = density = None
    if model.decision is None:
        nobody = jnp.zeros((*model.rates.shape, 0), dtype)
        occupancy, years = _by_rates(cohort, nobody, model, widths[:, None], *stepped)
        departures = years * model.rates
        exits = Hazard.of(ages, model.rates + mortality, model.even)
        unmoved = jnp.exp(-exits.sums[..., :-1]) * _years_lived(exits.rates, widths)
        first_moves = cohort[..., None] * unmoved * model.rates
    else:
        decision = by_origin(model.decision, model.policy)
        firsts = jnp.repeat(ages[:-1], parts) + widths * (jnp.arange(len(widths)) % parts)
        home = _at_home(decision, jnp.append(firsts, ages[-1]), stepped[1])
        arriving = einsum("go,gosn,god->gdsn", cohort, home.leaving, model.destinations)
        spans = widths[:, None] * np.append(1, 1 - _NODES).astype(dtype)
        moved, years = _by_rates(jnp.zeros_like(cohort), arriving, model, spans, *stepped)
        leaving = by_age(home.leaving.sum(-1))
        first_moves = cohort[..., None] * leaving
        departures = by_age(years) * model.rates + first_moves
        occupancy = (moved + cohort[..., None] * home.remaining)[..., ::parts]
        years = by_age(years + cohort[..., None] * home.years)
        stages, density = _stages(decision, model, cohort, leaving)

    def finished(x: Array) -> Array:
        return jnp.where(model.valid, x if population.ndim == 2 else x[0], jnp.nan)

    mortal = model.mortality is not None
    means = ExpectedHistories(
        occupancy=occupancy.mT,
        flows=departures.sum(-1, keepdims=True) * model.destinations,
        age_profile=departures.sum(1),
        first_moves=first_moves.sum(1),
        deaths=(years * mortality).mT if mortal else None,
        person_years=years.mT if mortal else None,
        stages=stages,
        density=density,
    )
    return jax.tree.map(finished, means)


def expected_histories(
    population: Numbers,
    utilities: Numbers,
    decision: StagedDecision | None = None,
    *,
    rates: Numbers | None = None,
    opportunities: Numbers | None = None,
    mortality: Numbers | None = None,
    ages: Numbers = AGES,
    throw: bool = True,
) -> ExpectedHistories:
    """What `simulate_histories` gives on average, differentiable in every parameter.

    With F the decision's `emigrated` and S the survival in each origin, D the destination
    probabilities and P(u, x) the multistate transition probabilities from age u to x, the
    occupancy at age x is

        population ((1 - F(x)) S(x) + integral of F'(u) S(u) D P(u, x) du)

    The integral takes five Gauss-Legendre points in steps of at most a year. The arguments are
    those of `simulate_histories`, but `population` is an array in any unit. With `throw=False`,
    invalid traced parameters give NaN.
    """
    like = decision.attitude_age if isinstance(decision, StagedDecision) else None
    options = {"rates": rates, "opportunities": opportunities, "mortality": mortality}
    cohort, *_ = as_floats(population=population, utilities=utilities, **options, like=like)
    check_cohort(cohort)
    if checkable(throw, cohort):
        cohort = check_counts("population", cohort, ("group", "origin"))
    model = life_course(cohort.shape, utilities, decision, **options, ages=ages, throw=throw)
    parts = 1 if decision is None else int(np.ceil(np.diff(np.asarray(ages)).max()))
    return _expected(cohort, model, parts)
