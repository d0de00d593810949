"""Fit Rogers-Castro schedules."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._batching import Devices, follows_device, resolve_devices, shard
from ..._checks import (
    Numbers,
    as_floats,
    check_counts,
    check_option,
    check_shape,
    is_traced,
    require,
)
from ..._errors import ConvergenceError, InputError
from ..._numerics import divide
from ..._programs import kept_program
from .._driver._newton import default_tolerance
from .._driver._parameters import normal_prior
from .._driver._sampler import check_sampling
from ._curve import NAMES, PRESENT, SIZES, slot_of
from ._posterior import with_posterior
from ._result import PEAKS, ScheduleFit, quadrature, summarise
from ._search import Plan, Profile, Setting, attached, plan, search


def offered_sizes(parameters: int | str | Sequence[int]) -> tuple[int, ...]:
    """The sizes that `parameters` puts on offer, in order."""
    if isinstance(parameters, str):
        check_option("parameters", parameters, (*SIZES, "auto"))
        return SIZES
    sizes = np.ravel(parameters).tolist()
    for size in sizes or [parameters]:
        check_option("parameters", size, SIZES if np.ndim(parameters) else (*SIZES, "auto"))
    return tuple(sorted({int(size) for size in sizes}))


def _spread(xp: Any, name: str, value: Any, shape: tuple[int, ...]) -> Any:
    try:
        return xp.broadcast_to(xp.asarray(value), shape)
    except ValueError as error:
        raise InputError(f"{name} has shape {np.shape(value)}, but must fit {shape}.") from error


def _priors(
    priors: Mapping[str, Any], allowed: Sequence[str], batch: tuple[int, ...], terms: int
) -> tuple[Any, Any]:
    """Means and variances, as `[*batch, term]`."""
    xp: Any = jnp if is_traced(priors) else np
    means, variances = [np.zeros(batch)] * terms, [np.full(batch, np.inf)] * terms
    for name, pair in priors.items():
        check_option("priors", name, allowed)
        parts = normal_prior(name, pair)
        mean, deviation = (_spread(xp, f"The prior of {name}", part, batch) for part in parts)
        means[NAMES.index(name)], variances[NAMES.index(name)] = mean, deviation**2
    return xp.stack(means, -1), xp.stack(variances, -1)


def _check(migrants: Any, population: Any, used: Any, fewest: int) -> Any:
    axes = ["schedule", "age"] if migrants.ndim == 2 else ["age"]
    migrants = check_counts("migrants", migrants, axes)
    message = "`population` must be finite and not negative"
    migrants = require(migrants, population, lambda x: (x >= 0) & (x < np.inf), message, axes)
    message = "There are `migrants` where the `population` is zero"
    migrants = require(migrants, migrants * (population == 0), lambda x: x == 0, message, axes)
    message = "A schedule needs some `migrants` to be fitted to"
    migrants = require(migrants, migrants.sum(-1), lambda total: total > 0, message, axes[:-1])
    message = f"The fit needs data at {fewest} ages or more, or else `priors`"
    return require(migrants, used.sum(-1), lambda count: count >= fewest, message, axes[:-1])


@eqx.filter_jit
def _profiles(setting: Setting, data: Any) -> Profile:
    """The schedules' data in a row."""
    batch = data[0].ndim - 1
    migrants, population, known, mean, variance = (x.reshape(-1, *x.shape[batch:]) for x in data)
    level = divide(migrants.sum(-1), population.sum(-1))
    if setting.squares:
        migrants, population = divide(migrants, population), (population > 0)
    youngest = jnp.where(population > 0, setting.nodes.mean(0), jnp.inf).min(-1)
    exposure, weight = population * level[:, None], jnp.nan_to_num(known)
    return Profile(migrants, exposure, level, youngest, mean, variance, weight)


def _work(setting: Setting, starts: Plan, offered: Any, bayesian: Any, data: Any, _: Any) -> int:
    """Each start takes some tens of Newton steps at every age."""
    return 4 * data[0].size * int(starts.count)


@kept_program(work=_work)
@eqx.filter_jit
def _fit(
    setting: Setting, starts: Plan, offered: Any, bayesian: Any, data: Any, devices: Any
) -> ScheduleFit:
    batch = data[0].shape[:-1]

    def fit_part(data: Any) -> ScheduleFit:
        profiles, known = data
        optima = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), search(setting, starts, profiles))
        optima = jax.vmap(partial(attached, setting))(profiles, optima)
        return jax.vmap(partial(summarise, setting, offered, bayesian))(profiles, optima, known)

    fit = shard(fit_part, (_profiles(setting, data), data[2].ravel()), devices)
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), fit)


