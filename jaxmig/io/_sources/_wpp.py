"""World Population Prospects, from the R packages' tables or the UN's CSV files."""

import functools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Unpack

import numpy as np
import xarray as xr

from ..._errors import InputError, listed
from .._countries import country_region, fold, lookup
from .._options import FilePath, ReadOptions, check_options
from .._places import REGIONS, UNIONS
from ._wpp_files import r_table, wpp_files
from ._wpp_tables import Pieces, is_january, read_file, variables_in

_SEXES = ["female", "male"]
_OPEN_AGE = 100
_USUAL_SEX_RATIO = 1.05
_SUBREGIONS = [part for parts in REGIONS.values() for part in parts]
_PROPER_NAMES = {fold(name): name for name in ("World", *REGIONS, *_SUBREGIONS, *UNIONS)}
Arrays = dict[str, xr.DataArray]


def _files(path: Path, wanted: Sequence[str] | None, notes: list[str]) -> list[Path]:
    if not path.exists():
        raise InputError(f"Cannot read {path}: No such file or directory.")
    held = {file: variables_in(file) for file in (wpp_files(path) if path.is_dir() else [path])}
    if not any(held.values()):
        raise InputError(
            f"{path} has nothing of World Population Prospects: neither the R package's tables "
            "(popF.txt, popM.txt and so on) nor the UN's CSV files (with LocID and Time)."
        )
    if any("population" in held[file] and not is_january(file) for file in held):
        held = {file: variables for file, variables in held.items() if not is_january(file)}
    offered = set().union(*held.values())
    if wanted is None or not set(wanted) - {"total_population"} <= offered:
        needed = offered
    else:
        needed = set(wanted) | ({"sex_ratio"} if "births" in wanted else set())
        needed |= set() if "total_population" in offered else {"population"}
    files = [file for file, variables in held.items() if variables & needed]
    if any(map(is_january, files)):
        notes.append(f"{path}: the populations by age are those of 1 January, not of mid-year.")
    return files


def _joined(parts: list[xr.DataArray], width: int) -> xr.DataArray:
    """The parts of a variable as one. Of single and five-year ages, those that suit the period."""
    if "age" in parts[0].dims:
        steps = [int(np.diff(part["age"]).max(initial=1)) for part in parts]
        step = width if width in steps else steps[0]
        parts = [part for part, own in zip(parts, steps, strict=True) if own == step]
    parts = list(xr.align(*parts, join="outer"))
    return functools.reduce(lambda a, b: a.copy(data=np.where(np.isnan(a), b, a)), parts)


def _close_life_table(rates: xr.DataArray) -> xr.DataArray:
    """Death rates with 100+ as one group: its deaths over its person-years in the life table."""
    ages = rates["age"].to_numpy()
    if ages.max() <= _OPEN_AGE or _OPEN_AGE not in ages:
        return rates
    old = ages[ages >= _OPEN_AGE]
    expectancy = 1 / rates.sel(age=old[-1], drop=True)
    for age, width in zip(old[-2::-1], np.diff(old)[::-1], strict=True):
        rate = rates.sel(age=age, drop=True)
        surviving = np.exp(-rate * width)
        expectancy = ((1 - surviving) / rate + surviving * expectancy).fillna(1 / rate)
    closed = rates.sel(age=ages <= _OPEN_AGE)
    return closed.where(closed["age"] < _OPEN_AGE, 1 / expectancy)


def _on_ages(fertility: xr.DataArray, ages: np.ndarray) -> xr.DataArray:
    """Fertility on the population's age groups: the mean of the single years in each."""
    own = fertility["age"].to_numpy()
    step, width = (int(np.diff(a).max(initial=1)) for a in (own, ages))
    inside = np.minimum(own[:, None] + step, ages + width) - np.maximum(own[:, None], ages)
    cells = fertility.transpose(..., "age").to_numpy() @ (inside.clip(0) / width)
    coords = {dim: fertility[dim] for dim in fertility.dims if dim != "age"}
    return xr.DataArray(cells, coords | {"age": ages}, [*coords, "age"])


