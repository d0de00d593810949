"""What rates by age must be like: for each person, without gaps, and with an end to life."""

import math
import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import xarray as xr

from ..._errors import InputError
from .._countries import fold
from .._layout._records import Records
from .._options import ReadOptions

_BASES = {
    r"p(er|or|our).100.?000": 100_000,
    r"(per|por|pour|je).(1.?000|thousand|mille|mil\b)|‰": 1000,
    r"%|per.?cent": 100,
}
_HIGHEST = {"death_rate": 3, "fertility": 1, "survival": 3}
_LOWEST_MEDIAN_SURVIVAL = 0.2
# From this age so few are left that a true rate can be 0, 6 or not defined.
_VERY_OLD = 95


def per_person(records: Records, name: str, heading: str, options: ReadOptions) -> None:
    """Divide rates whose heading says "per 1000" or the like."""
    base = next((base for words, base in _BASES.items() if re.search(words, fold(heading))), None)
    if base and options.get("scale") is None:
        records.grid.note(f"divided the rates by {base:,}, as their heading says.")
        records.values[name] = records.values[name] / base


def refuse_gaps(records: Records, name: str, groups: Sequence[tuple[float, float | None]]) -> None:
    """Refuse an empty rate in a series that has others. `groups` are the bounds in the labels."""
    starts = records.keys["age"].names
    ages = np.array(starts)[records.keys["age"].codes]
    series = records.groups([dim for dim in records.keys if dim != "age"])
    for column, values in records.values.items():
        empty = np.isnan(values) & (np.bincount(series, ~np.isnan(values)) > 0)[series]
        # The newborn have no survival ratio of their own.
        empty &= (ages < _VERY_OLD) & ((ages > 0) | (name != "survival"))
        if empty.any():
            cell = records.describe(int(empty.argmax()))
            raise InputError(
                f"{records.at(column, empty)}: the figure for {cell} is missing. An empty rate is "
                "not zero: fill it in, with 0 if that is meant."
            )
    ends = {start: min(e for s, e in groups if s == start and e) for start, end in groups if end}
    for start, following in pairwise(starts):
        if ends.get(start, math.inf) < following:
            raise InputError(
                f"{records.grid.source} has no row for the ages from {ends[start]:g} to "
                f"{following - 1:g}. A missing rate is not zero: add it, with 0 if that is meant."
            )
    if name == "death_rate" and (end := ends.get(starts[-1], math.inf)) < _VERY_OLD:
        records.grid.guess(
            f"its ages end at {end - 1:g}, and the last rate was taken for all who are older. If "
            "the table was cut short, complete it."
        )


def _cell(rates: xr.DataArray, wrong: np.ndarray) -> str:
    cell = rates[tuple(np.argwhere(wrong)[0])]
    return ", ".join(f"{dim} {cell[dim].item()}" for dim in rates.dims)


def _carried_up(cells: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """For each age, the last usable figure at or below it."""
    latest = np.maximum.accumulate(np.where(usable, np.arange(cells.shape[-1]), 0), axis=-1)
    return np.take_along_axis(cells, latest, -1)


def _with_deaths_at_the_end(rates: xr.DataArray, source: str, notes: list[str]) -> xr.DataArray:
    cells, ages = rates.to_numpy(), rates["age"].to_numpy()
    is_positive = cells > 0
    after_last = np.cumsum(is_positive[..., ::-1], axis=-1)[..., ::-1] == 0
    lacking = (np.isnan(cells) | after_last) & (ages >= _VERY_OLD)
    lacking &= (is_positive & (ages >= _VERY_OLD - 10)).any(axis=-1, keepdims=True)
    if lacking.any():
        cells = np.where(lacking, _carried_up(cells, is_positive), cells)
        notes.append(
            f"{source}: where the oldest ages have no deaths or no rate, as at "
            f"{_cell(rates, lacking)}, the last rate above zero was carried on."
        )
    # One rate for all ages is no life table, and may be zero to leave deaths out.
    if len(ages) > 1 and (immortal := (cells == 0) & (ages == ages[-1])).any():
        raise InputError(
            f"{source}: the death rate of the open group {ages[-1]:g}+ is 0 "
            f"({_cell(rates, immortal)}), so nobody in it would ever die. Give it a rate above "
            "zero, or join it to the group below."
        )
    return rates.copy(data=cells)


def checked_rates(rates: xr.DataArray, name: str, source: str, notes: list[str]) -> xr.DataArray:
    """The rates, unless they cannot be for each person, or a series lacks an age between others."""
    if (highest := float(rates.where(rates["age"] < _VERY_OLD).max())) > _HIGHEST[name]:
        raise InputError(
            f"{source} has a rate of {highest:g}. Give events for each person in a year, not for "
            "each 1,000. Rates for each 1,000 are converted by jaxmig read with --scale 0.001."
        )
    if name == "survival" and (median := float(rates.median())) < _LOWEST_MEDIAN_SURVIVAL:
        raise InputError(
            f"{source} has a median of {median:.2g}, like death rates. A survival ratio is the "
            "share that stays alive, which is near 1 at most ages."
        )
    rates = _with_deaths_at_the_end(rates, source, notes) if name == "death_rate" else rates
    known = rates.notnull().to_numpy()
    below, above = np.cumsum(known, axis=-1) > 0, np.cumsum(known[..., ::-1], -1)[..., ::-1] > 0
    if (gap := ~known & below & above).any():
        raise InputError(
            f"{source} has no rate for {_cell(rates, gap)}. A missing rate is not zero: add it, "
            "with 0 if that is meant."
        )
    return rates


def close_life_table(rates: xr.DataArray, open_age: int) -> xr.DataArray:
    """Death rates with one group from `open_age` on: the life table's deaths over its years."""
    if rates["age"].max() <= open_age:
        return rates
    ages = np.union1d(rates["age"], [open_age])
    rates = rates.reindex(age=ages, method="ffill")
    old = ages[ages >= open_age]
    expectancy = 1 / rates.sel(age=old[-1], drop=True)
    for age, width in zip(old[-2::-1], np.diff(old)[::-1], strict=True):
        rate = rates.sel(age=age, drop=True)
        surviving = np.exp(-rate * width)
        lived = ((1 - surviving) / rate).where(rate != 0, width)
        # Where a series has no rates above this age, its own is that of the open group.
        expectancy = (lived + surviving * expectancy).fillna(1 / rate)
    closed = rates.sel(age=ages <= open_age)
    return closed.where(closed["age"] < open_age, 1 / expectancy)
