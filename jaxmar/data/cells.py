"""A text or Excel file as sheets of cells, before anything is known of their meaning."""

import codecs
import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

MAX_FILE_BYTES = 200 * 10**6
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SEPARATORS, _SAMPLED_LINES, _MOST_CELLS = "\t;|, ", 2000, 10**8
_COMMA_NUMBER = r"\W{0,3}\d[\d.' \xa0]*(,\d+)+(\.\d+)?\W{0,3}"


class Sheet(NamedTuple):
    name: str | None
    cells: pd.DataFrame
    """Indexed by line number. Text is stripped; Excel's numbers and dates stay what they are."""
    separator: str | None


def read_sheets(path: Path, sep: str | None, encoding: str | None) -> list[Sheet]:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    _check_size(path.stat().st_size)
    content = path.read_bytes()
    # By content, because downloads often have the wrong extension.
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _workbook(content)
    return [_text_sheet(_decode(content, encoding), sep)]


def _check_size(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise ValueError(
            f"The file holds more than {MAX_FILE_BYTES // 10**6} MB. Save the part that you need."
        )


def _workbook(content: bytes) -> list[Sheet]:
    try:
        if content.startswith(b"PK"):
            _check_size(
                sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist())
            )
        with warnings.catch_warnings(action="ignore"):
            frames = pd.read_excel(
                io.BytesIO(content), None, header=None, dtype=object, keep_default_na=False
            )
    # The Excel readers raise errors of every kind on a damaged file.
    except Exception as error:
        raise ValueError(
            f"It cannot be read as an Excel workbook ({error}). Save it as CSV."
        ) from error
    return [
        Sheet(name, _tidy(frame.map(_excel_cell).set_axis(frame.index + 1)), None)
        for name, frame in frames.items()
    ]


def _excel_cell(value: Any) -> Any:
    if isinstance(value, str | bool):
        return str(value).strip()
    return "" if pd.isna(value) else value


def _decode(content: bytes, encoding: str | None) -> str:
    """A wrong code page can only garble the names of columns, so Windows' own is the fallback."""
    marked = [name for mark, name in _MARKS.items() if content.startswith(mark)]
    even, odd = (content[k:400:2].count(0) for k in (0, 1))
    # Digits fill every other byte of UTF-16 with a zero. A stray one is damage.
    is_wide = 8 * (even + odd) > len(content[:400])
    wide = "utf-16-le" if odd > even else "utf-16-be"
    unmarked = [wide] if is_wide else ["utf-8", "cp1252", "latin-1"]
    for name in [encoding] if encoding else marked[:1] or unmarked:
        try:
            text = content.decode(name).lstrip("\ufeff").rstrip("\x1a")
        except (UnicodeError, LookupError):
            continue
        if not re.search(r"[\x00-\x08\x0e-\x19]", text):
            return text
    raise ValueError(
        "It is not text in a known encoding, nor an Excel workbook, or it holds control characters "
        "such as NUL. Check the file, or pass encoding=."
    )


def _text_sheet(text: str, sep: str | None) -> Sheet:
    lines = re.split(r"\r+\n|\r|\n", text)
    if declared := re.fullmatch(r'"?sep=(.)"?\W*', lines[0], re.IGNORECASE):
        lines[0], sep = "", sep or declared[1]
    if text.lstrip()[:1] in ("<", "{"):
        raise ValueError("It holds HTML, XML or JSON, not a table. Download it again as CSV.")
    if sep is not None and len(sep := sep.replace("\\t", "\t")) != 1:
        raise ValueError(f"sep must be one character, but is {sep!r}.")
    rows = _split(lines, sep := sep or _separator(lines))
    if len(rows) * (width := max(map(len, rows.values()), default=0)) > _MOST_CELLS:
        raise ValueError(
            f"The table has more than {_MOST_CELLS:,} cells. Save the part that you need."
        )
    padded = [row + [""] * (width - len(row)) for row in rows.values()]
    return Sheet(None, _tidy(pd.DataFrame(padded, list(rows), dtype=object)), sep)


def _split(lines: list[str], sep: str) -> dict[int, list[str]]:
    if sep == " ":
        # A time of day belongs to the date before it.
        lines = [re.sub(r"(?<=\d) (?=\d\d?:\d\d)", "T", line.strip()) for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=sep, skipinitialspace=True)
    try:
        rows = {}
        for row in reader:
            rows[reader.line_num] = [cell.strip() for cell in row]
        return rows
    except csv.Error as error:
        raise ValueError(
            f"Line {reader.line_num} cannot be read ({error}). Check its quotes."
        ) from None


def _separator(lines: list[str]) -> str:
    """The first candidate that splits most lines of data. A file of one column has none."""
    filled = [line for line in lines if line.strip()]
    sample = [
        line for line in filled[:: len(filled) // _SAMPLED_LINES + 1] if re.search(r"\d", line)
    ]
    for sep in _SEPARATORS:
        widths = Counter(min(len(row), 2) for row in _split(sample, sep).values())
        if sep == "," and (
            fused := [line for line in filled if re.fullmatch(_COMMA_NUMBER, line.strip())]
        ):
            titles = [
                line for line in filled[: filled.index(fused[0])] if re.search(r"[^\W\d]", line)
            ]
            if titles and "," not in titles[-1]:
                return "\0"
            if not titles and len(fused) > len(sample) / 2:
                raise ValueError(
                    f"{fused[0]!r} may be one number or two. Pass sep=',' for two columns, or "
                    "sep=';' for one."
                )
        if widths[2] > widths[1] and not (
            sep == " "
            and all(re.fullmatch(r"\W*\d+( \d{3})*([.,]\d+)?\W*", line) for line in sample[1:])
        ):
            return sep
    return "\0"


def _tidy(cells: pd.DataFrame) -> pd.DataFrame:
    return cells.loc[:, (cells != "").any()].astype(object)
