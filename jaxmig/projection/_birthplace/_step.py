"""One period of a projection by birthplace.

The person-years of each region, sex and age are a fixed point. They are found by the plain
projection, at the mean rates of those who live there. Each cohort's person-years are then shared
among its birthplaces as the cohort was at the start, which makes every group's moves explicit.
So the large array `[sex, age, birthplace, residence]` takes part in no iteration.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics import matmul, off_diagonal
from .._ages import next_age, older, with_youngest
from .._period import Period, Persons, carried
from ._groups import (
    Cube,
    Inputs,
    Kinds,
    People,
    Policy,
    all_ages,
    both_sexes,
    diagonal,
    each_age,
    share,
    tables_of,
)
from ._moves import AtRisk, Rates, factors, supplied


def _arriving(risk: AtRisk, rates: Rates, natives: Persons, abroad: Cube) -> tuple[Persons, Cube]:
    """Those who arrive at home and abroad, by their age at the start, from the cohorts given."""
    now, ages = rates.now, abroad.shape[1]
    home = (risk.back.cohort[:, :, None] * abroad * each_age(now["returning"], ages)).sum(-1)
    sent = risk.on.cohort[:, :, None] * abroad * each_age(now["onward"], ages)
    onward = matmul(sent.reshape(2, -1, sent.shape[-1]), now["routes"]).reshape(sent.shape)
    outward = (risk.out.cohort * natives)[..., None] * each_age(now["outward"], ages)
    return home, outward + onward * each_age(now["pull"], ages)


def _grown(persons: Array, survival: Array, leaving: Array, arriving: Array | float) -> Array:
    # A move is exposed to half of its cohort's mortality, as in the plain projection.
    half = (1 + survival) / 2
    return persons * jnp.maximum(survival - half * leaving, 0) + half * arriving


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


def advance(
    people: People, period: Period, guess: Persons, now: Inputs, policy: Policy
) -> tuple[People, dict[str, Any]]:
    """The people at the end, and the events. `guess` is the end of `period`, the mean period."""
    risk = AtRisk.of(people, period, guess, now)
    asked = tables_of(now, risk.exposed(people.natives, people.abroad, risk.out.newborn))
    on_returns, on_others, report = factors(risk, period, guess, now, asked, policy)
    rates = risk.rates(now, on_returns, on_others)
    natives, abroad = risk.able(rates)
    home, arriving = _arriving(risk, rates, natives, abroad)
    surviving, young, now = next_age(period.survival), period.survival[:, 0], rates.now
    grown_natives = _grown(people.natives, surviving, rates.of_natives, home)
    grown = _grown(people.abroad, surviving[:, :, None], rates.of_others, arriving)
    grown_foreign = grown.sum(2)

    births = period.births(with_youngest(guess[:, 0], older(grown_natives + grown_foreign)))
    most = 2 * young / (1 + young) * births
    infants = risk.out.newborn * supplied(risk.out.newborn * rates.leaving, most)
    infants_out, infants_in = infants * rates.leaving, infants[..., None] * now["outward"]
    infants_abroad = (1 + young[:, None]) / 2 * infants_in
    after = People(
        older(grown_natives, _grown(births, young, share(infants_out, births), 0.0)),
        older(grown, infants_abroad),
        older(grown_foreign, infants_abroad.sum(1)),
        all_ages(grown) + infants_abroad,
    )

    made = risk.exposed(natives, abroad, infants)
    flows, end = tables_of(now, made), after.natives + after.foreign
    movers = Kinds(
        natives * rates.leaving[:, None],
        (abroad * now["returning"][:, None]).sum(2),
        (abroad * rates.moving_on[:, None]).sum(2),
    )
    came = older(home + arriving.sum(2), infants_in.sum(1))
    emigrants, immigrants = _by_age_at_move(risk, movers, infants_out, came, flows.total)
    by_region = {
        "population": end,
        "foreign_born": after.foreign,
        "births": births,
        "deaths": period.deaths(end, births),
        "emigrants": emigrants,
        "immigrants": immigrants,
        "person_years": period.person_years(end),
    }

    dying = (1 - period.survival) / (1 + period.survival)
    deaths = all_ages(next_age(dying)[:, :, None] * (people.abroad + grown))
    at_home = (next_age(dying) * people.natives + dying * after.natives).sum(1)
    moved_on = matmul(made.onward * now["onward"], now["routes"]) * now["pull"]
    departures = now["returning"] * made.returning + rates.moving_on * made.onward
    by_group = {
        "stocks": after.stocks,
        "arrivals": off_diagonal(flows.outward + moved_on) + diagonal(flows.returning.sum(1)),
        "departures": departures + diagonal(flows.outward.sum(2)),
        "group_deaths": deaths
        + dying[:, 0, None] * infants_abroad
        + diagonal(at_home + dying[:, 0] * births),
    }

    granted = on_others * (asked.outward + asked.onward) + on_returns * asked.returning
    capped = both_sexes(granted - flows.total).sum(1)
    # What rounding leaves of two equal sums is not a cap.
    rounding = 1e3 * jnp.finfo(capped.dtype).eps * both_sexes(granted).sum(1)
    return after, report | {
        **{name: jnp.moveaxis(x, -1, 0) for name, x in by_region.items()},
        **{name: jnp.moveaxis(x, 0, -1) for name, x in by_group.items()},
        **{name: both_sexes(table) for name, table in flows._asdict().items()},
        "flows": both_sexes(flows.total),
        "layers": jnp.moveaxis(flows.total, 0, -1)[..., None],
        "capped": jnp.where(capped > rounding, capped, 0),
        "shifted": jnp.zeros_like(capped),
        "converged": report["converged"] & jnp.isfinite(end.sum()),
    }
