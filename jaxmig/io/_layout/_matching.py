"""Origins and destinations as one list of places, where the two sides spell them differently."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

from ..._axes import PAIR
from ..._errors import InputError, listed
from .._countries import fold, is_total, lookup
from ._labels import FOOTNOTE_MARK, look_alike
from ._orientation import bare, side_in_labels
from ._records import Records

_SEPARATOR = re.compile(r" [-–—] |: ?|_")
_MOST_PAIRS = 2500


def _same(label: str) -> str:
    return lookup(label) or fold(label)


def _without_shared(names: Sequence[str], step: int) -> list[str]:
    """Labels without the words with which they all start or, with a step of -1, end."""
    words = [name.split()[::step] for name in names]
    places = (own for own, name in zip(words, names, strict=True) if not is_total(name))
    alike = [len(set(column)) == 1 for column in zip(*places, strict=False)]
    shared = [*alike, False].index(False)
    return [" ".join(own[shared:][::step]) or name for own, name in zip(words, names, strict=True)]


def _spellings(names: Sequence[str]) -> list[list[str]]:
    """The labels as they are, and without each kind of prefix or suffix, if they stay distinct."""
    cuts: list[Callable[[str], str]] = [
        lambda name: _SEPARATOR.split(name, maxsplit=1)[-1],
        lambda name: _SEPARATOR.split(name)[0],
        lambda name: re.sub(r"^(\.+|[A-Z]{0,3}\d+[.)]? )\s*", "", name),
    ]
    size = len({re.sub("[–—]", "-", name) for name in names})
    found = [list(names), *([cut(name).strip() or name for name in names] for cut in cuts)]
    found += [_without_shared(names, step) for step in (1, -1) if len(names) > 1]
    return [own for i, own in enumerate(found) if len(set(own)) >= size and own not in found[:i]]


def _best(one: Sequence[str], other: Sequence[str]) -> tuple[list[str], list[str], float]:
    """The spellings in which the two sides agree most, and the share of the shorter that does."""
    best, size = (list(one), list(other), -1.0), max(min(len(one), len(other)), 1)
    for ours, theirs in itertools.product(_spellings(one), _spellings(other)):
        share = len(set(map(_same, ours)) & set(map(_same, theirs))) / size
        best = max(best, (ours, theirs, share), key=lambda found: found[2])
        if share == 1:
            break
    return best


def likeness(one: Sequence[str], other: Sequence[str]) -> float:
    """The share of the shorter list of places that is in the other, but for prefixes and case."""
    return _best(*([bare(x) for x in names if not is_total(x)] for names in (one, other)))[2]


def match_sides(records: Records, *, square: bool) -> None:
    """Spell alike the origins and destinations that differ only by prefix, suffix or accents."""
    for dim, key in ((dim, records.keys[dim]) for dim in PAIR):
        if side_in_labels(key.names):
            records.keys[dim] = key.renamed([bare(name) for name in key.names])
    sides = [records.keys[dim].names for dim in PAIR]
    size = min(map(len, sides))
    if not square or len(set(sides[0]) & set(sides[1])) == size:
        return
    *spelt, share = _best(*sides)
    as_written = len(set(map(_same, sides[0])) & set(map(_same, sides[1]))) / size
    if share < 0.5 or (as_written > 0.5 and share < 1):
        spelt = sides
    # The side that needed no cut has the proper spelling.
    lead = int(spelt[0] != sides[0] and spelt[1] == sides[1])
    proper = {fold(name): name for name in spelt[lead]}
    if len(proper) == len(spelt[lead]) and len(set(map(fold, spelt[1 - lead]))) == len(
        set(spelt[1 - lead])
    ):
        spelt[1 - lead] = [proper.get(fold(name), name) for name in spelt[1 - lead]]
    for dim, old, new in zip(PAIR, sides, spelt, strict=True):
        if changed := [pair for pair in zip(old, new, strict=True) if pair[0] != pair[1]]:
            others = f", and {len(changed) - 1:,} more labels likewise" * (len(changed) > 1)
            records.grid.note('read "{}" as "{}"{}.'.format(*changed[0], others))
            key = records.keys[dim]
            records.keys[dim] = (
                key.renamed(new) if len(set(new)) < len(new) else replace(key, names=new)
            )


def drop_marks(records: Records) -> None:
    """Read "Hill (1)" as "Hill", where only the other side has that, and only that."""
    for dim, other in (PAIR, PAIR[::-1]):
        key, theirs = records.keys[dim], set(records.keys[other].names)
        plain = [name if name in theirs else FOOTNOTE_MARK.sub("", name) for name in key.names]
        counts = Counter(plain)
        names = [
            p if p in theirs and counts[p] == 1 else n
            for n, p in zip(key.names, plain, strict=True)
        ]
        if names != key.names:
            records.keys[dim] = replace(key, names=names)


def _nearly(one: str, other: str) -> bool:
    """Whether one label is the other with a slip, or with words around it."""
    shorter, longer = sorted(
        (" ".join(re.findall(r"[^\W_]+", fold(x))) for x in (one, other)), key=len
    )
    is_within = len(shorter) > 2 and f" {shorter} " in f" {longer} "
    return (is_within and not (lookup(one) and lookup(other))) or look_alike(one, other)


def check_strangers(records: Records, *, refuse: bool) -> None:
    """Refuse two sides that seem to spell the same places in different ways; note a single one."""
    grid = records.grid
    origins, destinations = (set(records.keys[dim].used().names) for dim in PAIR)
    leaving, entering = sorted(origins - destinations), sorted(destinations - origins)
    # A few labels are enough to show that a long list is spelt in two ways.
    tried = leaving[: max(_MOST_PAIRS // max(len(entering), 1), 3)]
    pairs = [(a, b) for a, b in itertools.product(tried, entering) if _nearly(a, b)]
    paired = min(len({pair[side] for pair in pairs}) for side in (0, 1))
    if refuse and paired > 1 and 2 * paired >= min(len(tried), len(entering)):
        shown = listed((f'"{a}" and "{b}"' for a, b in pairs), 4)
        raise InputError(
            f"{grid.source} has origins and destinations that nearly match: {shown}. If they are "
            "the same places, spell them alike, or give jaxmig read --rename OLD=NEW for each. If "
            "they are not, give --keep-labels."
        )
    if not origins & destinations:
        grid.note(
            f"its origins ({listed(leaving, 3)}) and destinations ({listed(entering, 3)}) share no "
            "label, so each is a region of its own."
        )
    for one, other in pairs[:5]:
        if look_alike(one, other):
            grid.guess(
                f'"{one}" is only an origin and "{other}" only a destination. Is one misspelt?'
            )
