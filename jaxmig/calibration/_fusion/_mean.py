"""The first stage: each flow as a sum of parts, whose weights vary with the covariates.

```text
mu = Σ_m part_m · exp(x · (beta + delta_m)),    where x starts with a 1
```
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics import matmul
from .._driver._newton import newton
from ._pairs import OFFSET, Pairs

_MOST = 20_000  # reports. More would not sharpen a hundred coefficients.
_CORNER = 0.2  # the error of a logarithm, below which the absolute loss is rounded off
_REPORTER = 0.3  # the penalty on a reporter's effect, per unit of the mean reporter's weight


class Sample(NamedTuple):
    """Reports in a flat list."""

    parts: Any
    terms: Any
    reported: Any
    reporter: Any  # numbered from 0
    source: Any  # [report, source]: 1 for each source but the first


def sample(pairs: Pairs) -> tuple[Sample, tuple[np.ndarray, ...]]:
    """The reports, or an even selection of many, and where they are in `pairs`."""
    slots = np.flatnonzero(pairs.share)
    if len(slots) > _MOST:
        slots = np.random.default_rng(0).choice(slots, _MOST, replace=False)
    at = pair, direction, source, period = np.unravel_index(slots, pairs.share.shape)
    _, reporter = np.unique(pairs.reporters[at] * len(pairs.sides) + source, return_inverse=True)
    dummies = np.eye(len(pairs.sides), dtype=pairs.parts.dtype)[source, 1:]
    cell = pair, direction, period
    return Sample(pairs.parts[cell], pairs.terms[cell], pairs.reported[at], reporter, dummies), at


def weighted_parts(coefficients: Float[Array, "part term"], parts: Array, terms: Array) -> Array:
    """The parts of `mu`."""
    return parts * jnp.exp(coefficients[:, 0] + matmul(terms, coefficients[:, 1:].T))


@eqx.filter_jit
def fit_mean(
    data: Sample, share: Float[Array, " report"], penalty: Array | np.ndarray, reporters: int
) -> tuple[Float[Array, "part term"], Array]:
    """The coefficients with the least weighted absolute error of logs, and whether they converged.

    Each reporter has an effect of its own, so that its habits do not pass for the world's.
    """
    dtype, shape = data.parts.dtype, (data.parts.shape[1], data.terms.shape[1] + 1)
    tol = 1e-5 if jnp.finfo(dtype).bits > 32 else 1e-4
    size, sources = shape[0] * shape[1], data.source.shape[1]
    # Large flows count for more, but not so much that a few of them decide.
    weights = share * jnp.sqrt(data.parts.sum(1) + OFFSET)
    weights /= weights.sum()
    active = jnp.sum(jax.ops.segment_sum(weights, data.reporter, reporters) > 0)
    # beta + delta_m, with independent priors on both, has the covariance 1 + I among the parts.
    prior = np.kron(np.linalg.inv(1 + np.eye(shape[0])), np.eye(shape[1])).astype(dtype)
    ridge = jax.scipy.linalg.block_diag(
        penalty * prior,
        _REPORTER / active * jnp.diag(np.array([0.1] * sources + [1] * reporters, dtype)),
    )
    terms = jnp.pad(data.terms, ((0, 0), (1, 0)), constant_values=1)

    def evaluate(x: Array) -> tuple[Array, Array, Array, None]:
        coefficients, by_source, by_reporter = jnp.split(x, [size, size + sources])
        factor = jnp.exp(matmul(data.source, by_source) + by_reporter[data.reporter])
        parts = factor[:, None] * weighted_parts(coefficients.reshape(shape), *data[:2])
        total = parts.sum(1) + OFFSET
        error = jnp.log(total / (data.reported + OFFSET))
        length = jnp.hypot(error, _CORNER)
        shares = parts / total[:, None]
        own = shares.sum(1, keepdims=True)
        slopes = (shares[..., None] * terms[:, None]).reshape(-1, size)
        slopes = jnp.hstack([slopes, own * data.source])

        def by_each(values: Array) -> Array:
            return jax.ops.segment_sum(own * values, data.reporter, reporters)

        # Gauss and Newton's curvature, of the parabola that touches the loss from above.
        pull, bend = (weights * error / length)[:, None], (weights / length)[:, None]
        gradient = jnp.vstack([matmul(slopes.T, pull), by_each(pull)])[:, 0]
        across = by_each(bend * slopes)
        hessian = jnp.block(
            [
                [matmul(slopes.T, bend * slopes), across.T],
                [across, jnp.diag(by_each(bend * own)[:, 0])],
            ]
        )
        held = matmul(ridge, x)
        value = jnp.sum(weights * length) + matmul(x, held) / 2
        return value, gradient + held, hessian + ridge, None

    x, converged = newton(evaluate, jnp.zeros(len(ridge), dtype), tol=tol)
    return x[:size].reshape(shape), converged
