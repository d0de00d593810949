"""The headings across the top of a cube, as its dimensions. One heading may join several."""

import re
from collections.abc import Callable, Container, Sequence
from itertools import pairwise
from typing import NamedTuple

from .._countries import fold, is_total, is_unknown
from ._labels import is_unknown_age, parse_age, parse_month, parse_period, parse_sex
from ._orientation import side_in_labels

_LONGEST = 7  # words in the label of one age group
_PUNCTUATION = " ,;:|/-–"


class Level(NamedTuple):
    """A dimension that runs across the top, with a label for each column of figures."""

    labels: list[str]
    role: str | None = None
    heading: str = ""

    @property
    def varies(self) -> bool:
        """Whether it has more than one label."""
        return len(set(self.labels)) > 1


def year_heading(text: str) -> str | None:
    """The year or month of a heading, without the ending that R or pandas gives a repeated one."""
    bare = re.sub(r"(?<=\d{4})(\.\d|_\d|\.\.\.\d+)$", "", text)
    return bare if text and (parse_period(bare) or parse_month(bare)) else None


def are_ages(labels: Sequence[str], *, expected: bool = False) -> bool:
    """Whether labels are age groups. Bare numbers must also run as ages do."""
    if not all(parse_age(x) or is_total(x) or is_unknown_age(x) for x in dict.fromkeys(labels)):
        return False
    if len(names := list(filter(parse_age, dict.fromkeys(labels)))) < 2:
        return False
    if not all(re.fullmatch(r"[\d.]+", name) for name in names):
        return True
    ages = sorted(map(float, names))
    steps = [later - age for age, later in pairwise(ages)]
    is_regular = set(steps[2 * (steps[:2] == [1, 4]) :]) in ({1}, {5})
    return is_regular and ages[-1] < 130 and (expected or (ages[0] == 0 and len(ages) > 4))


def role_by_labels(labels: Sequence[str], expected: Container[str] = ()) -> str | None:
    """The dimension that labels are of, whatever it is called: "year", "sex" or "age"."""
    names = [name for name in dict.fromkeys(labels) if not is_total(name)]
    if names and all(map(year_heading, names)):
        return "year"
    if all(map(parse_sex, names)) and set(map(parse_sex, names)) & {"female", "male"}:
        # B and W are sexes only beside F and M.
        is_plain = {"f", "m"} <= set(map(fold, names)) or min(map(len, names)) > 1
        return "sex" if is_plain else None
    return "age" if are_ages(labels, expected="age" in expected) else None


def _words(label: str) -> list[str]:
    if " " not in label:
        label = re.sub(r"(?<!\d)(\d{1,3})[_.](\d{1,3})(?!\d)", r"\1-\2", label)
        label = re.sub(r"(?<!\d)(\d{4})[_.](\d{4})(?!\d)", r"\1-\2", label)
        label = re.sub(r"[_.]|(?<=[a-zA-Z]{2})(?=\d)|(?<=^[FMfm])(?=\d)", " ", label)
    return label.replace("!!", " ").split()


def _part(words: list[str], fits: Callable[[str], object], where: str) -> tuple[str, str] | None:
    """The longest run of words that fits, at the "start", "end" or "anywhere", and the rest."""
    for length in range(min(len(words), _LONGEST), 0, -1):
        last = len(words) - length
        for i in {"start": [0], "end": [last], "anywhere": range(last + 1)}[where]:
            text = " ".join(words[i : i + length]).strip(f"{_PUNCTUATION}()")
            if text and fits(text):
                return text, " ".join([*words[:i], *words[i + length :]]).strip(_PUNCTUATION)
    return None


def _peel(labels: list[str], role: str, absent: str | None) -> tuple[list[str], list[str]] | None:
    """The part of each label that is of this dimension, and the rest, if all have such a part.

    One label may lack it, if `absent` says what that stands for.
    """
    parse = {"year": year_heading, "sex": parse_sex, "age": parse_age}[role]

    def fits(text: str) -> object:
        return parse(text) or (role != "year" and (_is_only_total(text) or is_unknown(text)))

    for where in ("anywhere",) if role == "year" else ("start", "end", "anywhere"):
        found, spare = {}, absent
        for label in dict.fromkeys(labels):
            part = _part(_words(label), fits, where) if label else ("Total", "")
            if part is None and spare:
                part, spare = (spare, label), None
            if part is None:
                break
            found[label] = part
        else:
            if role_by_labels([own for own, _ in found.values()]) == role:
                return [found[x][0] for x in labels], [found[x][1] for x in labels]
    return None


