"""A downloaded or exported file as a series."""

import contextlib
import io
import os
import warnings
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmar._utils.arrays import as_choice
from jaxmar.data.dates.labels import printable, where
from jaxmar.data.files.cells import Sheet, read_content, read_sheets
from jaxmar.data.files.layout import Layout
from jaxmar.data.files.number_text import (
    MISSING_TEXTS,
    decimal_mark,
    is_missing,
    parse_numbers,
    shown_mark,
)

PERIODS = {"week": "W-SUN", "month": "MS", "quarter": "QS", "year": "YS"}
_LISTED_NAMES, _HEAD_BYTES = 12, 20_000
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT_FLOATS: dict[str, Any] = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}
Column = str | int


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

    It may be a CSV, text, Excel, Stata, SAS, Parquet or Feather file.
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
    several = columns is not None and not isinstance(columns, str | int | np.integer)
    wanted: list[Any] | None = None if columns is None else list(columns) if several else [columns]  # type: ignore[arg-type]
    if wanted == []:
        raise ValueError("columns must name at least one column.")
    decimal = decimal and as_choice(decimal, "decimal", (".", ","))
    try:
        content = read_content(Path(path).expanduser())
        notes: tuple[str, ...] = ()
        is_plain = (date, decimal, sep, encoding, sheet) == (None,) * 5
        if not is_plain or (frame := _clean_table(content, wanted)) is None:
            layout = _choose(read_sheets(content, sep, encoding), wanted, date, sheet)
            layout.check_rows()
            dates, notes = layout.dates(dayfirst), layout.sheet.notes
            _check_one_row_each(layout, dates)
            frame = _in_order(_values(layout, wanted, decimal), dates)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    for note in notes:
        warnings.warn(f"{path}: {note}", stacklevel=2)
    frame = frame if resample is None else resampled(frame, resample, how)
    return frame if several else frame.iloc[:, 0]


def read_all(
    path: Path, columns: list[str] | None, ids: list[str] | None, **settings: Any
) -> Several:
    """Every series of a wide file or of a long one.

    In a long file the columns `ids` tell them apart, and `columns` may name that of the values.
    """
    decimal = settings["decimal"] and as_choice(settings["decimal"], "decimal", (".", ","))
    try:
        sheets = read_sheets(read_content(path.expanduser()), settings["sep"], settings["encoding"])
        layout = _choose(sheets, columns, settings["date"], settings["sheet"])
        layout.check_rows()
        dates = layout.dates(settings["dayfirst"])
        if ids is not None or (dates is not None and dates.has_duplicates):
            found = _stacked(layout, dates, columns, ids, decimal)
        else:
            found = _side_by_side(layout, dates, columns, decimal)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    for note in layout.sheet.notes:
        warnings.warn(f"{path}: {note}", stacklevel=2)
    return found


def _side_by_side(
    layout: Layout, dates: pd.DatetimeIndex | None, columns: list[str] | None, decimal: str | None
) -> Several:
    positions = layout.series_columns if columns is None else map(layout.find, columns)
    found: dict[Hashable, pd.Series | ValueError] = {}
    for position in positions:
        if (name := layout.names[position]) in found:
            raise ValueError(f"Two columns are called {name!r}. Rename one.")
        try:
            values = _values(layout, [layout.value_columns.index(position)], decimal)
            found[name] = _in_order(values, dates).iloc[:, 0]
        except ValueError as error:
            found[name] = error
    return Several(found, None)


def _stacked(
    layout: Layout,
    dates: pd.DatetimeIndex | None,
    columns: list[str] | None,
    ids: list[str] | None,
    decimal: str | None,
) -> Several:
    rows = layout.rows()
    by_name = {str(layout.names[k]).casefold(): k for k in rows}
    telling = [by_name.get(name.casefold()) for name in ids or []]
    if ids is None and dates is not None:
        # If no one column tells the series apart, all the columns of text may.
        known = [layout.date_column, *layout.date_parts, *layout.value_columns]
        single = layout.telling_column(dates)
        telling = [k for k in rows if k not in known] if single is None else [single]
    if not telling or None in telling or dates is None:
        raise ValueError(
            "A long table needs dates, and a column that tells its series apart. Name that with "
            f"--id, from {[layout.names[k] for k in rows]}, or keep one row for each date."
        )
    others = [layout.names[k] for k in layout.series_columns if k not in telling]
    if len(wanted := columns or others) != 1:
        raise ValueError(f"There are several columns of numbers: {others}. Choose with columns=.")
    position = layout.find(wanted[0])
    mark = decimal or _decimal_mark(layout, position)
    codes = layout.missing_codes
    names = rows[telling].map(printable)
    found: dict[Hashable, pd.Series | ValueError] = {}
    groups = names.groupby(telling if len(telling) > 1 else telling[0], sort=False).indices
    for name, own in groups.items():
        try:
            values = pd.Series(parse_numbers(rows[position].iloc[own], mark, wanted[0]))
            found[name] = _in_order(values.mask(values.isin(codes)), dates[own])
        except ValueError as error:
            found[name] = error
    return Several(found, [layout.names[k] for k in telling] if len(telling) > 1 else None)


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
            layouts += [Layout.of(each, date)] if each.cells.size else []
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
    if wanted is None and len(layout.series_columns) != 1:
        raise ValueError(
            f"There are several columns of numbers: {_listed(layout)}. Choose with columns=."
        )
    series = []
    for column in wanted or [layout.value_columns.index(layout.series_columns[0])]:
        position = layout.find(column)
        name = layout.name(position, column)
        mark = decimal or _decimal_mark(layout, position)
        series.append(pd.Series(parse_numbers(layout.rows()[position], mark, name), name=name))
    frame = pd.concat(series, axis=1)
    return frame.mask(frame.isin(layout.missing_codes))


