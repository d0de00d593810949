"""The list of commands, and how a failure reaches the user."""

import importlib
import sys
from collections.abc import Sequence
from importlib.metadata import version as installed_version
from typing import Annotated

import typer

from .._errors import JaxmigError
from ._runtime import abandon_peers

COMMANDS = (
    "demo",
    "fetch",
    "flows",
    "fuse",
    "fit",
    "quota",
    "project",
    "simulate",
    "schedule",
    "gravity",
)
COMMANDS += ("benchmark",)

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"jaxmig {installed_version('jaxmig')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    """Models of international migration. Start with: jaxmig demo"""


for _name in COMMANDS:
    app.command(_name)(getattr(importlib.import_module(f"._{_name}", __package__), _name))


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    try:
        app(arguments, prog_name="jaxmig")
    except SystemExit as stop:
        return int(stop.code or 0)
    except (JaxmigError, OSError) as error:
        print("error:", " ".join(str(error).split()), file=sys.stderr)
        abandon_peers(None)
        return 1
    except MemoryError:
        print("error: Out of memory. Ask for fewer persons, regions or periods.", file=sys.stderr)
        return 1
    except Exception as error:
        abandon_peers(error)
        raise
    return 0
