"""Runs every benchmark, or those named, each in its own process, on the device that JAX finds."""

import subprocess
import sys
from pathlib import Path

NAMES = "flows cubes shapes soft sparse "
NAMES += "quota projection agents gravity schedules fusion reading growth precision start_up waits"
NAMES += " study walk_derivatives first_calls backtest calibrated_flows forecast_flows fused_flows"


def main():
    names = sys.argv[1:] or NAMES.split()
    if unknown := set(names) - set(NAMES.split()):
        sys.exit(f"No benchmark {', '.join(sorted(unknown))}. Choose from: {NAMES}")
    scripts = [Path(__file__).with_name(f"{name}.py") for name in names]
    failed = [
        script.stem for script in scripts if subprocess.run([sys.executable, script]).returncode
    ]
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
