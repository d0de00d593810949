"""The size and the time of `jaxmig report`, for a what-if on the real data.

To save making that study, name a folder of `jaxmig project`: `python benchmarks/briefing.py DIR`.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from harness import DATA, against_target, heading


def seconds(*arguments):
    start = time.perf_counter()
    subprocess.run([sys.executable, *map(str, arguments)], check=True, capture_output=True)
    return time.perf_counter() - start


def main(study=None):
    heading("A briefing on Germany")
    with tempfile.TemporaryDirectory() as scratch:
        page = Path(scratch, "germany.html")
        if study is None:
            study = Path(scratch, "study")
            inputs = ["--wpp", DATA / "wpp2024", "--stocks", DATA / "stocks/un_2024.csv.gz"]
            question = ["--start", 2025, "--end", 2060, "--what-if", "DEU -25% from 2030"]
            seconds("-m", "jaxmig", "project", *inputs, *question, "--out", study)
        imports = ["-c", "import jax, xarray, matplotlib"]
        report = ["-m", "jaxmig", "report", study, "--of", "Germany", "--out", page]
        pairs = [(seconds(*imports), seconds(*report)) for _ in range(3)]
        importing, reporting = map(min, zip(*pairs, strict=True))
        what = f"{reporting:.2f} s, over {importing:.2f} s to import JAX, xarray and matplotlib"
        against_target(what, reporting / importing, at_most=2)
        against_target("Its size", page.stat().st_size / 1e6, at_most=2, unit="MB")


if __name__ == "__main__":
    main(*sys.argv[1:])
