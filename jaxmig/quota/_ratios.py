"""The ratio of moves made to moves preferred, in the factored form that both rules give."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._numerics import matmul


class Ratios(eqx.Module):
    """`free[i]` for a move that uses no quota, and `(rows.T @ columns)[i, j]` for one that does.

    Quotas by origin and destination do not factor: `rows` is then None and `columns` is the table.
    """

    limited: Bool[Array, "origin destination"]
    free: Float[Array, " origin"]
    rows: Float[Array, "round origin"] | None
    columns: Float[Array, "_ destination"]

    def cells(self) -> Float[Array, "origin destination"]:
        if self.rows is None:
            product = self.columns
        elif len(self.rows) == 1:
            product = self.rows.T * self.columns
        else:
            product = matmul(self.rows.T, self.columns)
        return jnp.where(self.limited, product, self.free[:, None])

    def sums(self, table: Float[Array, "origin destination"], axis: int) -> Array:
        """`(table * cells).sum(axis)`. A batch of derivatives of this never builds its tables."""
        if self.rows is None:
            return (table * self.cells()).sum(axis)
        limited, free = jnp.where(self.limited, table, 0), jnp.where(self.limited, 0, table)
        if axis == 0:
            return (matmul(self.rows, limited) * self.columns).sum(0) + matmul(self.free, free)
        return (matmul(self.columns, limited.T) * self.rows).sum(0) + self.free * free.sum(1)
