"""The command `jaxmig demo`."""

import sys
from pathlib import Path
from typing import Annotated

from ._common import DeviceOption, option, start_jax
from ._notes import with_notes


@with_notes
def demo(
    out: Annotated[
        Path, option("DIR", "Where to write the tables and the picture. Default: jaxmig-demo.")
    ] = Path("jaxmig-demo"),
    device: DeviceOption = None,
) -> None:
    """Run every model on a synthetic world and the papers' tables.

    \b
    It needs no download. Example:
      jaxmig demo --out tour
    """
    start_jax(device, brief=True)
    from .. import io
    from ._tour import Tour

    tour = Tour()
    for number, step in enumerate(tour.steps(), 1):
        print(f"{number}. {step()}", flush=True)
    with io.outputs() as files:
        for name, table in tour.tables.items():
            files.table(out / f"{name}.csv", table)
        files.figure(out / "demo.png", tour.panels[0])
    print(f"Wrote {len(tour.tables)} tables and demo.png to {out}", file=sys.stderr)
