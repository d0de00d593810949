"""Labels of age to one list of groups, where years, places and sexes may each have their own."""

import math
from itertools import pairwise
from statistics import multimode
from typing import Literal, NamedTuple

import numpy as np

from ..._errors import InputError, listed
from .._countries import is_total
from .._options import check_cells
from ._labels import Key, is_unknown_age, parse_age
from ._records import Records

SLACK = 0.005
"""The share of a count that its parts may miss, or add, through rounding."""

Differing = Literal["pool", "spread", "finest"]

_OLDEST = 200


class _Groups(NamedTuple):
    """Age groups in order. A bare age, such as 7, ends where it starts."""

    starts: np.ndarray
    ends: np.ndarray

    def at(self, chosen: np.ndarray) -> "_Groups":
        return _Groups(self.starts[chosen], self.ends[chosen])

    def inside(self) -> np.ndarray:
        """Whether one group lies within another, as [outer, inner]."""
        starts, ends = self
        found = (starts >= starts[:, None]) & (starts < ends[:, None]) & (ends <= ends[:, None])
        return found & ~np.eye(len(starts), dtype=bool)

    def overlaps(self) -> np.ndarray:
        """The ages at which a group starts before the one below it has ended."""
        return self.starts[1:][(self.ends[:-1] > self.starts[1:]) | (np.diff(self.starts) == 0)]

    def widths(self) -> np.ndarray:
        """A bare age stands for the years up to the next one, unless rows are simply missing."""
        distinct = np.unique(self.starts)
        gaps = np.diff(distinct)
        usual = max(multimode(gaps.tolist()), default=1.0)
        implied = np.minimum(np.append(gaps, usual), usual)[np.searchsorted(distinct, self.starts)]
        return np.where(self.ends > self.starts, self.ends - self.starts, implied)

    def name(self, i: int) -> str:
        start, end = self.starts[i], self.ends[i]
        if end == math.inf:
            return f"{start:g}+"
        return f"{start:g}-{end - 1:g}" if end > start + 1 else f"{start:g}"


def _parsed(records: Records, counted: str) -> _Groups:
    """The groups that the labels stand for, without totals and unknown ages."""
    key = records.keys["age"]
    unknown = key.where(is_unknown_age)
    lost = np.nan_to_num(records.values.get(counted, np.zeros(len(unknown)))[unknown])
    # A population's totals over sexes and regions are still among its figures.
    if lost.any() and counted == "population":
        records.grid.note(f"left out those of unknown age, at most {lost.max():,.0f} in a count.")
    elif lost.any():
        records.grid.note(f"left out {lost.sum():,.0f} migrants of unknown age.")
    records.keep(~unknown & ~key.where(is_total))

    def bounds(name: str) -> tuple[float, float] | None:
        age = parse_age(name)
        return age and (age[0], age[1] or age[0])

    records.interpret("age", bounds, "an age, such as 7, 0-4 or 100+")
    groups = records.keys["age"].names
    # "0-5, 5-10" names exact bounds, where "0-4, 5-9" names completed years.
    closed = [group for group in groups if group[0] < group[1] < math.inf]
    exact = len(closed) > 1 and all(a[1] - 1 == b[0] for a, b in pairwise(closed))
    ends = [upper - (exact and upper > lower) for lower, upper in groups]
    return _Groups(np.array([lower for lower, _ in groups]), np.array(ends))


def _each_once(cells: np.ndarray, groups: _Groups, *, counts: bool) -> np.ndarray:
    """Which figures of [series, group] count everybody once, as finely as the series allows.

    A group is a sum of finer ones only where they have figures, and fill it or add up to it.
    """
    used, inside = ~np.isnan(cells), groups.inside()
    widths = np.minimum(groups.widths(), _OLDEST - groups.starts)
    for outer in sorted(np.flatnonzero(inside.any(axis=1)), key=widths.__getitem__):
        finer = used[:, inside[outer]]
        is_sum = finer.any(axis=1)
        if counts:
            gap = abs(np.where(finer, cells[:, inside[outer]], 0).sum(axis=1) - cells[:, outer])
            is_filled = finer @ widths[inside[outer]] >= widths[outer]
            is_sum &= is_filled | (gap <= SLACK * cells[:, outer])
        used[:, outer] &= ~is_sum
        used[:, inside[outer]] &= ~used[:, [outer]]
    return used


