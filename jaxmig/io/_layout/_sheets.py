"""Workbooks that give each year, or each sex, a sheet of its own."""

import functools
import itertools
import re

import numpy as np
import xarray as xr

from ..._axes import PAIR
from ..._errors import listed
from .._grid._cells import Grid
from ._labels import parse_period

_YEARS = re.compile(r"(?<![\d.])(?:19|20)\d\d(?: ?[-–/] ?(?:\d{4}|\d\d))?(?!\d)")
_IMPRINT = re.compile(r"copyright|©|citation|source|release|publish|updated|rev\.", re.IGNORECASE)


def titled_period(grid: Grid, below: int) -> tuple[int, int | None] | None:
    """The one year or period that a sheet's name or title gives. The table starts at `below`."""
    lines = [text for row in range(min(below, 20)) for text in grid.row(row) if text]
    lines = [line for line in lines if not _IMPRINT.search(line)]
    numbered = [line for line in lines if re.match(r"(?i)table \w+", line)]
    for text in (grid.sheet, " ".join(numbered), " ".join(lines)):
        if found := set(map(parse_period, _YEARS.findall(text))):
            return found.pop() if len(found) == 1 else None
    return None


def stacked(source: object, tables: dict[str, xr.DataArray], year: str) -> xr.DataArray | None:
    """The sheets' tables as one on `year` and `sex`, or None if they are not parts of one.

    A table without a sex is of both. What no sheet has is NaN.
    """
    parts = []
    for table in tables.values():
        table = table if "sex" in table.coords else table.assign_coords(sex="both")
        parts.append(
            table.expand_dims(
                [d for d in (year, "sex") if d in table.coords and d not in table.dims]
            )
        )
    slots = [
        slot
        for part in parts
        for slot in itertools.product(
            *(part[d].to_numpy() for d in (year, "sex") if d in part.dims)
        )
    ]
    places = [set(part["origin"].to_numpy()) for part in parts]
    kinds = {frozenset(part.coords) for part in parts}
    apart = 2 * len(set.intersection(*places)) < max(map(len, places))
    if len(set(slots)) < len(slots) or len(kinds) > 1 or apart:
        return None
    ends = {
        int(a): int(b)
        for p in parts
        if "year1" in p.coords
        for a, b in zip(p[year].to_numpy(), np.atleast_1d(p["year1"]), strict=True)
    }
    parts = [part.drop_vars("year1", errors="ignore") for part in parts]
    whole = functools.reduce(xr.DataArray.combine_first, parts)
    if ends:
        whole = whole.assign_coords(year1=(year, [ends[start] for start in whole[year].to_numpy()]))
    # Each sheet of a series would say much the same.
    notes = {
        note.partition('": ')[2] or note: note for p in parts[::-1] for note in p.attrs["notes"]
    }
    notes = [note for note in notes.values() if "s only, as" not in note]
    notes.append(f"{source}: joined the sheets {listed(tables)}, by the year and sex of each.")
    order = [dim for dim in (year, "sex") if dim in whole.dims]
    return whole.transpose(*order, ..., *PAIR).assign_attrs(notes=notes)
