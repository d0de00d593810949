"""From stocks of several years to the population and the baseline of a projection by birthplace."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ... import projection
from ..._axes import PAIR, SEXES, STOCK
from ..._errors import InputError, JaxmigError, listed, naming, wording
from ..._notes import dated, routine, to_check
from ...flows import flows_from_stocks
from .._core import SUCCESSORS, Labelled, Merges, labels_of, match, merge_labels, notes_of
from .._flows._stocks import as_stocks, final_targets, one_sex, period_stocks
from ._demography import Vital, age_width, population_on, variable, vital_rates
from ._paths import rates_by_age

_STAY = 5  # the years by which a second move comes after the first
_ADULT = 15
_MOST_UNKNOWN = 0.99  # of those who are not of a known foreign birthplace; some must be natives
_UNKNOWN_STAY = "stay foreign-born in the projection, under the birthplace XXX, and do not move"


@dataclass(frozen=True)
class Counted:
    """The stocks up to a projection's start, with the demography of their years."""

    table: xr.DataArray
    events: xr.Dataset
    merge: Merges | None
    regions: list[Any]  # the places of the last period

    @property
    def merges(self) -> dict[str, str]:
        """With the countries that stand in the stocks as the state that they were part of."""
        parts = {part: x for x, parts in SUCCESSORS.items() if x in self.regions for part in parts}
        return final_targets(self.merge or {}) | parts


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


def read_counted(
    stocks: Labelled, demography: xr.Dataset, start: int, merge: Merges | None, notes: list[str]
) -> Counted:
    """Check the stocks and find their places, which takes little time."""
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
    period = f"{years[-2]}-{years[-1]}"
    try:
        with wording({"count as natives of where they live": _UNKNOWN_STAY}):
            last = period_stocks(table, events, years[-2], years[-1], merge=merge)
    except JaxmigError as failure:
        raise type(failure)(f"{period}: {failure}") from None
    notes += dated({period: notes_of(last)})
    return Counted(table.sel(year=years), events, merge, labels_of(last, "residence"))


def _on_regions(values: np.ndarray, places: list[Any], regions: list[Any]) -> np.ndarray:
    """An array on `places` along every axis, with zeros for the regions that those lack."""
    index = np.array([len(places) if i is None else i for i in match(regions, places)])
    return np.pad(values, (0, 1))[np.ix_(*[index] * values.ndim)]


def _one_period(counted: Counted, first: int, last: int, sex: str | None) -> dict[str, np.ndarray]:
    """Stocks and yearly moves, estimated as by `jaxmig flows`."""
    given = period_stocks(counted.table, counted.events, first, last, sex=sex, merge=counted.merge)
    places, years = labels_of(given, "residence"), last - first
    start, end, births, deaths = (given[k].to_numpy() for k in ("start", "end", "births", "deaths"))
    with naming(**dict.fromkeys((*STOCK, *PAIR), places)):
        found = flows_from_stocks(start, end, births, deaths)
    assert found.account is not None
    tables = {name: np.asarray(x) / years for name, x in projection.moves_of(found).items()}
    tables |= {"start": start, "end": end, "balanced": np.asarray(found.account.start)}
    tables["death_rate"] = deaths / np.maximum(start.sum(0), 1) / years
    return {name: _on_regions(x, places, counted.regions) for name, x in tables.items()}


def _of_unknown_birthplace(counted: Counted, years: list[int], sex: str | None) -> np.ndarray:
    """Each region's foreign-born who were born in none of the regions, `[year, residence]`."""
    table = merge_labels(one_sex(counted.table, sex).sel(year=years), counted.merges, STOCK)
    known = {i for i in match(counted.regions, table["birthplace"]) if i is not None}
    others = table.drop_isel(birthplace=sorted(known)).sum("birthplace")
    places = labels_of(others, "residence")
    return np.array([_on_regions(x, places, counted.regions) for x in others.to_numpy()])


