"""Adding up over a dimension, so that nobody counts twice and no part passes for the whole."""

import re
from itertools import combinations
from typing import Any, Literal

import numpy as np

from ..._errors import InputError, listed
from .._countries import are_countries, counts_twice, is_total, is_unknown, lookup
from ._labels import Key, is_whole, parse_age
from ._records import Records
from ._totals import sums_among

# Files omit zeros. Beside parts of this mean size, chance gives a zero once in 20,000 times.
_TOO_MANY_FOR_ZERO = 10


def _any(series: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """For each entry, whether its series has one of the chosen."""
    return (np.bincount(series, chosen) > 0)[series]


def _overlapping(key: Key, series: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, str]:
    """The entries whose series has two age groups that overlap, and such a pair in words."""
    parsed = ((i, parse_age(name)) for i, name in enumerate(key.names))
    ages = sorted((age[0], age[1] or age[0] + 1, i) for i, age in parsed if age)
    later: dict[int, list[int]] = {}
    for (lower, upper, i), (start, _, j) in combinations(ages, 2):
        # "0-5, 5-10" names exact bounds, and does not overlap.
        if start == lower or start < upper - 1:
            later.setdefault(i, []).append(j)
    found, pair = np.zeros(len(series), bool), ""
    for i, others in later.items() if used.any() else ():
        both = used & np.isin(key.codes, others) & _any(series, used & (key.codes == i))
        if both.any():
            pair = pair or f"{key.names[i]} and {key.names[key.codes[both][0]]}"
            found |= both
    return _any(series, found), pair


def _groups_among(labels: list[Any]) -> list[Any]:
    """The labels, such as Europe, that hold one of the countries among the others."""
    present = set(filter(None, map(lookup, labels))) if are_countries(labels) else set()
    others = (label for label in labels if not lookup(label) and not is_total(label))
    return [label for label in others if counts_twice(label, present)]


def _without_groups(records: Records, key: Key, series: np.ndarray, used: np.ndarray) -> np.ndarray:
    """`used`, less each group of countries in the series that list one of its members."""
    dropped = []
    for group in _groups_among(key.names):
        members = {n for n in key.names if (code := lookup(n)) and counts_twice(group, {code})}
        listed_too = _any(series, used & key.where(members.__contains__))
        if (twice := used & key.where(group.__eq__) & listed_too).any():
            dropped.append(group)
            used = used & ~twice
    if dropped:
        records.grid.note(f"left out groups of the listed countries: {listed(dropped, 4)}.")
    return used


def _shares(
    records: Records, dim: str, key: Key, series: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """For each entry, the share of the parts that its series has figures for."""
    part = ~key.where(lambda name: is_whole(name) or is_unknown(name) or name == "Y_OPEN")
    known = part & ~np.isnan(values)
    have, given = (np.bincount(series, chosen)[series] for chosen in (known, part))
    mean = np.bincount(series, np.where(known, values, 0))[series] / np.maximum(have, 1)
    needed = given
    if dim == "sex" and {"female", "male"} <= set(key.names):
        needed = np.where(mean >= _TOO_MANY_FOR_ZERO, 2, given)
    elif dim == "month" and "year" in records.keys and re.match(r"\d{4}\D", key.names[0]):
        in_year = 4 if "Q" in key.names[0] else 12
        years = [name[:4] for name in key.names]
        covered = np.array([years.count(year) for year in years])[key.codes]
        needed = np.where(mean >= _TOO_MANY_FOR_ZERO, in_year, given + in_year - covered)
    return np.where(have > 0, have / np.maximum(needed, 1), 1)


def _note_partial(records: Records, dim: str, partial: np.ndarray, outcome: str) -> None:
    count = int(partial.sum())
    records.grid.guess(
        f"the figure for {records.describe(int(partial.argmax()))} lacks some of its parts by {dim}"
        + f", as do {count - 1:,} more" * (count > 1)
        + f". {outcome}"
    )


def sum_over(
    records: Records, dim: str, partial: Literal["keep", "drop", "scale"] = "keep"
) -> None:
    """Add up along a dimension. Where a series has a total of its own, that is used.

    A sum that lacks some of its parts gets a note. `partial` says what else: "keep" it; "drop" it
    if a part is marked as missing; or drop it in any case, but "scale" up half a year or more.
    """
    grid, key = records.grid, records.keys.pop(dim).used()
    series = records.groups(list(records.keys))
    whole = key.where(is_whole if dim == "sex" else is_total)
    if dim not in ("sex", "age", "month", "year") and not whole.any():
        sums = sums_among(records, key, list(records.keys))
        if sums:
            grid.note(f"left out {listed(sums, 6)}, whose figures are sums of the others'.")
            parts = ~key.where(sums.__contains__)
            records.keep(parts)
            key, series, whole = key.taken(parts).used(), series[parts], whole[parts]
    leading = next(iter(records.values.values()))
    known = ~np.isnan(leading)
    has_total = _any(series, whole & known)
    used = whole == has_total
    if dim == "age":
        overlapping, pair = _overlapping(key, series, used & known)
        if pair and not whole.any():
            raise InputError(
                f"{grid.source}: the ages {pair} overlap, so they cannot be added up. Choose the "
                "groups, with --where age=GROUP for each."
            )
        if pair:
            grid.guess("left out ages that overlap and have no total.")
            used &= ~overlapping
    else:
        used = _without_groups(records, key, series, used & known) | (used & ~known)
    if len(key.names) > 1:
        verb = "took the total over" if whole.any() else "added up over"
        grid.note(f"{verb} {key.heading or dim} ({listed(key.names, 4)}).")
    first = np.zeros(len(series), bool)
    first[np.unique(series, return_index=True)[1]] = True
    factor = np.ones(len(series))
    if not has_total.all() and (len(key.names) > 1 or dim == "month"):
        share = np.where(has_total, 1, _shares(records, dim, key, series, leading))
        scaled = (share < 1) & (share >= 0.5) & (partial == "scale" and dim == "month")
        short = (share < 1) & ~scaled
        if scaled.any():
            _note_partial(records, dim, first & scaled, "It was scaled up to a whole year.")
            factor[scaled] = 1 / share[scaled]
        dropped = short & (partial != "keep")
        if partial == "drop":
            dropped &= _any(series, ~known & ~whole)
        if (kept := short & ~dropped).any():
            _note_partial(records, dim, first & kept, "It counts only the parts that are there.")
        if dropped.any():
            _note_partial(records, dim, first & dropped, "It was left out.")
            factor[dropped] = np.nan
    for name, values in records.values.items():
        counted = used & ~np.isnan(values)
        total = np.bincount(series, np.where(counted, values, 0))
        total = np.where(np.bincount(series, counted) > 0, total, np.nan)
        records.values[name] = total[series] * factor
    records.keep(first)
