"""The slowest models of the demo, which run in a process of their own beside the rest.

Nearly all of the demo's time goes into tracing and compiling, and one Python process cannot spread
that over two cores.
"""

import contextlib
import gc
import os
import pickle
import subprocess
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

from .._cache import keeping
from ._runtime import start_jax

if TYPE_CHECKING:
    import xarray as xr

COUNTRIES, CUT, DIVERSION = 24, 0.25, 0.3


def _policy() -> tuple[str, "xr.Dataset"]:
    """A small world's largest host, and a projection by birthplace in which it cuts its quota."""
    from .. import datasets, tables

    world = datasets.synthetic_world(COUNTRIES, over_time=True)
    host = world["stocks"].isel(year=-1).sum("birthplace").idxmax().item()
    return host, tables.project(
        world,
        stocks=world["stocks"],
        quota=float("inf"),  # so that both cases have a quota, and share one compiled program
        what_if=f"{host} -{CUT:.0%} from 2030",
        diversion=DIVERSION,
    )


def _gravity() -> "xr.Dataset":
    from .. import datasets, tables

    world = datasets.synthetic_world()
    return tables.fit_gravity(world["true_flows"], world[["distance"]])


_JOBS = (_policy, _gravity)


def _serve() -> None:
    """The other process. A thread writes each result, so that work goes on until it is read."""
    gc.disable()
    with keeping(), ThreadPoolExecutor(1) as writer:
        start_jax("cpu", brief=True)
        for job in _JOBS:
            writer.submit(sys.stdout.buffer.write, pickle.dumps(job()))
            writer.submit(sys.stdout.flush)


def _results(stream: Any) -> Iterator[Any]:
    for job in _JOBS:
        try:
            result = pickle.load(stream)
        except (EOFError, pickle.UnpicklingError):
            result = job()  # the same work either succeeds here, or says what is wrong
        yield result


@contextlib.contextmanager
def set_aside() -> Iterator[Iterator[Any]]:
    """Starts the other process, and gives the results of `_policy` and then of `_gravity`."""
    with subprocess.Popen(
        [sys.executable, "-P", "-c", f"from {__name__} import _serve; _serve()"],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
    ) as process:
        try:
            yield _results(process.stdout)
        finally:
            process.kill()
