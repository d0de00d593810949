"""Net migration by the residual methods, on labelled populations."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ... import measures
from ..._checks import check_option
from ..._errors import InputError, listed, naming, worded
from ..._notes import to_check
from ...io import events_between, parse_sex, population_at
from .._core import (
    Label,
    Labelled,
    Values,
    align,
    as_array,
    axes_of,
    dims_of,
    labels_of,
    locate,
    notes_of,
    to_dataset,
)
from ._survivors import Parts, births_by_cohort, life_table_survival, spread_over

_PLACES = ("region", "sex")
_DIMS = {
    "population": (("year",), (*_PLACES, "age")),
    "total_population": (("year",), _PLACES),
    "births": ((), ("year0", *_PLACES)),
    "deaths": ((), ("year0", *_PLACES)),
    "sex_ratio": ((), ("year0", "region")),
    "death_rate": (("age",), ("year0", *_PLACES)),
    "fertility": (("age",), ("year0", "region")),
    "survival": (("age",), ("year0", *_PLACES)),
}
# A higher median is a rate per 1,000, or a percentage.
_HIGHEST = {"death_rate": 0.5, "fertility": 1, "survival": 2, "sex_ratio": 2}


def _part(name: str, value: Any) -> xr.DataArray:
    """One input on its usual dimensions, with the women first and without the sexes' total."""
    if np.isscalar(value):
        value = xr.DataArray(value)
    if isinstance(value, xr.DataArray):
        value = value.rename({dim: "age" for dim in value.dims if str(dim).endswith("_age")})
    dims, optional = _DIMS[name]
    if not dims and dims_of(value) == [None]:
        dims, optional = ("region",), ()
    array = as_array(name, value, dims, optional=optional).astype(float)
    array = array.drop_vars([c for c in array.coords if c not in (*array.dims, "year1")])
    for dim in {"year", "year0", "age"}.intersection(array.dims):
        if array[dim].dtype.kind not in "iuf":
            raise InputError(
                f"The {dim}s of `{name}` must be numbers, not {listed(labels_of(array, dim), 3)}. "
                "An age group goes by its start; jaxmig.io.read_by_age reads labels such as 0-4."
            )
        array = array.sortby(dim)
    if "sex" in array.dims:
        sexes = [parse_sex(sex) or str(sex) for sex in labels_of(array, "sex")]
        array = array.assign_coords(sex=sexes).sortby("sex")
        if sexes == ["both"]:
            array = array.squeeze("sex", drop=True)
        else:
            array = array.drop_sel(sex="both", errors="ignore")
    if (array > _HIGHEST.get(name, np.inf)).sum() > (array > 0).sum() / 2:
        raise InputError(
            f"`{name}` goes up to {float(array.max()):g}. Give it for each person, not for each "
            "100 or 1,000."
        )
    _require_counts(name, array)
    return array


def _countries(people: xr.DataArray, demography: Any, nation: Label) -> xr.DataArray:
    """Without the groups of countries that WPP lists too, unless there is nothing else."""
    flags = getattr(demography, "coords", {}).get("is_country")
    if flags is None or "region" not in people.dims or not flags.any():
        return people
    kept = flags.to_numpy().copy()
    if nation is not None:
        kept[locate("nation", nation, people["region"])] = True
    return people.isel(region=kept)


def _dated(name: str, events: xr.DataArray, people: xr.DataArray, years: list[int]) -> xr.DataArray:
    """Counts of events on the population's regions, with the start and end of each period."""
    if people.sizes.get("region", 1) > 1 and "region" not in events.dims:
        raise InputError(f"`{name}` must be by region, as the population is.")
    if "region" in events.dims and "region" in people.dims:
        events = align(name, events, extra="ignore", region=people["region"])
    if "year0" not in events.dims:
        if len(years) > 2:
            raise InputError(f"`{name}` must be by year0, as there are several periods.")
        events = events.drop_vars("year1", errors="ignore").expand_dims(year0=years[:1])
    ends, starts = dict(itertools.pairwise(years)), labels_of(events, "year0")
    if "year1" not in events.coords and set(starts) <= set(ends):
        events = events.assign_coords(year1=("year0", [ends[start] for start in starts]))
    return events


