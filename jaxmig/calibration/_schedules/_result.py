"""A fitted schedule: the choice of its size, its errors and its bands."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._checks import Numbers, as_floats, check_counts, check_shape, is_traced, require
from ..._errors import InputError
from ..._numerics import divide, matmul
from ..._programs import kept_program
from ...schedules import RogersCastro
from .._driver._covariance import errors_of, invert
from .._driver._posterior import Posterior
from ._curve import (
    HEIGHT,
    IS_AGE,
    LOWER,
    NAMES,
    PART,
    PRESENT,
    SIZES,
    UPPER,
    curve,
    published,
    slot_of,
)
from ._search import Optimum, Profile, Setting, magnitude

PEAKS = ("peak_age", "peak_height", "retirement_age", "retirement_height")
_OF_PEAKS = np.array([4, 2, 9, 7])  # their coordinates
_NODES = 8
# The 99% points of chi-squared with 4 and 2 degrees of freedom, for the two optional parts.
_RETIREMENT_TEST, _OLD_AGE_TEST = 13.277, 9.210


def quadrature(ages: Any, width: Any) -> tuple[Any, Any]:
    """Where to evaluate the curve, as `[node, age]`, and with what weights.

    Without a width that is at the ages, in single years at their middles, and otherwise at
    Gauss-Legendre nodes.
    """
    if not is_traced(ages, width):
        ages, width = np.asarray(ages), None if width is None else np.asarray(width)
    if width is None:
        return ages[None], np.ones(1, ages.dtype)
    if width.ndim:
        check_shape("width", width, age=len(ages))
    width = width + 0 * ages
    if is_traced(width):
        count = _NODES
    else:
        message = "`width` must be finite and above zero (close an open age group, or leave it out)"
        require(None, width, lambda w: (w > 0) & (w < np.inf), message, ["age"])
        count = 1 if width.max() <= 1 else _NODES * math.ceil(width.max() / 10)
    points, weights = (part.astype(ages.dtype) for part in np.polynomial.legendre.leggauss(count))
    return ages + width * (points[:, None] + 1) / 2, weights / 2


class Band(NamedTuple):
    """Fitted rates, with the limits of their confidence intervals."""

    rates: Array
    lower: Array
    upper: Array


class Searched(NamedTuple):
    x: Array
    covariance: Array
    level: Array
    youngest: Array
    freedom: Array  # of the dispersion; infinite where that is known
    draws: Array | None = None


def peaks_of(x: Float[Array, " term"], level: Array) -> Float[Array, " peak"]:
    """The age and the height of each peak, in the order of `PEAKS`."""
    at = _OF_PEAKS[len(x) > _OF_PEAKS]
    return x[at] * jnp.where(IS_AGE[at], 10, level)


class ScheduleFit(eqx.Module):
    """One fitted schedule, or a batch of them.

    Attributes:
        names: The parameters of the sizes on offer.
        estimates: Their values, in that order.
        fitted: Its rates at the ages, or in the age groups, of the data.
        deviance: The Poisson deviance, or the sum of squares.
        parameters: The size that was chosen: 7, 9, 11 or 13.
        criteria: For each size on offer, its information criterion. The lowest is chosen.
        dispersion: The variance as a multiple of Poisson's; for least squares, the variance.
        covariance: Of the parameters, in the order of `names`.
        converged: Whether the best start met the tolerance.
        steps: The steps it took.
        peaks: The age and the height above the rest of the curve, of the labour peak (`peak_age`,
            `peak_height`) and of any retirement peak (`retirement_age`, `retirement_height`).
            Unlike `mu3` and `a3`, they can be read as they are. NaN where the size lacks the peak.
        peak_errors: Their standard errors.
        posterior: With `draws`, those of the parameters and the peaks, and their diagnostics.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    estimates: Float[Array, "*batch term"]
    fitted: Float[Array, "*batch age"]
    deviance: Float[Array, "*batch"]
    parameters: Int[Array, "*batch"]
    criteria: dict[int, Array]
    dispersion: Float[Array, "*batch"]
    covariance: Float[Array, "*batch term term"]
    converged: Bool[Array, "*batch"]
    steps: Int[Array, "*batch"]
    _errors: Float[Array, "*batch term"]
    _identified: Bool[Array, "*batch term"]
    _at_bound: Bool[Array, "*batch term"]
    _searched: Searched
    peaks: dict[str, Array] = eqx.field(default_factory=dict)
    peak_errors: dict[str, Array] = eqx.field(default_factory=dict)
    posterior: Posterior | None = None

    def _shaped(self, vector: Array) -> RogersCastro:
        return RogersCastro(**dict(zip(self.names, jnp.unstack(vector, axis=-1), strict=True)))

    @property
    def schedule(self) -> RogersCastro:
        """The fitted curve. A part that the chosen size lacks has a height of zero."""
        return self._shaped(self.estimates)

    @property
    def present(self) -> RogersCastro:
        """Shaped like `schedule`: False throughout a part that the chosen size lacks."""
        table = PRESENT[:, [NAMES.index(name) for name in self.names]]
        return self._shaped(jnp.asarray(table)[slot_of(self.parameters)])

    @property
    def standard_errors(self) -> RogersCastro:
        """Shaped like `schedule`. NaN at a bound, or where not identified."""
        return self._shaped(self._errors)

    @property
    def identified(self) -> RogersCastro:
        """Shaped like `schedule`: False throughout a part that the data do not show."""
        return self._shaped(self._identified)

    @property
    def at_bound(self) -> RogersCastro:
        """Shaped like `schedule`: True where the search stopped at one of its limits."""
        return self._shaped(self._at_bound)

    def band(self, ages: Numbers, *, width: Numbers | None = None, level: float = 0.95) -> Band:
        """Pointwise confidence intervals of the curve, by the delta method on its logarithm.

        With a `posterior`, they are the quantiles of its curves.

        Args:
            ages: Exact ages, or with `width` the lower bounds of age groups.
            width: The years in each group.
            level: The coverage. Student's t allows for an estimated dispersion.
        """
        from scipy.special import stdtrit

        if not 0 < level < 1:
            raise InputError(f"`level` is {level}, but must lie between 0 and 1, such as 0.95.")
        x, widths, _ = as_floats(ages=ages, width=width, fit=self.deviance)
        check_shape("ages", x, age=None)
        multiple = stdtrit(np.asarray(self._searched.freedom), (1 + level) / 2)
        nodes, weights = quadrature(check_counts("ages", x), widths)
        tails = np.array([1 - level, 1 + level], x.dtype) / 2
        return _band(self._searched, np.asarray(multiple, x.dtype), tails, nodes, weights)


