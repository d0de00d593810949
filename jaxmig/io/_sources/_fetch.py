"""Downloading the publishers' files. Nothing else in the library touches the network."""

import contextlib
import os
import re
import time
import zipfile
from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path
from urllib.parse import urlsplit

from ..._errors import InputError, JaxmigError, listed
from .._grid._bytes import first_bytes, unpacked
from .._grid._typed import is_stata
from .._options import MAX_FILE_BYTES, FilePath
from .._output._staging import outputs
from ._catalogue import CATALOGUE, Download
from ._wpp_files import describe

_PAUSES = (1.0, 3.0, 9.0)
"""Seconds to wait before each further try."""
_TIMEOUT = (20, 60)
_BUSY = (408, 429, 500, 502, 503, 504)
Report = Callable[[str, int, int | None], None]


class _FailedError(Exception):
    """A file could not be had. It is `passing` if another try may bring it."""

    def __init__(self, reason: str, *, passing: bool = False, unreachable: bool = False) -> None:
        super().__init__(reason)
        self.passing, self.unreachable = passing or unreachable, unreachable


def _check(entry: Download, path: Path) -> None:
    """Refuse a file that is not the publisher's, or not all of it."""
    start = first_bytes(path)
    if re.search(rb"(?i)<(!doctype html|html|head>|script)", start[:500]):
        raise _FailedError("it is a web page, not the data")
    whole = True
    if entry.holds:
        right = (found := describe(path)) is not None and set(entry.holds) <= found.variables
        try:
            with unpacked(path) as stream:
                while right and stream.read(1 << 22):
                    pass
        except InputError:
            whole = False
    elif entry.file.endswith(".xlsx"):
        with path.open("rb") as file:
            right = file.read(2) == b"PK"
        whole = False
        with contextlib.suppress(Exception), zipfile.ZipFile(path) as book:
            right, whole = "xl/workbook.xml" in book.namelist(), book.testzip() is None
    else:
        right = is_stata(start)
    if not right:
        raise _FailedError("it does not hold the expected table")
    if not whole:
        raise _FailedError("it is damaged or cut short", passing=True)


def _download(url: str, path: Path, report: Callable[[int, int | None], None]) -> None:
    import requests

    # The UN's site is reported to refuse agents whose name does not begin like a browser's.
    agent = f"Mozilla/5.0 (compatible; jaxmig/{version('jaxmig')})"
    headers = {"User-Agent": agent, "Accept-Encoding": "identity"}
    try:
        answer = requests.get(url, headers=headers, stream=True, timeout=_TIMEOUT)
    except requests.exceptions.SSLError as error:
        reason = "its certificate was not accepted (REQUESTS_CA_BUNDLE names other authorities)"
        raise _FailedError(reason) from error
    except (requests.ConnectionError, requests.Timeout) as error:
        by_proxy = isinstance(error, requests.exceptions.ProxyError)
        who = "the proxy" if by_proxy else urlsplit(url).hostname
        raise _FailedError(f"{who} did not answer", unreachable=True) from error
    except requests.RequestException as error:
        raise _FailedError(f"its address leads nowhere ({type(error).__name__})") from error
    with answer, path.open("wb") as file:
        if (status := answer.status_code) != 200:
            reason = "it has moved" if status in (404, 410) else "the server refused it"
            raise _FailedError(f"{reason} (HTTP {status})", passing=status in _BUSY)
        length = answer.headers.get("Content-Length", "")
        try:
            for block in answer.iter_content(1 << 18):
                file.write(block)
                report(file.tell(), int(length) if length.isdecimal() else None)
                if file.tell() > MAX_FILE_BYTES:
                    raise _FailedError(f"it is over {MAX_FILE_BYTES / 1e6:,.0f} MB")
        except requests.RequestException as error:
            raise _FailedError("the connection broke off", passing=True) from error


def _obtain(entry: Download, url: str, path: Path, progress: Report) -> None:
    for pause in (*_PAUSES, None):
        try:
            with outputs() as out:
                staged = out.path(path)
                _download(url, staged, lambda done, total: progress(entry.file, done, total))
                return _check(entry, staged)
        except _FailedError as failure:
            if pause is None or not failure.passing:
                raise
            time.sleep(pause)


def fetch(
    names: Sequence[str] = (),
    out: FilePath = "data",
    *,
    mirror: str | None = None,
    progress: Report | None = None,
    note: Callable[[str], None] | None = None,
) -> list[Path]:
    """Download the UN's migrant stocks and population prospects of 2024, and CEPII's distances.

    A file that is already there is kept. A new one appears only when it is whole. The variables
    `HTTPS_PROXY`, `HTTP_PROXY` and `NO_PROXY` are honoured.

    Args:
        names: Any of "stocks", "wpp", "indicators" (the one WPP file that work without ages needs)
            and "distances". By default, all.
        out: The folder for the files.
        mirror: The address of a folder that holds files of the same names, in place of the
            publishers' sites. By default the variable `JAXMIG_MIRROR`, if it is set.
        progress: Called with a file's name, the bytes so far, and its size if that is known.
        note: Called with a sentence for each file that was saved or kept.

    Raises:
        JaxmigError: Some files could not be had. The message says where to get them by hand.
    """
    names = [names] if isinstance(names, str) else list(names or CATALOGUE)
    if unknown := [name for name in names if name not in CATALOGUE]:
        raise InputError(
            f"There is nothing called {unknown[0]} to fetch. Choose {listed(CATALOGUE)}."
        )
    folder, mirror = Path(out).expanduser(), mirror or os.environ.get("JAXMIG_MIRROR")
    if mirror and urlsplit(mirror).scheme not in ("http", "https"):
        raise InputError(f"The mirror must begin with http:// or https://, and is {mirror}.")
    paths: list[Path] = []
    failed: dict[str, dict[str, list[str]]] = {}
    silent: dict[str, _FailedError] = {}
    for entry in dict.fromkeys(entry for name in names for entry in CATALOGUE[name]):
        source = f"{mirror.rstrip('/')}/" if mirror else entry.folder
        path = folder / entry.file
        # Some browsers unpack what they download.
        there = next(filter(Path.exists, (path, folder / entry.file.removesuffix(".gz"))), None)
        try:
            if there:
                _check(entry, there)
            elif source in silent:
                raise silent[source]
            else:
                _obtain(entry, source + entry.file, path, progress or (lambda *_: None))
        except _FailedError as failure:
            silent |= {source: failure} if failure.unreachable else {}
            reason = f"{there} is in the way, and {failure}; delete it" if there else str(failure)
            failed.setdefault(entry.page, {}).setdefault(reason, []).append(entry.file)
            continue
        paths.append(there or path)
        if note:
            size = paths[-1].stat().st_size / 1e6
            note(f"{'Kept' if there else 'Saved'} {paths[-1]} ({size:,.1f} MB): {entry.credit}.")
    if failed:
        raise JaxmigError(" ".join(_by_hand(page, why, folder) for page, why in failed.items()))
    return paths


def _by_hand(page: str, reasons: dict[str, list[str]], folder: Path) -> str:
    faults = " ".join(
        f"Could not fetch {', '.join(files)}: {why}." for why, files in reasons.items()
    )
    return f"{faults} Download by hand from {page} and save in {folder.resolve()}."
