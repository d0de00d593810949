"""The command `jaxmig rerun`."""

import os
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from .._errors import InputError, JaxmigError, listed
from ._arguments import arguments_of, click_command
from ._common import DeviceOption, option
from ._destinations import FOLDERS, RECORD, check_folder, is_output, is_workbook
from ._notes import VerboseOption
from ._record import files_read, is_unchanged, read_record, relative, software
from ._screen import say

_TOLERANCE = 1e-6  # of a figure; the solvers stop well within it, on any processor
_NEGLIGIBLE = 1e-9  # of a column's largest figure: what rounding leaves of a zero
_OF_THE_MACHINE = ("device", "shard")
_PICTURES = (".png", ".svg", ".pdf", ".html")


def rerun(
    record: Annotated[
        Path, typer.Argument(metavar="RECORD", help="The run.json of a folder of results.")
    ],
    out: Annotated[Path, option("DIR", "A folder for the new results.")],
    device: DeviceOption = None,
    verbose: VerboseOption = False,
) -> None:
    """Repeat a run from its record, and say whether the results agree.

    The inputs are looked for where they were, as seen from the record's folder. The exit status is
    1 if the results differ by more than 1 part in a million.

    \b
    Example:
      jaxmig rerun results/run.json --out again
    """
    record, out = record.expanduser(), out.expanduser()
    if record.is_dir():
        record = record / RECORD
    earlier, folder = read_record(record), record.resolve().parent
    command = earlier["command"]
    if command not in FOLDERS:
        raise InputError(f"{record} asks for {command!r}. A record can start {listed(FOLDERS)}.")
    if is_workbook(out) or out.resolve() == folder:
        raise InputError(f"--out takes another folder than that of the record, not {out}.")
    check_folder(out, [])
    options = _options(earlier, folder, out) | {"verbose": verbose}
    if device:
        options["device"] = device
    words = arguments_of(command, options, strict=True)
    changed = _changed_inputs(earlier, folder, options)
    for path in changed:
        print(f"check: The input {path} is not as it was in the recorded run.", file=sys.stderr)

    runner = click_command(command)
    try:
        context = runner.make_context(command, words)
    except Exception as error:  # click's usage error, which typer does not export
        raise InputError(f"{record} has an option that cannot be used: {error}") from error
    with context:
        runner.invoke(context)

    from ..io import is_other_process

    if not is_other_process():
        _judge(earlier, folder, out, changed)


def _located(name: str, folder: Path) -> Path:
    # On Windows, merely looking for such a path would contact the machine that it names.
    if name.replace("\\", "/").startswith("//"):
        raise InputError(f"The record names {name}, on another machine. Copy the file here.")
    path = Path(os.path.normpath(folder / name))
    return Path(relative(path, Path.cwd())) if path.is_relative_to(Path.cwd()) else path


def _options(record: Mapping[str, Any], folder: Path, out: Path) -> dict[str, Any]:
    """The recorded options, with the inputs as seen from here and every output inside `out`."""

    def here(value: Any) -> Any:
        if isinstance(value, list):
            return [here(item) for item in value]
        if not isinstance(value, dict):
            return value
        path = _located(value["path"], folder)
        return f"{path}{value['rest']}" if "rest" in value else path

    options: dict[str, Any] = {}
    for name, value in record["options"].items():
        if name in ("out", *_OF_THE_MACHINE):
            continue
        if not is_output(record["command"], name):
            options[name] = here(value)
        elif value == "-":
            options[name] = Path("-")
        elif isinstance(value, dict):
            options[name] = _new_place(value["path"], out)
            if os.path.lexists(options[name]):
                # The record chose this name, and the user never asked for the file to be replaced.
                _require_result(options[name], out)
        else:
            raise InputError(f"The record's option {name} should name a file.")
    return options | {"out": out}


def _new_place(name: str, out: Path) -> Path:
    place = out / Path(name.replace("\\", "/")).name
    if place.parent != out or place.name in ("", ".."):
        raise InputError(f"The record names the output {name!r}, which is not a file's name.")
    return place


