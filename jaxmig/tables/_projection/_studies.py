"""Sensitivities and ensembles of labelled projections."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Unpack

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import xarray as xr

from ... import projection
from ..._axes import PAIR, STOCK
from ..._batching import Devices, Progress, follows_device
from ..._checks import check_option
from ..._errors import ConvergenceError, InputError
from ..._memory import require_room
from ...multistate import survival_ratios
from ...projection import LEVELS
from ...schedules import RogersCastro
from .._core import Label, Labelled, locate
from ._inputs import Setup, prepare
from ._options import ProjectionOptions
from ._project import POLICY, Runs, Scenario, default_scenario, note_unused, with_blocs
from ._what_if import COUNTED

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


def _outcome(
    model: Any, measure: Any, arguments: dict[str, Any], life: dict[str, Any], parameters: Any
) -> Any:
    changed = {name: x for name, x in parameters.items() if name in arguments} | {
        "survival": survival_ratios(parameters["death_rate"], **life, throw=False),
        "emigration": arguments["emigration"] * parameters["emigration"][:, :, None],
        "admission": arguments["admission"] * parameters["admission"][:, None],
    }
    if "rate" in parameters:
        changed["flows"] = parameters["rate"] * _person_years(arguments["exposure"])
    else:
        rates = arguments["rates"]
        scaled = {kind: getattr(rates, kind) * parameters[kind][..., None] for kind in _KINDS}
        changed["rates"] = replace(rates, **scaled)
    return measure(model(**(arguments | changed), throw=False))


def _person_years(exposure: Any) -> Any:
    """Each origin's total, as a column."""
    return exposure.reshape(len(exposure), -1).sum(1, keepdims=True)


def _rates(
    arguments: dict[str, Any], base: projection.Projection
) -> tuple[dict[str, Any], dict[str, tuple[str, ...]]]:
    """The parameters that stand for the rates of migration, and their dimensions."""
    if "rates" in arguments:
        return dict.fromkeys(_KINDS, np.ones(base.flows.shape[1:])), _KINDS
    if (exposure := arguments["exposure"]) is None:
        exposure = np.asarray(base.person_years)[0]
        if (layers := arguments.get("composition")) is None:
            exposure = exposure.sum((1, 2))
        else:
            summed = tuple(axis for axis in (1, 2) if layers.shape[axis + 1] == 1)
            exposure = exposure.sum(summed, keepdims=True)
    arguments["exposure"] = np.where(exposure > 0, exposure, 1)
    return {"rate": arguments["flows"] / _person_years(arguments["exposure"])}, {"rate": PAIR}


