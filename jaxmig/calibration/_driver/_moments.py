"""The method of simulated moments."""

import dataclasses
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._batching import Devices, Progress, follows_device, resolve_devices
from ..._checks import (
    Numbers,
    as_floats,
    check_option,
    checkable,
    is_traced,
    raise_when_run,
    require,
)
from ..._errors import ConvergenceError, InputError
from ..._progress import progress_bar
from ...agents import as_key, check_positive
from ._calibrate import NUDGES, PROBED, no_slope
from ._implicit import refusing
from ._matching import Evaluation, Matching, Search, advance, begin, evaluate, spread_at, summarise
from ._parameters import Names, describe
from ._result import MomentFit
from ._spread import MOST_CORRELATED, Spread

_FIRST_TOL = 0.3  # the first search only has to find the place at which to measure the weights
_root = jax.jit(Spread.root, static_argnums=1)


def _check_covariance(covariance: Any, observed: Array, throw: bool) -> Array | None:
    """Variances as a vector, or a matrix; None if the covariance is to be estimated."""
    if isinstance(covariance, str):
        check_option("covariance", covariance, ("simulated", "data"))
        if covariance == "data" and (observed.ndim == 0 or len(observed) < 3):
            raise InputError(
                'With `covariance="data"`, the first axis of `observed` runs over independent '
                "units, such as origins, whose sums are the moments. There must be at least 3."
            )
        return None
    given, size = as_floats(covariance=covariance)[0].astype(observed.dtype), observed.size
    if given.shape in ((), observed.shape):
        given = jnp.broadcast_to(given, observed.shape).ravel()
    elif given.shape != (size, size):
        raise InputError(
            f"`covariance` has shape {given.shape}, but must hold variances shaped like "
            f"`observed`, {observed.shape}, or be a matrix of {size} by {size}."
        )
    if not checkable(throw, given):
        return given
    given = require(given, given, lambda x: abs(x) < np.inf, "`covariance` must be finite")
    message = "`covariance` must be symmetric, and give no sum of moments a negative variance"
    if given.ndim == 1 or is_traced(given):
        return require(
            given, given if given.ndim == 1 else given.diagonal(), lambda x: x >= 0, message
        )
    scale = np.sqrt(np.abs(np.diagonal(given)))
    unit = (
        np.asarray(given) / np.where(scale > 0, scale, 1) / np.where(scale > 0, scale, 1)[:, None]
    )
    if abs(unit - unit.T).max() > 1e-4 or np.linalg.eigvalsh(unit)[0] < -1e-4:
        raise InputError(f"{message}.")
    return given


def _check_start(found: Evaluation, spread: Spread) -> None:
    if not np.isfinite(found.moments).all():
        raise InputError("The simulated moments are not finite at the starting values.")
    if not np.isfinite(found.jacobians).all():
        raise InputError(
            "The moments have no finite derivatives at the starting values. Start elsewhere, and "
            "give `simulate_counts` the option `differentiable=True`."
        )
    if not np.any(spread.variances):
        raise InputError(
            "No moment varies at the starting values, so none can be weighted. Start elsewhere, "
            "use the `key` in `simulate`, or give the data's `covariance`."
        )


def _search(
    problem: Matching, root: Array, search: Search, tol: Any, most: int, show: Progress | None
) -> Search:
    def go_on(search: Search) -> Array:
        return ~search.newton.stopped & (search.newton.steps < most)

    def step(search: Search) -> Search:
        found = evaluate(problem, search.newton.step.trial)
        return advance(problem.space, root, search, problem.gaps(found), found, tol)

    if is_traced(search):
        if show is not None:
            raise InputError("`progress` cannot be shown under jit or vmap. Leave it out.")
        return jax.lax.while_loop(go_on, step, search)
    while go_on(search):
        search = step(search)
        if show is not None:
            show(int(search.newton.steps), most)
    return search


def _two_searches(
    problem: Matching, x: Array, tol: float, most: int, show: Progress | None
) -> tuple[Array, Search, Spread]:
    """The final weights, the search with them, and a fresh covariance at its end."""

    def search_from(x: Array, found: Evaluation, steps: Any, root: Array, tol: float) -> Search:
        enough = jnp.asarray(tol, x.dtype)
        search = begin(problem.space, root, x, problem.gaps(found), found, steps, enough)
        return _search(problem, root, search, enough, most, show)

    found = evaluate(problem, x)
    x = refusing(x, problem.gaps(found), "A fit to simulated moments has no derivative.")
    spread = spread_at(problem, x, found, jnp.int32(1))
    if not is_traced(found, spread):
        _check_start(found, spread)
    first = search_from(x, found, jnp.int32(0), _root(spread, False), max(tol, _FIRST_TOL)).newton
    root = _root(spread_at(problem, first.x, first.aux, jnp.int32(2)), True)
    second = search_from(first.x, first.aux, first.steps, root, tol)
    if show is not None:
        show(most, most)
    return root, second, spread_at(problem, second.newton.x, second.newton.aux, jnp.int32(3))


def _without_slope(problem: Matching, root: Array, search: Search) -> list[str]:
    """The parameters that have no derivative, though other values of them fit better."""
    state, space = search.newton, problem.space

    def is_better(term: int, change: float) -> bool:
        x = np.array(state.x)
        x[term] += change * (abs(x[term]) or 1)
        found = evaluate(problem, x := jnp.clip(x, space.lower, space.upper))
        there = begin(space, root, x, problem.gaps(found), found, state.steps, state.damping)
        return bool(there.newton.value < state.value - _FIRST_TOL**2)

    flat = ~np.any(state.aux.jacobians, (0, 1))
    suspects = np.flatnonzero(flat & np.less(space.lower, space.upper))[:PROBED]
    names = space.layout.names
    return [names[i] for i in suspects if flat.all() or any(is_better(i, x) for x in NUDGES)]


