"""The covariance of the gaps between observed and simulated moments, and what follows from it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import betainc, gammaincc
from jaxtyping import Array, Bool, Float

from ..._numerics import divide, matmul
from ._covariance import eigh_in_turn, invert

MOST_CORRELATED = 512  # moments; more are weighted by their variances alone
_RIDGE = 1e-3  # on the correlations, so that a sum which never varies has a finite weight


def whiten(root: Array, values: Float[Array, "moment ..."]) -> Float[Array, "moment ..."]:
    """`values` in units of their noise, where `root` is from `Spread.root`."""
    return matmul(root, values) if root.ndim == 2 else (root * values.T).T


class Spread(NamedTuple):
    """A covariance Ω = given + deviationsᵀ deviations."""

    given: Float[Array, " moment"] | Float[Array, "moment moment"] | None
    deviations: Float[Array, "sample moment"]

    @classmethod
    def of(cls, samples: Array, factor: float, given: Array | None = None) -> "Spread":
        """With `factor` times the covariance of the `samples`."""
        samples = samples - samples[0]  # so that what is constant has no variance at all
        scale = (factor / max(len(samples) - 1, 1)) ** 0.5
        return cls(given, (samples - samples.mean(0)) * scale)

    @property
    def variances(self) -> Array:
        own = (self.deviations**2).sum(0)
        if self.given is None:
            return own
        return own + (self.given if self.given.ndim == 1 else jnp.diagonal(self.given))

    @property
    def is_full(self) -> bool:
        """Whether the correlations are known well enough, and are few enough, to be used."""
        samples, size = self.deviations.shape
        if self.given is None:
            return size <= min(MOST_CORRELATED, samples // 2)
        return size <= MOST_CORRELATED or self.given.ndim == 2

    def of_sums(self, weights: Float[Array, "sum moment"]) -> Float[Array, "sum sum"]:
        """The covariance of `weights @ gaps`."""
        sums = matmul(weights, self.deviations.T)
        if self.given is None:
            return matmul(sums, sums.T)
        return matmul(sums, sums.T) + matmul(weights, whiten(self.given, weights.T))

    def _axes(self, scale: Array) -> tuple[Array, Array]:
        """The variances along the principal axes of the scaled gaps, and those axes as rows."""
        variances, axes = eigh_in_turn(self.of_sums(jnp.diag(scale)))
        return jnp.maximum(variances, 0), axes.T * scale

    def root(self, correlated: bool) -> Array:
        """L, with LᵀL near Ω⁻¹. A moment that never varied counts as the most exact of the rest."""
        variances = self.variances
        least = jnp.min(variances, where=variances > 0, initial=jnp.inf)
        scale = jnp.maximum(variances, least) ** -0.5
        if not self.is_full:
            return scale
        if not correlated:
            return jnp.diag(scale)
        along, axes = self._axes(scale)
        return axes / jnp.sqrt(along + _RIDGE)[:, None]

    def test(
        self, gaps: Array, jacobian: Float[Array, "moment term"], free: Bool[Array, " term"]
    ) -> tuple[Array, Array, Array]:
        """Hansen's (1982) statistic, its degrees of freedom and its p-value.

        The statistic is the least gapsᵀ Ω⁻¹ gaps that any values of the `free` parameters give,
        to first order. It is χ² for a given Ω, and Hotelling's T² for one from samples.
        """
        samples, root = len(self.deviations), divide(1.0, jnp.sqrt(self.variances))
        rank = jnp.count_nonzero(root)
        if self.is_full:
            along, axes = self._axes(root)
            varies = along > jnp.finfo(along.dtype).eps ** 0.6 * along[-1]
            root, rank = axes * divide(1.0, jnp.sqrt(along * varies))[:, None], varies.sum()
        gaps, jacobian = whiten(root, gaps), whiten(root, jacobian)
        information = matmul(jacobian.T, jacobian)
        inverse, _ = invert(information, free)
        left = gaps - matmul(jacobian, matmul(inverse, matmul(gaps, jacobian)))
        statistic, freedom = jnp.sum(left**2), rank - jnp.round(jnp.sum(inverse * information))
        if self.given is None:
            tail = (samples - 1) / (samples - 1 + statistic)
            chance = betainc((samples - freedom) / 2, freedom / 2, tail)
        else:
            chance = gammaincc(freedom / 2, statistic / 2)
        known = (freedom > 0) & (self.is_full or self.given is not None)
        statistic, chance = (jnp.where(known, x, jnp.nan) for x in (statistic, chance))
        return statistic, freedom.astype(jnp.int32), chance
