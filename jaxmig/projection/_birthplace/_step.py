"""One period of a projection by birthplace.

The person-years of each region, sex and age are a fixed point. They are found by the plain
projection, at the mean rates of those who live there. Each cohort's person-years are then shared
among its birthplaces as the cohort was at the start, which makes every group's moves explicit.
So the large array `[sex, age, birthplace, residence]` takes part in no iteration.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numerics import divide, matmul, off_diagonal
from .._ages import next_age, older, with_youngest
from .._controls import admit, relative, steer
from .._inputs import wanted_net
from .._period import Period, Persons, carried, floor
from .._transfer import Transfer

Cube = Float[Array, "sex age birthplace residence"]
Inputs = dict[str, Array]
_SCHEDULES = ("schedule", "return_schedule", "onward_schedule")


class People(NamedTuple):
    """The natives and the foreign-born, with the two sums of the latter that a period needs."""

    natives: Persons
    abroad: Cube  # zero on the diagonal
    foreign: Persons
    groups: Float[Array, "sex birthplace residence"]

    @classmethod
    def of(cls, natives: Array, abroad: Array) -> "People":
        return cls(natives, abroad, abroad.sum(2), abroad.sum(1))

    @property
    def stocks(self) -> Array:
        return self.groups + _diagonal(self.natives.sum(1))

    @property
    def cube(self) -> Array:
        return self.abroad + _diagonal(self.natives)


class Kinds(NamedTuple):
    """One array for each kind of move."""

    outward: Array
    returning: Array
    onward: Array


def _diagonal(values: Array) -> Array:
    return jnp.where(jnp.eye(values.shape[-1], dtype=bool), values[..., None], 0)


def _share(part: Array, whole: Array) -> Array:
    """`part / whole`, and zero where `whole` is so small that the derivative would overflow."""
    return divide(part, jnp.where(whole > floor(whole), whole, 0))


def _tables(now: Inputs, routes: Array, exposed: Kinds) -> Kinds:
    """Moves `[sex, origin, destination]`, from each group's person-years for each kind of move."""
    moving_on = (now["onward"] * exposed.onward).mT
    return Kinds(
        now["outward"] * exposed.outward[..., None],
        (now["returning"] * exposed.returning).mT,
        routes * matmul(moving_on, jnp.broadcast_to(now["pull"], moving_on.shape)),
    )


def mean_period(
    people: People, now: Inputs, exposure: Array, transfer: Transfer, policy: Any, width: int
) -> Period:
    """The plain period whose rates are the means of those of each region's residents."""
    start, natives = people.natives + people.foreign, people.natives.sum(1)
    tables = _tables(now, now["routes"], Kinds(natives, people.groups, people.groups))
    sizes = (natives, *[people.foreign.sum(1)] * 2)
    members = (people.natives, people.foreign, people.foreign)
    by_sex = len(exposure) == 2
    profile = jnp.zeros_like(start)
    for name, table, size, member in zip(_SCHEDULES, tables, sizes, members, strict=True):
        spread = now[name] * start
        mean = spread.sum(1, keepdims=True) if by_sex else spread.sum((0, 1), keepdims=True)
        whole = start.sum(1, keepdims=True) if by_sex else start.sum((0, 1), keepdims=True)
        moves = table.sum(-1)
        level = _share(moves, size) if by_sex else _share(moves.sum(0), size.sum(0))[None]
        # An age that is empty at the start has only natives, for this purpose.
        mix = jnp.where(start > floor(start), _share(member, start), name == "schedule")
        profile += level[:, None] * now[name] * _share(whole, mean) * mix

    moves, living = sum(tables, jnp.zeros(())), start.sum(1)
    if not by_sex:
        moves, living = moves.sum(0, keepdims=True), living.sum(0, keepdims=True)
    policy = dict(policy)
    if policy.pop("exempt_returns", False):
        policy["exempt"] = jnp.minimum(_share(tables.returning.sum(0), moves.sum(0)), 1)
    return Period(
        start=start,
        profile=jnp.where(profile.sum(1, keepdims=True) > 0, profile, now["schedule"]),
        flows=(moves * _share(exposure, living)[..., None])[:, None],
        exposure=exposure[:, None],
        is_reference=jnp.array(False),
        quota=now.get("quota"),
        quota_options=policy,
        transfer=transfer,
        width=width,
        **{k: now[k] for k in ("survival", "fertility", "sex_ratio", "emigration", "admission")},
    )