def _decimal_mark(layout: Layout, position: Any) -> str:
    rows = layout.rows()
    dotted = (
        layout.date_column is not None
        and str(layout.body[layout.date_column].iloc[0]).count(".") > 1
    )
    others = (rows[k] for k in layout.value_columns if k != position)
    return decimal_mark(rows[position], others, dotted or layout.sheet.separator == ";")


def _clean_table(content: bytes, wanted: list[Any] | None) -> pd.DataFrame | None:
    """By pandas, if a long file has one line of names, ISO dates and plain numbers throughout.

    Its first lines are read in the usual way, and must come out the same.
    """
    *lines, _ = content[:_HEAD_BYTES].split(b"\n")
    if len(content) <= _HEAD_BYTES or len(lines) < 10 or b"\0" in content:
        return None
    try:
        layout = Layout.of(read_sheets(b"\n".join(lines), None, None)[0], None)
        if len(layout.body) != len(lines) - 1 or list(layout.headers.index) != [1]:
            return None
        head, dates = _values(layout, wanted, None), layout.dates(None)
        layout.check_rows()
        columns = [layout.find(each) for each in wanted] if wanted else layout.series_columns
        types = dict.fromkeys(layout.value_columns, float) | {layout.date_column: object}
        with warnings.catch_warnings(action="error"):
            table = pd.read_csv(
                io.BytesIO(content),
                sep=layout.sheet.separator,
                header=None,
                skiprows=1,
                dtype=types,
                na_values=MISSING_TEXTS,
                keep_default_na=False,
                **_EXACT_FLOATS,
            )
            index = pd.DatetimeIndex(pd.to_datetime(table[layout.date_column], format="ISO8601"))
    except (ValueError, KeyError, TypeError, Warning):
        return None
    frame = table[columns].set_axis(head.columns, axis=1)
    is_same = frame[: len(head)].equals(head) and index[: len(head)].equals(dates)
    is_sound = index.is_unique and not index.hasnans and not np.isinf(frame.to_numpy()).any()
    # The first lines must have settled every column's kind, the dates' form and the decimal mark.
    is_settled = (
        all(
            k in [layout.date_column, *layout.value_columns]
            or (k in layout.body and not layout.body[k].map(is_missing).any())
            for k in table
        )
        and len(set(map(len, table[layout.date_column].dropna().to_numpy()))) == 1
        and all(
            shown_mark(layout.body[k], strict=True) or not (table[k] % 1).any() for k in columns
        )
        and not layout.date_parts
    )
    return _in_order(frame, index) if is_same and is_sound and is_settled else None


def _check_one_row_each(layout: Layout, dates: pd.DatetimeIndex | None) -> None:
    if dates is None or not len(rows := np.flatnonzero(dates.duplicated())):
        return
    if (column := layout.telling_column(dates)) is None:
        raise ValueError(f"It has duplicate dates: {where(dates, rows)}. Keep one row for each.")
    name, first = layout.names[column], layout.rows()[column].iloc[0]
    raise ValueError(
        f"It holds several series, which the column {name!r} tells apart. Keep the rows of one, "
        f"such as {first!r}, or open the file with pandas and use fit_panel with id={name!r}. "
        "jaxmar forecast --all reads them all."
    )


def _in_order(frame: pd.DataFrame, dates: pd.DatetimeIndex | None) -> pd.DataFrame:
    if dates is None:
        return frame
    frame = frame.set_axis(dates).sort_index()
    return frame.set_axis(pd.DatetimeIndex(frame.index.as_unit("us"), freq="infer", name="date"))
