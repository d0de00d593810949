"""Cells to numbers, with the decimal mark taken from evidence and never from a guess."""

import re
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
import pyarrow as pa

from ..._errors import InputError
from ._cells import Grid, matches, pc

_SIGNS = ". .. ... … - -- – — : na n/a n.a. #n/a nan null"
_MISSING = pa.array(["", *_SIGNS.split()])
_HIDDEN = "* ** *** x n n/a1 n/a2 n/a3 n/a4 suppressed confidential"
_MARK = re.compile(r"[a-z]{1,2}|([a-z][./] ?){1,2}[a-z]?|[(\[][a-z]{1,3}[)\]]|[^\w∞]{1,4}")
_NO_MARK = re.compile(r"[oil]+|no")  # digits mistyped, and a word for 0
_FEW = 300
_MOST_MARKS = 4
_WORDS = {"true": "1", "yes": "1", "false": "0", "no": "0", "unlimited": "inf", "no limit": "inf"}
_WORDS |= {"∞": "inf", "infinite": "inf"}
_EXPONENT = r"(e[+-]?\d+)?$"
_PLAIN = rf"^[+-]?((\d+\.?\d*|\.\d+){_EXPONENT}|inf(inity)?$)"
_GROUPED = r"[1-9]\d{{0,2}}({0}\d{{3}})+|[1-9]\d?({0}\d\d)+{0}\d{{3}}"
_SPACED = r"^[+-]?[1-9]\d{0,2}([ '’]\d{3})+([.,]\d+)?$"
_LIKE_A_NUMBER = (
    r"^[+\-−]?([\d０-９][\d０-９.,'’\pZ]*|[.,]\d+)(e[+-]?\d+)?\s*\**$|^[+-]?inf(inity)?$"
)
_NUMBER = re.compile(_LIKE_A_NUMBER.replace(r"\pZ", r"\s"), re.IGNORECASE)


def _valid(decimal: str) -> str:
    """The numbers that can be written with this decimal mark."""
    point, group = (r"\.", ",") if decimal == "." else (",", r"\.")
    whole = rf"(\d+|{_GROUPED.format(group)})"
    return rf"^[+-]?({whole}({point}\d*)?|{point}\d+){_EXPONENT}"


def _among(cells: pa.Array, words: pa.Array) -> np.ndarray:
    return pc.is_in(pc.ascii_lower(cells), words).to_numpy(zero_copy_only=False)


def is_missing(cells: pa.Array) -> np.ndarray:
    """Which cells are empty, or hold a sign for no value."""
    return _among(cells, _MISSING)


def is_suppressed(cells: pa.Array) -> np.ndarray:
    """Which cells hold a publisher's sign for a figure that is withheld or does not apply."""
    texts = [x.lower() for x in cells.filter(matches(cells, r"^\D{1,6}$")).unique().to_pylist()]
    usual = {*_HIDDEN.split(), *_SIGNS.split()}
    marks = [
        x for x in texts if x not in usual and _MARK.fullmatch(x) and not _NO_MARK.fullmatch(x)
    ]
    # Many different short texts are codes, such as those of countries.
    return _among(cells, pa.array(_HIDDEN.split() + marks * (len(marks) <= _MOST_MARKS)))


@lru_cache(maxsize=4096)
def _looks_like_a_number(text: str) -> bool:
    return bool(_NUMBER.search(text)) or text.lower() in _WORDS.keys() - {"no"}


def is_number(cells: pa.Array) -> np.ndarray:
    """Which cells look like a number in some style. NO is left to Norway."""
    # Arrow compiles its pattern at every call, which for a few cells is most of the work.
    if len(cells) < _FEW:
        return np.array([x.isdecimal() or _looks_like_a_number(x) for x in cells.to_pylist()], bool)
    words = pa.array([word for word in _WORDS if word != "no"])
    return matches(cells, _LIKE_A_NUMBER) | _among(cells, words)


def _tidy(cells: pa.Array) -> pa.Array:
    """Cells without footnote marks, spaces between thousands and typographic characters."""
    if not pc.all(pc.string_is_ascii(cells)).as_py():
        cells = pc.replace_substring_regex(cells, "[¹²³⁰⁴-⁹†‡]+$", "")
        cells = pc.replace_substring_regex(pc.utf8_normalize(cells, "NFKC"), "^[−–]", "-")
    cells = pc.replace_substring_regex(
        pc.ascii_lower(cells), r"(\d) ?(\*+|\([a-z]\)|\[\w\])$", r"\1"
    )
    cells = pc.if_else(
        matches(cells, _SPACED), pc.replace_substring_regex(cells, "[ '’]", ""), cells
    )
    word = pc.index_in(cells, pa.array(list(_WORDS)))
    return pc.coalesce(pa.array(list(_WORDS.values()), cells.type).take(word), cells)


