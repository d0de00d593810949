"""A forecast of the next period's flows, from earlier flows and the stocks at its start."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._checks import Numbers, as_floats, check_counts, check_shape, checkable, require
from ..._errors import ConvergenceError, InputError
from ..._numerics import divide, matmul, off_diagonal
from .._driver._newton import newton
from .._pseudo_bayes import MIXING

TERMS = ("implied", "surplus", "damped", "lasting")
CANDIDATES = ((1, 1, 0, 0), (1, 1, 1, 0), (1, 1, 0, 1), (1, 1, 1, 1))


class Forecast(eqx.Module):
    """The next period's flows, and the backtest that chose the model.

    Attributes:
        flows: The forecast, in persons. It aims at the median.
        lower: The intervals' lower ends, in whole persons, for each level.
        upper: Their upper ends.
        coefficients: The weights of the terms: implied, surplus, damped and lasting.
        chosen: The candidate with the least error in the backtest.
        backtest: Each candidate's mean absolute error in each period from the third, when fitted
            to the periods before it.
        persistence: The same for the previous period as the forecast.
        converged: Whether every fit met its tolerance.
    """

    terms: ClassVar[tuple[str, ...]] = TERMS
    candidates: ClassVar[tuple[tuple[int, ...], ...]] = CANDIDATES

    flows: Float[Array, "origin destination"]
    lower: Float[Array, "level origin destination"]
    upper: Float[Array, "level origin destination"]
    coefficients: Float[Array, " term"]
    chosen: Int[Array, ""]
    backtest: Float[Array, "candidate period"]
    persistence: Float[Array, " period"]
    converged: Bool[Array, ""]


def _mixing(start: Array, end: Array) -> Array:
    """The flows if some of each birthplace's people settle anew, wherever they lived before."""
    totals = jnp.sqrt(start.sum(-1, keepdims=True) * end.sum(-1, keepdims=True))
    return MIXING * off_diagonal(matmul(divide(start, totals).mT, end))


def _harmonic(first: Array, second: Array) -> Array:
    return divide(2 * first * second, first + second)


def _terms(flows: Array, stocks: Array, seen: Array) -> Array:
    """The terms of each period from the second to the one to come, from what came before it."""
    surplus = jnp.maximum(flows - _mixing(stocks[:-1], stocks[1:]), 0)
    usual = divide(surplus.cumsum(0), seen.cumsum(0).astype(flows.dtype))
    implied = _mixing(stocks[1:], stocks[1:])
    damped = _harmonic(surplus, 0.3 * stocks[1:])
    return jnp.stack([implied, surplus, damped, _harmonic(usual, implied)], -1)


def _fit(terms: Array, flows: Array, used: Array, included: Array) -> tuple[Array, Array]:
    """Weights of at least zero with the least absolute error, rounded off at its kink."""
    size = terms[:, :2].sum(-1) + 1
    # A few huge corridors would otherwise decide the weights alone.
    weights = used * (size + 100) ** -0.4

    def evaluate(x: Array) -> tuple[Array, Array, Array, None]:
        error, corner = matmul(terms, x) - flows, 0.05 * size
        length = jnp.hypot(error, corner)
        curvature = weights * (corner / length) ** 2 / length
        gradient = matmul(weights * error / length, terms)
        return jnp.sum(weights * length), gradient, matmul(terms.T * curvature, terms), None

    start = jnp.array([1, 0.5, 0, 0], flows.dtype)
    upper = jnp.where(included, jnp.inf, 0 * start)
    return newton(evaluate, start, 0 * start, upper)


def _quantiles(past: Array, actual: Array, used: Array, forecast: Array, shares: Array) -> Array:
    """Quantiles around `forecast`, from the relative errors of past forecasts of a like size."""
    size, errors = jnp.log1p(past), jnp.log1p(actual) - jnp.log1p(past)
    order = jnp.argsort(errors)
    size, errors, used = size[order], errors[order], used[order]
    grid = jnp.linspace(0, 1, 32, dtype=size.dtype) * jnp.where(used, size, 0).max()

    def near(point: Array) -> Array:
        # Large flows are few, so the window widens with the size.
        distance = (size - point) / (0.1 + 0.07 * point)
        weights = jax.nn.softmax(jnp.where(used, -(distance**2) / 2, -jnp.inf))
        return errors[jnp.minimum(jnp.searchsorted(weights.cumsum(), shares), len(errors) - 1)]

    spread = jax.vmap(lambda at: jnp.interp(jnp.log1p(forecast), grid, at), 1)(
        jax.lax.map(near, grid)
    )
    return jnp.maximum(jnp.expm1(jnp.log1p(forecast) + spread), 0)


