"""A sheet of text cells, whatever kind of file it came from."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute

from ..._errors import InputError
from ..._notes import to_check

# Arrow generates its compute functions on import, out of a type checker's sight.
pc: Any = pyarrow.compute

HEAD = 200
"""Rows within which the headings must come."""

REMARK = re.compile(
    r"(sources?|notes?|footnotes?|quelle|fuente)\s*\d*:|#|\*|†|©|copyright |```|\(?\w\) "
    r"|\d{1,2}[./] \w+ \w",
    re.IGNORECASE,
)
# What a spreadsheet would run. A plain signed number is harmless.
_FORMULA = re.compile(r"(?![+-]\d+(\.\d+)?\Z)'*\s*[=+\-@]|[\t\r]")
_INVISIBLE = dict.fromkeys([*range(32), 127], " ") | dict.fromkeys([0x200B, 0xFEFF, 0xAD], "")
_SPACES = " \t\r\n\x00\xa0\u2009\u200b\u202f\u3000\ufeff"


class LayoutError(InputError):
    """A sheet does not hold the kind of table that was asked for."""


def as_text(label: str) -> str:
    """A label that a spreadsheet will not take for a formula."""
    return f"'{label}" if _FORMULA.match(label) else label


def from_text(label: str) -> str:
    """The reverse of `as_text`."""
    return label[1:] if label.startswith("'") and _FORMULA.match(label[1:]) else label


def clean(text: str) -> str:
    """A cell's text with one spelling of its accents and spaces."""
    if text.isalnum() and text.isascii():
        return text
    return from_text(" ".join(unicodedata.normalize("NFC", text).translate(_INVISIBLE).split()))


def matches(cells: pa.Array, pattern: str) -> np.ndarray:
    """Which cells match a regular expression, in any letter case."""
    found = pc.match_substring_regex(cells, pattern, ignore_case=True)
    return found.to_numpy(zero_copy_only=False)


def release_memory() -> None:
    """Give the system back what Arrow would keep of cells that are no longer needed."""
    pa.default_memory_pool().release_unused()


def trimmed(cells: pa.Array) -> pa.Array:
    """Cells without the spaces around them."""
    return pc.utf8_trim(cells, _SPACES)


@dataclass
class Grid:
    """Trimmed cells, column after column in one Arrow array, so that work on them is vectorised."""

    source: str
    cells: pa.Array
    height: int
    width: int
    delimiter: str | None = None
    decimal: str | None = None
    notes: list[str] = field(default_factory=list)
    kept: Sequence[int] | None = None
    """The file's own columns, where only some were read."""
    sheet: str = ""
    suppressible: bool = True
    """Whether a sign such as * or x may stand for a withheld figure."""

    @classmethod
    def of(cls, source: str, cells: pa.Array, height: int) -> "Grid":
        """A grid of untrimmed cells."""
        cells = trimmed(cells.cast(pa.large_string()).fill_null(""))
        return cls(source, cells, height, len(cells) // max(height, 1))

    @cached_property
    def filled(self) -> np.ndarray:
        """Which cells hold something, as [row, column]."""
        some = pc.not_equal(self.cells, "").to_numpy(zero_copy_only=False)
        return some.reshape(self.width, self.height).T

    @cached_property
    def _rows(self) -> dict[int, list[str]]:
        return {}

    def take(self, rows: Sequence[int] | np.ndarray, columns: Sequence[int]) -> pa.Array:
        """The cells of these rows, column after column."""
        starts = np.asarray(columns, np.int64)[:, None] * self.height
        return self.cells.take((starts + np.asarray(rows, np.int64)).ravel())

    def without(self, rows: Sequence[int], columns: Sequence[int]) -> "Grid":
        """A grid in which these rows are empty and these columns are gone."""
        left = np.setdiff1d(np.arange(self.width), columns).tolist()
        blank = np.tile(np.isin(np.arange(self.height), rows), len(left))
        cells = pc.if_else(blank, "", self.take(range(self.height), left))
        kept = [self.kept[column] for column in left] if self.kept else left
        return replace(self, cells=cells, width=len(left), kept=kept)

    def row(self, row: int) -> list[str]:
        """One row's cells."""
        if row not in self._rows:
            cells = self.take([row], range(self.width)).to_pylist()
            self._rows[row] = [text and clean(text) for text in cells]
        return list(self._rows[row])

    def text(self, row: int, column: int) -> str:
        """One cell."""
        return clean(self.cells[int(column) * self.height + int(row)].as_py())

    def above(self, row: int) -> str:
        """The text of the rows above this one."""
        return " ".join(text for i in range(row) for text in self.row(i) if text)

    def at(self, row: int, column: int | None = None, heading: str = "") -> str:
        """A place in the file, counted from 1 as a spreadsheet does."""
        place = f"{self.source}, row {row + 1}"
        if column is None:
            return place
        column = column if self.kept is None else self.kept[column]
        return f"{place}, column {column + 1}" + (f" ({heading[:40]})" if heading else "")

    def unheaded_advice(self) -> str:
        """What to do about a figure that stands under no heading."""
        if self.delimiter == ",":
            return "Name its column, or put quotes around a number or a name that has a comma."
        return "Name its column."

    def note(self, text: str) -> None:
        """Record something that was dropped, adjusted or assumed."""
        if (note := f"{self.source}: {text}") not in self.notes:
            self.notes.append(note)

    def guess(self, text: str) -> None:
        """Record a guess that the user should check. The text says how to overrule it."""
        to_check(f"{self.source}: {text}")
        self.note(text)
