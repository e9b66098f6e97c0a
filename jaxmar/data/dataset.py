"""What a model is fitted to: a series, its trend and its regressors."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxmar.data.dates import future_index, gaps, label
from jaxmar.data.series import as_frame, as_series_frame, require_finite, treat_missing, where
from jaxmar.data.trend import Trend

_ROUNDING = 64 * np.finfo(float).eps


@dataclass(frozen=True)
class Dataset:
    y: Any
    """A Series for a MAR, a DataFrame for a VAR."""
    exog: pd.DataFrame
    """With no columns if there are no regressors."""
    trend: Trend

    @classmethod
    def of(
        cls, y: Any, exog: Any, detrend: int | None, missing: str = "raise", several: bool = False
    ) -> Self:
        whole = as_series_frame(y, "y", several)
        regressors = _regressors(exog, whole.index, dated=isinstance(y, pd.Series | pd.DataFrame))
        frame, rows = treat_missing(whole, missing)
        require_finite(frame, "y")
        series = frame if several else frame.iloc[:, 0]
        regressors = require_finite(regressors.iloc[rows].set_axis(frame.index), "exog")
        return cls(series, regressors, Trend.fit(series.to_numpy(), detrend))

    def window(self, start: int = 0, stop: int | None = None) -> "Dataset":
        """These rows alone, with a trend that has seen no others."""
        y = self.y.iloc[start:stop]
        return Dataset(y, self.exog.iloc[start:stop], Trend.fit(y.to_numpy(), self.trend.degree))

    @property
    def values(self) -> np.ndarray:
        """The series less its trend."""
        return self.y.to_numpy() - self.trend.values(len(self.y))

    @property
    def name(self) -> str:
        return ", ".join(self.names)

    @property
    def names(self) -> list[str]:
        if self.y.ndim == 2:
            return list(map(str, self.y.columns))
        return ["y" if self.y.name is None else str(self.y.name)]

    @property
    def warnings(self) -> list[str]:
        if not len(after := gaps(self.y.index)):
            return []
        return [
            f"The dates have gaps, after {where(self.y.index, after)}, and the model takes each "
            "as one step. Fill them, resample, or use a part of the series."
        ]

    def like_y(self, values: np.ndarray, skipped: int = 0) -> Any:
        """On the last dates of y, but for the very last `skipped`."""
        index = self.y.index[len(self.y) - skipped - len(values) : len(self.y) - skipped]
        if self.y.ndim == 2:
            return pd.DataFrame(values, index, self.y.columns)
        return pd.Series(values, index, name=self.y.name)

    @property
    def is_constant(self) -> Any:
        """For each series."""
        return np.ptp(self.values, axis=0) <= _ROUNDING * np.abs(self.y.to_numpy()).max(axis=0)

    def check_variation(self, const: bool) -> None:
        if len(flat := np.flatnonzero(self.is_constant)):
            detrended = "" if self.trend.degree is None else " once its trend is removed"
            raise ValueError(
                f"{self.names[flat[0]]} is constant{detrended}, so there is nothing to fit. Check "
                "that it is the right column."
            )
        regressors = self.exog.to_numpy()
        design = np.column_stack([np.ones((len(regressors), int(const))), regressors])
        lengths = np.linalg.norm(design, axis=0)
        if design.size and np.linalg.matrix_rank(design / np.where(lengths, lengths, 1)) < len(
            lengths
        ):
            raise ValueError(
                "The columns of exog are collinear, with each other or with the constant. "
                "Drop one; the model adds its own constant unless const=False."
            )

    def future_exog(self, exog: Any, steps: int, backward: bool = False) -> np.ndarray | None:
        """The sample's regressors, joined to those of at least `steps` more dates."""
        if exog is None and not self.exog.shape[1]:
            return None
        later = self._more_exog(exog, steps)
        if len(later) < steps:
            raise ValueError(
                f"exog must hold the regressors of at least the next {steps} dates, but has "
                f"{len(later)} rows."
            )
        if backward:
            return np.vstack([later.to_numpy(), self.exog.to_numpy()])
        if isinstance(later.index, pd.DatetimeIndex | pd.PeriodIndex):
            self._check_follows(later.index, "exog")
        return np.vstack([self.exog.to_numpy(), later.to_numpy()])

    def extended(self, new: Any, exog: Any) -> "Dataset":
        """With more observations, and the same trend carried on."""
        more = require_finite(as_series_frame(new, "new", self.y.ndim == 2), "new")
        if self.y.ndim == 1:
            more = more.iloc[:, 0].rename(self.y.name)
        elif isinstance(new, pd.DataFrame) and set(more.columns) == set(self.y.columns):
            more = more[self.y.columns]
        elif not isinstance(new, pd.DataFrame | pd.Series) and more.shape[1] == self.y.shape[1]:
            more = more.set_axis(self.y.columns, axis=1)
        else:
            raise ValueError(f"new must have a row for each date, and the columns {self.names}.")
        if more.index.equals(pd.RangeIndex(len(more))):
            more.index = future_index(self.y.index, len(more))
        self._check_follows(more.index, "new")
        later = self._more_exog(exog, len(more))
        if len(later) != len(more):
            raise ValueError(f"exog must have a row for each of the {len(more)} new observations.")
        y = pd.concat([self.y, more])
        rows = np.vstack([self.exog.to_numpy(), later.to_numpy()])
        return Dataset(y, pd.DataFrame(rows, y.index, self.exog.columns), self.trend)

    def _check_follows(self, index: pd.Index, name: str) -> None:
        own = self.y.index
        dated = [isinstance(each, pd.DatetimeIndex | pd.PeriodIndex) for each in (own, index)]
        if any(dated) and type(own) is not type(index):
            raise ValueError(f"{name} must have the kind of index that y has, or be a plain array.")
        if len(index) and own.is_monotonic_increasing and index[0] <= own[-1]:
            raise ValueError(
                f"{name} starts at {label(index[0])}, but must come after the sample, which ends "
                f"at {label(own[-1])}. Pass only the later rows."
            )

    def _more_exog(self, exog: Any, rows: int) -> pd.DataFrame:
        columns = self.exog.columns
        later = pd.DataFrame(index=range(rows)) if exog is None else as_frame(exog, "exog")
        named = isinstance(exog, pd.DataFrame) and columns.notna().all() and columns.is_unique
        if later.shape[1] != len(columns) or (named and set(later.columns) != set(columns)):
            which = f" {list(columns)}" if named else ""
            raise ValueError(
                f"The model has {len(columns)} regressors{which}. Pass their values at the later "
                "dates as exog, with one column for each."
            )
        return require_finite(later[columns] if named else later, "exog")


def _regressors(exog: Any, index: pd.Index, dated: bool) -> pd.DataFrame:
    frame = pd.DataFrame(index=index) if exog is None else as_frame(exog, "exog")
    if len(frame) != len(index):
        raise ValueError(
            f"exog must have a row for each of the {len(index)} dates, not {len(frame)}."
        )
    if dated and isinstance(exog, pd.Series | pd.DataFrame) and not frame.index.equals(index):
        raise ValueError(
            "exog and y have different indexes. Align them with exog.reindex(y.index)."
        )
    return frame.set_axis(index).astype(float)
