"""The table nearest to a seed that has a given net migration."""

import functools
from typing import NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._axes import PAIR
from .._checks import (
    Numbers,
    as_flag,
    as_floats,
    check_counts,
    check_shape,
    is_traced,
    raise_when_run,
    require,
)
from .._errors import ConvergenceError, InfeasibleError, InputError, place, worded
from .._numerics import divide
from .._programs import kept_program
from ._arguments import read_steps, read_tolerance
from ._diagnosis import OUTSIDE, UnfillableError, name_entries
from ._net_solver import NetProblem, blocks, centred, differentiable, iterate
from ._task import Failure

MESSAGES = [
    "The seed, the nets or the total hold a NaN, or a negative or infinite value where none is "
    "allowed." + OUTSIDE,
    "The nets do not sum to zero. Correct them, or pass adjust=True." + OUTSIDE,
    "The fit to net migration did not converge: the seed's zeros or the total may leave no "
    "solution." + OUTSIDE,
]


class NetScaling(eqx.Module):
    """A table fitted to net migration.

    Attributes:
        table: `seed[i, j] * exp(total_multiplier + multipliers[j] - multipliers[i])`.
        multipliers: Each place's pull, centred on zero among the places that corridors join.
        total_multiplier: The multiplier of the total; zero if none was given.
        adjustment: What was added to each net to make them sum to zero.
        converged: Whether `residual` met the tolerance.
        steps: The number of Newton steps.
        residual: The largest gap in a net, as a share of that place's arrivals and departures.
    """

    table: Float[Array, "region region"]
    multipliers: Float[Array, " region"]
    total_multiplier: Float[Array, ""]
    adjustment: Float[Array, " region"]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    residual: Float[Array, ""]


@kept_program
@functools.partial(jax.jit, static_argnames="adjust")
def _fit(
    given: NetProblem, tol: float | Array, max_steps: int | Array, *, adjust: bool
) -> tuple[NetScaling, Array]:
    seed, net, total = given
    valid = jnp.all((seed >= 0) & (seed < jnp.inf)) & jnp.isfinite(net).all()
    if total is not None:
        valid &= (total > 0) & (total < jnp.inf)
    limit = jnp.asarray(tol, seed.dtype)
    excess = divide(net.sum(), jnp.abs(net).sum())
    agree = adjust | (jnp.abs(excess) <= limit)
    # The derivative of |net| is taken as zero at zero, midway between its two sides.
    adjustment = -excess * net * jnp.sign(net)
    problem = given._replace(net=net + adjustment)
    joined = blocks(seed)
    budget = jnp.where(valid & agree, max_steps, 0)
    x, progress = iterate(*jax.lax.stop_gradient((problem, joined, limit, budget)))
    # The table is that of the iteration to the last bit; only the reported multipliers are centred.
    x = differentiable(problem, x, joined)
    converged = valid & agree & (progress.residual <= limit)
    causes = [Failure.NONE, Failure.INVALID, Failure.TOTALS]
    failure = jnp.select([converged, ~valid, ~agree], causes, Failure.STALLED)
    table = jnp.where(valid & agree, problem.table(x), jnp.nan)
    status = (converged, progress.steps, progress.residual)
    return NetScaling(table, centred(x, joined)[:-1], x[-1], adjustment, *status), failure


def _check_groups(links: np.ndarray, net: np.ndarray, slack: float) -> None:
    """Raise if some places must gain people, though no corridor leads in, or the reverse.

    Without a total this is the only way to fail (Gale 1957). The worst group is a linear programme.
    """
    from scipy.optimize import linprog
    from scipy.sparse import csr_array, eye_array

    origins, destinations = np.nonzero(links)
    places = csr_array(eye_array(len(net)))
    closed = places[destinations] - places[origins]  # a group holds all who can send to it
    best = linprog(-net / np.abs(net).max(), closed, np.zeros(len(origins)), bounds=(0, 1))
    group = best.x > 0.5
    if links[~group][:, group].any() or net[group].sum() <= slack:
        return
    # Name the fewest places: those that gain, or those that lose.
    gain = net[group].sum()
    idle = ~(links.any(0) | links.any(1)) & (net == 0)
    gaining, losing = np.flatnonzero(group & ~idle), np.flatnonzero(~group & ~idle)
    members, verb, way = min(
        (gaining, "gain", "into"), (losing, "lose", "out of"), key=lambda side: len(side[0])
    )
    error = UnfillableError(
        f"The nets are infeasible: {name_entries(['region'], net.shape, members)} must {verb} "
        f"{gain:,.10g}, but the seed has no open corridor {way} there. Open one, or change "
        "the nets."
    )
    error.margin, error.members, error.needed, error.most = 0, members, f"{gain:,.10g}", "0"
    raise error


