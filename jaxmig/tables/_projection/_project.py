"""Projections of labelled populations."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import xarray as xr

from ... import projection
from ..._batching import Progress
from ..._errors import InputError, listed
from .._core import Labelled
from .._quota._changes import labels_for
from .._quota._sentences import study_question
from ._baselines import far_from_wpp
from ._label import labelled, with_blocs, with_past
from ._options import ProjectionOptions
from ._prepare import Setup, prepare
from ._runs import Runs, Scenario
from ._what_if import CASES

Scenarios = Scenario | Sequence[Scenario] | Mapping[str, Scenario] | None


def prepare_study(
    demography: xr.Dataset,
    flows: Labelled | None = None,
    *,
    scenario: Scenario | None = None,
    **options: Unpack[ProjectionOptions],
) -> projection.Study:
    """The arguments of `project` as one pytree, whose `run` JAX can differentiate and batch.

    Its policy always has quotas, which are `inf` where there are none, and under the default
    lottery a diversion. With a what-if, the status quo is projected once to set its figures.
    """
    setup = prepare(demography, flows, options, whole=True)
    if setup.members:
        raise InputError(f"{listed(setup.members)} has replicates. Use `jax.vmap` on the study.")
    runs = Runs.of(setup, scenario)
    study = replace(runs.draft, policy=runs.policy)
    return replace(study, notes=tuple(dict.fromkeys(setup.notes)))


def _assumed(runs: Runs) -> dict[str, Any]:
    """The names of the baseline and the scenario, where they tell what was projected."""
    setup, names = runs.setup, {}
    # By birthplace, "cemr" only applies the baseline's rates as they are.
    as_they_are = setup.plan.by_birthplace and runs.scenario == "cemr"
    if runs.name is None and isinstance(runs.scenario, str) and not as_they_are:
        names["scenario"] = runs.scenario
    if np.any(np.asarray(runs.before.flows)):
        names["baseline"] = setup.baseline
    return names


def _places(setup: Setup) -> dict[str, list[Any]]:
    """The regions and blocs whose admissions a policy sets, and all that it names."""
    plan, regions = setup.plan, np.array(setup.vital.regions, object)

    def labels(names: list[str]) -> list[Any]:
        return [label for name in names for label in labels_for(name, plan.quotas)]

    steered = labels(
        [x.place for x in setup.goals] + [x.destination for x in plan.changes if x.kind == "intake"]
    )
    if plan.admissions is not None:
        steered += regions[np.isfinite(plan.admissions).any(0)].tolist()
    if plan.mix is not None:
        steered += regions[plan.mix.any((0, 1, 3, 4))].tolist()
    others = labels([x.destination for x in plan.changes if x.destination.lower() != "all"])
    return {
        "intake_of": list(dict.fromkeys(steered)),
        "policy_of": list(dict.fromkeys(steered + others)),
    }


def _cases(runs: Runs) -> xr.Dataset:
    """One scenario, with its what-if if there is one."""
    setup, assumed = runs.setup, _assumed(runs)
    if "baseline" in assumed:  # without migration, the UN's figures are not the aim
        ends = np.asarray(runs.before.population)[-1].sum((1, 2))
        label = "" if runs.name is None else f"Scenario {runs.name}: "
        setup.notes.extend(far_from_wpp(setup.demography, setup.vital, ends, setup.baseline, label))
    if setup.plan.is_empty:
        return with_blocs(setup, labelled(setup, runs.before)).assign_attrs(assumed)
    both = [runs.before, runs.after]
    result = xr.concat([labelled(setup, one) for one in both], "case", data_vars="all")
    result = with_blocs(setup, result).assign_coords(case=list(CASES))
    plan = setup.plan
    question = study_question(
        setup.what_if, setup.goals, plan.mix is not None, plan.admissions is not None
    )
    result = result.assign_attrs(
        assumed, what_if=setup.what_if, question=question, unmet=runs.unmet, **_places(setup)
    )
    if (rows := runs.targets) is None:
        return result
    found = {name: ("goal", rows[name].to_numpy()) for name in ("target", "reached", "price")}
    keys = {
        f"goal_{name}": ("goal", rows[name].tolist())
        for name in ("year", "region", "measure", "relation")
    }
    found["steered"] = ("region", np.isfinite(np.asarray(runs.policy.admissions)).any(0))
    return (
        result.assign(found)
        .assign_coords(keys)
        .assign_attrs(targets=[goal.text for goal in setup.goals])
    )


def projected(
    setup: Setup, scenario: Scenarios, progress: Progress | None = None
) -> tuple[xr.Dataset, Runs]:
    """The result of `project`, and the runs of its last scenario."""
    if isinstance(scenario, Sequence) and not isinstance(scenario, str):
        scenario = {x if isinstance(x, str) else str(i): x for i, x in enumerate(scenario)}
    if not isinstance(scenario, Mapping):
        runs = Runs.of(setup, scenario, progress=progress)
        return with_past(setup, _cases(runs)), runs
    if not scenario:
        raise InputError("`scenario` is empty. Name at least one.")
    every = [Runs.of(setup, one, name=name, progress=progress) for name, one in scenario.items()]
    if setup.goals and len(every) > 1:
        raise InputError("A target takes one scenario.")
    results = [_cases(runs) for runs in every]
    joined = xr.concat(results, "scenario", data_vars="all", fill_value=0)
    joined = joined.assign_coords(scenario=list(scenario)).assign_attrs(results[-1].attrs)
    return with_past(setup, joined), every[-1]


def project(
    demography: xr.Dataset,
    flows: Labelled | None = None,
    *,
    scenario: Scenarios = None,
    **options: Unpack[ProjectionOptions],
) -> xr.Dataset:
    """`jaxmig.project` on labelled data, for the regions of the flows and under their names.

    With the option `stocks` in place of flows, it is `projection.project_by_birthplace`.

    Args:
        demography: As from `io.read_wpp`: `population` by region, sex, age and optionally year;
            `death_rate` (or `mortality`) and `fertility` by age; optionally `sex_ratio`. The rates
            may also be by year0, region and (death rates) sex. Ages are the groups' starts.
        flows: A flow table. Without it nobody moves.
        scenario: As in `jaxmig.project`. A list of names, or a dict from labels to scenarios,
            gives a first dimension `scenario`. By default "hmean" with flows, and with stocks
            "cemr", which applies the rates as they are.
        **options: See `ProjectionOptions`.

    Returns:
        The fields of `Projection`; the crude `birth_rate`, `death_rate`, `emigration_rate` and
        `immigration_rate`; `median_age`, `emigrant_median_age` and `immigrant_median_age`;
        `working_age` (15 to 64) and `support_ratio` (those for each person of 65 or more).
        With quotas there are `turned_away` and, by corridor, `refusals`; with flows by sex or age,
        `split_flows`. With stocks there are `stocks`, `foreign_born`, `foreign_born_share` and the
        `outward`, `returning` and `onward` flows. A what-if or a target adds a dimension `case`,
        and the `admissions`; see `what_if_changes`. Along `goal`, each `target` has the value
        `reached` and its `price`: the admissions that one more unit of it costs.
    """
    return projected(prepare(demography, flows, options), scenario)[0]
