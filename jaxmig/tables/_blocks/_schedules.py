"""Age schedules on labelled ages."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from ... import schedules
from ..._axes import PAIR, SEXES
from ..._checks import check_option
from ..._errors import InputError, listed, naming
from ...schedules import MODEL_SCHEDULES, RogersCastro
from .._core import Labelled, Schedule, Values, align, as_array, dims_of, labels_of, notes_of


def _parameters(schedule: Any) -> xr.Dataset:
    if schedule is None or isinstance(schedule, str):
        name = schedule or "standard"
        check_option("schedule", name, ("standard", *MODEL_SCHEDULES))
        schedule = RogersCastro.standard() if name == "standard" else RogersCastro.model(name)
    if isinstance(schedule, RogersCastro):
        given = {name: np.asarray(x) for name, x in schedule.parameters.items()}
        if {x.shape for x in given.values()} - {(), (2,)}:
            raise InputError("Give several schedules as a Dataset of parameters, with labels.")
        schedule = {
            k: xr.DataArray(x, {"sex": list(SEXES)} if x.ndim else {}) for k, x in given.items()
        }
    if not isinstance(schedule, Mapping):
        raise InputError("`schedule` must be a RogersCastro, its parameters or a model's name.")
    known = RogersCastro.__dataclass_fields__
    if lacking := [name for name in RogersCastro.standard().parameters if name not in schedule]:
        raise InputError(f"`schedule` lacks the parameter {listed(lacking)}.")
    if not isinstance(schedule, xr.Dataset) and (unknown := set(schedule) - set(known)):
        raise InputError(f"`schedule` has the unknown parameter {listed(sorted(unknown))}.")
    return xr.broadcast(xr.Dataset({name: schedule[name] for name in known if name in schedule}))[0]


def _curve(parameters: xr.Dataset) -> RogersCastro:
    return RogersCastro(**{str(name): x.to_numpy() for name, x in parameters.items()})


def as_schedule(schedule: Schedule | None) -> RogersCastro:
    """One schedule, or one for each sex, from a name or from parameters."""
    parameters = _parameters(schedule)
    if extra := [dim for dim in parameters.dims if dim != "sex"]:
        raise InputError(f"`schedule` is by {listed(extra)}. Select one.")
    if "sex" in parameters.dims:
        parameters = parameters.map(lambda x: align("schedule", x, sex=SEXES))
    return _curve(parameters)


def _edges(ages: xr.DataArray, last_width: float | None) -> np.ndarray:
    starts = ages.to_numpy()
    if starts.dtype.kind not in "iuf":
        raise InputError(f"Ages must be the groups' starts, as numbers: {listed(starts.tolist())}.")
    if last_width is None:
        last_width = starts[-1] - starts[-2] if len(starts) > 1 else 1
    return np.append(starts, starts[-1] + last_width).astype(float)


def _by_age(name: str, value: Any) -> xr.DataArray:
    return as_array(name, value, ["age"], optional=...).sortby("age")


def _naming(array: xr.DataArray) -> Any:
    return naming(age=labels_of(array, "age"))


def schedule_rates(
    schedule: Schedule, ages: ArrayLike, *, grouped: bool = True, last_width: float | None = None
) -> xr.DataArray:
    """The rates of one or more Rogers-Castro schedules, by age.

    Args:
        schedule: A `RogersCastro`, "standard", the name of a model schedule, or parameters by name
            (a dict, or a Dataset with any dimensions).
        ages: The starts of the age groups.
        grouped: Give the mean rate in each group; otherwise the rate at each exact age.
        last_width: Years in the last group. By default as in the one before.
    """
    parameters, starts = _parameters(schedule), xr.DataArray(np.asarray(ages), dims="age")
    curve = _curve(parameters)
    rates = curve.grouped(_edges(starts, last_width)) if grouped else curve(starts.to_numpy())
    like = parameters["a1"].expand_dims(age=starts.to_numpy(), axis=-1)
    return like.copy(data=np.asarray(rates)).rename("rate")


def gross_migraproduction_rate(rates: Labelled, *, last_width: float | None = None) -> xr.DataArray:
    """`schedules.gross_migraproduction_rate`, with the widths taken from the ages."""
    array = _by_age("rates", rates)
    with _naming(array):
        widths = np.diff(_edges(array["age"], last_width))
        total = schedules.gross_migraproduction_rate(array.to_numpy(), widths)
    return array.isel(age=0, drop=True).copy(data=np.asarray(total)).rename("gmr")


def median_age(counts: Labelled, *, last_width: float | None = None) -> xr.DataArray:
    """`schedules.median_age`, over the dimension age."""
    array = _by_age("counts", counts)
    with _naming(array):
        median = schedules.median_age(array.to_numpy(), _edges(array["age"], last_width))
    return array.isel(age=0, drop=True).copy(data=np.asarray(median)).rename("median_age")


def impose_profile(
    total: Values,
    profile: Labelled,
    population: Values | None = None,
    *,
    last_width: float | None = None,
) -> xr.DataArray:
    """Migrants by age, from totals (`schedules.impose_profile`).

    Args:
        total: A number, or migrants by any dimensions, such as origin and destination.
        profile: Rates by age, as from `schedule_rates`.
        population: Those at risk, by age and any of the dimensions of `total`; its region counts
            as the origin. If given, the result is population-weighted.
        last_width: Years in the last group. By default as in the one before.
    """
    if np.isscalar(total):
        total = xr.DataArray(total)
    elif not isinstance(total, xr.DataArray):
        dims = PAIR if isinstance(total, pd.DataFrame) else [n or "region" for n in dims_of(total)]
        total = as_array("total", total, dims or ["region"], fill=0)
    if "age" in total.dims:
        raise InputError("`total` is by age already. Sum over it first.")
    rates = _by_age("profile", profile)
    edges = _edges(rates["age"], last_width)
    sizes = rates["age"].copy(data=np.diff(edges))
    if population is not None:
        sizes = align("population", _by_age("population", population), age=rates["age"])

    def on_total(name: str, array: xr.DataArray) -> xr.DataArray:
        if "region" in array.dims and "origin" in total.dims:
            array = array.rename(region="origin")
        shared: dict[str, Any] = {str(dim): total[dim] for dim in array.dims if dim in total.dims}
        return align(name, array, extra="ignore", **shared)

    rates, sizes = xr.align(on_total("profile", rates), on_total("population", sizes), join="exact")
    # A dimension that only the profile or the population has, such as sex, shares the total too.
    inner = list(dict.fromkeys(d for d in (*rates.dims, *sizes.dims) if d not in total.dims))
    inner.sort(key=lambda dim: dim == "age")
    like, rates, sizes = (
        x.transpose(*total.dims, *inner) for x in xr.broadcast(total, rates, sizes)
    )
    flat = [x.to_numpy().reshape(*total.shape, -1) for x in (rates, sizes)]
    with naming(age=np.broadcast_to(edges[:-1], like.shape[total.ndim :]).ravel()):
        migrants = np.asarray(schedules.impose_profile(total.to_numpy(), *flat))
    notes = notes_of(total, profile, population)
    return like.copy(data=migrants.reshape(like.shape)).rename("migrants").assign_attrs(notes=notes)
