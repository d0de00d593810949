"""The labelled options of a projection, as the arguments of `jaxmig.project`."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np
import pandas as pd
import xarray as xr

from ..._axes import PAIR, SEXES
from ..._checks import check_counts
from ..._errors import InputError, listed, naming
from ...io import role_of
from ...multistate import survival_ratios
from .._blocks._schedules import as_schedule
from .._core import (
    Groups,
    Labelled,
    Schedule,
    Values,
    align,
    align_quotas,
    as_array,
    axes_of,
    dims_of,
    labels_of,
    notes_of,
    place_dims,
    to_dataset,
)
from ._demography import Vital, age_width, last_year, variable, vital_rates
from ._flows import reference_flows


class ProjectionOptions(TypedDict, total=False):
    """The options of `project`, `projection_sensitivity` and `projection_ensemble`.

    In a path, a value holds from its `year0` until the next one given for the same place.

    Attributes:
        start: The first year. By default the demography's last estimate, or the nearest year to it
            that is a whole number of steps from the end.
        end: The last year. By default the end of the rates.
        step: Years in a step and an age group. By default those of the population's ages.
        period: The reference period of the flows, by its start. By default the last one that
            starts by `start`.
        period_length: The years over which flows and quotas are counted. By default those that
            the flows state; failing that, the spacing of their periods, or 5.
        level: A coordinate of the demography's regions, such as "area" or "subregion" in WPP.
            The flows are added up to its groups, which are projected with their own rates.
        drop_unmatched: Leave out regions of the flows that the demography lacks.
        emigration: A factor on the emigration rates, by any of year0, origin and destination.
            What is left out is 1.
        admission: The same for the admission rates.
        schedule: A `RogersCastro`, its parameters by name, the name of a model schedule, or rates
            by age and optionally region and sex. By default the standard schedule.
        quota: Places by destination, or origin and destination, and optionally year0. What is left
            out is unlimited.
        blocs: Each country's free-movement bloc, as in `allocate`.
        rule: As in `allocate`.
        rounds: As in `allocate`.
        may_stay: As in `allocate`.
        max_steps: The most iterations in a period.
    """

    start: int | None
    end: int | None
    step: int | None
    period: int | None
    period_length: int | None
    level: str | None
    drop_unmatched: bool
    emigration: Values | None
    admission: Values | None
    schedule: Schedule | None
    quota: Values | None
    blocs: Groups | None
    rule: str
    rounds: int | None
    may_stay: bool
    max_steps: int


@dataclass(frozen=True)
class Setup:
    """`arguments` go to `jaxmig.project`, and `members` too, a replicate at a time."""

    vital: Vital
    arguments: dict[str, Any]
    members: dict[str, np.ndarray]
    replicates: list[Any]
    notes: list[str]

    @property
    def coords(self) -> dict[str, Any]:
        vital = self.vital
        places = dict.fromkeys(("region", *PAIR), vital.regions)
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
        notes.append(f"Started in {start}.")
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


def _held(
    name: str, path: xr.DataArray, years: np.ndarray, default: float, notes: list[str]
) -> xr.DataArray:
    """A path on `years`, where each value holds until the next for the same place."""
    if path.dtype.kind not in "iuf":
        raise InputError(f"`{name}` must hold numbers.")
    if "year0" not in path.dims:
        return path.expand_dims(year0=years[:1])
    if path["year0"].dtype.kind not in "iuf":
        raise InputError(
            f"The year0 of `{name}` must be numbers: {listed(labels_of(path, 'year0'))}."
        )
    path = path.sortby("year0").transpose("year0", ...).astype(float)
    given = path["year0"].to_numpy()
    if late := [year for year in given.tolist() if year > years[0] and year not in years]:
        notes.append(f"No step starts in {listed(late)}: `{name}` changes with the next, if any.")
    rows = [np.full(path.shape[1:], default)]
    for row in path.to_numpy():
        rows.append(np.where(np.isnan(row), rows[-1], row))
    values = np.array(rows)[np.searchsorted(given, years, side="right")]
    coords = {dim: path[dim].to_numpy() for dim in path.dims[1:]}
    return xr.DataArray(values, {"year0": years, **coords}, path.dims, attrs=path.attrs)


def _factor(name: str, value: Any, side: str, vital: Vital, notes: list[str]) -> xr.DataArray:
    """A factor on `[replicate?, year0, origin, destination]`, with size 1 where it is the same."""
    if np.isscalar(value):
        value = xr.DataArray(value)
    if isinstance(value, Mapping) and value and all(isinstance(k, int) and k > 999 for k in value):
        value = pd.Series(value).rename_axis("year0")
    dims = [dim for dim in dims_of(value, ("year0", *PAIR, "region")) if dim != "replicate"]
    roles = {role_of(str(dim)) for dim in dims}
    places = [dim for dim in PAIR if dim in roles]
    if not places and ("label" in roles or (dims and "year" not in roles)):
        places = [side]
    path = as_array(name, value, places, optional=("replicate", "year0"), fill=None)
    if "year0" not in path.dims and not isinstance(value, xr.DataArray):
        path = path.fillna(1)
    path = _held(name, path, vital.years[:-1], 1.0, notes)
    labels: dict[str, Any] = dict.fromkeys(places, vital.regions)
    path = align(name, path, fill=1.0, **labels)
    values: Any = path.to_numpy()
    with naming(**axes_of(path)):
        check_counts(name, values, [str(dim) for dim in path.dims])
    absent = [dim for dim in PAIR if dim not in places]
    return (
        path.drop_vars(absent, errors="ignore").expand_dims(absent).transpose(..., "year0", *PAIR)
    )


def _profile(schedule: Any, vital: Vital) -> Any:
    if not isinstance(schedule, xr.DataArray | pd.Series):
        return as_schedule(schedule)
    rates = as_array("schedule", schedule, ["age"], optional=("region", "sex"))
    wanted = {"region": vital.regions, "sex": list(SEXES), "age": vital.ages}
    labels: dict[str, Any] = {dim: on for dim, on in wanted.items() if dim in rates.dims}
    rates = align("schedule", rates, **labels)
    return rates.to_numpy().reshape([rates.sizes.get(dim, 1) for dim in wanted])


def prepare(demography: xr.Dataset, flows: Labelled | None, options: ProjectionOptions) -> Setup:
    """Align everything by name, and note what had to be assumed."""
    if unknown := sorted(set(options) - set(ProjectionOptions.__annotations__)):
        raise TypeError(f"A projection has no option {listed(unknown)}.")
    notes = notes_of(demography, flows, *options.values())
    years = _years(demography, options, notes)
    reference = reference_flows(
        demography,
        flows,
        years,
        notes,
        period=options.get("period"),
        length=options.get("period_length"),
        level=options.get("level"),
        drop_unmatched=options.get("drop_unmatched", False),
    )
    vital = vital_rates(demography, reference.regions, years, notes)
    passed = ("rule", "rounds", "may_stay", "max_steps")
    arguments = {name: value for name, value in options.items() if name in passed} | {
        "population": vital.population,
        "survival": survival_ratios(
            vital.mortality, vital.mortality_ages, width=vital.step, ageing=vital.ageing
        ),
        "fertility": vital.fertility,
        "sex_ratio": vital.sex_ratio,
        "flows": reference.flows,
        "exposure": reference.exposure,
        "schedule": _profile(options.get("schedule"), vital),
        "width": vital.step,
    }

    paths = {}
    for name, side in (("emigration", "origin"), ("admission", "destination")):
        value = options.get(name)
        paths[name] = _factor(name, 1.0 if value is None else value, side, vital, notes)
    if (quota := options.get("quota")) is not None:
        leading = ("replicate", "year0")
        if np.isscalar(quota):
            quota = dict.fromkeys(vital.regions, quota)
        path = as_array("quota", quota, place_dims(quota, leading), optional=leading, fill=None)
        if "year0" not in path.dims and not isinstance(quota, xr.DataArray):
            path = path.fillna(np.inf)
        path = _held("quota", path, years[:-1], np.inf, notes)
        limits = align_quotas(
            path,
            options.get("blocs"),
            vital.regions,
            notes,
            optional=leading,
            years=reference.length,
        )
        places = limits.places * (vital.step / reference.length)
        paths["quota"] = xr.DataArray(places, limits.leading, [*limits.leading, *limits.dims])
        arguments |= {"blocs": limits.blocs, "pools": limits.pools}
    elif options.get("blocs") is not None:
        notes.append("The blocs have no effect without quotas.")

    batched = {name: path for name, path in paths.items() if "replicate" in path.dims}
    replicates = next((labels_of(path, "replicate") for path in batched.values()), [])
    members = {k: align(k, path, replicate=replicates).to_numpy() for k, path in batched.items()}
    arguments |= {name: path.to_numpy() for name, path in paths.items() if name not in batched}
    return Setup(vital, arguments, members, replicates, notes)
