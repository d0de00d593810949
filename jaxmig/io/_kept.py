"""What a command has read, kept so that the next run need not parse the same files again."""

import functools
import hashlib
import logging
import os
import stat
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

from .._cache import key_of, load, save, store
from .._notes import kind_of, remember

F = TypeVar("F", bound=Callable[..., Any])

_WORTHWHILE_BYTES = 100_000
_HASHED_BYTES = 50_000_000  # of all the files of one call
_MOST_BYTES = 150_000_000  # of one result


def _state(path: Path) -> list[object] | None:
    """What changes with a file, or with any file of a folder. None if it is not worth keeping."""
    try:
        # A table of WPP's takes its names from a file beside it.
        paths = [path, *path.parent.glob("UNlocations.*")]
        if path.is_dir():
            paths = [file for file in path.iterdir() if file.is_file()]
        files = [(file.stat(), file) for file in paths]
        if sum(about.st_size for about, _ in files) < _WORTHWHILE_BYTES:
            return None
        state, size = [], 0
        for about, file in sorted(files, key=lambda pair: (pair[0].st_size, pair[1])):
            if not stat.S_ISREG(about.st_mode):
                return None
            if (size := size + about.st_size) <= _HASHED_BYTES:
                mark = hashlib.sha256(file.read_bytes()).digest()
            else:
                mark = (about.st_ino, about.st_size, about.st_mtime_ns, about.st_ctime_ns)
            state.append((str(file), mark))
    except OSError:
        return None
    return state


def kept_reading(read: F) -> F:
    """Decorates a reader that depends on nothing but its arguments and the path that is the first.

    Outside a command this does nothing.
    """

    @functools.wraps(read)
    def call(path: Any, *arguments: Any, **options: Any) -> Any:
        folder = store("tables") if isinstance(path, str | os.PathLike) else None
        state = _state(Path(path).expanduser()) if folder else None
        name = read.__module__, read.__qualname__
        key = state and key_of(name, str(path), state, arguments, options)
        if folder is None or not key:
            return read(path, *arguments, **options)
        log, entry = logging.getLogger("jaxmig.io"), folder / f"{read.__name__}-{key}"
        if (found := load(entry)) is not None:
            for level, line in found[1]:
                log.log(level, "%s", line)
            remember(found[2])
            return found[0]
        lines: list[tuple[int, str]] = []

        def note(record: logging.LogRecord) -> bool:
            lines.append((record.levelno, record.getMessage()))
            return True

        log.addFilter(note)
        try:
            result = read(path, *arguments, **options)
        finally:
            log.removeFilter(note)
        if result.nbytes <= _MOST_BYTES and _state(Path(path).expanduser()) == state:
            kinds = {note: kind_of(note) for note in result.attrs.get("notes", ())}
            save(entry, (result, lines, kinds))
        return result

    return cast(F, call)
