"""Which files of a folder belong to World Population Prospects, and what each holds."""

import gzip
import re
import zipfile
import zlib
from pathlib import Path

R_TABLES = {
    "pop": "population",
    "mx": "death_rate",
    "tfr": "tfr",
    "percentasfr": "fertility_share",
    "sexratio": "sex_ratio",
    "migration": "net_migration",
}
_R_NAME = re.compile(
    r"(?:(pop|mx)([fm])|(tfr|percentasfr|sexratio|migration))(projmed)?\.(txt|tsv|csv)(\.gz)?"
)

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


def r_table(path: Path) -> tuple[str, str | None] | None:
    """The variable and the sex of a table of the R packages, from the file's name."""
    found = _R_NAME.fullmatch(path.name.lower())
    if not found:
        return None
    return R_TABLES[found[1] or found[3]], {"f": "female", "m": "male"}.get(found[2])


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        start = file.read(4096)
    if start.startswith(b"\x1f\x8b"):
        with gzip.open(path) as file:
            return file.read(4096)
    if start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive, archive.open(archive.namelist()[0]) as file:
            return file.read(4096)
    return start


def un_columns(path: Path) -> dict[str, tuple[str, str | None, float]]:
    """The columns that are of use in one of the UN's CSV files, which all have LocID and Time."""
    try:
        lines = _start(path).replace(b"\0", b"").decode("latin-1").lower().splitlines()
    except (OSError, EOFError, IndexError, RuntimeError, zlib.error, zipfile.BadZipFile):
        return {}
    for line in lines:
        if {"locid", "time"} <= (words := set(re.findall("[a-z0-9]+", line))):
            known = UN_BY_AGE if words & {"agegrp", "agegrpstart"} else UN_TOTALS
            return {heading: meaning for heading, meaning in known.items() if heading in words}
    return {}


def wpp_files(folder: Path) -> list[Path]:
    """The files of a folder that belong to World Population Prospects."""
    files = (path for path in folder.iterdir() if path.is_file() and path.name[0] != ".")
    return sorted(p for p in files if r_table(p) or p.stem == "UNlocations" or un_columns(p))
