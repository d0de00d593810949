"""One period of a projection.

A rate is level × age profile × destination share, so all cohorts move in one matrix product and
no matrix is built for any of them. Region is the last axis here, which vectorises best.

Flows that are known by sex or by age come in layers, `[sex, age, origin, destination]` with a size
of 1 where they are not known. Each layer then has a level and destination shares of its own.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics import divide, einsum, matmul
from ._ages import next_age, older, with_youngest
from ._controls import admit
from ._intake import Intake, Recruits, by_cohort, meet
from ._transfer import Transfer

Persons = Float[Array, "sex age region"]
_SAFE = 0.9  # recruits are chosen before the fixed point, which may ask a little more of a cohort


class Moves(NamedTuple):
    """The migration that a guess at the end population leads to."""

    flows: Array  # [(layers,) origin, destination], still to be multiplied by `granted`
    granted: Array  # [(layers,) origin]
    leaving: Array  # emigrants as a share of start + end population, by sex and age
    per_move: Array  # the same for each unit of `flows`, so defined where none leave
    capped: Array
    shifted: Array
    rejected: Array
    turned_away: Array  # [origin, destination], or a zero without quotas
    allocated: Array
    exempt: Array  # the share of each corridor's `flows` who are returning natives
    replaced: Array  # [destination]: the admissions whose place `Period.recruits` take
    to_abroad: Array  # the part of `leaving` that goes to the outside world


class Outside(NamedTuple):
    """Moves from and to the outside world, by age at the move.

    The emigrants are a number and a rate on the person-years. On an axis of size 1 they follow
    the schedule.
    """

    immigrants: Array
    emigrants: Array
    rate: Array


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
    intake: Intake | None = None
    outside: Outside | None = None
    recruited: Array | None = None  # the corridors whose admissions `recruits` replace
    recruits: Recruits | None = None

    def person_years(self, end: Persons) -> Persons:
        return self.width / 2 * (self.start + end)

    def births(self, end: Persons) -> Float[Array, "sex region"]:
        return self._born_to(self.start + end)

    def deaths(self, end: Persons, births: Array) -> Persons:
        """By age at death: each cohort's deaths are split between its two Lexis triangles."""
        dying = (1 - self.survival) / (1 + self.survival)
        newborn = with_youngest(births, jnp.zeros_like(end))
        return next_age(dying) * self.start + dying * (end + newborn)

    def without_migration(self) -> Persons:
        survivors = self.survival * older(self.start)
        return with_youngest(self.survival[:, 0] * self.births(survivors), survivors)

    def total(self, persons: Array) -> Array:
        """The sum over the sexes and ages of each layer."""
        if self.flows.ndim == 2:
            return persons.sum((0, 1))
        return persons.sum([axis for axis in (0, 1) if self.flows.shape[axis] == 1], keepdims=True)

    def growth(self, end: Persons) -> Array:
        """Person-years, relative to those behind the reference flows."""
        growth = divide(self.width / 2 * self.total(self.start + end), self.exposure, 1.0)
        return jnp.where(self.is_reference, 1, jnp.where(growth > floor(end), growth, 0))

    def asked(self, end: Persons) -> Array:
        """The scenario's moves, before caps and quotas."""
        growth = self.growth(end)
        return self._asked(growth, growth)

    def moves(self, end: Persons) -> Moves:
        flows = self.asked(end)
        return self._grant(end, flows, _sent_by(flows))

    def sweep(self, end: Persons) -> Persons:
        """A better end population, from the moves and births that `end` implies."""
        moves = self.moves(end)
        return self._advance(end, moves, self._arriving(end, moves))

    def jacobian(self, end: Persons) -> Callable[[Array], Array]:
        """The derivative of `sweep`, as a linear function."""
        if self.quota is not None or self.flows.ndim > 2 or not isinstance(self.transfer, Transfer):
            return jax.linearize(self.sweep, end)[1]
        # A corridor depends on the growth of its two ends alone. With those two derivatives at
        # hand, applying the Jacobian takes matrix products and forms no table of corridors.
        growth, moves = self.growth(end), self.moves(end)
        sent = _sent(self.start, end, moves)
        by_origin, by_destination = self._slopes(growth)
        drawn = matmul(sent, by_destination)
        # Stored by destination, since the backward pass multiplies by the transposes.
        arriving, pushed = jax.lax.optimization_barrier((moves.flows.T, by_origin.T))

        def nearby(other: Array) -> Array:
            change = self.growth(other) - growth
            asked = moves.flows.sum(1) + change * by_origin.sum(1) + matmul(by_destination, change)
            others = self._grant(other, moves.flows, asked)
            immigrants = (
                einsum("sao,do->sad", _sent(self.start, other, others), arriving)
                + einsum("sao,do->sad", sent * change, pushed)
                + drawn * change
            )
            return self._advance(other, others, immigrants)

        return jax.linearize(nearby, end)[1]

    def sweep_with_feedback(self, end: Persons) -> tuple[Persons, "Feedback"]:
        """`sweep`, and roughly how each region's result depends on the guess for that region."""
        both, growth, moves = self.start + end, self.growth(end), self.moves(end)
        arriving = self._arriving(end, moves)
        new = self._advance(end, moves, arriving)
        by_origin, by_destination = self._slopes(growth)
        moving = ~self.is_reference * growth
        push = divide(moving * _sent_by(by_origin), _sent_by(moves.flows))
        pull = divide(moving * _received_by(by_destination), _received_by(moves.flows))
        half = (1 + self.survival) / 2
        left = older(moves.leaving * self.start) + moves.leaving * new

        def effect(net: Array, total: Array) -> Array:
            change = divide(half * net / (1 + half * moves.leaving), by_region(total))
            return with_youngest(change[:, 0] + self.survival[:, 0] * self._born_to(change), change)

        profile = jnp.broadcast_to(self.profile, both.shape)
        size = effect(pull * arriving - push * left, both)
        return new, Feedback(size, effect(left, profile * both), profile)

    def _born_to(self, persons: Persons) -> Float[Array, "sex region"]:
        born = self.width / 2 * (self.fertility * persons[0]).sum(0)
        girls = born / (1 + self.sex_ratio)
        return jnp.stack([girls, born - girls])

    def _slopes(self, growth: Array) -> tuple[Array, Array]:
        """The derivatives of each corridor by the growth of its origin and of its destination."""
        ones = jnp.ones_like(growth)
        by_origin = jax.jvp(lambda push: self._asked(push, growth), (growth,), (ones,))[1]
        return by_origin, jax.jvp(lambda pull: self._asked(growth, pull), (growth,), (ones,))[1]

    def _asked(self, at_origin: Array, at_destination: Array) -> Array:
        push = self.emigration * at_origin[..., :, None]
        pull = self.admission * at_destination[..., None, :]
        if isinstance(self.transfer, Transfer):
            # These functions scale with the flow, and so have a derivative where it is zero.
            return self.flows * self.transfer(push, pull)
        # A stand-in for empty corridors spares the user's function from dividing 0 by 0.
        used = self.flows > 0
        flows = jnp.where(used, self.flows, 1)
        transfer = self.transfer if flows.ndim == 2 else jax.vmap(jax.vmap(self.transfer))
        return jnp.where(used, transfer(flows * push, flows * pull), 0).astype(flows.dtype)

    def _grant(self, end: Persons, flows: Array, asked: Array) -> Moves:
        """Cap the moves, pass them through the quotas, and give them a sex and an age."""
        both, quota, options = self.start + end, self.quota, self.quota_options
        exempt = jnp.asarray(options.get("exempt", 0), both.dtype)
        if quota is not None and self.intake is not None:
            raised, quota, options = meet(
                self.intake, joined(flows, 2) * (1 - exempt), quota, options
            )
            larger = exempt + (1 - exempt) * raised
            flows, exempt = flows * larger, exempt / larger
            asked, options = _sent_by(flows), options | {"exempt": exempt}
        surviving = next_age(self.survival)
        # At this rate, all who start the period in an age group have left or died by its end.
        limit = jnp.where(self.profile > 0, 2 * surviving / (1 + surviving), 0)
        profile = jnp.where(surviving > 0, self.profile, 0)
        weight, room = self.total(profile * both), self.total(limit * both)
        peopled = (weight > floor(end)) & (room > floor(end))

        granted = _ratio(room, asked, peopled & (asked > room), peopled)
        emigrants = granted * asked
        capped, allocated = asked - emigrants, jnp.array(True)
        rejected, turned_away = jnp.zeros_like(both[0, 0]), jnp.zeros((), both.dtype)
        replaced = rejected
        if quota is not None:
            layers = granted[..., None] * flows
            applications = joined(layers, 2)
            outcome = admit(applications, both.sum((0, 1)) / 2, quota, options)
            flows, returns = outcome.flows, exempt * applications
            if self.recruited is not None:
                replaced = jnp.where(self.recruited, flows - returns, 0).sum(0)
                flows = jnp.where(self.recruited, returns, flows)
            exempt = divide(returns, flows)
            flows = flows if layers.ndim == 2 else layers * divide(flows, applications, 1.0)
            granted, emigrants = jnp.ones_like(granted), flows.sum(-1)
            rejected, turned_away = outcome.rejected.sum(0), outcome.turned_away
            allocated = outcome.converged

        # What an age group cannot supply falls to the others, in proportion to the room they have.
        each = profile * _ratio(1, weight, peopled, 0)
        wanted = emigrants * each
        within = jnp.where(wanted > limit, limit, wanted)
        over = self.total(jnp.where(wanted > limit, wanted - limit, 0) * both)
        spare = room - jnp.where(peopled, emigrants, 0) + over
        leaving = within + _ratio(over, spare, over < spare, over > 0) * (limit - within)
        each = jnp.where(over > 0, leaving * _ratio(1, emigrants, over > 0, 0), each)
        counts = (joined(capped, 1), joined(over, 1), rejected, turned_away)
        to_abroad = self._to_abroad(both, profile, limit - leaving)
        status = (allocated, exempt, replaced, to_abroad)
        return Moves(flows, granted, leaving + to_abroad, each * granted, *counts, *status)

    def _to_abroad(self, both: Persons, profile: Array, room: Persons) -> Array:
        """The emigrants to the outside world, as a share of `both` and no more than `room`."""
        if self.outside is None:
            return jnp.zeros((), both.dtype)
        _, number, rate = self.outside
        sizes = jnp.broadcast_shapes(number.shape, rate.shape)
        free = tuple(axis for axis in (0, 1) if sizes[axis] == 1)
        wanted = number + rate * self.width / 2 * both.sum(free, keepdims=True)
        profile = profile if 1 in free else jnp.ones_like(both)
        weight = (profile * both).sum(free, keepdims=True)
        return jnp.minimum(profile * _ratio(wanted, weight, weight > floor(both), 0), room)

    def spare(self, moves: Moves) -> Persons:
        """The further moves that each cohort can safely make."""
        surviving = next_age(self.survival)
        return self.start * jnp.maximum(2 * surviving / (1 + surviving) - moves.leaving, 0) * _SAFE

    def _arriving(self, end: Persons, moves: Moves) -> Persons:
        """The immigrants, by their age at the end."""
        if moves.flows.ndim == 2 or moves.flows.shape[1] == 1:
            return carried(_sent(self.start, end, moves), moves.flows)
        early = carried(moves.per_move * self.start, moves.flows)
        return older(early) + carried(moves.per_move * end, moves.flows)

    def _advance(self, end: Persons, moves: Moves, immigrants: Persons) -> Persons:
        # In the linear model a move is exposed to half of its cohort's mortality.
        half = (1 + self.survival) / 2
        if self.outside is not None:
            # Half of those who arrive at an age have left that age group by the end of the step.
            immigrants += (self.outside.immigrants + older(self.outside.immigrants)) / 2
        if self.recruits is not None:
            immigrants += older(by_cohort(self.recruits.sum(2) - self.recruits.sum(3)))
        staying = next_age(self.survival) - next_age(half) * moves.leaving
        # At the limit this is zero but for rounding, whose sign must not reach the derivative.
        staying = staying - jax.lax.stop_gradient(jnp.minimum(staying, 0))
        kept = 1 + half * moves.leaving
        new = (older(staying * self.start) + half * immigrants) / kept
        born = self.survival[:, 0] * self.births(with_youngest(end[:, 0], new))
        return with_youngest(new[:, 0] + born / kept[:, 0], new)


