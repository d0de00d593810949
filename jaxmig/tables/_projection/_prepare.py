"""From labelled data and the options of a projection to a `Study`."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import xarray as xr

from ... import projection
from ..._axes import PAIR, SEXES
from ..._checks import as_floats, check_option
from ..._errors import InputError, listed, naming, worded
from ..._memory import require_room
from ..._notes import to_check
from ...quota import check_policy
from .._core import (
    USUAL_LENGTH,
    Labelled,
    align,
    are_exempt,
    labels_of,
    notes_of,
    returning_shares,
    to_dataset,
    values_on,
)
from .._flows._caveats import caveats
from .._quota._changes import members
from .._quota._sentences import Goal, check_span, needs_migration, read_changes, read_goals
from ._abroad import closed_to_the_world, read_abroad
from ._baselines import BASELINES, projected_net
from ._demography import Vital, age_width, last_year, merged, variable, vital_rates
from ._flows import flow_arguments, reference_flows
from ._intake import read_intake
from ._options import ProjectionOptions
from ._paths import factor_path, profile_of, quota_path, rates_by_age
from ._policy import Admitted, Plan, policies
from ._stocks import by_birthplace, past_moves, read_counted
from ._targets import goal_rows
from ._trajectories import with_trajectories

UNKNOWN = "XXX"
USUAL_SPREAD = 0.05
# A group's shocks are to its gains and losses, which are about half of a flow.
_FLOW_SHOCKS = 0.5


@dataclass(frozen=True)
class Setup:
    """A study whose policy is a draft, with what it takes to finish and to label it.

    `members` is the paths that have a first axis of `replicates`.
    """

    study: projection.Study
    standing: projection.Policy  # before any change
    plan: Plan
    goals: list[Goal]
    vital: Vital
    demography: xr.Dataset
    baseline: str
    past: projection.PastMoves | None
    members: dict[str, np.ndarray]
    replicates: list[Any]
    what_if: list[str]  # as it was typed
    notes: list[str]

    @property
    def coords(self) -> dict[str, Any]:
        vital = self.vital
        places = dict.fromkeys(("region", *PAIR, "residence"), vital.regions)
        birthplaces = [*vital.regions, UNKNOWN][: len(self.study.population)]
        times = {"year": vital.years, "year0": vital.years[:-1]}
        return {**times, **places, "birthplace": birthplaces, "sex": list(SEXES), "age": vital.ages}

    def naming(self) -> AbstractContextManager[None]:
        return naming(**self.coords, period=self.vital.years[:-1])

    def dataset(self, variables: Mapping[str, Any], converged: Any, **coords: Any) -> xr.Dataset:
        """A result with those coordinates that its variables use."""
        labels = self.coords | {"year1": ("year0", self.vital.years[1:])} | coords
        return to_dataset(variables, labels, converged=converged, notes=self.notes)


@dataclass(frozen=True)
class _Source:
    """The stocks or the flows, as far as they can be read at once. `finish` does the estimating."""

    demography: xr.Dataset
    vital: Vital
    length: int  # the years that a quota is for
    tells_returns: bool
    periods: list[int]  # the first years of those that are used
    finish: Callable[[dict[str, Any]], tuple[np.ndarray, projection.Baseline, Any]]


def _years(demography: xr.Dataset, options: ProjectionOptions, notes: list[str]) -> np.ndarray:
    people, rates = variable(demography, "population"), variable(demography, "fertility")
    start, end, step = (options.get(name) for name in ("start", "end", "step"))
    step = age_width(people) if step is None else step
    if start is None:
        if "year" not in people.coords:
            raise InputError("The population has no year, so give the `start`.")
        last = demography.attrs.get("last_estimate", int(people["year"].max()))
        fitting = [
            int(y) for y in np.atleast_1d(people["year"]) if (y - (end or 0)) % max(step, 1) == 0
        ]
        start = min(
            (y for y in fitting if abs(y - last) < step), key=lambda y: abs(y - last), default=last
        )
        why = "the year of the last estimate of the population"
        if start != last:
            why = (
                f"since the population was last estimated for {last}, which is not a whole number "
                f"of {step}-year steps before the end"
            )
        notes.append(f"The projection starts in {start}, {why}. {worded('`start`')} changes that.")
    if step < 1 or any(value % 1 for value in (start, end or 0, step)):
        raise InputError("`start`, `end` and `step` must be whole years, and `step` 1 or more.")
    if end is None:
        if "year0" not in rates.dims:
            raise InputError("The rates have no periods, so give the `end`.")
        known = last_year(rates.dropna("year0", how="all"), step)
        end = known - (known - start) % step
    check_span(start, end)
    if end <= start or (end - start) % step:
        raise InputError(
            f"From {start} to {end} must be a whole number of {step}-year steps, one or more. "
            "Change the end or the step."
        )
    return np.arange(int(start), int(end) + 1, int(step))


def _vital(
    demography: xr.Dataset, regions: list[Any], years: np.ndarray, notes: list[str]
) -> Vital:
    # A step has some twenty tables of corridors, and a dozen arrays by sex and age.
    cells = 20 * len(regions) ** 2 + 12 * len(regions) * 200 // int(years[1] - years[0])
    require_room(f"A projection to {years[-1]}", 8 * len(years) * cells, "End it sooner.")
    return vital_rates(demography, regions, years, notes)


def _from_stocks(
    demography: xr.Dataset,
    years: np.ndarray,
    name: str,
    options: ProjectionOptions,
    notes: list[str],
) -> _Source:
    if options.get("returns") is not None:
        raise InputError("The stocks tell who returns, so leave out `returns`.")
    if options.get("abroad") is not None:
        raise InputError(
            f"{worded('`abroad`')} goes with flows. A projection from stocks is of a whole world."
        )
    stocks: Any = options.get("stocks")
    counted = read_counted(stocks, demography, int(years[0]), options.get("merge"), notes)
    demography = merged(demography, counted.merges)
    vital = _vital(demography, counted.regions, years, notes)

    def finish(shared: dict[str, Any]) -> tuple[np.ndarray, projection.Baseline, Any]:
        past = past_moves(counted, notes)
        return *by_birthplace(demography, past, vital, name, shared, notes), past

    return _Source(
        demography,
        vital,
        options.get("period_length") or USUAL_LENGTH,
        True,
        labels_of(counted.table, "year")[:-1],
        finish,
    )


def _from_flows(
    demography: xr.Dataset,
    flows: Labelled | None,
    years: np.ndarray,
    name: str,
    options: ProjectionOptions,
    notes: list[str],
) -> _Source:
    if options.get("merge"):
        raise InputError("`merge` goes with stocks. Merge places when you estimate the flows.")
    if flows is None and name != "last":
        raise InputError(f"The baseline {name} needs flows or stocks.")
    reference = reference_flows(
        demography,
        flows,
        years,
        notes,
        period=options.get("period"),
        length=options.get("period_length"),
        level=options.get("level"),
        drop_unmatched=options.get("drop_unmatched", False),
        baseline=name,
    )
    vital, history = _vital(demography, reference.regions, years, notes), reference.history
    shares = returning_shares(reference.returning, options.get("returns"), vital.regions, notes)

    def finish(shared: dict[str, Any]) -> tuple[np.ndarray, projection.Baseline, Any]:
        profile = rates_by_age(shared["schedule"], vital)
        fields = shared | flow_arguments(demography, reference, vital, profile, notes)
        if options.get("exempt_returns") is not False:
            fields["returns"] = shares
        if history is not None and name == "history":
            fields["net_rate"] = history.trend.forecasts(history.rates, history.horizons(years))[-1]
        if (abroad := options.get("abroad")) is not None:
            fields |= read_abroad(
                abroad, vital, _usual_immigrants(profile, vital), reference.length, notes
            )
        elif "last_estimate" not in demography.attrs and "is_country" not in demography.coords:
            notes.append(closed_to_the_world())
        if isinstance(fields["noise"], projection.Shocks):
            fields["noise"] = fields["noise"].times(_FLOW_SHOCKS)
        return vital.population, projection.FlowBaseline(**fields), None

    return _Source(
        demography, vital, reference.length, shares is not None, reference.periods, finish
    )


def _usual_immigrants(profile: np.ndarray, vital: Vital) -> np.ndarray:
    """The ages of migrants from a stationary population, `[region, sex, age]`."""
    return profile * vital.survival[0].cumprod(-1)


def _plan(source: _Source, options: ProjectionOptions, schedule: Any, notes: list[str]) -> Plan:
    vital, mix, admissions = source.vital, None, None
    quotas = quota_path(options, vital, source.length, notes)
    tables: Any = options.get("intake")
    for table in tables if isinstance(tables, list | tuple) else [tables] * (tables is not None):
        ages = _usual_immigrants(rates_by_age(schedule, vital), vital).sum((0, 1))
        who, how_many = read_intake(table, quotas, vital, ages)
        if (mix if how_many is None else admissions) is not None:
            raise InputError(
                f"{worded('`intake`')} takes one table of weights and one of admissions. Join the "
                "others."
            )
        mix, admissions = (who, admissions) if how_many is None else (mix, how_many)
    stocks = options.get("stocks") is not None
    if mix is not None and mix.shape[1] > 1 and not stocks:
        if options.get("abroad") is not None:
            raise InputError("Those from abroad have no birthplace. Choose their sexes or ages.")
        notes.append("Flows know no birthplaces, so those of the intake were taken as origins.")
    changes, goals = read_changes(options.get("what_if")), bool(options.get("target"))
    return Plan(changes, quotas, vital.years, source.length, stocks, mix, admissions, goals)


def _standing(
    source: _Source, plan: Plan, options: ProjectionOptions, notes: list[str]
) -> tuple[projection.Policy, dict[str, xr.DataArray]]:
    """The policy before any change, and its paths that differ between replicates."""
    vital, quotas, share = source.vital, plan.quotas, options.get("diversion")
    if share is not None and not np.isscalar(share):
        share = values_on("diversion", share, origin=vital.regions)
    rules: dict[str, Any] = {
        k: x for k, x in options.items() if k in ("rule", "rounds", "may_stay")
    }
    with naming(origin=vital.regions):
        check_policy(len(vital.regions), **rules, diversion=share)  # pyright: ignore[reportArgumentType]
    paths = {
        name: factor_path(name, value, side, vital, notes)
        for name, side in (("emigration", "origin"), ("admission", "destination"))
        if (value := options.get(name)) is not None
    }
    if options.get("quota") is not None:
        paths["quota"] = xr.DataArray(
            quotas.places, quotas.leading, [*quotas.leading, *quotas.dims]
        )
    asked = options.get("exempt_returns")
    if "quota" in paths or not plan.is_empty:
        # Who returns does not matter to a change of fertility, nor to those from abroad.
        moves = needs_migration([x.text for x in plan.changes]) or not plan.changes
        said = notes if "quota" in paths or (moves and options.get("abroad") is None) else []
        are_exempt(asked, asked is False or source.tells_returns, said)
    elif options.get("blocs") is not None:
        notes.append(to_check("The blocs have no effect without quotas or a what-if."))
    elif share is not None:
        notes.append(to_check("The diversion has no effect without quotas or a what-if."))

    batched = {name: path for name, path in paths.items() if "replicate" in path.dims}
    if batched and not plan.is_empty:
        raise InputError(f"A what-if needs one baseline, but {listed(batched)} has replicates.")
    fields: dict[str, Any] = {k: path.to_numpy() for k, path in paths.items() if k not in batched}
    if "quota" in fields:
        fields["quota"] = np.broadcast_to(
            quotas.places, (len(vital.years) - 1, *quotas.places.shape[1:])
        )
    for name, groups in (("blocs", quotas.blocs), ("pools", quotas.pools)):
        fields[name] = None if groups is None else tuple(groups.tolist())
    fields |= {"diversion": share, "exempt_returns": asked is not False}
    return projection.Policy(**fields, **rules), batched


def as_arrays(tree: Any) -> Any:
    """With each number and NumPy array as a JAX array of the default type."""

    def convert(leaf: Any) -> Any:
        return (
            as_floats(population=leaf)[0]
            if isinstance(leaf, np.ndarray | np.generic | float | int)
            else leaf
        )

    return jax.tree.map(convert, tree)


def _for_derivatives(policy: projection.Policy, steps: int, size: int) -> projection.Policy:
    """With quotas and a diversion that change nothing, where it has none."""
    if policy.quota is None:
        policy = replace(policy, quota=np.full((steps, size), np.inf))
    plain = (policy.rule, policy.rounds, policy.may_stay) == ("lottery", 1, True)
    return replace(policy, diversion=0.0) if plain and policy.diversion is None else policy


def _caveats(table: Labelled, names: list[str], plan: Plan, periods: list[int]) -> list[str]:
    regions, asked = np.array(plan.quotas.regions, object), []
    for name in names:
        if not (own := members(name, plan.quotas, worded("regions"))).all() or len(regions) == 1:
            asked += regions[own].tolist()
    return caveats(table, list(dict.fromkeys(asked)), periods) if periods else []


def prepare(
    demography: xr.Dataset,
    flows: Labelled | None,
    options: ProjectionOptions,
    *,
    whole: bool = False,
    about: Sequence[str] = (),
) -> Setup:
    """Align everything by name, and note what had to be assumed.

    Whatever can be wrong with the options is found before the past is estimated. A `whole` study
    has quotas and a diversion even if none were asked for. The notes have the caveats of the data
    for the regions that it is `about`, and for those that its policy names.
    """
    if unknown := sorted(set(options) - set(ProjectionOptions.__annotations__)):
        raise TypeError(f"A projection has no option {listed(unknown)}.")
    what_if, goals = options.get("what_if") or [], read_goals(options.get("target"))
    read_changes(what_if)
    stocks, length = options.get("stocks"), options.get("period_length")
    name = options.get("baseline") or ("last" if stocks is None else "history")
    check_option("baseline", name, BASELINES)
    if length is not None and length <= 0:
        raise InputError(f"`period_length` is {length}, but must be above zero.")
    max_steps = options.get("max_steps", 500)
    projection.check_whole(max_steps=max_steps)
    notes = notes_of(demography, flows, *options.values())
    years = _years(demography, options, notes)
    if stocks is None:
        source = _from_flows(demography, flows, years, name, options, notes)
    elif flows is not None or options.get("period") is not None or options.get("level"):
        raise InputError("Stocks take the place of flows, and of their `period` and `level`.")
    else:
        source = _from_stocks(demography, years, name, options, notes)

    vital, steps = source.vital, len(years) - 1
    schedule = profile_of(options.get("schedule"), vital)
    plan = _plan(source, options, schedule, notes)
    standing, batched = _standing(source, plan, options, notes)
    if whole:
        standing = _for_derivatives(standing, steps, len(vital.regions))
    rates = as_arrays(with_trajectories(vital, options.get("trajectories"), notes))
    status_quo, policy = policies(
        plan, standing, rates, Admitted.unknown(steps, len(vital.regions)), []
    )
    goal_rows(goals, plan)
    # Flows carry their caveats as attributes, which a data frame lacks.
    given = flows if isinstance(flows, xr.DataArray | xr.Dataset) else stocks
    if given is not None:
        named = [*about, *(x.place for x in goals), *(x.destination for x in plan.changes)]
        notes += _caveats(given, named, plan, source.periods)
    noise = projection.RandomWalk(USUAL_SPREAD) if name == "last" else projection.Shocks.usual()
    net = projected_net(source.demography, vital, notes) if name == "wpp" else None
    population, baseline, past = source.finish({"schedule": schedule, "noise": noise, "net": net})

    study = projection.Study(
        *as_arrays((population, rates, baseline, policy, status_quo)),
        scenario="hmean" if stocks is None else "cemr",
        regions=tuple(vital.regions),
        years=tuple(years.tolist()),
        max_steps=int(max_steps),
    )
    replicates = next((labels_of(path, "replicate") for path in batched.values()), [])
    paths = {k: align(k, path, replicate=replicates).to_numpy() for k, path in batched.items()}
    typed = [what_if] if isinstance(what_if, str) else list(what_if)
    return Setup(
        study,
        standing,
        plan,
        goals,
        vital,
        source.demography,
        name,
        past,
        paths,
        replicates,
        typed,
        notes,
    )
