"""Figures of several calendars on one: populations of 1 July, and periods between such dates."""

import numpy as np
import xarray as xr

COUNTS = ("births", "deaths", "net_migration")
"""The variables that add up over the years of a period. The others are rates."""


def joined(parts: list[xr.DataArray]) -> xr.DataArray:
    """The parts of a variable as one. Where two have a figure, the earlier one counts."""
    if len(parts) == 1:
        return parts[0]
    dims = parts[0].dims
    axes = {d: np.unique(np.concatenate([part[d].to_numpy() for part in parts])) for d in dims}
    cells = np.full([len(axis) for axis in axes.values()], np.nan)
    for part in reversed(parts):
        index = np.ix_(*(np.searchsorted(axes[d], part[d].to_numpy()) for d in dims))
        values = part.transpose(*dims).to_numpy()
        cells[index] = np.where(np.isnan(values), cells[index], values)
    return xr.DataArray(cells, axes, dims)


def shifted(array: xr.DataArray, years: int) -> xr.DataArray:
    """The same figures, under years that are this many later."""
    return array.assign_coords(year=array["year"] + years)


def from_year_end(population: xr.DataArray) -> xr.DataArray:
    """Populations of 31 December, as those of 1 July: the mean of two in a row."""
    return (population + shifted(population, 1)) / 2


def from_calendar_years(array: xr.DataArray) -> xr.DataArray:
    """Figures for calendar years, as figures from one 1 July to the next."""
    following = shifted(array, -1).reindex(year=array["year"]).to_numpy()
    cells = array.to_numpy()
    return array.copy(data=np.where(np.isnan(following), cells, (cells + following) / 2))


def on_periods(name: str, array: xr.DataArray, own: int, width: int) -> xr.DataArray:
    """Counts or rates for periods of `own` years, for those of `width` years."""
    if own == width:
        return array
    yearly = joined([shifted(array, i) for i in range(own)]) / (own if name in COUNTS else 1)
    starts = yearly["year"][yearly["year"] % width == 0].to_numpy()
    parts = [shifted(yearly, -i).reindex(year=starts) for i in range(width)]
    total = xr.concat(parts, "part").sum("part", skipna=False).dropna("year", how="all")
    return total / (1 if name in COUNTS else width)


def every_year(population: xr.DataArray, growth: xr.DataArray) -> xr.DataArray:
    """Populations in the years that a table lacks, from the growth in each year.

    Between two known years, what the growth does not account for is spread evenly. The sexes'
    shares are interpolated, and held before the first known year and after the last.
    """
    known = population["year"].to_numpy()
    years = np.append(growth["year"], growth["year"][-1] + 1)
    if (np.diff(years) != 1).any() or not np.isin(known, years).any():
        return population
    anchors = population.sel(year=known[np.isin(known, years)])
    total = anchors.sel(sex="both", drop=True) if "both" in anchors["sex"] else None
    total = anchors.sum("sex", skipna=False) if total is None else total
    gained = shifted(growth, 1).cumsum("year", skipna=False).reindex(year=years)
    gained = gained.where(gained["year"] > years[0], 0)
    known = anchors["year"].to_numpy()
    between = np.array([np.interp(years, known, unit) for unit in np.eye(len(known))])
    weights = xr.DataArray(between, {"known": known, "year": years})

    def spread(array: xr.DataArray) -> xr.DataArray:
        return xr.dot(array.rename(year="known"), weights, dim="known")

    filled = (gained + spread(total - gained)).clip(0) * spread(anchors / total)
    return joined([population, filled])
