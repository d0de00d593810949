"""Explains a failed fit. This runs on the host, and only after a failure."""

import enum
import itertools
from collections.abc import Sequence
from typing import Any, NoReturn

import jax
import numpy as np
from jaxtyping import Array

from .._checks import check_counts, is_traced, require
from .._errors import ConvergenceError, InfeasibleError, InputError, label, place, worded
from ._arguments import Layout, axis_names
from ._problem import PerMargin, others
from ._stabilised import Constraints, Seed


class Failure(enum.IntEnum):
    NONE = 0
    INVALID = 1
    TOTALS = 2
    STALLED = 3
    UNFINISHED = 4


RESCALE = "ask to rescale"
OUTSIDE = " Call it outside jit and vmap to have the place named."
MESSAGES = [
    "The seed, cost, margins, ceilings or epsilon hold a NaN, or a negative or infinite value "
    "where none is allowed." + OUTSIDE,
    "The margins' totals disagree. Correct them, or pass rescale=True." + OUTSIDE,
    "The fit stalled. The zeros, ceilings or bounds may make the margins infeasible, or `tol` may "
    "be too small for the precision." + OUTSIDE,
    "The fit did not converge within `max_steps`. Raise it, or loosen `tol`.",
]


class UnfillableError(InfeasibleError):
    """Entries of a margin that cannot be filled, for a caller that has its own words for them."""

    margin: int
    members: np.ndarray
    needed: str
    most: str


def _numbers(first: float, second: float) -> tuple[str, str]:
    """Two different numbers, with enough digits to show the difference."""
    digits = next((d for d in range(12, 18) if f"{first:.{d}g}" != f"{second:.{d}g}"), 17)
    return f"{first:,.{digits}g}", f"{second:,.{digits}g}"


def name_entries(axes: Sequence[str], shape: tuple[int, ...], members: np.ndarray) -> str:
    shown = np.sort(members)[:6]
    more = f" and {len(members) - len(shown)} more" if len(members) > len(shown) else ""
    if len(axes) == 1 and len(members) > 1:
        return f"{axes[0]}s {', '.join(label(axes[0], int(i)) for i in shown)}{more}"
    cells = (place(axes, [int(i) for i in np.unravel_index(m, shape)]) for m in shown)
    return ("; ".join(cells) or "the whole table") + more


class _Case:
    """The failed problem, in float64 on the host."""

    def __init__(
        self, live: np.ndarray, given: Constraints, names: Sequence[str], tol: float
    ) -> None:
        self.given, self.slack, self.ndim = given, 1 + tol, live.ndim
        self.names = [worded(f"`{name}`") for name in names]
        self.targets: list[Any] = list(given.targets)
        self.exact = [i for i, bound in enumerate(given.at_most) if not bound]
        self.room = np.where(live, np.inf if given.upper is None else given.upper, 0)
        self.limits = "zeros" if given.upper is None else "zeros and ceilings"

    def words(self, axes: Sequence[int]) -> list[str]:
        return [axis_names(self.ndim)[axis] for axis in axes]

    def spread(self, values: np.ndarray, i: int) -> np.ndarray:
        return np.expand_dims(values, others(self.given.axes[i], self.ndim))

    def entries(self, i: int, members: np.ndarray) -> str:
        return name_entries(self.words(self.given.axes[i]), self.targets[i].shape, members)

    def check_totals(self) -> None:
        for i, j in itertools.product(self.exact, range(len(self.targets))):
            needed, offered = map(np.asarray, self.given.shared_sums(i, j))
            over = np.flatnonzero(needed > offered * self.slack)[:1]
            if not over.size:
                continue
            sums = dict(
                zip((i, j), _numbers(needed.item(over[0]), offered.item(over[0])), strict=True)
            )
            shared = self.words(self.given.shared_axes(i, j))
            at = f" at {name_entries(shared, needed.shape, over)}" if shared else ""
            if self.given.at_most[j]:
                raise InfeasibleError(
                    f"{self.names[i]} sums to {sums[i]}{at}, but the bounds in "
                    f"{self.names[j]} allow only {sums[j]}."
                )
            i, j = sorted(sums)
            remedy = "Correct them." if at else f"Correct them, or {worded(RESCALE)}."
            raise InfeasibleError(
                f"The totals disagree{at}: {self.names[i]} sums to {sums[i]} and "
                f"{self.names[j]} to {sums[j]}. {remedy}"
            )

    def refuse(self, i: int, members: np.ndarray, room: float) -> NoReturn:
        needed, most = _numbers(self.targets[i].flat[members].sum(), room)
        error = UnfillableError(
            f"The margins are infeasible: {self.entries(i, members)} cannot be filled. "
            f"{self.names[i]} asks for {needed}, but the {self.limits} and the other margins "
            f"leave room for at most {most}. Open more cells there, or change the margins."
        )
        error.margin, error.members, error.needed, error.most = i, members, needed, most
        raise error

    def check_entries(self) -> None:
        worst = []
        for i in self.exact:
            room = self.room
            for j, target in enumerate(self.targets):
                room = room if j == i else np.minimum(room, self.spread(target, j))
            room = room.sum(others(self.given.axes[i], self.ndim))
            for entry in np.flatnonzero(self.targets[i] > room * self.slack)[:1]:
                worst.append((room.flat[entry], i, entry))
        if worst:
            room, i, entry = min(worst)
            self.refuse(i, np.array([entry]), room)

    def check_groups(self, multipliers: Sequence[np.ndarray]) -> None:
        """Hall's condition. The multipliers of a group that cannot be filled run off upwards."""
        found = []
        for i, j in itertools.product(self.exact, range(len(self.targets))):
            mine, theirs = self.given.axes[i], self.given.axes[j]
            if set(mine) & set(theirs):
                continue
            order = np.argsort(-multipliers[i].ravel())
            links = np.einsum(self.room, list(range(self.ndim)), [*mine, *theirs])
            links = links.reshape(order.size, -1)[order].cumsum(0)
            room = np.minimum(links, self.targets[j].ravel()).sum(1)
            short = self.targets[i].ravel()[order].cumsum() > room * self.slack
            found += [(n, i, order[: n + 1], room[n]) for n in np.flatnonzero(short)[:1]]
        if found:
            self.refuse(*min(found, key=lambda group: group[0])[1:])

    def stall(self, table: np.ndarray, multipliers: Sequence[np.ndarray]) -> tuple[str, bool]:
        """Where the largest gap is, and whether the multipliers prove infeasibility (Farkas)."""
        gaps = []
        for i, target in enumerate(self.targets):
            gap = table.sum(others(self.given.axes[i], self.ndim)) - target
            gap = np.nan_to_num(np.abs(gap) if i in self.exact else np.maximum(gap, 0))
            gaps.append((gap.max(), i, gap.argmax()))
        gap, i, entry = max(gaps)
        where = f"{self.names[i]} is off by {gap:,.6g} at {self.entries(i, np.array([entry]))}"
        if not self.exact:
            return where, False
        finite = [np.where(np.isfinite(m), m, 0) for m in multipliers]
        field = sum(self.spread(m, i) for i, m in enumerate(multipliers))
        first = self.exact[0]
        best = np.where(self.room > 0, field, -np.inf).max(
            others(self.given.axes[first], self.ndim)
        )
        most = np.sum(self.targets[first] * np.where(np.isfinite(best), best, 0))
        terms = [m * np.where(m == 0, 0, t) for m, t in zip(finite, self.targets, strict=True)]
        noise = (self.slack - 1) * sum(np.abs(term).sum() for term in terms)
        return where, bool(sum(term.sum() for term in terms) > most + noise)