def _derive_events(found: Arrays, width: int, path: Path, notes: list[str]) -> None:
    """Births from the fertility of the mean population; deaths from what closes the account."""
    if not {"population", "fertility"} <= set(found) or {"births", "deaths"} <= set(found):
        return
    start = found["population"]
    start, end = xr.align(start, start.assign_coords(year=start["year"] - width))
    lived = (start + end) * width / 2
    women = lived.sel(sex="female", drop=True)
    if "births" not in found:
        found["births"] = (found["fertility"] * women).sum("age", skipna=False)
        notes.append(f"{path} has no births, so they were derived from fertility and population.")
    if "deaths" not in found and {"death_rate", "net_migration"} <= set(found):
        growth = (end - start).sum(["sex", "age"], skipna=False)
        deaths = (found["births"] + found["net_migration"] - growth).clip(0)
        rates = found["death_rate"]
        by_age = rates.reindex(age=lived["age"], method="ffill")
        if 1 in rates["age"] and 1 not in lived["age"]:
            infants = (rates.sel(age=0, drop=True) + 4 * rates.sel(age=1, drop=True)) / 5
            by_age = by_age.where(by_age["age"] > 0, infants)
        expected = (by_age * lived).sum("age")
        found["deaths"] = deaths * expected / expected.sum("sex")
        notes.append(
            f"{path} has no deaths, so they were derived as births + net migration - growth, and "
            "shared between the sexes by their death rates."
        )


def _has_sexes(array: xr.DataArray) -> bool:
    return set(_SEXES) <= set(array["sex"].to_numpy())


def _by_sex(found: Arrays, path: Path, notes: list[str]) -> None:
    """Give every variable the same sexes: female and male, or else both together."""
    people, deaths = found.get("total_population"), found.get("deaths")
    if people is not None and deaths is not None and _has_sexes(people) and not _has_sexes(deaths):
        people = people.sel(sex=_SEXES)
        found["deaths"] = deaths.sum("sex", skipna=False) * people / people.sum("sex")
        notes.append(f"{path} has no deaths by sex, so they were shared like the population.")
    sexed = {name: array for name, array in found.items() if "sex" in array.dims}
    if not all(map(_has_sexes, sexed.values())):
        for name, array in sexed.items():
            if "both" in array["sex"]:
                found[name] = array.sel(sex=["both"])
            elif array.sizes["sex"] == 2 and name != "death_rate":
                found[name] = array.sum("sex", skipna=False).expand_dims(sex=["both"])
            else:
                raise InputError(f"{path} needs the {name.replace('_', ' ')} of each sex.")
        if "births" in found:
            found["births"] = found["births"].expand_dims(sex=["both"])
        return
    found.update({name: array.sel(sex=_SEXES) for name, array in sexed.items()})
    if "births" in found:
        births = found["births"]
        ratio = found.get("sex_ratio", births * np.nan).reindex_like(births)
        if (ratio.isnull() & births.notnull()).any():
            notes.append(
                f"{path}: took {_USUAL_SEX_RATIO} where the sex ratio at birth is missing."
            )
        girls = births / (1 + ratio.fillna(_USUAL_SEX_RATIO))
        found["births"] = xr.concat([girls, births - girls], "sex").assign_coords(sex=_SEXES)


def _from_mid_year(array: xr.DataArray) -> xr.DataArray:
    """Figures for calendar years, as figures from one 1 July to the next."""
    following = array.assign_coords(year=array["year"] - 1).reindex(year=array["year"])
    return (array + following.fillna(array)) / 2


def _named(data: xr.Dataset, names: dict[int, str]) -> xr.Dataset:
    """The regions by code or name. Of two groups with one name, the lower number is kept."""
    places: dict[str, tuple[int, str, bool]] = {}
    for number in data["region"].to_numpy().tolist():
        name = names.get(number, str(number))
        name = _PROPER_NAMES.get(fold(name), name)
        label = (lookup(number) or lookup(name) or name) if number < 900 else name
        places.setdefault(label, (number, name, number < 900))
    labels = sorted(places, key=lambda label: (not places[label][2], label))
    codes, titles, is_country = (
        list(column) for column in zip(*map(places.get, labels), strict=True)
    )
    coords = {"region": labels, "name": titles, "code": codes, "is_country": is_country}
    for level in ("area", "subregion"):
        coords[level] = [country_region(label, level=level) or "" for label in labels]
    return data.sel(region=codes).assign_coords({k: ("region", v) for k, v in coords.items()})


