"""Trajectories of fertility and life expectancy, as the R packages bayesTFR and bayesLife export.

The long file has the columns LocID, Period, Year, Trajectory, and TF or e0. The wide one has a
column for each country, under a row of codes and a row of names. Neither says which sex it is of.
"""

import re
from pathlib import Path
from typing import Unpack

import numpy as np
import xarray as xr

from ..._axes import SEXES
from ..._errors import InputError, listed
from ..._notes import to_check
from .._countries import are_countries, lookup
from .._grid._cells import Grid, LayoutError
from .._grid._file import File
from .._grid._numbers import numbers
from .._layout._labels import Key, parse_period, parse_year, sex_in
from .._layout._records import Records
from .._layout._table import Table
from .._options import FilePath, ReadOptions

_FILES = ("ascii_trajectories.csv", "ascii_trajectories_wide.csv")
_FOLDERS = {"F": "female", "M": "male", "joint_male": "male"}
_HEADINGS = {"TF": "tfr", "tfr": "tfr", "e0": "e0"}
_RANGES = {"tfr": (0, 15), "e0": (15, 130)}


def _column(table: Table, *names: str) -> list[int]:
    return [column for name in names if (column := table.named(name)) is not None][:1]


def _records(grid: Grid, options: ReadOptions) -> tuple[Records, str | None]:
    """The entries, and what the heading of the values says that they are."""
    codes = grid.row(0)
    wide = grid.height > 2 and codes[:3] == ["", "", "LocID"]
    table = Table(grid, {**options, "header_row": 2} if wide else options)
    keys = {
        "trajectory": _column(table, "Trajectory"),
        "year": _column(table, "Period", "Year", "year0"),
        "sex": table.find("sex"),
    }
    if wide:
        labels = {dim: table.key(found) for dim, found in keys.items() if found}
        columns = np.arange(3, grid.width)
        block = numbers(grid, table.rows, columns.tolist(), table.headings, options.get("decimal"))
        entry, place = np.divmod(np.arange(block.size), len(columns))
        labels = {dim: key.taken(entry) for dim, key in labels.items()}
        labels["region"] = Key(place, codes[3:]).renamed(codes[3:])
        values = {"value": block.ravel()}
        return Records(grid, table.rows[entry], labels, values, {"value": columns[place]}), None
    keys["region"] = _column(table, "LocID", "country_code", "reg_code") or table.find("label")
    heading = next((name for name in _HEADINGS if _column(table, name)), None)
    if heading is None or not all(keys[dim] for dim in ("trajectory", "year", "region")):
        raise LayoutError(
            f"{grid.source} needs the columns LocID, Period or Year, Trajectory, and TF or e0, as "
            f"in the {_FILES[0]} of bayesTFR and bayesLife. It has {table.listing()}."
        )
    return table.records(keys, {"value": table.require(heading)}), _HEADINGS[heading]


def _periods(key: Key, grid: Grid) -> dict[str, tuple[int, int]]:
    """The first year of the period that each label stands for, and the year in which it ends."""
    found = {name: period for name in key.used().names if (period := parse_period(name))}
    years = sorted(start for start, _ in found.values())
    if all(end for _, end in found.values()):
        return {name: (start, end or start) for name, (start, end) in found.items()}
    if len(years) > 1 and all(year % 5 == 3 for year in years):
        grid.note(f"took the year {years[0]} as the middle of {years[0] - 3}-{years[0] + 2}.")
        return {name: (year - 3, year + 2) for name, (year, _) in found.items()}
    step = int(min(np.diff(years), default=1))
    return {name: (year, year + step) for name, (year, _) in found.items()}


