"""The command `jaxmig demo`."""

import sys
from pathlib import Path
from typing import Annotated

from ._common import DeviceOption, option, start_jax
from ._notes import with_notes
from ._screen import say


@with_notes
def demo(
    out: Annotated[
        Path, option("DIR", "Where to write the tables and the picture. Default: jaxmig-demo.")
    ] = Path("jaxmig-demo"),
    device: DeviceOption = None,
) -> None:
    """Run the main models on a made-up world and the papers' tables.

    \b
    It needs no download. Example:
      jaxmig demo --out tour
    """
    from ._tour_aside import set_aside

    with set_aside() as aside:
        start_jax(device, brief=True)
        from .. import io
        from ._tour import Tour

        say(
            "The synthetic worlds below are made up, and none of their numbers describes a real "
            "place. The other examples are tables from papers."
        )
        tour = Tour(aside)
        for number, step in enumerate(tour.steps(), 1):
            say(f"\n{number}. {step()}")
            sys.stdout.flush()
    with io.outputs() as files:
        for name, table in tour.tables.items():
            files.table(out / f"{name}.csv", table)
        files.figure(out / "demo.png", tour.panels[0])
    print(f"\nWrote {len(tour.tables)} tables and demo.png to {out}", file=sys.stderr)
