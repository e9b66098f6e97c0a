"""A text file as a sheet: its encoding, and what separates its columns."""

import codecs
import csv
import re
from collections import Counter
from typing import NamedTuple

import pandas as pd

from jaxmar.data.files.sheet import Sheet, check_cell_count, without_empty_columns

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1251", "cp932", "euc_jis_2004", "cp949", "gb18030", "big5hkscs")
_WESTERN_ODDS = 3
"""A few accents or currency signs are little evidence, and most such files are Western."""
_CLEAR_LEAD = 2
"""By this factor the best encoding must beat the next, or it is in doubt."""
_SAMPLED_BYTES = 10**6
_SEPARATORS = "\t;|, "
_SAMPLED_LINES = 2000
_WIDE = 4
_COMMA_NUMBER = r"\W{0,3}\d[\d.' \xa0]*(,\d+)+(\.\d+)?\W{0,3}"


class Decoded(NamedTuple):
    text: str
    notes: tuple[str, ...] = ()


def decode(content: bytes, encoding: str | None) -> Decoded:
    text = _decoded(content, encoding or _unicode_form(content))
    notes: tuple[str, ...] = ()
    if text is None and encoding is None and not content.isascii() and b"\0" not in content:
        name, is_in_doubt = _guessed_code_page(content)
        text = _decoded(content, name) or _decoded(content, "latin-1")
        if is_in_doubt:
            notes = (f"Its encoding may be {name}. If its names are garbled, pass encoding=.",)
    if text is None:
        raise ValueError(
            "It is a binary file of an unknown kind: not text in a known encoding, nor an Excel, "
            "Stata, SAS, Parquet, Feather, gzip or zip file. Text must hold no control characters "
            "such as NUL. Unpack it or save it as CSV, or pass encoding=."
        )
    return Decoded(text, notes)


def _unicode_form(content: bytes) -> str:
    for mark, name in _MARKS.items():
        if content.startswith(mark):
            return name
    even, odd = (content[k:400:2].count(0) for k in (0, 1))
    # Digits fill every other byte of UTF-16 with a zero. A stray one is damage.
    if 8 * (even + odd) > len(content[:400]):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def _guessed_code_page(content: bytes) -> tuple[str, bool]:
    """With whether it is in doubt. Lines of plain numbers would drown the few words."""
    import chardet

    lines = content[:_SAMPLED_BYTES].splitlines()
    words = b"\n".join(line for line in lines if not line.isascii())
    scores = {"cp1252": 0.0}
    for guess in chardet.detect_all(words, ignore_threshold=True, include_encodings=_CODE_PAGES):
        if guess["encoding"] is not None:
            scores[codecs.lookup(guess["encoding"]).name] = guess["confidence"]
    scores["cp1252"] *= _WESTERN_ODDS
    best = max(scores, key=scores.__getitem__)
    rivals = [score for name, score in scores.items() if name != best]
    return best, best != "cp1252" and scores[best] < _CLEAR_LEAD * max(rivals)


def _decoded(content: bytes, encoding: str) -> str | None:
    try:
        text = content.decode(encoding).lstrip("\ufeff").rstrip("\x1a")
    except (UnicodeError, LookupError):
        return None
    return None if re.search(r"[\x00-\x08\x0e-\x19]", text) else text


def text_sheet(text: str, sep: str | None) -> Sheet:
    lines = re.split(r"\r+\n|\r|\n", text)
    if declared := re.fullmatch(r'"?sep=(.)"?\W*', lines[0], re.IGNORECASE):
        lines[0] = ""
        sep = sep or declared[1]
    # Trading platforms write the names of columns as <DATE>,<CLOSE>.
    if re.match(r"\s*<(?!\w+>\s*[,;\t|]\s*<\w+>)", text):
        raise ValueError("It holds HTML or XML, not a table. Download it again as CSV.")
    if sep is not None and len(sep := sep.replace("\\t", "\t")) != 1:
        raise ValueError(f"sep must be one character, but is {sep!r}.")
    sep = sep or _separator(lines)
    rows = _split(lines, sep)
    width = max(map(len, rows.values()), default=0)
    check_cell_count(len(rows), width)
    padded = [row + [""] * (width - len(row)) for row in rows.values()]
    return Sheet(None, without_empty_columns(pd.DataFrame(padded, list(rows), dtype=object)), sep)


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
    # A wide table of one series may have fewer lines than its titles and notes.
    for sep in _SEPARATORS.strip(" "):
        widths = Counter(map(len, _split(sample, sep).values()))
        if any(width > _WIDE and count > 1 for width, count in widths.items()):
            return sep
    return "\0"