def _parse(grid: Grid, options: ReadOptions) -> xr.DataArray:
    records, measure = _records(grid, options)
    values = records.values["value"]
    if (lost := np.isnan(values)).any():
        raise InputError(f"{records.at('value', lost)}: the value is missing.")
    measure = measure or ("tfr" if np.median(values) < _RANGES["tfr"][1] else "e0")
    low, high = _RANGES[measure]
    if (wrong := (values < low) | (values > high)).any():
        raise InputError(
            f"{records.at('value', wrong)}: {values[wrong][0]:g} is not between {low} and {high}, "
            f"so it is no {measure}."
        )
    periods = _periods(records.keys["year"], grid)
    records.interpret("trajectory", lambda x: int(x) if x.isdecimal() else None, "a whole number")
    records.interpret_usual()
    places = records.keys["region"]
    if options.get("countries", True) and are_countries(places.names):
        # These packages' numbers are the UN's codes, so no note need ask whether they are.
        records.keys["region"] = places.renamed([lookup(name) or name for name in places.names])
    records.resolve_places(["region"], countries=options.get("countries", True))
    records.require_unique()
    dims = [dim for dim in ("trajectory", "region", "year", "sex") if dim in records.keys]
    found = records.dense(dims)["value"]
    if (absent := found.isnull().to_numpy()).any():
        first = found[np.unravel_index(absent.argmax(), absent.shape)]
        cell = ", ".join(f"{dim} {first[dim].item()}" for dim in dims)
        raise InputError(
            f"{grid.source} has no value for {cell}, nor for {absent.sum() - 1:,} more cells. "
            "Every region needs the same trajectories and years. Is the file whole?"
        )
    by_year = {parse_year(name): period for name, period in periods.items()}
    year0, year1 = np.transpose([by_year[year] for year in found["year"].to_numpy()])
    found = found.rename(year="year0").assign_coords(year0=year0, year1=("year0", year1))
    return found.rename(measure).assign_attrs(measure=measure, notes=grid.notes)


def _export(folder: Path) -> Path | None:
    return next((folder / name for name in _FILES if (folder / name).is_file()), None)


def _sex_of(path: Path) -> str | None:
    """bayesLife tells the sexes apart by folder. A user who moves the files renames them."""
    if sex := sex_in(re.sub(r"[\W_]+", " ", path.name)):
        return sex
    if letter := re.search(r"(?:^|[\W_]|e0)([FM])(?:[\W_]|traj|$)", path.name):
        return _FOLDERS[letter[1]]
    folder = path.absolute().parent
    return _FOLDERS.get(folder.name, "female" if (folder / "joint_male").is_dir() else None)


def _read(path: Path, options: ReadOptions) -> xr.DataArray:
    found = File(path, options).parse(lambda grid: _parse(grid, options))
    if found.name == "tfr" and "sex" in found.dims:
        raise InputError(f"{path} has fertility by sex. Leave out that column.")
    if found.name == "e0" and "sex" not in found.dims:
        if (sex := _sex_of(path)) is None:
            sex = "female"
            note = (
                f"{path} does not say whose life expectancy it is, and was taken as women's, as is "
                'usual in bayesLife. If it is men\'s, put "male" in its name.'
            )
            found.attrs["notes"].append(to_check(note))
        found = found.expand_dims(sex=[sex], axis=-1)
    if "sex" in found.dims and not set(found["sex"].to_numpy()) <= set(SEXES):
        raise InputError(f"{path} must be of women or men, not {listed(found['sex'].to_numpy())}.")
    return found


def read_trajectories(path: FilePath, **options: Unpack[ReadOptions]) -> xr.DataArray:
    """Total fertility as `[trajectory, region, year0]`, or life expectancy with `sex` after those.

    It reads what `convert.tfr.trajectories` of bayesTFR and `convert.e0.trajectories` of bayesLife
    write, long or wide, by single years or by five. `attrs["measure"]` is "tfr" or "e0", and the
    coordinate `year1` ends each period. The first period is the packages' last observed one.

    Args:
        path: One file, or the folder of the export, which gives both sexes where it has them. A
            file's sex comes from its name or from its folder's: `joint_male`, `M` or `F`.
        **options: See `ReadOptions`.
    """
    path = Path(path).expanduser()
    if not path.is_dir():
        return _read(path, options)
    for folder in (path, path / "predictions"):
        files = [file for name in ("", *_FOLDERS) if (file := _export(folder / name))]
        if files:
            break
    else:
        raise InputError(
            f"{path} has no {_FILES[0]}. Write one in R, with convert.tfr.trajectories or "
            "convert.e0.trajectories."
        )
    parts = [_read(file, options) for file in files]
    if len(parts) == 1:
        return parts[0]
    sexes = [sex for part in parts for sex in np.atleast_1d(part.coords.get("sex", "none"))]
    if sorted(sexes) != list(SEXES):
        raise InputError(f"{path} has several exports: {listed(files)}. Name one.")
    try:
        both = xr.concat(parts, "sex", join="exact", coords="minimal", compat="equals")
    except ValueError:
        raise InputError(
            f"{files[0]} and {files[1]} differ in their trajectories, regions or years. Export "
            "both sexes in one call."
        ) from None
    return both.assign_attrs(notes=[note for part in parts for note in part.attrs["notes"]])
