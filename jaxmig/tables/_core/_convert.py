"""Series, frames, dictionaries and datasets as arrays with named dimensions."""

from collections.abc import Hashable, Mapping, Sequence
from types import EllipsisType
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import InputError, listed
from ...io import role_of
from ._dims import BOUNDS, key_columns, renaming, splits_of
from ._types import Values


def _from_series(name: str, series: pd.Series, fill: Any) -> xr.DataArray:
    index = series.index
    if index.has_duplicates:
        raise InputError(f"`{name}` has {listed(index[index.duplicated()].unique(), 3)} twice.")
    levels = [pd.factorize(index.get_level_values(i)) for i in range(index.nlevels)]
    if any((codes < 0).any() for codes, _ in levels):
        raise InputError(
            f"`{name}` has a missing label. If that is Namibia's code NA, read the file with "
            "jaxmig.io, or with keep_default_na=False."
        )
    numeric = pd.api.types.is_numeric_dtype(series.dtype)
    values = series.to_numpy(na_value=np.nan) if numeric and series.hasnans else series.to_numpy()
    shape = [len(labels) for _, labels in levels]
    if len(values) == np.prod(shape):
        cells = np.empty(shape, values.dtype)
    else:
        cells = np.full(shape, np.nan if fill is None else fill, np.result_type(values, float))
    cells[tuple(codes for codes, _ in levels)] = values
    dims = [f"dim_{i}" if level is None else level for i, level in enumerate(index.names)]
    coords = [np.asarray(labels) for _, labels in levels]
    return xr.DataArray(cells, coords, dims, name=series.name, attrs=dict(series.attrs))


def _beside(frame: pd.DataFrame, keys: Mapping[Hashable, str]) -> dict[Hashable, tuple[str, Any]]:
    """The columns that close each period or age group: their usual names, and their values."""
    found = {}
    for key, dim in keys.items():
        if dim in BOUNDS:
            for column, usual in renaming(list(frame.columns), [BOUNDS[dim]]).items():
                found[column] = usual, frame[column].groupby(frame[key], sort=False, observed=True)
    return found


def _from_frame(
    name: str, frame: pd.DataFrame, dims: Sequence[str], optional: Sequence[str], fill: Any
) -> xr.DataArray:
    if frame.columns.empty:
        raise InputError(f"`{name}` must have the columns {listed(dims)} and one of values.")
    flat, keys = key_columns(frame, [*dims, *optional])
    if set(dims) <= set(keys.values()):
        beside = _beside(flat, keys)
        flat = flat.drop(columns=list(beside))
        values = [c for c in flat.select_dtypes(["number", "bool"]).columns if c not in keys]
        named = [c for c in values if c in (name, "da_pb_closed") or role_of(c) == "value"]
        values = named if len(named) == 1 else values or [c for c in flat if c not in keys]
        if len(values) != 1:
            raise InputError(
                f"`{name}` needs one column of values, and has {listed(values) or 'none'}. "
                "Select it with the columns of labels."
            )
        array = _from_series(name, flat.set_index(list(keys))[values[0]], fill)
        for column, (coordinate, bounds) in beside.items():
            if (bounds.nunique() > 1).any():
                raise InputError(f"`{name}` has several values of {column} for one start.")
            along = bounds.first()
            array.coords[coordinate] = (along.index.name, along.to_numpy())
        return array
    if isinstance(frame.index, pd.RangeIndex) and frame.dtypes.iloc[0].kind not in "biuf":
        frame = frame.set_index(frame.columns[0])
    if len(dims) == 1 and frame.shape[1] == 1:
        return _from_series(name, frame.iloc[:, 0], fill)
    if frame.index.nlevels > 1 or frame.columns.nlevels > 1 or frame.shape[1] == 0:
        raise InputError(f"`{name}` must have the columns {listed(dims)} and one of values.")
    axes = [str(axis.name or f"dim_{i}") for i, axis in enumerate(frame.axes)]
    axes = ["dim_0", "dim_1"] if axes[0] == axes[1] else axes
    try:
        cells = frame.to_numpy()
        cells = cells if cells.dtype.kind in "biuf" else frame.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"`{name}` must be a table of numbers with labels on both sides, or have the columns "
            f"{listed(dims)} and one of values. It has {listed(frame.columns)}."
        ) from error
    coords = [np.asarray(axis) for axis in frame.axes]
    return xr.DataArray(cells, coords, axes, attrs=dict(frame.attrs))


