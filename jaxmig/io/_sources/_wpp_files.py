"""Which files of a folder belong to World Population Prospects, and which of them a job needs."""

import csv
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from .._grid._bytes import first_bytes, members
from .._layout._labels import parse_age, parse_period

Meaning = tuple[str, str | None, float]
"""A column's variable, its sex, and how many persons, or what rate, one unit stands for."""

# The UN's headings, in lower case: the variable, the sex, and the unit.
UN_TOTALS = {
    "popfemale": ("total_population", "female", 1000),
    "popmale": ("total_population", "male", 1000),
    "poptotal": ("total_population", "both", 1000),
    "tpopulationfemale1july": ("total_population", "female", 1000),
    "tpopulationmale1july": ("total_population", "male", 1000),
    "tpopulation1july": ("total_population", "both", 1000),
    "births": ("births", None, 1000),
    "deathsfemale": ("deaths", "female", 1000),
    "deathsmale": ("deaths", "male", 1000),
    "deaths": ("deaths", "both", 1000),
    "netmigrations": ("net_migration", None, 1000),
    "srb": ("sex_ratio", None, 1),
}
UN_BY_AGE = {
    "popfemale": ("population", "female", 1000),
    "popmale": ("population", "male", 1000),
    "asfr": ("fertility", None, 0.001),
    "mx": ("death_rate", None, 1),
}
# The R packages' wide tables by their names, and the columns of their long ones.
_R_COLUMNS = {
    "popf": ("population", "female", 1000),
    "popm": ("population", "male", 1000),
    "mxf": ("death_rate", "female", 1),
    "mxm": ("death_rate", "male", 1),
    "tfr": ("tfr", None, 1),
    "percentasfr": ("fertility_share", None, 1),
    "sexratio": ("sex_ratio", None, 1),
    "migration": ("net_migration", None, 1000),
    "births": ("births", None, 1000),
    "deaths": ("deaths", "both", 1000),
}
_R_LONG: dict[str, dict[str, Meaning]] = {
    "pop": {c: ("total_population", *_R_COLUMNS[c][1:]) for c in ("popf", "popm")},
    "popage": {c: _R_COLUMNS[c] for c in ("popf", "popm")},
    "mx": {c: _R_COLUMNS[c] for c in ("mxf", "mxm")},
    "misc": {c: _R_COLUMNS[c] for c in ("births", "deaths")},
    "tfr": {"tfr": _R_COLUMNS["tfr"]},
    "percentasfr": {"pasfr": _R_COLUMNS["percentasfr"]},
    "sexratio": {"srb": _R_COLUMNS["sexratio"]},
    "mig": {"mig": _R_COLUMNS["migration"]},
    "migration": {"mig": _R_COLUMNS["migration"]},
}
_WIDE_NAME = re.compile(rf"({'|'.join(_R_COLUMNS)})(projmed)?(1|5|55)?\.(txt|tsv|csv)(\.gz)?")
_LONG_NAME = re.compile(rf"({'|'.join(_R_LONG)})([15])dt\.(rda|rdata|rds)")
# These have the headings of the files that are wanted, over other figures.
_LOOKALIKE = re.compile(r"percentage|exposure|life_table.*_both", re.IGNORECASE)
BY_AGE = ("population", "death_rate", "fertility", "fertility_share")


@dataclass(frozen=True, eq=False)
class WppFile:
    """What a file holds, as far as its name and first rows say."""

    path: Path
    layout: str
    """Its kind: "un" for the UN's CSV files; "wide" and "long" for the R packages' tables."""
    columns: dict[str, Meaning]
    width: int
    """The years in a period, or between two populations."""
    age_step: int
    member: str | None = None
    """Its name within `path`, if that is an archive of several files."""

    @property
    def variables(self) -> set[str]:
        """The variables that it holds."""
        return {variable for variable, _, _ in self.columns.values()}

    def named(self, words: str) -> bool:
        """Whether the name holds these words. Only it tells, say, that the date is 1 January."""
        return words in f"{self.path.name} {self.member or ''}".lower()

    def corrects(self, other: "WppFile", variable: str) -> bool:
        """Whether this is a correction of the same figures, for the same periods and ages."""
        same_ages = variable not in BY_AGE or self.age_step == other.age_step
        same_dates = self.width == other.width and self.named("1jan") == other.named("1jan")
        return variable in self.variables and same_ages and same_dates


