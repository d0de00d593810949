"""A margin that may be missed at a price (Chizat and others 2018).

The price is `strength * (sum * log(sum / target) - sum + target)`. At the optimum an entry whose
multiplier is m has the sum `target * exp(-m / strength)`. So a soft margin is an exact one whose
aim gives way as its multiplier grows. A strength of `inf` is exact, and 0 is unknown.
"""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics import divide, log


def _log_tiny(dtype: jnp.dtype) -> float:
    return math.log(jnp.finfo(dtype).tiny)


class Soft(eqx.Module):
    """One margin. An entry's multiplier is `folded` plus the logarithm of its scaling."""

    target: Array
    strength: Array
    folded: Array

    @property
    def softness(self) -> Array:
        """One over the strength, and zero for an unknown total, which has no equation."""
        return divide(1.0, self.strength)

    @property
    def share(self) -> Array:
        """The power to which a sweep raises its ratio: strength / (1 + strength)."""
        return jnp.where(self.strength > 0, 1 / (1 + self.softness), 0)

    def _exponent(self, scaling: Array) -> Array:
        return -self.softness * (self.folded + log(scaling, 0.0))

    def aim(self, scaling: Array) -> Array:
        """The sum that is right for this scaling."""
        most = -_log_tiny(scaling.dtype) / 3
        return self.target * jnp.exp(jnp.minimum(self._exponent(scaling), most))

    def in_force(self, scaling: Array, got: Array) -> Array:
        """Where the total is known, and is not one that is rightly too small for a float."""
        gone = jnp.maximum(self.aim(scaling), got) < math.exp(0.8 * _log_tiny(got.dtype))
        return (self.strength > 0) & ~(gone & (self.softness > 0))

    def ratio(self, scaling: Array, got: Array) -> Array:
        """The factor by which a sweep changes the scaling, when its cells sum to `got`."""
        least = 0.9 * _log_tiny(got.dtype)
        wanted = jnp.maximum(log(self.target) + self._exponent(scaling), least)
        eased = jnp.exp(self.share * (wanted - jnp.maximum(log(got), least)))
        return jnp.where(self.strength < jnp.inf, eased, divide(self.target, got, jnp.inf))

    def fitting(self, pull: Array) -> Array:
        """The right scaling, when its cells would sum to `pull` without it."""
        exact = divide(self.target, pull)
        eased = jnp.exp(self.share * log(exact, 0.0) + (self.share - 1) * self.folded)
        return jnp.where((self.strength < jnp.inf) & (self.target > 0), eased, exact)

    def mean_aim(self, scaling: Array, move: Array) -> Array:
        """The mean of the aim while the multiplier changes by `move`."""
        exponent = -self.softness * move
        return self.aim(scaling) * divide(jnp.expm1(exponent), exponent, 1.0)
