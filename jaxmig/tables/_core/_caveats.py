"""Stocks that were carried forward or count citizens, and what flows remember of that.

The flows' attribute `citizens` lists the destinations whose stocks count citizens. `one_factor` has
entries such as "2020 UKR", for the periods in which most destinations' stocks were carried forward.
"""

import itertools
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..._axes import STOCK
from ..._notes import to_check
from ._align import as_square, labels_of, match
from ._types import Labelled

_SIZEABLE = 1000  # persons; rounding to whole ones then moves a factor by about 0.1%
_ONE_FACTOR = 1.005  # the largest factor over the smallest
_ORIGINS = 3  # fewer could agree by chance
_DESTINATIONS = 5  # of fewer, "most" says nothing about the source


class Period(NamedTuple):
    start: int
    end: int
    one_factor: list[Any]  # the destinations whose sizeable origins all change by one factor
    judged: int  # the destinations that have enough such origins to tell

    @property
    def carried_forward(self) -> bool:
        return self.judged >= _DESTINATIONS and 2 * len(self.one_factor) > self.judged

    def __str__(self) -> str:
        return f"{self.start}-{self.end}"


def one_factor_periods(stocks: Labelled, years: Collection[int] | None = None) -> list[Period]:
    """The periods that start in `years`, each with the destinations that were only scaled."""
    table = as_square("stocks", stocks, ("year", *STOCK), optional=("sex",)).sortby("year")
    if "sex" in table.dims:
        table = table.sel(sex="both") if "both" in table.indexes["sex"] else table.sum("sex")
    places = np.array(labels_of(table, "residence"), object)
    dated = zip(labels_of(table, "year"), table.to_numpy(), strict=True)
    periods = []
    for (start, before), (end, after) in itertools.pairwise(dated):
        if years is None or start in years:
            sizeable = (before >= _SIZEABLE) & ~np.eye(len(places), dtype=bool)
            factor = after / np.where(sizeable, before, 1)
            least = factor.min(0, where=sizeable, initial=np.inf)
            alike = factor.max(0, where=sizeable, initial=0) < _ONE_FACTOR * least
            judged = sizeable.sum(0) >= _ORIGINS
            periods.append(Period(start, end, places[alike & judged].tolist(), int(judged.sum())))
    return periods


def among(countries: Iterable[Any], labels: Iterable[Any]) -> list[Any]:
    """Those of `labels` that `countries` names."""
    labels = list(labels)
    return [labels[i] for i in dict.fromkeys(match(countries, labels)) if i is not None]


def citizens_check(countries: list[Any]) -> list[str]:
    template = (
        "The stocks of {countries} count foreign citizens, not the foreign-born. So naturalisation "
        "there looks like leaving, and foreigners' children who are born there like arriving."
    )
    return [to_check(template, countries=countries)] if countries else []


def one_factor_check(periods: Mapping[Any, list[str]]) -> list[str]:
    """The note on the countries that were asked about, each with its periods."""
    template = (
        "In {countries}, the stock from every sizeable origin changes by one factor. That is an "
        "assumption and not a count, so it says nothing of where migrants came from then."
    )
    named = [f"{country} ({', '.join(own)})" for country, own in periods.items() if own]
    return [to_check(template, countries=named)] if named else []


def carried_forward_check(period: str, destinations: str) -> str:
    return to_check(
        "The stocks of {period} were mostly carried forward, not counted: in {destinations}, every "
        "sizeable origin changes by one factor. Flows into those repeat the earlier mix of "
        "birthplaces, and miss new movements. Compare with the period before.",
        period=period,
        destinations=destinations,
    )


def flow_caveats(
    flows: xr.DataArray | xr.Dataset,
    ends: Mapping[int, int],
    countries: Iterable[Any],
    years: Collection[int] | None,
) -> list[str]:
    """The notes on the periods that start in `years`, and on `countries`."""
    carried: dict[str, list[str]] = {}
    for entry in flows.attrs.get("one_factor", ()):
        start, _, destination = entry.partition(" ")
        if int(start) in ends and (years is None or int(start) in years):
            carried.setdefault(f"{start}-{ends[int(start)]}", []).append(destination)
    notes = [carried_forward_check(k, f"{len(own)} destinations") for k, own in carried.items()]
    countries, periods = list(countries), {}
    for period, destinations in carried.items():
        for country in among(countries, destinations):
            periods.setdefault(country, []).append(period)
    citizens = among(countries, flows.attrs.get("citizens", ()))
    return notes + citizens_check(citizens) + one_factor_check(periods)
