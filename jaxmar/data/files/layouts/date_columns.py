"""Tables with more than one column of dates or times."""

import copy
import re
from typing import Any

import numpy as np
import pandas as pd

from jaxmar.data.dates.numbers import (
    as_numbers,
    numbers_as_dates,
    resemble_dates,
)
from jaxmar.data.dates.text import (
    is_clock,
    looks_like_date,
    year_of,
)
from jaxmar.data.files.layouts.periods import has_bare_years, year_and_period
from jaxmar.data.files.number_text import is_missing
from jaxmar.data.files.table import (
    OWN_DATE_NAME,
    SAMPLED_ROWS,
    Table,
    plain_name,
    sampled,
)

_DATES_OF_AN_EVENT = re.compile(
    r"settle|expir|matur|clos|\bend|releas|publi|updat|pay|deliver|realtime|embargo", re.IGNORECASE
)


def date_and_time(table: Table) -> Table | None:
    """The time of day in a column of its own, where dates repeat and no label explains that."""
    if table.date_column is None or has_bare_years(table):
        return None
    body = table.body
    others = [k for k in body.columns if k != table.date_column]
    clocks = [k for k in others if body[k].head(SAMPLED_ROWS).map(is_clock).all()]
    named = [k for k in others if plain_name(table.names[k]).strip("<>") == "time"]
    if not (clocks or named) or body[table.date_column].is_unique:
        return None
    labels = [k for k in others if k not in [*clocks, *table.value_columns]]
    if not all(body.duplicated([table.date_column, k]).any() for k in labels):
        return None
    timed = copy.copy(table)
    timed.clock_column = [*clocks, *named][0]
    timed.date_parts = [timed.clock_column]
    return timed


def dates_of_another_event(table: Table) -> Table | None:
    """Such as of the last update or a release, in place of the dates of the observations."""
    if table.request.date is not None or table.date_parts or not table.has_date_text:
        return None
    if len(table.body) < 2:
        return None
    stamps = [k for k in table.dated_columns if sampled(table.body[k]).nunique() == 1]
    if table.date_column in stamps:
        other = table.rewritten(table.sheet.cells.drop(columns=stamps))
        return None if other.date_column is None else year_and_period(other) or other
    if (named := _column_named_as_dates(table)) is None:
        return None
    if _repeats_the_years(table, named):
        same = copy.copy(table)
        same.date_parts = [named]
        return same
    other = table.rewritten(table.sheet.cells, date_column=named)
    return year_and_period(other) or other


def dates_for_each_series(table: Table) -> Table | None:
    """Blocks side by side, each with its dates first."""
    starts = _date_columns(table)
    ends = [*starts[1:], np.inf]
    blocks = {
        start: [k for k in table.cells.columns if start < k < end]
        for start, end in zip(starts, ends, strict=False)
    }
    have_values = all(set(own) & set(table.value_columns) for own in blocks.values())
    if table.blocks or len(blocks) < 2 or not have_values:
        return None
    if table.request.date is not None:
        blocks = {table.date_column: blocks.get(table.date_column, [])}
    elif not all(_is_plainly_a_block(table, starts[0], start) for start in starts[1:]):
        _refuse_to_guess_the_dates(table, blocks)
        return None
    values = [k for k in table.value_columns if k not in starts]
    table = _with_titles_as_names(table, blocks, values)
    table.value_columns = values
    for start, columns in blocks.items():
        block = table.rewritten(table.sheet.cells[[start, *columns]], date_column=start)
        table.blocks = table.blocks | dict.fromkeys(columns, block)
    return table


def _column_named_as_dates(table: Table) -> Any:
    """One with a better claim than the first column of dates has, or None."""
    name = table.names[table.date_column]
    if OWN_DATE_NAME.fullmatch(name):
        return None
    for k in [k for k, own in table.names.items() if OWN_DATE_NAME.fullmatch(own)]:
        if k in table.dated_columns and _DATES_OF_AN_EVENT.search(name):
            return k
        if k in table.value_columns and numbers_as_dates(table.top_numbers(k)) is not None:
            return k
    return None


def _may_be_dates(cells: list[Any]) -> bool:
    return resemble_dates(as_numbers(pd.Series(cells, dtype=object)))


def _repeats_the_years(table: Table, column: int) -> bool:
    """Whether its numbers say nothing else than the dates in text do."""
    if column not in table.value_columns:
        return False
    rows = table.body.head(SAMPLED_ROWS)
    own = numbers_as_dates(as_numbers(rows[column]))
    years = rows[table.date_column].map(year_of)
    return own is not None and bool((own.dt.year == years).mean() > 0.9)


def _date_columns(table: Table) -> list[Any]:
    """Short ones too, and those of numbers that have the name of the first."""
    if table.date_column is None:
        return []
    found = []
    for k, column in table.cells.drop(table.headers.index).items():
        cells = [cell for cell in column.head(SAMPLED_ROWS) if not is_missing(cell)]
        is_dates = sum(map(looks_like_date, cells)) > max(len(cells) / 2, 1)
        follows_a_gap = k - 1 not in table.cells.columns and k > table.date_column
        is_dates |= follows_a_gap and not table.has_date_text and _may_be_dates(cells)
        if k == table.date_column or is_dates or _have_one_name(table, table.date_column, k):
            found.append(k)
    return found


def _have_one_name(table: Table, first: Any, other: Any) -> bool:
    """But for a number at its end, as in Date.1."""
    if table.is_unnamed(first):
        return False
    names = table.headers[[first, other]].iloc[-1]
    return len({re.sub(r"[ ._]?\d+$", "", plain_name(name)) for name in names}) == 1


def _is_plainly_a_block(table: Table, first: int, start: int) -> bool:
    follows_an_empty_column = start - 1 not in table.cells.columns
    return follows_an_empty_column or _have_one_name(table, first, start)


def _refuse_to_guess_the_dates(table: Table, blocks: dict[Any, list[Any]]) -> None:
    asked = table.request.columns
    wanted = [table.find(column) for column in asked if table.has(column)] if asked else []
    for start, columns in list(blocks.items())[1:]:
        dates = table.body[start]
        is_a_rival = dates[dates != ""].is_unique and not dates.equals(
            table.body[table.date_column]
        )
        is_wanted = set(wanted) & set(columns) or (table.request.every_series and not asked)
        if is_wanted and is_a_rival and not _DATES_OF_AN_EVENT.search(table.names[start]):
            raise ValueError(
                f"The dates of {table.names[columns[0]]!r} may be those in "
                f"{table.names[table.date_column]!r} or in {table.names[start]!r}. Pass date=."
            )


def _with_titles_as_names(table: Table, blocks: dict[Any, list[Any]], values: list[Any]) -> Table:
    """Where the values share a name, such as PX_LAST, the series' own stands above its dates."""
    if len({table.names[k] for k in values}) == len(values):
        return copy.copy(table)
    cells = table.sheet.cells.copy()
    for start, columns in blocks.items():
        is_title = (table.headers[columns] == "").all(axis=1)
        for line in table.headers.index[is_title]:
            cells.loc[line, columns] = cells.loc[line, start]
    return table.rewritten(cells, date_column=table.date_column)
