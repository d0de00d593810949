"""Poisson regression with fixed effects: Newton steps in the coefficients, scaling for the rest."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._numerics import divide, einsum, log
from ...scaling import Axes, PerMargin, ipf
from .._driver import _newton
from .._driver._implicit import at_optimum
from .._driver._losses import half_deviance
from ._absorb import absorb, field, inner, margins
from ._freedom import free_directions
from ._least_squares import Regression, Solution, combine, regress
from ._separation import separate


class _Design(eqx.Module):
    """The problem in standard form. Every array is zero in the cells that are left out."""

    counts: Float[Array, "*cell"]
    exposure: Float[Array, "*cell"]
    covariates: Float[Array, "term *cell"]
    estimable: Bool[Array, " term"]
    axes: Axes = eqx.field(static=True)


class _Profile(NamedTuple):
    """The best effects for given coefficients."""

    fitted: Array
    effects: PerMargin
    partialled: Array  # the covariates less their weighted fit by the effects


def _evaluate(
    x: Array, design: _Design, init: PerMargin | None
) -> tuple[Array, Array, Array, _Profile]:
    """Half the deviance with the effects fitted, and its derivatives in the coefficients."""
    fitted = design.exposure * jnp.exp(combine(x, design.covariates))
    effects, solved = (), True
    if design.axes:
        totals = margins(design.counts, design.axes)
        scaling = ipf(fitted, totals, design.axes, init=init, throw=False)
        fitted, effects, solved = scaling.table, scaling.multipliers, scaling.converged
    partialled, _ = absorb(fitted, design.axes, design.covariates)
    gradient = (partialled * (fitted - design.counts)).reshape(len(x), -1).sum(1)
    hessian = inner(fitted, partialled, partialled) + jnp.diag(~design.estimable)
    value = jnp.where(solved, half_deviance(design.counts, fitted).sum(), jnp.nan)
    return value, gradient, hessian, _Profile(fitted, effects, partialled)


def _gradient(design: _Design, init: PerMargin, x: Array) -> tuple[Array, _Profile]:
    _, gradient, _, profile = _evaluate(x, design, init)
    return gradient, profile


def _start(counts: Array, exposure: Array, covariates: Array, axes: Axes) -> Regression:
    """A first regression in logs."""
    live = exposure > 0
    weights = jnp.where(live, counts + divide(counts.sum(), live.sum()) / 20, 0)
    working = jnp.where(live, log(divide(weights, exposure), 0.0) + divide(counts, weights) - 1, 0)
    return regress(weights, working, covariates, axes)


def _minimise(design: _Design, x: Array, tol: Array, max_steps: Array) -> _newton.NewtonState:
    free = jnp.where(design.estimable, jnp.inf, 0).astype(x.dtype)
    blank = _Profile(design.counts, margins(design.counts, design.axes), design.covariates)

    def advance(state: _newton.NewtonState) -> _newton.NewtonState:
        init = state.aux.effects
        state = _newton.advance(state, lambda x: _evaluate(x, design, init), -free, free, tol)
        # Where the first regression overshoots, zero coefficients are a safe start.
        again = (state.steps == 0) & ~jnp.isfinite(state.value)
        step = state.step._replace(
            trial=jnp.where(again, 0, state.step.trial), last=state.step.last & ~again
        )
        return state._replace(step=step, stopped=state.stopped & ~again)

    first = _newton.begin(x, blank)
    return jax.lax.while_loop(
        lambda state: ~state.stopped & (state.steps < max_steps),
        advance,
        first._replace(damping=first.damping / 100),
    )


def solve(
    counts: Float[Array, "*cell"],
    exposure: Float[Array, "*cell"],
    covariates: Float[Array, "term *cell"],
    axes: Axes,
    tol: Array,
    max_steps: Array,
) -> Solution:
    """Fit the cells whose exposure is above zero. The others must hold zeros."""
    fixed = jax.lax.stop_gradient
    separated, settled = separate(counts > 0, exposure > 0, fixed(covariates), axes)
    given = jnp.moveaxis(fixed(covariates), 0, -1)
    exposure, covariates = jnp.where(separated, 0, exposure), jnp.where(separated, 0, covariates)
    start = _start(*fixed((counts, exposure, covariates)), axes)
    x, scale, centres, estimable = start.slopes, start.scale, start.centres, start.estimable

    # Centred and scaled terms keep the exponential in range, and make the fit free of their units.
    def standard(column: Array, centre: PerMargin, factor: Array) -> Array:
        return jnp.where(exposure > 0, (column - field(centre, axes, counts.ndim)) * factor, 0)

    columns = jax.vmap(standard)(covariates, centres, scale)
    design = _Design(counts, exposure, columns, estimable, axes)
    state = _minimise(fixed(design), x, tol, max_steps)
    gradient, far = eqx.Partial(_gradient, design, state.aux.effects), jnp.full_like(x, jnp.inf)
    x, (fitted, effects, partialled) = at_optimum(gradient, state.x, state.aux, -far, far)

    coefficients = x * scale
    inverse = jnp.linalg.inv(inner(fitted, partialled, partialled) + jnp.diag(~estimable))
    return Solution(
        coefficients=coefficients,
        inverse=inverse * scale[:, None] * scale,
        scores=einsum("k,k...->k...", divide(1.0, scale), partialled * (counts - fitted)),
        fitted=fitted,
        effects=tuple(e - combine(coefficients, c) for e, c in zip(effects, centres, strict=True)),
        deviance=2 * half_deviance(counts, fitted).sum(),
        estimable=estimable,
        separated=separated,
        settled=settled,
        converged=state.converged & settled,
        steps=state.steps,
        freedom=free_directions(*start.free, axes, given, exposure > 0, separated),
    )
