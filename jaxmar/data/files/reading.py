"""A downloaded or exported file as a series, or as all the series that it holds."""

import contextlib
import os
import warnings
from collections.abc import Hashable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmar._utils.arrays import as_choice
from jaxmar.data.dates.future import frequency_of
from jaxmar.data.dates.labels import printable, where
from jaxmar.data.files.choosing import chosen_columns, chosen_table, left_unread
from jaxmar.data.files.clean import clean_table
from jaxmar.data.files.formats import read_sheets
from jaxmar.data.files.packing import Unpacked, unpack
from jaxmar.data.files.table import Column, Request, Table

PERIODS = {"week": "W-SUN", "month": "MS", "quarter": "QS", "year": "YS"}


class Several(NamedTuple):
    series: dict[Hashable, pd.Series | ValueError]
    """Each, or why it cannot be read."""
    ids: list[Hashable] | None
    """The columns that tell them apart, if it takes more than one."""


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
    r"""Read a table as it comes, oldest value first, with NaN for missing ones.

    It may be a CSV, text, JSON, Excel, Stata, SAS, Parquet or Feather file, or one in gzip or zip.
    The keywords are needed only where the file is ambiguous, and then the error names the one.

    Args:
        path: The file.
        columns: A name in any letter case, or a position among the columns of numbers, for a
            Series; a list of them for a DataFrame. By default the file's only such column.
        date: The column of dates. By default the first that holds dates.
        dayfirst: Whether 01/02/2020 is in February.
        decimal: The decimal mark, "." or ",".
        sep: The character between columns.
        encoding: That of a text file, such as "cp932".
        sheet: The name of a workbook's sheet, of a file in an archive, or of a list in JSON.
        resample: "week", "month", "quarter" or "year".
        how: What stands for each such period: its "last" value, or its "mean".

    Example:
        >>> import pathlib
        >>> import tempfile
        >>> import jaxmar as jm
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "prices.csv")
        ...     _ = path.write_text("Date;Close\n31.03.2020;22,74\n28.02.2020;50,52\n")
        ...     prices = jm.read_series(path)
        >>> prices.name, prices.tolist(), str(prices.index[0].date())
        ('Close', [50.52, 22.74], '2020-02-28')
    """
    is_one = columns is None or isinstance(columns, str | int | np.integer)
    wanted: Any = [columns] if is_one and columns is not None else columns
    request = _checked(Request(wanted, date, dayfirst, decimal, sep, encoding, sheet))
    with _naming(path):
        file = unpack(Path(path).expanduser(), sheet)
        notes = [*file.notes]
        if (frame := clean_table(file.content, request)) is None:
            table = _table_of(file, request)
            frame = _chosen_series(table)
            notes += [*table.sheet.notes, *left_unread(table)]
    _warn(path, notes)
    frame = _in_order(frame)
    frame = frame if resample is None else resampled(frame, resample, how)
    return frame.iloc[:, 0] if is_one else frame


def read_all(
    path: Path, columns: list[str] | None, ids: list[str] | None, **settings: Any
) -> Several:
    """Every series of a wide file or of a long one.

    In a long file the columns `ids` tell them apart, and `columns` may name that of the values.
    """
    request = _checked(Request(columns, **settings, every_series=True))
    with _naming(path):
        file = unpack(path.expanduser(), request.sheet)
        table = _table_of(file, request)
        dates = None if table.blocks else table.dates
        is_long = ids is not None or (dates is not None and dates.has_duplicates)
        found = _stacked(table, ids) if is_long else _side_by_side(table)
    _warn(path, [*file.notes, *table.sheet.notes, *left_unread(table)])
    return found


def resampled(frame: Any, period: str, how: str) -> Any:
    rule = PERIODS[as_choice(period, "resample", PERIODS)]
    how = as_choice(how, "how", ("last", "mean"))
    if not isinstance(frame.index, pd.DatetimeIndex):
        raise ValueError("There are no dates to resample by. Leave out resample, or pass date=.")
    result = frame.resample(rule).agg(how)
    if len(result) > 2 * len(frame):
        raise ValueError(
            f"The data are less frequent than one value a {period}. Leave out resample."
        )
    return result


