"""Tables by reporter and partner, as Eurostat and the OECD publish them in SDMX.

Which of the two is the origin depends on whether they count arrivals or departures.
"""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from ..._axes import PAIR
from ..._errors import InputError, listed
from .._countries import counts_twice, fold, is_total, lookup
from .._grid._cells import Grid
from ._headings import heading_key, role_of
from ._records import Records
from ._table import Table
from ._totals import adds_up

_REPORTER = (
    r"geo|ref_area|reference_area|(country_)?report(er|ing)(_\w+)?|geopolitical_entity_reporting",
    r"cou|country(_name|_code)?",
)
_PARTNER = (
    r"partner(_\w+)?|counterpart_area|geopolitical_entity_partner",
    r"citizen(ship)?|nationality|country_of_(citizenship|nationality|birth_nationality)|co2",
    r"c_birth|birth_country|birth_place|(country|place)_of_birth",
)
_WAYS = {
    "departures": r"migr emi|emigra|outflow|out ?migra|departures|next (usual )?residence|\bb12\b",
    "arrivals": r"migr (imm|pop|asy|res)|immigra|inflow|\bin ?migra|arrivals|\bb1[13-6]\b",
}
_MEASURES = ("measure", "var", "variable", "unit", "unit_measure")
_CODE = re.compile(r"[A-Z][A-Z\d_-]*")
_GROUPS = re.compile(
    r"W|WORLD|FOR|NAT|EXT|CRB|MEL|MIC|(Foreign|Reporting) country.*|Other \w+ countries"
)
_FORMER = re.compile(r"^[Ff]ormer |\bEX_|_F$")
_NOT_GROUPS = ("UNK", "STLS", "RNC", "OTH", "OTHER", "XXX", "W_X")


def _columns(table: Table, patterns: tuple[str, ...]) -> list[int]:
    """The columns of the first pattern that has any with places in them."""
    for pattern in patterns:
        found = [
            i
            for i in table.columns
            if i not in table.measures and re.fullmatch(pattern, heading_key(table.headings[i]))
        ]
        if found := [i for i in found if not all(map(is_total, table.key([i]).names))]:
            return found
    return []


def is_reporter(headings: Iterable[str]) -> bool:
    """Whether one of these headings is a publisher's word for the country that reports."""
    return any(re.fullmatch(f"{_REPORTER[0]}|cou", heading_key(heading)) for heading in headings)


def _ways(text: str) -> set[str]:
    text = re.sub(r"[_\-]", " ", fold(text))
    return {way for way, words in _WAYS.items() if re.search(words, text)}


def _direction(table: Table, places: list[int]) -> tuple[str, str] | None:
    """What the table counts, and where it says so."""
    grid = table.grid
    for column in table.columns:
        if column in places or table.is_numeric(column):
            continue
        names, heading = list(filter(None, table.key([column]).names)), table.headings[column]
        said = {way: name for name in names[:50] for way in _ways(name) if len(_ways(name)) == 1}
        if len(said) > 1 or (len(names) > 1 and heading_key(heading) in _MEASURES):
            raise InputError(
                f"{grid.source} mixes {listed(names)}. Choose one, as in --where "
                f"'{heading}={said.get('arrivals', names[0])}'."
            )
        if said:
            return next(iter(said)), f"the column {heading}"
    elsewhere = {
        "its headings": table.options.get("column") or " ".join(table.headings),
        "its title": f"{grid.above(table.header)} {grid.sheet}",
        "its name": Path(grid.source).name,
    }
    # A file of emigrants by country and birthplace lists where they live.
    headings = [table.headings[i] for i in places]
    if not is_reporter(headings) and not re.fullmatch(_PARTNER[0], heading_key(headings[-1])):
        return None
    if re.fullmatch(_PARTNER[2], heading_key(headings[-1])):
        elsewhere = {k: text for k, text in elsewhere.items() if "migr_" in text.lower()}
    found = ((_ways(text), place) for place, text in elsewhere.items())
    return next(((ways.pop(), place) for ways, place in found if len(ways) == 1), None)


