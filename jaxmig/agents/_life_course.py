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
from .._numerics import divide
from ..choice import logit
from ._decision import StagedDecision, checked
from ._hazard import Hazard, age_group

AGES = tuple(range(15, 51))


class Policy(eqx.Module):
    """What a change in the opportunities to leave does, beyond the `destinations` and `rates`.

    Attributes:
        lift: The factor on the rate at which opportunities arrive, from all destinations together.
        usual: The destination probabilities without the policy.
    """

    lift: Float[Array, "... group origin"]
    usual: Float[Array, "... group origin destination"]


class LifeCourse(eqx.Module):
    """Checked parameters, each with all its axes. `destinations` and `rates` include any policy."""

    ages: Float[Array, "... edge"]
    destinations: Float[Array, "... group origin destination"]
    rates: Float[Array, "... group origin age"]
    decision: StagedDecision | None
    policy: Policy | None
    mortality: Float[Array, "... group origin age"] | None
    valid: Bool[Array, "..."]
    even: bool = eqx.field(static=True)

    @property
    def leaving(self) -> Hazard:
        return Hazard.of(self.ages, self.rates, self.even)

    @property
    def dying(self) -> Hazard | None:
        return None if self.mortality is None else Hazard.of(self.ages, self.mortality, self.even)

    def interval(self, age: Array) -> Array:
        """The age group of an exact age."""
        return age_group(self.ages, age, self.even)

    def stratum(self, group: Array, place: Array) -> Array:
        """The row of a group and a place, in a table whose first two axes are flattened."""
        return group.astype(jnp.int32) * self.destinations.shape[-1] + place


def by_origin(decision: StagedDecision, policy: Policy | None) -> StagedDecision:
    """The decision with fields `[group, origin]`. Without a policy, one origin stands for all."""
    decision = jax.tree.map(lambda x: x[:, None], decision)
    if policy is None:
        return decision
    return eqx.tree_at(lambda x: x.departure_rate, decision, decision.departure_rate * policy.lift)


def _check_axes(name: str, shape: tuple[int, ...], **sizes: int) -> None:
    wanted = tuple(sizes.values())
    if len(shape) > len(wanted) or any(
        got not in (1, size) for got, size in zip(shape[::-1], wanted[::-1], strict=False)
    ):
        axes = ", ".join(f"{axis}: {size}" for axis, size in sizes.items())
        raise InputError(f"`{name}` has shape {shape}, which does not broadcast to [{axes}].")


def age_bounds(ages: Numbers) -> np.ndarray:
    """The bounds of the age groups, checked."""
    if is_traced(ages):
        raise InputError("`ages` must be known under jit: close over it, or make it static.")
    edges = np.asarray(ages, float)
    if edges.ndim != 1 or len(edges) < 2 or not np.all(np.diff(edges) > 0) or np.isinf(edges).any():
        raise InputError("`ages` must be two or more finite ages, in rising order.")
    return edges


def _checked(name: str, value: Array | None, throw: bool, **sizes: int) -> Array | None:
    """Rates or factors, which must broadcast to `sizes`, be finite and not be negative."""
    if value is None:
        return None
    _check_axes(name, value.shape, **sizes)
    return check_counts(name, value, tuple(sizes)) if checkable(throw, value) else value


def life_course(
    shape: tuple[int, ...],
    utilities: Numbers,
    decision: StagedDecision | None,
    *,
    rates: Numbers | None,
    opportunities: Numbers | None,
    mortality: Numbers | None,
    ages: Numbers,
    throw: bool,
) -> LifeCourse:
    """Check the arguments that the simulation and its closed form share."""
    groups, regions = (1, *shape)[-2:]
    if decision is None and rates is None:
        raise InputError("Give a `decision`, such as `StagedDecision.willekens()`, or `rates`.")
    if decision is not None and not isinstance(decision, StagedDecision):
        raise InputError("`decision` must be a StagedDecision; pass rates as `rates=`.")
    edges = age_bounds(ages)
    like = None if decision is None else decision.attitude_age
    values, leaving, factors, dying, _ = as_floats(
        utilities=utilities,
        rates=rates,
        opportunities=opportunities,
        mortality=mortality,
        like=like,
    )
    by_pair = {"group": groups, "origin": regions, "destination": regions}
    _check_axes("utilities", values.shape, **by_pair)
    if checkable(throw, values):
        axes = tuple(by_pair)
        values = require(
            values, values, lambda x: x < np.inf, "`utilities` must be finite or -inf", axes
        )
        abroad = ~np.eye(regions, dtype=bool)
        message = "Emigrants need a destination abroad whose utility is above -inf"
        values = require(
            values, values, lambda x: ((x > -np.inf) & abroad).any(-1), message, axes[:2]
        )
    leaving = _checked("rates", leaving, throw, group=groups, origin=regions, age=len(edges) - 1)
    dying = _checked("mortality", dying, throw, group=groups, residence=regions, age=len(edges) - 1)
    factors = _checked("opportunities", factors, throw, **by_pair)
    if decision is not None:
        decision = checked(decision, traced=throw)
        for field in dataclasses.fields(decision):
            _check_axes(field.name, getattr(decision, field.name).shape, group=groups)
    even = bool(np.ptp(np.diff(edges)) == 0)
    edges = edges.astype(values.dtype)
    return _complete(edges, values, leaving, decision, factors, dying, (groups, regions), even)


def _with_opportunities(usual: Array, factors: Array) -> tuple[Array, Policy]:
    """The destination probabilities where each destination scales the opportunities it offers.

    The offers are competing risks: lift[i] = Σ_j usual[i, j] factors[i, j], and the first offer
    comes from j with the probability usual[i, j] factors[i, j] / lift[i].
    """
    offers = usual * factors
    # Dividing by the rounded sum of `usual` leaves factors of 1 without any effect.
    lift = divide(offers.sum(-1), usual.sum(-1))
    anywhere = lift[..., None] > 0
    return jnp.where(anywhere, divide(offers, lift[..., None]), usual), Policy(lift, usual)


@eqx.filter_jit
def _complete(
    ages: Any,
    utilities: Array,
    rates: Array | None,
    decision: StagedDecision | None,
    opportunities: Array | None,
    mortality: Array | None,
    strata: tuple[int, int],
    even: bool,
) -> LifeCourse:
    groups, regions = strata
    utilities = jnp.broadcast_to(utilities, (groups, regions, regions))
    destinations = logit(utilities, allowed=~np.eye(regions, dtype=bool), throw=False)
    valid = jnp.all(destinations.sum(-1) > 0)
    policy = None
    if opportunities is not None:
        destinations, policy = _with_opportunities(destinations, opportunities)
        rates = None if rates is None else rates * policy.lift[..., None]
    if decision is not None:
        decision = jax.tree.map(lambda x: jnp.broadcast_to(x.astype(ages.dtype), groups), decision)
        assert decision is not None
        valid &= jnp.all((decision.attitude_share <= 1) & (decision.attitude_sd > 0))
        if rates is None:
            rates = by_origin(decision, policy).rates(ages, start_age=ages[0])
    assert rates is not None
    for values in jax.tree.leaves((decision, rates, opportunities, mortality)):
        valid &= jnp.all((values >= 0) & (values < jnp.inf))
    by_age = (groups, regions, len(ages) - 1)
    rates = jnp.broadcast_to(rates, by_age)
    mortality = None if mortality is None else jnp.broadcast_to(mortality, by_age)
    return LifeCourse(ages, destinations, rates, decision, policy, mortality, valid, even)
