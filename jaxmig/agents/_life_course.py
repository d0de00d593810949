"""The model behind life histories: a first move by staged decision, and later ones by rates."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._checks import Numbers, as_floats, check_counts, checkable, is_traced, require
from .._errors import InputError
from ..choice import logit
from ._decision import StagedDecision, checked
from ._places import count_below, pick

AGES = tuple(range(15, 51))


class LifeCourse(eqx.Module):
    """Checked parameters, each with all its axes."""

    ages: Float[Array, "... edge"]
    destinations: Float[Array, "... group origin destination"]
    rates: Float[Array, "... group origin age"]
    decision: StagedDecision | None
    valid: Bool[Array, "..."]
    even: bool = eqx.field(static=True)

    @property
    def cumulative(self) -> Array:
        """The hazard summed from the first age to each of `ages`."""
        hazard = jnp.cumsum(self.rates * jnp.diff(self.ages), -1)
        return jnp.pad(hazard, ((0, 0), (0, 0), (1, 0)))

    def interval(self, age: Array) -> Array:
        """The age group of an exact age."""
        if not self.even:
            return count_below(self.ages[1:], age)
        steps = (age - self.ages[0]) / (self.ages[1] - self.ages[0])
        return jnp.clip(steps, 0, len(self.ages) - 2).astype(jnp.int32)

    def hazard(self, stratum: Array, age: Array, cumulative: Array) -> tuple[Array, Array]:
        """The rate at an exact age and its sum up to there, for each `group × regions + place`."""
        k = self.interval(age)
        cell = stratum * self.rates.shape[-1] + k
        rate = pick(self.rates.ravel(), cell)
        return rate, pick(cumulative.ravel(), cell + stratum) + rate * (age - pick(self.ages, k))


def _check_axes(name: str, shape: tuple[int, ...], **sizes: int) -> None:
    wanted = tuple(sizes.values())
    if len(shape) > len(wanted) or any(
        got not in (1, size) for got, size in zip(shape[::-1], wanted[::-1], strict=False)
    ):
        axes = ", ".join(f"{axis}: {size}" for axis, size in sizes.items())
        raise InputError(f"`{name}` has shape {shape}, which does not broadcast to [{axes}].")


def life_course(
    shape: tuple[int, ...],
    utilities: Numbers,
    decision: StagedDecision | None,
    rates: Numbers | None,
    ages: Numbers,
    throw: bool,
) -> LifeCourse:
    """Check the arguments that the simulation and its closed form share."""
    groups, regions = (1, *shape)[-2:]
    if decision is None and rates is None:
        raise InputError("Give a `decision`, such as `StagedDecision.willekens()`, or `rates`.")
    if decision is not None and not isinstance(decision, StagedDecision):
        raise InputError("`decision` must be a StagedDecision; pass rates as `rates=`.")
    if is_traced(ages):
        raise InputError("`ages` must be known under jit: close over it, or make it static.")
    edges = np.asarray(ages, float)
    if edges.ndim != 1 or len(edges) < 2 or not np.all(np.diff(edges) > 0) or np.isinf(edges).any():
        raise InputError("`ages` must be two or more finite ages, in rising order.")
    like = None if decision is None else decision.attitude_age
    values, leaving, _ = as_floats(utilities=utilities, rates=rates, like=like)
    _check_axes("utilities", values.shape, group=groups, origin=regions, destination=regions)
    if checkable(throw, values):
        axes = ("group", "origin", "destination")
        values = require(
            values, values, lambda x: x < np.inf, "`utilities` must be finite or -inf", axes
        )
        abroad = ~np.eye(regions, dtype=bool)
        message = "Emigrants need a destination abroad whose utility is above -inf"
        values = require(
            values, values, lambda x: ((x > -np.inf) & abroad).any(-1), message, axes[:2]
        )
    if leaving is not None:
        _check_axes("rates", leaving.shape, group=groups, origin=regions, age=len(edges) - 1)
        if checkable(throw, leaving):
            leaving = check_counts("rates", leaving, ("group", "origin", "age"))
    if decision is not None:
        decision = checked(decision, traced=throw)
        for field in dataclasses.fields(decision):
            _check_axes(field.name, getattr(decision, field.name).shape, group=groups)
    even = bool(np.ptp(np.diff(edges)) == 0)
    return _complete(edges.astype(values.dtype), values, leaving, decision, groups, regions, even)


@eqx.filter_jit
def _complete(
    ages: Any,
    utilities: Array,
    rates: Array | None,
    decision: StagedDecision | None,
    groups: int,
    regions: int,
    even: bool,
) -> LifeCourse:
    utilities = jnp.broadcast_to(utilities, (groups, regions, regions))
    destinations = logit(utilities, allowed=~np.eye(regions, dtype=bool), throw=False)
    valid = jnp.all(destinations.sum(-1) > 0)
    if decision is not None:
        decision = jax.tree.map(lambda x: jnp.broadcast_to(x.astype(ages.dtype), groups), decision)
        assert decision is not None
        fields = jnp.stack(jax.tree.leaves(decision))
        valid &= jnp.all((fields >= 0) & (fields < jnp.inf))
        valid &= jnp.all((decision.attitude_share <= 1) & (decision.attitude_sd > 0))
        rates = decision.rates(ages, start_age=ages[0])[:, None] if rates is None else rates
    assert rates is not None
    rates = jnp.broadcast_to(rates, (groups, regions, len(ages) - 1))
    valid &= jnp.all((rates >= 0) & (rates < jnp.inf))
    return LifeCourse(ages, destinations, rates, decision, valid, even)
