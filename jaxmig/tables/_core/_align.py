"""Bringing xarray and pandas objects onto the same labels, by name and never by position."""

from collections import Counter
from collections.abc import Iterable, Sequence
from types import EllipsisType
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from ..._axes import PAIR
from ..._errors import InputError, listed, worded
from ...io import are_countries, country_code, fold, is_weak
from ._convert import as_array, as_numbers
from ._types import Merges, Values

SUCCESSORS = {"SCG": ("SRB", "MNE"), "CSK": ("CZE", "SVK")}
Container = TypeVar("Container", xr.DataArray, xr.Dataset)


def _list(labels: Iterable[Any]) -> list[Any]:
    if isinstance(labels, xr.DataArray | pd.Index | np.ndarray):
        return np.asarray(labels).tolist()
    return list(labels)


def labels_of(array: xr.DataArray | xr.Dataset, dim: str) -> list[Any]:
    """The labels along a dimension, as Python values."""
    return _list(array.get_index(dim))


def axes_of(array: xr.DataArray) -> dict[str, Any]:
    """The labels of each dimension, as `align` and `naming` take them."""
    return {str(dim): labels_of(array, str(dim)) for dim in array.dims}


def _spelling(label: object) -> str:
    return fold(int(label) if isinstance(label, float) and label.is_integer() else label)


def _countries(labels: list[Any], wanted: Iterable[int]) -> dict[int, str | None]:
    trusted = are_countries(labels)
    return {i: country_code(labels[i]) for i in wanted if trusted or not is_weak(labels[i])}


def match(labels: Iterable[Any], among: Iterable[Any]) -> list[int | None]:
    """Where each label is in `among`: exactly, else but for case and accents, else as a country."""
    labels, among = _list(labels), _list(among)
    exact = {label: i for i, label in enumerate(among)}
    found = [exact.get(label) for label in labels]
    for by_country in (False, True):
        lost = [i for i, position in enumerate(found) if position is None]
        if not lost:
            break
        if by_country:
            ours, theirs = _countries(labels, lost), _countries(among, range(len(among)))
        else:
            ours = {i: _spelling(labels[i]) for i in lost}
            theirs = dict(enumerate(map(_spelling, among)))
        counts = Counter(theirs.values())
        positions = {key: i for i, key in theirs.items() if key and counts[key] == 1}
        for i, key in ours.items():
            if key and counts[key] > 1:
                twins = listed(among[j] for j, other in theirs.items() if other == key)
                raise InputError(f"{labels[i]} is there more than once: {twins}. Keep one.")
            found[i] = positions.get(key or "")
    return found


def locate(name: str, label: object, labels: Iterable[Any]) -> int:
    """The position of one label, or an error that names it."""
    labels = _list(labels)
    position = match([label], labels)[0]
    if position is None:
        raise InputError(f"`{name}` names {label}, which is not among {listed(labels)}.")
    return position


def _size(array: xr.DataArray) -> str:
    values = array.to_numpy()
    if values.dtype.kind not in "iuf":
        return ""
    total = values[np.isfinite(values)].sum()
    return f" ({total:,.0f} in all)" if abs(total) >= 100 else f" ({total:.3g} in all)"


def align(
    name: str,
    array: xr.DataArray,
    *,
    fill: Any = None,
    extra: str = "error",
    notes: list[str] | None = None,
    **labels: Iterable[Any],
) -> xr.DataArray:
    """`array` on the given labels of each named dimension, in their order and spelling.

    A label that the array lacks is an error unless `fill` is given. One that only the array has
    is an `"error"`, is dropped with a note (`"drop"`) or is passed over (`"ignore"`).
    """
    called = worded(f"`{name}`")
    for dim, wanted in labels.items():
        wanted, own = _list(wanted), labels_of(array, dim)
        if wanted == own:
            continue
        found = match(wanted, own)
        unused = sorted(set(range(len(own))) - set(found))
        spare = [own[i] for i in unused]
        if spare and extra == "error":
            for label, position in zip(spare, match(spare, wanted), strict=True):
                if position is not None:
                    raise InputError(f"{called} has {wanted[position]} twice, once as {label}.")
            raise InputError(
                f"{called} has the unknown {dim} {listed(spare)}. The known ones are "
                f"{listed(wanted)}."
            )
        absent = [label for label, i in zip(wanted, found, strict=True) if i is None]
        if absent and fill is None:
            hint = f" It has {listed(spare, 4)}, which match nothing." if spare else ""
            raise InputError(f"{called} has no value for the {dim} {listed(absent)}.{hint}")
        if spare and extra == "drop" and notes is not None:
            size = _size(array.isel({dim: unused}))
            notes.append(f"Left the {dim} {listed(spare)} out of {name}{size}.")
        there = [label for label, i in zip(wanted, found, strict=True) if i is not None]
        array = array.isel({dim: [i for i in found if i is not None]}).assign_coords({dim: there})
        if absent:
            along = [key for key, coord in array.coords.items() if dim in coord.dims and key != dim]
            array = array.drop_vars(along).reindex({dim: wanted}, fill_value=fill)
    return array


