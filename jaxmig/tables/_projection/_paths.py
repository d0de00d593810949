"""Labelled factors, schedules and quotas, on the steps and regions of a projection."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._axes import PAIR, SEXES
from ..._checks import check_counts
from ..._errors import InputError, listed, naming
from ...io import role_of
from ...schedules import RogersCastro
from .._blocks._schedules import as_schedule
from .._core import (
    Quotas,
    align,
    align_quotas,
    as_array,
    axes_of,
    dims_of,
    labels_of,
    place_dims,
)
from ._demography import Vital
from ._options import ProjectionOptions


def _held(
    name: str, path: xr.DataArray, years: np.ndarray, default: float, notes: list[str]
) -> xr.DataArray:
    """A path on `years`, where each value holds until the next for the same place."""
    if path.dtype.kind not in "iuf":
        raise InputError(f"`{name}` must hold numbers.")
    if "year0" not in path.dims:
        return path.expand_dims(year0=years[:1])
    if path["year0"].dtype.kind not in "iuf":
        raise InputError(
            f"The year0 of `{name}` must be numbers: {listed(labels_of(path, 'year0'))}."
        )
    path = path.sortby("year0").transpose("year0", ...).astype(float)
    given = path["year0"].to_numpy()
    if late := [year for year in given.tolist() if year > years[0] and year not in years]:
        notes.append(
            f"No step starts in {listed(late)}, so what `{name}` gives for then holds from the "
            "next step, if there is one."
        )
    rows = [np.full(path.shape[1:], default)]
    for row in path.to_numpy():
        rows.append(np.where(np.isnan(row), rows[-1], row))
    values = np.array(rows)[np.searchsorted(given, years, side="right")]
    coords = {dim: path[dim].to_numpy() for dim in path.dims[1:]}
    return xr.DataArray(values, {"year0": years, **coords}, path.dims, attrs=path.attrs)


def factor_path(name: str, value: Any, side: str, vital: Vital, notes: list[str]) -> xr.DataArray:
    """A factor on `[replicate?, year0, origin, destination]`, with size 1 where it is the same."""
    if np.isscalar(value):
        value = xr.DataArray(value)
    if isinstance(value, Mapping) and value and all(isinstance(k, int) and k > 999 for k in value):
        value = pd.Series(value).rename_axis("year0")
    dims = [dim for dim in dims_of(value, ("year0", *PAIR, "region")) if dim != "replicate"]
    roles = {role_of(str(dim)) for dim in dims}
    places = [dim for dim in PAIR if dim in roles]
    if not places and ("label" in roles or (dims and "year" not in roles)):
        places = [side]
    path = as_array(name, value, places, optional=("replicate", "year0"), fill=None)
    if "year0" not in path.dims and not isinstance(value, xr.DataArray):
        path = path.fillna(1)
    path = _held(name, path, vital.years[:-1], 1.0, notes)
    labels: dict[str, Any] = dict.fromkeys(places, vital.regions)
    path = align(name, path, fill=1.0, **labels)
    values: Any = path.to_numpy()
    with naming(**axes_of(path)):
        check_counts(name, values, [str(dim) for dim in path.dims])
    absent = [dim for dim in PAIR if dim not in places]
    return (
        path.drop_vars(absent, errors="ignore").expand_dims(absent).transpose(..., "year0", *PAIR)
    )


def profile_of(schedule: Any, vital: Vital) -> Any:
    if not isinstance(schedule, xr.DataArray | pd.Series):
        return as_schedule(schedule)
    rates = as_array("schedule", schedule, ["age"], optional=("region", "sex"))
    wanted = {"region": vital.regions, "sex": list(SEXES), "age": vital.ages}
    labels: dict[str, Any] = {dim: on for dim, on in wanted.items() if dim in rates.dims}
    rates = align("schedule", rates, **labels)
    return rates.to_numpy().reshape([rates.sizes.get(dim, 1) for dim in wanted])


def rates_by_age(schedule: Any, vital: Vital) -> np.ndarray:
    if isinstance(schedule, RogersCastro):
        schedule = schedule.grouped(vital.step * np.arange(len(vital.ages) + 1.0))
    return np.broadcast_to(np.asarray(schedule), vital.population.shape)


def quota_path(options: ProjectionOptions, vital: Vital, length: int, notes: list[str]) -> Quotas:
    """The places of each step, by year0 and perhaps by replicate."""
    quota, leading = options.get("quota"), ("replicate", "year0")
    if quota is None or np.isscalar(quota):
        quota = dict.fromkeys(vital.regions, np.inf if quota is None else quota)
    path = as_array("quota", quota, place_dims(quota, leading), optional=leading, fill=None)
    if "year0" not in path.dims and not isinstance(quota, xr.DataArray):
        path = path.fillna(np.inf)
    path = _held("quota", path, vital.years[:-1], np.inf, notes)
    blocs = options.get("blocs")
    limits = align_quotas(path, blocs, vital.regions, notes, optional=leading, years=length)
    return replace(limits, places=limits.places * (vital.step / length))
