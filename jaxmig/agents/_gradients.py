"""The derivatives of what a simulation gives on average."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._batching import Devices, Progress, follows_device
from .._checks import is_traced
from .._errors import InputError
from ._inputs import check_positive
from ._replicates import replicate

_REMEDY = (
    "For a quota, an exempt share, a population or its birth and death rates, give "
    "`simulate_counts` the option `differentiable=True`."
)


@jax.custom_jvp
def not_covered(values: Array) -> Array:
    """Zero, with a derivative of NaN: the term of a `log_weight` for what it cannot account for."""
    return jnp.zeros((), values.dtype)


@not_covered.defjvp
def _no_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    unknown = jnp.where(jnp.isinf(primals[0]), 0, jnp.nan).astype(primals[0].dtype)
    return not_covered(*primals), jnp.sum(unknown * tangents[0])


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


def scored(
    function: Callable[..., Any], parameters: Any, key: Array, jacobian: Any = jax.jacrev
) -> tuple[Array, Any, Any]:
    """One replicate's outcome, its part of the gradient before the baseline, and its score."""
    varied, fixed = eqx.partition(parameters, eqx.is_inexact_array)

    def terms(varied: Any) -> Any:
        outcome, log_weight = with_log_weight(function(key, eqx.combine(varied, fixed)))
        persons = tuple(range(-log_weight.ndim, 0))
        weighted = outcome + jax.lax.stop_gradient(outcome) * log_weight
        return (weighted.sum(persons), log_weight.mean()), outcome.sum(persons)

    (weighted, score), outcome = jacobian(terms, has_aux=True)(varied)
    return outcome, weighted, score


def with_log_weight(result: Any) -> tuple[Array, Array]:
    """The checked pair that a function for `expected_gradient` returns."""
    if not isinstance(result, tuple) or len(result) != 2:
        raise InputError("`function` must return the outcome and the result's `log_weight`.")
    log_weight = jnp.asarray(result[1])
    outcome = jnp.asarray(result[0], log_weight.dtype)
    if outcome.shape[outcome.ndim - log_weight.ndim :] != log_weight.shape:
        raise InputError(
            f"The outcome has shape {outcome.shape}, which must end in that of `log_weight`, "
            f"{log_weight.shape}: give one value a person."
        )
    return outcome, log_weight


def replicate_gradients(outcome: Array, weighted: Any, score: Any) -> Any:
    """Each replicate's estimate of the gradient, from the replicates of `scored`."""
    # The mean of the other replicates is independent of a replicate's score, so it adds no bias.
    baseline = outcome.mean(0) - (outcome - outcome.mean(0)) / max(len(outcome) - 1, 1)
    outer = jax.vmap(functools.partial(jnp.tensordot, axes=0, precision="highest"))
    return jax.tree.map(lambda part, score: part - outer(baseline, score), weighted, score)


@jax.jit
def _estimate(varied: Any, outcome: Array, weighted: Any, score: Any) -> Gradient:
    count = len(outcome)

    def error(x: Array) -> Array:
        return x.std(0, ddof=1) / count**0.5

    def inside(value: Array, score: Array, terms: Array) -> Array:
        # Scores have a mean of zero, unless the parameter opens outcomes that were never drawn.
        lopsided = (abs(score.mean(0)) > 8 * error(score)) & (count >= 8)
        return jnp.where(lopsided & ((value == 0) | (value == 1)), jnp.nan, terms)

    terms = jax.tree.map(inside, varied, score, replicate_gradients(outcome, weighted, score))
    means = jax.tree.map(lambda x: x.mean(0), terms)
    return Gradient(outcome.mean(0), error(outcome), means, jax.tree.map(error, terms))


def _refuse_uncovered(run: Callable[[Any], Any], varied: Any, drawn: Any) -> None:
    """Raise for a parameter that acts on the outcome, but not through the `log_weight`."""
    outcome, weighted, score = drawn
    named, structure = jax.tree.flatten_with_path(varied)
    parts = zip(named, jax.tree.leaves(weighted), jax.tree.leaves(score), strict=True)
    for (path, value), own, own_score in parts:
        uncovered = np.isnan(own_score).any() and np.isfinite(outcome).all()
        if not np.any(own) and not np.any(own_score):
            # Only another value can tell this from a parameter that has no effect.
            lower = [0.9 * x if at == path else x for at, x in named]
            uncovered = np.any(value) and not np.array_equal(
                run(structure.unflatten(lower))[0], outcome, equal_nan=True
            )
        if uncovered:
            name = f"`parameters{jax.tree_util.keystr(path)}`"
            raise InputError(f"The `log_weight` has no derivative by {name}. {_REMEDY}")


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

    In the walk it covers the preferences, the diaspora and the diversion, and any other parameter
    raises an error. A walk with `differentiable=True` has all its derivatives in the outcome, with
    far less noise, and this function then averages those. At a rate or a share of exactly 0 or 1
    the method fails, and from 8 replicates on the derivative there is NaN.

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
    varied, fixed = eqx.partition(parameters, eqx.is_inexact_array)
    if not jax.tree.leaves(varied):
        raise InputError("`parameters` holds no floating-point value to differentiate by.")
    options = {"chunk_size": chunk_size, "devices": devices, "progress": progress}

    def run(varied: Any) -> Any:
        one = eqx.Partial(scored, function, eqx.combine(varied, fixed))
        return replicate(one, key, replicates, **options)

    drawn = run(varied)
    if not is_traced(drawn):
        _refuse_uncovered(run, varied, drawn)
    return _estimate(varied, *drawn)
