"""Populations and vital rates, put on a projection's regions, ages and steps."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ..._axes import SEXES, USUAL_SEX_RATIO
from ..._checks import check_counts
from ..._errors import InputError, listed, naming
from ..._notes import finding, routine
from ...io import close_life_table, population_at, wpp_advice
from ...multistate import AGEING, survival_ratios
from ...projection import VitalRates
from .._core import Merges, align, axes_of, match, merge_labels, notes_of

_ONE_REGION = "Total"  # the label of a population that names no place


@dataclass(frozen=True)
class Vital:
    """What a projection needs besides migration. Rates have a first axis of steps."""

    regions: list[Any]
    years: np.ndarray
    ages: np.ndarray
    mortality_ages: np.ndarray
    ageing: float
    population: np.ndarray
    mortality: np.ndarray
    fertility: np.ndarray
    sex_ratio: np.ndarray

    @property
    def step(self) -> int:
        return int(self.ages[1])

    @property
    def rates(self) -> VitalRates:
        rates: Any = (self.fertility, self.mortality, self.sex_ratio)
        ages = tuple(self.mortality_ages.tolist())
        return VitalRates(*rates, width=self.step, mortality_ages=ages, ageing=self.ageing)

    @cached_property
    def survival(self) -> np.ndarray:
        ages = self.mortality_ages
        return np.asarray(
            survival_ratios(self.mortality, ages, width=self.step, ageing=self.ageing)
        )


def variable(demography: xr.Dataset, *names: str) -> xr.DataArray:
    """The first of these variables, with its ages in order along `age`."""
    held = getattr(demography, "data_vars", ())
    found = [name for name in names if name in held]
    if not found:
        lacking = [name for name in ("population", "death_rate", "fertility") if name not in held]
        raise InputError(
            f"`demography` has no {' or '.join(names)}. A projection needs population, death_rate "
            f"and fertility by age, as io.read_wpp gives. {wpp_advice(lacking)}"
        )
    array = demography[found[0]]
    along = [dim for dim in array.dims if str(dim).endswith("age")]
    if len(along) != 1 or along[0] not in array.indexes or array[along[0]].dtype.kind not in "iuf":
        raise InputError(f"`{found[0]}` needs a dimension age, labelled with each group's start.")
    array = array.rename({along[0]: "age"}).sortby("age")
    # A Dataset pads each variable to the ages of the others.
    return array.dropna("age", how="all")


def _on(array: xr.DataArray, regions: list[Any], *dims: str) -> np.ndarray:
    """The values on `dims`; those that the array lacks are repeated."""
    name = str(array.name)
    if extra := [dim for dim in array.dims if dim not in dims]:
        raise InputError(f"`{name}` is by {listed(extra)}. Select one value of it.")
    wanted = {"region": regions, "sex": list(SEXES), "year0": [0], "age": [0]}
    labels: dict[str, Any] = {dim: wanted[dim] for dim in ("region", "sex") if dim in array.dims}
    array = align(name, array, extra="ignore", **labels)
    absent = {dim: wanted[dim] for dim in dims if dim not in array.dims}
    array = array.drop_vars(list(absent), errors="ignore").expand_dims(absent).transpose(*dims)
    values: Any = array.to_numpy().astype(float)
    with naming(**axes_of(array)):
        check_counts(name, values, dims)
    return values


def held_constant(name: str, last: int) -> str:
    return finding(
        "Held {names} constant after {last}, where the figures end.", names=[name], last=str(last)
    )


def by_step(array: xr.DataArray, years: np.ndarray, notes: list[str]) -> xr.DataArray:
    """The mean rate in each step. The last period's rates go on for ever."""
    if "year0" not in array.dims:
        return array.expand_dims(year0=years[:-1])
    array = array.dropna("year0", how="all").sortby("year0")
    first = array["year0"].to_numpy()
    if not len(first) or years[0] < first[0]:
        raise InputError(f"`{array.name}` has no period that covers {years[0]}. Start later.")
    if years[-1] > (known := last_year(array, int(years[1] - years[0]))):
        notes.append(held_constant(str(array.name), known))
    ends = np.append(first[1:], np.inf)
    inside = (np.minimum(ends, years[1:, None]) - np.maximum(first, years[:-1, None])).clip(0)
    values = array.transpose("year0", ...)
    cells = values.to_numpy()
    means = [np.tensordot(row[row > 0] / row.sum(), cells[row > 0], 1) for row in inside]
    coords = {dim: values[dim].to_numpy() for dim in values.dims[1:]}
    return xr.DataArray(np.array(means), {"year0": years[:-1], **coords}, values.dims, array.name)