@jax.jit
def _forecast(flows: Array, stocks: Array, levels: Array) -> Forecast:
    periods, size = flows.shape[:2]
    flows = off_diagonal(flows)
    present = flows.sum(1) + flows.sum(2) > 0
    seen = present[:, :, None] & present[:, None] & ~jnp.eye(size, dtype=bool)
    terms = _terms(flows, stocks, seen)
    used, actual = seen[1:] & seen[:-1], flows[1:]
    candidates = jnp.array(CANDIDATES, bool)

    def fit(job: tuple[Array, Array]) -> tuple[Array, Array]:
        known = used & (jnp.arange(periods - 1) <= job[1])[:, None, None]
        return _fit(
            terms[:-1].reshape(-1, len(TERMS)), actual.ravel(), known.ravel(), candidates[job[0]]
        )

    jobs = tuple(np.indices((len(CANDIDATES), periods - 1)).reshape(2, -1))
    weights, converged = jax.lax.map(fit, jobs)
    weights = weights.reshape(len(CANDIDATES), periods - 1, 1, 1, len(TERMS))
    ahead = (weights * terms[1:]).sum(-1)

    def error(forecasts: Array) -> Array:
        gaps = jnp.where(used[1:], jnp.abs(forecasts - actual[1:]), 0)
        return divide(gaps.sum((-2, -1)), used[1:].sum((-2, -1), dtype=gaps.dtype))

    backtest = error(ahead[:, :-1])
    chosen = jnp.argmin(backtest.mean(1))
    forecast = ahead[chosen, -1]
    shares = jnp.concatenate([1 - levels, 1 + levels]) / 2
    past = (ahead[chosen, :-1].ravel(), actual[1:].ravel(), used[1:].ravel())
    lower, upper = jnp.split(off_diagonal(_quantiles(*past, forecast, shares)), 2)
    return Forecast(
        flows=forecast,
        lower=jnp.floor(lower + 1e-6),
        upper=jnp.abs(jnp.ceil(upper - 1e-6)),
        coefficients=weights[chosen, -1, 0, 0],
        chosen=chosen,
        backtest=backtest,
        persistence=error(flows[1:-1]),
        converged=converged.all() & used[1:].any() & (flows >= 0).all() & (stocks >= 0).all(),
    )


def forecast_flows(
    flows: Numbers, stocks: Numbers, *, levels: Numbers = (0.8, 0.95), throw: bool = True
) -> Forecast:
    """Forecast the flows of the period that follows those given.

    The forecast is a weighted sum of four terms: the flows that the latest stocks imply; the last
    period's surplus over the flows that its stocks implied; that surplus, damped where it is large
    beside the stock; and the mean surplus of all periods, damped likewise. A backtest within the
    given periods chooses among sets of terms, and its errors give the intervals.

    Args:
        flows: Persons `[period, origin, destination]`, for three or more periods of equal length.
            A region with no flows at all in a period is taken not to have existed then.
        stocks: `[year, birthplace, residence]` with the natives on the diagonal, at the start of
            each of those periods and of the one to forecast.
        levels: The intervals' nominal coverages.
        throw: Whether a fit that does not converge raises. If not, look at `converged`.
    """
    past, tables, shares = as_floats(flows=flows, stocks=stocks, levels=levels)
    size = past.shape[-1] if past.ndim else 0
    check_shape("flows", past, period=None, origin=size, destination=size)
    check_shape("stocks", tables, year=len(past) + 1, birthplace=size, residence=size)
    check_shape("levels", shares, level=None)
    if len(past) < 3:
        raise InputError(f"`flows` has {len(past)} periods, but a backtest needs at least three.")
    if checkable(throw, past, tables, shares):
        past = check_counts("flows", past, ("period", "origin", "destination"))
        tables = check_counts("stocks", tables, ("year", "birthplace", "residence"))
        message = "`levels` must lie between 0 and 1"
        shares = require(shares, shares, lambda x: (x > 0) & (x < 1), message)
    result = _forecast(past, tables, shares)
    if not throw:
        return result
    message = "The forecast's fits did not converge. Check that successive periods share regions"
    return require(result, result.converged, lambda x: x, message, error=ConvergenceError)
