"""Changes of quota written in words, such as "USA -10%"."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._errors import InputError, listed, worded
from .._core import Quotas, match, share_out, uses_quota

_CHANGE = re.compile(
    r"(?P<who>.*?\S)\s*(?:"
    r"(?P<sign>[-+=])\s*(?P<number>[1-9]\d{0,2}(?:,\d{3})+|\d*\.?\d+(?:e[-+]?\d+)?)"
    r"\s*(?P<percent>%?)|[=\s]\s*(?P<word>unlimited|inf|closed))",
    re.IGNORECASE,
)
_DASHES = str.maketrans({"−": "-", "–": "-", "—": "-", "→": ">"})
_WHEN = re.compile(r"(?P<change>.*?)(?:[\s,]+(?:from|since|@)\s*(?P<year>\d{4})(?:\s+on)?)?", re.I)
_WITH_ARTICLE = {"EU", "UK", "US", "USA"}


def split_year(text: str) -> tuple[str, int | None]:
    """A change without its "from 2030", and that year if it has one."""
    parts = _WHEN.fullmatch(text.strip())
    if parts is None or parts["year"] is None:
        return text, None
    return parts["change"], int(parts["year"])


def _parse(text: str) -> re.Match[str]:
    parts = _CHANGE.fullmatch(text.translate(_DASHES).strip())
    if parts is None:
        raise InputError(
            f'Cannot read the change "{text}". Write it like "USA -10%", "USA +50000", '
            '"USA =1000000", "USA closed", "USA unlimited" or "MEX>USA -10%".'
        )
    return parts


def _ends(who: str) -> tuple[str, str, str]:
    """The origin, the arrow and the destination. The first two are empty but for a corridor."""
    origin, arrow, destination = who.replace("->", ">").rpartition(">")
    return origin.strip(), arrow, destination.strip()


def _in_words(text: str, scale: str) -> str:
    change, year = split_year(text)
    parts = _parse(change)
    origin, arrow, destination = (
        f"the {x}" if x in _WITH_ARTICLE else x for x in _ends(parts["who"])
    )
    everywhere = destination.lower() == "all"
    if arrow:
        origin, destination = (
            "anywhere" if x.lower() == "all" else x for x in (origin, destination)
        )
        who, has, be = f"moves from {origin} to {destination}", "have", "are"
    elif everywhere:
        who, has, be = "all destinations" + " together" * (not parts["word"]), "have", "are"
    else:
        who, has, be = destination, "has", "is"
    if word := parts["word"]:
        what = (
            f"{be} {'barred' if arrow else 'closed'}"
            if word.lower() == "closed"
            else f"{has} no quota"
        )
    else:
        number = float(parts["number"].replace(",", ""))
        amount = f"{number:,.12g}" + (parts["percent"] or scale)
        kind = {"+": " more", "-": " fewer", "=": " as many" * bool(parts["percent"])}[
            parts["sign"]
        ]
        what = f"{has} {amount}{kind} place{'s' * (amount != '1')}"
    return f"{who} {what}" + f" from {year}" * (year is not None)


def what_if_question(changes: str | Sequence[str], *, units: str = "persons") -> str:
    """Changes of quota as a question, such as "What if CAN has 25% fewer places from 2030?".

    Args:
        changes: As given to `what_if` or `project`, whose results keep them in `attrs["what_if"]`.
        units: What the quotas count: "persons", "thousands of persons" or "millions of persons".
    """
    scale = next((f" {x}" for x in ("thousand", "million") if units.lower().startswith(x)), "")
    said = [_in_words(x, scale) for x in ([changes] if isinstance(changes, str) else changes)]
    *first, last = said or ["the quotas change"]
    return f"What if {', '.join([*first, 'and ' * bool(first) + last])}?"


def _members(name: str, quotas: Quotas, text: str) -> np.ndarray:
    """The regions that a name stands for: one, a bloc, or all."""
    size = len(quotas.regions)
    if quotas.bloc_names and (bloc := match([name], quotas.bloc_names)[0]) is not None:
        return np.asarray(quotas.blocs == bloc)
    if name.lower() == "all" and name not in quotas.regions:
        return np.ones(size, bool)
    region = match([name], quotas.regions)[0]
    if region is None:
        known = listed([*quotas.bloc_names, *quotas.regions])
        hint = f" If it is a group of countries, list its members with {worded('`blocs`')}."
        raise InputError(f'The change "{text}" names {name}, which is not among {known}.{hint}')
    return np.arange(size) == region


def _figure(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= value < np.inf else f"{value:.4g}".replace("inf", "unlimited")


def _cells(who: str, quotas: Quotas, text: str) -> tuple[Quotas, np.ndarray]:
    """The quotas, by corridor if the change needs that, and which of them it names."""
    origin, arrow, destination = _ends(who)
    columns = _members(destination, quotas, text)
    holders = np.array(quotas.holders, object)
    if partial := set(holders[columns]) & set(holders[~columns]):
        raise InputError(f"{destination} shares the quota of {listed(partial)}. Change that one.")
    size = len(quotas.regions)
    if arrow and quotas.places.ndim == 1:
        if np.isfinite(quotas.places).any():
            raise InputError(
                f'The change "{text}" is to one corridor, but the quotas are by destination. Give '
                "them by origin and destination."
            )
        quotas = replace(quotas, places=np.full((size, size), np.inf))
    if quotas.places.ndim == 1:
        return quotas, columns
    rows = _members(origin, quotas, text) if arrow else np.ones(size, bool)
    return quotas, rows[:, None] & columns


def change_quotas(quotas: Quotas, text: str, admitted: np.ndarray, notes: list[str]) -> Quotas:
    """Apply one change. `admitted`, the moves that count against quotas, stands in for no limit."""
    parts = _parse(text)
    quotas, cells = _cells(parts["who"], quotas, text)
    places = quotas.places.copy()
    if places.ndim == 2:
        blocs = np.full(len(places), -1) if quotas.blocs is None else quotas.blocs
        cells = cells & uses_quota(blocs)
        if not cells.any():
            raise InputError(f'The change "{text}" names only moves that use no quota.')
    used = admitted if places.ndim == 2 else admitted.sum(0)
    old = places[cells]
    base = np.where(np.isfinite(old), old, used[cells])
    if word := parts["word"]:
        places[cells] = 0 if word.lower() == "closed" else np.inf
    else:
        number = float(parts["number"].replace(",", ""))
        amount = base.sum() * number / 100 if parts["percent"] else number
        total = {"=": amount, "+": base.sum() + amount, "-": base.sum() - amount}[parts["sign"]]
        if total < -1e-12 * base.sum():
            raise InputError(
                f'The change "{text}" makes a quota of {_figure(base.sum())} negative.'
            )
        places[cells] = share_out(max(total, 0.0), base)
        if np.isinf(old).any() and (parts["percent"] or parts["sign"] != "="):
            notes.append(
                f"{text}: where there was no limit, the change starts from those admitted, "
                f"who number {_figure(base[np.isinf(old)].sum())}."
            )
    before, after = _figure(old.sum()), _figure(places[cells].sum())
    notes.append(f"{text}: the quota goes from {before} to {after}.")
    return replace(quotas, places=places)
