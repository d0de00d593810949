"""One allocation problem: its checked inputs, and the pure function that solves it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._axes import PAIR
from .._checks import (
    SUM_TOLERANCE,
    Numbers,
    as_flag,
    as_floats,
    as_groups,
    as_real,
    check_counts,
    check_option,
    check_shape,
    check_shares,
    is_traced,
    require,
)
from .._errors import ConvergenceError, InfeasibleError, InputError, label
from .._numerics import divide, off_diagonal
from .._programs import kept_program
from ..scaling import read_steps
from ._entropy import entropy
from ._limits import Limits
from ._lottery import lottery
from ._ratios import Ratios
from ._result import Allocation, divergence


class Policy(eqx.Module):
    """Everything about an allocation but the people and the size of the quotas."""

    blocs: Int[Array, " region"] | None
    pools: Int[Array, " region"] | None
    rule: str = eqx.field(static=True)
    rounds: int | None = eqx.field(static=True)
    may_stay: bool = eqx.field(static=True)
    tol: Any
    max_steps: Any
    exempt: Array | None = None
    diversion: Array | None = None

    @property
    def valid(self) -> Array:
        """Whether the shares, which may have been traced and so not checked, lie from 0 to 1."""
        shares = [x for x in (self.exempt, self.diversion) if x is not None]
        return jnp.array([True, *(_is_share(x).all() for x in shares)]).all()


def _is_share(values: Any) -> Any:
    return (values >= 0) & (values <= 1)


def check_share(
    name: str, value: Numbers | None, throw: bool, **sizes: int
) -> Float[Array, "..."] | None:
    """A share from 0 to 1: one number, or an array with the given axes."""
    (share,) = as_floats(**{name: value})
    if share is None:
        return None
    if share.ndim:
        check_shape(name, share, **sizes)
    if throw:
        message = f"`{name}` must be a share from 0 to 1"
        share = require(share, share, _is_share, message, tuple(sizes))
    return share


def check_policy(
    size: int,
    *,
    rule: str = "lottery",
    rounds: int | None = 1,
    may_stay: bool = True,
    blocs: Numbers | None = None,
    pools: Numbers | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    exempt: Numbers | None = None,
    diversion: Numbers | None = None,
    throw: bool = True,
) -> Policy:
    """The options of `allocate`, checked for `size` regions."""
    check_option("rule", rule, ("lottery", "entropy"))
    may_stay = as_flag("may_stay", may_stay, "For a share by origin, use `diversion`.")
    if rounds is not None and (not isinstance(rounds, int | np.integer) or rounds < 1):
        raise InputError(
            f"`rounds` is {rounds!r}; give a whole number from 1, or None to go on until nothing "
            "changes."
        )
    if rule == "entropy" and (rounds != 1 or not may_stay):
        raise InputError('`rounds` and `may_stay` belong to rule="lottery"; entropy has no rounds.')
    if diversion is not None:
        if rule == "entropy":
            raise InputError(
                '`diversion` belongs to rule="lottery"; the entropy rule itself decides how many '
                "go elsewhere."
            )
        if not may_stay:
            raise InputError("Give `diversion` or `may_stay=False`, which is a diversion of 1.")
        rounds, may_stay = None if rounds == 1 else rounds, False

    def groups(name: str, numbers: Numbers | None) -> Array | None:
        if numbers is None:
            return None
        array = as_groups(name, numbers)
        check_shape(name, array, region=size)
        return array

    if tol is not None and (as_real("tol", tol).ndim or not (is_traced(tol) or 0 < tol < 1)):
        raise InputError(f"`tol` is {tol}, but must lie between 0 and 1: it is a share of a quota.")
    rounds = None if rounds is None else int(rounds)
    max_steps = read_steps(2000 if max_steps is None else max_steps)
    return Policy(
        groups("blocs", blocs),
        groups("pools", pools),
        rule,
        rounds,
        may_stay,
        None if tol is None else as_real("tol", tol),
        max_steps,
        check_share("exempt", exempt, throw, origin=size, destination=size),
        check_share("diversion", diversion, throw, origin=size),
    )


def check_people(population: Array, preferences: Array, throw: bool) -> tuple[Array, Array]:
    check_shape("population", population, origin=None)
    size = len(population)
    if size == 0:
        raise InputError("`population` is empty.")
    check_shape("preferences", preferences, origin=size, destination=size)
    if throw:
        population = check_counts("population", population, ("origin",))
        preferences = check_shares("preferences", preferences, PAIR)
    return population, preferences


def check_quota(quota: Array, size: int, throw: bool) -> Array:
    """Checked places, `[destination]` or `[origin, destination]`."""
    if quota.shape not in ((), (size,), (size, size)):
        raise InputError(
            f"`quota` has shape {quota.shape}, but must be a number, [destination: {size}] or "
            f"[origin: {size}, destination: {size}]."
        )
    if throw:
        quota = check_counts("quota", quota, PAIR, allow_inf=True)
    return quota if quota.ndim else jnp.broadcast_to(quota, (size,))


def check_solved(carry: Any, converged: Array, population: Array, preferences: Array) -> Any:
    """Return `carry`, or raise where the entropy rule found no table."""
    error, message = ConvergenceError, "The entropy rule did not converge"
    remedy = "raise `max_steps` or `tol`"
    if is_traced(converged, population, preferences):
        remedy = f"if some origin has no preference for staying, raise the quotas; else {remedy}"
    elif not np.all(converged):
        leavers = np.flatnonzero((np.diagonal(preferences) == 0) & (np.asarray(population) > 0))
        if leavers.size:
            origins = ", ".join(label("origin", i) for i in leavers[:8])
            error, message = InfeasibleError, "The quotas have no room for all who must leave"
            remedy = (
                f"nobody prefers to stay in origin {origins}{', ...' * (leavers.size > 8)}; "
                'raise the quotas, or use rule="lottery", which sends the rejected home'
            )
    message = f"{message} ({remedy})"
    return require(carry, converged, lambda x: x, message, ("scenario",), error=error)


class Solution(eqx.Module):
    """What either rule finds, before it is laid out as an `Allocation`.

    The lottery leaves `price` at zero: its prices come from differentiating this. The `exempt`
    movers are no part of `preferred`, so neither rule sees them.
    """

    preferred: Float[Array, "origin destination"]
    ratios: Ratios
    price: Array
    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    exempt: Float[Array, "origin destination"] | None
    refused_later: Float[Array, "origin destination"] | None


def _is_valid(population: Array, preferences: Array, quota: Array, policy: Policy) -> Array:
    totals = preferences.sum(1, keepdims=True)
    return (
        jnp.all((population >= 0) & (population < jnp.inf))
        & jnp.all((preferences >= 0) & (jnp.abs(totals - 1) <= SUM_TOLERANCE))
        & jnp.all(quota >= 0)
        & policy.valid
    )


@kept_program
@jax.jit
def blank_if_invalid(result: Allocation, *problem: Any) -> Allocation:
    """`result`, with NaN for its numbers if the arguments of `solve` were not valid."""
    valid = _is_valid(*problem)
    return jax.tree.map(
        lambda x: jnp.where(valid, x, jnp.nan) if eqx.is_inexact_array(x) else x, result
    )


def run_rule(population: Array, preferences: Array, quota: Array, policy: Policy) -> Solution:
    valid = _is_valid(population, preferences, quota, policy)
    totals = preferences.sum(1, keepdims=True)
    preferences, exempt = divide(preferences, totals), None
    if policy.exempt is not None:
        returning = off_diagonal(preferences * policy.exempt.astype(preferences.dtype))
        preferences, exempt = preferences - returning, population[:, None] * returning
    preferred = population[:, None] * preferences
    limits = Limits.build(quota, policy.blocs, policy.pools)
    if policy.rule == "lottery":
        ratios, refused, steps = lottery(
            population, preferences, limits, policy.rounds, policy.may_stay, policy.diversion
        )
        return Solution(preferred, ratios, jnp.zeros_like(quota), valid, steps, exempt, refused)
    solver = {"tol": policy.tol, "max_steps": policy.max_steps}
    ratios, price, fit = entropy(population, preferences, limits, **solver)
    return Solution(preferred, ratios, price, valid & fit.converged, fit.steps, exempt, None)


@kept_program
@jax.jit
def solve(
    population: Float[Array, " origin"],
    preferences: Float[Array, "origin destination"],
    quota: Float[Array, "... destination"],
    policy: Policy,
) -> Allocation:
    """`allocate` for arguments that have been checked."""

    def by_lottery(quota: Array) -> tuple[Array, tuple[Solution, Array]]:
        found = run_rule(population, preferences, quota, policy)
        preferred, ratio = found.preferred, found.ratios.cells()
        home = jnp.eye(len(population), dtype=bool)
        # The stayers come from the small difference, which float32 keeps, not from the totals.
        held_back = jnp.maximum(off_diagonal(preferred * (1 - ratio)).sum(1, keepdims=True), 0)
        table = jnp.where(home, preferred + held_back, preferred * ratio)
        return -divergence(table, preferred), (found, table)

    if policy.rule == "lottery":
        price, (found, table) = jax.grad(by_lottery, has_aux=True)(quota)
    else:
        found = run_rule(population, preferences, quota, policy)
        price, table = found.price, found.preferred * found.ratios.cells()

    preferred, limits = found.preferred, Limits.build(quota, policy.blocs, policy.pools)
    closed, wanted = limits.spread(limits.places) == 0, limits.spread(limits.used(preferred)) > 0
    price = jnp.where(wanted & (closed | (price != 0)), jnp.where(closed, jnp.inf, price), 0)
    price = price if quota.ndim == 1 else off_diagonal(price)
    unfilled = jnp.where(price != 0, 0, limits.unfilled(table))
    forced = jnp.any((table > 0) & (preferred == 0))
    distance = jnp.where(forced, jnp.inf, divergence(table, preferred))
    if found.exempt is not None:
        preferred, table = preferred + found.exempt, table + found.exempt
    status = found.converged, found.steps
    return Allocation(
        preferred, table, unfilled, distance, price, *status, found.exempt, found.refused_later
    )
