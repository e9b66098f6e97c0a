"""Whether a dataset can be fitted, and what may mislead in it."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxmar.data.chain import logged
from jaxmar.data.dataset import Dataset
from jaxmar.data.dates.checks import doubts_about
from jaxmar.data.dates.labels import printable, where
from jaxmar.data.gaps import is_clear, is_observed
from jaxmar.data.trend import fit_trend
from jaxmar.data.value_checks import against_logarithms, misplaced_points, outliers

_EXACT = 1e-6
"""What is left of a column, as a share of its variation, that the estimators cannot resolve."""
_TRENDING_SHARE = 0.15


def warnings_about(data: Dataset) -> Iterator[str]:
    yield from data.notes
    yield from data.revisions
    yield from doubts_about(data.y.index)
    if len(data.filled):
        yield (
            f"The values of {where(data.y.index, np.asarray(data.filled))} are interpolated. Each "
            "depends on the next real value, which can make a lead that is not there. Use "
            "missing='skip'."
        )
    observed = is_observed(data.y.to_numpy())
    frame = pd.DataFrame(data.y)[observed]
    moves = np.diff(logged(frame.to_numpy(), data.log), axis=0)
    # A move across a gap is shared among the steps that it spans.
    moves = moves / np.diff(np.flatnonzero(observed))[:, None]
    if data.exog.shape[1]:
        yield from _trending_regressors(data)
        exog = data.exog.to_numpy()[observed]
        pushes = np.hstack([exog[1:], exog[:-1]])
        moves = moves - pushes @ np.linalg.lstsq(pushes, moves)[0]
    for k, name in enumerate(data.names):
        y = frame.iloc[:, k].rename(name)
        found = [*outliers(y, moves[:, k])]
        if data.log:
            found += against_logarithms(y)
        elif not found and not data.exog.shape[1]:
            found += misplaced_points(y)
        yield from found


def check_variation(data: Dataset, const: bool) -> None:
    if len(flat := np.flatnonzero(data.is_constant)):
        how = f" in {data.description}" if data.diff else ""
        if data.trend.method is not None or data.season is not None:
            how += f" once its {'trend' if data.season is None else 'season'} is removed"
        raise ValueError(
            f"{data.names[flat[0]]} is constant{how}, so there is nothing to fit. Check that it "
            "is the right column."
        )
    spreads = np.ptp(data.exog.to_numpy()[data.diff :], axis=0)
    if len(seasonal := np.flatnonzero(np.ptp(data.regressors, axis=0) < _EXACT * spreads)):
        raise ValueError(
            f"In exog, {_regressors(data)[seasonal[0]][0]} is the same in every cycle, so the "
            "seasons explain it. Drop it, or leave out seasonal."
        )
    if data.exog.shape[1] and (found := first_collinear(_regressors(data), const, tolerance=1e-12)):
        remedy = "; the model adds its own constant unless const=False" * ("constant" in found)
        raise ValueError(f"In exog, {found}. Drop it{remedy}.")


def check_collinearity(data: Dataset, lags: int, leads: int) -> None:
    """For a fit that failed: whether a series or a regressor follows from the others."""
    values = data.values.reshape(len(data.index), -1)
    dates = np.flatnonzero(is_clear(is_observed(values), lags, leads))
    columns = [
        (f"{name} at t{shift:+d}" if shift else name, column[dates + shift])
        for shift in sorted(range(-lags, leads + 1), key=abs)
        for name, column in zip(data.names, values.T, strict=True)
    ]
    found = first_collinear(columns, const=True)
    if found and len(data.names) > 1:
        raise ValueError(f"Among the series, {found}. Drop one of those.")
    if not found:
        columns += [(name, column[dates]) for name, column in _regressors(data)]
        if found := first_collinear(columns, const=True):
            raise ValueError(f"In exog, {found}. Drop it.")


def first_collinear(
    columns: list[tuple[str, np.ndarray]], const: bool, tolerance: float = _EXACT
) -> str | None:
    """In words, the first named column that follows from those before it; None if none does."""
    names = [name for name, _ in columns]
    design = np.column_stack([values for _, values in columns])
    sizes = np.linalg.norm(design, axis=0)
    design = design - const * design.mean(axis=0)
    spreads = np.linalg.norm(design, axis=0)
    rounding = 64 * np.finfo(float).eps * sizes
    for k, name in enumerate(names):
        if spreads[k] <= rounding[k]:
            return f"{name} is {'collinear with the constant' if sizes[k] else 'always zero'}"
        earlier = design[:, :k] / spreads[:k]
        weights = np.linalg.lstsq(earlier, design[:, k])[0]
        if np.linalg.norm(design[:, k] - earlier @ weights) <= tolerance * spreads[k] + rounding[k]:
            used = np.compress(np.abs(weights) > 1e-4 * spreads[k], names[:k])
            return f"{name} is collinear with {' and '.join(used)}"
    return None


def _trending_regressors(data: Dataset) -> Iterator[str]:
    """The trend of y takes in a regressor's, which shrinks its slope by about that share."""
    if data.trend.method in (None, 0):
        return
    for name, column in _regressors(data):
        left = fit_trend(column, data.trend.method).apply(column)
        if left.var() < (1 - _TRENDING_SHARE) * column.var():
            yield (
                f"In exog, {name} has a trend, but detrend removes only that of y, which biases "
                "the coefficients. Remove that column's trend first, or give time as a regressor "
                "in place of detrend."
            )


def _regressors(data: Dataset) -> list[tuple[str, np.ndarray]]:
    names = [f"column {printable(name)}" for name in data.exog.columns]
    return list(zip(names, data.regressors.T, strict=True))