def _check_total(seed: np.ndarray, net: np.ndarray, total: float, tol: float) -> None:
    """Raise if the total is beyond the fewest or the most moves that give these nets."""
    from scipy.optimize import linprog
    from scipy.sparse import csr_array, eye_array

    origins, destinations = np.nonzero(seed)
    if not len(origins):
        raise InfeasibleError("The seed is all zeros, so no table has the given `total`.")
    places = csr_array(eye_array(len(net)))
    effect = (places[destinations] - places[origins]).T
    for sign, word in ((1, "at least"), (-1, "at most")):
        best = linprog(np.full(len(origins), sign), A_eq=effect, b_eq=net / total)
        if best.status == 0 and best.fun - sign > max(tol, 1e-6):
            raise InfeasibleError(
                f"`total` is {total:,.10g}, but on the seed's corridors these nets take {word} "
                f"{sign * best.fun * total:,.7g} moves."
            )


def _diagnose(failure: int, given: NetProblem, tol: float, result: NetScaling) -> NoReturn:
    given, result = jax.lax.stop_gradient((given, result))
    check_counts("seed", given.seed, PAIR)
    require(None, given.net, lambda x: abs(x) < np.inf, "`net` must be finite", ["region"])
    if given.total is not None:
        require(None, given.total, lambda x: (x > 0) & (x < np.inf), "`total` must be positive")
    if is_traced(given, result):
        raise (InputError if failure == Failure.TOTALS else ConvergenceError)(MESSAGES[failure - 1])
    seed, net, table = (np.asarray(x, np.float64) for x in (given.seed, given.net, result.table))
    if failure == Failure.TOTALS:
        raise InfeasibleError(
            f"The nets sum to {net.sum():,.10g}, but every arrival is a departure, so they must "
            f"sum to zero. Correct them, or {worded('ask to adjust them')}."
        )
    net = net + np.asarray(result.adjustment)
    if net.any():
        _check_groups((seed > 0) & ~np.eye(len(net), dtype=bool), net, tol * np.abs(net).sum())
    if given.total is not None:
        _check_total(seed, net, float(given.total), tol)
    gaps = np.abs(table.sum(0) - table.sum(1) - net)
    raise ConvergenceError(
        f"No convergence after {int(result.steps)} steps: the net is off by {gaps.max():,.6g} at "
        f"{place(['region'], [gaps.argmax()])}. Raise `max_steps`, or loosen `tol`."
    )


def fit_net(
    seed: Numbers,
    net: Numbers,
    *,
    total: Numbers | None = None,
    adjust: bool = False,
    tol: float | None = None,
    max_steps: int = 500,
    throw: bool = True,
) -> NetScaling:
    """The table nearest to a seed whose arrivals less departures are given.

    Minimises the sum of `table * (log(table / seed) - 1)`, as `ipf` does, which gives
    `table[i, j] = seed[i, j] * exp(l[j] - l[i])`. Without a `total`, the seed must be in the units
    of the nets, since it sets the size of the flows. The result is differentiable to any order in
    `seed`, `net` and `total`; at a zero of the seed, the derivative is the one from above.

    Args:
        seed: A table `[origin, destination]`. Its zeros stay exactly zero.
        net: Each place's arrivals less its departures. They must sum to zero.
        total: The sum of the whole table, with its diagonal. One more factor then scales all cells.
        adjust: Whether to make the nets sum to zero. Each takes a share of the difference in
            proportion to its absolute size, and `adjustment` reports it.
        tol: The largest gap allowed in a net, as a share of that place's arrivals and departures.
            Default: 2e-13 in float64, and a few rounding errors in float32.
        max_steps: The most steps to take.
        throw: Whether a failure raises. If not, look at `converged`.

    Raises:
        InputError: A value or a shape is not allowed.
        InfeasibleError: The nets do not sum to zero, or no table has them.
        ConvergenceError: The steps ran out or stalled.
    """
    given = NetProblem(*as_floats(seed=seed, net=net, total=total))
    check_shape("net", given.net, region=None)
    check_shape("seed", given.seed, origin=len(given.net), destination=len(given.net))
    if not len(given.net):
        raise InputError("`seed` must be a table [origin, destination] of at least one region.")
    if given.total is not None:
        check_shape("total", given.total)
    limit = read_tolerance(tol, given.seed.dtype, len(given.net))
    result, failure = _fit(given, limit, read_steps(max_steps), adjust=as_flag("adjust", adjust))
    if not throw:
        return result
    if is_traced(failure):
        return raise_when_run(result, failure, MESSAGES)
    if int(failure) != Failure.NONE:
        _diagnose(int(failure), given, limit, result)
    return result
