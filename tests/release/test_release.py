"""Programs written against release 79990c1 keep working, and the files that it wrote still open."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from release import interface
from release.commands import COMMANDS, outputs

from jaxmig import io
from jaxmig.calibration import load_parameters

KEPT = Path(__file__).parent / "79990c1"
TABLES = sorted(
    path.relative_to(KEPT).as_posix()
    for words in COMMANDS.values()
    for name in outputs(words)
    for path in (KEPT / name, *(KEPT / name).glob("*"))
    if path.is_file() and path.suffix != ".json"
)
# Defaults that are written differently now, and give a released call what it gave.
# A period's length is now the one that the flows state. Released flows state none, and get 5 years.
SAME_MEANING = {
    "jaxmig.tables.expected_histories: the default of `width` was 5 and is None",
    "jaxmig.tables.simulate_histories: the default of `width` was 5 and is None",
    "jaxmig simulate --width: no longer default=5",
    # The chunk changes the speed alone.
    "jaxmig.projection.ensemble: the default of `chunk_size` was 4 and is 1",
    "jaxmig.tables.projection_ensemble: the default of `chunk_size` was 4 and is 1",
    *(
        f"jaxmig.tables.{verb}: the default of `scenario` was 'hmean' and is None"
        for verb in ("project", "projection_ensemble", "projection_sensitivity")
    ),
}


def kept(name):
    return json.loads((KEPT / f"{name}.json").read_text())


def test_public_names_and_arguments_are_kept():
    found = interface.breaks(kept("names"), interface.names(), interface.broken_arguments)
    assert set(found) - SAME_MEANING == set()


def test_commands_and_flags_are_kept():
    found = interface.breaks(kept("flags"), interface.flags(), interface.broken_flag)
    assert set(found) - SAME_MEANING == set()


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda a, b=1, c=2, *, d=None, e=0, **more: 0, None),
        (lambda a, c=2, b=1, *, d=None, **more: 0, "positional"),
        (lambda a, *, b=1, d=None, **more: 0, "positional"),
        (lambda a, b=2, *, d=None, **more: 0, "default of `b` was 1 and is 2"),
        (lambda a, b=1, *, d, **more: 0, "default of `d` was None and is gone"),
        (lambda a, b=1, **more: 0, "`d` is gone"),
        (lambda a, b=1, *, d=None: 0, "** argument is gone"),
        (lambda a, b=1, *, d=None, e, **more: 0, "`e` is new and required"),
    ],
)
def test_a_broken_signature_would_be_seen(function, reason):
    old = interface.arguments(lambda a, b=1, *, d=None, **more: 0)
    found = list(interface.broken_arguments(old, interface.arguments(function)))
    assert [reason in text for text in found] == [True] * (reason is not None)


def test_a_broken_flag_would_be_seen():
    old = {"jaxmig a": [], "jaxmig a --b": ["repeatable"], "jaxmig a --c": ["required"]}
    new = {"jaxmig a": [], "jaxmig a --b": ["required"], "jaxmig a --d": ["required"]}
    assert interface.breaks(old, new, interface.broken_flag) == [
        "jaxmig a --b: no longer repeatable",
        "jaxmig a --b: now required",
        "jaxmig a --c: gone",
        "jaxmig a --d: new and required",
    ]


def by_pandas(path):
    if path.suffix == ".parquet":
        return pd.read_parquet(path)
    if path.suffix == ".xlsx":
        return pd.read_excel(path, engine="openpyxl")
    return pd.read_csv(path, sep="\t" if ".tsv" in path.suffixes else ",")


def assert_starts_with(new, old, name, rtol):
    """`new` has the columns of `old` first, in their order and with their values."""
    assert list(new)[: old.shape[1]] == list(old), name
    for column in old:
        if old[column].dtype.kind in "biuf":
            found, wanted = new[column].astype(float), old[column].astype(float)
            floor = rtol * 1e-3 * np.nan_to_num(wanted.abs(), posinf=0).max()
            np.testing.assert_allclose(found, wanted, rtol, floor, err_msg=f"{name}: {column}")
        else:
            assert new[column].tolist() == old[column].tolist(), (name, column)


@pytest.mark.parametrize("name", TABLES)
def test_a_stored_table_opens_whole(name):
    assert_starts_with(io.read_frame(KEPT / name), by_pandas(KEPT / name), name, 1e-14)


@pytest.mark.parametrize("name", [name for name in TABLES if "flows." in name and "_" not in name])
def test_stored_flows_open_as_flows(name):
    column = "flow" if "/" in name else "da_pb_closed"
    rows, flows = by_pandas(KEPT / name), io.read_flows(KEPT / name, column=column)
    keys = {"year0": "year0", "orig": "origin", "dest": "destination"}
    cells = {axis: rows[key].to_xarray() for key, axis in keys.items() if axis in flows.dims}
    np.testing.assert_allclose(flows.sel(cells), rows[column], rtol=1e-14)
    assert flows.sum() == pytest.approx(rows[column].sum())


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_gives_what_it_gave(run, name):
    """Its input is what the release wrote, wherever one command reads another's output."""
    shutil.copytree(KEPT, ".", dirs_exist_ok=True)
    written = outputs(COMMANDS[name])
    for path in map(Path, written):
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    result = run(*COMMANDS[name])
    assert result.status == 0, result.err
    rtol = 1e-4 if name == "schedule" else 1e-7  # the searches' own tolerances
    for table in TABLES:
        if table.partition("/")[0] in written:
            assert_starts_with(by_pandas(Path(table)), by_pandas(KEPT / table), table, rtol)
    for path in (path for path in written if path.endswith(".json")):
        new, old = (pd.Series(load_parameters(folder / path)) for folder in (Path(), KEPT))
        np.testing.assert_allclose(new[old.index].astype(float), old.astype(float), rtol)
