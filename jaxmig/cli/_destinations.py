"""Where a command is to write, checked before it does any work."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .._errors import InputError

# The options that name a table to write, besides --out.
_TABLES = {
    "fit": ("adjustments",),
    "flows": ("net",),
    "fuse": ("factors", "scores"),
    "gravity": ("fitted",),
    "residual": ("totals",),
    "schedule": ("fitted", "summary"),
    "simulate": ("persons", "episodes", "biograph"),
}
_ENDINGS = {
    ("schedule", "save"): (".json", ""),
    ("schedule", "save_draws"): (".nc",),
    ("report", "out"): (".html", ".htm"),
}
# The commands whose --out is a folder of results, and tables that they always write there.
FOLDERS = {
    "demo": "",
    "project": "population flows events indicators accounts stocks",
    "quota": "regions flows shadow_prices",
    "simulate": "flows",
}
RECORD = "run.json"


def flag(option: str) -> str:
    return "--" + option.replace("_", "-")


def is_output(command: str, option: str) -> bool:
    """Whether an option says where to write."""
    return option in ("out", "plot", *_TABLES.get(command, ())) or (command, option) in _ENDINGS


def is_workbook(out: Path) -> bool:
    return out.suffix.lower() == ".xlsx" and not out.is_dir()


def _inputs(command: str, options: Mapping[str, Any]) -> list[Path]:
    found = []
    for name, given in options.items():
        for value in given if isinstance(given, list) else [given]:
            is_file = isinstance(value, Path) or (isinstance(value, str) and os.path.isfile(value))
            if is_file and not is_output(command, name):
                found.append(Path(value))
    return found


def check_folder(out: Path, inputs: list[Path], tables: str = "") -> None:
    """Refuse a folder in which the record and these tables could not be written."""
    from .. import io

    like_a_file = str(out) == "-" or (out.suffix and out.suffix.lower() in io.TABLE_ENDINGS)
    if not out.expanduser().is_dir() and (like_a_file or out.expanduser().exists()):
        raise InputError(f"--out takes a folder of tables. {out} is a file, not a folder.")
    io.check_outputs(out / RECORD, *(out / f"{name}.csv" for name in tables.split()), inputs=inputs)


def check_destinations(command: str, options: Mapping[str, Any]) -> None:
    """Refuse every output that could not be written at the end."""
    named = {name: path for name, path in options.items() if path and is_output(command, name)}
    if not named or command in ("demo", "fetch", "rerun"):  # these see to their folders
        return
    from .. import io

    inputs, taken = _inputs(command, options), {}
    if command in FOLDERS and "out" in named:
        out = named["out"]
        if command != "project" or not is_workbook(out):
            check_folder(named.pop("out"), inputs, FOLDERS[command])
            names = [RECORD, *(f"{table}.csv" for table in FOLDERS[command].split())]
            paths = [out, *(out / name for name in names)]
            taken = {path.expanduser().resolve(): "out" for path in paths}
        elif options.get("by_age"):
            raise InputError("--by-age is too large for a workbook. Give --out a folder.")
    for name, path in named.items():
        if name == "plot":
            from ..plot import file_format

            file_format(path)
            io.check_outputs(path, inputs=inputs)
        elif str(path) == "-":
            if (command, name) in _ENDINGS:
                raise InputError(f"{flag(name)} takes the name of a file, and not -.")
            continue
        else:
            endings = _ENDINGS.get((command, name), io.TABLE_ENDINGS)
            io.check_outputs(path, inputs=inputs, endings=endings)
        other = taken.setdefault(path.expanduser().resolve(), name)
        if other != name:
            raise InputError(
                f"Two results are both named {path}, by {flag(other)} and {flag(name)}. Give each "
                "its own name."
            )
