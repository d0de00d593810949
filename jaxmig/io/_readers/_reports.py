"""Flows as statistical offices report them, each with its reporter."""

from typing import Unpack

import numpy as np
import pandas as pd

from ..._axes import PAIR, SPLITS
from ..._errors import InputError
from .._grid._cells import Grid
from .._grid._file import File
from .._layout._headings import heading_key
from .._layout._pairs import add_up, interpret, pair_records
from .._layout._records import Records
from .._layout._reporters import is_reporter
from .._layout._sheets import titled_period
from .._options import FilePath, ReadOptions

_REPORTERS = ("reporter", "reported_by", "reporting_country")


def _periods(records: Records, grid: Grid) -> dict[str, object]:
    """When each entry starts and ends. A column `year0` alone does not say when it ends."""
    if "year" not in records.keys:
        period = titled_period(grid, int(records.rows.min()))
        if period is None:
            raise InputError(f"{grid.source} has no years. Reports need a column year.")
        return {"year0": period[0], "year1": period[1] or period[0] + 1}
    key = records.keys["year"]
    starts = np.array(key.names, int)[key.codes]
    if not records.ends and heading_key(key.heading) == "year0":
        return {"year0": starts}
    ends = np.array([records.ends.get(year, year + 1) for year in key.names], int)
    return {"year0": starts, "year1": ends[key.codes]}


def read_reports(path: FilePath, **options: Unpack[ReadOptions]) -> pd.DataFrame:
    """Reported flows as rows of `year0`, `year1`, `origin`, `destination`, `flow` and `reporter`.

    The file is read as by `read_flows`, but a pair that is absent or has no figure is no report,
    and a pair may be there once for each reporter. `reporter` is there if the file has such a
    column, or is laid out by reporter and partner, as Eurostat's are. A single sex, age,
    birthplace or type of move comes as a further column. A figure that lacks a sex or another
    part is left out, with a note; one with at least half of a year's months is scaled up.
    """

    def parse(grid: Grid) -> pd.DataFrame:
        records = pair_records(grid, options, ("value",), wanted=_REPORTERS)
        records.require_counts()
        headed = [dim for dim in PAIR if is_reporter([records.keys[dim].heading])]
        interpret(records, options, countries=True, square=True)
        add_up(records, options, ["year", *_REPORTERS], partial="scale")
        places = {dim: records.keys[dim].labels() for dim in PAIR}
        frame = pd.DataFrame(_periods(records, grid) | places)
        frame["flow"] = next(iter(records.values.values()))
        if named := [dim for dim in _REPORTERS if dim in records.keys]:
            frame["reporter"] = records.keys[named[0]].labels()
        elif len(headed) == 1:
            frame["reporter"] = frame[headed[0]]
            heading = records.keys[headed[0]].heading
            grid.note(f"assumed that the reporter is {heading}, the {headed[0]}.")
        frame = frame.assign(**{dim: records.facts[dim] for dim in SPLITS if dim in records.facts})
        frame = frame.dropna(subset="flow").reset_index(drop=True)
        frame.attrs = {"notes": list(grid.notes), "source": str(path)}
        return frame

    def join(sheets: dict[str, pd.DataFrame]) -> pd.DataFrame:
        whole = pd.concat(sheets.values(), ignore_index=True)
        notes = [note for frame in sheets.values() for note in frame.attrs["notes"]]
        whole.attrs = {"notes": notes, "source": str(path)}
        return whole

    return File(path, options, kind="reports").parse(parse, join)