def _is_only_total(text: str) -> bool:
    """Whether text is a word for a total and no more. "Total North" has a place too."""
    return is_total(text) and (" " not in text or "total" not in fold(text))


def _halves(labels: list[str], *, sides: bool) -> tuple[list[str], list[str]] | None:
    """Labels that join two lists of places, in two. With `sides`, each must say which it is."""
    names = list(dict.fromkeys(labels))
    splits: list[Callable[[str], list[str]]] = [
        lambda name: re.split(r"(?i),? (?=to |from )", name, maxsplit=1),
        *(lambda name, mark=mark: name.split(mark) for mark in (" - ", ", ", " / ", ">", "_", " ")),
        *(lambda name, n=n: _cut(name, n) for n in (1, -1, 2, -2, 3, -3)),
    ]
    for split in splits[:1] if sides else splits:
        parts = {name: [part.strip() for part in split(name)] for name in names}
        if {len(both) for both in parts.values()} != {2}:
            continue
        first, second = ([parts[label][i] for label in labels] for i in (0, 1))
        if sides and side_in_labels(first) and side_in_labels(second):
            return first, second
        if not sides and len(set(first)) * len(set(second)) <= 2 * len(names):
            return first, second
    return None


def _cut(name: str, at: int) -> list[str]:
    words = name.split()
    return [" ".join(part) for part in (words[:at], words[at:]) if part]


def levels_of(
    labels: list[str],
    sought: Sequence[str],
    *,
    expected: Container[str] = (),
    is_banner: bool = False,
) -> list[Level]:
    """The dimensions in one line of headings. Whatever is left over is the last, without a role.

    Args:
        labels: One for each column.
        sought: Those of "year", "sex" and "age" that the table has not yet shown elsewhere.
        expected: Those that the table should have, for which less evidence will do.
        is_banner: Whether the line spans others. There, one block need not say "both sexes".
    """
    levels: list[Level] = []
    for role in [*sought, None]:
        unseen = set(sought) - {level.role for level in levels}
        whole = [label or "Total" for label in labels]
        if (own := role_by_labels(whole, expected)) in unseen:
            names = [year_heading(x) or x for x in whole] if own == "year" else whole
            return [*levels, Level(names, own)]
        absent = "Total" if role == "sex" and is_banner and len(set(labels)) == 3 else None
        if role and any(labels) and (found := _peel(labels, role, absent)):
            levels.append(Level(found[0], role))
            labels = found[1]
    both = _halves(labels, sides=True)
    return levels + [Level(part, side_in_labels(part)) for part in both or [labels] if any(part)]


def stated_levels(labels: list[str], roles: Sequence[str]) -> list[Level] | None:
    """The dimensions of a line whose roles are given, in the order in which its labels join them.

    None if the labels cannot be cut into so many.
    """
    levels, left = [], list(roles)
    for role in ("year", "sex", "age"):
        if role in left and len(left) > 1 and (found := _peel(labels, role, None)):
            levels.append(Level(found[0], role))
            labels = found[1]
            left.remove(role)
    if len(left) == 1:
        return [*levels, Level(labels, left[0])]
    both = _halves(labels, sides=False) if len(left) == 2 else None
    return both and [*levels, *map(Level, both, left)]


def filled(lines: list[list[str]]) -> list[list[str]]:
    """Lines of headings, with a label that stands once for its block under every column of it."""
    found: list[list[str]] = []
    for i, line in enumerate(lines):
        others = [other for other in lines[:i] if all(other)] + lines[i + 1 :]
        if not line[0] and (centred := _by_block(line, list(zip(*others, strict=True)))):
            found.append(centred)
            continue
        labels = list(line)
        for j in range(1, len(line)):
            starts_block = any(above[j] != above[j - 1] for above in found)
            if not labels[j] and not (starts_block and len(set(line) - {""}) > 1):
                labels[j] = labels[j - 1]
        found.append(labels)
    return found


def _by_block(line: list[str], below: list[tuple[str, ...]]) -> list[str] | None:
    """The labels, if the other headings come round in blocks with one label somewhere over each."""
    starts = [i for i, headings in enumerate(below) if headings == below[0]]
    blocks = [line[a:b] for a, b in pairwise([*starts, len(line)])]
    if len(blocks) < 2 or any(sum(map(bool, block)) != 1 for block in blocks):
        return None
    return [max(block) for block in blocks for _ in block]
