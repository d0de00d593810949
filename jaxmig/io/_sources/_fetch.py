"""Downloading the publishers' files. Nothing else in the library touches the network."""

import contextlib
import gzip
import os
import re
import shutil
import tempfile
import time
import zipfile
import zlib
from collections.abc import Callable, Sequence
from email.utils import mktime_tz, parsedate_tz
from importlib.metadata import version
from pathlib import Path
from urllib.parse import urlsplit

import pandas as pd

from ..._errors import InputError, JaxmigError, listed
from .._grid._bytes import first_bytes, unpacked
from .._grid._typed import is_stata, stata_frames
from .._options import MAX_FILE_BYTES, FilePath
from .._output._staging import outputs
from ._catalogue import CATALOGUE, Download
from ._wpp_files import describe

_PAUSES = (1.0, 3.0, 9.0)
"""Seconds to wait before each further try."""
_LONGEST_WAIT = 300  # seconds, whatever a server asks for
_WORLD = 900  # the UN's code for it; those of countries are lower
_TIMEOUT = (20, 60)
_BUSY = (408, 429, 500, 502, 503, 504)
_CUT_SHORT = "it is damaged or cut short"
Report = Callable[[str, int, int | None], None]


class _FailedError(Exception):
    """A file could not be had. It is `passing` if another try may bring it, after `wait` seconds.

    The other files of an `unreachable` server are not asked for.
    """

    def __init__(
        self, reason: str, *, passing: bool = False, unreachable: bool = False, wait: float = 0
    ) -> None:
        super().__init__(reason)
        self.passing, self.unreachable, self.wait = passing or unreachable, unreachable, wait


def _is_whole_stata(path: Path) -> bool:
    data = path.read_bytes()
    if data.startswith(b"<stata_dta>"):
        return data.rstrip().endswith(b"</stata_dta>")
    # The older formats have no end, but their header counts the rows.
    rows = int.from_bytes(data[6:10], "big" if data[1] == 1 else "little")
    try:
        return len(stata_frames(path.name, data)[""]) == rows
    except InputError:
        return False


def _has_every_country(entry: Download, path: Path) -> bool:
    """Whether the countries add up to the world, where a file of WPP's can tell."""
    if not entry.adds_up:
        return True
    with contextlib.suppress(ValueError), unpacked(path) as stream:
        rows = pd.read_csv(stream, usecols=["LocID", entry.adds_up])  # pyright: ignore
        sums = rows.groupby("LocID")[entry.adds_up].sum()
        return sums[sums.index < _WORLD].sum() >= 0.999 * sums.get(_WORLD, 0)
    return True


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
        whole = right and _is_whole_stata(path)
    if not right:
        raise _FailedError("it does not hold the expected table")
    if not whole:
        raise _FailedError(_CUT_SHORT, passing=True)


def _refusal(status: int, retry_after: str) -> _FailedError:
    if status not in _BUSY:
        reason = "it has moved" if status in (404, 410) else "the server refused it"
        return _FailedError(f"{reason} (HTTP {status})")
    wait = 0.0
    if retry_after.isdecimal():
        wait = float(retry_after)
    elif date := parsedate_tz(retry_after):
        wait = mktime_tz(date) - time.time()
    reason = f"the server is busy (HTTP {status})"
    if wait > _LONGEST_WAIT:
        reason += f", and asks to be left alone for {wait / 60:,.0f} minutes"
    return _FailedError(reason, passing=True, unreachable=wait > 0, wait=wait)


def _decode(path: Path) -> None:
    """Undo the gzip of the transport. Unlike requests, this notices if its end is missing."""
    with tempfile.TemporaryFile(dir=path.parent) as packed:
        with path.open("rb") as file:
            shutil.copyfileobj(file, packed)
        packed.seek(0)
        try:
            with gzip.open(packed) as stream, path.open("wb") as file:
                while block := stream.read(1 << 22):
                    file.write(block)
                    _require_small(file.tell())
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise _FailedError(_CUT_SHORT, passing=True) from error


def _require_small(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise _FailedError(f"it is over {MAX_FILE_BYTES / 1e6:,.0f} MB")


def _download(url: str, path: Path, report: Callable[[int, int | None], None]) -> bool:
    """Returns whether the server marked the file's end, by its length or otherwise."""
    import requests
    import urllib3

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
        if answer.status_code != 200:
            raise _refusal(answer.status_code, answer.headers.get("Retry-After", "").strip())
        length = answer.headers.get("Content-Length", "")
        encoded = "gzip" in answer.headers.get("Content-Encoding", "").lower()
        try:
            for block in answer.raw.stream(1 << 18, decode_content=not encoded):
                file.write(block)
                report(file.tell(), int(length) if length.isdecimal() else None)
                _require_small(file.tell())
        except urllib3.exceptions.HTTPError as error:
            raise _FailedError("the connection broke off", passing=True) from error
    if encoded:
        _decode(path)
    return length.isdecimal() or "chunked" in answer.headers.get("Transfer-Encoding", "").lower()


def _obtain(entry: Download, url: str, path: Path, progress: Report) -> None:
    longest = 0
    for pause in (*_PAUSES, None):
        try:
            with outputs() as out:
                staged = out.path(path)
                ended = _download(url, staged, lambda done, of: progress(entry.file, done, of))
                _check(entry, staged)
                # Text, or a gzip of several members, looks whole where it was cut. Without an end
                # from the server, only a second download of the same size vouches for it.
                if entry.holds and not ended:
                    size = staged.stat().st_size
                    confirmed, longest = size == longest, max(size, longest)
                    if not (confirmed and _has_every_country(entry, staged)):
                        raise _FailedError(_CUT_SHORT, passing=True)
                return
        except _FailedError as failure:
            if pause is None or not failure.passing or failure.wait > _LONGEST_WAIT:
                raise
            time.sleep(max(pause, failure.wait))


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
