"""Replicates and scenarios of any simulation."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._batching import Devices, Progress, batch_map, follows_device, resolve_devices, run_batch
from .._errors import InputError
from ._inputs import as_key, check_positive


@eqx.filter_jit
def _run(
    function: Callable[..., Any],
    key: Array,
    scenarios: Any,
    pairs: Any,
    chunk_size: int | None,
    devices: Devices,
) -> Any:
    def one(pair: tuple[Array, Array]) -> Any:
        own = jax.random.fold_in(key, pair[1])
        if scenarios is None:
            return function(own)
        return function(own, jax.tree.map(lambda x: x[pair[0]], scenarios))

    return batch_map(one, pairs, chunk_size=chunk_size, devices=devices)


@follows_device
def replicate(
    function: Callable[..., Any],
    key: Array,
    replicates: int,
    *,
    scenarios: Any = None,
    chunk_size: int | None = 16,
    devices: Devices = None,
    progress: Progress | None = None,
) -> Any:
    """Run `function(key)` many times, or `function(key, scenario)` for each scenario.

    Replicate `r` gets `jax.random.fold_in(key, r)` in every scenario, in any chunk and on any
    device. So scenarios share their random numbers, and more replicates leave the first unchanged.

    Args:
        function: A simulation that returns arrays. Return only what you need of its result. It is
            compiled once for each function object; `equinox.Partial` binds arrays to one.
        key: A JAX random key.
        replicates: The number of draws.
        scenarios: An array, or a pytree of arrays, whose leading axis runs over the scenarios.
        chunk_size: How many runs are in memory at once on each device; None for all. If it is left
            out, a GPU takes as many as fit.
        devices: "all", a number or a list of devices, to share the runs among.
        progress: Called as `progress(done, total)` as the runs finish.

    Returns:
        The results, with a leading axis `[replicate]` or two, `[scenario, replicate]`.
    """
    check_positive("replicates", replicates)
    if chunk_size is not None:
        check_positive("chunk_size", chunk_size)
    shape: tuple[int, ...] = (replicates,)
    if scenarios is not None:
        scenarios = jax.tree.map(jnp.asarray, scenarios)
        lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(scenarios)}
        if len(lengths) != 1 or lengths & {(), (0,)}:
            raise InputError(
                "`scenarios` must hold arrays with one leading axis of the same length; turn a "
                "list of values into an array first."
            )
        shape = (*lengths.pop(), replicates)
    total, chosen, key = int(np.prod(shape)), resolve_devices(devices), as_key(key)

    def run(runs: np.ndarray) -> Any:
        return _run(function, key, scenarios, divmod(runs, replicates), chunk_size, chosen)

    drawn = run_batch(run, total, chunk_size=chunk_size, devices=chosen, progress=progress)
    if scenarios is None:
        return drawn
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), drawn)
