"""Keeps an earlier run's tables from passing for this run's, in a folder of results."""

import contextlib
import csv
import gzip
import zlib
from pathlib import Path
from typing import TYPE_CHECKING

from .._notes import to_check

if TYPE_CHECKING:
    from ..io import Outputs

# Each command's tables, with columns that tell them from somebody's own file of the same name.
_QUOTAS = "rank quota admitted rejected unfilled shadow_price"
_TABLES = {
    "quota": {
        "regions.csv": "want_to_leave kept_home",
        "flows.csv": "flow applications rejected recruitment",
        "shadow_prices.csv": _QUOTAS,
        "what_if_regions.csv": "arrivals_before arrivals_after stayers_change",
        "what_if_flows.csv": "before after change level substitution",
        "what_if_shadow_prices.csv": _QUOTAS,
    },
    "project": {
        "events.csv": "deaths emigrants immigrants person_years",
        "indicators.csv": "region support_ratio median_age",
        "accounts.csv": "year0 region emigrants immigrants",
        "stocks.csv": "year orig dest sex stock",
        "what_if.csv": "region kind working_age_change",
        "what_if_moves.csv": "region kind turned_away_what_if",
        "what_if_flows.csv": "baseline what_if change turned_away",
        "what_if_population.csv": "baseline what_if change",
        "what_if_stocks.csv": "year orig dest stock",
        "sensitivities.csv": "parameter derivative elasticity",
        "indicator_quantiles.csv": "quantile year region",
        "account_quantiles.csv": "quantile year0 region",
        "what_if_quantiles.csv": "quantile year region working_age_change",
        "flows_by_age.csv.gz": "year0 orig dest sex age flow",
    },
    "simulate": {
        "regions.csv": "arrivals departures turned_away population",
        "totals.csv": "movers rejected",
        "ages.csv": "age moves first_moves",
        "occupancy.csv": "age residence persons",
        "paths.csv": "path persons share cumulative",
        "deaths.csv": "age residence deaths person_years",
        "effect.csv": "region arrivals_before arrivals_change departures_change",
    },
}
# A user's data may well have the name and the columns of these.
_LIKE_DATA = ("stocks.csv", "flows_by_age.csv.gz")


def _has_columns(path: Path, columns: str) -> bool:
    if not path.is_file() or path.is_symlink():
        return False
    opener = gzip.open if path.suffix == ".gz" else open
    unreadable = (OSError, ValueError, EOFError, csv.Error, zlib.error)
    with contextlib.suppress(*unreadable), opener(path, "rt", encoding="utf-8") as file:
        return set(columns.split()) <= set(next(csv.reader([file.readline(100_000)]), ()))
    return False


def clear_old_results(files: "Outputs", folder: Path | None, command: str) -> list[str]:
    """Have `files` remove the command's tables that it has not written anew. Returns the notes.

    A table of another command's, or one that could be the user's own, is only pointed out.
    """
    removed, left = [], []
    for writer, tables in _TABLES.items() if folder else ():
        for name, columns in tables.items():
            path = Path(folder or "", name).expanduser()
            if files.uses(path) or not _has_columns(path, columns):
                continue
            if writer == command and name not in _LIKE_DATA:
                files.remove(path)
                removed.append(name)
            else:
                left.append(name)
    notes = []
    if removed:
        notes.append(f"Removed an earlier run's results from {folder}: {', '.join(removed)}.")
    if left:
        notes.append(
            to_check(
                f"These files in {folder} are not from this run: {', '.join(left)}. Move them, or "
                "choose another --out, if they could be taken for its results."
            )
        )
    return notes
