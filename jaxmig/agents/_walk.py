"""The random walk under quotas (Willekens 2022, section 4)."""

import functools
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._axes import PAIR
from .._batching import follows_device
from .._checks import (
    SUM_TOLERANCE,
    Numbers,
    as_floats,
    check_option,
    check_shape,
    check_shares,
    checkable,
    require,
)
from .._errors import InputError
from .._numerics import divide, off_diagonal
from ..quota import Limits, Policy, check_policy, check_quota, check_share
from ._gradients import not_covered
from ._inputs import as_key, check_positive, known_size, largest_count
from ._lottery import period
from ._outcome import Counts, Deck, Walk
from ._population import Agents, census

_TABLES = ("preferred", "table", "exempt", "refused_later")


def _drawn_to_compatriots(preferences: Array, stocks: Array, strength: Array) -> Array:
    """preferences[b, i, j] exp(strength × the share of those born in b who live in j), j ≠ b."""
    stocks = stocks.astype(preferences.dtype)
    utility = (strength * off_diagonal(divide(stocks, stocks.sum(1, keepdims=True))))[:, None]
    utility = jnp.where(preferences > 0, utility, -jnp.inf)
    return preferences * jnp.exp(utility - jax.lax.stop_gradient(utility.max(-1, keepdims=True)))


def _fits(preferred: Array, table: Array) -> Array:
    """Whether no sum of persons can have overflowed."""
    preferred, table = preferred.astype(float).sum(0), table.astype(float).sum(0)
    sums = [off_diagonal(preferred).sum(), table.sum(0).max(), table.sum(1).max()]
    return jnp.stack(sums).max() <= largest_count()


@functools.partial(jax.jit, static_argnames=("periods", "by_group", "persons"))
def _walk(
    key: Array,
    population: Array,
    preferences: Array,
    quota: Array,
    diaspora: Array | None,
    policy: Policy,
    *,
    periods: int | None,
    by_group: bool,
    persons: bool,
) -> tuple[dict[str, Array], Any]:
    """The fields of `Counts` and, for `persons`, the seed and the tables of a `Deck`."""
    population = jnp.atleast_2d(population)
    valid = (
        jnp.all(population >= 0)
        & jnp.all(
            (preferences >= 0) & (abs(preferences.sum(-1, keepdims=True) - 1) <= SUM_TOLERANCE)
        )
        & jnp.all(quota >= 0)
        & (diaspora is None or jnp.isfinite(diaspora))
        & policy.valid
    )
    preferences = jnp.broadcast_to(preferences, (*population.shape, population.shape[1]))
    limits = Limits.build(jax.lax.stop_gradient(quota), policy.blocs, policy.pools)
    counting, dealing = jax.random.split(key)

    def advance(stocks: Array, number: Array | int) -> tuple[Array, Any]:
        weights = preferences
        if diaspora is not None:
            weights = _drawn_to_compatriots(preferences, stocks, diaspora)
        fixed = jax.lax.stop_gradient(weights)
        drawing = jax.random.fold_in(counting, number)
        drawn = period(drawing, stocks, fixed, limits, jax.lax.stop_gradient(policy))
        stocks = drawn.table.sum(1)
        counted = drawn.table if drawn.exempt is None else drawn.table - drawn.exempt
        tables = {name: x for name in _TABLES if (x := getattr(drawn, name)) is not None}
        fields = {
            **{name: table if by_group else table.sum(0) for name, table in tables.items()},
            "stocks": stocks,
            "unfilled": limits.unfilled(counted.sum(0).astype(quota.dtype)),
            "steps": drawn.rounds,
        }
        # Zero, with the derivative of the log probability of the draws; see `Period.surprise`.
        log_weight = jnp.sum(divide(drawn.surprise, fixed) * (weights - fixed))
        if policy.diversion is not None:
            share = policy.diversion.astype(log_weight.dtype)
            log_weight += jnp.sum(drawn.diversion_score * (share - jax.lax.stop_gradient(share)))
        # Persons are dealt their outcomes from the whole tables, which are kept as 32-bit counts.
        whole = (drawn.preferred, drawn.table)
        cubes = [jnp.minimum(x, 2**31 - 1).astype(jnp.int32) for x in whole]
        fits = _fits(drawn.preferred, drawn.table)
        return stocks, (fields, log_weight, fits, cubes if persons else None)

    _, (fields, log_weight, fits, cubes) = jax.lax.scan(
        advance, population, jnp.arange(periods or 1)
    )
    if periods is None:
        fields = {name: value[0] for name, value in fields.items()}
    others = [x for x in (quota, policy.exempt) if x is not None and x.dtype != bool]
    log_weight += sum(map(not_covered, others))
    fields |= {"log_weight": log_weight.sum(), "valid": valid & fits.all()}
    seed = jax.random.bits(dealing, (2,), jnp.uint32)
    return fields, None if cubes is None else (seed, *cubes)


