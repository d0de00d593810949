"""One period of a projection.

A rate is level × age profile × destination share, so all cohorts move in one matrix product and
no matrix is built for any of them. Region is the last axis here, which vectorises best.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .. import quota as quotas
from .._numerics import divide, einsum, matmul
from ._transfer import Transfer

Persons = Float[Array, "sex age region"]


class Moves(NamedTuple):
    """The migration that a guess at the end population leads to."""

    flows: Array  # [origin, destination], still to be multiplied by `granted`
    granted: Array  # [origin]
    leaving: Array  # emigrants as a share of start + end population, by sex and age
    per_move: Array  # the same for each unit of `flows`, so defined where none leave
    capped: Array
    shifted: Array
    rejected: Array
    allocated: Array


class Period(eqx.Module):
    """A period's inputs. Arrays may have axes of size 1 that broadcast."""

    start: Array
    survival: Array  # by age at the end
    fertility: Array  # [age, region]
    sex_ratio: Array
    profile: Array
    flows: Array
    emigration: Array
    admission: Array
    exposure: Array
    is_reference: Array  # whether the period's own person-years stand in for `exposure`
    quota: Array | None
    quota_options: dict[str, Any]
    transfer: Transfer | Callable[[Array, Array], Array]
    width: int = eqx.field(static=True)

    def person_years(self, end: Persons) -> Persons:
        return self.width / 2 * (self.start + end)

    def births(self, end: Persons) -> Float[Array, "sex region"]:
        born = self.width / 2 * (self.fertility * (self.start[0] + end[0])).sum(0)
        girls = born / (1 + self.sex_ratio)
        return jnp.stack([girls, born - girls])

    def deaths(self, end: Persons) -> Persons:
        """By age at death: each cohort's deaths are split between its two Lexis triangles."""
        dying = (1 - self.survival) / (1 + self.survival)
        return _next_age(dying) * self.start + dying * (end + _newborn(self.births(end), end))

    def without_migration(self) -> Persons:
        return self.survival * (_older(self.start) + _newborn(self.births(self.start), self.start))

    def moves(self, end: Persons) -> Moves:
        growth = self._growth(end)
        flows = self._asked(growth, growth)
        return self._grant(end, flows, flows.sum(1))

    def sweep(self, end: Persons) -> Persons:
        """A better end population, from the moves and births that `end` implies."""
        moves = self.moves(end)
        return self._advance(end, moves, matmul(self._sent(end, moves), moves.flows))

    def jacobian(self, end: Persons) -> Callable[[Array], Array]:
        """The derivative of `sweep`, as a linear function."""
        if self.quota is not None or not isinstance(self.transfer, Transfer):
            return jax.linearize(self.sweep, end)[1]
        # A corridor depends on the growth of its two ends alone. With those two derivatives at
        # hand, applying the Jacobian takes matrix products and forms no table of corridors.
        growth, moves = self._growth(end), self.moves(end)
        sent, ones = self._sent(end, moves), jnp.ones_like(growth)
        by_origin = jax.jvp(lambda push: self._asked(push, growth), (growth,), (ones,))[1]
        by_destination = jax.jvp(lambda pull: self._asked(growth, pull), (growth,), (ones,))[1]
        drawn = matmul(sent, by_destination)
        # Stored by destination, since the backward pass multiplies by the transposes.
        arriving, pushed = jax.lax.optimization_barrier((moves.flows.T, by_origin.T))

        def nearby(other: Array) -> Array:
            change = self._growth(other) - growth
            asked = moves.flows.sum(1) + change * by_origin.sum(1) + matmul(by_destination, change)
            others = self._grant(other, moves.flows, asked)
            immigrants = (
                einsum("sao,do->sad", self._sent(other, others), arriving)
                + einsum("sao,do->sad", sent * change, pushed)
                + drawn * change
            )
            return self._advance(other, others, immigrants)

        return jax.linearize(nearby, end)[1]

    def _growth(self, end: Persons) -> Float[Array, " region"]:
        """Person-years, relative to those behind the reference flows."""
        growth = divide(self.width / 2 * _total(self.start + end), self.exposure, 1.0)
        return jnp.where(self.is_reference, 1, jnp.where(growth > _floor(end), growth, 0))

    def _asked(self, at_origin: Array, at_destination: Array) -> Float[Array, "region region"]:
        push, pull = self.emigration * at_origin[:, None], self.admission * at_destination
        if isinstance(self.transfer, Transfer):
            # These functions scale with the flow, and so have a derivative where it is zero.
            return self.flows * self.transfer(push, pull)
        # A stand-in for empty corridors spares the user's function from dividing 0 by 0.
        used = self.flows > 0
        flows = jnp.where(used, self.flows, 1)
        return jnp.where(used, self.transfer(flows * push, flows * pull), 0).astype(flows.dtype)

    def _grant(self, end: Persons, flows: Array, asked: Array) -> Moves:
        """Cap the moves, pass them through the quotas, and give them a sex and an age."""
        both = self.start + end
        surviving = _next_age(self.survival)
        # At this rate, all who start the period in an age group have left or died by its end.
        limit = jnp.where(self.profile > 0, 2 * surviving / (1 + surviving), 0)
        profile = jnp.where(surviving > 0, self.profile, 0)
        weight, room = _total(profile * both), _total(limit * both)
        peopled = (weight > _floor(end)) & (room > _floor(end))

        granted = _ratio(room, asked, peopled & (asked > room), peopled)
        emigrants = granted * asked
        capped, rejected, allocated = asked - emigrants, jnp.zeros_like(asked), jnp.array(True)
        if self.quota is not None:
            at_risk = jnp.maximum(_total(both) / 2, 2 * emigrants)
            allocation = self._allocate(granted[:, None] * flows, at_risk, self.quota)
            flows, granted = allocation.flows, jnp.ones_like(granted)
            emigrants, rejected = flows.sum(1), allocation.rejected.sum(0)
            allocated = allocation.converged

        # What an age group cannot supply falls to the others, in proportion to the room they have.
        each = profile * _ratio(1, weight, peopled, 0)
        wanted = emigrants * each
        within = jnp.where(wanted > limit, limit, wanted)
        over = _total(jnp.where(wanted > limit, wanted - limit, 0) * both)
        spare = _total((limit - within) * both)
        leaving = within + _ratio(over, spare, over < spare, over > 0) * (limit - within)
        each = jnp.where(over > 0, leaving * _ratio(1, emigrants, over > 0, 0), each)
        return Moves(flows, granted, leaving, each * granted, capped, over, rejected, allocated)

    def _sent(self, end: Persons, moves: Moves) -> Persons:
        """The emigrants for each unit of `moves.flows`, by their age at the end."""
        return _older(moves.per_move * self.start) + moves.per_move * end

    def _advance(self, end: Persons, moves: Moves, immigrants: Persons) -> Persons:
        # In the linear model a move is exposed to half of its cohort's mortality.
        half = (1 + self.survival) / 2
        staying = _next_age(self.survival) - _next_age(half) * moves.leaving
        # At the limit this is zero but for rounding, whose sign must not reach the derivative.
        staying = staying - jax.lax.stop_gradient(jnp.minimum(staying, 0))
        stayers = _older(staying * self.start)
        born = self.survival * _newborn(self.births(end), end)
        return (stayers + born + half * immigrants) / (1 + half * moves.leaving)

    def _allocate(self, applications: Array, persons: Array, quota: Array) -> "quotas.Allocation":
        shares = divide(applications, persons[:, None])
        preferences = shares + jnp.diag(1 - shares.sum(1))
        return quotas.allocate(persons, preferences, quota, **self.quota_options, throw=False)


def _floor(like: Array) -> float:
    """A population below this counts as gone: dividing by it would overflow in the derivative."""
    return float(jnp.finfo(like.dtype).tiny) ** (1 / 3)


def _ratio(top: Any, bottom: Array, where: Array, otherwise: Any) -> Array:
    return jnp.where(where, top / jnp.where(where, bottom, 1), otherwise)


def _total(persons: Array) -> Array:
    return persons.sum((0, 1))


def _older(persons: Persons) -> Persons:
    """Those of each age at the start, by their age at the end."""
    oldest = persons[:, -2:-1] + persons[:, -1:]
    return jnp.concatenate([jnp.zeros_like(oldest), persons[:, :-2], oldest], axis=1)


def _next_age(by_end_age: Array) -> Array:
    """A cohort's value, by its age at the start."""
    return jnp.concatenate([by_end_age[:, 1:], by_end_age[:, -1:]], axis=1)


def _newborn(births: Array, like: Persons) -> Persons:
    return jnp.where(jnp.arange(like.shape[1])[:, None] == 0, births[:, None], 0)
