"""Programs written against each release keep working, and the files that it wrote still open."""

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

HERE = Path(__file__).parent
RUNS = [f"{release}/{name}" for release, lines in COMMANDS.items() for name in lines]
TABLES = sorted(
    path.relative_to(HERE).as_posix()
    for release, lines in COMMANDS.items()
    for words in lines.values()
    for name in outputs(words)
    for path in (HERE / release / name, *(HERE / release / name).glob("*"))
    if path.is_file() and path.suffix != ".json"
)
# Tables whose recorded figures were wrong, each with the reason: {"ada2a42/last/flows.csv": "..."}.
# Their columns and rows are still compared, and their figures must differ from the record.
CORRECTED = {
    f"ada2a42/history/{name}.csv": "`history` from stocks gave medians, and so too few moves"
    for name in ("accounts", "events", "flows", "indicators", "population", "stocks")
}
# Columns of numbers that say which row this is.
KEYS = {"year", "year0", "year1", "age", "quantile"}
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


def kept(release, name):
    return json.loads((HERE / release / f"{name}.json").read_text())


@pytest.mark.parametrize("release", COMMANDS)
def test_public_names_and_arguments_are_kept(release):
    found = interface.breaks(kept(release, "names"), interface.names(), interface.broken_arguments)
    assert set(found) - SAME_MEANING == set()


@pytest.mark.parametrize("release", COMMANDS)
def test_commands_and_flags_are_kept(release):
    found = interface.breaks(kept(release, "flags"), interface.flags(), interface.broken_flag)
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


def assert_corrected(new, old, name, rtol):
    """`new` has the columns and rows of `old`, with other figures."""
    figures = [column for column in old if old[column].dtype.kind in "iuf" and column not in KEYS]
    assert list(new)[: old.shape[1]] == list(old), name
    assert_starts_with(new.drop(columns=figures), old.drop(columns=figures), name, rtol)
    assert new[figures].isna().equals(old[figures].isna()), name
    same = np.allclose(new[figures], old[figures], rtol, equal_nan=True)
    assert not same, f"{name} is as recorded, so take it out of CORRECTED"


def test_a_corrected_table_keeps_its_columns_and_rows():
    assert all(name in TABLES and reason for name, reason in CORRECTED.items())
    old = pd.DataFrame({"year0": [2020, 2025], "dest": ["Arnor", "Bree"], "flow": [1.0, 2.0]})
    new = old.assign(flow=[1.5, 2.0], added=0)
    assert_corrected(new, old, "flows", 1e-7)
    for broken in (
        old,
        new[:1],
        new.assign(year0=2020),
        new.assign(dest="Bree"),
        new.assign(flow=np.nan),
        new[["year0", "dest", "added", "flow"]],
    ):
        with pytest.raises(AssertionError):
            assert_corrected(broken, old, "flows", 1e-7)


@pytest.mark.parametrize("name", TABLES)
def test_a_stored_table_opens_whole(name):
    assert_starts_with(io.read_frame(HERE / name), by_pandas(HERE / name), name, 1e-14)


@pytest.mark.parametrize(
    "name",
    [name for name in TABLES if Path(name).name.startswith(("flows.", "types.", "birthplaces."))],
)
def test_stored_flows_open_as_flows(name):
    rows = by_pandas(HERE / name)
    column = "flow" if "flow" in rows else "da_pb_closed"
    flows = io.read_flows(HERE / name, column=column, by=["all"])
    keys = {"orig": "origin", "dest": "destination"}
    cells = {keys.get(key, key): rows[key].to_xarray() for key in rows}
    found = flows.sel({axis: cells[axis] for axis in flows.dims})
    np.testing.assert_allclose(found, rows[column], rtol=1e-14)
    assert flows.sum() == pytest.approx(rows[column].sum())


@pytest.mark.parametrize("which", RUNS)
def test_a_command_gives_what_it_gave(run, which):
    """Its input is what the release wrote, wherever one command reads another's output."""
    release, name = which.split("/")
    words, recorded = COMMANDS[release][name], HERE / release
    shutil.copytree(recorded, ".", dirs_exist_ok=True)
    written = outputs(words)
    for path in map(Path, written):
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    result = run(*words)
    assert result.status == 0, result.err
    rtol = 1e-4 if name == "schedule" else 1e-7  # the searches' own tolerances
    for table in TABLES:
        folder, *parts = Path(table).parts
        if folder == release and parts[0] in written:
            compare = assert_corrected if table in CORRECTED else assert_starts_with
            compare(by_pandas(Path(*parts)), by_pandas(HERE / table), table, rtol)
    for path in (path for path in written if path.endswith(".json")):
        new, old = (pd.Series(load_parameters(folder / path)) for folder in (Path(), recorded))
        np.testing.assert_allclose(new[old.index].astype(float), old.astype(float), rtol)
