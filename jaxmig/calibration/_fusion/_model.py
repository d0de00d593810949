"""Both stages fitted to some of the reports, with the choices made on those alone."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array
from scipy.special import ndtri

from .._driver._calibrate import calibrate
from ._effects import Posterior, Spreads, posterior, predict, surprise, usual_spreads
from ._mean import fit_mean, sample, weighted_parts
from ._pairs import OFFSET, Pairs

FOLDS = 5
PENALTIES = (0.3, 0.1, 0.03, 0.003)
_EFFECTS = 560  # the most that the search for the spreads works with


class Model(NamedTuple):
    coefficients: Array
    penalty: float
    spreads: Spreads
    effects: Posterior
    familiar: np.ndarray  # standardised errors, with a pair left out
    strange: np.ndarray  # and with a reporter left out
    converged: bool


class Fold(NamedTuple):
    """Two masks of reports."""

    training: np.ndarray
    held: np.ndarray


def owners(pairs: Pairs) -> np.ndarray:
    """Whose report each slot holds. Those of a third party go by their destination."""
    reporters = pairs.reporters
    return np.where(reporters < 0, pairs.ends[:, ::-1, None, None], reporters)


def reporter_folds(pairs: Pairs) -> list[Fold]:
    """The first source's reporters, dealt out in turn. No training report touches a held one."""
    first, owner = pairs.first, owners(pairs)
    reporters, folds = np.unique(owner[first]), []
    for held in (reporters[k::FOLDS] for k in range(min(FOLDS, len(reporters)))):
        apart = ~np.isin(pairs.ends, held).any(1).reshape(-1, 1, 1, 1)
        folds.append(Fold((pairs.share > 0) & apart, first & np.isin(owner, held)))
    return [fold for fold in folds if (fold.training & first).any()]


def _best_covered(pairs: Pairs) -> np.ndarray:
    """The pairs among the places with the most reports, few enough for a quick search."""
    counts = np.bincount(pairs.ends.ravel(), np.repeat((pairs.share > 0).sum((1, 2, 3)), 2))
    most = max(_EFFECTS // (2 * pairs.share.shape[-1] + 2), 10)
    # Places join with their best partner, so that scattered reports leave some pairs whole.
    order = np.argsort(-counts[pairs.ends].min(1), kind="stable")
    places = list(dict.fromkeys(pairs.ends[order].ravel().tolist()))[:most]
    return np.asarray(np.isin(pairs.ends, places).all(1))


@jax.jit
def _total(coefficients: Array, parts: Array, terms: Array) -> Array:
    return weighted_parts(coefficients, parts, terms).sum(-1)


def _first_stage(everything: Pairs, kept: np.ndarray, folds: list[Fold]) -> tuple[Any, ...]:
    """The penalty that serves held-out reporters best; with it, the fit and each fold's."""
    data, at = sample(everything)
    reporters = int(data.reporter.max()) + 1

    def mean(training: np.ndarray, penalty: float) -> tuple[Array, Array]:
        share = (everything.share * training)[at]
        return fit_mean(data, share, np.asarray(penalty, share.dtype), reporters)

    def error(coefficients: Array, fold: Fold) -> float:
        seen = data.terms[fold.training[at]]
        guess = _total(coefficients, data.parts, np.clip(data.terms, seen.min(0), seen.max(0)))
        return np.sum(
            np.abs(np.asarray(guess) - data.reported) * (everything.share * fold.held)[at]
        )

    usable = [fold for fold in folds if fold.training[at].any()]
    tried = [[mean(fold.training, penalty)[0] for fold in usable] for penalty in PENALTIES]
    best = int(np.argmin([sum(map(error, row, usable)) for row in tried]))
    return PENALTIES[best], *mean(kept, PENALTIES[best]), zip(usable, tried[best], strict=True)


def fit(everything: Pairs, kept: np.ndarray, strangers: bool = True) -> Model:
    """The model of the `kept` reports. Calls with the same pairs share their programs.

    Only with `strangers` does it measure its errors on reporters that it has not seen.
    """
    pairs = everything.keeping(kept)
    penalty, coefficients, converged, folds = _first_stage(everything, kept, reporter_folds(pairs))
    usual = usual_spreads(len(pairs.sides), pairs.parts.dtype)
    search = calibrate(
        usual,
        surprise,
        (coefficients, pairs.subset(_best_covered(everything))[0]),
        positive=list(usual),
        method="lbfgs",
        errors=False,
        tol=1e-6 if pairs.parts.dtype == np.float64 else 1e-4,
        max_steps=200,
        throw=False,
    )
    spreads, strange = search.model, [np.zeros(0)]
    for fold, own in folds if strangers else ():
        rest = pairs.keeping(fold.training)
        found = predict(spreads, own, posterior(spreads, own, rest), rest)
        errors = (np.log(pairs.reported + OFFSET) - np.asarray(found.mean)) / found.deviation
        strange.append(np.asarray(errors)[fold.held])
    effects = posterior(spreads, coefficients, pairs)
    familiar = np.asarray(predict(spreads, coefficients, effects, pairs).left_out)[pairs.first]
    converged = bool(converged and search.converged)
    return Model(coefficients, penalty, spreads, effects, familiar, np.hstack(strange), converged)


def _reach(errors: np.ndarray, levels: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    """The conformal quantiles of the errors' sizes. Too few errors can only widen `otherwise`."""
    sizes = np.sort(np.abs(np.append(errors, 0)))
    rank = np.ceil(levels * len(sizes)).astype(int)
    found = sizes[np.minimum(rank, len(errors))]
    return np.where((1 - levels) * len(errors) >= 5, found, np.maximum(found, otherwise))


def estimate(
    model: Model, pairs: Pairs, levels: np.ndarray, harmonise: bool = False
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first source's flows `[pair, direction, period]`, and their limits by level.

    An interval is as many deviations wide as held-out errors were: those of pairs where the
    corridor's reporter is known, and those of whole reporters where it is not.
    """
    found = predict(model.spreads, model.coefficients, model.effects, pairs, harmonise)
    mean, deviation = (np.asarray(values)[:, :, 0, :, None] for values in found[:2])
    familiar = _reach(model.familiar, levels, ndtri((1 + levels) / 2))
    strange = _reach(model.strange, levels, np.maximum(familiar, ndtri((1 + levels) / 2)))
    owner = owners(pairs)
    known = np.isin(owner, owner[pairs.first])[:, :, 0, :, None]
    reach = deviation * np.where(known, familiar, strange).astype(mean.dtype)
    flows, lower, upper = (np.maximum(np.exp(mean + x) - OFFSET, 0) for x in (0, -reach, reach))
    return flows[..., 0], lower, upper
