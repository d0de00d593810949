"""Summaries of an age profile, and its use to spread a total over ages."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks import Numbers, as_floats, check_counts, check_shape, is_traced, require
from .._errors import InputError
from .._numerics import divide


def check_edges(edges: Any) -> None:
    """Raise unless `edges` bound one or more age groups."""
    check_shape("edges", edges, edge=None)
    if len(edges) < 2:
        raise InputError("`edges` needs the start of every age group and the end of the last.")
    if not is_traced(edges):
        require(None, np.diff(np.asarray(edges)), lambda x: x > 0, "`edges` must increase")


def _check_agree(**shapes: tuple[int, ...]) -> None:
    try:
        np.broadcast_shapes(*shapes.values())
    except ValueError as error:
        listed = ", ".join(f"`{name}` {shape}" for name, shape in shapes.items())
        raise InputError(f"The shapes disagree, with age as the last axis: {listed}.") from error


def gross_migraproduction_rate(rates: Numbers, width: Numbers = 1, *, throw: bool = True) -> Array:
    """Moves in a life without deaths: Σ width(x) rate(x) (Rogers 1995).

    Args:
        rates: `[..., age]`, per person-year.
        width: Years in each age group, one for all or `[age]`.
        throw: Whether to check traced values.
    """
    m, years = as_floats(rates=rates, width=width)
    _check_agree(rates=m.shape, width=years.shape)
    if throw or not is_traced(m, years):
        m, years = check_counts("rates", m, ["age"]), check_counts("width", years, ["age"])
    return jnp.sum(m * years, axis=-1)


def impose_profile(
    total: Numbers,
    profile: Numbers,
    population: Numbers | None = None,
    *,
    width: Numbers = 1,
    throw: bool = True,
) -> Array:
    """Spread a number of migrants over ages (Buettner and Muenz 2018, Table C.3).

    ```text
    proportionate          E(x) = E m(x) width(x) / Σ m width
    population-weighted    E(x) = E m(x) K(x) / Σ m K
    ```

    Args:
        total: Migrants E, `[...]`.
        profile: Rates m, `[..., age]`, at any level.
        population: Persons or person-years at risk K, `[..., age]`. If given, the result is
            population-weighted, and ages as the population does.
        width: Years in each age group. It matters only for unequal groups without `population`.
        throw: Whether to check traced values.

    Returns:
        Migrants, `[..., age]`.
    """
    name, given = ("width", width) if population is None else ("population", population)
    migrants, m, size = as_floats(total=total, profile=profile, **{name: given})
    _check_agree(total=(*migrants.shape, 1), profile=m.shape, **{name: size.shape})
    if throw or not is_traced(migrants, m, size):
        weights = check_counts("profile", m, ["age"]) * check_counts(name, size, ["age"])
        migrants = require(
            check_counts("total", migrants),
            jnp.where(weights.sum(-1) == 0, migrants, 0),
            lambda x: x == 0,
            f"`profile` times `{name}` is zero at every age, so `total` must be zero too",
        )
    else:
        weights = m * size
    return migrants[..., None] * divide(weights, weights.sum(-1, keepdims=True))


def median_age(counts: Numbers, edges: Numbers) -> Array:
    """The age that halves `counts`, `[..., age]`, taken as even within each group.

    `edges` holds the start of each group and the end of the last. With no persons it is NaN.
    """
    persons, points = as_floats(counts=counts, edges=edges)
    check_edges(points)
    if persons.shape[-1:] != (len(points) - 1,):
        raise InputError(
            f"`counts` has shape {persons.shape}, but `edges` bound {len(points) - 1} age groups."
        )
    if not is_traced(persons):
        check_counts("counts", persons, ["age"])
    return _median(persons, points)


@jax.jit
def _median(counts: Float[Array, "*batch age"], edges: Array) -> Float[Array, "*batch"]:
    through = jnp.cumsum(counts, axis=-1)
    half = through[..., -1:] / 2
    group = jnp.argmax(through >= half, axis=-1)
    inside = edges[1:] - jnp.diff(edges) * divide(through - half, counts)
    median = jnp.take_along_axis(inside, group[..., None], axis=-1)
    return jnp.where(half > 0, median, jnp.nan)[..., 0]
