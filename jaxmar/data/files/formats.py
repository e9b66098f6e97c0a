"""The sheets of a file, in whichever format its first bytes show."""

import contextlib
import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable
from functools import partial

import pandas as pd

from jaxmar.data.files.packing import check_size, read_member
from jaxmar.data.files.records import is_json, json_sheets
from jaxmar.data.files.sheet import Sheet
from jaxmar.data.files.text import decode, text_sheet

_TABLES: dict[str, tuple[bytes, Callable[..., pd.DataFrame]]] = {
    "Stata": (rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00", pd.read_stata),
    "Parquet": (rb"PAR1[\x00-\x1f]", pd.read_parquet),
    "Feather": (rb"ARROW1\x00", pd.read_feather),
    "SAS": (
        rb"\x00{12}\xc2\xea\x81\x60",
        partial(pd.read_sas, format="sas7bdat", encoding="infer"),
    ),
    "SAS transport": (rb"HEADER RECORD\*{7}LIB", partial(pd.read_sas, format="xport")),
}
_MOST_WORKBOOK_CELLS = 2 * 10**7
_LEAST_XLS_CELL_BYTES = 6
_XLSX_PLACE = re.compile(rb"<(?:\w+:)?c [^>]*?r=[\"']([A-Z]+)(\d+)")
_XLS_DIMENSIONS = re.compile(rb"\0\x02\x0e\0..\0\0(..[\0\x01]\0).\0(.[\0\x01])\0\0", re.DOTALL)
"""The record of an .xls sheet that holds its numbers of rows and columns."""


def read_sheets(content: bytes, sep: str | None, encoding: str | None) -> list[Sheet]:
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _workbook(content)
    for kind, (mark, read) in _TABLES.items():
        if re.match(mark, content, re.DOTALL):
            return [_table(content, kind, read)]
    text, notes = decode(content, encoding)
    if is_json(text):
        return json_sheets(text)
    return [text_sheet(text, sep)._replace(notes=notes)]


def _table(content: bytes, kind: str, read: Callable[..., pd.DataFrame]) -> Sheet:
    try:
        frame = read(io.BytesIO(content))
    except ImportError:
        raise ValueError(
            f"It is a {kind} file, which needs another package: pip install 'jaxmar[parquet]'."
        ) from None
    except Exception as error:
        raise ValueError(
            f"It cannot be read as a {kind} file ({error}). Save it as CSV."
        ) from error
    is_a_count = frame.index.name is None and frame.index.dtype.kind == "i"
    frame = frame.reset_index(drop=is_a_count)
    return Sheet.of_values(None, [list(map(str, frame.columns)), *frame.astype(object).to_numpy()])


def _check_extent(rows: int, columns: int, cells: int) -> None:
    """A reader fills the whole rectangle up to the furthest cell, however few there are."""
    if rows * columns > min(_MOST_WORKBOOK_CELLS, 500_000 + 100 * cells):
        raise ValueError(
            f"A sheet has at most {cells:,} cells, but reaches to row {rows:,} and column "
            f"{columns:,}. Delete any stray cell, or save the table as CSV."
        )


def _check_xlsx(book: zipfile.ZipFile) -> None:
    check_size(sum(part.file_size for part in book.infolist()))
    for name in (name for name in book.namelist() if "worksheets/" in name):
        places = _XLSX_PLACE.findall(read_member(book, name))
        letters = max((column for column, _ in places), key=lambda x: (len(x), x), default=b"A")
        columns = sum((letter - 64) * 26**k for k, letter in enumerate(letters[::-1]))
        _check_extent(max((int(row) for _, row in places), default=0), columns, len(places))


def _check_xls(content: bytes) -> None:
    for record in _XLS_DIMENSIONS.findall(content):
        rows, columns = (int.from_bytes(each, "little") for each in record)
        _check_extent(rows, columns, len(content) // _LEAST_XLS_CELL_BYTES)


def _workbook(content: bytes) -> list[Sheet]:
    if is_xlsx := content.startswith(b"PK"):
        with contextlib.suppress(zipfile.BadZipFile, zlib.error, EOFError, RuntimeError):
            _check_xlsx(zipfile.ZipFile(io.BytesIO(content)))
    else:
        _check_xls(content)
    try:
        with warnings.catch_warnings(action="ignore"):
            frames = pd.read_excel(
                io.BytesIO(content),
                None,
                header=None,
                dtype=object,
                keep_default_na=False,
                # Calamine reads more kinds of zipped workbook, whose extent is not checked.
                engine="openpyxl" if is_xlsx else "calamine",
            )
    except KeyboardInterrupt:
        raise
    # The readers raise errors of every kind on a damaged file, and a Rust panic is no Exception.
    except BaseException as error:
        raise ValueError(
            f"It cannot be read as an Excel workbook ({error}). Save it as CSV."
        ) from error
    return [Sheet.of_values(name, frame.to_numpy()) for name, frame in frames.items()]
