"""The dates of a series' explosive episodes (Phillips, Shi and Yu 2015)."""

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxmar._utils.arrays import Values, as_choice, as_count, is_traced
from jaxmar._utils.eager import Eager
from jaxmar.data.dataset import Dataset
from jaxmar.data.dates.labels import label
from jaxmar.data.soundness import check_variation, warnings_about
from jaxmar.inference.explosive.null import (
    NULLS,
    RECENT,
    Moves,
    Statistics,
    explosive_at_the_end,
    pvalue_of,
    simulated_statistics,
)
from jaxmar.inference.explosive.windows import RecursiveADF, checked_window, recursive_adf
from jaxmar.results.common import check_alpha
from jaxmar.results.notices import warn
from jaxmar.results.summary import Printable, Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_OBSERVATIONS = 50_000
_FEWEST_TO_TELL = 20
_LEVELS = (0.9, 0.95, 0.99)
_statistics = Eager(recursive_adf, "the tests", "lags", "min_window", brief=True)


def date_bubbles(
    y: Values,
    lags: int = 1,
    min_window: int | None = None,
    *,
    min_duration: int | None = None,
    alpha: float = 0.05,
    null: str = "wild_bootstrap",
    replications: int = 999,
    log: bool = False,
    missing: str = "raise",
    seed: int = 0,
    progress: bool | None = None,
) -> "BubbleDates":
    """Test whether a series was ever explosive, and date the episodes (Phillips, Shi and Yu 2015).

    An episode is a run of dates at which the BSADF statistic is above one threshold. That is set so
    that a series with no bubble has any episode at all with probability `alpha`.

    Args:
        y: One series, oldest value first.
        lags: The number of lagged differences in the regression.
        min_window: The fewest rows of a regression, by default T (0.01 + 1.8 / sqrt(T)).
        min_duration: The fewest dates of an episode, by default log(T), rounded.
        alpha: The probability of any false episode in the whole sample.
        null: "wild_bootstrap" keeps the series' own volatility, drift and short-run dynamics.
            "monte_carlo" simulates Gaussian random walks, as the published tables do.
        replications: The number of simulated series.
        log: Whether to take logarithms. In levels, steady growth by a share is explosive.
        missing: Missing values at the ends are trimmed. Inside they are refused ("raise"), unless
            this is "drop" or "interpolate".
        seed: The seed of the random numbers.
        progress: Whether to show a progress bar. By default, only in a terminal or a notebook.

    Example:
        >>> import jaxmar as jm
        >>> found = jm.date_bubbles(jm.datasets.load_oil()["Brent"])
        >>> round(found.gsadf, 2), str(found.bsadf.idxmax().date())
        (4.15, '2008-06-01')
    """
    if is_traced(y):
        raise ValueError("date_bubbles makes tables. Under jit or vmap, use jaxmar.recursive_adf.")
    data = Dataset.of(y, None, None, missing, log=log)
    if data.has_gaps:
        raise ValueError("These tests cannot skip a gap. Cut the series, or use missing='drop'.")
    if (nobs := len(data.values)) > _MAX_OBSERVATIONS:
        raise ValueError(
            f"The work grows with the square of the {nobs:,} dates, of which {_MAX_OBSERVATIONS:,} "
            "are allowed. Use a lower frequency, or a part of the series."
        )
    min_window = checked_window(nobs, lags, min_window)
    check_variation(data.transformed(data.log, 1), const=True)
    tested = nobs - lags - min_window
    min_duration = min(round(math.log(nobs)), tested) if min_duration is None else min_duration
    if as_count(min_duration, "min_duration", 1) > tested:
        raise ValueError(f"min_duration must be at most {tested}, the number of tested dates.")
    count = as_count(replications, "replications", math.ceil(1 / check_alpha(alpha)) - 1)
    keys = np.random.SeedSequence(as_count(seed, "seed")).generate_state(2 * count)
    settings = as_choice(null, "null", NULLS), min_window, min_duration
    found = _statistics(data.values, lags=lags, min_window=min_window)
    if np.isnan(found.gsadf):
        raise ValueError(
            "The level and its lagged moves explain each other exactly in every window, so there "
            "is nothing to test. The series is deterministic, or hardly ever moves."
        )
    moves = Moves.of(data.values, lags)
    simulated = simulated_statistics(moves, *settings, keys.reshape(count, 2), progress)
    dates = BubbleDates(data, found, simulated, lags, *settings, alpha)
    warn(dates.warnings)
    return dates


