"""One complete table with intervals, from stocks and whatever flows are reported."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from ..._batching import Progress
from ..._checks import (
    Numbers,
    as_floats,
    broadcasts,
    check_counts,
    check_option,
    check_shape,
    is_traced,
    require,
)
from ..._errors import ConvergenceError, InputError
from ...flows import flows_from_stocks
from .._pseudo_bayes import MINIMUM, MIXING
from . import _validation
from ._effects import habits
from ._model import estimate, fit
from ._pairs import OWN_TERMS, PARTS, as_tables, by_pair, draw

_CELLS = ("period", "origin", "destination")
_FEWEST = 10  # reports


class Fusion(eqx.Module):
    """Predicted reports for every corridor. They are moves, and not a demographic account.

    Attributes:
        flows: The median of what the first source would report, `[period, origin, destination]`.
        lower: The intervals' lower ends, with a first axis of levels.
        upper: Their upper ends.
        standard: The pseudo-Bayes flows.
        factors: What each reporter counts for each move that the first source's typical reporter
            counts, `[source, region]`. NaN for a region that does not report.
        factor_lower: The lower ends of their intervals, with a first axis of levels.
        factor_upper: Their upper ends.
        coefficients: On the log weight of each of `parts`: a constant, the two `own_terms`, then
            each covariate, per standard deviation unless it is a dummy.
        penalty: The one that served held-out reporters best.
        spreads: The standard deviations of the second stage's effects, in logs.
        held_out: With `validate`, for "reporters", "pairs" and "other_end" as far as the reports
            allow: the `flows`, `lower` and `upper` of held-out reports, and a simple `rival`.
        converged: Whether every search met its tolerance.
    """

    parts: ClassVar[tuple[str, ...]] = PARTS
    own_terms: ClassVar[tuple[str, ...]] = OWN_TERMS

    flows: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    standard: np.ndarray
    factors: np.ndarray
    factor_lower: np.ndarray
    factor_upper: np.ndarray
    coefficients: np.ndarray
    penalty: float
    spreads: dict[str, np.ndarray]
    held_out: dict[str, _validation.HeldOut]
    converged: bool


def _reports(
    counts: np.ndarray, coverage: np.ndarray, sides: Sequence[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The reports and their coverage, with zeros where there is none."""
    for side in sides:
        check_option("sides", side, ("destination", "origin", "other"))
    if sides.count("destination") > 1 or sides.count("origin") > 1:
        raise InputError('`sides` may name each end once. Call any further source "other".')
    if not broadcasts(coverage.shape, counts.shape):
        raise InputError(
            f"`coverage` has shape {coverage.shape}, but `reported` has {counts.shape}."
        )
    used = ~np.isnan(counts) & ~np.eye(counts.shape[-1], dtype=bool)
    counts, share = np.where(used, counts, 0), np.where(used, coverage, 0)
    axes = ("source", *_CELLS)
    message = "`reported` must be finite and not negative"
    require(None, counts, lambda x: (x >= 0) & (x < np.inf), message, axes)
    require(None, share, lambda x: (x >= 0) & (x <= 1), "`coverage` must lie from 0 to 1", axes)
    if (found := np.count_nonzero(counts[0] * share[0])) < _FEWEST:
        raise InputError(
            f"Fusion needs at least {_FEWEST} reported flows above zero from the source that it "
            f"predicts, but there are {found}."
        )
    return counts, share


