"""Migrant stocks by birthplace and residence, tidy or as the UN publishes them."""

import re
from typing import Unpack

import numpy as np
import xarray as xr

from ..._axes import SEXES
from ..._errors import InputError
from .._countries import fold
from .._grid._cells import Grid, LayoutError
from .._grid._file import File
from .._layout._labels import Key, sex_in
from .._layout._pairs import pair_records, settle
from .._options import FilePath, ReadOptions


def _title(grid: Grid) -> str | None:
    """The title of one of the UN's sheets, which may be "", or None for any other table."""
    texts = [fold(text) for row in range(min(grid.height, 16)) for text in grid.row(row) if text]
    if not any("country or area" in text for text in texts):
        return None
    return next((text for text in texts if re.match(r"table \d+[.:] ", text)), "")


def _parse(grid: Grid, options: ReadOptions) -> xr.DataArray:
    title = _title(grid)
    try:
        records = pair_records(grid, options, ("stock",))
    except LayoutError:
        if title is None or ("origin" in title and "destination" in title):
            raise
        raise InputError(
            f"{grid.source} is not bilateral: it has each country's total, not its migrants by "
            'origin. From the UN\'s page "International Migrant Stock", download the workbook '
            '"Destination and origin" (its name ends in by_sex_destination_and_origin.xlsx).'
        ) from None
    if "year" not in records.keys:
        raise LayoutError(
            f"{grid.source} has no column of years, and stocks are needed at two dates or more. "
            "Add one, or name it with --column year=NAME."
        )
    records.require_counts()
    if "sex" not in records.keys:
        records.keys["sex"] = Key.constant(records.facts.get("sex", "both"), len(records.rows))
    dims = settle(records, options, ("year", "sex"), countries=True, square=True)
    ((name, values),) = records.values.items()
    # The UN leaves a cell empty where it knows of no migrants.
    records.note_missing(np.isnan(values) & (title is None), 0)
    return records.dense(dims, 0.0)[name].assign_attrs(notes=grid.notes)


def _by_sex(stocks: xr.DataArray, source: FilePath) -> xr.DataArray:
    """The stocks with sexes that add up to the total."""
    sexes = stocks["sex"].to_numpy().tolist()
    notes = stocks.attrs["notes"]
    if "both" not in sexes:
        if len(sexes) == 1:
            notes.append(f"{source} has only {sexes[0]} migrants.")
        return stocks
    if len(sexes) == 1:
        return stocks
    parts = stocks.drop_sel(sex=["both", "unknown"], errors="ignore")
    total = stocks.sel(sex="both", drop=True)
    rest = (total - parts.sum("sex")).where(total > 0, 0)
    if abs(rest).max() < 1e-6:
        return parts
    notes.append(
        f"{source}: the sexes differ from the total of both by {abs(rest).sum().item():,.0f} over "
        "all cells and years. The difference counts towards the total, as of unknown sex."
    )
    return xr.concat([parts, rest.expand_dims(sex=["unknown"])], "sex").assign_attrs(notes=notes)


def _un_workbook(file: File) -> xr.DataArray | None:
    """The first table of a UN workbook, with the next two where they hold the sexes."""
    sheets = {fold(sheet): sheet for sheet in file.sheets}
    if "table 1" not in sheets or _title(grid := file.grid(sheets["table 1"])) is None:
        return None
    tables = [_parse(grid, file.options)]
    notes = tables[0].attrs["notes"]
    for name in ("table 2", "table 3") if tables[0].sizes["sex"] == 1 else ():
        if name in sheets and sex_in(_title(grid := file.grid(sheets[name])) or "") in SEXES:
            tables.append(_parse(grid, file.options))
    joined = xr.concat(tables, "sex", join="outer", fill_value=0.0).sortby("sex")
    return joined.assign_attrs(notes=notes)


def read_stocks(path: FilePath, **options: Unpack[ReadOptions]) -> xr.DataArray:
    """Migrant stocks as `[year, sex, birthplace, residence]`, in persons.

    Reads tidy rows, square tables with a column of years, and the UN's workbooks of 2019, 2020 and
    2024, whole or saved as CSV. `sex` is female and male, or "both" alone, so `.sum("sex")` is
    always the total. Regions and totals are left out; unknown origins such as "Other" stay.
    """
    file = File(path, options)
    stocks = _un_workbook(file) if options.get("sheet") is None else None
    if stocks is None:
        stocks = file.parse(lambda grid: _parse(grid, options))
    stocks = _by_sex(stocks, path).transpose("year", "sex", ...)
    return stocks.rename(origin="birthplace", destination="residence").rename("stock")
