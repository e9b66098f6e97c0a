"""Numbers as files write them."""

import re
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

_MISSING = {
    "",
    ".",
    "..",
    "...",
    "…",
    "-",
    "--",
    "\u2013",
    "\u2014",
    ":",
    "?",
    "na",
    "n/a",
    "n.a.",
    "nan",
    "nd",
    "null",
    "none",
}
_MISSING |= {"#n/a", "#na", "#nv", "#value!", "#div/0!", "#ref!", "#num!", "#n/a n/a"}
_MISSING |= {"***", "****", "*****"}
MISSING_TEXTS = {form for text in _MISSING for form in (text, text.upper())} | {"NaN"}
_CURRENCY = r"(?:[A-Z]{0,2}[$€£¥₹₽₩]|USD|EUR|GBP|JPY|CHF|kr\.?|zł)"
_FLAG = (
    r"(?<= )(?!bn|cr|dr)[bcdefinprsuvz]{1,4}(?:@[A-Z])?"
    r"|[prePRE]|[pr]\)|\([a-zA-Z]{1,3}\)|\[(?:[a-zA-Z]{1,3}|note \d+)\]|[*†]{1,3}"
)
"""Such as p for provisional. A k or an m may stand for thousands or millions, and is no flag."""
_NUMBER = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+]?) ?(?:{_CURRENCY} ?)?(?P<inner>[-+(]?)"
    r"(?P<digits>[.,]?\d(?:[\d.,]|[ '](?=\d{3}))*)(?P<exponent>[eE][-+]?\d+)?"
    rf" ?(?P<size>[KMB]?)(?:%|{_CURRENCY})? ?(?P<close>[-)]?)(?:{_FLAG})?"
)
_FLAGGED_AS_MISSING = re.compile(r": ?\(?[a-zA-Z@]{1,5}\)?|\[[a-z]\]")
_NUMBER_AMID_TEXT = re.compile(r"\D{0,4}\d[\d.,]*\D{0,12}")
_PLAIN = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"}
)
_PLAIN |= {code + 0xFEE0: chr(code) for code in b"0123456789.,+-%"}  # Those of full width.
_SIZES = {"": 1, "K": 1e3, "M": 1e6, "B": 1e9}
_IMPLAUSIBLE_JUMP = 10**4
_DIGITS = {
    mark: re.compile(
        rf"(\d*|[1-9]\d{{0,2}}([{group} ']\d{{3}})+|[1-9]\d?(,\d\d)+,\d{{3}}(?!,))(\{mark}\d*)?"
    )
    for mark, group in (".,", ",.")
}


def is_missing(cell: Any) -> bool:
    if not isinstance(cell, str):
        return False
    return cell.lower() in _MISSING or bool(_FLAGGED_AS_MISSING.fullmatch(cell))


def is_number(cell: Any) -> bool:
    return isinstance(cell, Real) or bool(_marks(cell))


def resembles_a_number(cell: Any) -> bool:
    return is_number(cell) or (isinstance(cell, str) and bool(_NUMBER_AMID_TEXT.fullmatch(cell)))


def _match(cell: Any) -> re.Match[str] | None:
    match = _NUMBER.fullmatch(cell.translate(_PLAIN)) if isinstance(cell, str) else None
    balanced = match and ("(" in (match["open"], match["inner"])) == (match["close"] == ")")
    return match if balanced else None


def _marks(cell: Any) -> set[str]:
    """The decimal marks with which this text is a number."""
    match = _match(cell)
    return {mark for mark, form in _DIGITS.items() if match and form.fullmatch(match["digits"])}


def decimal_mark(column: pd.Series, others: Iterable[pd.Series], comma_is_likely: bool) -> str:
    """The mark that this column shows, or failing that the rest of its table."""
    if mark := shown_mark(column, strict=True):
        return mark
    digits = [match["digits"] for match in map(_match, column) if match]
    if (unclear := next((text for text in digits if re.search("[.,]", text)), None)) is None:
        return "."
    if len(shown := {shown_mark(other, strict=False) for other in others} - {None}) == 1:
        return str(shown.pop())
    # Three decimals are common. As thousands they would come with values just below a thousand.
    if (
        "." in unclear
        and not comma_is_likely
        and not any(re.fullmatch(r"\d{3}", x) for x in digits)
    ):
        return "."
    raise ValueError(
        f"The mark in {unclear!r} may be for decimals or for thousands. Pass decimal='.' or "
        "decimal=','."
    )


def shown_mark(column: pd.Series, strict: bool) -> str | None:
    cells = column if strict else column.iloc[:: len(column) // 200 + 1]
    return next((marks.pop() for marks in map(_marks, cells) if len(marks) == 1), None)


def parse_numbers(column: pd.Series, mark: str, name: str) -> np.ndarray:
    """A percent or a currency sign is dropped, and the number stays as it is shown."""

    def parse(line: float, cell: Any) -> tuple[float, float]:
        if isinstance(cell, Real) or is_missing(cell):
            return float(cell) if isinstance(cell, Real) else np.nan, 1
        if (match := _match(cell)) is None or not _DIGITS[mark].fullmatch(match["digits"]):
            raise ValueError(
                f"Line {int(line)} has {cell!r} for {name}, which is no number with the decimal "
                f"mark {mark!r}. Correct or empty that cell, or pass decimal=."
            )
        digits = re.sub(rf"[^\d{mark}]", "", match["digits"]).replace(mark, ".")
        is_negative = "-" in (match["sign"], match["inner"]) or match["close"]
        number = float(digits + (match["exponent"] or ""))
        return -number if is_negative else number, _SIZES[match["size"]]

    numbers, sizes = np.reshape([parse(line, cell) for line, cell in column.items()], (-1, 2)).T
    return numbers if _are_flags(np.abs(numbers), sizes) else numbers * sizes


def _are_flags(numbers: np.ndarray, sizes: np.ndarray) -> bool:
    """B and M are flags too. As billions or millions they would dwarf all the plain numbers."""
    plain = numbers[(sizes == 1) & (numbers > 0)]
    scaled = (numbers * sizes)[(sizes > 1) & (numbers > 0)]
    is_far = len(plain) and len(scaled) and scaled.min() > _IMPLAUSIBLE_JUMP * plain.max()
    return bool(is_far and _SIZES["K"] not in sizes)
