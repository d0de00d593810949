"""The labelled options of a projection, as the arguments of the array functions."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ... import projection
from ..._axes import PAIR, SEXES, STOCK
from ..._checks import check_option
from ..._errors import InputError, listed, naming, worded
from ..._notes import to_check
from .._core import (
    USUAL_LENGTH,
    Labelled,
    Quotas,
    align,
    are_exempt,
    labels_of,
    notes_of,
    returning_shares,
    to_dataset,
    values_on,
)
from .._flows._stocks import final_targets
from ._baselines import BASELINES, Baseline, projected_net
from ._demography import Vital, age_width, last_year, merged, variable, vital_rates
from ._flows import flow_arguments, reference_flows
from ._options import ProjectionOptions
from ._paths import factor_path, profile_of, quota_path, rates_by_age
from ._stocks import by_birthplace, read_past


@dataclass(frozen=True)
class Setup:
    """`arguments` go to `model`, and `members` too, a replicate at a time.

    `quotas` is the path of quotas, also where there are none, and a step is `scale` times the years
    that they were given for.
    """

    vital: Vital
    arguments: dict[str, Any]
    members: dict[str, np.ndarray]
    replicates: list[Any]
    notes: list[str]
    demography: xr.Dataset
    baseline: Baseline
    quotas: Quotas
    scale: float
    changes: list[str]

    @property
    def by_birthplace(self) -> bool:
        return "stocks" in self.arguments

    @property
    def model(self) -> Callable[..., projection.Projection]:
        return projection.project_by_birthplace if self.by_birthplace else projection.project

    @property
    def coords(self) -> dict[str, Any]:
        vital = self.vital
        places = dict.fromkeys(("region", *PAIR, *STOCK), vital.regions)
        times = {"year": vital.years, "year0": vital.years[:-1]}
        return {**times, **places, "sex": list(SEXES), "age": vital.ages}

    def naming(self) -> AbstractContextManager[None]:
        return naming(**self.coords, period=self.vital.years[:-1])

    def dataset(self, variables: Mapping[str, Any], converged: Any, **coords: Any) -> xr.Dataset:
        """A result with those coordinates that its variables use."""
        labels = self.coords | {"year1": ("year0", self.vital.years[1:])} | coords
        return to_dataset(variables, labels, converged=converged, notes=self.notes)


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
    if end <= start or (end - start) % step:
        raise InputError(
            f"From {start} to {end} must be a whole number of {step}-year steps, one or more. "
            "Change the end or the step."
        )
    return np.arange(int(start), int(end) + 1, int(step))


def _migration(
    demography: xr.Dataset,
    flows: Labelled | None,
    years: np.ndarray,
    options: ProjectionOptions,
    notes: list[str],
) -> tuple[xr.Dataset, Vital, dict[str, Any], Baseline, int]:
    """The demography as merged, the rates, the arguments, the baseline, and the quotas' years."""
    stocks, merge, length = (options.get(k) for k in ("stocks", "merge", "period_length"))
    name = options.get("baseline") or ("last" if stocks is None else "history")
    check_option("baseline", name, BASELINES)
    if length is not None and length <= 0:
        raise InputError(f"`period_length` is {length}, but must be above zero.")
    if stocks is not None:
        if flows is not None or options.get("period") is not None or options.get("level"):
            raise InputError("Stocks take the place of flows, and of their `period` and `level`.")
        if options.get("returns") is not None:
            raise InputError("The stocks tell who returns, so leave out `returns`.")
        past = read_past(stocks, demography, int(years[0]), merge, notes)
        demography = merged(demography, final_targets(merge or {}) | past.reunions)
        vital = vital_rates(demography, past.regions, years, notes)
        schedule = profile_of(options.get("schedule"), vital)
        arguments, baseline = by_birthplace(
            demography, past, vital, rates_by_age(schedule, vital), name, notes
        )
        arguments |= {
            "schedule": schedule,
            "exempt_returns": options.get("exempt_returns") is not False,
        }
        return demography, vital, arguments, baseline, length or USUAL_LENGTH

    if merge:
        raise InputError("`merge` goes with stocks. Merge places when you estimate the flows.")
    if flows is None and name != "last":
        raise InputError(f"The baseline {name} needs flows or stocks.")
    reference = reference_flows(
        demography,
        flows,
        years,
        notes,
        period=options.get("period"),
        length=length,
        level=options.get("level"),
        drop_unmatched=options.get("drop_unmatched", False),
        baseline=name,
    )
    vital, history = vital_rates(demography, reference.regions, years, notes), reference.history
    schedule = profile_of(options.get("schedule"), vital)
    arguments = flow_arguments(demography, reference, vital, rates_by_age(schedule, vital), notes)
    arguments["schedule"] = schedule
    shares = returning_shares(reference.returning, options.get("returns"), vital.regions, notes)
    if shares is not None and options.get("exempt_returns") is not False:
        arguments["exempt"] = shares
    target = {}
    if name == "wpp":
        target["net"] = projected_net(demography, vital, notes)
    elif history is not None:
        target["net_rate"] = history.trend.forecasts(history.rates, history.horizons(years))[-1]
    return demography, vital, arguments, Baseline(name, target, history), reference.length


