"""The list of commands, and how a failure reaches the user."""

import copy
import re
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from .._cache import keeping
from .._errors import JaxmigError
from ._arguments import add_command
from ._peers import abandon_peers
from ._process import INTERRUPTED, end_now, own_process

COMMANDS = (
    "demo",
    "fetch",
    "read",
    "flows",
    "fuse",
    "fit",
    "quota",
    "project",
    "report",
    "rerun",
    "simulate",
    "schedule",
    "gravity",
    "indices",
    "residual",
    "benchmark",
)
_NO_MEMORY = re.compile("RESOURCE_EXHAUSTED|Out of memory|bad_alloc")

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version as installed_version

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
    add_command(app, _name)


def _app_for(arguments: Sequence[str]) -> typer.Typer:
    """`app` with only the command that is named, since typer prepares every option of each."""
    named = [command for command in app.registered_commands if command.name in arguments[:1]]
    chosen = copy.copy(app)
    chosen.registered_commands = named or app.registered_commands
    return chosen


def _is_out_of_memory(error: Exception) -> bool:
    # XLA reports it as one of its general errors.
    said = type(error).__name__ in ("JaxRuntimeError", "ValueError") and _NO_MEMORY.search(
        str(error)
    )
    return isinstance(error, MemoryError) or bool(said)


def _fail(message: str) -> int:
    print("error:", " ".join(message.split()), file=sys.stderr)
    abandon_peers(None)
    return 1


def _run(arguments: Sequence[str] | None) -> int:
    try:
        try:
            with keeping():
                _app_for(sys.argv[1:] if arguments is None else arguments)(
                    arguments, prog_name="jaxmig"
                )
        except SystemExit as stop:
            if stop.code:
                return int(stop.code)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:  # as after `| head`, which has all that it wants
        return 1
    except (JaxmigError, OSError) as error:
        return _fail(str(error))
    except Exception as error:
        if _is_out_of_memory(error):
            return _fail("Out of memory. Ask for fewer persons, replicates, regions or periods.")
        abandon_peers(error)
        raise
    return 0


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status.

    Without `arguments` they are the process's own, and the process is taken to end afterwards.
    """
    if arguments is not None:
        return _run(arguments)
    with own_process():
        status = _run(None)
    if status == INTERRUPTED:
        end_now(status)
    return status
