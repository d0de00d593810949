"""The result of a projection, and the indicators that follow from it."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._checks import Numbers
from .._errors import InputError
from .._numerics import divide
from ..schedules import median_age

ByAge = Float[Array, "*batch period region sex age"]
ByRegion = Float[Array, "*batch period region"]
ByCorridor = Float[Array, "*batch period origin destination"]


class Projection(eqx.Module):
    """Persons and events. The sexes are female and male, and events go by age at the event.

    For each period, region and sex, the change in population is
    births − deaths + immigrants − emigrants.

    Attributes:
        population: At the start of each period, and at the end of the last.
        births: In each period.
        deaths: In each period.
        emigrants: Moves out, in each period.
        immigrants: Moves in, in each period.
        person_years: Years lived in each period.
        flows: Moves between regions.
        capped: Emigrants that the scenario asked of a region and that it did not have.
        shifted: Emigrants taken from other ages than the schedule's, as an age group ran out.
        rejected: Those whom a region's quota turned away from their first choice.
        converged: Whether each period's inputs were valid and its fixed point was found.
        steps: Iterations in each period.
        width: Years in a period and in an age group.
        turned_away: Refusals in all rounds, by origin and the region that refused; None without
            quotas.
        layers: `flows` by sex and age, with a size of 1 where the input had no such axis; None
            where it had neither.
        adjustment: The factor on each corridor that gave the wanted net migration; None where none
            was wanted. As another call's `adjustment`, it gives this projection again.
        admitted: The part of `flows` who are not known to be returning natives.
        from_abroad: Immigrants from outside all the regions; None where those are the whole world.
        to_abroad: Emigrants to there. Both count in `immigrants` and `emigrants`, not in `flows`.
    """

    population: Float[Array, "*batch year region sex age"]
    births: Float[Array, "*batch period region sex"]
    deaths: ByAge
    emigrants: ByAge
    immigrants: ByAge
    person_years: ByAge
    flows: ByCorridor
    capped: ByRegion
    shifted: ByRegion
    rejected: ByRegion
    converged: Bool[Array, "*batch period"]
    steps: Int[Array, "*batch period"]
    width: int = eqx.field(static=True)
    turned_away: ByCorridor | None = None
    layers: Float[Array, "*batch period origin destination sexes ages"] | None = None
    adjustment: ByCorridor | None = None
    admitted: ByCorridor | None = None
    from_abroad: ByRegion | None = None
    to_abroad: ByRegion | None = None

    def admissions(self) -> Array:
        """Each region's immigrants less its returning natives, `[period, region]`.

        Where there is an outside world, they are the immigrants from there.
        """
        if self.from_abroad is not None:
            return self.from_abroad
        return (self.flows if self.admitted is None else self.admitted).sum(-2)

    def flows_by_age(self, period: int) -> Float[Array, "*batch origin destination sex age"]:
        """One period's moves by origin, destination, sex and age."""
        periods = self.flows.shape[-3]
        if not -periods <= period < periods:
            raise InputError(
                f"`period` is {period}, but the periods count from 0 to {periods - 1}."
            )
        emigrants = self.emigrants[..., period, :, :, :]
        layers = self.flows[..., None, None] if self.layers is None else self.layers
        unknown = [axis for axis in (-2, -1) if layers.shape[axis] == 1]
        shares = divide(emigrants, emigrants.sum(unknown, keepdims=True))
        return layers[..., period, :, :, :, :] * shares[..., None, :, :]

    def crude_rates(self) -> dict[str, Array]:
        """Events per person-year, `[period, region]`: birth, death, emigration and immigration."""
        events = {
            "birth": self.births[..., None],
            "death": self.deaths,
            "emigration": self.emigrants,
            "immigration": self.immigrants,
        }
        exposure = self.person_years.sum((-2, -1))
        return {name: divide(x.sum((-2, -1)), exposure) for name, x in events.items()}

    def median_ages(self) -> dict[str, Array]:
        """Of the population, `[year, region]`, and of emigrants and immigrants, `[period, region]`.

        The median of nobody is NaN.
        """
        edges = np.arange(self.population.shape[-1] + 1) * self.width
        groups = ("population", "emigrants", "immigrants")
        return {name: median_age(getattr(self, name).sum(-2), edges) for name in groups}

    def aged(self, lower: Numbers = 0, upper: Numbers = np.inf) -> Array:
        """Persons from age `lower` to below `upper`, `[year, region]`.

        A limit inside an age group takes its share of it; the last counts as `width` years wide.
        """
        dtype = self.population.dtype
        starts = jnp.arange(self.population.shape[-1], dtype=dtype) * self.width

        def below(age: Numbers) -> Array:
            return jnp.clip((jnp.asarray(age, dtype) - starts) / self.width, 0, 1)

        return (self.population * (below(upper) - below(lower))).sum((-2, -1))

    def support_ratio(self, lower: Numbers = 15, upper: Numbers = 65) -> Array:
        """Persons of working age for each older person, `[year, region]`; NaN if there is none."""
        return divide(self.aged(lower, upper), self.aged(upper), np.nan)