@kept_program
@jax.jit
def _band(searched: Searched, multiple: Array, tails: Array, nodes: Array, weights: Array) -> Band:
    def one(searched: Searched, multiple: Array) -> Band:
        model = curve(searched.x, nodes, weights, searched.youngest)
        rates, first = model.rates, model.first
        if searched.draws is not None:
            draws = searched.draws.reshape(-1, len(searched.x))
            curves = jax.lax.map(lambda x: curve(x, nodes, weights, searched.youngest).rates, draws)
            return Band(*searched.level * jnp.vstack([rates, jnp.quantile(curves, tails, 0)]))
        variance = jnp.sum(first * matmul(searched.covariance, first), axis=0)
        factor = jnp.exp(multiple * divide(jnp.sqrt(jnp.maximum(variance, 0)), rates))
        rates = rates * searched.level
        return Band(rates, rates / factor, rates * factor)

    for _ in multiple.shape:
        one = jax.vmap(one)
    return one(searched, multiple)


def _dispersions(setting: Setting, profile: Profile, optima: Optimum) -> tuple[Array, Array]:
    """For each size, Pearson's dispersion and its degrees of freedom. Counts have at least 1."""
    used = (profile.exposure > 0).sum(dtype=optima.value.dtype)
    freedom = used - np.array(SIZES[: len(optima.value)], used.dtype)
    least = 1 if setting.counted else magnitude(setting, profile) / used
    estimate = jnp.maximum(optima.pearson / jnp.maximum(freedom, 1), least)
    unknown = 1 if setting.counted else jnp.nan
    return jnp.where(freedom > 0, estimate, unknown), jnp.where(freedom > 0, freedom, jnp.inf)


