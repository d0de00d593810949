"""The outcome of an allocation."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._numerics import divide, log, off_diagonal


def divergence(table: Array, preferred: Array) -> Array:
    """`sum n log(n / n0)` for tables with the same total, over the cells that someone prefers."""
    # Adding n0 - n, which sums to zero, cancels the rounding error of the many stayers.
    ratio = divide(table, preferred, 1.0)
    unwanted = jnp.where(preferred == 0, table, 0)
    return jnp.sum(preferred * (ratio * log(ratio, 0.0) - (ratio - 1)) - unwanted)


class Allocation(eqx.Module):
    """Who ends up where. Counts are in the unit of the population.

    Attributes:
        preferred: Where people would live without quotas: population times preferences.
        table: Where they end up, with the stayers on the diagonal.
        unfilled: The places left, shaped like the quotas.
        divergence: `sum table log(table / preferred)`, in persons times nats, without the exempt.
        shadow_price: The fall in divergence for one more place, shaped like the quotas: 0 where
            a quota is slack, and `inf` where it is zero and someone applies.
        converged: Whether the input was valid and the solver met its tolerance.
        steps: The rounds in which someone applied, or the solver's steps.
        exempt: The movers who used no place because they are exempt; None without that option.
        refused_later: Applications refused after the first round; None if there is no other.
    """

    preferred: Float[Array, "... origin destination"]
    table: Float[Array, "... origin destination"]
    unfilled: Float[Array, "... destination"]
    divergence: Float[Array, "..."]
    shadow_price: Float[Array, "... destination"]
    converged: Bool[Array, "..."]
    steps: Int[Array, "..."]
    exempt: Float[Array, "... origin destination"] | None = None
    refused_later: Float[Array, "... origin destination"] | None = None

    @property
    def flows(self) -> Float[Array, "... origin destination"]:
        """Those who are admitted and move; the diagonal is zero."""
        return off_diagonal(self.table)

    @property
    def applications(self) -> Float[Array, "... origin destination"]:
        """Those who want to move, by first choice; the diagonal is zero."""
        return off_diagonal(self.preferred)

    @property
    def recruitment(self) -> Float[Array, "... origin destination"]:
        """Each origin's share of a destination's applications (equation 3.2)."""
        applications = self.applications
        return divide(applications, applications.sum(-2, keepdims=True))

    @property
    def satisfied(self) -> Float[Array, "... origin destination"]:
        """Those who end up in the place of their first choice."""
        return jnp.where(self.table < self.preferred, self.table, self.preferred)

    @property
    def rejected(self) -> Float[Array, "... origin destination"]:
        """Those who miss their first choice, by that choice."""
        return self.preferred - self.satisfied

    @property
    def turned_away(self) -> Float[Array, "... origin destination"]:
        """Refusals in all rounds, by the place that refused. A person may count at several."""
        return self.rejected if self.refused_later is None else self.rejected + self.refused_later

    @property
    def dissatisfied(self) -> Float[Array, "... origin destination"]:
        """The rejected by where they end up: at home on the diagonal, or in another place."""
        return self.table - self.satisfied

    @property
    def arrivals(self) -> Float[Array, "... destination"]:
        """Immigrants, those who move freely included."""
        return self.flows.sum(-2)

    @property
    def departures(self) -> Float[Array, "... origin"]:
        """Emigrants."""
        return self.flows.sum(-1)

    @property
    def population(self) -> Float[Array, "... destination"]:
        """The population after the moves (equation 3.6)."""
        return self.table.sum(-2)
