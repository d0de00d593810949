"""The result of a projection by birthplace."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numerics import divide
from .._result import ByCorridor, Projection

ByGroup = Float[Array, "*batch period birthplace residence sex"]


class BirthplaceProjection(Projection):
    """A `Projection`, and the same persons by birthplace.

    For each period, birthplace, residence and sex, the change in `stocks` is
    arrivals − departures − group_deaths, plus the births for natives. Moves that a group cannot
    supply are `capped`, and none are `shifted` to other ages.

    Attributes:
        stocks: Persons by birthplace and residence, with the natives on the diagonal. Where the
            input has a last row for an unknown birthplace, so has each table by birthplace.
        foreign_born: The part of `population` that was born elsewhere.
        stocks_by_age: The stocks by age at the end, or with `by_age=True` in every year.
        arrivals: Each group's moves in.
        departures: Each group's moves out.
        group_deaths: Each group's deaths.
        outward: The part of `flows` who leave their country of birth.
        returning: The part who go back to it.
        onward: The rest.
    """

    stocks: Float[Array, "*batch year birthplace residence sex"] = eqx.field(kw_only=True)
    foreign_born: Float[Array, "*batch year region sex age"] = eqx.field(kw_only=True)
    stocks_by_age: Float[Array, "... birthplace residence sex age"] = eqx.field(kw_only=True)
    arrivals: ByGroup = eqx.field(kw_only=True)
    departures: ByGroup = eqx.field(kw_only=True)
    group_deaths: ByGroup = eqx.field(kw_only=True)
    outward: ByCorridor = eqx.field(kw_only=True)
    returning: ByCorridor = eqx.field(kw_only=True)
    onward: ByCorridor = eqx.field(kw_only=True)

    def foreign_born_share(self) -> Array:
        """The foreign-born as a share of the population, `[year, region]`; NaN if there is none."""
        return divide(self.foreign_born.sum((-2, -1)), self.aged(), jnp.nan)