def _last_estimate(files: list[Path], pieces: Pieces, years: np.ndarray) -> int:
    if "population" in pieces.arrays and any(map(r_table, files)):
        return min(int(part["year"].max()) for part in pieces.arrays["population"])
    named = [int(m[1]) for file in files if (m := re.search(r"(?i)wpp_?(\d{4})", file.name))]
    return int(years[np.abs(years - max(named, default=2020)).argmin()])


def read_wpp_parts(
    path: FilePath, options: ReadOptions, wanted: Sequence[str] | None
) -> xr.Dataset:
    """`read_wpp`, from only the files that the wanted variables need."""
    check_options(options)
    path, pieces = Path(path).expanduser(), Pieces()
    notes = pieces.notes
    files = _files(path, wanted, notes)
    for file in files:
        read_file(file, options, pieces)
    if len(pieces.widths) > 1:
        mixed = listed(f"{file.name} ({width})" for width, file in pieces.widths.items())
        raise InputError(f"{path} has periods of different years: {mixed}. Keep one revision.")
    width = next(iter(pieces.widths), 5)
    found = {name: _joined(parts, width) for name, parts in pieces.arrays.items()}

    if "tfr" in found and "fertility_share" in found:
        share = found["fertility_share"]
        rates = found["tfr"] * share / share.sum("age") / np.diff(share["age"]).max(initial=1)
        found.setdefault("fertility", rates)
    found = {name: array for name, array in found.items() if name not in ("tfr", "fertility_share")}
    if "death_rate" in found:
        found["death_rate"] = _close_life_table(found["death_rate"])
    if "population" in found:
        found.setdefault("total_population", found["population"].sum("age", min_count=1))
        if "fertility" in found:
            found["fertility"] = _on_ages(found["fertility"], found["population"]["age"].to_numpy())
    periodic = [name for name in found if "population" not in name]
    if width == 1 and periodic and not any(map(is_january, files)):
        found.update({name: _from_mid_year(found[name]) for name in periodic})
        notes.append(f"{path}: a year from 1 July has half the events of each calendar year in it.")
    _derive_events(found, width, path, notes)
    _by_sex(found, path, notes)
    if lacking := [name for name in wanted or ("total_population",) if name not in found]:
        raise InputError(
            f"{path} has no {listed(name.replace('_', ' ') for name in lacking)}. Give a folder "
            "with the R package's tables, or with the UN's CSV file of demographic indicators (for "
            "2019, of period indicators and of total population)."
        )

    regions = found["total_population"]["region"]
    for name, array in found.items():
        array = array.reindex(region=regions).transpose("year", "region", ...)
        array = array.transpose(..., "age") if "age" in array.dims else array
        array = array.rename(age="mortality_age") if name == "death_rate" else array
        found[name] = array if "population" in name else array.rename(year="year0")
    data = xr.merge(
        [array.rename(name) for name, array in found.items()], join="outer", compat="equals"
    )
    if "year0" in data.dims:
        data = data.assign_coords(year1=data["year0"] + width)
    data = _named(data, pieces.names)
    last = _last_estimate(files, pieces, data["year"].to_numpy())
    return data.assign_attrs(notes=notes, last_estimate=last)


def read_wpp(path: FilePath, **options: Unpack[ReadOptions]) -> xr.Dataset:
    """The UN's estimates and medium projection, from a folder or from one CSV file.

    The result has those of these variables that the files give. Counts are persons.

    | Variable | Dimensions |
    |---|---|
    | `population` | year, region, sex, age |
    | `total_population` | year, region, sex |
    | `death_rate`, a person-year | year0, region, sex, mortality_age |
    | `fertility`, births a woman-year | year0, region, age |
    | `births`, `deaths` | year0, region, sex |
    | `net_migration`, `sex_ratio` | year0, region |

    Ages are lower bounds, and the last is open. A period runs from mid-`year0` to mid-`year1`.
    `region` is a country's three-letter code or a group's name, with the coordinates `name`,
    `code`, `is_country`, `area` and `subregion`.
    """
    return read_wpp_parts(path, options, None)
