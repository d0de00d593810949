"""Fertility and mortality by step, and changes to them."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics import divide
from ..multistate import survival_ratios
from ._ages import older, with_youngest

_NEWTON_STEPS = 8
_LONGEST_STEP = 1.5  # in the log of the factor on the death rates


class Crude(NamedTuple):
    """For each person at the start of a step, `[step, sex, region]`."""

    births: Array
    deaths: Array  # with those of the newborn
    mobility: Array  # moves at the rates of a schedule, relative to the first step


class VitalRates(eqx.Module):
    """The rates of a study's steps.

    Attributes:
        fertility: Births in a woman-year, `[step, region, age]`.
        mortality: Deaths in a person-year, `[step, region, sex, mortality_age]`.
        sex_ratio: Boys for each girl at birth, `[step, region]`.
        width: Years in a step and in an age group.
        mortality_ages: The starts of the groups of `mortality`, which may be narrower.
        ageing: As in `multistate.survival_ratios`.
        tfr_paths: Trajectories of total fertility less that of `fertility`,
            `[trajectory, step, region]`. Each replicate follows one.
        e0_paths: The same for life expectancy at birth, `[trajectory, step, region, sex]`.
    """

    fertility: Array
    mortality: Array
    sex_ratio: Array
    width: int = eqx.field(static=True)
    mortality_ages: tuple[float, ...] = eqx.field(static=True)
    ageing: float = eqx.field(static=True)
    tfr_paths: Array | None = None
    e0_paths: Array | None = None

    def survival(self) -> Float[Array, "step region sex age"]:
        """The survival ratios."""
        life = {"width": self.width, "ageing": self.ageing, "throw": False}
        return survival_ratios(self.mortality, self.mortality_ages, **life)  # pyright: ignore[reportArgumentType]

    def total_fertility(self) -> Float[Array, "step region"]:
        """Children for each woman who lives through all ages."""
        return self.width * self.fertility.sum(-1)

    def life_expectancy(self) -> Float[Array, "step region sex"]:
        """At birth, from the survival ratios."""
        survival = self.survival()
        lived = self.width * jnp.cumprod(survival[..., :-1], axis=-1)
        return lived[..., :-1].sum(-1) + lived[..., -1] / (1 - survival[..., -1])

    def changed(self, tfr: Array | None, e0: Array | None) -> "VitalRates":
        """With these children added to total fertility, and these years to life expectancy.

        One factor scales the rates of all ages. Newton's method finds that on the death rates.
        """
        rates = self
        if tfr is not None:
            factor = jnp.maximum(1 + divide(tfr, self.total_fertility()), 0)
            rates = replace(rates, fertility=self.fertility * factor[..., None])
        if e0 is None:
            return rates
        wanted = self.life_expectancy() + e0

        def scaled(logs: Array) -> "VitalRates":
            return replace(rates, mortality=self.mortality * jnp.exp(logs)[..., None])

        def improve(logs: Array, _: None) -> tuple[Array, None]:
            ones = jnp.ones_like(logs)
            found, slope = jax.jvp(lambda x: scaled(x).life_expectancy(), (logs,), (ones,))
            step = jnp.where(jnp.isfinite(found), divide(wanted - found, slope), 0)
            return logs + jnp.clip(step, -_LONGEST_STEP, _LONGEST_STEP), None

        return scaled(jax.lax.scan(improve, jnp.zeros_like(wanted), length=_NEWTON_STEPS)[0])

    def crude(self, population: Float[Array, "region sex age"], schedule: Array) -> Crude:
        """What each step's ages mean for a model without ages, if nobody migrates."""
        profile = jnp.moveaxis(jnp.broadcast_to(schedule, population.shape), 0, -1)

        def step(start: Array, rates: tuple[Array, ...]) -> tuple[Array, Crude]:
            survival, fertility, sex_ratio = (jnp.moveaxis(x, 0, -1) for x in rates)
            survivors = survival * older(start)
            born = self.width / 2 * (fertility * (start + survivors)[0]).sum(0)
            births = jnp.stack([born, born * sex_ratio]) / (1 + sex_ratio)
            end, size = with_youngest(survival[:, 0] * births, survivors), start.sum(1)
            counts = (births, size + births - end.sum(1), (profile * start).sum(1))
            return end, Crude(*(divide(count, size) for count in counts))

        rates = (self.survival(), self.fertility, self.sex_ratio)
        found = jax.lax.scan(step, jnp.moveaxis(population, 0, -1), rates)[1]
        return found._replace(mobility=divide(found.mobility, found.mobility[0], 1.0))
