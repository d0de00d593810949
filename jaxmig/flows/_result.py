"""An estimate of flows, kept as factors from which any table follows."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._errors import InputError
from .._numerics import einsum, off_diagonal
from ._account import Account

Flows = Float[Array, "*period origin destination"]


class Factors(NamedTuple):
    """`y[k, i, j]` is `offset[i, j]` times the sum over pools of `sent[k, i] * received[k, j]`.

    `stayers[k, i]` adds to its diagonal.
    """

    sent: Float[Array, "*period pool birthplace origin"]
    received: Float[Array, "*period pool birthplace destination"]
    offset: Flows
    stayers: Float[Array, "*period birthplace residence"]

    def summed(self, sent: Array, received: Array) -> Array:
        return off_diagonal(self.offset * einsum("...pki,...pkj->...ij", sent, received))


class FlowEstimate(eqx.Module):
    """Flows between regions over one period, in persons. Leading axes are those of the stocks.

    Attributes:
        flows: Movers by origin and destination, with a zero diagonal.
        account: Births, deaths, the outside world and the balanced stocks. None for the methods
            that use the stocks as they are: `difference`, `difference_return` and `rates`.
        converged: Whether the input was valid and every fit met its tolerance.
    """

    flows: Flows
    account: Account | None
    converged: Bool[Array, "*period"]
    _factors: Factors

    @property
    def outward(self) -> Flows:
        """Moves out of the country of birth."""
        sent, received, offset, _ = self._factors
        natives = jnp.diagonal(sent, axis1=-2, axis2=-1)[..., :, None]
        return off_diagonal(offset * (natives * received).sum(-3))

    @property
    def returning(self) -> Flows:
        """Moves back to the country of birth."""
        sent, received, offset, _ = self._factors
        natives = jnp.diagonal(received, axis1=-2, axis2=-1)[..., :, None]
        return off_diagonal(offset * (natives * sent).sum(-3).mT)

    @property
    def transit(self) -> Flows:
        """Moves between two countries, neither of which is the country of birth."""
        sent, received, *_ = self._factors
        return self._factors.summed(off_diagonal(sent), off_diagonal(received))

    @property
    def stayers(self) -> Float[Array, "*period birthplace residence"]:
        """Those who live in the same place at both dates; zero for a method without an account."""
        sent, received, offset, stayers = self._factors
        own = jnp.diagonal(offset, axis1=-2, axis2=-1)[..., None, :]
        return stayers + own * (sent * received).sum(-3)

    def by_birthplace(
        self, birthplace: int | Array | None = None
    ) -> Float[Array, "... origin destination"]:
        """The whole tensor, with the stayers on each birthplace's diagonal.

        Nothing else builds it. For 200 countries it takes 64 MB in float64. Given the position of a
        `birthplace`, only that one's table is built.
        """
        sent, received, offset, stayers = self._factors
        if birthplace is not None:
            sent, received, stayers = (
                x[..., birthplace, None, :] for x in (sent, received, stayers)
            )
        fitted = offset[..., None, :, :] * einsum("...pki,...pkj->...kij", sent, received)
        cube = fitted + stayers[..., None] * jnp.eye(offset.shape[-1], dtype=offset.dtype)
        return cube if birthplace is None else cube[..., 0, :, :]

    def account_table(self) -> Array:
        """The demographic account as one square table, three rows and columns larger than `flows`.

        The regions come first, with the stayers on the diagonal. The extra rows are births, the
        outside world and the adjustment; the extra columns are deaths, the outside world and the
        adjustment. A region's row sums to its population at the start, and its column to that at
        the end. Adjustments may be negative.
        """
        account = self.account
        if account is None:
            raise InputError(
                "This method keeps no account. Use minimum, independent or pseudo_bayes."
            )
        eye = jnp.eye(self.flows.shape[-1], dtype=self.flows.dtype)
        regions = self.flows + eye * self.stayers.sum(-2)[..., None]
        out = jnp.stack([account.deaths, account.exits, -account.start_adjustment], -1).sum(-3)
        into = jnp.stack([account.births, account.entries, -account.end_adjustment], -3).sum(-2)
        return jnp.block(
            [[regions, out], [into, jnp.zeros_like(into, shape=(*into.shape[:-1], 3))]]
        )
