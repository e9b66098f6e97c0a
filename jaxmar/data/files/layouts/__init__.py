"""Layouts other than a plain table.

Each has a recogniser, which returns the table in a plainer form, or None if it is not of that
layout. They run in the order of `RECOGNISERS`, each on the result of those before it.
"""

from collections.abc import Callable

from jaxmar.data.files.layouts import date_columns, periods, shapes
from jaxmar.data.files.sheet import Sheet
from jaxmar.data.files.table import Request, Table

RECOGNISERS: tuple[Callable[[Table], Table | None], ...] = (
    shapes.dates_across,
    shapes.time_stamp_line,
    shapes.another_table,
    periods.grid_of_years,
    periods.year_and_period,
    date_columns.date_and_time,
    date_columns.dates_of_another_event,
    periods.periods_among_days,
    # These may split the table into blocks, which a later rewriting would lose.
    periods.several_frequencies,
    date_columns.dates_for_each_series,
)


def plain_table(sheet: Sheet, request: Request) -> Table:
    table = Table(sheet, request)
    for recognise in RECOGNISERS:
        table = recognise(table) or table
    return table
