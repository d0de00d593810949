"""The library's exceptions, and how their messages name places, labels and arguments."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from types import MappingProxyType


class JaxmigError(Exception):
    """Base of every error that the library raises on purpose."""


class InputError(JaxmigError, ValueError):
    """An argument or a file cannot be used as it is."""


class InfeasibleError(InputError):
    """No table can meet all the constraints."""


class ConvergenceError(JaxmigError, RuntimeError):
    """A solver stopped before it met its tolerance."""


_labels: ContextVar[Mapping[str, Sequence[object]]] = ContextVar(
    "labels", default=MappingProxyType({})
)


@contextmanager
def naming(**labels: Iterable[object]) -> Iterator[None]:
    """Within this block, errors give these labels in place of positions on the named axes."""
    token = _labels.set({**_labels.get(), **{axis: list(on) for axis, on in labels.items()}})
    try:
        yield
    finally:
        _labels.reset(token)


def label(axis: str, position: int) -> str:
    """The label of a position on an axis, or the position itself where no label is known."""
    known = _labels.get().get(axis, ())
    return str(known[position] if position < len(known) else position)


def place(axes: Sequence[str], index: Sequence[int]) -> str:
    """A cell in words: "origin MEX, destination USA", or "origin 3, destination 7"."""
    return ", ".join(f"{axis} {label(axis, int(i))}" for axis, i in zip(axes, index, strict=True))


def listed(labels: Iterable[object], most: int = 8) -> str:
    """Labels in a message: the first few, and how many more."""
    names = [str(label) for label in labels]
    shown = ", ".join(name if len(name) <= 60 else f"{name[:57]}..." for name in names[:most])
    return shown + (f" and {len(names) - most:,} more" if len(names) > most else "")


_words: ContextVar[Mapping[str, str]] = ContextVar("words", default=MappingProxyType({}))


@contextmanager
def wording(words: Mapping[str, str]) -> Iterator[None]:
    """Within this block, messages use a caller's own words for arguments and remedies.

    A command that passes its `--rows` on as `margins[0]` gives ``{"`margins[0]`": "--rows"}``.
    """
    token = _words.set({**words, **_words.get()})
    try:
        yield
    finally:
        _words.reset(token)


def worded(term: str) -> str:
    """An argument or a remedy as the outermost caller knows it; see `wording`."""
    return _words.get().get(term, term)