def _require_result(path: Path, out: Path) -> None:
    outputs = read_record(out / RECORD)["outputs"] if (out / RECORD).exists() else []
    if path.is_symlink() or not any(
        entry["path"] == path.name and is_unchanged(path, entry) for entry in outputs
    ):
        raise InputError(f"{path} would be replaced. Move it, or choose another --out.")


def _changed_inputs(record: Mapping[str, Any], folder: Path, options: dict[str, Any]) -> list[Path]:
    """The inputs that are new or have other contents. Missing ones are an error."""
    recorded = {_located(entry["path"], folder): entry for entry in record["inputs"]}
    named = [
        value
        for name, given in options.items()
        for value in (given if isinstance(given, list) else [given])
        if isinstance(value, Path) and not is_output(record["command"], name)
    ]
    missing = [path for path in recorded if not path.is_file()]
    missing += [path for path in named if not (path.is_file() or path.is_dir())]
    if missing:
        raise InputError(
            f"These inputs of the recorded run are missing: {listed(dict.fromkeys(missing), 20)}. "
            "Put them there, or move the record's folder back beside its data."
        )
    changed = [path for path, entry in recorded.items() if not is_unchanged(path, entry)]
    return changed + [path for path in files_read(named) if path not in recorded]


def _frame(path: Path) -> Any:
    import pandas as pd

    from .. import io

    if path.suffix == ".parquet":
        return pd.read_parquet(path)
    if path.name.endswith((".csv", ".csv.gz")):
        return pd.read_csv(path, keep_default_na=False, na_values=[""], low_memory=False)
    return io.read_frame(path)


def _difference(old: Path, new: Path) -> str | None:
    """How two tables differ beyond the tolerance. New columns are no difference."""
    import numpy as np

    try:
        before, after = _frame(old), _frame(new)
    except (ValueError, JaxmigError):
        return "it cannot be read as a table"
    if len(before) != len(after):
        return f"it has {len(after):,} rows, and had {len(before):,}"
    for name, column in before.items():
        if name not in after:
            return f"it lacks the column {name}"
        if column.dtype.kind in "if" and after[name].dtype.kind in "if":
            was, now = column.to_numpy(float), after[name].to_numpy(float)
            floor = _NEGLIGIBLE * np.abs(was[np.isfinite(was)]).max(initial=0)
            wrong = ~np.isclose(now, was, _TOLERANCE, floor, equal_nan=True)
        else:
            wrong = (column.astype(str).fillna("") != after[name].astype(str).fillna("")).to_numpy()
        if wrong.any():
            row = wrong.argmax()
            return (
                f"{name} differs in {wrong.sum():,} of {len(wrong):,} rows, first in row "
                f"{row + 2:,}: {after[name].iloc[row]} for {column.iloc[row]}"
            )
    return None


def _comparisons(
    record: Mapping[str, Any], folder: Path, out: Path
) -> Iterator[tuple[str, bool, str | None]]:
    """For each table its name, whether its bytes are the same, and any difference that matters."""
    for entry in record["outputs"]:
        old, new = _located(entry["path"], folder), _new_place(entry["path"], out)
        if new.suffix.lower() in _PICTURES:
            continue
        if is_unchanged(new, entry):
            yield new.name, True, None
        elif not new.is_file():
            yield new.name, False, "it was not written"
        elif is_unchanged(old, entry):
            yield new.name, False, _difference(old, new)
        else:
            yield new.name, False, "its checksum differs, and the old file is gone or was changed"


def _judge(record: Mapping[str, Any], folder: Path, out: Path, changed: list[Path]) -> None:
    found = list(_comparisons(record, folder, out))
    if not found:
        raise InputError("The record lists no tables to compare the new results with.")
    differing = {name: difference for name, _, difference in found if difference}
    causes = [f"The input {path} has changed." for path in changed]
    if not differing:
        exact = all(same for _, same, _ in found)
        how = "byte for byte" if exact else "to 1 part in a million"
        return say(f"\nThe results agree with the record: all {len(found)} tables, {how}.")
    print()
    for name, difference in differing.items():
        print(f"{name}: {difference}.")
    for name, now in software().items():
        if (then := record["software"].get(name, now)) != now:
            causes.append(f"{name} was {then}, and is {now}.")
    raise JaxmigError(
        f"The results differ from the record, in {len(differing)} of {len(found)} tables. "
        + " ".join(causes)
    )
