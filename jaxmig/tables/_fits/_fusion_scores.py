"""How well held-out reports are predicted, beside simple rivals."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ._fusion_reports import Reports

ESTIMATES = ("fused", "pseudo_bayes", "rival")
_RESAMPLES = 2000
_ENOUGH = 0.6  # of a period's years: three of five


def accuracy(estimate: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    """The mean absolute error, the correlation, and that of `log(1 + flow)`."""
    with np.errstate(all="ignore"):
        return {
            "mean_absolute_error": np.abs(estimate - truth).mean(),
            "correlation": np.corrcoef(estimate, truth)[0, 1],
            "log_correlation": np.corrcoef(np.log1p([estimate, truth]))[0, 1],
        }


def _gain(own: np.ndarray, other: np.ndarray, clusters: np.ndarray) -> dict[str, float]:
    """The share of the other's absolute error that is saved, with a 95% cluster bootstrap."""
    _, codes = np.unique(clusters, return_inverse=True)
    sums = np.stack([np.bincount(codes, own), np.bincount(codes, other)], -1)
    rng, count = np.random.default_rng(0), len(sums)
    totals = np.array([sums[rng.integers(count, size=count)].sum(0) for _ in range(_RESAMPLES)])
    with np.errstate(all="ignore"):
        lower, upper = np.quantile(1 - totals[:, 0] / totals[:, 1], [0.025, 0.975])
        return {"gain": 1 - own.sum() / other.sum(), "gain_lower": lower, "gain_upper": upper}


def held_out_scores(
    held_out: Mapping[str, Any], standard: np.ndarray, reports: Reports, levels: Sequence[float]
) -> xr.DataArray:
    """Scores by `held_out`, `estimate` and `measure`, of reports that cover most of a period."""
    names = ["count", "mean_absolute_error", "correlation", "log_correlation"]
    names += ["gain", "gain_lower", "gain_upper", *(f"coverage_{100 * x:g}" for x in levels)]
    scores = np.full((len(held_out), len(ESTIMATES), len(names)), np.nan)
    for rows, (scheme, found) in zip(scores, held_out.items(), strict=True):
        cells = ~np.isnan(found.flows)
        whole = cells & (reports.coverage[: 2 if scheme == "other_end" else 1] >= _ENOUGH).all(0)
        cells = whole if whole.sum() > 1 else cells
        truth, (_, origin, destination) = reports.counts[0][cells], np.nonzero(cells)
        # What was held out together is resampled together: a pair of places, or a reporter.
        one, other = np.sort([origin, destination], axis=0)
        clusters = one * cells.shape[-1] + other
        if scheme == "reporters":
            clusters = origin if reports.sources[0] == "origin" else destination
        guesses = found.flows[cells], standard[cells], found.rival[cells]
        for row, guess in zip(rows, guesses, strict=True):
            row[:4] = len(truth), *accuracy(guess, truth).values()
            if guess is not guesses[0]:
                row[4:7] = [*_gain(abs(guesses[0] - truth), abs(guess - truth), clusters).values()]
        rows[0, 7:] = ((found.lower[:, cells] <= truth) & (truth <= found.upper[:, cells])).mean(1)
    return xr.DataArray(
        scores, {"held_out": list(held_out), "estimate": list(ESTIMATES), "measure": names}
    )
