"""What `calibrate` returns."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._errors import InputError
from ._covariance import errors_of
from ._parameters import Layout
from ._posterior import Posterior


class Calibration(eqx.Module):
    """A fitted model, and how well the data determine it.

    The properties that are shaped like the model hold None at the leaves that were not fitted.

    Attributes:
        model: The model with the fitted values.
        loss: The summed loss there, less the logarithm of any priors.
        converged: Whether the best start met the tolerance.
        steps: The steps it took.
        start_losses: The loss that each start reached.
        estimates: The fitted values as one vector, in the order of `names`.
        covariance: The inverse of the loss's Hessian, or None without errors. Rows of parameters
            that are not identified mean nothing.
        robust_covariance: The sandwich, by observation or by cluster; None for a scalar loss.
        posterior: With `draws`, those and their diagnostics.
    """

    model: Any
    loss: Float[Array, "*batch"]
    converged: Bool[Array, "*batch"]
    steps: Int[Array, "*batch"]
    start_losses: Float[Array, "*batch start"]
    estimates: Float[Array, "*batch term"]
    covariance: Array | None
    robust_covariance: Array | None
    _identified: Array | None
    _at_bound: Bool[Array, "*batch term"]
    _samples: Array | None
    _layout: Layout = eqx.field(static=True)
    _dispersion: Float[Array, "*batch"] | float = 1.0
    posterior: Posterior | None = None

    def _shaped(self, vector: Array | None) -> Any:
        return None if vector is None else self._layout.build(vector)

    def _errors(self, covariance: Array | None) -> Array | None:
        if covariance is None or self._identified is None:
            return None
        return errors_of(covariance, self._identified & ~self._at_bound)

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each element of `estimates`, such as "beta[0]" or "schedule.mu2"."""
        return self._layout.names

    @property
    def standard_errors(self) -> Any:
        """From the Hessian, shaped like the model. NaN at a bound, or where not identified."""
        return self._shaped(self._errors(self.covariance))

    @property
    def robust_errors(self) -> Any:
        """From the sandwich, shaped like the model. They hold also if the variance is wrong."""
        return self._shaped(self._errors(self.robust_covariance))

    @property
    def identified(self) -> Any:
        """Shaped like the model: False where other values would fit as well."""
        return self._shaped(self._identified)

    @property
    def at_bound(self) -> Any:
        """Shaped like the model: True where the estimate lies on one of its bounds."""
        return self._shaped(self._at_bound)

    @property
    def samples(self) -> Any:
        """The bootstrap's fits, shaped like the model with a leading axis. A failed one is NaN."""
        return self._shaped(self._samples)

    def table(self) -> dict[str, np.ndarray]:
        """The estimates as columns, with a row for each of `names`."""
        if self.estimates.ndim > 1:
            raise InputError("This is a batch of fits. Take one of them before making a table.")
        samples = self._samples
        columns = {
            "term": self.names,
            "estimate": self.estimates,
            "standard_error": self._errors(self.covariance),
            "robust_error": self._errors(self.robust_covariance),
            "bootstrap_error": None if samples is None else jnp.nanstd(samples, axis=0, ddof=1),
            "identified": self._identified,
            "at_bound": self._at_bound,
            **({} if self.posterior is None else self.posterior.summary()),
        }
        return {name: np.asarray(column) for name, column in columns.items() if column is not None}


class MomentFit(Calibration):
    """What `fit_moments` returns: a `Calibration`, and the test of the over-identifying moments.

    `covariance` and `standard_errors` allow for the noise of the replicates.

    Attributes:
        fitted: The mean of the replicates at the estimate, shaped like `observed`.
        j_statistic: Hansen's J: the squared gaps that no parameters can close, in units of their
            noise. It is NaN without degrees of freedom, or where Ω was estimated from fewer than
            two draws or units for each moment, or for more than 512 moments.
        degrees_of_freedom: The moments that vary independently, less the fitted parameters.
        p_value: The chance of so large a statistic, if the model and Ω are right.
    """

    fitted: Array = eqx.field(kw_only=True)
    j_statistic: Float[Array, "*batch"] = eqx.field(kw_only=True)
    degrees_of_freedom: Int[Array, "*batch"] = eqx.field(kw_only=True)
    p_value: Float[Array, "*batch"] = eqx.field(kw_only=True)
