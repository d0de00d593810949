"""Sharding changes nothing: on four virtual devices, and on two processes over loopback."""

import contextlib
import os
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
import sharded_work

import jaxmig as jm

DEADLINE = 60  # seconds, as docs/devices.md promises


@contextlib.contextmanager
def processes(*commands, stderr=subprocess.STDOUT, **variables):
    """Python processes with these arguments; if there are two, they join one another."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    if len(commands) > 1:
        variables |= dict.fromkeys(
            ["JAX_COORDINATOR_ADDRESS", "JAX_COORDINATOR_BIND_ADDRESS"], address
        )
        variables["JAXMIG_PROCESSES"] = str(len(commands))
    started = [
        subprocess.Popen(
            [sys.executable, *map(str, command)],
            env=os.environ | variables | {"JAXMIG_PROCESS": str(number), "JAX_PLATFORMS": "cpu"},
            stdout=subprocess.PIPE,
            stderr=stderr,
            text=True,
        )
        for number, command in enumerate(commands)
    ]
    try:
        yield started
    finally:
        for process in started:
            process.kill()
            process.communicate()


def finish(started):
    for process in started:
        output = process.communicate(timeout=600)[0]
        assert process.returncode == 0, output


@pytest.fixture(scope="module")
def on_one_device():
    return sharded_work.work(None)


@pytest.mark.parametrize(("count", "devices_each"), [(1, 4), (2, 1)])
def test_values_gradients_and_draws_are_those_of_one_device(
    count, devices_each, on_one_device, tmp_path
):
    files = [tmp_path / f"{number}.npz" for number in range(count)]
    commands = [(sharded_work.__file__, file) for file in files]
    with processes(*commands, JAX_NUM_CPU_DEVICES=str(devices_each)) as started:
        finish(started)
    for file in files:
        with np.load(file) as results:
            assert results["devices"] == count * devices_each
            for name, expected in on_one_device.items():
                np.testing.assert_allclose(
                    results[name], expected, rtol=1e-8, atol=1e-8, err_msg=name
                )


@pytest.fixture
def flows(run):
    world = jm.datasets.synthetic_world(4)
    world.stocks.rename("stock").to_series().to_csv("stocks.csv")
    events = world[["births", "deaths"]].drop_vars("year1").rename(year0="year")
    events.merge(world.population, join="outer").to_dataframe().to_csv("people.csv")
    return ["flows", "stocks.csv", "--demography", "people.csv", "--method", "sd_rev_neg"]


def test_only_the_first_process_writes(run, flows, tmp_path):
    assert run(*flows, "--replicates", 9, "--out", "alone.csv").status == 0
    commands = [
        ["-m", "jaxmig", *flows, "--replicates", 9, "--shard", "--out", f"{n}.csv"] for n in "01"
    ]
    with processes(*commands) as started:
        finish(started)
    assert (tmp_path / "0.csv").read_text() == (tmp_path / "alone.csv").read_text()
    assert not (tmp_path / "1.csv").exists()


def test_a_late_process_is_waited_for_and_stdout_has_only_the_table(run, flows):
    arguments = [*flows, "--replicates", 9, "--out", "-"]
    # Only JAX's first exchange gives up on a late process, so it must come before the reading.
    late = """
import sys, time
from jaxmig import cli, io
from jaxmig.cli import _runtime
connect, read, exchanged = _runtime.connect_devices, io.read_stocks, []
_runtime.connect_devices = lambda: exchanged.append(connect())
def read_late(*arguments, **options):
    assert exchanged
    time.sleep(3)
    return read(*arguments, **options)
io.read_stocks = read_late
sys.exit(cli.main())
"""
    commands = [[*start, *arguments, "--shard"] for start in (["-m", "jaxmig"], ["-c", late])]
    with processes(*commands, stderr=subprocess.PIPE, JAX_NUM_CPU_DEVICES="2") as started:
        printed = [process.communicate(timeout=600) for process in started]
        assert [process.returncode for process in started] == [0, 0], printed
    assert [out for out, _ in printed] == [run(*arguments).out, ""]


@pytest.mark.parametrize("victim", [0, 1])
def test_when_one_dies_the_other_fails_and_leaves_nothing(victim, flows, tmp_path):
    before = set(tmp_path.iterdir())
    command = ["-m", "jaxmig", *flows, "--replicates", 10**7, "--shard", "--out", "out/flows.csv"]
    with processes(command, command, JAX_LOG_COMPILES="1") as started:
        next(line for line in started[victim].stdout if "compilation of jit(_replicates)" in line)
        time.sleep(1)
        started[victim].kill()
        started[1 - victim].communicate(timeout=DEADLINE)
        assert started[1 - victim].returncode != 0
    assert set(tmp_path.iterdir()) == before
