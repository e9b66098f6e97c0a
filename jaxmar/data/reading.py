"""A downloaded or exported file as a series."""

import contextlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmar._utils.arrays import as_choice
from jaxmar.data.cells import Sheet, read_sheets
from jaxmar.data.layout import Layout
from jaxmar.data.number_text import decimal_mark, parse_numbers
from jaxmar.data.series import where

PERIODS = {"week": "W-SUN", "month": "MS", "quarter": "QS", "year": "YS"}
_LISTED_NAMES = 12
Column = str | int


def read_series(
    path: str | os.PathLike[str],
    columns: Column | Sequence[Column] | None = None,
    *,
    date: Column | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    sep: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    resample: str | None = None,
    how: str = "last",
) -> Any:
    """Read a CSV, text or Excel file as it comes, oldest value first, with NaN for missing ones.

    The keywords are needed only where the file is ambiguous, and then the error names the one.

    Args:
        path: The file.
        columns: A name in any letter case, or a position among the columns of numbers, for a
            Series; a list of them for a DataFrame. By default the file's only such column.
        date: The column of dates. By default the first that holds dates.
        dayfirst: Whether 01/02/2020 is in February.
        decimal: The decimal mark, "." or ",".
        sep: The character between columns.
        encoding: That of a text file.
        sheet: The name of a workbook's sheet.
        resample: "week", "month", "quarter" or "year".
        how: What stands for each such period: its "last" value, or its "mean".
    """
    several = columns is not None and not isinstance(columns, str | int | np.integer)
    wanted: list[Any] | None = None if columns is None else list(columns) if several else [columns]  # type: ignore[arg-type]
    if wanted == []:
        raise ValueError("columns must name at least one column.")
    decimal = decimal and as_choice(decimal, "decimal", (".", ","))
    try:
        layout = _choose(read_sheets(Path(path).expanduser(), sep, encoding), wanted, date, sheet)
        frame = _in_order(_values(layout, wanted, decimal), layout.dates(dayfirst))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    frame = frame if resample is None else resampled(frame, resample, how)
    return frame if several else frame.iloc[:, 0]


def resampled(frame: Any, period: str, how: str) -> Any:
    rule, how = (
        PERIODS[as_choice(period, "resample", PERIODS)],
        as_choice(how, "how", ("last", "mean")),
    )
    if not isinstance(frame.index, pd.DatetimeIndex):
        raise ValueError("There are no dates to resample by. Leave out resample, or pass date=.")
    result = frame.resample(rule).agg(how)
    if len(result) > 2 * len(frame):
        raise ValueError(
            f"The data are less frequent than one value a {period}. Leave out resample."
        )
    return result


def _choose(
    sheets: list[Sheet], wanted: list[Any] | None, date: Column | None, name: str | None
) -> Layout:
    if name is not None:
        names, sheets = (
            [each.name for each in sheets],
            [each for each in sheets if str(each.name).casefold() == name.casefold()],
        )
        if not sheets:
            raise ValueError(f"There is no sheet {name!r}. The sheets are {names}.")
    if not any(each.cells.size for each in sheets):
        raise ValueError("The file is empty. Download or save it again.")
    layouts = []
    for each in sheets:
        with contextlib.suppress(KeyError):
            layouts += [Layout(each, date)] if each.cells.size else []
    if not (tables := [each for each in layouts if each.value_columns]):
        if date is not None and not layouts:
            raise ValueError(f"There is no column {date!r} for the dates.")
        raise ValueError("No column of numbers was found. Check the file, or pass sep=.")
    # A sheet of contents or notes may hold a few numbers too.
    longest = max(len(each.body) for each in tables)
    tables = [each for each in tables if len(each.body) > min(longest / 10, 5)]
    holding = [each for each in tables if not _lacking(each, wanted)]
    if not holding:
        lacking = _lacking(tables[0], wanted)[0]
        raise ValueError(
            f"There is no column of numbers {lacking!r}. Choose from {_listed(tables[0])}."
        )
    if len(holding) > 1:
        raise ValueError(
            f"Several sheets could be meant: {[each.sheet.name for each in holding]}. Pass sheet=."
        )
    return holding[0]


def _lacking(layout: Layout, wanted: list[Any] | None) -> list[Any]:
    lacking = []
    for column in wanted or []:
        try:
            layout.find(column)
        except KeyError:
            lacking.append(column)
    return lacking


def _listed(layout: Layout) -> str:
    names = [repr(layout.names[k]) for k in layout.value_columns]
    return ", ".join(names[:_LISTED_NAMES]) + f" and {len(names) - _LISTED_NAMES} more" * (
        len(names) > _LISTED_NAMES
    )


def _values(layout: Layout, wanted: list[Any] | None, decimal: str | None) -> pd.DataFrame:
    layout.check_rows()
    if wanted is None and len(layout.value_columns) > 1:
        raise ValueError(
            f"There are several columns of numbers: {_listed(layout)}. Choose with columns=."
        )
    rows, series = layout.rows(), []
    dotted = (
        layout.date_column is not None
        and str(layout.body[layout.date_column].iloc[0]).count(".") > 1
    )
    for column in wanted or [0]:
        position = layout.find(column)
        others = (rows[k] for k in layout.value_columns if k != position)
        mark = decimal or decimal_mark(
            rows[position], others, dotted or layout.sheet.separator == ";"
        )
        name = layout.name(position, column)
        series.append(pd.Series(parse_numbers(rows[position], mark, name), name=name))
    return pd.concat(series, axis=1)


def _in_order(frame: pd.DataFrame, dates: pd.DatetimeIndex | None) -> pd.DataFrame:
    if dates is None:
        return frame
    if len(rows := np.flatnonzero(dates.duplicated())):
        raise ValueError(f"It has duplicate dates: {where(dates, rows)}. Keep one row for each.")
    frame = frame.set_axis(dates).sort_index()
    return frame.set_axis(pd.DatetimeIndex(frame.index.as_unit("us"), freq="infer", name="date"))
