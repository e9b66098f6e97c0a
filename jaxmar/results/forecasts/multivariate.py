"""A forecast of several series on its dates."""

from collections.abc import Callable, Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxmar._utils.arrays import Values, host_floats
from jaxmar._utils.devices import for_one_series
from jaxmar.data.dataset import Labelled
from jaxmar.data.inputs.frames import as_labelled
from jaxmar.fitting.forecasts import JointDensity
from jaxmar.forecasting import Forecast
from jaxmar.forecasting.joint_mode import joint_mode
from jaxmar.noise import KernelDensity
from jaxmar.results.forecasts.univariate import ForecastResults, given_values, grid_over
from jaxmar.results.summary import Printable, Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FEWEST_FOR_A_MODE = 500


class VARForecastResults(Printable):
    """`forecast[name]` is the forecast of one series, with every method of a MAR's.

    The methods here join their answers, with the series as the outer level of the columns.
    """

    def __init__(
        self, law: Forecast, past: pd.DataFrame, joint: JointDensity | None, backward: bool
    ) -> None:
        self.law = law
        self._joint = joint
        self._marginals = {
            name: ForecastResults(law.marginal(k), past.iloc[:, k].rename(name), None, backward)
            for k, name in enumerate(past.columns)
        }
        first = next(iter(self._marginals.values()))
        self.index = first.index
        """The date of each step."""
        self.ess = first.ess
        """The number of independent paths that the sample is worth."""
        self.warnings = list(
            dict.fromkeys(text for each in self._marginals.values() for text in each.warnings)
        )
        """The reasons to doubt this forecast."""

    def __getitem__(self, name: Hashable) -> ForecastResults:
        if name not in self._marginals:
            raise KeyError(f"There is no series {name!r}. They are {list(self._marginals)}.")
        return self._marginals[name]

    @property
    def paths(self) -> pd.DataFrame:
        """A row for each date, and a column for each series and path."""
        return self._joined(lambda each: each.paths)

    def median(self) -> pd.DataFrame:
        """The median of each series at each date."""
        return self._joined(ForecastResults.median)

    def mean(self) -> pd.DataFrame:
        """The mean of each series at each date; NaN where the predictive law has none."""
        return self._joined(ForecastResults.mean)

    def mode(self) -> pd.DataFrame:
        """Of each marginal density."""
        return self._joined(ForecastResults.mode)

    def joint_mode(self) -> pd.Series:
        """Where the joint density of the first step peaks.

        This is the point forecast of Gourieroux and Jasiak (2024). In a bubble it is one scenario,
        where the marginal modes may mix two.
        """
        if (joint := self._joint) is None:
            raise ValueError(
                "A forecast that is bootstrapped, has given values or follows a gap has no joint "
                "density."
            )
        if (count := len(self.law.paths)) < _FEWEST_FOR_A_MODE:
            raise ValueError(f"The mode needs draws={_FEWEST_FOR_A_MODE} or more, not {count}.")
        mode = joint_mode(lambda points: joint(points[:, None]), np.asarray(self.law.paths[:, 0]))
        return pd.Series(mode, list(self._marginals), name=self.index[0])

    def quantile(self, q: Values = 0.5) -> pd.DataFrame:
        """The quantiles of each series at each date.

        Args:
            q: A probability from 0 to 1, or a list of them.
        """
        return self._joined(lambda each: each.quantile(q))

    def log_score(self, x: Values) -> pd.DataFrame:
        """The marginal log density of each series at each date's outcome. Higher is better.

        Args:
            x: The outcomes: a row for each step, or a DataFrame that includes the forecast's dates.
        """
        return self._scored(ForecastResults.log_score, x)

    def crps(self, x: Values) -> pd.DataFrame:
        """The continuous ranked probability score of each series. Lower is better.

        Args:
            x: The outcomes: a row for each step, or a DataFrame that includes the forecast's dates.
        """
        return self._scored(ForecastResults.crps, x)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The central prediction interval of each series.

        Args:
            alpha: The probability outside the interval: 0.05 gives a 95% one.
        """
        return self._joined(lambda each: each.conf_int(alpha))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The median, the mean and the central prediction interval of each series.

        Args:
            alpha: The probability outside the interval: 0.05 gives a 95% one.
        """
        return self._joined(lambda each: each.summary_frame(alpha))

    def crash_probability(self, size: Values = 0.25, **options: bool) -> pd.DataFrame:
        """The probability that by each date each series has fallen `size` below its last value.

        Args:
            size: A share of that value, which must be positive, or a list of shares.
            options: `relative` and `cumulative`, as in `ForecastResults.crash_probability`.
        """
        return self._joined(lambda each: each.crash_probability(size, **options))

    def spike_probability(self, size: Values = 0.25, **options: bool) -> pd.DataFrame:
        """The probability that by each date each series has risen `size` above its last value.

        Args:
            size: A share of that value, which must be positive, or a list of shares.
            options: `relative` and `cumulative`, as in `ForecastResults.spike_probability`.
        """
        return self._joined(lambda each: each.spike_probability(size, **options))

    def crossing_probability(self, level: Values, **options: bool) -> pd.DataFrame:
        """The probability that by each date each series has reached a level.

        Args:
            level: A value or a list of them, for all series; or such levels by the series' names.
            options: `cumulative`, as in `ForecastResults.crossing_probability`.
        """
        is_named = isinstance(level, Mapping | pd.Series)
        levels = dict(level) if is_named else dict.fromkeys(self._marginals, level)
        odds = {name: self[name].crossing_probability(x, **options) for name, x in levels.items()}
        return pd.concat(odds, axis=1)

    def value_at_risk(self, level: Values = 0.95, **options: Any) -> pd.DataFrame:
        """The loss of each series up to each date that is not exceeded with this `level`.

        Args:
            level: A probability such as 0.95, or a list of them.
            options: `tail` and `relative`, as in `ForecastResults.value_at_risk`.
        """
        return self._joined(lambda each: each.value_at_risk(level, **options))

    def expected_shortfall(self, level: Values = 0.95, **options: Any) -> pd.DataFrame:
        """The mean of each series' losses beyond its `value_at_risk`.

        Args:
            level: A probability such as 0.95, or a list of them.
            options: `tail` and `relative`, as in `ForecastResults.expected_shortfall`.
        """
        return self._joined(lambda each: each.expected_shortfall(level, **options))

    def probability(self, event: Callable[[np.ndarray], object]) -> float:
        """The share of the paths for which an event happens.

        Args:
            event: A function from one path, a NumPy array of shape (steps, n), to true or false.
        """
        return float(np.mean([bool(event(path)) for path in self.law.paths]))

    def summary(self, alpha: float = 0.05) -> Summary:
        """A table for each series, as in `ForecastResults.summary`, and any warnings.

        Args:
            alpha: The probability outside the interval: 0.05 gives a 95% one.
        """
        parts = {name: each.summary(alpha) for name, each in self._marginals.items()}
        tables = [part.tables[0].rename_axis(str(name)) for name, part in parts.items()]
        title = ", ".join([next(iter(parts.values())).title, *map(str, list(parts)[1:])])
        notes = [*given_values(self.law, self.index), *(f"Warning: {x}" for x in self.warnings)]
        return Summary(title, {"Effective paths": round(self.ess)}, tables, notes)

    def plot(self, history: int | None = None) -> "Figure":
        """A fan chart for each series.

        Args:
            history: How many of the last observations to show: by default five times the horizon,
                and at least 40.
        """
        from jaxmar.results.plots.canvas import panels

        figure, grid = panels(len(self._marginals), 1, (8, 3.4 * len(self._marginals)), sharex=True)
        for ax, each in zip(grid[:, 0], self._marginals.values(), strict=True):
            each.plot(history, ax)
        return figure

    def plot_contour(
        self, x: Hashable = None, y: Hashable = None, ax: "Axes | None" = None
    ) -> "Axes":
        """The joint density of two series at the first step.

        It is exact in a model of two series with known parameters, and else a kernel estimate.

        Args:
            x: The name of the series on the horizontal axis, by default the first.
            y: The name of the series on the vertical axis, by default the second.
            ax: The matplotlib axes to draw on. By default a new figure is made.
        """
        from jaxmar.results.plots.forecast import plot_contour

        names = list(self._marginals)
        pair = [names[k % len(names)] if name is None else name for k, name in enumerate((x, y))]
        if pair[0] == pair[1]:
            raise ValueError(f"x and y must be two of the series {names}.")
        first, second = (grid_over(self[name].law.paths[:, 0], 120) for name in pair)
        points, columns = (
            np.stack(np.meshgrid(first, second), axis=-1),
            [names.index(name) for name in pair],
        )
        with for_one_series():
            if self._joint is not None and len(names) == 2:
                log_density = self._joint(points[:, :, None, columns])
            else:
                log_density = np.asarray(
                    KernelDensity(self.law.paths[:, 0, columns]).log_prob(points)
                )
        return plot_contour(
            first, second, np.asarray(log_density), pd.Index(pair), self.law.last, ax
        )

    def _scored(
        self, score: Callable[[ForecastResults, Values], pd.Series], x: Values
    ) -> pd.DataFrame:
        names = list(self._marginals)
        x = as_labelled(x, "x")
        if not isinstance(x, pd.DataFrame):
            x = pd.DataFrame(np.atleast_2d(host_floats(x, "x")))
            x = x.set_axis(names, axis=1) if x.shape[1] == len(names) else x.iloc[:, :0]
        if not set(names) <= set(x.columns):
            raise ValueError(f"x must have a column for each of the series {names}.")
        return pd.DataFrame({name: score(self[name], x[name]) for name in names})

    def _joined(self, answer: Callable[[ForecastResults], Labelled]) -> pd.DataFrame:
        return pd.concat({name: answer(each) for name, each in self._marginals.items()}, axis=1)
