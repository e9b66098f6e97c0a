"""Where a plain table has its dates, its values and the names of its columns."""

import re
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxmar.data.dates.labels import printable
from jaxmar.data.dates.numbers import (
    are_compact_dates,
    are_consecutive_periods,
    are_plainly_dates,
    as_numbers,
    has_flag,
    numbers_as_dates,
    resemble_dates,
)
from jaxmar.data.dates.text import looks_like_date, parse_dates, parse_times
from jaxmar.data.files.number_text import (
    decimal_mark,
    is_missing,
    is_number,
    parse_numbers,
    resembles_a_number,
)
from jaxmar.data.files.sheet import Sheet

Column: TypeAlias = str | int
"""As the user names it. Within a table a column is an `int`: its place in the file."""

SAMPLED_ROWS = 300
HEADER_ROWS = 50
_SAMPLED_COLUMNS = 5
_DATE_NAME = re.compile(
    r"(.*[ _])?(date|datum|fecha|data)|date[ _]?time|time(stamp)?"
    r"|day|week|month|quarter|year|jahr|period|unix",
    re.IGNORECASE,
)
"""A first column of this name holds the dates, or the file is refused."""
OWN_DATE_NAME = re.compile(
    r"\W?(dates?|datum|fecha|timestamp|(open|date|obs)[ _]?time|unix|epoch|time[ _]?period(:.*)?"
    r"|year|jahr|année|año|年[份度月]?|[연년]도|日[付期]|날짜|일자|시점)\W?",
    re.IGNORECASE,
)
"""Of the observations' own dates, and of no other event's."""
_SURE_DATE_NAME = re.compile(
    rf"{OWN_DATE_NAME.pattern}|<?(.*[ _](date|datum|fecha|timestamp)|close[ _]?time)>?",
    re.IGNORECASE,
)
"""Numbers under it are dates if they can be."""
_HINT_OF_DATES = re.compile(r"date|time|period|month|monat|year|^ts?$|[年月日期간]", re.IGNORECASE)
"""Numbers under it are dates if they also follow each other as dates do."""
_CODE = r"(?<![\w.])(?:-\d+|9{3,})(?:[.,]\d+)?(?!\w)"
_DECLARED_MISSING = re.compile(
    rf"(?:missing|not available|no data)[^\d.()]{{0,40}}?{_CODE}(?:(?:,| or| and) {_CODE})*"
    rf"|{_CODE} ?(?:=|:|means|denotes|indicates|is) ?(?:a )?(?:missing|not available|no data)",
    re.IGNORECASE,
)


class Request(NamedTuple):
    """What the user said about a file. None leaves a matter to be detected."""

    columns: Sequence[Column] | None = None
    date: Column | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    sep: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    every_series: bool = False


