"""The second stage: a Gaussian process on what the first leaves over.

```text
log(y + 10) = log(mu + 10) + mu / (mu + 10) · (source + reporter + origin + destination)
              + pair + corridor + the source's view of the corridor + noise
```

The second line is independent between pairs of places, so its covariance is a small block for
each. The effects of the first line are few. By Woodbury's identity, the work then grows in
proportion to the reports.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag, cho_solve, solve_triangular
from jaxtyping import Array, Float

from ..._batching import batch_map
from ..._numerics import matmul
from ._mean import weighted_parts
from ._pairs import OFFSET, Pairs

_MEMORY = 0.6  # the correlation, from one period to the next, of an effect's passing part
_SOURCE = 1.0  # the prior's deviation for the log of what a source counts beside the first
_CHUNK = 1024  # pairs at a time

Spreads = dict[str, Any]
"""Standard deviations of the effects, in logs. Two values are a lasting and a passing part."""


def usual_spreads(sources: int, dtype: Any) -> Spreads:
    """Where the search for the spreads starts, and the centre of their prior."""
    spreads = {
        "reporter": [0.3, 0.3],  # as a destination, and as an origin
        "place": [0.15, 0.1],
        "origin": [0.15, 0.1],
        "destination": [0.15, 0.1],
        "pair": [0.2, 0.1],
        "corridor": [0.2, 0.1],
        "view": [0.1] * sources,
        "noise": [0.1] * sources,
        "year": 0.2,
        "small": 3.0,
    }
    return {name: np.asarray(value, dtype) for name, value in spreads.items()}


class Block(NamedTuple):
    """One pair's slots, `[direction, source, period]` in a row."""

    base: Array  # log(mu + 10)
    residual: Array
    used: Array
    design: Array  # [slot, effect]: on the effects of the pair's ends, then on those of the sources
    positions: Array  # of those effects among all
    signal: Array  # the covariance of the pair's own effects
    noise: Array  # the variance of a report of a whole period
    inverse: Array  # of that covariance among the reports, with their noise
    log_determinant: Array


class Posterior(NamedTuple):
    """The effects of each place, then those of the sources."""

    mean: Float[Array, " effect"]
    covariance: Float[Array, "effect effect"]


@jax.custom_jvp
def _inverse(matrix: Float[Array, "slot slot"]) -> tuple[Array, Array]:
    """The inverse of a small covariance and the log of its determinant, by the sweep operator.

    LAPACK would do, but two of its batches at once can wait for each other for ever.
    """

    def sweep(matrix: Array, k: Array) -> tuple[Array, Array]:
        at, pivot = jnp.arange(len(matrix)) == k, matrix[k, k]
        row = jnp.where(at, -1, matrix[k])
        return jnp.where(at[:, None] | at, 0, matrix) + row[:, None] * row / -pivot, pivot

    swept, pivots = jax.lax.scan(sweep, matrix, jnp.arange(len(matrix)))
    return -swept, jnp.log(pivots).sum()


@_inverse.defjvp
def _inverse_rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    inverse, log_determinant = _inverse(*primals)
    change = -matmul(matmul(inverse, tangents[0]), inverse), jnp.sum(inverse * tangents[0])
    return (inverse, log_determinant), change


def _over_time(spread: Array, periods: int) -> Array:
    lags = np.abs(np.subtract.outer(*[np.arange(periods)] * 2))
    return spread[0] ** 2 + spread[1] ** 2 * (_MEMORY**lags).astype(spread.dtype)


def _place_design(sides: tuple[str, ...], periods: int) -> np.ndarray:
    """Which effects act in each slot.

    A place has one as an origin and one as a destination in each period, and then one for its
    reports of arrivals and one for those of departures.
    """
    design = np.zeros((2, len(sides), periods, 2, 2 * periods + 2))
    for direction, source, period in np.ndindex(design.shape[:3]):
        origin, destination = (
            design[direction, source, period, end] for end in (direction, 1 - direction)
        )
        origin[period] = destination[periods + period] = 1
        destination[-2], origin[-1] = sides[source] == "destination", sides[source] == "origin"
    return design.reshape(2 * len(sides) * periods, -1)


