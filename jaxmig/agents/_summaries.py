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
from ._events import Moves
from ._hazard import Hazard
from ._life_course import LifeCourse
from ._personal import Stages, log_density, stages
from ._population import Agents
from ._positions import pick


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
        end_age: The age at which observation ends, for all or for each person, unless they die.
        valid: Whether the input was valid and the moves fitted in the list.
        death_age: Each person's age at death, and `inf` for those alive at `end_age`. It is None
            where no `mortality` was given.
    """

    agents: Agents
    moves: Moves
    end_age: Float[Array, "..."]
    valid: Bool[Array, "..."]
    model: LifeCourse = eqx.field(repr=False)
    seed: Array = eqx.field(repr=False)
    by: str | None = eqx.field(static=True)
    death_age: Float[Array, "..."] | None = None

    @_batched
    def flows(self) -> Array:
        """All moves, `[origin, destination]`."""
        moves, size = self.moves, self._regions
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
        """The persons alive and under observation at each of the exact `ages`, by residence."""
        agents, edges, size = self.agents, len(self.model.ages), self._regions
        changes = self._count(agents.id, True, (0, edges), (agents.residence, size))
        for person, step, age, place in self._steps():
            after = self.model.interval(age) + 1
            changes += self._count(person, step, (after, edges), (place, size))
        return jnp.cumsum(changes, -2)

    @_batched
    def person_years(self) -> Array:
        """The years lived under observation, `[age, residence]`."""
        ages = self.model.ages
        years = self.occupancy()[..., :-1, :] * jnp.diff(ages)[:, None]
        # Whoever enters or leaves a place adds or takes away the rest of that age group.
        for person, step, age, place in self._steps():
            k = self.model.interval(age)
            rest = step * (pick(ages, k + 1) - age)
            years += self._count(person, rest, (k, len(ages) - 1), (place, self._regions))
        return jnp.maximum(years, 0)

    @_batched
    def deaths(self) -> Array:
        """The deaths in each age group and place, `[age, residence]`."""
        died = self._exit_age < self.end_age
        when = (self.model.interval(self._exit_age), len(self.model.ages) - 1)
        return self._count(self.agents.id, died, when, (self.residence(), self._regions))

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
        """Each person's place at an exact age, or at death or `end_age` if that is earlier."""
        (exact,) = as_floats(age=jnp.inf if age is None else age)
        if exact.ndim:
            raise InputError("`age` must be one number; `occupancy` counts persons at every age.")
        return self._residence(exact)

    @_batched
    def stages(self) -> Stages:
        """Each person's ages at the attitude, planning, giving up and departure.

        A stage that is not reached alive and under observation has `inf`.
        """
        if self.model.decision is None:
            raise InputError("These histories have no stages, since no `decision` was given.")
        model = jax.lax.stop_gradient(self.model)
        ages = stages(self.seed, model, self.agents.id, self._group, self.agents.residence)
        return Stages(*(jnp.where(age < self._exit_age, age, jnp.inf) for age in ages))

    @property
    def log_weight(self) -> Array:
        """Zero for each person, with the derivative of the log probability of their history."""
        return self._log_weight()

    @_batched
    def _log_weight(self) -> Array:
        """The log of the rate of each event, less all the rates summed over the time at risk."""
        moves, model, agents = self.moves, self.model, self.agents
        leaving, dying, staged = model.leaving, model.dying, model.decision is not None
        left = model.stratum(pick(self._group, moves.person), moves.origin)
        chance = pick(model.destinations.ravel(), left * self._regions + moves.destination)
        # A first move by decision comes at no rate, and nor is the time before it at risk.
        rate = jnp.where(moves.number > staged, leaving.rate(left, moves.age), 1)
        terms = jnp.where(moves.number > 0, log(chance, 0.0) + log(rate, 0.0), 0)
        total = self._for_persons(terms) - self._exposure(leaving, from_first_move=staged)
        if staged:
            total += log_density(self.seed, model, agents.id, self._group, agents.residence)
        if dying is not None:
            rate = dying.rate(model.stratum(self._group, self.residence()), self._exit_age)
            total += jnp.where(self._exit_age < self.end_age, log(rate, 0.0), 0)
            total -= self._exposure(dying, from_first_move=False)
        return total - jax.lax.stop_gradient(total)

    def _exposure(self, hazard: Hazard, *, from_first_move: bool) -> Array:
        """The rates that each person has lived through, summed."""
        moves, model, group = self.moves, self.model, self._group
        end = jnp.broadcast_to(self._exit_age, group.shape)

        def rest_in(place: Array) -> Array:
            there = model.stratum(pick(group, moves.person), place)
            return hazard.summed(there, pick(end, moves.person)) - hazard.summed(there, moves.age)

        # A move takes the rest of the time at risk from its origin to its destination.
        added = jnp.where(moves.number > 0, rest_in(moves.destination), 0)
        spared = jnp.where(moves.number > from_first_move, rest_in(moves.origin), 0)
        moved = self._for_persons(added - spared)
        if from_first_move:
            return moved
        return moved + hazard.summed(model.stratum(group, self.agents.residence), end)

    @property
    def _group(self) -> Array:
        return groups_of(self.agents, self.by)

    @property
    def _regions(self) -> int:
        return self.model.destinations.shape[-1]

    @property
    def _exit_age(self) -> Array:
        """The age at death or at the end of observation, whichever comes first."""
        return self.end_age if self.death_age is None else jnp.minimum(self.end_age, self.death_age)

    def _steps(self) -> list[tuple[Array, Array, Array, Array]]:
        """Entries into places (+1) and exits from them (-1): the person, step, age and place."""
        moves, moved = self.moves, (self.moves.number > 0).astype(int)
        lost = (self._exit_age < self.model.ages[-1]).astype(int)
        return [
            (moves.person, moved, moves.age, moves.destination),
            (moves.person, -moved, moves.age, moves.origin),
            (self.agents.id, -lost, self._exit_age, self.residence()),
        ]

    def _for_persons(self, values: Array) -> Array:
        return jax.ops.segment_sum(values, self.moves.person, len(self.agents))

    def _count(self, person: Array, amount: Any, *axes: tuple[Array | int, int]) -> Array:
        """`amount` added up by the person's group and by `axes`, each an index and its size."""
        amount = jnp.asarray(amount)
        amount = amount.astype(int) if amount.dtype == bool else amount
        table = jnp.zeros((len(self.model.rates), *(size for _, size in axes)), amount.dtype)
        table = table.at[(pick(self._group, person), *(index for index, _ in axes))].add(amount)
        return table[0] if self.by is None else table
