"""What a table of stocks cannot tell, and where the flows from it are not to be trusted."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..._errors import InputError, worded
from ..._notes import finding, routine, to_check
from .._core import (
    Labelled,
    Period,
    among,
    carried_forward_check,
    citizens_check,
    ends_of,
    flow_caveats,
    labels_of,
    match,
    one_factor_check,
    one_factor_periods,
)
from ._stocks import as_stocks, one_sex

_LARGE = 0.001  # the share of all moves from which a corridor is worth naming
_LARGE_FOR_ONE = 0.02  # the same, of one country's moves
_LEAST = 1000  # persons, however small the world


def _of_type(stocks: Labelled, letter: str, unless: str = "") -> list[Any]:
    """The destinations with this letter in the UN's "Data type"."""
    types = getattr(stocks, "coords", {}).get("data_type")
    if types is None or types.ndim != 1:
        return []
    letters = {place: str(kind).split() for place, kind in types.to_series().items()}
    return [place for place, own in letters.items() if letter in own and unless not in own]


def _sudan(table: xr.DataArray, periods: list[Period], merged: bool) -> list[str]:
    """The UN counts nobody between the two Sudans while they were one state."""
    north, south = match(["SDN", "SSD"], labels_of(table, "residence"))
    if merged or north is None or south is None:
        return []
    between = table.to_numpy()[:, south, north] + table.to_numpy()[:, north, south]
    years = np.array(labels_of(table, "year"))
    united = years[(years < 2011) & (between == 0)].tolist()
    if not (united and between.any()) or all(period.start > united[-1] for period in periods):
        return []
    return [
        to_check(
            f"Sudan's stocks include South Sudan until {united[-1]}, though the demography has "
            "them apart. So both countries' flows are wrong up to the next date. For those "
            f"periods, join SSD to SDN with {worded('`merge`')}."
        )
    ]


def _carried_forward(periods: list[Period]) -> list[str]:
    return [
        carried_forward_check(str(one), f"{len(one.one_factor)} of {one.judged} destinations")
        for one in periods
        if one.carried_forward
    ]


def caveats(
    table: Labelled, countries: Iterable[Any] = (), years: Sequence[int] | None = None
) -> list[str]:
    """What a reader should know of the stocks behind a result for some countries, as notes.

    They name each period in which most destinations' stocks were carried forward by one factor.
    Of `countries`, they name those whose own stocks were, those that count citizens, add refugees
    or are imputed, and the two Sudans before they parted.

    Args:
        table: Stocks, as from `jaxmig.io.read_stocks`, or flows that were estimated from them.
        countries: Those that were asked about. Labels that the table lacks are passed over.
        years: The first years of the periods that are used. Default: all.
    """
    countries = [countries] if isinstance(countries, str) else list(countries)
    if isinstance(table, xr.DataArray | xr.Dataset) and "year" not in table.dims:
        return flow_caveats(table, ends_of(table), countries, years)
    if "year0" in getattr(table, "columns", ()):
        raise InputError("`table` is a data frame of flows. Read its file with `io.read_flows`.")
    return stock_caveats(table, countries, years)


def stock_caveats(
    stocks: Labelled, countries: list[Any], years: Sequence[int] | None, merged: Iterable[Any] = ()
) -> list[str]:
    table = one_sex(as_stocks(stocks), None)
    periods, asked = (
        one_factor_periods(table, years),
        among(countries, labels_of(table, "residence")),
    )
    notes = _carried_forward(periods) + citizens_check(among(asked, _of_type(stocks, "C", "B")))
    notes += one_factor_check(
        {place: [str(one) for one in periods if place in one.one_factor] for place in asked}
    )
    if imputed := among(asked, _of_type(stocks, "I")):
        template = "The UN has no count of the migrants in {countries}, and imputed them."
        notes.append(to_check(template, countries=imputed))
    if hosts := among(asked, _of_type(stocks, "R")):
        notes.append(finding("The stocks of {countries} have refugees added.", countries=hosts))
    if among(["SDN", "SSD"], asked):
        notes += _sudan(table, periods, bool(among(["SDN", "SSD"], merged)))
    return notes


def world_caveats(
    stocks: Labelled, years: Sequence[int], merged: Iterable[Any]
) -> tuple[list[str], dict[str, list[str]]]:
    """The notes on an estimate for all countries, and the attributes that `flow_caveats` reads."""
    table = one_sex(as_stocks(stocks), None)
    periods, citizens = one_factor_periods(table, years), _of_type(stocks, "C", "B")
    notes = _carried_forward(periods) + _sudan(table, periods, bool(among(["SDN", "SSD"], merged)))
    notes += [
        routine(f"{one}: every sizeable origin changes by one factor in {{at}}.", at=one.one_factor)
        for one in periods
        if one.carried_forward
    ]
    if citizens:
        hosted = table.isel(year=-1).sel(residence=citizens).sum("birthplace").to_series()
        notes.append(
            finding(
                "The stocks of {count} destinations count foreign citizens, not the foreign-born, "
                "so naturalisation there looks like leaving: {largest}.",
                count=len(citizens),
                largest=hosted.sort_values(ascending=False).index.tolist(),
            )
        )
    marks = {
        "citizens": [str(place) for place in citizens],
        "one_factor": [
            f"{p.start} {x}" for p in periods if p.carried_forward for x in p.one_factor
        ],
    }
    return notes, {name: entries for name, entries in marks.items() if entries}


def doubtful_corridors(
    closed: np.ndarray, opened: np.ndarray, places: list[Any], period: str, of: int | None = None
) -> dict[str, float]:
    """The large corridors that differ more than twofold between the balances, with their gaps.

    With `of`, they are among those into and out of the place at that position.
    """
    counted, share = np.ones_like(closed, bool), _LARGE
    if of is not None:
        own = np.arange(len(places)) == of
        counted, share = own[:, None] | own, _LARGE_FOR_ONE
    larger, smaller = np.maximum(closed, opened), np.minimum(closed, opened)
    least = max(share * closed[counted].sum(), _LEAST)
    found = {}
    for i, j in np.argwhere(counted & (larger >= least) & (larger > 2 * smaller)):
        figures = f"{closed[i, j]:,.0f} against {opened[i, j]:,.0f}"
        found[f"{places[i]} to {places[j]} in {period} ({figures})"] = larger[i, j] - smaller[i, j]
    return found


def balance_check(method: str, corridors: Mapping[str, float]) -> list[str]:
    template = (
        "The closed balance bends the stocks to the demography's net migration. Some large flows "
        "of {method} are over twice or under half those of the open balance, and may be artefacts: "
        "{corridors}."
    )
    largest = sorted(corridors, key=lambda corridor: -corridors[corridor])
    return [to_check(template, method=method, corridors=largest)] if largest else []
