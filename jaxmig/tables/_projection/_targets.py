"""Goals in words as the arrays of `meet_goals`, and its answer as a table."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ... import projection
from ..._batching import Progress
from ..._errors import InfeasibleError, InputError, listed, worded
from ..._notes import to_check
from .._quota._changes import figure, labels_for, members
from .._quota._sentences import MEASURES, Goal
from ._policy import Admitted, Plan

_SENSES = {"=": 0, ">=": 1, "<=": -1}
_MOST = 10  # a step's admissions, for each person at the start
_EQUAL = 0.01  # a replicate meets a goal of equality if it comes this near


def goal_rows(goals: list[Goal], plan: Plan) -> list[tuple[Goal, int, np.ndarray]]:
    """Each goal in each of its years, with that year's position and the regions that it counts."""
    rows = []
    for goal in goals:
        regions = members(goal.place, plan.quotas, f'The target "{goal.text}"')
        if goal.measure.startswith("foreign_born") and not plan.by_birthplace:
            raise InputError(
                f'The target "{goal.text}" needs {worded("`stocks`")}, which tell where people '
                "were born."
            )
        later = plan.years[1:]
        when = (later >= (goal.first or -np.inf)) & (later <= (goal.last or np.inf))
        if not when.any():
            raise InputError(
                f'The target "{goal.text}" is for none of the years that are projected: '
                f"{listed(later, 16)}."
            )
        rows += [(goal, int(year) + 1, regions) for year in np.flatnonzero(when)]
    return rows


def _as_arrays(rows: list[tuple[Goal, int, np.ndarray]], values: Any) -> projection.Goals:
    goals, years, regions = zip(*rows, strict=True)
    senses = np.array([_SENSES[goal.relation] for goal in goals])
    return projection.Goals(
        [goal.measure for goal in goals],
        np.array(years),
        np.array(regions, float),
        senses,
        np.asarray(values, float),
    )


def _levers(
    study: projection.Study, places: np.ndarray, usual: np.ndarray, people: np.ndarray
) -> projection.Levers:
    """A lever for each step and each set of regions that the goals treat alike.

    The regions of a set share its admissions as they do in the baseline. A quota is a limit to
    them, and an intake of the what-if stays as it is.
    """
    policy, shares, most = study.policy, [], []
    quota, free = np.asarray(policy.quota), np.isinf(np.asarray(policy.admissions))
    quota = quota if quota.ndim == 2 else np.full(free.shape, np.inf)
    kinds = np.unique(places.T, axis=0, return_inverse=True)[1].ravel()
    for kind in np.unique(kinds[places.any(0)]):
        for step in range(len(usual)):
            if not (own := (kinds == kind) & free[step]).any():
                continue
            weights = usual[step] * own if usual[step, own].any() else (people + 1) * own
            share = np.zeros_like(usual)
            share[step] = weights = weights / weights.sum()
            pooled = policy.pools is not None and np.all(np.array(policy.pools)[own] >= 0)
            limit = (
                quota[step, own].sum()
                if pooled
                else np.min(quota[step, weights > 0] / weights[weights > 0])
            )
            shares.append(share)
            most.append(min(limit, _MOST * max(people[own].sum(), usual[step, own].sum())))
    if not shares:
        raise InputError(
            "The what-if sets all the admissions that the targets could change. Leave some steps "
            "open."
        )
    table = np.array(shares)
    return projection.Levers(table, ((table > 0) * usual).sum((1, 2)), np.array(most))


