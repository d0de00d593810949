"""Which dimensions a labelled object has, whatever its form and its words for them."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import pandas as pd
import xarray as xr

from ..._axes import MOVES, PAIR
from ...io import PLACES, role_of

BOUNDS = {"year0": "year1", "age": "age_width"}
"""The coordinates that say where each period and each age group ends."""


def renaming(names: Sequence[Hashable], dims: Sequence[str]) -> dict[Hashable, str]:
    """Which of `names` stands for which of `dims`: the same word, or a usual one for it."""
    found: dict[Hashable, str] = {name: str(name) for name in names if name in dims}
    for dim in dims:
        role = role_of(dim)
        same = [name for name in names if name not in found and role and role_of(name) == role]
        if dim not in found.values() and same:
            # A birthplace serves as the origin only where nothing else does.
            found[min(same, key=lambda name: name == "birthplace")] = dim
    # One place goes by many names: populations by region serve as populations by origin.
    places = [dim for dim in dims if role_of(dim) in PLACES]
    free = [name for name in names if name not in found and role_of(name) in PLACES]
    if len(places) == len(free) == 1 and places[0] not in found.values():
        found[free[0]] = places[0]
    return found


def key_columns(
    frame: pd.DataFrame, dims: Sequence[str]
) -> tuple[pd.DataFrame, dict[Hashable, str]]:
    """A tidy frame with its index among its columns, and the columns that stand for `dims`."""
    if any(frame.index.names):
        copies = [name for name in frame.index.names if name in frame.columns]
        frame = frame.drop(columns=copies).reset_index()

    def is_unlikely(column: tuple[Hashable, Any]) -> bool:
        """A heading can mislead: an "area" may be in km², and a "freq" may be text."""
        role, kind = role_of(column[0]), column[1].kind
        return kind == "f" if role in PLACES else role == "value" and kind not in "iuf"

    names = [name for name, _ in sorted(frame.dtypes.items(), key=is_unlikely)]
    return frame, renaming(names, dims)


def _headings(value: object) -> list[Hashable]:
    """Every name that may be a dimension's, among them a frame's columns of numbers."""
    if isinstance(value, pd.DataFrame):
        return [*value.index.names, *value.columns]
    return list(dims_of(value))


def dims_of(value: object, numeric: Sequence[str] = ()) -> list[str | None]:
    """The names of an object's dimensions, with None for one that has no name.

    A tidy frame's are its named index and its columns of text, and those columns of numbers that
    stand for one of `numeric`. A wide frame's are its two axes.
    """
    if isinstance(value, xr.DataArray | xr.Dataset):
        names = list(value.dims)
    elif isinstance(value, pd.Series):
        names = list(value.index.names)
    elif isinstance(value, pd.DataFrame):
        numbers = value.select_dtypes(["number", "bool"]).columns
        keys = renaming(list(numbers), numeric)
        columns = [name for name in value.columns if name not in numbers or name in keys]
        down = value.index.names if any(value.index.names) or not columns else []
        unnamed = not (columns or any(value.index.names)) and value.shape[1] > 1
        names = [*down, *columns, *(value.columns.names if value.columns.name or unnamed else [])]
    elif isinstance(value, Mapping):
        pairs = any(isinstance(k, tuple) or isinstance(v, Mapping) for k, v in value.items())
        names = [None] * (1 + pairs)
    else:
        names = []
    return [name if isinstance(name, str) else None for name in names]


def named_dims(value: object, numeric: Sequence[str] = ()) -> list[str]:
    """Those of `dims_of` that have a name."""
    return [name for name in dims_of(value, numeric) if name is not None]


def place_dims(value: object, optional: Sequence[str] = ()) -> tuple[str, ...]:
    """Whether a labelled object is by destination, or by origin and destination."""
    spare = {*optional, *filter(None, map(role_of, optional))}

    def others(names: Sequence[Hashable]) -> int:
        return sum(not {name, role_of(str(name))} & spare for name in names)

    if isinstance(value, pd.DataFrame):
        # Two-letter codes across a wide table, such as TO, can pass for headings.
        roles = {role_of(n) for n in _headings(value) if isinstance(n, str) and len(n) > 2}
        wide = others(list(value.select_dtypes("number").columns)) > 1
        by_leading = others(value.index.names) < value.index.nlevels
        return PAIR if set(PAIR) <= roles or (wide and not by_leading) else PAIR[1:]
    if optional and isinstance(value, Mapping) and not isinstance(value, xr.Dataset):
        return PAIR[1:]
    return PAIR if others(dims_of(value)) > 1 else PAIR[1:]


def splits_of(flows: object) -> list[str]:
    """Which of sex, age, birthplace and type of move a table of flows is by."""
    names = _headings(flows)
    found = list(renaming(names, ("sex", "age")).values())
    # Alone, a birthplace is the table's origin.
    if "birthplace" in names and sum(role_of(name) == "origin" for name in names) > 1:
        found.append("birthplace")
    # A frame's column of that name may describe the corridors instead.
    described = isinstance(flows, pd.DataFrame) and "type" in flows
    if "type" in names and not (described and set(flows["type"].unique()) - {*MOVES, "total"}):  # pyright: ignore[reportIndexIssue]
        found.append("type")
    return found
