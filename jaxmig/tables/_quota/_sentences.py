"""Changes of policy and goals as users write them, such as "USA -10% from 2030".

Only the wording is read here. That needs no data, so a command checks it before any work.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from ..._errors import InputError

MEASURES = {
    "population": "population",
    "working_age": "population aged 15-64",
    "support_ratio": "support ratio",
    "foreign_born": "foreign-born population",
    "foreign_born_share": "foreign-born share",
    "net": "net migration",
}
_SIGNS = str.maketrans({"−": "-", "–": "-", "—": "-", "→": ">", "≥": ">=", "≤": "<="})
_SCALES = {"thousand": 1e3, "million": 1e6}
_AMOUNT = (
    r"(?P<number>[1-9]\d{0,2}(?:,\d{3})+(?:\.\d+)?|\d*\.?\d+(?:e[-+]?\d+)?)"
    r"\s*(?:(?P<percent>%)|(?P<scale>thousand|million))?"
    r"(?P<yearly>\s*/\s*year|\s+(?:a|per|each)\s+year)?"
)
_WHO = r"(?P<who>.*?\S)"
_DATES = re.compile(
    r"(?P<rest>.*?)(?:[\s,]+(?:from|since|@)\s*(?P<first>\d{4})(?:\s+on)?)?"
    r"(?:[\s,]+(?:to|until)\s+(?P<last>\d{4}))?",
    re.IGNORECASE,
)
_BY = r"(?:\s+by\s+(?P<by>\d{4}))?"
_WORD = "(?P<word>unlimited|inf|closed)"
_FORMS = {
    kind: re.compile(form, re.IGNORECASE)
    for kind, form in {
        "ban": rf"{_WHO}\s+closed\s+to\s+(?:(?:those|people)\s+)?born\s+(?:in\s+)?(?P<born>.+)",
        "intake": rf"{_WHO}\s+admits?\s*(?P<sign>[-+=]?)\s*{_AMOUNT}",
        "tfr": rf"{_WHO}\s+tfr\s*(?P<sign>[-+=]?)\s*{_AMOUNT}{_BY}",
        "e0": rf"{_WHO}\s+e0\s*(?P<sign>[-+=]?)\s*{_AMOUNT}{_BY}",
        "quota": rf"{_WHO}\s*(?:(?P<sign>[-+=])\s*{_AMOUNT}|[=\s]\s*{_WORD})",
    }.items()
}
_GOAL = re.compile(
    rf"{_WHO}\s+(?P<measure>{'|'.join(MEASURES)}|net_migration)\s*"
    rf"(?:(?P<relation>>=|<=|==?)?\s*constant|(?P<given>>=|<=|==?)\s*(?P<minus>[-+]?)\s*{_AMOUNT})"
    r"(?:\s+in\s+(?P<year>\d{4}))?",
    re.IGNORECASE,
)
_LONGEST = 20_000
_WITH_ARTICLE = {"EU", "UK", "US", "USA"}


@dataclass(frozen=True)
class Change:
    """One change. It holds in the steps that start from the year `first` to the year `last`."""

    text: str
    kind: str  # a key of _FORMS
    origin: str  # empty but for a corridor; for a ban, the birthplaces
    destination: str
    sign: str  # "+", "-" or "="; a closed quota is "=" with the number 0, and no limit with inf
    number: float
    percent: bool
    yearly: bool
    first: int | None
    last: int | None
    by: int | None

    @property
    def factor(self) -> float:
        """What a change in percent multiplies by."""
        return {"+": 1 + self.number / 100, "-": 1 - self.number / 100, "=": self.number / 100}[
            self.sign
        ]

    @property
    def is_relative(self) -> bool:
        return self.percent or self.sign != "="

    @property
    def is_rise(self) -> bool:
        """Whether it takes no place away, whatever the quota was."""
        if self.percent:
            return self.factor >= 1
        return self.sign == "+" or self.number == (0 if self.sign == "-" else math.inf)


@dataclass(frozen=True)
class Goal:
    """One goal, for the years from `first` to `last`. A `value` of None is that of the start."""

    text: str
    place: str
    measure: str
    relation: str  # "=", ">=" or "<="
    value: float | None
    first: int | None
    last: int | None


def _as_list(texts: str | Sequence[str] | None) -> list[str]:
    return [texts] if isinstance(texts, str) else list(texts or ())


def _dated(text: str) -> tuple[str, int | None, int | None]:
    plain = " ".join(str(text).translate(_SIGNS).split())
    parts = _DATES.fullmatch(re.sub(r"(?i)( from \d{4})( by \d{4})", r"\2\1", plain))
    assert parts is not None
    first, last = (None if parts[end] is None else int(parts[end]) for end in ("first", "last"))
    if first is not None and last is not None and last < first:
        raise InputError(f'"{text}" ends before it begins.')
    return parts["rest"], first, last


def _number(parts: dict[str, str]) -> float:
    number = float(parts["number"].replace(",", "")) * _SCALES.get(parts["scale"].lower(), 1)
    if not math.isfinite(number):
        raise InputError(f"The number {parts['number']} is too large.")
    return number


def _change(text: str) -> Change:
    rest, first, last = _dated(text)
    matches = ((kind, form.fullmatch(rest)) for kind, form in _FORMS.items())
    kind, found = next(((kind, found) for kind, found in matches if found), ("", None))
    if found is None:
        raise InputError(
            f'Cannot read the change "{text}". Write a quota like "USA -10%", "USA +50000", '
            '"USA =1000000", "USA closed", "USA unlimited" or "MEX>USA -10%". A projection also '
            'takes "CAN admits 500000 a year", "DEU admits +20%", "USA closed to born AFG,IRN", '
            '"DEU tfr 1.6 by 2040" and "DEU e0 +2 by 2050", each with "from 2030" or "to 2045".'
        )
    parts = found.groupdict("")
    origin, arrow, destination = (
        x.strip() for x in parts["who"].replace("->", ">").rpartition(">")
    )
    if arrow and (kind != "quota" or not origin or not destination):
        raise InputError(
            f'Cannot read the change "{text}": only a quota may be for a corridor, as in "MEX>USA '
            '-10%".'
        )
    if parts.get("number"):
        number = _number(parts)
    else:
        number = math.inf if parts.get("word", "").lower() in ("unlimited", "inf") else 0.0
    percent, yearly = bool(parts.get("percent")), bool(parts.get("yearly"))
    if yearly and (percent or kind in ("tfr", "e0")):
        raise InputError(f'In the change "{text}", "a year" must follow a number of persons.')
    by = int(parts["by"]) if parts.get("by") else None
    origin, sign = parts.get("born", origin), parts.get("sign") or "="
    change = Change(text, kind, origin, destination, sign, number, percent, yearly, first, last, by)
    if percent and change.factor < 0:
        raise InputError(f'The change "{text}" takes away more than 100%, which is negative.')
    return change


def read_changes(texts: str | Sequence[str] | None) -> list[Change]:
    """The changes as they apply: by date, the longer first, and intakes before their quotas."""
    changes = [_change(text) for text in _as_list(texts)]
    return sorted(
        changes, key=lambda x: (x.first or -math.inf, -(x.last or math.inf), x.kind == "quota")
    )


def _goal(text: str) -> Goal:
    rest, first, last = _dated(text)
    if (found := _GOAL.fullmatch(rest)) is None:
        raise InputError(
            f'Cannot read the target "{text}". Write it like "JPN working_age constant", '
            '"ITA support_ratio >= 2", "GBR net = 100000 a year" or "DEU population >= 85000000 '
            f'in 2060". The measures are {", ".join(MEASURES)}.'
        )
    parts = found.groupdict("")
    measure, value = parts["measure"].lower().removesuffix("_migration"), None
    if parts["number"]:
        value = _number(parts) * (-1 if parts["minus"] == "-" else 1)
        value /= 100 if parts["percent"] else 1
    share = measure == "foreign_born_share"
    faults = {
        "only a foreign-born share is in percent": parts["percent"] and not share,
        "a share is from 0 to 1, or in percent": share and value is not None and value > 1,
        'only net migration is "a year"': parts["yearly"] and measure != "net",
        'net migration needs a figure, such as "= 100000 a year"': (
            measure == "net" and (value is None or (value != 0 and not parts["yearly"]))
        ),
        "only net migration can be negative": measure != "net" and (value or 0) < 0,
        'give "in" or a range of years, not both': parts["year"] and (first or last),
    }
    if fault := next((fault for fault, applies in faults.items() if applies), None):
        raise InputError(f'Cannot use the target "{text}": {fault}.')
    if parts["year"]:
        first = last = int(parts["year"])
    relation = (parts["given"] or parts["relation"] or "=").replace("==", "=")
    return Goal(text, parts["who"], measure, relation, value, first, last)


def read_goals(texts: str | Sequence[str] | None) -> list[Goal]:
    return [_goal(text) for text in _as_list(texts)]


def check_span(start: float | None, end: float | None) -> None:
    """Refuse a projection whose years must have been mistyped."""
    if end is not None and abs(end - (start or 0)) > _LONGEST:
        since = "" if start is None else f" from {start}"
        raise InputError(
            f"A projection{since} to {end} is over {_LONGEST:,} years long. Check the years."
        )


def check_wording(
    changes: Sequence[str] | None,
    goals: Sequence[str] | None = None,
    start: int | None = None,
    end: int | None = None,
) -> None:
    """Refuse what can be seen to be wrong without any data."""
    read_changes(changes)
    read_goals(goals)
    check_span(start, end)


def needs_migration(changes: Sequence[str] | None) -> bool:
    """Whether any change is to migration, and not to fertility or mortality."""
    return any(change.kind not in ("tfr", "e0") for change in read_changes(changes))


def _named(place: str) -> str:
    return f"the {place}" if place in _WITH_ARTICLE else place


def _span(first: int | None, last: int | None) -> str:
    return f" from {first}" * (first is not None) + f" to {last}" * (last is not None)


def _amount(change: Change, scale: str) -> str:
    """Such as "25% fewer"."""
    amount = f"{change.number:,.12g}" + ("%" if change.percent else scale)
    return amount + {"+": " more", "-": " fewer", "=": " as many" * change.percent}[change.sign]


def _quota_in_words(change: Change, scale: str) -> str:
    origin, destination = _named(change.origin), _named(change.destination)
    word = not change.is_relative and change.number in (0, math.inf)
    who, has, be = destination, "has", "is"
    if origin:
        ends = ("anywhere" if x.lower() == "all" else x for x in (origin, destination))
        who, has, be = "moves from {} to {}".format(*ends), "have", "are"
    elif destination.lower() == "all":
        who, has, be = "all destinations" + " together" * (not word), "have", "are"
    if word and change.number:
        return f"{who} {has} no quota"
    if word:
        return f"{who} {be} {'barred' if origin else 'closed'}"
    plural = change.number != 1 or change.percent or bool(scale)
    return f"{who} {has} {_amount(change, scale)} place{'s' * plural}" + " a year" * change.yearly


def _rate_in_words(change: Change) -> str:
    rate = {"tfr": "total fertility", "e0": "life expectancy"}[change.kind]
    unit = "%" if change.percent else " years" * (change.kind == "e0")
    side = {"+": " higher", "-": " lower", "=": " as high" * change.percent}[change.sign]
    by = f" by {change.by}" * (change.by is not None)
    return f"{rate} in {_named(change.destination)} is {change.number:g}{unit}{side}{by}"


def _in_words(change: Change, scale: str) -> str:
    who = _named(change.destination)
    if change.kind == "quota":
        said = _quota_in_words(change, scale)
    elif change.kind == "intake":
        said = f"{who} admits {_amount(change, scale)} people" + " a year" * change.yearly
    elif change.kind == "ban":
        said = f"{who} is closed to those born in {_named(change.origin)}"
    else:
        said = _rate_in_words(change)
    return said + _span(change.first, change.last)


def _joined(parts: Sequence[str]) -> str:
    *first, last = parts
    return ", ".join([*first, "and " * bool(first) + last])


def what_if_question(changes: str | Sequence[str], *, units: str = "persons") -> str:
    """Changes of policy as a question, such as "What if CAN has 25% fewer places from 2030?".

    Args:
        changes: As given to `what_if` or `project`, whose results keep them in `attrs["what_if"]`.
        units: What the quotas count: "persons", "thousands of persons" or "millions of persons".
    """
    scale = next((f" {x}" for x in _SCALES if units.lower().startswith(x)), "")
    said = [_in_words(_change(text), scale) for text in _as_list(changes)]
    return f"What if {_joined(said or ['the quotas change'])}?"


def _goal_in_words(goal: Goal) -> str:
    if goal.value is None:
        level = {"=": "stays as it is", ">=": "does not fall", "<=": "does not rise"}[goal.relation]
    else:
        share = goal.measure == "foreign_born_share"
        level = {"=": "is ", ">=": "is at least ", "<=": "is at most "}[goal.relation]
        level += f"{100 * goal.value:g}%" if share else f"{goal.value:,.12g}"
    when = _span(goal.first, goal.last)
    if goal.first is not None and goal.first == goal.last:
        when = f" in {goal.first}"
    yearly = " a year" * (goal.measure == "net")
    return f"the {MEASURES[goal.measure]} of {_named(goal.place)} {level}{yearly}{when}"


def study_question(changes: Sequence[str], goals: Sequence[Goal], mix: bool, numbers: bool) -> str:
    """What a projection with two cases asks."""
    said = [_in_words(_change(text), "") for text in changes]
    said += ["those admitted have the mix of the intake's table"] * mix
    said += ["the admissions are those of the intake's table"] * numbers
    if not goals:
        return f"What if {_joined(said)}?"
    condition = f", if {_joined(said)}" if said else ""
    return f"How many must be admitted so that {_joined([*map(_goal_in_words, goals)])}{condition}?"