def prepare(demography: xr.Dataset, flows: Labelled | None, options: ProjectionOptions) -> Setup:
    """Align everything by name, and note what had to be assumed."""
    if unknown := sorted(set(options) - set(ProjectionOptions.__annotations__)):
        raise TypeError(f"A projection has no option {listed(unknown)}.")
    notes = notes_of(demography, flows, *options.values())
    years = _years(demography, options, notes)
    demography, vital, arguments, baseline, length = _migration(
        demography, flows, years, options, notes
    )
    passed = ("rule", "rounds", "may_stay", "max_steps")
    arguments |= {name: value for name, value in options.items() if name in passed} | {
        "survival": vital.survival,
        "fertility": vital.fertility,
        "sex_ratio": vital.sex_ratio,
        "width": vital.step,
        "quota_by": "period",
    }
    if (share := options.get("diversion")) is not None:
        by_origin = not np.isscalar(share)
        arguments["diversion"] = (
            values_on("diversion", share, origin=vital.regions) if by_origin else share
        )

    paths = {}
    for name, side in (("emigration", "origin"), ("admission", "destination")):
        value = options.get(name)
        paths[name] = factor_path(name, 1.0 if value is None else value, side, vital, notes)
    limits, changes = quota_path(options, vital, length, notes), options.get("what_if") or []
    changes = [changes] if isinstance(changes, str) else list(changes)
    if options.get("quota") is not None:
        paths["quota"] = xr.DataArray(
            limits.places, limits.leading, [*limits.leading, *limits.dims]
        )
    if "quota" in paths or changes:
        arguments |= {"blocs": limits.blocs, "pools": limits.pools}
        asked = options.get("exempt_returns")
        are_exempt(asked, asked is False or bool({"exempt", "stocks"} & set(arguments)), notes)
    elif options.get("blocs") is not None:
        notes.append(to_check("The blocs have no effect without quotas or a what-if."))
    elif share is not None:
        notes.append(to_check("The diversion has no effect without quotas or a what-if."))

    batched = {name: path for name, path in paths.items() if "replicate" in path.dims}
    if batched and changes:
        raise InputError(f"A what-if needs one baseline, but {listed(batched)} has replicates.")
    replicates = next((labels_of(path, "replicate") for path in batched.values()), [])
    members = {k: align(k, path, replicate=replicates).to_numpy() for k, path in batched.items()}
    arguments |= {name: path.to_numpy() for name, path in paths.items() if name not in batched}
    scale = vital.step / length
    return Setup(
        vital, arguments, members, replicates, notes, demography, baseline, limits, scale, changes
    )
