"""Rates by birthplace, from the moves of earlier periods."""

from typing import NamedTuple

import numpy as np

from .._birthplace._rates import BirthplaceRates
from ._trend import Trend, median_slope, remembered, weighted_median


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """`top / bottom`, and zero where there is nobody."""
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1), 0.0)


def natives_of(stocks: np.ndarray) -> np.ndarray:
    """The diagonal of `[..., birthplace, residence]`, as a column."""
    return np.diagonal(stocks, axis1=-2, axis2=-1)[..., None]


def abroad_of(stocks: np.ndarray) -> np.ndarray:
    return stocks * ~np.eye(stocks.shape[-1], dtype=bool)


class PastMoves(NamedTuple):
    """Earlier periods. Tables are `[period, sex, birthplace, residence]`, and moves are yearly.

    There is one sex where the stocks have none. A place that a period lacks has zeros.
    """

    years: np.ndarray  # the first of each period, and the end of the last
    stocks: np.ndarray  # at each of those years, with the natives on the diagonal
    balanced: np.ndarray  # at each period's start, as adjusted for the estimate of its moves
    outward: np.ndarray  # natives, by where they go
    returning: np.ndarray  # by where they leave
    moving_on: np.ndarray  # likewise
    moved_on: np.ndarray  # by where they arrive
    death_rate: np.ndarray  # crude, `[period, sex, residence]`

    @property
    def exposed(self) -> np.ndarray:
        """Each group's mean size in a period, had it grown like its place of residence.

        Where the estimate had to enlarge a group, its moves are those of the enlarged one.
        """
        people = self.stocks.sum(-2, keepdims=True)
        start = np.maximum(self.stocks[:-1], abroad_of(self.balanced))
        return start * ratio(people[:-1] + people[1:], 2 * people[:-1])


def _rates(*tables: np.ndarray) -> BirthplaceRates:
    """From outward, returning and onward rates, and the places that onward movers choose."""
    outward, returning, onward, chosen = tables
    pull = ratio(chosen, chosen.sum(-1, keepdims=True))
    # Those who move on cannot choose where they are, so the other places share its pull.
    onward = onward / np.maximum(1 - pull, 0.1)
    return BirthplaceRates(*(np.moveaxis(x, -3, -1) for x in (outward, returning, onward, pull)))


def _typical(moves: np.ndarray, exposed: np.ndarray) -> np.ndarray:
    """Each birthplace's rate for its median person abroad, over all hosts and periods.

    A rate above the world's mean is a wave of returns or a gap in the stocks, and does not last.
    """

    def pooled(x: np.ndarray) -> np.ndarray:
        return np.moveaxis(x, 0, -2).reshape(*x.shape[1:3], -1)

    own = weighted_median(pooled(ratio(moves, exposed)), pooled(exposed))
    world = (moves.sum((0, 2, 3)) / np.maximum(exposed.sum((0, 2, 3)), 1))[:, None]
    return np.minimum(own, world)[..., None]


def last_rates(past: PastMoves) -> BirthplaceRates:
    """The last period's rates. A group that was not there has those typical of its birthplace."""
    exposed = past.exposed[-1:]
    abroad = abroad_of(exposed)
    leaving = (
        np.where(abroad[0] > 0, ratio(moves[-1], abroad[0]), _typical(moves[-1:], abroad))
        for moves in (past.returning, past.moving_on)
    )
    return _rates(ratio(past.outward[-1], natives_of(exposed[0])), *leaving, past.moved_on[-1])


def fitted_rates(
    past: PastMoves, trend: Trend, horizons: np.ndarray
) -> tuple[BirthplaceRates, float]:
    """Rates for these horizons, and the share of a group's past gains that goes on at first.

    The foreign-born return and move on at the rates typical of their birthplace. Natives leave for
    each place in the numbers that replace those who return from it, and add

    ```text
    share d gain + (1 − d) deaths,        d = trend.faded(horizon)
    ```

    where `gain` is the group's remembered outward less return moves, if positive. So a wave of
    migration fades, and in the long run each group is replenished. All are rates on the natives.
    """
    exposed = past.exposed
    abroad, natives = abroad_of(exposed), natives_of(exposed)
    gains = np.where(natives > 0, ratio(past.outward - past.returning, natives), np.nan)
    gained = remembered(gains, trend.memory).clip(0)
    diaspora = ratio(abroad_of(past.stocks[1:]), natives_of(past.stocks[1:]))
    dying = past.death_rate[:, :, None] * diaspora

    explained, explaining = [], []
    for last, later in zip(*np.triu_indices(len(gains), 1), strict=True):
        left, some = trend.faded(later - last - 1), gained[last] > 0
        rest = np.nan_to_num(gains[later]) - (1 - left) * dying[last]
        explained.append((natives[later] * rest)[some])
        explaining.append((natives[later] * left * gained[last])[some])
    share = trend.level
    if explained:
        share = float(np.clip(median_slope(*map(np.concatenate, (explained, explaining))), 0, 1))

    returning, onward = _typical(past.returning, abroad), _typical(past.moving_on, abroad)
    left = trend.faded(horizons)[:, None, None, None]
    outward = returning * diaspora[-1] + share * left * gained[-1] + (1 - left) * dying[-1]
    return _rates(outward, returning, onward, outward[0]), share