def _by_birthplace(diaspora: Numbers | None, exempt: Numbers | str | None) -> str | None:
    """The option that makes birthplaces of the groups, if there is one."""
    if isinstance(exempt, str):
        check_option("exempt", exempt, ("natives",))
        return '`exempt="natives"`'
    return None if diaspora is None else "`diaspora`"


def _check_exempt(exempt: Numbers | str | None, counts: Any, throw: bool) -> Array | None:
    size = counts.shape[-1]
    if isinstance(exempt, str):
        return jnp.eye(size, dtype=bool)[:, None]
    (shares,) = as_floats(exempt=exempt)
    groups = {"group": len(counts)} if counts.ndim == 2 and np.ndim(shares) == 3 else {}
    return check_share("exempt", shares, throw, **groups, origin=size, destination=size)


def check_walk(
    counts: Any,
    preferences: Numbers,
    quota: Numbers,
    diaspora: Numbers | None,
    periods: int | None,
    throw: bool,
    rules: dict[str, Any],
) -> tuple[Array, Array, Array, Array | None, Policy]:
    """The walk's checked arguments."""
    size = counts.shape[-1]
    shares, places, strength = as_floats(preferences=preferences, quota=quota, diaspora=diaspora)
    if periods is not None:
        check_positive("periods", periods)
    if strength is not None:
        check_shape("diaspora", strength)
        if checkable(throw, strength):
            message = "`diaspora` must be finite"
            strength = require(strength, strength, lambda x: abs(x) < np.inf, message)
    exempt = rules.get("exempt")
    if option := _by_birthplace(diaspora, exempt):
        if counts.ndim == 1:
            counts = jnp.diag(counts)
        if len(counts) != size:
            raise InputError(
                f"With {option} the groups are birthplaces, so there must be {size} of them, "
                f"not {len(counts)}."
            )
    groups = {"group": len(counts)} if counts.ndim == 2 and shares.ndim == 3 else {}
    if shares.ndim == 3 and not groups:
        raise InputError(
            "`preferences` differ by group, so `population` must be [group, origin], or Agents "
            "with the attribute named in `by`."
        )
    check_shape("preferences", shares, **groups, origin=size, destination=size)
    if checkable(throw, shares):
        shares = check_shares("preferences", shares, ("group", *PAIR))
    policy = check_policy(size, throw=throw, **{k: x for k, x in rules.items() if k != "exempt"})
    policy = replace(policy, exempt=_check_exempt(exempt, counts, throw))
    return counts, shares, check_quota(places, size, throw), strength, policy


def check_fitted(carry: Any, valid: Any) -> Any:
    """Return `carry`, or raise if a walk of checked arguments has overflowed."""
    if largest_count() > 2**31:
        return carry
    message = (
        "A country's population or the world's applicants exceed 32-bit integers; call "
        '`jax.config.update("jax_enable_x64", True)` first'
    )
    return require(carry, valid, lambda x: x.all(), message)


