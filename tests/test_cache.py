"""What commands keep between runs saves work, and never changes a result."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

from jaxmig import _cache, _programs, io
from jaxmig.io import _kept

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs a folder's permissions")

TRACED = []


class Scaled(eqx.Module):
    values: jax.Array
    unit: str = eqx.field(static=True)


@_programs.kept_program
@eqx.filter_jit
def scaled(given, factor):
    TRACED.append(factor)
    return Scaled(given.values * factor, given.unit), "a label"


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """As in a command, but without setting up JAX's own cache for the whole process."""
    monkeypatch.setenv("JAXMIG_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(_kept, "_WORTHWHILE_BYTES", 0)
    with _cache.keeping():
        yield _cache.open_store("programs"), _cache.open_store("tables")


def in_a_new_run(values, factor=2, unit="persons"):
    """The result, and whether it took tracing."""
    _programs._loaded.clear()
    jax.clear_caches()
    TRACED.clear()
    result, label = scaled(Scaled(np.asarray(values), unit), factor)
    assert (result.unit, label) == (unit, "a label")
    return result.values.tolist(), bool(TRACED)


def test_a_program_serves_new_values_but_nothing_else(cache, monkeypatch):
    assert in_a_new_run([1.0, 2.0]) == ([2, 4], True)
    assert in_a_new_run([5.0, 6.0]) == ([10, 12], False)
    assert in_a_new_run([5.0, 6.0], factor=3) == ([15, 18], True)
    assert in_a_new_run([5.0, 6.0], unit="thousands")[1]
    assert in_a_new_run([5, 6])[1]
    assert in_a_new_run([5.0])[1]
    with jax.default_matmul_precision("highest"):
        assert in_a_new_run([5.0, 6.0])[1]
    monkeypatch.setattr(jax, "__version__", "99")
    assert in_a_new_run([5.0, 6.0])[1]


def test_the_key_follows_the_source(tmp_path, monkeypatch):
    monkeypatch.setattr(_cache, "__file__", str(tmp_path / "_cache.py"))
    monkeypatch.setattr(_cache, "_software", _cache._software.__wrapped__)
    (tmp_path / "flows").mkdir()
    keys = []
    for text in ("x = 1", "x = 2", "x = 1"):
        (tmp_path / "flows" / "model.py").write_text(text)
        keys.append(_cache.key_of("same"))
    assert keys[0] == keys[2] != keys[1]


def test_a_damaged_program_is_made_again(cache):
    in_a_new_run([1.0])
    (path,) = cache[0].iterdir()
    whole = path.read_bytes()
    for damaged in (b"", whole[:500], whole[:-200] + b"?" + whole[-199:]):
        path.write_bytes(damaged)
        assert in_a_new_run([1.0]) == ([2], True)
    assert in_a_new_run([1.0]) == ([2], False)


def test_a_program_that_calls_python_is_not_kept(cache):
    twice = _programs.kept_program(jax.jit(lambda x: jax.pure_callback(lambda y: 2 * y, x, x)))
    assert twice(jnp.ones(())) == 2
    assert not list(cache[0].iterdir())


def test_a_table_is_kept_until_its_contents_or_the_options_change(cache, tmp_path, caplog):
    path = tmp_path / "flows.csv"
    path.write_text(",A,B\nA,0,5\nB,7,0\n")
    with caplog.at_level("INFO", "jaxmig.io"):
        xr.testing.assert_identical(io.read_flows(path), io.read_flows(path))
    assert len(caplog.messages) == 2 and len(set(caplog.messages)) == 1
    assert len(list(cache[1].iterdir())) == 1
    assert io.read_flows(path, orientation="destination-rows")[0, 1] == 7
    before = path.stat()
    path.write_text(",A,B\nA,0,6\nB,7,0\n")
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert io.read_flows(path)[0, 1] == 6


def test_a_store_is_private_bounded_and_can_be_turned_off(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXMIG_CACHE", str(tmp_path))
    monkeypatch.setitem(_cache.MOST_BYTES, "tables", 2500)
    with _cache.keeping():
        folder = _cache.open_store("tables")
        for age, name in enumerate("abc"):
            _cache.save(folder / name, bytes(1000))
            os.utime(folder / name, (age, age))
        assert _cache.load(folder / "a") == bytes(1000)
    assert sorted(path.name for path in folder.iterdir()) == ["a", "c"]
    assert _cache.store("tables") is None
    folder.chmod(0o777)
    for setting in (tmp_path, "off", folder / "a"):
        monkeypatch.setenv("JAXMIG_CACHE", str(setting))
        assert _cache.open_store("tables") is None


@pytest.mark.parametrize("kind", ["wpp", "commands/tables", "commands/programs"])
def test_only_the_caches_own_entries_are_deleted(tmp_path, kind):
    folder = tmp_path / kind
    (folder / "inner").mkdir(parents=True)
    for name in ("WPP2024_Life_Table.csv.gz", "notes", "a-1"):
        (folder / name).write_bytes(bytes(5000))
    np.savez(folder / f"{'0' * 32}.npz", mine=np.zeros(999))
    own = set(folder.iterdir())
    np.savez(folder / f"{'1' * 32}.npz", about="{}")
    (folder / f"jit_add-{'2' * 64}-cache").write_text("JAX's")
    _cache.save(folder / "table", 1)
    everything = set(folder.iterdir())
    _cache.trim(folder, 4000)
    assert set(folder.iterdir()) == everything
    _cache.trim(folder, 0)
    assert set(folder.iterdir()) == own


def test_a_command_run_again(tmp_path):
    cells = [(a, b) for a in range(5) for b in range(5) if a != b]
    rows = [f"P{a},P{b},{10 + (7 * a + 3 * b * b) % 11},{1 + abs(a - b)}" for a, b in cells]
    (tmp_path / "flows.csv").write_text("\n".join(["orig,dest,flow,distance", *rows]))
    plain = {name: x for name, x in os.environ.items() if "CACHE" not in name}

    def jaxmig(*arguments, **variables):
        variables = plain | {"JAXMIG_CACHE": "cache", "JAX_LOG_COMPILES": "1"} | variables
        command = [sys.executable, "-m", "jaxmig", *arguments]
        done = subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True)
        assert done.returncode == 0 and "Warning" not in done.stderr, done.stderr
        return done.stdout, "kept_" in done.stderr

    # This program calls LAPACK, which only a new process has not yet bound.
    estimates, compiled = jaxmig("gravity", "flows.csv")
    assert compiled and jaxmig("gravity", "flows.csv") == (estimates, False)

    shutil.rmtree(tmp_path / "cache")
    first = jaxmig("quota", "--example")
    entries = list(Path(tmp_path, "cache/commands/programs").iterdir())
    assert len(entries) > 1
    for path in entries:
        path.write_text("damaged")
    assert jaxmig("quota", "--example") == first
    assert not any(path.exists() and path.read_bytes() == b"damaged" for path in entries)


@pytest.mark.parametrize(
    ("name", "value"),
    [("jax_compilation_cache_dir", "own"), ("jax_enable_compilation_cache", False)],
)
def test_the_users_own_settings_win(name, value, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXMIG_CACHE", str(tmp_path))
    with _programs._set(name, value), _cache.keeping():
        before = dict(jax.config.values)
        _programs.keep_programs()
        assert jax.config.values == before and _cache.store("programs") is None
