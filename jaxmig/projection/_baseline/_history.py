"""The mean future of each group of foreign-born, from its past gains and losses.

S[k, j] is those born in k who live in j, N the natives, P the population and F the world's
foreign-born. ⟨·⟩ is a weighted mean of the past periods. In a step of n years in which d die,

    A = ⟨g / N⟩ N                                a group's own past gains
    B = S^diaspora N^push P^pull t(N) t(P)       what its size suggests, t(x) = x / (x + small)
    G = level m n ⟨Σg / W⟩ W [θ A / ΣA + (1 − θ) B / ΣB]                W = √(F ΣP)
    R = n [θ ⟨l⟩ / ⟨S⟩ + (1 − θ) ⟨Σl / F⟩] (1 − d) S
    S' = (1 − d) S + G − R

where the weight θ of a group's own past fades, and m falls as a birthplace grows old. On top come
the moves that pseudo-Bayes counts in both directions, which leave the stocks as they are. The model
has sexes and no ages. The projection spreads its moves over the ages.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics import off_diagonal
from .._birthplace._groups import diagonal, share
from .._vital import Crude
from ._past import PastMoves, natives_of

_PERIOD = 5  # the years that `memory` and `fading` are for
_MOST_LEAVING = 0.5  # of a birthplace's natives, in a step
_MOST_LOST = 0.9  # of a group, in a step
_NOBODY = 1e-6


class HistoryParameters(eqx.Module):
    """The constants of the baseline `history` from stocks; see the manual's Baselines.

    Attributes:
        level: The world's first gains over their mean in the past. That mean lags behind, and
            leaves out those of unknown birthplace. The excess fades as `own` does.
        memory: The weight of a past period, relative to one that is five years later.
        own: The weight of a group's own past in its first step's gains and losses.
        fading: The share of that weight that is left after five more years.
        diaspora: The elasticity of a group's other gains by its size.
        push: Their elasticity by the natives of its birthplace.
        pull: Their elasticity by the population of its host.
        small: The population at which a place sends, or draws, half of what those powers give.
        bend: The most by which the closed balance may change a group's past yearly gain, as a
            share of its size. It keeps the balance's artefacts out of the future.
        most_lost: The highest yearly rate of loss that a group's past may give it.
    """

    level: Any = 1.12
    memory: Any = 0.33
    own: Any = 0.65
    fading: Any = 0.63
    diaspora: Any = 0.685
    push: Any = 0.155
    pull: Any = 0.11
    small: Any = 4.5e5
    bend: Any = 0.04
    most_lost: Any = 0.145


class MeanMoves(NamedTuple):
    """Shares of a step, `[step, sex, birthplace, residence]`."""

    gains: Array  # of the birthplace's natives
    losses: Array  # of the group's survivors
    surviving: Array
    churn: Array  # those of the group who stay and are counted as moving, wherever to
    stayers: Array  # where the birthplace's stayers live, with the natives on the diagonal
    natives_staying: Array  # `[step, sex, birthplace]`
    volume: Array  # each group's yearly gains and losses in the first step, in persons


class _Fit(NamedTuple):
    gains: Array  # yearly, for each native
    level: Array  # the world's yearly gains, for each unit of W
    own_losses: Array
    world_losses: Array
    churn: Array  # yearly


def _power(x: Array, exponent: Array) -> Array:
    return jnp.where(x > _NOBODY, jnp.exp(exponent * jnp.log(jnp.maximum(x, _NOBODY))), 0)


def _world(groups: Array) -> Array:
    return groups.sum((-2, -1), keepdims=True)


def _scale(stocks: Array, unknown: Array) -> Array:
    """W. Gains grow faster than the world's population, and more slowly than its foreign-born."""
    people = _world(stocks) + unknown.sum(-1)[..., None, None]
    return _power(_world(off_diagonal(stocks)) * people, jnp.asarray(0.5, stocks.dtype))


