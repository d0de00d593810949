"""One period out of tables that hold several."""

import numpy as np
import xarray as xr

from ..._errors import InputError
from ...io import events_between, population_at
from ...io._options import listed


def select_period(
    flows: xr.DataArray, year0: int | None = None, *, strict: bool = False
) -> xr.DataArray:
    """The flows of the period that starts in `year0`, by default the last.

    Regions that have flows only in other periods, such as states that have since split, are left
    out. A table without periods comes back as it is; with `strict`, only if no other is asked for.
    """
    if "year0" not in flows.dims:
        if strict and year0 is not None and year0 != flows.coords.get("year0"):
            raise InputError(f"The flows have no years to choose from, so none starts in {year0}.")
        return flows
    years = flows["year0"].to_numpy().tolist()
    notes = list(flows.attrs.get("notes", ()))
    if year0 is None:
        year0 = max(years)
        if len(years) > 1:
            notes.append(f"Used the flows of the last period, which starts in {year0}.")
    elif year0 not in years:
        raise InputError(f"No period of the flows starts in {year0}. Choose {listed(years, 40)}.")
    chosen = flows.sel(year0=year0)

    def active(table: xr.DataArray) -> np.ndarray:
        some = (table > 0).any([dim for dim in table.dims if dim not in ("origin", "destination")])
        return some.any("origin").to_numpy() | some.any("destination").to_numpy()

    if flows.indexes["origin"].equals(flows.indexes["destination"]):
        gone = active(flows) & ~active(chosen)
        if gone.any() and not gone.all():
            names = listed(flows["origin"].to_numpy()[gone], 50)
            notes.append(f"Left out {names}: no flows in the period from {year0}.")
            chosen = chosen.isel(origin=~gone, destination=~gone)
    return chosen.assign_attrs(notes=notes)


def period_demography(
    demography: xr.Dataset, start: int, end: int, *, sex: str | None = None
) -> xr.Dataset:
    """Each region's population at `start` and `end`, and its births and deaths in between.

    Whole periods are added up. Part of a period has its share of the events, and the population
    inside a period is interpolated; the notes say so.
    """
    demography = demography[["population", "births", "deaths"]]
    if "sex" in demography.dims and sex is None:
        demography = demography.sum("sex", skipna=False)
    elif sex is not None:
        if sex not in np.atleast_1d(demography.coords.get("sex", [])):
            raise InputError(
                f"The demography has no figures for the sex {sex!r}. Give a file with a column "
                "sex, or a WPP folder."
            )
        demography = demography.sel(sex=sex, drop=True) if "sex" in demography.dims else demography
    notes: list[str] = []
    result = {
        "start": population_at(demography["population"], start, notes),
        "end": population_at(demography["population"], end, notes),
        "births": events_between(demography["births"], start, end, notes),
        "deaths": events_between(demography["deaths"], start, end, notes),
    }
    return xr.Dataset(result, attrs={"notes": list(dict.fromkeys(notes))})