def _failure(search: Search, max_steps: int) -> ConvergenceError:
    cause = "the loss was still falling. Raise `max_steps`, or start nearer"
    if search.newton.steps < max_steps:
        cause = (
            "no step brought the moments nearer. The derivatives may be too rough or biased: use "
            "more `replicates` or moments of larger counts, or start nearer"
        )
    return ConvergenceError(
        f"The fit did not converge: after {int(search.newton.steps):,} steps, "
        f"{float(search.distance):.3g} standard errors from where the derivatives point, {cause}. "
        "With `throw=False` it returns where it stopped."
    )


@follows_device
def fit_moments(
    simulate: Callable[[Array, Any], Any],
    start: Any,
    observed: Numbers,
    *,
    key: Array,
    replicates: int,
    covariance: Numbers | str = "simulated",
    covariance_draws: int | None = None,
    positive: Names = (),
    bounds: Mapping[str, Any] | None = None,
    frozen: Names = (),
    priors: Mapping[str, Any] | None = None,
    tol: float = 0.01,
    max_steps: int = 100,
    chunk_size: int | None = 16,
    devices: Devices = None,
    progress: Progress | bool | None = None,
    throw: bool = True,
) -> MomentFit:
    """Find the parameters whose simulated moments match the `observed` ones (McFadden 1989).

    With g the mean of R replicates less the observed moments and Ω their covariance, it minimises
    gᵀ Ω⁻¹ g / 2 by damped Gauss-Newton steps, on fixed keys. A first search weights by the
    variances at the start, and a second by all of Ω at the first one's end. With J the Jacobian,
    the estimate's covariance is then (1 + 1/R) (Jᵀ Ω⁻¹ J)⁻¹. It is computed as a sandwich with a
    fresh Ω, so it also holds where the weights are rough.

    Args:
        simulate: `simulate(key, model)` gives one replicate's moments, as an array that has
            derivatives, such as sums of a walk with `differentiable=True`. Or it gives an outcome
            and a `log_weight`, as for `agents.expected_gradient`. Pass the same function to avoid
            compiling again; `equinox.Partial` binds arrays to one.
        start: The model with its starting values, as in `calibrate`.
        observed: The data's moments, in the same shape.
        key: A JAX random key.
        replicates: R, the number of simulations at each step.
        covariance: How the observed moments vary. With "simulated" they vary as one replicate
            does, which is far too little for real migration. With "data", the first axis of
            `observed` and of the replicates runs over independent units, such as origins; the
            moments are their sums, and Ω comes from the units' gaps. Or give the variances, shaped
            like `observed`, or the matrix; the replicates' own noise is added.
        covariance_draws: The simulations from which a "simulated" Ω is estimated, three times
            over. By default ten for each moment, from 256 to 2,048.
        positive: As in `calibrate`.
        bounds: As in `calibrate`.
        frozen: As in `calibrate`.
        priors: As in `calibrate`.
        tol: How many standard errors a further step may still move the estimate. Where the steps
            of the counts hide so small a gain, it is widened, to at most 0.5.
        max_steps: For both searches together.
        chunk_size: How many replicates are in memory at once on each device.
        devices: Devices to share the replicates among: "all", a number, or a list.
        progress: True for a bar on the terminal, or a callback `progress(done, total)`.
        throw: Raise if the fit does not converge. Otherwise read `converged`.

    Raises:
        InputError: If the moments do not fit `observed`, or have no derivatives to follow.
        ConvergenceError: If the search stops short of the tolerance.
    """
    space, values = describe(start, None, positive, bounds, frozen, priors)
    target = as_floats(observed=observed)[0].astype(values.dtype)
    if checkable(throw, target):
        message = "`observed` must be finite; leave out the moments that are missing"
        target = require(target, target, lambda x: abs(x) < np.inf, message)
    draws = covariance_draws
    if draws is None:
        draws = min(max(10 * target.size, 256), 4 * MOST_CORRELATED)
    for name, count in (
        ("replicates", replicates),
        ("covariance_draws", draws),
        ("max_steps", max_steps),
    ):
        check_positive(name, count)
    if not tol > 0 or draws < 2 or target.size == 0:
        raise InputError(
            "A fit needs a moment, a `tol` above zero and 2 or more `covariance_draws`."
        )
    problem = Matching(
        space=space,
        simulate=simulate,
        observed=target,
        by_unit=isinstance(covariance, str) and covariance == "data",
        covariance=_check_covariance(covariance, target, throw),
        key=as_key(key),
        replicates=replicates,
        draws=draws,
        chunk_size=chunk_size,
        devices=resolve_devices(devices),
    )
    with progress_bar("Fitting") if progress is True else nullcontext(progress or None) as show:
        x = space.searched(jnp.asarray(values[0]))
        root, search, spread = _two_searches(problem, x, tol, max_steps, show)
    gaps = problem.gaps(search.newton.aux)
    fit = summarise(space, root, search, gaps, spread, target.shape)
    if is_traced(fit.converged):
        message = "The fit did not converge. Call it outside jit to learn why."
        return raise_when_run(fit, ~fit.converged, [message]) if throw else fit
    if flat := _without_slope(problem, root, search):
        if throw:
            raise no_slope(flat)
        return dataclasses.replace(fit, converged=jnp.array(False))
    if throw and not fit.converged:
        raise _failure(search, max_steps)
    return fit
