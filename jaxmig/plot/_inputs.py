"""From xarray and pandas objects to the plain, checked arrays that a picture draws."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, TypeAlias, cast

import numpy as np
import pandas as pd
import xarray as xr

from .._axes import PAIR, PERIOD, SAMPLE
from .._errors import InputError
from ..io import role_of
from ..tables import align, as_array, dims_of, match

Labelled: TypeAlias = xr.DataArray | pd.Series | pd.DataFrame
Groups: TypeAlias = Mapping[Any, Hashable] | pd.Series | Callable[[Any], Hashable]

_KEYS = ("year", "year0", "age", "scenario", "replicate", "quantile")
_ENDS = (PERIOD, ("age", "age_width"))


def labelled(data: Labelled, what: str, dims: Sequence[str] = ()) -> xr.DataArray:
    """Floats over `dims` and whatever other dimensions there are."""
    if isinstance(data, pd.DataFrame) and SAMPLE in data and data[SAMPLE].nunique() == 1:
        array = labelled(data.drop(columns=SAMPLE), what, dims)
        return array.assign_coords({SAMPLE: data[SAMPLE].iloc[0]})
    if isinstance(data, pd.DataFrame) and not dims:
        data = _stacked(data)
    if isinstance(data, xr.DataArray):
        data = data.assign_coords({dim: data[dim] for dim in data.dims if dim not in data.coords})
    array = as_array(what, data, dims, optional=...)
    if array.size == 0:
        raise InputError(f"`{what}` is empty: there is nothing to draw.")
    try:
        return array.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"`{what}` holds values that are not numbers.") from error


def _stacked(frame: pd.DataFrame) -> pd.Series:
    """A wide or a tidy frame as a Series, for pictures whose dimensions are not fixed."""
    frame = frame.drop(columns=[end for start, end in _ENDS if {start, end} <= set(frame)])
    named = dims_of(frame)
    keys = [column for column in frame.columns if column in _KEYS or column in named]
    if keys:
        frame = frame.set_index(keys, append=any(frame.index.names))
    if frame.shape[1] == 1:
        return frame.iloc[:, 0]
    if frame.index.name == frame.columns.name and frame.index.nlevels == 1:
        frame = frame.rename_axis(index=None, columns=None)
    return cast(pd.Series, frame.stack(list(range(frame.columns.nlevels)), future_stack=True))


def over(data: Labelled, what: str, dims: Sequence[str], *, infinite: bool = False) -> xr.DataArray:
    """`data` over exactly these dimensions, in this order. Others must have length 1."""
    array = labelled(data, what, dims)
    for dim in [dim for dim in array.dims if dim not in dims]:
        if array.sizes[dim] > 1:
            raise InputError(
                f"`{what}` has {array.sizes[dim]} values of {dim}, and the picture shows one. "
                f'Choose it with .sel({dim}=...), or add them up with .sum("{dim}").'
            )
        array = array.squeeze(dim)
    if not infinite:
        refuse(array, np.isinf(array.values), f"`{what}` is infinite")
    return array


def refuse(array: xr.DataArray, wrong: np.ndarray, cause: str) -> None:
    """Raise an error that names the first wrong cell, if there is one."""
    if wrong.any():
        cell = zip(array.dims, np.argwhere(wrong)[0], strict=True)
        place = ", ".join(f"{dim} {array[dim].values[i]}" for dim, i in cell)
        raise InputError(f"{cause} at {place}, which this picture cannot show.")


def like(data: Labelled, what: str, model: xr.DataArray, *, infinite: bool = False) -> xr.DataArray:
    """`data` on the labels of `model`, with NaN for those that it lacks."""
    labels: dict[str, Any] = {str(dim): model[dim].values for dim in model.dims}
    array = over(data, what, list(labels), infinite=infinite)
    for dim, wanted in labels.items():
        if all(position is None for position in match(wanted, array[dim])):
            raise InputError(
                f"`{what}` shares no {dim} with the values drawn: it has "
                f"{array[dim].values[0]} where they have {wanted[0]}."
            )
    return align(what, array, fill=np.nan, extra="ignore", **labels)


def along(array: xr.DataArray, dim: Hashable, what: str) -> xr.DataArray:
    """`array` sorted along a dimension whose labels are numbers."""
    try:
        if array[dim].dtype.kind in "mM":
            raise ValueError("dates are not numbers")
        return array.assign_coords({dim: array[dim].values.astype(float)}).sortby(dim)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The labels of {dim} in `{what}` must be numbers, such as a year or the lower bound "
            f"of an age group, but run from {array[dim].values[0]} to {array[dim].values[-1]}."
        ) from error


def pair_of(array: xr.DataArray) -> tuple[Hashable, ...]:
    """The two dimensions that stand for origin and destination, or none."""
    roles = {role_of(dim): dim for dim in array.dims}
    if set(PAIR) <= roles.keys():
        return tuple(roles[role] for role in PAIR)
    unnamed = ("dim_0", "dim_1")
    if array.dims == unnamed and array.get_index("dim_0").isin(array.get_index("dim_1")).any():
        return unnamed
    return ()


def by_destination(data: Labelled, what: str, *, infinite: bool = False) -> xr.DataArray:
    """`data` over [destination], or over [origin, destination] if it has origins too."""
    array = labelled(data, what)
    two_way = pair_of(array) or array.dims == ("dim_0", "dim_1")
    return over(array, what, PAIR if two_way else PAIR[1:], infinite=infinite)


def stayers(table: xr.DataArray) -> xr.DataArray:
    """True where origin and destination have the same label."""
    origin, destination = (table[dim].astype(object) for dim in PAIR)
    return origin == destination


def migrants(table: xr.DataArray) -> xr.DataArray:
    """The table with NaN in place of the stayers."""
    return table.where(~stayers(table))


def grouped(table: xr.DataArray, groups: Groups | None) -> pd.DataFrame:
    """The table summed within groups. A label that has no group stands for itself."""
    frame = pd.DataFrame(table.values, table.get_index("origin"), table.get_index("destination"))
    if groups is None:
        return frame
    for _ in PAIR:
        keys = pd.Index(_groups_of(list(frame.index), groups), dtype=object)
        frame = frame.groupby(keys.where(keys.notna(), frame.index), sort=False).sum(min_count=1).T
    return frame


def _groups_of(labels: list[Any], groups: Groups) -> list[Any]:
    if not isinstance(groups, Mapping | pd.Series):
        return [groups(label) for label in labels]
    members = list(groups.items())
    found = match(labels, [member for member, _ in members])
    return [None if position is None else members[position][1] for position in found]


def largest(sizes: np.ndarray, top: int | None) -> np.ndarray:
    """The positions of the `top` largest sizes, largest first, leaving out NaN."""
    if top is not None and top < 1:
        raise InputError(f"top must be at least 1, or None for all, but is {top}.")
    order = np.argsort(-sizes, kind="stable")
    return order[~np.isnan(sizes[order])][:top]
