"""Totals that are known by their figures, whatever they are called.

A label is a total if its figure is the sum of others' in every series that has it. Three round
numbers can add up by chance, so the evidence is weighed: it is the number of digits that agree.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._errors import listed
from .._countries import are_countries, counts_twice, is_total, lookup
from ._labels import Key, parse_sex
from ._records import Records

_CERTAIN, _SUSPECT = 3.0, 1.5  # digits
_NEAR = 0.02  # the share of a total that may be of unlisted places or of suppressed cells
_MOST_LABELS = 5000


class _Verdict(NamedTuple):
    digits: float
    is_exact: bool


class _Figures:
    """The figures of one dimension, series by series."""

    def __init__(self, records: Records, key: Key, others: Sequence[str]) -> None:
        self.names, self.codes, self.series = key.names, key.codes, records.groups(others)
        values = next(iter(records.values.values()))
        self.known = np.isfinite(values)
        self.values = np.where(self.known, values, 0)
        self.sizes = np.bincount(self.codes, self.values, len(key.names))

    def _by_series(self, weights: np.ndarray) -> np.ndarray:
        return np.bincount(self.series, weights)

    def halves(self) -> np.ndarray:
        """The labels that have about half of the series that they are in, as a total has."""
        around = np.bincount(
            self.codes, self._by_series(self.values)[self.series] * self.known, len(self.names)
        )
        return np.flatnonzero((self.sizes > 0) & (abs(around - 2 * self.sizes) <= 0.5 * self.sizes))

    def weigh(self, label: int, parts: np.ndarray) -> _Verdict:
        """The evidence that a label is the sum of these others."""
        own, part = self.codes == label, np.isin(self.codes, parts)
        there = self._by_series(own & self.known) > 0
        whole, total = (self._by_series(self.values * chosen)[there] for chosen in (own, part))
        count = self._by_series(part & (self.values > 0))[there]
        lacking = self._by_series(part & ~self.known)[there] > 0
        gap = abs(whole - total)
        # How round a series is shows in its own figures or, for one part alone, in all of them.
        shown = own | part if len(parts) > 1 else self.known
        thousandths = np.round(1000 * self.values[shown].clip(0, 1e15)).astype(np.int64)
        steps = np.zeros(len(there), np.int64)
        np.gcd.at(steps, self.series[shown], thousandths)
        unit = np.maximum(steps[there], 1) / 1000
        rounding = np.minimum(np.gcd.reduce(steps) / 1000 * (count + 1) / 2, _NEAR * whole)
        rounding += 1e-9 * whole
        is_open = lacking & (whole - total > rounding)
        is_exact = bool((gap <= rounding)[~is_open].all())
        telling = ~is_open & (count >= min(len(parts), 2)) & (whole > 0)
        if not telling.any() or gap[~is_open].sum() > _NEAR * whole[~is_open].sum():
            return _Verdict(0, False)
        # Beside one large part, only the others can show that the label is more than its like.
        largest = np.zeros(len(there))
        np.maximum.at(largest, self.series[part], self.values[part])
        rest = total - largest[there] * (len(parts) > 1)
        digits = np.log10(np.maximum(rest / np.maximum(unit, 4 * gap), 0.1))[telling] + 0.8
        digits = digits[np.unique(whole[telling], return_index=True)[1]].clip(0)
        # Series that are all in one proportion repeat a single coincidence.
        first = self.codes == parts[self.sizes[parts].argmax()]
        shares = self._by_series(self.values * first)[there][telling] / whole[telling]
        if np.ptp(shares) < 0.005 or (not is_exact and np.count_nonzero(digits > 1.5) < 3):
            digits = digits.max(keepdims=True).clip(0, np.inf if is_exact else _SUSPECT)
        return _Verdict(digits.sum() + 0.5 * min(count.max() - 2, 2), is_exact)

    def runs(self, candidates: set[int], left: list[int]) -> list[int]:
        """The labels that are the sum of a run of those after them in `left`, as regions are."""
        found, alone, below = [], [], []
        for label in left[::-1]:
            sums = np.cumsum(self.sizes[below[::-1]]) if label in candidates else np.zeros(0)
            close = np.flatnonzero(abs(sums - self.sizes[label]) <= 1e-3 * self.sizes[label])
            parts = np.array(below[::-1][: close[-1] + 1] if len(close) else [], int)
            verdict = self.weigh(label, parts) if len(parts) else _Verdict(0, False)
            if verdict.is_exact and verdict.digits >= _CERTAIN + np.log10(len(left)):
                (found if len(parts) > 1 else alone).append(label)
            else:
                below.append(label)
        # Two equal neighbours are a region and its one part only in a table that has regions.
        return found and found + alone


def sums_among(records: Records, key: Key, others: Sequence[str]) -> list[str]:
    """The labels of `key` that are sums of others. A doubtful one gets a note instead."""
    names = key.names
    if not 2 < len(names) <= _MOST_LABELS or (all(map(lookup, names)) and are_countries(names)):
        return []
    countries = set(filter(None, map(lookup, names))) if are_countries(names) else set()
    candidates = {
        i
        for i, name in enumerate(names)
        if not (countries and (lookup(name) or counts_twice(name, countries)))
    }
    if not candidates:
        return []
    figures = _Figures(records, key, others)
    left: list[int] = pd.unique(key.codes).tolist()
    nested = (
        [] if countries else max((figures.runs(candidates, x) for x in (left, left[::-1])), key=len)
    )
    if nested:
        figures.values = np.where(np.isin(figures.codes, nested), 0, figures.values)
        figures.sizes[nested] = 0
    found = [names[i] for i in nested]
    for label in (int(i) for i in figures.halves() if i in candidates):
        parts = np.array([i for i in left if i != label and i not in nested])
        verdict = figures.weigh(label, parts) if len(parts) > 1 else _Verdict(0, False)
        if verdict.digits >= _CERTAIN:
            if not verdict.is_exact:
                records.grid.guess(
                    f'took "{names[label]}" as a total, since it is nearly the sum of the others. '
                    "If it is not, give --keep-labels."
                )
            return [*found, names[label]]
        if verdict.digits >= _SUSPECT and verdict.is_exact:
            records.grid.guess(
                f'the figures of "{names[label]}" are the others\' sum, which may be chance. '
                "If it is their total, name it Total."
            )
    return found


def drop_sums(records: Records, dims: Sequence[str]) -> list[str]:
    """Leave out, and return, the places that are sums of others. `dims` share one list."""
    found: list[str] = []
    for dim in dims:
        others = [other for other in records.keys if other != dim]
        sums = sums_among(records, records.keys[dim], others)
        if not sums and len(dims) > 1:
            sums = _sums_of_movers(records, dims, dim, others)
        if sums:
            found += sums
            for side in dims:
                key = records.keys[side]
                records.keys[side] = key.renamed([None if x in sums else x for x in key.names])
            records.keep(np.logical_and.reduce([records.keys[side].codes >= 0 for side in dims]))
    if found:
        records.grid.note(f"left out {listed(found, 6)}, whose figures are sums of the others'.")
    return found


def _sums_of_movers(
    records: Records, pair: Sequence[str], dim: str, others: Sequence[str]
) -> list[str]:
    """`sums_among` for a table whose totals leave out the stayers on its diagonal."""
    name, values = next(iter(records.values.items()))
    stayers = records.keys[pair[0]].codes == records.keys[pair[1]].codes
    if not np.nansum(values[stayers]):
        return []
    movers = records.only(name)
    movers.keep(~stayers | stayers.all())
    return sums_among(movers, movers.keys[dim], others)


def adds_up(records: Records, dim: str) -> bool:
    """Whether the file has a total along `dim`, and all the other labels together make it."""
    key = records.keys[dim].used()
    totals = [i for i, name in enumerate(key.names) if is_total(name) or name == "W"]
    if len(totals) != 1 or len(key.names) < 3:
        return False
    figures = _Figures(records, key, [other for other in records.keys if other != dim])
    verdict = figures.weigh(totals[0], np.delete(np.arange(len(key.names)), totals))
    return verdict.is_exact and verdict.digits > 0


def interpret_usual(records: Records) -> None:
    """Interpret the years and the sexes, where there are any. The sexes may be numbered."""
    if "sex" in records.keys and not all(map(parse_sex, (key := records.keys["sex"].used()).names)):
        # Those of unknown sex are never nearly as many as the women and men together.
        sizes = np.bincount(key.codes, np.nan_to_num(next(iter(records.values.values()))))
        is_both = (sizes > 0.42 * sizes.sum()) & (len(sizes) > 2) & records.are_counts
        names = [
            "both" if both and x.isdecimal() and x not in ("1", "2") else x
            for x, both in zip(key.names, is_both, strict=True)
        ]
        if {"1", "2"} <= set(names) and all(x.isdecimal() or parse_sex(x) for x in names):
            rest = "unknown" if records.are_counts else "both"
            names = [{"1": "male", "2": "female"}.get(x) or parse_sex(x) or rest for x in names]
            records.grid.guess(
                "took the sex 1 as male and 2 as female, as ISO 5218 has them. If they are not, "
                "write their names."
            )
        records.keys["sex"] = key.renamed(names)
    records.interpret_usual()
