"""Explains a failed fit. This runs on the host, and only after a failure."""

import itertools
from collections.abc import Sequence
from typing import Any, NoReturn

import jax
import numpy as np

from .._checks import is_traced, require
from .._errors import ConvergenceError, InfeasibleError, InputError, label, place, worded
from ._arguments import axis_names
from ._stored import entries_of
from ._task import Failure, Scaling, Task, shared_sums

RESCALE = "ask to rescale"
OUTSIDE = " Call it outside jit and vmap to have the place named."
MESSAGES = [
    "The seed, cost, margins, bounds, strengths or epsilon hold a NaN, or a negative or infinite "
    "value where none is allowed." + OUTSIDE,
    "The margins' totals disagree. Correct them, or pass rescale=True." + OUTSIDE,
    "The fit stalled. The zeros, ceilings or bounds may make the margins infeasible, or `tol` may "
    "be too small for the precision." + OUTSIDE,
    "The fit did not converge within `max_steps`. Raise it, or loosen `tol`.",
    "The floors are infeasible: they pass a margin, a ceiling or a zero of the seed." + OUTSIDE,
]
SOFTEN = "give them a `strength`"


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
    """The failed problem, in float64 on the host, as a list of the cells that can hold anybody."""

    def __init__(self, task: Task, result: Scaling) -> None:
        layout = task.layout
        self.axes, self.ndim, self.slack = layout.rising, len(layout.shape), 1 + float(task.tol)
        self.names = [worded(f"`{name}`") for name in layout.names]
        given, margins = task.constraints(np.shape(result.table)), range(len(self.axes))
        self.needed = [np.asarray(given.needed(i), np.float64) for i in margins]
        self.offered = [np.asarray(given.offered(i), np.float64) for i in margins]
        self.exact = [i for i, bound in enumerate(layout.at_most) if not bound]
        self.soft = bool(task.strengths)
        self.multipliers = [np.asarray(x, np.float64) for x in layout.inward(result.multipliers)]

        def cells(values: Any, otherwise: float) -> np.ndarray:
            values = otherwise if values is None else values
            return np.broadcast_to(np.asarray(values, np.float64), np.shape(result.table))

        live, floor = cells(task.seed.values, 0) != task.seed.barred, cells(task.lower, 0)
        used = np.nonzero(live | (floor > 0))
        self.coords = used if task.coords is None else [np.asarray(x)[used] for x in task.coords]
        self.entry = [entries_of(self.coords, layout.shape, kept) for kept in self.axes]
        self.live, self.floor, self.table = live[used], floor[used], cells(result.table, 0)[used]
        self.room = cells(task.upper, np.inf)[used]
        self.limits = "zeros" + " and ceilings" * (task.upper is not None)
        self.limits += ", floors" * (task.lower is not None)

    def words(self, axes: Sequence[int]) -> list[str]:
        return [axis_names(self.ndim)[axis] for axis in axes]

    def entries(self, i: int, members: np.ndarray) -> str:
        return name_entries(self.words(self.axes[i]), self.needed[i].shape, members)

    def sums(self, cells: np.ndarray, i: int) -> np.ndarray:
        return np.bincount(self.entry[i], cells, self.needed[i].size).astype(np.float64)

    def spare(self, j: int) -> np.ndarray:
        """What each entry of a margin offers above its floors."""
        return np.maximum(self.offered[j].ravel() - self.sums(self.floor, j), 0)

    def check_totals(self) -> None:
        for i, j in itertools.product(self.exact, range(len(self.axes))):
            pair = self.axes[i], self.axes[j]
            needed, offered = map(np.asarray, shared_sums(self.needed[i], self.offered[j], pair))
            over = np.flatnonzero(needed > offered * self.slack)[:1]
            if not over.size:
                continue
            sums = dict(
                zip((i, j), _numbers(needed.item(over[0]), offered.item(over[0])), strict=True)
            )
            shared = self.words([axis for axis in pair[0] if axis in pair[1]])
            at = f" at {name_entries(shared, needed.shape, over)}" if shared else ""
            if j not in self.exact:
                raise InfeasibleError(
                    f"{self.names[i]} sums to {sums[i]}{at}, but the bounds in "
                    f"{self.names[j]} allow only {sums[j]}."
                )
            i, j = sorted(sums)
            remedy = "" if at or self.soft else f", or {worded(RESCALE)}"
            raise InfeasibleError(
                f"The {'exact ' * self.soft}totals disagree{at}: {self.names[i]} sums to {sums[i]} "
                f"and {self.names[j]} to {sums[j]}. Correct them{remedy}, or {worded(SOFTEN)}."
            )

    def check_floors(self) -> None:
        for cell in np.flatnonzero(self.floor > np.where(self.live, self.room, 0))[:1]:
            at = place(axis_names(self.ndim), [int(x[cell]) for x in self.coords])
            raise floor_error(self.floor[cell], at, self.room[cell] if self.live[cell] else None)
        for i, offered in enumerate(self.offered):
            floors = self.sums(self.floor, i)
            for entry in np.flatnonzero(floors > offered.ravel() * self.slack)[:1]:
                least, most = _numbers(floors.item(entry), offered.flat[entry])
                raise InfeasibleError(
                    f"The floors are infeasible: at {self.entries(i, np.array([entry]))} "
                    f"{worded('`lower`')} sums to {least}, but {self.names[i]} allows only {most}."
                )

    def refuse(self, i: int, members: np.ndarray, room: float) -> NoReturn:
        needed, most = _numbers(self.needed[i].flat[members].sum(), room)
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
            for j in set(range(len(self.axes))) - {i}:
                room = np.minimum(room, self.floor + self.spare(j)[self.entry[j]])
            room = self.sums(room, i)
            for entry in np.flatnonzero(self.needed[i].ravel() > room * self.slack)[:1]:
                worst.append((room[entry], i, entry))
        if worst:
            room, i, entry = min(worst)
            self.refuse(i, np.array([entry]), room)

    def _short_group(self, i: int, j: int) -> tuple[np.ndarray, float] | None:
        """The fewest entries of `i`, from the highest multiplier down, that `j` has no room for."""
        needed, floors, spare = self.needed[i].ravel(), self.sums(self.floor, i), self.spare(j)
        order = np.lexsort([-self.multipliers[i].ravel(), needed == 0])
        rank = np.argsort(order)[self.entry[i]]
        cells = np.lexsort([rank, self.entry[j]])
        partner, rank = self.entry[j][cells], rank[cells]
        most = np.minimum(spare, 2 * needed.sum())[partner]
        links = np.minimum((self.room - self.floor)[cells], most)
        # As a share of what its partner offers, a small partner's cell survives one running sum.
        shares = np.divide(links, most, out=np.zeros_like(links), where=most > 0)
        before = np.cumsum(shares) - shares
        before -= before[np.searchsorted(partner, partner)]
        added = np.bincount(rank, np.clip(1 - before, 0, shares) * most, needed.size)
        short = needed[order].cumsum() > (added + floors[order]).cumsum() * self.slack
        for last in np.flatnonzero(short)[:8]:  # that sum is too rough for a proof
            group = order[: last + 1]
            offers = np.bincount(partner, links * (rank <= last), spare.size)
            room = np.minimum(offers, spare).sum() + floors[group].sum()
            if needed[group].sum() > room * self.slack:
                return group, room
        return None

    def check_groups(self) -> None:
        """Hall's condition. The multipliers of a group that cannot be filled run off upwards."""
        found = []
        for i, j in itertools.product(self.exact, range(len(self.axes))):
            apart = i != j and not set(self.axes[i]) & set(self.axes[j])
            if apart and (short := self._short_group(i, j)):
                found.append((i, *short))
        if found:
            self.refuse(*min(found, key=lambda group: len(group[1])))

    def stall(self) -> tuple[str, bool]:
        """Where the largest gap is, and whether the multipliers prove infeasibility (Farkas)."""
        gaps = []
        for i, (needed, offered) in enumerate(zip(self.needed, self.offered, strict=True)):
            got = self.sums(self.table, i)
            gap = np.nan_to_num(np.abs(got - np.clip(got, needed.ravel(), offered.ravel())))
            gaps.append((gap.max(), i, gap.argmax()))
        gap, i, entry = max(gaps)
        where = f"{self.names[i]} is off by {gap:,.6g} at {self.entries(i, np.array([entry]))}"
        if self.soft and not gap:
            where = "the soft totals have not settled"
        if not self.exact or self.soft:
            return where, False
        finite = [np.where(np.isfinite(m), m, 0).ravel() for m in self.multipliers]
        field = sum(m.ravel()[entry] for m, entry in zip(self.multipliers, self.entry, strict=True))
        first = self.exact[0]
        best = np.full(self.needed[first].size, -np.inf)
        np.maximum.at(best, self.entry[first], np.where(self.room > self.floor, field, -np.inf))
        most = np.sum(self.spare(first) * np.where(np.isfinite(best), best, 0))
        terms = [m * np.where(m == 0, 0, self.spare(i)) for i, m in enumerate(finite)]
        noise = (self.slack - 1) * sum(np.abs(term).sum() for term in terms)
        return where, bool(sum(term.sum() for term in terms) > most + noise)

    def check_feasible(self) -> str:
        """Raise if no table can exist. Otherwise say where the largest gap is."""
        self.check_entries()
        self.check_groups()
        where, proven = self.stall()
        if proven:
            raise InfeasibleError(
                f"The margins are infeasible together: at the closest fit, {where}."
            )
        return where


