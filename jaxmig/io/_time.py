"""Populations and events at dates that a table does not list."""

import numpy as np
import xarray as xr

from .._errors import InputError
from .._notes import finding


def population_at(population: xr.DataArray, year: int, notes: list[str]) -> xr.DataArray:
    """The population in a year, on the straight line between the years on either side."""
    years = np.sort(population["year"].to_numpy())
    if year in years:
        return population.sel(year=year, drop=True)
    if not years[0] < year < years[-1]:
        span = f"{years[0]} to {years[-1]}" if len(years) > 1 else f"{years[0]} only"
        raise InputError(f"There is no population for {year}: the figures cover {span}.")
    before, after = years[years < year][-1], years[years > year][0]
    notes.append(
        finding(
            "Interpolated the population of {when}.", when=[f"{year} between {before} and {after}"]
        )
    )
    share = (year - before) / (after - before)
    first, last = (population.sel(year=known, drop=True) for known in (before, after))
    return first + share * (last - first)


def events_between(events: xr.DataArray, start: int, end: int, notes: list[str]) -> xr.DataArray:
    """Births or deaths from `start` to `end`, taken to be spread evenly within each period."""
    events = events.sortby("year0")
    first = events["year0"].to_numpy()
    if "year1" in events.coords:
        last = events["year1"].to_numpy()
    else:
        last = np.append(first[1:], first[-1] + (np.diff(first)[-1] if len(first) > 1 else 5))
    inside = np.clip(np.minimum(last, end) - np.maximum(first, start), 0, None)
    if inside.sum() != end - start or end <= start:
        span = f"{first.min()} to {last.max()}" if len(first) else "no period"
        raise InputError(
            f"The births and deaths do not cover {start} to {end} once and whole: their periods "
            f"span {span}."
        )
    share = inside / (last - first)
    for i in np.flatnonzero((share > 0) & (share < 1)):
        notes.append(
            f"Took {inside[i]} of the {last[i] - first[i]} years' births and deaths of "
            f"{first[i]}-{last[i]}, for {start}-{end}."
        )
    weights = xr.DataArray(share[share > 0], dims="year0")
    return (events.isel(year0=share > 0) * weights).sum("year0", skipna=False)
