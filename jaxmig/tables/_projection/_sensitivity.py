"""The gradient of one outcome of a labelled study."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Unpack

import equinox as eqx
import numpy as np
import xarray as xr

from ... import projection
from ..._axes import PAIR, STOCK
from ..._checks import check_option
from ..._errors import ConvergenceError, InputError
from ...schedules import RogersCastro
from .._core import Label, Labelled, locate
from ._options import ProjectionOptions
from ._prepare import Setup, prepare
from ._runs import Runs, Scenario

Outcome = str | Callable[[projection.Projection], Any]
OUTCOMES = ("population", "working_age", "support_ratio", "foreign_born", "foreign_born_share")
_KINDS = {"outward": ("birthplace", "destination"), "returning": STOCK, "onward": STOCK}


def _measure(name: str, weights: Any, result: Any) -> Any:
    if name.startswith("foreign_born"):
        people, base = result.foreign_born.sum((2, 3)), result.aged()
    else:
        people, base = (
            result.aged() if name == "population" else result.aged(15, 65),
            result.aged(65),
        )
    total = (weights * people).sum()
    return total / (weights * base).sum() if name.endswith(("ratio", "share")) else total


def measure_of(
    setup: Setup, outcome: Outcome, of: Label | Sequence[Label], year: int | None
) -> Any:
    """The outcome as a function of a projection."""
    if callable(outcome):
        if of is not None or year is not None:
            raise InputError("`of` and `year` go with a named outcome, not with a function.")
        return outcome
    vital, quotas = setup.vital, setup.plan.quotas
    check_option("outcome", outcome, OUTCOMES if setup.plan.by_birthplace else OUTCOMES[:3])
    names: Any = [of] if np.isscalar(of) else vital.regions if of is None else of
    weights = np.zeros((len(vital.years), len(vital.regions)))
    when = -1 if year is None else locate("year", year, vital.years)
    for name in names:
        place = locate("of", name, [*vital.regions, *quotas.bloc_names])
        bloc = place - len(vital.regions)
        weights[when, place if bloc < 0 else quotas.blocs == bloc] = 1
    return eqx.Partial(_measure, outcome, weights)


def _person_years(exposure: Any) -> Any:
    """Each origin's total, as a column."""
    return exposure.reshape(len(exposure), -1).sum(1, keepdims=True)


def _outcome(study: projection.Study, measure: Any, values: dict[str, Any]) -> Any:
    """The outcome of the study with these parameters in it."""
    baseline: Any = replace(study.baseline, schedule=values["schedule"])
    if "rate" in values:
        baseline = replace(baseline, flows=values["rate"] * _person_years(baseline.exposure))
    else:
        scaled = {kind: getattr(baseline.rates, kind) * values[kind][..., None] for kind in _KINDS}
        baseline = replace(baseline, rates=replace(baseline.rates, **scaled))
    policy = {name: values[name] for name in ("quota", "admissions", "diversion") if name in values}
    for name, factor in (
        ("emigration", values["emigration"][:, :, None]),
        ("admission", values["admission"][:, None]),
    ):
        path = getattr(study.policy, name)
        policy[name] = factor if path is None else path * factor
    vital = replace(study.vital, fertility=values["fertility"], mortality=values["death_rate"])
    study = replace(study, vital=vital, baseline=baseline, policy=replace(study.policy, **policy))
    return measure(study.run(throw=False))


def _with_plain_rates(
    study: projection.Study, base: projection.Projection
) -> tuple[projection.Study, dict[str, Any]]:
    """The study with a baseline whose rates are given, and the parameters that stand for those."""
    old: Any = study.baseline
    if isinstance(old, projection.FlowBaseline):
        exposure: Any = old.exposure
        if exposure is None:
            layers, lived = old.composition, np.asarray(base.person_years)[0]
            summed = tuple(axis for axis in (1, 2) if layers is None or layers.shape[axis + 1] == 1)
            exposure = lived.sum(summed, keepdims=layers is not None)
        exposure = np.where(np.asarray(exposure) > 0, exposure, 1)
        rate = np.asarray(old.flows) / _person_years(exposure)
        return replace(study, baseline=replace(old, exposure=exposure)), {"rate": (PAIR, rate)}
    if isinstance(old, projection.HistoryBaseline):
        schedules = (old.return_schedule, old.onward_schedule)
        new = projection.RateBaseline(
            old.schedule, old.noise, study.rates(), *schedules, True, adjustment=old.adjustment
        )
        study = replace(study, baseline=new)
    return study, {kind: (dims, np.ones(base.flows.shape[1:])) for kind, dims in _KINDS.items()}


