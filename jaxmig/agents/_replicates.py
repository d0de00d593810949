"""Replicates and scenarios of any simulation, and gradients of what it gives on average."""

import functools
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


class Gradient(eqx.Module):
    """An expected outcome and its derivatives, estimated from replicates.

    Attributes:
        value: The mean outcome.
        value_error: Its standard error.
        gradient: The derivatives, shaped like the parameters (after the outcome's own axes).
        standard_errors: Their standard errors.
    """

    value: Array
    value_error: Array
    gradient: Any
    standard_errors: Any


def _scored(function: Callable[..., Any], parameters: Any, key: Array) -> Any:
    varied, fixed = eqx.partition(parameters, eqx.is_inexact_array)

    def terms(varied: Any) -> Any:
        result = function(key, eqx.combine(varied, fixed))
        if not isinstance(result, tuple) or len(result) != 2:
            raise InputError("`function` must return the outcome and the result's `log_weight`.")
        log_weight = jnp.asarray(result[1])
        outcome = jnp.asarray(result[0], log_weight.dtype)
        if outcome.shape[outcome.ndim - log_weight.ndim :] != log_weight.shape:
            raise InputError(
                f"The outcome has shape {outcome.shape}, which must end in that of `log_weight`, "
                f"{log_weight.shape}: give one value a person."
            )
        persons = tuple(range(-log_weight.ndim, 0))
        weighted = outcome + jax.lax.stop_gradient(outcome) * log_weight
        return (weighted.sum(persons), log_weight.mean()), outcome.sum(persons)

    (weighted, score), outcome = jax.jacrev(terms, has_aux=True)(varied)
    return outcome, weighted, score


@jax.jit
def _estimate(outcome: Array, weighted: Any, score: Any) -> Gradient:
    count = len(outcome)
    # The mean of the other replicates is independent of a replicate's score, so it adds no bias.
    baseline = outcome.mean(0) - (outcome - outcome.mean(0)) / (count - 1)
    terms = jax.tree.map(
        lambda a, b: (
            a - jax.vmap(functools.partial(jnp.tensordot, axes=0, precision="highest"))(baseline, b)
        ),
        weighted,
        score,
    )

    def error(x: Array) -> Array:
        return x.std(0, ddof=1) / count**0.5

    means = jax.tree.map(lambda x: x.mean(0), terms)
    return Gradient(outcome.mean(0), error(outcome), means, jax.tree.map(error, terms))


@follows_device
def expected_gradient(
    function: Callable[[Array, Any], tuple[Array, Array]],
    key: Array,
    parameters: Any,
    replicates: int,
    *,
    chunk_size: int | None = 16,
    devices: Devices = None,
    progress: Progress | None = None,
) -> Gradient:
    """The derivatives of an expected outcome by utilities or rates, with standard errors.

    A simulated count is a step function of the parameters, so `jax.grad` gives zero. This is the
    likelihood-ratio estimate (Glynn 1990), which has no bias:

        d E[outcome] = E[(outcome - baseline) d log P(draw)]

    It covers the walk's diversion share, but not quotas or exempt shares, nor a probability or
    rate of exactly 0 or a share of exactly 1.

    Args:
        function: `function(key, parameters)` runs a simulation and returns an outcome and the
            result's `log_weight`. For life histories both have a last axis of persons, and the
            outcome is summed over it. Further leading axes of the outcome give a Jacobian.
        key: A JAX random key.
        parameters: An array or a pytree of arrays, such as a `StagedDecision`.
        replicates: The number of draws, at least 2; some tens at least for good standard errors.
        chunk_size: As in `replicate`.
        devices: As in `replicate`.
        progress: As in `replicate`.
    """
    check_positive("replicates", replicates)
    if replicates < 2:
        raise InputError("`replicates` must be at least 2, to give standard errors.")
    parameters = jax.tree.map(lambda x: jnp.asarray(x) if isinstance(x, float) else x, parameters)
    if not jax.tree.leaves(eqx.filter(parameters, eqx.is_inexact_array)):
        raise InputError("`parameters` holds no floating-point value to differentiate by.")
    run = eqx.Partial(_scored, function, parameters)
    options = {"chunk_size": chunk_size, "devices": devices, "progress": progress}
    return _estimate(*replicate(run, key, replicates, **options))
