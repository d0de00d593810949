"""Which country a label names. Every match is exact but for case, accents and punctuation."""

import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from functools import cache, lru_cache

import pycountry

from .._errors import InputError
from ._places import (
    ALIASES,
    AMBIGUOUS,
    CONTINENT_CODES,
    EUROPEAN_UNION,
    GROUP_CODE_FORMS,
    GROUP_CODES,
    REGIONS,
    UNIONS,
)
from ._words import WORDS

_SHORT = {"st": "saint", "dem": "democratic", "rep": "republic", "fed": "federated"}
_FILLERS = {"the", "of", "and"}
_FOOTNOTE = re.compile(r"(?<=[^\W\d])\s*(\(\d{1,2}\)|\[\w{1,2}\]|\d{1,2}/?)$|[¹²³⁰⁴-⁹]+$")
_TOTAL = re.compile(
    rf"((grand|row|column|sub|world) ?)?totals?( .*)?|.* total|(whole )?world|totaal"
    rf"|{WORDS['total']}"
)
_GROUP = re.compile(
    r".*\b(income|developed|developing|development|dividend|small states)\b.*|geographic regions"
    r"|.*\b(ida|ibrd|oecd)\b.*|arab world|efta|(ext|extra|n|non) ?eu ?\d*( .*)?"
    r"|(efta|european free trade association|candidate countries)( .*)?"
)
_EUROPEAN = re.compile(r"(eu|ea|eea) ?\d*( .*)?|(european union|euro area).*")
_UNKNOWN = re.compile(
    r"others?( south| north)?|unknown|unk|xxx|zzz|2003$|stateless|stls|rest world"
)


def fold(label: object) -> str:
    """A label without its case, accents and extra spaces."""
    if (text := str(label)).isascii():
        return " ".join(text.lower().split())
    text = unicodedata.normalize("NFKD", text)
    return " ".join(re.sub("[\u0300-\u036f]", "", text).casefold().split())


@lru_cache(maxsize=65_536, typed=True)
def _key(label: Hashable) -> str:
    words: list[str] = re.findall(r"[^\W_]+", re.sub(r"['’`]|(?<=\b\w)\.", "", fold(label)))
    kept = [_SHORT.get(word, word) for word in words if word not in _FILLERS]
    # AND is Andorra.
    key = " ".join(kept or words)
    return key.lstrip("0") if key.isdecimal() else key


@cache
def _codes() -> dict[str, str]:
    known = {}
    for country in pycountry.countries:
        for field in ("alpha_2", "alpha_3", "numeric", "name", "official_name", "common_name"):
            if name := dict(country).get(field):
                known[_key(name)] = country.alpha_3
    for line in ALIASES.strip().splitlines():
        names = line.split("|")
        known.update(dict.fromkeys(map(_key, names), names[0]))
    return known


@cache
def _members() -> dict[str, frozenset[str]]:
    groups = {}
    for area, parts in REGIONS.items():
        groups.update({name: frozenset(codes.split()) for name, codes in parts.items()})
        groups[area] = frozenset(" ".join(parts.values()).split())
    for name, parts in UNIONS.items():
        groups[name] = frozenset().union(*(groups[part] for part in parts.split("|")))
    return {_key(name): codes for name, codes in groups.items()}


def lookup(label: object) -> str | None:
    """A country's code, or None, also for a name that fits several."""
    return _lookup(str(label).strip())


@lru_cache(maxsize=65_536)
def _lookup(text: str) -> str | None:
    if re.fullmatch(r"\d+\.0+", text):
        text = text.partition(".")[0]
    elif not any(map(str.isalpha, text)) and not text.isdecimal():
        return None
    bare = _FOOTNOTE.sub("", text)
    return _codes().get(_key(text)) or (_codes().get(_key(bare)) if len(bare) > 3 else None)


def _candidates(label: object) -> tuple[str, ...]:
    return AMBIGUOUS.get(_key(label).title(), ())


