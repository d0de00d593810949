"""Tables of group × origin × destination, kept as their factors or their margins."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Real

from .._numerics import divide, einsum, off_diagonal

T = TypeVar("T")


def added(first: T, second: T) -> T:
    """The sum of two trees of arrays."""
    return jax.tree.map(jnp.add, first, second)


def taken(first: T, second: T) -> T:
    """Their difference."""
    return jax.tree.map(jnp.subtract, first, second)


class Tally(NamedTuple):
    """Moves, or applications for them. The whole table is kept only on request."""

    corridors: Real[Array, "origin destination"]
    leaving: Real[Array, "group origin"]
    arriving: Real[Array, "group destination"]
    whole: Real[Array, "group origin destination"] | None

    @classmethod
    def of(cls, table: Array, keep: bool) -> "Tally":
        return cls(table.sum(0), table.sum(2), table.sum(1), table if keep else None)

    @classmethod
    def empty(cls, groups: int, size: int, keep: bool) -> "Tally":
        rows, whole = jnp.zeros((groups, size), int), jnp.zeros((groups, size, size), int)
        return cls(jnp.zeros((size, size), int), rows, rows, whole if keep else None)

    def with_rows(self, group: Array, origin: Array, rows: Array) -> "Tally":
        """With `rows[k]` more persons of `group[k]` from `origin[k]`."""
        return Tally(
            self.corridors.at[origin].add(rows),
            self.leaving.at[group, origin].add(rows.sum(-1)),
            self.arriving.at[group].add(rows),
            None if self.whole is None else self.whole.at[group, origin].add(rows),
        )

    def with_cells(self, group: Array, origin: Array, destination: Array, more: Array) -> "Tally":
        """With `more[k]` persons of `group[k]` from `origin[k]` to `destination[k]`."""
        return Tally(
            self.corridors.at[origin, destination].add(more),
            self.leaving.at[group, origin].add(more),
            self.arriving.at[group, destination].add(more),
            None if self.whole is None else self.whole.at[group, origin, destination].add(more),
        )


class Weights(NamedTuple):
    """The odds of each choice: `routes[g, i, j] pull[g, j]` for a move, and `stay[g, i]`."""

    routes: Float[Array, "#group origin destination"]  # zero on the diagonal
    pull: Float[Array, "group destination"]
    stay: Float[Array, "group origin"]

    @classmethod
    def of(cls, preferences: Array, stocks: Array, diaspora: Array | None) -> "Weights":
        """With pull[b, j] = exp(diaspora × the share of those born in b who live in j), j ≠ b."""
        preferences = preferences.reshape(-1, *preferences.shape[-2:])
        pull = jnp.ones(stocks.shape, preferences.dtype)
        if diaspora is not None:
            stocks = stocks.astype(pull.dtype)
            utility = diaspora * off_diagonal(divide(stocks, stocks.sum(1, keepdims=True)))
            utility -= jax.lax.stop_gradient(utility.max(1, keepdims=True))
            # Those who may not go to the most attractive place must keep some choice.
            pull = jnp.exp(jnp.maximum(utility, 0.7 * jnp.log(jnp.finfo(pull.dtype).tiny)))
        return cls(off_diagonal(preferences), pull, pull * preferences.diagonal(0, 1, 2))

    def times(self, factor: Array) -> "Weights":
        """With the odds of moves multiplied, by anything that broadcasts to the whole table."""
        factor = factor.astype(self.pull.dtype)
        if factor.ndim == 3 and factor.shape[1] == 1:
            return self._replace(pull=self.pull * factor[:, 0])
        return self._replace(routes=self.routes * factor)

    @property
    def whole(self) -> Float[Array, "group origin destination"]:
        home = jnp.eye(self.stay.shape[1], dtype=bool)
        return jnp.where(home, self.stay[..., None], self.routes * self.pull[:, None])

    def _summed(self, axes: str, *others: Array) -> Array:
        if len(self.routes) == 1:
            return einsum(f"ij,{axes}", self.routes[0], *others)
        return einsum(f"gij,{axes}", self.routes, *others)

    @property
    def leave(self) -> Float[Array, "group origin"]:
        """The odds of all moves together."""
        return self._summed("gj->gi", self.pull)

    def per_weight(self, persons: Array) -> Float[Array, "group origin"]:
        """How many of `persons` are expected to make a choice whose odds are 1."""
        total = self.leave + self.stay
        # In two steps, since the square of a small total would underflow in the derivative.
        scale = jax.lax.stop_gradient(total)
        return divide(persons.astype(total.dtype), scale) / divide(total, scale, 1.0)

    def expected(self, per_weight: Array, keep: bool) -> Tally:
        """The mean moves."""
        whole = per_weight[..., None] * self.routes * self.pull[:, None]
        corridors = whole.sum(0)
        if len(self.routes) == 1:
            corridors = self.routes[0] * einsum("gi,gj->ij", per_weight, self.pull)
        arriving = self.pull * self._summed("gi->gj", per_weight)
        return Tally(corridors, per_weight * self.leave, arriving, whole if keep else None)