def _block(spreads: Spreads, coefficients: Array, pair: Pairs) -> Block:
    shape = _, sources, periods = pair.share.shape
    dtype, width = pair.parts.dtype, 2 * periods + 2

    def slots(values: Array) -> Array:
        return jnp.broadcast_to(values[:, None], shape).ravel()

    mean = slots(weighted_parts(coefficients, pair.parts, pair.terms).sum(-1)) + OFFSET
    direction, source, period = np.indices(shape).reshape(3, -1)
    # The first source has no effect, since its level is that of the first stage.
    design = np.hstack(
        [_place_design(pair.sides, periods), np.eye(sources)[source] * (source > 0)[:, None]]
    )
    design = jnp.asarray(design, dtype) * (1 - OFFSET / mean)[:, None]
    own = (pair.ends[:, None] * width + np.arange(width)).ravel()
    index = jnp.concatenate([own, (pair.places + 2) * width + np.arange(sources)])

    # Small corridors vary more.
    size = jnp.sqrt(1 + spreads["small"] ** 2 / jnp.sqrt(mean))
    same_way, same_source = direction[:, None] == direction, source[:, None] == source
    signal = _over_time(spreads["pair"], periods)[period][:, period]
    signal += same_way * _over_time(spreads["corridor"], periods)[period][:, period]
    signal += (same_way & same_source) * spreads["view"][source] ** 2
    signal *= size[:, None] * size
    noise = (size * spreads["noise"][source]) ** 2
    used = pair.share.ravel() > 0
    # A report of only some years has the error of a sample from the period's years.
    gaps = (size * spreads["year"]) ** 2 * (1 / jnp.where(used, pair.share.ravel(), 1) - 1) / 5
    both = used[:, None] & used
    own = jnp.where(both, signal, 0) + jnp.diag(jnp.where(used, noise + gaps, 1))
    inverse, log_determinant = _inverse(own)
    residual = jnp.where(used, jnp.log((pair.reported.ravel() + OFFSET) / mean), 0)
    return Block(
        jnp.log(mean), residual, used, design, index, signal, noise, both * inverse, log_determinant
    )


def _prior(spreads: Spreads, pairs: Pairs) -> tuple[Array, Array]:
    """The precision of all effects, and the logarithm of its determinant.

    Two spare places stand for those that no report touches.
    """
    sources, periods = pairs.share.shape[2:]
    place, origin, destination = (
        _over_time(spreads[name], periods) for name in ("place", "origin", "destination")
    )
    moves = jnp.block([[place + origin, place], [place, place + destination]])
    own = block_diag(moves, jnp.diag(spreads["reporter"] ** 2))
    shared = jnp.full(sources, _SOURCE**2, own.dtype)
    count = pairs.places + 2
    precision = block_diag(
        jnp.kron(jnp.eye(count, dtype=own.dtype), jnp.linalg.inv(own)), jnp.diag(1 / shared)
    )
    return precision, -count * jnp.linalg.slogdet(own)[1] - jnp.log(shared).sum()


def _gathered(spreads: Spreads, coefficients: Array, pairs: Pairs) -> tuple[Array, Array, Array]:
    """The Cholesky factor of the effects' precision, and the reports' pull on the effects.

    The third result is the part of minus twice the log-likelihood that needs neither.
    """

    def one(pair: Pairs) -> tuple[Array, ...]:
        block = _block(spreads, coefficients, pair)
        solved, pull = matmul(block.inverse, block.design), matmul(block.inverse, block.residual)
        own = jnp.sum(block.residual * pull) + block.log_determinant
        return block.positions, matmul(block.design.T, solved), matmul(pull, block.design), own

    index, information, pulls, own = jax.vmap(one)(pairs)
    precision, log_determinant = _prior(spreads, pairs)
    precision = precision.at[index[:, :, None], index[:, None]].add(information)
    pull = jnp.zeros_like(precision[0]).at[index].add(pulls)
    return jnp.linalg.cholesky(precision), pull, own.sum() - log_determinant


