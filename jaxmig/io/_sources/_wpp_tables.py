"""One file of World Population Prospects as arrays, with regions by their M49 numbers."""

import contextlib
from pathlib import Path

import xarray as xr

from ..._errors import InputError, listed
from ..._notes import to_check
from .._grid._file import File
from .._layout._labels import parse_age
from .._layout._records import Records
from .._layout._table import Table
from .._options import ReadOptions
from ._wpp_extracts import extract
from ._wpp_files import WppFile
from ._wpp_rows import UntidyError, is_medium, read_r_rows, slips_among, stream_un_csv

_UN_KEYS = ("locid", "location", "variant", "time", "agegrp", "agegrpstart", "sex")
# A file past this size on disk cannot have been through a spreadsheet.
_UNTOUCHED_BYTES = 200_000_000


def _dense(table: Table, records: Records, name: int | None, names: dict[int, str]) -> xr.Dataset:
    if name is not None:
        codes, titles = (table.key([i]) for i in (records.keys["region"].column or 0, name))
        for code, title in zip(codes.names, codes.beside(titles), strict=True):
            if code.isdecimal():
                names.setdefault(int(code), title)
    records.interpret("region", lambda text: int(text) if text.isdecimal() else None, "an M49 code")
    if "age" in records.keys:
        records.interpret("age", lambda text: (age := parse_age(text)) and int(age[0]), "an age")
    records.interpret_usual()
    records.drop_copies()
    records.require_unique()
    return records.dense([dim for dim in ("year", "region", "sex", "age") if dim in records.keys])


def _table(file: WppFile, options: ReadOptions) -> Table:
    only = {*_UN_KEYS, *file.columns} if file.layout == "un" else ()
    grid = File(file.path, options, only).grid("")
    if grid.delimiter != ";" and not options.get("decimal"):
        grid.decimal = "."
    return Table(grid, options)


def _read_wide(file: WppFile, table: Table, names: dict[int, str]) -> xr.Dataset:
    (heading,) = file.columns
    table.unfold("years", lone=True)
    if not table.levels:
        raise InputError(f"{file.path} has no columns of years. It has {table.listing()}.")
    keys = {"region": [table.require("country_code")], "age": table.find("age")}
    records = table.records(
        keys | {"year": list(table.levels)[:1]}, {heading: next(iter(table.measures))}
    )
    if heading != "migration":
        records.require_counts()
    name = table.named("name") if table.named("name") is not None else table.named("country")
    return _dense(table, records, name, names)


def _note_slips(file: WppFile, slips: list[str]) -> list[str]:
    named = listed(f'"{slip}"' for slip in slips)
    note = f"{file.path}: left out the rows whose variant is {named}. Is that meant to be Medium?"
    return [to_check(note)] if slips else []


def _read_resaved(file: WppFile, table: Table, names: dict[int, str]) -> xr.Dataset:
    """One of the UN's CSV files, as somebody has saved it again."""
    if (variant := table.named("variant")) is not None and not table.options.get("where"):
        kinds = table.key([variant])
        table.grid.notes += _note_slips(file, sorted(slips_among(kinds.names)))
        table.rows = table.rows[kinds.where(is_medium)]
        if not len(table.rows):
            return xr.Dataset()
    keys = {"region": [table.require("locid")], "year": [table.require("time")]}
    for dim, headings in (("age", ("agegrpstart", "agegrp")), ("sex", ("sex",))):
        keys[dim] = [i for i in map(table.named, headings) if i is not None][:1]
    records = table.records(keys, {heading: table.require(heading) for heading in file.columns})
    records.only(*(name for name in file.columns if name != "netmigrations")).require_counts()
    return _dense(table, records, table.named("location"), names)


def _columns(
    file: WppFile, options: ReadOptions, names: dict[int, str], notes: list[str]
) -> xr.Dataset:
    if file.layout == "long":
        return read_r_rows(file, names)
    if file.layout == "un":
        try:
            read = stream_un_csv if file.member else extract
            found, own = read(file, options.get("where", {}))
            names |= own | names
            notes += _note_slips(file, found.attrs.pop("slips"))
            if found or file.member or not options.get("where"):
                return found
        except UntidyError:
            packing = 10 if file.path.suffix.lower() in (".gz", ".zip") else 1
            if file.member or file.path.stat().st_size * packing > _UNTOUCHED_BYTES:
                raise
    table = _table(file, options)
    found = (_read_wide if file.layout == "wide" else _read_resaved)(file, table, names)
    notes += table.grid.notes
    return found


def read_file(
    file: WppFile, options: ReadOptions, names: dict[int, str], notes: list[str]
) -> list[xr.DataArray]:
    """A file's columns in persons, named as their variables. Its regions are added to `names`."""
    found = _columns(file, options, names, notes)
    if not found:
        notes.append(f"Passed over {file.path}, which lacks the medium variant.")
        return []
    arrays = []
    for heading, (variable, sex, unit) in file.columns.items():
        array = found[heading].rename(variable)
        array *= unit
        if variable == "sex_ratio":
            # From the 2022 revision on, the UN gives males per 100 females.
            array = array.where(array < 10, array / 100)
        arrays.append(array.expand_dims(sex=[sex]) if sex else array)
    return arrays


def location_names(folder: Path) -> dict[int, str]:
    """The names of the regions, for the R packages' tables that have only their numbers."""
    names = {900: "World", 903: "Africa", 904: "Latin America and the Caribbean"}
    names |= {905: "Northern America", 908: "Europe", 909: "Oceania", 935: "Asia"}
    with contextlib.suppress(InputError, ValueError):
        table = Table(File(folder / "UNlocations.txt", {}).grid(""), {})
        codes, titles = (table.key([table.require(name)]) for name in ("country_code", "name"))
        for code, title in zip(codes.names, codes.beside(titles), strict=True):
            names.setdefault(int(code), title)
    return names
