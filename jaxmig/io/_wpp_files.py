"""Which files of a folder belong to World Population Prospects."""

import gzip
import re
import zlib
from pathlib import Path

_R_TABLE = re.compile(
    r"(pop[FM](projMed)?|mx[FM]|tfr(projMed)?|percentASFR|sexRatio|migration|UNlocations)"
    r"\.(txt|tsv|csv)(\.gz)?",
    re.IGNORECASE,
)


def r_table(path: Path) -> str | None:
    """The name, in lower case, of the R package's table that a file holds."""
    found = _R_TABLE.fullmatch(path.name)
    return found[1].lower() if found else None


def is_un_csv(path: Path) -> bool:
    """Whether a file begins like the UN's CSV files, which all have LocID and Time."""
    try:
        with path.open("rb") as file:
            packed = file.read(2) == b"\x1f\x8b"
        with (gzip.open if packed else open)(path, "rb") as file:
            start = file.read(4096).replace(b"\0", b"").lower()
    except (OSError, EOFError, zlib.error):
        return False
    return b"locid" in start and b"time" in start


def wpp_files(folder: Path) -> list[Path]:
    """The files that `read_wpp` would read."""
    files = (path for path in folder.iterdir() if path.is_file() and path.name[0] != ".")
    return sorted(path for path in files if r_table(path) or is_un_csv(path))
