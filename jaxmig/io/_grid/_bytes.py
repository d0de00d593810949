"""A file's bytes: within the limits, unpacked, and as UTF-8."""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from ..._errors import InputError
from ..._notes import to_check
from .. import _options as limits

_BLOCK = 1 << 22
_PACKERS = ((rb"\x1f\x8b", gzip), (rb"BZh\d1AY", bz2), (rb"\xfd7zXZ", lzma))
_IN_WORKBOOKS = ("xl/", "content.xml")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UTF8_LETTER = re.compile(rb"[\xc3-\xc5][\x80-\xbf]|\xe2\x80[\x80-\xbf]")
# Read as Western text, other scripts give runs of accents, or signs within words.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f\xa0]{3}|[£¥³¹¼½¾¿¯ˆ˜×÷¡¢¤¦¨¬¸Ÿ][^\W\d]|[^\W\d][³¹¼¾¿¯×÷Ÿ]\w"
)
_WINDOWS = [f"cp{page}" for page in (*range(1250, 1259), 932, 949, 950)] + ["gbk"]
_DAMAGE = (
    OSError,
    EOFError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    NotImplementedError,
    RuntimeError,
)


def _damaged(path: Path, error: Exception) -> InputError:
    return InputError(f"{path} is damaged or cut short ({error}). Fetch it again.")


def _check_unpacked(path: Path, size: int, packed: int) -> None:
    limits.check_unpacked(path, size)
    if size > max(limits.MAX_PACKING * packed, limits.MAX_UNPACKED_BYTES / 10):
        raise InputError(
            f"{path} unpacks to more than the limit of {limits.MAX_PACKING} times its size. If it "
            "really is a table, unpack it first."
        )


def _blocks(
    path: Path, stream: IO[bytes] | io.BufferedIOBase, packed: int | None = None
) -> Iterator[bytes]:
    size = 0
    while block := stream.read(_BLOCK):
        size += len(block)
        _check_unpacked(path, size, packed or size)
        yield block


def _decompress(path: Path, data: bytes) -> bytes:
    """Data that is packed by gzip, bzip2 or xz, unpacked."""
    module = next((module for start, module in _PACKERS if re.match(start, data)), None)
    if module is None:
        return data
    # The size that gzip records wraps around at 4 GB, so it is measured, a block at a time.
    for _ in _blocks(path, module.open(io.BytesIO(data)), len(data)):
        pass
    if module is gzip:
        return gzip.decompress(data)
    # Their own `decompress` stops without a word at a damaged stream that is not the first.
    streams = []
    while data := data.lstrip(b"\0"):
        unpacker = bz2.BZ2Decompressor() if module is bz2 else lzma.LZMADecompressor()
        streams.append(unpacker.decompress(data))
        if not unpacker.eof:
            raise EOFError("a packed stream has no end")
        data = unpacker.unused_data
    return b"".join(streams)


