"""How each origin's emigrants are shared among age groups, by a model schedule."""

import numpy as np
import xarray as xr

from ..._errors import InputError, listed
from ..._notes import finding
from ...io import population_at
from .._blocks._schedules import schedule_rates
from .._core import Label, Schedule, align, as_array, labels_of

USUAL_AGES = tuple(range(0, 101, 5))


def as_age_structure(population: xr.DataArray | xr.Dataset) -> xr.DataArray:
    """Persons by perhaps year and sex, region and age."""
    people = as_array("population", population, ("region", "age"), optional=("year", "sex"))
    if people["age"].dtype.kind not in "iuf":
        raise InputError("The ages of `population` must be the groups' starts, as numbers.")
    return people.sortby("age").dropna("age", how="all")


def age_shares(
    schedule: Schedule,
    people: xr.DataArray | None,
    period: xr.Dataset,
    notes: list[str],
) -> np.ndarray:
    """Shares `[age, origin]` for a period from `period_stocks`: the schedule times those at risk.

    Without `people`, every age group is taken to be as large as any other.
    """
    places: list[Label] = labels_of(period, "residence")
    rates = schedule_rates(schedule, USUAL_AGES if people is None else people["age"].to_numpy())
    if extra := [dim for dim in rates.dims if dim not in ("sex", "age")]:
        raise InputError(f"`schedule` is by {listed(extra)}. Select one.")
    at_risk = xr.DataArray(np.ones(len(places)), {"region": places})
    if people is not None:
        if "year" in people.dims:
            first, last = (population_at(people, int(period[y]), notes) for y in ("year0", "year1"))
            people = (first + last) / 2
        at_risk = align("population", people, fill=np.nan, extra="ignore", region=places)
        known = at_risk.sum(set(at_risk.dims) - {"region"}, skipna=False) > 0
        if not known.any():
            raise InputError(f"`population` has no figures by age for {listed(places)}.")
        if not known.all():
            notes.append(
                finding(
                    "There is no population by age for {lacking}. They got the ages of all the "
                    "other regions together.",
                    lacking=np.array(places, object)[~known.to_numpy()].tolist(),
                )
            )
            at_risk = at_risk.where(known, at_risk.where(known).sum("region"))
    moves = rates * at_risk
    if "sex" in moves.dims:
        moves = moves.sel(sex=period["sex"].item()) if "sex" in period.coords else moves.sum("sex")
    moves = moves.transpose("age", "region").to_numpy()
    return moves / moves.sum(0)
