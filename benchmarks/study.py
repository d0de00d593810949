"""The study from the UN's stocks of 2024, 2025 to 2060: replicates, targets and derivatives."""

import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from harness import DATA, against_target, heading, in_turn, process

import jaxmig as jm

RELEASE = "ada2a42"
STOCKS, WPP = DATA / "stocks" / "un_2024.csv.gz", DATA / "wpp2024"
SPAN = {"start": 2025, "end": 2060}
CUT = "USA -25% from 2030"
THREE = ("JPN", "ITA", "KOR")
TEN = (*THREE, "DEU", "ESP", "POL", "GRC", "PRT", "ROU", "THA")


def inputs():
    return {"demography": jm.io.read_wpp(WPP), "stocks": jm.io.read_stocks(STOCKS), **SPAN}


def command(*words, source=None):
    """Seconds and gigabytes of `jaxmig project` with an empty cache, and seconds when repeated."""
    source = source or Path(__file__).parents[1]
    with tempfile.TemporaryDirectory() as folder:
        start = (
            f"import os, sys; os.environ['JAXMIG_CACHE'] = {folder!r} + '/cache';"
            f"sys.path.insert(0, {str(source)!r}); from jaxmig.cli import main; sys.exit(main())"
        )
        words = [
            "project",
            "--wpp",
            WPP,
            "--stocks",
            STOCKS,
            "--start",
            2025,
            "--end",
            2060,
            *words,
        ]
        words += ["--out", f"{folder}/out"]
        seconds, megabytes = process("-c", start, *words)
        again = None if "--replicates" in words else process("-c", start, *words)[0]
    return seconds, megabytes / 1000, again


def replicate():
    heading("A replicate beside a projection")
    study, key = jm.tables.prepare_study(**inputs()), jax.random.key(0)
    plain, drawn = in_turn(study.run, lambda: study.run(key), rounds=3, repeats=2)
    print(f"  projection: {plain}\n  replicate: {drawn}")
    against_target("replicate over projection", drawn.warm / plain.warm, at_most=1.3)


def pairs():
    heading(f"100 pairs of replicates, as a whole command, against release {RELEASE}")
    words = ("--what-if", CUT, "--replicates", 100)
    seconds, gigabytes, _ = command(*words)
    against_target(f"{seconds:.0f} s; peak memory", gigabytes, at_most=3, unit="GB")
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.check_output(
            ["git", "archive", RELEASE, "jaxmig"], cwd=Path(__file__).parents[1]
        )
        subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
        before = command(*words, source=release)[0]
    against_target(f"against its {before:.0f} s", before / seconds, at_least=5)


def target_times():
    heading("Targets beside a what-if, as whole commands")
    first, gigabytes, again = command("--what-if", CUT)
    print(f"  what-if: {first:.1f} s, {again:.1f} s when repeated, {gigabytes:.1f} GB")
    for places, most in ((TEN[:1], 3), (TEN, 10)):
        goals = [word for place in places for word in ("--target", f"{place} working_age constant")]
        seconds, gigabytes, repeated = command(*goals)
        against_target(
            f"{len(places)}: {seconds:.1f} s, over the what-if", seconds / first, at_most=most
        )
        against_target(
            f"{len(places)}: {repeated:.1f} s when repeated", repeated / again, at_most=most
        )
        against_target(f"{len(places)}: peak memory", gigabytes, at_most=4, unit="GB")


def targets():
    heading("Replacement migration, in thousands a year")
    given = inputs()
    for goal in ("working_age constant", "support_ratio >= 2"):
        result = jm.tables.project(**given, target=[f"{place} {goal}" for place in THREE])
        frames, own = jm.tables.projection_tables(result), result.sel(region=list(THREE))
        net = (own["immigrants"] - own["emigrants"]).sum(["sex", "age"])
        found = {
            "baseline": own["admissions"][0].mean("year0") / 5e3,
            "admissions": own["admissions"][1].mean("year0") / 5e3,
            "net": net[1].mean("year0") / 5e3,
            "foreign-born in 2060, %": 100 * own["foreign_born_share"][1, -1],
        }
        print(goal, pd.DataFrame({k: x.to_series() for k, x in found.items()}).round(), sep="\n")
        rows = frames["targets"]
        missed = (1 - rows["reached"] / rows["target"]).where(rows["price"] != 0, 0).abs().max()
        again = jm.tables.project(**given, intake=frames["policy"])["population"][1]
        apart = float(abs(again - result["population"][1]).sum() / again.sum())
        print(f"  goals met to {missed:.1e} (target 1e-5); policy.csv fed back gives {apart:.1e}")

    # One year's goal is raised, and all the others stay.
    row = rows[(rows["region"] == "ITA") & (rows["year"] == 2050)].iloc[0]
    goals = [f"{place} {goal}" for place in THREE] + ["ITA support_ratio >= 2.002 in 2050"]
    more = jm.tables.projection_tables(jm.tables.project(**given, target=goals))["policy"]
    slope = (more["admissions"].sum() - frames["policy"]["admissions"].sum()) / 0.002
    print(
        f"  Italy's price in 2050: {row['price']:,.0f}, and by solving again {slope:,.0f} (target "
        "1%)"
    )


def gradient():
    heading("The gradient of Germany's support ratio in 2060, against central differences")
    study = jm.tables.prepare_study(
        **inputs(), what_if=["DEU =500000 a year", "USA -25%"], diversion=0.3
    )
    germany = study.regions.index("DEU")

    def outcome(study):
        return study.run().support_ratio()[-1, germany]

    start = time.perf_counter()
    slopes = jax.block_until_ready(jax.jit(jax.grad(outcome))(study))
    print(f"  with compiling: {time.perf_counter() - start:.0f} s")

    def with_policy(name, factor):
        return replace(
            study, policy=replace(study.policy, **{name: factor * getattr(study.policy, name)})
        )

    def with_constant(name, factor):
        constants = study.baseline.parameters
        constants = replace(constants, **{name: factor * getattr(constants, name)})
        return replace(study, baseline=replace(study.baseline, parameters=constants))

    parts = [(with_policy, study.policy, slopes.policy, name) for name in ("quota", "diversion")]
    constants = (study.baseline.parameters, slopes.baseline.parameters)
    parts += [(with_constant, *constants, name) for name in vars(constants[0])]
    for changed, values, own, name in parts:
        exact = np.vdot(np.nan_to_num(getattr(values, name), posinf=0), getattr(own, name))
        up, down = (outcome(changed(name, 1 + step)) for step in (1e-5, -1e-5))
        print(f"  for 100% more {name}: {exact:.6g} and {(up - down) / 2e-5:.6g}")


def main():
    for part in PARTS.values():
        part()


PARTS = {part.__name__: part for part in (replicate, pairs, target_times, targets, gradient)}

if __name__ == "__main__":
    (PARTS[sys.argv[1]] if sys.argv[1:] else main)()
