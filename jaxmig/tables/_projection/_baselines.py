"""What a projection assumes of future migration, and how its result compares with the UN's."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..._errors import InputError, listed, worded
from ..._notes import to_check
from ...io import events_between, population_at
from ...projection import Trend, fit_trend
from .._core import align
from ._demography import Vital, held_constant, totals_of

BASELINES = ("history", "wpp", "last")
_FAR = 1.5
_EMPTY = 0.05


@dataclass(frozen=True)
class History:
    """Past net migration rates, `[period, region]`, in periods of `length` years up to `end`."""

    rates: np.ndarray
    length: float
    end: int
    trend: Trend

    @classmethod
    def fit(cls, rates: np.ndarray, length: float, end: int) -> "History":
        return cls(rates, length, end, fit_trend(rates))

    def horizons(self, years: np.ndarray) -> np.ndarray:
        """How many periods each step lies beyond the first that is not known."""
        return (((years[:-1] + years[1:]) / 2 - self.end) / self.length - 0.5).clip(0)

    def in_words(self) -> str:
        return (
            f"Each past period weighs {self.trend.memory:.0%} as much as the one after it. A "
            "region's gain or loss by migration fades, to "
            f"{float(self.trend.faded(np.array(25 / self.length))):.0%} of itself after 25 years."
        )


def _net(demography: xr.Dataset, regions: list[Any]) -> xr.DataArray | None:
    if "net_migration" not in demography.data_vars:
        return None
    net = align(
        "net_migration", demography["net_migration"], fill=np.nan, extra="ignore", region=regions
    )
    net = net.sum([dim for dim in net.dims if dim not in ("year0", "region")], skipna=False)
    return net.dropna("year0", how="all") if "year0" in net.dims else None


def _span(net: xr.DataArray) -> tuple[int, int]:
    first = np.sort(net["year0"].to_numpy())
    if "year1" in net.coords:
        return int(first[0]), int(net["year1"].max())
    return int(first[0]), int(first[-1] + (first[-1] - first[-2] if len(first) > 1 else 5))


def projected_net(demography: xr.Dataset, vital: Vital, notes: list[str]) -> np.ndarray:
    """The demography's own net migration in each step. Its last figures go on for ever."""
    net, years, step = _net(demography, vital.regions), vital.years, vital.step
    if net is None or not net.size or not _span(net)[0] <= years[0] < _span(net)[1]:
        raise InputError(
            f"The baseline wpp needs the UN's net migration from {years[0]} on, which the "
            "demography lacks. Add that table, or choose another baseline."
        )
    last = _span(net)[1]
    if years[-1] > last:
        notes.append(held_constant("net migration", last))
    ends = [min(int(end), last) for end in years[1:]]
    found = np.array([events_between(net, end - step, end, []).to_numpy() for end in ends])
    if lacking := [vital.regions[i] for i in np.flatnonzero(np.isnan(found).any(0))]:
        raise InputError(f"The baseline wpp needs net migration, which {listed(lacking)} lack.")
    if (excess := np.abs(found.sum(1)).max()) >= 1:
        share = (np.abs(found.sum(1)) / np.maximum(np.abs(found).sum(1), 1)).max()
        notes.append(
            f"The UN's net migration of these regions does not sum to zero, by up to {excess:,.0f} "
            f"in a step. Each net was changed by up to {share:.1%} so that it does."
        )
    return found


def far_from_wpp(
    demography: xr.Dataset, vital: Vital, ends: np.ndarray, baseline: str, label: str
) -> list[str]:
    """Notes on the regions that empty, or end far from the demography's own population."""
    start, year = vital.population.sum((1, 2)), int(vital.years[-1])
    option = worded("baseline=")
    follow = f"{option}wpp follows the UN's net migration."
    advice = {
        "last": f"{option}history lets the last period's crises fade, and {follow}",
        "history": follow,
        "wpp": "The UN's migrants have other ages there, or a quota or a path is at work. "
        f"{worded('schedule')} sets the ages.",
    }[baseline]
    found, empty = [], ends < _EMPTY * start
    said = {"label": label, "year": str(year), "advice": advice}
    if empty.any():
        names = [f"{vital.regions[i]} ({ends[i]:,.0f})" for i in np.argsort(-start) if empty[i]]
        text = "{label}By {year} these regions have nearly emptied: {names}. {advice}"
        found.append(to_check(text, names=names, **said))
    people = totals_of(demography)
    known = people["year"].to_numpy() if "year" in people.dims else []
    if len(known) and min(known) <= year <= max(known) and "last_estimate" in demography.attrs:
        theirs = population_at(totals_of(demography, vital.regions), year, []).to_numpy()
        far = ((ends > _FAR * theirs) | (ends < theirs / _FAR)) & ~empty
        names = [
            f"{vital.regions[i]} ({ends[i]:,.0f} against {theirs[i]:,.0f})"
            for i in np.argsort(-np.abs(ends - theirs))
            if far[i]
        ]
        if names:
            text = (
                "{label}In {year} these populations differ from WPP's medium variant by more than "
                "a factor of {factor}: {names}. {advice}"
            )
            found.append(to_check(text, names=names, factor=_FAR, **said))
    return found
