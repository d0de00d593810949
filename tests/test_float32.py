import runpy
from pathlib import Path

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"


def test_float32_misplaces_few_of_the_real_migrants(data, monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    precision = runpy.run_path(str(BENCHMARKS / "precision.py"))
    for name, case in precision["models"](data).items():
        share, _ = precision["error"](*case)
        assert 0 < share < 2e-4, name
