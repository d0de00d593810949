"""A projection's main tables as the sheets of one workbook, for readers who do not code."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from ._arguments import typed_words
from ._briefing import place_names
from ._notes import all_notes
from ._record import Call, files_read, fingerprint, relative, software, stored_options
from ._screen import command_line

_BOTH = "Each has three columns: without the policy, with it (_what_if), and the _change."
_RANGE = "The rows of quantile 0.1 and 0.9 bound an 80% interval."
_SHEETS = {
    "what_if": f"What the policy does to each place's population, by year. {_BOTH}",
    "what_if_moves": f"Each place's moves and refusals in the step from year0. {_BOTH}",
    "policy": "The admissions in each whole step that meet the targets, beside the baseline's.",
    "targets": "Each target, the value reached, and its price: the admissions for one unit more.",
    "indicators": "Each place's population by year, without any what-if or target. working_age is "
    "ages 15 to 64, and support_ratio is their number for each person of 65 or more.",
    "accounts": "Each place's births, deaths and moves in the whole step from year0, without any "
    "what-if or target.",
    "what_if_means": "The counts of what_if, on average over the replicates.",
    "what_if_quantiles": f"The counts of what_if over the replicates. {_RANGE}",
    "indicator_quantiles": f"The indicators over the replicates, with any policy. {_RANGE}",
    "account_quantiles": f"The moves over the replicates, with any policy. {_RANGE}",
    "ages": "Each place's population by sex and age in the first and the last year, without any "
    "what-if or target. age is the start of the age group.",
    "birthplaces": "The largest groups of foreign-born in each place, by birthplace (orig), in the "
    "first and the last year, without any what-if or target.",
    "sensitivities": "The parameters to which the outcome responds most, and by how much.",
}
_PLACES = ("region", "orig", "dest", "birthplace", "residence")
_GROUPS, _PARAMETERS = 10, 1000


def _ends(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.loc[frame["year"].isin([frame["year"].min(), frame["year"].max()])]


def _shortened(frames: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """The frames, with a part in place of each that is too long to leaf through."""
    found = dict(frames, ages=_ends(frames["population"]))
    if "stocks" in frames:
        stocks = _ends(frames["stocks"])
        keys = [key for key in ("scenario", "dest", "year") if key in stocks]
        groups = stocks.groupby([*keys, "orig"])["stock"].sum().reset_index()
        groups = groups.sort_values([*keys, "stock"], ascending=[True] * len(keys) + [False])
        found["birthplaces"] = groups.groupby(keys).head(_GROUPS)
    if "sensitivities" in frames:
        found["sensitivities"] = frames["sensitivities"].head(_PARAMETERS)
    return {name: found[name].reset_index(drop=True) for name in _SHEETS if name in found}


def _with_names(frame: pd.DataFrame, names: Mapping[str, str]) -> pd.DataFrame:
    frame = frame.copy()
    for column in (column for column in _PLACES if column in frame):
        named = frame[column].map(lambda code: names.get(str(code), code))
        frame.insert(list(frame).index(column) + 1, f"{column}_name", named)
    return frame


def main_sheets(
    frames: Mapping[str, Any], call: Call, inputs: list[Path], folder: Path
) -> dict[str, pd.DataFrame]:
    """The sheets by name. The first says what the others are, and how they were made."""
    names = place_names(frames["indicators"]["region"].unique())
    sheets = {name: _with_names(frame, names) for name, frame in _shortened(frames).items()}
    words = typed_words(call.command, stored_options(call, inputs, folder))
    rows = [(name, _SHEETS[name]) for name in sheets]
    rows.append(("Units", "Counts are persons. Shares are fractions of 1."))
    rows.append(("Command", command_line(words)))
    rows.append(("Software", ", ".join(map(" ".join, software().items()))))
    for path in files_read(inputs):
        rows.append(("Input", f"{relative(path, folder)} (SHA-256 {fingerprint(path)['sha256']})"))
    rows += [(note["kind"].title(), note["text"]) for note in all_notes()]
    return {"About": pd.DataFrame(rows, columns=["Sheet or item", "What it is"])} | sheets
