"""People by birthplace, and the three kinds of move that they make."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numerics import divide, matmul
from .._period import Persons, floor

Cube = Float[Array, "sex age birthplace residence"]
Inputs = dict[str, Array]
SCHEDULES = ("schedule", "return_schedule", "onward_schedule")


class Rules(NamedTuple):
    """The options of `allocate`, and whether returning natives need no place.

    `crude` rates give a group's yearly moves for each member at the start, whatever their ages.
    """

    options: dict[str, Any]
    exempt: bool
    crude: bool = False


class People(NamedTuple):
    """The natives and the foreign-born, with the two sums of the latter that a period needs.

    The foreign-born of `unknown` birthplace are in neither sum. They age and die where they are.
    """

    natives: Persons
    abroad: Cube  # zero on the diagonal
    foreign: Persons
    groups: Float[Array, "sex birthplace residence"]
    unknown: Persons

    @classmethod
    def of(cls, natives: Array, abroad: Array, unknown: Array) -> "People":
        return cls(natives, abroad, abroad.sum(2), all_ages(abroad), unknown)

    @property
    def everybody(self) -> Array:
        return self.natives + self.foreign + self.unknown

    @property
    def stocks(self) -> Array:
        return self.groups + diagonal(self.natives.sum(1))

    @property
    def cube(self) -> Array:
        return self.abroad + diagonal(self.natives)


class Kinds(NamedTuple):
    """One array for each kind of move."""

    outward: Array
    returning: Array
    onward: Array

    @property
    def total(self) -> Array:
        return self.outward + self.returning + self.onward


# On a CPU, XLA takes ten times as long for these two sums if they are written as sums.
def all_ages(cube: Cube) -> Float[Array, "sex birthplace residence"]:
    flat = cube.reshape(*cube.shape[:2], -1)
    return matmul(jnp.ones(cube.shape[1], cube.dtype), flat).reshape(cube[:, 0].shape)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def each_age(table: Array, ages: int) -> Array:
    """`[sex, birthplace, residence]`, repeated over a second axis of ages."""
    return jnp.broadcast_to(table[:, None], (2, ages, *table.shape[1:]))


@each_age.defjvp
def _as_product(ages: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The backward pass transposes this into the product of `all_ages`, rather than into a sum.
    cube = each_age(*primals, ages)
    flat = jnp.broadcast_to(tangents[0], cube[:, 0].shape).reshape(2, 1, -1)
    return cube, matmul(jnp.ones((ages, 1), flat.dtype), flat).reshape(cube.shape)


def both_sexes(tables: Array) -> Array:
    return tables[0] + tables[1]


def diagonal(values: Array) -> Array:
    return jnp.where(jnp.eye(values.shape[-1], dtype=bool), values[..., None], 0)


def share(part: Array, whole: Array) -> Array:
    """`part / whole`, and zero where `whole` is so small that the derivative would overflow."""
    return divide(part, jnp.where(whole > floor(whole), whole, 0))


def tables_of(now: Inputs, exposed: Kinds) -> Kinds:
    """Moves `[sex, origin, destination]`, from each group's person-years for each kind of move."""
    moving_on = (now["onward"] * exposed.onward).mT
    return Kinds(
        now["outward"] * exposed.outward[..., None],
        (now["returning"] * exposed.returning).mT,
        now["routes"] * matmul(moving_on, jnp.broadcast_to(now["pull"], moving_on.shape)),
    )