@follows_device
def simulate_counts(
    key: Array,
    population: Numbers | Agents,
    preferences: Numbers,
    quota: Numbers,
    *,
    rounds: int | None = 1,
    may_stay: bool = True,
    blocs: Numbers | None = None,
    pools: Numbers | None = None,
    exempt: Numbers | str | None = None,
    diversion: Numbers | None = None,
    periods: int | None = None,
    diaspora: Numbers | None = None,
    by: str | None = None,
    by_group: bool = False,
    throw: bool = True,
) -> Counts:
    """The walk of `simulate` without its persons, at a cost that does not depend on their number.

    First choices are multinomial and a lottery's winners multivariate hypergeometric. The
    arguments are those of `simulate`, and with the same key so is the table.
    """
    if _by_birthplace(diaspora, exempt) and isinstance(population, Agents):
        by = by or "birthplace"
    counts, _ = census(population, by, throw)
    rules = {"rounds": rounds, "may_stay": may_stay, "blocs": blocs, "pools": pools}
    rules |= {"exempt": exempt, "diversion": diversion}
    checked = check_walk(counts, preferences, quota, diaspora, periods, throw, rules)
    fields, _ = _walk(as_key(key), *checked, periods=periods, by_group=by_group, persons=False)
    return Counts(**(check_fitted(fields, fields["valid"]) if throw else fields))


@follows_device
def simulate(
    key: Array,
    population: Numbers | Agents,
    preferences: Numbers,
    quota: Numbers,
    *,
    rounds: int | None = 1,
    may_stay: bool = True,
    blocs: Numbers | None = None,
    pools: Numbers | None = None,
    exempt: Numbers | str | None = None,
    diversion: Numbers | None = None,
    periods: int | None = None,
    diaspora: Numbers | None = None,
    by: str | None = None,
    by_group: bool = False,
    throw: bool = True,
) -> Walk:
    """Let each person draw a preference and apply (Willekens 2022, section 4).

    Where applicants exceed a quota, a lottery in which all have the same chance fills it exactly.
    The rejected stay at home or apply again. `allocate` with the same arguments gives the
    large-population limit.

    Args:
        key: A JAX random key. Scenarios that share it share their random numbers.
        population: Whole persons, `[origin]` or `[group, origin]`; or Agents with a `residence`.
        preferences: `[origin, destination]` or `[group, origin, destination]`, staying on the
            diagonal. Each row sums to 1.
        quota: Places a period, which all groups share: a number, `[destination]` or
            `[origin, destination]`. `inf` means no limit; a fraction of a place admits nobody.
        rounds: As in `allocate`: the rounds of applications, or None until nothing changes.
        may_stay: As in `allocate`: whether home is among the choices of the rejected.
        blocs: As in `allocate`: each region's free-movement bloc, or -1.
        pools: As in `allocate`: the destinations that share a quota.
        exempt: As in `allocate`: the share of first choices that no quota touches, which may
            differ by group. Or `"natives"`: the groups are birthplaces, as with `diaspora`, and
            those who return to theirs are exempt.
        diversion: As in `allocate`: the chance that a person who is turned away goes elsewhere.
        periods: A number of periods, in each of which everyone chooses anew. Results then have a
            leading axis of periods.
        diaspora: The pull of compatriots. A place abroad gains the utility `diaspora × share`,
            where `share` is the part of the person's birthplace group that lives there. The groups
            are then birthplaces; a population `[origin]` is taken to be native-born.
        by: The name of the attribute that gives the group.
        by_group: Whether to keep the tables apart by group.
        throw: If False, invalid traced input sets `valid` to False, and the program holds no host
            callback.
    """
    if _by_birthplace(diaspora, exempt):
        by = by or "birthplace"
    counts, persons = census(population, by, throw)
    rules = {"rounds": rounds, "may_stay": may_stay, "blocs": blocs, "pools": pools}
    rules |= {"exempt": exempt, "diversion": diversion}
    checked = check_walk(counts, preferences, quota, diaspora, periods, throw, rules)
    fields, dealt = _walk(as_key(key), *checked, periods=periods, by_group=by_group, persons=True)
    fields = check_fitted(fields, fields["valid"]) if throw else fields
    size = known_size(counts) if persons is None else len(persons)
    by = (by or "group") if checked[0].ndim == 2 else None
    reapply = "refused_later" in fields
    seed, preferred, table = dealt
    return Walk(**fields, deck=Deck(seed, preferred, table, persons, size, by, reapply))
