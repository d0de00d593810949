"""The fusion's data, by pair of places: the parts of each flow, its covariates and its reports."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics import divide, matmul, off_diagonal
from ...flows import FlowEstimate
from .._pseudo_bayes import MINIMUM, MIXING

OFFSET = 10.0  # persons, added before a logarithm is taken
PARTS = (
    "outward",
    "return",
    "transit",
    "stock",
    "reverse_stock",
    "mixing",
    "gravity",
    "refugees",
)
OWN_TERMS = ("stock", "no_stock")
# The first six add up to the pseudo-Bayes flow. The model starts there, and is drawn back to it.
_START = np.array([MINIMUM] * 3 + [MIXING] * 3 + [0.01, 0.1])


class Pairs(eqx.Module):
    """Both directions of some pairs of places. The first direction leaves the pair's first end.

    `share` is the part of a period that a report covers, and zero without a report.
    """

    ends: Any  # [pair, end]
    parts: Any  # [pair, direction, period, part]
    terms: Any  # [pair, direction, period, term]
    reported: Any  # [pair, direction, source, period]
    share: Any  # likewise
    sides: tuple[str, ...] = eqx.field(static=True)
    places: int = eqx.field(static=True)

    @property
    def standard(self) -> Any:
        """The pseudo-Bayes flows."""
        return self.parts[..., :6].sum(-1)

    @property
    def reporters(self) -> np.ndarray:
        """The place that makes each report, or -1 for a third party."""
        ends = np.asarray(self.ends)
        named = {"origin": ends, "destination": ends[:, ::-1], "other": np.full_like(ends, -1)}
        by_side = np.stack([named[side] for side in self.sides], -1)
        return np.broadcast_to(by_side[..., None], self.share.shape)

    @property
    def first(self) -> np.ndarray:
        """Where the first source, whose reports are predicted, has one."""
        return (self.share > 0) & (np.arange(len(self.sides)) == 0)[:, None]

    def keeping(self, kept: Any) -> "Pairs":
        """With only the `kept` reports, and no term beyond the range that those span."""
        share = np.where(kept, self.share, 0)
        seen = self.terms[share.any(2)]
        terms = np.clip(self.terms, seen.min(0), seen.max(0))
        return dataclasses.replace(self, share=share, terms=terms)

    def subset(self, chosen: np.ndarray) -> tuple["Pairs", np.ndarray]:
        """The chosen pairs, with their places numbered anew, and those places."""
        some = jax.tree.map(lambda leaf: leaf[chosen], self)
        places, codes = np.unique(some.ends, return_inverse=True)
        ends = codes.reshape(some.ends.shape)
        return dataclasses.replace(some, ends=ends, places=len(places)), places


class Drawn(NamedTuple):
    """What the stocks and the covariates say of each corridor."""

    parts: Float[Array, "period origin destination part"]
    terms: Float[Array, "period origin destination term"]


@jax.jit
def draw(
    least: FlowEstimate, mixed: FlowEstimate, refugees: Array, covariates: Array, length: Array
) -> Drawn:
    """The parts, from the minimum and the independent method, and terms of unit spread.

    No report has a part in either, so held-out reports cannot leak through them.
    """
    # The independent method moves the same share of a stock in a period of any length.
    years = (length / 5)[:, None, None]
    six = [least.outward, least.returning, least.transit]
    six += [years * mixed.outward, years * mixed.returning, years * mixed.transit]
    flows = matmul(jnp.stack(six, -1), jnp.asarray(_START[:6], length.dtype))
    spread = divide(flows.sum(2)[..., None], flows.sum((1, 2))[:, None, None])
    gravity = off_diagonal(spread * flows.sum(1)[:, None])
    parts = jnp.stack([*six, gravity, off_diagonal(refugees)], -1) * _START.astype(flows.dtype)

    assert least.account is not None
    stock = off_diagonal(least.account.start + least.account.end) / 2
    own = jnp.stack([jnp.log(stock + OFFSET), stock == 0], -1)
    given = jnp.broadcast_to(covariates, (*flows.shape, covariates.shape[-1]))
    terms = jnp.concatenate([own, given], -1)
    known = ~jnp.isnan(terms) & ~jnp.eye(flows.shape[-1], dtype=bool)[..., None]
    terms, weights = jnp.where(known, terms, 0), known * jnp.sqrt(flows)[..., None]
    weights = divide(weights, weights.sum((0, 1, 2)))
    centred = jnp.where(known, terms - (weights * terms).sum((0, 1, 2)), 0)
    deviation = jnp.sqrt((weights * centred**2).sum((0, 1, 2)))
    deviation = jnp.where(deviation > 1e-6 * jnp.abs(terms).max((0, 1, 2)), deviation, 0)
    # A dummy keeps its unit, or a rare one would be let off its penalty.
    dummy = ((terms == 0) | (terms == 1)).all((0, 1, 2))
    return Drawn(parts, jnp.clip(divide(centred, jnp.where(dummy, 1, deviation)), -3, 3))


def by_pair(drawn: Drawn, reported: np.ndarray, share: np.ndarray, sides: tuple[str, ...]) -> Pairs:
    """Every pair of places, from tables `[source, period, origin, destination]`."""
    size = reported.shape[-1]
    ends = np.stack(np.triu_indices(size, 1), -1)
    parts, terms = (np.moveaxis(np.asarray(x), 0, 2)[ends, ends[:, ::-1]] for x in drawn)
    counts, shares = (x.transpose(2, 3, 0, 1)[ends, ends[:, ::-1]] for x in (reported, share))
    return Pairs(ends, parts, terms, counts, shares, sides, size)


def as_tables(ends: np.ndarray, values: Any, size: int, blank: float = 0.0) -> np.ndarray:
    """Values `[pair, direction, ...]` as tables `[..., origin, destination]`."""
    tables = np.full((size, size, *values.shape[2:]), blank, values.dtype)
    tables[ends, ends[:, ::-1]] = values
    return np.moveaxis(tables, (0, 1), (-2, -1))