class _Exposure(NamedTuple):
    """Person-years weighted by a schedule, for each member of a cohort at the start."""

    cohort: Persons
    early: Persons  # the part that is lived before the cohort leaves its age group
    newborn: Array  # those of all who are born in the period, `[sex, region]`


def _exposure(period: Period, end: Persons, schedule: Array) -> _Exposure:
    both = period.start + end
    schedule = jnp.where(next_age(period.survival) > 0, schedule, 0)
    early = period.width / 2 * schedule * _share(period.total(both), period.total(schedule * both))
    late = next_age(early * _share(end, older(period.start)))
    return _Exposure(early + late, early, (early * end)[:, 0])


def _allowed(
    period: Period, end: Persons, now: Inputs, tables: Kinds
) -> tuple[Array, Array, dict[str, Any]]:
    """The factors on each corridor's returns and on its other moves, and what explains them."""
    growth = period.growth(end)[:, 0]
    push, pull = now["emigration"] * growth[..., None], now["admission"] * growth[:, None]
    factor = divide(period.transfer(push, pull), growth[..., None]) * now.get("adjustment", 1)
    moves = sum(tables, jnp.zeros(()))
    report: dict[str, Any] = {"converged": True, "rejected": jnp.zeros_like(end[0, 0])}
    if (net := wanted_net(now, period.start, period.width)) is not None:
        attraction, report["converged"] = steer((factor * moves).sum(0), net)
        report["adjustment"] = relative(attraction) * now.get("adjustment", 1)
        factor = factor * relative(attraction)
    if period.quota is None:
        return factor, factor, report

    options = dict(period.quota_options)
    exempt = options.pop("exempt", None) is not None
    applications = (factor * (tables.outward + tables.onward if exempt else moves)).sum(0)
    persons = (period.start + end).sum((0, 1)) / 2
    if exempt:
        returning = (factor * tables.returning).sum((0, 2))
        persons = jnp.maximum(persons, 2 * (returning + applications.sum(1))) - returning
    outcome = admit(applications, persons, period.quota, options)
    admitted = factor * divide(outcome.flows, applications, 1.0)
    report["converged"] &= outcome.converged
    report |= {"rejected": outcome.rejected.sum(0), "turned_away": outcome.turned_away}
    return factor if exempt else admitted, admitted, report


def _supplied(wanted: Array, limit: Array) -> Array:
    """The share of the wanted moves that a cohort can make."""
    over = wanted > limit
    return jnp.where(over, limit / jnp.where(over, wanted, 1), 1)