def _readings(cells: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    return matches(cells, _valid(".")), matches(cells, _valid(","))


def _settle(grid: Grid, cells: pa.Array, doubtful: np.ndarray, given: str | None) -> str | None:
    """The decimal mark, where these cells fit both: from the rest of the file, or from custom."""
    point, comma = _readings(grid.cells)
    shown = [mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()]
    if len(shown) == 1 and given in (None, shown[0]):
        return shown[0]
    if given:
        return given
    unsure = cells.filter(doubtful)
    has_point, has_comma = matches(unsure, r"\.").any(), matches(unsure, ",").any()
    if grid.delimiter == ";" or (has_point and has_comma):
        return None
    example = unsure[0].as_py()
    if has_comma:
        if grid.delimiter not in (",", None):
            return None
        grid.guess(f"read {example} as {example.replace(',', '')}. If not, give --decimal ','.")
        return "."
    # Nothing that prints 567 for a whole number prints 1.500 for one and a half.
    if matches(unsure, "0$").any() and matches(cells, r"^[1-9]\d{0,2}$").any():
        return "." if matches(cells, r"^\d{4,}$").any() else None
    if grid.delimiter != ",":
        grid.guess(f"read the point in {example} as a decimal mark. If not, give --decimal ','.")
    return "."


def _parse(grid: Grid, raw: pa.Array, given: str | None, at: Callable[[int], str]) -> np.ndarray:
    def quote(where: np.ndarray) -> str:
        i = int(np.argmax(where))
        return f'{at(i)}: "{" ".join(raw[i].as_py().split())[:40]}"'

    cells = _tidy(raw)
    point, comma = _readings(cells)
    bad = ~(point | comma | matches(cells, _PLAIN))
    if bad.any():
        others = f" Nor are {bad.sum() - 1:,} more cells." if bad.sum() > 1 else ""
        raise InputError(f"{quote(bad)} is not a number.{others}")
    only_point, only_comma = point & ~comma, comma & ~point
    doubtful = point & comma & matches(cells, "[.,]")
    if only_point.any() and only_comma.any() and (grid.delimiter or doubtful.any()):
        rare, usual = sorted((only_point, only_comma), key=np.count_nonzero)
        raise InputError(
            f"{quote(rare)} has another decimal mark than {raw[int(np.argmax(usual))].as_py()} in "
            "the same table. Write all numbers in one style."
        )
    mark = "," if only_comma.any() else "."
    if doubtful.any() and not (only_point | only_comma).any():
        mark = grid.decimal or _settle(grid, cells, doubtful, given)
    if mark is None:
        raise InputError(
            f"{quote(doubtful)} could have a decimal mark or a thousands separator. Say which "
            "mark is decimal, with --decimal '.' or --decimal ','."
        )
    swapped = pc.replace_substring(pc.replace_substring(cells, ".", ""), ",", ".")
    by_comma = only_comma | (doubtful & (mark == ","))
    cells = pc.if_else(by_comma, swapped, pc.replace_substring(cells, ",", ""))
    return cells.cast(pa.float64()).to_numpy()


def _plain(grid: Grid, cells: pa.Array) -> np.ndarray | None:
    """The values, if all are as a program writes them and no point can be a separator."""
    try:
        values = cells.cast(pa.float64()).to_numpy()
    except pa.ArrowInvalid:
        return None
    pointed = cells.filter(pc.match_substring(cells, "."))
    doubtful = r"^[+-]?[1-9]\d{0,2}\.\d{3}$"
    if grid.decimal or not len(pointed) or not matches(pointed[:100], doubtful).all():
        return values
    return None


def numbers(
    grid: Grid,
    rows: np.ndarray,
    columns: Sequence[int],
    headings: Sequence[str],
    decimal: str | None,
) -> np.ndarray:
    """A block of cells as floats, [row, column], with NaN where a value is missing."""
    cells = grid.take(rows, columns)
    present = np.flatnonzero(~is_missing(cells))
    values = np.full(len(cells), np.nan)

    def at(position: int) -> str:
        column, row = divmod(int(present[position]), len(rows))
        return grid.at(rows[row], columns[column], headings[columns[column]])

    if len(present):
        cells = cells if len(present) == len(cells) else cells.take(present)
        plain = _plain(grid, cells)
        hidden = is_suppressed(cells) if plain is None and grid.suppressible else np.zeros(0, bool)
        if hidden.any() and not hidden.all():
            first = int(hidden.argmax())
            others = f", as are {hidden.sum() - 1:,} more cells" * bool(hidden.sum() > 1)
            grid.notes.append(f'{at(first)}: "{cells[first]}" is a suppressed figure{others}.')
            present, cells = present[~hidden], cells.filter(~hidden)
            plain = _plain(grid, cells)
        values[present] = _parse(grid, cells, decimal, at) if plain is None else plain
    return values.reshape(len(columns), len(rows)).T
