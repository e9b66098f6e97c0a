"""What a model is fitted to: a series, the steps that transform it, and its regressors."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Self, TypeAlias

import numpy as np
import pandas as pd

from jaxmar._utils.arrays import Values
from jaxmar._utils.forks import refuse_if_forked
from jaxmar.data.chain import Chain, logged
from jaxmar.data.dates.checks import (
    check_adjoins,
    check_follows,
    is_dated,
    off_the_calendar,
)
from jaxmar.data.dates.future import future_index
from jaxmar.data.dates.labels import label, printable, where
from jaxmar.data.gaps import is_observed
from jaxmar.data.inputs.frames import as_labelled
from jaxmar.data.inputs.series import as_frame, as_series_frame, require_finite, treat_missing
from jaxmar.data.revisions import check_same_dates, count_overlap, revised
from jaxmar.data.seasons import Period, Season, Seasonal, as_period
from jaxmar.data.trend import Detrend, FittedTrend, fit_trend
from jaxmar.data.value_checks import favours_levels

Labelled: TypeAlias = pd.Series | pd.DataFrame
_ROUNDING = 64 * np.finfo(float).eps


@dataclass(frozen=True)
class Dataset:
    y: Labelled
    """A Series for a MAR, a DataFrame for a VAR."""
    exog: pd.DataFrame
    """With no columns if there are no regressors."""
    trend: FittedTrend
    log: bool = False
    diff: int = 0
    filled: np.ndarray | tuple[int, ...] = ()
    """The positions that were interpolated, and so know the values after them."""
    notes: tuple[str, ...] = ()
    """What the user must know of rows that were left out."""
    season: Season | None = None
    skips: bool = False
    """Whether y may have gaps, as NaN."""
    exog_means: np.ndarray | None = None
    """Of each season. If only y lost its season, the regressors' own would bias their slopes."""
    revisions: tuple[str, ...] = ()
    """What the user must know of the last download that was appended."""
    missing: str = "raise"
    """What is done with a gap in values that are appended, unless the dataset `skips` it."""

    @classmethod
    def of(
        cls,
        y: Values,
        exog: Values,
        detrend: Detrend,
        missing: str = "raise",
        several: bool = False,
        *,
        log: bool = False,
        diff: int = 0,
        seasonal: Seasonal = None,
    ) -> Self:
        refuse_if_forked()
        whole = as_series_frame(y, "y", several)
        regressors = _regressors(exog, whole.index, y)
        notes = []
        if (extra := off_the_calendar(whole.index, whole.isna().all(axis=1).to_numpy())).any():
            notes.append(
                f"The empty rows of {where(whole.index, np.flatnonzero(extra))} lie between the "
                "regular dates, and are left out."
            )
            whole, regressors = whole[~extra], regressors[~extra]
        frame, rows = treat_missing(whole, missing)
        require_finite(frame.fillna(0), "y")
        series = frame if several else frame.iloc[:, 0]
        regressors = require_finite(regressors.iloc[rows].set_axis(frame.index), "exog")
        filled = np.flatnonzero(whole.iloc[rows].isna().any(axis=1) & frame.notna().all(axis=1))
        data = cls.checked(series, regressors, detrend, log, diff, seasonal)
        return dataclasses.replace(
            data, filled=filled, notes=tuple(notes), skips=missing == "skip", missing=missing
        )

    @classmethod
    def checked(
        cls,
        y: Labelled,
        exog: pd.DataFrame,
        detrend: Detrend,
        log: bool,
        diff: int,
        seasonal: Seasonal = None,
    ) -> Self:
        """Of values that are finite or missing."""
        check_transforms(log, diff)
        values = _differenced(y, log, diff)
        period = as_period(seasonal, y.index)
        if period is None:
            return cls(y, exog, fit_trend(values, detrend), bool(log), int(diff))
        season = Season.fit(values, y.index[diff:], period, detrend)
        trend = fit_trend(season.apply(values), detrend)
        exog_means = None
        if exog.shape[1]:
            exog_means = season.weights(is_observed(values), detrend) @ exog.to_numpy()[diff:]
        return cls(y, exog, trend, bool(log), int(diff), season=season, exog_means=exog_means)

    def window(self, start: int = 0, stop: int | None = None) -> "Dataset":
        return self.take(slice(start, stop))

    def take(self, rows: slice | np.ndarray) -> "Dataset":
        """These rows alone, with a season and a trend that have seen no others."""
        filled = np.flatnonzero(np.isin(np.arange(len(self.y)), self.filled)[rows])
        settings = (self.trend.method, self.log, self.diff, self.period)
        own = self.checked(self.y.iloc[rows], self.exog.iloc[rows], *settings)
        return self._annotate(own, filled)

    def transformed(self, log: bool, diff: int) -> "Dataset":
        """The same series and seasons in other terms, with no trend and no regressors."""
        check_transforms(log, diff)
        if (log, diff) not in self._transformed:
            other = self.checked(self.y, self.exog.iloc[:, :0], None, log, diff, self.period)
            self._transformed[log, diff] = self._annotate(other, self.filled)
        return self._transformed[log, diff]

    @cached_property
    def _transformed(self) -> dict[tuple[bool, int], "Dataset"]:
        return {}

    @cached_property
    def chain(self) -> Chain:
        return Chain(self.y.to_numpy(), self.log, self.diff, self.season, self.trend)

    @property
    def period(self) -> Period | None:
        return None if self.season is None else self.season.period

    @property
    def values(self) -> np.ndarray:
        """The model's series, with NaN at any gaps."""
        return self.chain.values

    @property
    def has_gaps(self) -> bool:
        return bool(np.isnan(self.values).any())

    @property
    def index(self) -> pd.Index:
        """The dates of the model's series."""
        return self.y.index[self.diff :]

    @property
    def regressors(self) -> np.ndarray:
        """At those dates, and less their seasons if y is."""
        return self._less_seasons(self.exog.to_numpy()[self.diff :])

    @property
    def description(self) -> str:
        """What was done to the series before any season or trend was removed."""
        return [["levels", "differences"], ["logarithms", "log differences"]][self.log][self.diff]

    @property
    def name(self) -> str:
        return ", ".join(self.names)

    @property
    def names(self) -> list[str]:
        if self.y.ndim == 2:
            return list(map(printable, self.y.columns))
        return ["y" if self.y.name is None else printable(self.y.name)]

    @property
    def suits_logarithms(self) -> bool:
        return self.is_positive and not favours_levels(self.y.to_numpy())

    def like_y(self, values: np.ndarray, skipped: int = 0) -> Labelled:
        """On the last dates of y, but for the very last `skipped`."""
        index = self.y.index[len(self.y) - skipped - len(values) : len(self.y) - skipped]
        if self.y.ndim == 2:
            return pd.DataFrame(values, index, self.y.columns)
        return pd.Series(values, index, name=self.y.name)

    @property
    def is_positive(self) -> bool:
        return not (self.y.to_numpy() <= 0).any()

    @property
    def share_repeated(self) -> float:
        """Of the values that equal the one before."""
        return float(np.mean(np.diff(self.y.to_numpy(), axis=0) == 0))

    @property
    def is_constant(self) -> np.ndarray:
        """For each series."""
        sizes = np.nanmax(np.abs(logged(self.y.to_numpy(), self.log)), axis=0) + self.log
        return np.ptp(self.values[is_observed(self.values)], axis=0) <= _ROUNDING * sizes

    def future_exog(self, exog: Values, steps: int, backward: bool = False) -> np.ndarray:
        """The sample's regressors, joined to those of at least `steps` more dates."""
        return self.regressors_with(self.exog_beyond(exog, steps, backward), backward)

    def exog_beyond(self, exog: Values, steps: int, backward: bool = False) -> np.ndarray:
        """The user's rows for dates outside the sample, checked."""
        later = self._more_exog(exog, steps)
        if len(later) < steps:
            raise ValueError(
                f"exog must hold the regressors of at least the next {steps} dates, but has "
                f"{len(later)} rows."
            )
        if is_dated(later.index):
            check_adjoins(self.y.index, later.index, "exog", backward)
        return later.to_numpy()

    def regressors_with(self, beyond: np.ndarray, backward: bool = False) -> np.ndarray:
        if backward:
            rows = np.vstack([beyond, self.exog.to_numpy()])
            return self._less_seasons(rows, start=-len(beyond) - self.diff)
        return self._less_seasons(np.vstack([self.exog.to_numpy()[self.diff :], beyond]))

    def extended(self, new: Values, exog: Values) -> "Dataset":
        """With more observations, and the same season and trend. `new` may overlap and revise y."""
        old = pd.DataFrame(self.y)
        fresh = self._like_the_sample(new)
        overlap = count_overlap(old, fresh)
        has_dates = is_dated(fresh.index)
        if fresh.index.equals(pd.RangeIndex(len(fresh))):
            later_dates = future_index(old.index, len(fresh) - overlap + 1)[:-1]
            fresh = fresh.set_axis(old.index.append(later_dates) if overlap else later_dates)
        more, interpolated = self._without_gaps(fresh.iloc[overlap:])
        check_follows(old.index, more.index, "new")
        regressors = self._more_exog(exog, len(more))
        later = _regressors_at(more.index, regressors, has_dates, overlap)
        old_exog = self.exog
        filled = np.append(self.filled, len(old) + interpolated).astype(int)
        notes: list[str] = []
        if overlap:
            check_same_dates(old, fresh, overlap)
            earlier = require_finite(fresh.iloc[:overlap].fillna(0), "new").index
            old, rows, warnings = revised(old, fresh.loc[earlier], self.name)
            filled = np.setdiff1d(filled, rows)
            notes += warnings
            if has_dates and is_dated(regressors.index):
                old_exog, _, warnings = revised(old_exog, regressors, "exog")
                notes += warnings
        if overlap and more.empty:
            notes.append(f"There was nothing after {label(old.index[-1])} to append.")
        y = pd.concat([old, more.set_axis(old.columns, axis=1)]) if len(more) else old
        y = y if self.y.ndim == 2 else y.iloc[:, 0].rename(self.y.name)
        joined = pd.DataFrame(np.vstack([old_exog, later]), y.index, self.exog.columns)
        longer = self.carried_to(y, joined)
        return dataclasses.replace(longer, filled=filled, revisions=tuple(notes))

    def carried_to(self, y: Labelled, exog: pd.DataFrame) -> "Dataset":
        """The same season and trend, on a longer or a shorter sample that starts with this one."""
        values = _differenced(y, self.log, self.diff)
        season = self.season and self.season.carried_on(y.index[self.diff :])
        trend = self.trend.carried_on(values if season is None else season.apply(values))
        exog = exog if exog.shape[1] == self.exog.shape[1] else exog.iloc[:, :0]
        return dataclasses.replace(self, y=y, exog=exog, season=season, trend=trend)

    def _without_gaps(self, more: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
        """Rows that follow the sample, treated as its own gaps were, and which are interpolated."""
        is_missing = more.isna().any(axis=1).to_numpy()
        # A sample ends with an observation.
        require_finite(pd.concat([more[:-1].fillna(0), more[-1:]]), "new")
        if self.missing == "drop":
            more = more[~is_missing]
        elif self.missing == "interpolate":
            joined = pd.DataFrame(np.vstack([self.y.to_numpy()[-1], more])).interpolate()
            more = pd.DataFrame(joined.to_numpy()[1:], more.index, more.columns)
        elif not self.skips:
            require_finite(more, "new")
        return more, np.flatnonzero(is_missing & (self.missing == "interpolate"))

    def _like_the_sample(self, new: Values) -> pd.DataFrame:
        new = as_labelled(new, "new")
        fresh = as_series_frame(new, "new", self.y.ndim == 2)
        if self.y.ndim == 1:
            return fresh
        if isinstance(new, pd.DataFrame) and set(fresh.columns) == set(self.y.columns):
            return fresh[self.y.columns]
        if not isinstance(new, pd.DataFrame | pd.Series) and fresh.shape[1] == self.y.shape[1]:
            return fresh.set_axis(self.y.columns, axis=1)
        raise ValueError(f"new must have a row for each date, and the columns {self.names}.")

    def _annotate(self, other: "Dataset", filled: np.ndarray | tuple[int, ...]) -> "Dataset":
        kept = {name: getattr(self, name) for name in ("notes", "skips", "revisions", "missing")}
        return dataclasses.replace(other, filled=filled, **kept)

    def _less_seasons(self, rows: np.ndarray, start: int = 0) -> np.ndarray:
        if self.season is None or self.exog_means is None:
            return rows
        return rows - self.exog_means[self.season.seasons(len(rows), start)]

    def _more_exog(self, exog: Values, rows: int) -> pd.DataFrame:
        columns = self.exog.columns
        exog = as_labelled(exog, "exog")
        later = pd.DataFrame(index=range(rows)) if exog is None else as_frame(exog, "exog")
        named = isinstance(exog, pd.DataFrame) and columns.notna().all() and columns.is_unique
        if later.shape[1] and not len(columns):
            raise ValueError("The model has no regressors. Leave out exog.")
        if later.shape[1] != len(columns) or (named and set(later.columns) != set(columns)):
            which = f": {list(columns)}, and not {list(later.columns)}" if named else ""
            raise ValueError(
                f"The model has {len(columns)} regressors. Pass their values at the dates beyond "
                f"the sample as exog, with one column for each{which}."
            )
        return require_finite(later[columns] if named else later, "exog")


def check_transforms(log: object, diff: object) -> None:
    if not isinstance(log, bool | np.bool_):
        raise ValueError(f"log must be True or False, but is {log!r}.")
    if not isinstance(diff, int | np.integer) or diff not in (0, 1):
        raise ValueError(f"diff is the number of differences, 0 or 1, but is {diff!r}.")


def _differenced(y: Labelled, log: bool, diff: int) -> np.ndarray:
    values = y.to_numpy()
    if log and len(rows := np.flatnonzero((values <= 0).any(axis=tuple(range(1, y.ndim))))):
        raise ValueError(
            "Logarithms need positive values, but y is zero or negative at "
            f"{where(y.index, rows)}. Use log=False, or cut the series there."
        )
    values = np.diff(logged(values, log), diff, axis=0)
    if not is_observed(values).any():
        raise ValueError("Too few observations: a difference needs two. Use a longer series.")
    return values


def _regressors_at(
    index: pd.Index, exog: pd.DataFrame, has_dates: bool, overlap: int
) -> np.ndarray:
    """Those of new observations. Undated ones may start with rows for the `overlap`."""
    if has_dates and is_dated(exog.index):
        if len(lacking := np.flatnonzero(~index.isin(exog.index))):
            raise ValueError(
                f"exog has no row for {where(index, lacking)}. Give it the dates of new."
            )
        return exog.loc[index].to_numpy()
    if len(exog) not in (len(index), overlap + len(index)):
        raise ValueError(f"exog must have a row for each of the {len(index)} new observations.")
    return exog.to_numpy()[len(exog) - len(index) :]


def _regressors(exog: Values, index: pd.Index, y: Values) -> pd.DataFrame:
    frame = pd.DataFrame(index=index) if exog is None else as_frame(exog, "exog")
    if len(frame) != len(index):
        raise ValueError(
            f"exog must have a row for each of the {len(index)} dates, not {len(frame)}."
        )
    is_pandas = isinstance(y, pd.Series | pd.DataFrame)
    y_has_labels = is_pandas or is_dated(index)
    exog_has_labels = isinstance(exog, pd.Series | pd.DataFrame) or is_dated(frame.index)
    # Where y has its dates in a column, exog may be other columns of the same frame.
    is_aligned = frame.index.equals(index) or (is_pandas and frame.index.equals(y.index))
    if y_has_labels and exog_has_labels and not is_aligned:
        raise ValueError(
            "exog and y have different indexes. Align them with exog.reindex(y.index)."
        )
    return frame.set_axis(index).astype(float)
