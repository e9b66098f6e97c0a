"""Whatever users pass as a series or as regressors, checked and labelled."""

from typing import Any

import numpy as np
import pandas as pd

from jaxmar._utils.arrays import as_choice, host_floats
from jaxmar.data.dates.checks import in_order
from jaxmar.data.dates.labels import where
from jaxmar.data.inputs.frames import ID, as_labelled

MISSING = ("raise", "skip", "drop", "interpolate")
MAX_OBSERVATIONS = 10**7


def as_frame(values: Any, name: str) -> pd.DataFrame:
    """Columns of float64 in the order of time. Values may still be missing."""
    values = as_labelled(values, name)
    if not isinstance(values, pd.Series | pd.DataFrame):
        if np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(float), np.nan)
        array = np.atleast_1d(host_floats(values, name))
        if array.ndim > 2:
            raise ValueError(
                f"{name} must have one row for each date, but has shape {array.shape}."
            )
        columns = [None] * (array.shape[1] if array.ndim == 2 else 1)
        return pd.DataFrame(array, columns=pd.Index(columns, dtype=object), dtype=float)
    frame = values
    if isinstance(values, pd.Series):
        frame = values.to_frame().set_axis(
            pd.Index([values.name], dtype=object, tupleize_cols=False), axis=1
        )
    numbers = np.empty(frame.shape)
    for position, (column, entries) in enumerate(frame.items()):
        numbers[:, position] = _numbers(entries, name if column is None else f"{name}[{column!r}]")
    return pd.DataFrame(numbers, index=in_order(frame.index, name), columns=frame.columns)


def as_series_frame(values: Any, name: str, several: bool) -> pd.DataFrame:
    """One column, or if `several` any number of them with distinct names."""
    values = as_labelled(values, name)
    has_length = hasattr(values, "__len__") and getattr(values, "ndim", True)
    if has_length and len(values) > MAX_OBSERVATIONS:
        raise ValueError(
            f"{name} has more than {MAX_OBSERVATIONS:,} rows. Resample it, or use a part."
        )
    frame = as_frame(values, name)
    if frame.shape[1] > 1 and not several and frame.columns.name == ID:
        raise ValueError(
            f"{name} holds several series, which the column {ID!r} tells apart. Keep the rows of "
            "one, or use fit_panel."
        )
    if frame.shape[1] != 1 and not (several and frame.shape[1]):
        raise ValueError(
            f"{name} must be one series, but has shape {frame.shape}. Pick one column, or use "
            "fit_var, or fit_panel to fit each."
        )
    if not several:
        return frame
    if frame.columns.isna().all():
        return frame.set_axis([f"y{k + 1}" for k in range(frame.shape[1])], axis=1)
    if len(set(map(str, frame.columns))) < frame.shape[1]:
        raise ValueError(
            f"{name} repeats a name among its columns {list(frame.columns)}. Rename them."
        )
    return frame


def treat_missing(frame: pd.DataFrame, missing: str) -> tuple[pd.DataFrame, np.ndarray]:
    """The frame without missing values at its ends, or inside if so asked, and the rows kept."""
    complete = np.flatnonzero(frame.notna().all(axis=1))
    if frame.empty:
        raise ValueError("Too few observations: y is empty. Check the dates that you selected.")
    if not len(complete):
        raise ValueError("y has no date at which all its values are present. Check the columns.")
    rows = np.arange(complete[0], complete[-1] + 1)
    if as_choice(missing, "missing", MISSING) == "interpolate":
        frame = frame.interpolate(limit_area="inside")
    elif len(complete) < len(rows) and missing == "drop":
        return frame.iloc[complete], complete
    elif len(inside := np.setdiff1d(rows, complete)) and missing != "skip":
        raise ValueError(
            f"y is NaN (missing) at {where(frame.index, inside)}. Pass missing='skip', which "
            "leaves out the errors that touch a gap. Or cut the series there, as a MARMA needs; "
            "missing='drop' and missing='interpolate' bias a fit."
        )
    return frame.iloc[rows[0] : rows[-1] + 1], rows


def require_finite(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    values = frame.to_numpy()
    for kind, test in (("NaN (missing)", np.isnan), ("infinite", np.isinf)):
        if len(rows := np.flatnonzero(test(values).any(axis=1))):
            raise ValueError(
                f"{name} is {kind} at {where(frame.index, rows)}. Cut the series there, or "
                "correct those values."
            )
    return frame


def _numbers(column: pd.Series, name: str) -> np.ndarray:
    if column.dtype.kind in "mMc":
        raise ValueError(f"{name} must hold real numbers, but holds {column.dtype}.")
    numbers = pd.to_numeric(column, errors="coerce")
    if len(rows := np.flatnonzero(numbers.isna() & column.notna())):
        raise ValueError(
            f"{name} must hold numbers, but has text such as {column.iloc[rows[0]]!r} at "
            f"{where(column.index, rows)}. Convert or remove it."
        )
    return numbers.to_numpy(dtype=float, na_value=np.nan)