def last_year(rates: xr.DataArray, step: int) -> int:
    """The end of the last period that these rates cover."""
    if "year1" in rates.coords:
        return int(rates["year1"].max())
    first = np.sort(rates["year0"].to_numpy())
    return int(first[-1] + (first[-1] - first[-2] if len(first) > 1 else step))


def _regroup(amounts: np.ndarray, ages: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Amounts in the groups between `ages`, split or merged to those between `new`.

    The running total is interpolated by a monotone cubic, which keeps each old group's sum.
    """
    if np.array_equal(ages, new):
        return amounts
    from scipy.interpolate import PchipInterpolator

    total = np.cumsum(np.insert(amounts, 0, 0, axis=-1), axis=-1)
    return np.diff(PchipInterpolator(ages, total, axis=-1)(new), axis=-1).clip(0)


def _with_open_group(closed: np.ndarray, old: np.ndarray) -> np.ndarray:
    return np.concatenate([closed, old[..., -1:]], axis=-1)


def age_width(population: xr.DataArray) -> int:
    """The width of a population's age groups."""
    ages = population["age"].to_numpy()
    if len(ages) < 2 or ages[1] % 1 or not np.array_equal(ages, ages[1] * np.arange(len(ages))):
        raise InputError(
            f"The population's ages ({listed(ages.tolist())}) must run from 0 in equal steps of "
            "whole years."
        )
    return int(ages[1])


def own_demography(
    population: xr.DataArray, death_rate: xr.DataArray, fertility: xr.DataArray
) -> xr.Dataset:
    """Arrays from `io.read_by_age` as the `demography` of a projection, on the same regions."""
    if population["age"].values.tolist()[:3] == [0, 1, 5]:  # abridged: the infants join 1-4
        infants = population.sel(age=0, drop=True).where(population["age"] == 1, 0)
        population = (population + infants).drop_sel(age=0).assign_attrs(population.attrs)
        population = population.assign_coords(age=[0, *population["age"].values[1:]])
    if "region" not in population.dims:
        population = population.expand_dims(region=[_ONE_REGION])
    regions = population["region"].to_numpy().tolist()
    parts = {"population": population}
    for name, rates in {"death_rate": death_rate, "fertility": fertility}.items():
        rates = (
            align(name, rates, extra="ignore", region=regions) if "region" in rates.dims else rates
        )
        if name == "death_rate":
            rates = close_life_table(rates, int(population["age"].max()))
        # Each has ages of its own, which a common dimension would pad with gaps.
        parts[name] = rates.rename(age=f"{name}_age")
    notes = notes_of(population, death_rate, fertility)
    return xr.Dataset(parts, attrs={"notes": notes})


def totals_of(demography: xr.Dataset, regions: list[Any] | None = None) -> xr.DataArray:
    """The population by region, and by year if it has years."""
    people = variable(demography, "population")
    if "region" not in people.indexes:
        raise InputError("`population` needs a dimension region, with labels.")
    totals = people.sum([dim for dim in people.dims if dim not in ("year", "region")], min_count=1)
    return (
        totals if regions is None else align("population", totals, extra="ignore", region=regions)
    )


def population_on(
    demography: xr.Dataset, regions: list[Any], year: int, ages: np.ndarray, notes: list[str]
) -> np.ndarray:
    """The population in a year, `[region, sex, age]`."""
    people = variable(demography, "population")
    if "sex" not in people.dims:
        raise InputError("`population` must be by sex: female and male.")
    if "year" in people.dims:
        people = population_at(people, year, notes).rename("population")
    found = _on(people, regions, "region", "sex", "age")
    return _with_open_group(_regroup(found[..., :-1], people["age"].to_numpy(), ages), found)


def merged(demography: xr.Dataset, merge: Merges) -> xr.Dataset:
    """With places added into others. Their rates are weighted by the population at risk."""
    merge = {a: b for a, b in merge.items() if match([a], demography["region"]) != [None]}
    if not merge:
        return demography
    people = variable(demography, "population").reset_coords(drop=True)
    parts = {}
    for name, array in demography.data_vars.items():
        if "region" in array.dims and name in ("death_rate", "mortality", "fertility", "sex_ratio"):
            weight = people.sel(sex="female", drop=True) if name == "fertility" else people
            weight = weight.sum([d for d in ("sex",) if d in weight.dims and d not in array.dims])
            along = next((str(dim) for dim in array.dims if str(dim).endswith("age")), None)
            weight = weight.sum("age") if along is None else weight.rename(age=along)
            if "year" in weight.dims:
                dated = "year0" in array.dims
                weight = weight.rename(year="year0") if dated else weight.mean("year")
            on = {dim: array[dim] for dim in ("year0", along) if dim in weight.dims}
            weight = weight.reindex(on, method="nearest").clip(min=1e-9)
            total, weight = (merge_labels(x, merge, "region") for x in (array * weight, weight))
            parts[name] = total / weight
        else:
            parts[name] = merge_labels(array, merge, "region") if "region" in array.dims else array
    return xr.Dataset(parts, attrs=demography.attrs)


def vital_rates(
    demography: xr.Dataset, regions: list[Any], years: np.ndarray, notes: list[str]
) -> Vital:
    """The population in `years[0]`, and the rates from each of `years` to the next."""
    people, step = variable(demography, "population"), int(years[1] - years[0])
    own, width = people["age"].to_numpy(), age_width(people)
    if own[-1] % step:
        raise InputError(f"`step` is {step}, which does not divide the open age, {own[-1]}.")
    ages = np.arange(0, int(own[-1]) + 1, step)
    population = population_on(demography, regions, int(years[0]), ages, notes)
    if step != width:
        notes.append(
            f"Regrouped the {width}-year age groups into {step}-year ones, keeping totals."
        )

    bearing = variable(demography, "fertility")
    bearing = by_step(align("fertility", bearing, fill=0.0, age=own), years, notes)
    fertility = _on(bearing, regions, "year0", "region", "age")
    closed = _regroup(width * fertility[..., :-1], own, ages) / step
    fertility = _with_open_group(closed, fertility)

    dying = variable(demography, "death_rate", "mortality")
    starts, ageing = dying["age"].to_numpy(), AGEING
    if starts[0] != 0 or starts[-1] != own[-1]:
        raise InputError(
            f"`{dying.name}` runs from age {starts[0]} to {starts[-1]}+, but must run from 0 to "
            f"{own[-1]}+ as the population does."
        )
    mortality = _on(by_step(dying, years, notes), regions, "year0", "region", "sex", "age")
    if not np.isin(ages, starts).all():
        spans, finer, rates = np.diff(starts), np.union1d(starts, ages), mortality[..., :-1]
        hazards = _regroup(spans * rates * (1 + ageing * spans**2 * rates / 12), starts, finer)
        mortality = _with_open_group(hazards / np.diff(finer), mortality)
        starts, ageing = finer, 0.0

    ratio = demography.get("sex_ratio")
    if ratio is None:
        ratio = xr.DataArray(USUAL_SEX_RATIO, name="sex_ratio")
        notes.append(routine(f"Took {USUAL_SEX_RATIO} boys for each girl at birth."))
    sex_ratio = _on(by_step(ratio, years, notes), regions, "year0", "region")
    return Vital(regions, years, ages, starts, ageing, population, mortality, fertility, sex_ratio)