def country_code(label: object) -> str | None:
    """The three-letter code of a country, or None if the label is not a country's.

    Takes ISO 3166 codes, M49 numbers, old codes (ROM, ZAR), Eurostat's (EL, UK) and the names
    that ISO, the UN and the World Bank use. Nothing is matched by likeness.

    Raises:
        InputError: The name, such as "Korea", fits several countries.
    """
    if candidates := _candidates(label):
        options = " or ".join(f"{code} ({country_name(code)})" for code in candidates)
        raise InputError(f'"{label}" could be {options}. Write the code or the full name.')
    return lookup(label)


def country_name(label: object) -> str:
    """A country's short English name. Any other label comes back as it is."""
    code = lookup(label)
    if code and (country := pycountry.countries.get(alpha_3=code)):
        return dict(country).get("common_name") or country.name
    lines = (line.split("|") for line in ALIASES.split("\n"))
    return next((names[1] for names in lines if names[0] == code), str(label))


def country_region(label: object, *, level: str = "area") -> str | None:
    """A country's UN region: one of six `"area"`s, or one of 22 `"subregion"`s."""
    if level not in ("area", "subregion"):
        raise InputError(f"`level` is {level!r}; choose from 'area', 'subregion'.")
    code = country_code(label)
    for area, parts in REGIONS.items():
        for name, codes in parts.items():
            if code in codes.split():
                return area if level == "area" else name
    return None


def is_total(label: object) -> bool:
    """Whether a label stands for the sum of all the others."""
    # In SDMX, _T is the total and _Z says that the split does not apply.
    return label in ("_T", "_Z", "Not applicable") or bool(_TOTAL.fullmatch(_key(label)))


def is_unknown(label: object) -> bool:
    """Whether a label stands for the places that are not known, or not listed."""
    return bool(_UNKNOWN.match(_key(label)))


def _group(label: object) -> frozenset[str] | None:
    """The countries that a group may hold, or None if the label names no group."""
    key = _key(CONTINENT_CODES.get(str(label), label))
    if re.fullmatch(GROUP_CODE_FORMS, str(label)):
        return frozenset(_codes().values())
    if key in _members():
        return _members()[key]
    if _EUROPEAN.fullmatch(key):
        return frozenset(EUROPEAN_UNION.split())
    is_code = key.isdecimal() and 900 <= int(key[:6]) < 10_000 and key != "2003"
    if is_code or str(label) in GROUP_CODES.split() or _GROUP.fullmatch(key):
        return frozenset(_codes().values())
    return None


def is_weak(label: object) -> bool:
    """Whether a country's label is also a common label for other things: 4, CA, Sud, Georgia."""
    key = _key(label)
    is_word = len(key) == 3 and str(label).istitle()
    return len(key) < 3 or is_word or key[0].isdecimal() or key == "georgia"


def are_countries(labels: Iterable[object]) -> bool:
    """Whether a set of labels is one of countries, rather than of, say, American states."""
    places = [
        label
        for label in labels
        if lookup(label) or not (is_total(label) or _group(label) or is_unknown(label))
    ]
    found = [label for label in places if lookup(label) or _candidates(label)]
    strong = sum(not is_weak(label) for label in found)
    return bool(found) and (2 * strong >= len(places) or len(found) >= 0.8 * len(places))


def country_codes(labels: Sequence[object]) -> list[str | None]:
    """Each label's code. Where the set is not one of countries, there is none."""
    if not are_countries(labels):
        return [None] * len(labels)
    codes = [country_code(label) for label in labels]
    if "FSM" not in codes:
        # The UN's sheets list the country beside the region of this name; others mean the country.
        bare = [_key(label) == "micronesia" for label in labels]
        codes = ["FSM" if found else code for found, code in zip(bare, codes, strict=True)]
    return codes


def counts_twice(label: object, countries: set[str]) -> bool:
    """Whether a label is a total, or a group that holds one of these countries."""
    return is_total(label) or bool(countries & (_group(label) or frozenset()))
