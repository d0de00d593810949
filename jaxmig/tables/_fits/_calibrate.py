"""Calibration with labelled parameters and data."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ... import calibration
from ..._errors import InputError
from .._core._align import align, as_array, labels_of, notes_of

_LABELLED = (xr.DataArray, pd.Series, pd.DataFrame)
_STATISTICS = {
    "standard_error": "standard_errors",
    "robust_error": "robust_errors",
    "identified": "identified",
    "at_bound": "at_bound",
}


def estimates(fit: calibration.Calibration) -> pd.DataFrame:
    """The estimates of a `Calibration` with their errors and flags, a row for each term."""
    frame = pd.DataFrame(fit.table()).set_index("term")
    frame.attrs = {"loss": float(fit.loss), "converged": bool(fit.converged)}
    return frame


@dataclasses.dataclass
class _Labels:
    """The labels of each dimension, and the order of the dimensions, as first met."""

    known: dict[str, list[Any]] = dataclasses.field(default_factory=dict)

    def aligned(self, name: str, value: Any, fill: Any = None) -> xr.DataArray:
        if isinstance(value, xr.DataArray):
            dims = [str(dim) for dim in value.dims]
            value = value.assign_coords({dim: value[dim] for dim in dims})
        else:
            dims = [level for axis in value.axes for level in axis.names]
            if None in dims:
                raise InputError(f"The labels of `{name}` need a name, such as region.")
        array = as_array(name, value, dims)
        for dim in dims:
            self.known.setdefault(dim, labels_of(array, dim))
        on: dict[str, Any] = {dim: self.known[dim] for dim in self.known if dim in dims}
        return align(name, array, fill=fill, **on).transpose(*on)

    def plain(self, name: str, value: Any, fill: Any = None) -> Any:
        return self.aligned(name, value, fill).to_numpy() if isinstance(value, _LABELLED) else value


def calibrate(
    model: Mapping[str, Any],
    loss: Callable[..., Any],
    data: Mapping[str, Any] | None = None,
    **options: Any,
) -> xr.Dataset:
    """`jaxmig.calibrate`, with parameters and data aligned by name.

    `loss(model, data)` gets two dicts of plain arrays. Each dimension's labels, and the order of
    the dimensions, are those first met in `data` and then in `model`.

    Args:
        model: From names to starting values: numbers, DataArrays or Series.
        loss: As in `jaxmig.calibrate`.
        data: A Dataset, or a dict of labelled objects and anything else.
        **options: For `jaxmig.calibrate`. Bounds, masks in `frozen` and `clusters` may be labelled.

    Returns:
        A variable for each parameter, such as `pull`, and beside it `pull_standard_error`,
        `pull_robust_error`, `pull_identified`, `pull_at_bound` and, by replicate, `pull_samples`.
        The attributes hold `loss`, `converged` and `steps`.
    """
    if not isinstance(model, Mapping) or not isinstance(data, Mapping | None):
        raise InputError("`model` and `data` must be Datasets or dicts, with a name for each part.")
    labels, given = _Labels(), {} if data is None else data
    arrays = {name: labels.plain(name, value) for name, value in given.items()}
    starts = {
        name: labels.aligned(name, value) if isinstance(value, _LABELLED) else xr.DataArray(value)
        for name, value in model.items()
    }
    if isinstance(frozen := options.get("frozen"), Mapping):
        options["frozen"] = {k: labels.plain(k, mask, False) for k, mask in frozen.items()}
    options["bounds"] = {
        name: (labels.plain(name, lower, -np.inf), labels.plain(name, upper, np.inf))
        for name, (lower, upper) in (options.get("bounds") or {}).items()
    }
    options["clusters"] = labels.plain("clusters", options.get("clusters"))
    values = {name: start.to_numpy().astype(float) for name, start in starts.items()}
    fit = calibration.calibrate(values, loss, arrays, **options)

    result = xr.Dataset({k: like.copy(data=np.asarray(fit.model[k])) for k, like in starts.items()})
    for suffix, field in _STATISTICS.items():
        for name, value in (getattr(fit, field) or {}).items():
            if value is not None:
                result[f"{name}_{suffix}"] = starts[name].dims, np.asarray(value)
    for name, value in (fit.samples or {}).items():
        if value is not None:
            result[f"{name}_samples"] = ("replicate", *starts[name].dims), np.asarray(value)
    notes = notes_of(data, *given.values())
    if weak := [name for name in starts if not np.all(result.get(f"{name}_identified", True))]:
        notes.append(f"The data do not identify all of: {', '.join(weak)}.")
    status = {"loss": float(fit.loss), "converged": bool(fit.converged), "steps": int(fit.steps)}
    return result.assign_attrs(notes=notes, **status)


def fit_double_exponential(ages: Any, *, weights: Any = None, **options: Any) -> pd.DataFrame:
    """`calibration.fit_double_exponential`, as a table of estimates.

    Args:
        ages: A Series or DataArray of exact ages. Persons whose age is missing are left out.
        weights: How many persons each stands for, with the same labels.
        **options: Such as `lower` and `upper`, the ages between which moves were observed.
    """
    persons = ages.to_series() if isinstance(ages, xr.DataArray) else pd.Series(ages)
    known = persons.notna().to_numpy()
    for name, value in (("weights", weights), ("clusters", options.get("clusters"))):
        if value is not None:
            series = value.to_series() if isinstance(value, xr.DataArray) else pd.Series(value)
            if not series.index.equals(persons.index):
                if series.index.has_duplicates or not persons.index.isin(series.index).all():
                    raise InputError(f"`{name}` must have the same labels as `ages`, each once.")
                series = series.reindex(persons.index)
            options[name] = series[known].to_numpy()
    table = estimates(calibration.fit_double_exponential(persons[known].to_numpy(), **options))
    notes = [f"Left out {(~known).sum():,} persons with no age."] * (not known.all())
    table.attrs["notes"] = notes_of(ages) + notes
    return table
