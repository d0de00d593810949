"""Changes in words, as the arrays of a `Policy`."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from ..._errors import InputError, listed, worded
from ..._notes import to_check
from ...projection import Policy, Projection, VitalRates
from .._core import Quotas, match, uses_quota
from .._quota._changes import (
    Places,
    binds,
    by_corridor,
    cells_of,
    changed,
    changed_quota,
    figure,
    in_figures,
    members,
    only_a_ceiling,
)
from .._quota._sentences import Change

_FERTILE = (0, 15)
_LONG_LIVED = (15, 115)
_PLENTY = 1e15  # stands for those admitted until they are known


@dataclass(frozen=True)
class Admitted:
    """Whom the status quo admits in each step."""

    counted: np.ndarray  # the moves that need a place, `[step, origin, destination]`
    admissions: np.ndarray  # `[step, destination]`
    from_outside: np.ndarray  # those of them who do not move inside a bloc
    known: bool = True

    @classmethod
    def unknown(cls, steps: int, size: int) -> "Admitted":
        """A stand-in, with which the changes are checked and take the shape that they will have."""
        totals = np.full((steps, size), _PLENTY)
        return cls(np.broadcast_to(_PLENTY, (steps, size, size)), totals, totals, known=False)

    @classmethod
    def of(cls, result: Projection, status_quo: Policy) -> "Admitted":
        flows = np.asarray(result.flows)
        admitted = flows if result.admitted is None else np.asarray(result.admitted)
        limited = uses_quota(np.array(status_quo.blocs or [-1] * flows.shape[-1]))
        counted = limited * (admitted if status_quo.exempt_returns else flows)
        if result.from_abroad is None:
            return cls(counted, admitted.sum(1), (limited * admitted).sum(1))
        abroad = np.asarray(result.from_abroad)
        by_destination = status_quo.quota is None or status_quo.quota.ndim == 2
        return cls(abroad[:, None] if by_destination else counted, abroad, abroad)


@dataclass(frozen=True)
class Plan:
    """A what-if as it was asked for. `quotas` are those of the status quo, for a step each."""

    changes: list[Change]
    quotas: Quotas
    years: np.ndarray
    period_length: int  # the years that a number of places is for
    by_birthplace: bool
    mix: np.ndarray | None = None
    admissions: np.ndarray | None = None  # from a file, with NaN where it gives none
    has_targets: bool = False

    @property
    def is_empty(self) -> bool:
        return (
            not self.changes
            and self.mix is None
            and self.admissions is None
            and not self.has_targets
        )

    def scale(self, change: Change) -> float:
        """A step's places for each one that the change names."""
        return (self.years[1] - self.years[0]) / (1 if change.yearly else self.period_length)


def steps_of(change: Change, years: np.ndarray, notes: list[str]) -> range:
    """The steps that start in the years of a change."""
    starts, text = years[:-1], change.text
    first = 0 if change.first is None else int(np.searchsorted(starts, change.first))
    end = len(starts) if change.last is None else int(np.searchsorted(starts, change.last, "right"))
    if first >= len(starts):
        raise InputError(f'The change "{text}" comes after the last step starts, in {years[-2]}.')
    if end <= first:
        raise InputError(
            f'No step starts in the years of the change "{text}". They start in {listed(starts)}.'
        )
    if change.first is not None and years[first] != change.first:
        notes.append(
            f"{text}: no step starts in {change.first}, so the change holds from {years[first]}."
        )
    if change.last is not None and years[end] > change.last:
        said = f"{text}: the change holds in the whole step that runs to {years[end]}."
        if change.last == years[end - 1] and change.first != change.last:
            said = to_check(f'{said} To end it in {change.last}, write "to {change.last - 1}".')
        notes.append(said)
    return range(first, end)


