"""The programs of a fit to simulated moments: its replicates, its steps and its errors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._batching import batch_map
from ..._errors import InputError
from ..._numerics import matmul
from ...agents import Gradient, replicate_gradients, scored, with_log_weight
from . import _newton
from ._covariance import invert, sandwich
from ._parameters import Space
from ._result import MomentFit
from ._spread import Spread, whiten

_LOOSEST = 0.5  # standard errors, that a fit may stop short where the simulation is rough


class Evaluation(NamedTuple):
    """The replicates at one point. Without `covariance="data"` all moments form one unit."""

    moments: Float[Array, "replicate unit moment"]
    jacobians: Float[Array, "replicate moment term"]


class Matching(eqx.Module):
    """Everything that the programs need. Its arrays are traced, and the rest is static."""

    space: Space
    simulate: Callable[..., Any]
    observed: Array
    by_unit: bool
    covariance: Array | None
    key: Array
    replicates: int
    draws: int
    chunk_size: int | None
    devices: tuple[Any, ...] | None

    def units(self, moments: Array) -> Float[Array, "... unit moment"]:
        """For an array whose last axes are those of `observed`."""
        batch = moments.shape[: moments.ndim - self.observed.ndim]
        return moments.reshape(*batch, len(self.observed) if self.by_unit else 1, -1)

    def outcome(self, key: Array, x: Array) -> tuple[Array, Array]:
        """One replicate, in the form that `expected_gradient` takes."""
        result = self.simulate(key, self.space.model(x))
        if isinstance(result, Gradient | dict):
            raise InputError(
                "`simulate` must return one replicate's moments as one array, or the outcome and "
                "the `log_weight` as a function for `expected_gradient` does."
            )
        if not isinstance(result, tuple):
            result = result, jnp.zeros((), x.dtype)
        elif self.replicates < 2:
            raise InputError("Derivatives from a `log_weight` need at least 2 `replicates`.")
        outcome, log_weight = (part.astype(x.dtype) for part in with_log_weight(result))
        if (shape := outcome.shape[: outcome.ndim - log_weight.ndim]) != self.observed.shape:
            raise InputError(
                f"`simulate` gives moments of shape {shape}, but `observed` has "
                f"{self.observed.shape}."
            )
        return outcome, log_weight

    def each(self, function: Callable[[Array], Any], stream: Array | int, count: int) -> Any:
        """Replicates with keys of their own, which `split` or `fold_in` never gives the user."""
        keys = jax.random.split(jax.random.fold_in(self.key, 2**31 - 1 - stream), count)
        data, kind = jax.random.key_data(keys), jax.random.key_impl(keys)
        options: dict[str, Any] = {"chunk_size": self.chunk_size, "devices": self.devices}
        return batch_map(
            lambda x: function(jax.random.wrap_key_data(x, impl=kind)), data, **options
        )

    def gaps(self, found: Evaluation) -> Float[Array, "unit moment"]:
        return found.moments.mean(0) - self.units(self.observed)


@eqx.filter_jit
def evaluate(problem: Matching, x: Array) -> Evaluation:
    """The moments and their derivatives, always from the same keys."""

    def one(key: Array) -> Any:
        if len(x) < problem.observed.size:
            try:
                return scored(problem.outcome, x, key, jax.jacfwd)
            except TypeError:  # a simulation with a custom VJP has no forward mode
                pass
        return scored(problem.outcome, x, key)

    moments, weighted, score = problem.each(one, 0, problem.replicates)
    jacobians = jnp.moveaxis(replicate_gradients(moments, weighted, score), -1, 1)
    moving = problem.space.lower < problem.space.upper
    return Evaluation(
        problem.units(moments), jnp.where(moving, problem.units(jacobians).sum(2).mT, 0)
    )


@eqx.filter_jit
def spread_at(problem: Matching, x: Array, found: Evaluation, stream: Any) -> Spread:
    """The covariance of the gaps, to which the mean of R replicates adds 1 / R of one's own."""
    share = 1 / problem.replicates
    if problem.by_unit:
        return Spread.of(gaps := problem.gaps(found), len(gaps))
    if problem.covariance is not None:
        # One replicate cannot tell how much it varies, so it is taken to vary as the data do.
        given = problem.covariance * (2 if problem.replicates == 1 else 1)
        return Spread.of(found.moments[:, 0], share, given)

    def moments(key: Array) -> Array:
        return problem.outcome(key, x)[0].reshape(problem.observed.size, -1).sum(1)

    return Spread.of(problem.each(moments, stream, problem.draws), 1 + share)


class Search(NamedTuple):
    newton: _newton.NewtonState  # whose `aux` is an Evaluation
    distance: Array  # to the optimum, in standard errors
    misses: Array  # steps near the optimum that did not halve that distance


def _prior(space: Space, x: Array) -> tuple[Array, Array, Array]:
    def penalty(x: Array) -> Array:
        return jnp.asarray(space.penalty(x), x.dtype)

    return penalty(x), jax.grad(penalty)(x), jax.hessian(penalty)(x)