class Table:
    """Rows with a date, or failing dates with a number, are data. Those above them are headers.

    Raises:
        KeyError: If the sheet has no column `request.date`.
    """

    def __init__(self, sheet: Sheet, request: Request, date_column: Any = None) -> None:
        self.sheet = sheet
        self.request = request
        self.date_parts: list[int] = []
        """The columns that complete the dates, such as a month. They are no series."""
        self.clock_column: int | None = None
        self.blocks: dict[int, Table] = {}
        """For a column of values that has dates of its own, the table of just those columns."""
        self.names: dict[int, str] = {}
        self.cells = cells = sheet.cells[(sheet.cells != "").any(axis=1)]
        sample = sampled(cells)
        numbers = sample.map(is_number)
        counts = sample.map(looks_like_date).sum()
        least = max(numbers.any(axis=1).sum() / 2, 1)
        self.dated_columns: list[Any] = [
            k for k in cells if counts[k] >= max(least, numbers[k].sum())
        ]
        if date_column is None and request.date is not None:
            date_column = self._position(request.date, cells.head(HEADER_ROWS), list(cells))
        self.date_column: Any = next(iter(self.dated_columns), None)
        if date_column is not None:
            self.date_column = date_column
        self.has_date_text = self.date_column in self.dated_columns
        if self.has_date_text:
            self._split_at(cells[self.date_column].map(looks_like_date).astype(bool))
        else:
            numeric = [k for k in cells if numbers[k].sum() > len(sample) / 3]
            self._split_at(_rows_of_numbers(cells, numeric))
        # Dates in the lines above the table, such as that of its release, make no column of dates.
        self.dated_columns = [k for k in self.dated_columns if not _holds_numbers(self.body[k])]
        others = [k for k in cells if k != self.date_column and k not in self.dated_columns]
        self.value_columns: list[Any] = [k for k in others if _holds_numbers(self.body[k])]
        self.names = self._names()
        if self.date_column is None:
            self.date_column = self._numeric_date_column()
            self.value_columns = [k for k in self.value_columns if k != self.date_column]
        if self.date_column is not None and not self.has_date_text:
            self._keep_the_rows_with_dates()
            self.names = self._names()

    def rewritten(self, cells: pd.DataFrame, note: str | None = None, **settings: Any) -> "Table":
        """With other cells, and no `blocks`. `date_column` fixes where their dates are."""
        notes = self.sheet.notes if note is None else (*self.sheet.notes, note)
        table = Table(self.sheet._replace(cells=cells, notes=notes), self.request, **settings)
        table.date_parts = self.date_parts
        table.clock_column = self.clock_column
        return table

    @property
    def series_columns(self) -> list[int]:
        return [k for k in self.value_columns if k not in self.date_parts]

    @cached_property
    def text_columns(self) -> list[Any]:
        known = [self.date_column, *self.date_parts, *self.dated_columns, *self.value_columns]
        return [k for k in self.cells if k not in known]

    @cached_property
    def garbled_columns(self) -> list[int]:
        """Those that are largely numbers, but in no known form or amid much text."""
        return [k for k in self.text_columns if _holds_garbled_numbers(self.body[k])]

    @cached_property
    def rows(self) -> pd.DataFrame:
        """Without dates, every line between the first value and the last is an observation."""
        if self.has_date_text:
            return self.body
        rows = self.sheet.cells.loc[self.body.index[0] : self.body.index[-1]]
        is_blank = (rows == "").all(axis=1)
        double_spaced = len(rows) == 2 * len(self.body) - 1 and is_blank.iloc[1::2].all()
        return rows[~is_blank] if double_spaced or rows.shape[1] > 1 else rows

    @cached_property
    def dates(self) -> pd.DatetimeIndex | None:
        """Of the rows, which are checked first."""
        self._check_rows()
        if self.date_column is None:
            self._check_no_dates_are_missed()
            return None
        dates = self._whole_dates(self.rows[self.date_column])
        if self.clock_column is None:
            return dates
        return dates + parse_times(self.rows[self.clock_column])

    def values(self, column: int, name: str, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        numbers = parse_numbers(self.rows[column].iloc[rows], self.decimal_mark(column), name)
        return np.where(np.isin(numbers, self._missing_codes), np.nan, numbers)

    def decimal_mark(self, column: int) -> str:
        if column not in self._decimal_marks:
            first_date = "" if self.date_column is None else self.body[self.date_column].iloc[0]
            comma_is_likely = str(first_date).count(".") > 1 or self.sheet.separator == ";"
            others = (self.rows[k] for k in self.value_columns if k != column)
            self._decimal_marks[column] = self.request.decimal or decimal_mark(
                self.rows[column], others, comma_is_likely
            )
        return self._decimal_marks[column]

    def telling_column(self, dates: pd.DatetimeIndex) -> int | None:
        """One whose values tell apart the series that are stacked in this table."""
        rows = self.rows
        for k in rows.columns.difference([self.date_column, *self.date_parts]):
            is_label = rows[k].nunique() <= len(rows) / 2
            if is_label and not pd.MultiIndex.from_arrays([dates, rows[k].map(str)]).has_duplicates:
                return int(k)
        return None

    def find(self, column: Column) -> int:
        """By any header cell above it in any letter case, or by its position among the values."""
        named = [k for k in self.value_columns if self.names[k] == column]
        if len(named) == 1:
            return int(named[0])
        # Whoever asks for a garbled column is told which of its cells is at fault.
        if isinstance(column, str) and not self._matches(column, self.headers, self.value_columns):
            for garbled in self._matches(column, self.headers, self.garbled_columns):
                return garbled
        return self._position(column, self.headers, self.value_columns)

    def has(self, column: Column) -> bool:
        try:
            self.find(column)
        except KeyError:
            return False
        return True

    def name(self, column: int, asked: Column) -> str:
        """As the file spells it."""
        cells = [self.names[column], *map(printable, self.headers[column])]
        return next((cell for cell in cells if plain_name(cell) == plain_name(asked)), cells[0])

    def top_numbers(self, column: int) -> pd.Series:
        """At the top of the table, and before any other that follows it."""
        top = self.body[column].head(SAMPLED_ROWS)
        breaks = np.flatnonzero(np.diff(self.cells.index.get_indexer(top.index)) > 1)
        return as_numbers(top.head(breaks[0] + 1) if len(breaks) else top)

    def is_unnamed(self, column: int) -> bool:
        return self.headers.empty or self.headers[column].iloc[-1] == ""

    @cached_property
    def _decimal_marks(self) -> dict[int, str]:
        return {}

    @cached_property
    def _missing_codes(self) -> list[float]:
        """The numbers that the text around the table declares to stand for missing values."""
        lines = (" ".join(map(str, row)) for row in self.cells.drop(self.body.index).to_numpy())
        return [
            float(code.replace(",", "."))
            for line in lines
            for declaration in _DECLARED_MISSING.findall(line)
            for code in re.findall(_CODE, declaration)
        ]

    def _split_at(self, is_data: pd.Series) -> None:
        self.body = self.cells[is_data]
        self.headers = self.cells[is_data.cumsum() == 0]

    def _keep_the_rows_with_dates(self) -> None:
        """A row whose date fits in is data, even if a faulty value made it look like text."""
        own = self.top_numbers(self.date_column)
        numbers = as_numbers(self.cells[self.date_column])
        reach = own.diff().abs().max()
        fits_in = numbers.between(own.min() - reach, own.max() + reach)
        is_data = (numbers.notna() & numbers.index.isin(self.body.index)) | fits_in
        # A footnote may start with the date that it is about.
        flagged = self.cells[self.cells[self.date_column].map(has_flag).astype(bool)]
        is_data[flagged.index[~have_numbers(flagged[self.value_columns])]] = False
        if is_data.any():
            self._split_at(is_data)

    def _whole_dates(self, cells: pd.Series) -> Any:
        if self.has_date_text:
            return pd.DatetimeIndex(parse_dates(cells, self.request.dayfirst))
        numbers = as_numbers(cells)
        if numbers.notna().all() and (dates := numbers_as_dates(numbers)) is not None:
            return pd.DatetimeIndex(dates)
        # A count of the rows is no date, and is in order.
        if (numbers.diff().iloc[1:] > 0).all() and not self.date_parts:
            return None
        raise ValueError(
            f"The column {self.names[self.date_column]!r} has values such as {cells.iloc[0]!r}, "
            "which are no dates. Write them as 2020-01-31, or pass date=."
        )

    def _numeric_date_column(self) -> int | None:
        """One that is named and reads as dates; one that plainly holds them; or the named first."""
        columns: list[int] = self.value_columns
        if len(columns) < 2:
            return None
        for k in columns:
            is_named = any(map(_SURE_DATE_NAME.fullmatch, self.headers[k].map(str)))
            if is_named and numbers_as_dates(self.top_numbers(k).dropna()) is not None:
                return k
        if _DATE_NAME.fullmatch(self.names[columns[0]]):
            return columns[0]
        for k in columns[:_SAMPLED_COLUMNS]:
            numbers = self.top_numbers(k)
            if are_compact_dates(numbers) or are_consecutive_periods(numbers):
                return k
            if k == columns[0] and self.is_unnamed(k) and are_plainly_dates(numbers):
                return k
        hinted = [k for k in columns if _HINT_OF_DATES.search(self.names[k])]
        return next((k for k in hinted if resemble_dates(self.top_numbers(k))), None)

    def _check_rows(self) -> None:
        """No line that holds data may be left out, and no value may sit in the wrong column."""
        body = self.body
        undated = self.cells.drop(body.index).iterrows() if self.date_column is not None else ()
        for line, row in undated:
            date = str(row[self.date_column])
            is_inside = body.index[0] < line < body.index[-1]
            is_mostly_digits = len(re.findall(r"\d", date)) > len(date) / 2
            if (is_inside or is_mostly_digits) and row[self.value_columns].map(is_number).any():
                raise ValueError(
                    f"Line {line:.0f} has numbers, but {date!r} is no date. Correct or remove that "
                    "line."
                )
        if len(self.headers) and self.sheet.separator == ",":
            named = (self.headers != "").any()
            beyond = [k for k in self.value_columns if k > named[named].index.max()]
            if beyond and named.sum() > 1:
                raise ValueError(
                    f"Line {body.index[body[beyond[0]] != ''][0]:.0f} has more fields than the "
                    "header. Put numbers that hold a comma in quotes."
                )

    def _check_no_dates_are_missed(self) -> None:
        """Dates in an unknown form could hide that the newest comes first."""
        first = self.value_columns[0]
        if len(self.value_columns) == 1 and are_compact_dates(self.top_numbers(first)):
            raise ValueError(
                f"Its only column of numbers holds dates, such as {self.body[first].iloc[0]!r}. "
                "Check the file, or pass sep=."
            )
        for k in self.body.columns.difference(self.value_columns):
            has_years = self.body[k].astype(str).str.contains(r"\d{4}").all()
            if has_years or _DATE_NAME.fullmatch(self.names[k]):
                raise ValueError(
                    f"{self.body[k].iloc[0]!r} is not a date in a known form. Write dates as "
                    "2020-01-31, or remove that column."
                )

    def _names(self) -> dict[int, str]:
        """From the header that best tells the columns of values apart."""
        values = self.value_columns
        rows = [row.map(str) for _, row in self.headers.iterrows()]
        full = [
            row for row in rows if row[values].is_unique and not row[values].map(is_missing).any()
        ]
        beside_dates = [
            row
            for row in full
            if _DATE_NAME.fullmatch(row.get(self.date_column, ""))
            and not (len(full) > 1 and row[values].map(looks_like_date).all())
        ]
        in_order = full if self.date_column is not None else full[::-1]
        partly = sorted(rows, key=lambda row: -row[values][row != ""].nunique())
        chosen: Any = next(iter([*beside_dates[::-1], *in_order, *partly]), {})
        return {
            k: printable(" ".join(chosen.get(k, "").split())) or f"column{number}"
            for number, k in enumerate(self.cells.columns, start=1)
        }

    def _matches(self, name: str, headers: pd.DataFrame, among: list[Any]) -> list[int]:
        key = plain_name(name)
        return [k for k in among if key in map(plain_name, [*headers[k], self.names.get(k, "")])]

    def _position(self, column: Column, headers: pd.DataFrame, among: list[Any]) -> int:
        found = self._matches(column, headers, among) if isinstance(column, str) else []
        if not found and str(column).isdecimal():
            found = among[int(column) : int(column) + 1]
        if len(found) > 1:
            raise ValueError(
                f"{len(found)} columns are called {column!r}. Give the position of one, from "
                f"{[among.index(k) for k in found]}."
            )
        if not found:
            raise KeyError(column)
        return found[0]


def plain_name(name: Any) -> str:
    return " ".join(str(name).casefold().split())


def have_numbers(rows: pd.DataFrame) -> pd.Series:
    """For each row, whether any of its cells is a number."""
    return rows.map(is_number).astype(bool).any(axis=1)


def sampled(rows: Any) -> Any:
    return rows.iloc[:: len(rows) // SAMPLED_ROWS + 1]


def filled_cells(column: pd.Series) -> list[Any]:
    """A sample of them. A column that starts late may have none among the sampled rows."""
    found = [cell for cell in sampled(column) if not is_missing(cell)]
    return found or [cell for cell in column if not is_missing(cell)]


def has_decimals(cells: Iterable[Any]) -> bool:
    return len({cell for cell in map(str, cells) if re.search(r"\d[.,]\d", cell)}) > 1


def _holds_numbers(column: pd.Series) -> bool:
    cells = filled_cells(column)
    return sum(map(is_number, cells)) > len(cells) / 2


def _holds_garbled_numbers(column: pd.Series) -> bool:
    """Labels such as 10Y or M01 have no decimals, and repeat or start with a letter."""
    cells = list(map(str, filled_cells(column)))
    numbers = {cell for cell in cells if resembles_a_number(cell)}
    whole = [cell for cell in numbers if not cell[0].isalpha()]
    if sum(cell in numbers for cell in cells) < len(cells) / 3 or all(map(is_number, cells)):
        return False
    return has_decimals(numbers) or len(whole) > max(len(cells) / 2, 2)


def _rows_of_numbers(cells: pd.DataFrame, columns: list[Any]) -> pd.Series:
    numbers = cells[columns].map(is_number).astype(bool)
    return numbers.any(axis=1) & (numbers | cells[columns].map(is_missing).astype(bool)).all(axis=1)
