"""run.json: what a command was asked, what it read and wrote, and what it had to say.

Paths are relative to the record's folder, so a study can move together with its data. An option
that names a file is `{"path": ...}`, and one that is aimed at a file, as in `--sheet FILE:2030`,
also has the `"rest"` of its text.
"""

import hashlib
import json
import os
import platform
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._errors import InputError

FORMAT, VERSION = "jaxmig run", 1
_MOST_BYTES = 50_000_000


@dataclass(frozen=True)
class Call:
    """A command, with the values of all its options and the names of those that were given."""

    command: str
    options: Mapping[str, Any]
    given: tuple[str, ...]


def relative(path: Path, folder: Path) -> str:
    """A path as seen from a folder, through its links or around them, whichever stays nearer."""
    path, folder = path.expanduser(), folder.expanduser().resolve()
    # A link to a file keeps its name, which may say what it is.
    ways = [Path(os.path.abspath(path)), path.parent.resolve() / path.name]
    ways = [way for way in ways if way.resolve() == path.resolve()]
    try:
        names = [Path(os.path.relpath(way, folder)) for way in ways]
    except ValueError:  # on another drive
        return ways[0].as_posix()
    return min(names, key=lambda name: name.parts.count("..")).as_posix()


def fingerprint(path: Path) -> dict[str, Any]:
    """A file's size and SHA-256. A pipe, which cannot be read again, has neither."""
    if not path.is_file():
        return {"size": None, "sha256": None}
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
        return {"size": os.fstat(file.fileno()).st_size, "sha256": digest}


def is_unchanged(path: Path, entry: Mapping[str, Any]) -> bool:
    """Whether a file is the one that an entry of a record describes."""
    same_size = path.is_file() and path.stat().st_size == entry["size"]
    return same_size and fingerprint(path)["sha256"] == entry["sha256"]


def files_read(inputs: Iterable[Path]) -> list[Path]:
    """The inputs, with each folder replaced by WPP's files in it."""
    from ..io import wpp_files

    found = []
    for path in (Path(path).expanduser() for path in inputs):
        found += wpp_files(path) if path.is_dir() else [path]
    return list(dict.fromkeys(found))


def stored_options(call: Call, inputs: Iterable[Path], folder: Path) -> dict[str, Any]:
    """The options that were given, as a record in `folder` holds them."""
    inputs = list(inputs)

    def stored(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [stored(item) for item in value]
        if isinstance(value, Path):
            return "-" if str(value) == "-" else {"path": relative(value, folder)}
        for path in inputs if isinstance(value, str) else ():
            if Path(value).expanduser() == path.expanduser():
                return {"path": relative(path, folder)}
            for name in (str(path), f"./{path}"):
                if value.startswith(f"{name}:"):
                    return {"path": relative(path, folder), "rest": value.removeprefix(name)}
        # JSON has no infinity.
        return str(value) if isinstance(value, float) and value - value != 0 else value

    return {name: stored(call.options[name]) for name in call.given}


def software() -> dict[str, str]:
    from importlib.metadata import version

    return {name: version(name) for name in ("jaxmig", "jax", "jaxlib")} | {
        "python": platform.python_version()
    }


def make_record(
    call: Call, folder: Path, inputs: list[Path], outputs: Mapping[Path, Path], named: set[Path]
) -> dict[str, Any]:
    """A record without its notes.

    `outputs` maps each output to the file that holds it for now. The user has chosen the names of
    those in `named`.
    """
    import jax

    sources = files_read(inputs)
    with ThreadPoolExecutor(4) as pool:
        read, written = (pool.map(fingerprint, paths) for paths in (sources, outputs.values()))
        return {
            "format": FORMAT,
            "version": VERSION,
            "command": call.command,
            "options": stored_options(call, inputs, folder),
            "software": software(),
            "precision": jax.dtypes.canonicalize_dtype(float).name,
            "seed": call.options.get("seed"),
            "inputs": [
                {"path": relative(path, folder), **about}
                for path, about in zip(sources, read, strict=True)
            ],
            "outputs": [
                {"path": relative(path, folder), **about, "named": path in named}
                for path, about in zip(outputs, written, strict=True)
            ],
        }


def as_text(record: Mapping[str, Any]) -> str:
    text = json.dumps(record, indent=1, ensure_ascii=False) + "\n"
    # The name of a file need not be valid Unicode. Its escape is valid JSON.
    return text.encode(errors="backslashreplace").decode()


def _has(value: object, **kinds: Any) -> bool:
    """Whether a value is an object with these fields, of these types."""
    return isinstance(value, dict) and all(
        name in value and isinstance(value[name], kind) for name, kind in kinds.items()
    )


def _is_option(value: object) -> bool:
    if isinstance(value, dict):
        return _has(value, path=str) and isinstance(value.get("rest", ""), str)
    return isinstance(value, str | int | float)


def _is_sound(record: dict[str, Any]) -> bool:
    lists = dict.fromkeys(("inputs", "outputs", "notes"), list)
    if not _has(record, command=str, options=dict, software=dict, **lists):
        return False
    values = [x for v in record["options"].values() for x in (v if isinstance(v, list) else [v])]
    files = record["inputs"] + record["outputs"]
    return (
        all(map(_is_option, values))
        and all(_has(file, path=str, size=int | None, sha256=str | None) for file in files)
        and all(_has(note, kind=str, text=str) for note in record["notes"])
        and "\\u0000" not in json.dumps([values, files])
    )


def read_record(path: Path) -> dict[str, Any]:
    """A record, which may come from anybody, with all its fields of the right types."""
    if not path.is_file():
        raise InputError(f"There is no file {path}. A command writes it into its --out folder.")
    if path.stat().st_size > _MOST_BYTES:
        raise InputError(f"{path} is too large to be the record of a run.")
    try:
        record = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not the record of a run: it is not valid JSON.") from error
    if not _has(record, format=str, version=int) or record["format"] != FORMAT:
        raise InputError(f"{path} is not the record of a run of jaxmig.")
    if record["version"] > VERSION:
        raise InputError(
            f"{path} has the format version {record['version']}, and this jaxmig reads "
            f"{VERSION}. Update jaxmig."
        )
    if not _is_sound(record):
        raise InputError(f"{path} is damaged: some of its fields are missing or of a wrong type.")
    return record
