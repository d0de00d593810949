"""Policies that know birthplaces: bans, and the natives who are recruited to fill an intake."""

import jax.numpy as jnp
from jaxtyping import Array

from .._intake import Recruits, fill, has_mix, recruit, with_every_origin
from .._period import Persons
from ._groups import Inputs, Kinds, Rules, both_sexes, share, tables_of
from ._moves import AtRisk, Granted, Rates

_ROUNDING = 1e-10


def barring(now: Inputs, exposed: Kinds, rules: Rules) -> tuple[Inputs, Array]:
    """The rates without the moves that are `barred`, and those moves `[sex, origin, destination]`.

    Those who are diverted go to the other destinations of their birthplace, in proportion.
    """
    barred = now["barred"]
    diverted = rules.options.get("diversion", 0.0 if rules.options["may_stay"] else 1.0)
    diverted = jnp.asarray(diverted, barred.dtype)[..., None]
    allowed, refused = dict(now), now | {"returning": jnp.zeros_like(barred)}
    for name in ("outward", "pull"):
        refused[name] = now[name] * barred
        others = now[name] - refused[name]
        lost, kept = (
            (x * now.get("adjustment", 1)).sum(-1, keepdims=True) for x in (refused[name], others)
        )
        allowed[name] = others * (1 + diverted * share(lost, kept))
    return allowed, tables_of(refused, exposed).total


def _lacking(granted: Granted, made: Kinds) -> Array:
    """The admissions that are owed and that the usual moves do not give."""
    assert granted.owed is not None
    arrived = jnp.where(granted.open, both_sexes(made.outward + made.onward), 0).sum(0)
    return granted.owed - arrived


def _allowed(granted: Granted, now: Inputs) -> Array:
    return jnp.asarray(granted.open) * (1 - now.get("barred", 0))


def making_up(risk: AtRisk, rates: Rates, granted: Granted) -> Rates:
    """The rates, with more natives moving where groups ran out before an intake was filled."""
    now, natives = rates.now, risk.people.natives
    exposed = risk.exposed(risk.able(rates), lambda x, at: at.able(x, rates), risk.out.newborn)
    made = tables_of(now, exposed)
    assert granted.owed is not None
    lacking = _lacking(granted, made)
    usual = ~has_mix(now["mix"]) if "mix" in now else True
    lacking = jnp.where(usual & (lacking > _ROUNDING * granted.owed), lacking, 0)
    # The highest rate at which no cohort runs out.
    some = (natives > 0) & (risk.out.cohort > 0)
    most = jnp.where(some, share(risk.limit, risk.out.cohort), 1).min(1)
    room = jnp.maximum(most - rates.leaving, 0) * exposed.outward
    seed = with_every_origin(made.outward) * _allowed(granted, now)
    more = share(fill(lacking[None, None], seed, room), exposed.outward[..., None])
    leaving = rates.leaving + more.sum(-1)
    return rates._replace(
        now=now | {"outward": now["outward"] + more},
        leaving=leaving,
        of_natives=risk.out.cohort * leaving[:, None],
    )


def chosen(risk: AtRisk, rates: Rates, granted: Granted, asked: Kinds) -> Recruits:
    """The natives who are admitted where the mix is chosen, by their age at the move."""
    now, natives = rates.now, risk.people.natives
    assert granted.owed is not None
    leavers: Persons = risk.out.early * natives
    ages = share(leavers, leavers.sum(1, keepdims=True))
    places = with_every_origin(asked.outward * now.get("adjustment", 1)) * _allowed(granted, now)
    room = natives * jnp.maximum(risk.limit - rates.of_natives, 0)
    return recruit(granted.owed, now["mix"], ages[..., None] * places[:, None], room)
