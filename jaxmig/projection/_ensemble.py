"""Many scenarios in bounded memory."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._batching import Devices, Progress, batch_map, follows_device, resolve_devices, run_batch
from .._checks import require
from .._errors import InputError

LEVELS = (0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975)


class Ensemble(eqx.Module):
    """The outcomes of many scenarios.

    Attributes:
        outcomes: What the function returned, with a first axis of scenarios.
        quantiles: The same, with a first axis of `levels`.
        levels: The probabilities of the quantiles.
    """

    outcomes: Any
    quantiles: Any
    levels: Float[Array, " level"]


_map = eqx.filter_jit(batch_map)


@jax.jit
def _summarise(outcomes: Any, levels: Array) -> Ensemble:
    def quantiles(x: Array) -> Array:
        x = x.astype(x.dtype if jnp.issubdtype(x.dtype, jnp.floating) else levels.dtype)
        return jnp.quantile(x, levels.astype(x.dtype), axis=0)

    return Ensemble(outcomes, jax.tree.map(quantiles, outcomes), levels)


@follows_device
def ensemble(
    outcome: Callable[[Any], Any],
    scenarios: Any,
    *,
    levels: Sequence[float] = LEVELS,
    chunk_size: int | None = 1,
    devices: Devices = None,
    progress: Progress | None = None,
) -> Ensemble:
    """Run a function for each scenario, by vmap, and take quantiles of what it returns.

    Args:
        outcome: A function of one scenario that calls `project` and returns the arrays to keep. It
            is compiled once, so pass the same function again rather than a new lambda.
        scenarios: An array, or any tree of them, with a first axis of scenarios.
        levels: The probabilities of the quantiles.
        chunk_size: Scenarios projected at a time on a device; None for all. By default a GPU
            takes as many as fit.
        devices: Devices to share the scenarios among: "all", a number or a list.
        progress: Called as `progress(done, total)`.
    """
    probabilities = np.asarray(levels, dtype=float).reshape(-1)
    require(None, probabilities, lambda x: (x >= 0) & (x <= 1), "`levels` must lie from 0 to 1")
    sizes = {np.shape(x)[:1] for x in jax.tree.leaves(scenarios)}
    if len(sizes) != 1 or sizes & {(), (0,)}:
        raise InputError("Every array in `scenarios` needs a first axis of one length, 1 or more.")
    ((total,),) = sizes
    chosen = resolve_devices(devices)

    def run(members: np.ndarray) -> Any:
        part = scenarios if len(members) == total else jax.tree.map(lambda x: x[members], scenarios)
        return _map(outcome, part, chunk_size=chunk_size, devices=chosen)

    batching: dict[str, Any] = {"chunk_size": chunk_size, "devices": chosen, "progress": progress}
    outcomes = run_batch(run, total, **batching, every_core=True)
    return _summarise(outcomes, probabilities)