def _pooled(quotas: Quotas, change: Change, places: list[Places]) -> Quotas:
    """The members of a bloc that have no quotas of their own share the one that it is given."""
    bloc = match([change.destination], quotas.bloc_names)[0] if quotas.bloc_names else None
    if bloc is None or change.is_rise:
        return quotas
    if any(np.isfinite(step.number[..., quotas.blocs == bloc]).any() for step in places):
        return quotas
    pools = np.full(len(quotas.regions), -1) if quotas.pools is None else quotas.pools
    return replace(quotas, pools=np.where(quotas.blocs == bloc, bloc, pools))


@dataclass
class _Draft:
    """The quotas and the intakes of each step, as the changes are made one by one."""

    plan: Plan
    admitted: Admitted
    notes: list[str]
    quotas: Quotas = field(init=False)

    def __post_init__(self) -> None:
        plan, (steps, size) = self.plan, self.admitted.admissions.shape
        self.quotas = by_corridor(
            plan.quotas, [x for x in plan.changes if x.kind == "quota"], self.notes
        )
        numbers = np.broadcast_to(self.quotas.places, (steps, *self.quotas.places.shape[1:]))
        self.places = [Places(number, np.zeros_like(number)) for number in numbers]
        counted = self.admitted.counted
        self.counted = counted if len(self.quotas.dims) == 2 else counted.sum(1)
        given = np.full((steps, size), np.nan) if plan.admissions is None else plan.admissions
        self.intakes = [Places(np.where(np.isnan(x), np.inf, x), np.zeros(size)) for x in given]
        self.outside_only = np.zeros((steps, size))

    def _admissions(self, step: int) -> np.ndarray:
        admitted = self.admitted
        return np.where(
            self.outside_only[step], admitted.from_outside[step], admitted.admissions[step]
        )

    def _say(self, step: int, notes: list[str]) -> None:
        if self.admitted.known:
            self.notes += [f"In the step from {self.plan.years[step]}, {note}" for note in notes]

    def _limit_intake(
        self, change: Change, step: int, cells: np.ndarray, regions: np.ndarray
    ) -> bool:
        """A cut or a rise is one of the intake, and a number of places is a ceiling on it."""
        intake, usual, scale = self.intakes[step], self._admissions(step), self.plan.scale(change)
        if change.is_relative:
            self.intakes[step] = changed(intake, change, regions, usual, scale)
            return True
        limit = changed(self.places[step], change, cells, self.counted[step], scale).number
        limit = limit if limit.ndim == 1 else np.where(cells, limit, 0).sum(0)
        over = regions & (intake.given(usual) > limit)
        self.intakes[step] = Places(np.where(over, limit, intake.number), intake.share * ~over)
        if over.any() and self.admitted.known:
            self.notes.append(
                to_check(f'The quota "{change.text}" is below an intake, and so cuts it.')
            )
        return bool(over.any())

    def change_quota(self, change: Change, steps: range) -> None:
        self.quotas = _pooled(self.quotas, change, self.places)
        cells, scale, matters = cells_of(change, self.quotas), self.plan.scale(change), False
        whole = cells.any(0) & (not change.origin) if cells.ndim == 2 else cells
        pooled = cells.ndim == 1 and len(set(np.array(self.quotas.holders, object)[cells])) == 1
        for step in steps:
            before, counted = self.places[step], self.counted[step]
            has_intake = whole & np.isfinite(self.intakes[step].number)
            if has_intake.any():
                matters |= self._limit_intake(change, step, cells, has_intake)
            own = cells & ~has_intake
            after = self.places[step] = changed_quota(before, change, own, counted, scale)
            matters |= any(binds(places, own, counted, pooled) for places in (before, after))
            if step == steps[0]:
                self._say(step, in_figures(change, before, after, own, counted))
        if not matters and 0 < change.number < np.inf and not self.plan.has_targets:
            self.notes.append(only_a_ceiling(change, ""))

    def change_intake(self, change: Change, steps: range) -> None:
        regions = members(change.destination, self.quotas, f'The change "{change.text}"')
        is_bloc = bool(self.quotas.bloc_names) and match(
            [change.destination], self.quotas.bloc_names
        ) != [None]
        for step in steps:
            before = self.intakes[step]
            anew = regions & np.isinf(before.number) if change.is_relative else regions
            self.outside_only[step, anew] = is_bloc
            admissions = self._admissions(step)
            self.intakes[step] = changed(
                before, change, regions, admissions, self.plan.scale(change)
            )
        first, width = steps[0], self.plan.years[1] - self.plan.years[0]
        usual = self._admissions(first)
        old, new = (
            figure(x[regions].sum() / width) for x in (usual, self.intakes[first].given(usual))
        )
        whom = " from outside" * is_bloc
        if not change.yearly and not change.percent and change.first is None and change.number:
            self.notes.append(
                to_check(
                    f'"{change.text}" counts over {self.plan.period_length} years. For a yearly '
                    'number, add "a year".'
                )
            )
        self._say(
            first,
            [f"{change.text}: the admissions{whom} are {new} a year, and {old} in the baseline."],
        )

    def hold_where_mixed(self, mix: np.ndarray) -> None:
        """A mix alone leaves the number of admissions as it is."""
        for step, (places, intake) in enumerate(zip(self.places, self.intakes, strict=True)):
            limited = np.isfinite(places.number).reshape(-1, len(intake.number)).any(0)
            held = mix[step].any((0, 2, 3)) & ~limited & np.isinf(intake.number)
            self.intakes[step] = Places(
                np.where(held, 0, intake.number), np.where(held, 1, intake.share)
            )


