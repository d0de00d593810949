"""The estimates of a regression, as labelled data."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import InputError
from ...io._options import listed
from ._terms import describe_cells

_NORMAL_95 = 1.959963984540054


def regression(
    fit: Any,
    names: Sequence[str],
    counts: np.ndarray,
    used: np.ndarray,
    on: Mapping[str, list[Any]],
    notes: list[str],
) -> xr.Dataset:
    """What every fit reports, with notes on what it left out."""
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
    dims = list(on)
    variables = {
        "estimate": ("term", np.array(fit.coefficients)),
        "standard_error": ("term", np.array(fit.standard_errors)),
        "estimable": ("term", estimable),
        "observed": (dims, np.where(used, counts, np.nan)),
        "fitted": (dims, np.where(used, fit.fitted, np.nan)),
        "separated": (dims, separated),
        "deviance": float(fit.deviance),
        "observations": int((used & ~separated).sum()),
    }
    return xr.Dataset(variables, {"term": np.array(names, str), **on}, {"notes": notes})


def coefficient_table(fit: xr.Dataset) -> pd.DataFrame:
    """The estimates of a gravity, log-rate, logit or utility fit, with a row for each term.

    The z value, the two-sided p-value and the 95% interval rest on `standard_error` and the
    normal distribution. They test against zero, and a nest's dissimilarity against one.
    """
    from scipy.special import ndtr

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
    return table.rename_axis("term").assign(
        z=z,
        p_value=2 * ndtr(-z.abs()),
        lower=estimate - _NORMAL_95 * error,
        upper=estimate + _NORMAL_95 * error,
        estimable=estimate.notna(),
    )
