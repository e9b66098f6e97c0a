"""Frames and series of any library, as pandas objects with their dates as the index."""

import datetime
from collections.abc import Hashable
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from jaxmar._utils.arrays import Values
from jaxmar.data.dates.labels import series_label
from jaxmar.data.dates.text import looks_like_date

ID, DATE, VALUE = "unique_id", "ds", "y"
"""The names that Prophet's and Nixtla's libraries give to the columns of a long table."""
_NAMES_OF_TIME = (DATE, "date", "time", "year")
"""Under these names, whole numbers in order are dates too."""
_SAMPLED_CELLS = 5


def as_labelled(values: Values, name: str) -> Values:
    """A frame or a series with a row for each date. Anything else is returned as it is."""
    values = as_pandas(values, name)
    if not isinstance(values, pd.DataFrame):
        return values
    # A count of the years is a common regressor.
    frame = with_dates_as_index(values, (DATE,) if name == "exog" else _NAMES_OF_TIME)
    if ID not in frame.columns or not (frame.index.name == DATE or holds_dates(frame.index)):
        return frame
    ids = frame[ID].unique()
    if len(ids) == 1:
        return frame.drop(columns=ID)
    if (
        VALUE not in frame.columns
        or pd.MultiIndex.from_arrays([frame.index, frame[ID]]).has_duplicates
    ):
        raise ValueError(
            f"{name} holds several series, which the column {ID!r} tells apart. It needs a column "
            f"{VALUE!r}, and one row for each series and date; or keep the rows of one."
        )
    return frame.pivot(columns=ID, values=VALUE)[ids]


def as_pandas(values: Values, name: str) -> Values:
    """With NumPy's types and one level of columns. What is no frame or series is left as it is."""
    if hasattr(values, "coords") and hasattr(values, "to_pandas"):
        values = _of_named_axes(values, name)
    if isinstance(values, pd.DataFrame) and ID in values.index.names:
        values = values.reset_index()
    if isinstance(values, pd.Series | pd.DataFrame):
        return _in_plain_types(values)
    wrapped = nw.from_native(values, pass_through=True, allow_series=True)
    if isinstance(wrapped, nw.LazyFrame):
        wrapped = wrapped.collect()
    if isinstance(wrapped, nw.Series):
        return _column(wrapped).rename(wrapped.name or None)
    if isinstance(wrapped, nw.DataFrame) and wrapped.implementation.is_pyarrow():
        # It may remember the index of the frame that it was made from.
        return as_pandas(wrapped.to_pandas(), name)
    if isinstance(wrapped, nw.DataFrame):
        return pd.DataFrame({column.name: _column(column) for column in wrapped.iter_columns()})
    return values


def with_dates_as_index(
    frame: pd.DataFrame, names: tuple[str, ...] = _NAMES_OF_TIME
) -> pd.DataFrame:
    """If one column holds them, and the index does not."""
    if holds_dates(frame.index) or not frame.columns.is_unique:
        return frame
    columns = date_columns(frame)
    if DATE in frame.columns and (DATE in columns or frame[DATE].dtype.kind in "iu"):
        columns = [DATE]
    if not columns and frame.shape[1] > 1 and frame.index.name is None:
        columns = [k for k in frame.columns if str(k).casefold() in names and _counts(frame[k])]
    return frame.set_index(columns[0]) if len(columns) == 1 else frame


def date_columns(frame: pd.DataFrame) -> list[Hashable]:
    maybe = frame.select_dtypes(exclude="number")
    return [name for name, column in maybe.items() if holds_dates(pd.Index(column))]


def holds_dates(labels: pd.Index) -> bool:
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
        return True
    return labels.dtype.kind == "O" and any(map(_is_date, labels.dropna()[:_SAMPLED_CELLS]))


def _counts(column: pd.Series) -> bool:
    is_in_order = column.is_monotonic_increasing or column.is_monotonic_decreasing
    return column.dtype.kind in "iu" and column.is_unique and is_in_order


