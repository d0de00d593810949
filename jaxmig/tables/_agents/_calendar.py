"""Inputs of the walk that change over time, on its periods."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..._errors import InputError, listed
from ..._notes import to_check
from .._core import Values, as_array, named_dims, notes_of, place_dims, values_on
from .._flows._demography import period_demography


def is_dated(value: object) -> bool:
    """Whether a labelled object has a dimension of periods."""
    return not {"year0", "year"}.isdisjoint(named_dims(value, ("year0",)))


def years_of(name: str, path: xr.DataArray) -> np.ndarray:
    """The years from which the entries of a path hold."""
    if path["year0"].dtype.kind not in "iu":
        raise InputError(f"The year0 of `{name}` must be years: {listed(path['year0'].values)}.")
    return path["year0"].to_numpy()


@dataclass(frozen=True)
class Calendar:
    """The periods of a walk. `start` is None where nothing dates them."""

    start: int | None
    width: int
    periods: int
    notes: list[str]

    def years(self, name: str) -> np.ndarray:
        """The first year of each period, which the input `name` needs."""
        if self.start is None:
            raise InputError(f"`{name}` is by year, but the flows are not. Give `start` (--year).")
        return self.start + self.width * np.arange(self.periods)

    def in_force(self, name: str, path: xr.DataArray, before: float | None = None) -> xr.DataArray:
        """`path` in each period: an entry holds until the next, and `before` until the first."""
        years, path = self.years(name), path.sortby("year0").transpose("year0", ...)
        given = years_of(name, path)
        if before is None and given[0] > years[0]:
            raise InputError(f"`{name}` starts in {given[0]}, but the walk in {years[0]}.")
        if unused := [year for year in given.tolist() if year > years[0] and year not in years]:
            text = (
                f"No period of the walk starts in {listed(unused)}, so what `{name}` gives for "
                f"then holds from the next, if there is one. The last starts in {years[-1]}."
            )
            self.notes.append(to_check(text))
        rows = [np.full(path.shape[1:], np.nan if before is None else before)]
        for row in path.to_numpy():
            rows.append(np.where(np.isnan(row), rows[-1], row))
        first = path.isel(year0=0, drop=True).expand_dims(year0=years)
        return first.copy(data=np.array(rows)[np.searchsorted(given, years, side="right")])

    def quotas(self, quota: Values) -> xr.DataArray:
        """Quotas by period. A place has none until a year gives it one."""
        if isinstance(quota, xr.Dataset) and "quota" in quota:
            quota = quota["quota"]
        optional = ("scenario", "year0")
        path = as_array("quota", quota, place_dims(quota, optional), optional=optional)
        if path.dtype.kind not in "iuf":
            raise InputError("`quota` must hold numbers; use inf for what is unlimited.")
        return self.in_force("quota", path, np.inf)

    def rate(self, name: str, value: Values | None, regions: list[Any]) -> np.ndarray | None:
        """A birth or death rate as `[period, residence]`."""
        if value is None:
            return None
        steps: list[Any] = [value] * self.periods
        if is_dated(value):
            path = as_array(name, value, ("residence",), optional=("year0",))
            steps = [step.drop_vars("year0") for step in self.in_force(name, path)]
        return np.array([values_on(name, x, extra="ignore", residence=regions) for x in steps])

    def crude_rates(self, demography: xr.Dataset, sex: str | None) -> list[xr.DataArray]:
        """Each period's births, and its deaths, for each resident at its start."""
        years = self.years("demography").tolist()
        periods = [period_demography(demography, x, x + self.width, sex=sex) for x in years]
        self.notes.extend(notes_of(demography, *periods))
        on = xr.DataArray(years, dims="year0")
        return [
            xr.concat([(p[name] / p["start"]).reset_coords(drop=True) for p in periods], on)
            for name in ("births", "deaths")
        ]