def _parameters(study: projection.Study) -> tuple[dict[str, Any], list[str]]:
    """The other parameters, each with its dimensions, and the terms of the schedule."""
    vital, policy, schedule, terms = study.vital, study.policy, study.baseline.schedule, []
    ones = np.ones(vital.sex_ratio.shape)
    found = {
        "emigration": (("year0", "origin"), ones),
        "admission": (("year0", "destination"), ones),
        "fertility": (("year0", "region", "age"), vital.fertility),
        "death_rate": (("year0", "region", "sex", "mortality_age"), vital.mortality),
    }
    cells = ("region", "sex", "age")
    if isinstance(schedule, RogersCastro):
        terms, values = (
            list(schedule.parameters),
            np.broadcast_arrays(*schedule.parameters.values()),
        )
        whole = RogersCastro(**dict(zip(terms, values, strict=True)))
        found["schedule"] = (("term", *cells[2 - values[0].ndim : 2]), whole)
    else:
        found["schedule"] = (cells, np.broadcast_to(schedule, study.population.shape[-3:]))
    if policy.quota is not None:
        found["quota"] = (("year0", *PAIR[3 - policy.quota.ndim :]), policy.quota)
        if policy.admissions is not None:
            found["admissions"] = (("year0", "destination"), policy.admissions)
        if policy.diversion is not None:
            found["diversion"] = (("origin",) * policy.diversion.ndim, policy.diversion)
    return found, terms


def sensitivities(runs: Runs, measure: Any) -> xr.Dataset:
    """The result of `projection_sensitivity`."""
    study, parameters = _with_plain_rates(runs.fixed, runs.after)
    others, terms = _parameters(study)
    parameters |= others
    values = {name: value for name, (_, value) in parameters.items()}
    found = projection.sensitivity(eqx.Partial(_outcome, study, measure), values)
    if found.value.ndim or not np.isfinite(found.value):
        raise InputError(f"`outcome` must be one finite number, not {np.asarray(found.value)}.")

    def values_of(tree: Any, name: str) -> np.ndarray:
        part = tree[name]
        return np.array(list(part.parameters.values()) if isinstance(part, RogersCastro) else part)

    variables: dict[str, Any] = {"value": ((), found.value)}
    for name, (dims, _) in parameters.items():
        both = [values_of(found.derivatives, name), values_of(found.elasticities, name)]
        if not np.isfinite(both[0]).all():
            raise ConvergenceError(f"The derivative for {name} was not found. Raise `max_steps`.")
        variables[name] = (("measure", *dims), both)
    if "quota" in parameters:
        variables["shadow_price"] = (parameters["quota"][0], found.derivatives["quota"])
    labels = {
        "term": terms,
        "mortality_age": list(study.vital.mortality_ages),
        "birthplace": list(study.regions),
    }
    converged = np.all(runs.after.converged)
    return runs.setup.dataset(variables, converged, measure=["derivative", "elasticity"], **labels)


def projection_sensitivity(
    demography: xr.Dataset,
    flows: Labelled | None = None,
    outcome: Outcome = "population",
    *,
    of: Label | Sequence[Label] = None,
    year: int | None = None,
    scenario: Scenario | None = None,
    **options: Unpack[ProjectionOptions],
) -> xr.Dataset:
    """How one outcome of a projection depends on every rate, schedule parameter and quota.

    Args:
        demography: As in `project`.
        flows: As in `project`.
        outcome: "population", "working_age", "support_ratio", with stocks "foreign_born" or
            "foreign_born_share", or a function from a `Projection` to a number.
        of: A region or a bloc, or a list of them taken together. By default all.
        year: The year of the outcome. By default the last.
        scenario: As in `project`, but only one.
        **options: See `ProjectionOptions`.

    Returns:
        The outcome's `value` and, along `measure`, its derivative and elasticity with respect to
        each corridor's crude `rate`, a factor on each region's `emigration` and `admission` rates
        in each step, `fertility`, `death_rate`, `schedule` and `quota`. With quotas, `shadow_price`
        repeats their derivative: what one more place in a step adds to the outcome. With stocks,
        a factor on each group's `outward`, `returning` and `onward` rates stands for `rate`. Where
        the study has them, there are also the `admissions` of its intakes and the `diversion`.
        For any other derivative, use `jax.grad` on the result of `prepare_study`.
    """
    setup = prepare(demography, flows, options)
    return sensitivities(Runs.of(setup, scenario), measure_of(setup, outcome, of, year))
