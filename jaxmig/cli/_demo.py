"""The command `jaxmig demo`."""

import itertools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

from ._common import DeviceOption, option, start_jax
from ._destinations import check_folder
from ._notes import with_notes
from ._results import write_results
from ._screen import say


@with_notes
def demo(
    out: Annotated[Path, option("DIR", "Where to write the results. Default: jaxmig-demo.")] = Path(
        "jaxmig-demo"
    ),
    device: DeviceOption = None,
) -> None:
    """Run the main models on a made-up world and the papers' tables.

    \b
    It needs no download. Example:
      jaxmig demo --out tour
    """
    from ._tour_aside import set_aside

    with set_aside() as aside:
        check_folder(out, [])
        start_jax(device, brief=True)
        from .. import io
        from ._tour import Tour

        say(
            "The synthetic worlds below are made up, and none of their numbers describes a real "
            "place. The other examples are tables from papers."
        )
        tour, numbers = Tour(aside), itertools.count(1)

        def take(step: Callable[[], str]) -> None:
            say(f"\n{next(numbers)}. {step()}")
            sys.stdout.flush()

        for step in tour.drawing_steps():
            take(step)
        with io.outputs() as files:
            files.figure(out / "demo.png", tour.panels[0])
            take(tour.gravity)
            take(tour.briefing)
            files.text(out / "briefing.html", tour.page)
            write_results(files, out, tour.tables)
    print(
        f"\nWrote {len(tour.tables)} tables, demo.png and briefing.html to {out}", file=sys.stderr
    )
