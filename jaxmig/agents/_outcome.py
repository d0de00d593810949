"""The outcome of a walk: its counts, and the persons behind them."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Real

from .._checks import is_traced
from .._errors import InputError
from .._numerics import off_diagonal
from ._inputs import check_persons
from ._paths import Paths, deal
from ._population import Agents, cells, in_order, list_persons, strata_of


class Counts(eqx.Module):
    """One draw of the walk, in whole persons. The names are those of `allocate`'s result.

    With `periods`, a leading axis runs over them. With `by_group`, the tables have a group axis.
    The counts are integers, or floats with `differentiable=True`.

    Attributes:
        preferred: Persons by origin and first choice.
        table: Persons by origin and where they end up, with the stayers on the diagonal.
        stocks: Persons by group and residence at the end of the period.
        unfilled: The places left, shaped like the quotas.
        steps: The rounds in which someone applied.
        log_weight: Zero, with the derivative of the log probability of this draw. It is what
            `expected_gradient` needs. It has none with `differentiable=True`.
        valid: Whether the input was valid; only `throw=False` can leave it False.
        exempt: The movers who used no place because they are exempt; None without that option.
        refused_later: Applications refused after the first round; None if there is no other.
        births: By place of birth; None without a `birth_rate`.
        deaths: By residence after the moves; None without a `death_rate`.
    """

    preferred: Real[Array, "... origin destination"]
    table: Real[Array, "... origin destination"]
    stocks: Real[Array, "... group destination"]
    unfilled: Float[Array, "... destination"]
    steps: Int[Array, "..."]
    log_weight: Float[Array, "..."]
    valid: Bool[Array, "..."]
    exempt: Real[Array, "... origin destination"] | None = eqx.field(default=None, kw_only=True)
    refused_later: Real[Array, "... origin destination"] | None = eqx.field(
        default=None, kw_only=True
    )
    births: Real[Array, "... destination"] | None = eqx.field(default=None, kw_only=True)
    deaths: Real[Array, "... destination"] | None = eqx.field(default=None, kw_only=True)
    _rejected: Array | None = eqx.field(default=None, kw_only=True, repr=False)

    @property
    def flows(self) -> Array:
        """The table without the stayers."""
        return off_diagonal(self.table)

    @property
    def applications(self) -> Array:
        """First choices other than staying."""
        return off_diagonal(self.preferred)

    @property
    def satisfied(self) -> Array:
        """Those who got their first choice."""
        if self._rejected is not None:  # the minimum below has no derivative at a tie
            return self.preferred - self._rejected
        # A quota that turns anyone away is full, and so gets nobody in a later round.
        return jnp.minimum(self.table, self.preferred)

    @property
    def rejected(self) -> Array:
        """The others, by their first choice."""
        return self.preferred - self.satisfied

    @property
    def turned_away(self) -> Array:
        """Refusals in all rounds, by the place that refused. A person may count at several."""
        return self.rejected if self.refused_later is None else self.rejected + self.refused_later

    @property
    def dissatisfied(self) -> Array:
        """The rejected, by where they end up."""
        return self.table - self.satisfied

    @property
    def arrivals(self) -> Array:
        """Immigrants by destination."""
        return self.flows.sum(-2)

    @property
    def departures(self) -> Array:
        """Emigrants by origin."""
        return self.flows.sum(-1)

    @property
    def population(self) -> Array:
        """Residents after the moves, and after any births and deaths."""
        residents = self.table.sum(-2) + (0 if self.births is None else self.births)
        return residents if self.deaths is None else residents - self.deaths


class Deck(eqx.Module):
    """All that is needed to deal a walk's outcomes to its persons."""

    seed: Array
    preferred: Int[Array, "*batch period group origin destination"]
    table: Int[Array, "*batch period group origin destination"]
    persons: Agents | None
    size: int | None = eqx.field(static=True)
    by: str | None = eqx.field(static=True)
    reapply: bool = eqx.field(static=True)


class Walk(Counts):
    """One draw of the walk: the fields of `Counts`, and the persons.

    The persons are worked out when they are asked for, so that replicates take no memory for them.
    They are the same every time; keep the value if you need it often.
    """

    deck: Deck = eqx.field(repr=False)

    @property
    def agents(self) -> Agents:
        """The persons, with `past_residence`, `preference` and `residence` of the last period."""
        return self._dealt(_as_agents)

    @property
    def paths(self) -> Paths:
        """Each person's residence and first choice in every period."""
        return self._dealt(_as_paths)

    def _dealt(self, form: Callable[[Agents, Paths], Any]) -> Any:
        deck, roster = self.deck, None
        size = deck.size
        if size is None:
            if is_traced(deck.table):
                raise InputError(
                    "The number of persons is not known under jit when `population` is an "
                    "argument. Ask for them outside jit, close over `population`, or pass Agents."
                )
            totals = np.asarray(deck.table)[..., 0, :, :, :].sum((-3, -2, -1), dtype=np.int64)
            size = int(totals.max())
            if totals.min() != size:
                raise InputError("Persons can be listed only for valid populations of one size.")
        check_persons("population", size)
        if deck.persons is not None:
            roster = in_order(cells(deck.persons, strata_of(deck.by)))
        return _dealt(deck, roster, size, form)


def _as_paths(start: Agents, paths: Paths) -> Paths:
    return paths


def _as_agents(start: Agents, paths: Paths) -> Agents:
    new = {
        "past_residence": paths.residence[-2] if len(paths.residence) > 1 else paths.origin,
        "preference": paths.preference[-1],
        "residence": paths.residence[-1],
    }
    kept = {name: codes for name, codes in start.attributes.items() if name not in new}
    return Agents(kept | new, start.levels | dict.fromkeys(new, start.levels["residence"]))


@functools.partial(jax.jit, static_argnums=(2, 3))
def _dealt(
    deck: Deck, roster: Array | None, size: int, form: Callable[[Agents, Paths], Any]
) -> Any:
    if deck.seed.ndim > 1:
        return jax.vmap(lambda deck, roster: _dealt(deck, roster, size, form))(deck, roster)
    start = deck.persons
    if start is None:
        start = list_persons(deck.table[0].sum(-1), size, deck.by)
    key = jax.random.wrap_key_data(deck.seed, impl="threefry2x32")
    return form(start, deal(key, deck.preferred, deck.table, start.residence, roster, deck.reapply))
