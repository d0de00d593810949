"""Margins that are matched to a table by the names of their dimensions alone."""

import re
from collections.abc import Mapping, Sequence

import xarray as xr

from ..._axes import PAIR
from ..._errors import InputError, listed
from ...io import fold, role_of
from .._core import align, axes_of, labels_of, match


def _kind(dim: str) -> str | None:
    """What a dimension is. Beside an origin, a birthplace is something else."""
    role = role_of(dim)
    return "birthplace" if role == "origin" and re.search("birth|born|[cp]ob", fold(dim)) else role


def in_words_of(array: xr.DataArray, dims: Sequence[str]) -> xr.DataArray:
    """`array`, with each dimension that is one of `dims` by another name renamed to it."""
    names: dict[str, str] = {}
    for same in (str, fold, _kind):
        for own in (str(dim) for dim in array.dims if dim not in names):
            found = [
                d for d in dims if d not in names.values() and same(d) and same(d) == same(own)
            ]
            if len(found) == 1:
                names[own] = found[0]
    return array.rename({old: new for old, new in names.items() if old != new})


def matched(
    seed: xr.DataArray, margins: Mapping[str, xr.DataArray], notes: list[str]
) -> tuple[xr.DataArray, dict[str, xr.DataArray]]:
    """The seed, repeated along the dimensions that only margins have, and the margins in its words.

    A cell that a margin lacks is NaN.
    """
    found, own = {}, list(seed.dims)
    for name, margin in margins.items():
        margin = in_words_of(margin, [str(d) for d in seed.dims])
        for dim in map(str, margin.dims):
            along = {key: on for key, on in margin.coords.items() if on.dims == (dim,)}
            dated = any(dim in other.dims for other in found.values())
            if dim not in seed.dims:
                seed = seed.expand_dims({dim: labels_of(margin, dim)}, axis=-1).assign_coords(along)
            elif role_of(dim) == "year" and seed.sizes[dim] == margin.sizes[dim] == 1 and not dated:
                # A seed is often of an earlier period, so the first margin that has one dates it.
                old = [key for key, on in seed.coords.items() if dim in on.dims]
                seed = seed.drop_vars(old).assign_coords(along)
        labels = {dim: on for dim, on in axes_of(seed).items() if dim in margin.dims}
        found[name] = align(name, margin, fill=float("nan"), **labels)
    unused = [str(dim) for dim in own if not any(dim in margin.dims for margin in found.values())]
    for new in (str(dim) for dim in seed.dims if dim not in own):
        for old in unused:
            if None not in match(labels_of(seed, new), labels_of(seed, old)):
                raise InputError(
                    f"A margin is by {new}, and the seed by {old}, with the same labels. Give them "
                    "one name."
                )
        each = listed(labels_of(seed, new), 4)
        notes.append(f"The seed is not by {new}, so it was taken as the same for each: {each}.")
    return seed, found


def by_corridor(table: xr.DataArray) -> xr.DataArray:
    """A table of any dimensions, summed over all but its origins and destinations."""
    table = in_words_of(table, PAIR)
    if not set(PAIR) <= set(table.dims):
        raise InputError(f"A picture needs origins and destinations, not {listed(table.dims)}.")
    # A dimension with one label, such as one sex, still says what the table is of.
    table = table.squeeze([dim for dim in table.dims if dim not in PAIR and table.sizes[dim] == 1])
    return table.sum([dim for dim in table.dims if dim not in PAIR])
