"""A fresh download that overlaps the sample, and may revise it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmar.data.dates.checks import is_dated
from jaxmar.data.dates.labels import label, printable, where

_ROUNDING = 1e-9
"""The relative change that saving a number as text may make."""
_SAME_MOVES = 0.99
"""A rank correlation."""


class Revision(NamedTuple):
    values: pd.DataFrame
    """The sample, with the download's values wherever it has any."""
    rows: np.ndarray
    """The positions at which they differ from the old ones."""
    warnings: tuple[str, ...]


def count_overlap(old: pd.DataFrame, fresh: pd.DataFrame) -> int:
    """How many of the download's first rows do not come after the sample."""
    if fresh.index.equals(pd.RangeIndex(len(fresh))):
        return len(old) if _is_a_version_of(old.to_numpy(), fresh.to_numpy()[: len(old)]) else 0
    if is_dated(old.index) or is_dated(fresh.index):
        if type(old.index) is not type(fresh.index):
            return 0
        if (getattr(old.index, "tz", None) is None) != (getattr(fresh.index, "tz", None) is None):
            raise ValueError(
                "Only one of new and the sample has a time zone. Make them alike with .tz_localize."
            )
        return int((fresh.index <= old.index[-1]).sum())
    shared = np.flatnonzero(fresh.index.isin(old.index))
    return int(shared[-1]) + 1 if len(shared) and old.index.is_unique else 0


def _is_a_version_of(old: np.ndarray, start: np.ndarray) -> bool:
    """Without dates only the values can tell: most are the same, or all move alike."""
    if start.shape != old.shape:
        return False
    moves = pd.DataFrame({k: np.diff(x, axis=0).ravel() for k, x in enumerate((old, start))})
    return bool(np.mean(old == start) > 0.5 or moves.corr("spearman").iloc[0, 1] > _SAME_MOVES)


def check_same_dates(old: pd.DataFrame, fresh: pd.DataFrame, overlap: int) -> None:
    """Where the two overlap. Otherwise the joined series would have steps of two lengths."""
    own = old.index
    observed = fresh.index[:overlap][fresh.iloc[:overlap].notna().all(axis=1)]
    shared = np.flatnonzero(observed.isin(own))
    if is_dated(own):
        observed = observed[observed >= own[0]]
    elif len(shared):
        observed = observed[shared[0] :]
    remedy = "Pass only the later rows, or fit the whole download afresh."
    if len(extra := np.flatnonzero(~observed.isin(own))):
        raise ValueError(
            f"new overlaps the sample, but has dates that it lacks: {where(observed, extra)}. "
            f"{remedy}"
        )
    if own[-1] not in fresh.index:
        raise ValueError(
            f"new starts at {label(fresh.index[0])}, so it must come after the sample or overlap "
            f"its end, but it has no row for {label(own[-1])}. {remedy}"
        )


def revised(old: pd.DataFrame, fresh: pd.DataFrame, name: str) -> Revision:
    """The two have the same columns, and a date is matched by its label."""
    before = old.to_numpy()
    after = fresh.reindex(old.index).to_numpy()
    is_given = ~np.isnan(after)
    differs = is_given & ~np.isclose(after, before, rtol=_ROUNDING, atol=0)
    rows = np.flatnonzero(differs.any(axis=1))
    if not len(rows):
        return Revision(old, rows, ())
    with np.errstate(divide="ignore", invalid="ignore"):
        changes = np.where(differs, np.nan_to_num(np.abs(after / before - 1)), -1)
    row, column = np.unravel_index(changes.argmax(), changes.shape)
    whose = f"{printable(old.columns[column])} at " if old.shape[1] > 1 else ""
    warnings = [
        f"Old values of {name} were revised at {where(old.index, rows)}, and the new ones are "
        f"used. The largest change is of {whose}{label(old.index[row])}, from "
        f"{before[row, column]:g} to {after[row, column]:g}."
    ]
    if rows[0] > 0 and len(rows) > 2 and not is_given[: rows[0]].any():
        warnings.append(
            f"The revisions of {name} start with the download, at {label(old.index[rows[0]])}. If "
            "the series was rebased or adjusted for a split, it now has a false jump there. "
            "Download all of it."
        )
    values = pd.DataFrame(np.where(differs, after, before), old.index, old.columns)
    return Revision(values, rows, tuple(warnings))
