"""Migrant stocks by birthplace and residence, tidy or as the UN publishes them."""

import re
from typing import Unpack

import numpy as np
import xarray as xr

from ..._axes import PAIR, SEXES
from ..._errors import InputError, listed
from ..._notes import to_check
from .._countries import fold
from .._grid._cells import Grid, LayoutError
from .._grid._file import File
from .._kept import kept_reading
from .._layout._labels import Key, sex_in
from .._layout._largest import with_largest
from .._layout._pairs import add_up, interpret, pair_records
from .._layout._records import Records
from .._layout._sheets import stacked, titled_period
from .._options import FilePath, ReadOptions

_TYPE = re.compile(r"data[ _]type|type[ _]of[ _]data|type$")


def _title(grid: Grid) -> str | None:
    """The title of one of the UN's sheets, which may be "", or None for any other table."""
    texts = [fold(text) for row in range(min(grid.height, 16)) for text in grid.row(row) if text]
    if not any("country or area" in text for text in texts):
        return None
    return next((text for text in texts if re.match(r"table \d+[.:] ", text)), "")


def _data_types(records: Records) -> dict[str, str]:
    """Each destination's letters: B by birthplace, C by citizenship, R with refugees, I imputed."""
    grid = records.grid
    above = (grid.row(row) for row in range(min(int(records.rows.min()), 20)))
    for column in (i for row in above for i, text in enumerate(row) if _TYPE.match(fold(text))):
        destinations = records.keys["destination"].used()
        cells = destinations.beside(Key.of(grid.take(records.rows, [column])))
        return {
            place: " ".join(re.findall("[BCRI]", cell))
            for place, cell in zip(destinations.names, cells, strict=True)
            if re.fullmatch("[BCRI ,]+", cell)
        }
    return {}


def _parse(grid: Grid, options: ReadOptions, types: dict[str, str]) -> xr.DataArray:
    """One sheet's stocks. What it says of its destinations' data is added to `types`."""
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
        period = titled_period(grid, int(records.rows.min()))
        if period is None or period[1]:
            raise LayoutError(
                f"{grid.source} has no column of years, and stocks are needed at two dates or "
                "more. Add one, or name it with --column year=NAME."
            )
        records.keys["year"] = Key.constant(str(period[0]), len(records.rows))
    records.require_counts()
    if "sex" not in records.keys:
        records.keys["sex"] = Key.constant(records.facts.get("sex", "both"), len(records.rows))
    interpret(records, options, countries=True, square=True)
    types |= _data_types(records)
    dims = add_up(records, options, ("year", "sex"))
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
        elif set(SEXES) <= set(sexes):
            counted = stocks.sel(sex=list(SEXES)).sum(PAIR) > 0
            if (uneven := counted.any("sex") & ~counted.all("sex")).any():
                years = listed(uneven["year"][uneven].to_numpy())
                note = (
                    f"{source} has migrants of only one sex in {years}, so the other sex counts as "
                    "0 there. If its figures are missing, add them or leave those years out."
                )
                notes.append(to_check(note))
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


def _un_workbook(file: File, types: dict[str, str]) -> xr.DataArray | None:
    """The first table of a UN workbook, with those after it that hold other years or sexes."""
    sheets = [sheet for sheet in file.sheets if re.fullmatch(r"table \d+", fold(sheet))]
    if not sheets or fold(sheets[0]) != "table 1" or _title(grid := file.grid(sheets[0])) is None:
        return None
    first = _parse(grid, file.options, types)
    tables = {sheets[0]: first}
    for sheet in sheets[1:] if first.sizes["sex"] == 1 else ():
        title = _title(grid := file.grid(sheet)) or ""
        if sex_in(title) in SEXES or (first.sizes["year"] == 1 and "origin" in title):
            tables[sheet] = _parse(grid, file.options, types)
    return stacked(file.path, tables, "year") if len(tables) > 1 else first


@kept_reading
def read_stocks(path: FilePath, **options: Unpack[ReadOptions]) -> xr.DataArray:
    """Migrant stocks as `[year, sex, birthplace, residence]`, in persons.

    Reads tidy rows, square tables with a column of years, and the UN's workbooks of 2015 to
    2024, whole or saved as CSV. `sex` is female and male, or "both" alone, so `.sum("sex")` is
    always the total. Regions and totals are left out; unknown origins such as "Other" stay.

    The UN's "Data type" becomes the coordinate `data_type` of each residence: B by birthplace, C by
    citizenship, R with refugees added, and I imputed.
    """
    file, types = File(path, options, kind="stocks"), {}
    stocks = _un_workbook(file, types) if options.get("sheet") is None else None
    if stocks is None:
        stocks = file.parse(
            lambda grid: _parse(grid, options, types), lambda tables: stacked(path, tables, "year")
        )
    stocks = _by_sex(stocks.fillna(0), path).transpose("year", "sex", ...)
    stocks = with_largest(
        stocks, path, "the largest stock is {size}, born in {0} and living in {1}"
    )
    if types:
        letters = [types.get(place, "") for place in stocks["destination"].to_numpy()]
        stocks = stocks.assign_coords(data_type=("destination", letters))
    return stocks.rename(origin="birthplace", destination="residence").rename("stock")
