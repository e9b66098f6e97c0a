"""Where a sheet has its dates, its data and the names of its columns."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxmar.data.cells import Sheet
from jaxmar.data.date_text import looks_like_date, numbers_as_dates, parse_dates
from jaxmar.data.number_text import is_missing, is_number

_DATE_NAME = re.compile(
    r"(.*[ _])?(date|datum|fecha|data)|date[ _]?time|time(stamp)?"
    r"|day|week|month|quarter|year|jahr|period|unix",
    re.IGNORECASE,
)
_SAMPLED_ROWS = 300


class Layout:
    """Rows with a date, or failing dates with a number, are data. Those above them are headers."""

    def __init__(self, sheet: Sheet, date: str | int | None) -> None:
        self.sheet, cells = sheet, sheet.cells[(sheet.cells != "").any(axis=1)]
        self._cells, sample = cells, cells.iloc[:: len(cells) // _SAMPLED_ROWS + 1]
        counts, numbers = sample.map(looks_like_date).sum(), sample.map(is_number)
        dated = [k for k in cells if counts[k] >= max(numbers.any(axis=1).sum() / 2, 1)]
        self.date_column = (
            self._position(date, cells.head(50), list(cells))
            if date is not None
            else next(iter(dated), None)
        )
        self._has_date_text = self.date_column in dated
        if self._has_date_text:
            is_data = cells[self.date_column].map(looks_like_date).astype(bool)
        else:
            is_data = _rows_of_numbers(
                cells, [k for k in cells if numbers[k].sum() > len(sample) / 3]
            )
        self.body, self.headers = cells[is_data], cells[is_data.cumsum() == 0]
        sample = self.body.iloc[:: len(self.body) // _SAMPLED_ROWS + 1]
        self.value_columns = [
            k
            for k in cells
            if k != self.date_column and k not in dated and _holds_numbers(self.body[k], sample[k])
        ]
        self.names = self._names()
        if (
            self.date_column is None
            and len(self.value_columns) > 1
            and _DATE_NAME.fullmatch(self.names[self.value_columns[0]])
        ):
            self.date_column = self.value_columns.pop(0)

    def find(self, column: str | int) -> Any:
        """By any header cell above it in any letter case, or by its position among the values."""
        if isinstance(column, str):
            named = [k for k in self.value_columns if self.names[k] == column]
            if len(named) == 1:
                return named[0]
            if column.isdigit() and not self._matches(column, self.headers, self.value_columns):
                column = int(column)
        return self._position(column, self.headers, self.value_columns)

    def name(self, position: Any, asked: Any) -> str:
        """As the file spells it."""
        cells = [self.names[position], *map(str, self.headers[position])]
        return next((cell for cell in cells if _key(cell) == _key(asked)), cells[0])

    def check_rows(self) -> None:
        """No line that holds data may be left out, and no value may sit in the wrong column."""
        cells, body = self._cells, self.body
        others = cells.drop(body.index)
        for line, row in others.iterrows():
            inside, date = body.index[0] < line < body.index[-1], str(row.get(self.date_column, ""))
            has_numbers = row[self.value_columns].map(is_number).any()
            if (
                has_numbers
                and self.date_column is not None
                and (inside or len(re.findall(r"\d", date)) > len(date) / 2)
            ):
                raise ValueError(
                    f"Line {line} has numbers, but {date!r} is no date. Correct or remove that "
                    "line."
                )
        if len(self.headers) and self.sheet.separator == ",":
            named = (self.headers != "").any()
            beyond = [k for k in self.value_columns if k > named[named].index.max()]
            if beyond and named.sum() > 1:
                line = body.index[body[beyond[0]] != ""][0]
                raise ValueError(
                    f"Line {line} has more fields than the header. Put numbers that hold a comma "
                    "in quotes."
                )

    def rows(self) -> pd.DataFrame:
        """Without dates, every line between the first value and the last is an observation."""
        if self._has_date_text:
            return self.body
        rows = self.sheet.cells.loc[self.body.index[0] : self.body.index[-1]]
        is_blank = (rows == "").all(axis=1)
        double_spaced = len(rows) == 2 * len(self.body) - 1 and is_blank.iloc[1::2].all()
        return rows[~is_blank] if double_spaced or rows.shape[1] > 1 else rows

    def dates(self, dayfirst: bool | None) -> pd.DatetimeIndex | None:
        if self.date_column is None:
            self._check_no_dates_are_missed()
            return None
        cells = self.rows()[self.date_column]
        if self._has_date_text:
            return pd.DatetimeIndex(parse_dates(cells, dayfirst))
        numbers = pd.to_numeric(cells, errors="coerce")
        months = [k for k in self.value_columns if _key(self.names[k]) == "month"]
        if months:
            numbers = 100 * numbers + pd.to_numeric(self.rows()[months[0]], errors="coerce")
        if numbers.notna().all() and (dates := numbers_as_dates(numbers)) is not None:
            return pd.DatetimeIndex(dates)
        if (numbers.diff().iloc[1:] > 0).all():
            return None
        raise ValueError(
            f"The column {self.names[self.date_column]!r} has values such as {cells.iloc[0]!r}, "
            "which are no dates. Write them as 2020-01-31, or pass date=."
        )

    def _check_no_dates_are_missed(self) -> None:
        """Dates in an unknown form could hide that the newest comes first."""
        for k in self.body.columns.difference(self.value_columns):
            if (
                _DATE_NAME.fullmatch(self.names[k])
                or self.body[k].astype(str).str.contains(r"\d{4}").all()
            ):
                raise ValueError(
                    f"{self.body[k].iloc[0]!r} is not a date in a known form. Write dates as "
                    "2020-01-31, or remove that column."
                )

    def _names(self) -> dict[Any, str]:
        rows = [row.map(str) for _, row in self.headers.iterrows()]
        full = [
            row
            for row in rows
            if row[self.value_columns].is_unique
            and not row[self.value_columns].map(is_missing).any()
        ]
        partly = sorted(rows, key=lambda row: -row[self.value_columns][row != ""].nunique())
        beside_dates = [row for row in full if _DATE_NAME.fullmatch(row.get(self.date_column, ""))]
        chosen: Any = next(
            iter(
                [
                    *beside_dates[::-1],
                    *(full if self.date_column is not None else full[::-1]),
                    *partly,
                ]
            ),
            {},
        )
        numbers = {k: f"column{j + 1}" for j, k in enumerate(self._cells)}
        return {k: " ".join(chosen.get(k, "").split()) or numbers[k] for k in self._cells}

    def _matches(self, name: str, headers: pd.DataFrame, among: list[Any]) -> list[Any]:
        own = getattr(self, "names", {})
        return [k for k in among if _key(name) in map(_key, [*headers[k], own.get(k, "")])]

    def _position(self, column: str | int, headers: pd.DataFrame, among: list[Any]) -> Any:
        if isinstance(column, int | np.integer):
            found = among[column : column + 1] if column >= 0 else []
        else:
            found = self._matches(column, headers, among)
        if len(found) > 1:
            raise ValueError(
                f"{len(found)} columns are called {column!r}. Give the position of one, from "
                f"{[among.index(k) for k in found]}."
            )
        if not found:
            raise KeyError(column)
        return found[0]


def _key(name: Any) -> str:
    return " ".join(str(name).casefold().split())


def _holds_numbers(column: pd.Series, sample: pd.Series) -> bool:
    filled = [cell for cell in sample if not is_missing(cell)] or [
        cell for cell in column if not is_missing(cell)
    ]
    return sum(map(is_number, filled)) > len(filled) / 2


def _rows_of_numbers(cells: pd.DataFrame, columns: list[Any]) -> pd.Series:
    numbers = cells[columns].map(is_number).astype(bool)
    return numbers.any(axis=1) & (numbers | cells[columns].map(is_missing).astype(bool)).all(axis=1)
