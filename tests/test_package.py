"""What importing the package does, and the words that it uses."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxmig as jm

FIELD_WORDS = {
    "origin": {"orig", "source", "sender", "src"},
    "destination": {"dest", "target", "receiver", "dst"},
    "birthplace": {"pob", "birth", "born", "nativity"},
    "region": {"country", "countries", "regions", "place", "n"},
}


def modules_after(code):
    script = f"import sys\n{code}\nprint(*sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    return set(done.stdout.split())


def test_help_imports_nothing_heavy():
    loaded = modules_after(
        "from jaxmig.cli._app import COMMANDS, main\n"
        "assert not any(main([*name, '--help']) for name in [[], *zip(COMMANDS)])"
    )
    assert not loaded & {"jax", "numpy", "pandas", "matplotlib"}


def test_the_array_layers_load_no_tables_and_change_no_setting():
    loaded = modules_after(
        "import jax, jaxmig as jm\n"
        "before = dict(jax.config.values)\n"
        "[getattr(jm, name) for name in set(jm.__all__) - {'io', 'plot'}]\n"
        "assert before.items() <= jax.config.values.items()"
    )
    assert not loaded & {"pandas", "xarray", "matplotlib"}


@pytest.mark.parametrize("package", ["tables", "datasets", "calibration"])
def test_every_listed_name_exists_and_is_documented(package):
    module = getattr(jm, package)
    assert module.__all__ and all(getattr(module, name).__doc__ for name in module.__all__)


def test_axes_have_the_fields_names():
    source = "".join(path.read_text("utf-8") for path in Path(jm.__file__).parent.rglob("*.py"))
    axes = set(re.findall(r"[a-z_]+", " ".join(re.findall(r'\[Array, "(.*?)"\]', source))))
    assert set(FIELD_WORDS) <= axes
    assert not axes & set().union(*FIELD_WORDS.values())
