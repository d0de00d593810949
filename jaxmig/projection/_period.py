"""One period of a projection.

A rate is level × age profile × destination share, so all cohorts move in one matrix product and
no matrix is built for any of them. Region is the last axis here, which vectorises best.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .. import quota as quotas
from .._numerics import divide, matmul
from ._transfer import Transfer

Persons = Float[Array, "sex age region"]


class Moves(NamedTuple):
    """The migration that a guess at the end population leads to."""

    flows: Array  # [origin, destination], still to be multiplied by `granted`
    granted: Array  # [origin]
    leaving: Array  # emigrants as a share of start + end population, by sex and age
    per_emigrant: Array  # the same for one emigrant, so defined where none leave
    capped: Array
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

    def moves(self, end: Persons) -> Moves:
        both = self.start + end
        surviving = _next_age(self.survival)
        # At this rate, all who start the period in an age group have left or died by its end.
        limit = jnp.where(self.profile > 0, 2 * surviving / (1 + surviving), 0)
        profile = jnp.where(surviving > 0, self.profile, 0)
        size, weight, room = (_total(x) for x in (both, profile * both, limit * both))
        # Dividing by a population that has all but vanished would overflow in the derivative.
        floor = float(jnp.finfo(both.dtype).tiny) ** (1 / 3)
        peopled = (weight > floor) & (room > floor)

        growth = jnp.where(self.is_reference, 1, divide(self.width / 2 * size, self.exposure, 1.0))
        flows = self._asked(jnp.where(growth > floor, growth, 0))
        asked = flows.sum(1)
        short = asked > room
        granted = jnp.where(
            peopled, jnp.where(short, room / jnp.where(short & peopled, asked, 1), 1), 0
        )
        emigrants = granted * asked
        capped, rejected, allocated = asked - emigrants, jnp.zeros_like(asked), jnp.array(True)
        if self.quota is not None:
            allocation = self._allocate(
                granted[:, None] * flows, jnp.maximum(size / 2, 2 * emigrants)
            )
            flows, granted = allocation.flows, jnp.ones_like(granted)
            emigrants, rejected = flows.sum(1), allocation.rejected.sum(0)
            allocated = allocation.converged

        # What an age group cannot supply falls to the others, in proportion to the room they have.
        per_emigrant = profile * jnp.where(peopled, 1 / jnp.where(peopled, weight, 1), 0)
        wanted = emigrants * per_emigrant
        within = jnp.where(wanted > limit, limit, wanted)
        over, spare = _total((wanted - within) * both), _total((limit - within) * both)
        fill = jnp.where(over < spare, over / jnp.where(over < spare, spare, 1), over > 0)
        leaving = within + fill * (limit - within)
        per_emigrant = jnp.where(
            over > 0, leaving / jnp.where(over > 0, emigrants, 1), per_emigrant
        )
        return Moves(flows, granted, leaving, per_emigrant, capped, rejected, allocated)

    def sweep(self, end: Persons) -> Persons:
        """A better end population, from the moves and births that `end` implies."""
        moves = self.moves(end)
        cohorts = _older(moves.per_emigrant * self.start) + moves.per_emigrant * end
        # In the linear model a move is exposed to half of its cohort's mortality.
        half = (1 + self.survival) / 2
        staying = _next_age(self.survival) - _next_age(half) * moves.leaving
        stayers = _older(jnp.where(staying < 0, 0, staying) * self.start)
        born = self.survival * _newborn(self.births(end), end)
        return (stayers + born + half * arrivals(cohorts, moves)) / (1 + half * moves.leaving)

    def without_migration(self) -> Persons:
        return self.survival * (_older(self.start) + _newborn(self.births(self.start), self.start))

    def _asked(self, growth: Float[Array, " region"]) -> Float[Array, "region region"]:
        push, pull = self.emigration * growth[:, None], self.admission * growth
        if isinstance(self.transfer, Transfer):
            # These functions scale with the flow, and so have a derivative where it is zero.
            return self.flows * self.transfer(push, pull)
        # A stand-in for empty corridors spares the user's function from dividing 0 by 0.
        used = self.flows > 0
        flows = jnp.where(used, self.flows, 1)
        return jnp.where(used, self.transfer(flows * push, flows * pull), 0).astype(flows.dtype)

    def _allocate(self, applications: Array, persons: Array) -> "quotas.Allocation":
        shares = divide(applications, persons[:, None])
        preferences = shares + jnp.diag(1 - shares.sum(1))
        return quotas.allocate(persons, preferences, self.quota, **self.quota_options, throw=False)


def arrivals(per_emigrant: Persons, moves: Moves) -> Persons:
    """Immigrants by sex and age, from the make-up of one emigrant of each origin."""
    return matmul(per_emigrant * moves.granted, moves.flows)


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
