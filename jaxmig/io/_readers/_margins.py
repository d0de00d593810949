"""The files of a fit: totals that may be uncertain or unknown, and a seed that may be sparse."""

import math
import re
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from ..._axes import PAIR, SPLITS
from ..._errors import InputError
from .._grid._cells import Grid
from .._grid._file import File
from .._layout._headings import heading_key
from .._layout._largest import with_largest
from .._layout._pairs import pair_records, settle
from .._layout._splits import described
from .._layout._table import Table
from .._options import MAX_REGIONS, FilePath, ReadOptions, unlimited_regions
from ._cells import cells
from ._pairs import _note_missing, single
from ._vectors import place_columns, refuse_side, vector

_ERRORS = re.compile(r"s_?e|(std|standard)_?err(ors?)?")


class Margin(NamedTuple):
    totals: xr.DataArray
    errors: xr.DataArray | None  # standard errors; NaN where there is none


def _errors_column(table: Table, name: str | None) -> int | None:
    if name:
        return table.named(name)
    named = [i for i in table.columns if _ERRORS.fullmatch(heading_key(table.headings[i]))]
    figures = [i for i in table.columns if table.is_numeric(i) and i not in named]
    is_value = named and table.options.get("column") == table.headings[named[0]]
    return named[0] if named and figures and not is_value else None


def read_margin(
    path: FilePath,
    *,
    side: str | None = None,
    errors: str | None = None,
    unknown: bool = False,
    **options: Unpack[ReadOptions],
) -> Margin:
    """Totals, as `read_vector` gives them for a `side`, and otherwise as `read_cells` does.

    Their standard errors are in the column `errors`, or in one headed like `se`, if the file has
    it. With `unknown`, a row without a total is NaN.
    """

    def values(table: Table, without: int | None, gaps: bool) -> xr.DataArray:
        table.columns = [column for column in table.columns if column != without]
        if side is None:
            return cells(table, math.nan, gaps=gaps)
        found = vector(table, ("value", "population"), math.nan if gaps else None, groups=False)
        refuse_side(table, side, "Swap the files, or change the heading.")
        return found

    def parse(grid: Grid) -> Margin:
        table = Table(grid, options)
        column = _errors_column(table, errors)
        totals = values(table, column, unknown)
        notes = [note for note in grid.notes if "values as nan" not in note]
        found = None
        if column is not None:
            parts = set(table.find("sex", "age")) - set(place_columns(table)) if side else ()
            if options.get("sum_over") or (parts and not options.get("where")):
                raise InputError(
                    f"{grid.source} has standard errors, which cannot be added up. Give one row "
                    "for each total."
                )
            own: Any = options | {"column": table.headings[column], "countries": False}
            found = values(Table(grid, own), table.named(str(totals.name)), True)
            found = found.reindex_like(totals)
            if (found < 0).any():
                raise InputError(f"{grid.source} has a negative figure under {own['column']}.")
            notes.append(f"{grid.source}: took {own['column']} as the totals' standard errors.")
        return Margin(totals.assign_attrs(notes=notes), found)

    with unlimited_regions():
        return File(path, options).parse(parse)


def read_seed(
    path: FilePath, *, listed: bool, missing: float = 0.0, **options: Unpack[ReadOptions]
) -> xr.DataArray | pd.Series:
    """`read_table`; or a Series of the cells, if `listed` or there are too many places for that."""

    def parse(grid: Grid) -> xr.DataArray | pd.Series:
        records = pair_records(grid, options, ("da_pb_closed", "value"), square=False)
        dims = settle(records, options, (), countries=False, square=False)
        _note_missing(records, missing)
        keys = [records.keys[dim] for dim in PAIR]
        if not listed and max(len(key.names) for key in keys) <= MAX_REGIONS:
            return with_largest(single(described(records, dims, missing)), path)
        ((name, values),) = records.values.items()
        codes: Any = [key.codes for key in keys]
        index = pd.MultiIndex([key.names for key in keys], codes, names=PAIR)
        found = pd.Series(np.where(np.isnan(values), missing, values), index, name=name)
        parts = {part: records.facts[part] for part in SPLITS if part in records.facts}
        found.attrs = {"notes": grid.notes, "parts": parts}
        return found

    with unlimited_regions():
        return File(path, options).parse(parse)
