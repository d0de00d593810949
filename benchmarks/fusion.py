"""`jaxmig fuse` for the world, with the real reports and with ten times as many."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from harness import DATA, against_target, heading, process

REPORTS = [
    DATA / "flows/eurostat_reported.csv",
    DATA / "reports/europe_both_ends.csv.gz",
    DATA / "reports/usa_australia_italy.csv.gz",
]
INPUTS = [
    *(DATA / "stocks/un_2020.csv", "--demography", DATA / "world/demography.csv"),
    *("--merge", "TWN=CHN", "--refugees", DATA / "stocks/unhcr.csv.gz"),
    *("--covariates", DATA / "world/cepii.csv", "--covariates", DATA / "world/gdp_per_head.csv"),
]


def made_up(flows, count):
    """Reports of whole periods, scattered about the estimates, from either end."""
    rng = np.random.default_rng(0)
    rows = flows.sample(count, random_state=0).drop(columns=["lower", "upper"])
    reporter = rows["dest"].where(rng.random(count) < 0.7, rows["orig"])
    return rows.assign(
        flow=(rows["flow"] * rng.lognormal(0, 0.4, count)).round(), reporter=reporter
    )


def main():
    heading("Fusion for 200 countries and six periods, with start-up and compiling")
    with tempfile.TemporaryDirectory() as folder:
        out, more = Path(folder, "fused.csv"), Path(folder, "reports.csv")
        command = ("-m", "jaxmig", "fuse", *INPUTS, "--out", out, "--reports")
        seconds, megabytes = process(*command, *REPORTS)
        print(f"  the real reports: {seconds:.0f} s, {megabytes:,.0f} MB")
        made_up(pd.read_csv(out), 87_000).to_csv(more, index=False)
        longer, larger = process(*command, more)
        print(f"  87,000 made-up reports, ten times as many: {longer:.0f} s, {larger:,.0f} MB")
    against_target("time", seconds, at_most=120, unit="s")
    against_target("peak memory", megabytes, at_most=4000, unit="MB")


if __name__ == "__main__":
    main()