def _vital(
    parts: Parts, people: xr.DataArray, start: int, end: int, notes: list[str]
) -> xr.Dataset:
    if lacking := [name for name in ("births", "deaths") if name not in parts]:
        raise InputError(
            f"The method vital needs the {' and '.join(lacking)} of each period. Give "
            f"{worded('`births` and `deaths`')}."
        )
    given = {"start": population_at(people, start, notes), "end": population_at(people, end, notes)}
    given |= {name: events_between(parts[name], start, end, notes) for name in ("births", "deaths")}
    if 0 < sum("sex" in array.dims for array in given.values()) < len(given):
        if any(array.sizes.get("sex") == 1 for array in given.values()):
            raise InputError("For one sex, the population, births and deaths must all be by sex.")
        notes.append("Added up the sexes, as the population, births and deaths are not all by sex.")
        given = {k: x.sum("sex", skipna=False) if "sex" in x.dims else x for k, x in given.items()}
    like = given["start"]
    arrays = {name: spread_over(name, x, like).to_numpy() for name, x in given.items()}
    net = measures.residual_migration(method="vital", **arrays)  # pyright: ignore[reportArgumentType]
    mean = (arrays["start"] + arrays["end"]) / 2
    return xr.Dataset(
        {"net_migration": like.copy(data=np.array(net)), "mean": like.copy(data=mean)}
    )


def _require_counts(name: str, array: xr.DataArray) -> None:
    if (wrong := np.argwhere(((array < 0) | np.isinf(array)).to_numpy())).shape[0]:
        cell = array[tuple(wrong[0])]
        at = ", ".join(f"{dim} {cell[dim].item()}" for dim in array.dims)
        found = f"{cell.item():g}" + f" at {at}" * bool(at)
        raise InputError(f"`{name}` must be finite and not negative: found {found}.")


def _by_totals() -> str:
    """How to turn to the method that needs no ages."""
    return f"use {worded('the method vital')} with {worded('`births` and `deaths`')}"


def _missing_cells(people: xr.DataArray, *, own_top: bool) -> str:
    """The cells without a figure below each year's open group, or each series' own, in words."""
    if not people.notnull().any():
        return ""
    known = people.dropna("age", how="all").notnull()
    others = [] if own_top else [dim for dim in _PLACES if dim in people.dims]
    reached = known.any(others).isel(age=slice(None, None, -1)).cumsum("age").sortby("age") > 0
    holes, cells = (~known & reached).transpose(..., "age"), []
    order = [dim for dim in ("region", "year", "sex") if dim in holes.dims]
    for at in np.argwhere(holes.any("age").to_numpy()):
        series = holes[tuple(at)]
        ages = f"age {listed(labels_of(series[series.to_numpy()], 'age'), 3)}"
        ages = ages if known[tuple(at)].any() else "every age"
        cells.append(", ".join([*(str(series[dim].item()) for dim in order), ages]))
    return "; ".join(cells[:5]) + f"; and {len(cells) - 5:,} more" * (len(cells) > 5)


def _all_ages(people: xr.DataArray) -> xr.DataArray:
    """The totals. Counts may have different open groups, but a gap makes it unknown."""
    people = people.dropna("age", how="all")
    gaps = people.isnull() & people.shift(age=-1).notnull()
    return people.sum("age", min_count=1).where(~gaps.any("age"))


def _even_groups(people: xr.DataArray) -> tuple[xr.DataArray, int]:
    """The population in groups of one width from the age 0, and that width."""
    people = people.dropna("age", how="all")
    if labels_of(people, "age")[:3] == [0, 1, 5]:
        infants = people.sel(age=0, drop=True).where(people["age"] == 1, 0)
        people = (people + infants).drop_sel(age=0)
        people = people.assign_coords(age=[0, *labels_of(people, "age")[1:]])
    ages = people["age"].to_numpy()
    width = ages[1] - ages[0] if len(ages) > 1 else 0
    if width < 1 or width % 1 or (ages != width * np.arange(len(ages))).any():
        raise InputError(
            f"Survival ratios need age groups of one width, from the age 0, not {listed(ages)}."
        )
    return people, int(width)


def _closed(first: xr.DataArray, last: xr.DataArray, steps: int, most: float) -> list[xr.DataArray]:
    """Both counts with the highest open group, up to the age `most`, that each of them allows."""
    tops = [x.notnull().to_numpy().nonzero()[-1].max() for x in (first, last)]
    groups = min(tops[0] + steps, tops[1], int((first["age"] <= most).sum()) - 1) + 1
    found = []
    for count, top in zip((first, last), tops, strict=True):
        values = count.to_numpy().copy()
        values[..., top + 1 :] = 0
        values[..., groups - 1] = values[..., groups - 1 :].sum(-1)
        found.append(count.copy(data=values).isel(age=slice(groups)))
    return found


