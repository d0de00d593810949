"""Runs the short form of each study of accuracy in benchmarks/."""

import runpy
import sys
from pathlib import Path

import pytest

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"
FINDINGS = {
    "calibrated_flows": "Held-out error against the standard",
    "forecast_flows": "for persistence",
    "fused_flows": "factor",
}


@pytest.mark.parametrize("study", FINDINGS)
@pytest.mark.usefixtures("data")
def test_a_study_runs_to_its_finding(study, monkeypatch, capsys):
    monkeypatch.syspath_prepend(BENCHMARKS)
    monkeypatch.setattr(sys, "argv", [study, "--quick"])
    runpy.run_path(str(BENCHMARKS / f"{study}.py"), run_name="__main__")
    assert FINDINGS[study] in capsys.readouterr().out
