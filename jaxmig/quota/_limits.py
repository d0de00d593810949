"""Which moves use which quota."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._numerics import divide, off_diagonal

# A quota that is met exactly counts as slack, whichever way the demand for it was rounded.
LEEWAY = 1 + 1e-13


def _together(groups: Int[Array, " region"] | None, size: int) -> Bool[Array, "region region"]:
    same = jnp.eye(size, dtype=bool)
    return same if groups is None else same | ((groups[:, None] == groups) & (groups >= 0))


class Limits(eqx.Module):
    """Quotas after free movement and sharing are taken into account.

    Attributes:
        limited: Whether a move uses a quota. Staying and moves inside a bloc do not.
        pool: The position of the quota that each destination draws on: its pool's first member.
        quota: What each destination brings to its pool.
    """

    limited: Bool[Array, "origin destination"]
    pool: Int[Array, " destination"]
    quota: Float[Array, "... destination"]
    pooled: bool = eqx.field(static=True)

    @classmethod
    def build(
        cls, quota: Array, blocs: Array | None = None, pools: Array | None = None
    ) -> "Limits":
        """From arrays with the meaning they have in `allocate`."""
        size = quota.shape[-1]
        pool = jnp.arange(size) if pools is None else jnp.argmax(_together(pools, size), axis=1)
        quota = quota if quota.ndim == 1 else off_diagonal(quota)
        return cls(~_together(blocs, size), pool, quota, pools is not None)

    @property
    def places(self) -> Float[Array, "... destination"]:
        """Each pool's quota at its position, and `inf` at the positions that no pool has."""
        return jnp.where(self.pool == jnp.arange(len(self.pool)), self.total(self.quota), jnp.inf)

    def total(self, values: Array) -> Array:
        """Sum the last axis from destinations to pools."""
        return jnp.zeros_like(values).at[..., self.pool].add(values) if self.pooled else values

    def spread(self, values: Array) -> Array:
        """Give every destination its pool's value."""
        return values[..., self.pool] if self.pooled else values

    def used(self, table: Float[Array, "origin destination"]) -> Array:
        """The persons of `table` who count against each pool's quota."""
        counted = jnp.where(self.limited, table, 0)
        return self.total(counted.sum(0) if self.quota.ndim == 1 else counted)

    def unfilled(self, table: Float[Array, "origin destination"]) -> Array:
        """The places left; a pool's are split among its members as its quota is."""
        places = self.places
        left = self.spread(jnp.maximum(places - self.used(table), 0))
        if not self.pooled:
            return left
        places = self.spread(places)
        bounded = jnp.isfinite(places)
        own, places, left = (jnp.where(bounded, x, 1) for x in (self.quota, places, left))
        return jnp.where(bounded, left * divide(own, places), jnp.inf)
