"""World Population Prospects, from the R packages' tables or the UN's CSV files."""

from collections.abc import Sequence
from pathlib import Path
from typing import Unpack

import numpy as np
import xarray as xr

from ..._axes import SEXES, USUAL_SEX_RATIO
from ..._errors import InputError, listed
from ..._notes import routine
from .._countries import country_region, fold, lookup
from .._kept import kept_reading
from .._options import FilePath, ReadOptions, check_options
from .._places import REGIONS, UNIONS
from .._readers._rates import close_life_table
from ._catalogue import wpp_advice
from ._wpp_folder import Arrays, gather
from ._wpp_years import COUNTS, every_year, joined, shifted

_SEXES = list(SEXES)
_OPEN_AGE = 100
_SUBREGIONS = [part for parts in REGIONS.values() for part in parts]
_PROPER_NAMES = {fold(name): name for name in ("World", *REGIONS, *_SUBREGIONS, *UNIONS)}


def _on_ages(fertility: xr.DataArray, ages: np.ndarray) -> xr.DataArray:
    """Fertility on the population's age groups: the mean of the single years in each."""
    own = fertility["age"].to_numpy()
    step, width = (int(np.diff(a).max(initial=1)) for a in (own, ages))
    inside = np.minimum(own[:, None] + step, ages + width) - np.maximum(own[:, None], ages)
    cells = fertility.transpose(..., "age").to_numpy() @ (inside.clip(0) / width)
    coords = {dim: fertility[dim] for dim in fertility.dims if dim != "age"}
    return xr.DataArray(cells, coords | {"age": ages}, [*coords, "age"])


def _person_years(population: xr.DataArray, width: int) -> xr.DataArray:
    return (population + shifted(population, -width)) * width / 2


def _shares_of_deaths(rates: xr.DataArray, lived: xr.DataArray) -> xr.DataArray:
    """Each sex's share of the deaths that these rates give."""
    by_age = rates.reindex(age=lived["age"], method="ffill")
    if 1 in rates["age"] and 1 not in lived["age"]:
        infants = (rates.sel(age=0, drop=True) + 4 * rates.sel(age=1, drop=True)) / 5
        by_age = by_age.where(by_age["age"] > 0, infants)
    expected = (by_age * lived).sum("age")
    return expected / expected.sum("sex")


def _derive_events(found: Arrays, width: int, path: Path, notes: list[str]) -> None:
    """Births from the fertility of the mean population; deaths from what closes the account."""
    if not {"population", "fertility"} <= set(found) or {"births", "deaths"} <= set(found):
        return
    lived = _person_years(found["population"], width)
    women = lived.sel(sex="female", drop=True)
    if "births" not in found:
        found["births"] = (found["fertility"] * women).sum("age", skipna=False)
        notes.append(f"{path} has no births, so they were derived from fertility and population.")
    if "deaths" not in found and {"death_rate", "net_migration"} <= set(found):
        total = found["population"].sum(["sex", "age"], skipna=False)
        growth = shifted(total, -width) - total
        deaths = (found["births"] + found["net_migration"] - growth).clip(0)
        found["deaths"] = deaths * _shares_of_deaths(found["death_rate"], lived)
        notes.append(
            f"{path} has no deaths, so they were derived as births + net migration - growth, and "
            "shared between the sexes by their death rates."
        )


def _has_sexes(array: xr.DataArray) -> bool:
    return set(_SEXES) <= set(array["sex"].to_numpy())


def _by_sex(found: Arrays, path: Path, notes: list[str], wanted: Sequence[str] | None) -> None:
    """Give every variable the same sexes: female and male, or else both together."""
    people, deaths = found.get("total_population"), found.get("deaths")
    if people is not None and deaths is not None and _has_sexes(people) and not _has_sexes(deaths):
        people, how = people.sel(sex=_SEXES), "like the population"
        shares = (people / people.sum("sex")).reindex(year=deaths["year"], method="nearest")
        rates = found.get("death_rate")
        if rates is not None and "population" in found and _has_sexes(rates):
            by_rates = _shares_of_deaths(rates.sel(sex=_SEXES), found["population"])
            if by_rates.size:
                by_rates = by_rates.reindex(year=deaths["year"], method="nearest")
                shares, how = joined([by_rates, shares]), "by their death rates"
        found["deaths"] = deaths.sum("sex", skipna=False) * shares
        notes.append(f"{path} has no deaths by sex, so they were shared {how}.")
    sexed = {name: array for name, array in found.items() if "sex" in array.dims}
    sexed = {name: array for name, array in sexed.items() if name in (wanted or sexed)}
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
                routine(
                    f"{path}: took {USUAL_SEX_RATIO} boys for each girl where the sex ratio at "
                    "birth is missing."
                )
            )
        girls = births / (1 + ratio.fillna(USUAL_SEX_RATIO))
        found["births"] = xr.concat([girls, births - girls], "sex").assign_coords(sex=_SEXES)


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


