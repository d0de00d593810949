"""Writing results: every file of a command or none, and never over an input."""

import collections
import contextlib
import errno
import itertools
import os
import secrets
import shutil
import sys
import tempfile
import threading
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, cast

import pandas as pd
import xarray as xr

from ..._errors import InputError
from .._options import FilePath
from .._sources._wpp_files import wpp_files
from ._fonts import legible
from ._formats import TABLE_ENDINGS, ending, write_frames, write_sheets, write_text_frames
from ._frames import Tabular, square_frame, tidy_frame
from ._stops import Stops, unwinding

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

_PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".eps", ".webp", ".tif")
_OTHER_ENDINGS = (*_PICTURES, ".json", ".md", ".nc", ".html")
_HELD_OPEN = " If another program has it open, such as Excel, close it there."

_unfinished: list["Outputs"] = []
_changing = threading.Lock()  # held while files are put in place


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


def _require_access(path: Path) -> None:
    folder = next(up for up in path.resolve().parents if up.exists())
    if not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write {path}: you may not write in {folder}.")
    if sys.platform == "win32" and path.exists():
        try:
            path.open("r+b").close()
        except PermissionError as error:
            raise InputError(f"Cannot write {path}: {error.strerror}.{_HELD_OPEN}") from error


def check_outputs(
    *paths: FilePath | None,
    inputs: Iterable[FilePath | None] = (),
    endings: tuple[str, ...] = TABLE_ENDINGS + _OTHER_ENDINGS,
) -> None:
    """Refuse, before any work is spent, files that could not be written at the end."""
    inputs = list(inputs)
    for path in paths:
        if path is not None and str(path) != "-":
            _refuse(Path(path).expanduser(), inputs)
            _require_ending(path, endings)
            _require_access(Path(path).expanduser())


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
def _moving(path: Path) -> Iterator[None]:
    """Name the user's file, and not the temporary one, in the error of a move."""
    try:
        yield
    except OSError as error:
        advice = _HELD_OPEN if isinstance(error, PermissionError) else ""
        failure = OSError(f"Cannot write {path}: {error.strerror}.{advice} No file was changed.")
        failure.errno = error.errno
        raise failure from error


def _hidden(folder: Path, suffix: str) -> Path:
    return folder / f".jaxmig-{secrets.token_hex(6)}{suffix}"


def _unfollowed(path: FilePath) -> Path:
    path = Path(path).expanduser()
    return path.parent.resolve() / path.name


