"""Dates as files write them."""

import datetime
import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from jaxmar._utils.arrays import as_flag
from jaxmar.data.dates.numbers import whole_text, without_flag

_MONTHS = {
    name: number
    for number, names in enumerate(
        [
            "january januar janvier enero jän",
            "february februar février febrero",
            "march märz mrz mars marzo",
            "april avril abril",
            "may mai mayo",
            "june juni juin junio",
            "july juli juillet julio",
            "august août agosto",
            "september septembre septiembre",
            "october oktober octobre octubre",
            "november novembre noviembre",
            "december dezember décembre diciembre",
        ],
        start=1,
    )
    for whole in names.split()
    for name in (whole, whole[:3], whole[:4])
    if name != "jui"
}
_YEAR, _ANY_YEAR, _NAME = (
    r"(?P<year>[12]\d{3})",
    r"(?P<year>\d{4}|\d\d)",
    r"(?P<name>[^\W\d]{3,10})\.?",
)
_MONTH, _DAY = r"(?P<month>\d\d?)", r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_TIME = (
    r"(?:[T ,]+(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?"
    r" ?(?P<half>[ap]m)?(?: ?(?:z|utc|gmt)?(?:[+-]\d\d:?\d\d)?))?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_ERAS = {"m": 1867, "t": 1911, "s": 1925, "h": 1988, "r": 2018}
"""The year before the first of each Japanese era, and of the Republic of China."""
_ERAS |= {"明治": 1867, "大正": 1911, "昭和": 1925, "平成": 1988, "令和": 2018, "民國": 1911}
_ERA_YEAR = re.compile(rf"({'|'.join(_ERAS)}) ?(\d{{1,3}}|元)(?=[年./]|-\d+-)", re.IGNORECASE)
_CHINESE_QUARTERS = {"一": 1, "二": 2, "三": 3, "四": 4}
_ASIAN_MONTH = rf"{_YEAR} ?[-年년] ?{_MONTH} ?[月월]份?"
_ASIAN_WEEKDAY = r"(?: ?\(\D{1,3}\))?"
_WHOLE_YEAR = r"m13|q0?5|s0?3|a0?1|annual(?: average)?|average|avg|total|year"
"""The Bureau of Labor Statistics gives a year's average the code after that of its last period."""
_FORMS = [
    re.compile(form, re.IGNORECASE)
    for form in (
        rf"{_YEAR}[. ] ?(?P<quarter>[1-4])/4",
        rf"{_YEAR}[-/.] ?{_MONTH}[-/.] ?{_DAY}\.?{_ASIAN_WEEKDAY}{_TIME}",
        rf"(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<other>\d\d?)[-/.] ?{_ANY_YEAR}{_TIME}",
        rf"{_WEEKDAY}{_NAME}[- ]{_DAY}[-, ]+{_ANY_YEAR}{_TIME}",
        rf"{_WEEKDAY}{_DAY}[-./ ]*{_NAME}[-/, ]*{_ANY_YEAR}{_TIME}",
        rf"{_YEAR}[- ]{_NAME}(?:[- ]{_DAY})?",
        rf"{_NAME}[-/, ]*{_ANY_YEAR}",
        rf"{_YEAR}[-: ]?(?:{_WHOLE_YEAR}|[年년]度?|\[yr\d{{4}}\])",
        rf"{_YEAR}-?w(?P<week>[0-4]\d|5[0-3])",
        rf"{_YEAR}(?:[-/]|\. |[-: ]?m){_MONTH}",
        rf"{_MONTH}[-/]{_YEAR}",
        rf"{_YEAR}[-: ]?q(?:tr)? ?0?(?P<quarter>[1-4])",
        rf"q(?P<quarter>[1-4])[-/ ]?{_YEAR}",
        rf"{_YEAR}[-: ]?(?:[sh]|half)0?(?P<semester>[12])",
        rf"[sh](?P<semester>[12])[-/ ]?{_YEAR}",
        rf"{_ASIAN_MONTH}(?: ?{_DAY} ?[日일]{_ASIAN_WEEKDAY}{_TIME})?",
        rf"{_YEAR} ?[-年년] ?第?(?P<quarter>[1-4]) ?(?:季度?|四半期|(?:/4)?분기)",
    )
]
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?", re.IGNORECASE)


def looks_like_date(cell: Any) -> bool:
    return isinstance(cell, datetime.date) or (isinstance(cell, str) and _fields(cell) is not None)


def names_a_month(text: str) -> bool:
    return any(word in _MONTHS for word in re.findall(r"[^\W\d]+", text.lower()))


def _fields(text: str) -> dict[str, Any] | None:
    text = without_flag(_in_western_terms(text))
    for form in _FORMS:
        match = form.fullmatch(text)
        if match and match.groupdict().get("name", "may").lower() in _MONTHS:
            return match.groupdict()
    return None


def _in_western_terms(text: str) -> str:
    if not text.isascii():
        text = text.rstrip(" ⁰¹²³⁴⁵⁶⁷⁸⁹")  # A footnote's mark would become a digit of the date.
        text = unicodedata.normalize("NFKC", text)  # For digits of full width.
        text = re.sub("[一二三四](?=季)", lambda found: str(_CHINESE_QUARTERS[found[0]]), text)
        text = re.sub(r"(?<!\d)(?:1-(3)|4-(6)|7-(9)|10-(12))月期", _quarter_that_ends_with, text)
    if era := _ERA_YEAR.match(text):
        return f"{_ERAS[era[1].lower()] + int(era[2].replace('元', '1'))}{text[era.end() :]}"
    if re.fullmatch(r"1\d\d/\d\d/\d\d", text):
        return f"{_ERAS['民國'] + int(text[:3])}{text[3:]}"
    return text


def _quarter_that_ends_with(month: re.Match[str]) -> str:
    return f"{int(month[month.lastindex or 0]) // 3}四半期"


def parse_dates(cells: pd.Series, dayfirst: bool | None) -> pd.Series:
    """The local date and time of each cell. A period is dated at its start."""
    texts = cells.map(lambda cell: cell.isoformat() if isinstance(cell, datetime.date) else cell)
    fields = pd.DataFrame([_fields(text) for text in texts], cells.index)
    if "first" not in fields:
        return _checked(_assemble(fields), cells)
    readings = {}
    dayfirst = None if dayfirst is None else as_flag(dayfirst, "dayfirst")
    year_first = _with_the_year_first(fields) if dayfirst is None else None
    # No convention puts the month first between dots.
    dayfirst = True if dayfirst is None and (fields["mark"].dropna() == ".").all() else dayfirst
    for choice in (True, False) if dayfirst is None else (dayfirst,):
        names = ("day", "month") if choice else ("month", "day")
        parts = {
            name: fields[own].fillna(fields.get(name, fields[own]))
            for name, own in zip(names, ("first", "other"), strict=True)
        }
        readings[choice] = _assemble(fields.assign(**parts))
    best, *rest = sorted(readings.values(), key=lambda dates: dates.isna().sum())
    if year_first is not None and not any(map(_is_in_order, readings.values())):
        return year_first
    if year_first is not None and not _are_usual_days(best):
        raise ValueError(
            f"The date {cells.iloc[0]!r} may have the year, the day or the month first. Write "
            "years with four digits, or pass dayfirst=True or dayfirst=False."
        )
    if rest and rest[0].notna().all() and not rest[0].equals(best):
        example = cells[best != rest[0]].iloc[0]
        raise ValueError(
            f"The date {example!r} may have the day or the month first. Pass dayfirst=True or "
            "dayfirst=False."
        )
    return _checked(best, cells)


def _with_the_year_first(fields: pd.DataFrame) -> pd.Series | None:
    """As in 24.01.31, if that makes several dates and puts them in order."""
    is_short = (fields[["first", "year"]].map(lambda x: len(str(x))) == 2).all(axis=None)
    if len(fields) < 3 or not is_short:
        return None
    dates = _assemble(
        fields.assign(year=fields["first"], month=fields["other"], day=fields["year"])
    )
    return dates if _is_in_order(dates) and dates.dt.date.nunique() > 1 else None


def _is_in_order(dates: pd.Series) -> bool:
    is_monotonic = dates.is_monotonic_increasing or dates.is_monotonic_decreasing
    return bool(is_monotonic and dates.notna().all())


def _are_usual_days(dates: pd.Series) -> bool:
    """For monthly or yearly data."""
    return bool((dates.dt.day.isin([1, 15]) | (dates.dt.day >= 28)).all())


def _assemble(fields: pd.DataFrame) -> pd.Series:
    def number(name: str, default: Any) -> pd.Series:
        return pd.to_numeric(fields.get(name, pd.Series(index=fields.index))).fillna(default)

    def text(name: str) -> pd.Series:
        texts = fields.get(name, pd.Series("", fields.index))
        return texts.map(lambda text: text.lower() if isinstance(text, str) else "")

    year, hour, half = number("year", 0), number("hour", 0), text("half")
    first_month = 3 * number("quarter", 1) + 6 * number("semester", 1) - 8
    parts = {
        "year": _with_century(year),
        "month": number("month", text("name").map(_MONTHS)).fillna(first_month),
        "day": number("day", 1),
    }
    valid = (parts["month"] <= 12) & (parts["day"] <= 31)
    hours = hour.where(half == "", hour % 12 + 12 * (half == "pm"))
    seconds = 3600 * hours + 60 * number("minute", 0) + number("second", 0)
    dates = pd.to_datetime(pd.DataFrame(parts), errors="coerce").where(valid)
    if "week" in fields:
        # The first week of a year is that of its 4 January.
        days = 3 - (dates.dt.day_of_week + 3) % 7 + 7 * (number("week", np.nan) - 1)
        seconds += 86400 * days.fillna(0)
    return dates + pd.to_timedelta((1000 * seconds).round().astype("int64"), "ms")


def _checked(dates: pd.Series, cells: pd.Series) -> pd.Series:
    if len(bad := cells[dates.isna()]):
        raise ValueError(
            f"Line {bad.index[0]:.0f} has {bad.iloc[0]!r}, which is no date in the form of the "
            "others. Correct it, or pass dayfirst=."
        )
    return dates


def year_of(cell: Any) -> int:
    """Of a cell that looks like a date. It needs no choice between days and months."""
    if isinstance(cell, datetime.date):
        return cell.year
    return int(_with_century(int((_fields(cell) or {})["year"])))


def _with_century(year: Any) -> Any:
    """Data lie in the past, so a year of two digits is the latest that is not after the next."""
    latest = datetime.date.today().year + 1
    return np.where(year > 99, year, latest - (latest - year) % 100)


def months_in_period(cell: Any) -> int | None:
    """The length of the month, quarter, half-year or year that it names. None for less."""
    fields = _fields(cell) if isinstance(cell, str) else None
    if fields is None or any(map(fields.get, ("day", "first", "week"))):
        return None
    lengths = {"month": 1, "name": 1, "quarter": 3, "semester": 6}
    return next((months for field, months in lengths.items() if field in fields), 12)


def part_of_a_year(cell: Any) -> int | None:
    """The length in months of what text such as Jan, M01, Q3 or 1月 names."""
    has_letters = isinstance(cell, str) and any(map(str.isalpha, cell))
    return months_in_period(f"2000-{cell}") if has_letters else None


def is_clock(cell: Any) -> bool:
    return bool(_CLOCK.fullmatch(str(cell)))


def parse_times(cells: pd.Series) -> pd.TimedeltaIndex:
    """From 09:30, or from 093000 as trading platforms write it."""
    texts = cells.map(whole_text)
    if texts.str.isdigit().all():
        texts = texts.str.zfill(4 if texts.str.len().max() <= 4 else 6)
        texts = texts.str.replace(r"(\d\d)(?=\d)", r"\1:", regex=True)
    if len(bad := texts[~texts.map(is_clock)]):
        raise ValueError(f"Line {bad.index[0]} has {bad.iloc[0]!r}, which is no time. Correct it.")
    return pd.DatetimeIndex(parse_dates("2000-01-01 " + texts, None)) - pd.Timestamp("2000-01-01")
