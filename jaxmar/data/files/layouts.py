"""Layouts other than a plain table.

Each has a recogniser, which returns the table in a plainer form, or None if it is not of that
layout. They run in the order of `RECOGNISERS`, each on the result of those before it.
"""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxmar.data.dates.numbers import are_years, as_numbers, is_year, whole_text
from jaxmar.data.dates.text import (
    is_clock,
    looks_like_date,
    months_in_period,
    part_of_a_year,
)
from jaxmar.data.files.number_text import is_missing, is_number
from jaxmar.data.files.sheet import Sheet
from jaxmar.data.files.table import (
    HEADER_ROWS,
    SAMPLED_ROWS,
    Request,
    Table,
    filled_cells,
    plain_name,
    sampled,
)

_PERIOD_LETTERS = {"month": "M", "monat": "M", "月": "M", "월": "M"}
_PERIOD_LETTERS |= {"quarter": "Q", "qtr": "Q", "quartal": "Q", "half": "S", "semester": "S"}
_FREQUENCIES = {
    1: "months",
    3: "quarters",
    6: "half-years",
    12: "years (annual averages or totals)",
}
_LEAST_PERIODS = 3
"""Fewer finer periods than this are the latest figures, or slips, and not the series."""
_DATES_OF_AN_EVENT = re.compile(
    r"settle|expir|matur|clos|\bend|releas|publi|updat|pay|deliver|realtime", re.IGNORECASE
)


def plain_table(sheet: Sheet, request: Request) -> Table:
    table = Table(sheet, request)
    for recognise in RECOGNISERS:
        table = recognise(table) or table
    return table


def dates_across(table: Table) -> Table | None:
    """A series in each row. Of the labels beside it, those that are text become its headers."""
    has_dates_down = table.date_column is not None and len(table.body) > 1
    if table.request.date is not None or has_dates_down:
        return None
    if (line := _line_of_dates(table.cells)) is None:
        return None
    turned = table.cells.loc[line:].T
    is_dated = turned[line].map(lambda cell: looks_like_date(cell) or is_number(cell)).astype(bool)
    labels = turned[~is_dated]
    labels = labels[~labels.iloc[:, 1:].map(is_number).astype(bool).all(axis=1)]
    cells = pd.concat([labels, turned[is_dated]])
    cells.iloc[: len(labels), 0] = ""
    cells = cells.set_axis(range(1, len(cells) + 1)).set_axis(range(cells.shape[1]), axis=1)
    return table.rewritten(cells)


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
    texts = others.index[~others.map(is_number).astype(bool).any(axis=1)]
    for line in texts[:SAMPLED_ROWS]:
        later = table.cells.loc[line:].head(10)
        later = later[later[table.value_columns].map(is_number).astype(bool).any(axis=1)]
        before = table.body[table.date_column].loc[:line].map(str)
        if len(later) and re.search(r"\d", date := str(later[table.date_column].iloc[0])):
            is_shorter = abs(len(date) - len(before.iloc[-1])) >= 2 and date.isdigit()
            if is_shorter or date == before.iloc[0]:
                note = f"Another table starts at line {line}, and only the first is read."
                return table.rewritten(table.sheet.cells.loc[: line - 1], note)
    return None


def grid_of_years(table: Table) -> Table | None:
    """A row for each year and a column for each month or quarter, unless one of them is wanted."""
    wanted = table.request.columns
    if (found := _line_of_periods(table.cells)) is None or (wanted and all(map(table.has, wanted))):
        return None
    header, periods = found
    below = table.cells.loc[header.name :].iloc[1:]
    before = [k for k in below.columns if k < periods[0]]
    years = [k for k in before if sampled(below[k]).map(is_year).mean() > 0.5]
    if not years:
        return None
    year = years[-1]
    lines = below.index[below[year].map(is_year).astype(bool)]
    grid = below.loc[lines[0] : lines[-1]]
    rest = [k for k in grid if k not in (year, *periods)]
    unread = [k for k in rest if any(map(is_number, grid[k]))]
    labels = [k for k in rest if k not in unread]
    rows = {
        line + number / 100: [f"{_digits(row[year])}-{header[k]}", row[k], *row[labels]]
        for line, row in grid.iterrows()
        for number, k in enumerate(periods)
    }
    filled = [line for line, row in rows.items() if not is_missing(row[1])]
    if not filled:
        return None
    body = pd.DataFrame.from_dict(rows, orient="index", dtype=object).loc[filled[0] : filled[-1]]
    names = pd.DataFrame([["date", "value", *header[labels]]], [header.name], dtype=object)
    # The text around the grid may declare a code for missing values.
    around = table.cells.drop([header.name, *grid.index])
    text = pd.DataFrame({0: [" ".join(map(str, row)) for row in around.to_numpy()]}, around.index)
    cells = pd.concat([names, body, text.astype(object)]).sort_index()
    note = f"Its grid is read as one series, without the columns {header[unread].tolist()}."
    return table.rewritten(cells.mask(cells.isna(), ""), note if unread else None, date_column=0)


