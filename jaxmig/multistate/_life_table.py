"""The multiregional life table."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._checks import Numbers, as_floats, check_shape, require
from .._errors import InputError
from .._numerics import divide, matmul
from ._inputs import check_interval, check_probabilities, checking
from ._matrices import identity, interval

BY_AGE = ("age", "origin", "destination")


class LifeTable(eqx.Module):
    """A multiregional life table, for one birth in each region. Ages are the groups' starts.

    Attributes:
        survivors: The probability of being alive in each residence.
        person_years: Years lived in each residence within the age group.
        expectancy_by_birthplace: Years left in each residence, for the survivors of a birthplace.
        expectancy_by_residence: Years left in each residence, for those now living in an origin.
    """

    survivors: Float[Array, "age birthplace residence"]
    person_years: Float[Array, "age birthplace residence"]
    expectancy_by_birthplace: Float[Array, "age birthplace residence"]
    expectancy_by_residence: Float[Array, "age origin residence"]


def intervals(rates: Array, mortality: Array, width: Array, model: str) -> tuple[Array, Array]:
    """`interval`, an age at a time, which bounds the memory of its gradient."""
    one = jax.checkpoint(lambda age: interval(age[0], age[1], age[2], model))
    return jax.lax.map(one, (rates, mortality, width))


def running_products(matrices: Float[Array, "age region region"]) -> Array:
    """I, M[0], M[0] M[1] and so on: one more matrix than was given."""
    eye = jnp.eye(matrices.shape[-1], dtype=matrices.dtype)
    last, earlier = jax.lax.scan(lambda so_far, m: (matmul(so_far, m), so_far), eye, matrices)
    return jnp.concatenate([earlier, last[None]])


def _open_ended(rates: Float[Array, "region region"], mortality: Array) -> Array:
    """Years until death, (−Q)⁻¹, eliminating without subtraction (Grassmann et al. 1985).

    A plain inverse loses the death rates where they are tiny beside the rates of moving.
    """
    regions = jnp.arange(len(mortality))

    def eliminate(state: tuple[Array, ...], k: Array) -> tuple[tuple[Array, ...], None]:
        moves, deaths, years = state
        row = jnp.where(regions == k, 0, moves[k])
        leaving = row.sum() + deaths[k]
        through = jnp.where(regions == k, 0, moves[:, k]) / leaving
        moves = jnp.where(regions == k, 0, moves + through[:, None] * row)
        return (moves, deaths + through * deaths[k], years + through[:, None] * years[k]), None

    (_, deaths, years), _ = jax.lax.scan(eliminate, (rates, mortality, identity(rates)), regions)
    return years / deaths[:, None]


@partial(jax.jit, static_argnames="model")
def _life_table(
    rates: Array, mortality: Array, width: Array, model: str
) -> tuple[LifeTable, Array]:
    p, closed = intervals(rates[:-1], mortality[:-1], width[:-1], model)
    last = _open_ended(rates[-1], mortality[-1])

    def earlier(left: Array, age: tuple[Array, Array]) -> tuple[Array, Array]:
        left = age[1] + matmul(age[0], left)
        return left, left

    left = jnp.concatenate([jax.lax.scan(earlier, last, (p, closed), reverse=True)[1], last[None]])
    survivors = running_products(p)
    shares = divide(survivors, survivors.sum(-1, keepdims=True))
    years = matmul(survivors, jnp.concatenate([closed, last[None]]))
    return LifeTable(survivors, years, matmul(shares, left), left), p


def life_table(
    rates: Numbers,
    mortality: Numbers,
    width: Numbers,
    *,
    model: str = "exponential",
    throw: bool = True,
) -> LifeTable:
    """Life expectancy by region of birth and of residence (Rogers 1975).

    ```text
    l(x + h) = l(x) P(x)        e(x) = L(x) + P(x) e(x + h)        e(last) = (−Q)⁻¹
    ```

    P and L are `transition_probabilities` and `sojourn_times`, with deaths.

    Args:
        rates: Moves per person-year, `[age, origin, destination]`. The last age group is open.
        mortality: Deaths per person-year, `[age, region]`.
        width: Years in an age group: one number, or one for each closed group.
        model: "exponential" or "linear".
        throw: Whether to check traced values.
    """
    m, deaths, years = as_floats(rates=rates, mortality=mortality, width=width)
    check_shape("rates", m, age=None, origin=None, destination=None)
    check_shape("mortality", deaths, age=len(m), region=m.shape[1])
    if years.ndim:
        if years.shape != (len(m) - 1,):
            raise InputError(f"`width` must be one number, or {len(m) - 1} for the closed groups.")
        years = jnp.append(years, 1)
    table, p = _life_table(*check_interval(m, deaths, years, model, throw, BY_AGE), model)
    table = check_probabilities(table, p, model, throw, BY_AGE)
    if not checking(throw, table):
        return table
    message = "Some never die: the last age group needs `mortality` above zero"
    return require(table, table.expectancy_by_residence[-1], lambda x: (x < jnp.inf).all(), message)
