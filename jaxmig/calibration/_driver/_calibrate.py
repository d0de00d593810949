"""The driver: fit any model to any loss."""

import dataclasses
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._batching import Devices, Progress, resolve_devices
from ..._checks import Numbers, as_floats, check_option, is_traced, raise_when_run
from ..._errors import ConvergenceError, InputError, listed
from ..._progress import progress_bar
from ._covariance import cluster_codes
from ._newton import default_tolerance
from ._parameters import Names, describe, path_name
from ._posterior import summarised
from ._problem import Problem, State, advance, begin, chains_of, opening, resampled, summarise
from ._result import Calibration
from ._sampler import check_sampling

_SMALL = 100  # parameters, up to which the Hessian is cheap
PROBED = 8  # the most parameters that are tried at other values
NUDGES = (0.1, -0.1, 0.01, -0.01)  # and by which shares of themselves


def _as_data(path: Any, leaf: Any) -> Any:
    """Numbers become arrays, so that new values do not compile again."""
    if isinstance(leaf, float):
        return jnp.asarray(leaf)
    labelled = type(leaf).__module__.partition(".")[0] in ("pandas", "xarray")
    if labelled or (isinstance(leaf, np.ndarray) and leaf.dtype.kind not in "biu"):
        return as_floats(**{f"data.{path_name(path)}" if path else "data": leaf})[0]
    return leaf


def _choose_method(method: Any, noisy: bool, size: int) -> Any:
    if not isinstance(method, str):
        if not (hasattr(method, "init") and hasattr(method, "update")):
            raise InputError("`method` must be a name or an optimiser, such as optax.adam(0.01).")
        return method
    check_option("method", method, ("auto", "newton", "lbfgs"))
    if noisy:
        raise InputError("A noisy loss needs an optimiser, such as `method=optax.adam(0.01)`.")
    return method if method != "auto" else "newton" if size <= _SMALL else "lbfgs"