def _pool(records: Records, groups: _Groups, used: np.ndarray, *, by_year: bool) -> None:
    """Add up counts to the groups that all series share. Each year may keep its own open group."""
    codes, inside = records.keys["age"].codes, groups.inside()
    year = np.zeros(len(codes), int)
    if by_year and "year" in records.keys:
        year = records.keys["year"].codes
    in_use = np.zeros((year.max() + 1, len(inside)), bool)
    in_use[year[used], codes[used]] = True
    in_use |= in_use.any(axis=0) & np.isfinite(groups.ends)
    within = (inside | np.eye(len(inside), dtype=bool)) & in_use[:, :, None]
    widest = np.where(within, groups.widths()[:, None], 0).argmax(axis=1)
    target = np.where(within.any(axis=1), widest, np.arange(len(inside)))[year, codes]
    if (moved := used & (target != codes)).any():
        names = listed(map(groups.name, np.unique(target[moved])), 4)
        records.grid.guess(
            f"some of its series lack ages finer than {names}, so the others were added up to "
            "match. To keep their detail, read them on their own, with --where."
        )
    records.keys["age"] = Key(target, records.keys["age"].names)
    is_sum = (inside.sum(axis=1) > 0)[codes] & (target == codes) & ~in_use[year, codes]
    records.keep(used | ((target == codes) & ~is_sum))
    records.add_up_repeats()


def _spread(records: Records, groups: _Groups, used: np.ndarray, finest: np.ndarray) -> None:
    """Give the rate of a wide group to each of the finest groups within it."""
    codes, inside = records.keys["age"].codes, groups.inside() & finest
    series = records.groups([dim for dim in records.keys if dim != "age"])
    wide = np.flatnonzero(used & ~finest[codes])
    entry, group = np.nonzero(inside[codes[wide]])
    replaced = np.isin(series * len(finest) + codes, series[wide[entry]] * len(finest) + group)
    own = np.flatnonzero(finest[codes] & ~replaced)
    records.take(np.append(own, wide[entry]))
    records.keys["age"].codes = np.append(codes[own], group)
    if len(wide):
        names = listed(map(groups.name, np.unique(codes[wide])), 4)
        records.grid.note(f"where it has no finer ages than {names}, one rate serves for them all.")


def _reconcile(records: Records, groups: _Groups, counted: str, differing: Differing) -> None:
    """Leave entries whose groups do not lie within each other."""
    records.require_unique()
    codes, inside = records.keys["age"].codes, groups.inside()
    series = records.groups([dim for dim in records.keys if dim != "age"])
    series = np.unique(series, return_inverse=True)[1]
    check_cells(records.grid.source, (series.max() + 1) * len(inside))
    cells = np.full((series.max() + 1, len(inside)), np.nan)
    cells[series, codes] = records.values.get(counted, list(records.values.values())[-1])
    once = _each_once(cells, groups, counts=differing == "pool")
    used, in_use = once[series, codes], np.asarray(once.any(axis=0))
    if sums := np.count_nonzero((~np.isnan(cells) & ~once).any(axis=0) & inside.any(axis=1)):
        records.grid.note(f"left out {sums} age groups that are sums of finer ones.")
    if differing == "pool":
        _pool(records, groups, used, by_year=counted == "population")
        return
    finest = (inside & in_use).sum(axis=1) == 0
    finest &= ~inside[finest & in_use].any(axis=0) & (in_use | ~inside.any(axis=1))
    if len(groups.at(finest).overlaps()):
        finest = inside.sum(axis=1) == 0
    if differing == "spread":
        _spread(records, groups, used, finest)
        return
    if (lost := used & ~finest[codes]).any():
        names = listed(map(groups.name, np.unique(codes[lost])), 4)
        records.grid.guess(
            f"left out the ages {names} of {len(np.unique(series[lost])):,} series, since the "
            "others have finer groups. Read such a series on its own, with --where."
        )
    records.keep(finest[codes])


def age_bounds(records: Records, counted: str, differing: Differing) -> list[float]:
    """Turn the labels into lower bounds, and return the groups' widths.

    Where series differ in their groups, `differing` says what to do: "pool" counts into the groups
    that all share, "spread" a rate over the finer groups, or keep only the "finest".
    """
    groups = _parsed(records, counted)
    if groups.inside().any():
        _reconcile(records, groups, counted, differing)
    key = records.keys["age"]
    there = np.bincount(key.codes, minlength=len(key.names)) > 0
    # A lower open group is another year's, whose count ends there.
    is_open = there & np.isinf(groups.ends)
    is_open[np.flatnonzero(is_open)[-1:]] = False
    there &= ~(is_open & np.isin(groups.starts, groups.starts[there & ~is_open]))
    if differing == "pool" and len(tops := groups.starts[is_open]):
        records.grid.note(f"its years differ in their open age groups, down to {tops[0]:g}+.")
    groups = groups.at(there)
    if len(overlaps := groups.overlaps()):
        raise InputError(f"{records.grid.source}: two age groups overlap at {overlaps[0]:g}.")
    records.interpret("age", lambda group: int(group[0]) if group[0] % 1 == 0 else group[0], "")
    return groups.widths().tolist()
