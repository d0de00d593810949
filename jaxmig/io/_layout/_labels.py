"""Columns of labels, and what years, sexes and ages they stand for."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from difflib import SequenceMatcher
from typing import Any

import numpy as np
import pyarrow as pa

from .._countries import fold, is_total, lookup
from .._grid._cells import clean

_SEXES = {
    "female": "f|w|females?|wom[ae]n\\+?|girls|weiblich|frauen|femmes?|mujer(es)?",
    "male": "m|males?|m[ae]n\\+?|boys|mannlich|manner|hommes?|hombres?",
    "both": "t|b|mf|_t|both( sexes)?( combined)?|persons|all( sexes| persons)?|total|insgesamt"
    "|total - (gender|sex)|_z",
    "unknown": "u|unk|unknown|other|diverse|not stated",
}
FOOTNOTE_MARK = re.compile(r"(?<=\S) ?(\(\d\d?\)|\[\d\d?\]|\d\d?[/)]|[¹²³⁴-⁹]+|[*†]+)$")
_YEAR = r"(1[5-9]\d\d|2[0-4]\d\d)"
_DASH = r"\s*(?:[-–—/_]|to|bis)\s*"


@dataclass
class Key:
    """A column of labels: each entry's position in the list of distinct ones."""

    codes: np.ndarray
    names: list[Any]
    column: int | None = None
    heading: str = ""
    aliases: list[str] | None = None
    """Each name's code, where the file has a column of codes too."""

    @classmethod
    def of(cls, cells: pa.Array, column: int | None = None, heading: str = "") -> "Key":
        """The key of some cells, with labels in order of first appearance."""
        encoded = cells.dictionary_encode()
        key = cls(encoded.indices.to_numpy(), encoded.dictionary.to_pylist(), column, heading)
        return key.renamed([re.sub(r"^(\d+)\.0$", r"\1", clean(name)) for name in key.names])

    @classmethod
    def constant(cls, name: object, size: int) -> "Key":
        """The key of entries that all have one label."""
        return cls(np.zeros(size, np.int32), [name])

    def renamed(self, names: Sequence[Any], order: Sequence[Any] | None = None) -> "Key":
        """With a new name for each old one. Equal names merge; None becomes the code -1."""
        if order is None:
            order = [name for name in dict.fromkeys(names) if name is not None]
        position = {name: i for i, name in enumerate(order)}
        lookup = np.array([position.get(name, -1) for name in names] + [-1], np.int32)
        return Key(lookup[self.codes], list(order), self.column, self.heading)

    def labels(self) -> np.ndarray:
        """Each entry's label."""
        return np.array(self.names, object)[self.codes]

    def beside(self, other: "Key") -> list[Any]:
        """For each name in use, the label that `other` has in the first entry with that name."""
        first = np.unique(self.codes, return_index=True)[1]
        return [other.names[code] for code in other.codes[first]]

    def where(self, test: Callable[[Any], object]) -> np.ndarray:
        """Which entries have a label that passes."""
        return np.array([bool(test(name)) for name in self.names] + [False])[self.codes]

    def taken(self, index: np.ndarray) -> "Key":
        """Some entries, with the same list of names."""
        return replace(self, codes=self.codes[index])

    def used(self) -> "Key":
        """Without the names that no entry has."""
        there = np.bincount(self.codes, minlength=len(self.names)) > 0
        key = self.renamed([n if ok else None for n, ok in zip(self.names, there, strict=True)])
        key.aliases = self.aliases and [a for a, ok in zip(self.aliases, there, strict=True) if ok]
        return key


def parse_period(label: object) -> tuple[int, int | None] | None:
    """The start, and the end if it is given, of "2015", "2015-2020", "2015-20" or a date."""
    text = fold(label)
    if found := re.fullmatch(rf"(?:x|y|yr|mid-)?{_YEAR}(?:[.,]0+|\*+| ?\[\w+\])?", text):
        return int(found[1]), None
    if found := re.fullmatch(rf"{_YEAR}-\d\d-\d\d([ t]00:00:00[.0z]*)?", text):
        return int(found[1]), None
    if found := re.fullmatch(rf"x?{_YEAR}(?:{_DASH}|\.(?=\d{{4}}))(\d{{4}}|\d\d)", text):
        start, end = int(found[1]), int(found[2])
        end = start + (end - start) % 100 if end < 100 else end
        # 2015-03 is a month.
        return (start, end) if 0 < end - start <= 50 else None
    return None


def parse_year(label: object) -> int | None:
    """The year in which a period starts."""
    period = parse_period(label)
    return period[0] if period else None


def parse_sex(label: object) -> str | None:
    """One of "female", "male", "both" and "unknown"."""
    text = fold(label).rstrip(".")
    return next((sex for sex, words in _SEXES.items() if re.fullmatch(words, text)), None)


def sex_in(title: str) -> str | None:
    """The sex that a title names, if it names just one."""
    # Accents are kept, since Malé is a city.
    words = title.casefold().replace("_", " ").replace("un women", "")
    found = {parse_sex(word) for word in re.findall(r"\b(?:(?:fe)?males?|women|men|both)\b", words)}
    return found.pop() if len(found) == 1 else None


def parse_age(label: object) -> tuple[float, float | None] | None:
    """The lower bound, and any upper one, of "7", "0-4", "100+" or Eurostat's "Y_LT5"."""
    text = re.sub(
        r"^(aged? ?|y_?(?=\d|lt|ge))|\s*\b(years?( old)?|yrs?)\b", "", fold(label)
    ).strip()
    if re.fullmatch(r"\d{1,3}(\.\d+)?", text):
        return float(text), None
    if found := re.fullmatch(rf"(\d{{1,3}}){_DASH}(\d{{1,3}})", text):
        lower, upper = float(found[1]), float(found[2]) + 1
        return (lower, upper) if lower < upper else None
    if found := re.fullmatch(r"(?:lt|<|under|less than) ?(\d+)", text):
        return 0.0, float(found[1])
    above = r"(?:ge|>=|≥) ?(\d+)|(\d+) ?(?:\+|plus|(?:and|or|&) (?:over|older|more|above))"
    if found := re.fullmatch(above, text):
        return float(found[1] or found[2]), math.inf
    return None


def is_whole(label: object) -> bool:
    """Whether a level of sex, age or the like stands for all the others together."""
    return is_total(label) or parse_sex(label) == "both"


def look_alike(one: str, other: str) -> bool:
    """Whether two labels are so near that one may be a slip. Niger and Nigeria are not."""
    if (lookup(one) and lookup(other)) or re.findall(r"\d+", one) != re.findall(r"\d+", other):
        return False
    a, b = fold(one), fold(other)
    # "District A" and "District B" differ by design.
    words = set(a.split()) ^ set(b.split())
    return max(map(len, words), default=0) > 2 and SequenceMatcher(None, a, b).ratio() >= 0.85
