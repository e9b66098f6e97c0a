"""Tables that lie on their side, or among other things."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxmar.data.dates.numbers import are_years, as_numbers, resemble_dates
from jaxmar.data.dates.text import looks_like_date
from jaxmar.data.files.number_text import is_number
from jaxmar.data.files.table import HEADER_ROWS, SAMPLED_ROWS, Table, have_numbers
from jaxmar.data.files.undated import undated_numbers


def dates_across(table: Table) -> Table | None:
    """A series in each row. Of the labels beside it, those that are text become its headers."""
    has_dates_down = table.date_column is not None and len(table.body) > 1 and table.value_columns
    if table.request.date is not None or has_dates_down:
        return None
    if (line := _line_of_dates(table.cells)) is None:
        return None
    turned = table.cells.loc[line:].T.rename(lambda column: column + 1)
    is_dated = turned[line].map(lambda cell: looks_like_date(cell) or is_number(cell)).astype(bool)
    notes = undated_numbers(turned[line], turned.iloc[:, 1:], turned.index[is_dated], "Column")
    labels = turned[~is_dated]
    labels = labels[~labels.iloc[:, 1:].map(is_number).astype(bool).all(axis=1)]
    cells = pd.concat([labels, turned[is_dated]])
    cells.iloc[: len(labels), 0] = ""
    cells = cells.set_axis(range(1, len(cells) + 1)).set_axis(range(cells.shape[1]), axis=1)
    return table.rewritten(cells, next(notes, None), date_column=0)


def time_stamp_line(table: Table) -> Table | None:
    """A date with no values, above or below them, and set off by text or by its form."""
    if not table.has_date_text or not table.value_columns:
        return None
    stamps = [*_stamps_before_the_values(table, 1), *_stamps_before_the_values(table, -1)]
    return table.rewritten(table.sheet.cells.drop(stamps)) if stamps else None


def another_table(table: Table) -> Table | None:
    """A line of text after which the dates start again, or have another form."""
    if table.date_column is None or table.body.empty:
        return None
    others = table.cells.drop(table.body.index).loc[table.body.index[0] :]
    texts = others.index[~have_numbers(others)]
    for line in texts[:SAMPLED_ROWS]:
        later = table.cells.loc[line:].head(10)
        later = later[have_numbers(later[table.value_columns])]
        before = table.body[table.date_column].loc[:line].map(str)
        if len(later) and re.search(r"\d", date := str(later[table.date_column].iloc[0])):
            is_shorter = abs(len(date) - len(before.iloc[-1])) >= 2 and date.isdigit()
            if is_shorter or date == before.iloc[0]:
                note = f"Another table starts at line {line}, and only the first is read."
                return table.rewritten(table.sheet.cells.loc[: line - 1], note)
    return None


def _line_of_dates(cells: pd.DataFrame) -> Any:
    above = pd.Series("", cells.columns)
    for line, row in cells.head(HEADER_ROWS).iterrows() if cells.shape[1] >= 4 else ():
        numbers = as_numbers(row).dropna()
        last = row.iloc[-SAMPLED_ROWS:]
        is_a_run = len(numbers) >= 4 and are_years(numbers) and abs(numbers.diff().mean()) == 1
        # Under names of their own, such numbers are values.
        is_on_top = (above[numbers.index] == "").mean() > 0.5
        is_text = last.map(looks_like_date).sum() >= max(3, len(last) / 3)
        if is_a_run or is_text or (is_on_top and numbers.max() < 2200 and resemble_dates(numbers)):
            return None if is_number(row.iloc[0]) else line
        if len(numbers) > 1:
            break
        above = row
    return None


def _stamps_before_the_values(table: Table, direction: int) -> list[Any]:
    """Their lines, from the top or from the bottom."""
    rows = table.cells.iloc[::direction].head(HEADER_ROWS)
    is_dated = rows.index.isin(table.body.index)
    has_values = have_numbers(rows[table.value_columns]).to_numpy()
    if not (is_dated & has_values).any():
        return []
    first = np.argmax(is_dated & has_values)
    forms = rows[table.date_column].map(lambda cell: re.sub(r"\d+|[^\W\d]+", "x", str(cell)))
    return [
        rows.index[k]
        for k in np.flatnonzero(is_dated[:first])
        if not is_dated[k:first].all() or forms.iloc[k] != forms.iloc[first]
    ]
