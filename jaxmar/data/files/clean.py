"""The fast way to read a long file that has one line of names, ISO dates and plain numbers."""

import io
import warnings
from typing import Any

import numpy as np
import pandas as pd

from jaxmar.data.files.choosing import chosen_columns, left_unread
from jaxmar.data.files.formats import read_sheets
from jaxmar.data.files.layouts import plain_table
from jaxmar.data.files.number_text import MISSING_TEXTS, is_missing, shown_mark
from jaxmar.data.files.table import Request, Table

_HEAD_BYTES = 20_000
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT_FLOATS: dict[str, Any] = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


def clean_table(content: bytes, request: Request) -> pd.DataFrame | None:
    """By pandas, in the file's order; or None if it is not such a file.

    Its first lines are read in the usual way, and must come out the same.
    """
    *lines, _ = content[:_HEAD_BYTES].split(b"\n")
    has_settings = request != Request(request.columns, dayfirst=request.dayfirst)
    if has_settings or len(content) <= _HEAD_BYTES or len(lines) < 10 or b"\0" in content:
        return None
    try:
        head = plain_table(read_sheets(b"\n".join(lines), None, None)[0], request)
        if not _is_plain(head, len(lines)):
            return None
        chosen = chosen_columns(head)
        expected = np.column_stack([head.values(k, name) for k, name in chosen])
        dates = head.dates
        with warnings.catch_warnings(action="error"):
            whole = _read_by_pandas(content, head)
            index = pd.DatetimeIndex(pd.to_datetime(whole[head.date_column], format="ISO8601"))
    except (ValueError, KeyError, TypeError, Warning):
        return None
    columns = [k for k, _ in chosen]
    values = whole[columns].to_numpy()
    has_same_values = np.array_equal(values[: len(expected)], expected, equal_nan=True)
    is_same = has_same_values and index[: len(expected)].equals(dates)
    is_sound = index.is_unique and not index.hasnans and not np.isinf(values).any()
    if not (is_same and is_sound and _is_settled(head, whole, columns)):
        return None
    return pd.DataFrame(values, index, [name for _, name in chosen])


def _is_plain(head: Table, lines: int) -> bool:
    if len(head.body) != lines - 1 or list(head.headers.index) != [1]:
        return False
    return not (head.date_parts or head.blocks or head.sheet.notes or any(left_unread(head)))


def _read_by_pandas(content: bytes, head: Table) -> pd.DataFrame:
    return pd.read_csv(
        io.BytesIO(content),
        sep=head.sheet.separator,
        header=None,
        skiprows=1,
        dtype=dict.fromkeys(head.value_columns, float) | {head.date_column: object},
        na_values=MISSING_TEXTS,
        keep_default_na=False,
        **_EXACT_FLOATS,
    )


def _is_settled(head: Table, whole: pd.DataFrame, columns: list[int]) -> bool:
    """Whether the first lines showed each column's kind, the dates' form and the decimal mark."""
    others = whole.columns.difference([head.date_column, *head.value_columns])
    return (
        all(k in head.body and not head.body[k].map(is_missing).any() for k in others)
        and len(set(map(len, whole[head.date_column].dropna().to_numpy()))) == 1
        and all(shown_mark(head.body[k], strict=True) or not (whole[k] % 1).any() for k in columns)
    )
