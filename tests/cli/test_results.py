"""A folder of results: whose files are replaced, the record, and running it again."""

import hashlib
import json
import os
import shutil
from pathlib import Path

import pandas as pd
import pytest

from jaxmig import datasets, io
from jaxmig.cli._earlier import earlier_results
from jaxmig.cli._record import relative

RELEASES = Path(__file__).parents[1] / "release"
STORED = Path(__file__).parent / "record"
TABLES = {"regions.csv", "flows.csv", "shadow_prices.csv", "run.json"}
QUOTA = ("quota", "--example", "--out", "out")


def edit(path, change):
    record = json.loads(Path(path).read_text())
    change(record)
    Path(path).write_text(json.dumps(record))


def test_a_second_run_clears_the_firsts_results_and_nothing_else(run):
    assert run(*QUOTA, "--what-if", "USCan -10%").status == 0
    own = {"what_if_flows.csv": "my,own\n", "notes.txt": "mine", "totals.csv": "movers,rejected\n"}
    for name, text in own.items():
        Path("out", name).write_text(text)
    before = set(os.listdir("out"))
    assert run(*QUOTA, "--what-if", "Atlantis -10%").status == 1
    assert set(os.listdir("out")) == before
    second = run(*QUOTA)
    assert set(os.listdir("out")) == {*TABLES, *own}
    assert {name: Path("out", name).read_text() for name in own} == own
    assert "from out: what_if_regions.csv, what_if_shadow_prices.csv." in second.err
    assert "not from this run: totals.csv, what_if_flows.csv." in second.err


def test_a_users_files_are_kept_under_other_names(run):
    Path("out").mkdir()
    Path("out/flows.csv").write_text("orig,dest,flow\nA,B,1\n")
    Path("out/run.json").write_text("[]")
    Path("elsewhere.csv").write_text("linked")
    Path("out/regions.csv").symlink_to("../elsewhere.csv")
    first = run(*QUOTA)
    assert first.status == 0 and "flows.csv is now flows.kept.csv" in first.err
    assert Path("elsewhere.csv").read_text() == Path("out/regions.kept.csv").read_text() == "linked"
    assert "kept" not in run(*QUOTA).err
    edited = Path("out/flows.csv").read_text() + "A,B,1,1,0,1\n"
    Path("out/flows.csv").write_text(edited)
    assert "flows.csv is now flows.kept-2.csv" in run(*QUOTA).err
    kept = {path.name: path.read_text() for path in Path("out").glob("*.kept*")}
    assert set(os.listdir("out")) == {*TABLES, *kept}
    assert kept == {
        "flows.kept.csv": "orig,dest,flow\nA,B,1\n",
        "flows.kept-2.csv": edited,
        "regions.kept.csv": "linked",
        "run.kept.json": "[]",
    }


@pytest.mark.parametrize(
    ("folder", "command"),
    [(f"79990c1/{name}", name) for name in ("project", "quota", "simulate")]
    + [(f"ada2a42/{name}", "project") for name in ("history", "what_if", "from_types")]
    + [("ada2a42/quota", "quota")],
)
def test_the_tables_of_earlier_releases_are_known_without_a_record(tmp_path, folder, command):
    out = shutil.copytree(RELEASES / folder, tmp_path / "out", copy_function=shutil.copy)
    names = set(os.listdir(out))
    assert earlier_results(out, command)[0] == names
    assert not earlier_results(out, "simulate" if command == "project" else "project")[0]
    (out / "flows.csv").write_text("year0,orig,dest,flow,source\n")
    assert earlier_results(out, command)[0] == names - {"flows.csv"}


def test_data_with_the_columns_of_results_is_not_taken_for_them(tmp_path):
    shutil.copy(RELEASES / "79990c1/project/population.csv", tmp_path)
    assert not earlier_results(tmp_path, "project")[0]
    shutil.copy(RELEASES / "79990c1/project/indicators.csv", tmp_path)
    shutil.copy(RELEASES / "ada2a42/history/stocks.csv", tmp_path)
    os.utime(tmp_path / "population.csv", (0, 0))
    assert earlier_results(tmp_path, "project")[0] == {"indicators.csv"}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("project --wpp w --out a.csv", "takes a folder"),
        ("project --wpp w --out file/a", "is a file, not a folder"),
        ("project --wpp w --flows flows.csv --out .", "is an input"),
        ("project --wpp w --out a.xlsx --by-age", "too large for a workbook"),
        ("project --wpp w --plot file/a.png", "is a file, not a folder"),
        ("simulate --example --out file", "takes a folder"),
        ("simulate --example --out o --persons o/flows.csv", "both named"),
        ("quota --example --out a.png --plot a.png", "both named"),
        ("flows s.csv --wpp w --out a.png", "what format"),
        ("flows s.csv --wpp w --out a.csv --net ./a.csv", "both named"),
        ("gravity flows.csv --plot a.gif", "must end in"),
        ("schedule a.csv --save-draws a.csv", "what format"),
        ("schedule a.csv --save -", "not -"),
        ("demo --out file", "takes a folder"),
    ],
)
def test_a_wrong_destination_is_refused_before_any_work(run, monkeypatch, words, message):
    monkeypatch.setattr("jax.local_devices", lambda **_: pytest.fail("the work has begun"))
    for name in ("file", "flows.csv"):
        Path(name).touch()
    result = run(*words.split())
    assert result.status == 1 and message in result.err
    assert sorted(os.listdir()) == ["file", "flows.csv"]