def _checked(request: Request) -> Request:
    columns = None if request.columns is None else list(request.columns)
    if columns == []:
        raise ValueError("columns must name at least one column.")
    decimal = request.decimal and as_choice(request.decimal, "decimal", (".", ","))
    return request._replace(columns=columns, decimal=decimal)


@contextlib.contextmanager
def _naming(path: object) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _warn(path: object, notes: Iterable[str]) -> None:
    for note in notes:
        warnings.warn(f"{path}: {note}", stacklevel=3)


def _table_of(file: Unpacked, request: Request) -> Table:
    sheets = read_sheets(file.content, request.sep, request.encoding)
    return chosen_table(sheets, request._replace(sheet=file.sheet))


def _chosen_series(table: Table) -> pd.DataFrame:
    # A fault in the rows or the dates explains more than the choice of a column that it causes.
    if not table.blocks:
        _check_one_row_each(table)
    series = [_series(table, column, name) for column, name in chosen_columns(table)]
    return pd.concat(series, axis=1, sort=False)


def _series(table: Table, column: int, name: str) -> pd.Series:
    own = table.blocks.get(column, table)
    _check_one_row_each(own)
    return pd.Series(own.values(column, name), own.dates, name=name)


def _side_by_side(table: Table) -> Several:
    asked = table.request.columns
    columns = [*table.series_columns, *table.garbled_columns]
    found: dict[Hashable, pd.Series | ValueError] = {}
    for column in sorted(columns) if asked is None else map(table.find, asked):
        if (name := table.names[column]) in found:
            raise ValueError(f"Two columns are called {name!r}. Rename one.")
        try:
            found[name] = _in_order(_series(table, column, name))
        except ValueError as error:
            found[name] = error
    return Several(found, None)


def _stacked(table: Table, ids: list[str] | None) -> Several:
    dates = table.dates
    telling = [] if dates is None else _telling_columns(table, dates, ids)
    if dates is None or not telling or None in telling:
        raise ValueError(
            "A long table needs dates, and a column that tells its series apart. Name that with "
            f"--id, from {list(table.names.values())}, or keep one row for each date."
        )
    others = [table.names[k] for k in table.series_columns if k not in telling]
    if len(wanted := table.request.columns or others) != 1:
        raise ValueError(f"There are several columns of numbers: {others}. Choose with columns=.")
    column = table.find(wanted[0])
    table.decimal_mark(column)  # A mark that is in doubt is no fault of one series.
    labels = table.rows[telling].map(printable)
    groups = labels.groupby(telling if len(telling) > 1 else telling[0], sort=False).indices
    found: dict[Hashable, pd.Series | ValueError] = {}
    for name, rows in groups.items():
        try:
            values = table.values(column, str(wanted[0]), np.asarray(rows))
            found[name] = _in_order(pd.Series(values, dates[rows]))
        except ValueError as error:
            found[name] = error
    return Several(found, [table.names[k] for k in telling] if len(telling) > 1 else None)


def _telling_columns(table: Table, dates: pd.DatetimeIndex, ids: list[str] | None) -> list[Any]:
    if ids is not None:
        by_name = {name.casefold(): k for k, name in table.names.items()}
        return [by_name.get(name.casefold()) for name in ids]
    # If no one column tells the series apart, all the columns of text may.
    single = table.telling_column(dates)
    return table.text_columns if single is None else [single]


def _check_one_row_each(table: Table) -> None:
    if (dates := table.dates) is None or dates.is_unique:
        return
    if (column := table.telling_column(dates)) is None:
        repeated = where(dates, np.flatnonzero(dates.duplicated()))
        remedy = ", or pass date=" if len(table.dated_columns) > 1 else ""
        raise ValueError(f"It has duplicate dates: {repeated}. Keep one row for each{remedy}.")
    name = table.names[column]
    raise ValueError(
        f"It holds several series, which the column {name!r} tells apart. Keep the rows of one, "
        f"such as {table.rows[column].iloc[0]!r}, or open the file with pandas and use fit_panel "
        f"with id={name!r}. jaxmar forecast --all reads them all."
    )


def _in_order(frame: Any) -> Any:
    if not isinstance(frame.index, pd.DatetimeIndex):
        return frame
    frame = frame.sort_index()
    dates = pd.DatetimeIndex(frame.index.as_unit("us"), freq="infer", name="date")
    return frame.set_axis(pd.DatetimeIndex(dates, freq=frequency_of(dates)))