def refuse_if_infeasible(task: Task, unfinished: Scaling) -> None:
    """Raise if an unfinished fit of valid arguments already shows that no table exists."""
    _Case(task, unfinished).check_feasible()


def floor_error(floor: Any, at: str, ceiling: Any = None) -> InfeasibleError:
    """For a floor above its ceiling, or else on a zero of the seed."""
    cause = "the seed is zero there, and its zeros stay. Open that cell, or take away its floor"
    if ceiling is not None:
        cause = f"{worded('`upper`')} is only {ceiling:,.10g}"
    return InfeasibleError(
        f"The floors are infeasible: {worded('`lower`')} is {floor:,.10g} at {at}, but {cause}."
    )


def _check_values(task: Task) -> None:
    layout, words = task.layout, axis_names(len(task.layout.shape))

    def check_cells(values: Any, holds: Any, message: str) -> None:
        if values is None:
            return
        if task.coords is None or not values.ndim or is_traced(values, task.coords):
            return require(None, values, holds, message, () if task.coords else words)
        for cell in np.flatnonzero(~holds(np.asarray(values)))[:1]:
            at = place(words, [int(x[cell]) for x in task.coords])
            raise InputError(f"{message}: found {np.asarray(values)[cell]:,.10g} at {at}.")

    def is_count(x: Any) -> Any:
        return (x >= 0) & (x < np.inf)

    seed, epsilon = task.seed.values, task.seed.epsilon
    if epsilon is None:
        check_cells(seed, is_count, "`seed` must be finite and not negative")
    else:
        check_cells(seed, lambda x: x > -np.inf, "`cost` must not be NaN or -inf")
        require(None, epsilon, lambda x: (x > 0) & (x < np.inf), "`epsilon` must be positive")
    for i, margin in enumerate(task.margins):
        on, name = [words[axis] for axis in layout.axes[i]], worded(f"`{layout.names[i]}`")
        if task.strengths:
            strength = task.strengths[i]
            require(None, strength, lambda x: x >= 0, f"`strength[{i}]` must be zero or more", on)
            margin = jax.numpy.where((strength == 0) & ~(margin < 0), 0, margin)
        if not is_traced(margin):
            message = f"{name} has a missing total, which is allowed only with a `strength` of 0"
            require(None, margin, lambda x: x == x, message, on)
        if layout.at_most[i]:
            require(None, margin, lambda x: x >= 0, f"{name} must be zero or more", on)
        else:
            require(None, margin, is_count, f"{name} must be finite and not negative", on)
    check_cells(task.lower, is_count, f"{worded('`lower`')} must be finite and not negative")
    check_cells(task.upper, lambda x: x >= 0, f"{worded('`upper`')} must be zero or more")


def diagnose(failure: Failure, task: Task, result: Scaling) -> NoReturn:
    """Raise the error that says best why the fit failed."""
    task, result = jax.lax.stop_gradient((task, result)) if is_traced(task) else (task, result)
    _check_values(task)
    if failure == Failure.INVALID:
        raise InputError("`cost / epsilon` overflows. Raise `epsilon`, or shift the costs.")
    if is_traced(task, result):
        infeasible = failure in (Failure.TOTALS, Failure.FLOORS)
        raise (InfeasibleError if infeasible else ConvergenceError)(MESSAGES[failure - 1])

    case = _Case(task, result)
    case.check_totals()
    if failure == Failure.TOTALS:
        raise InfeasibleError(f"The margins' totals differ by rounding: {worded(RESCALE)}.")
    case.check_floors()
    if failure == Failure.FLOORS:
        raise InfeasibleError("The floors pass a margin by a rounding error. Lower them a little.")
    where = case.check_feasible()
    advice = "Raise `max_steps`, or loosen `tol`."
    if failure == Failure.STALLED:
        advice = "It stalled: `tol` may be too small, or the constraints may conflict."
    raise ConvergenceError(f"No convergence after {int(result.steps)} steps: {where}. {advice}")
