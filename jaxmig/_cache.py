"""The user's cache folder. Whatever is in it can be made again, so losing it costs only time."""

import contextlib
import os
from pathlib import Path


def cache_folder(name: str) -> Path | None:
    """The folder for one kind of thing, or None if the variable `JAXMIG_CACHE` is "off".

    Any other value of that variable is the folder to use in place of the user's own.
    """
    chosen = os.environ.get("JAXMIG_CACHE", "")
    if chosen.lower() in ("off", "0"):
        return None
    from platformdirs import user_cache_path

    return (Path(chosen).expanduser() if chosen else user_cache_path("jaxmig", False)) / name


def trim(folder: Path, most_bytes: int) -> None:
    """Delete a folder's oldest files until the rest fit."""
    with contextlib.suppress(OSError):
        files = sorted(
            ((path.stat(), path) for path in folder.iterdir()), key=lambda f: -f[0].st_mtime
        )
        size = 0
        for about, path in files:
            if (size := size + about.st_size) > most_bytes:
                path.unlink()
