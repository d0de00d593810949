"""Columns of labels, and what years, sexes and ages they stand for."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from difflib import SequenceMatcher
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa

from .._countries import fold, is_total, lookup
from .._grid._cells import clean
from .._words import WORDS

_SEXES = {
    "female": rf"f|w|{WORDS['female']}\+?",
    "male": rf"m|{WORDS['male']}\+?",
    "both": rf"t|b|mf|_t|_z|{WORDS['both']}|{WORDS['total']}|(all )?persons"
    r"|total (- (gender|sex)|\(.*\))"
    r"|(sex|gender|geschlecht|sexe) - total",
    "unknown": rf"u|unk|other|diverse?|{WORDS['unknown']}",
}
FOOTNOTE_MARK = re.compile(r"(?<=\S) ?(\(\d\d?\)|\[\d\d?\]|\d\d?[/)]|[¹²³⁴-⁹]+|[*†]+)$")
_YEAR = r"(1[5-9]\d\d|2[0-4]\d\d)"
_MONTH = "(?:jan|ene|gen|fe[bv]|ma[rgiy]|a[pbv]r|ju[nli]|giu|lug|a[ugo]|se[pt]|o[cktu]t|nov|d[ei])"
_DASH = rf"\s*(?:[-–—/_]|{WORDS['to']})\s*"
_AROUND_AGE = re.compile(
    rf"^({WORDS['from']} ?(?=\d)|aged? ?|y_?(?=\d|lt|ge))|\s*(?<![a-z]){WORDS['years']}\b"
)
_UNKNOWN_AGES = re.compile(r"unk|y_unk|y_open|({age} )?{unknown}( {age})?".format_map(WORDS))
_SPELT = "zero one two three four five six seven eight nine"
_NUMBERS = {word: i for i, word in enumerate(_SPELT.split())}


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
        names = (clean(name) for name in key.names)
        return key.renamed(
            [x[:-2] if x.endswith(".0") and x[:-2].isdecimal() else x for x in names]
        )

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
    if found := re.fullmatch(
        rf"(?:\d\d?[./]\d\d?[./]|\d\d?(?:\.|er|st)? (?:de )?{_MONTH}\w*\.? (?:de )?){_YEAR}", text
    ):
        return int(found[1]), None
    if found := re.fullmatch(rf"x?{_YEAR}(?:{_DASH}|\.(?=\d{{4}}))(\d{{4}}|\d\d)", text):
        start, end = int(found[1]), int(found[2])
        end = start + (end - start) % 100 if end < 100 else end
        # 2015-03 is a month.
        return (start, end) if 0 < end - start <= 50 else None
    return None


def parse_month(label: str) -> re.Match[str] | None:
    """A match for a month or a quarter, such as 2015-03, 2015M03 or 2015Q1."""
    return re.fullmatch(rf"{_YEAR}(?:(?:-|-?M)(?:0[1-9]|1[0-2])|[- ]?Q[1-4])", label)


def parse_year(label: object) -> int | None:
    """The year in which a period starts."""
    period = parse_period(label)
    return period[0] if period else None


@lru_cache(maxsize=4096)
def _sex(text: str) -> str | None:
    return next((sex for sex, words in _SEXES.items() if re.fullmatch(words, text)), None)


def parse_sex(label: object) -> str | None:
    """One of "female", "male", "both" and "unknown"."""
    return _sex(fold(label).rstrip("."))


def sex_in(title: str) -> str | None:
    """The sex that a title names, if it names just one."""
    # Malé is a city, and Man an island.
    words = fold(re.sub(r"malé|un women|\bman\b", "", title.casefold().replace("_", " ")))
    named = re.findall(rf"\b(?:{WORDS['both']}|{WORDS['female']}|{WORDS['male']})\b", words)
    found = set(map(parse_sex, named))
    return found.pop() if len(found) == 1 else None


def is_unknown_age(label: object) -> bool:
    """Whether a label stands for those whose age is not known."""
    return bool(_UNKNOWN_AGES.fullmatch(fold(label)))


def parse_age(label: object) -> tuple[float, float | None] | None:
    """The lower bound, and any upper one, of "7", "0-4", "100+" or Eurostat's "Y_LT5"."""
    text = _AROUND_AGE.sub("", fold(label)).strip()
    if text != fold(label):
        text = " ".join(str(_NUMBERS.get(word, word)) for word in text.rstrip("-").split(" "))
    if found := re.fullmatch(r"(\d{1,3}) bis unter (\d{1,3})", text):
        return (float(found[1]), float(found[2])) if int(found[1]) < int(found[2]) else None
    # The Human Fertility Database counts all births up to the age of 12 under "12-".
    text = "12" if text == "12-" else text
    if re.fullmatch(r"\d{1,3}(\.\d+)?", text):
        return float(text), None
    if found := re.fullmatch(rf"(\d{{1,3}}){_DASH}(\d{{1,3}})", text):
        lower, upper = float(found[1]), float(found[2]) + 1
        return (lower, upper) if lower < upper else None
    if found := re.fullmatch(rf"(?:lt|<|{WORDS['under']}) ?(\d+)", text):
        return 0.0, float(found[1])
    above = rf"(?:ge|>=|≥) ?(\d+)|(\d+) ?(?:\+|{WORDS['or more']})"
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