def surprise(spreads: Spreads, data: tuple[Array, Pairs]) -> Array:
    """Minus the log posterior of the spreads, with the effects integrated out, per report."""
    coefficients, pairs = data
    factor, pull, own = _gathered(spreads, coefficients, pairs)
    explained = jnp.sum(solve_triangular(factor, pull, lower=True) ** 2)
    usual = usual_spreads(len(pairs.sides), pull.dtype)
    prior = sum(jnp.sum((jnp.log(spreads[name] / usual[name]) / 0.7) ** 2) for name in usual)
    total = own - explained + 2 * jnp.log(jnp.diagonal(factor)).sum() + prior
    # The constant keeps the loss away from zero, since its tolerance is a share of it.
    return 10 + total / (2 * jnp.sum(pairs.share > 0, dtype=total.dtype) + 1)


@jax.jit
def posterior(spreads: Spreads, coefficients: Array, pairs: Pairs) -> Posterior:
    """The effects, given the reports."""
    factor, pull, _ = _gathered(spreads, coefficients, pairs)
    covariance = cho_solve((factor, True), jnp.eye(len(pull), dtype=pull.dtype))
    return Posterior(matmul(covariance, pull), covariance)


def habits(effects: Posterior, pairs: Pairs) -> tuple[np.ndarray, np.ndarray]:
    """The logarithm of each reporter's factor, and its deviation, as `[source, place]`.

    The unit is the typical reporter of the first source. A third party has one factor throughout.
    """
    sources, periods = pairs.share.shape[2:]
    width, shape = 2 * periods + 2, (sources, pairs.places)
    source, place = np.indices(shape)
    side = np.array(pairs.sides)[source]
    index = np.stack(
        [(place + 1) * width - 2 + (side == "origin"), (pairs.places + 2) * width + source], -1
    )
    counted = np.stack([side != "other", source > 0], -1)
    covariance = np.asarray(effects.covariance)[index[..., None], index[..., None, :]]
    variance = np.einsum("...i,...ij,...j", counted, covariance, counted)
    return (np.asarray(effects.mean)[index] * counted).sum(-1), np.sqrt(variance)


class Prediction(NamedTuple):
    """Of `log(report + 10)`, by `[pair, direction, source, period]`."""

    mean: Array
    deviation: Array
    left_out: Array  # each report's standardised error, were its whole pair left out


@jax.jit
def predict(
    spreads: Spreads, coefficients: Array, effects: Posterior, pairs: Pairs, harmonise: bool = False
) -> Prediction:
    """What each source would report for a whole period. `pairs` hold the reports of `effects`.

    With `harmonise`, every reporter counts as the typical one does.
    """
    sources, periods = pairs.share.shape[2:]
    personal = np.r_[np.tile(np.arange(2 * periods + 2) >= 2 * periods, 2), [False] * sources]

    def one(pair: Pairs) -> Prediction:
        block = _block(spreads, coefficients, pair)
        wanted = jnp.where(harmonise & personal, 0, block.design)
        mean, covariance = (
            effects.mean[block.positions],
            effects.covariance[block.positions[:, None], block.positions],
        )
        inverse = block.inverse
        gain, left = matmul(block.signal, inverse), block.residual - matmul(block.design, mean)
        exposed = wanted - matmul(gain, block.design)
        variance = jnp.diagonal(block.signal) - jnp.sum(gain * block.signal, 1) + block.noise
        variance += jnp.sum(matmul(exposed, covariance) * exposed, 1)
        # The pair's block of the inverse covariance of all reports gives its held-out errors.
        solved = matmul(inverse, block.design)
        precision = inverse - matmul(matmul(solved, covariance), solved.T) + jnp.diag(~block.used)
        held_out = _inverse(precision)[0]
        errors = matmul(held_out, matmul(inverse, left)) / jnp.sqrt(jnp.diagonal(held_out))
        found = block.base + matmul(wanted, mean) + matmul(gain, left), jnp.sqrt(variance), errors
        return Prediction(*(values.reshape(pair.share.shape) for values in found))

    return batch_map(one, pairs, chunk_size=_CHUNK)
