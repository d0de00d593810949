"""Many quota scenarios in one batched program."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from .._axes import PAIR
from .._batching import (
    CpuChunk,
    Devices,
    Progress,
    batch_map,
    follows_device,
    resolve_devices,
    run_batch,
)
from .._checks import Numbers, as_floats, check_counts
from .._errors import InputError
from ._model import Policy, check_people, check_policy, check_solved, solve

# The cells of a chunk's tables, by default: few enough for a CPU's cache to help.
_CHUNK_CELLS = 2**18


class Sweep(eqx.Module):
    """The totals of an `Allocation` for each scenario.

    Attributes:
        arrivals: Immigrants.
        departures: Emigrants.
        rejected: Those who miss their first choice, by that choice.
        population: The population after the moves.
        unfilled: The places left.
        shadow_price: The fall in divergence for one more place.
        divergence: The distance from the preferred table.
        converged: Whether the input was valid and the solver met its tolerance.
        table: The whole tables, if they were asked for.
        turned_away: Refusals in all rounds, by the place that refused.
    """

    arrivals: Float[Array, "... destination"]
    departures: Float[Array, "... origin"]
    rejected: Float[Array, "... destination"]
    population: Float[Array, "... destination"]
    unfilled: Float[Array, "... destination"]
    shadow_price: Float[Array, "... destination"]
    divergence: Float[Array, "..."]
    converged: Bool[Array, "..."]
    table: Float[Array, "... origin destination"] | None
    turned_away: Float[Array, "... destination"] | None = None


@partial(jax.jit, static_argnames=("tables", "chunk_size", "devices"))
def _run(
    population: Array,
    preferences: Array,
    quotas: Array,
    policy: Policy,
    tables: bool,
    chunk_size: int,
    devices: Any,
) -> Sweep:
    def one(quota: Array) -> Sweep:
        result = solve(population, preferences, quota, policy)
        return Sweep(
            result.arrivals,
            result.departures,
            result.rejected.sum(0),
            result.population,
            result.unfilled,
            result.shadow_price,
            result.divergence,
            result.converged,
            result.table if tables else None,
            result.turned_away.sum(0),
        )

    return batch_map(one, quotas, chunk_size=chunk_size, devices=devices)


@follows_device
def sweep(
    population: Numbers,
    preferences: Numbers,
    quotas: Numbers,
    *,
    tables: bool = False,
    chunk_size: int | None = None,
    devices: Devices = None,
    progress: Progress | None = None,
    throw: bool = True,
    **options: Any,
) -> Sweep:
    """`allocate` for each of many quota scenarios.

    Args:
        population: As in `allocate`.
        preferences: As in `allocate`.
        quotas: `[scenario, destination]` or `[scenario, origin, destination]`.
        tables: Whether to keep each scenario's whole table as well as its totals.
        chunk_size: Scenarios solved at once. By default their tables hold about 250,000 cells on a
            CPU, and a GPU takes as many as fit.
        devices: Devices to share the scenarios among: `"all"`, a number or a list.
        progress: Called as `progress(done, total)` along the way.
        throw: If False, a scenario that fails has `converged` False.
        **options: `rule`, `rounds` and the other options of `allocate`.
    """
    people, shares, places = as_floats(
        population=population, preferences=preferences, quotas=quotas
    )
    people, shares = check_people(people, shares, throw)
    size = len(people)
    policy = check_policy(size, throw=throw, **options)
    if places.shape[1:] not in ((size,), (size, size)) or len(places) == 0:
        raise InputError(
            f"`quotas` has shape {places.shape}, but must be [scenario, destination: {size}] or "
            f"[scenario, origin: {size}, destination: {size}]."
        )
    if throw:
        axes = ("scenario", *PAIR[3 - places.ndim :])
        places = check_counts("quotas", places, axes, allow_inf=True)
    chunk_size = CpuChunk(max(_CHUNK_CELLS // size**2, 1)) if chunk_size is None else chunk_size
    total, chosen = len(places), resolve_devices(devices)

    def run(members: np.ndarray) -> Sweep:
        part = places if len(members) == total else places[members]
        return _run(
            people, shares, part, policy, tables=tables, chunk_size=chunk_size, devices=chosen
        )

    result = run_batch(run, total, chunk_size=chunk_size, devices=chosen, progress=progress)
    if throw and policy.rule == "entropy":
        return check_solved(result, result.converged, people, shares)
    return result
