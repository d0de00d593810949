import contextlib
import gc
import os
from pathlib import Path
from types import SimpleNamespace

import jax
import pytest
from hypothesis import settings
from jaxtyping import install_import_hook

ARRAY_LAYERS = (
    "scaling choice schedules multistate measures flows quota projection agents calibration"
)
DATA = Path(os.environ.get("JAXMIG_DATA", Path(__file__).parents[2] / "shared" / "data")).resolve()

# Most of the suite's time is compiling, which these flags cut to a quarter. Setting XLA_FLAGS,
# even to nothing, turns them off.
QUICK_COMPILE = "--xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 11):
    QUICK_COMPILE += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK_COMPILE)
gc.set_threshold(50_000, 20, 20)  # tracing makes many objects, and collecting them is slow
os.environ["JAXMIG_CACHE"] = "off"  # a test of the cache names a folder of its own
os.environ["MPLBACKEND"] = "Agg"
# No test may reach the publishers: a download fails unless it is given a server on loopback.
os.environ["JAXMIG_MIRROR"] = "http://"
os.environ["no_proxy"] = "127.0.0.1"
jax.config.update("jax_enable_x64", True)
install_import_hook([f"jaxmig.{layer}" for layer in ARRAY_LAYERS.split()], "axis_checker.check")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
# Hypothesis also draws constants from the modules loaded so far, which depend on the tests' order.
with contextlib.suppress(ImportError, AttributeError):
    from hypothesis.internal.conjecture import providers

    providers._get_local_constants = lambda none=providers._local_constants: none


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("JAXMIG_NO_SKIPS"):
        report.outcome, report.longrepr = "failed", f"skipped: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def data():
    """The folder of real data, which is not part of the project."""
    if not DATA.is_dir():
        pytest.skip("needs the real data: put it in ../shared/data or set JAXMIG_DATA")
    return DATA


@pytest.fixture(scope="session")
def un_files(tmp_path_factory):
    """A folder of stand-ins for the files that `jaxmig fetch` downloads."""
    import stand_ins

    return stand_ins.write(tmp_path_factory.mktemp("un"))


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs the command line in this process, in an empty folder."""
    from jaxmig.cli import main

    monkeypatch.chdir(tmp_path)

    def command(*arguments):
        status = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    yield command
    jax.config.update("jax_disable_most_optimizations", False)  # a short command turns it on


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_programs():
    # Each compiled program holds memory maps, of which Linux allows a process 65,530.
    yield
    jax.clear_caches()
