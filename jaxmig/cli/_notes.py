"""How every command shows its notes: on stderr, once it has succeeded, and in brief by default."""

import contextlib
import functools
import inspect
import logging
import shutil
import sys
import textwrap
from collections.abc import Callable, Iterable, Iterator
from typing import Annotated, Any

import typer

from .._notes import Urgency, in_full, remembering, summarised
from ._screen import WIDTH

VerboseOption = Annotated[
    bool, typer.Option("--verbose", "-v", help="Print every note in full, not a summary.")
]
_VERBOSE = inspect.Parameter(
    "verbose", inspect.Parameter.KEYWORD_ONLY, default=False, annotation=VerboseOption
)
_reported: list[str] = []
_withdrawn: set[str] = set()
_logged: list[str] = []
_last_steps: list[Callable[[], None]] = []


def report(notes: Iterable[str]) -> None:
    """Add to the notes that are shown when the command ends."""
    _reported.extend(notes)


def withdraw(note: str) -> None:
    """Leave out what a reader said of something that the command does not use."""
    _withdrawn.add(note)


def _current() -> list[str]:
    return [note for note in _reported + _logged if note not in _withdrawn]


def all_notes() -> list[dict[str, str]]:
    """Every note so far in full, with its kind: check, note or routine."""
    return [{"kind": urgency.name.lower(), "text": text} for urgency, text in in_full(_current())]


def at_the_end(step: Callable[[], None]) -> None:
    """Take a step once the command has reported all its notes."""
    _last_steps.append(step)


@contextlib.contextmanager
def _logging() -> Iterator[None]:
    """Collect what the readers log, such as the largest cell of a table, for its direction."""

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            _logged.append(record.getMessage())

    log, collector = logging.getLogger("jaxmig.io"), Collector()
    level = log.level
    log.setLevel(logging.INFO)
    log.addHandler(collector)
    try:
        yield
    finally:
        log.removeHandler(collector)
        log.setLevel(level)


def _finish(verbose: bool) -> None:
    for step in _last_steps:
        step()
    notes = _current()
    every = in_full(notes)
    shown = every if verbose else summarised(notes)
    lines = [
        f"{'check' if urgency == Urgency.CHECK else 'note'}: {text}" for urgency, text in shown
    ]
    if shown != every:
        count = f"all {len(every)} notes" if len(every) > 1 else "the note"
        lines.append(f"Add --verbose to see {count} in full.")
    if sys.stderr.isatty():
        width = min(shutil.get_terminal_size().columns, WIDTH)
        wrapper = textwrap.TextWrapper(
            width, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
        )
        lines = ["", *map(wrapper.fill, lines)] if lines else []
    for line in lines:
        print(line, file=sys.stderr)


def with_notes(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command `--verbose`, and show what it has reported."""
    parameters = [*inspect.signature(command, eval_str=True).parameters.values(), _VERBOSE]

    @functools.wraps(command)
    def wrapper(*arguments: Any, verbose: bool = False, **options: Any) -> None:
        for earlier in (_reported, _withdrawn, _logged, _last_steps):
            earlier.clear()
        with remembering(), _logging():
            try:
                command(*arguments, **options)
                sys.stdout.flush()
            except BrokenPipeError:  # after `| head`, the part that was read still needs its notes
                _finish(verbose)
                raise
            _finish(verbose)

    vars(wrapper)["__signature__"] = inspect.Signature(parameters)
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper
