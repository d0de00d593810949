"""One period of a projection by birthplace.

The person-years of each region, sex and age are a fixed point. They are found by the plain
projection, at the mean rates of those who live there. Each cohort's person-years are then shared
among its birthplaces as the cohort was at the start, which makes every group's moves explicit.
So the large array `[age, sex, birthplace, residence]` takes part in no iteration.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics import matmul, off_diagonal
from .._ages import next_age, older, with_youngest
from .._intake import by_cohort
from .._period import Period, Persons, carried
from ._admitting import barring, chosen, making_up
from ._groups import (
    Cube,
    Groups,
    Inputs,
    Kinds,
    People,
    Rules,
    age_by_age,
    all_ages,
    both_sexes,
    diagonal,
    share,
    tables_of,
)
from ._moves import AtRisk, Cohort, Granted, Rates, factors, supplied


class _Foreign(NamedTuple):
    """The foreign-born after a period's moves, by their age at the start."""

    grown: Cube
    groups: Groups  # at all ages
    deaths: Groups
    back: Groups  # the person-years of those who are able to move, for each kind of move
    on: Groups
    by_region: Persons
    arriving: Persons  # without recruits
    home: Persons  # those who have returned, by birthplace
    returning: Persons  # moves for each person-year, by residence
    moving_on: Persons


def _grown(persons: Array, survival: Array, leaving: Array, arriving: Array | float) -> Array:
    # A move is exposed to half of its cohort's mortality, as in the plain projection.
    half = (1 + survival) / 2
    return persons * jnp.maximum(survival - half * leaving, 0) + half * arriving


def _move_abroad(
    risk: AtRisk, rates: Rates, leavers: Persons, surviving: Array, recruits: Array | None
) -> _Foreign:
    """All the work on the large array, once the rates are final. `recruits` are by cohort."""
    now = rates.now

    def visit(abroad: Groups, cohort: Cohort, leavers: Array, survival: Array, more: Any) -> Any:
        able, survival = cohort.able(abroad, rates), survival[:, None]
        back, sent = able * now["returning"], cohort.on * able * now["onward"]
        arriving = leavers[..., None] * now["outward"] + matmul(sent, now["routes"]) * now["pull"]
        come = arriving if more is None else arriving + more
        grown = _grown(abroad, survival, cohort.wanted(rates), come)
        deaths = (1 - survival) / (1 + survival) * (abroad + grown)
        home, on = (cohort.back * back).sum(2), able * rates.moving_on
        totals = grown, deaths, cohort.back * able, cohort.on * able
        return totals, (grown, grown.sum(1), arriving.sum(1), home, back.sum(1), on.sum(1))

    by_age = risk.cohorts, leavers, surviving, recruits
    totals, (grown, *sums) = age_by_age(visit, risk.people.abroad, *by_age)
    return _Foreign(grown, *totals, *(x.swapaxes(0, 1) for x in sums))


def _by_age_at_move(
    risk: AtRisk, movers: Kinds, infants: Array, came: Persons, flows: Array
) -> tuple[Persons, Persons]:
    """Emigrants and immigrants by their age when they move.

    `movers` are moves for each person-year, by age at the start, and `came` is by age at the end.
    A cohort's immigrants are split between its two ages as the emigrants of their origins are.
    """
    kinds = list(zip((risk.out, risk.back, risk.on), movers, strict=True))
    early = sum((exposure.early * moves for exposure, moves in kinds), jnp.zeros_like(came))
    late = older(sum(exposure.cohort * moves for exposure, moves in kinds) - early, infants)
    destinations = share(flows, flows.sum(-1, keepdims=True))[:, None]
    sent_early, sent_late = carried(early, destinations), carried(late, destinations)
    first = older(sent_early)
    came_late = came * jnp.where(first > 0, share(sent_late, first + sent_late), 1)
    return early + late, came_late + sent_early * next_age(share(came - came_late, first))


def _granted(
    risk: AtRisk, period: Period, guess: Persons, now: Inputs, rules: Rules
) -> tuple[Inputs, Kinds, Granted]:
    """The rates at which people apply, their applications, and what the policy grants of them."""
    exposed = risk.exposed(risk.people.natives, lambda abroad, _: abroad, risk.out.newborn)
    if rules.crude:
        now = risk.from_crude(now, exposed, period.width)
    barred = None
    if "barred" in now:
        now, barred = barring(now, exposed, rules)
    asked = tables_of(now, exposed)
    factor, granted = factors(risk, period, guess, now, asked, rules)
    if barred is not None:
        refused = both_sexes(factor * barred)
        granted.report["turned_away"] += refused
        granted.report["rejected"] += refused.sum(0)
    return now, asked, granted


