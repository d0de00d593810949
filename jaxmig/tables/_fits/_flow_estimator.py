"""The estimator of flows from stocks, calibrated to reports and scored on held-out countries."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr

from ... import calibration
from ..._axes import PAIR, SPLITS, STOCK
from ..._batching import Progress
from ..._errors import InputError, listed, naming
from ..._notes import to_check
from ...flows import flows_from_stocks
from .._core import (
    Covariates,
    Labelled,
    Merges,
    Terms,
    align,
    as_array,
    as_flows,
    axes_of,
    ends_of,
    labels_of,
    notes_of,
    parts_of,
    require_alike,
    to_dataset,
)
from .._flows._stocks import as_stocks, by_period, period_stocks
from ._fusion_scores import accuracy
from ._terms import Design, choose_terms, describe_cells, design, gather, lacking_values, same_place

CELLS = ("year0", *PAIR)


def reports_by_period(
    reports: Labelled, starts: Sequence[int], *, width: int = 5, at_least: int = 3
) -> xr.DataArray:
    """Yearly flows as flows of periods: `width` times the mean of the years that were reported.

    Args:
        reports: Persons by `year0`, origin and destination, and NaN where there is no report.
        starts: The first year of each period.
        width: The periods' length in years.
        at_least: A corridor with fewer reported years in a period is NaN.
    """
    yearly = as_flows("reports", reports, keep=SPLITS, square=False, fill=None).astype(float)
    if "year0" not in yearly.dims or any(b - a != 1 for a, b in ends_of(yearly).items()):
        raise InputError("`reports` must be by year0, for periods of one year.")
    yearly = yearly.drop_vars("year1", errors="ignore")
    if not 1 <= at_least <= width or not len(starts):
        raise InputError("Give at least one start, and `at_least` from 1 to `width`.")
    spans = [yearly.reindex(year0=range(start, start + width)) for start in starts]
    totals = [
        width * span.sum("year0", min_count=at_least) / span.count("year0").clip(1)
        for span in spans
    ]
    dates = {"year0": list(starts), "year1": ("year0", np.add(starts, width))}
    joined = xr.concat(totals, "year0").transpose("year0", ...)
    return joined.assign_coords(dates).assign_attrs(yearly.attrs)


def score_flows(estimate: Labelled, reported: Labelled) -> xr.DataArray:
    """The mean absolute error, the correlation and that of `log(1 + flow)`, by `measure`.

    They are taken over the moves between two places that both tables have a value for.
    """
    truth = as_flows("reported", reported, square=False, fill=None)
    guess = as_flows("estimate", estimate, square=False, fill=None)
    require_alike(estimate=guess, reported=truth)
    on = axes_of(truth)
    guess = align(
        "estimate", as_array("estimate", guess, list(on)), fill=np.nan, extra="ignore", **on
    )
    x, y = guess.to_numpy(), truth.to_numpy()
    both = ~np.isnan(x + y) & ~same_place(on)
    if both.sum() < 2:
        raise InputError("`estimate` and `reported` have fewer than two flows in common.")
    x, y = x[both], y[both]
    scores = accuracy(x, y)
    return xr.DataArray(
        [*scores.values()], {"measure": list(scores), "count": both.sum()}, "measure"
    )


def _covariates(covariates: Any, terms: Any, places: list[Any], notes: list[str]) -> Design:
    on: dict[str, Any] = dict.fromkeys(PAIR, places)
    variables = gather(covariates)
    moves = ~np.eye(len(places), dtype=bool)
    found = design(choose_terms(terms, variables, notes), variables, on, moves, notes=notes)
    missing: Any = lacking_values(found, moves)
    if missing.any():
        where = describe_cells(missing.any(-1), moves, on)
        note = f"Took the median for the terms that {missing.any(-1).sum():,} pairs lack: {where}."
        notes.append(to_check(note))
    return found._replace(
        values=np.where(missing, np.nanmedian(found.values[moves], 0), found.values)
    )


def _errors(flows: Any, reported: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The summed absolute errors in these cells: of the flows, and of their logarithms."""
    pair = np.array([np.asarray(flows)[cells], reported[cells]])
    return np.abs([pair[0] - pair[1], np.log1p(pair[0]) - np.log1p(pair[1])]).sum(1)


def _cross_validate(
    fit: Callable[..., Any],
    reported: np.ndarray,
    standard: np.ndarray,
    folds: list[np.ndarray],
    penalties: Sequence[float],
    progress: Progress | None,
) -> tuple[list[Any], list[float]]:
    """A fit without each fold and then one on them all, each with a penalty from its own folds."""
    count, everything = len(folds), np.any(folds, 0)
    # errors[p, a, b] is that in fold b of the fit without folds a and b; a = count leaves all in.
    errors = np.zeros((len(penalties), count + 1, count, 2))
    left_out = [*combinations(range(count + 1), 2)] if len(penalties) > 1 else []
    total = len(left_out) + count + 1
    training = [*(everything & ~fold for fold in folds), everything]
    for done, (a, b) in enumerate(left_out, 1):
        inner = None
        for p, penalty in enumerate(penalties):
            inner = fit(mask=training[a] & training[b], penalty=penalty, init=inner)
            errors[p, b, a] = _errors(inner.flows, reported, folds[a])
            if b < count:
                errors[p, a, b] = _errors(inner.flows, reported, folds[b])
        if progress:
            progress(done, total)
    fits, chosen = [], []
    for a, cells in enumerate(training):
        relative = (errors[:, a].sum(1) / _errors(standard, reported, cells)).sum(-1)
        chosen.append(penalties[int(np.argmin(relative))])
        fits.append(fit(mask=cells, penalty=chosen[-1]))
        if progress:
            progress(len(left_out) + a + 1, total)
    return fits, chosen