def diagnose(
    failure: Failure,
    given_seed: Seed,
    margins: PerMargin,
    upper: Array | None,
    layout: Layout,
    rescale: bool,
    tol: float,
    result: Any,
) -> NoReturn:
    """Raise the error that says best why the fit failed."""
    seed, epsilon, margins, upper, result = jax.lax.stop_gradient(
        (given_seed.values, given_seed.epsilon, margins, upper, result)
    )
    words = axis_names(seed.ndim)
    if epsilon is None:
        check_counts("seed", seed, words)
    else:
        require(seed, seed, lambda x: x > -np.inf, "`cost` must not be NaN or -inf", words)
        require(seed, epsilon, lambda x: (x > 0) & (x < np.inf), "`epsilon` must be positive")
    for i, margin in enumerate(margins):
        on = [words[axis] for axis in layout.axes[i]]
        check_counts(layout.names[i], margin, on, allow_inf=layout.at_most[i])
    if upper is not None:
        check_counts("upper", upper, words, allow_inf=True)
    if failure == Failure.INVALID:
        raise InputError("`cost / epsilon` overflows. Raise `epsilon`, or shift the costs.")
    if is_traced(seed, margins, upper, result):
        kind = InfeasibleError if failure == Failure.TOTALS else ConvergenceError
        raise kind(MESSAGES[failure - 1])

    targets = layout.inward(layout.rescaled(margins) if rescale else margins)
    given = Constraints(targets, upper, layout.rising, layout.at_most)
    given, table, multipliers = jax.tree.map(
        lambda x: np.asarray(x, np.float64),
        (given, result.table, layout.inward(result.multipliers)),
    )
    live = np.asarray(seed > 0 if epsilon is None else seed < np.inf)
    case = _Case(live, given, layout.names, float(tol))
    case.check_totals()
    if failure == Failure.TOTALS:
        raise InfeasibleError(f"The margins' totals differ by rounding: {worded(RESCALE)}.")
    case.check_entries()
    case.check_groups(multipliers)
    where, proven = case.stall(table, multipliers)
    if proven:
        raise InfeasibleError(f"The margins are infeasible together: at the closest fit, {where}.")
    advice = "Raise `max_steps`, or loosen `tol`."
    if failure == Failure.STALLED:
        advice = "It stalled: `tol` may be too small, or the constraints may conflict."
    raise ConvergenceError(f"No convergence after {int(result.steps)} steps: {where}. {advice}")
