"""Timing and reporting for the benchmarks. Importing it turns on float64."""

import contextlib
import os
import platform
import statistics
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax

with contextlib.suppress(ImportError):  # an earlier release has only one build
    from jaxmig import _builds

    # A small job gets its optimised build after up to 16 calls. Here it does at the second.
    _builds.FEWEST_CALLS = _builds.MOST_CALLS = 1

jax.config.update("jax_enable_x64", True)

DATA = Path(os.environ.get("JAXMIG_DATA", Path(__file__).parents[2] / "shared" / "data"))


@dataclass
class Timing:
    result: Any
    first: float  # seconds for the first call, which includes compiling
    warm: float  # the median of the later calls, once the program is optimised

    def __str__(self):
        return f"{self.warm * 1e3:,.2f} ms (first call {self.first:.2f} s)"


def timed(function, repeats=9):
    """Time `function()`. With `repeats=0`, for slow peers, the first call stands for both."""
    seconds = []
    for _ in range(repeats + 2 if repeats else 1):
        start = time.perf_counter()
        result = jax.block_until_ready(function())
        seconds.append(time.perf_counter() - start)
    return Timing(result, seconds[0], statistics.median(seconds[2:] or seconds))


def in_turn(*functions, rounds=7, repeats=7):
    """`timed` for each function, taking turns so that a busy spell slows them all alike."""
    runs = [[timed(function, repeats) for function in functions] for _ in range(rounds)]
    return [
        Timing(own[-1].result, own[0].first, statistics.median(run.warm for run in own))
        for own in zip(*runs, strict=True)
    ]


def process(*arguments):
    """Wall seconds and peak resident megabytes of `python *arguments` in a new process."""
    # A child inherits its parent's peak, so a small process in between starts it.
    launcher = (
        "import resource, subprocess, sys, time; start = time.perf_counter();"
        "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
        "print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    command = [sys.executable, "-c", launcher, sys.executable, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    seconds, peak = map(float, done.stdout.split())
    return seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e6


def heading(title):
    device = jax.devices()[0]
    print(
        f"\n== {title} [{device.platform}: {device.device_kind}, {os.cpu_count()} cores, "
        f"{platform.machine()}, JAX {jax.__version__}]"
    )


def against_target(what, value, *, at_least=None, at_most=None, unit="x"):
    """Print a figure beside its target."""
    met = value >= at_least if at_most is None else value <= at_most
    target = f"at least {at_least:,}" if at_most is None else f"at most {at_most:,}"
    print(f"  {what}: {value:,.2f} {unit} (target {target} {unit}: {'met' if met else 'MISSED'})")
