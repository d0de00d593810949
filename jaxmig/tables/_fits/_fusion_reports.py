"""Reports of any years and from any end, as one figure for each source, period and corridor."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..._axes import PAIR, SPLITS
from ..._errors import InputError, listed
from ..._notes import to_check
from ...io import fold, is_total, parse_sex
from .._core import Labelled, Merges, as_array, key_columns, match, sized

ENDS = PAIR[::-1]
_WORDS = {"destination": ENDS[0], "receiver": ENDS[0], "origin": ENDS[1], "sender": ENDS[1]}
_THIRD_PARTIES = 3
_CELL = ["source", "year", *PAIR]


class Reports(NamedTuple):
    sources: list[str]  # "destination", "origin", or the name of a third party
    counts: np.ndarray  # [source, period, origin, destination], and NaN where there is none
    coverage: np.ndarray


def _rows(name: str, value: Labelled) -> pd.DataFrame:
    """Any labelled reports as a tidy frame, with the library's names for its columns."""
    if not isinstance(value, pd.DataFrame):
        if not isinstance(value, pd.Series | xr.DataArray):
            value = as_array("reports", value, PAIR, optional=...)
        if isinstance(value, xr.DataArray):
            value = value.drop_vars("converged", errors="ignore").to_dataframe("flow")
        else:
            value = value.to_frame("flow")
    needed = ["year0", "flow", *PAIR]
    frame, keys = key_columns(value, [*needed, "year1", "sex", "age"])
    # A column "year" is of single years, whereas "year0" alone does not say when a period ends.
    yearly = "year0" not in frame
    frame = frame.rename(columns=keys)
    if lacking := [column for column in needed if column not in frame]:
        raise InputError(f"{name} has no {listed(lacking)}. It has {listed(frame.columns)}.")
    frame = frame.dropna(subset="flow")
    for column in {"flow", "year0", "year1"} & set(frame.columns):
        if not pd.api.types.is_numeric_dtype(frame[column]):
            raise InputError(f"The column {column} of {name} must hold numbers.")
    wrong = ~((frame["flow"] >= 0) & (frame["flow"] < np.inf))
    wrong |= frame[["year0", *PAIR]].isna().any(axis=1)
    if wrong.any():
        row = frame[wrong].iloc[0]
        raise InputError(
            f"{name} has {row['flow']:,.10g} from {row['origin']} to {row['destination']} in "
            f"{row['year0']}. Each report needs its labels, and a finite flow of zero or more."
        )
    return frame.assign(year1=frame["year0"] + 1) if yearly and "year1" not in frame else frame


def as_frames(reports: Labelled | Sequence[Labelled]) -> dict[str, pd.DataFrame]:
    """Each table of reports as rows, under the name by which messages call it."""
    tables: list[Any] = list(reports) if isinstance(reports, list | tuple) else [reports]
    if not tables:
        raise InputError("Give at least one table of `reports`.")
    frames = {}
    for number, table in enumerate(tables, 1):
        name = getattr(table, "attrs", {}).get("source", "`reports`")
        name += f" (table {number})" * (name in frames or (name == "`reports`" and len(tables) > 1))
        frames[name] = _rows(name, table)
    return frames


def sex_of(frames: Mapping[str, pd.DataFrame]) -> str | None:
    """The one sex that all reports are of, if any. Reports of any other part are refused."""
    sexes = {}
    for name, frame in frames.items():
        sexes[name] = None
        for dim in (dim for dim in SPLITS if dim in frame):
            levels = [(dim == "sex" and parse_sex(x)) or x for x in frame[dim].unique()]
            if len(levels) > 1:
                raise InputError(f"{name} is by {dim}. Add it up over that, or select one sex.")
            if any(level != "both" and not is_total(level) for level in levels):
                if dim != "sex":
                    raise InputError(
                        f"{name} has only the moves of the {dim} {levels[0]}, but the stocks "
                        "count everybody."
                    )
                sexes[name] = levels[0]
    if len(set(sexes.values())) > 1:
        told = listed(f"{name} ({sex or 'both'})" for name, sex in sexes.items())
        raise InputError(f"The reports are of different sexes: {told}. Fuse one sex at a time.")
    return next(iter(sexes.values()))


def _by_year(name: str, frame: pd.DataFrame, periods: Mapping[int, int], notes: list[str]) -> Any:
    """A row for each year. A report of several years is shared evenly among them."""
    if "year1" not in frame:
        whole = frame["year0"].isin(list(periods)).all()
        frame = frame.assign(year1=frame["year0"].map(periods) if whole else frame["year0"] + 1)
        kind = "the stocks' whole periods" if whole else "single years"
        note = f"Took the flows of {name} as those of {kind}. If not, give them a column year1."
        notes.append(to_check(note))
    length = (frame["year1"] - frame["year0"]).to_numpy()
    if not ((length >= 1) & (length <= 100) & (length % 1 == 0)).all():
        raise InputError(f"Every report of {name} must cover from 1 to 100 whole years.")
    rows = frame.assign(flow=frame["flow"] / length).reset_index(drop=True)
    rows = rows.loc[rows.index.repeat(length.astype(int))]
    return rows.assign(year=rows["year0"] + rows.groupby(level=0).cumcount())


def _positions(labels: pd.Series, places: Sequence[Any]) -> np.ndarray:
    codes, names = pd.factorize(labels)
    found = [-1 if i is None else i for i in match(list(names), places)]
    return np.array([*found, -1])[codes]


