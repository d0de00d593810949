"""Poisson and log-normal gravity models."""

from typing import Any

import numpy as np

from ..._checks import Numbers, as_floats, check_option
from ..._errors import InputError, worded
from ...scaling import Axes
from ._log_linear import LogLinearFit, fit_counts

_SIDES = {"none": (), "origin": (0,), "destination": (1,), "both": (0, 1)}


def _effects(constraint: str, panel: bool, by_period: bool, pair_effects: bool) -> Axes:
    if not panel:
        if pair_effects:
            raise InputError("`pair_effects` need flows for several periods.")
        return tuple((side,) for side in _SIDES[constraint]) or ((),)
    axes = [(0, side + 1) if by_period else (side + 1,) for side in _SIDES[constraint]]
    axes += [(0,), (1, 2)] if pair_effects else [(0,)]
    return tuple(kept for kept in axes if not any(set(kept) < set(other) for other in axes))


def _labels(clusters: Any, shape: tuple[int, ...]) -> Any:
    if isinstance(clusters, tuple | list) and any(isinstance(way, str) for way in clusters):
        return tuple(_labels(way, shape) for way in clusters)
    if not isinstance(clusters, str):
        return clusters
    *period, origin, destination = np.indices(shape, sparse=True)
    named = {"origin": origin, "destination": destination, "pair": origin * shape[-1] + destination}
    if period:
        named["period"] = period[0]
    check_option("clusters", clusters, list(named))
    return named[clusters]


def fit_gravity(
    flows: Numbers,
    covariates: Numbers,
    *,
    family: str = "poisson",
    min_flow: float = 0.0,
    mask: Numbers | None = None,
    constraint: str = "both",
    by_period: bool = True,
    pair_effects: bool = False,
    exposure: Numbers | None = None,
    errors: str = "robust",
    clusters: Any = None,
    tol: float | None = None,
    max_steps: int = 100,
    throw: bool = True,
) -> LogLinearFit:
    """Fit a gravity model by Poisson pseudo-likelihood (Flowerdew and Aitkin 1982).

    `flow[i, j] = exposure[i, j] exp(a[i] + b[j] + covariates[i, j] · coefficients)`

    The effects `a` and `b` make the fitted flows meet the observed totals, and come from `ipf`.
    The log-normal model (Kim and Cohen 2010; Abel 2012, section 4.2) fits the natural logarithm of
    the same equation by least squares. It leaves out the zero flows, and does not meet the totals.
    Either result is differentiable in `flows`, `covariates` and `exposure`.

    Args:
        flows: Persons, `[origin, destination]`, or `[period, origin, destination]` for a panel.
        covariates: `[origin, destination, term]`, with or without a panel's axis of periods.
        family: "poisson" or "lognormal".
        min_flow: The log-normal model leaves out the flows of this size or less. With 0.5, those
            are the estimated flows that round to nobody.
        mask: True for the cells to use; the others may hold NaN. By default every cell is used,
            so mask the diagonal if the table is one of migrants alone.
        constraint: Which totals to meet, and so which effects to fit: "both", "origin",
            "destination", or "none", which has a constant (one a period, in a panel).
        by_period: In a panel, whether each period has its own origin and destination effects.
            If not, the periods share them and each has a constant.
        pair_effects: In a panel, whether to add an effect for each corridor.
        exposure: A known factor of each flow, such as the origin's person-years, `[origin, 1]`.
        errors: "robust" holds for any variance of the flows; "model" takes them to be Poisson,
            or their logarithms to have one variance.
        clusters: Cells whose errors may be correlated: "origin", "destination", "pair", "period",
            or an array of labels that broadcasts against `flows`; or a tuple of two of these.
        tol: The share of the deviance that a further step may still gain.
        max_steps: The most Newton steps to take.
        throw: Whether a fit that does not converge raises. If not, look at `converged`.

    Raises:
        InputError: A shape, an option, or a value in a cell that is used is not allowed.
        ConvergenceError: The steps ran out or stalled.
    """
    check_option("constraint", constraint, list(_SIDES))
    check_option("family", family, ("poisson", "lognormal"))
    if not 0 <= min_flow < np.inf:
        raise InputError(f"{worded('`min_flow`')} must be zero or more, not {min_flow}.")
    if min_flow and family == "poisson":
        raise InputError(
            f"{worded('`min_flow`')} is for the lognormal family. A Poisson fit needs the small "
            "flows and the zeros, and would be biased without them."
        )
    counts, terms, size = as_floats(flows=flows, covariates=covariates, exposure=exposure)
    if counts.ndim not in (2, 3):
        raise InputError(
            f"`flows` has shape {counts.shape}, but must be [origin, destination] or "
            "[period, origin, destination]."
        )
    if terms.ndim < 3:
        raise InputError(
            f"`covariates` has shape {terms.shape}, but must be [origin, destination, term]."
        )
    if size is not None and size.ndim == 1:
        raise InputError("`exposure` has one axis. Make it [origin, 1] or [1, destination].")
    axes = _effects(constraint, counts.ndim == 3, by_period, pair_effects)
    words = ("period", "origin", "destination")[-counts.ndim :]
    options = (errors, _labels(clusters, counts.shape), tol, max_steps, throw)
    log_above = min_flow if family == "lognormal" else None
    return fit_counts("flows", words, counts, terms, size, mask, axes, *options, log_above)
