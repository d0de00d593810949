"""How much memory is left, so that work which cannot fit is refused before it starts."""

import contextlib
import math
import re
import shutil
from collections.abc import Iterator
from pathlib import Path

from ._errors import InputError

_SMALL = 100_000_000  # bytes that are not worth asking about


def _sizes(path: str | Path) -> dict[str, int]:
    """The named sizes in one of Linux's accounts, in bytes."""
    try:
        found = re.findall(r"^(\w+):?\s+(\d+)( kB)?$", Path(path).read_text(), re.MULTILINE)
    except OSError:
        return {}
    return {name: int(size) * (1024 if unit else 1) for name, size, unit in found}


def _left_in_groups() -> Iterator[int]:
    """Under the limits of a container or a batch job, in either version of control groups."""
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, kind, name = line.split(":", 2)
            if kind not in ("", "memory"):
                continue
            limit, used = ("limit_in_bytes", "total_rss") if kind else ("max", "anon")
            for group in (Path(name), *Path(name).parents):
                folder = Path(f"/sys/fs/cgroup/{kind}{group}")
                with contextlib.suppress(OSError, ValueError):
                    most = int((folder / f"memory.{limit}").read_text())
                    yield most - _sizes(folder / "memory.stat").get(used, 0)


def free_bytes() -> float:
    """What this process may still take: the least that the machine and any limit on it allow."""
    left: list[float] = [math.inf, *_left_in_groups()]
    machine, own = _sizes("/proc/meminfo"), _sizes("/proc/self/status")
    if "MemAvailable" in machine:
        left.append(machine["MemAvailable"] + machine.get("SwapFree", 0))
    else:
        import psutil

        # Windows and macOS swap as much as they need to, so only all the memory is a limit.
        left.append(psutil.virtual_memory().total)
    with contextlib.suppress(AttributeError, ImportError, ValueError, OSError):  # as on Windows
        import resource

        for kind, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            if (most := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                left.append(most - own.get(used, 0))
    return max(min(left), 0)


def require_room(what: str, needed: float, remedy: str, *, folder: str | None = None) -> None:
    """Refuse work that needs more bytes than are free: of memory, or on the disk of `folder`."""
    if needed <= _SMALL:
        return
    if folder is None:
        free, room = free_bytes(), "memory"
    else:
        free, room = shutil.disk_usage(folder).free, f"disk space in {folder}"
    if needed > free:
        raise InputError(
            f"{what} would need about {needed / 1e9:,.1f} GB of {room}, and {free / 1e9:,.1f} GB "
            f"is free. {remedy}"
        )
