"""Calibration with labelled parameters and data."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypedDict, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from ... import calibration
from ..._axes import PAIR
from ..._batching import Devices, Progress
from ..._errors import InputError
from .._core import (
    Seed,
    align,
    as_array,
    dims_of,
    labels_of,
    locate,
    named_dims,
    notes_of,
    renaming,
    seeded,
    to_dataset,
)
from ._posterior import DRAWS, sampler_notes

_LABELLED = (xr.DataArray, pd.Series, pd.DataFrame)
_STATISTICS = {
    "standard_error": "standard_errors",
    "robust_error": "robust_errors",
    "identified": "identified",
    "at_bound": "at_bound",
}


class CalibrateOptions(TypedDict, total=False):
    """The options of `jaxmig.calibrate`."""

    positive: str | Iterable[str] | Mapping[str, Any]
    bounds: Mapping[str, Any] | None
    frozen: str | Iterable[str] | Mapping[str, Any]
    priors: Mapping[str, Any] | None
    method: Any
    noisy: bool
    starts: Any
    key: Seed | None
    bootstrap: int
    draws: int
    chains: int
    warmup: int | None
    clusters: Any
    errors: bool | None
    scale_errors: bool
    tol: float | None
    max_steps: int | None
    chunk_size: int | None
    devices: Devices
    progress: Progress | bool | None
    throw: bool


class WindowOptions(CalibrateOptions, total=False):
    """With the ages between which moves could be observed."""

    lower: float | None
    upper: float | None


def _keyed(options: Mapping[str, Any]) -> dict[str, Any]:
    return {**options, "key": None if options.get("key") is None else seeded(options["key"])}


def estimates(fit: calibration.Calibration) -> pd.DataFrame:
    """The estimates of a `Calibration` with their errors and flags, a row for each term."""
    frame = pd.DataFrame(fit.table()).set_index("term")
    frame.attrs = {"loss": float(fit.loss), "converged": bool(fit.converged)}
    return frame


def _dims(name: str, value: Any) -> list[str]:
    """The dimensions of an array, a Series or a wide frame, all of which need a name."""
    wide = isinstance(value, pd.DataFrame)
    dims = named_dims(value)
    if len(dims) != (sum(axis.nlevels for axis in value.axes) if wide else len(dims_of(value))):
        raise InputError(f"The labels of `{name}` need a name, such as region.")
    return dims


def _order(items: Iterable[Any]) -> list[str]:
    """The dimensions as first met, except that a table is always `[origin, destination]`."""
    order = list(dict.fromkeys(d for x in items if isinstance(x, _LABELLED) for d in named_dims(x)))
    sides = {side: dim for dim, side in renaming(order, PAIR).items()}
    if len(sides) < 2 or order.index(str(sides["origin"])) < order.index(str(sides["destination"])):
        return order
    # The first table was transposed: what the library keeps before a pair goes there again.
    front = renaming(order, ["year0", "sex", "age"])
    before = order[: order.index(str(sides["destination"]))]
    front = [*front, *(dim for dim in before if dim != "term")]
    return [str(dim) for dim in dict.fromkeys([*front, *map(sides.get, PAIR), *order])]


@dataclasses.dataclass
class _Labels:
    """The labels of each dimension, as first met, and the order of the dimensions."""

    order: Sequence[str]
    known: dict[str, list[Any]] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)

    def aligned(self, name: str, value: Any, fill: Any = None) -> xr.DataArray:
        dims = _dims(name, value)
        if isinstance(value, xr.DataArray):
            value = value.assign_coords({dim: value[dim] for dim in dims})
        array = as_array(name, value, dims)
        for dim in dims:
            self.known.setdefault(dim, labels_of(array, dim))
        order = [dim for dim in dict.fromkeys([*self.order, *self.known]) if dim in dims]
        if order != dims:
            self.notes.append(f"The loss gets `{name}` as [{', '.join(order)}].")
        on: dict[str, Any] = {dim: self.known[dim] for dim in order}
        return align(name, array, fill=fill, **on).transpose(*order)

    def plain(self, name: str, value: Any, fill: Any = None) -> Any:
        return self.aligned(name, value, fill).to_numpy() if isinstance(value, _LABELLED) else value


def calibrate(
    model: Mapping[str, Any],
    loss: Callable[..., Any],
    data: Mapping[str, Any] | None = None,
    *,
    dims: Sequence[str] | None = None,
    **options: Unpack[CalibrateOptions],
) -> xr.Dataset:
    """`jaxmig.calibrate`, with parameters and data aligned by name.

    `loss(model, data)` gets two dicts of plain arrays. Each dimension's labels are those first
    met in `data` and then in `model`. So is the order of the dimensions, except that origin always
    comes before destination. A note names each item that had to be transposed.

    Args:
        model: From names to starting values: numbers, DataArrays or Series.
        loss: As in `jaxmig.calibrate`.
        data: A Dataset, or a dict of labelled objects and anything else.
        dims: The order of the dimensions in which the loss is written, in place of that rule.
        **options: For `jaxmig.calibrate`. Bounds, priors, masks in `frozen` and `clusters` may be
            labelled, and `key` may be a seed.

    Returns:
        A variable for each parameter, such as `pull`, and beside it `pull_standard_error`,
        `pull_robust_error`, `pull_identified`, `pull_at_bound` and, by replicate, `pull_samples`.
        With `draws` there are also `pull_draws`, `pull_r_hat`, `pull_ess_bulk` and `pull_ess_tail`;
        see `posterior_draws`. The attributes hold `loss`, `converged` and `steps`.
    """
    if not isinstance(model, Mapping) or not isinstance(data, Mapping | None):
        raise InputError("`model` and `data` must be Datasets or dicts, with a name for each part.")
    given = {} if data is None else data
    met = _order([*given.values(), *model.values()])
    labels = _Labels([*(met[locate("dims", dim, met)] for dim in dims or ()), *met])
    plain = _keyed(options)
    arrays = {name: labels.plain(name, value) for name, value in given.items()}
    starts = {
        name: labels.aligned(name, value) if isinstance(value, _LABELLED) else xr.DataArray(value)
        for name, value in model.items()
    }
    if isinstance(frozen := options.get("frozen"), Mapping):
        plain["frozen"] = {k: labels.plain(k, mask, False) for k, mask in frozen.items()}
    plain["bounds"] = {
        name: (labels.plain(name, lower, -np.inf), labels.plain(name, upper, np.inf))
        for name, (lower, upper) in (options.get("bounds") or {}).items()
    }
    plain["priors"] = {
        name: tuple(labels.plain(name, x) for x in prior)
        if isinstance(prior, tuple | list)
        else prior
        for name, prior in (options.get("priors") or {}).items()
    }
    plain["clusters"] = labels.plain("clusters", options.get("clusters"))
    values = {name: start.to_numpy().astype(float) for name, start in starts.items()}
    fit = calibration.calibrate(values, loss, arrays, **plain)

    result: dict[str, Any] = {
        k: like.copy(data=np.asarray(fit.model[k])) for k, like in starts.items()
    }
    for suffix, field in _STATISTICS.items():
        for name, value in (getattr(fit, field) or {}).items():
            if value is not None:
                result[f"{name}_{suffix}"] = starts[name].dims, np.asarray(value)
    for name, value in (fit.samples or {}).items():
        if value is not None:
            result[f"{name}_samples"] = ("replicate", *starts[name].dims), np.asarray(value)
    notes = notes_of(data, *given.values()) + labels.notes
    if (posterior := fit.posterior) is not None:
        result |= {f"sampler_{k}": (DRAWS, x) for k, x in posterior.sample_stats.items()}
        for suffix in ("draws", "r_hat", "ess_bulk", "ess_tail"):
            for name, value in posterior.by_name(getattr(posterior, suffix)).items():
                result[f"{name}_{suffix}"] = DRAWS * (suffix == "draws") + starts[name].dims, value
        notes += sampler_notes(posterior, posterior.names)
    identified = fit.identified or {}
    if weak := [k for k, known in identified.items() if known is not None and not np.all(known)]:
        notes.append(f"The data do not identify all of: {', '.join(weak)}.")
    status = {"loss": float(fit.loss), "converged": bool(fit.converged), "steps": int(fit.steps)}
    return to_dataset(result, {}, converged=fit.converged, notes=notes).assign_attrs(status)


def fit_double_exponential(
    ages: pd.Series | xr.DataArray,
    *,
    weights: pd.Series | xr.DataArray | None = None,
    **options: Unpack[WindowOptions],
) -> pd.DataFrame:
    """`calibration.fit_double_exponential`, as a table of estimates.

    Args:
        ages: A Series or DataArray of exact ages. Persons whose age is missing are left out.
        weights: How many persons each stands for, with the same labels.
        **options: Such as `lower` and `upper`, the ages between which moves were observed.
    """
    persons = ages.to_series() if isinstance(ages, xr.DataArray) else pd.Series(ages)
    plain = _keyed(options)
    known = persons.notna().to_numpy()
    for name, value in (("weights", weights), ("clusters", options.get("clusters"))):
        if value is not None:
            series = value.to_series() if isinstance(value, xr.DataArray) else pd.Series(value)
            if not series.index.equals(persons.index):
                if series.index.has_duplicates or not persons.index.isin(series.index).all():
                    raise InputError(f"`{name}` must have the same labels as `ages`, each once.")
                series = series.reindex(persons.index)
            plain[name] = series[known].to_numpy()
    table = estimates(calibration.fit_double_exponential(persons[known].to_numpy(), **plain))
    notes = [f"Left out {(~known).sum():,} persons with no age."] * (not known.all())
    table.attrs["notes"] = notes_of(ages) + notes
    return table
