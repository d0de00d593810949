"""Net migration rates that revert to a place's own level, for the baseline history from flows."""

from typing import NamedTuple

import numpy as np

_NEUTRAL = np.full(4, 0.5)
_PULL = 0.02  # towards `_NEUTRAL`; it settles what two or three periods leave open


def remembered(series: np.ndarray, memory: float) -> np.ndarray:
    """For each period, the mean up to it, in which a period counts `memory` times the next.

    Missing values are passed over, and the mean of none is zero.
    """
    known = ~np.isnan(series)
    lags = np.arange(len(series))[:, None] - np.arange(len(series))
    weights = np.where(lags >= 0, memory ** np.abs(lags), 0.0)
    total, count = (np.tensordot(weights, x, 1) for x in (np.where(known, series, 0), known))
    return total / np.where(count > 0, count, 1)


class Trend(NamedTuple):
    """h periods after the first one that is forecast, a place's net rate is

    ```text
    level (1 + h)^-fading m + persistence^(1 + h) (last − m)
    ```

    where m is its `remembered` rate. Compare Azose and Raftery (2015), whose level does not fade.
    """

    memory: float
    level: float
    fading: float
    persistence: float

    def faded(self, horizons: np.ndarray | np.integer) -> np.ndarray:
        """What is left of a remembered imbalance, relative to the first period."""
        return np.asarray((1.0 + horizons) ** -self.fading)

    def forecasts(self, rates: np.ndarray, horizons: np.ndarray) -> np.ndarray:
        """`[last period known, horizon, region]`, from rates `[period, region]`."""
        mean = remembered(rates, self.memory)[:, None]
        recent = np.nan_to_num(rates[:, None] - mean)
        ahead = horizons[:, None]
        return self.level * self.faded(ahead) * mean + self.persistence ** (1 + ahead) * recent

    def errors(self, rates: np.ndarray) -> np.ndarray:
        """The errors of every forecast that can be checked, laid out as `forecasts`; else NaN."""
        steps = np.arange(len(rates) - 1)
        later = np.concatenate([rates, np.full_like(rates, np.nan)])[1 + steps[:, None] + steps]
        known = np.where(np.isnan(rates[:-1, None]), np.nan, later)
        return known - self.forecasts(rates[:-1], steps)


def fit_trend(rates: np.ndarray) -> Trend:
    """The trend with the least absolute error from every earlier start, over every horizon.

    `rates` is `[period, region]`, with two periods or more and NaN where unknown.
    """
    from scipy.optimize import minimize

    scale = np.nanmean(np.abs(rates)) or 1.0

    def loss(parameters: np.ndarray) -> float:
        error = np.nanmean(np.abs(Trend(*parameters).errors(rates))) / scale
        return float(error + _PULL * np.square(parameters - _NEUTRAL).sum() / len(rates))

    bounds = [(0.05, 1), (0, 1), (0, 2), (0, 0.95)]
    options = {"xatol": 1e-3, "fatol": 1e-7}
    best = minimize(loss, _NEUTRAL, method="Nelder-Mead", bounds=bounds, options=options)
    return Trend(*best.x.tolist())
