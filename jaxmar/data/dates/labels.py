"""Naming the labels of an index."""

import re
from typing import Any

import numpy as np
import pandas as pd

_NAMED_POSITIONS = 5


def where(index: pd.Index, rows: np.ndarray) -> str:
    """Some dates or positions, for a message."""
    shown = rows[:_NAMED_POSITIONS]
    if index.equals(pd.RangeIndex(len(index))):
        text = f"{'positions' if len(rows) > 1 else 'position'} {', '.join(map(str, shown))}"
    else:
        text = ", ".join(label(index[row]) for row in shown)
    return text + (f" and {len(rows) - len(shown)} more" if len(rows) > len(shown) else "")


def label(value: Any) -> str:
    """An index label as users write it."""
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return str(value.date())
    return printable(value)


def series_label(name: Any) -> str:
    """The name of a series, which may have several parts."""
    return "/".join(map(label, name)) if isinstance(name, tuple) else label(name)


def printable(value: Any) -> str:
    """Control characters in a name from a file could command the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]", "\ufffd", str(value))