def past_moves(counted: Counted, notes: list[str]) -> projection.PastMoves:
    """Estimate the moves of every period of the stocks."""
    years, table = labels_of(counted.table, "year"), counted.table
    by_sex = "sex" in table.dims and set(SEXES) <= set(labels_of(table, "sex"))
    sexes, periods = SEXES if by_sex else (None,), []
    for first, last in reversed(list(itertools.pairwise(years))):
        try:
            periods.insert(0, [_one_period(counted, first, last, sex) for sex in sexes])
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
    arrays: dict[str, Any] = {
        k: np.array([[one[k] for one in period] for period in periods]) for k in periods[0][0]
    }
    stocks: Any = np.concatenate([arrays.pop("start"), arrays.pop("end")[-1:]])
    # The estimates count those of unknown birthplace as natives. From here on they are apart.
    home = np.arange(len(counted.regions))
    unknown: Any = np.stack([_of_unknown_birthplace(counted, years, sex) for sex in sexes], 1)
    unknown = np.minimum(unknown, _MOST_UNKNOWN * stocks[..., home, home])
    stocks[..., home, home] -= unknown
    notes.append(
        f"Estimated the moves of {years[0]}-{years[-1]} from the stocks, by the pseudo-Bayes "
        "method (da_pb_closed)"
        + (", for each sex." if by_sex else ". Migrants have the sexes of their origin.")
    )
    return projection.PastMoves(tuple(years), stocks, unknown, **arrays)


def _later(first: np.ndarray, ages: np.ndarray) -> np.ndarray:
    """The schedule of second moves, from that of first ones."""
    earlier = np.where(ages < _ADULT, ages, np.maximum(ages - _STAY, _ADULT - _STAY))
    return _at_ages(first, ages, earlier)


def _at_ages(values: np.ndarray, ages: np.ndarray, new: np.ndarray) -> np.ndarray:
    return values @ np.array([np.interp(new, ages, unit) for unit in np.eye(len(ages))])


def _returns(
    demography: xr.Dataset,
    past: projection.PastMoves,
    vital: Vital,
    schedules: tuple[np.ndarray, np.ndarray],
) -> np.ndarray:
    """Each host's ages of return, from its cohorts in the years of the stocks, if known."""
    people, first = variable(demography, "population"), past.years[0]
    width, own = age_width(people), people["age"].to_numpy()
    known = [year for year in labels_of(people, "year") if first <= year <= vital.years[0]]
    years = np.arange(max(known, default=first), first - 1, -width)[::-1]
    if len(years) < 2 or not set(years) <= set(known):
        return schedules[1]
    try:
        survival = vital_rates(demography, vital.regions, years, []).survival
    except InputError:
        return schedules[1]
    populations = np.array([population_on(demography, vital.regions, y, own, []) for y in years])
    middles = (own + width / 2, vital.ages + vital.step / 2)
    outward, later = (_at_ages(x, *middles[::-1]) for x in schedules)
    fitted = projection.return_ages(populations, survival, (outward, later), past, years)
    return _at_ages(fitted, *middles)


def _at_start(past: projection.PastMoves, vital: Vital, notes: list[str]) -> np.ndarray:
    """The last stocks as shares of the population at the start, `[birthplace, residence, sex]`."""
    stocks, unknown = np.asarray(past.stocks[-1]), np.asarray(past.unknown[-1])
    stocks = stocks + np.eye(stocks.shape[-1]) * (stocks.sum(1, keepdims=True) == 0)
    if unknown.any():
        stocks = np.concatenate([stocks, unknown[:, None]], axis=1)
    if (year := past.years[-1]) != vital.years[0]:
        notes.append(
            f"The last stocks before the start are of {year}, so each birthplace has the same "
            f"share of a population in {vital.years[0]} as it had then."
        )
    stocks = np.moveaxis(stocks, 0, -1)
    return stocks / stocks.sum(0) * vital.population.sum(-1)


def by_birthplace(
    demography: xr.Dataset,
    past: projection.PastMoves,
    vital: Vital,
    name: str,
    shared: dict[str, Any],
    notes: list[str],
) -> tuple[np.ndarray, projection.Baseline]:
    """The stocks by age at the start, and the baseline. `shared` is fields of any `Baseline`."""
    first, start = rates_by_age(shared["schedule"], vital), int(vital.years[0])
    later = _later(first, vital.ages)
    returning: Any = _returns(demography, past, vital, (first, later))
    with naming(**dict.fromkeys(STOCK, vital.regions)):
        known = (_at_start(past, vital, notes), vital.population, vital.survival[0], first)
        stocks = projection.ages_of_stocks(*known, past, start, vital.step, name != "last")
    notes.append(
        routine(
            "The stocks have no ages. Those of each group of foreign-born are modelled from its "
            "past arrivals, and fitted to the ages of the population."
        )
    )
    shared = shared | {"return_schedule": returning, "onward_schedule": later}
    if name == "last":
        rates = projection.last_rates(past, stocks, returning, later)
        return stocks, projection.RateBaseline(rates=rates, **shared)
    notes.append(
        f"Fitted the rates of migration to the years before {start}. Each group's own past gains "
        "and losses fade, and give way to those that its size and the world's migration suggest."
    )
    return stocks, projection.HistoryBaseline(
        parameters=projection.HistoryParameters(), past=past, **shared
    )