def _is_date(label: Any) -> bool:
    parts = label if isinstance(label, tuple) else [label]
    return any(isinstance(x, datetime.date | pd.Period) or looks_like_date(x) for x in parts)


def _of_named_axes(array: Any, name: str) -> Values:
    """xarray's objects, which are no frames. Their time may run along either axis."""
    if hasattr(array, "data_vars") and len(array.dims) > 1 and len(array.data_vars) == 1:
        (array,) = array.data_vars.values()
    for label, coordinate in array.coords.items():
        is_named = str(label).casefold() in _NAMES_OF_TIME
        if coordinate.ndim == 1 and (is_named or holds_dates(coordinate.to_index())):
            array = array.swap_dims({coordinate.dims[0]: label}).transpose(label, ...)
            break
    try:
        plain = array.reset_coords(drop=True).to_pandas()
    except ValueError:
        raise ValueError(
            f"{name} has the dimensions {list(array.dims)}, but must have one for time and at most "
            "one for its series. Select a part."
        ) from None
    # Without labels it is an array, whose rows are matched in order.
    return plain if array.coords or hasattr(array, "data_vars") else array.to_numpy()


def _in_plain_types(values: Any) -> Any:
    index = values.index
    if isinstance(index, pd.MultiIndex):
        if any(isinstance(level.dtype, pd.ArrowDtype) for level in index.levels):
            values = values.set_axis(index.set_levels(list(map(_plain_index, index.levels))))
    elif isinstance(index.dtype, pd.ArrowDtype):
        values = values.set_axis(_plain_index(index))
    if values.ndim == 1:
        return _plain_column(values) if isinstance(values.dtype, pd.ArrowDtype) else values
    if any(isinstance(dtype, pd.ArrowDtype) for dtype in values.dtypes):
        columns = [_plain_column(column) for _, column in values.items()]
        values = pd.concat(columns, axis=1).set_axis(values.columns, axis=1)
    if isinstance(values.columns, pd.MultiIndex):
        values = values.set_axis(_one_level(values.columns), axis=1)
    return values


def _plain_index(index: pd.Index) -> pd.Index:
    return pd.Index(_plain_column(pd.Series(index)), name=index.name)


def _plain_column(column: pd.Series) -> pd.Series:
    if not isinstance(column.dtype, pd.ArrowDtype):
        return column
    plain = _column(nw.from_native(column.rename("values"), series_only=True))
    return plain.set_axis(column.index).rename(column.name)


def _column(series: Any) -> pd.Series:
    """Of a narwhals Series, by way of NumPy, since `to_pandas` needs pyarrow."""
    if series.dtype == nw.Date:
        series = series.cast(nw.Datetime("us"))
    if series.dtype == nw.Decimal:
        series = series.cast(nw.Float64)
    if not isinstance(dtype := series.dtype, nw.Datetime):
        return pd.Series(series.to_numpy())
    microseconds = series.dt.timestamp("us").fill_null(0).to_numpy().astype(np.int64)
    dates = pd.Series(microseconds.view("datetime64[us]")).mask(series.is_null().to_numpy())
    if dtype.time_zone is None:
        return dates
    return dates.dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)


def _one_level(columns: pd.MultiIndex) -> pd.Index:
    """A level that all columns share, such as Close, tells none apart. The others are joined."""
    names = [tuple(part for part in name if part != "") for name in columns]
    levels = [k for k in range(columns.nlevels) if columns.get_level_values(k).nunique() > 1]
    if any(len(name) < columns.nlevels for name in names):
        # `reset_index` leaves the dates' lower levels empty.
        is_whole = np.array([len(name) == columns.nlevels for name in names])
        whole = iter(_one_level(columns[is_whole]) if is_whole.any() else [])
        pairs = zip(names, is_whole, strict=True)
        return pd.Index([next(whole) if full else series_label(name) for name, full in pairs])
    if len(levels) <= 1:
        return columns.get_level_values(levels[0] if levels else -1)
    return pd.Index([series_label(tuple(name[k] for k in levels)) for name in names])
