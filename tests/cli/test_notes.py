import json
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmig as jm
from jaxmig import _notes
from jaxmig.cli._app import COMMANDS

WORLD = jm.datasets.synthetic_world(4)
A, B, C, D = WORLD.region.values.tolist()
YEARS = [2005, 2010, 2015, 2020]
FLOWS = ("flows", "stocks.csv", "--demography", "people.csv", "--out", "flows.csv")
# The place D has no demography, and is at its largest neither first nor last.
GROWTH = xr.DataArray([1.0, 1.1, 1.4, 1.2], {"year": YEARS})
STOCKS = (WORLD.stocks.sel(year=2015, drop=True) * GROWTH).round().rename("stock")


@pytest.fixture
def files(run):
    STOCKS.to_series().to_csv("stocks.csv")
    people = WORLD.population.sel(year=2015, drop=True).drop_sel(region=D).to_series()
    rows = [(x, year, size, 0, 0) for x, size in people.items() for year in YEARS]
    columns = ["country", "year", "population", "births", "deaths"]
    pd.DataFrame(rows, columns=columns).to_csv("people.csv", index=False)


def test_repeats_become_one_line_with_the_largest_figure_and_the_remedy(run, files):
    brief = run(*FLOWS, "--method", "sd_drop_neg").err.splitlines()
    full = run(*FLOWS, "--method", "sd_drop_neg", "--verbose").err.splitlines()
    sizes = STOCKS.sel(residence=D).sum("birthplace") + STOCKS.sel(birthplace=D).sum("residence")
    (line,) = (line for line in brief if "no demography" in line)
    assert line == brief[0] and line.startswith("check: In each of the 3 periods: ")
    assert f"{D} (up to {sizes.max().item():,.0f})" in line and "--merge" in line
    assert brief[-1] == f"Add --verbose to see all {len(full)} notes in full."
    for line, year, size in zip(full, YEARS[1:], sizes.values[1:], strict=False):
        assert line.startswith(f"check: {year - 5}-{year}: ") and f"{D} ({size:,.0f})" in line


def test_a_result_keeps_every_note_as_a_plain_string(run, files):
    full = run(*FLOWS, "--method", "sd_drop_neg", "-v").err
    with _notes.remembering():
        people = jm.io.read_demography("people.csv")
        notes = jm.tables.estimate_flows(STOCKS, people, methods="sd_drop_neg").attrs["notes"]
    assert {type(note) for note in notes} == {str} and json.loads(json.dumps(notes)) == notes
    assert len(notes) == 6 and all(note.replace("`merge`", "--merge") in full for note in notes)


def test_a_guess_comes_first_also_when_the_file_was_kept(run, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXMIG_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr("jaxmig.io._kept._WORTHWHILE_BYTES", 0)
    (tmp_path / "table.csv").write_text(",A,B\nA,90,5\nB,1,80")
    for _ in range(2):
        first, *rest = run("quota", "table.csv", "--what-if", "A -10%").err.splitlines()
        assert first.startswith("check: table.csv") and "--orientation" in first and rest
        assert list(tmp_path.glob("cache/commands/tables/*"))


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_the_flag(run, command):
    assert "--verbose" in run(command, "--help").out


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.lists(st.dictionaries(st.sampled_from("ABC"), st.integers(1, 9), min_size=1), min_size=3))
def test_the_figures_of_a_summary_hold_for_every_part(parts):
    with _notes.remembering():
        notes = {
            str(n): [_notes.finding("{total}; {sizes}", total=sum(sizes.values()), sizes=sizes)]
            for n, sizes in enumerate(parts)
        }
        ((_, line),) = _notes.summarised(_notes.dated(notes | {"quiet": []}))
    when, total, named = re.split("[:;] ", line)
    assert when == f"In {len(parts)} of the {len(parts) + 1} periods"
    table = pd.DataFrame(parts)
    ends = np.unique(table.sum(axis=1).agg(["min", "max"])).tolist()
    assert list(map(int, re.findall(r"\d+", total))) == ends
    for label, own in table.items():
        some = f", in {own.count()} of them" * bool(own.isna().any())
        assert f"{label} ({'up to ' * (own.nunique() > 1)}{own.max():.0f}{some})" in named


def test_labels_with_braces_stay_text():
    assert _notes.to_check("{a}") == "{a}"
    assert _notes.finding("{x}: {y}", x="{y}", y={"{x}": 1}) == "{y}: {x} (1)"
