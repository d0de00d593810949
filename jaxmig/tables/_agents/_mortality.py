"""Death rates in any of their forms, on the groups, places and ages of life histories."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..._axes import USUAL_SEX_RATIO
from ..._checks import require
from ..._errors import InputError, naming
from ..._notes import finding, to_check
from ...io import parse_sex, role_of
from .._core import Values, align, as_array, axes_of, dims_of, labels_of, match, named_dims
from ._population import People

_HIGHEST = 3  # no life table has a higher rate, so it must be for each 1,000
_OLD = 80  # from this age, a last group may well be meant as open


class Cohort(NamedTuple):
    """What is known of the cohort, to choose among death rates by period and by sex."""

    born: np.ndarray | None  # decimal years
    year: int | None  # in which its flows start
    sex: str | None


def _as_rates(mortality: Any, people: People) -> xr.DataArray:
    """The rates on any of the group, `year0`, `region` and `sex`, and on `age`."""
    if isinstance(mortality, xr.Dataset) and "death_rate" in mortality:
        mortality = mortality["death_rate"]
    if isinstance(mortality, xr.DataArray) and "mortality_age" in mortality.dims:
        mortality = mortality.rename(mortality_age="age")
    named = named_dims(mortality, ["age"])
    if not isinstance(mortality, Mapping) and np.ndim(mortality) == 0:
        rates = xr.DataArray(mortality).reset_coords(drop=True)
    elif dims_of(mortality) == [None] and not named:
        rates = as_array("mortality", mortality, ["age"])
        rates = rates if rates["age"].dtype.kind in "iuf" else rates.rename(age="region")
    elif isinstance(mortality, pd.DataFrame) and _is_wide(mortality):
        rates = as_array("mortality", mortality, ("region", "age"))
    else:
        group = [people.by] if people.by in named and role_of(people.by) != "sex" else []
        optional = [*group, "year0", "region", "sex", "age"]
        rates = as_array("mortality", mortality, (), optional=optional)
    if people.by and people.by not in rates.dims and _has_groups_as_regions(rates, people):
        rates = rates.rename(region=people.by)
    if rates.dtype.kind not in "iuf":
        raise InputError("`mortality` must hold numbers: deaths for each person in a year.")
    rates = rates if "age" in rates.dims else rates.expand_dims(age=[0])
    if rates["age"].dtype.kind not in "iuf":
        raise InputError("The ages of `mortality` must be numbers: the first age of each group.")
    return rates.sortby([dim for dim in ("year0", "age") if dim in rates.dims])


def _has_groups_as_regions(rates: xr.DataArray, people: People) -> bool:
    """A file's or a dict's one column of labels is read as places, but may hold the groups."""
    if "region" not in rates.dims or set(match(people.regions, rates["region"])) != {None}:
        return False
    return None not in match(people.groups, rates["region"])


def _is_wide(frame: pd.DataFrame) -> bool:
    return frame.shape[1] > 1 and pd.api.types.is_numeric_dtype(frame.columns)


def _on_regions(rates: xr.DataArray, regions: list[Any], notes: list[str]) -> xr.DataArray:
    """The rates of `regions`. Those that have none take the world's, if it is there."""
    own = labels_of(rates, "region")
    found = match(regions, own)
    if None not in found or "World" not in own:
        return align("mortality", rates, extra="ignore", region=regions)
    lacking = [region for region, i in zip(regions, found, strict=True) if i is None]
    notes.append(
        finding("Used the world's death rates for {places}, which have none.", places=lacking)
    )
    found = [own.index("World") if i is None else i for i in found]
    return rates.isel(region=found).assign_coords(region=regions)


def _on_sexes(
    rates: xr.DataArray, people: People, sex: str | None, notes: list[str]
) -> xr.DataArray:
    """The rates of the cohort's sex or sexes. Both stay where the persons are of no known sex."""
    own = [parse_sex(label) or label for label in labels_of(rates, "sex")]
    rates = rates.assign_coords(sex=own)
    if people.by and role_of(people.by) == "sex":
        wanted = [parse_sex(label) or label for label in people.groups]
        if own != ["both"]:
            rates = align("mortality", rates, extra="ignore", sex=wanted)
            return rates.assign_coords(sex=people.groups).rename(sex=people.by)
    elif sex and own != ["both"]:
        notes.append(f"Used the death rates of the sex {sex}.")
        return align("mortality", rates, extra="ignore", sex=[sex]).squeeze("sex", drop=True)
    if "both" in own:
        return rates.sel(sex="both", drop=True)
    if len(own) == 1:
        notes.append(f"The death rates are of the sex {own[0]}, and were used for everybody.")
        return rates.squeeze("sex", drop=True)
    notes.append("The persons have no sex, so they die as women and men do together.")
    return align("mortality", rates, sex=["female", "male"]).rename(sex="either")


def _in_force(starts: Any, times: Any) -> np.ndarray:
    """For each time, the last of `starts` that has passed, or else the first."""
    return np.maximum(np.searchsorted(starts, times, side="right") - 1, 0)


