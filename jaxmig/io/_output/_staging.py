"""Writing results: every file of a command or none, and never over an input."""

import collections
import contextlib
import errno
import itertools
import os
import secrets
import shutil
import signal
import sys
import tempfile
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, cast

import pandas as pd
import xarray as xr

from ..._errors import InputError
from .._options import FilePath
from .._sources._wpp_files import wpp_files
from ._formats import TABLE_ENDINGS, ending, write_frames, write_text_frames
from ._frames import Tabular, square_frame, tidy_frame

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

_PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".eps", ".webp", ".tif")
_OTHER_ENDINGS = (*_PICTURES, ".json", ".md", ".nc")


def _is_input(path: Path, inputs: Iterable[FilePath | None]) -> bool:
    def among(sources: Iterable[Path]) -> bool:
        return any(source.exists() and path.samefile(source) for source in sources)

    given = [Path(name).expanduser() for name in inputs if name is not None]
    # Telling which files of a folder are WPP's means opening them all, so it comes last.
    return path.exists() and any(
        among(each.iterdir()) and among(wpp_files(each)) if each.is_dir() else among([each])
        for each in given
    )


def _refuse(path: Path, inputs: Iterable[FilePath | None]) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file to write.")
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not an ordinary file. Name a file, or - for standard output.")
    if blocking := next((up for up in path.parents if up.exists() and not up.is_dir()), None):
        raise InputError(f"Cannot write {path}: {blocking} is a file, not a folder.")
    if _is_input(path, inputs):
        raise InputError(f"{path} is an input, and is not overwritten. Name another file.")


def _require_ending(path: FilePath, endings: tuple[str, ...]) -> None:
    if ending(path) not in endings:
        known = ", ".join(filter(None, endings))
        raise InputError(f"Cannot tell what format {path} should have. End its name in {known}.")


def check_outputs(*paths: FilePath | None, inputs: Iterable[FilePath | None] = ()) -> None:
    """Refuse, before any work is spent, files that could not be written at the end."""
    inputs = list(inputs)
    for path in paths:
        if path is not None and str(path) != "-":
            _refuse(Path(path).expanduser(), inputs)
            _require_ending(path, TABLE_ENDINGS + _OTHER_ENDINGS)


@contextlib.contextmanager
def _writing(path: FilePath, lost: str = "Nothing") -> Iterator[None]:
    """Name the file in the error of a full disk."""
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        reason = os.strerror(error.errno)
        failure = OSError(f"Cannot write {path}: {reason}. {lost} was kept.")
        failure.errno = error.errno
        raise failure from error


@contextlib.contextmanager
def _unwinding_on_signals() -> Iterator[None]:
    """Make the signals that would end the process at once raise an exception, and end it after."""
    received: list[int] = []

    def stop(number: int, _: object) -> None:
        if not received:
            received.append(number)
            raise SystemExit(128 + number)

    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    in_main = threading.current_thread() is threading.main_thread()
    taken = [number for number in numbers if in_main and signal.getsignal(number) is signal.SIG_DFL]
    for number in taken:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)
        if received:
            name = signal.Signals(received[0]).name
            with contextlib.suppress(OSError):
                print(f"error: Stopped by {name} while writing.", file=sys.stderr, flush=True)
            signal.raise_signal(received[0])


