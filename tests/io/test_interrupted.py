"""A write that is stopped, or finds the disk full, says one line and leaves nothing."""

import os
import signal
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs signals and limits on file size")

START = """
import os, resource, signal, sys
import pandas as pd
from jaxmig import io
frame = pd.DataFrame({"orig": "A", "flow": [n / 7 for n in range(9000)]})
"""


def attempt(tmp_path, code):
    (tmp_path / "old.csv").write_text("old")
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    command = [sys.executable, "-c", START + code]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert [path.name for path in tmp_path.iterdir()] == ["old.csv"]
    assert (tmp_path / "old.csv").read_text() == "old"
    return done


@pytest.mark.parametrize("ending", ["csv", "xlsx"])
def test_sigterm(tmp_path, ending):
    code = f"""
class Stop:
    def __str__(self):
        os.kill(os.getpid(), signal.SIGTERM)
        return "late"
with io.outputs() as out:
    out.table("old.csv", frame)
    out.chunks("new/flows.{ending}", [frame, frame.assign(orig=Stop())])
"""
    done = attempt(tmp_path, code)
    assert done.returncode == -signal.SIGTERM
    assert done.stderr == "error: Stopped by SIGTERM while writing.\n"


def test_a_second_ctrl_c_does_not_stop_the_clearing_up(tmp_path):
    code = """
signal.signal(signal.SIGINT, signal.default_int_handler)
def interrupted(function):
    def call(*arguments, **options):
        function(*arguments, **options)
        signal.raise_signal(signal.SIGINT)
    return call
os.unlink, os.replace = interrupted(os.unlink), interrupted(os.replace)
for while_writing in (True, False):
    try:
        with io.outputs() as out:
            for name in ("old.csv", "new/a.csv", "b.csv"):
                out.table(name, frame[:2])
            if while_writing:
                signal.raise_signal(signal.SIGINT)
    except KeyboardInterrupt:
        print("stopped")
"""
    assert attempt(tmp_path, code).stdout == "stopped\n" * 2


def test_no_room(tmp_path):
    code = """
import pyarrow.parquet, xlsxwriter
resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))
cases = [(name, frame) for name in ("old.csv", "a.csv.gz", "a.parquet", "new/a.xlsx")]
for name, table in [*cases, ("small.xlsx", frame[:2])]:
    try:
        io.write_table(name, table)
    except OSError as error:
        print(error)
"""
    done = attempt(tmp_path, code)
    assert done.stdout.count("File too large. Nothing was kept.\n") == 5
    assert "Cannot write new/a.xlsx" in done.stdout and not done.stderr