def _of_cohort(
    rates: xr.DataArray, born: np.ndarray, edges: np.ndarray, notes: list[str]
) -> xr.DataArray:
    """The rates along the cohort's diagonal of the Lexis diagram. Periods start at mid-year."""
    ages, years, mean = rates["age"].to_numpy(), rates["year0"].to_numpy(), float(born.mean())
    reached = years + 0.5 - mean  # the cohort's age as each period starts
    knots = np.union1d(ages, reached[(reached > ages[0]) & (reached < edges[-1])])
    notes.append(f"Death rates are those that persons born in {int(mean)} meet as they age.")
    if np.ptp(born) > 5:
        notes.append(
            f"The births span {np.ptp(born):.0f} years, but all have the death rates of their mean "
            "year. Simulate each cohort apart to give it its own."
        )
    if edges[0] < reached[0] or edges[-1] > 2 * reached[-1] - reached[-2]:
        notes.append(
            f"The death rates' periods start from {years[0]:g} to {years[-1]:g}. For the years "
            "outside them, the nearest was used."
        )
    cells = {"age": _in_force(ages, knots), "year0": _in_force(reached, knots)}
    along = rates.isel({dim: xr.Variable("knot", index) for dim, index in cells.items()})
    return along.reset_coords(drop=True).rename(knot="age").assign_coords(age=knots)


def _on_calendar(
    rates: xr.DataArray, cohort: Cohort, edges: np.ndarray, notes: list[str]
) -> xr.DataArray:
    if rates.sizes["year0"] == 1:
        return rates.squeeze("year0", drop=True)
    if cohort.born is not None:
        return _of_cohort(rates, cohort.born, edges, notes)
    if cohort.year is None:
        raise InputError(
            "`mortality` has several periods. Give `born`, so that the cohort lives through them, "
            "or select one `year0`."
        )
    rates = rates.isel(year0=int(_in_force(rates["year0"], cohort.year)))
    notes.append(f"Death rates are those of the period from {int(rates['year0'])}, at every age.")
    return rates.drop_vars("year0")


def _on_ages(rates: xr.DataArray, edges: np.ndarray) -> xr.DataArray:
    """The constant rates between `edges` that leave as many survivors at each of them."""
    ages = rates["age"].to_numpy()
    widths = np.append(np.diff(ages), np.inf)
    lived = xr.Variable(("edge", "age"), np.clip(edges[:, None] - ages, 0, widths))
    summed = xr.dot(rates, xr.DataArray(lived), dim="age")
    if "either" in summed.dims:
        # Women outlive men, so their rates count for more with every year of age.
        women, men = (summed.sel(either=sex, drop=True) for sex in ("female", "male"))
        summed = -xr.apply_ufunc(np.logaddexp, -women, np.log(USUAL_SEX_RATIO) - men)
    return (summed.diff("edge") / xr.Variable("edge", np.diff(edges))).clip(0)


def death_rates(
    mortality: Values, people: People, edges: np.ndarray, cohort: Cohort, notes: list[str]
) -> np.ndarray:
    """`mortality` as `[group, region, age]`, with a length of 1 where it does not vary."""
    if cohort.year is None:
        cohort = cohort._replace(year=getattr(mortality, "attrs", {}).get("last_estimate"))
    rates = _as_rates(mortality, people)
    ages = rates["age"].to_numpy()
    if ages[0] > edges[0]:
        raise InputError(
            f"`mortality` starts at age {ages[0]:g}, but the histories start at {edges[0]:g}."
        )
    if len(ages) > 1 and ages[-1] < _OLD and edges[-1] > ages[-1] + np.diff(ages).max():
        text = f"The death rate of age {ages[-1]:g} was used up to age {edges[-1]:g}."
        notes.append(to_check(f"{text} Give rates for the older ages."))
    rates = rates.isel(age=ages < edges[-1])
    if "region" in rates.dims:
        rates = _on_regions(rates, people.regions, notes)
    if people.by in rates.dims and people.by != "sex":
        rates = align("mortality", rates, extra="ignore", **people.on)
    if "sex" in rates.dims:
        rates = _on_sexes(rates, people, cohort.sex, notes)
    if "year0" in rates.dims:
        rates = _on_calendar(rates, cohort, edges, notes)
    on = {"sex" if dim == "either" else dim: labels for dim, labels in axes_of(rates).items()}
    message = f"`mortality` must be from 0 to {_HIGHEST} deaths a person-year (not for each 1,000)"
    with naming(**on):
        values = rates.to_numpy()
        require(None, values.squeeze() if values.size == 1 else values, _is_rate, message, list(on))
    dims = (people.by or "group", "region", "edge")
    rates = _on_ages(rates, edges)
    return rates.expand_dims([dim for dim in dims if dim not in rates.dims]).transpose(*dims).values


def _is_rate(values: Any) -> Any:
    return (values >= 0) & (values <= _HIGHEST)