@follows_device
def fit_schedule(
    ages: Numbers,
    migrants: Numbers,
    population: Numbers | None = None,
    *,
    parameters: int | str | Sequence[int] = 7,
    width: Numbers | None = None,
    mask: Numbers | None = None,
    loss: str = "poisson",
    criterion: str = "bic",
    priors: Mapping[str, tuple[Numbers, Numbers]] | None = None,
    dispersion: Numbers | None = None,
    draws: int = 0,
    chains: int = 4,
    warmup: int | None = None,
    key: Array | None = None,
    tol: float | None = None,
    max_steps: int = 300,
    chunk_size: int | None = None,
    devices: Devices = None,
    throw: bool = True,
) -> ScheduleFit:
    """Fit the schedule of Rogers and Castro (1981) to one age profile or to many.

    The migrants at age x have the mean `population(x) m(x)`, with m as in `RogersCastro`, and a
    variance in proportion to it. No starting values are needed. The result is differentiable in the
    data and the priors.

    Args:
        ages: `[age]`: exact ages in years, or with `width` the lower bounds of age groups.
        migrants: `[..., age]`: counts, or without a `population` rates. Leading axes are a batch.
        population: The persons or person-years at risk, broadcast to `migrants`.
        parameters: 7; 9 with the old-age slope; 11 with the retirement peak; 13 with both. Give
            several, or "auto" for all, to let `criterion` choose for each schedule.
        width: The years in each age group, whose mean rate is then fitted.
        mask: True for the cells to use. The others may hold NaN.
        loss: "poisson", or "least_squares" on the rates.
        criterion: "bic" or "aic", on the deviance divided by the dispersion.
        priors: From names to the `(mean, standard deviation)` of a normal prior, such as
            `{"mu2": (20, 2)}`. The result is then the posterior's mode.
        dispersion: The variance as a multiple of Poisson's (for least squares, the variance). By
            default it is Pearson's estimate, and for counts at least 1.
        draws: How many draws each chain takes from the `posterior`, at the chosen size and with
            the likelihood divided by the dispersion. With `chains`, `warmup` and `key`, as in
            `calibrate`.
        tol: The share of the loss that a further step may still gain: 1e-9, or 2e-5 in float32.
        max_steps: For each start.
        chunk_size: The most schedules to work on at once. A CPU takes no more than 16.
        devices: Devices to share the schedules among: "all", a number, or a list.
        throw: Raise on bad data or a fit that does not converge. Otherwise read `converged`.
    """
    sizes, counted = offered_sizes(parameters), population is not None and loss == "poisson"
    check_option("loss", loss, ("poisson", "least_squares"))
    check_option("criterion", criterion, ("bic", "aic"))
    if max_steps < 1 or not (tol is None or tol > 0) or not (chunk_size is None or chunk_size > 0):
        raise InputError("`max_steps`, `tol` and `chunk_size` must be above zero.")
    warmup = check_sampling(draws, chains, warmup, key) if draws else 0
    arrays = as_floats(
        ages=ages,
        migrants=migrants,
        population=population,
        width=width,
        mask=mask,
        known=dispersion,
    )
    xp: Any = jnp if is_traced(arrays) else np
    x, y, people, widths, use, known = arrays
    check_shape("ages", x, age=None)
    if y.shape[-1:] != x.shape or not y.size:
        raise InputError(f"`migrants` has shape {y.shape}, but must be [..., age: {len(x)}].")
    batch, dtype = y.shape[:-1], y.dtype
    use = _spread(xp, "`mask`", True if use is None else use, y.shape) != 0
    people = _spread(xp, "`population`", dtype.type(1) if people is None else people, y.shape)
    y, people = xp.where(use, xp.asarray(y), 0), xp.where(use, people, 0)
    if throw:
        y = _check(y, people, people > 0, 1 if priors else sizes[0])
    if not is_traced(x):
        require(None, x, lambda a: (a >= 0) & (a <= 150), "`ages` must lie between 0 and 150")
    if known is not None and not is_traced(known):
        require(None, known, lambda v: (v > 0) & (v < np.inf), "`dispersion` must be above zero")
    known = _spread(xp, "`dispersion`", dtype.type(np.nan) if known is None else known, batch)

    terms = 7 if sizes == (7,) else 13
    names = [name for i, name in enumerate(NAMES) if PRESENT[slot_of(np.array(sizes)), i].any()]
    prior = [part.astype(dtype) for part in _priors(priors or {}, names, batch, terms)]
    setting = Setting(
        *quadrature(x, widths),
        tol=np.asarray(tol or default_tolerance(dtype), dtype),
        max_steps=np.asarray(max_steps, np.int32),
        terms=terms,
        squares=loss == "least_squares",
        counted=counted,
        priors=bool(priors),
        lanes=chunk_size or math.prod(batch),
    )
    on_devices = resolve_devices(devices)
    offered = np.isin(SIZES if terms > 7 else (7,), sizes)
    run = partial(_fit, setting, plan(sizes, bool(priors)), offered, np.asarray(criterion == "bic"))
    if priors and dispersion is None:
        # The weight of the data against the priors comes from a fit without them.
        known = run((y, people, known, *prior), on_devices).dispersion
        if throw:
            message = "With priors and so few rates, give their `dispersion`"
            known = require(known, known, lambda value: value > 0, message, ["schedule"])
    fit = run((y, people, known, *prior), on_devices)
    if throw:
        message = (
            "The schedule did not converge. Try fewer `parameters`, `priors` or more `max_steps`; "
            "`throw=False` gives a status for each"
        )
        axes = ["schedule"][: len(batch)]
        fit = require(fit, fit.converged, lambda ok: ok, message, axes, error=ConvergenceError)
    fit = _trimmed(fit, names, sizes)
    if not draws or key is None:
        return fit
    if is_traced(fit):
        raise InputError("Posterior `draws` cannot be traced. Call it outside jit or grad.")
    profiles = _profiles(setting, (y, people, known, *prior))
    return with_posterior(fit, setting, profiles, key, (chains, draws), warmup, on_devices, throw)


def _trimmed(fit: ScheduleFit, names: Sequence[str], sizes: Sequence[int]) -> ScheduleFit:
    """Without the parameters and sizes that were not asked for."""
    changes: dict[str, Any] = {"criteria": {size: fit.criteria[size] for size in sizes}}
    for field in ("peaks", "peak_errors"):
        changes[field] = {k: getattr(fit, field)[k] for k in PEAKS[: 4 if "a3" in names else 2]}
    if len(names) < len(fit.names):
        kept = np.array([NAMES.index(name) for name in names])
        for field in ("estimates", "_errors", "_identified", "_at_bound"):
            changes[field] = getattr(fit, field)[..., kept]
        changes["covariance"] = fit.covariance[..., kept[:, None], kept]
    return dataclasses.replace(fit, names=tuple(names), **changes)