def advance(
    people: People, period: Period, guess: Persons, now: Inputs
) -> tuple[People, dict[str, Any]]:
    """The people at the end, and the events. `guess` is the end of `period`, the mean period."""
    natives, abroad = people.natives, people.abroad
    out, back, on = (_exposure(period, guess, now[name]) for name in _SCHEDULES)
    homeward, further = back.cohort[:, :, None], on.cohort[:, :, None]
    exposed = Kinds(
        (out.cohort * natives).sum(1) + out.newborn,
        (homeward * abroad).sum(1),
        (further * abroad).sum(1),
    )
    asked = _tables(now, now["routes"], exposed)
    on_returns, on_others, report = _allowed(period, guess, now, asked)
    pull = jnp.broadcast_to(now["pull"], people.groups.shape)
    routes = jnp.broadcast_to(now["routes"] * on_others, pull.shape)
    outward, returning = now["outward"] * on_others, now["returning"] * on_returns.mT
    leaving, moving_on = outward.sum(-1), now["onward"] * matmul(pull, routes.mT)

    # A move is exposed to half of its cohort's mortality, as in the plain projection.
    half = (1 + period.survival) / 2
    surviving, limit = next_age(period.survival), next_age(period.survival / half)
    wanted = homeward * returning[:, None] + further * moving_on[:, None]
    able = abroad * _supplied(wanted, limit[:, :, None])
    going_home, going_on = homeward * able, further * able
    able_natives = natives * _supplied(out.cohort * leaving[:, None], limit)
    going_out = out.cohort * able_natives

    returned = (going_home * returning[:, None]).sum(-1)
    sent = (going_on * now["onward"][:, None]).reshape(2, -1, len(outward[0]))
    arriving = matmul(sent, routes).reshape(abroad.shape) * pull[:, None]
    arriving += going_out[..., None] * outward[:, None]
    by_cohort = next_age(half)

    def staying(survival: Array, half: Array, leaving: Array) -> Array:
        return jnp.maximum(survival - half * leaving, 0)

    grown = abroad * staying(surviving[:, :, None], by_cohort[:, :, None], wanted)
    grown += by_cohort[:, :, None] * arriving
    grown_natives = natives * staying(surviving, by_cohort, out.cohort * leaving[:, None])
    grown_natives += by_cohort * returned
    grown_foreign = grown.sum(2)

    births = period.births(with_youngest(guess[:, 0], older(grown_natives + grown_foreign)))
    born, young = period.survival[:, 0] * births, half[:, 0]
    infants = out.newborn * _supplied(out.newborn * leaving, born / young)
    infants_abroad = young[:, None] * infants[..., None] * outward
    # A child who leaves is exposed to half the mortality of each end of the move.
    after = People(
        older(grown_natives, staying(born, young, infants * leaving)),
        older(grown, infants_abroad),
        older(grown_foreign, infants_abroad.sum(1)),
        grown.sum(1) + infants_abroad,
    )

    made = Kinds(going_out.sum(1) + infants, going_home.sum(1), going_on.sum(1))
    flows = _tables(now | {"outward": outward, "returning": returning}, routes, made)
    total = sum(flows, jnp.zeros(()))
    granted = on_others * (asked.outward + asked.onward) + on_returns * asked.returning
    arrivals = flows.outward + matmul(made.onward * now["onward"], routes) * pull
    departures = returning * made.returning + moving_on * made.onward
    end = after.natives + after.foreign

    # Events go by the age at which they happen: before or after a cohort changes its age group.
    movers = Kinds(
        able_natives * leaving[:, None],
        (able * returning[:, None]).sum(2),
        (able * moving_on[:, None]).sum(2),
    )
    early = sum(x.early * n for x, n in zip((out, back, on), movers, strict=True))
    left = sum(x.cohort * n for x, n in zip((out, back, on), movers, strict=True))
    late = older(left - early, infants * leaving)
    came = older(returned + arriving.sum(2), (infants[..., None] * outward).sum(1))
    # A cohort's immigrants are split between its two ages as the emigrants of their origins are.
    destinations = _share(total, total.sum(-1, keepdims=True))[:, None]
    first, second = older(carried(early, destinations)), carried(late, destinations)
    came_late = came * jnp.where(first > 0, _share(second, first + second), 1)
    came_early = carried(early, destinations) * next_age(_share(came - came_late, first))

    dying = (1 - period.survival) / (1 + period.survival)
    deaths = (next_age(dying)[:, :, None] * (abroad + grown)).sum(1)
    deaths += dying[:, 0, None] * infants_abroad
    native_deaths = (next_age(dying) * natives + dying * after.natives).sum(1)
    by_region = {
        "population": end,
        "foreign_born": after.foreign,
        "births": births,
        "deaths": period.deaths(end, births),
        "emigrants": early + late,
        "immigrants": came_early + came_late,
        "person_years": period.person_years(end),
    }
    by_group = {
        "stocks": after.stocks,
        "arrivals": off_diagonal(arrivals) + _diagonal(flows.returning.sum(1)),
        "departures": departures + _diagonal(flows.outward.sum(2)),
        "group_deaths": deaths + _diagonal(native_deaths + dying[:, 0] * births),
    }
    capped = (granted - total).sum((0, 2))
    # What rounding leaves of two equal sums is not a cap.
    rounding = 1e3 * jnp.finfo(capped.dtype).eps * granted.sum((0, 2))
    return after, report | {
        **{name: jnp.moveaxis(x, -1, 0) for name, x in by_region.items()},
        **{name: jnp.moveaxis(x, 0, -1) for name, x in by_group.items()},
        **{name: table.sum(0) for name, table in flows._asdict().items()},
        "flows": total.sum(0),
        "layers": jnp.moveaxis(total, 0, -1)[..., None],
        "capped": jnp.where(capped > rounding, capped, 0),
        "shifted": jnp.zeros_like(capped),
    }
