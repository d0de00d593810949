"""The few numbers that are wanted of a large file, kept so that it is unpacked only once."""

import contextlib
import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..._cache import cache_folder, trim
from ._wpp_files import WppFile
from ._wpp_rows import stream_un_csv

# Part of every key, so that an extract made under other rules is never opened.
_VERSION = 2
_WORTHWHILE_BYTES = 5_000_000
_MOST_BYTES = 1_000_000_000


def _load(path: Path) -> tuple[xr.Dataset, dict[int, str]]:
    with np.load(path, allow_pickle=False) as stored:
        about = json.loads(stored["about"].item())
        arrays = {name: (list(about["axes"]), stored[name]) for name in stored if name != "about"}
    return xr.Dataset(arrays, about["axes"], about["attrs"]), dict(about["names"])


def _save(path: Path, found: xr.Dataset, names: dict[int, str]) -> None:
    dims = next(iter(found.data_vars.values())).dims
    about = {"axes": {dim: found[dim].values.tolist() for dim in dims}, "names": [*names.items()]}
    about["attrs"] = found.attrs
    arrays: dict[str, Any] = {str(name): array.to_numpy() for name, array in found.items()}
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{os.getpid()}.npz")
    try:
        np.savez(partial, about=json.dumps(about), **arrays)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    trim(path.parent, _MOST_BYTES)


def extract(file: WppFile, where: Mapping[str, object]) -> tuple[xr.Dataset, dict[int, str]]:
    """What `stream_un_csv` gives, from the cache if the file has not changed since."""
    about = file.path.stat()
    folder = cache_folder("wpp") if about.st_size >= _WORTHWHILE_BYTES else None
    if folder is None:
        return stream_un_csv(file, where)
    stamp = (about.st_size, about.st_mtime_ns, about.st_ctime_ns)
    key = repr((_VERSION, str(file.path.resolve()), stamp, list(file.columns), dict(where)))
    path = folder / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.npz"
    # A damaged archive fails its checksum, or fails to open in one of many ways.
    with contextlib.suppress(Exception):
        return _load(path)
    found, names = stream_un_csv(file, where)
    if found:
        with contextlib.suppress(OSError):
            _save(path, found, names)
    return found, names
