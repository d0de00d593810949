"""Place utilities from observed choices: by logit, or through the allocation under quotas."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._checks import (
    Numbers,
    as_floats,
    as_groups,
    as_mask,
    broadcasts,
    check_shape,
    checkable,
    is_traced,
    require,
)
from ..._errors import ConvergenceError, InputError
from ..._numerics import divide, matmul
from ..._programs import kept_program
from ...choice import logit, nested_logit
from ...quota import Limits, Policy, check_policy, check_quota, solve
from .._driver._calibrate import calibrate
from .._driver._losses import multinomial_loss
from .._driver._result import Calibration
from ._freedom import Freedom, determine
from ._log_linear import LogLinearFit, fit_counts


def _preferences(
    covariates: Array, coefficients: Array, allowed: Any, nests: Any, dissimilarity: Any
) -> Array:
    if allowed is not None:
        covariates = jnp.where(allowed[..., None], covariates, 0)
    utility = matmul(covariates, coefficients)
    if nests is None:
        return logit(utility, allowed=allowed, throw=False)
    return nested_logit(
        utility, nests=nests, dissimilarity=dissimilarity, allowed=allowed, throw=False
    )


class UtilityFit(eqx.Module):
    """A fit of `utility = covariates · coefficients`, in units of the Gumbel scale.

    Attributes:
        coefficients: One for each term. NaN where the term is not estimable.
        dissimilarity: One for each nest, and none without nests. NaN where it is not identified.
        standard_errors: Of the coefficients, if persons choose independently as the model says.
        robust_errors: Of the coefficients, with each row or each of `clusters` as a cluster.
        dissimilarity_errors: Like `standard_errors`.
        dissimilarity_robust_errors: Like `robust_errors`.
        estimable: False for a term that the choices do not determine, such as one that is the
            same for all the alternatives of a row.
        separated: Alternatives that nobody chose and that an infinite coefficient rules out.
        preferences: The shares who want each alternative.
        fitted: The expected counts, after any quotas.
        deviance: Twice the multinomial log-likelihood's distance from that of a perfect fit.
        converged: Whether the fit met its tolerance.
        steps: The Newton steps it took from the plain logit.
    """

    coefficients: Float[Array, "*batch term"]
    dissimilarity: Float[Array, "*batch nest"]
    standard_errors: Float[Array, "*batch term"]
    robust_errors: Float[Array, "*batch term"]
    dissimilarity_errors: Float[Array, "*batch nest"]
    dissimilarity_robust_errors: Float[Array, "*batch nest"]
    estimable: Bool[Array, "*batch term"]
    separated: Bool[Array, "*batch chooser alternative"]
    preferences: Float[Array, "*batch chooser alternative"]
    fitted: Float[Array, "*batch chooser alternative"]
    deviance: Float[Array, "*batch"]
    converged: Bool[Array, "*batch"]
    steps: Int[Array, "*batch"]
    _model: dict[str, Array]
    _nests: Array | None
    _freedom: Freedom | None = None

    def predict(
        self, covariates: Numbers, *, allowed: Numbers | None = None, nests: Numbers | None = None
    ) -> Array:
        """The preferences at other covariates. `nests` are those of the fit unless given.

        An alternative like the separated ones gets no share. A chooser's shares are NaN if they
        depend on a term that the choices did not determine.
        """
        terms, coefficients = as_floats(covariates=covariates, like=self._model["coefficients"])
        if terms.ndim < 2 or terms.shape[-1:] != coefficients.shape:
            raise InputError(
                f"`covariates` has shape {terms.shape}, but must end in "
                f"[alternative, term: {coefficients.shape[-1]}]."
            )
        if nests is not None and self._nests is None:
            raise InputError("This fit has no nests, so it cannot use `nests`.")
        within = self._nests if nests is None else nests
        choice_sets = as_mask("allowed", allowed)
        if choice_sets is not None and not broadcasts(choice_sets.shape, terms.shape[:-1]):
            terms = terms + jnp.zeros_like(choice_sets, terms.dtype)[..., None]
        used = jnp.broadcast_to(True if choice_sets is None else choice_sets, terms.shape[:-1])
        zero, unknown = determine(self._freedom, terms, used, (), (tuple(range(used.ndim - 1)),))
        # Somebody whose every alternative is marked has to choose among them all the same.
        used &= ~zero | (zero == used).all(-1, keepdims=True)
        shares = _preferences(terms, coefficients, used, within, self._model["dissimilarity"])
        return jnp.where(unknown, jnp.nan, shares)


class _Choices(eqx.Module):
    counts: Float[Array, "chooser alternative"]
    covariates: Float[Array, "chooser alternative term"]
    allowed: Bool[Array, "chooser alternative"]
    nests: Array | None
    quota: Array | None
    policy: Policy | None

    def outcome(self, model: dict[str, Array]) -> tuple[Array, Array]:
        """The preferences, and the expected counts."""
        wanted = _preferences(
            self.covariates, model["coefficients"], self.allowed, self.nests, model["dissimilarity"]
        )
        people = self.counts.sum(1)
        if self.policy is None:
            return wanted, people[:, None] * wanted
        allocation = solve(people, wanted, self.quota, self.policy)
        return wanted, jnp.where(allocation.converged, allocation.table, jnp.nan)


def _loss(model: dict[str, Array], choices: _Choices) -> Array:
    return multinomial_loss(choices.counts, choices.outcome(model)[1])


@kept_program
@eqx.filter_jit
def _standardise(given: _Choices, plain: LogLinearFit) -> tuple[_Choices, Array, Array]:
    """The choices with terms of unit spread, their factors, and the start in those units."""
    counts = jnp.where(given.allowed, given.counts, 0)
    allowed = given.allowed & ~(plain.separated & (counts > 0).any(1, keepdims=True))
    terms = jnp.where(allowed[..., None] & plain.estimable, given.covariates, 0)
    means = divide(terms.sum(1, keepdims=True), allowed.sum(1, dtype=terms.dtype)[:, None, None])
    terms = jnp.where(allowed[..., None], terms - means, 0)
    spread = jnp.sqrt(jnp.mean(terms**2, (0, 1)))
    scale = divide(1.0, spread)
    choices = _Choices(counts, terms * scale, allowed, given.nests, given.quota, given.policy)
    return choices, scale, jnp.where(plain.estimable, plain.coefficients * spread, 0)


@kept_program
@eqx.filter_jit
def _summarise(
    given: _Choices, choices: _Choices, scale: Array, plain: LogLinearFit, fit: Calibration
) -> UtilityFit:
    preferences, fitted = choices.outcome(fit.model)
    coefficients, estimable = fit.model["coefficients"] * scale, fit.identified["coefficients"]
    known, errors, robust = fit.identified, fit.standard_errors, fit.robust_errors
    nested = given.nests is not None
    spread = fit.model["dissimilarity"]
    none = jnp.zeros(0, scale.dtype)
    return UtilityFit(
        coefficients=jnp.where(estimable, coefficients, jnp.nan),
        dissimilarity=jnp.where(known["dissimilarity"], spread, jnp.nan) if nested else none,
        standard_errors=errors["coefficients"] * scale,
        robust_errors=robust["coefficients"] * scale,
        dissimilarity_errors=errors["dissimilarity"] if nested else none,
        dissimilarity_robust_errors=robust["dissimilarity"] if nested else none,
        estimable=estimable,
        separated=given.allowed & ~choices.allowed,
        preferences=preferences,
        fitted=fitted,
        deviance=2 * fit.loss,
        converged=fit.converged & plain.converged,
        steps=fit.steps,
        _model={"coefficients": coefficients, "dissimilarity": spread},
        _nests=given.nests,
        _freedom=plain.freedom,
    )


def _read(counts: Array, covariates: Array, allowed: Any, nests: Any) -> tuple[Any, Any, int]:
    """The choice sets, the nests and their number."""
    if not covariates.shape[-1]:
        raise InputError("`covariates` has no terms.")
    sets = as_mask("allowed", allowed)
    groups = None if nests is None else as_groups("nests", nests)
    for name, array in (("allowed", sets), ("nests", groups)):
        if array is not None and not broadcasts(array.shape, counts.shape):
            raise InputError(f"`{name}` has shape {array.shape}, but the choices {counts.shape}.")
    count = 0
    if nests is not None:
        if is_traced(nests):
            raise InputError("`nests` must be counted, so they cannot be traced.")
        count = int(np.max(np.asarray(nests))) + 1
        if count < 1:
            raise InputError("`nests` puts no alternative in a nest. Number the nests from 0.")
    return jnp.broadcast_to(True if sets is None else sets, counts.shape), groups, count


def _fit(
    name: str, words: tuple[str, str], given: _Choices, mask: Array, nests: int, **options: Any
) -> UtilityFit:
    counts, throw = given.counts, options["throw"]
    if len(counts) < 2:
        raise InputError(f"`{name}` has one row. Robust errors need at least two.")
    if checkable(throw, counts, mask):
        outside = jnp.where(mask, 0, counts)
        message = f"`{name}` must be zero where the move is not allowed or its quota is zero"
        counts = require(counts, outside, lambda x: ~(x > 0), message, words)
    # The multinomial logit is the Poisson model with an effect for each row.
    first = ("model", None, None, 100, throw)
    plain = fit_counts(name, words, counts, given.covariates, None, mask, ((0,),), *first)
    choices, scale, start = _standardise(given, plain)
    model = {"coefficients": start, "dissimilarity": np.ones(nests, start.dtype) if nests else None}
    fit = calibrate(
        model,
        _loss,
        choices,
        positive=["dissimilarity"] if nests else (),
        method="newton",
        **{**options, "throw": False},
    )
    result = _summarise(given, choices, scale, plain, fit)
    message = (
        "The utilities did not converge. Raise `max_steps` or `tol`, use float64 or fewer nests, "
        "and check that the covariates are finite on every move that is allowed"
    )
    if not throw:
        return result
    return require(result, result.converged, lambda x: x, message, error=ConvergenceError)


def fit_logit(
    choices: Numbers,
    covariates: Numbers,
    *,
    allowed: Numbers | None = None,
    nests: Numbers | None = None,
    clusters: Numbers | None = None,
    tol: float | None = None,
    max_steps: int = 200,
    throw: bool = True,
) -> UtilityFit:
    """Fit a multinomial or nested logit by maximum likelihood (McFadden 1974, 1978).

    The models are `choice.logit` and `choice.nested_logit`, with
    `utility = covariates · coefficients`.

    Args:
        choices: Counts `[chooser, alternative]`, where a chooser is a person or a group such as an
            origin; or for each person, the position of the alternative chosen.
        covariates: `[chooser, alternative, term]`.
        allowed: The choice sets: False where an alternative is not considered.
        nests: Each alternative's nest, from 0, or -1 if it stands alone; `[alternative]` or
            `[chooser, alternative]`. Each nest gets a dissimilarity.
        clusters: A label for each chooser, for the robust errors.
        tol: The share of the deviance that a further step may still gain.
        max_steps: The most Newton steps to take.
        throw: Whether a fit that does not converge raises. If not, look at `converged`.
    """
    counts, terms = as_floats(choices=choices, covariates=covariates)
    check_shape("covariates", terms, chooser=None, alternative=None, term=None)
    size = terms.shape[1]
    if counts.ndim == 1:
        if checkable(throw, counts):
            message = f"`choices` must be positions of alternatives, from 0 to {size - 1}"
            counts = require(
                counts, counts, lambda x: (x >= 0) & (x < size) & (x % 1 == 0), message, ["chooser"]
            )
        counts = jax.nn.one_hot(counts.astype(int), size, dtype=terms.dtype)
    check_shape(
        "choices", counts, chooser=None if len(terms) == 1 else len(terms), alternative=size
    )
    sets, groups, count = _read(counts, terms, allowed, nests)
    given = _Choices(
        counts, jnp.broadcast_to(terms, (*counts.shape, terms.shape[-1])), sets, groups, None, None
    )
    options = {"clusters": clusters, "tol": tol, "max_steps": max_steps, "throw": throw}
    return _fit("choices", ("chooser", "alternative"), given, sets, count, **options)


def fit_utilities(
    table: Numbers,
    covariates: Numbers,
    quota: Numbers,
    *,
    rule: str = "lottery",
    rounds: int | None = 1,
    may_stay: bool = True,
    blocs: Numbers | None = None,
    pools: Numbers | None = None,
    allowed: Numbers | None = None,
    nests: Numbers | None = None,
    clusters: Numbers | None = None,
    tol: float | None = None,
    max_steps: int = 200,
    throw: bool = True,
) -> UtilityFit:
    """Fit utilities to moves that quotas have rationed (the model of Willekens 2022).

    Each origin's row is multinomial, with the means
    `allocate(population, logit(covariates · coefficients), quota).table`. A plain logit takes a
    tight quota for a lack of appeal. The options are those of `allocate` and `fit_logit`.

    Args:
        table: Persons `[origin, destination]`, with the stayers on the diagonal.
        covariates: `[origin, destination, term]`, also for staying. One term should mark the
            diagonal, or the moves.
        quota: The places that were on offer, as in `allocate`.
    """
    counts, terms, places = as_floats(table=table, covariates=covariates, quota=quota)
    size = counts.shape[0] if counts.ndim else 0
    check_shape("table", counts, origin=size, destination=size)
    check_shape("covariates", terms, origin=size, destination=size, term=None)
    if checkable(throw, counts):
        message = "`table` has no stayers. Put the population less the emigrants on its diagonal"
        counts = require(counts, jnp.trace(counts)[None], lambda x: (x != 0).all(), message)
    policy = check_policy(
        size, rule=rule, rounds=rounds, may_stay=may_stay, blocs=blocs, pools=pools
    )
    places = check_quota(places, size, throw)
    limits = Limits.build(places, policy.blocs, policy.pools)
    closed = limits.limited & (limits.spread(limits.places) == 0)
    sets, groups, count = _read(counts, terms, allowed, nests)
    given = _Choices(counts, terms, sets, groups, places, policy)
    options = {"clusters": clusters, "tol": tol, "max_steps": max_steps, "throw": throw}
    return _fit("table", ("origin", "destination"), given, sets & ~closed, count, **options)