def _members(archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    return [m for m in archive.infolist() if not (m.is_dir() or "__MACOSX" in m.filename)]


def _several(path: Path, count: int) -> InputError:
    return InputError(f"{path} is an archive of {count} files. Unpack it first.")


def members(path: Path) -> list[str]:
    """The names in a zip archive of several files. Any other file has none."""
    with contextlib.suppress(*_DAMAGE), zipfile.ZipFile(path) as archive:
        names = [member.filename for member in _members(archive)]
        if len(names) > 1 and not any(name.startswith(_IN_WORKBOOKS) for name in names):
            return names
    return []


def _check_extent(path: Path, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> None:
    """Refuse a sheet with a stray far cell, since the reader lays out every cell up to it."""
    rows = columns = 0
    tail = b""
    with archive.open(member) as stream:
        for block in _blocks(path, stream):
            text, tail = tail + block, block[-200:]
            for letters in set(re.findall(rb' r="([A-Z]{1,4})\d+"[^>/]*>', text)):
                number = sum((letter - 64) * 26**i for i, letter in enumerate(letters[::-1]))
                columns = max(columns, number)
            rows = max([rows, *map(int, set(re.findall(rb' r="[A-Z]+(\d{1,9})"[^>/]*>', text)))])
    if rows * columns > limits.MAX_SHEET_CELLS:
        raise InputError(
            f"{path} has a sheet of {rows:,} rows and {columns:,} columns, above the limit of "
            f"{limits.MAX_SHEET_CELLS:,} cells. Delete any stray cell far from the table."
        )


def _unzip(path: Path, data: bytes) -> bytes:
    """The one file in an archive. A workbook stays packed."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        found = _members(archive)
        _check_unpacked(path, sum(member.file_size for member in found), len(data))
        if len(found) == 1:
            return archive.read(found[0])
        if not any(member.filename.startswith(_IN_WORKBOOKS) for member in found):
            raise _several(path, len(found))
        for member in found:
            if re.fullmatch(r"xl/worksheets/[^/]+\.xml", member.filename):
                _check_extent(path, archive, member)
    return data


def read_bytes(path: Path) -> bytes:
    """The contents of a file, unpacked if it is compressed or alone in a zip archive."""
    if path.is_dir():
        raise InputError(f"{path} is a folder, and a file is needed here.")
    try:
        if path.stat().st_size > limits.MAX_FILE_BYTES:
            raise limits.too_large(path, "holds", limits.MAX_FILE_BYTES)
        with path.open("rb") as file:
            # A pipe has no size to check beforehand.
            data = file.read() if path.is_file() else b"".join(_blocks(path, file))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    try:
        data = _decompress(path, data)
        if data[257:263] in (b"ustar\0", b"ustar "):
            raise InputError(f"{path} is a tar archive. Unpack it first.")
        return _unzip(path, data) if data.startswith(b"PK\x03\x04") else data
    except _DAMAGE as error:
        raise _damaged(path, error) from error


def _decode(path: Path, data: bytes, encoding: str) -> bytes:
    try:
        return data.decode(encoding).lstrip("\ufeff").encode()
    except LookupError as error:
        raise InputError(f"--encoding {encoding} is not known. Try cp1252 or cp1250.") from error
    except UnicodeError as error:
        row = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(
            f"{path}, row {row}: the text is not {encoding}. Give the right --encoding."
        ) from error


def _legacy(path: Path, data: bytes, at: int, notes: list[str]) -> bytes:
    row = data.count(b"\n", 0, at) + 1
    text = data.decode("cp1252", errors="replace")
    if "\ufffd" not in text and not _NOT_WESTERN.search(text) and not _UTF8_LETTER.search(data):
        word = re.search(r"\w*[^\x00-\x7f]\w*", text[max(at - 20, 0) : at + 20])
        notes.append(
            to_check(
                f"{path} is not UTF-8, and was read as Windows-1252: row {row} has "
                f'"{word and word[0]}". If that is wrong, give --encoding.'
            )
        )
        return text.encode()
    from charset_normalizer import from_bytes

    guess = from_bytes(data[max(at - 2000, 0) : at + 50_000], cp_isolation=_WINDOWS).best()
    raise InputError(
        f"{path}, row {row}: the text is not UTF-8, and the file does not say what it is. Save it "
        f"as UTF-8, or name its code page, as in --encoding {guess.encoding if guess else 'NAME'}."
    )


def as_utf8(path: Path, data: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """Text as UTF-8 with no byte-order mark. `encoding` counts where the file is not Unicode."""
    for mark, name in _MARKS:
        if data.startswith(mark):
            return _decode(path, data, name)
    start = data[:2000]
    if start.count(0) > len(start) / 4:
        even, odd = start[::2].count(0), start[1::2].count(0)
        if min(even, odd) < max(even, odd) / 4:
            return _decode(path, data, "utf-16-be" if even > odd else "utf-16-le")
    if len(re.findall(rb"[\x00-\x08\x0e-\x1a]", start)) > 8 + len(start) / 50:
        raise InputError(
            f"{path} is not a table. Give CSV, TSV, a workbook, Parquet, .dta or .rds."
        )
    data = data.removeprefix(codecs.BOM_UTF8)
    try:
        if not data.isascii():
            data.decode()
    except UnicodeDecodeError as error:
        return (
            _decode(path, data, encoding) if encoding else _legacy(path, data, error.start, notes)
        )
    return data


@contextlib.contextmanager
def unpacked(path: Path, member: str | None = None) -> Iterator[IO[bytes] | io.BufferedIOBase]:
    """A file as a stream, unpacked as it is read. An archive of several needs the `member`."""
    with contextlib.ExitStack() as stack:
        stream: Any = stack.enter_context(path.open("rb"))
        try:
            # The UN's archives of old revisions hold files that are themselves packed.
            for name in (member, None) if member else (None,):
                start = stream.peek(4)
                if start.startswith(b"\x1f\x8b"):
                    stream = stack.enter_context(gzip.GzipFile(fileobj=stream))
                elif start.startswith(b"PK\x03\x04"):
                    archive = stack.enter_context(zipfile.ZipFile(stream))
                    found = _members(archive)
                    is_workbook = any(m.filename.startswith(_IN_WORKBOOKS) for m in found)
                    if not name and len(found) > 1 and not is_workbook:
                        raise _several(path, len(found))
                    stream = stack.enter_context(archive.open(name or found[0]))
            yield stream
        except (*_DAMAGE, IndexError) as error:
            raise _damaged(path, error) from error


def first_bytes(path: Path, member: str | None = None) -> bytes:
    """The start of a file, unpacked, or as much of that as can be read."""
    start = bytearray()
    with contextlib.suppress(OSError, InputError), unpacked(path, member) as stream:
        while len(start) < 1 << 15 and (block := stream.read(512)):
            start += block
    return bytes(start)
