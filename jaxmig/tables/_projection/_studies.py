"""Sensitivities and ensembles of labelled projections."""

from collections.abc import Callable, Sequence
from typing import Any, Unpack

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import xarray as xr

from ... import projection
from ..._axes import PAIR
from ..._batching import Devices, Progress
from ..._checks import check_option
from ..._errors import ConvergenceError, InputError
from ...multistate import survival_ratios
from ...projection import LEVELS
from ...schedules import RogersCastro
from .._core import Label, Labelled, locate
from ._inputs import ProjectionOptions, prepare
from ._project import Scenario, note_unused, run

OUTCOMES = ("population", "working_age", "support_ratio")


def _measure(name: str, weights: Any, result: projection.Projection) -> Any:
    people = result.aged() if name == "population" else result.aged(15, 65)
    total = (weights * people).sum()
    return total / (weights * result.aged(65)).sum() if name == "support_ratio" else total


def _outcome(measure: Any, arguments: dict[str, Any], life: dict[str, Any], parameters: Any) -> Any:
    changed = {name: x for name, x in parameters.items() if name not in ("rate", "death_rate")}
    changed |= {
        "flows": parameters["rate"] * arguments["exposure"][:, None],
        "survival": survival_ratios(parameters["death_rate"], **life, throw=False),
        "emigration": arguments["emigration"] * parameters["emigration"][:, :, None],
        "admission": arguments["admission"] * parameters["admission"][:, None],
    }
    return measure(projection.project(**(arguments | changed), throw=False))


def projection_sensitivity(
    demography: xr.Dataset,
    flows: Labelled | None,
    outcome: str | Callable[[projection.Projection], Any] = "population",
    *,
    of: Label | Sequence[Label] = None,
    year: int | None = None,
    scenario: Scenario = "hmean",
    **options: Unpack[ProjectionOptions],
) -> xr.Dataset:
    """How one outcome of a projection depends on every rate, schedule parameter and quota.

    Args:
        demography: As in `project`.
        flows: As in `project`.
        outcome: "population", "working_age", "support_ratio", or a function from a `Projection`
            to a number.
        of: A region, or a list of them taken together. By default all.
        year: The year of the outcome. By default the last.
        scenario: As in `project`, but only one.
        **options: See `ProjectionOptions`.

    Returns:
        The outcome's `value` and, along `measure`, its derivative and elasticity with respect to
        each corridor's crude `rate`, a factor on each region's `emigration` and `admission` rates
        in each step, `fertility`, `death_rate`, `schedule` and `quota`. With quotas, `shadow_price`
        repeats their derivative: what one more place in a step adds to the outcome.
    """
    setup = prepare(demography, flows, options)
    vital, arguments = setup.vital, dict(setup.arguments)
    arguments["scenario"] = scenario
    steps, regions = vital.sex_ratio.shape
    measure = outcome
    if not callable(outcome):
        check_option("outcome", outcome, OUTCOMES)
        names: Any = vital.regions if of is None else [of] if np.isscalar(of) else of
        weights = np.zeros((steps + 1, regions))
        when = -1 if year is None else locate("year", year, vital.years)
        weights[when, [locate("of", name, vital.regions) for name in names]] = 1
        measure = eqx.Partial(_measure, outcome, weights)
    elif of is not None or year is not None:
        raise InputError("`of` and `year` go with a named outcome, not with a function.")

    base = run(setup, scenario)
    first = np.asarray(base.person_years)[0].sum((1, 2))
    exposure = first if arguments["exposure"] is None else arguments["exposure"]
    arguments["exposure"] = np.where(exposure > 0, exposure, 1)
    schedule, quota = arguments["schedule"], arguments.get("quota")
    parameters = {
        "rate": arguments["flows"] / arguments["exposure"][:, None],
        "emigration": np.ones((steps, regions)),
        "admission": np.ones((steps, regions)),
        "fertility": vital.fertility,
        "death_rate": vital.mortality,
        "schedule": schedule,
    }
    dims = {
        "rate": PAIR,
        "emigration": ("year0", "origin"),
        "admission": ("year0", "destination"),
        "fertility": ("year0", "region", "age"),
        "death_rate": ("year0", "region", "sex", "mortality_age"),
        "schedule": ("region", "sex", "age"),
    }
    terms = []
    if isinstance(schedule, RogersCastro):
        terms = list(schedule.parameters)
        values = np.broadcast_arrays(*schedule.parameters.values())
        parameters["schedule"] = RogersCastro(**dict(zip(terms, values, strict=True)))
        dims["schedule"] = ("term", *dims["schedule"][2 - values[0].ndim : 2])
    else:
        parameters["schedule"] = np.broadcast_to(schedule, vital.population.shape)
    if quota is not None:
        parameters["quota"] = np.broadcast_to(quota, (steps, *quota.shape[1:]))
        dims["quota"] = ("year0", *PAIR[3 - quota.ndim :])

    ages = tuple(vital.mortality_ages.tolist())
    life = {"ages": ages, "width": vital.step, "ageing": vital.ageing}
    found = projection.sensitivity(eqx.Partial(_outcome, measure, arguments, life), parameters)
    if found.value.ndim or not np.isfinite(found.value):
        raise InputError(f"`outcome` must be one finite number, not {np.asarray(found.value)}.")

    def values_of(tree: Any, name: str) -> np.ndarray:
        part = tree[name]
        return np.array(list(part.parameters.values()) if isinstance(part, RogersCastro) else part)

    variables: dict[str, Any] = {"value": ((), found.value)}
    for name, on in dims.items():
        both = [values_of(found.derivatives, name), values_of(found.elasticities, name)]
        if not np.isfinite(both[0]).all():
            raise ConvergenceError(f"The derivative for {name} was not found. Raise `max_steps`.")
        variables[name] = (("measure", *on), both)
    if quota is not None:
        variables["shadow_price"] = (dims["quota"], found.derivatives["quota"])
    measures = ["derivative", "elasticity"]
    return setup.dataset(
        variables, np.all(base.converged), measure=measures, term=terms, mortality_age=list(ages)
    )