def _identified(
    optima: Optimum, slot: Array, variances: Array, regular: Array, dispersion: Array
) -> Array:
    """Whether each parameter belongs to a part that the data show."""
    x, terms = optima.x[slot], len(variances)
    part, height = PART[:terms], HEIGHT[:terms]
    # A part shows if its height is two standard errors above zero. The constant always does.
    shown = (x[height] > 0) & ~(x[height] ** 2 < 4 * variances[height]) | (part == 2)
    if terms > 7:
        # The optional parts can mimic others, so they are judged by the fit without them.
        without = optima.deviance[jnp.where(part == 3, slot & 1, slot & 2)]
        needed = np.where(part == 3, _RETIREMENT_TEST, _OLD_AGE_TEST) * dispersion
        shown = jnp.where(part < 3, shown, without - optima.deviance[slot] > needed)
    return shown & (regular | (part[:, None] != part)).all(-1)


def summarise(
    setting: Setting,
    offered: Bool[Array, "size"],
    bayesian: Array,
    profile: Profile,
    optima: Optimum,
    known: Array,
) -> ScheduleFit:
    """Choose a size and work out the errors. `known` is the dispersion, or NaN to estimate it."""
    terms, dtype = setting.terms, profile.observed.dtype
    sizes = jnp.asarray(SIZES[: len(offered)])
    dispersions, freedoms = _dispersions(setting, profile, optima)
    dispersions = jnp.where(jnp.isnan(known), dispersions, known)
    used = (profile.exposure > 0).sum(dtype=dtype)
    # All sizes are compared on the dispersion of the largest (Burnham and Anderson 2002).
    possible = offered & ((sizes < used) | (jnp.cumsum(offered) == 1))
    common = dispersions[jnp.argmax(jnp.where(possible, sizes, 0))]
    criteria = optima.deviance / common + sizes * jnp.where(bayesian, jnp.log(used), 2)
    criteria = jnp.where(possible, criteria, jnp.inf)
    slot = jnp.argmin(criteria)
    best, dispersion = jax.tree.map(lambda leaf: leaf[slot], optima), dispersions[slot]

    present = jnp.asarray(PRESENT[:, :terms])[slot]
    inside = (LOWER[:terms].astype(dtype) < best.x) & (best.x < UPPER[:terms].astype(dtype))
    inverse, regular = invert(best.information, present & inside)
    inverse *= dispersion
    identified = _identified(optima, slot, jnp.diagonal(inverse), regular | ~inside, dispersion)
    jacobian = jax.jacfwd(published)(best.x, profile.level, profile.youngest)
    covariance = matmul(matmul(jacobian, inverse), jacobian.T)
    freedom = jnp.where(jnp.isnan(known), freedoms[slot], jnp.inf)
    errors = errors_of(inverse, jnp.ones(terms, bool))
    peaks, spreads = (
        jnp.where(shown[_OF_PEAKS[terms > _OF_PEAKS]], peaks_of(values, profile.level), jnp.nan)
        for shown, values in ((present, best.x), (identified & inside, errors))
    )
    return ScheduleFit(
        names=NAMES[:terms],
        estimates=published(best.x, profile.level, profile.youngest),
        fitted=profile.level
        * curve(best.x, setting.nodes, setting.weights, profile.youngest).rates,
        deviance=best.deviance,
        parameters=sizes[slot],
        criteria=dict(zip(SIZES, criteria, strict=False)),
        dispersion=dispersion,
        covariance=covariance,
        converged=best.converged & (profile.level > 0) & (setting.priors | (used >= sizes[slot])),
        steps=best.steps,
        _errors=errors_of(covariance, identified & inside),
        _identified=identified,
        _at_bound=present & ~inside,
        _searched=Searched(best.x, inverse, profile.level, profile.youngest, freedom),
        peaks=dict(zip(PEAKS, peaks, strict=False)),
        peak_errors=dict(zip(PEAKS, spreads, strict=False)),
    )
