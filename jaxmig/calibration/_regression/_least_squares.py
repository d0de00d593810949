"""Least squares with fixed effects: the log-normal model, and the start of a Poisson fit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._numerics import divide, einsum, log
from ...scaling import Axes, PerMargin
from ._absorb import absorb, field, inner, norms, sweep
from ._freedom import Freedom, free_directions, scattered


class Solution(NamedTuple):
    """A fit in the units of the covariates, with zeros for the terms that are not estimable."""

    coefficients: Array
    inverse: Array  # of the information matrix
    scores: Array  # [term, *cell]
    fitted: Array
    effects: PerMargin
    deviance: Array
    estimable: Array
    separated: Array
    settled: Array
    converged: Array
    steps: Array
    freedom: Freedom


class Regression(NamedTuple):
    """A weighted regression. Its `slopes` are per `1 / scale` of each term."""

    slopes: Float[Array, " term"]
    scale: Float[Array, " term"]
    estimable: Bool[Array, " term"]
    terms: Float[Array, "term *cell"]  # less their fit by the effects
    response: Float[Array, "*cell"]  # likewise
    centres: PerMargin  # each term's fit by the effects
    level: PerMargin  # the response's fit by the effects
    free: tuple[Array, PerMargin]  # directions in the terms and the effects that change no cell


def combine(coefficients: Array, columns: Array) -> Array:
    """The sum of the columns, each times its coefficient."""
    return einsum("k,k...->...", coefficients, columns)


def regress(weights: Array, response: Array, covariates: Array, axes: Axes) -> Regression:
    """Regress `response` on the terms and effects, and each term that is not estimable likewise."""
    fixed, count = jax.lax.stop_gradient, len(covariates)
    arbitrary = tuple(map(jnp.asarray, scattered(weights.shape, axes, weights.dtype)))
    probe = jnp.where(weights > 0, field(arbitrary, axes, weights.ndim), 0).astype(weights.dtype)
    columns = jnp.concatenate([covariates, response[None], probe[None]])
    partialled, effects = absorb(weights, axes, columns)
    _, estimable = sweep(weights, fixed(partialled[:-1]), norms(weights, fixed(columns)))
    terms, centres = partialled[:count], tuple(effect[:count] for effect in effects)
    scale = jnp.where(estimable, divide(jnp.sqrt(weights.sum()), norms(weights, fixed(terms))), 0)
    products = inner(weights, terms, partialled[:-1]) * scale[:, None]
    slopes = jnp.linalg.solve(products[:, :-1] * scale + jnp.diag(~estimable), products)
    free = jnp.eye(count, dtype=scale.dtype) - slopes[:, :-1].T * scale
    free = jnp.where(estimable[:, None], 0, free)
    shifts = tuple(
        jnp.concatenate([-einsum("dk,k...->d...", free, centre), (own - effect[-1])[None]])
        for centre, own, effect in zip(centres, arbitrary, effects, strict=True)
    )
    level = tuple(effect[count] for effect in effects)
    directions = fixed((jnp.pad(free, ((0, 1), (0, 0))), shifts))
    return Regression(
        slopes[:, -1], scale, estimable, terms, partialled[count], centres, level, directions
    )


def solve_logs(
    counts: Float[Array, "*cell"],
    exposure: Float[Array, "*cell"],
    covariates: Float[Array, "term *cell"],
    axes: Axes,
) -> tuple[Solution, dict[str, Array]]:
    """Fit `log(counts / exposure)` in the cells whose exposure is above zero.

    Returns:
        The fit, and the fields of `LogLinearFit` that only a log-normal model has.
    """
    live = exposure > 0
    weights, logs = live.astype(counts.dtype), log(divide(counts, exposure), 0.0)
    found = regress(weights, logs, covariates, axes)
    coefficients = found.slopes * found.scale
    residuals = weights * (found.response - combine(coefficients, found.terms))
    squares, size = (residuals**2).sum(), weights.sum()
    scales = found.scale[:, None] * found.scale
    products = inner(weights, found.terms, found.terms) * scales
    nowhere, given = jnp.zeros_like(live), jnp.moveaxis(jax.lax.stop_gradient(covariates), 0, -1)
    solution = Solution(
        coefficients=coefficients,
        inverse=jnp.linalg.inv(products + jnp.diag(~found.estimable)) * scales,
        scores=found.terms * residuals,
        fitted=jnp.where(live, counts * jnp.exp(-residuals), 0),
        effects=tuple(
            level - combine(coefficients, centre)
            for level, centre in zip(found.level, found.centres, strict=True)
        ),
        deviance=squares,
        estimable=found.estimable,
        separated=nowhere,
        settled=jnp.array(True),
        converged=jnp.isfinite(squares),
        steps=jnp.ones((), jnp.int32),
        freedom=free_directions(*found.free, axes, given, live, nowhere),
    )

    def explained(deviations: Array) -> Array:
        return 1 - divide(squares, (weights * deviations**2).sum(), jnp.nan)

    return solution, {
        "r_squared": explained(logs - logs.sum() / size),
        "within_r_squared": explained(found.response),
        "smearing": (weights * jnp.exp(residuals)).sum() / size,
    }