def fuse_flows(
    start: Numbers,
    end: Numbers,
    births: Numbers | None = None,
    deaths: Numbers | None = None,
    *,
    reported: Numbers,
    sides: Sequence[str] = ("destination",),
    coverage: Numbers = 1.0,
    covariates: Numbers | None = None,
    refugees: Numbers | None = None,
    length: Numbers = 5.0,
    levels: Numbers = (0.8, 0.95),
    harmonise: bool = False,
    validate: bool = False,
    progress: Progress | None = None,
    throw: bool = True,
) -> Fusion:
    """Predict the reported flow of every corridor (compare Raymer and others 2013).

    ```text
    mu          = Σ_m part_m · exp(x · (beta + delta_m))
    log(y + 10) = log(mu + 10) + reporter + origin + destination + pair + corridor + noise
    ```

    The parts come from the stocks, and with zero coefficients `mu` is about the pseudo-Bayes flow.
    The second line is a Gaussian process. Intervals are scaled to held-out errors. The pattern of
    the reports decides the programs' shapes, so this function cannot be traced.

    Args:
        start: Stocks `[period, birthplace, residence]`, for periods in order. With `end`, `births`
            and `deaths` they are those of `flows_from_stocks`, under the closed balance.
        reported: Moves in each whole period, `[source, period, origin, destination]`, and NaN
            where there is no report. The first source is the one that is predicted.
        sides: Who makes each source's reports: "destination", "origin" or "other", a third party.
        coverage: The share of its period's years that each report rests on.
        covariates: `[origin, destination, term]`, perhaps by period. NaN takes the term's mean.
        refugees: The rise in refugees, `[period, origin, destination]`.
        length: Each period's years.
        levels: The intervals' nominal coverages.
        harmonise: Take each reporter's factor out, as if all counted like the typical one.
        validate: Also predict reports that are held out, which takes up to 15 more fits.
        progress: A callback `progress(done, total)`.
        throw: Whether a search that does not converge raises. If not, look at `converged`.
    """
    given = as_floats(
        start=start,
        end=end,
        births=births,
        deaths=deaths,
        reported=reported,
        coverage=coverage,
        covariates=covariates,
        refugees=refugees,
        length=length,
        levels=levels,
    )
    if is_traced(given):
        raise InputError("`fuse_flows` cannot be traced. Call it outside jit, vmap and grad.")
    *stocks, counts, share, terms, fled, years, shares = given
    check_shape("start", stocks[0], period=None, birthplace=None, residence=None)
    shape, dtype, sides = stocks[0].shape, counts.dtype, tuple(sides)
    size, cells = shape[-1], dict(zip(_CELLS, shape, strict=True))
    check_shape("reported", counts, source=len(sides), **cells)
    check_shape("levels", shares, level=None)
    terms = np.zeros((1, 1, 0), dtype) if terms is None else terms
    fled = jnp.zeros(shape, dtype) if fled is None else check_counts("refugees", fled, _CELLS)
    check_shape("refugees", fled, **cells)
    if terms.ndim < 3 or not broadcasts(terms.shape[:-1], shape):
        raise InputError(f"`covariates` has shape {terms.shape}, but must be {shape}, then terms.")
    if not broadcasts(years.shape, shape[:1]):
        raise InputError(f"`length` has shape {years.shape}, but there are {shape[0]} periods.")
    require(
        None, terms, lambda x: ~np.isinf(x), "`covariates` must not be infinite", (*_CELLS, "term")
    )
    require(None, years, lambda x: (x > 0) & (x < np.inf), "`length` must be above zero")
    require(None, shares, lambda x: (x > 0) & (x < 1), "`levels` must lie between 0 and 1")
    shares, reports = np.asarray(shares), _reports(np.asarray(counts), np.asarray(share), sides)

    least, mixed = (flows_from_stocks(*stocks, method=m) for m in ("minimum", "independent"))
    drawn = draw(least, mixed, fled, terms, np.broadcast_to(years, shape[:1]))
    world = by_pair(drawn, *reports, sides)
    chosen = world.share.any((1, 2, 3))
    pairs, places = world.subset(chosen)
    done, show = itertools.count(1), progress or (lambda done, total: None)
    held_out = {}
    if validate:
        held_out = _validation.validate(pairs, shares, lambda total: show(next(done), total + 1))
    model = fit(pairs, pairs.share > 0)
    if throw and not model.converged:
        raise ConvergenceError(
            "The fusion did not converge. Use float64, and look for reports in the wrong unit. "
            "With `throw=False` it returns where it stopped."
        )
    # Places that no report touches take the two spare numbers, one for each end.
    codes = np.searchsorted(places, world.ends)
    codes = np.where(np.isin(world.ends, places), codes, len(places) + np.arange(2))
    renamed = dataclasses.replace(world.keeping(True), ends=codes, places=len(places))
    flows, lower, upper = estimate(model, renamed, shares, harmonise)
    total = next(done)
    show(total, total)

    def tables(values: np.ndarray, ends: np.ndarray = world.ends, blank: float = 0) -> np.ndarray:
        return as_tables(ends, np.moveaxis(values, 2, -1), size, blank)

    logs, deviations = np.full((2, len(sides), size), np.nan, dtype)
    logs[:, places], deviations[:, places] = habits(model.effects, pairs)
    for source, side in enumerate(sides):
        logs[source, ~reports[1][source].any((0, 2 if side == "origin" else 1))] = np.nan
    reach = ndtri((1 + shares) / 2)[:, None, None] * deviations
    return Fusion(
        flows=tables(flows),
        lower=tables(lower),
        upper=tables(upper),
        standard=MINIMUM * np.asarray(least.flows) + MIXING * np.asarray(mixed.flows),
        factors=np.exp(logs),
        factor_lower=np.exp(logs - reach),
        factor_upper=np.exp(logs + reach),
        coefficients=np.asarray(model.coefficients),
        penalty=model.penalty,
        spreads={name: np.asarray(value) for name, value in model.spreads.items()},
        held_out={
            scheme: _validation.HeldOut(*(tables(x, world.ends[chosen], np.nan) for x in found))
            for scheme, found in held_out.items()
        },
        converged=model.converged,
    )
