"""Each command in a new process, with nothing compiled."""

import tempfile
from pathlib import Path

from harness import DATA, against_target, heading, process


def main():
    heading("Commands from a cold start")
    with tempfile.TemporaryDirectory() as folder:
        out, flows = Path(folder, "out"), Path(folder, "flows.csv")
        wpp = ("--wpp", DATA / "wpp2019")
        commands = {
            "--help": (),
            "demo": ("--out", out),
            "flows": (DATA / "stocks/un_2019_sheet.csv", *wpp, "--period", 2010, "--out", flows),
            "quota": (flows, *wpp, "--what-if", "USA -10%", "--out", out),
            "project": ("--flows", flows, *wpp, "--start", 2020, "--end", 2100, "--out", out),
            "simulate": (flows, *wpp, "--out", out),
            "gravity": (flows, "--covariates", DATA / "world/cepii.csv"),
            "schedule": (DATA / "ages/ipums.csv",),
        }
        for name, arguments in commands.items():
            seconds, peak = process("-m", "jaxmig", name, *arguments)
            print(f"  jaxmig {name}: {seconds:.1f} s, {peak:,.0f} MB")
            if name == "demo":
                against_target("the demo", seconds, at_most=30, unit="s")


if __name__ == "__main__":
    main()
