"""Calibrates the estimator of flows from stocks to reported flows."""

import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._checks import Numbers, as_floats, broadcasts, check_counts, check_shape, checkable, require
from ..._errors import InputError
from ..._numerics import divide, log, matmul, off_diagonal
from ...flows import flows_from_stocks
from .._driver._calibrate import calibrate
from .._pseudo_bayes import MINIMUM, MIXING

_STANDARD = math.log(MINIMUM / MIXING)  # the log odds of the standard weight


class FlowCalibration(eqx.Module):
    """A calibrated pseudo-Bayes estimator. Pass its `offset` and `weight` to `flows_from_stocks`.

    Attributes:
        flows: Its estimate, which meets the same balanced stocks as the standard one.
        offset: The pull of each corridor, and 1 for staying.
        weight: The stayer weight of each birthplace and residence.
        offset_coefficients: On the log of the offset: a constant, then each covariate, per
            standard deviation.
        weight_coefficients: On the log odds of the weight: the seven `stock_terms`,
            then each covariate, per standard deviation.
        loss: With the penalty. The standard estimator's is 2.
        converged: Whether the fit met its tolerance.
        steps: The steps it took.
    """

    stock_terms: ClassVar[tuple[str, ...]] = (
        "constant",
        "native",
        "stock",
        "growth",
        "imbalance",
        "foreign_share",
        "abroad_share",
    )

    flows: Float[Array, "period origin destination"]
    offset: Float[Array, "origin destination"]
    weight: Float[Array, "period birthplace residence"]
    offset_coefficients: Float[Array, " offset_term"]
    weight_coefficients: Float[Array, " weight_term"]
    loss: Float[Array, ""]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]


def _standardised(terms: Array, weights: Array) -> Array:
    over, shares = tuple(range(weights.ndim)), divide(weights, weights.sum())[..., None]
    centred = terms - (shares * terms).sum(over)
    spread = jnp.sqrt((shares * centred**2).sum(over))
    return divide(centred, jnp.where(spread > 1e-6 * jnp.abs(terms).max(over), spread, 0))


@jax.jit
def _terms(start: Array, end: Array, covariates: Array) -> tuple[Array, Array]:
    """The terms of the offset and of the weight. No reported flow has a part in their scales."""
    # `drawn` holds the last five of `stock_terms`. Adding 100 persons or 1% steadies their logs.
    home = jnp.eye(start.shape[-1], dtype=start.dtype)
    abroad, stock = (1 - home)[..., None], (start + end) / 2
    foreign = off_diagonal(stock)
    drawn = (
        log(foreign + 100),
        log((end + 100) / (start + 100)),
        log((foreign + 100) / (foreign.mT + 100)),
        log(divide(foreign.sum(-2), stock.sum(-2)) + 0.01)[:, None, :],
        log(divide(foreign.sum(-1), stock.sum(-1)) + 0.01)[:, :, None],
    )
    weights = jnp.sqrt(foreign)
    own = jnp.clip(_standardised(jnp.stack(jnp.broadcast_arrays(*drawn), -1), weights), -3, 3)
    pairs = _standardised(jnp.where(abroad > 0, covariates, 0), weights.sum(0)) * abroad
    parts = (jnp.ones_like(abroad), 1 - abroad, own * abroad, pairs)
    whole = [jnp.broadcast_to(part, (*start.shape, part.shape[-1])) for part in parts]
    return jnp.concatenate([abroad, pairs], -1), jnp.concatenate(whole, -1)


class _Study(eqx.Module):
    start: Array
    end: Array
    offset_terms: Array
    weight_terms: Array
    reported: Array
    used: Array
    standard: Array
    penalty: Array

    def estimate(self, model: dict[str, Array]) -> tuple[Array, Array, Array]:
        weight = jax.nn.sigmoid(_STANDARD + matmul(self.weight_terms, model["weight"]))
        offset = jnp.exp(matmul(self.offset_terms, model["offset"]))
        # The stocks are balanced already, so the open balance leaves them as they are.
        flows = flows_from_stocks(
            self.start, self.end, balance="open", offset=offset, weight=weight, throw=False
        ).flows
        return flows, offset, weight

    def errors(self, flows: Array) -> Array:
        """The summed absolute errors of the flows and of their logs, rounded off at the kink."""
        plain = jnp.hypot(flows - self.reported, 0.1 * (self.reported + 1))
        logged = jnp.hypot(jnp.log1p(flows) - jnp.log1p(self.reported), 0.1)
        return jnp.where(self.used, jnp.stack([plain, logged]), 0).sum((1, 2, 3))


