"""What the commands share: options, JAX's set-up, notes and progress."""

import sys
from collections.abc import Iterable
from typing import Annotated

import typer

from .._errors import InputError
from .._progress import progress_bar as progress_bar

DeviceOption = Annotated[
    str | None, typer.Option(help="Where to compute: cpu or gpu. Default: a GPU if JAX finds one.")
]
ShardOption = Annotated[
    bool, typer.Option("--shard", help="Share the work among all devices and processes.")
]


def start_jax(device: str | None = None) -> None:
    """Turn on float64 and choose the device. Every command calls this before it computes."""
    import jax

    jax.config.update("jax_enable_x64", True)
    if device is None:
        return
    try:
        jax.config.update("jax_default_device", jax.local_devices(backend=device)[0])
    except RuntimeError as error:
        raise InputError(
            f"JAX finds no {device} device. Use --device cpu, or install the cuda extra."
        ) from error


def report(notes: Iterable[object]) -> None:
    """Print notes on stderr, one a line."""
    for note in notes:
        print(f"note: {note}", file=sys.stderr)