def as_numbers(name: str, array: xr.DataArray) -> xr.DataArray:
    """An array that must hold numbers, though it may have come as objects or as text."""
    try:
        return array if array.dtype.kind in "biuf" else array.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"`{name}` must hold numbers ({error}). The readers of jaxmig.io understand signs "
            "for missing values, and separators of thousands."
        ) from None


def as_array(
    name: str,
    value: Values,
    dims: Sequence[str],
    *,
    optional: Sequence[str] | EllipsisType = (),
    fill: Any = None,
) -> xr.DataArray:
    """A labelled object as an array on `dims`, after any of the `optional` dimensions.

    Dimensions are recognised by name ("orig" is "origin"); those with no telling name are taken in
    order. Cells for which a tidy frame has no row are `fill`, or NaN.
    """
    allowed = [] if optional is ... else list(optional)
    if isinstance(value, xr.Dataset):
        held = [key for key in value.data_vars if key != "converged"]
        chosen = [key for key in held if key == name or len(held) == 1]
        if not chosen:
            raise InputError(f"`{name}` holds {listed(held)}. Pass one of them.")
        value = value[chosen[0]].assign_attrs(value.attrs)
    elif isinstance(value, Mapping):
        if value and all(isinstance(row, Mapping) for row in value.values()):
            value = {(key, k): v for key, row in value.items() for k, v in row.items()}
        value = pd.Series(dict(value), dtype=None if value else float)
    if isinstance(value, pd.DataFrame):
        others = [dim for dim in ("birthplace", "type") if dim in splits_of(value)]
        others = [dim for dim in others if dim not in value or value[dim].nunique() > 1]
        usual = ["year0", "sex", "age", *others, "scenario"] if optional is ... else allowed
        value = _from_frame(name, value, dims, [dim for dim in usual if dim not in dims], fill)
    elif isinstance(value, pd.Series):
        value = _from_series(name, value, fill)
    if not isinstance(value, xr.DataArray):
        raise InputError(
            f"`{name}` is a {type(value).__name__}, which has no labels to align by. Pass an "
            "xarray or pandas object or a dict, or use the array function in jaxmig."
        )

    if "converged" in value.coords:  # the status of the result that this array comes from
        value = value.drop_vars("converged")
    names = renaming(value.dims, [*dims, *allowed])
    lacking = [dim for dim in dims if dim not in names.values()]
    unnamed = [dim for dim in value.dims if dim not in names]
    if len(lacking) == len(unnamed) and all(role_of(dim) in (None, "label") for dim in unnamed):
        names.update(zip(unnamed, lacking, strict=True))
    elif lacking or (unnamed and optional is not ...):
        remedy = "" if lacking else f" Select or sum over {listed(unnamed)}."
        raise InputError(
            f"`{name}` is by {listed(value.dims) or 'nothing'}, but must be by {listed(dims)}."
            + remedy
        )
    for dim in names:
        if dim not in value.indexes:
            raise InputError(f"`{name}` has no labels along {dim}. Give it coordinates.")
        index = value.indexes[dim]
        if index.has_duplicates:
            raise InputError(f"`{name}` has the {dim} {listed(index[index.duplicated()])} twice.")
    changed = {old: new for old, new in names.items() if old != new}
    value = value.drop_vars(
        [new for new in changed.values() if new not in changed], errors="ignore"
    )
    value = value.rename(changed)
    return value.transpose(..., *(dim for dim in allowed if dim in value.dims), *dims)
