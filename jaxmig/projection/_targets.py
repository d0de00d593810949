"""The admissions that meet some goals, and the price of each goal.

Among the paths that meet the goals, this finds the one with the least sum of squared changes from
the baseline. The counts behind a goal are nearly linear in the admissions. So each round replaces
them by their tangents, lets `optimize` solve that small problem, and projects its answer.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._batching import CpuChunk, Progress, batch_map, follows_device
from .._builds import LIGHT
from .._errors import ConvergenceError
from .._numerics import matmul
from .._programs import kept_program
from ..optimization import Optimum, optimize
from ._birthplace._result import BirthplaceProjection
from ._result import Projection
from ._study import Study

COUNTS = ("population", "working_age", "old", "foreign_born", "net")
RATIOS = {
    "support_ratio": ("working_age", "old"),
    "foreign_born_share": ("foreign_born", "population"),
}
_ROUNDS = 40
_NEAR = 0.02  # tangents serve for the prices while the admissions stay within this share of theirs
_CLOSE = 0.1  # after a round that moves them by less, the next will be that near
_SHORT = 0.05  # a smaller shortfall is that of a few small origins, and others can send more
_PROBE = 0.01
_CHUNK, _CELLS = 8, 18_000_000
_SLOW = 0.5  # new tangents are taken when a round leaves this much of the error
_NET_SCALE = 1e-4  # net migration is judged to the tolerance of this share of the population


@kept_program
@jax.jit
def counts_of(result: Projection) -> Float[Array, "count year region"]:
    """The `COUNTS`. Net migration is a year's, in the step that ends in each year."""
    people = result.aged()
    by_birthplace = isinstance(result, BirthplaceProjection)
    foreign = result.foreign_born.sum((2, 3)) if by_birthplace else 0 * people
    net = (result.immigrants - result.emigrants).sum((2, 3)) / result.width
    net = jnp.concatenate([jnp.zeros_like(net[:1]), net])
    return jnp.stack([people, result.aged(15, 65), result.aged(65), foreign, net])


@dataclass(frozen=True)
class Goals:
    """One row for each goal and year. `sense` is 0 for equal, 1 for at least and -1 for at most."""

    measure: list[str]
    year: np.ndarray  # positions
    members: np.ndarray  # `[row, region]`
    sense: np.ndarray
    value: np.ndarray

    def parts(self, counts: np.ndarray) -> np.ndarray:
        """Each row's numerator and denominator, `[2, ..., row]`. That of a count is 0 here."""
        rows = []
        for name, year, members in zip(self.measure, self.year, self.members, strict=True):
            found = [
                counts[..., COUNTS.index(x), year, :] @ members for x in RATIOS.get(name, [name])
            ]
            rows.append(found if name in RATIOS else [found[0], 0 * found[0]])
        return np.moveaxis(np.array(rows), 0, -1)

    def of_parts(self, parts: Any) -> Any:
        return parts[0] / (parts[1] + np.array([name not in RATIOS for name in self.measure]))

    def reached(self, counts: np.ndarray) -> np.ndarray:
        return self.of_parts(self.parts(counts))

    def scale(self, counts: np.ndarray) -> np.ndarray:
        """What an error in each row is relative to."""
        least = {"net": _NET_SCALE * self.members @ counts[0, 0]}
        floors = [least[x][i] if x in least else _NET_SCALE for i, x in enumerate(self.measure)]
        return np.maximum(np.abs(self.value), floors)

    def miss(self, reached: np.ndarray) -> np.ndarray:
        gap = self.value - reached
        return np.where(self.sense == 0, np.abs(gap), (self.sense * gap).clip(0))


class Levers(NamedTuple):
    """What can be chosen: each is one step's admissions, to one region or shared by several."""

    shares: np.ndarray  # `[lever, step, region]`
    usual: np.ndarray
    most: np.ndarray


class Answer(NamedTuple):
    """`prices` is d(total admissions) / d(goal), and NaN if the goals cannot be met."""

    study: Study
    result: Projection
    reached: np.ndarray
    prices: np.ndarray
    met: np.ndarray
    at_most: np.ndarray  # whether each lever is at its limit
    at_none: np.ndarray


@kept_program(optimised=LIGHT)
@eqx.filter_jit
def _tangents(study: Study, directions: Any) -> Array:
    def counts(admissions: Array) -> Array:
        policy = replace(study.policy, admissions=admissions)
        return counts_of(replace(study, policy=policy).run(throw=False))

    def along(direction: Array) -> Array:
        return jax.jvp(counts, (study.policy.admissions,), (direction,))[1]

    return batch_map(along, directions, chunk_size=CpuChunk(len(directions)))


def _exact_slopes(study: Study, levers: Levers, tick: Callable[[], None]) -> np.ndarray:
    """The derivatives of the counts, `[lever, count, year, region]`."""
    shares, size = levers.shares.astype(study.population.dtype), _chunk(study)
    # The last chunk repeats a lever, so that one program serves for all.
    order = np.minimum(np.arange(len(shares) + -len(shares) % size), len(shares) - 1)
    found = []
    for chunk in order.reshape(-1, size):
        found.append(np.asarray(_tangents(study, shares[chunk])))
        tick()
    slopes = np.concatenate(found)[: len(shares)]
    if not np.isfinite(slopes).all():
        raise ConvergenceError(
            "The derivatives by the admissions were not found. Raise `max_steps`."
        )
    return slopes