class BubbleDates(Printable):
    """What `date_bubbles` returns."""

    def __init__(
        self,
        data: Dataset,
        found: RecursiveADF,
        simulated: Statistics,
        lags: int,
        null: str,
        min_window: int,
        min_duration: int,
        alpha: float,
    ) -> None:
        self._data = data
        self._alpha = alpha
        self._facts = {
            "Sample": f"{label(data.index[0])} to {label(data.index[-1])}",
            "Null": null.replace("_", " "),
            "Replications": len(simulated.adf),
            "Lags": lags,
            "Least window": min_window,
            "Least duration": min_duration,
        }
        self.adf = float(found.adf)
        """The augmented Dickey-Fuller statistic of the whole sample."""
        self.sadf = float(found.sadf)
        """The largest statistic of the windows that start with the sample."""
        self.gsadf = float(found.gsadf)
        """The largest statistic of all windows."""
        self.bsadf = pd.Series(found.bsadf, data.index, name="bsadf").iloc[lags + min_window :]
        """At each date, the largest of the windows that end there; NaN if all are too still."""
        self.tests = _tests(found, simulated, min_duration)
        """P-values and critical values. "Sustained" is the level that `min_duration` dates hold."""
        self.pvalue = float(self.tests["pvalue"]["GSADF"])
        """That of the GSADF test, whose null is that the series was never explosive."""
        self.threshold = _critical_value(simulated.sustained, 1 - alpha)
        """The level that `bsadf` exceeds throughout an episode."""
        self.episodes = self._episodes(min_duration)
        """The first and last date of each, the `peak` of its statistic, and its direction."""
        self.warnings = [*warnings_about(data)]
        """The reasons to doubt these tests."""

    def summary(self) -> Summary:
        """The tests and the episodes."""
        name = self._data.name + (", in logarithms" if self._data.log else "")
        notes = [
            f"In an episode the BSADF stays above {self.threshold:.2f}. A series with no "
            f"bubble has any such episode with probability {self._alpha:g}. A fall can be "
            "explosive too."
        ]
        tables = [self.tests.map("{:.3f}".format, na_action="ignore")]
        if self.episodes.empty:
            found = "No episode was found."
            if self.bsadf.max() > self.threshold:
                found += (
                    f" The statistic passes the threshold around {label(self.bsadf.idxmax())}, but "
                    "for less than min_duration."
                )
            notes.insert(0, found)
        else:
            tables.append(self.episodes)
        notes += [f"Warning: {text}" for text in self.warnings]
        return Summary(f"Explosive episodes of {name}", self._facts, tables, notes)

    def plot(self) -> "Figure":
        """The series above its BSADF statistic, with the episodes shaded."""
        from jaxmar.results.plots.tails import plot_episodes

        y = self._data.y.rename(self._data.name)
        return plot_episodes(y, self.bsadf, self.threshold, self.episodes, self._data.log)

    def _episodes(self, min_duration: int) -> pd.DataFrame:
        values = self._data.values
        index = self._data.index
        bsadf = np.pad(self.bsadf, (len(index) - len(self.bsadf), 0), constant_values=np.nan)
        turns = np.diff(bsadf > self.threshold, prepend=False, append=False)
        runs = np.flatnonzero(turns).reshape(-1, 2)
        starts, stops = runs[runs[:, 1] - runs[:, 0] >= min_duration].T
        peaks = np.array([a + bsadf[a:b].argmax() for a, b in zip(starts, stops, strict=True)], int)
        columns = {
            "start": index[starts],
            "peak": index[peaks],
            "end": index[stops - 1],
            "duration": stops - starts,
            "direction": np.where(values[peaks] > values[starts - 1], "up", "down"),
            "ongoing": stops == len(index),
        }
        return pd.DataFrame(columns, pd.RangeIndex(1, len(starts) + 1, name="episode"))


def whether_explosive_now(y: pd.Series, subject: str) -> str:
    """A remark for a summary, on values that already have any logarithm."""
    caveats = ", gaps closed" * bool(y.isna().any())
    y = y.dropna()
    caveats += f", from the last {RECENT:,} values" * (len(y) > RECENT)
    if len(y) < _FEWEST_TO_TELL or np.isnan((test := explosive_at_the_end(y.to_numpy())).pvalue):
        return f"{subject} is too short or too still to tell whether it is explosive now."
    figures = f"BSADF {test.statistic:.2f}, p = {test.pvalue:.3f} for the last date alone{caveats}"
    if test.pvalue > 0.05:
        return f"{subject} does not test as explosive now ({figures})."
    direction = "rise" if y.iloc[-1] > y.iloc[-1 - test.rows] else "fall"
    return (
        f"{subject} tests as explosive now, in a {direction} ({figures}). For past episodes see "
        "date_bubbles."
    )


def _tests(found: RecursiveADF, simulated: Statistics, min_duration: int) -> pd.DataFrame:
    runs = np.lib.stride_tricks.sliding_window_view(found.bsadf, min_duration)
    statistics = {
        "ADF": (found.adf, simulated.adf),
        "SADF": (found.sadf, simulated.sadf),
        "GSADF": (found.gsadf, simulated.gsadf),
        "BSADF, sustained": (np.fmax.reduce(runs.min(axis=1)), simulated.sustained),
        "BSADF, last date": (found.bsadf[-1], simulated.latest),
    }
    rows = [
        [float(own), pvalue_of(float(own), draws), *(_critical_value(draws, x) for x in _LEVELS)]
        for own, draws in statistics.values()
    ]
    columns = ["statistic", "pvalue", *(f"{level:.0%}" for level in _LEVELS)]
    return pd.DataFrame(rows, pd.Index(list(statistics), name="test"), columns)


def _critical_value(draws: Values, level: float) -> float:
    """Above it, the p-value is at most 1 - level. It is NaN if the draws are too few."""
    ordered = np.sort(np.where(np.isnan(draws), -np.inf, draws))
    rank = math.ceil(round(level * (len(ordered) + 1), 9))
    return float(ordered[rank - 1]) if rank <= len(ordered) else math.nan
