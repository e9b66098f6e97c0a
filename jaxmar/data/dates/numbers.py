"""Dates that files write as numbers."""

import re
from typing import Any

import numpy as np
import pandas as pd

_EXCEL_ORIGIN = "1899-12-30"
_EPOCH_SECONDS = 10**8
_FLAG = re.compile(
    r" ?(?:\([pr]\)|\[(?:[pr]|note \d+)\]|[*†]{1,3})$|(?<!:\d\d)(?: |(?<=\d))[pr]\)?$",
    re.IGNORECASE,
)
"""After a date that is provisional or revised. An e or an f may mark a forecast, and is no flag."""


def numbers_as_dates(numbers: pd.Series) -> pd.Series | None:
    """Years, 2020.01, 202001, 20200131, Excel's serial numbers or Unix times; else None."""
    low, high, whole = numbers.min(), numbers.max(), (numbers % 1 == 0).all()
    for digits, form in ((4, "%Y"), (6, "%Y%m"), (8, "%Y%m%d")):
        if whole and 1500 <= low / 10 ** (digits - 4) <= high / 10 ** (digits - 4) < 2200:
            dates = pd.to_datetime(
                numbers.astype("int64").astype(str), format=form, errors="coerce"
            )
            return dates if dates.notna().all() else None
    if 1500 <= low <= high < 2200:
        return _fractions_of_years(numbers)
    if 10_000 <= low <= high < 80_000:
        return pd.to_datetime(numbers, unit="D", origin=_EXCEL_ORIGIN).dt.round("s")
    units = [
        unit
        for unit, size in (("s", 1), ("ms", 10**3), ("us", 10**6), ("ns", 10**9))
        if _EPOCH_SECONDS <= low / size <= high / size < 5e9
    ]
    return pd.to_datetime(numbers, unit=units[0]) if units else None


def _fractions_of_years(numbers: pd.Series) -> pd.Series | None:
    """Year.month, in which a spreadsheet turns October into 2020.1; or years with decimals."""
    hundredths, twelfths = 100 * (numbers % 1), 12 * (numbers % 1)
    if (abs(hundredths - hundredths.round()) < 1e-6).all() and hundredths.between(0.5, 12.5).all():
        months = hundredths.round()
    elif (abs(2 * twelfths - (2 * twelfths).round()) < 0.15).all():
        months = (twelfths + 0.1) // 1 + 1
    else:
        return None
    return pd.to_datetime(pd.DataFrame({"year": numbers // 1, "month": months, "day": 1}))


def are_compact_dates(numbers: pd.Series) -> bool:
    """Such as 202001 or 20200131, which no prices or volumes resemble for long."""
    is_in_range = 100_000 < numbers.min() <= numbers.max() < _EPOCH_SECONDS
    if len(numbers) < 3 or not is_in_range or (numbers % 1 != 0).any():
        return False
    return numbers.nunique() > 2 and numbers_as_dates(numbers) is not None


def are_plainly_dates(numbers: pd.Series) -> bool:
    """Whether these are years or Unix times, if they stand first and have no name."""
    if len(numbers) < 3 or not (numbers % 1 == 0).all() or numbers_as_dates(numbers) is None:
        return False
    steps = numbers.diff().iloc[1:].abs()
    if numbers.max() < 10_000:
        return bool((steps <= 1).mean() > 0.85 and ((steps == 1).any() or not steps.any()))
    if numbers.max() < _EPOCH_SECONDS:
        return False
    is_ordered = numbers.is_monotonic_increasing or numbers.is_monotonic_decreasing
    return bool(is_ordered and (steps == steps.median()).mean() > 0.5 and steps.median() > 0)


def are_consecutive_periods(numbers: pd.Series) -> bool:
    """Years or months in order, which no prices resemble for long."""
    if not resemble_dates(numbers) or numbers.max() >= 2200:
        return False
    dates = pd.DatetimeIndex(numbers_as_dates(numbers))
    steps = set(np.diff(12 * dates.year + dates.month))
    return steps in ({1}, {-1}, {12}, {-12})


def resemble_dates(numbers: pd.Series) -> bool:
    """Whether they are years that lie close together, or other dates at a steady pace."""
    if len(numbers) < 3 or numbers.hasnans or not numbers.is_unique:
        return False
    if (dates := numbers_as_dates(numbers)) is None or (dates.dt.second != 0).any():
        return False
    steps = dates.diff().iloc[1:] / dates.diff().median()
    is_steady = (steps > 0).all() and steps.between(0.45, 3.2).mean() > 0.8
    is_dense = are_years(numbers) and numbers.max() - numbers.min() < 2 * len(numbers)
    # Prices in the range of Excel's dates take larger steps than days, weeks and months do.
    is_close = numbers.diff().abs().median() <= 31 or not 10_000 <= numbers.max() < 80_000
    return bool(is_dense or (is_steady and is_close))


def as_numbers(cells: pd.Series) -> pd.Series:
    texts = cells.map(str).map(without_flag).astype(str).str.replace(",", ".").str.rstrip("年년")
    return pd.to_numeric(texts, errors="coerce")


def is_year(cell: Any) -> bool:
    return bool(re.fullmatch(r"(1[5-9]|2[01])\d\d[年년]?", without_flag(whole_text(cell))))


def are_years(numbers: pd.Series) -> bool:
    return bool((numbers.between(1500, 2200) & (numbers % 1 == 0)).all())


def has_flag(cell: Any) -> bool:
    return isinstance(cell, str) and bool(_FLAG.search(cell))


def without_flag(text: str) -> str:
    return _FLAG.sub("", text)


def whole_text(cell: Any) -> str:
    return str(cell).removesuffix(".0")
