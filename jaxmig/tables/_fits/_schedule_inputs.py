"""Labelled age profiles as the arrays that the fit takes."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..._checks import require
from ..._errors import InputError, listed, naming
from .._core import align, as_array, key_columns, notes_of

_FIGURES = ("migrants", "population", "rate")
_WIDTHS = ("width", "age_width")  # as `read_ages` and a flow table call them
_INTERVALS = (1, 5, 10)  # the years that censuses and surveys ask back


class AgeProfiles(NamedTuple):
    """Arrays on `[schedule, age]`, with the labels that they came with."""

    like: xr.DataArray
    names: np.ndarray
    values: np.ndarray
    exposure: np.ndarray | None
    used: np.ndarray
    observed: np.ndarray
    units: str
    notes: list[str]


def age_parts(data: Any, population: Any) -> tuple[Any, Any]:
    """The migrants or rates, and the population, where one object holds them all."""
    if isinstance(data, pd.DataFrame) and set(_FIGURES) & set(data.columns):
        frame, names = key_columns(data, ["age"])
        frame = frame.rename(columns=names)
        widths = [name for name in _WIDTHS if name in frame]
        keys = [column for column in frame if column not in (*_FIGURES, *widths, "year1")]
        if "age" not in keys:
            raise InputError(f"`migrants` needs a column age. It has {listed(frame.columns)}.")
        frame = frame.set_index(keys)
        figures = {k: as_array(k, frame[k], ["age"], optional=...) for k in _FIGURES if k in frame}
        data = xr.Dataset(figures, attrs=dict(data.attrs))
        data = data.assign_coords({w: frame[w].groupby("age").first().to_xarray() for w in widths})
    if not isinstance(data, xr.Dataset):
        return data, population
    population = data.get("population") if population is None else population
    if "migrants" in data:
        return data["migrants"], population
    if "rate" not in data:
        raise InputError(f"`migrants` holds {listed(data.data_vars)}, but no migrants or rate.")
    return data["rate"], population


def _with_widths(array: xr.DataArray) -> xr.DataArray:
    if array["age"].dtype.kind not in "iuf":
        raise InputError(
            f"Ages must be the groups' starts, as numbers, not {listed(array['age'].values, 3)}. "
            "jaxmig.io.read_ages reads such labels."
        )
    array = array.sortby("age")
    steps = np.diff(array["age"])
    widths = xr.DataArray(np.append(steps, steps[-1] if len(steps) else 1), dims="age")
    if stated := [array[name].variable for name in _WIDTHS if name in array.coords]:
        widths = widths.where(stated[0].isnull(), stated[0])
    return array.assign_coords(width=widths)


def _structural(values: np.ndarray, ages: np.ndarray, counted: bool) -> np.ndarray:
    """The zeros of those not yet born at the start of the interval that was asked about."""
    first = (values > 0).argmax(-1)
    # Small counts can be zero by chance, so those must start with a leap.
    sudden = values[np.arange(len(values)), first] >= 20 if counted else True
    interval = np.where(sudden & np.isin(ages[first], _INTERVALS), ages[first], 0)
    return (values == 0) & (ages < interval[:, None])


def age_profiles(
    data: Any,
    population: Any,
    min_age: float | None,
    max_age: float | None,
    counts: bool | None,
    exact_ages: bool,
) -> AgeProfiles:
    """Align the inputs, and decide which cells to use."""
    notes = notes_of(data, population)
    migrants, population = age_parts(data, population)
    like = _with_widths(as_array("migrants", migrants, ["age"], optional=...))
    like = like.sel(age=slice(min_age, max_age)).dropna("age", how="all")
    if np.isinf(like["width"]).any():
        notes.append(f"Left out the open age group from {like['age'].values[-1]:g}.")
        like = like.isel(age=np.isfinite(like["width"].to_numpy()))
    if not like.size:
        raise InputError("There are no figures at these ages.")
    ages, batch = like["age"].to_numpy(), like.dims[:-1]
    values = like.to_numpy().astype(float).reshape(-1, len(ages))
    labels = [like[dim].to_numpy() for dim in batch]
    cells = np.ndindex(like.shape[:-1])
    names = np.array(
        [" ".join(str(on[i]) for on, i in zip(labels, at, strict=True)) for at in cells]
    )

    exposure, units = None, "Migration rate"
    if population is not None:
        people = as_array("population", population, ["age"], optional=[str(d) for d in batch])
        on: dict[str, Any] = {str(dim): like[dim] for dim in people.dims}
        people = align("population", people, extra="ignore", **on).variable.set_dims(like.sizes)
        exposure = people.to_numpy().astype(float).reshape(values.shape)
        values = values * exposure if like.name == "rate" else values
    elif like.name == "migrants" if counts is None else counts:
        exposure = np.ones_like(values) * (1 if exact_ages else like["width"].to_numpy())
        units = "Migrants per year of age"
        notes.append("Without a population, the curve gives migrants per year of age, not rates.")
    people = np.ones_like(values) if exposure is None else exposure

    missing = np.isnan(values) | np.isnan(people)
    with naming(schedule=names, age=ages):
        for name, figures in (("migrants", values), ("population", people)):
            shown = np.where(missing, 0, figures)[slice(None) if batch else 0]
            message = f"`{name}` must be finite and not negative"
            require(None, shown, lambda x: (x >= 0) & (x < np.inf), message, ["schedule", "age"])
    if missing.any():
        notes.append(f"Left out {missing.sum():,} of {missing.size:,} values, which are missing.")
    if stranded := values[people == 0][values[people == 0] > 0].sum():
        notes.append(f"Left out {stranded:,.0f} migrants at ages with no population.")
    structural = _structural(values, ages, exposure is not None) & (min_age is None)
    if structural.any():
        which = f" in {structural.any(1).sum():,} of {len(values):,} schedules" * bool(batch)
        notes.append(
            f"Left out the zeros at ages {listed(ages[structural.any(0)].tolist(), 10)}{which}, as "
            "structural. Set the minimum age to 0 to keep them."
        )
    used = ~missing & ~structural & (people > 0)
    observed = np.where(used, values / np.where(used, people, 1), np.nan)
    return AgeProfiles(like, names, values, exposure, used, observed, units, notes)
