"""The random factors on the rates of a replicate."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float, PRNGKeyArray

_PERIOD = 5  # the years that one shock lasts
_USUAL_VOLUME = 20_000  # yearly moves
_CALMING = -0.1  # the elasticity of a place's shocks by its moves
_LARGEST = 20.0  # of the factors on a corridor
_TINY = 1e-6


def shifted(share: Array | float, shock: Array, variance: Array) -> Array:
    """Φ(Φ⁻¹(share) √(1 + variance) + shock), which lies from 0 to 1 and has the mean `share`."""
    return ndtr(ndtri(jnp.clip(share, _TINY, 1 - _TINY)) * jnp.sqrt(1 + variance) + shock)


class Shocks(eqx.Module):
    """The standard deviations of the normal shocks of each five years; see the manual's Baselines.

    Attributes:
        world: Of the shock that all corridors share.
        origin: Of that of each origin or birthplace. Places with many moves have smaller ones.
        destination: Of that of each destination, likewise.
        corridor: Of that of each pair.
        carry: The share of a shock to the gains that lasts into the next five years.
    """

    world: Any
    origin: Any
    destination: Any
    corridor: Any
    carry: Any

    @classmethod
    def usual(cls) -> "Shocks":
        """The sizes at which the backtest's intervals cover as they should."""
        return cls(0.08, 0.15, 0.48, 0.68, 0.8)

    def times(self, factor: float) -> "Shocks":
        """With every standard deviation multiplied."""
        return replace(jax.tree.map(lambda size: factor * size, self), carry=self.carry)

    def draw(
        self, key: PRNGKeyArray, volume: Float[Array, "origin destination"], years: tuple[int, ...]
    ) -> tuple[Array, Array, Array]:
        """Lasting factors with a mean of 1 by step and corridor, the new shocks, their variance.

        `volume` is each corridor's yearly moves.
        """
        periods, size = (np.array(years[:-1]) - years[0]) // _PERIOD, len(volume)
        sizes = jax.tree.map(lambda x: jnp.asarray(x, volume.dtype), self)
        normal = jax.random.normal(key, (periods[-1] + 1, size + 1, size + 1), volume.dtype)
        sending, receiving = (
            jnp.clip(volume.sum(axis) / _USUAL_VOLUME, 0.01, 100) ** _CALMING for axis in (1, 0)
        )
        parts = (
            (sizes.world, normal[:, -1:, -1:]),
            (sizes.origin * sending[:, None], normal[:, :-1, -1:]),
            (sizes.destination * receiving, normal[:, -1:, :-1]),
            (sizes.corridor, normal[:, :-1, :-1]),
        )
        new = jnp.asarray(sum(deviation * draws for deviation, draws in parts))
        variance = jnp.asarray(sum(deviation**2 for deviation, _ in parts))

        def carry_on(before: tuple[Array, Array], shock: Array) -> tuple[Any, Array]:
            shock, lasting = sizes.carry * before[0] + shock, sizes.carry**2 * before[1] + variance
            return (shock, lasting), _LARGEST * shifted(1 / _LARGEST, shock, lasting)

        factors = jax.lax.scan(carry_on, (jnp.zeros_like(volume),) * 2, new)[1]
        return factors[periods], new[periods], variance


class RandomWalk(eqx.Module):
    """Random walks in the logs of each region's rates of emigration and of immigration.

    Attributes:
        spread: The standard deviation of the change in a year.
    """

    spread: Any

    def times(self, factor: float) -> "RandomWalk":
        """With the standard deviation multiplied."""
        return RandomWalk(factor * self.spread)

    def factors(self, normal: Float[Array, "2 step region"], width: int) -> dict[str, Array]:
        """The factors `emigration` and `admission` of a projection, from standard normal draws."""
        walks = jnp.exp((self.spread * width**0.5 * normal).astype(normal.dtype).cumsum(1))
        return {"emigration": walks[0, :, :, None], "admission": walks[1, :, None]}
