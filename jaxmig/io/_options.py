"""The options that every reader takes, and the limits on what it reads."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypedDict

from .._errors import InputError

FilePath = str | os.PathLike[str]

MAX_FILE_BYTES = 1_000_000_000
MAX_UNPACKED_BYTES = 1_000_000_000
# Real tables pack about tenfold. Past 100 MB, a file that packs this much is no table.
MAX_PACKING = 200
MAX_REGIONS = 10_000
MAX_CELLS = 150_000_000
MAX_SHEET_CELLS = 50_000_000


class ReadOptions(TypedDict, total=False):
    """What a file may leave open. Every reader takes these as keywords; none is usually needed.

    Attributes:
        encoding: The code page of a text file that is not Unicode, such as "cp1250".
        delimiter: The character between fields.
        decimal: "." or ",", for numbers such as 1.234 that could be read both ways.
        sheet: A workbook's sheet, by name or by number from 1.
        header_row: The row of the headings, from 1, or all their rows. 0 says there are none.
        orientation: "origin-rows" or "destination-rows", for a square table.
        column: The heading of the values, where there are several.
        columns: Headings by their role, such as `{"origin": "from_area"}`.
        where: Keep only the rows with these values, such as `{"sex": "female"}`.
        sum_over: Headings of columns whose rows are to be added up.
        countries: True turns countries into three-letter codes; False keeps labels as written,
            and takes none for a total by its figures alone.
        label_columns: The columns of labels, from 1. The others hold figures.
        row_roles: The rows of headings that hold a dimension, by its role: `{"destination": 3}`.
        last_row: The last row of the table, where another follows it.
        drop: Labels to leave out. "sex:9" is the label 9 of that role or column alone.
        rename: New labels by their old ones, such as `{"Kvinnor": "female", "sex:1": "male"}`.
        missing_marks: What stands for a missing figure, beside the usual signs.
        scale: A factor for all figures, such as 1000 where they are in thousands.
    """

    encoding: str | None
    delimiter: str | None
    decimal: str | None
    sheet: str | int | None
    header_row: int | Sequence[int] | None
    orientation: str | None
    column: str | None
    columns: Mapping[str, str]
    where: Mapping[str, object]
    sum_over: Sequence[str]
    countries: bool
    label_columns: Sequence[int]
    row_roles: Mapping[str, int]
    last_row: int | None
    drop: Sequence[str]
    rename: Mapping[str, str]
    missing_marks: Sequence[str]
    scale: float | None


def check_options(options: ReadOptions) -> None:
    """Refuse options that do not exist, and values that they cannot have."""
    if unknown := set(options) - set(ReadOptions.__annotations__):
        known = ", ".join(ReadOptions.__annotations__)
        raise InputError(f"There is no reading option `{min(unknown)}`. Choose from {known}.")
    choices = {"decimal": (".", ","), "orientation": ("origin-rows", "destination-rows")}
    for name, allowed in choices.items():
        if options.get(name) not in (None, *allowed):
            raise InputError(
                f"--{name} is {options.get(name)!r}; choose {allowed[0]!r} or {allowed[1]!r}."
            )
    if (scale := options.get("scale")) is not None and not 0 < scale < float("inf"):
        raise InputError(f"--scale takes a number above zero, such as 1000, not {scale:g}.")


def too_large(source: object, what: str, limit: int) -> InputError:
    """The error for a file that "holds" or "unpacks to" more than `limit` bytes."""
    return InputError(
        f"{source} {what} more than the limit of {limit / 1e6:,.0f} MB. Split it, or keep only the "
        "rows that you need."
    )


def check_unpacked(source: object, size: float) -> None:
    """Refuse a file that unpacks to too many bytes."""
    if size > MAX_UNPACKED_BYTES:
        raise too_large(source, "unpacks to", MAX_UNPACKED_BYTES)


_lists_only = ContextVar("lists_only", default=False)


@contextmanager
def unlimited_regions() -> Iterator[None]:
    """Within this block, any number of regions is read. The limit on dense cells still holds."""
    token = _lists_only.set(True)
    try:
        yield
    finally:
        _lists_only.reset(token)


def check_regions(source: str, count: int, what: str = "regions") -> None:
    """Refuse more labels than a dense table can have."""
    if count > MAX_REGIONS and not (what == "regions" and _lists_only.get()):
        raise InputError(
            f"{source} has more {what} than the limit of {MAX_REGIONS:,} regions. Check that the "
            "right columns hold the labels, or group the regions."
        )


def check_cells(source: str, count: int) -> None:
    """Refuse a table too large to lay out."""
    if count > MAX_CELLS:
        raise InputError(
            f"{source} would make a table of {count:,} cells, above the limit of {MAX_CELLS:,}. "
            "Split the file, or keep part of it with --where."
        )
