"""Log-rate models, on a table of records."""

import numpy as np
import pandas as pd
import xarray as xr

from ... import calibration
from ..._errors import InputError, listed, naming
from .._core import Terms, key_columns, notes_of
from ._coefficients import regression
from ._terms import choose_terms, complete, design


def fit_log_rate(
    records: pd.DataFrame | xr.Dataset,
    terms: Terms,
    *,
    events: str = "events",
    exposure: str = "exposure",
    errors: str = "robust",
    clusters: str | None = None,
) -> xr.Dataset:
    """Fit a log-rate model with a constant; see `jaxmig.calibration.fit_log_rate`.

    Args:
        records: A row for each person or group; or a Dataset, whose cells are the records.
        terms: As in `fit_gravity`. A column of text gives a dummy for each value but the first.
        events: The column that counts the moves.
        exposure: The column of person-years at risk.
        errors: "robust" or "model".
        clusters: A column whose values tell the clusters apart.

    Returns:
        As `fit_gravity`, with `observed`, `fitted` and the fitted `rate` by `record`, in row order.
    """
    frame = records.to_dataframe() if isinstance(records, xr.Dataset) else records
    if not isinstance(frame, pd.DataFrame):
        raise InputError("`records` must be a DataFrame or a Dataset.")
    frame, _ = key_columns(frame, ())
    for name in (events, exposure, clusters):
        if name is not None and name not in frame:
            raise InputError(f"`records` has no column {name!r}, only {listed(frame.columns, 30)}.")
    if text := [n for n in (events, exposure) if not pd.api.types.is_numeric_dtype(frame[n])]:
        raise InputError(f"The column {listed(text)} must hold numbers.")
    on, notes = {"record": list(range(len(frame)))}, notes_of(records)
    variables = {"constant": xr.DataArray(1.0)}
    for name, column in frame.items():
        kind = float if pd.api.types.is_numeric_dtype(column) else object
        variables[str(name)] = xr.DataArray(column.to_numpy(kind, na_value=np.nan), on)
    counts, size = variables[events].to_numpy(), variables[exposure].to_numpy()
    used = ~np.isnan(counts + size) & (clusters is None or frame[clusters].notna().to_numpy())
    if not used.all():
        notes.append(
            f"Left out {(~used).sum():,} records with no events, exposure or cluster given."
        )
    found = design(["constant", *choose_terms(terms, variables, notes)], variables, on, used)
    used = complete(counts, used, found, on, notes)
    with naming(term=found.names):
        fit = calibration.fit_log_rate(
            counts,
            size,
            found.values,
            mask=used,
            errors=errors,
            clusters=None if clusters is None else pd.factorize(frame[clusters])[0],
        )
    result = regression(fit, found.names, counts, used & (size > 0), on, notes, errors, clusters)
    result["rate"] = result["fitted"] / variables[exposure]
    return result
