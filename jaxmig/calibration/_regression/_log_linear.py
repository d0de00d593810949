"""Log-linear models of counts in a table of any shape, and their result."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._checks import (
    Numbers,
    as_floats,
    broadcasts,
    check_option,
    checkable,
    is_traced,
    raise_when_run,
    require,
)
from ..._errors import ConvergenceError, InputError
from ..._numerics import matmul
from ..._programs import kept_program
from ...scaling import Axes, ipf, others, read_axes, spread
from .._driver._newton import default_tolerance
from ._absorb import field
from ._clusters import Grouping, groupings, robust_covariance, spare_cells
from ._freedom import Freedom, determine
from ._least_squares import solve_logs
from ._poisson import solve


class LogLinearFit(eqx.Module):
    """A fit of `count = exposure × exp(covariates · coefficients + effects)`.

    Attributes:
        coefficients: One for each term, per unit of it. NaN where the term is not estimable.
        standard_errors: Robust, unless other errors were asked for.
        covariance: Of the coefficients, with zeros for the terms that are not estimable.
        estimable: False for a term that the effects and the earlier terms account for in the
            cells that remain. Such a term is left out.
        separated: The zero counts that an infinite parameter would fit exactly. They are left
            out, and their fitted value is zero. Every other zero stays in the fit.
        fitted: The expected counts, and zero in the masked cells. A log-normal model's are the
            exponentials of the fitted logarithms, which are medians and not means.
        effects: The fixed effects in logs, one array for each of `axes`. Only their sums are
            determined. An effect is `-inf` if its counts are all zero, NaN if all are masked.
        axes: The axes along which each effect varies.
        deviance: Twice the log-likelihood's distance from that of a perfect fit. A log-normal
            model's is the sum of the squared residuals.
        observations: The number of cells that are neither masked nor separated.
        converged: Whether the fit met its tolerance.
        steps: The Newton steps it took.
        repaired: Whether two-way clusters gave a negative variance, which had to be repaired.
        freedom: The directions in which the data leave the parameters free, for `predict`.
        r_squared: The share of the variance of `log(count / exposure)` that a log-normal model
            explains. This field and the next two are None for a Poisson model.
        within_r_squared: The share that the terms explain of what the effects alone leave.
        smearing: The mean of the exponentials of the residuals (Duan 1983). A median times this
            estimates the mean, if the residuals have the same distribution in every cell.
    """

    coefficients: Float[Array, "*batch term"]
    standard_errors: Float[Array, "*batch term"]
    covariance: Float[Array, "*batch term term"]
    estimable: Bool[Array, "*batch term"]
    separated: Bool[Array, "..."]
    fitted: Float[Array, "..."]
    effects: tuple[Array, ...]
    deviance: Float[Array, "*batch"]
    observations: Int[Array, "*batch"]
    converged: Bool[Array, "*batch"]
    steps: Int[Array, "*batch"]
    axes: Axes = eqx.field(static=True)
    repaired: Bool[Array, "*batch"] | bool = False
    freedom: Freedom | None = None
    r_squared: Float[Array, "*batch"] | None = None
    within_r_squared: Float[Array, "*batch"] | None = None
    smearing: Float[Array, "*batch"] | None = None

    def predict(
        self,
        covariates: Numbers,
        *,
        exposure: Numbers | None = None,
        mask: Numbers | None = None,
        totals: Sequence[Numbers] | None = None,
        throw: bool = True,
    ) -> Array:
        """The expected counts at other covariates; for a log-normal model, the medians.

        A cell like the separated ones, such as a banned corridor, is zero. A cell that the data do
        not determine is NaN: one between two groups of places that no cell of the fit connects,
        or one in which a term that is not estimable departs from its pattern in the fit.

        Args:
            covariates: As in the fit.
            exposure: As in the fit. The default is 1.
            mask: False for the cells that are to be zero.
            totals: One margin for each effect. The effects are then solved anew to meet them, so
                the places and periods may be new too. Without them the fitted effects are kept.
            throw: Whether totals that cannot be met raise. If not, they give NaN.
        """
        terms, size, wanted, _ = as_floats(
            covariates=covariates, exposure=exposure, mask=mask, like=self.coefficients
        )
        if terms.ndim < 2 or terms.shape[-1:] != self.coefficients.shape:
            raise InputError(
                f"`covariates` has shape {terms.shape}, but its last axis must hold the "
                f"{self.coefficients.shape[-1]} terms of one fit."
            )
        shape = terms.shape[:-1] if totals is not None or not self.axes else self.fitted.shape
        _check_shapes(shape, covariates=terms.shape[:-1], exposure=size, mask=wanted)
        used = jnp.broadcast_to(True if wanted is None else wanted != 0, shape)
        size = jnp.where(used, 1 if size is None else size, 0)
        terms = jnp.broadcast_to(terms, (*shape, terms.shape[-1]))
        logs = jnp.where(used[..., None] & self.estimable, terms, 0)
        logs = matmul(logs, jnp.where(self.estimable, self.coefficients, 0))
        if totals is None:
            logs += field(self.effects, self.axes, len(shape))
            used &= (size != 0) & ~jnp.isneginf(logs)
            zero, unknown = determine(self.freedom, terms, used, self.axes, ())
            return jnp.where(
                unknown, jnp.nan, size * jnp.exp(jnp.where(used & ~zero, logs, -jnp.inf))
            )
        used &= size != 0
        for total, kept in zip(totals, self.axes, strict=False):
            (margin,) = as_floats(totals=total)
            if margin.shape == tuple(shape[axis] for axis in kept):
                used &= spread(margin, kept, len(shape)) != 0
        zero, unknown = determine(self.freedom, terms, used, (), self.axes)
        logs = jnp.where(used & ~zero, logs - logs.max(where=used, initial=-jnp.inf), -jnp.inf)
        scaling = ipf(size * jnp.exp(logs), totals, self.axes, throw=throw)
        return jnp.where(scaling.converged & ~unknown, scaling.table, jnp.nan)


def _check_shapes(shape: tuple[int, ...], **arguments: Any) -> None:
    for name, value in arguments.items():
        own = getattr(value, "shape", value)
        if own is not None and not broadcasts(own, shape):
            raise InputError(f"`{name}` covers cells of shape {own}, but the table has {shape}.")


def _check_values(
    name: str,
    counts: Array,
    covariates: Array,
    exposure: Any,
    mask: Any,
    axes: Sequence[str],
    above: float | None = None,
) -> Array:
    """Return `counts`, or raise for the first cell in use that holds a value it must not."""
    xp: Any = jnp if is_traced(counts, covariates, exposure, mask) else np
    used = xp.broadcast_to(True if mask is None else xp.asarray(mask) != 0, counts.shape)
    values = xp.where(used, counts, 0)
    hint = "in the cells that `mask` keeps"
    message = f"`{name}` must be finite and not negative {hint}"
    counts = require(counts, values, lambda x: (x >= 0) & (x < np.inf), message, axes)
    message = f"`{name}` has no count above {above or 'zero'} {hint}"
    counts = require(counts, values[None], lambda x: (x > (above or 0)).any(), message)
    if exposure is not None:
        size = xp.where(used, exposure, 0)
        message = f"`exposure` must be finite and not negative {hint}"
        counts = require(counts, size, lambda x: (x >= 0) & (x < np.inf), message, axes)
        message = f"`{name}` must be zero where `exposure` is"
        counts = require(counts, xp.where(size == 0, values, 0), lambda x: x == 0, message, axes)
        used = size > 0
    used = used if above is None else values > above
    message = f"`covariates` must be finite {hint}"
    terms = xp.where(used[..., None], covariates, 0)
    return require(counts, terms, lambda x: abs(x) < np.inf, message, (*axes, "term"))


@kept_program
@eqx.filter_jit
def _fit(
    counts: Array,
    covariates: Array,
    exposure: Array | None,
    mask: Array | None,
    axes: Axes,
    robust: bool,
    clusters: tuple[Grouping, ...],
    tol: Any,
    max_steps: Any,
    log_above: Any,
) -> tuple[LogLinearFit, Array]:
    count = covariates.shape[-1]
    used = jnp.broadcast_to(True if mask is None else mask != 0, counts.shape)
    exposure = jnp.where(used, jnp.ones_like(counts) if exposure is None else exposure, 0)
    counts = jnp.where(used, counts, 0)
    valid = jnp.all((exposure > 0) | ((exposure == 0) & (counts == 0))) & (counts > 0).any()
    if log_above is not None:
        valid &= jnp.all(counts >= 0) & (counts > log_above).any()
        exposure = jnp.where(counts > log_above, exposure, 0)
    used = exposure > 0
    # A model of effects alone gets one term of zeros, which is not estimable.
    covariates = covariates if count else jnp.zeros(1, counts.dtype)
    columns = jnp.moveaxis(jnp.where(used[..., None], covariates, 0), -1, 0)
    # The solvers eliminate the first effect exactly, so the largest goes first.
    order = sorted(range(len(axes)), key=lambda i: -len(axes[i]))
    problem = (counts, exposure, columns, tuple(axes[i] for i in order))
    if log_above is None:
        found, of_logs = solve(*problem, tol, max_steps), {}
    else:
        found, of_logs = solve_logs(*problem)

    live, covariance, repaired = used & ~found.separated, found.inverse, jnp.array(False)
    terms = found.estimable.sum()
    if of_logs and not robust:
        covariance *= found.deviance / spare_cells(live, terms, axes).astype(counts.dtype)
    if robust:
        covariance, repaired = robust_covariance(
            covariance, found.scores, live, terms, axes, clusters
        )
    variances = jnp.where(found.estimable, jnp.diagonal(covariance), 1)
    fit = LogLinearFit(
        coefficients=jnp.where(found.estimable, found.coefficients, jnp.nan)[:count],
        standard_errors=jnp.where(found.estimable, jnp.sqrt(variances), jnp.nan)[:count],
        covariance=covariance[:count, :count],
        estimable=found.estimable[:count],
        separated=found.separated,
        fitted=found.fitted,
        effects=tuple(
            jnp.where(used.any(others(kept, used.ndim)), found.effects[order.index(i)], jnp.nan)
            for i, kept in enumerate(axes)
        ),
        deviance=found.deviance,
        observations=live.sum(),
        converged=found.converged & valid & jnp.isfinite(columns).all(),
        steps=found.steps,
        axes=axes,
        repaired=repaired,
        freedom=found.freedom._replace(
            terms=found.freedom.terms[:, :count],
            effects=tuple(found.freedom.effects[order.index(i)] for i in range(len(axes))),
        ),
        **of_logs,
    )
    return fit, found.settled


def fit_counts(
    name: str,
    words: Sequence[str],
    counts: Array,
    covariates: Array,
    exposure: Array | None,
    mask: Numbers | None,
    axes: Axes,
    errors: str,
    clusters: Any,
    tol: float | None,
    max_steps: int,
    throw: bool,
    log_above: float | None = None,
) -> LogLinearFit:
    """Check, fit and raise. Errors call the counts `name`, and their axes `words`.

    With `log_above`, the fit is by least squares, to the logarithms of the counts above it.
    """
    check_option("errors", errors, ("robust", "model"))
    if errors == "model" and clusters is not None:
        raise InputError('`clusters` need `errors="robust"`.')
    if max_steps < 1 or not (tol is None or tol > 0):
        raise InputError("`tol` and `max_steps` must be above zero.")
    if counts.size == 0 or counts.ndim == 0:
        raise InputError(f"`{name}` has shape {counts.shape}; it needs an axis and a cell.")
    (used,) = as_floats(mask=mask)
    if covariates.ndim < 2 or not broadcasts(covariates.shape[:-1], counts.shape):
        raise InputError(
            f"`covariates` has shape {covariates.shape}, but must have the shape of `{name}`, "
            f"{counts.shape}, and then an axis of terms."
        )
    _check_shapes(counts.shape, exposure=exposure, mask=used)
    if checkable(throw, counts, covariates, exposure, used):
        counts = _check_values(name, counts, covariates, exposure, used, words, log_above)
    fit, settled = _fit(
        counts,
        covariates,
        exposure,
        used,
        axes,
        errors == "robust",
        groupings(clusters, counts.shape),
        np.asarray(tol or default_tolerance(counts.dtype), counts.dtype),
        np.asarray(max_steps, np.int32),
        None if log_above is None else np.asarray(log_above, counts.dtype),
    )
    if throw and is_traced(fit.converged):
        message = "The fit did not converge. Call it outside jit to learn why."
        return raise_when_run(fit, ~fit.converged, [message])
    if not throw or fit.converged:
        return fit
    if not settled:
        cause = "some zero counts are all but separated. Drop terms that vary only among the zeros"
    elif fit.steps >= max_steps:
        cause = "the deviance was still falling. Raise `max_steps`"
    else:
        cause = "no step lowered the deviance. Use float64, or take logs of terms with outliers"
    raise ConvergenceError(f"The fit did not converge after {int(fit.steps)} steps: {cause}.")


def fit_log_rate(
    events: Numbers,
    exposure: Numbers,
    covariates: Numbers,
    *,
    effects: Sequence[int | Sequence[int]] = (),
    mask: Numbers | None = None,
    errors: str = "robust",
    clusters: Any = None,
    tol: float | None = None,
    max_steps: int = 100,
    throw: bool = True,
) -> LogLinearFit:
    """Fit a log-rate model by Poisson likelihood (Willekens 2008, equations 6.47 to 6.49).

    `log(events / exposure) = covariates · coefficients + effects`. The other options are those
    of `fit_gravity`.

    Args:
        events: Counts of moves: a list of records, or a table with any axes.
        exposure: Person-years at risk, which broadcast against `events`. Rates are per that unit.
        covariates: The axes of `events` (or size 1), then the terms. No constant is added: give a
            term of ones, or an effect.
        effects: For each fixed effect, the axes along which it varies. With `events` by
            `[age, origin, destination]`, `[0, (1, 2)]` is a free age profile times a free rate
            for each corridor.
    """
    counts, size, terms = as_floats(events=events, exposure=exposure, covariates=covariates)
    axes = tuple(tuple(sorted(kept)) for kept in read_axes(effects, counts.ndim))
    words = ("record",) if counts.ndim == 1 else tuple(f"axis {i}" for i in range(counts.ndim))
    options = (errors, clusters, tol, max_steps, throw)
    return fit_counts("events", words, counts, terms, size, mask, axes, *options)
