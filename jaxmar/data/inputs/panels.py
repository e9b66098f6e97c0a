"""The series of a wide table, or of a long one."""

from collections.abc import Hashable, Iterator
from typing import NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd

from jaxmar._utils.arrays import Values
from jaxmar.data.dataset import Labelled
from jaxmar.data.dates.checks import in_order, is_dated
from jaxmar.data.inputs.frames import (
    DATE,
    ID,
    VALUE,
    as_pandas,
    date_columns,
    holds_dates,
    with_dates_as_index,
)
from jaxmar.data.inputs.series import as_frame

Id: TypeAlias = Hashable | list[Hashable]
"""The column of a long table that tells its series apart, or several that do so together."""


class Panel(NamedTuple):
    """A wide table, or a long one with the names of its columns."""

    data: Values
    id: Id
    date: Hashable
    value: Hashable | list[Hashable]

    @classmethod
    def of(cls, data: Values, id: Id, date: Hashable, value: Hashable | list[Hashable]) -> Self:
        data = as_pandas(data, "data")
        if not isinstance(data, pd.DataFrame):
            return cls(data, id, date, value)
        if ID in data.columns and id is None:
            id = ID
            value = VALUE if value is None else value
        if id is None and value is None:
            return cls(_wide_by_date(data, date), None, None, None)
        if date is None and holds_dates(data.index) and data.index.nlevels == 1:
            date = "date" if data.index.name is None else data.index.name
            data = data.rename_axis(date).reset_index()
        return cls(data, id, DATE if date is None and DATE in data.columns else date, value)

    def series(self) -> dict[Hashable, Labelled]:
        """All must be readable."""
        return dict(_long(*self) if self._is_long else _wide(self.data))

    def unchecked_series(self) -> dict[Hashable, pd.Series]:
        """Text or a repeated date is left for whoever reads that series to refuse."""
        data = self.data
        if self._is_long:
            if isinstance(self.value, list):
                raise ValueError("value must name one column. Make a panel for each.")
            groups = _rows_of_each(data, self.id, self.date, [self.value])
            dated = data[self.value].set_axis(pd.Index(data[self.date]))
            return {name: dated.iloc[rows] for name, rows in groups}
        if not isinstance(data, pd.DataFrame):
            return dict(_wide(data))
        _require_distinct(data.columns)
        return dict(data.set_axis(in_order(data.index, "data")).items())

    @property
    def _is_long(self) -> bool:
        return (self.id, self.date, self.value) != (None,) * 3


def on_its_own_dates(y: pd.Series, earlier: pd.Index | None = None) -> pd.Series:
    """Without its empty ends; and if it is observed less often than its table, any empty rows.

    `earlier` are the dates that it had before, which tell how often that is.
    """
    present = np.flatnonzero(y.notna())
    y = y.iloc[present[0] : present[-1] + 1] if len(present) else y.iloc[:0]
    own = y.dropna().index if earlier is None else earlier
    if is_dated(y.index) and is_dated(own) and min(len(y), len(own)) > 2:
        return y.dropna() if _usual_step(own) > 1.5 * _usual_step(y.index) else y
    return y


def _wide_by_date(data: pd.DataFrame, date: Hashable) -> pd.DataFrame:
    if date is not None and date not in data.columns:
        raise ValueError(f"date must name one of the columns {list(data.columns)}.")
    dated = with_dates_as_index(data) if date is None else data.set_index(date)
    if dated is not data and dated.index.has_duplicates and date is None:
        raise ValueError(
            f"The column {dated.index.name!r} holds dates, and they repeat. For a long table, "
            f"pass date={dated.index.name!r}, and id and value too."
        )
    if others := date_columns(dated):
        raise ValueError(
            f"The column {others[0]!r} holds dates. Drop it, or pass date={others[0]!r}, and for a "
            "long table id and value too."
        )
    return dated


def _usual_step(index: pd.Index) -> pd.Timedelta:
    dates = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    return pd.Series(dates).diff().median()


def _wide(data: Values) -> Iterator[tuple[Hashable, Labelled]]:
    frame = as_frame(data, "data")
    names = frame.columns
    if not isinstance(data, pd.DataFrame) and (frame.shape[1] > 1 or names[0] is None):
        names = pd.RangeIndex(frame.shape[1])
    _require_distinct(names)
    columns = (pd.Series(each, frame.index, copy=False) for each in frame.to_numpy().T)
    return zip(names, columns, strict=True)


def _require_distinct(names: pd.Index) -> None:
    if not names.is_unique:
        raise ValueError(
            f"data repeats the columns {list(names[names.duplicated()])}. Rename them."
        )


def _long(
    data: pd.DataFrame, id: Id, date: Hashable, value: Hashable | list[Hashable]
) -> Iterator[tuple[Hashable, Labelled]]:
    groups = _rows_of_each(data, id, date, _listed(value))
    keys = data[[*_listed(id), date]]
    if len(repeated := keys[keys.duplicated()]):
        raise ValueError(
            f"data has duplicate dates, first {tuple(repeated.iloc[0])}. Keep one of each."
        )
    numbers = as_frame(data[value].reset_index(drop=True), "data")
    for name, rows in groups:
        index = in_order(pd.Index(data[date].iloc[rows]), f"Series {name!r}")
        frame = numbers.iloc[rows].set_axis(index)
        yield name, frame if isinstance(value, list) else frame.iloc[:, 0]


def _rows_of_each(
    data: pd.DataFrame, id: Id, date: Hashable, values: list[Hashable]
) -> list[tuple[Hashable, pd.Index]]:
    """Their positions in a long table, in the order of their dates."""
    columns = list(getattr(data, "columns", []))
    if not values or not all(name in columns for name in (*_listed(id), date, *values)):
        raise ValueError(f"id, date and value must each name one of the columns {columns}.")
    dates = data[date]
    if dates.dtype.kind == "O" and not isinstance(dates.dtype, pd.PeriodDtype):
        dates = pd.to_datetime(dates, format="ISO8601", errors="coerce", utc=True)
    if dates.isna().any() or data[_listed(id)].isna().any(axis=None):
        raise ValueError(
            f"Every row needs an {id!r} and a {date!r}. Convert dates that are not written as "
            "2020-01-31 with pandas.to_datetime."
        )
    rows = data[_listed(id)].reset_index(drop=True).iloc[dates.array.argsort()]
    return [(name, group.index) for name, group in rows.groupby(id, observed=True)]


def names_as_index(names: list[Hashable], levels: list[Hashable]) -> pd.Index:
    """With a level for each column that tells the series apart."""
    if len(levels) > 1:
        return pd.MultiIndex.from_tuples(names, names=levels)
    return pd.Index(names, name=levels[0], tupleize_cols=False)


def _listed(names: Id) -> list[Hashable]:
    return names if isinstance(names, list) else [names]
