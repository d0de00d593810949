"""The forecast of a period's flows, on labelled tables."""

from collections.abc import Mapping, Sequence
from itertools import compress, pairwise
from typing import Any

import numpy as np
import xarray as xr

from ... import calibration
from ..._errors import InputError, naming
from ...calibration._forecast import CANDIDATES, TERMS
from ...io._options import listed
from .._core._align import align, as_square, labels_of, notes_of, select_period, shared_labels
from .._core._quotas import PAIR
from .._flows._stocks import period_stocks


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
    flows: Any,
    stocks: Any,
    demography: xr.Dataset,
    *,
    year0: int | None = None,
    levels: Sequence[float] = (0.8, 0.95),
    merge: Mapping[Any, Any] | None = None,
) -> xr.Dataset:
    """Forecast a period from what was known at its start; see `jaxmig.calibration.forecast_flows`.

    Args:
        flows: Persons by `year0`, origin and destination.
        stocks: With `demography` and `merge`, as in `period_stocks`.
        year0: The start of the period to forecast. Default: the one after the last. No flow from
            then on, and no later stock or population, enters the forecast.
        levels: The intervals' nominal coverages.

    Returns:
        `flows`, with `lower` and `upper` by level; `coefficient` by term; and the mean absolute
        errors `backtest` and `backtest_persistence`. Where `flows` has the period, also `observed`,
        the mean absolute `error`, `persistence_error` and the intervals' `coverage`.
    """
    table = as_square("flows", flows, ("year0", *PAIR)).sortby("year0").astype(float)
    years, notes = _years(labels_of(table, "year0"), year0), notes_of(table, stocks)
    past = table.sel(year0=years[:-1])
    periods = [period_stocks(stocks, demography, *span, merge=merge) for span in pairwise(years)]
    last = select_period(past, years[-2])
    notes += [note for note in notes_of(last, periods[-1]) if note not in notes]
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
    candidates = [" + ".join(compress(TERMS, included)) for included in CANDIDATES]
    notes.append(f"The backtest chose the terms {candidates[int(found.chosen)]}.")
    result = xr.Dataset(
        {
            "flows": (PAIR, np.array(found.flows)),
            "lower": (("level", *PAIR), np.array(found.lower)),
            "upper": (("level", *PAIR), np.array(found.upper)),
            "coefficient": ("term", np.array(found.coefficients)),
            "backtest": (("candidate", "period"), np.array(found.backtest)),
            "backtest_persistence": ("period", np.array(found.persistence)),
        },
        {
            **dict.fromkeys(PAIR, places),
            "year0": years[-1],
            "level": list(levels),
            "term": list(TERMS),
            "candidate": candidates,
            "period": years[2:-1],
        },
        {"notes": notes},
    )
    if years[-1] not in labels_of(table, "year0"):
        return result
    return result.assign(_scores(result, on_places(table.sel(year0=years[-1])), history[-1]))