def _add_totals(found: Arrays, yearly: bool, path: Path, notes: list[str]) -> None:
    """Totals from the ages where none are given and, if `yearly`, in the years between."""
    totals = [found["total_population"]] if "total_population" in found else []
    if "population" in found:
        totals.append(found["population"].sum("age", min_count=1))
    if not totals:
        return
    found["total_population"] = total = joined(totals)
    if (
        yearly
        and set(COUNTS) <= set(found)
        and not np.isin(found["births"]["year"], total["year"]).all()
    ):
        deaths = found["deaths"].sel(sex="both" if "both" in found["deaths"]["sex"] else _SEXES)
        deaths = (
            deaths.sum("sex", skipna=False) if "sex" in deaths.dims else deaths.drop_vars("sex")
        )
        growth = found["births"] - deaths + found["net_migration"]
        found["total_population"] = every_year(total, growth.isel(year=slice(-1)))
        if found["total_population"].sizes["year"] > total.sizes["year"]:
            notes.append(
                f"{path} lacks the populations of some years, which were worked out from births, "
                "deaths and net migration."
            )


@kept_reading
def read_wpp_parts(
    path: FilePath, options: ReadOptions, wanted: Sequence[str] | None, step: int | None = None
) -> xr.Dataset:
    """`read_wpp`, from only the files that the wanted variables need."""
    check_options(options)
    path = Path(path).expanduser()
    found, width, names, attrs = gather(path, wanted, step, options)
    notes = attrs["notes"]
    if "tfr" in found and "fertility_share" in found:
        share = found["fertility_share"]
        rates = found["tfr"] * share / share.sum("age") / np.diff(share["age"]).max(initial=1)
        found.setdefault("fertility", rates)
    found = {name: array for name, array in found.items() if name not in ("tfr", "fertility_share")}
    if "death_rate" in found:
        found["death_rate"] = close_life_table(found["death_rate"], _OPEN_AGE)
    if "population" in found and "fertility" in found:
        found["fertility"] = _on_ages(found["fertility"], found["population"]["age"].to_numpy())
    _add_totals(found, width == 1, path, notes)
    _derive_events(found, width, path, notes)
    _by_sex(found, path, notes, wanted)
    if lacking := [name for name in wanted or ("total_population",) if name not in found]:
        raise InputError(
            f"{path} has no {listed(lacking).replace('_', ' ')}. {wpp_advice(lacking)}"
        )
    if wanted:
        found = {name: found[name] for name in wanted}
    elif "population" in found and width > 1:
        found["total_population"] = found["total_population"].reindex(
            year=found["population"]["year"]
        )

    regions = found["total_population"]["region"]
    for name, array in found.items():
        array = array.reindex(region=regions).transpose("year", "region", ...)
        array = array.transpose(..., "age") if "age" in array.dims else array
        array = array.rename(age="mortality_age") if name == "death_rate" else array
        found[name] = array if "population" in name else array.rename(year="year0")
    arrays = (found.pop(name).rename(name) for name in list(found))
    data = xr.merge(arrays, join="outer", compat="equals")
    if "year0" in data.dims:
        data = data.assign_coords(year1=data["year0"] + width)
    years = data["year"].to_numpy()
    last = int(years[np.abs(years - attrs["last_estimate"]).argmin()])
    return _named(data, names).assign_attrs(notes=list(dict.fromkeys(notes)), last_estimate=last)


def read_wpp(
    path: FilePath, *, step: int | None = None, **options: Unpack[ReadOptions]
) -> xr.Dataset:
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

    Where a folder has both annual and five-year tables, `step` (1 or 5) says which ages and periods
    to prefer. By default the periods are of five years, and the ages suit the periods.
    """
    return read_wpp_parts(path, options, None, step)