class Outputs:
    """The files of one `outputs` block. Each goes to a temporary name until the block ends."""

    def __init__(self, inputs: Iterable[FilePath | None], scratch: Path | None = None) -> None:
        self._inputs = list(inputs)
        self._scratch = scratch
        self._staged: dict[Path, Path] = {}
        self._removed: list[Path] = []
        self._folders: list[Path] = []
        self._printed: list[Iterable[pd.DataFrame]] = []

    def path(self, path: FilePath) -> Path:
        """A temporary file, with the same ending, that will become `path`."""
        _refuse(Path(path).expanduser(), self._inputs)
        target = Path(path).expanduser().resolve()
        if target in self._staged:
            raise InputError(f"Two outputs are both named {path}. Give each its own name.")
        name = f".jaxmig-{secrets.token_hex(6)}{ending(path)}"
        temporary = (self._scratch or target.parent) / name
        try:
            for folder in reversed(temporary.parents):
                if not folder.exists():
                    folder.mkdir()
                    self._folders.append(folder)
            self._staged[target] = temporary
            temporary.touch(exist_ok=False)
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error.strerror}.") from error
        return temporary

    def chunks(self, path: FilePath, frames: Iterable[Tabular]) -> None:
        """Write frames with the same columns as one table, holding one at a time."""
        if str(path) == "-":
            self._printed.append(map(tidy_frame, frames))
            return
        _refuse(Path(path).expanduser(), self._inputs)
        _require_ending(path, TABLE_ENDINGS)
        with _writing(path):
            write_frames(self.path(path), map(tidy_frame, frames))

    def table(self, path: FilePath, table: Tabular) -> None:
        """Write tidy rows in the format that the ending names. "-" is standard output."""
        self.chunks(path, [table])

    def square(self, path: FilePath, table: xr.DataArray) -> None:
        """Write a two-way table with labels down and across. Its corner says which is which."""
        self.table(path, square_frame(table))

    def figure(self, path: FilePath, figure: "Figure | SubFigure | Axes") -> None:
        """Save a matplotlib figure, or the figure of some axes, in the format of the ending."""
        figure = cast("Figure", figure.figure.figure)
        _require_ending(path, tuple(f".{kind}" for kind in figure.canvas.get_supported_filetypes()))
        with _writing(path):
            figure.savefig(self.path(path), dpi=150)

    def text(self, path: FilePath, text: str) -> None:
        """Write text as UTF-8."""
        with _writing(path):
            self.path(path).write_text(text, encoding="utf-8")

    def uses(self, path: FilePath) -> bool:
        """Whether a file is one of the inputs, or of the outputs so far."""
        path = Path(path).expanduser()
        return path.resolve() in self._staged or _is_input(path, self._inputs)

    def remove(self, path: FilePath) -> None:
        """Delete a file that the outputs supersede, once they are all in place."""
        _refuse(Path(path).expanduser(), self._inputs)
        self._removed.append(Path(path).expanduser())

    def _print(self) -> None:
        with _writing("to standard output", "No file"):
            for frames in self._printed:
                write_text_frames(lambda data: sys.stdout.write(data.decode()), frames, ",")
                sys.stdout.flush()

    def _commit(self) -> None:
        # Files that are replaced are kept until all the new ones are in place.
        kept: dict[Path, Path | None] = {}
        try:
            for target, temporary in self._staged.items():
                old = None
                if target.is_file():
                    shutil.copymode(target, temporary)
                    old = temporary.with_name(f"{temporary.name}.old")
                    try:
                        old.hardlink_to(target)
                    except OSError:
                        target.replace(old)
                kept[target] = old
                os.replace(temporary, target)
        except BaseException:
            for target, old in kept.items():
                if old is not None:
                    old.replace(target)
                    old.unlink(missing_ok=True)
                elif target.is_file():
                    target.unlink()
            raise
        for old in filter(None, kept.values()):
            old.unlink()
        for path in self._removed:
            path.unlink(missing_ok=True)

    def _discard(self) -> None:
        for temporary in self._staged.values():
            with contextlib.suppress(OSError):
                temporary.unlink()
        for folder in reversed(self._folders):
            with contextlib.suppress(OSError):
                folder.rmdir()


def _is_other_process() -> bool:
    jax = sys.modules.get("jax")
    return jax is not None and jax.distributed.is_initialized() and jax.process_index() != 0


@contextlib.contextmanager
def outputs(*, inputs: Iterable[FilePath | None] = ()) -> Iterator[Outputs]:
    """Write several files, all or none: they appear when the block ends without an error.

    Args:
        inputs: Files and WPP folders that must not be overwritten, under any of their names.
    """
    if _is_other_process():
        # Every process of a distributed run must do the same work, and only the first keeps it.
        with tempfile.TemporaryDirectory() as scratch:
            files = Outputs(inputs, Path(scratch))
            yield files
        collections.deque(itertools.chain(*files._printed), maxlen=0)
        return
    files = Outputs(inputs)
    with _unwinding_on_signals():
        try:
            yield files
            try:
                files._print()
            except BrokenPipeError:
                # The reader has had enough, as `head` does, which is no reason to lose the files.
                files._commit()
                raise
            files._commit()
        except BaseException:
            files._discard()
            raise


def write_table(path: FilePath, table: Tabular, *, inputs: Iterable[FilePath | None] = ()) -> None:
    """Write one table, whole or not at all, as CSV, TSV, either gzipped, xlsx or Parquet."""
    with outputs(inputs=inputs) as out:
        out.table(path, table)