@pytest.fixture
def study(run):
    """A run with an input, an option that is aimed at it, and a picture."""
    quotas = datasets.six_regions()["quota"].to_series().rename("quota").rename_axis("dest")
    io.write_table("study/data/-q.csv", quotas.reset_index().assign(plan="a"))
    options = ["--quotas", "study/data/-q.csv", "--where", "study/data/-q.csv:plan=a"]
    options += ["--what-if", "USCan -10%", "--count-returns", "--plot", "study/quota.svg"]
    result = run("quota", "--example", *options, "--out", "study/out", "--verbose")
    assert result.status == 0, result.err
    return result


def test_the_record_and_a_rerun_after_the_study_has_moved(run, study):
    record = json.loads(Path("study/out/run.json").read_text())
    assert (record["version"], record["command"], record["precision"]) == (1, "quota", "float64")
    data = Path("study/data/-q.csv").read_bytes()
    assert record["inputs"] == [
        {"path": "../data/-q.csv", "size": len(data), "sha256": hashlib.sha256(data).hexdigest()}
    ]
    written = {*os.listdir("study/out"), "../quota.svg"} - {"run.json"}
    assert {file["path"] for file in record["outputs"]} == written
    shown = [line.partition(": ")[2] for line in study.err.splitlines()]
    assert [note["text"] for note in record["notes"]] == shown

    os.rename("study", "moved")
    picture = Path("moved/quota.svg").stat().st_mtime_ns
    again = run("rerun", "moved/out/run.json", "--out", "again")
    assert again.status == 0 and "agree with the record: all 6 tables, byte for" in again.out
    assert (
        Path("again/quota.svg").exists() and Path("moved/quota.svg").stat().st_mtime_ns == picture
    )

    quotas = pd.read_csv("moved/data/-q.csv")
    quotas.assign(quota=0.9 * quotas["quota"]).to_csv("moved/data/-q.csv", index=False)
    changed = run("rerun", "moved/out", "--out", "again")
    assert changed.status == 1 and "shadow_prices.csv: " in changed.out
    assert "The input moved/data/-q.csv has changed" in changed.err
    os.remove("moved/data/-q.csv")
    missing = run("rerun", "moved/out", "--out", "third")
    assert "missing: moved/data/-q.csv" in missing.err and not Path("third").exists()


def test_data_behind_a_link_stays_beside_the_study(tmp_path):
    (tmp_path / "disk/data").mkdir(parents=True)
    (tmp_path / "home/study").mkdir(parents=True)
    (tmp_path / "home/study/data").symlink_to(tmp_path / "disk/data")
    assert (
        relative(tmp_path / "home/study/data/a.csv", tmp_path / "home/study/out") == "../data/a.csv"
    )


def test_a_stored_record_runs_again(run):
    result = run("rerun", STORED / "run.json", "--out", "again")
    assert result.status == 0 and "The results agree" in result.out


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"command": "fetch"}, "A record can start"),
        ({"command": "rerun"}, "A record can start"),
        ({"version": 2}, "Update jaxmig"),
        ({"outputs": [{"path": 3}]}, "is damaged"),
        ({"options": {"example": True, "mirror": "x"}}, "has no option"),
        ({"options": {"example": True, "plot": "../a.png"}}, "should name a file"),
        ({"options": {"example": True, "plot": {"path": ".."}}}, "not a file's name"),
        ({"options": {"example": True, "plot": {"path": "mine.png"}}}, "would be replaced"),
        ({"options": {"example": True, "quotas": "a.csv"}}, "should name a file"),
        ({"options": {"example": True, "diversion": "much"}}, "cannot be used"),
        ({"options": {"example": True, "what_if": ["--plot=a.png"]}}, "--plot=a.png"),
    ],
)
def test_somebody_elses_record_is_refused_if_it_asks_for_more(run, change, message):
    shutil.copytree(STORED, "theirs")
    edit("theirs/run.json", lambda record: record.update(change))
    Path("again").mkdir()
    Path("again/mine.png").touch()
    result = run("rerun", "theirs/run.json", "--out", "again")
    assert result.status == 1 and message in result.err
    assert sorted(os.listdir()) == ["again", "theirs"] and os.listdir("again") == ["mine.png"]


def test_a_record_has_no_say_outside_its_folder(run):
    assert run(*QUOTA).status == 0
    Path("mine.csv").write_text("mine")
    entry = {"path": "../mine.csv", "size": 4, "sha256": hashlib.sha256(b"mine").hexdigest()}
    edit("out/run.json", lambda record: record["outputs"].append(entry))
    assert run(*QUOTA).status == 0 and Path("mine.csv").read_text() == "mine"
    edit("out/run.json", lambda record: record["options"].update(out={"path": "../there"}))
    assert run("rerun", "out", "--out", "again").status == 0 and not Path("there").exists()
