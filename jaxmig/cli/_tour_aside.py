"""The slowest models of the demo, which run in a process of their own beside the rest.

Nearly all of the demo's time goes into tracing and compiling, and one Python process cannot spread
that over two cores.
"""

import contextlib
import functools
import gc
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple

from .._cache import keeping
from ._runtime import start_jax

if TYPE_CHECKING:
    import xarray as xr

COUNTRIES, CUT, DIVERSION = 24, 0.25, 0.3


class Aside(NamedTuple):
    """A gravity fit, and a small world's projection in which `host` cuts its quota."""

    gravity: "xr.Dataset"
    host: str
    projection: "xr.Dataset"


def _compute() -> Aside:
    from .. import datasets, tables

    world = datasets.synthetic_world()
    gravity = tables.fit_gravity(world["true_flows"], world[["distance"]])
    world = datasets.synthetic_world(COUNTRIES, over_time=True)
    host = world["stocks"].isel(year=-1).sum("birthplace").idxmax().item()
    projection = tables.project(
        world,
        stocks=world["stocks"],
        quota=float("inf"),  # so that both cases have a quota, and share one compiled program
        what_if=f"{host} -{CUT:.0%} from 2030",
        diversion=DIVERSION,
    )
    return Aside(gravity, host, projection)


def _serve() -> None:
    gc.disable()
    with keeping():
        start_jax("cpu", brief=True)
        pickle.dump(_compute(), sys.stdout.buffer)
    sys.stdout.flush()
    os._exit(0)  # without the time that it takes to free everything


@contextlib.contextmanager
def set_aside() -> Iterator[Callable[[], Aside]]:
    """Starts the other process, and gives a function that waits for its results."""
    process = subprocess.Popen(
        [sys.executable, "-P", "-c", f"from {__name__} import _serve; _serve()"],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
    )

    @functools.cache
    def results() -> Aside:
        data = process.communicate()[0]
        # If it failed, the same work either succeeds here or says what is wrong.
        return _compute() if process.returncode else pickle.loads(data)

    with process:
        try:
            yield results
        finally:
            process.kill()
