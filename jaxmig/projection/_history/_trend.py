"""Net migration rates that revert to a place's own level, and the errors of that forecast."""

from typing import NamedTuple

import numpy as np

_NEUTRAL = np.full(4, 0.5)
_PULL = 0.02  # towards `_NEUTRAL`; it settles what two or three periods leave open
_POOLED = 0.25  # the share of the volatility that is typical of its size that every place gets
_TRIMMED = 0.01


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

    def draw(
        self, rates: np.ndarray, sizes: np.ndarray, periods: int, count: int, seed: int
    ) -> np.ndarray:
        """Paths of errors, `[count, periods, region]`, for places whose populations are `sizes`.

        Each is `carry` times the one before, plus one of the past errors one period ahead, of
        either sign, scaled from the volatility of its own place and time to that of this place.
        """
        volatility = _volatility(rates, sizes, self.memory)
        errors = self.errors(rates) / volatility[:-1, None]
        pool = np.abs(errors[:, 0][~np.isnan(errors[:, 0])])
        pool = np.minimum(pool, np.quantile(pool, 1 - _TRIMMED))
        carry = self.persistence
        if len(rates) > 2:
            first, second = errors[:, 0].ravel(), errors[:, 1].ravel()
            both = ~np.isnan(first + second)
            carry = np.clip(median_slope(second[both], first[both]), 0, 0.95)
        rng, shape = np.random.default_rng(seed), (count, periods, rates.shape[1])
        paths = rng.choice(np.concatenate([pool, -pool]), shape) * volatility[-1]
        for period in range(1, periods):
            paths[:, period] += carry * paths[:, period - 1]
        # No path is drawn further from the forecast than any place has ever been from zero.
        widest = np.nanmax(np.abs(rates))
        return paths.clip(-widest, widest)


def _volatility(rates: np.ndarray, sizes: np.ndarray, memory: float) -> np.ndarray:
    """The size of a place's rates and of their changes, as known at the end of each period."""
    changes = np.abs(np.diff(rates, axis=0, prepend=0))
    own = remembered(changes + np.abs(rates) / 2, np.sqrt(memory))
    # Rates vary less in larger places, as a power of the population that is fitted here.
    logs, calm = np.log(np.maximum(sizes, 1)), np.log(np.maximum(own[-1], 1e-12))
    logs -= np.median(logs)
    power = np.clip(median_slope(calm - np.median(calm), logs), -0.5, 0)
    typical = np.median(own, axis=1, keepdims=True) * np.exp(power * logs)
    return np.maximum(own + _POOLED * typical, 1e-12)


def weighted_median(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Along the last axis; zero where there is no weight."""
    order = np.argsort(values, axis=-1)
    running = np.take_along_axis(weights, order, -1).cumsum(-1)
    middle = (running < running[..., -1:] / 2).sum(-1, keepdims=True)
    found = np.take_along_axis(values, np.take_along_axis(order, middle, -1), -1)[..., 0]
    return np.where(running[..., -1] > 0, found, 0)


def median_slope(y: np.ndarray, x: np.ndarray) -> float:
    """The b with the least sum of |y − b x|."""
    used = x != 0
    return float(weighted_median(y[used] / x[used], np.abs(x[used]))) if used.any() else 0.0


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