def advance(
    people: People, period: Period, guess: Persons, now: Inputs, rules: Rules
) -> tuple[People, dict[str, Any]]:
    """The people at the end, and the events. `guess` is the end of `period`, the mean period."""
    risk = AtRisk.of(people, period, guess, now)
    now, asked, granted = _granted(risk, period, guess, now, rules)
    rates = risk.rates(now, granted.on_returns, granted.on_others)
    natives = risk.able(rates)
    if granted.owed is not None:
        rates = making_up(risk, rates, granted)
    recruits = chosen(risk, rates, granted, asked) if "mix" in now else None
    joining = None if recruits is None else by_cohort(recruits)
    surviving, young, now = next_age(period.survival), period.survival[:, 0], rates.now
    leavers = risk.out.cohort * natives
    others = _move_abroad(risk, rates, leavers, surviving, joining)
    home = others.home if joining is None else others.home - joining.sum(-1)
    grown_natives = _grown(people.natives, surviving, rates.of_natives, home)
    grown_unknown = people.unknown * surviving

    adults = older(grown_natives + others.by_region + grown_unknown)
    births = period.births(with_youngest(guess[:, 0], adults))
    most = 2 * young / (1 + young) * births
    infants = risk.out.newborn * supplied(risk.out.newborn * rates.leaving, most)
    infants_out, infants_in = infants * rates.leaving, infants[..., None] * now["outward"]
    infants_abroad = (1 + young[:, None]) / 2 * infants_in
    after = People(
        older(grown_natives, _grown(births, young, share(infants_out, births), 0.0)),
        older(others.grown[None], infants_abroad[None])[0],
        older(others.by_region, infants_abroad.sum(1)),
        others.groups + infants_abroad,
        older(grown_unknown),
    )

    made = Kinds(leavers.sum(1) + infants, others.back, others.on)
    flows, end = tables_of(now, made), after.everybody
    movers = Kinds(natives * rates.leaving[:, None], others.returning, others.moving_on)
    came = older(others.home + others.arriving, infants_in.sum(1))
    emigrants, immigrants = _by_age_at_move(risk, movers, infants_out, came, flows.total)
    allowed = (
        granted.on_others * (asked.outward + asked.onward) + granted.on_returns * asked.returning
    )
    capped = both_sexes(allowed - flows.total).sum(1)
    if recruits is not None:
        emigrants, immigrants = emigrants + recruits.sum(-1), immigrants + recruits.sum(2)
        flows = flows._replace(outward=flows.outward + all_ages(recruits.swapaxes(0, 1)))
    by_region = {
        "population": end,
        "foreign_born": after.foreign + after.unknown,
        "births": births,
        "deaths": period.deaths(end, births),
        "emigrants": emigrants,
        "immigrants": immigrants,
        "person_years": period.person_years(end),
    }

    dying = (1 - period.survival) / (1 + period.survival)
    at_home = (next_age(dying) * people.natives + dying * after.natives).sum(1)
    moved_on = matmul(made.onward * now["onward"], now["routes"]) * now["pull"]
    departures = now["returning"] * made.returning + rates.moving_on * made.onward
    by_group = {
        "stocks": after.stocks,
        "arrivals": off_diagonal(flows.outward + moved_on) + diagonal(flows.returning.sum(1)),
        "departures": departures + diagonal(flows.outward.sum(2)),
        "group_deaths": others.deaths
        + dying[:, 0, None] * infants_abroad
        + diagonal(at_home + dying[:, 0] * births),
    }

    # What rounding leaves of two equal sums is not a cap.
    rounding = 1e3 * jnp.finfo(capped.dtype).eps * both_sexes(allowed).sum(1)
    return after, granted.report | {
        **{name: jnp.moveaxis(x, -1, 0) for name, x in by_region.items()},
        **{name: jnp.moveaxis(x, 0, -1) for name, x in by_group.items()},
        **{name: both_sexes(table) for name, table in flows._asdict().items()},
        "flows": both_sexes(flows.total),
        "admitted": both_sexes(flows.outward + flows.onward),
        "layers": jnp.moveaxis(flows.total, 0, -1)[..., None],
        "capped": jnp.where(capped > rounding, capped, 0),
        "shifted": jnp.zeros_like(capped),
        "converged": granted.report["converged"] & jnp.isfinite(end.sum()),
    }
