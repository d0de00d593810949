"""The double exponential distribution of the age at migration."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import digamma, gammaln, logsumexp
from jaxtyping import Array, Float

from ..._checks import Numbers, as_floats, check_counts, check_shape, is_traced, require
from ..._errors import ConvergenceError, InputError
from .._driver._calibrate import calibrate
from .._driver._result import Calibration

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(200)


class DoubleExponential(eqx.Module):
    """The density of Coale and McNeil (1972), which is the labour peak of Rogers and Castro.

    ```text
    f(x) = lambda / Γ(alpha / lambda) exp(−alpha (x − mu) − exp(−lambda (x − mu)))
    ```

    Attributes:
        alpha: The rate of descent, per year.
        mu: The location, in years.
        lambda_: The rate of ascent, per year.
    """

    alpha: Any = eqx.field(metadata={"positive": True})
    mu: Any
    lambda_: Any = eqx.field(metadata={"positive": True})

    def log_density(self, ages: Numbers) -> Array:
        """The logarithm of the density at exact ages."""
        years = as_floats(ages=ages)[0] - self.mu
        constant = jnp.log(self.lambda_) - gammaln(self.alpha / self.lambda_)
        return constant - self.alpha * years - jnp.exp(jnp.minimum(-self.lambda_ * years, 60))

    def __call__(self, ages: Numbers) -> Array:
        """The density at exact ages, per year."""
        return jnp.exp(self.log_density(ages))

    @property
    def mean(self) -> Array:
        """The mean age."""
        return self.mu - digamma(self.alpha / self.lambda_) / self.lambda_

    @property
    def mode(self) -> Array:
        """The most frequent age."""
        return self.mu + jnp.log(self.lambda_ / self.alpha) / self.lambda_


def _log_share(model: DoubleExponential, lower: Array, upper: Array) -> Array:
    """The log-probability of a window, by quadrature.

    The incomplete gamma function would give it, but JAX has no second derivative of that.
    """
    ratio = model.alpha / model.lambda_
    start = jnp.maximum(lower, model.mu - jnp.log(40 + 3 * ratio) / model.lambda_)
    start = jnp.minimum(start, upper - 1 / model.lambda_ / 100)
    stop = jnp.minimum(upper, jnp.maximum(model.mu, start) + 35 / model.alpha)
    nodes, weights = (part.astype(ratio.dtype) for part in ((_NODES + 1) / 2, _WEIGHTS / 2))
    return logsumexp(model.log_density(start + (stop - start) * nodes), b=(stop - start) * weights)


def _loss(model: DoubleExponential, data: Any) -> Float[Array, "person"]:
    ages, weights, window = data
    share = 0 if window is None else _log_share(model, *window)
    return jnp.where(weights > 0, weights * (share - model.log_density(ages)), 0)


def fit_double_exponential(
    ages: Numbers,
    *,
    weights: Numbers | None = None,
    lower: float | None = None,
    upper: float | None = None,
    **options: Any,
) -> Calibration:
    """Fit `DoubleExponential` to individual ages at migration, by maximum likelihood.

    Args:
        ages: `[person]`: exact ages. Add 0.5 to ages in completed years.
        weights: How many persons each age stands for.
        lower: Moves before this age could not be observed.
        upper: Nor could moves after this age. The density is renormalised between the two.
        **options: For `calibrate`, such as `bootstrap`, `clusters` or `throw`.
    """
    x, given = as_floats(ages=ages, weights=weights)
    check_shape("ages", x, person=None)
    w: Any = np.ones(len(x), x.dtype) if given is None else given
    check_shape("weights", w, person=len(x))
    low, high = -math.inf if lower is None else lower, math.inf if upper is None else upper
    if options.get("throw", True):
        x, w = check_counts("ages", x, ["person"]), check_counts("weights", w, ["person"])
        message = "`ages` must lie between `lower` and `upper`"
        x = require(x, x, lambda age: (age >= low) & (age <= high), message, ["person"])
    xp: Any = jnp if is_traced(x, w) else np
    x, w = xp.asarray(x), xp.asarray(w)
    if xp is np and len(np.unique(x[w > 0])) < 4:
        raise InputError("The fit needs at least 4 different `ages`.")
    # It starts from the moments of the Gumbel distribution, which is the case alpha = lambda.
    mean = xp.average(x, weights=w)
    rate = math.pi / xp.sqrt(6 * xp.average((x - mean) ** 2, weights=w))
    start = DoubleExponential(rate, mean - np.euler_gamma / rate, rate)
    window = None if lower is None and upper is None else (low * 1.0, high * 1.0)
    try:
        return calibrate(start, _loss, (x, w, window), **options)
    except ConvergenceError as error:
        raise ConvergenceError(
            f"{error} The double exponential needs ages with a longer tail on the right: if "
            "observation stopped at some age, give it as `upper`."
        ) from error