def _given_ratios(ratios: xr.DataArray, last: xr.DataArray, start: int, steps: int) -> np.ndarray:
    if "year0" in ratios.dims:
        ratios = align("survival", ratios, extra="ignore", year0=[start]).isel(year0=0, drop=True)
    ratios, ages = ratios.dropna("age", how="all"), labels_of(last, "age")
    own = labels_of(ratios, "age")
    if own not in (ages, ages[steps:]):
        raise InputError(
            f"`survival` must be by the age at the end of the period, from 0 or {ages[steps]:g} to "
            f"the open group {ages[-1]:g}. It has {listed(own, 3)}, up to {own[-1]:g}."
        )
    return spread_over("survival", ratios.reindex(age=ages), last).to_numpy()


def _by_survival(
    parts: Parts,
    people: xr.DataArray,
    span: range,
    method: str,
    census: bool,
    nation: Label,
    notes: list[str],
) -> xr.Dataset:
    start, end, width, steps = span.start, span.stop, span.step, len(span)
    if (end - start) % width:
        raise InputError(
            f"The {end - start} years of {start}-{end} are no multiple of the age groups' {width}, "
            "so cohorts cannot be followed. Give the population by single years of age, which "
            f"suits any whole number of years. For totals without ages, {_by_totals()}."
        )
    if steps >= people.sizes["age"]:
        raise InputError(
            f"The period {start}-{end} is too long for cohorts to be followed: all of them end in "
            f"the open age group. Choose closer years, or {_by_totals()}."
        )
    first, last = (people.sel(year=year, drop=True) for year in (start, end))
    # Ratios that end below the open group of both counts are more likely cut short than meant.
    lowest = min(x.dropna("age", how="all")["age"].max().item() for x in (first, last))
    most = max(lowest, parts["survival"]["age"].max().item()) if "survival" in parts else np.inf
    first, last = _closed(first, last, steps, most)
    options: dict[str, Any] = {"method": method, "steps": steps, "width": width}
    if census:
        options["survival"] = "census"
        notes.append(
            to_check(
                "Census survival ratios take {whose} to be closed to migration from outside, and "
                "every region to have the same death rates. If not, use a life table for each.",
                whose="the regions together" if nation is None else str(nation),
            )
        )
        if nation is not None:
            options["nation"] = locate("nation", nation, people["region"])
        elif any(
            (x.isnull().any("region") & x.notnull().any("region")).any() for x in (first, last)
        ):
            raise InputError(
                f"Census survival ratios need every region's population in {start} and {end}. "
                f"There is none for {_missing_cells(people.sel(year=[start, end]), own_top=False)}."
            )
    elif "survival" in parts:
        options["survival"] = _given_ratios(parts["survival"], last, start, steps)
    else:
        options["survival"] = life_table_survival(parts["death_rate"], first, start, end, width)
    births = births_by_cohort(parts, first, last, span, notes)
    if births is None:
        women = "sex" in first.dims and first["sex"][0] == "female"
        options["mothers"] = bool(
            women
            and width in (1, 5)
            and end - start <= 15
            and last["age"][-1] >= 45 + end - start - width
        )
        notes.append(
            "There are no births, so the children born in a period "
            + (
                "were taken to move as the women of their mothers' ages do."
                if options["mothers"]
                else "have no estimate, and are not in the totals."
            )
        )
    with naming(age=labels_of(last, "age")):
        net = measures.residual_migration(first.data, last.data, births=births, **options)
    net = last.copy(data=np.array(net))
    unborn = 0 if births is not None or options["mothers"] else steps
    if unborn and method in ("cohort", "time"):
        raise InputError(f"The method {method} needs the births, or the women by age.")
    total = net.isel(age=slice(unborn, None)).sum("age", skipna=False)
    mean = (first.sum("age") + last.sum("age")) / 2
    return xr.Dataset({"net_migration": net, "total": total, "mean": mean})


