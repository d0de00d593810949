"""The baselines of a study. Each gives the inputs of a projection, and those of a replicate."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ..._numerics import divide
from ..._programs import kept_program
from .._birthplace._rates import BirthplaceRates
from .._vital import VitalRates
from ._history import HistoryParameters, mean_moves
from ._past import PastMoves, natives_of
from ._shocks import RandomWalk, Shocks, shifted

Paths = dict[str, Array]


class Baseline(eqx.Module):
    """Migration without any policy.

    Attributes:
        schedule: The ages of emigrants: a `RogersCastro`, or rates `[region, sex, age]`.
        noise: How a replicate's rates differ from these.
        net: Net migration `[step, region]` that the moves are made to meet, before any policy.
        net_rate: The same in a year and for each person.
        adjustment: The factor on each corridor that meets it, once that has been found.
    """

    schedule: Any
    noise: Shocks | RandomWalk
    net: Array | None = eqx.field(default=None, kw_only=True)
    net_rate: Array | None = eqx.field(default=None, kw_only=True)
    adjustment: Array | None = eqx.field(default=None, kw_only=True)

    def _profile(self, population: Array, vital: VitalRates) -> Array:
        """The schedule's rates in the population's age groups."""
        if eqx.is_array(self.schedule):
            return self.schedule
        edges = np.arange(population.shape[-1] + 1, dtype=population.dtype) * vital.width
        return self.schedule.grouped(edges)

    @abc.abstractmethod
    def _moves(
        self, population: Array, vital: VitalRates, years: tuple[int, ...], key: PRNGKeyArray | None
    ) -> Paths:
        """The inputs of the projection that say who moves, with `Shocks` if there is a key."""


class FlowBaseline(Baseline):
    """A baseline from a table of flows.

    Attributes:
        flows: As in `jaxmig.project`, and so are `exposure` and `composition`.
        returns: The share of each corridor who are returning natives, if that is known.
        from_abroad: Immigrants from outside the regions, `[step, region, sex, age]`.
        to_abroad: Emigrants to there, with a size of 1 where the schedule gives sex or age.
        to_abroad_rate: More of those, for each person-year.
    """

    flows: Array
    exposure: Array | None = None
    composition: Array | None = None
    returns: Array | None = None
    from_abroad: Array | None = None
    to_abroad: Array | None = None
    to_abroad_rate: Array | None = None

    def _moves(
        self, population: Array, vital: VitalRates, years: tuple[int, ...], key: PRNGKeyArray | None
    ) -> Paths:
        names = ("flows", "from_abroad", "to_abroad", "to_abroad_rate")
        paths = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        if key is not None and isinstance(self.noise, Shocks):
            paths["flows"] *= self.noise.draw(key, self.flows / vital.width, years)[0]
        return paths


class RateBaseline(Baseline):
    """A baseline by birthplace whose rates are given.

    Attributes:
        rates: As in `project_by_birthplace`, and so are the two schedules.
        crude: Whether the rates count a group's moves for each member at the start of a step.
    """

    rates: BirthplaceRates
    return_schedule: Array
    onward_schedule: Array
    crude: bool = eqx.field(static=True, default=False)

    def _moves(
        self, population: Array, vital: VitalRates, years: tuple[int, ...], key: PRNGKeyArray | None
    ) -> Paths:
        schedules = {
            "return_schedule": self.return_schedule,
            "onward_schedule": self.onward_schedule,
        }
        return vars(self.rates) | schedules


class HistoryBaseline(Baseline):
    """A baseline by birthplace whose rates are fitted to the past, each time that it is run.

    Attributes:
        parameters: The constants of the model.
        past: The stocks and the moves of the periods before the start.
    """

    parameters: HistoryParameters
    past: PastMoves
    return_schedule: Array
    onward_schedule: Array

    def _moves(
        self, population: Array, vital: VitalRates, years: tuple[int, ...], key: PRNGKeyArray | None
    ) -> Paths:
        stocks, people = jnp.moveaxis(population.sum(-1), -1, 0), population.sum(0)
        crude = vital.crude(people, self._profile(population, vital))
        if self.past.stocks.shape[1] == 1:
            weights = divide(people.sum(-1), people.sum((1, 2))[:, None]).T
            crude = jax.tree.map(lambda x: (weights * x).sum(1, keepdims=True), crude)
            stocks = stocks.sum(0, keepdims=True)
        mean = mean_moves(self.parameters, self.past, stocks, crude, years)
        gains, losses = mean.gains, mean.losses
        if key is not None and isinstance(self.noise, Shocks):
            factors, shocks, variance = self.noise.draw(key, mean.volume, years)
            gains, losses = gains * factors[:, None], shifted(losses, -shocks[:, None], variance)
        in_a_step = {
            "outward": gains + mean.natives_staying[..., None] * mean.stayers,
            "returning": losses * mean.surviving + mean.churn * natives_of(mean.stayers)[..., None],
            "onward": mean.churn,
        }
        rates = {name: x / vital.width for name, x in in_a_step.items()} | {"pull": mean.stayers}
        return {name: jnp.moveaxis(x, 1, -1) for name, x in rates.items()} | {
            "routes": jnp.ones((), stocks.dtype),
            "return_schedule": self.return_schedule,
            "onward_schedule": self.onward_schedule,
        }


@kept_program(work=lambda baseline, population, *_: population.size // 4)
@eqx.filter_jit
def migration_of(
    baseline: Baseline,
    population: Array,
    vital: VitalRates,
    years: tuple[int, ...],
    key: PRNGKeyArray | None,
) -> Paths:
    """A baseline's inputs of a projection, or with a key those of a replicate."""
    paths = baseline._moves(population, vital, years, key)
    if key is not None and isinstance(baseline.noise, RandomWalk):
        normal = jax.random.normal(key, (2, *vital.sex_ratio.shape), population.dtype)
        paths |= baseline.noise.factors(normal, vital.width)
    return paths | {"schedule": baseline._profile(population, vital)}