def _delete(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


def _to_stdout(text: bytes) -> None:
    """Print UTF-8, whatever the stream's own code page is, as that of a pipe on Windows."""
    if hasattr(sys.stdout, "buffer"):
        sys.stdout.flush()
        sys.stdout.buffer.write(text)
    else:
        sys.stdout.write(text.decode())


class Outputs:
    """The files of one `outputs` block. Each goes to a temporary name until the block ends."""

    def __init__(self, inputs: Iterable[FilePath | None], scratch: Path | None = None) -> None:
        self._inputs = list(inputs)
        self._scratch = scratch
        self._staged: dict[Path, Path] = {}
        self._names: set[Path] = set()  # of the outputs, with no link at the end followed
        self._removed: list[Path] = []
        self._renamed: dict[Path, Path] = {}
        self._folders: list[Path] = []
        self._printed: list[Iterable[pd.DataFrame]] = []

    def path(self, path: FilePath) -> Path:
        """A temporary file, with the same ending, that will become `path`."""
        _refuse(Path(path).expanduser(), self._inputs)
        target = Path(path).expanduser().resolve()
        if target in self._staged:
            raise InputError(f"Two outputs are both named {path}. Give each its own name.")
        temporary = _hidden(self._scratch or target.parent, ending(path))
        try:
            for folder in reversed(temporary.parents):
                if not folder.exists():
                    folder.mkdir()
                    self._folders.append(folder)
            self._staged[target] = temporary
            self._names.add(_unfollowed(path))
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

    def workbook(self, path: FilePath, sheets: Mapping[str, Tabular]) -> None:
        """Write tables as the named sheets of one workbook, laid out for people to read."""
        _require_ending(path, (".xlsx",))
        frames = {name: [tidy_frame(table)] for name, table in sheets.items()}
        with _writing(path):
            write_sheets(self.path(path), frames, styled=True)

    def figure(self, path: FilePath, figure: "Figure | SubFigure | Axes") -> None:
        """Save a matplotlib figure, or the figure of some axes, in the format of the ending."""
        figure = cast("Figure", figure.figure.figure)
        _require_ending(path, tuple(f".{kind}" for kind in figure.canvas.get_supported_filetypes()))
        with _writing(path), legible(figure):
            figure.savefig(self.path(path), dpi=150)

    def text(self, path: FilePath, text: str) -> None:
        """Write text as UTF-8."""
        with _writing(path):
            self.path(path).write_text(text, encoding="utf-8")

    def names_in(self, folder: FilePath) -> list[str]:
        """The names of the outputs so far that go into a folder."""
        folder = Path(folder).expanduser().resolve()
        return sorted(path.name for path in self._names if path.parent == folder)

    def uses(self, path: FilePath) -> bool:
        """Whether a file is one of the inputs, or of the outputs so far."""
        path = Path(path).expanduser()
        return path.resolve() in self._staged or _is_input(path, self._inputs)

    def remove(self, path: FilePath) -> None:
        """Delete a file that the outputs supersede, once they are all in place."""
        _refuse(Path(path).expanduser(), self._inputs)
        self._removed.append(Path(path).expanduser())

    def keep(self, path: FilePath, new_name: str) -> None:
        """Rename the file that an output would replace. A link is renamed, and not followed."""
        path = Path(path).expanduser()
        if path.is_symlink():
            beside = _hidden(self._scratch or path.parent, ending(path))
            shutil.move(self._staged.pop(path.resolve()), beside)
            self._staged[_unfollowed(path)] = beside
        self._renamed[path] = path.with_name(new_name)

    @property
    def inputs(self) -> list[Path]:
        """The files and folders that must not be overwritten."""
        return [Path(path) for path in self._inputs if path is not None]

    @property
    def written(self) -> dict[Path, Path]:
        """The full name of each output so far, and the temporary file that holds it."""
        return dict(self._staged)

    def _print(self) -> None:
        with _writing("to standard output", "No file"):
            for frames in self._printed:
                write_text_frames(_to_stdout, frames, ",")
                sys.stdout.flush()

    def _move_in(self, undo: contextlib.ExitStack) -> list[Path]:
        """Put every file in its place, with a way back. Returns the files that are now spare."""
        spare = []

        def move(path: Path, to: Path) -> None:
            with _moving(path):
                path.replace(to)
            undo.callback(to.replace, path)

        for path, new_name in self._renamed.items():
            move(path, new_name)
        for path in filter(Path.exists, self._removed):
            spare.append(_hidden(path.parent, ".old"))
            move(path, spare[-1])
        for target, temporary in self._staged.items():
            if not target.is_file():
                with _moving(target):
                    temporary.replace(target)
                undo.callback(target.unlink)
                continue
            shutil.copymode(target, temporary)
            old = _hidden(target.parent, ".old")
            spare.append(old)
            if _linked(old, target):
                undo.callback(_delete, old)
                with _moving(target):
                    temporary.replace(target)
                undo.callback(old.replace, target)
            else:
                move(target, old)
                with _moving(target):
                    temporary.replace(target)
        return spare

    def _commit(self, stops: Stops) -> None:
        with _changing, stops.postponed():
            with contextlib.ExitStack() as undo:
                spare = self._move_in(undo)
                stops.act()
                undo.pop_all()
            for path in spare:
                _delete(path)

    def _discard(self) -> None:
        for temporary in self._staged.values():
            _delete(temporary)
        for folder in reversed(self._folders):
            with contextlib.suppress(OSError):
                folder.rmdir()


def _linked(link: Path, target: Path) -> bool:
    """Give a file a second name, so that its first is never missing while it is replaced."""
    # On Windows, the link to a file that is held open could not be deleted again.
    if sys.platform == "win32":
        return False
    try:
        link.hardlink_to(target)
    except OSError:
        return False
    return True


def discard_unfinished() -> None:
    """Delete every temporary file. It is for a thread that is about to end the process."""
    _changing.acquire()  # for good: no file may be put in place from now on
    for files in list(_unfinished):
        files._discard()


def is_other_process() -> bool:
    """Whether this is one of several processes, and not the one that writes."""
    jax = sys.modules.get("jax")
    return jax is not None and jax.distributed.is_initialized() and jax.process_index() != 0


@contextlib.contextmanager
def outputs(*, inputs: Iterable[FilePath | None] = ()) -> Iterator[Outputs]:
    """Write several files, all or none: they appear when the block ends without an error.

    Args:
        inputs: Files and WPP folders that must not be overwritten, under any of their names.
    """
    if is_other_process():
        # Every process of a distributed run must do the same work, and only the first keeps it.
        with tempfile.TemporaryDirectory() as scratch:
            files = Outputs(inputs, Path(scratch))
            yield files
        collections.deque(itertools.chain(*files._printed), maxlen=0)
        return
    files = Outputs(inputs)
    with unwinding() as stops:
        try:
            _unfinished.append(files)
            yield files
            try:
                files._print()
            except BrokenPipeError:
                # The reader has had enough, as `head` does, which is no reason to lose the files.
                files._commit(stops)
                raise
            files._commit(stops)
        except BaseException:
            with stops.postponed():
                files._discard()
            raise
        finally:
            _unfinished.remove(files)


def write_table(path: FilePath, table: Tabular, *, inputs: Iterable[FilePath | None] = ()) -> None:
    """Write one table, whole or not at all, as CSV, TSV, either gzipped, xlsx or Parquet."""
    with outputs(inputs=inputs) as out:
        out.table(path, table)