def _run(problem: Problem, members: tuple[State, Any], progress: Progress | None) -> State:
    states, resamples = members
    if progress is None:
        return advance(problem, states, resamples, problem.max_steps)
    total = int(problem.max_steps)
    stride = max(total // 200, 1)
    for until in range(stride, total + stride, stride):
        states = advance(problem, states, resamples, np.asarray(min(until, total), np.int32))
        if is_traced(states):
            raise InputError("`progress` cannot be shown under jit or vmap. Leave it out.")
        if until >= total or np.all(states.stopped):
            break
        progress(until, total)
    progress(total, total)
    return states


def _lower_nearby(problem: Problem, fit: Calibration, term: int) -> bool:
    """Whether a finite change in one parameter lowers the loss."""

    def loss(change: float) -> float:
        values: Any = np.array(fit.estimates)
        values[term] += change * (abs(values[term]) or 1)
        prior = problem.space.penalty(problem.space.searched(jnp.asarray(values)))
        return float(np.sum(opening(problem, values)) + prior)

    here = loss(0)
    return any(loss(x) < here - 100 * problem.tol * abs(here) for x in NUDGES)


def _without_slope(problem: Problem, states: State, fit: Calibration) -> list[str]:
    """The parameters that no derivative has led to their estimates, as where the loss has steps."""
    if not np.isfinite(fit.loss):
        return []
    if problem.noisy:
        return [fit.names[i] for i in np.flatnonzero(~np.any(states.felt, 0))]
    if problem.method == "newton":
        flat = np.all((np.asarray(states.gradient) == 0) & ~np.any(states.hessian, -1), 0)
    else:
        flat = ~np.any(states.felt, 0)
    # A parameter without any effect is merely not identified.
    suspects = np.flatnonzero(flat & np.less(problem.space.lower, problem.space.upper))
    return [fit.names[i] for i in suspects[:PROBED] if _lower_nearby(problem, fit, i)]


def no_slope(names: list[str]) -> InputError:
    """The error for such parameters."""
    return InputError(
        f"The loss's derivative by {listed(names)} is always zero, so the fit cannot follow it. A "
        "count or a rounded number changes in steps: give `simulate_counts` the option "
        "`differentiable=True`. Freeze a parameter that has no effect, and start a quota where it "
        "binds."
    )


def _failure(problem: Problem, fit: Calibration, start: Any) -> Exception:
    terms = np.asarray(opening(problem, start))
    if not np.isfinite(terms).all():
        index = [int(i) for i in np.argwhere(~np.isfinite(np.atleast_1d(terms)))[0]]
        return InputError(
            f"The loss is not finite at the starting values{f', at {index}' * bool(terms.ndim)}. "
            "Mask missing data, and look for negative counts or a count where the model expects 0."
        )
    if not np.isfinite(fit.loss) and fit.steps == 0:
        return InputError(
            "The loss has no finite derivatives at the starting values. Start elsewhere, and keep "
            "NaN out of the model's inputs, also in masked cells."
        )
    if not np.isfinite(fit.loss):
        cause = "the loss was no longer finite. Lower the learning rate, or set bounds"
    elif fit.steps < problem.max_steps:
        cause = (
            "no step lowered the loss, though its gradient is not zero. The loss may have a kink "
            "or rounding noise: use float64, tighten inner solvers, set bounds or raise `tol`"
        )
    else:
        cause = "the loss was still falling. Raise `max_steps`, or try other starts or bounds"
    return ConvergenceError(
        f"The calibration did not converge: after {int(fit.steps):,} steps, at a loss of "
        f"{float(fit.loss):.8g}, {cause}. With `throw=False` it returns where it stopped."
    )


def calibrate(
    model: Any,
    loss: Callable[..., Any],
    data: Any = None,
    *,
    positive: Names = (),
    bounds: Mapping[str, Any] | None = None,
    frozen: Names = (),
    priors: Mapping[str, Any] | None = None,
    method: Any = "auto",
    noisy: bool = False,
    starts: Any = 1,
    key: Array | None = None,
    bootstrap: int = 0,
    draws: int = 0,
    chains: int = 4,
    warmup: int | None = None,
    clusters: Numbers | None = None,
    errors: bool | None = None,
    scale_errors: bool = False,
    tol: float | None = None,
    max_steps: int | None = None,
    chunk_size: int | None = None,
    devices: Devices = None,
    progress: Progress | bool | None = None,
    throw: bool = True,
) -> Calibration:
    """Find the parameters of `model` that minimise `loss(model, data).sum()`.

    With H the Hessian of that sum and s the gradient of one term, the covariance is H⁻¹ and the
    robust covariance is H⁻¹ (Σ s sᵀ) H⁻¹ (White 1982). The result is differentiable in the data,
    the bounds and whatever else the loss reads.

    Args:
        model: An Equinox module, or any other tree. Its floating-point leaves are the parameters
            and their starting values, named by their paths, such as "schedule.mu2".
        loss: Gives the negative log-likelihood of each observation, or just their sum. A step to
            where it is not finite is refused. Pass the same function to avoid compiling again.
        data: Passed to `loss`.
        positive: Parameters that stay above zero. They are searched in logarithms.
        bounds: From names to `(lower, upper)`, which may be reached. None means no bound.
        frozen: Parameters that keep their values, or a mapping from names to masks of elements.
        priors: From names to the `(mean, standard deviation)` of a normal prior, or to anything
            with a method `log_prob`, such as a NumPyro distribution. The fit is then the mode.
        method: "newton" (damped, with the exact Hessian), "lbfgs", or an optax optimiser.
            "auto" is "newton" up to 100 parameters and "lbfgs" beyond.
        noisy: The loss is random, and is called as `loss(model, data, key)` with a new key at each
            step. All `max_steps` are taken, and the second half is averaged.
        starts: How many starts to make, the first at the model's values and the rest at random;
            or a model whose parameters have a leading axis of starts. The best is returned.
        key: For random starts, a noisy loss, the bootstrap and posterior draws.
        bootstrap: How many resamples of the observations, or of the clusters, to fit.
        draws: How many draws each chain takes from the `posterior`, by the No-U-Turn sampler. The
            loss must be a negative log-likelihood. It needs the extra "posterior".
        chains: How many chains to run.
        warmup: Each chain's steps before its draws. By default as many, and at least 300.
        clusters: A label for each term of the loss, for clustered robust errors and resamples.
        errors: Whether to compute standard errors. By default they are, unless the loss is noisy
            or a first-order method fits more than 100 parameters.
        scale_errors: Multiply the covariance by 2 loss / (observations − parameters): for least
            squares with an unknown variance, or for overdispersed counts.
        tol: The share of the loss that a further step may still gain: 1e-9, or 2e-5 in float32.
        max_steps: By default 200 for "newton" and 2,000 otherwise.
        chunk_size: How many starts or resamples to fit at once.
        devices: Devices to share them among: "all", a number, or a list.
        progress: True for a bar on the terminal, or a callback `progress(done, total)`.
        throw: Raise if the fit does not converge. Otherwise read `converged`.

    Raises:
        InputError: If a constraint cannot be used, the loss is not finite at the start, or it
            has no slope to follow.
        ConvergenceError: If the best start stops short of the tolerance, or the chains disagree.
    """
    counted = isinstance(starts, int | np.integer)
    space, values = describe(model, None if counted else starts, positive, bounds, frozen, priors)
    count, size = int(starts) if counted else len(values), values.shape[1]
    method = _choose_method(method, noisy, size)
    if max_steps is None:
        max_steps = 200 if method == "newton" else 2000
    if count < 1 or max_steps < 1 or bootstrap < 0 or not (tol is None or tol > 0):
        raise InputError("`starts`, `max_steps`, `tol` and any `bootstrap` must be above zero.")
    if key is None and (noisy or bootstrap or count > len(values)):
        raise InputError(
            "Random starts, a noisy loss and the bootstrap need a `key`, such as jax.random.key(0)."
        )
    if noisy and errors:
        raise InputError("The Hessian of a noisy loss gives no errors. Use `bootstrap`.")
    if scale_errors and space.priors:
        raise InputError("With `priors`, make the variance a parameter in place of `scale_errors`.")
    if draws and (noisy or clusters is not None):
        raise InputError("Posterior `draws` need a likelihood: no noisy loss, and no `clusters`.")
    warmup = check_sampling(draws, chains, warmup, key) if draws else 0
    errors = True if draws and scale_errors else errors
    if bootstrap and is_traced(clusters):
        raise InputError("The bootstrap must count the `clusters`, so they cannot be traced.")
    codes, cluster_count = clusters, None
    if clusters is not None and not is_traced(clusters):
        codes, cluster_count = cluster_codes(clusters)
    problem = Problem(
        space=space,
        loss=loss,
        data=jax.tree.map_with_path(_as_data, data),
        method=method,
        noisy=noisy,
        key=key,
        clusters=codes,
        cluster_count=cluster_count,
        errors=not noisy and (size <= _SMALL or method == "newton") if errors is None else errors,
        scale_errors=scale_errors,
        tol=np.asarray(tol or default_tolerance(values.dtype), values.dtype),
        max_steps=np.asarray(max_steps, np.int32),
        chunk_size=chunk_size,
        devices=resolve_devices(devices),
    )
    with progress_bar("Calibrating") if progress is True else nullcontext(progress or None) as show:
        states = _run(problem, begin(problem, values, count, 0), show)
        traced = is_traced(problem, opening(problem, values[0]))
        fit = summarise(problem, states, traced)
        if not is_traced(fit) and (flat := _without_slope(problem, states, fit)):
            if throw:
                raise no_slope(flat)
            fit = dataclasses.replace(fit, converged=jnp.array(False))
        if throw and is_traced(fit.converged):
            message = "The calibration did not converge. Call it outside jit to learn why."
            fit = raise_when_run(fit, ~fit.converged, [message])
        elif throw and not fit.converged:
            raise _failure(problem, fit, values[0])
        if draws:
            if traced:
                raise InputError("Posterior `draws` cannot be traced. Call it outside jit or grad.")
            found = chains_of(problem, fit, (chains, draws), warmup)
            fit = dataclasses.replace(fit, posterior=summarised(found, space.layout, throw))
        if not bootstrap:
            return fit
        members = begin(problem, fit.estimates[None], 1, bootstrap)
        states = _run(problem, members, show)
    return dataclasses.replace(fit, _samples=resampled(problem, states, members[1], traced))