def _loss(model: dict[str, Array], study: _Study) -> Array:
    fit = jnp.sum(study.errors(study.estimate(model)[0]) / study.errors(study.standard))
    return fit + study.penalty * sum(jnp.sum(x**2) for x in model.values())


_estimate = eqx.filter_jit(_Study.estimate)


def calibrate_flows(
    start: Numbers,
    end: Numbers,
    births: Numbers | None = None,
    deaths: Numbers | None = None,
    *,
    reported: Numbers,
    covariates: Numbers,
    mask: Numbers | None = None,
    penalty: Numbers = 0.01,
    init: FlowCalibration | None = None,
    tol: float = 1e-4,
    max_steps: int = 200,
    throw: bool = True,
) -> FlowCalibration:
    """Learn the offset and the stayer weight of `flows_from_stocks` from reported flows.

    `log(offset)` is linear in the covariates. The log odds of the weight are those of Azose and
    Raftery's (2019) 0.87, plus a linear function of the covariates and of terms drawn from the
    stocks. The loss is the absolute error of the flows plus that of `log(1 + flow)`, each as a
    share of the standard estimator's, plus `penalty` times the squared coefficients.

    Its gain does not carry over to unlike reporters. To predict reports, use `fuse_flows`.

    Args:
        start: Stocks `[period, birthplace, residence]`. With `end`, `births` and `deaths` they are
            those of `flows_from_stocks`, under the closed balance.
        reported: Persons `[period, origin, destination]`, and NaN where there is no report.
        covariates: `[origin, destination, term]`. The diagonal is ignored.
        mask: True for the reports to use.
        penalty: How firmly to hold to the standard estimator.
        init: An earlier result to start from.
        tol: The share of the loss that a further step may still gain.
        max_steps: The most L-BFGS steps to take.
        throw: Whether a fit that does not converge raises. If not, look at `converged`.
    """
    first, last, born, dead, counts, pairs, kept, firmness = as_floats(
        start=start,
        end=end,
        births=births,
        deaths=deaths,
        reported=reported,
        covariates=covariates,
        mask=mask,
        penalty=penalty,
    )
    check_shape("start", first, period=None, birthplace=None, residence=None)
    periods, size = first.shape[:2]
    check_shape("reported", counts, period=periods, origin=size, destination=size)
    check_shape("covariates", pairs, origin=size, destination=size, term=None)
    check_shape("penalty", firmness)
    if kept is not None and not broadcasts(kept.shape, counts.shape):
        raise InputError(f"`mask` has shape {kept.shape}, but `reported` has {counts.shape}.")
    moves = ~jnp.eye(size, dtype=bool)
    used = moves & ~jnp.isnan(counts) & (True if kept is None else kept != 0)
    counts, pairs = jnp.where(used, counts, 0), jnp.where(moves[..., None], pairs, 0)
    if checkable(throw, counts, pairs, firmness):
        counts = check_counts("reported", counts, ("period", "origin", "destination"))
        counts = require(counts, used, lambda x: x.any(), "`reported` has no flow to learn from")
        message, axes = "`covariates` must be finite", ("origin", "destination", "term")
        pairs = require(pairs, pairs, lambda x: abs(x) < math.inf, message, axes)
        firmness = check_counts("penalty", firmness)
    standard = flows_from_stocks(first, last, born, dead, throw=throw)
    assert standard.account is not None
    balanced = standard.account.start, standard.account.end
    terms = _terms(*balanced, pairs)
    study = _Study(*balanced, terms[0], terms[1], counts, used, standard.flows, firmness)
    model = {
        "offset": jnp.zeros_like(terms[0][0, 0]) if init is None else init.offset_coefficients,
        "weight": jnp.zeros_like(terms[1][0, 0, 0]) if init is None else init.weight_coefficients,
    }
    if [len(x) for x in model.values()] != [x.shape[-1] for x in terms]:
        raise InputError("`init` was fitted with another number of covariates.")
    fit = calibrate(
        model,
        _loss,
        study,
        method="lbfgs",
        errors=False,
        tol=tol,
        max_steps=max_steps,
        throw=throw,
    )
    flows, offset, weight = _estimate(study, fit.model)
    return FlowCalibration(
        flows=flows,
        offset=offset,
        weight=weight,
        offset_coefficients=fit.model["offset"],
        weight_coefficients=fit.model["weight"],
        loss=fit.loss,
        converged=fit.converged & standard.converged.all(),
        steps=fit.steps,
    )