def _chunk(study: Study) -> int:
    """The derivatives that are taken at a time. Each needs the memory of a projection."""
    return int(np.clip(_CELLS // study.population.size, 1, min(len(study.years) - 1, _CHUNK)))


def _rough_slopes(levers: Levers, x: np.ndarray, counts: np.ndarray, project: Any) -> np.ndarray:
    """The same from one more projection, which is good enough to get near the answer.

    Every place admits some more in its first step. Its own answer to that stands, moved later, for
    its answer in the other steps.
    """
    steps, regions = levers.shares.sum(2).argmax(1), levers.shares.sum(1) > 0
    first = np.array([np.flatnonzero(regions @ own)[0] for own in regions])
    more = np.where(
        first == np.arange(len(x)), _PROBE * (x + _PROBE * regions @ counts[0, 0]) + 1, 0
    )
    answer, slopes = project(x + more)[2] - counts, np.zeros((len(x), *counts.shape))
    for lever, lag in enumerate(steps - steps[first]):
        slopes[lever, :, lag:] = (
            answer[:, : answer.shape[1] - lag] * regions[lever] / more[first[lever]]
        )
    return slopes


def _best(
    goals: Goals, levers: Levers, at: np.ndarray, parts: np.ndarray, slopes: np.ndarray, value: Any
) -> Optimum:
    """The best admissions if the counts were linear in them."""

    def measured(rows: np.ndarray) -> Any:
        def linear(x: Array) -> Array:
            return goals.of_parts(parts + matmul(x - at, jnp.asarray(slopes)))[rows]

        return linear, value[rows]

    kinds: dict[str, Any] = {
        kind: {kind: measured(np.flatnonzero(goals.sense == sense))}
        for kind, sense in (("equal", 0), ("at_least", 1), ("at_most", -1))
        if np.any(goals.sense == sense)
    }
    return optimize(
        lambda x: jnp.square(x - levers.usual).sum(),
        at,
        **kinds,
        bounds=(0, levers.most),
        throw=False,
    )


@follows_device
def meet_goals(
    study: Study, goals: Goals, levers: Levers, progress: Progress | None = None
) -> Answer:
    """Find the admissions for a study that is settled, and whose policy is in numbers of places."""
    study, dtype = replace(study, notes=()), study.population.dtype
    tol = max(1e-7, 30 * float(np.finfo(dtype).eps))
    steered, fixed = levers.shares.any(0), np.asarray(study.policy.admissions)
    done, expected = 0, 7 + -(-len(levers.usual) // _chunk(study))

    def tick() -> None:
        nonlocal done
        done += 1
        if progress is not None:
            progress(done, max(expected, done + 1))

    def project(x: np.ndarray) -> tuple[Study, Projection, np.ndarray]:
        admissions = np.where(steered, np.tensordot(x, levers.shares, 1), fixed)
        tried = replace(study, policy=replace(study.policy, admissions=admissions.astype(dtype)))
        result = tried.run()
        tick()
        return tried, result, np.asarray(counts_of(result))

    x = np.minimum(levers.usual, levers.most)
    tried, result, counts = project(x)
    slopes, taken_at = goals.parts(_rough_slopes(levers, x, counts, project)), None
    error, scale = np.inf, goals.scale(counts)
    for _ in range(_ROUNDS):
        at, parts = x, goals.parts(counts)
        best = _best(goals, levers, at, parts, slopes, goals.value)
        x = np.asarray(best.x, float)
        tried, result, counts = project(x)
        foreseen = goals.of_parts(parts + (x - at) @ slopes)
        before, error = error, np.max(np.abs(goals.reached(counts) - foreseen) / scale)
        admitted = np.einsum("ltj,tj->l", levers.shares > 0, np.asarray(result.admissions()))
        if (short := admitted < x * (1 - _SHORT) - 1).any():
            # The origins have no more to give.
            levers = levers._replace(most=np.where(short, admitted * (1 - _NEAR), levers.most))
            x = np.minimum(x, levers.most)
            (tried, result, counts), error = project(x), np.inf
        size = x.sum() + levers.usual.sum()
        fresh = taken_at is not None and np.abs(x - taken_at).sum() <= _NEAR * size
        if error <= tol and fresh:
            break
        if (np.abs(x - at).sum() <= _CLOSE * size and not fresh) or error > _SLOW * before:
            slopes, taken_at, error = goals.parts(_exact_slopes(tried, levers, tick)), x, np.inf
    else:
        raise ConvergenceError(
            f"The admissions that meet the targets were not found in {_ROUNDS} rounds. They may be "
            "so large that they empty the origins. Try a lesser target, or limit them with a quota."
        )

    reached = goals.reached(counts)
    met, prices = goals.miss(reached) <= 10 * tol * scale, np.full(len(reached), np.nan)
    if met.all():
        total = jax.grad(
            lambda value: _best(goals, levers, x, goals.parts(counts), slopes, value).x.sum()
        )
        prices = np.asarray(total(goals.value.astype(dtype)))
    if best.feasible and not (best.converged and np.isfinite(prices).all()):
        raise ConvergenceError(
            "Admissions that meet the targets were found, but not the nearest to the baseline's or "
            "their prices. See that no two targets ask for the same thing."
        )
    if progress is not None:
        progress(done, done)
    return Answer(
        tried, result, reached, prices, met, x >= levers.most * (1 - tol), x <= tol * x.max()
    )
