"""The forecast of a period's flows, on labelled tables."""

from collections.abc import Sequence
from itertools import compress, pairwise
from typing import Any

import numpy as np
import xarray as xr

from ... import calibration
from ..._axes import PAIR
from ..._errors import InputError, listed, naming
from .._core import (
    Labelled,
    Merges,
    align,
    ends_of,
    labels_of,
    notes_of,
    parts_of,
    select_period,
    shared_labels,
    to_dataset,
)
from .._flows._stocks import by_period, period_stocks


def _years(known: list[int], year0: int | None) -> list[int]:
    """The starts of the periods to learn from, and of the one to forecast."""
    past = [year for year in known if year0 is None or year < year0]
    if len(past) < 3:
        raise InputError(
            f"A forecast needs three earlier periods, and has {listed(past) or 'none'}."
        )
    years = [*past, 2 * past[-1] - past[-2] if year0 is None else year0]
    if len(set(np.diff(years))) > 1:
        raise InputError(f"The periods must have one length, but start in {listed(years, 40)}.")
    return years


def _scores(result: xr.Dataset, observed: np.ndarray, previous: np.ndarray) -> dict[str, Any]:
    moves = ~np.eye(len(observed), dtype=bool) & ~np.isnan(observed)
    inside = (result["lower"].to_numpy() <= observed) & (observed <= result["upper"].to_numpy())
    return {
        "observed": (PAIR, np.where(moves, observed, np.nan)),
        "error": np.abs(result["flows"].to_numpy() - observed)[moves].mean(),
        "persistence_error": np.abs(previous - observed)[moves].mean(),
        "coverage": ("level", inside[:, moves].mean(1)),
    }


def forecast_flows(
    flows: Labelled,
    stocks: Labelled,
    demography: xr.Dataset,
    *,
    year0: int | None = None,
    levels: Sequence[float] = (0.8, 0.95),
    merge: Merges | None = None,
) -> xr.Dataset:
    """Forecast a period from what was known at its start; see `jaxmig.calibration.forecast_flows`.

    Args:
        flows: A flow table by `year0`, of everybody or of one sex.
        stocks: With `demography` and `merge`, as in `period_stocks`.
        year0: The start of the period to forecast. Default: the one after the last. No flow from
            then on, and no later stock or population, enters the forecast.
        levels: The intervals' nominal coverages.

    Returns:
        `flows`, with `lower` and `upper` by level; `coefficient` by term; and the mean absolute
        errors `backtest` and `backtest_persistence`. Where `flows` has the period, also `observed`,
        the mean absolute `error`, `persistence_error` and the intervals' `coverage`.
    """
    table = by_period("flows", flows, square=True).sortby("year0")
    years, notes = _years(labels_of(table, "year0"), year0), notes_of(table, stocks)
    past, ends, step = table.sel(year0=years[:-1]), ends_of(table), years[1] - years[0]
    if odd := [
        f"{year}-{ends[year]}" for year in years[:-1] if ends.get(year, year + step) != year + step
    ]:
        raise InputError(
            f"A forecast learns from periods of one length, here {step} years, unlike "
            f"{listed(odd)}. Choose an earlier `year0`."
        )
    end, sex = ends.get(years[-1], years[-1] + step), parts_of(table).get("sex")
    if (scale := (end - years[-1]) / step) != 1:
        notes.append(f"Scaled the forecast from {step} years to those of {years[-1]}-{end}.")
    periods = [
        period_stocks(stocks, demography, *span, sex=sex, merge=merge) for span in pairwise(years)
    ]
    last = select_period(past, years[-2])
    notes += notes_of(last, periods[-1])
    places = shared_labels(notes, flows=last["origin"], stocks=periods[-1]["residence"])

    def on_places(array: xr.DataArray) -> np.ndarray:
        labels: dict[str, Any] = dict.fromkeys(map(str, array.dims[-2:]), places)
        return align("stocks", array, fill=0.0, extra="ignore", **labels).to_numpy()

    tables = [*(period["start"] for period in periods), periods[-1]["end"]]
    history = np.where(np.eye(len(places), dtype=bool), 0, on_places(past))
    with naming(period=years, origin=places, destination=places):
        found = calibration.forecast_flows(
            history, np.stack(list(map(on_places, tables))), levels=levels
        )
    candidates = [
        " + ".join(compress(calibration.Forecast.terms, included))
        for included in calibration.Forecast.candidates
    ]
    notes.append(f"The backtest chose the terms {candidates[int(found.chosen)]}.")
    result = to_dataset(
        {
            "flows": (PAIR, scale * found.flows),
            "lower": (("level", *PAIR), scale * found.lower),
            "upper": (("level", *PAIR), scale * found.upper),
            "coefficient": ("term", found.coefficients),
            "backtest": (("candidate", "period"), found.backtest),
            "backtest_persistence": ("period", found.persistence),
        },
        {
            **dict.fromkeys(PAIR, places),
            "year0": years[-1],
            "year1": end,
            **parts_of(table),
            "level": list(levels),
            "term": list(calibration.Forecast.terms),
            "candidate": candidates,
            "period": years[2:-1],
        },
        converged=found.converged,
        notes=notes,
    )
    if years[-1] not in labels_of(table, "year0"):
        return result
    return result.assign(
        _scores(result, on_places(table.sel(year0=years[-1])), scale * history[-1])
    )
