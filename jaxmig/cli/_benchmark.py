"""The command `jaxmig benchmark`."""

from pathlib import Path
from typing import Annotated

from .._errors import JaxmigError, listed
from ._common import option, progress_bar, report, start_jax
from ._notes import with_notes


@with_notes
def benchmark(
    job: Annotated[
        list[str] | None,
        option(
            "NAME",
            "flows, replicates, minimum, cube, lottery, entropy, sweep, walk, persons, histories, "
            "projection, scenarios, quota_path, birthplace, schedules or gravity. Repeat it; "
            "default: all.",
        ),
    ] = None,
    countries: Annotated[int, option("N", "The size of the made-up world. Default: 200.")] = 200,
    device: Annotated[
        str, option("KIND", "gpu (the default), or cpu to run the GPU's program on the CPU.")
    ] = "gpu",
    out: Annotated[Path | None, option("FILE", "Also write the table, with compile times.")] = None,
) -> None:
    """Check a GPU's results against the CPU's, and time both.

    \b
    It needs no data, and some minutes to compile. Examples:
      jaxmig benchmark
      jaxmig benchmark --job replicates --job scenarios --out times.csv
    """
    start_jax(device, keep=False)  # it reports the time of compiling
    from .. import io, tables

    with progress_bar("Timing") as progress:
        found = tables.compare_devices(job, device=device, countries=countries, progress=progress)
    if device == "cpu":
        report(["The CPU stood in for the GPU, so the times say nothing about a GPU."])
    label = "wide" if device == "cpu" else device.upper()
    print(f"{countries} made-up countries, float64, {found.attrs['device']}\n")
    print(f"{'':<38}{'CPU ms':>11}{label + ' ms':>11}{'speed-up':>10}{'difference':>12}")
    for row in found.to_dict("records"):
        print(
            f"{row['title']:<38}{1e3 * row['cpu_seconds']:>11,.2f}"
            f"{1e3 * row['device_seconds']:>11,.2f}{row['speed_up']:>10,.2f}"
            f"{row['difference']:>12.0e}  {'agrees' if row['agrees'] else 'DIFFERS'}"
        )
    if out:
        io.write_table(out, found)
    if wrong := found["job"][~found["agrees"]].tolist():
        raise JaxmigError(f"The two results differ, or one failed, for {listed(wrong)}.")
