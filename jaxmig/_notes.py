"""Notes: what a result says of whatever was assumed, adjusted or left out on the way to it.

A note is a plain string, and a result keeps all of them in full. A command shows fewer, so whoever
writes a note may say what kind it is, with `to_check`, `finding` or `routine`. Each returns the
string. While a command runs, the kind is remembered beside it; at other times it is forgotten. A
note of no stated kind is shown as it is.

Given `figures`, the text is a template for `str.format`. Notes from one template are repeats if
their strings agree, and the summary has one sentence for them all:

- A number becomes its range over the repeats.
- A list of labels is cut short.
- A dict of sizes by label keeps the largest few, each at its largest. `{sizes:5}` names five, in
  the note too.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any

from ._errors import listed

_NAMED = 5  # labels in a summary


class Urgency(IntEnum):
    CHECK = 0
    NOTE = 1
    ROUTINE = 2


@dataclass(frozen=True)
class Kind:
    """What the writer of a note said about it. It holds for the `parts` of a run that has `of`."""

    urgency: Urgency
    template: str
    figures: Mapping[str, Any] = field(default_factory=dict)
    parts: tuple[str, ...] = ()
    of: int = 0
    unit: str = ""

    @property
    def topic(self) -> tuple[object, ...]:
        """What repeats have in common."""
        words = (value for value in self.figures.values() if isinstance(value, str))
        return self.urgency, self.template, self.of, *words


# One dict for each command that is running.
_remembered: list[dict[str, Kind]] = []


@contextmanager
def remembering() -> Iterator[None]:
    """Within this block, the kinds of notes are remembered."""
    _remembered.append({})
    try:
        yield
    finally:
        _remembered.pop()


def remember(kinds: Mapping[str, Kind]) -> None:
    if _remembered:
        _remembered[-1].update(kinds)


def kind_of(note: str) -> Kind:
    return (_remembered[-1].get(note) if _remembered else None) or Kind(Urgency.NOTE, note)


@dataclass(frozen=True)
class _Figure:
    """One figure's values in all the repeats, as a template shows them."""

    values: Sequence[Any]
    brief: bool

    def __format__(self, spec: str) -> str:
        first = self.values[0]
        if isinstance(first, str):
            return first
        if isinstance(first, Mapping):
            return self._sizes(int(spec) if spec else None)
        if isinstance(first, list):
            labels = dict.fromkeys(label for value in self.values for label in value)
            return listed(labels, _NAMED if self.brief else len(labels))
        low, high = (format(end(self.values), spec) for end in (min, max))
        return low if low == high else f"between {low} and {high}"

    def _sizes(self, most: int | None) -> str:
        sizes: dict[object, list[float]] = {}
        for value in self.values:
            for label, size in value.items():
                sizes.setdefault(label, []).append(size)
        named = []
        for label, own in sorted(sizes.items(), key=lambda item: -max(map(abs, item[1]))):
            size = "up to " * (len({round(x) for x in own}) > 1) + f"{max(own, key=abs):,.0f}"
            some = f", in {len(own)} of them" * (len(own) < len(self.values))
            named.append(f"{label} ({size}{some})")
        if most:
            return ", ".join(named[:most])
        return listed(named, _NAMED) if self.brief else ", ".join(named)


def _sentence(repeats: Sequence[Kind], *, brief: bool) -> str:
    first = repeats[0]
    figures = {
        name: _Figure([kind.figures[name] for kind in repeats], brief) for name in first.figures
    }
    return first.template.format(**figures) if figures else first.template


def _written(urgency: Urgency, text: str, figures: Mapping[str, Any]) -> str:
    kind = Kind(urgency, text, figures)
    note = _sentence([kind], brief=False)
    remember({note: kind})
    return note


def to_check(text: str, /, **figures: Any) -> str:
    """A note on which the user may have to act. It says how, and is shown first."""
    return _written(Urgency.CHECK, text, figures)


def finding(text: str, /, **figures: Any) -> str:
    """A note that is needed to read the result, and whose figures may be summarised."""
    return _written(Urgency.NOTE, text, figures)


def routine(text: str, /, **figures: Any) -> str:
    """A note for the record, which a command shows only when it is asked for every note."""
    return _written(Urgency.ROUTINE, text, figures)


def dated(notes: Mapping[str, Iterable[str]], unit: str = "periods") -> list[str]:
    """The notes of the parts of a run, such as its periods: each once, after the parts it is of."""
    parts: dict[str, list[str]] = {}
    for part, own in notes.items():
        for note in dict.fromkeys(own):
            parts.setdefault(note, []).append(part)
    kinds = {
        f"{', '.join(own)}: {note}": replace(
            kind_of(note), parts=tuple(own), of=len(notes), unit=unit
        )
        for note, own in parts.items()
    }
    remember(kinds)
    return list(kinds)


def _summary(repeats: Sequence[Kind]) -> str:
    parts = list(dict.fromkeys(part for kind in repeats for part in kind.parts))
    # A note that several parts share counts once for each.
    sentence = _sentence([kind for kind in repeats for _ in kind.parts or [""]], brief=True)
    if len(parts) < 3:
        return f"{', '.join(parts)}: {sentence}" if parts else sentence
    count = "each" if len(parts) == repeats[0].of else len(parts)
    return f"In {count} of the {repeats[0].of} {repeats[0].unit}: {sentence}"


def in_full(notes: Iterable[str]) -> list[tuple[Urgency, str]]:
    """Each note once, with those to check first."""
    found = [(kind_of(note).urgency, note) for note in dict.fromkeys(notes)]
    return sorted(found, key=lambda line: line[0] != Urgency.CHECK)


def summarised(notes: Iterable[str]) -> list[tuple[Urgency, str]]:
    """One sentence for each topic that is not routine, with those to check first."""
    topics: dict[tuple[object, ...], list[Kind]] = {}
    for urgency, note in in_full(notes):
        if urgency != Urgency.ROUTINE:
            kind = kind_of(note)
            topics.setdefault(kind.topic, []).append(kind)
    return [(repeats[0].urgency, _summary(repeats)) for repeats in topics.values()]
