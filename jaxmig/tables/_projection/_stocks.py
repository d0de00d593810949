"""From stocks of several years to the population and the rates of a projection by birthplace."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ... import projection
from ..._axes import PAIR, SEXES, STOCK
from ..._errors import InputError, JaxmigError, listed, naming
from ..._notes import dated, routine, to_check
from ...flows import flows_from_stocks
from .._core import SUCCESSORS, Labelled, Merges, labels_of, match, notes_of
from .._flows._stocks import as_stocks, period_stocks
from ._baselines import Baseline, History, earlier_net_rates, projected_net
from ._demography import Vital, age_width, population_on, variable, vital_rates

_STAY = 5  # the years by which a second move comes after the first
_ADULT = 15


@dataclass(frozen=True)
class Past:
    """The periods of the stocks up to a projection's start, on the places of the last."""

    regions: list[Any]
    moves: projection.PastMoves

    @property
    def reunions(self) -> dict[str, str]:
        """The countries that stand in the stocks as the state that they were part of."""
        return {part: x for x, parts in SUCCESSORS.items() if x in self.regions for part in parts}

    @property
    def length(self) -> int:
        return int(np.median(np.diff(self.moves.years)))


def _events(demography: xr.Dataset) -> xr.Dataset:
    """The past totals that `period_stocks` takes, for the countries that can be projected."""
    people = variable(demography, "population")
    if "year" not in people.dims or not {"births", "deaths"} <= set(demography.data_vars):
        raise InputError(
            "Stocks need the population, births and deaths of their own years, as World Population "
            "Prospects has them. With a population and rates of your own, give flows."
        )
    totals = people.sum("age", skipna=False)
    found = demography[["births", "deaths"]].assign(population=totals)
    known = totals.notnull().all("sex").any("year")
    found = found.isel(region=(known & demography.coords.get("is_country", True)).to_numpy())
    spare = [name for name in found.coords if name not in (*found.dims, "year1")]
    return found.drop_vars(spare).transpose(..., "sex", "region")


def _one_period(given: xr.Dataset, regions: list[Any]) -> dict[str, np.ndarray]:
    """Stocks and yearly moves, estimated as by `jaxmig flows` and put on `regions`."""
    places, years = labels_of(given, "residence"), int(given["year1"] - given["year0"])
    start, end, births, deaths = (given[k].to_numpy() for k in ("start", "end", "births", "deaths"))
    with naming(**dict.fromkeys((*STOCK, *PAIR), places)):
        found = flows_from_stocks(start, end, births, deaths)
    assert found.account is not None
    outward, returning, stayers = map(np.asarray, (found.outward, found.returning, found.stayers))
    left, came = (np.asarray(x) - stayers for x in (found.account.start, found.account.end))
    abroad = ~np.eye(len(places), dtype=bool)
    # The differences of large numbers leave specks where nobody moved.
    onward = (np.where(abroad & (x > 1e-6), x, 0) for x in (left - returning.T, came - outward))
    tables = {"outward": outward, "returning": returning.T}
    tables |= dict(zip(("moving_on", "moved_on"), onward, strict=True))
    tables = {name: table / years for name, table in tables.items()} | {"start": start, "end": end}
    tables["balanced"] = np.asarray(found.account.start)
    index = np.array([len(places) if i is None else i for i in match(regions, places)])
    people = np.maximum(start.sum(0), 1)
    return {name: np.pad(x, (0, 1))[np.ix_(index, index)] for name, x in tables.items()} | {
        "death_rate": np.append(deaths / people / years, 0)[index]
    }


def read_past(
    stocks: Labelled,
    demography: xr.Dataset,
    start: int,
    merge: Merges | None,
    notes: list[str],
) -> Past:
    """Estimate the moves of every period of the stocks that has ended by `start`."""
    table, events = as_stocks(stocks), _events(demography)
    every = labels_of(table, "year")
    years = [year for year in every if year <= start]
    if len(years) < 2:
        raise InputError(
            f"A projection from {start} needs the stocks of two years up to then, but they are of "
            f"{listed(every, 40)}. Start later."
        )
    known = labels_of(table, "sex") if "sex" in table.dims else [table.coords.get("sex", "both")]
    if not set(SEXES) <= set(map(str, np.array(known))) and "both" not in np.array(known):
        raise InputError("The stocks are of one sex only, but a projection moves everybody.")
    sexes = SEXES if len(known) > 1 and set(SEXES) <= set(known) else (None,)
    regions, periods = [], []
    for first, last in reversed(list(itertools.pairwise(years))):
        try:
            given = [period_stocks(table, events, first, last, sex=s, merge=merge) for s in sexes]
            if not regions:
                whole = period_stocks(table, events, first, last, merge=merge)
                regions = labels_of(whole, "residence")
                notes += dated({f"{first}-{last}": notes_of(whole)})
            periods.insert(0, [_one_period(one, regions) for one in given])
        except JaxmigError as failure:
            if not periods:
                raise type(failure)(f"{first}-{last}: {failure}") from None
            notes.append(
                to_check(
                    f"Left out the stocks before {last}, since the moves of {first}-{last} cannot "
                    f"be estimated. {failure}"
                )
            )
            break
    years = years[-len(periods) - 1 :]
    arrays = {
        k: np.array([[one[k] for one in period] for period in periods]) for k in periods[0][0]
    }
    levels = np.concatenate([arrays.pop("start"), arrays.pop("end")[-1:]])
    notes.append(
        f"Estimated the moves of {years[0]}-{years[-1]} from the stocks, by the pseudo-Bayes "
        "method (da_pb_closed)"
        + (", for each sex." if len(sexes) > 1 else ". Migrants have the sexes of their origin.")
    )
    return Past(regions, projection.PastMoves(np.array(years), levels, **arrays))


