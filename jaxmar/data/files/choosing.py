"""Which sheet and which columns are meant, and what the user must know of the others."""

import contextlib
import re
from collections.abc import Iterator

from jaxmar.data.dates.labels import printable
from jaxmar.data.dates.numbers import resemble_dates
from jaxmar.data.dates.text import months_in_period
from jaxmar.data.files.layouts import plain_table
from jaxmar.data.files.number_text import is_number
from jaxmar.data.files.sheet import Sheet
from jaxmar.data.files.table import (
    OWN_DATE_NAME,
    Request,
    Table,
    filled_cells,
    has_decimals,
    sampled,
)
from jaxmar.data.files.undated import undated_numbers

_LISTED_NAMES = 12


def chosen_table(sheets: list[Sheet], request: Request) -> Table:
    if request.sheet is not None:
        names = [each.name for each in sheets]
        sheets = [each for each in sheets if str(each.name).casefold() == request.sheet.casefold()]
        if not sheets:
            raise ValueError(f"There is no sheet {request.sheet!r}. The sheets are {names}.")
    if not (sheets := [each for each in sheets if each.cells.size]):
        raise ValueError("The file is empty. Download or save it again.")
    tables = _tables_of_numbers(sheets, request)
    wanted = request.columns or []
    holding = [table for table in tables if all(map(table.has, wanted))]
    if not holding:
        lacking = next(column for column in wanted if not tables[0].has(column))
        listed = _listed(tables[0])
        remedy = "" if listed.isascii() else " If those names are garbled, pass encoding=."
        raise ValueError(
            f"There is no column of numbers {lacking!r}. Choose from {listed}.{remedy}"
        )
    if len(holding) > 1:
        raise ValueError(
            f"Several sheets could be meant: {[each.sheet.name for each in holding]}. Pass sheet=."
        )
    return holding[0]


def chosen_columns(table: Table) -> list[tuple[int, str]]:
    """With their names."""
    if table.request.columns is not None:
        found = [(table.find(asked), asked) for asked in table.request.columns]
        return [(column, table.name(column, asked)) for column, asked in found]
    if len(table.series_columns) > 1:
        raise ValueError(
            f"There are several columns of numbers: {_listed(table)}. Choose with columns=."
        )
    has_rival = any(has_decimals(filled_cells(table.body[k])) for k in table.garbled_columns)
    if has_rival and table.date_column is not None:
        raise ValueError(f"{_garbled(table)} Correct them, or choose another with columns=.")
    if not table.series_columns:
        raise ValueError("It has dates, but no column of values. Check the file, or pass sep=.")
    return [(column, table.names[column]) for column in table.series_columns]


def left_unread(table: Table) -> Iterator[str]:
    """A column that is mostly dates or mostly numbers is never passed over without a word."""
    if table.date_column is None:
        for found in _possible_dates(table):
            yield f"{found} No dates are read, and the first row is taken for the oldest."
        return
    asked = table.request.columns
    if table.garbled_columns and not (asked and all(isinstance(name, str) for name in asked)):
        yield f"{_garbled(table)} It is not counted among the columns of numbers."
    columns = map(table.find, asked) if asked else table.value_columns
    blocks = dict.fromkeys(table.blocks.get(k, table) for k in columns)
    yield from dict.fromkeys(note for block in blocks for note in _undated(block))
    if table.request.date is None and not table.blocks:
        yield from _other_dates(table)


def _undated(table: Table) -> Iterator[str]:
    cells = table.cells
    return undated_numbers(cells[table.date_column], cells[table.value_columns], table.body.index)


def _possible_dates(table: Table) -> Iterator[str]:
    for k in table.text_columns:
        cells = set(map(str, filled_cells(table.body[k])))
        if sum(bool(re.search(r"\d", cell)) for cell in cells) > len(sampled(table.body)) / 2:
            yield (
                f"The column {table.names[k]!r} has cells such as {min(cells)!r}, which are "
                "neither numbers nor dates in a known form."
            )
    chosen = [table.find(column) for column in table.request.columns or []]
    for k in table.value_columns[:_LISTED_NAMES] if chosen else []:
        if k not in chosen and resemble_dates(table.top_numbers(k)):
            yield f"The column {table.names[k]!r} may hold dates. If so, pass date=."
    names = [table.names[k] for k in table.value_columns]
    if sum(bool(re.search(r"(19|20)\d\d", name)) for name in names) > max(len(names) / 2, 2):
        yield f"Names such as {names[-1]!r} may be dates that run across, in an unknown form."


def _other_dates(table: Table) -> Iterator[str]:
    name = table.names[table.date_column]
    own = sampled(table.body[table.date_column]).map(_day)
    for k in table.dated_columns:
        other = sampled(table.body[k]).map(_day)
        is_their_period = OWN_DATE_NAME.fullmatch(name) and months_in_period(other.iloc[0])
        if other.nunique() > 1 and not other.equals(own) and not is_their_period:
            yield (
                f"The dates are those in {name!r}, but {table.names[k]!r} holds others. Pass date= "
                "to choose."
            )


def _tables_of_numbers(sheets: list[Sheet], request: Request) -> list[Table]:
    every = []
    for sheet in sheets:
        with contextlib.suppress(KeyError):
            every.append(plain_table(sheet, request))
    if not every:
        raise ValueError(f"There is no column {request.date!r} for the dates.")
    if not (tables := [table for table in every if table.value_columns]):
        for table in every:
            if table.garbled_columns:
                raise ValueError(f"{_garbled(table)} Correct them.")
        raise ValueError("No column of numbers was found. Check the file, or pass sep=.")
    # A sheet of contents or notes may hold a few numbers too.
    longest = max(len(table.body) for table in tables)
    return [table for table in tables if len(table.body) > min(longest / 10, 5)]


def _garbled(table: Table) -> str:
    column = table.garbled_columns[0]
    example = next(cell for cell in filled_cells(table.body[column]) if not is_number(cell))
    return (
        f"The column {table.names[column]!r} has cells such as {printable(example)!r}, which are "
        "no plain numbers."
    )


def _listed(table: Table) -> str:
    names = [repr(table.names[k]) for k in table.value_columns]
    listed = ", ".join(names[:_LISTED_NAMES])
    return (
        listed if len(names) <= _LISTED_NAMES else f"{listed} and {len(names[_LISTED_NAMES:])} more"
    )


def _day(cell: object) -> str:
    """Without the time, since a bar's opening and its close have the same date."""
    return re.sub(r"[T ,]+\d\d?:\d\d.*", "", str(cell))
