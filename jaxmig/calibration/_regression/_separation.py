"""Finds the zero counts that a log-linear model can fit exactly, by an infinite parameter."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...scaling import Axes
from ._absorb import absorb, field, margins, norms, sweep

MAX_STEPS = 2000


class _Search(NamedTuple):
    zeros: Array  # the zero counts that are still in the fit
    guess: Array  # at a separating combination
    ahead: Array  # the guess, carried on by its momentum
    proof: Array  # a sum of residuals, and so orthogonal to every combination
    age: Array
    steps: Array
    settled: Array


def separate(
    positive: Bool[Array, "*cell"],
    used: Bool[Array, "*cell"],
    covariates: Float[Array, "term *cell"],
    axes: Axes,
) -> tuple[Bool[Array, "*cell"], Bool[Array, ""]]:
    """The separated cells, and whether the search came to an end.

    A cell is separated if some combination of the terms and effects is positive there, nowhere
    negative, and zero wherever the count is positive. The search projects in turn on the
    combinations and on those signs: the rectifier of Correia, Guimarães and Zylkin (2019), here
    with momentum. By Gordan's theorem there is no such combination once a vector orthogonal to
    them all is positive on every zero count.
    """
    dtype = covariates.dtype
    eps = float(jnp.finfo(dtype).eps)
    light, clear, still = (1e-4, 1e-3, 1e-7) if eps < 1e-10 else (1e-2, 3e-2, 3e-4)
    empty = tuple((total == 0).astype(dtype) for total in margins(positive.astype(dtype), axes))
    zeros = used & ~positive & (field(empty, axes, used.ndim) == 0)

    def begin(zeros: Array, steps: Array) -> _Search:
        ones = zeros.astype(dtype)
        return _Search(zeros, ones, ones, 0 * ones, jnp.ones((), dtype), steps, ~zeros.any())

    def advance(search: _Search) -> _Search:
        zeros, age = search.zeros, search.age
        weights = jnp.where(positive, 1, light * zeros.astype(dtype))
        columns = jnp.concatenate([covariates, search.ahead[None]])
        residual, _ = sweep(weights, absorb(weights, axes, columns)[0], norms(weights, columns))
        guess = jnp.where(zeros, jnp.maximum(search.ahead - residual, 0), 0)
        # Each residual counts for as much as the momentum will make of it.
        proof = search.proof + (age + 1) / 2 * residual
        following = _Search(
            zeros=zeros,
            guess=guess,
            ahead=guess + (age - 1) / (age + 2) * (guess - search.guess),
            proof=proof,
            age=age + 1,
            steps=search.steps + 1,
            settled=jnp.all(~zeros | (proof > clear)),
        )
        found = zeros & (guess > clear * jnp.maximum(guess.max(), 1))
        exact = jnp.all((weights == 0) | (jnp.abs(residual) <= still * guess.max()))
        return jax.tree.map(
            lambda again, on: jnp.where(exact & found.any(), again, on),
            begin(zeros & ~found, following.steps),
            following,
        )

    search = jax.lax.while_loop(
        lambda search: (
            ~search.settled & (search.steps < MAX_STEPS) & ~jnp.isnan(search.proof).any()
        ),
        advance,
        begin(zeros, jnp.zeros((), jnp.int32)),
    )
    return used & ~positive & ~search.zeros, search.settled
