"""A calibration as compiled programs: its starts, its steps and its summary."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._batching import batch_map
from ..._errors import InputError
from . import _descent, _newton
from ._covariance import invert, outer_scores, sandwich
from ._implicit import at_optimum, constant, refusing
from ._parameters import Space
from ._result import Calibration
from ._sampler import Chains, sample

State = Any
"""A `NewtonState` or a `DescentState`."""


class Problem(eqx.Module):
    """Everything that the programs need. Its arrays are traced, and the rest is static."""

    space: Space
    loss: Callable[..., Any]
    data: Any
    method: Any
    noisy: bool
    key: Any
    clusters: Any
    cluster_count: int | None
    errors: bool
    scale_errors: bool
    tol: Any
    max_steps: Any
    chunk_size: int | None
    devices: tuple[Any, ...] | None

    def terms(self, x: Array, step: Array | int = 0) -> Array:
        """The loss of each observation."""
        random = [jax.random.fold_in(self.key, step + 1)] if self.noisy else []
        terms = self.loss(self.space.model(x), self.data, *random)
        if not eqx.is_array_like(terms) or jnp.size(terms) == 0:
            raise InputError("`loss` must return one array, with a term for each observation.")
        return jnp.asarray(terms, x.dtype)

    def codes(self, terms: Array) -> Array | None:
        """The cluster of each observation."""
        if self.clusters is None:
            return None
        try:
            return jnp.broadcast_to(self.clusters, terms.shape).ravel()
        except ValueError as error:
            raise InputError(
                f"`clusters` has shape {self.clusters.shape}, but the loss has {terms.shape}."
            ) from error

    def total(self, x: Array, terms: Array, resample: Array | None = None) -> Array:
        """The priors plus the terms, or the bootstrap sample that the key `resample` draws."""
        penalty = self.space.penalty(x)
        if resample is None:
            return terms.sum() + penalty
        if terms.size == 1:
            raise InputError("The bootstrap needs a loss with a term for each observation.")
        units, codes = self.cluster_count or terms.size, self.codes(terms)
        draws = jnp.bincount(jax.random.randint(resample, (units,), 0, units), length=units)
        return jnp.sum(terms.ravel() * (draws if codes is None else draws[codes])) + penalty

    def curvature(self, x: Array, resample: Array | None = None) -> tuple[Array, Array, Array, Any]:
        """The loss, its gradient and Hessian, and what the errors need, in one pass."""

        def summed(x: Array) -> tuple[Array, Array]:
            terms = self.terms(x)
            return self.total(x, terms, resample), terms

        def slopes(x: Array) -> tuple[Any, Any]:
            (value, terms), gradient = jax.value_and_grad(summed, has_aux=True)(x)
            return (gradient, terms), (value, gradient, terms)

        (hessian, scores), (value, gradient, terms) = jax.jacfwd(slopes, has_aux=True)(x)
        moving = self.space.lower < self.space.upper
        gradient = jnp.where(moving, gradient, 0)
        hessian = jnp.where(moving[:, None] & moving, hessian, 0)
        if resample is not None or not self.errors:
            return value, gradient, hessian, None
        scores = jnp.where(moving, scores.reshape(-1, len(x)), 0)
        used = jnp.sum((terms.ravel() != 0) | (scores != 0).any(-1), dtype=x.dtype)
        outer = outer_scores(scores, self.codes(terms), self.cluster_count)
        return value, gradient, hessian, (outer, used)

    def each(self, function: Callable[[Any], Any], batch: Any) -> Any:
        """Map over starts or samples. One alone is not vectorised, so its branches stay lazy."""
        if len(jax.tree.leaves(batch)[0]) == 1:
            result = function(jax.tree.map(lambda leaf: leaf[0], batch))
            return jax.tree.map(lambda leaf: leaf[None], result)
        return batch_map(function, batch, chunk_size=self.chunk_size, devices=self.devices)


def _scatter(space: Space, x: Array, key: Array, count: int) -> Array:
    """`x`, and random starts: across a closed range, else around the value in proportion."""
    across, around = jax.random.split(jax.random.fold_in(key, 0))
    shape, closed = (count - 1, len(x)), jnp.isfinite(space.upper - space.lower)
    uniform = space.lower + (space.upper - space.lower) * jax.random.uniform(across, shape, x.dtype)
    spread = jnp.where(space.logged | (x == 0), 1, jnp.abs(x))
    normal = x + spread * jax.random.normal(around, shape, x.dtype)
    others = jnp.clip(jnp.where(closed, uniform, normal), space.lower, space.upper)
    return jnp.concatenate([x[None], others])


@eqx.filter_jit
def begin(
    problem: Problem, values: Float[Array, "start term"], starts: int, samples: int
) -> tuple[State, Array | None]:
    """The first states of the starts, or of the bootstrap's samples, with the samples' keys."""
    space, resamples = problem.space, None
    x = space.searched(values)
    if samples:
        x = jnp.repeat(x, samples, axis=0)
        resamples = jax.random.split(jax.random.fold_in(problem.key, 2**31 - 1), samples)
    elif starts > len(x):
        x = _scatter(space, x[0], problem.key, starts)

    def state(x: Array) -> State:
        if problem.method != "newton":
            return _descent.begin(x, problem.method, space.lower, space.upper)
        return _newton.begin(x, (jnp.outer(x, x), x[0]) if problem.errors and not samples else None)

    return jax.vmap(state)(jax.lax.stop_gradient(x)), resamples


@eqx.filter_jit
def opening(problem: Problem, start: Float[Array, " term"]) -> Array:
    """The terms of the loss at a start. They are traced if anything that the loss reads is."""
    return problem.terms(problem.space.searched(start))


@eqx.filter_jit
def advance(problem: Problem, states: State, resamples: Array | None, until: Any) -> State:
    """Step each member until it stops or has taken `until` steps."""
    box, method = (problem.space.lower, problem.space.upper), problem.method

    def member(arguments: tuple[State, Array | None]) -> State:
        first, resample = arguments

        def step(state: State) -> State:
            def loss(x: Array) -> Array:
                return problem.total(x, problem.terms(x, state.steps + 1), resample)

            if method == "newton":
                return _newton.advance(
                    state, lambda x: problem.curvature(x, resample), *box, problem.tol
                )
            if problem.noisy:
                return _descent.advance_noisy(state, loss, method, *box, problem.max_steps)
            return _descent.advance(state, loss, method, *box, problem.tol)

        return jax.lax.while_loop(lambda state: ~state.stopped & (state.steps < until), step, first)

    return constant(lambda: problem.each(member, (states, resamples)))


def _best(problem: Problem, states: State) -> State:
    """The start with the least loss; among those that tie, one that converged."""
    values = jnp.where(jnp.isfinite(states.value), states.value, jnp.inf)
    tied = states.converged & (values <= values.min() + 100 * problem.tol * jnp.abs(values.min()))
    best = jnp.argmin(jnp.where(tied | ~tied.any(), values, jnp.inf))
    return jax.tree.map(lambda leaf: leaf[best], states)


def _covariances(
    problem: Problem, state: _newton.NewtonState
) -> tuple[Array, Array | None, Array, Array | float]:
    space, x, (outer, used) = problem.space, state.x, state.aux
    inside = (space.lower < x) & (x < space.upper)
    diagonal = jnp.diagonal(state.hessian)
    # Where a parameter drifts off to infinity the loss still curves, but by next to nothing.
    small = _newton.negligible_gain(x, state.value, diagonal, problem.tol)
    drifting = jnp.abs(state.gradient) > 0.01 * diagonal * jnp.abs(x)
    rise = diagonal * jnp.where(space.logged, 1, jnp.maximum(x**2, 1))
    felt = rise > small * jnp.where(drifting, 4000, 1)
    inverse, identified = invert(state.hessian, inside & felt)
    slope = jnp.where(space.logged, space.natural(x), 1)
    stretch = slope[:, None] * slope
    variance = 2 * state.value / (used - jnp.sum(inverse * state.hessian))
    dispersion = variance if problem.scale_errors else 1.0
    single = jax.eval_shape(problem.terms, x).size == 1
    robust = None if single else sandwich(inverse, outer) * stretch
    return inverse * stretch * dispersion, robust, identified | ~inside, dispersion


def _attached(problem: Problem, x: Array, resample: Array | None = None) -> Array:
    """The optimum `x`, with its derivative in whatever the loss and the bounds depend on."""
    if problem.noisy:
        message = (
            "A fit to a noisy loss has no derivative. Fix the loss's random numbers, and leave out "
            "`noisy`."
        )
        return refusing(x, problem.terms(x), message)
    slope = jax.grad(lambda x: problem.total(x, problem.terms(x), resample))
    evaluate = eqx.filter_closure_convert(lambda x: (slope(x), None), x)
    return at_optimum(evaluate, x, None, problem.space.lower, problem.space.upper)[0]


@eqx.filter_jit
def resampled(problem: Problem, states: State, resamples: Array | None, traced: bool) -> Array:
    """The bootstrap's estimates, and NaN where a fit failed."""
    x, good = states.x, states.converged[:, None]
    if traced:
        safe = jnp.where(good, x, x[jnp.argmax(good)])
        x = problem.each(lambda member: _attached(problem, *member), (safe, resamples))
    return jnp.where(good, problem.space.natural(x), jnp.nan)