def _barred(plan: Plan, notes: list[str]) -> np.ndarray | None:
    bans = [change for change in plan.changes if change.kind == "ban"]
    if not bans:
        return None
    if not plan.by_birthplace:
        raise InputError(
            f'The change "{bans[0].text}" needs {worded("`stocks`")}, which tell where people were '
            f'born. With flows, write "{bans[0].origin}>{bans[0].destination} closed".'
        )
    barred = np.zeros((len(plan.years) - 1, *(len(plan.quotas.regions),) * 2))
    for ban in bans:
        born, hosts = (
            members(x, plan.quotas, f'The change "{ban.text}"')
            for x in (ban.origin, ban.destination)
        )
        barred[steps_of(ban, plan.years, notes)] += born[:, None] & hosts
    return barred.clip(max=1)


def _added(plan: Plan, kind: str, vital: VitalRates, notes: list[str]) -> np.ndarray | None:
    """What the changes add to total fertility, or to life expectancy, by step and region."""
    changes = [change for change in plan.changes if change.kind == kind]
    if not changes:
        return None
    measure = VitalRates.total_fertility if kind == "tfr" else VitalRates.life_expectancy
    usual = np.asarray(jax.jit(measure)(vital)).reshape(*vital.sex_ratio.shape, -1)
    path, middles = usual.copy(), (plan.years[:-1] + plan.years[1:]) / 2
    for change in changes:
        regions = members(change.destination, plan.quotas, f'The change "{change.text}"')
        steps = steps_of(change, plan.years, notes)
        begins = plan.years[steps[0]]
        if change.by is not None and change.by < begins:
            raise InputError(
                f'The change "{change.text}" would be complete before it begins, in {begins}.'
            )
        for step in steps:
            now = path[step, regions]
            # A level of life expectancy is the mean of the sexes', whose gap stays.
            gaps = {
                "+": change.number,
                "-": -change.number,
                "=": change.number - now.mean(-1, keepdims=True),
            }
            gap = now * (change.factor - 1) if change.percent else gaps[change.sign]
            reached = 1.0
            if change.by is not None and change.by > middles[step]:
                reached = (middles[step] - begins) / (change.by - begins)
            path[step, regions] = now + reached * gap
        least, most = _FERTILE if kind == "tfr" else _LONG_LIVED
        found = path[steps][:, regions]
        if not np.all((found >= least) & (found <= most)):
            raise InputError(f'The change "{change.text}" takes {kind} outside {least} to {most}.')
        if kind == "tfr" and np.any(found[usual[steps][:, regions] == 0]):
            raise InputError(
                f'The change "{change.text}" needs ages of childbearing, and the fertility there '
                "is zero."
            )
        old, new = (x[steps[-1], regions].mean() for x in (usual, path))
        notes.append(
            f"{change.text}: in the step from {plan.years[steps[-1]]} it is {new:.3g}, in place of "
            f"{old:.3g}."
        )
    return (path - usual)[..., 0] if kind == "tfr" else path - usual


