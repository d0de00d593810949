"""What the commands share: options, JAX's set-up, notes and progress."""

from typing import Annotated, Any

import typer

from .._progress import progress_bar as progress_bar
from ._notes import report as report
from ._runtime import start_jax as start_jax

DeviceOption = Annotated[
    str | None,
    typer.Option(
        metavar="KIND", help="Where to compute: cpu or gpu. Default: a GPU if JAX finds one."
    ),
]
ShardOption = Annotated[
    bool, typer.Option("--shard", help="Share the work among all devices and processes.")
]


def option(metavar: str, text: str, *names: str) -> Any:
    """An option that takes a value. Its help says the default in words."""
    return typer.Option(*names, metavar=metavar, help=text, show_default=False)
