"""The estimates of a regression, as labelled data."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import InputError, listed
from ...calibration import LogLinearFit, UtilityFit
from .._core import notes_of, to_dataset
from ._terms import describe_cells

_NORMAL_95 = 1.959963984540054
_FAR_WIDER = 2.0


def _narrow_errors(
    fit: LogLinearFit | UtilityFit, counts: np.ndarray, used: np.ndarray
) -> list[str]:
    """A note if the model's own errors are far narrower than robust ones would be."""
    if isinstance(fit, UtilityFit):
        ratios = np.asarray(fit.robust_errors / fit.standard_errors)
        ratio = ratios[np.isfinite(ratios)].max(initial=0)
        finding = f"The robust errors are up to {ratio:,.0f} times as wide: report `robust_error`."
    else:
        fitted = np.asarray(fit.fitted)
        cells = used & (fitted > 0)
        ratio = np.sqrt(np.mean((counts[cells] - fitted[cells]) ** 2 / fitted[cells]))
        finding = (
            f"The counts vary {ratio:,.0f} times as much as that allows, so robust errors are far "
            "wider: ask for those."
        )
    note = (
        f"The standard errors are the model's, which take persons to act independently. {finding}"
    )
    return [note] if ratio > _FAR_WIDER else []


def regression(
    fit: LogLinearFit | UtilityFit,
    names: Sequence[str],
    counts: np.ndarray,
    used: np.ndarray,
    on: Mapping[str, list[Any]],
    notes: list[str],
    errors: str,
    clusters: str | Sequence[str] | None = None,
) -> xr.Dataset:
    """What every fit reports, with notes on what it left out and on errors that are too narrow."""
    estimable, separated = np.asarray(fit.estimable), np.asarray(fit.separated)
    if separated.any():
        notes.append(
            f"Left out {separated.sum():,} separated zeros, which an infinite parameter fits "
            f"exactly: {describe_cells(separated, used, on)}. The other zeros stay in the fit."
        )
    if not estimable.all():
        notes.append(
            f"Not estimable: {listed(np.asarray(names)[~estimable], 30)}. The effects and the "
            "other terms account for it in the cells that remain."
        )
    if clusters:
        errors = "clustered by " + (
            clusters if isinstance(clusters, str) else " and ".join(clusters)
        )
    if isinstance(fit, LogLinearFit) and fit.repaired:
        notes.append(
            "The two-way clusters gave a negative variance. The covariance's negative eigenvalues "
            "were set to zero (Cameron, Gelbach and Miller 2011), and that variance was raised to "
            "the larger one-way variance. There may be too few clusters."
        )
    if errors == "model" and getattr(fit, "smearing", None) is None:
        notes += _narrow_errors(fit, counts, used)
    dims = list(on)
    variables: dict[str, Any] = {
        "estimate": ("term", np.array(fit.coefficients)),
        "standard_error": ("term", np.array(fit.standard_errors)),
        "estimable": ("term", estimable),
        "observed": (dims, np.where(used, counts, np.nan)),
        "fitted": (dims, np.where(used, fit.fitted, np.nan)),
        "separated": (dims, separated),
        "deviance": float(fit.deviance),
        "observations": int((used & ~separated).sum()),
    }
    if isinstance(fit, UtilityFit):
        variables["robust_error"] = ("term", fit.robust_errors)
    else:
        variables["covariance"] = (("term", "other_term"), fit.covariance)
    labels = dict.fromkeys(("term", "other_term"), np.array(names, str)) | dict(on)
    return to_dataset(variables, labels, converged=fit.converged, notes=notes, errors=errors)


def coefficient_table(fit: xr.Dataset) -> pd.DataFrame:
    """The estimates of a gravity, log-rate, logit or utility fit, with a row for each term.

    The z value, the two-sided p-value and the 95% interval rest on `standard_error` and the
    normal distribution. They test against zero, and a nest's dissimilarity against one.

    The column `errors` says what `standard_error` is: "model", "robust" or "clustered by ...". A
    logit's are the model's, with `robust_error` beside them. The fit's notes are in `attrs`.
    """
    if not isinstance(fit, xr.Dataset) or "estimable" not in fit:
        raise InputError("`fit` must be the result of a gravity, log-rate, logit or utility fit.")
    columns = [name for name in ("estimate", "standard_error", "robust_error") if name in fit]
    table = fit[columns].reset_coords(drop=True).to_dataframe()
    null = np.zeros(len(table))
    if "dissimilarity" in fit:
        nests = {name: fit[f"dissimilarity_{name}"].to_numpy() for name in columns[1:]}
        names = [f"dissimilarity[{nest}]" for nest in fit["nest"].to_numpy()]
        extra = pd.DataFrame(
            {"estimate": fit["dissimilarity"].to_numpy(), **nests}, pd.Index(names)
        )
        table, null = pd.concat([table, extra]), np.append(null, np.ones(len(names)))
    estimate, error = table["estimate"], table["standard_error"]
    z = (estimate - null) / error
    kind = fit.attrs.get("errors", "model" if "robust_error" in fit else "unknown")
    table = table.rename_axis("term").assign(
        z=z,
        p_value=(z.abs() / math.sqrt(2)).map(math.erfc),
        lower=estimate - _NORMAL_95 * error,
        upper=estimate + _NORMAL_95 * error,
        estimable=estimate.notna(),
        errors=kind,
    )
    table.attrs = {"errors": kind, "notes": notes_of(fit)}
    return table