def _member(arguments: dict[str, Any], member: dict[str, Any]) -> dict[str, Any]:
    result = projection.project(**_changed(arguments, member), throw=False)
    return {
        "population": result.aged(),
        "working_age": result.aged(15, 65),
        "support_ratio": result.support_ratio(),
        "emigrants": result.emigrants.sum((2, 3)),
        "immigrants": result.immigrants.sum((2, 3)),
        "capped": result.capped,
        "converged": jnp.all(result.converged),
    }


def _changed(arguments: dict[str, Any], member: dict[str, Any]) -> dict[str, Any]:
    changed = arguments | {name: x for name, x in member.items() if name != "shocks"}
    if "shocks" in member:
        changed["emigration"] = changed["emigration"] * member["shocks"][0, :, :, None]
        changed["admission"] = changed["admission"] * member["shocks"][1, :, None]
    return changed


def projection_ensemble(
    demography: xr.Dataset,
    flows: Labelled | None,
    *,
    scenario: Scenario = "hmean",
    replicates: int | None = None,
    spread: float = 0.05,
    seed: int = 0,
    levels: Sequence[float] = LEVELS,
    chunk_size: int | None = 4,
    devices: Devices = None,
    progress: Progress | None = None,
    **options: Unpack[ProjectionOptions],
) -> xr.Dataset:
    """Many projections at once, and the quantiles of each region's totals.

    Give `emigration`, `admission` or `quota` a dimension `replicate`, or ask for `replicates`.

    Args:
        demography: As in `project`.
        flows: As in `project`.
        scenario: As in `project`, but only one.
        replicates: Draw this many paths, in which the log of each region's emigration rates, and
            of its admission rates, is an independent random walk.
        spread: The standard deviation of that walk's change in a year.
        seed: For the draws.
        levels: The probabilities of the quantiles.
        chunk_size: As in `projection.ensemble`.
        devices: As in `projection.ensemble`.
        progress: As in `projection.ensemble`.
        **options: See `ProjectionOptions`.

    Returns:
        By `quantile`: `population`, `working_age`, `support_ratio`, `emigrants`, `immigrants` and
        `capped`. By `replicate`: the same, as `population_replicates` and so on.
    """
    setup = prepare(demography, flows, options)
    members, labels = dict(setup.members), setup.replicates
    if (replicates is None) != bool(members):
        raise InputError("Give either `replicates`, or paths with a dimension replicate.")
    if replicates is not None:
        if replicates < 1 or not 0 <= spread < np.inf or seed < 0:
            raise InputError("`replicates` must be 1 or more, and `spread` and `seed` 0 or more.")
        if isinstance(scenario, str) and scenario in ("cmig", "mzero"):
            raise InputError(f"The replicates vary the rates, which {scenario} does not use.")
        shape = (replicates, 2, *setup.vital.sex_ratio.shape)
        draws = np.random.default_rng(seed).normal(0, spread * setup.vital.step**0.5, shape)
        members, labels = {"shocks": np.exp(draws.cumsum(2))}, list(range(replicates))
        setup.notes.append(f"Log rates follow random walks, with a spread of {spread} a year.")
    note_unused(setup, scenario)
    arguments = setup.arguments | {"scenario": scenario}
    batching = {"chunk_size": chunk_size, "devices": devices, "progress": progress}
    many = projection.ensemble(eqx.Partial(_member, arguments), members, levels=levels, **batching)

    outcomes = {name: np.asarray(x) for name, x in many.outcomes.items()}
    if not (converged := outcomes.pop("converged")).all():
        failed = int(converged.argmin())
        with setup.naming():
            # Run alone, the replicate says what is wrong with it.
            projection.project(**_changed(arguments, {k: x[failed] for k, x in members.items()}))
        raise ConvergenceError(f"Replicate {labels[failed]} did not converge. Raise `max_steps`.")
    if capped := int(outcomes["capped"].any((1, 2)).sum()):
        setup.notes.append(f"Emigrants were capped in {capped} of {len(labels)} replicates.")
    variables = {}
    for name, values in outcomes.items():
        dims = ("year" if name in OUTCOMES else "year0", "region")
        variables[name] = (("quantile", *dims), many.quantiles[name])
        variables[f"{name}_replicates"] = (("replicate", *dims), values)
    return setup.dataset(
        variables, ("replicate", converged), quantile=list(levels), replicate=labels
    )
