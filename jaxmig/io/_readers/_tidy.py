"""How a file is understood: any kind of table as tidy rows, or else the top of its grid."""

import contextlib
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..._axes import SAMPLE, SEXES
from ..._errors import InputError
from .._countries import fold
from .._grid._file import File
from .._layout._headings import PLACES, role_of
from .._layout._labels import parse_sex
from .._options import FilePath, ReadOptions
from .._sources._un_stocks import read_stocks
from ._ages import read_ages
from ._by_age import read_by_age_files
from ._demography import read_populations
from ._pairs import read_flows
from ._reports import read_reports

_USUAL = {"year0": "year", "origin": "orig", "destination": "dest", "width": "age_width"}
_ORDER = ("year", "orig", "dest", "region", "sex", "age")
_LAST = ("population", "year1", "age_width", "data_type", SAMPLE)
# The words that suggest a kind of table, in a file's name, title or headings.
_HINTS = {
    "fertility": r"fertil|fecund|fecond|asfr|geburten",
    "survival": r"survival",
    "mortality": r"mortal|\bn?mx\b|death|life table|sterbe",
    "stocks": r"\bstocks?\b",
    "ages": r"migra|\brate\b",
}


class Tidy(NamedTuple):
    """A table as rows, with its figures in the column `value`."""

    kind: str
    frame: pd.DataFrame
    dims: list[str]
    measure: str
    """What the values are, in words."""
    are_counts: bool
    notes: list[str]


def _rows(table: xr.DataArray, kept: xr.DataArray | None = None) -> pd.DataFrame:
    """A row for each cell that has a figure, with the coordinates that say what it is of."""
    chosen = table.notnull() if kept is None else kept.transpose(*table.dims)
    index = dict(zip(table.dims, np.nonzero(chosen.to_numpy()), strict=True))
    columns: dict[str, object] = {"value": table.to_numpy()[tuple(index.values())]}
    for name, labels in table.coords.items():
        if labels.ndim < 2:
            own = labels.to_numpy()
            columns[str(name)] = own[index[labels.dims[0]]] if labels.ndim else own.item()
    return pd.DataFrame(columns)


def _flows(
    path: FilePath, options: ReadOptions, by: Sequence[str]
) -> tuple[pd.DataFrame, list[str]]:
    flows = read_flows(
        path, by=by, keep=("sex", "age", "birthplace", "type"), missing=np.nan, **options
    )
    kept = flows.notnull() & ((flows["origin"] != flows["destination"]) | (flows > 0))
    return _rows(flows, kept), flows.attrs["notes"]


def _stocks(path: FilePath, options: ReadOptions) -> tuple[pd.DataFrame, list[str]]:
    stocks = read_stocks(path, **options).rename(birthplace="orig", residence="dest")
    if excess := -stocks.clip(max=0).sum().item():
        note = (
            f"{path}: kept the sexes' own figures where they exceed their total, by {excess:,.0f}."
        )
        stocks.attrs["notes"] = [*stocks.attrs["notes"], note]
    return _rows(stocks, stocks > 0), stocks.attrs["notes"]


def _ages(path: FilePath, options: ReadOptions) -> tuple[pd.DataFrame, list[str], str]:
    profiles = read_ages(path, **options)
    measure = "migrants" if "migrants" in profiles else "rate"
    frame = _rows(profiles[measure]).drop(columns="schedule")
    if "population" in profiles:
        frame["population"] = _rows(profiles["population"], profiles[measure].notnull())["value"]
    labels = [name for name in frame if name not in ("value", "age", "width", "population")]
    places = [name for name in labels if role_of(name) in PLACES]
    usual = dict.fromkeys(places, "region") if len(places) == 1 else {}
    for name in [name for name in labels if role_of(name) == "sex"][:1]:
        frame[name] = frame[name].map(lambda sex: parse_sex(sex) or sex)
        usual[name] = "sex"
    return frame.rename(columns=usual), profiles.attrs["notes"], measure


