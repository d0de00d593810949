"""The multiregional growth matrix, and the stable population that it leads to."""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._checks import Numbers, as_floats, check_counts, check_shape, require
from .._errors import InputError
from .._numerics import einsum, matmul
from ._inputs import check_interval, check_probabilities, checking
from ._life_table import BY_AGE, intervals, running_products
from ._matrices import generator, identity


class GrowthMatrix(eqx.Module):
    """The blocks of Rogers's growth matrix, for one sex.

    Attributes:
        survival: The share of an age group and origin alive in each destination a step later.
        births: Their children alive in each destination by then, per person.
        width: Years in a step and in an age group.
    """

    survival: Float[Array, "age origin destination"]
    births: Float[Array, "age origin destination"]
    width: Float[Array, ""]

    def advance(self, population: Numbers) -> Array:
        """The population, `[age, region]`, one step later."""
        persons, _ = as_floats(population=population, survival=self.survival)
        check_shape("population", persons, age=len(self.births), region=self.births.shape[1])
        older = einsum("ao,aod->ad", persons, self.survival)
        born = einsum("ao,aod->d", persons, self.births)
        return jnp.concatenate([born[None], older[:-1]]).at[-1].add(older[-1])

    def matrix(self) -> Array:
        """The whole matrix G, such that `population.ravel() @ G` is the next population."""
        ages, regions, _ = self.births.shape
        age = jnp.arange(ages)
        blocks = jnp.zeros((ages, regions, ages, regions), self.births.dtype)
        blocks = blocks.at[age, :, jnp.minimum(age + 1, ages - 1)].set(self.survival)
        return blocks.at[:, :, 0].add(self.births).reshape(ages * regions, -1)


class StablePopulation(eqx.Module):
    """What constant rates lead to.

    Attributes:
        growth_factor: The dominant eigenvalue λ: growth in one step.
        growth_rate: The intrinsic rate log(λ) / width, per year.
        distribution: The share of the population in each age group and region.
    """

    growth_factor: Float[Array, ""]
    growth_rate: Float[Array, ""]
    distribution: Float[Array, "age region"]


@partial(jax.jit, static_argnames="model")
def _blocks(
    rates: Array, mortality: Array, width: Array, fertility: Array, model: str
) -> tuple[GrowthMatrix, Array]:
    h = width[0]
    if model == "exponential":
        leave, years = intervals(rates, mortality, width / 2, model)
        enter, newborn = leave, (years[0] + matmul(leave[0], years[0])) / h
    else:
        half = h / 2 * generator(rates, mortality)
        leave, enter = identity(half) + half, jnp.linalg.inv(identity(half) - half)
        newborn = enter[0]
    following = jnp.minimum(jnp.arange(len(rates)) + 1, len(rates) - 1)
    survival = matmul(leave, enter[following])
    born = identity(survival) * fertility[:, None] + survival * fertility[following, None]
    return GrowthMatrix(survival, matmul(h / 2 * born, newborn), h), leave


def growth_matrix(
    rates: Numbers,
    mortality: Numbers,
    fertility: Numbers,
    width: Numbers,
    *,
    model: str = "exponential",
    throw: bool = True,
) -> GrowthMatrix:
    """The matrix that projects one sex by age and region (Rogers 1975).

    ```text
    exponential    S(x) = exp(h Q(x) / 2) exp(h Q(x + h) / 2)
    linear         S(x) = (I + h Q(x) / 2) (I − h Q(x + h) / 2)⁻¹
                   B(x) = (F(x) + S(x) F(x + h)) L(0) / 2
    ```

    F is the diagonal matrix of fertility, and L(0) the sojourn times in the first age group.

    Args:
        rates: Moves per person-year, `[age, origin, destination]`. The last age group is open.
        mortality: Deaths per person-year, `[age, region]`.
        fertility: Births of the same sex per person-year, `[age, region]`.
        width: Years h in a step and in an age group.
        model: "exponential" or "linear".
        throw: Whether to check traced values.
    """
    m, deaths, births, years = as_floats(
        rates=rates, mortality=mortality, fertility=fertility, width=width
    )
    check_shape("rates", m, age=None, origin=None, destination=None)
    check_shape("mortality", deaths, age=len(m), region=m.shape[1])
    check_shape("fertility", births, age=len(m), region=m.shape[1])
    if years.ndim or len(m) < 2:
        raise InputError("A growth matrix needs two or more age groups, all of one `width`.")
    if checking(throw, births):
        births = check_counts("fertility", births, ["age", "region"])
    growth, p = _blocks(*check_interval(m, deaths, years, model, throw, BY_AGE), births, model)
    return check_probabilities(growth, p, model, throw, BY_AGE)


@jax.jit
def _stable(growth: GrowthMatrix) -> StablePopulation:
    ages, regions, _ = growth.births.shape
    alive = running_products(growth.survival[:-1])
    children = matmul(alive[:-1], growth.births[:-1])
    powers = -jnp.arange(ages, dtype=alive.dtype)
    eye = jnp.eye(2 * regions, dtype=alive.dtype)

    # The first and the open age group fix all others, which leaves a problem of twice the number
    # of regions. Its matrix has spectral radius below 1 just if `factor` is above the eigenvalue.
    def gap(factor: Array) -> Array:
        renewal = einsum("a,aod->od", factor ** powers[1:], children)
        young = [renewal, alive[-1] * factor ** powers[-1]]
        return eye - jnp.block([young, [growth.births[-1] / factor, growth.survival[-1] / factor]])

    def spread(factor: Array, ends: Array) -> Array:
        return jnp.linalg.solve(gap(factor).T, ends)

    def solve(_: Callable[[Array], Array], guess: Array) -> Array:
        def bisect(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (bounds[0] + bounds[1]) / 2
            above = jnp.all(spread(middle, guess[1:]) > 0)
            return jnp.where(above, bounds[0], middle), jnp.where(above, middle, bounds[1])

        most = 2 * jnp.max((growth.survival + growth.births).sum(-1))
        _, factor = jax.lax.fori_loop(0, 64, bisect, (jnp.zeros_like(most), most))

        def sharpen(_: int, ends: Array) -> Array:
            ends = spread(factor, ends)
            return ends / ends.sum()

        return jnp.append(factor, jax.lax.fori_loop(0, 3, sharpen, guess[1:]))

    def residual(root: Array) -> Array:
        return jnp.append(root[1:].sum() - 1, matmul(root[1:], gap(root[0])))

    def tangent(linear: Callable[[Array], Array], target: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros_like(target)), target)

    root = jax.lax.custom_root(residual, jnp.ones(2 * regions + 1, eye.dtype), solve, tangent)
    factor, first, last = root[0], root[1 : regions + 1], root[regions + 1 :]
    persons = (factor ** powers[:, None] * matmul(first, alive)).at[-1].set(last)
    return StablePopulation(factor, jnp.log(factor) / growth.width, persons / persons.sum())


def stable_population(growth: GrowthMatrix, *, throw: bool = True) -> StablePopulation:
    """The dominant eigenvalue and eigenvector of a growth matrix: w G = λ w (Rogers 1975).

    Regions that no migration links grow at their own rates, and the fastest takes the whole
    distribution.
    """
    stable = _stable(growth)
    if not checking(throw, stable):
        return stable
    message = "There is no stable population, since everybody dies without children"
    return require(stable, stable.distribution, lambda x: (x < jnp.inf).all(), message)
