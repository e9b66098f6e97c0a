"""A file's cells, before anything is known of their meaning."""

from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any, NamedTuple, Self

import pandas as pd

_MOST_CELLS = 10**8


class Sheet(NamedTuple):
    name: str | None
    cells: pd.DataFrame
    """Indexed by line number, with a fraction where a line became several rows.

    Text is stripped; numbers and dates stay what they are.
    """
    separator: str | None = None
    notes: tuple[str, ...] = ()
    """What the user must know of parts that are left out."""

    @classmethod
    def of_values(cls, name: str | None, rows: Iterable[Sequence[Any]]) -> Self:
        cells = pd.DataFrame([[_cell(value) for value in row] for row in rows], dtype=object)
        return cls(name, without_empty_columns(cells.set_axis(cells.index + 1)))


def without_empty_columns(cells: pd.DataFrame) -> pd.DataFrame:
    return cells.loc[:, (cells != "").any()].astype(object)


def check_cell_count(rows: int, columns: int) -> None:
    if rows * columns > _MOST_CELLS:
        raise ValueError(
            f"The table has more than {_MOST_CELLS:,} cells. Save the part that you need."
        )


def _cell(value: Any) -> Any:
    if isinstance(value, str | bool):
        return str(value).strip()
    if not pd.api.types.is_scalar(value) or pd.isna(value):
        return ""
    if isinstance(value, pd.Period):
        return value.start_time
    return float(value) if isinstance(value, Decimal) else value