def _out_of_reach(
    rows: list[tuple[Goal, int, np.ndarray]],
    goals: projection.Goals,
    answer: projection.Answer,
    plan: Plan,
    levers: projection.Levers,
) -> str:
    missed = goals.miss(answer.reached) / np.maximum(np.abs(goals.value), 1e-9) * ~answer.met
    worst = int(missed.argmax())
    (goal, year, regions), value, nearest = rows[worst], goals.value[worst], answer.reached[worst]
    own = levers.shares[:, :year, regions].any((1, 2))
    advice = "Admissions cannot go below zero, and all the targets must hold together."
    if answer.at_most[own].any():
        advice = (
            "The admissions are then at their limit: a quota, what the origins can supply, or ten "
            "times the population in a step."
        )
    elif goal.relation == "=" and nearest > value:
        advice += ' If more would do, write ">=".'
    others = {other.text for (other, *_), met in zip(rows, answer.met, strict=True) if not met} - {
        goal.text
    }
    also = f" That policy also misses {listed(sorted(others))}." if others else ""
    return (
        f'No policy meets the target "{goal.text}". In {plan.years[year]} it asks for a '
        f"{MEASURES[goal.measure]} of {figure(value)}, and the nearest that can be reached is "
        f"{figure(nearest)}.{also} {advice}"
    )


def _met_by_others(
    rows: list[tuple[Goal, int, np.ndarray]], answer: projection.Answer, levers: projection.Levers
) -> list[str]:
    """Notes on the goals that bind although their own place can do no more."""
    hosts, steps, notes = levers.shares.sum(1) > 0, levers.shares.sum(2).argmax(1), []
    for (goal, year, regions), price in zip(rows, answer.prices, strict=True):
        own = hosts @ regions
        latest = own & (steps == year - 1)
        if price and not own.all() and latest.any() and answer.at_none[latest].all():
            notes.append(
                to_check(
                    f'The target "{goal.text}" binds in a step in which {goal.place} admits '
                    "nobody. The other places' admissions may then be raised only to draw its "
                    "people away. Try each target alone."
                )
            )
    return notes


def meet_targets(
    study: projection.Study,
    goals: list[Goal],
    plan: Plan,
    before: projection.Projection,
    progress: Progress | None,
    notes: list[str],
) -> tuple[projection.Answer, pd.DataFrame]:
    """The policy that meets the goals, and a row for each goal and year."""
    rows, counts = goal_rows(goals, plan), np.asarray(projection.counts_of(before))
    wanted = _as_arrays(rows, [np.nan if goal.value is None else goal.value for goal, *_ in rows])
    at_start = replace(wanted, year=0 * wanted.year).reached(counts)
    wanted = replace(wanted, value=np.where(np.isnan(wanted.value), at_start, wanted.value))
    levers = _levers(
        study, wanted.members, Admitted.of(before, study.status_quo).from_outside, counts[0, 0]
    )
    if (outside := study.policy.outside_only) is not None:
        outside = np.where(levers.shares.any(0), 1, outside).astype(outside.dtype)
        study = replace(study, policy=replace(study.policy, outside_only=outside))
    answer = projection.meet_goals(study, wanted, levers, progress)
    if not answer.met.all():
        raise InfeasibleError(_out_of_reach(rows, wanted, answer, plan, levers))

    notes += _met_by_others(rows, answer, levers)
    labels = {goal.place: ",".join(map(str, labels_for(goal.place, plan.quotas))) for goal in goals}
    table = {
        "year": plan.years[wanted.year],
        "region": [labels[goal.place] for goal, *_ in rows],
        "measure": wanted.measure,
        "relation": [goal.relation for goal, *_ in rows],
    }
    return answer, pd.DataFrame(
        table | {"target": wanted.value, "reached": answer.reached, "price": answer.prices}
    )


def share_met(
    goals: list[Goal], plan: Plan, targets: pd.DataFrame, drawn: dict[str, np.ndarray]
) -> np.ndarray:
    """The share of the replicates that meet each row of `targets`."""
    wanted = _as_arrays(goal_rows(goals, plan), targets["target"])
    working = drawn["working_age"]
    net = np.insert(drawn["net_migration"], 0, 0, axis=1) / (plan.years[1] - plan.years[0])
    counts = [
        drawn["population"],
        working,
        np.nan_to_num(working / drawn["support_ratio"]),
        drawn.get("foreign_born", 0 * net),
        net,
    ]
    misses = wanted.miss(wanted.reached(np.stack(counts, 1)))
    return np.mean(misses <= np.where(wanted.sense == 0, _EQUAL, 1e-5) * np.abs(wanted.value), 0)
