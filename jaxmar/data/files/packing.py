"""A file's bytes, unpacked and within the limits on size."""

import gzip
import re
import zipfile
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple

from zlib_ng import gzip_ng, zlib_ng

from jaxmar.data.dates.labels import printable
from jaxmar.data.inputs.series import MAX_OBSERVATIONS

MAX_FILE_BYTES = 200 * 10**6
_MOST_LINES = MAX_OBSERVATIONS + 1000
_CHUNK_BYTES = 2**20
_GZIP, _ZIP = b"\x1f\x8b", b"PK\x03\x04"
_PARTS_OF_A_WORKBOOK = {"[Content_Types].xml", "mimetype"}
_HIDDEN = re.compile(r"(^|/)(__MACOSX/|\.[^/.])|/$")
_DOCUMENTATION = re.compile(r"read_?me|meta_?data|licen[cs]e|\.(pdf|html?|md)$", re.IGNORECASE)
_DAMAGE = (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, zlib_ng.error, EOFError, RuntimeError)


class Unpacked(NamedTuple):
    content: bytes
    sheet: str | None
    """The sheet that is still to be chosen. That name may have picked a file of an archive."""
    notes: tuple[str, ...] = ()


def unpack(path: Path, sheet: str | None) -> Unpacked:
    """By content, because downloads often have the wrong extension."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    check_size(path.stat().st_size)
    with path.open("rb") as file:
        start = file.read(len(_ZIP))
    try:
        if start == _ZIP:
            with zipfile.ZipFile(path) as archive:
                if _PARTS_OF_A_WORKBOOK.isdisjoint(archive.namelist()):
                    return _from_archive(archive, sheet)
        if start.startswith(_GZIP):
            # Only unpacking shows its size, and Python's own module takes twice as long.
            return Unpacked(_read(lambda: gzip_ng.open(path)), sheet)
    except _DAMAGE as error:  # type: ignore[misc]  # zlib-ng's stub mistypes its error.
        kind = "a zip archive or an Excel workbook" if start == _ZIP else "a gzip file"
        raise ValueError(f"It cannot be read as {kind} ({error}). Download it again.") from error
    return Unpacked(_read(lambda: path.open("rb")), sheet)


def read_member(archive: zipfile.ZipFile, name: str) -> bytes:
    member = archive.getinfo(name)
    check_size(member.file_size)
    # `zipfile` puts no bound on the memory of the other methods.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError("It is packed by an unusual method. Unpack it first.")
    return _read(partial(archive.open, member))


def check_size(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise ValueError(
            f"The file holds more than {MAX_FILE_BYTES // 10**6} MB. Save the part that you need."
        )


def _read(open_stream: Callable[[], IO[bytes] | gzip.GzipFile]) -> bytes:
    """A first pass measures it and keeps nothing, since a declared size may be false."""
    size = line_feeds = returns = 0
    with open_stream() as stream:
        while chunk := stream.read(_CHUNK_BYTES):
            check_size(size := size + len(chunk))
            line_feeds += chunk.count(b"\n") if b"\n" in chunk else 0
            returns += chunk.count(b"\r") if b"\r" in chunk else 0
            if max(line_feeds, returns) > _MOST_LINES:
                raise ValueError(
                    f"It has more than {MAX_OBSERVATIONS:,} lines. Save the part that you need."
                )
    with open_stream() as stream:
        return stream.read(size)


def _from_archive(archive: zipfile.ZipFile, sheet: str | None) -> Unpacked:
    names = [name for name in archive.namelist() if not _HIDDEN.search(name)]
    for name in names:
        if sheet is not None and sheet.casefold() in (name.casefold(), Path(name).name.casefold()):
            return Unpacked(read_member(archive, name), None)
    tables = [name for name in names if not _DOCUMENTATION.search(name)] or names
    if not tables:
        raise ValueError("The archive is empty. Download it again.")
    if len(tables) > 1:
        raise ValueError(f"The archive holds several files: {tables[:12]}. Name one with sheet=.")
    note = f"Of the {len(names)} files in the archive, {printable(tables[0])} is read."
    return Unpacked(read_member(archive, tables[0]), sheet, (note,) if len(names) > 1 else ())