class Feedback(NamedTuple):
    """A sweep's change for one more person in a region's guess, and for one more of `profile`."""

    size: Array
    weight: Array
    profile: Array

    def newton(self) -> Callable[[Array], Array]:
        """From the change that a sweep made, what further sweeps would add in the same region.

        With u and v the two responses, that is u x + v y, where x and y solve
        x = Σ (change + u x + v y) and y = Σ profile (change + u x + v y).
        """
        u, v, profile = self
        a, b, c, d = map(by_region, (u, v, profile * u, profile * v))
        # Where the feedback is strong, caps are near and a straight line is no guide.
        mild = (jnp.abs(a) < 0.3) & (jnp.abs(d) < 0.3) & (jnp.abs(b * c) < 0.1)
        determinant = (1 - a) * (1 - d) - b * c
        by_size = jnp.where(mild, ((1 - d) * u + c * v) / determinant, 0)
        by_weight = jnp.where(mild, (b * u + (1 - a) * v) / determinant, 0)
        return lambda x: by_size * by_region(x) + by_weight * by_region(profile * x)


def carried(persons: Array, flows: Array) -> Array:
    """Persons for each unit of `flows`, `[sex, age, origin]`, at their destinations."""
    if flows.ndim == 2:
        return matmul(persons, flows)
    if flows.shape[1] == 1:
        return matmul(persons, flows[:, 0])
    return matmul(persons[:, :, None], flows)[:, :, 0]


