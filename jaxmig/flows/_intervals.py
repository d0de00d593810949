"""Intervals for estimated flows, from replicates with random errors in the stocks."""

import functools
import tempfile
from typing import IO, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._batching import (
    CpuChunk,
    Devices,
    Progress,
    batch_map,
    block_size,
    follows_device,
    in_blocks,
    resolve_devices,
)
from .._checks import Numbers, as_floats, check_shape
from .._errors import InfeasibleError, InputError, worded
from .._memory import require_room
from ._failures import OPEN_BALANCE, Inputs
from ._from_stocks import flows_from_stocks
from ._stocks import perturb

BLOCK = 2**21  # the most values in memory while the quantiles are taken


class FlowIntervals(eqx.Module):
    """An interval for every corridor, in persons.

    Attributes:
        lower: The lower quantile of the replicates.
        median: Their median.
        upper: Their upper quantile.
        failed: How many replicates had no solution, and were left out.
    """

    lower: Float[Array, "origin destination"]
    median: Float[Array, "origin destination"]
    upper: Float[Array, "origin destination"]
    failed: int


@functools.partial(jax.jit, static_argnames=("method", "balance", "devices"))
def _replicates(
    key: PRNGKeyArray,
    numbers: Array,
    given: Inputs,
    model: tuple[Array, Array],
    *,
    devices: tuple[Any, ...] | None,
    **options: Any,
) -> tuple[Array, Array]:
    def one(number: Array) -> tuple[Array, Array]:
        tables = perturb(jax.random.fold_in(key, number), given.start, given.end, *model)
        result = flows_from_stocks(
            *tables, *given[2:4], offset=given.offset, weight=given.weight, throw=False, **options
        )
        return result.flows, result.converged

    return batch_map(one, numbers, chunk_size=CpuChunk(1), devices=devices)


def _quantiles(file: IO[bytes], count: int, like: Array, levels: list[float]) -> np.ndarray:
    """Exact quantiles of `count` tables stored one after another, a block of cells at a time."""
    width, size = max(BLOCK // count, 1), like.dtype.itemsize
    found = []
    for first in range(0, like.size, width):
        block = np.empty((count, min(width, like.size - first)), like.dtype)
        for replicate in range(count):
            file.seek((replicate * like.size + first) * size)
            block[replicate] = np.frombuffer(file.read(block.shape[1] * size), like.dtype)
        found.append(np.quantile(block, levels, axis=0).astype(like.dtype))
    return np.concatenate(found, axis=1).reshape(-1, *like.shape)


@follows_device
def flow_intervals(
    key: PRNGKeyArray,
    start: Numbers,
    end: Numbers,
    births: Numbers | None = None,
    deaths: Numbers | None = None,
    *,
    replicates: int = 200,
    error: float = 0.1,
    correlation: float = 0.9,
    level: float = 0.9,
    method: str = "pseudo_bayes",
    balance: str = "closed",
    offset: Numbers | None = None,
    weight: Numbers = 0.87,
    chunk_size: int = 20,
    devices: Devices = None,
    progress: Progress | None = None,
) -> FlowIntervals:
    """Intervals for one period of `flows_from_stocks`, under a model of errors in the stocks.

    Each replicate multiplies every foreign-born count by a log-normal factor with mean 1, and lets
    the natives make up the population. The replicates wait in a temporary file, so memory does not
    grow with their number; this function therefore cannot be traced. The options not listed here
    are those of `flows_from_stocks`.

    Args:
        key: The random key. A replicate is the same for any `chunk_size` and `devices`.
        replicates: How many to draw.
        error: The factors' standard deviation: 0.1 means errors of about 10%.
        correlation: The correlation of a cell's log errors at the two dates, from 0 to 1.
        level: The share of the replicates inside the interval.
        chunk_size: How many replicates each device computes between two writes.
        devices: The devices that share the replicates: "all", a number or a list.
        progress: Called as `progress(done, total)` after each chunk.
    """
    for name, value, fine, rule in (
        ("replicates", replicates, replicates >= 2, "at least 2"),
        ("chunk_size", chunk_size, chunk_size >= 1, "at least 1"),
        ("error", error, 0 <= error < np.inf, "finite and not negative"),
        ("correlation", correlation, 0 <= correlation <= 1, "from 0 to 1"),
        ("level", level, 0 < level < 1, "between 0 and 1, such as 0.9"),
    ):
        if not fine:
            raise InputError(f"`{name}` is {value}, but must be {rule}.")
    given = Inputs(
        *as_floats(start=start, end=end, births=births, deaths=deaths, offset=offset, weight=weight)
    )
    options: dict[str, Any] = {"method": method, "balance": balance}
    estimate = flows_from_stocks(*given[:4], offset=given.offset, weight=given.weight, **options)
    check_shape("start", estimate.flows, birthplace=None, residence=None)
    stored, remedy = replicates * estimate.flows.nbytes, "Ask for fewer, or set TMPDIR."
    require_room(f"{replicates:,} replicates", stored, remedy, folder=tempfile.gettempdir())
    model = tuple(jnp.asarray(x, given.start.dtype) for x in (error, correlation))
    chosen = resolve_devices(devices)
    step, kept = block_size(chunk_size, chosen), 0

    def run(numbers: np.ndarray) -> tuple[Array, Array]:
        return _replicates(key, numbers, given, model, devices=chosen, **options)

    with tempfile.TemporaryFile() as file:
        for (flows, fine), count in in_blocks(run, replicates, step, progress):
            wanted = np.asarray(fine)[:count]
            file.write(np.asarray(flows)[:count][wanted].tobytes())
            kept += int(wanted.sum())
        if kept < max(2, replicates / 2):
            raise InfeasibleError(
                f"Only {kept} of {replicates} replicates have a solution. Lower `error`, or use "
                f"{worded(OPEN_BALANCE)}."
            )
        levels = [(1 - level) / 2, 0.5, (1 + level) / 2]
        lower, median, upper = map(jnp.asarray, _quantiles(file, kept, estimate.flows, levels))
    return FlowIntervals(lower, median, upper, replicates - kept)