def policies(
    plan: Plan, standing: Policy, vital: VitalRates, admitted: Admitted, notes: list[str]
) -> tuple[Policy, Policy]:
    """The status quo and the policy after the changes, in shapes that share a compiled program."""
    if plan.is_empty:
        return standing, standing
    draft = _Draft(plan, admitted, notes)
    for change in plan.changes:
        if change.kind == "quota":
            draft.change_quota(change, steps_of(change, plan.years, notes))
        elif change.kind == "intake":
            draft.change_intake(change, steps_of(change, plan.years, notes))
    if plan.mix is not None and not plan.has_targets:
        draft.hold_where_mixed(plan.mix)

    (quota, quota_share), (admissions, admissions_share) = (
        map(np.array, zip(*steps, strict=True)) for steps in (draft.places, draft.intakes)
    )
    has_intake = plan.has_targets or np.isfinite(admissions).any()
    barred, mix = _barred(plan, notes), plan.mix
    if barred is not None and mix is not None and mix.shape[1] > 1:
        mix = mix * (1 - barred)[..., None, None]
    added: dict[str, Any] = {
        "admissions": admissions if has_intake else None,
        "outside_only": draft.outside_only if has_intake and standing.blocs else None,
        "mix": mix,
        "barred": barred,
        "tfr": _added(plan, "tfr", vital, notes),
        "e0": _added(plan, "e0", vital, notes),
    }
    added = {name: path for name, path in added.items() if path is not None}
    neutral = {
        name: np.full_like(x, np.inf if name == "admissions" else 0) for name, x in added.items()
    }
    pools = None if draft.quotas.pools is None else tuple(draft.quotas.pools.tolist())
    shares = {"quota_share": quota_share, "admissions_share": admissions_share}
    shares = {name: share for name, share in shares.items() if share.any()}
    usual = np.broadcast_to(
        by_corridor(plan.quotas, [x for x in plan.changes if x.kind == "quota"], []).places,
        quota.shape,
    )
    return (
        replace(standing, quota=usual.copy(), pools=pools, **neutral),
        replace(standing, quota=quota, pools=pools, **added, **shares),
    )


def unfilled(plan: Plan, policy: Policy, result: Projection) -> list[str]:
    """Notes on the intakes, in numbers of places, that a projection does not meet."""
    if policy.admissions is None:
        return []
    found, wanted = Admitted.of(result, policy), np.asarray(policy.admissions)
    outside = 0 if policy.outside_only is None else np.asarray(policy.outside_only)
    reached = np.where(outside, found.from_outside, found.admissions)
    wanted = np.where(np.isfinite(wanted), wanted, reached)
    gaps = (wanted - reached) / (plan.years[1] - plan.years[0])
    gaps[np.isclose(wanted, reached, rtol=np.sqrt(np.finfo(reached.dtype).eps), atol=0.5)] = 0
    texts = {
        1: "The origins cannot supply these intakes, each with its largest shortfall a year: "
        "{sizes}. Ask for fewer, or for a wider mix.",
        -1: "Free movement inside their blocs alone exceeds these intakes, each with its largest "
        "excess a year: {sizes}.",
    }
    notes = []
    for sign, text in texts.items():
        if (largest := (sign * gaps).max(0)).max() > 0:
            sizes = {plan.quotas.regions[j]: largest[j] for j in np.flatnonzero(largest > 0)}
            notes.append(to_check(text, sizes=sizes))
    return notes
