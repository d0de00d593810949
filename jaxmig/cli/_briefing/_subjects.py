"""Whom a briefing is about: a region, a bloc, or all."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from ... import io
from ..._errors import InputError, listed
from ._names import in_a_sentence, joined
from ._study import Study

MOST_SUBJECTS = 6  # of those that a policy names; more would take more than five minutes to read
_WORLD = 150  # countries, from which all of them are called the world
# Where the places of a change or a target end, and what it does to them begins.
_VERB = re.compile(
    r"\s*(?:[-+=−–—]|[<>]=)\s*[\d.]|[=\s]\s*(?:admits|closed|unlimited|inf|tfr|e0|population"
    r"|working_age|support_ratio|foreign_born\w*|net\w*)\b",
    re.IGNORECASE,
)
_BORN = re.compile(r"\bborn\s+(.+?)(?:\s+(?:from|to)\s+\d{4})*$", re.IGNORECASE)


@dataclass(frozen=True)
class Subject:
    title: str
    name: str
    """As in a sentence: "the Netherlands"."""
    members: tuple[str, ...]
    label: str | None = None
    """That of its own rows in the tables, if it has any."""
    absent: tuple[str, ...] = ()
    """Members that the projection lacks."""

    @property
    def rows(self) -> tuple[str, ...]:
        """The labels of the rows that add up to it."""
        return self.members or (str(self.label),)


def everywhere(study: Study) -> Subject:
    count = len(study.regions)
    if count == 1:
        return _region(study, study.regions[0])
    name = f"the {count} {'countries' if study.of_countries else 'regions'} together"
    if study.of_countries and count >= _WORLD:
        name = "the world"
    return Subject(name[0].upper() + name[1:], name, study.regions, "All")


def _region(study: Study, label: str) -> Subject:
    name = study.name(label)
    return Subject(name, in_a_sentence(name) if study.of_countries else name, (label,), label)


def _code(label: str) -> str | None:
    try:
        return io.country_code(label)
    except InputError:
        return None


def _group(study: Study, text: str) -> Subject | None:
    """The European Union, or one of the UN's regions."""
    codes = {_code(label): label for label in study.regions}
    if io.fold(text) in ("eu", "eu27", "european union", "the eu"):
        wanted, title = io.EUROPEAN_UNION.split(), "European Union"
    else:
        wanted, title = [], text
        for level in ("area", "subregion"):
            for code in filter(None, codes):
                if io.fold(region := io.country_region(code, level=level)) == io.fold(text):
                    wanted, title = [*dict.fromkeys([*wanted, code])], str(region)
    members = tuple(codes[code] for code in wanted if code in codes)
    absent = tuple(code for code in wanted if code not in codes)
    return Subject(title, in_a_sentence(title), members, None, absent) if members else None


def find(study: Study, text: str) -> Subject | None:
    """The subject of a label, a name or a sum such as "DEU+FRA"."""
    text = text.strip()
    for same in (str, io.fold):
        for label in study.regions:
            if same(text) in (same(label), same(study.name(label))):
                return _region(study, label)
        for label, members in study.blocs.items():
            if same(text) == same(label):
                return Subject(label, in_a_sentence(label), members, label)
    if io.fold(text) in ("all", "world", "the world"):
        return everywhere(study)
    if "+" in text:
        parts = [part for word in text.split("+") if (part := find(study, word)) and part.members]
        if len(parts) < len(text.split("+")):
            return None
        members = tuple(dict.fromkeys(label for part in parts for label in part.members))
        title, name = joined(part.title for part in parts), joined(part.name for part in parts)
        return Subject(f"{title} together", f"{name} together", members)
    if not study.of_countries:
        return None
    if code := io.country_code(text):
        return next((_region(study, x) for x in study.regions if _code(x) == code), None)
    return _group(study, text)


def named_in(study: Study, sentence: str) -> list[Subject]:
    """The places of a change or a target, with the destinations first."""
    lists = re.split("[>→]", _VERB.split(sentence)[0])[::-1]
    lists += _BORN.findall(sentence)
    found = []
    for text in lists:
        # A name may have a comma of its own.
        whole = find(study, text)
        found += [whole] if whole else [find(study, part) for part in text.split(",")]
    return [subject for subject in found if subject]


def _refusing(study: Study) -> list[Subject]:
    """Those whose refusals a what-if changes, for a folder that does not say what was asked."""
    moves = study["what_if_moves"]
    changes = moves["turned_away_change"].abs().groupby(moves["region"], observed=True).sum()
    changed = list(changes[changes >= 1].drop("All", errors="ignore").sort_values().index[::-1])
    labels = [label for label in changed if label in study.blocs] or changed
    return [subject for label in labels if (subject := find(study, label))]


def choose(study: Study, of: Sequence[str]) -> list[Subject]:
    """Those asked for, or else those that the policy names, or else all together."""
    subjects = []
    for text in of:
        if (subject := find(study, text)) is None:
            known = listed([*study.blocs, *study.regions])
            raise InputError(f"--of {text} is not among the places of this projection: {known}.")
        subjects.append(subject)
    if not of and study.has_policy:
        asked = study.facts("targets") + study.facts("what_if")
        subjects = [subject for sentence in asked for subject in named_in(study, sentence)]
        # An intake's table names places too.
        subjects += [x for label in study.facts("intake_of") if (x := find(study, label))]
        subjects = subjects if asked or subjects else _refusing(study)
    return list(dict.fromkeys(subjects)) or [everywhere(study)]
