"""A folder of results: its tables, its record, and what becomes of the files that were there."""

import functools
import inspect
import itertools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._notes import to_check
from ._destinations import RECORD, check_destinations, is_output, is_workbook
from ._earlier import earlier_results
from ._notes import all_notes, at_the_end, report
from ._record import Call, as_text, make_record

if TYPE_CHECKING:
    from ..io import Outputs

_running: list[Call] = []


def with_results(name: str, command: Callable[..., None]) -> Callable[..., None]:
    """Have a command check where it is to write before it starts, and remember its options."""
    parameters = inspect.signature(command).parameters

    @functools.wraps(command)
    def wrapper(**options: Any) -> None:
        check_destinations(name, options)
        given = [
            option
            for option, value in options.items()
            if value not in (parameters[option].default, None, []) and option != "verbose"
        ]
        _running.append(Call(name, options, tuple(given)))
        try:
            command(**options)
        finally:
            _running.pop()

    return wrapper


def _free_name(path: Path) -> str:
    stem, _, endings = path.name.partition(".")
    marks = itertools.chain(["kept"], (f"kept-{number}" for number in itertools.count(2)))
    names = (path.with_name(f"{stem}.{mark}.{endings}") for mark in marks)
    return next(name.name for name in names if not (name.exists() or name.is_symlink()))


def _make_room(files: "Outputs", out: Path, command: str, named: set[Path]) -> None:
    """Replace or remove the command's own earlier files. Keep every other, with a note."""
    folder = out.expanduser()
    own, similar = earlier_results(folder, command)
    kept, removed, left = [], [], []
    for name in files.names_in(folder):
        path = folder / name
        in_the_way = path.is_symlink() or (path.exists() and name not in own)
        if in_the_way and path.resolve() not in named:
            new_name = _free_name(path)
            files.keep(path, new_name)
            kept.append(f"{name} is now {new_name}")
    for name in sorted((own | similar) - set(files.names_in(folder))):
        if files.uses(folder / name):
            continue
        if name in own:
            files.remove(folder / name)
            removed.append(name)
        else:
            left.append(name)
    if kept:
        reason = f"Some files in {out} had the names of results, and were not as jaxmig {command}"
        report([to_check(f"{reason} writes them. They are kept: {', '.join(kept)}.")])
    if removed:
        report([f"Removed an earlier run's results from {out}: {', '.join(removed)}."])
    if left:
        advice = "Move them, or choose another --out, if they could be taken for its results."
        found = f"These files in {out} are not from this run: {', '.join(left)}."
        report([to_check(f"{found} {advice}")])


def write_results(files: "Outputs", out: Path | None, frames: Mapping[str, Any]) -> None:
    """Write tables into the folder `out`, with the record of the run, or as a workbook.

    It comes after all that the command writes through `files`, which the record lists too.
    """
    if out is None:
        return
    call = _running[-1]
    if call.command == "project" and is_workbook(out):
        from ._workbook import main_sheets

        return files.workbook(out, main_sheets(frames, call, files.inputs, out.parent))
    for name, frame in frames.items():
        files.table(out / (name if Path(name).suffix else f"{name}.csv"), frame)
    # Whoever names a file means it to be replaced, and it is never removed as out of date.
    named = {
        path.expanduser().resolve()
        for option, path in call.options.items()
        if path and option != "out" and is_output(call.command, option)
    }
    files.path(out / RECORD)
    _make_room(files, out, call.command, named)
    outputs = files.written
    staged = outputs.pop(out.expanduser().resolve() / RECORD)
    record = make_record(call, out, files.inputs, outputs, named)
    record["notes"] = all_notes()
    staged.write_text(as_text(record), encoding="utf-8")

    def add_later_notes() -> None:
        from .. import io

        if (notes := all_notes()) != record["notes"]:
            with io.outputs() as again:
                again.text(out / RECORD, as_text(record | {"notes": notes}))

    at_the_end(add_later_notes)