def _later(first: np.ndarray, ages: np.ndarray) -> np.ndarray:
    """The schedule of second moves, from that of first ones."""
    earlier = np.where(ages < _ADULT, ages, np.maximum(ages - _STAY, _ADULT - _STAY))
    return _at_ages(first, ages, earlier)


def _at_ages(values: np.ndarray, ages: np.ndarray, new: np.ndarray) -> np.ndarray:
    return values @ np.array([np.interp(new, ages, unit) for unit in np.eye(len(ages))])


def _returns(
    demography: xr.Dataset, past: Past, vital: Vital, schedules: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    """Each host's ages of return, from its cohorts in the years of the stocks, if known."""
    people, first = variable(demography, "population"), past.moves.years[0]
    width, own = age_width(people), people["age"].to_numpy()
    known = [year for year in labels_of(people, "year") if first <= year <= vital.years[0]]
    years = np.arange(max(known, default=first), first - 1, -width)[::-1]
    if len(years) < 2 or not set(years) <= set(known):
        return schedules[1]
    try:
        survival = vital_rates(demography, past.regions, years, []).survival
    except InputError:
        return schedules[1]
    populations = np.array([population_on(demography, past.regions, y, own, []) for y in years])
    middles = (own + width / 2, vital.ages + vital.step / 2)
    outward, later = (_at_ages(x, *middles[::-1]) for x in schedules)
    fitted = projection.return_ages(populations, survival, (outward, later), past.moves, years)
    return _at_ages(fitted, *middles)


def _at_start(past: Past, vital: Vital, notes: list[str]) -> np.ndarray:
    """The last stocks as shares of the population at the start, `[birthplace, residence, sex]`."""
    stocks = np.moveaxis(past.moves.stocks[-1], 0, -1)
    stocks = stocks + np.eye(len(stocks))[..., None] * (stocks.sum(0) == 0)
    if (year := past.moves.years[-1]) != vital.years[0]:
        notes.append(
            f"The last stocks before the start are of {year}, so each birthplace has the same "
            f"share of a population in {vital.years[0]} as it had then."
        )
    return stocks / stocks.sum(0) * vital.population.sum(-1)


def by_birthplace(
    demography: xr.Dataset, past: Past, vital: Vital, first: np.ndarray, name: str, notes: list[str]
) -> tuple[dict[str, Any], Baseline]:
    """The arguments of `project_by_birthplace` that the stocks give, and the baseline.

    `first` is the schedule of outward moves, `[region, sex, age]`.
    """
    start, moves, history = int(vital.years[0]), past.moves, None
    rates = projection.last_rates(moves)
    nets = earlier_net_rates(demography, past.regions, start, past.length)
    if nets is None and len(moves.years) > 2:
        gains = (moves.outward + moves.moved_on - moves.returning - moves.moving_on).sum(1)
        people = moves.stocks[:-1].sum((1, 2))
        nets = (gains.sum(1) - gains.sum(2)) / np.where(people > 0, people, np.nan)
    if nets is None and name == "history":
        raise InputError("The baseline history needs two periods before the start. Choose last.")
    if nets is not None and name != "last":
        history = History.fit(nets, past.length, start)
        rates, share = projection.fitted_rates(moves, history.trend, history.horizons(vital.years))
        notes.append(
            f"Fitted the rates of migration to the years before {start}. At first, each country "
            f"gains {share:.0%} as many people from each birthplace as it did in the past. "
            + history.in_words()
        )

    later = _later(first, vital.ages)
    returning = _returns(demography, past, vital, (first, later))
    with naming(**dict.fromkeys(STOCK, past.regions)):
        stocks = projection.ages_of_stocks(
            _at_start(past, vital, notes),
            vital.population,
            vital.survival[0],
            first,
            moves,
            start,
            vital.step,
        )
    notes.append(
        routine(
            "The stocks have no ages. Those of each group of foreign-born are modelled from its "
            "past arrivals, and fitted to the ages of the population."
        )
    )
    arguments = {
        "stocks": stocks,
        "rates": projection.standardised(rates, stocks, returning, later),
        "return_schedule": returning,
        "onward_schedule": later,
    }
    target = {"net": projected_net(demography, vital, notes)} if name == "wpp" else {}
    return arguments, Baseline(name, target, history)
