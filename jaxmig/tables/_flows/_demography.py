"""The populations, births and deaths of one period."""

import numpy as np
import xarray as xr

from ..._errors import InputError
from ...io import events_between, population_at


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