def _first_rows(path: Path, member: str | None) -> list[list[str]]:
    """The first rows in lower case, from the headings on."""
    lines = first_bytes(path, member).replace(b"\0", b"").decode("latin-1").lower().splitlines()
    start = next((i for i, line in enumerate(lines) if re.search("locid|country_code", line)), 0)
    lines = lines[start : start + 12]
    try:
        rows = list(csv.reader(lines, delimiter=max("\t;,|", key="".join(lines[:1]).count)))
    except csv.Error:
        return []
    return [[re.sub(r"[^ -~]|\"", "", cell).strip() for cell in row] for row in rows]


def _column(rows: list[list[str]], *headings: str) -> list[str]:
    at = next((rows[0].index(heading) for heading in headings if heading in rows[0]), None)
    return [] if at is None else [row[at] for row in rows[1:] if len(row) > at]


def _age_step(labels: Sequence[str]) -> int:
    ages = [int(age[0]) for age in map(parse_age, labels) if age]
    return 5 if any(later - age == 5 for age, later in pairwise(ages)) else 1


def describe(path: Path, member: str | None = None) -> WppFile | None:
    """What a file holds, or None if it is not one of World Population Prospects."""
    # Only the UN's own files are read from within an archive, so no other name is matched there.
    name = f"{path.name}/{member}".lower() if member else path.name.lower()
    if found := _LONG_NAME.fullmatch(name.replace("proj", "")):
        return WppFile(path, "long", _R_LONG[found[1]], int(found[2]), int(found[2]))
    rows = _first_rows(path, member) or [[]]
    if found := _WIDE_NAME.fullmatch(name):
        if found[1] in ("births", "deaths") and "country_code" not in rows[0]:
            return None
        periods = [period for period in map(parse_period, rows[0]) if period]
        spans = [end - start for start, end in periods if end]
        gaps = [later[0] - period[0] for period, later in pairwise(periods)]
        width = (spans or gaps or [5 if found[1].startswith("pop") or not periods else 1])[0]
        columns = {found[1]: _R_COLUMNS[found[1]]}
        return WppFile(path, "wide", columns, width, _age_step(_column(rows, "age")))
    if not {"locid", "time"} <= set(rows[0]) or _LOOKALIKE.search(name):
        return None
    ages = _column(rows, "agegrpstart", "agegrp")
    known = UN_BY_AGE if {"agegrp", "agegrpstart"} & set(rows[0]) else UN_TOTALS
    columns = {heading: meaning for heading, meaning in known.items() if heading in rows[0]}
    start, end = next(filter(None, map(parse_period, _column(rows, "time"))), (0, None))
    width = end - start if end else 1
    return WppFile(path, "un", columns, width, _age_step(ages), member) if columns else None


def inventory(path: Path) -> list[WppFile]:
    """The files of World Population Prospects at a path. The UN's corrections come first."""
    paths = sorted(path.iterdir()) if path.is_dir() else [path]
    paths = [file for file in paths if file.is_file() and file.name[:1] != "."]
    loose = {file.name.partition(".")[0] for file in paths}
    found = []
    for file in paths:
        inside = members(file)
        packed = [name for name in inside if Path(name).name.partition(".")[0] not in loose]
        found += [describe(file, name) for name in packed] if inside else [describe(file)]
    return sorted(filter(None, found), key=lambda file: not file.named("update"))


def wpp_files(folder: Path) -> list[Path]:
    """The files of a folder that belong to World Population Prospects."""
    return [*dict.fromkeys(file.path for file in inventory(folder)), *folder.glob("UNlocations.*")]


def period_width(files: Sequence[WppFile], variables: Collection[str], preferred: int) -> int:
    """The length of period in which most of these variables are to be had."""
    held: dict[int, set[str]] = {}
    for file in files:
        if shared := file.variables & set(variables):
            held.setdefault(file.width, set()).update(shared)
    for names in held.values():
        if {"tfr", "fertility_share"} <= names:
            names.add("fertility")
        names -= {"tfr", "fertility_share"}
    return max(held, key=lambda width: (len(held[width]), width == preferred), default=5)


def sources(files: Sequence[WppFile], variable: str, width: int, age_step: int) -> list[WppFile]:
    """The files to read a variable from: those whose periods and ages suit, where any do."""
    found = [file for file in files if variable in file.variables]
    if variable == "total_population":
        return found
    tests = [lambda f: f.width == width, lambda f: variable not in BY_AGE or f.age_step == age_step]
    if variable == "population":
        tests = [lambda f: not f.named("1jan"), *tests[::-1]]
    for test in tests:
        found = list(filter(test, found)) or found
    return found
