"""Who moves in one period: each group's exposure, the factors on its rates, and the caps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics import divide, matmul
from .._ages import next_age, older
from .._controls import Steered, admit, balanced, relative, steer
from .._inputs import wanted_net
from .._intake import has_mix, intake_of, limited_moves, meet
from .._period import Period, Persons, floor
from ._groups import (
    SCHEDULES,
    Groups,
    Inputs,
    Kinds,
    People,
    Rules,
    age_by_age,
    both_sexes,
    share,
    tables_of,
)

_ROUNDS = 6
_STRONGEST = 300.0  # a net that needs more attraction than this asks for people who are not there
_KEENEST = 4.0  # under crude rates, how much more often an old group's young members may move
_SETTLED = 0.03  # after a round that changes no attraction by more, one more is enough


class Exposure(NamedTuple):
    """Person-years weighted by a schedule, for each member of a cohort at the start."""

    cohort: Persons
    early: Persons  # the part that is lived before the cohort leaves its age group
    newborn: Array  # those of all who are born in the period, `[sex, region]`

    @classmethod
    def of(cls, period: Period, end: Persons, schedule: Array) -> "Exposure":
        both = period.start + end
        schedule = jnp.where(next_age(period.survival) > 0, schedule, 0)
        level = share(period.total(both), period.total(schedule * both))
        early = period.width / 2 * level * schedule
        late = next_age(early * share(end, older(period.start)))
        return cls(early + late, early, (early * end)[:, 0])


class Rates(NamedTuple):
    """A period's rates with the factors on its corridors, and what they ask of each cohort."""

    now: Inputs
    leaving: Array  # natives, to anywhere: `[sex, region]`
    moving_on: Array  # to anywhere: `[sex, birthplace, residence]`
    of_natives: Persons  # moves for each member of a cohort


class Cohort(NamedTuple):
    """The exposures and the limit of one age of the foreign-born, `[sex, 1, residence]`."""

    back: Array
    on: Array
    limit: Array

    def wanted(self, rates: Rates) -> Groups:
        """The moves for each member."""
        return self.back * rates.now["returning"] + self.on * rates.moving_on

    def able(self, abroad: Groups, rates: Rates) -> Groups:
        """The groups, made smaller where the rates ask for more moves than they can make."""
        return abroad * supplied(self.wanted(rates), self.limit)


class AtRisk(NamedTuple):
    """A period's people and their exposure to each kind of move."""

    people: People
    out: Exposure
    back: Exposure
    on: Exposure
    limit: Persons  # the moves for each member at which a cohort is gone by the end

    @classmethod
    def of(cls, people: People, period: Period, end: Persons, now: Inputs) -> "AtRisk":
        out, back, on = (Exposure.of(period, end, now[name]) for name in SCHEDULES)
        return cls(people, out, back, on, next_age(2 * period.survival / (1 + period.survival)))

    @property
    def cohorts(self) -> Cohort:
        return Cohort(*(x[:, :, None] for x in (self.back.cohort, self.on.cohort, self.limit)))

    def exposed(
        self, natives: Persons, part: Callable[[Groups, Cohort], Groups], newborn: Array | float
    ) -> Kinds:
        """The person-years of these natives, and of a `part` of each cohort of the foreign-born."""

        def visit(abroad: Groups, cohort: Cohort) -> Any:
            members = part(abroad, cohort)
            return (cohort.back * members, cohort.on * members), None

        others, _ = age_by_age(visit, self.people.abroad, self.cohorts)
        return Kinds((self.out.cohort * natives).sum(1) + newborn, *others)

    def from_crude(self, now: Inputs, exposed: Kinds, width: int) -> Inputs:
        """The rates that give each group the moves of these crude ones."""
        members = (self.people.natives.sum(1), self.people.groups, self.people.groups)
        found = dict(now)
        for name, size, years in zip(
            ("outward", "returning", "onward"), members, exposed, strict=True
        ):
            if len(now[name]) == 1:
                size, years = both_sexes(size)[None], both_sexes(years)[None]
            factor = jnp.where(years > floor(years), share(width * size, years), 1)
            factor = jnp.minimum(factor, _KEENEST)
            found[name] = now[name] * (factor[..., None] if name == "outward" else factor)
        return found

    def rates(self, now: Inputs, on_returns: Array, on_others: Array) -> Rates:
        shape = self.people.groups.shape
        outward, returning = now["outward"] * on_others, now["returning"] * on_returns.mT
        routes = jnp.broadcast_to(now["routes"] * on_others, shape)
        leaving = outward.sum(-1)
        moving_on = now["onward"] * matmul(jnp.broadcast_to(now["pull"], shape), routes.mT)
        return Rates(
            now | {"outward": outward, "returning": returning, "routes": routes},
            leaving,
            moving_on,
            self.out.cohort * leaving[:, None],
        )

    def able(self, rates: Rates) -> Persons:
        """The natives, made fewer where the rates ask for more moves than they can make."""
        return self.people.natives * supplied(rates.of_natives, self.limit)


def supplied(wanted: Array, limit: Array) -> Array:
    """The share of the wanted moves that a cohort can make."""
    over = wanted > limit
    return jnp.where(over, limit / jnp.where(over, wanted, 1), 1)


def _bounded(attraction: Array) -> Array:
    return jnp.clip(attraction, 1 / _STRONGEST, _STRONGEST)