def values_on(
    name: str,
    value: Values,
    *,
    fill: Any = None,
    extra: str = "error",
    notes: list[str] | None = None,
    **labels: Iterable[Any],
) -> np.ndarray:
    """A labelled object as a plain array on these labels. A single number fills it."""
    on = {dim: _list(along) for dim, along in labels.items()}
    if np.isscalar(value) or getattr(value, "ndim", None) == 0:
        return np.full([len(along) for along in on.values()], value)
    array = as_array(name, value, tuple(on), fill=fill)
    return align(name, array, fill=fill, extra=extra, notes=notes, **on).to_numpy()


def as_square(
    name: str,
    value: Values,
    dims: Sequence[str] = PAIR,
    *,
    optional: Sequence[str] | EllipsisType = (),
    fill: Any = 0.0,
) -> xr.DataArray:
    """A table with the same labels, in the same order, on its last two dimensions."""
    array = as_numbers(name, as_array(name, value, dims, optional=optional, fill=fill))
    down, across = dims[-2:]
    rows, columns = labels_of(array, down), labels_of(array, across)
    only = [label for label, i in zip(columns, match(columns, rows), strict=True) if i is None]
    if len(only) == len(columns) and len(rows) == len(columns) > 2:
        raise InputError(
            f"The {down}s of `{name}` ({listed(rows, 3)}) and its {across}s "
            f"({listed(columns, 3)}) have no label in common."
        )
    labels: dict[str, Any] = dict.fromkeys((down, across), rows + only)
    return align(name, array, fill=fill, **labels)


def shared_labels(notes: list[str] | None, **labels: Iterable[Any]) -> list[Any]:
    """The labels of the first set that all the others have. The rest go into the notes."""
    first, *others = labels
    kept = _list(labels[first])
    for name in others:
        found = match(kept, labels[name])
        lost = [label for label, i in zip(kept, found, strict=True) if i is None]
        if len(lost) == len(kept):
            raise InputError(
                f"`{first}` ({listed(kept, 3)}) and `{name}` ({listed(_list(labels[name]), 3)}) "
                "have no label in common."
            )
        if lost and notes is not None:
            notes.append(f"Left out {len(lost)} that {name} lacks: {listed(lost, 50)}.")
        kept = [label for label, i in zip(kept, found, strict=True) if i is not None]
    return kept


def _merged(array: xr.DataArray, dim: str, source: int, target: int) -> xr.DataArray:
    if dim not in array.dims:
        return array
    values = np.moveaxis(array.to_numpy().copy(), array.get_axis_num(dim), 0)
    values[target] += values[source]
    return array.copy(data=np.moveaxis(values, 0, array.get_axis_num(dim)))


def merge_labels(array: Container, merges: Merges, dims: str | Sequence[str]) -> Container:
    """Add each key of `merges` into its value along `dims`. Absent keys are passed over."""
    for source, target in merges.items():
        for dim in [dims] if isinstance(dims, str) else dims:
            labels = labels_of(array, dim)
            i, j = match([source], labels)[0], match([target], labels)[0]
            if i is None or i == j:
                continue
            if j is None:
                labels[i] = (are_countries(labels) and country_code(target)) or target
                array = array.assign_coords({dim: labels})
                continue
            if isinstance(array, xr.Dataset):
                array = array.map(_merged, keep_attrs=True, args=(dim, i, j))
            else:
                array = _merged(array, dim, i, j)
            array = array.drop_isel({dim: i})
    return array


def with_former_states(
    people: xr.DataArray, places: Iterable[Any], notes: list[str]
) -> xr.DataArray:
    """A population by region in which the successors of any former state among `places` are one."""
    places, (dim,) = _list(places), map(str, people.dims)
    for state, parts in SUCCESSORS.items():
        wanted, known = (match([state, *parts], among) for among in (places, people[dim]))
        only_state = [True] + [False] * len(parts)
        if [i is not None for i in wanted] == only_state == [i is None for i in known]:
            people = merge_labels(people, dict.fromkeys(parts, state), dim)
            notes.append(f"Added up the populations of {' and '.join(parts)} for {state}.")
    return people