def residual_migration(
    demography: xr.Dataset | Mapping[str, Values],
    *,
    method: str | None = None,
    years: Sequence[int] | None = None,
    survival: Labelled | str | None = None,
    nation: Label = None,
) -> xr.Dataset:
    """Net migration between each two counts of a population; see `measures.residual_migration`.

    Args:
        demography: As from `io.read_wpp` or `io.read_demography`, or a dict. Its `population` is by
            year and any of region, sex and age. It may have `births` and `deaths`, as counts;
            `death_rate` and `fertility` by age, for each person in a year; and `sex_ratio`. Each
            may be by year0, region and sex. Of WPP's regions, the countries are used.
        method: "vital", "forward", "reverse", "average", "cohort" or "time". The default is
            "forward" for a population by age, and otherwise "vital".
        years: The years of the counts. Default: all that are not projections.
        survival: Ratios by the age at the end of the period, or "census" for those of all the
            regions together. By default they come from a life table of `death_rate`.
        nation: For "census", one of the regions, whose ratios then serve for all.

    Returns:
        `net_migration` in persons, by year0 and the population's dimensions; by age, the children
        come from the births, else from the fertility, else from the women's migration. Also each
        region's `total`, and its `rate` in a year for each 1,000 of its mean population.
    """
    if method is not None:
        check_option("method", method, measures.RESIDUAL_METHODS)
    if not isinstance(demography, Mapping) or "population" not in demography:
        raise InputError("`demography` must be a Dataset or a dict that has a `population`.")
    given: dict[Any, Any] = dict(demography)
    if not isinstance(demography, xr.Dataset) and (unknown := given.keys() - _DIMS.keys()):
        raise InputError(
            f"`demography` has the unknown {listed(sorted(unknown))}. It takes {listed(_DIMS)}."
        )
    census = isinstance(survival, str)
    if census:
        check_option("survival", survival, ("census",))
    elif survival is not None:
        given["survival"] = survival
    notes = notes_of(demography, *given.values())
    parts = {name: _part(name, value) for name, value in given.items() if name in _DIMS}
    people = parts["population"]
    method = method or ("forward" if "age" in people.dims else "vital")
    if census and nation in getattr(given["population"], "attrs", {}).get("totals", ()):
        nation = None  # the reader left it out, as the sum of the regions
    if nation is not None and not census:
        raise InputError(f"{worded('`nation`')} goes with census survival ratios.")
    if method == "vital":
        if survival is not None:
            raise InputError(
                "The method vital uses births and deaths, and no survival ratios. Leave out "
                f"{worded('`survival`')}, and give {worded('`births` and `deaths`')}."
            )
        people = parts.get("total_population", people)
    elif "age" not in people.dims:
        raise InputError(
            f"The method {method} needs a population by age. Without one, {_by_totals()}."
        )
    elif not (census or {"survival", "death_rate"} & set(parts)):
        raise InputError(f"The method {method} needs {worded('`death_rate` or `survival`')}.")
    people = _countries(people, demography, nation).dropna("year", how="all")
    people = people.transpose("year", *(d for d in (*_PLACES, "age") if d in people.dims))
    if census and people.sizes.get("region", 1) < 2:
        raise InputError("Census survival ratios need the populations of two regions or more.")

    known = [int(year) for year in labels_of(people, "year")]
    latest = getattr(demography, "attrs", {}).get("last_estimate", np.inf)
    years = [year for year in known if year <= latest] if years is None else sorted(set(years))
    if len(years) < 2:
        raise InputError(
            f"Net migration needs the populations of two years, not {listed(years) or 'none'}."
        )
    for name in {"births", "deaths"} & set(parts):
        parts[name] = _dated(name, parts[name], people, years)
    periods = list(itertools.pairwise(years))
    counted = people.isel(year=np.isin(known, years))
    if "age" in people.dims and (cells := _missing_cells(counted, own_top=method == "vital")):
        notes.append(
            to_check(
                f"The population has no figure for {cells}. A total that needs one is unknown. "
                "Add the figure, or 0 if there was nobody."
            )
        )
    if method == "vital":
        people = _all_ages(people) if "age" in people.dims else people
        found = [_vital(parts, people, start, end, notes) for start, end in periods]
    else:
        if absent := [year for year in years if year not in known]:
            raise InputError(
                f"There is no population by age for {listed(absent)}, only for {listed(known, 40)}."
            )
        people, width = _even_groups(people)
        found = [
            _by_survival(parts, people, range(start, end, width), method, census, nation, notes)
            for start, end in periods
        ]
    whole = xr.concat(found, "year0", join="outer").assign_coords(year0=years[:-1])
    sexes = [dim for dim in whole.dims if dim == "sex"]
    total = whole.get("total", whole["net_migration"]).sum(sexes, skipna=False)
    lived = whole["mean"].sum(sexes, skipna=False) * xr.DataArray(np.diff(years), dims="year0")
    if total.isnull().any():
        notes.append(
            f"{int(total.isnull().sum()):,} of the {total.size:,} totals are unknown: a figure is "
            "missing, or a cohort with migrants has a survival ratio of zero."
        )
    variables = {"net_migration": whole["net_migration"], "total": total}
    variables["rate"] = 1000 * total / lived.where(lived > 0)
    labels = axes_of(whole["net_migration"]) | {"year1": ("year0", years[1:])}
    variables = {name: array.drop_attrs() for name, array in variables.items()}
    return to_dataset(variables, labels, converged=None, notes=notes, method=method)
