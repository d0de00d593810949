"""Which files of a folder an earlier run of a command wrote, and nobody has changed since.

The folder's record says so. Releases that wrote no record are known by their tables' columns.
"""

import contextlib
import csv
import gzip
import statistics
import zlib
from pathlib import Path

from .._errors import InputError
from ._destinations import RECORD
from ._record import is_unchanged, read_record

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
        "accounts.csv": "year0 region emigrants immigrants person_years capped",
        "what_if.csv": "region kind working_age_change",
        "what_if_moves.csv": "region kind turned_away_what_if",
        "what_if_flows.csv": "baseline what_if change turned_away",
        "what_if_population.csv": "baseline what_if change",
        "what_if_stocks.csv": "year orig dest stock",
        "sensitivities.csv": "parameter derivative elasticity",
        "indicator_quantiles.csv": "quantile year region",
        "account_quantiles.csv": "quantile year0 region",
        "what_if_quantiles.csv": "quantile year region working_age_change",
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
    "demo": {"abel_2012_table_7.csv": "orig dest", "willekens_2008_table_6_1c.csv": "orig dest"},
}
# A user's data may well have the names and the columns of these. They count as a run's only beside
# its other tables, and with no columns but the ones that they must have and may have.
_BOUNDS = "flow_lower flow_upper rejected rejected_lower rejected_upper"
_LIKE_DATA = {
    "project": {
        "population.csv": ("year region sex age population", "scenario"),
        "flows.csv": ("year0 orig dest flow", "scenario year1 outward returning onward"),
        "stocks.csv": ("year orig dest sex stock", "scenario"),
        "flows_by_age.csv.gz": ("year0 orig dest sex age flow", "scenario year1"),
    },
    "simulate": {"flows.csv": ("orig dest flow", f"year0 year1 skill sample_share {_BOUNDS}")},
}
_OF_THE_DEMO = ("demo.png", "synthetic_*.csv", "six_regions_*.csv")
_TOGETHER = 600  # seconds within which a run's files were written, or copied


def _columns(path: Path) -> set[str]:
    opener = gzip.open if path.suffix == ".gz" else open
    unreadable = (OSError, ValueError, EOFError, csv.Error, zlib.error)
    if path.is_file() and not path.is_symlink():
        with contextlib.suppress(*unreadable), opener(path, "rt", encoding="utf-8") as file:
            return set(next(csv.reader([file.readline(100_000)]), ()))
    return set()


def _by_columns(folder: Path, command: str) -> set[str]:
    tables = _TABLES[command].items()
    return {name for name, needed in tables if set(needed.split()) <= _columns(folder / name)}


def _like_data(folder: Path, command: str) -> set[str]:
    return {
        name
        for name, (needed, optional) in _LIKE_DATA.get(command, {}).items()
        if set(needed.split()) <= _columns(folder / name) <= {*needed.split(), *optional.split()}
    }


def _unrecorded(folder: Path, command: str, recorded: set[str]) -> set[str]:
    """The tables of a release that wrote no record."""
    certain = _by_columns(folder, command) - recorded
    if not certain:
        return set()
    likely = _like_data(folder, command) - recorded
    if "foreign_born" not in _columns(folder / "indicators.csv"):
        likely.discard("stocks.csv")
    if command == "demo":
        likely = {path.name for name in _OF_THE_DEMO for path in folder.glob(name)} - recorded
    times = {name: (folder / name).lstat().st_mtime for name in certain | likely}
    then = statistics.median_high(times[name] for name in certain)
    unedited = {name for name in certain if times[name] <= then + _TOGETHER}
    return unedited | {name for name in likely if abs(times[name] - then) <= _TOGETHER}


def earlier_results(folder: Path, command: str) -> tuple[set[str], set[str]]:
    """The names of the command's own files in a folder, and of others that look like results."""
    try:
        record = read_record(folder / RECORD)
    except (InputError, OSError):
        record = {"command": None, "outputs": []}
    # A record may be anybody's, so it has no say over files outside its folder.
    present = {path.name for path in folder.iterdir()} if folder.is_dir() else set()
    listed = {file["path"]: file for file in record["outputs"] if file["path"] in present}
    listed = {name: file for name, file in listed.items() if not file.get("named")}
    own = _unrecorded(folder, command, set(listed))
    if record["command"] == command:
        own |= {name for name, file in listed.items() if is_unchanged(folder / name, file)}
        own.add(RECORD)
    similar = set(listed).union(*(_by_columns(folder, writer) for writer in _TABLES))
    return own, (similar | _like_data(folder, "project")) - own
