"""Predictions of reports that the model was not shown, beside those of simple rivals."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ._model import FOLDS, Fold, estimate, fit, owners, reporter_folds
from ._pairs import Pairs


class HeldOut(NamedTuple):
    """Predictions of the first source's reports, and NaN where none was held out."""

    flows: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    rival: np.ndarray


def _factors(
    groups: np.ndarray, top: np.ndarray, bottom: np.ndarray, used: np.ndarray
) -> np.ndarray:
    """For each cell, its group's ratio of sums over the `used` cells, or else the overall one."""
    tops, bottoms = (np.bincount(groups.ravel(), (x * used).ravel()) for x in (top, bottom))
    overall = tops.sum() / bottoms.sum() if bottoms.any() else 1.0
    return np.divide(tops, bottoms, np.full(len(tops), overall), where=bottoms > 0)[groups]


def _rival(scheme: str, pairs: Pairs, training: np.ndarray) -> np.ndarray:
    """Pseudo-Bayes rescaled, as a whole or by reporter; or the other end's figure, rescaled."""
    reported, used, owner = (x[:, :, 0] for x in (pairs.reported, training, owners(pairs)))
    if scheme != "other_end":
        groups = owner if scheme == "pairs" else np.zeros_like(owner)
        return pairs.standard * _factors(groups, reported, pairs.standard, used)
    guess, used = pairs.reported[:, :, 1], used & training[:, :, 1]
    for groups in (owners(pairs)[:, :, 1], owner) * 20:
        guess = guess * _factors(groups, reported, guess, used)
    return guess


def _pair_folds(pairs: Pairs) -> dict[str, list[Fold]]:
    first, used = pairs.first, pairs.share > 0

    def dealt(wanted: np.ndarray, hidden: np.ndarray) -> list[Fold]:
        some = wanted.any((1, 2, 3), keepdims=True)
        turn = np.where(some, some.cumsum(0) % FOLDS, -1)
        folds = [Fold(used & ~(hidden & (turn == k)), wanted & (turn == k)) for k in range(FOLDS)]
        return [fold for fold in folds if fold.held.any() and (fold.training & first).any()]

    folds = {"pairs": dealt(first, used)}
    if set(pairs.sides[:2]) == {"origin", "destination"}:
        folds["other_end"] = dealt(first & used[:, :, 1:2], first)
    return folds


def validate(
    pairs: Pairs, levels: np.ndarray, advance: Callable[[int], None]
) -> dict[str, HeldOut]:
    """For each way of holding reports out, values `[pair, direction, period]`, then any levels.

    Every choice is made anew within each fold. `advance(total)` follows each of `total` fits.
    """
    schemes = {"reporters": reporter_folds(pairs), **_pair_folds(pairs)}
    results = {}
    for scheme, folds in schemes.items():
        for fold in folds:
            model = fit(pairs, fold.training, strangers=scheme == "reporters")
            found = estimate(model, pairs.keeping(fold.training), levels)
            found = (*found, _rival(scheme, pairs, fold.training))
            blank = HeldOut(*(np.full_like(values, np.nan) for values in found))
            held = fold.held[:, :, 0]
            for whole, values in zip(results.setdefault(scheme, blank), found, strict=True):
                whole[held] = values[held]
            advance(sum(map(len, schemes.values())))
    return results
