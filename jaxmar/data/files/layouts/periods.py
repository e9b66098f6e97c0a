"""Years, and their months, quarters and halves."""

import re
from typing import Any

import pandas as pd

from jaxmar.data.dates.numbers import are_years, as_numbers, is_year, whole_text, without_flag
from jaxmar.data.dates.text import looks_like_date, months_in_period, parse_dates, part_of_a_year
from jaxmar.data.files.number_text import is_missing, is_number
from jaxmar.data.files.table import (
    HEADER_ROWS,
    Table,
    filled_cells,
    have_numbers,
    plain_name,
    sampled,
)
from jaxmar.data.files.undated import undated_numbers

_PERIOD_LETTERS = {"month": "M", "monat": "M", "月": "M", "월": "M"}
_PERIOD_LETTERS |= {"quarter": "Q", "qtr": "Q", "quartal": "Q", "half": "S", "semester": "S"}
_FREQUENCIES = {
    1: "months",
    3: "quarters",
    6: "half-years",
    12: "years (annual averages or totals)",
}
_NUMERALS = ("I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX", "X", "XI", "XII")
_LEAST_PERIODS = 3
"""Fewer finer periods than this are the latest figures, or slips, and not the series."""


def grid_of_years(table: Table) -> Table | None:
    """A row for each year and a column for each month or quarter, unless one of them is wanted."""
    wanted = table.request.columns
    if not 5 <= table.cells.shape[1] <= 60:
        return None
    named = _line_of_periods(table.cells)
    found = named or _line_of_numbered_periods(table.cells)
    if found is None or (wanted and all(map(table.has, wanted))):
        return None
    header, periods = found
    below = table.cells.loc[header.name :].iloc[1:]
    before = [k for k in below.columns if k < periods[0]]
    years = [k for k in before if sampled(below[k]).map(is_year).mean() > 0.5]
    if not years:
        return None
    _require_calendar_years(header[periods])
    year = years[-1]
    lines = below.index[below[year].map(is_year).astype(bool) & have_numbers(below[periods])]
    if lines.empty:
        return None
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
    body = pd.DataFrame.from_dict(rows, orient="index", dtype=object).loc[filled[0] : filled[-1]]
    names = pd.DataFrame([["date", "value", *header[labels]]], [header.name], dtype=object)
    # The text around the grid may declare a code for missing values.
    around = table.cells.drop([header.name, *grid.index])
    text = pd.DataFrame({0: [" ".join(map(str, row)) for row in around.to_numpy()]}, around.index)
    cells = pd.concat([names, body, text.astype(object)]).sort_index()
    notes = [*undated_numbers(below[year], below[periods], grid.index)]
    if named is None:
        kind = _FREQUENCIES[12 // len(periods)]
        notes += [f"Its numbered columns are taken for {kind}. If they are series, pass columns=."]
    if unread:
        notes += [f"Its grid is read as one series, without the columns {header[unread].tolist()}."]
    return table.rewritten(cells.mask(cells.isna(), ""), " ".join(notes) or None, date_column=0)


def year_and_period(table: Table) -> Table | None:
    """The year in one column; the month, quarter or half in another; and perhaps the day."""
    if not has_bare_years(table) or (period := _period_column(table)) is None:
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


def several_frequencies(table: Table) -> Table | None:
    """Years, half-years, quarters and months in one column. Each series is read at its finest."""
    column = table.cells.columns[0] if table.date_column is None else table.date_column
    if (months := _lengths_of_periods(table, column)) is None or months.nunique() < 2:
        return None
    if table.request.every_series and _differ_by_series(table, months):
        return None
    cells = table.sheet.cells.copy()
    bare = months.index[cells.loc[months.index, column].map(is_year).astype(bool)]
    cells.loc[bare, column] = cells.loc[bare, column].map(lambda year: f"{_digits(year)} annual")
    note = "Its series have different frequencies, and each is read at its finest."
    whole = table.rewritten(cells, note, date_column=column)
    finest = {k: _finest(months, cells[k]) for k in whole.series_columns}
    if len(lengths := set(finest.values())) == 1:
        others = months[months != (length := lengths.pop())]
        kinds = " and ".join(_FREQUENCIES[each] for each in sorted(others.unique()))
        note = (
            f"Only its {_FREQUENCIES[length]} are read. Its {kinds} are left out, such as "
            f"{whole_text(table.cells[column][others.index[0]])!r}."
        )
        return table.rewritten(cells.drop(others.index), note, date_column=column)
    blocks = {
        length: table.rewritten(cells.drop(months.index[months != length]), date_column=column)
        for length in lengths
    }
    whole.blocks = {k: blocks[length] for k, length in finest.items()}
    return whole


def periods_among_days(table: Table) -> Table | None:
    """A month or a quarter, such as for an average, among the days that it covers."""
    if not table.has_date_text:
        return None
    cells = table.body[table.date_column]
    seen = [*cells.head(HEADER_ROWS), *sampled(cells), *cells.tail(HEADER_ROWS)]
    if {months_in_period(cell) is None for cell in seen} != {True, False}:
        return None
    try:
        dates = parse_dates(cells, table.request.dayfirst)
    except ValueError:
        return None  # It is raised again if this table is the one that is read.
    lengths = cells.map(months_in_period).dropna()
    months = 12 * dates.dt.year + dates.dt.month
    of_days = set(months.drop(lengths.index))
    covering = [
        line
        for line, length in lengths.items()
        if of_days.intersection(range(months[line], months[line] + int(length)))
    ]
    if not covering or len(covering) >= len(cells) - len(lengths):
        return None
    note = f"Only its days are read. Its periods are left out, such as {cells[covering[0]]!r}."
    return table.rewritten(table.sheet.cells.drop(covering), note, date_column=table.date_column)


def has_bare_years(table: Table) -> bool:
    if table.date_column is None or table.body.empty:
        return False
    return are_years(table.top_numbers(table.date_column))


def _line_of_periods(cells: pd.DataFrame) -> tuple[pd.Series, list[Any]] | None:
    """The line that names every month, or failing that every quarter, and their columns."""
    top = cells.head(HEADER_ROWS)
    lengths = top.map(part_of_a_year)
    for months in (1, 3):
        for line, row in top.iterrows():
            if len(named := row[lengths.loc[line] == months]) == named.nunique() == 12 // months:
                return row, list(named.index)
    return None


def _line_of_numbered_periods(cells: pd.DataFrame) -> tuple[pd.Series, list[Any]] | None:
    """1 to 12 or I to XII as months, or I to IV as quarters, over columns with no other names."""
    top = cells.head(HEADER_ROWS)
    every_number = top.apply(as_numbers)
    may_count = (top == "I").any(axis=1) | (every_number == 1).any(axis=1)
    for line, row in top[may_count].iterrows():
        numerals = row[row.isin(_NUMERALS)]
        numbers = every_number.loc[line].dropna()
        if tuple(numerals) in (_NUMERALS, _NUMERALS[:4]):
            columns = list(numerals.index)
        elif list(numbers) == list(range(1, 13)):
            columns = list(numbers.index)
        else:
            continue
        others = top[columns].drop(line)
        is_a_name = ~others.map(lambda cell: is_number(cell) or is_missing(cell)).astype(bool)
        if (is_a_name.mean(axis=1) > 0.5).any():
            return None
        letter = "M" if len(columns) == 12 else "Q"
        header = row.astype(object)
        header[columns] = [f"{letter}{number + 1}" for number in range(len(columns))]
        return header, columns
    return None


def _require_calendar_years(periods: pd.Series) -> None:
    starts = parse_dates("2000-" + periods, None)
    if not (starts.is_monotonic_increasing or starts.is_monotonic_decreasing):
        raise ValueError(
            f"Its grid starts each year with {periods.iloc[0]!r}, so the year of each value is in "
            "doubt. Write one row for each date."
        )


def _digits(year: Any) -> str:
    return without_flag(whole_text(year)).rstrip("年년")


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
    has_values = have_numbers(table.cells[others])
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


def _finest(months: pd.Series, values: pd.Series) -> int:
    own = months[values[months.index].map(is_number).astype(bool)]
    counts = (own if len(own) else months).value_counts()
    return int(counts.index[counts >= min(_LEAST_PERIODS, counts.max())].min())
