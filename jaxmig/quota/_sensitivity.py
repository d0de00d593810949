"""Jacobians and elasticities of an allocation."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._batching import CpuChunk, Devices, batch_map, follows_device, resolve_devices
from .._checks import Numbers, as_floats, check_option, check_shape
from .._errors import InputError
from .._numerics import divide, off_diagonal
from ._model import Policy, check_people, check_policy, check_quota, check_solved, run_rule, solve
from ._result import Allocation

OUTCOMES = {
    "flows": ("origin", "destination"),
    "table": ("origin", "destination"),
    "rejected": ("origin", "destination"),
    "turned_away": ("origin", "destination"),
    "arrivals": ("destination",),
    "departures": ("origin",),
    "rejections": ("destination",),
    "population": ("destination",),
    "divergence": (),
}
_CHUNK_CELLS = 2**23
_MOST_ENTRIES = 2**28

Outcome = str | Callable[[Allocation], Array]
Choice = Callable[[Array, Array], Array]


def _outcome(of: Outcome, *problem: Any) -> tuple[Array, Array]:
    """The outcome, and whether the rule converged."""
    if callable(of) or len(OUTCOMES[of]) != 1:
        result = solve(*problem)
        return of(result) if callable(of) else getattr(result, of), result.converged
    found = run_rule(*problem)
    ratios, wishes = found.ratios, off_diagonal(found.preferred)
    refused = jnp.where(ratios.cells() < 1, wishes, 0)
    arrivals, departures = ratios.sums(wishes, 0), ratios.sums(wishes, 1)
    if found.exempt is not None:
        arrivals, departures = arrivals + found.exempt.sum(0), departures + found.exempt.sum(1)
    totals = {
        "arrivals": arrivals,
        "departures": departures,
        "rejections": refused.sum(0) - ratios.sums(refused, 0),
        "population": problem[0] + (arrivals - departures),
    }
    return totals[of], found.converged


def _shifted(preferences: Array, utility: Array, cost: Array) -> Array:
    """The logit whose value at zero utilities and costs is `preferences`."""
    weight = preferences * jnp.exp(utility - cost)
    return weight / weight.sum(1, keepdims=True)


def _jacobian(
    function: Callable[[Array], tuple[Array, Array]], at: Array, chunk_size: int, devices: Any
) -> tuple[Array, Array, Array]:
    """The value, the Jacobian and the status, by whichever mode needs fewer passes."""
    value, forward, converged = jax.linearize(function, at, has_aux=True)
    if value.size * at.size > _MOST_ENTRIES:
        raise InputError(
            f"This Jacobian has {value.size:,} by {at.size:,} entries. Ask for fewer outcomes "
            "with `of`, or for one direction with `along`."
        )

    def passes(linear: Callable[[Array], Array], like: Array) -> Array:
        def one(position: Array) -> Array:
            return linear(jax.nn.one_hot(position, like.size, dtype=at.dtype).reshape(like.shape))

        rows = batch_map(one, jnp.arange(like.size), chunk_size=chunk_size, devices=devices)
        return rows.reshape(like.size, -1)

    if at.size <= value.size:
        matrix = passes(forward, at).T
    else:
        backward = jax.linear_transpose(forward, at)
        matrix = passes(lambda cotangent: backward(cotangent)[0], value)
    return value, matrix.reshape(value.shape + at.shape), converged


@partial(jax.jit, static_argnames=("choice", "of", "wrt", "elasticity", "chunk_size", "devices"))
def _derive(
    inputs: dict[str, Array],
    along: Array | None,
    policy: Policy,
    choice: Choice | None,
    of: Outcome,
    wrt: str,
    elasticity: bool,
    chunk_size: int,
    devices: Any,
) -> tuple[Array, Array]:
    def function(varied: Array) -> tuple[Array, Array]:
        x = inputs | {wrt: varied}
        shares = (choice or partial(_shifted, x["preferences"]))(x["utility"], x["cost"])
        rules = replace(policy, diversion=varied) if wrt == "diversion" else policy
        return _outcome(of, x["population"], shares, x["quota"], rules)

    at = inputs[wrt]
    relative = elasticity and wrt in ("quota", "population", "diversion")
    unit = jnp.where(at < jnp.inf, at, 0) if relative else jnp.ones_like(at)
    if along is None:
        value, slope, converged = _jacobian(function, at, chunk_size, devices)
        slope, value = slope * unit, value.reshape(value.shape + (1,) * at.ndim)
    else:
        value, slope, converged = jax.jvp(function, (at,), (along * unit,), has_aux=True)
    return jnp.where(converged, divide(slope, value) if elasticity else slope, jnp.nan), converged


@follows_device
def sensitivity(
    population: Numbers,
    preferences: Numbers | Choice,
    quota: Numbers,
    *,
    of: Outcome = "arrivals",
    wrt: str = "quota",
    elasticity: bool = False,
    along: Numbers | None = None,
    utility: Numbers | None = None,
    cost: Numbers | None = None,
    chunk_size: int | None = None,
    devices: Devices = None,
    throw: bool = True,
    **options: Any,
) -> Array:
    """The exact Jacobian `dy / dx` of an outcome `y` of `allocate`.

    A quota that is met exactly counts as slack, so its derivative is the one for more places.

    Args:
        population: As in `allocate`.
        preferences: A table, which responds to utilities and costs as a multinomial logit does.
            Or any choice model, as a function of `utility` and `cost`.
        quota: As in `allocate`.
        of: `"flows"`, `"table"`, `"rejected"` or `"turned_away"`, each `[origin, destination]`;
            `"arrivals"`, `"departures"`, `"rejections"` (by first choice) or `"population"`, each
            by region; `"divergence"`; or a function of the `Allocation`.
        wrt: `"quota"`, `"utility"` (`[destination]`, for residents too), `"cost"`
            (`[origin, destination]`), `"population"` or `"diversion"`.
        elasticity: Give `d log y / d log x`. Utilities and costs are logarithms already, so for
            them it is `d log y / dx`. It is 0 where `y` is 0 or a quota is unlimited.
        along: A direction shaped like `x`: give only the derivative along it.
        utility: Where to evaluate a choice model given as a function. Default: zeros.
        cost: Likewise.
        chunk_size: Rows or columns computed at once; lower it to save memory.
        devices: Devices to share them among: `"all"`, a number or a list.
        throw: If False, a failure gives NaN, and the program holds no host callback.
        **options: `rule`, `rounds` and the other options of `allocate`.

    Returns:
        An array with the axes of `y` and then, without `along`, those of `x`.
    """
    check_option("wrt", wrt, ("quota", "utility", "cost", "population", "diversion"))
    if not callable(of):
        check_option("of", of, tuple(OUTCOMES))
    choice = preferences if callable(preferences) else None
    if choice is None and (utility is not None or cost is not None):
        raise InputError(
            "`utility` and `cost` need a choice model: pass a function such as "
            "`jaxmig.choice.logit` as `preferences`."
        )
    people, shares, places, values, costs, direction = as_floats(
        population=population,
        preferences=None if choice else preferences,
        quota=quota,
        utility=utility,
        cost=cost,
        along=along,
    )
    check_shape("population", people, origin=None)
    size = len(people)
    values = jnp.zeros_like(people) if values is None else values
    costs = jnp.zeros((size, size), people.dtype) if costs is None else costs
    people, shares = check_people(people, choice(values, costs) if choice else shares, throw)
    policy = check_policy(size, throw=throw, **options)
    inputs = {
        "population": people,
        "preferences": shares,
        "quota": check_quota(places, size, throw),
        "utility": values,
        "cost": costs,
    }
    if policy.diversion is not None:
        inputs["diversion"] = policy.diversion.astype(people.dtype)
    elif wrt == "diversion":
        raise InputError('wrt="diversion" needs `diversion`, the share at which to differentiate.')
    if direction is not None and direction.shape != inputs[wrt].shape:
        raise InputError(f"`along` has shape {direction.shape}, but `{wrt}` {inputs[wrt].shape}.")
    chunk_size = CpuChunk(max(_CHUNK_CELLS // size**2, 1)) if chunk_size is None else chunk_size
    slope, converged = _derive(
        inputs, direction, policy, choice, of, wrt, elasticity, chunk_size, resolve_devices(devices)
    )
    if throw and policy.rule == "entropy":
        return check_solved(slope, converged, people, shares)
    return slope
