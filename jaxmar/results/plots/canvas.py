"""What all figures share."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure


def axes(ax: Axes | None, size: tuple[float, float] = (8, 4.5)) -> Axes:
    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def panels(
    rows: int, columns: int, size: tuple[float, float], **options: Any
) -> tuple[Figure, np.ndarray]:
    return plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False, **options)


def plain(text: Any) -> str:
    """A user's label, which matplotlib must not read as mathematics."""
    return str(text).replace("$", r"\$")


def times(index: pd.Index) -> Any:
    """Dates or numbers for a horizontal axis; positions for any other labels."""
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return index
    ordered = pd.api.types.is_numeric_dtype(index) and (
        index.is_monotonic_increasing or index.is_monotonic_decreasing
    )
    return index if ordered else pd.RangeIndex(len(index))


def line(ax: Axes, series: pd.Series, color: str = "black", label: str | None = None) -> None:
    x = times(series.index)
    ax.plot(x, series.to_numpy(), linewidth=1, color=color, label=label)
    if isinstance(x, pd.DatetimeIndex):
        ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=8))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