def _sources(name: str, frame: pd.DataFrame, assumed: str, notes: list[str]) -> np.ndarray:
    """For each report, the end that made it, or the name of a third party."""
    told = frame["reporter"] if "reporter" in frame else pd.Series(None, frame.index, object)
    if (unnamed := told.isna()).any():
        who = f"the {_WORDS[fold(assumed)]}" if fold(assumed) in _WORDS else assumed
        some = "" if unnamed.all() else f" for {unnamed.sum():,} flows"
        notes.append(
            to_check(
                f"{name} names no reporter{some}, so {who} was assumed to be the reporter. If that "
                "is wrong, give it a column reporter."
            )
        )
    told = told.astype(object).fillna(assumed)
    places = pd.unique(frame[list(PAIR)].to_numpy().ravel()).tolist()
    reporter = _positions(told, places)
    ends = [(reporter >= 0) & (reporter == _positions(frame[end], places)) for end in ENDS]
    words = told.map({word: _WORDS.get(fold(word), str(word)) for word in told.unique()})
    return np.select(ends, ENDS, words.to_numpy(object))


def _merged(rows: pd.DataFrame, merge: Merges, notes: list[str]) -> pd.DataFrame:
    """With merged places added into their targets, where the target's own flow is reported."""
    for source, target in merge.items():
        for side in PAIR:
            at = _positions(rows[side], [source, target])
            if not (at == 0).any():
                continue
            renamed = rows.assign(**{side: rows[side].where(at < 0, target)}, whole=at != 0)
            rows = renamed.groupby(_CELL, as_index=False, sort=False)[["flow", "whole"]].sum()
            if lone := int((rows["whole"] == 0).sum()):
                notes.append(
                    f"Left out {lone:,} yearly reports with the {side} {source}, since there are "
                    f"none for {target} to add them to."
                )
            rows = rows[rows.pop("whole") > 0]
    return rows


def _once(rows: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """One figure for each source, year and corridor."""
    cells = rows.groupby(_CELL, as_index=False)["flow"].agg(["mean", "size", "min", "max"])
    if twice := int((cells["size"] > 1).sum()):
        apart = int((cells["max"] > 1.1 * cells["min"] + 10).sum())
        advice = f" {apart:,} of them differ by over a tenth: name each table's own reporter."
        note = f"Took the mean where one reporter has a corridor and year twice ({twice:,} times)."
        notes.append(to_check(note + advice) if apart else note)
    return cells.rename(columns={"mean": "flow"})


def by_period(
    frames: Mapping[str, pd.DataFrame],
    assumed: Sequence[str],
    periods: Mapping[int, int],
    places: Sequence[Any],
    merge: Merges,
    notes: list[str],
) -> Reports:
    """A period's figure is its length times the mean of its reported years."""
    tables = []
    for (name, frame), reporter in zip(frames.items(), assumed, strict=True):
        frame = frame.assign(source=_sources(name, frame, reporter, notes))
        rows = _by_year(name, frame, periods, notes)[[*_CELL, "flow"]]
        if rows.duplicated(_CELL).any():
            rows = _once(rows, notes)[[*_CELL, "flow"]]
        tables.append(_merged(rows, merge, notes))
    rows = pd.concat(tables, ignore_index=True)
    starts, stops = np.array(list(periods.items())).T
    inside = (rows["year"] >= starts[0]) & (rows["year"] < stops[-1])
    if not inside.all():
        years = listed(sorted(rows["year"][~inside].astype(int).unique()), 12)
        notes.append(f"Left out the reports of {years}: the stocks span {starts[0]}-{stops[-1]}.")
    rows = rows[inside]
    at = {side: _positions(rows[side], places) for side in PAIR}
    strangers = pd.concat(rows[at[s] < 0].set_index(s)["flow"] for s in PAIR).groupby(level=0).sum()
    if len(strangers):
        largest = strangers.nlargest(8)
        more = f" and {len(strangers) - 8} more" * (len(strangers) > 8)
        named = sized(list(largest.index), largest.to_numpy())
        notes.append(f"Left out the reported moves of places without stocks: {named}{more}.")
    rows = rows.assign(**at)
    rows = rows[(rows[list(PAIR)] >= 0).all(axis=1) & (rows["origin"] != rows["destination"])]
    if rows.empty:
        raise InputError(
            f"No report is of a move between two places of the stocks ({listed(places, 4)}) from "
            f"{starts[0]} to {stops[-1] - 1}."
        )
    rows = _once(rows, notes)
    sizes = rows["source"].value_counts()
    others = [str(source) for source in sizes.index if source not in ENDS]
    if len(others) > _THIRD_PARTIES:
        raise InputError(
            f"The reporters {listed(others)} are neither the origin nor the destination of what "
            f"they report. There may be at most {_THIRD_PARTIES} such third parties."
        )
    sources = [*(end for end in ENDS if end in sizes), *others]
    period = np.searchsorted(starts, rows["year"], "right") - 1
    index = (rows["source"].map(sources.index), period, *(rows[side] for side in PAIR))
    total, years = np.zeros((2, len(sources), len(starts), len(places), len(places)))
    np.add.at(total, index, rows["flow"])
    np.add.at(years, index, 1)
    coverage = years / (stops - starts)[:, None, None]
    return Reports(sources, total / np.where(years > 0, coverage, np.nan), coverage)
