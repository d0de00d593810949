"""One file of World Population Prospects as arrays, with regions by their M49 numbers."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import xarray as xr

from ..._errors import InputError
from .._countries import fold
from .._grid._cells import Grid
from .._grid._file import File
from .._layout._labels import parse_age, parse_period
from .._layout._records import Records
from .._layout._table import Table
from .._options import ReadOptions
from ._wpp_files import r_table, un_columns

_UN_KEYS = ("locid", "location", "variant", "time", "agegrp", "agegrpstart", "sex")


@dataclass
class Pieces:
    """What has been read of a folder. Each variable comes in parts: by sex, or by span of years."""

    arrays: dict[str, list[xr.DataArray]] = field(default_factory=dict)
    names: dict[int, str] = field(default_factory=dict)
    widths: dict[int, Path] = field(default_factory=dict)
    """The lengths of period that were met, and a file with each."""
    notes: list[str] = field(default_factory=list)

    def add(self, variable: str, sex: str | None, array: xr.DataArray) -> None:
        """Keep a part of a variable."""
        self.arrays.setdefault(variable, []).append(array.expand_dims(sex=[sex]) if sex else array)


def _dense(table: Table, records: Records, name: int | None, pieces: Pieces) -> xr.Dataset:
    if name is not None:
        codes, names = (table.key([i]) for i in (records.keys["region"].column or 0, name))
        first = np.unique(codes.codes, return_index=True)[1]
        for code, i in zip(codes.names, names.codes[first], strict=True):
            if code.isdecimal():
                pieces.names.setdefault(int(code), names.names[i])
    records.interpret("region", lambda text: int(text) if text.isdecimal() else None, "an M49 code")
    if "age" in records.keys:
        records.interpret("age", lambda text: (age := parse_age(text)) and int(age[0]), "an age")
    records.interpret_usual()
    records.drop_copies()
    records.require_unique()
    pieces.notes += table.grid.notes
    return records.dense([dim for dim in ("year", "region", "sex", "age") if dim in records.keys])


def _widths(records: Records) -> set[int]:
    periods = filter(None, map(parse_period, records.keys["year"].names))
    return {(end or start + 1) - start for start, end in periods}


def _read_r_table(path: Path, grid: Grid, options: ReadOptions, pieces: Pieces) -> None:
    variable, sex = r_table(path) or ("", None)
    table = Table(grid, options)
    if not table.years_across():
        raise InputError(f"{path} has no columns of years. It has {table.listing()}.")
    keys = {"region": [table.require("country_code")], "age": table.find("age")}
    records = table.records(keys, {}, across=variable)
    if variable != "net_migration":
        records.require_counts()
    if variable != "population":
        pieces.widths.update(dict.fromkeys(_widths(records), path))
    name = table.named("name") if table.named("name") is not None else table.named("country")
    array = _dense(table, records, name, pieces)[variable]
    pieces.add(variable, sex, array * (1000 if variable in ("population", "net_migration") else 1))


def _read_un_csv(path: Path, grid: Grid, options: ReadOptions, pieces: Pieces) -> None:
    table = Table(grid, options)
    columns = un_columns(path)
    if (variant := table.named("variant")) is not None and not options.get("where"):
        medium = table.key([variant]).where(lambda name: fold(name) in ("medium", "estimates"))
        if not medium.any():
            pieces.notes.append(f"Passed over {path}, which lacks the medium variant.")
            return
        table.rows = table.rows[medium]
    keys = {"region": [table.require("locid")], "year": [table.require("time")]}
    for dim, headings in (("age", ("agegrpstart", "agegrp")), ("sex", ("sex",))):
        keys[dim] = [i for i in map(table.named, headings) if i is not None][:1]
    records = table.records(keys, {heading: table.require(heading) for heading in columns})
    records.only(*(heading for heading in columns if heading != "netmigrations")).require_counts()
    if any("population" not in variable for variable, _, _ in columns.values()):
        pieces.widths.update(dict.fromkeys(_widths(records), path))
    found = _dense(table, records, table.named("location"), pieces)
    for heading, (variable, sex, unit) in columns.items():
        array = found[heading] * unit
        if variable == "sex_ratio":
            # From the 2022 revision on, it is males per 100 females.
            array = array.where(array < 10, array / 100)
        pieces.add(variable, sex, array)


def variables_in(path: Path) -> set[str]:
    """The variables that a file holds, found without reading it through."""
    if table := r_table(path):
        return {table[0]}
    return {variable for variable, _, _ in un_columns(path).values()}


def is_january(path: Path) -> bool:
    """Whether a file has populations on 1 January, which only its name says."""
    return bool(re.search("1jan", path.name, re.IGNORECASE))


def read_file(path: Path, options: ReadOptions, pieces: Pieces) -> None:
    """Add a file's variables to `pieces`."""
    if r_table(path):
        grid, read = File(path, options).grid(""), _read_r_table
    else:
        grid = File(path, options, only={*_UN_KEYS, *un_columns(path)}).grid("")
        read = _read_un_csv
    if grid.delimiter != ";" and not options.get("decimal"):
        grid.decimal = "."
    read(path, grid, options, pieces)