@eqx.filter_jit
def chains_of(problem: Problem, fit: Calibration, shape: tuple[int, int], warmup: int) -> Chains:
    """Draws of the parameters. One without a prior has a flat one, within its bounds."""
    space = problem.space

    def loss(x: Array) -> Array:
        misfit = problem.terms(x).sum() / fit._dispersion
        return misfit + space.penalty(x) - jnp.sum(x, where=space.logged)

    lower, upper = jnp.asarray(space.lower), jnp.asarray(space.upper)
    key = jax.random.fold_in(problem.key, 2**31 - 2)
    chains = sample(loss, space.searched(fit.estimates), lower, upper, key, shape, warmup)
    return chains._replace(x=space.natural(chains.x))


@eqx.filter_jit
def summarise(problem: Problem, states: State, traced: bool) -> Calibration:
    """The best start, with its errors. If `traced`, all is worked out anew, with derivatives."""
    space, best = problem.space, _best(problem, states)
    converged, covariance, robust, identified, dispersion = best.converged, None, None, None, 1.0
    if traced:
        x = _attached(problem, best.x)
        value = best.value if problem.noisy else problem.total(x, problem.terms(x))
        best = best._replace(x=x, value=value)
    if problem.errors:
        state = best
        if traced or problem.method != "newton":
            value, gradient, hessian, aux = problem.curvature(best.x)
            state = _newton.begin(best.x, None)._replace(
                value=value, gradient=gradient, hessian=hessian, aux=aux
            )
        if problem.method != "newton":
            # With the Hessian at hand, Newton's test can confirm what the gradient's could not.
            step = constant(lambda: _newton.propose(state, space.lower, space.upper, problem.tol))
            converged |= step.last & jnp.isfinite(state.value)
        covariance, robust, identified, dispersion = _covariances(problem, state)
    return Calibration(
        model=space.model(best.x),
        loss=best.value,
        converged=converged,
        steps=best.steps,
        start_losses=states.value,
        estimates=space.natural(best.x),
        covariance=covariance,
        robust_covariance=robust,
        _identified=identified,
        _at_bound=((best.x <= space.lower) | (best.x >= space.upper)) & (space.lower < space.upper),
        _samples=None,
        _layout=space.layout,
        _dispersion=jnp.asarray(dispersion, best.x.dtype),
    )