def calibrate_flows(
    stocks: Labelled,
    demography: xr.Dataset,
    reported: Labelled,
    covariates: Covariates,
    terms: Terms | None = None,
    *,
    folds: int = 5,
    penalties: Sequence[float] = (0.1, 0.01, 0.001),
    merge: Merges | None = None,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Calibrate flows from stocks to reports; see `jaxmig.calibration.calibrate_flows`.

    The reporting countries, which are the destinations, are dealt in turn into folds. Each fold is
    predicted by a fit to the others. That fit's penalty is chosen by holding those others out in
    turn.

    Args:
        stocks: With `demography` and `merge`, as in `period_stocks`.
        reported: Persons by `year0`, origin and destination, and NaN where there is no report. A
            period runs to the stocks' next year.
        covariates: With `terms`, as in `fit_gravity`. A missing value takes the term's median.
        folds: How many folds to make. With 0 there is no cross-validation, and one penalty.
        penalties: Those to choose among.
        progress: A callback `progress(done, total)`.

    Returns:
        `flows`, `offset`, `weight` and their coefficients, from the fit to every report; the
        `standard` pseudo-Bayes flows; `reported`; and from the cross-validation, `held_out` flows,
        each destination's `fold`, each fold's `fold_penalty`, and `scores` by estimate and measure.
    """
    reports = by_period("reported", reported, square=False)
    notes, sex = notes_of(reports, stocks, covariates), parts_of(reports).get("sex")
    years = labels_of(as_stocks(stocks), "year")
    starts = labels_of(reports.dropna("year0", how="all"), "year0")
    if not starts or not set(starts) <= set(years[:-1]):
        raise InputError(
            f"The reports are for periods from {listed(starts) or 'no year'}, but those of the "
            f"stocks start in {listed(years[:-1], 40)}. For yearly reports, use reports_by_period."
        )
    ends = {start: years[years.index(start) + 1] for start in starts}
    for start, end in ends_of(reports).items():
        if ends.get(start, end) != end:
            raise InputError(
                f"The reports are for {start}-{end}, but the stocks' period is "
                f"{start}-{ends[start]}. For yearly reports, use reports_by_period."
            )
    periods = [
        period_stocks(stocks, demography, *span, sex=sex, merge=merge) for span in ends.items()
    ]
    notes += notes_of(periods[-1])
    inputs = xr.concat([period.drop_vars("year1") for period in periods], "year0", join="inner")
    places = labels_of(inputs, "residence")
    on: dict[str, Any] = {"year0": starts, **dict.fromkeys(PAIR, places)}
    counts = align(
        "the reports", reports.sel(year0=starts), fill=np.nan, extra="drop", notes=notes, **on
    )
    counts = np.where(np.eye(len(places), dtype=bool), np.nan, counts)
    found, known = _covariates(covariates, terms, places, notes), ~np.isnan(counts)
    reporters = known.any((0, 1))
    fewest = 3 if len(penalties) > 1 else 2
    if not len(penalties) or not (fewest <= folds <= reporters.sum() or (folds, fewest) == (0, 2)):
        raise InputError(
            f"`folds` is {folds}, but must be from {fewest} to the {reporters.sum()} reporting "
            "countries, or 0 with one of `penalties`."
        )
    fold = np.where(reporters, (reporters.cumsum() - 1) % max(folds, 1), -1)
    held = [known & (fold == k) for k in range(folds)]
    arrays = [inputs[name].to_numpy() for name in ("start", "end", "births", "deaths")]
    fit = partial(calibration.calibrate_flows, *arrays, reported=counts, covariates=found.values)
    with naming(**dict.fromkeys((*STOCK, *PAIR), places), period=starts, term=found.names):
        standard = np.array(flows_from_stocks(*arrays).flows)
        if folds:
            fits, chosen = _cross_validate(fit, counts, standard, held, penalties, progress)
        else:
            fits, chosen = [fit(penalty=penalties[0])], list(penalties)
    result = to_dataset(
        {
            "flows": (CELLS, fits[-1].flows),
            "standard": (CELLS, standard),
            "reported": (CELLS, counts),
            "offset": (PAIR, fits[-1].offset),
            "weight": (("year0", *STOCK), fits[-1].weight),
            "offset_coefficient": ("offset_term", fits[-1].offset_coefficients),
            "weight_coefficient": ("weight_term", fits[-1].weight_coefficients),
            "penalty": chosen[-1],
        },
        {
            **on,
            "year1": ("year0", list(ends.values())),
            **parts_of(reports),
            **dict.fromkeys(STOCK, places),
            "offset_term": ["constant", *found.names],
            "weight_term": [*fits[-1].stock_terms, *found.names],
        },
        converged=all(bool(each.converged) for each in fits),
        notes=notes,
    )
    if not folds:
        return result
    result["held_out"] = (CELLS, np.select(held, [np.asarray(f.flows) for f in fits[:-1]], np.nan))
    result["fold"], result["fold_penalty"] = ("destination", fold), ("held_fold", chosen[:-1])
    names = ["standard", "held_out"]
    scores = [score_flows(result[name], result["reported"]).drop_vars("count") for name in names]
    return result.assign(scores=xr.concat(scores, "estimate").assign_coords(estimate=names))
