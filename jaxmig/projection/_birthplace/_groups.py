"""People by birthplace, and the three kinds of move that they make."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numerics import divide, matmul
from .._period import Persons, floor

Cube = Float[Array, "age sex birthplace residence"]
Groups = Float[Array, "sex birthplace residence"]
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
    groups: Groups
    unknown: Persons

    @classmethod
    def of(cls, natives: Array, abroad: Array, unknown: Array) -> "People":
        groups, foreign = age_by_age(lambda groups: (groups, groups.sum(1)), abroad)
        return cls(natives, abroad, foreign.swapaxes(0, 1), groups, unknown)

    @property
    def everybody(self) -> Array:
        return self.natives + self.foreign + self.unknown

    @property
    def stocks(self) -> Array:
        return self.groups + diagonal(self.natives.sum(1))

    @property
    def cube(self) -> Array:
        return self.abroad + diagonal(self.natives.swapaxes(0, 1))


class Kinds(NamedTuple):
    """One array for each kind of move."""

    outward: Array
    returning: Array
    onward: Array

    @property
    def total(self) -> Array:
        return self.outward + self.returning + self.onward


def all_ages(cube: Cube) -> Groups:
    # On a CPU, XLA takes ten times as long if this is written as a sum.
    flat = cube.reshape(len(cube), -1)
    return matmul(jnp.ones(len(cube), cube.dtype), flat).reshape(cube.shape[1:])


def age_by_age(visit: Callable[..., tuple[Any, Any]], abroad: Cube, *more: Any) -> tuple[Any, Any]:
    """The sum over the ages of the first result of `visit`, and its second for each age.

    `visit` gets one age of `abroad`, and of the arrays `[sex, age, ...]` in `more`. Its tables fit
    in a processor's cache, where whole cubes would go to memory and back for each operation.
    """
    ages = (abroad, *jax.tree.map(lambda x: x.swapaxes(0, 1), more))

    def add(total: Any, age: Any) -> tuple[Any, Any]:
        part, each = visit(*age)
        return jax.tree.map(jnp.add, total, part), each

    shapes = jax.eval_shape(lambda: visit(*jax.tree.map(lambda x: x[0], ages))[0])
    return jax.lax.scan(add, jax.tree.map(jnp.zeros_like, shapes), ages)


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