def _at(space: Space, root: Array, x: Array, gaps: Array, found: Evaluation) -> Search:
    """The loss |L gaps|² / 2, with the Hessian of Gauss and Newton."""
    gaps, jacobian = whiten(root, gaps.sum(0)), whiten(root, found.jacobians.mean(0))
    penalty, slope, bend = _prior(space, x)
    value, gradient = jnp.sum(gaps**2) / 2 + penalty, matmul(gaps, jacobian) + slope
    hessian = matmul(jacobian.T, jacobian) + bend
    inverse, _ = invert(hessian, ~_newton.held(x, gradient, space.lower, space.upper))
    # Where the gaps exceed their supposed noise, so do the standard errors.
    excess = jnp.maximum(jnp.mean(gaps**2), 1)
    distance = jnp.sqrt(jnp.abs(matmul(gradient, matmul(inverse, gradient))) / excess)
    value = jnp.where(jnp.isfinite(hessian).all(), value, jnp.nan)
    state = _newton.begin(x, None)._replace(
        value=value, gradient=gradient, hessian=hessian, aux=found
    )
    return Search(state, distance, jnp.int32(0))


def _judged(search: Search, space: Space, tol: Array) -> Search:
    """With its verdict and its next trial. Each miss shows roughness, and widens the tolerance."""
    state = search.newton
    enough = jnp.maximum(tol, jnp.minimum(tol * 2.5**search.misses, _LOOSEST))
    converged = jnp.isfinite(state.value) & (search.distance <= enough)
    stopped = converged | ~jnp.isfinite(state.value) | (state.damping > 1e8)
    step = _newton.propose(state, space.lower, space.upper, 0.0)
    return search._replace(newton=state._replace(converged=converged, stopped=stopped, step=step))


@eqx.filter_jit
def begin(
    space: Space, root: Array, x: Array, gaps: Array, found: Evaluation, steps: Array, tol: Array
) -> Search:
    """A search from `x`, with the weights `root`."""
    search = _at(space, root, x, gaps, found)
    return _judged(search._replace(newton=search.newton._replace(steps=steps)), space, tol)


@eqx.filter_jit
def advance(
    space: Space, root: Array, old: Search, gaps: Array, found: Evaluation, tol: Array
) -> Search:
    """Keep the trial that was `found` if it is better, and propose the next.

    With fixed keys the loss is a staircase, whose slope from afar is that of the Jacobian. Near the
    optimum its steps can hide a gain, so there a trial also counts as better if it is nearer.
    """
    trial, promised, _ = old.newton.step
    new = _at(space, root, trial, gaps, found)
    gain = jnp.nan_to_num(old.newton.value - new.newton.value, nan=-jnp.inf, neginf=-jnp.inf)
    near = old.distance**2 <= 4 * len(trial)
    bearable = gain > -4 * len(trial) * jnp.maximum(old.newton.value / gaps.shape[1], 1)
    nearer = near & bearable & (new.distance < old.distance)
    keep = nearer | (gain > jnp.where(near, promised / 4, 0))
    factor = jnp.where(
        nearer | (gain > 0.75 * promised), 0.1, jnp.where(gain > promised / 4, 0.5, 2)
    )
    damping = old.newton.damping
    damping = jnp.where(keep, jnp.maximum(damping * factor, 1e-9), jnp.maximum(8 * damping, 1e-3))
    kept = jax.tree.map(lambda a, b: jnp.where(keep, a, b), new, old)
    state = kept.newton._replace(damping=damping, steps=old.newton.steps + 1)
    missed = near & (kept.distance > old.distance / 2)
    return _judged(Search(state, kept.distance, old.misses + missed), space, tol)


@eqx.filter_jit
def summarise(
    space: Space, root: Array, search: Search, gaps: Array, spread: Spread, shape: tuple[int, ...]
) -> MomentFit:
    """The fit, with the sandwich covariance, which holds whatever the weights."""
    state, x, found = search.newton, search.newton.x, search.newton.aux
    inside, count = (space.lower < x) & (x < space.upper), len(found.jacobians)
    inverse, identified = invert(state.hessian, inside)
    jacobian = found.jacobians.mean(0)
    weighted = whiten(root.T, whiten(root, jacobian))
    covariance = sandwich(inverse, spread.of_sums(weighted.T) + _prior(space, x)[2])
    # Noise in the Jacobian passes for curvature, also along a direction that has none.
    noise = jax.vmap(whiten, (None, 0))(root, found.jacobians - jacobian).reshape(-1, len(x))
    feigned = sandwich(inverse, matmul(noise.T, noise)) / max(count * (count - 1), 1)
    identified &= jnp.diagonal(feigned) <= jnp.diagonal(inverse) / 4
    slope = jnp.where(space.logged, space.natural(x), 1)
    statistic, freedom, chance = spread.test(gaps.sum(0), jacobian, inside)
    return MomentFit(
        model=space.model(x),
        loss=state.value,
        converged=state.converged,
        steps=state.steps,
        start_losses=state.value[None],
        estimates=space.natural(x),
        covariance=covariance * slope[:, None] * slope,
        robust_covariance=None,
        _identified=identified | ~inside,
        _at_bound=~inside & (space.lower < space.upper),
        _samples=None,
        _layout=space.layout,
        fitted=found.moments.mean(0).reshape(shape),
        j_statistic=statistic,
        degrees_of_freedom=freedom,
        p_value=chance,
    )
