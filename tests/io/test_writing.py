import os
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

from jaxmig import InputError, io

ENDINGS = ["csv", "tsv", "csv.gz", "XLSX", "parquet"]
FRAME = pd.DataFrame({"a": [1]})


def flows(labels):
    cells = np.random.default_rng(0).lognormal(5, 5, (2, len(labels), len(labels)))
    coords = {"year0": [2010, 2015], "origin": labels, "destination": labels}
    return xr.DataArray(cells * (1 - np.eye(len(labels))), coords, name="flow")


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize(
    "labels", [["NA", "DE"], ["=1+1", "@a", "-b", "+c", 'e, "f"', "서울", "*g", "#h", "007"]]
)
def test_what_is_written_reads_back(tmp_path, ending, labels):
    table = flows(labels)
    with io.outputs() as out:
        out.table(tmp_path / f"long.{ending}", io.flows_frame(table))
        out.square(tmp_path / f"square.{ending}", table[0].T)
    for name, expected in (("long", table), ("square", table.isel(year0=0, drop=True))):
        found = io.read_flows(tmp_path / f"{name}.{ending}", countries=False)
        assert sorted(found.origin.values) == sorted(labels)
        xr.testing.assert_allclose(found.reindex_like(expected), expected, rtol=1e-15)


def test_formulas_stay_text(tmp_path):
    frame = pd.DataFrame({"=name": ["=1+1", "-5", "b"], "value": [-1.5, np.inf, np.nan]})
    io.write_table(tmp_path / "a.csv", frame)
    assert (tmp_path / "a.csv").read_text() == "'=name,value\n'=1+1,-1.5\n-5,inf\nb,\n"
    io.write_table(tmp_path / "a.xlsx", frame)
    cells = openpyxl.load_workbook(tmp_path / "a.xlsx").active["A"]
    assert [(cell.value, cell.data_type) for cell in cells[:2]] == [("=name", "s"), ("=1+1", "s")]


def test_a_failure_leaves_nothing_and_keeps_what_was_there(file, tmp_path):
    old = file("old")

    def chunks():
        yield FRAME
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), io.outputs() as out:
        out.table(old, FRAME)
        out.text(tmp_path / "new/folder/a.json", "{}")
        out.chunks(tmp_path / "b.parquet", chunks())
    assert list(tmp_path.iterdir()) == [old]
    assert old.read_text() == "old"


def test_a_failure_at_the_last_moment_restores_the_old_files(file, tmp_path):
    old = file("old")
    with pytest.raises(OSError), io.outputs() as out:
        for path in (old, tmp_path / "new.csv", tmp_path / "blocked.csv"):
            out.table(path, FRAME)
        (tmp_path / "blocked.csv").mkdir()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["blocked.csv", "table.csv"]
    assert old.read_text() == "old"


@pytest.mark.parametrize("platform", ["linux", "win32"])
@pytest.mark.parametrize("held", ["replaced.csv", "removed.csv"])
def test_a_file_that_another_program_holds_open(file, tmp_path, monkeypatch, platform, held):
    before = {file("old", name) for name in ("a.csv", "replaced.csv", "removed.csv")}
    replace = os.replace

    def refusing(source, target):
        if tmp_path / held in (source, target):
            raise PermissionError(13, "Access is denied", str(source), None, str(target))
        replace(source, target)

    monkeypatch.setattr(os, "replace", refusing)
    monkeypatch.setattr(
        "jaxmig.io._output._staging.sys", SimpleNamespace(platform=platform, modules={})
    )
    with pytest.raises(OSError, match=f"{held}: Access is denied. If another") as failure:  # noqa: SIM117
        with io.outputs() as out:
            for name in ("a.csv", "new.csv", "replaced.csv"):
                out.table(tmp_path / name, FRAME)
            out.remove(tmp_path / "removed.csv")
    assert ".jaxmig-" not in str(failure.value) and set(tmp_path.iterdir()) == before
    assert {path.read_text() for path in before} == {"old"}


def test_never_over_an_input_under_any_name(file, tmp_path):
    source, table = file("input"), file("input", "wpp/popF.txt")
    (tmp_path / "link.csv").symlink_to(source)
    os.link(source, tmp_path / "hard.csv")
    for name in ("table.csv", "wpp/../table.csv", "link.csv", "hard.csv", "wpp/popF.txt"):
        with pytest.raises(InputError, match="is an input"):
            io.write_table(tmp_path / name, FRAME, inputs=[None, source, table.parent])
    assert source.read_text() == table.read_text() == "input"
    for _ in range(2):
        io.write_table(tmp_path / "wpp/result.csv", FRAME, inputs=[table.parent])


def test_names_that_cannot_be_written(file, tmp_path):
    for path, message in (
        (tmp_path, "is a folder"),
        (file("") / "a.csv", "is a file, not a folder"),
        (tmp_path / "a.dta", "what format"),
    ):
        with pytest.raises(InputError, match=message):
            io.check_outputs(None, "-", path)
    with pytest.raises(InputError, match="both named"), io.outputs() as out:
        out.table(tmp_path / "a.csv", FRAME)
        out.table(tmp_path / "a.csv", FRAME)
    with pytest.raises(InputError, match="at most 1,048,576 rows"):
        io.write_table(tmp_path / "a.xlsx", pd.DataFrame({"a": np.zeros(2**20)}))


@pytest.mark.parametrize("ending", ["csv.gz", "parquet"])
def test_chunks(tmp_path, ending):
    frames = [
        pd.DataFrame({"id": range(n), "place": pd.Categorical([f"p{i}" for i in range(n)])})
        for n in (2, 0, 300)
    ]
    with io.outputs() as out:
        out.chunks(tmp_path / f"persons.{ending}", iter(frames))
    read = pd.read_parquet if ending == "parquet" else pd.read_csv
    assert read(tmp_path / f"persons.{ending}").values.tolist() == pd.concat(frames).values.tolist()


def test_only_the_first_of_several_processes_writes(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("jax.distributed.is_initialized", lambda: True)
    monkeypatch.setattr("jax.process_index", lambda: 1)
    chunks = [iter([FRAME]), iter([FRAME])]
    with io.outputs() as out:
        out.chunks(tmp_path / "new/a.csv", chunks[0])
        out.chunks("-", chunks[1])
    assert [list(rest) for rest in chunks] == [[], []]
    assert not list(tmp_path.iterdir())
    assert not capsys.readouterr().out


def test_standard_output(capsys):
    io.write_table("-", xr.DataArray([1.5], {"region": ["NA"]}, name="quota"))
    assert capsys.readouterr().out == "region,quota\nNA,1.5\n"


def test_numbers_beside_missing_values_stay_numbers_in_a_workbook(tmp_path):
    columns = {"n": [1, None], "yes": [True, None], "share": [1.5, None], "x": ["a", "b"]}
    io.write_table(tmp_path / "a.xlsx", pd.DataFrame(columns).convert_dtypes())
    rows = list(openpyxl.load_workbook(tmp_path / "a.xlsx").active.values)
    assert rows[1:] == [(1, True, 1.5, "a"), (None, None, None, "b")]


def test_a_single_number_is_one_row(tmp_path):
    io.write_table(tmp_path / "a.csv", xr.DataArray(2.5, {"sex": "female"}, name="flow"))
    assert (tmp_path / "a.csv").read_text() == "flow,sex\n2.5,female\n"
