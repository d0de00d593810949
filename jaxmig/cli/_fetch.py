"""The command `jaxmig fetch`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from ._common import option
from ._notes import with_notes
from ._screen import command_line


@with_notes
def fetch(
    names: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[NAME]...",
            help="stocks, wpp, indicators (the part of wpp that has no ages) or distances. "
            "Default: all.",
        ),
    ] = None,
    out: Annotated[Path, option("DIR", "The folder for the files. Default: data.")] = Path("data"),
    mirror: Annotated[
        str | None,
        option("URL", "A folder of the same files, in place of the publishers' sites."),
    ] = None,
) -> None:
    """Download the UN's migrant stocks and population prospects of 2024.

    It also gets CEPII's distances. Files that are already there are kept, and HTTPS_PROXY is
    honoured. No other command touches the network.

    \b
    Examples:
      jaxmig fetch
      jaxmig fetch stocks indicators --out un
    """
    from rich.console import Console
    from rich.progress import BarColumn, DownloadColumn, Progress, TransferSpeedColumn

    from .. import io

    console = Console(stderr=True)
    columns = ("{task.description}", BarColumn(), DownloadColumn(), TransferSpeedColumn())
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:

        def show(file: str, done: int, total: int | None) -> None:
            if not any(task.description == file for task in bar.tasks):
                for task in bar.task_ids:
                    bar.remove_task(task)
                bar.add_task(file)
                if not console.is_terminal:
                    print(f"Downloading {file}", file=sys.stderr)
            bar.update(bar.task_ids[0], completed=done, total=total)

        paths = io.fetch(
            names or (), out, mirror=mirror, progress=show, note=lambda t: print(t, file=sys.stderr)
        )
    stocks = [path for path in paths if path.suffix == ".xlsx"]
    if stocks and any("Indicators" in path.name for path in paths):
        words = ["jaxmig", "flows", str(stocks[0]), "--wpp", str(out), "--out", "flows.csv"]
        print(f"Next: {command_line(words)}", file=sys.stderr)