def _by_age(
    files: Sequence[tuple[FilePath, ReadOptions]], name: str
) -> tuple[pd.DataFrame, list[str]]:
    coded: ReadOptions = {"countries": True}
    files = [(path, coded | options) for path, options in files]
    try:
        table = read_by_age_files(files, name)
    except InputError as error:
        if (
            name != "population"
            or len(files) > 1
            or not re.search("no column for age|no rows left", str(error))
        ):
            raise
        table = read_populations(files[0][0], files[0][1], by_sex=True)
    if "sex" in table.dims and {"both", *SEXES} <= set(table["sex"].to_numpy()):
        is_split = table.sel(sex=list(SEXES)).notnull().all("sex")
        table = table.where(~is_split | (table["sex"] != "both"))
    frame = _rows(table)
    if "age" in frame:
        frame["age_width"] = frame["age"].map(table.attrs["widths"])
        if "year" in frame and np.isinf(frame["age_width"]).any():
            is_top = frame["age"] == frame.groupby("year")["age"].transform("max")
            frame.loc[is_top, "age_width"] = np.inf
    return frame, table.attrs["notes"]


def _read(kind: str, files: Sequence[tuple[FilePath, ReadOptions]], by: Sequence[str]) -> Tidy:
    (path, options), measure = files[0], "persons"
    if kind in ("population", "mortality", "fertility", "survival"):
        frame, notes = _by_age(files, "death_rate" if kind == "mortality" else kind)
        measure = {
            "mortality": "deaths a person-year",
            "fertility": "births a woman-year",
            "survival": "shares that survive",
        }.get(kind, measure)
    elif len(files) > 1:
        raise InputError("Several files are joined only as a population or as rates by age.")
    elif kind == "ages":
        frame, notes, measure = _ages(path, options)
        measure = "migrants" if measure == "migrants" else "rates of migration"
    elif kind == "reports":
        reports = read_reports(path, **options)
        frame, notes = reports.rename(columns={"flow": "value"}), reports.attrs["notes"]
    else:
        frame, notes = _flows(path, options, by) if kind == "flows" else _stocks(path, options)
    frame = frame.rename(columns=_USUAL)
    if frame.empty:
        raise InputError(f"{path} has no figures.")
    if "sex" in frame:
        sexes = set(frame["sex"])
        frame = frame.drop(columns="sex") if sexes == {"both"} else frame
    last = [name for name in _LAST if name in frame]
    others = [str(name) for name in frame if name not in (*_ORDER, "value", *last)]
    dims = [name for name in _ORDER if name in frame] + others
    return Tidy(
        kind,
        frame[[*dims, "value", *last]],
        dims,
        measure,
        measure in ("persons", "migrants"),
        notes,
    )


def _likely_kinds(path: FilePath, options: ReadOptions) -> list[str]:
    top = top_of(path, options, rows=8).to_numpy().ravel().tolist()
    text = re.sub(r"[_.]", " ", fold(" ".join([Path(path).name, *top])))
    hinted = [kind for kind, words in _HINTS.items() if re.search(words, text)]
    if "ages" in hinted:
        return [*hinted[:-1], "flows", "ages"]
    return [*hinted, "flows", "population"] if not hinted or hinted == ["stocks"] else hinted


def read_tidy(
    files: Sequence[tuple[FilePath, ReadOptions]], kind: str | None, by: Sequence[str] = ()
) -> Tidy:
    """The files as tidy rows. Without a `kind`, it is the first likely one that they can be."""
    attempts: list[Callable[[], Tidy]] = [
        lambda own=own: _read(own, files, by)
        for own in ([kind] if kind else _likely_kinds(*files[0]))
    ]
    try:
        return attempts[0]()
    except InputError:
        for attempt in attempts[1:]:
            with contextlib.suppress(InputError):
                return attempt()
        raise


def top_of(path: FilePath, options: ReadOptions, rows: int, columns: int = 12) -> pd.DataFrame:
    """The first cells of a file, by their row and column numbers. Empty rows are left out.

    Of a workbook it is the sheet that the options name, or else the fullest.
    """
    file = File(path, options)
    grid = max(map(file.grid, file.wanted_sheets()), key=lambda grid: int(grid.filled.sum()))
    used = np.flatnonzero(grid.filled[:1000].any(axis=1))[:rows].tolist()
    cells = [grid.row(row)[:columns] for row in used]
    frame = pd.DataFrame(cells, [row + 1 for row in used], range(1, min(grid.width, columns) + 1))
    frame.attrs = {"source": grid.source, "shape": (grid.height, grid.width)}
    return frame
