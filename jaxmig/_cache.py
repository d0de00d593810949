"""The user's cache folder. Whatever is in it can be made again, so losing it costs only time."""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import re
import secrets
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

MOST_BYTES = {"programs": 500_000_000, "tables": 500_000_000}

_MARK = b"jaxmig cache\n"
# A function's name and a key: JAX's entries, and ours from before they had the mark.
_KEYED = re.compile(r".+-[0-9a-f]{64}-(cache|atime)|\w+-[0-9a-f]{40}(\.[0-9a-f]{8})?")
_EXTRACT = re.compile(r"[0-9a-f]{32}(\.\d+)?\.npz")  # of a file of WPP's

# The folders in which the running command keeps things. Outside a command there are none.
_open: dict[str, Path] = {}


def cache_folder(name: str) -> Path | None:
    """The folder for one kind of thing, or None if the variable `JAXMIG_CACHE` is "off".

    Any other value of that variable is the folder to use in place of the user's own.
    """
    chosen = os.environ.get("JAXMIG_CACHE", "")
    if chosen.lower() in ("off", "0"):
        return None
    from platformdirs import user_cache_path

    return (Path(chosen).expanduser() if chosen else user_cache_path("jaxmig", False)) / name


def is_entry(path: Path) -> bool:
    """Whether the cache wrote this file. `JAXMIG_CACHE` may name a folder that holds others too."""
    if path.is_symlink() or not path.is_file():
        return False
    if _KEYED.fullmatch(path.name):
        return True
    with contextlib.suppress(OSError), path.open("rb") as file:
        start = file.read(64)
        is_extract = bool(_EXTRACT.fullmatch(path.name)) and b"about.npy" in start
        return is_extract or start.startswith(_MARK)
    return False


def trim(folder: Path, most_bytes: int) -> None:
    """Delete a folder's oldest entries until the rest fit. Other files neither count nor go."""
    with contextlib.suppress(OSError):
        entries = [(path.stat(), path) for path in folder.iterdir() if is_entry(path)]
        size = 0
        for about, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            size += about.st_size
            if size > most_bytes:
                path.unlink()


def open_store(name: str) -> Path | None:
    """Keep things of this kind until `keeping` ends, if there is a safe place for them."""
    try:
        if (folder := cache_folder("commands")) is None:
            return None
        folder.parent.mkdir(parents=True, exist_ok=True)
        # What is kept here is run as code, so nobody else may be able to write it.
        for part in (folder, folder / name):
            part.mkdir(mode=0o700, exist_ok=True)
            about = part.stat()
            if hasattr(os, "getuid") and (about.st_uid != os.getuid() or about.st_mode & 0o022):
                return None
    except (OSError, RuntimeError):  # the second where the user has no home
        return None
    return _open.setdefault(name, folder.absolute() / name)


def store(name: str) -> Path | None:
    """The folder that `open_store` has opened."""
    return _open.get(name)


@contextlib.contextmanager
def keeping() -> Iterator[None]:
    """Surrounds a command. At its end, the stores that it opened are cut to size and closed."""
    try:
        yield
    finally:
        while _open:
            name, folder = _open.popitem()
            trim(folder, MOST_BYTES[name])


@functools.cache
def _software() -> bytes:
    """A digest of every file of this package, and of the versions of all that are installed."""
    digest, package = hashlib.sha256(sys.version.encode()), Path(__file__).parent
    for folder, folders, names in os.walk(package):
        folders[:] = sorted(set(folders) - {"__pycache__"})
        for path in (Path(folder, name) for name in sorted(names)):
            digest.update(os.fsencode(path) + hashlib.sha256(path.read_bytes()).digest())
    for folder in sys.path:
        with contextlib.suppress(OSError):
            names = [name for name in os.listdir(folder) if name.endswith("-info")]
            digest.update(os.fsencode("".join(sorted(names))))
    return digest.digest()


def key_of(*parts: object) -> str | None:
    """A name that changes with `parts` and with the software; None if they cannot be told apart."""
    file = io.BytesIO()
    pickler = pickle.Pickler(file)
    pickler.fast = True  # equal values give equal bytes, whether or not they are one object
    try:
        pickler.dump((_software(), parts))
    except Exception:
        return None
    return hashlib.sha256(file.getvalue()).hexdigest()[:40]


def _seal(path: Path, data: bytes | memoryview) -> bytes:
    digest = hashlib.sha256(path.name.encode())
    digest.update(data)
    return digest.digest()


def load(path: Path) -> Any:
    """What `save` left there, or None if it is missing or damaged."""
    try:
        data = memoryview(path.read_bytes())[len(_MARK) :]
        if data[:32] != _seal(path, data[32:]):
            return None
        with contextlib.suppress(OSError):
            os.utime(path)  # so that what is in use is trimmed last
        return pickle.loads(data[32:])
    except Exception:
        return None


def save(path: Path, value: object) -> None:
    """Keep a value, whole or not at all."""
    partial = path.with_name(f"{path.name}.{secrets.token_hex(4)}")
    with contextlib.suppress(Exception):
        try:
            data = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
            with partial.open("wb") as file:
                file.writelines([_MARK, _seal(path, data), data])
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
