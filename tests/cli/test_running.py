"""Commands in awkward surroundings."""

import os
import shlex
import signal
import subprocess
import sys
import time
from types import SimpleNamespace

import jax
import psutil
import pytest

from jaxmig import _memory
from jaxmig.cli import _peers, _runtime, _screen

linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits and /dev/full")


def start(code, *arguments, **options):
    """A process that runs `code` and then the command line."""
    program = f"import sys\n{code}\nfrom jaxmig.cli import main\nsys.exit(main())"
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    return subprocess.Popen([sys.executable, "-c", program, *arguments], **options)


def command(body):
    """Code that adds the command `probe`."""
    lines = "".join(f"    {line}\n" for line in body.strip().splitlines())
    return f"from jaxmig.cli import app\n@app.command()\ndef probe():\n{lines}"


def test_a_missing_option_is_a_usage_error(run):
    result = run("flows", "stocks.csv", "--wpp", "data")
    assert result.status == 2 and "Missing option '--out'" in result.err


@linux
def test_too_many_persons_for_a_cap_on_memory():
    cap = "import resource; resource.setrlimit(resource.RLIMIT_AS, (6 * 10**9,) * 2)"
    process = start(cap, "simulate", "--example", "--histories", "--size", "1000000000")
    (line,) = process.communicate()[1].splitlines()
    assert process.returncode == 1 and "1,000,000,000 persons would need about 100.0 GB" in line
    assert float(line.split(", and ")[1].split()[0]) < 6


def test_other_large_work_is_refused_with_its_size(run, monkeypatch):
    monkeypatch.setattr(_memory, "free_bytes", lambda: 2e8)
    for more in (["--size", 10**8, "--persons", "p.csv"], ["--replicates", 10**6]):
        result = run("simulate", "--example", *more)
        assert result.status == 1 and "GB of memory, and 0.2 GB is free" in result.err


def test_xla_out_of_memory_is_one_line(run, monkeypatch):
    def allocate(*_, **__):
        jax.numpy.zeros(2**58, "int8").block_until_ready()

    monkeypatch.setattr("jaxmig.tables.allocate", allocate)
    result = run("quota", "--example")
    assert result.status == 1 and result.err.splitlines()[-1].startswith("error: Out of memory")


@linux
def test_ctrl_c_ends_a_computation_that_never_returns(tmp_path):
    body = """
import jax, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
spin = jax.jit(lambda x: jax.lax.while_loop(lambda y: y < 2, jax.numpy.cos, x))
spin(3.0).block_until_ready()
from jaxmig import io
with io.outputs() as files:
    files.text("out/a.md", "text")
    print("started", flush=True)
    float(spin(1.0))
"""
    process = start(command(body), "probe", cwd=tmp_path)
    try:
        process.stdout.readline()
        time.sleep(0.5)
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.communicate(timeout=60)[1]
        assert process.returncode == 130 and not list(tmp_path.iterdir())
    finally:
        process.kill()


PRINTS = """
import pandas as pd
from jaxmig import io
with io.outputs() as files:
    files.text("beside.md", "text")
    files.table("-", pd.DataFrame({"flow": [1, 2]}))
"""


@linux
@pytest.mark.parametrize("body", [PRINTS, "print('a summary')"], ids=["table", "summary"])
def test_standard_output_on_a_full_disk(body, tmp_path):
    with open("/dev/full", "w") as full:
        process = start(command(body), "probe", stdout=full, cwd=tmp_path)
    (line,) = process.communicate()[1].splitlines()
    assert process.returncode == 1 and line.startswith("error:") and "No space left" in line
    assert not list(tmp_path.iterdir())


@linux
def test_a_closed_pipe_is_quiet_and_loses_no_file(tmp_path):
    process = start(command(PRINTS), "probe", cwd=tmp_path)
    process.stdout.close()
    assert process.stderr.read() == "" and process.wait() == 1
    assert [path.name for path in tmp_path.iterdir()] == ["beside.md"]