def reported_pair(table: Table) -> dict[str, list[int]] | None:
    """The columns of origins and destinations, if the headings name a reporter and a partner."""
    reporter, partner = _columns(table, _REPORTER), _columns(table, _PARTNER)
    neutral = "|".join(_REPORTER + _PARTNER)
    plain = [
        h
        for h in table.headings
        if role_of(h) in PAIR and not re.fullmatch(neutral, heading_key(h))
    ]
    if not reporter or not partner or [h for h in plain if heading_key(h) != "source"]:
        return None
    given = {side: table.find(side) for side in PAIR if side in table.options.get("columns", {})}
    if len(given) == 2 or any(found[0] not in reporter + partner for found in given.values()):
        return None
    if given:
        ((side, found),) = given.items()
        leaving = (side == "origin") == (found[0] in reporter)
        return dict(zip(PAIR, (reporter, partner) if leaving else (partner, reporter), strict=True))
    table.select({})
    way, evidence = _direction(table, reporter + partner) or ("arrivals", None)
    ends = (reporter, partner) if way == "departures" else (partner, reporter)
    origin, destination = (table.headings[columns[0]] for columns in ends)
    taken = f"took {origin} as the origin and {destination} as the destination"
    if evidence:
        table.grid.note(f"{taken}, since by {evidence} it counts {way}.")
        if way == "departures" and not re.fullmatch(_PARTNER[0], heading_key(destination)):
            table.grid.note(f"{destination} need not be where the emigrants went.")
    elif not re.fullmatch(_PARTNER[2], heading_key(origin)):
        table.grid.guess(
            f"{taken}, as in a table of immigration. If it counts emigration, give --column "
            f"'origin={destination}'."
        )
    return dict(zip(PAIR, ends, strict=True))


def reported_rows(grid: Grid, corner: str, title: str) -> str | None:
    """The side of a wide table's rows, if its corner names a reporter and a partner, rows first."""
    words = re.findall(
        r"\b(?:(geo|report(?:er|ing)|ref_area)|partner|citizen\w*|c_birth)\b", fold(corner)
    )
    if len({bool(word) for word in words}) < 2:
        return None
    ways = _ways(title) or _ways(Path(grid.source).name)
    side = PAIR[bool(words[0]) != (ways == {"departures"})]
    if len(ways) != 1:
        other = PAIR[side == "origin"]
        grid.guess(
            f"took the rows as {side}s, as in a table of immigration. If it counts emigration, "
            f"give --orientation {other}-rows."
        )
    return side


def drop_aggregates(records: Records, dims: Sequence[str] = PAIR) -> None:
    """Leave out the codes that a publisher lists among its countries, and that are none."""
    for dim in dims:
        key = records.keys[dim]
        codes = dict(zip(key.names, key.aliases or key.names, strict=True))
        countries = {code for code in codes.values() if lookup(code)}
        # Among Eurostat's codes of two letters, POL is Polynesia.
        lengths = [len(code) for code in countries]
        if lengths.count(2) > lengths.count(3):
            countries = {code for code in countries if len(code) != 3}
        present = set(filter(None, map(lookup, countries)))
        others = {
            code for code in codes.values() if code not in countries and code not in _NOT_GROUPS
        }
        groups = {c for c in others if _GROUPS.fullmatch(c) or counts_twice(c, present)}
        named = {code for name, code in codes.items() if name != code and lookup(name)}
        former = named | {code for name, code in codes.items() if _FORMER.search(f"{name} {code}")}
        unknown = set(
            filter(_CODE.fullmatch, others - groups - former - set(filter(is_total, others)))
        )
        # A code that we do not know is a group, unless the file's own total needs it.
        if unknown and len(others - groups) <= len(countries) and not adds_up(records, dim):
            groups |= unknown
        names = [name for name, code in codes.items() if code in groups and not is_total(name)]
        if countries and names:
            records.grid.note(f"left out groups of countries: {listed(names, 6)}.")
            records.keep(~key.where(set(names).__contains__))


def prefer_completed_age(records: Records) -> None:
    """Of Eurostat's two ways to count age, take completed years wherever it has both."""
    key = records.keys.pop("agedef").used()
    if len(key.names) > 1:
        group = records.groups(list(records.keys))
        known = ~np.isnan(next(iter(records.values.values())))
        completed = key.where(lambda name: "complet" in fold(name))
        order = np.lexsort((~completed, ~known, group))
        first = np.zeros(len(group), bool)
        first[order[np.unique(group[order], return_index=True)[1]]] = True
        # Rows that repeat within one definition stay, to be refused.
        chosen = np.zeros(group.max() + 1, int)
        chosen[group[first]] = key.codes[first]
        records.keep(key.codes == chosen[group])
        records.grid.note("took age in completed years, or else the age reached in the year.")
