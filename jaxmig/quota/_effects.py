"""A change in a table, split into fewer or more moves and moves to other places."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._checks import Numbers, as_floats, is_traced, require
from .._errors import InputError
from .._numerics import divide, off_diagonal
from .._programs import kept_program


class Effects(eqx.Module):
    """Two tables that add up to a change. The rows of each sum to zero.

    Attributes:
        level: People who stay instead of moving, or the reverse. The diagonal holds the stayers.
        substitution: People who move in either case, but to another destination.
    """

    level: Float[Array, "... origin destination"]
    substitution: Float[Array, "... origin destination"]

    @property
    def diverted(self) -> Float[Array, "... origin"]:
        """The number of each origin's emigrants who change destination."""
        return jnp.maximum(self.substitution, 0).sum(-1)


@kept_program
@jax.jit
def _split(change: Array) -> Effects:
    moves = off_diagonal(change)
    gains, losses = jnp.maximum(moves, 0), jnp.maximum(-moves, 0)
    gained, lost = gains.sum(-1, keepdims=True), losses.sum(-1, keepdims=True)
    diverted = jnp.minimum(gained, lost)
    substitution = gains * divide(diverted, gained) - losses * divide(diverted, lost)
    level = moves - substitution
    home = jnp.eye(change.shape[-1], dtype=bool)
    return Effects(jnp.where(home, lost - gained, level), substitution)


def effects(change: Numbers) -> Effects:
    """Split a change into its level and substitution effects (Willekens 2022, section 2.2.3).

    An origin's flows rise by `G` in all to some destinations and fall by `L` to others. Then
    `min(G, L)` people have changed destination, and `L - G` more stay at home. Each effect is
    shared among the destinations in proportion to their rises or falls.

    Args:
        change: `[origin, destination]`: one table less another, or the derivative of a table. The
            diagonal is ignored, since each origin's population is taken as fixed.
    """
    (table,) = as_floats(change=change)
    if table.ndim < 2 or table.shape[-1] != table.shape[-2]:
        raise InputError(f"`change` has shape {table.shape}, but must be [origin, destination].")
    if not is_traced(table):
        message = "`change` must be finite"
        require(None, table, lambda x: abs(x) < jnp.inf, message, ("origin", "destination"))
    return _split(table)