def test_a_pipe_gets_utf8_whatever_its_code_page(tmp_path):
    body = """
import pandas as pd
from jaxmig import io
io.write_table("-", pd.DataFrame({"place": ["\\u0141\\xf3d\\u017a"]}))
print("\\u5317\\u4eac")
"""
    variables = os.environ | {"PYTHONIOENCODING": "cp1252"}
    process = start(command(body), "probe", env=variables, encoding="utf-8")
    assert process.communicate() == ("place\nŁódź\n北京\n", "")


def test_printed_commands_suit_the_shell(monkeypatch):
    words = ["jaxmig", "flows", "my data\\stocks.xlsx", "a\\b.csv", "MEX>USA"]
    monkeypatch.setattr(_screen, "sys", SimpleNamespace(platform="linux"))
    assert shlex.split(_screen.command_line(words)) == words
    monkeypatch.setattr(_screen, "sys", SimpleNamespace(platform="win32"))
    assert _screen.command_line(words) == 'jaxmig flows "my data\\stocks.xlsx" a\\b.csv "MEX>USA"'


def test_memory_is_bounded_without_linuxs_accounts(monkeypatch):
    monkeypatch.setattr(_memory, "_sizes", lambda _: {})
    monkeypatch.setattr(_memory, "_left_in_groups", list)
    monkeypatch.setitem(sys.modules, "resource", None)
    assert _memory.free_bytes() == psutil.virtual_memory().total


def test_several_processes_do_not_use_the_cache_that_only_the_first_writes(monkeypatch):
    kept = []
    monkeypatch.setattr("jaxmig._programs.keep_programs", lambda: kept.append(True))
    for several in (True, False):
        monkeypatch.setattr(jax.distributed, "is_initialized", lambda answer=several: answer)
        _runtime.start_jax()
        assert bool(kept) != several


def test_device_cpu_beside_a_gpu_that_fails_to_start():
    broken = """
from jax.extend.backend import register_backend_factory
register_backend_factory("cuda", lambda: 1 / 0, priority=400, fail_quietly=False)
"""
    body = "from jaxmig.cli._runtime import start_jax\nstart_jax('cpu')"
    variables = os.environ | {"JAX_PLATFORMS": "cuda,cpu"}
    process = start(broken + command(body), "probe", env=variables)
    assert process.communicate()[1] == "" and process.returncode == 0


@pytest.mark.parametrize(
    ("variables", "gpus"),
    [
        ({}, "all"),
        ({"SLURM_STEP_NUM_NODES": "4"}, "all"),
        ({"SLURM_STEP_TASKS_PER_NODE": "1(x4)"}, "all"),
        ({"SLURM_STEP_TASKS_PER_NODE": "2(x2)"}, "0"),
        ({"SLURM_STEP_NUM_NODES": "2"}, "0"),
        ({"SLURM_LOCALID": "1"}, "1"),
        ({"JAX_LOCAL_DEVICE_IDS": "2,3"}, "2,3"),
    ],
)
def test_under_slurm_a_process_that_is_alone_has_every_gpu(variables, gpus, monkeypatch):
    """JAX's own choice of devices is run, with a stand-in for its connection."""
    from unittest.mock import MagicMock

    from jax._src import distributed

    slurm = {"SLURM_JOB_ID": "7", "SLURM_STEP_NODELIST": "127.0.0.1", "SLURM_NTASKS": "4"}
    slurm |= {"SLURM_PROCID": "3", "SLURM_LOCALID": "0", "JAX_COORDINATOR_ADDRESS": "127.0.0.1:1"}
    for name, value in (slurm | variables).items():
        monkeypatch.setenv(name, value)
    state, settings = distributed.State(), {"jax_cuda_visible_devices": "all"}
    monkeypatch.setattr(distributed, "_jax", MagicMock())
    monkeypatch.setattr(distributed, "global_state", state)
    monkeypatch.setattr(distributed.xla_bridge, "backends_are_initialized", lambda: False)
    monkeypatch.setattr(distributed.config, "update", settings.__setitem__)
    monkeypatch.setattr(jax.config, "update", settings.__setitem__)
    monkeypatch.setattr(_peers, "_reserve_stdout", lambda: None)
    assert _peers.join_peers()
    assert (state.process_id, state.num_processes) == (3, 4)
    assert settings["jax_cuda_visible_devices"] == gpus