class _Steering(NamedTuple):
    """The search for the attraction at which the moves that can be made have this net migration.

    Cohorts that run out make a fixed number of moves, and the others make up the rest. That can
    exhaust more of them, so it is repeated.
    """

    risk: AtRisk
    now: Inputs
    factor: Array
    net: Array

    def again(self, attraction: Array) -> Steered:
        risk, factor = self.risk, self.factor * relative(attraction)
        rates = risk.rates(self.now, factor, factor)
        gone = rates.of_natives > risk.limit

        def exhausted(abroad: Groups, cohort: Cohort) -> Groups:
            return cohort.able(abroad, rates) * (cohort.wanted(rates) > cohort.limit)

        def others(abroad: Groups, cohort: Cohort) -> Groups:
            return abroad * (cohort.wanted(rates) <= cohort.limit)

        parts = (
            risk.exposed(risk.able(rates) * gone, exhausted, 0.0),
            risk.exposed(risk.people.natives * ~gone, others, risk.out.newborn),
        )
        fixed, free = (both_sexes(tables_of(rates.now, part).total) for part in parts)
        change, found = steer(free, self.net - fixed.sum(0) + fixed.sum(1))
        return Steered(_bounded(attraction * change), found)

    def repeated(self, more: int) -> Steered:
        """The rounds until the attraction has settled, and then 0 or 1 `more`."""

        def round_(state: Any) -> Any:
            before, changes, rounds = state
            new = self.again(before.attraction)
            change = jnp.abs(jnp.log(new.attraction / before.attraction)).max()
            return new, (change, changes[0]), rounds + 1

        ones, unknown = jnp.ones_like(self.net), jnp.full((), jnp.inf, self.net.dtype)
        return jax.lax.while_loop(
            lambda state: (state[1][more] > _SETTLED) & (state[2] < _ROUNDS + more),
            round_,
            (Steered(ones, jnp.array(False)), (unknown, unknown), jnp.int32(0)),
        )[0]


@eqx.filter_custom_jvp
def _steer(steering: _Steering) -> Steered:
    """Only the last round is differentiated. Without derivatives it need not be compiled apart."""
    return steering.repeated(1)


@_steer.def_jvp
def _by_last_round(primals: tuple[_Steering], tangents: Any) -> tuple[Steered, Any]:
    near = jax.lax.stop_gradient(primals[0]).repeated(0).attraction
    return eqx.filter_jvp(lambda steering: steering.again(near), primals, tangents)


class Granted(NamedTuple):
    """The factors on each corridor's returns and on its other moves, and what explains them.

    With an intake or a mix, `owed` is each destination's admissions through the `open` corridors.
    """

    on_returns: Array
    on_others: Array
    report: dict[str, Any]
    owed: Array | None = None
    open: Array | bool = True


def _under_quotas(
    factor: Array, asked: Kinds, persons: Array, now: Inputs, rules: Rules
) -> Granted:
    """`factor`, after the intakes and the quotas."""
    returns, others = (
        both_sexes(factor * x) for x in (asked.returning, asked.outward + asked.onward)
    )
    quota, options, exempt = now["quota"], rules.options, jnp.asarray(rules.exempt)
    raised, intake = jnp.ones_like(others), intake_of(now)
    if intake is not None:
        raised, quota, options = meet(intake, others, quota, options)
        exempt = exempt | intake.is_set
    applications = others * raised + jnp.where(exempt, 0, returns)
    persons = persons - jnp.where(exempt, returns, 0).sum(1)
    outcome = admit(applications, persons, quota, options)
    admitted = divide(outcome.flows, applications, 1.0)
    report = {
        "converged": outcome.converged,
        "rejected": outcome.rejected.sum(0),
        "turned_away": outcome.turned_away,
    }
    granted = Granted(factor * jnp.where(exempt, 1, admitted), factor * raised * admitted, report)
    if intake is None and "mix" not in now:
        return granted

    limited = limited_moves(len(others), options)
    own_quota = jnp.isfinite(now["quota"]) if quota.ndim == 2 else jnp.zeros_like(limited)
    open_, arrivals = limited & ~own_quota, others * raised * admitted
    owed = jnp.zeros_like(persons)
    if "mix" in now:
        mixed = has_mix(now["mix"])
        owed = jnp.where(mixed & open_, arrivals, 0).sum(0)
        granted = granted._replace(on_others=jnp.where(mixed & open_, 0, granted.on_others))
    if intake is not None:
        left = intake.from_outside(arrivals, limited) - (arrivals * (limited & own_quota)).sum(0)
        owed = jnp.where(intake.is_set, jnp.where(left < 0, 0, left), owed)
    return granted._replace(owed=owed, open=open_)


def factors(
    risk: AtRisk, period: Period, end: Persons, now: Inputs, asked: Kinds, rules: Rules
) -> tuple[Array, Granted]:
    """The factor on each corridor before any quota, and what the quotas make of it."""
    growth = period.growth(end)[:, 0]
    push, pull = now["emigration"] * growth[..., None], now["admission"] * growth[:, None]
    factor = divide(period.transfer(push, pull), growth[..., None]) * now.get("adjustment", 1)
    report: dict[str, Any] = {"converged": True, "rejected": jnp.zeros_like(end[0, 0])}
    if (net := wanted_net(now, period.start, period.width)) is not None:
        table = both_sexes(factor * asked.total)
        if "net" in now:
            found = _steer(_Steering(risk, now, factor, balanced(table, net)))
        else:
            found = steer(table, net)
        attraction, report["converged"] = _bounded(found.attraction), found.converged
        report["adjustment"] = relative(attraction) * now.get("adjustment", 1)
        factor = factor * relative(attraction)
    if "quota" not in now:
        return factor, Granted(factor, factor, report)
    granted = _under_quotas(factor, asked, (period.start + end).sum((0, 1)) / 2, now, rules)
    converged = report["converged"] & granted.report["converged"]
    return factor, granted._replace(report=report | granted.report | {"converged": converged})
