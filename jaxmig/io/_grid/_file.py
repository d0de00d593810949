"""The one way in: any file as grids, and the choice among a workbook's sheets."""

import io
import re
from collections.abc import Callable, Container
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import pandas as pd
import pyarrow as pa

from ..._errors import InputError, listed, worded
from .._countries import fold
from .._options import FilePath, ReadOptions, check_options
from ._bytes import as_utf8, read_bytes
from ._cells import Grid, LayoutError, matches, pc
from ._delimited import text_grid
from ._typed import frame_grid, is_r, is_stata, parquet_grid, r_frames, stata_frames

T = TypeVar("T")

POINTER = " To see how it is understood, run: jaxmig read {path}{kind}"
"""What ends the error of any reader."""

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_THREE_DECIMALS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")
_ANNEX = re.compile("annex|appendix", re.IGNORECASE)
_ABOUT = re.compile(r"(table of )?contents|notes?\b.*|read ?me|about|cover|terms\b.*|metadata")


def _cell_text(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    if value.is_integer():
        return str(int(value))
    # A stored 1.234 is no thousand, and a fourth decimal says so.
    return repr(value) + "0" * bool(_THREE_DECIMALS.fullmatch(repr(value)))


def _as_stated(grid: Grid, options: ReadOptions) -> Grid:
    """The grid up to the stated last row, with the usual sign in place of the stated marks."""
    if (last := options.get("last_row")) is not None:
        if not 1 <= last <= grid.height:
            raise InputError(f"--last-row is {last}, but {grid.source} has {grid.height} rows.")
        grid = replace(grid, cells=grid.take(range(last), range(grid.width)), height=last)
    # A number such as 99 may be a label too, so it is looked for only among the figures.
    if marks := [x for x in options.get("missing_marks", ()) if not re.fullmatch(r"-?[\d.]+", x)]:
        is_mark = pc.is_in(grid.cells, pa.array(marks, grid.cells.type))
        grid = replace(grid, cells=pc.if_else(is_mark, "..", grid.cells))
    for option in ("drop", "rename"):
        for text in options.get(option, ()):
            label = text.partition(":")[2] or text
            if not matches(grid.cells.unique(), re.escape(label.strip())).any():
                raise LayoutError(f'{grid.source} has no label "{label}" for --{option}.')
    return grid


class File:
    """An open file. A workbook has sheets, as an .rda file has tables; others have one, ""."""

    def __init__(
        self, path: FilePath, options: ReadOptions, only: Container[str] = (), kind: str = ""
    ) -> None:
        """`only` names the columns that matter, and `kind` is the table's for `jaxmig read`."""
        self._only, self._kind = only, kind
        check_options(options)
        if isinstance(summed := options.get("sum_over"), str):
            options["sum_over"] = [summed]
        self.path, self.options = Path(path).expanduser(), options
        self._data = read_bytes(self.path)
        self._book = None
        self._frames: dict[str, pd.DataFrame] = {}
        self.sheets = [""]
        if is_r(self._data) or is_stata(self._data):
            self._frames = (r_frames if is_r(self._data) else stata_frames)(str(path), self._data)
            self.sheets = list(self._frames)
        if self._data.startswith(_WORKBOOKS):
            from python_calamine import CalamineError, CalamineWorkbook

            try:
                self._book = CalamineWorkbook.from_filelike(io.BytesIO(self._data))
            except CalamineError as error:
                raise InputError(f"{path} cannot be opened as a workbook: {error}.") from error
            self.sheets = self._book.sheet_names

    def grid(self, sheet: str) -> Grid:
        """One sheet's cells. Those of a text file can be asked for only once."""
        return _as_stated(self._grid(sheet), self.options)

    def _grid(self, sheet: str) -> Grid:
        source = str(self.path) + f', sheet "{sheet}"' * (len(self.sheets) > 1)
        if self._frames:
            return frame_grid(source, self._frames[sheet])
        if self._book is not None:
            from python_calamine import CalamineError

            try:
                rows = self._book.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
            except CalamineError as error:
                raise InputError(f"{source} cannot be read: {error}.") from error
            texts = [_cell_text(value) for column in zip(*rows, strict=True) for value in column]
            grid = Grid.of(source, pa.array(texts, pa.large_string()), len(rows))
            return replace(grid, sheet=sheet)
        if self._data.startswith(b"PAR1"):
            return parquet_grid(source, self._data)
        notes: list[str] = []
        text = as_utf8(self.path, self._data, self.options.get("encoding"), notes)
        self._data = b""  # as large as the grid, and of no more use
        grid = text_grid(source, text, self.options.get("delimiter"), self._only)
        grid.notes += notes
        return grid

    def _named(self, wanted: str | int) -> str:
        for sheet in sorted(self.sheets, key=lambda sheet: sheet != wanted):
            if fold(sheet) == fold(wanted):
                return sheet
        if str(wanted).isdecimal() and 1 <= int(wanted) <= len(self.sheets):
            return self.sheets[int(wanted) - 1]
        raise InputError(f'{self.path} has no sheet "{wanted}". It has {listed(self.sheets, 30)}.')

    def wanted_sheets(self) -> list[str]:
        """The sheet that the options name, or else all that may hold a table."""
        if self.sheets != [""] and (wanted := self.options.get("sheet")) is not None:
            return [self._named(wanted)]
        return [name for name in self.sheets if not _ABOUT.fullmatch(fold(name))] or self.sheets

    def parse(
        self, parser: Callable[[Grid], T], join: Callable[[dict[str, T]], T | None] | None = None
    ) -> T:
        """What `parser` makes of the sheet that was asked for, or of the only one that suits it.

        Where several suit it, `join` may make one table of them.
        """
        try:
            return self._parse(parser, join)
        except InputError as error:
            path = f'"{self.path}"' if " " in str(self.path) else self.path
            kind = self._kind and f" --as {self._kind}"
            error.args = (f"{error}{worded(POINTER).format(path=path, kind=kind)}",)
            raise

    def _parse(
        self, parser: Callable[[Grid], T], join: Callable[[dict[str, T]], T | None] | None
    ) -> T:
        found: dict[str, T | InputError] = {}
        failures: dict[str, tuple[int, LayoutError]] = {}
        for sheet in self.wanted_sheets():
            grid = self.grid(sheet)
            try:
                found[sheet] = parser(grid)
            except LayoutError as error:
                failures[sheet] = int(grid.filled.sum()), error
            except InputError as error:
                found[sheet] = error
        # An annex lists countries and their regions, which can pass for a table.
        found = {name: table for name, table in found.items() if not _ANNEX.match(name)} or found
        if len(found) > 1:
            good = {name: t for name, t in found.items() if not isinstance(t, InputError)}
            faults = [str(t) for t in found.values() if isinstance(t, InputError)]
            if join and len(good) > 1 and not faults and (whole := join(good)) is not None:
                return self._noted(whole, failures)
            raise InputError(
                f"{self.path} has tables on the sheets {listed(found, 30)}. Choose one, as in "
                f'--sheet "{next(iter(found))}".'
                + (f" Or mend {faults[0]}" if join and faults else "")
            )
        if not found:
            raise max(failures.values(), key=lambda failure: failure[0])[1]
        (result,) = found.values()
        if isinstance(result, InputError):
            raise result
        return self._noted(result, failures)

    def _noted(self, result: T, failures: dict[str, tuple[int, LayoutError]]) -> T:
        """The result, with a note on the sheets that have cells but were not read."""
        passed = [sheet for sheet, (cells, _) in failures.items() if cells]
        if passed and (notes := getattr(result, "attrs", {}).get("notes")) is not None:
            notes.append(f"{self.path}: left out the sheets with no such table: {listed(passed)}.")
        return result