def projection_sensitivity(
    demography: xr.Dataset,
    flows: Labelled | None = None,
    outcome: str | Callable[[projection.Projection], Any] = "population",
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
        of: A region, or a list of them taken together. By default all.
        year: The year of the outcome. By default the last.
        scenario: As in `project`, but only one.
        **options: See `ProjectionOptions`.

    Returns:
        The outcome's `value` and, along `measure`, its derivative and elasticity with respect to
        each corridor's crude `rate`, a factor on each region's `emigration` and `admission` rates
        in each step, `fertility`, `death_rate`, `schedule` and `quota`. With quotas, `shadow_price`
        repeats their derivative: what one more place in a step adds to the outcome. With stocks,
        a factor on each group's `outward`, `returning` and `onward` rates stands for `rate`.
    """
    setup = prepare(demography, flows, options)
    vital, runs = setup.vital, Runs(setup, default_scenario(setup, scenario))
    steps, regions = vital.sex_ratio.shape
    measure = outcome
    if not callable(outcome):
        check_option("outcome", outcome, OUTCOMES if setup.by_birthplace else OUTCOMES[:3])
        names: Any = vital.regions if of is None else [of] if np.isscalar(of) else of
        weights = np.zeros((steps + 1, regions))
        when = -1 if year is None else locate("year", year, vital.years)
        weights[when, [locate("of", name, vital.regions) for name in names]] = 1
        measure = eqx.Partial(_measure, outcome, weights)
    elif of is not None or year is not None:
        raise InputError("`of` and `year` go with a named outcome, not with a function.")

    base, arguments = runs.what_if, dict(runs.changed)
    parameters, dims = _rates(arguments, base)
    schedule, quota = arguments["schedule"], arguments.get("quota")
    parameters |= {
        "emigration": np.ones((steps, regions)),
        "admission": np.ones((steps, regions)),
        "fertility": vital.fertility,
        "death_rate": vital.mortality,
        "schedule": schedule,
    }
    dims = dims | {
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
    found = projection.sensitivity(
        eqx.Partial(_outcome, setup.model, measure, arguments, life), parameters
    )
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


def _run(model: Any, cases: list[dict[str, Any]], member: dict[str, Any], throw: bool) -> list[Any]:
    """One replicate of each case. A `net_rate` is met without policy, which then acts on it."""
    results, free = [], None
    for arguments in cases:
        own = arguments | {name: x for name, x in member.items() if name != "shocks"}
        if "shocks" in member:
            own["emigration"] = own["emigration"] * member["shocks"][0, :, :, None]
            own["admission"] = own["admission"] * member["shocks"][1, :, None]
        if "net_rate" not in member:
            results.append(model(**own, throw=throw))
            continue
        if free is None:
            free = model(**{k: x for k, x in own.items() if k not in POLICY}, throw=throw)
        result = free
        if set(POLICY) & set(arguments):
            result = model(**own | {"net_rate": None, "adjustment": free.adjustment}, throw=throw)
        results.append(replace(result, converged=result.converged & free.converged))
    return results


def _member(model: Any, cases: list[dict[str, Any]], member: dict[str, Any]) -> dict[str, Any]:
    """The totals of the last case, and after a what-if their changes from the first."""
    *earlier, found = map(_totals, _run(model, cases, member, False))
    for baseline in earlier:
        found |= {f"{k}_change": found[k] - baseline[k] for k in COUNTED if k in found}
        found["converged"] &= baseline["converged"]
    return found


def _totals(result: Any) -> dict[str, Any]:
    emigrants, immigrants = result.emigrants.sum((2, 3)), result.immigrants.sum((2, 3))
    found = {
        "population": result.aged(),
        "working_age": result.aged(15, 65),
        "support_ratio": result.support_ratio(),
        "emigrants": emigrants,
        "immigrants": immigrants,
        "capped": result.capped,
        "net_migration": immigrants - emigrants,
        "converged": jnp.all(result.converged),
    }
    if isinstance(result, projection.BirthplaceProjection):
        found["foreign_born"] = result.foreign_born.sum((2, 3))
        found["foreign_born_share"] = result.foreign_born_share()
    return found


def _drawn(
    setup: Setup, runs: Runs, replicates: int, spread: float, seed: int
) -> tuple[list[dict[str, Any]], dict[str, np.ndarray]]:
    """The arguments of the baseline and of any what-if, and what is drawn for each replicate."""
    if replicates < 1 or not 0 <= spread < np.inf or seed < 0:
        raise InputError("`replicates` must be 1 or more, and `spread` and `seed` 0 or more.")
    vital, history, scenario = setup.vital, setup.baseline.history, runs.scenario
    fitted = setup.baseline.name == "history"
    if scenario == "mzero" or (scenario == "cmig" and not fitted):
        raise InputError(f"The replicates vary the rates, which {scenario} does not use.")
    # For each period and region: the draws, and three copies of some eight outcomes.
    needed = replicates * vital.sex_ratio.size * 8 * (4 + 3 * 8)
    require_room(f"{replicates:,} replicates", needed, "Ask for fewer.")
    what_if = [runs.changed] if setup.changes else []
    if not fitted or history is None:
        shape = (replicates, 2, *vital.sex_ratio.shape)
        draws = np.random.default_rng(seed).normal(0, spread * vital.step**0.5, shape)
        setup.notes.append(
            "In the replicates, the logs of each region's rates of emigration and admission follow "
            f"random walks, whose yearly change has a standard deviation of {spread}."
        )
        return [runs.arguments, *what_if], {"shocks": np.exp(draws.cumsum(2))}
    flows, people = (
        np.asarray(runs.natural.flows),
        np.asarray(runs.natural.population)[:-1].sum((2, 3)),
    )
    central = (flows.sum(1) - flows.sum(2)) / (vital.step * np.maximum(people, 1e-9))
    setup.notes.append(
        "Each replicate's net migration has errors like those of past forecasts. These add waves "
        "of migration that the projection itself lacks, so the replicates have more moves and "
        "more foreign-born, and their intervals need not be centred on it."
    )
    cases = [runs.arguments if runs.has_policy else runs.without_policy, *what_if]
    cases = [{name: x for name, x in case.items() if name != "adjustment"} for case in cases]
    return cases, {"net_rate": central + history.errors(vital, replicates, seed)}


@follows_device
def projection_ensemble(
    demography: xr.Dataset,
    flows: Labelled | None = None,
    *,
    scenario: Scenario | None = None,
    replicates: int | None = None,
    spread: float = 0.05,
    seed: int = 0,
    levels: Sequence[float] = LEVELS,
    chunk_size: int | None = 1,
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
        replicates: Draw this many paths. Under the baseline history, net migration gets errors like
            those of its forecasts for earlier periods. Otherwise the log of each region's
            emigration rates, and of its admission rates, is an independent random walk.
        spread: The standard deviation of that walk's change in a year.
        seed: For the draws.
        levels: The probabilities of the quantiles.
        chunk_size: As in `projection.ensemble`.
        devices: As in `projection.ensemble`.
        progress: As in `projection.ensemble`.
        **options: See `ProjectionOptions`.

    Returns:
        By `quantile`: `population`, `working_age`, `support_ratio`, `emigrants`, `immigrants`,
        `capped` and `net_migration`, and with stocks `foreign_born` and `foreign_born_share`.
        By `replicate`: the same, as `population_replicates` and so on. With a what-if, these are
        of the world after the change, and `population_change_replicates` and its twins for
        `working_age` and `foreign_born` compare each with the same replicate of the baseline.
    """
    setup = prepare(demography, flows, options)
    members, labels = dict(setup.members), setup.replicates
    if (replicates is None) != bool(members):
        raise InputError("Give either `replicates`, or paths with a dimension replicate.")
    runs = Runs(setup, default_scenario(setup, scenario))
    cases = [runs.changed]
    if replicates is not None:
        cases, members = _drawn(setup, runs, replicates, spread, seed)
        labels = list(range(replicates))
    note_unused(setup, runs.scenario)
    if setup.changes:
        setup.notes.append(
            "The replicates are those of the what-if, and all have the same quotas. Each one's "
            "change is measured against a baseline with the same random draws."
        )
    batching = {"chunk_size": chunk_size, "devices": devices, "progress": progress}
    many = projection.ensemble(
        eqx.Partial(_member, setup.model, cases), members, levels=levels, **batching
    )

    outcomes = {name: np.asarray(x) for name, x in many.outcomes.items()}
    if not (converged := outcomes.pop("converged")).all():
        failed = int(converged.argmin())
        with setup.naming():
            # Run alone, the replicate says what is wrong with it.
            _run(setup.model, cases, {k: x[failed] for k, x in members.items()}, True)
        raise ConvergenceError(f"Replicate {labels[failed]} did not converge. Raise `max_steps`.")
    if capped := int(outcomes["capped"].any((1, 2)).sum()):
        setup.notes.append(
            f"In {capped} of the {len(labels)} replicates, some moves are not made, because the "
            "rates would take more emigrants from some group than it has members."
        )
    variables = {}
    for name, values in outcomes.items():
        dims = ("year" if name.removesuffix("_change") in OUTCOMES else "year0", "region")
        if not name.endswith("_change"):
            variables[name] = (("quantile", *dims), many.quantiles[name])
        variables[f"{name}_replicates"] = (("replicate", *dims), values)
    result = setup.dataset(
        variables, ("replicate", converged), quantile=list(levels), replicate=labels
    )
    return with_blocs(setup, result) if setup.changes else result
