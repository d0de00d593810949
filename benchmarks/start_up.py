"""Each command in a new process: with nothing kept, and then repeated.

`python benchmarks/start_up.py repeated` leaves out the commands that are timed only once.
"""

import os
import statistics
import sys
import tempfile
from pathlib import Path

from harness import DATA, against_target, heading, process

REPEATED = ("flows", "quota", "project", "gravity")
ROUNDS = 3


def commands(folder):
    out, flows = folder / "out", folder / "flows.csv"
    wpp = ("--wpp", DATA / "wpp2019")
    return {
        "--help": (),
        "demo": ("--out", out),
        "flows": (DATA / "stocks/un_2019_sheet.csv", *wpp, "--period", 2010, "--out", flows),
        "quota": (flows, *wpp, "--what-if", "USA -10%", "--out", out),
        "project": ("--flows", flows, *wpp, "--start", 2020, "--end", 2100, "--out", out),
        "simulate": (flows, *wpp, "--out", out),
        "gravity": (flows, "--covariates", DATA / "world/cepii.csv"),
        "schedule": (DATA / "ages/ipums.csv",),
    }


def cold(chosen):
    heading("Commands from a cold start")
    for name, arguments in chosen.items():
        seconds, peak = process("-m", "jaxmig", name, *arguments)
        print(f"  jaxmig {name}: {seconds:.1f} s, {peak:,.0f} MB")
        if name == "demo":
            against_target("the demo", seconds, at_most=30, unit="s")


def repeated(chosen):
    heading("Commands repeated, against importing JAX, pandas and xarray")
    runs = {"import": ("-c", "import jax, pandas, xarray")}
    runs |= {name: ("-m", "jaxmig", name, *chosen[name]) for name in REPEATED}
    # They take turns, so that a busy spell slows them all alike.
    rounds = [{name: process(*run)[0] for name, run in runs.items()} for _ in range(ROUNDS)]
    seconds = {name: statistics.median(times[name] for times in rounds) for name in runs}
    print(f"  import: {seconds['import']:.2f} s")
    for name in REPEATED:
        ratio = seconds[name] / seconds["import"]
        against_target(f"jaxmig {name}, {seconds[name]:.2f} s", ratio, at_most=1.6)


def main(only=None):
    before = dict(os.environ)
    with tempfile.TemporaryDirectory() as folder:
        os.environ["JAXMIG_CACHE"] = str(Path(folder, "cache"))
        os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
        try:
            chosen = commands(Path(folder))
            cold({name: chosen[name] for name in (only or chosen)})
            repeated(chosen)
        finally:
            os.environ.clear()
            os.environ.update(before)


if __name__ == "__main__":
    main(REPEATED if sys.argv[1:] == ["repeated"] else None)
