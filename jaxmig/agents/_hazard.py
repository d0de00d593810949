"""Rates that are constant within age groups, such as those of moving and of dying."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._numerics import divide
from ._positions import count_below, pick


class Hazard(NamedTuple):
    """Yearly rates `[group, place, age]`, with their `sums` from the first age to each of `ages`.

    The methods take a `stratum` for each person, which is `group × places + place`.
    """

    ages: Array
    rates: Array
    sums: Array
    even: bool

    @classmethod
    def of(cls, ages: Array, rates: Array, even: bool) -> "Hazard":
        sums = jnp.pad(jnp.cumsum(rates * jnp.diff(ages), -1), ((0, 0), (0, 0), (1, 0)))
        return cls(ages, rates, sums, even)

    def rate(self, stratum: Array, age: Array) -> Array:
        """The rate at an exact age."""
        k = age_group(self.ages, age, self.even)
        return pick(self.rates.ravel(), stratum * self.rates.shape[-1] + k)

    def summed(self, stratum: Array, age: Array) -> Array:
        """The rates summed up to an exact age."""
        k = age_group(self.ages, age, self.even)
        before = pick(self.sums.ravel(), stratum * len(self.ages) + k)
        return before + self.rate(stratum, age) * (age - pick(self.ages, k))

    def age_at(self, stratum: Array, summed: Array) -> Array:
        """The age at which the rates have `summed` to so much. The last rate goes on for ever."""
        groups, sums = self.rates.shape[-1], self.sums.ravel()
        row = stratum * len(self.ages)
        k = count_below(sums, summed, row + 1, groups)
        rate = pick(self.rates.ravel(), stratum * groups + k)
        return pick(self.ages, k) + divide(summed - pick(sums, row + k), rate, jnp.inf)


def age_group(ages: Array, age: Array, even: bool) -> Array:
    """The group of an exact age. Where the groups are `even` in width, it needs no search."""
    if not even:
        return count_below(ages[1:], age)
    steps = (age - ages[0]) / (ages[1] - ages[0])
    return jnp.clip(steps, 0, len(ages) - 2).astype(jnp.int32)
