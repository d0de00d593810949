"""Simulated life histories, and what can be read from them."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._checks import Numbers, as_floats
from .._errors import InputError
from .._numerics import log
from ._events import Moves, Stages, latent, own_decision, stages
from ._life_course import LifeCourse
from ._places import pick
from ._population import Agents


def groups_of(agents: Agents, by: str | None) -> Array:
    """Each person's group; 0 if there are none."""
    return jnp.zeros_like(agents.residence) if by is None else agents[by]


def _batched(method: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a method of one draw, and let it work on a batch of draws too."""

    def mapped(self: "Histories", *arguments: Any, **options: Any) -> Any:
        if self.valid.ndim == 0:
            return method(self, *arguments, **options)
        return jax.vmap(lambda one: mapped(one, *arguments, **options))(self)

    compiled: Any = eqx.filter_jit(mapped)
    return functools.wraps(method)(lambda *arguments, **options: compiled(*arguments, **options))


class Histories(eqx.Module):
    """The moves of a cohort. Summaries have a leading group axis if the population has one.

    Attributes:
        agents: The persons, with their `residence` at the start.
        moves: The list of their moves.
        end_age: The age at which observation ends, for all or for each person.
        valid: Whether the input was valid and the moves fitted in the list.
    """

    agents: Agents
    moves: Moves
    end_age: Float[Array, "..."]
    valid: Bool[Array, "..."]
    model: LifeCourse = eqx.field(repr=False)
    seed: Array = eqx.field(repr=False)
    by: str | None = eqx.field(static=True)

    @_batched
    def flows(self) -> Array:
        """All moves, `[origin, destination]`."""
        moves, size = self.moves, self.model.destinations.shape[-1]
        return self._count(
            moves.person, moves.number > 0, (moves.origin, size), (moves.destination, size)
        )

    @_batched
    def age_profile(self, *, first: bool = False) -> Array:
        """The moves in each age group; with `first`, only each person's first."""
        moves, model = self.moves, self.model
        counted = moves.number == 1 if first else moves.number > 0
        return self._count(moves.person, counted, (model.interval(moves.age), len(model.ages) - 1))

    @_batched
    def occupancy(self) -> Array:
        """The persons under observation at each of the exact `ages`, `[age, residence]`."""
        moves, ages, agents = self.moves, self.model.ages, self.agents
        size, real = self.model.destinations.shape[-1], moves.number > 0

        def change(person: Array, counted: Any, edge: Array | int, place: Array) -> Array:
            return self._count(person, counted, (edge, len(ages)), (place, size))

        after = self.model.interval(moves.age) + 1
        changes = (
            change(agents.id, True, 0, agents.residence)
            + change(moves.person, real, after, moves.destination)
            - change(moves.person, real, after, moves.origin)
        )
        lost = self.model.interval(self.end_age) + 1
        changes -= change(agents.id, self.end_age < ages[-1], lost, self.residence())
        return jnp.cumsum(changes, -2)

    @_batched
    def move_counts(self) -> Array:
        """The number of each person's moves."""
        return self._for_persons((self.moves.number > 0).astype(jnp.int32))

    @_batched
    def first_age(self) -> Array:
        """Each person's age at the first move, and NaN for those who do not move."""
        ages = self._for_persons(jnp.where(self.moves.number == 1, self.moves.age, 0))
        return jnp.where(self.move_counts() > 0, ages, jnp.nan)

    @_batched
    def _residence(self, age: Array) -> Array:
        moves = self.moves
        steps = jnp.where(moves.age <= age, moves.destination - moves.origin, 0)
        return self.agents.residence + self._for_persons(steps)

    def residence(self, age: Numbers | None = None) -> Array:
        """Each person's place at an exact age, or the last one observed if that is earlier."""
        (exact,) = as_floats(age=jnp.inf if age is None else age)
        if exact.ndim:
            raise InputError("`age` must be one number; `occupancy` counts persons at every age.")
        return self._residence(exact)

    @_batched
    def stages(self) -> Stages:
        """Each person's ages at the attitude, planning, giving up and departure.

        A stage that is not reached under observation has `inf`.
        """
        if self.model.decision is None:
            raise InputError("These histories have no stages, since no `decision` was given.")
        model = jax.lax.stop_gradient(self.model)
        ages = stages(self.seed, model, self.agents.id, groups_of(self.agents, self.by))
        return Stages(*(jnp.where(age < self.end_age, age, jnp.inf) for age in ages))

    @property
    def log_weight(self) -> Array:
        """Zero for each person, with the derivative of the log probability of their history."""
        return self._log_weight()

    @_batched
    def _log_weight(self) -> Array:
        moves, model, group = self.moves, self.model, groups_of(self.agents, self.by)
        size, real = model.destinations.shape[-1], moves.number > 0
        end, sums = jnp.broadcast_to(self.end_age, group.shape), model.cumulative
        base = pick(group, moves.person).astype(jnp.int32) * size

        def stay(place: Array) -> tuple[Array, Array]:
            rate, hazard = model.hazard(base + place, moves.age, sums)
            return rate, model.hazard(base + place, pick(end, moves.person), sums)[1] - hazard

        # A move takes the rest of the time at risk from its origin to its destination.
        (rate, spared), (_, added) = stay(moves.origin), stay(moves.destination)
        by_rates = moves.number > (model.decision is not None)
        chance = pick(model.destinations.ravel(), (base + moves.origin) * size + moves.destination)
        terms = log(chance, 0.0) - added + jnp.where(by_rates, log(rate, 0.0) + spared, 0)
        total = self._for_persons(jnp.where(real, terms, 0))
        if model.decision is None:
            total -= model.hazard(
                group.astype(jnp.int32) * size + self.agents.residence, end, sums
            )[1]
        else:
            total += _log_density(self.seed, model, self.agents.id, group)
        return total - jax.lax.stop_gradient(total)

    def _for_persons(self, values: Array) -> Array:
        return jax.ops.segment_sum(values, self.moves.person, len(self.agents))

    def _count(self, person: Array, counted: Any, *axes: tuple[Array | int, int]) -> Array:
        group = pick(groups_of(self.agents, self.by), person)
        table = jnp.zeros((len(self.model.rates), *(size for _, size in axes)), int)
        table = table.at[(group, *(index for index, _ in axes))].add(jnp.asarray(counted, int))
        return table[0] if self.by is None else table


def _log_density(seed: Array, model: LifeCourse, person: Array, group: Array) -> Array:
    """Of each person's way through the stages, up to a constant."""
    formed, plans, age, dream, wait = latent(seed, jax.lax.stop_gradient(model), person, group)
    dream, wait = (jnp.where(jnp.isfinite(x), x, 0) for x in (dream, wait))
    own = own_decision(model.decision, group)
    planner = log(own.planning_rate, 0.0) + log(own.departure_rate, 0.0) - own.departure_rate * wait
    dreamer = (
        log(own.attitude_share, 0.0)
        - jnp.log(own.attitude_sd)
        - ((age - own.attitude_age) / own.attitude_sd) ** 2 / 2
        - (own.planning_rate + own.abandon_rate) * dream
        + jnp.where(plans, planner, log(own.abandon_rate, 0.0))
    )
    return jnp.where(formed, dreamer, log(1 - own.attitude_share, 0.0))