def year_and_period(table: Table) -> Table | None:
    """The year in one column; the month, quarter or half in another; and perhaps the day."""
    if not _has_bare_years(table) or (period := _period_column(table)) is None:
        return None
    rows = table.rows
    named = {plain_name(name): k for k, name in table.names.items()}
    days = [named[name] for name in ("day", "日", "일") if name in named][:1]
    parts = rows[period].map(whole_text)
    if days:
        parts = parts + "-" + rows[days[0]].map(whole_text)
    elif (counts := as_numbers(parts)).notna().any():
        guess = "Q" if counts.max() <= 4 else "M"
        letter = _PERIOD_LETTERS.get(plain_name(table.names[period]), guess)
        parts = parts.where(counts.isna(), letter + parts)
    years = rows[table.date_column].map(_digits)
    cells = table.sheet.cells.copy()
    cells.loc[rows.index, table.date_column] = (years + "-" + parts).str.strip("-")
    joined = table.rewritten(cells, date_column=table.date_column)
    joined.date_parts = [period, *days]
    return joined


def date_and_time(table: Table) -> Table | None:
    """The time of day in a column of its own, where dates repeat and no label explains that."""
    if table.date_column is None or _has_bare_years(table):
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
    table.clock_column = [*clocks, *named][0]
    table.date_parts = [table.clock_column]
    return table


def time_stamp_column(table: Table) -> Table | None:
    """The date of the last update in every row, ahead of the dates of the observations."""
    if table.request.date is not None or table.date_parts or len(table.body) < 2:
        return None
    stamps = [k for k in table.dated_columns if sampled(table.body[k]).nunique() == 1]
    if table.date_column not in stamps:
        return None
    without = table.rewritten(table.sheet.cells.drop(columns=stamps))
    return None if without.date_column is None else year_and_period(without) or without


def several_frequencies(table: Table) -> Table | None:
    """Years, half-years, quarters and months in one column. The finest are read."""
    column = table.date_column
    for k in table.cells.columns[:1] if column is None else [column]:
        if (months := _lengths_of_periods(table, k)) is None or months.nunique() < 2:
            continue
        if table.request.every_series and _differ_by_series(table, months):
            continue
        counts = months.value_counts()
        finest = counts.index[counts >= min(_LEAST_PERIODS, counts.max())].min()
        others = months[months != finest]
        kinds = " and ".join(_FREQUENCIES[length] for length in sorted(others.unique()))
        note = (
            f"Only its {_FREQUENCIES[finest]} are read. Its {kinds} are left out, such as "
            f"{whole_text(table.cells[k][others.index[0]])!r}."
        )
        return table.rewritten(table.sheet.cells.drop(others.index), note, date_column=k)
    return None


def dates_for_each_series(table: Table) -> Table | None:
    """Blocks side by side, each with its dates first."""
    starts = _date_columns(table)
    ends = [*starts[1:], np.inf]
    blocks = {
        start: [k for k in table.cells.columns if start < k < end]
        for start, end in zip(starts, ends, strict=False)
    }
    if len(blocks) < 2 or not all(set(own) & set(table.value_columns) for own in blocks.values()):
        return None
    if table.request.date is not None:
        blocks = {table.date_column: blocks.get(table.date_column, [])}
    elif not all(_is_plainly_a_block(table, starts[0], start) for start in starts[1:]):
        _refuse_to_guess_the_dates(table, blocks)
        return None
    table = _with_titles_as_names(table, blocks)
    for start, columns in blocks.items():
        block = table.rewritten(table.sheet.cells[[start, *columns]], date_column=start)
        table.blocks |= dict.fromkeys(columns, block)
    return table


RECOGNISERS: tuple[Callable[[Table], Table | None], ...] = (
    dates_across,
    time_stamp_line,
    another_table,
    grid_of_years,
    year_and_period,
    date_and_time,
    time_stamp_column,
    several_frequencies,
    dates_for_each_series,
)


def _line_of_dates(cells: pd.DataFrame) -> Any:
    for line, row in cells.head(HEADER_ROWS).iterrows() if cells.shape[1] >= 4 else ():
        years = as_numbers(row).dropna()
        last = row.iloc[-SAMPLED_ROWS:]
        is_years = len(years) >= 4 and are_years(years) and abs(years.diff().mean()) == 1
        if is_years or last.map(looks_like_date).sum() >= max(3, len(last) / 3):
            return None if is_number(row.iloc[0]) else line
        if len(years) > 1:
            break
    return None