def joined(layers: Array, axes: int) -> Array:
    """The sum over all but the last `axes` axes."""
    if layers.ndim == axes:
        return layers
    shape = layers.shape[-axes:]
    return _received_by(layers.reshape(-1, math.prod(shape))).reshape(shape)


def floor(like: Array) -> float:
    """A population below this counts as gone: dividing by it would overflow in the derivative."""
    return float(jnp.finfo(like.dtype).tiny) ** (1 / 3)


# On a CPU, sums take a fraction of the time as products with a vector of ones.
def by_region(persons: Persons) -> Float[Array, " region"]:
    return _received_by(persons.reshape(-1, persons.shape[-1]))


def _sent_by(flows: Array) -> Array:
    return matmul(flows, jnp.ones(flows.shape[-1], flows.dtype))


def _received_by(flows: Array) -> Array:
    return matmul(jnp.ones(flows.shape[-2], flows.dtype), flows)


def _sent(start: Persons, end: Persons, moves: Moves) -> Persons:
    """The emigrants for each unit of `moves.flows`, by their age at the end."""
    return older(moves.per_move * start) + moves.per_move * end


def _ratio(top: Any, bottom: Array, where: Array, otherwise: Any) -> Array:
    return jnp.where(where, top / jnp.where(where, bottom, 1), otherwise)