def _fit(past: PastMoves, constants: HistoryParameters) -> _Fit:
    years, dtype = np.array(past.years), past.stocks.dtype
    lengths = np.diff(years).astype(dtype)
    weights = lengths * constants.memory ** ((years[-1] - years[1:]) / _PERIOD).astype(dtype)
    lengths = lengths[:, None, None, None]

    def mean(by_period: Array) -> Array:
        return ((weights / weights.sum())[:, None, None, None] * by_period).sum(0)

    start, end = past.stocks[:-1], past.stocks[1:]
    # The stocks as counted forecast the stocks better, and the balanced ones net migration.
    counted = off_diagonal((end - start) / lengths + past.death_rate[..., None, :] * start)
    most = constants.bend * off_diagonal(jnp.maximum(start, end))
    change = counted + most * jnp.tanh(share(past.gains - counted, most))
    gains, losses = jnp.maximum(change, 0), jnp.maximum(-change, 0)

    staying = jnp.minimum(start, end)
    everywhere = staying.sum(-1, keepdims=True)
    apart = _world(staying * (1 - share(staying, everywhere)))
    other_moves = _world(past.outward + past.returning + past.moved_on - gains - losses)
    # Pseudo-Bayes moves the same share of the stayers in a short period as in a long one.
    churn = share(other_moves, apart) * lengths / np.median(lengths)
    abroad = off_diagonal(start)
    return _Fit(
        mean(share(gains, natives_of(start)[..., None])),
        mean(share(_world(gains), _scale(start, past.unknown[:-1]))),
        jnp.minimum(share(mean(losses), mean(abroad)), constants.most_lost),
        mean(share(_world(losses), _world(abroad))),
        jnp.maximum(mean(churn), 0),
    )


def mean_moves(
    constants: HistoryParameters,
    past: PastMoves,
    stocks: Float[Array, "sex rows residence"],
    crude: Crude,
    years: tuple[int, ...],
) -> MeanMoves:
    """The mean path from `stocks`, which may have a last row of unknown birthplace."""
    constants = jax.tree.map(lambda x: jnp.asarray(x, stocks.dtype), constants)
    fit, width, regions = _fit(past, constants), years[1] - years[0], stocks.shape[-1]
    ahead = (np.array(years[:-1]) + (width - _PERIOD) / 2 - past.years[-1]).clip(0) / _PERIOD

    def sizeable(people: Array) -> Array:
        return people.sum(0) / (people.sum(0) + constants.small)

    def step(state: tuple[Array, Array], now: tuple[Array, ...]) -> tuple[Any, MeanMoves]:
        (stocks, unknown), (left, births, deaths, mobility) = state, now
        own, level = constants.own * left, 1 + (constants.level - 1) * left
        natives, abroad, people = natives_of(stocks), off_diagonal(stocks), stocks.sum(1) + unknown
        surviving = jnp.broadcast_to(1 - deaths[:, None], stocks.shape)
        as_before = fit.gains * natives[..., None]
        senders = _power(natives, constants.push) * sizeable(natives)
        hosts = _power(people, constants.pull) * sizeable(people)
        by_size = _power(abroad, constants.diaspora) * senders[..., None] * hosts[:, None]
        gains = own * share(as_before, _world(as_before)) + (1 - own) * share(
            by_size, _world(by_size)
        )
        gains *= width * level * fit.level * _scale(stocks, unknown) * mobility[..., None]
        most, leaving = _MOST_LEAVING * (1 - deaths) * natives, gains.sum(-1)
        gains *= jnp.where(leaving > most, share(most, leaving), 1)[..., None]
        losses = width * (own * fit.own_losses + (1 - own) * fit.world_losses)
        losses = jnp.minimum(losses, _MOST_LOST)
        returns = losses * surviving * abroad
        staying = surviving * stocks - returns - diagonal(gains.sum(-1))
        found = MeanMoves(
            share(gains, natives[..., None]),
            losses,
            surviving,
            width * fit.churn * surviving * (1 - losses),
            share(staying, staying.sum(-1, keepdims=True)),
            width * fit.churn[..., 0] * share(natives_of(staying), natives),
            (gains + returns).sum(0) / width,
        )
        stocks = staying + gains + diagonal(returns.sum(-1) + births * people)
        return (stocks, (1 - deaths) * unknown), found

    left = constants.fading ** ahead.astype(stocks.dtype)
    first = (stocks[:, :regions], stocks[:, regions:].sum(1))
    path = jax.lax.scan(step, first, (left, *crude))[1]
    return path._replace(volume=path.volume[0])