def _stamps_before_the_values(table: Table, direction: int) -> list[Any]:
    """Their lines, from the top or from the bottom."""
    rows = table.cells.iloc[::direction].head(HEADER_ROWS)
    is_dated = rows.index.isin(table.body.index)
    has_values = rows[table.value_columns].map(is_number).astype(bool).any(axis=1).to_numpy()
    if not (is_dated & has_values).any():
        return []
    first = np.argmax(is_dated & has_values)
    forms = rows[table.date_column].map(lambda cell: re.sub(r"\d+|[^\W\d]+", "x", str(cell)))
    return [
        rows.index[k]
        for k in np.flatnonzero(is_dated[:first])
        if not is_dated[k:first].all() or forms.iloc[k] != forms.iloc[first]
    ]


def _line_of_periods(cells: pd.DataFrame) -> tuple[pd.Series, list[Any]] | None:
    """The line that names every month or every quarter, and the columns in which it does."""
    for _, row in cells.head(HEADER_ROWS).iterrows() if 5 <= cells.shape[1] <= 60 else ():
        lengths = row.map(part_of_a_year)
        for months in (1, 3):
            if len(named := row[lengths == months]) == named.nunique() == 12 // months:
                return row, list(named.index)
    return None


def _digits(year: Any) -> str:
    return whole_text(year).rstrip("年년")


def _has_bare_years(table: Table) -> bool:
    if table.date_column is None or table.body.empty:
        return False
    return are_years(table.top_numbers(table.date_column))


def _period_column(table: Table) -> int | None:
    """By its name; by cells such as Jan or M01; or by counting up to 12 within each year."""
    others = [k for k in table.body.columns if k != table.date_column]
    names = {k: plain_name(table.names[k]).strip("<>") for k in others}
    likely = [k for k in others if table.is_unnamed(k) or names[k] == "period"]
    named = [k for name in _PERIOD_LETTERS for k in others if names[k] == name]
    written = [k for k in others if _holds_periods(table.body[k], k in likely)]
    counted = [k for k in likely if table.top_numbers(k).isin(range(1, 13)).all()]
    has_repeats = not table.body[table.date_column].is_unique
    return next(iter([*named, *written, *(counted if has_repeats else [])]), None)


def _holds_periods(column: pd.Series, is_likely: bool) -> bool:
    """M1, M2 and S1 are also kinds of money and sectors, so they need a fitting name."""
    cells = filled_cells(column)
    periods = [cell for cell in cells if part_of_a_year(cell) in (1, 3, 6)]
    if len(periods) <= len(cells) / 2:
        return False
    return is_likely or not all(re.fullmatch(r"[MSH]\d", cell) for cell in periods)


def _lengths_of_periods(table: Table, column: Any) -> pd.Series | None:
    """In months, for each line of values. None unless the column holds periods, and no days."""
    sample = sampled(table.cells[column])
    dated = [months_in_period(cell) for cell in sample if looks_like_date(cell)]
    if not any(dated) or dated.count(None) > max(len(dated) / 10, 2):
        return None
    others = [k for k in table.value_columns if k != column]
    has_values = table.cells[others].map(is_number).astype(bool).any(axis=1)
    cells = table.cells[column][has_values | table.cells.index.isin(table.body.index)]
    months = cells.map(lambda cell: 12 if is_year(cell) else months_in_period(cell))
    if cells[months.isna()].map(looks_like_date).any():
        return None
    return months.dropna().astype(int)


def _differ_by_series(table: Table, months: pd.Series) -> bool:
    """Whether a label tells series apart, each of which has one frequency."""
    for k in table.text_columns:
        labels = table.cells[k][months.index]
        is_label = labels.nunique() <= len(labels) / 2 and not _holds_periods(labels, True)
        if is_label and (months.groupby(labels.map(str)).nunique() == 1).all():
            return True
    return False


def _date_columns(table: Table) -> list[Any]:
    """Short ones too, and those of numbers that have the name of the first."""
    if table.date_column is None:
        return []
    found = []
    for k, column in table.cells.drop(table.headers.index).items():
        cells = [cell for cell in column.head(SAMPLED_ROWS) if not is_missing(cell)]
        is_dates = sum(map(looks_like_date, cells)) > max(len(cells) / 2, 1)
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


def _with_titles_as_names(table: Table, blocks: dict[Any, list[Any]]) -> Table:
    """Where the values share a name, such as PX_LAST, the series' own stands above its dates."""
    names = [table.names[k] for k in table.value_columns]
    if len(set(names)) == len(names):
        return table
    cells = table.sheet.cells.copy()
    for start, columns in blocks.items():
        is_title = (table.headers[columns] == "").all(axis=1)
        for line in table.headers.index[is_title]:
            cells.loc[line, columns] = cells.loc[line, start]
    return table.rewritten(cells, date_column=table.date_column)
