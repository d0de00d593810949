"""Runs the jobs on a GPU and on the CPU, and compares their results and times."""

import statistics
import time
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from ..._batching import Progress, batching
from ..._checks import check_option
from ..._errors import InputError
from ._jobs import JOBS, Job, World, made_up_world

# Of the result's sum. The solvers stop well inside this; a device's own rounding may move a
# random draw by a person.
_TOLERANCE = 1e-5
_ENOUGH_SECONDS, _MOST_CALLS = 1.0, 9


def _timed(job: Job, world: World, device: Any, wide: bool) -> tuple[np.ndarray, float, float]:
    """The result, the seconds to compile, and the median seconds of a call."""
    inputs = jax.device_put(world, device)
    with jax.default_device(device), batching(wide):
        begun = time.perf_counter()
        program = jax.jit(job.run).lower(inputs).compile()
        compiling = time.perf_counter() - begun
    result, seconds = np.asarray(program(inputs)), []
    while sum(seconds) < _ENOUGH_SECONDS and len(seconds) < _MOST_CALLS:
        begun = time.perf_counter()
        jax.block_until_ready(program(inputs))
        seconds.append(time.perf_counter() - begun)
    return result, compiling, statistics.median(seconds)


def compare_devices(
    jobs: Sequence[str] | None = None,
    *,
    device: str = "gpu",
    countries: int = 200,
    progress: Progress | None = None,
) -> pd.DataFrame:
    """Time the main jobs on the CPU and on a GPU, and check that the results agree.

    The jobs run in float64 on `datasets.synthetic_world`, so they need no data.

    Args:
        jobs: Some of the names in the column `job`. Default: all.
        device: The kind of device to compare. With `"cpu"`, the CPU runs a GPU's wide program.
        countries: The size of the world.
        progress: Called as `progress(done, total)` after each job.

    Returns:
        One row a job: `cpu_seconds` and `device_seconds` for a call, the `speed_up`, the seconds
        that each took to compile, the `difference` (the absolute differences of the two results,
        as a share of the CPU's sum), and whether the device `agrees`.
    """
    names = list(dict.fromkeys([jobs] if isinstance(jobs, str) else jobs or JOBS))
    for name in names:
        check_option("jobs", name, tuple(JOBS))
    if countries < 4:
        raise InputError(f"`countries` is {countries}, but the jobs need at least 4.")
    try:
        cpu, other = (jax.local_devices(backend=kind)[0] for kind in ("cpu", device))
    except RuntimeError as error:
        raise InputError(
            f"JAX does not find both a cpu and a {device} device. Install the cuda extra, and "
            "leave JAX_PLATFORMS unset."
        ) from error
    rows = []
    with jax.enable_x64(True):
        world = made_up_world(countries)
        for name in names:
            expected, cpu_compile, cpu_seconds = _timed(JOBS[name], world, cpu, wide=False)
            found, compiling, seconds = _timed(JOBS[name], world, other, wide=True)
            difference = np.abs(found - expected).sum() / np.abs(expected).sum()
            rows.append(
                {
                    "job": name,
                    "title": JOBS[name].title,
                    "cpu_seconds": cpu_seconds,
                    "device_seconds": seconds,
                    "speed_up": cpu_seconds / seconds,
                    "cpu_compile_seconds": cpu_compile,
                    "device_compile_seconds": compiling,
                    "difference": difference,
                    "agrees": bool(difference <= _TOLERANCE),
                }
            )
            if progress is not None:
                progress(len(rows), len(names))
    frame = pd.DataFrame(rows)
    frame.attrs["device"] = other.device_kind
    return frame
