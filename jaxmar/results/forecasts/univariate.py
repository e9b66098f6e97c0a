"""A forecast on its dates, in the user's units."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxmar._utils.arrays import Parameter, Values, as_count, as_flag, host_floats
from jaxmar.data.dataset import Labelled
from jaxmar.data.dates.future import doubts_about_the_future, future_index
from jaxmar.data.dates.labels import where
from jaxmar.data.inputs.frames import as_labelled
from jaxmar.fitting.forecasts import JointDensity
from jaxmar.forecasting import Forecast
from jaxmar.forecasting.shape import PATTERNS, quantile_errors
from jaxmar.inference.scenario import Scenario
from jaxmar.results.common import check_alpha
from jaxmar.results.doubts import about_a_tail_mean, about_logarithms
from jaxmar.results.notices import warn
from jaxmar.results.summary import Printable, Summary, rounded

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POOR_SHARE, _POOR_SIZE = 0.02, 100
_IN_PER_CENT = 10
"""A share from here on was probably meant as a percentage."""


def check_move(size: Values, relative: bool) -> np.ndarray:
    sizes = host_floats(size, "size")
    largest = 1 if as_flag(relative, "relative") else np.inf
    if not ((sizes >= 0) & (sizes <= largest)).all():
        raise ValueError(
            "size must be a share such as 0.25, or with relative=False a positive amount, not "
            f"{size}."
        )
    return sizes


def one_move(size: Values, relative: bool) -> float:
    if np.ndim(size):
        raise ValueError("size must be one number here. Make a call for each.")
    return float(check_move(size, relative))


class ForecastResults(Printable):
    """What `get_forecast` returns. One value gives a Series, and a list of them a DataFrame."""

    def __init__(
        self, law: Forecast, past: pd.Series, joint: JointDensity | None, backward: bool
    ) -> None:
        self.law = law
        self._joint = joint
        self._backward = backward
        self._past = past.iloc[::-1] if backward else past
        self.index = future_index(past.index, law.paths.shape[1], backward)
        """The date of each step."""
        self.ess = float(law.ess)
        """The number of independent paths that the sample is worth."""
        self.warnings = doubts_about_the_future(past.index, backward)
        """The reasons to doubt this forecast."""
        draws = len(law.paths)
        unlikely = "given values" if isinstance(law, Scenario) else "last observations"
        if not self.ess >= max(_POOR_SHARE * draws, min(_POOR_SIZE, draws / 4)):
            self.warnings.append(
                f"The effective sample size is only {self.ess:.0f} of {draws} paths, so this "
                f"forecast is noisy. The {unlikely} are unlikely under the model, or the "
                "sampler is poor. Use more draws and the default sampler, or another model."
            )
        if law.in_logs and not isinstance(law, Scenario):
            self.warnings += about_logarithms(law.paths, self._past)

    @property
    def paths(self) -> pd.DataFrame:
        """A row for each date and a column for each path."""
        return pd.DataFrame(self.law.paths.T, self.index)

    def median(self) -> pd.Series:
        """The median at each date."""
        return self.quantile(0.5).rename(self._past.name)

    def mean(self) -> pd.Series:
        """NaN where the predictive law has no mean, as after `log=True` with heavy tails."""
        return pd.Series(self.law.mean(), self.index, name="mean")

    def mode(self) -> pd.Series:
        """Where the density of each date peaks, leaving aside the pole that logarithms put at 0."""
        return pd.Series(self.law.mode(), self.index, name="mode")

    def quantile(self, q: Values = 0.5) -> Labelled:
        """The quantiles at each date.

        Args:
            q: A probability from 0 to 1, or a list of them.
        """
        return self._labelled(self.law.quantile(_on_host(q)), q)

    def pdf(self, x: Values) -> Labelled:
        """The predictive density at each date. Beyond step 3 it is estimated from the paths.

        Args:
            x: A value in the units of the data, or a list of them.
        """
        return self._labelled(self.law.pdf(_on_host(x)), x)

    def cdf(self, x: Values) -> Labelled:
        """At each date, the probability of a value of at most x.

        Args:
            x: A value in the units of the data, or a list of them.
        """
        return self._labelled(self.law.cdf(_on_host(x)), x)

    def log_score(self, x: Values) -> pd.Series:
        """The log density at each date's outcome. Higher is better.

        Args:
            x: The outcomes: a value for each step, or a Series that includes the forecast's dates.
        """
        return pd.Series(self.law.log_score(self._outcomes(x)), self.index, name="log score")

    def crps(self, x: Values) -> pd.Series:
        """The continuous ranked probability score, in the units of the data. Lower is better.

        After `log=True` the highest 0.5% of the paths are pulled in, or it would be infinite.

        Args:
            x: The outcomes: a value for each step, or a Series that includes the forecast's dates.
        """
        return pd.Series(self.law.crps(self._outcomes(x)), self.index, name="CRPS")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The central prediction interval.

        Args:
            alpha: The probability outside the interval: 0.05 gives a 95% one.
        """
        return self.summary_frame(alpha)[["lower", "upper"]]

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The median, the mean and the central prediction interval at each date.

        Args:
            alpha: The probability outside the interval: 0.05 gives a 95% one.
        """
        levels = [0.5, check_alpha(alpha) / 2, 1 - alpha / 2]
        table = self.quantile(levels).set_axis(["median", "lower", "upper"], axis=1)
        return table.assign(mean=self.mean())[["median", "mean", "lower", "upper"]]

    def highest_density_region(self, alpha: float = 0.05) -> pd.DataFrame:
        """The shortest set that holds 1 - alpha. A date has a row for each of its intervals.

        Args:
            alpha: The probability outside the set.
        """
        ends = self.law.highest_density_region(1 - check_alpha(alpha))
        index = self.index.repeat(ends.shape[1])
        return pd.DataFrame(ends.reshape(-1, 2), index, ["lower", "upper"]).dropna()

    def crash_probability(
        self, size: Values = 0.25, *, relative: bool = True, cumulative: bool = True
    ) -> Labelled:
        """The probability that by each date the series has fallen `size` below its last value.

        Args:
            size: A share of that value, which must be positive, or a list of shares.
            relative: If false, `size` is an amount in the units of the data.
            cumulative: Whether a fall at any date so far counts, or only one at the date itself.
        """
        sizes = check_move(size, relative)
        self._require_a_base(relative, "a fall by")
        options = {"relative": relative, "cumulative": cumulative}
        return self._labelled(self.law.crash_probability(sizes, **options), size)

    def spike_probability(
        self, size: Values = 0.25, *, relative: bool = True, cumulative: bool = True
    ) -> Labelled:
        """The probability that by each date the series has risen `size` above its last value.

        Args:
            size: A share of that value, which must be positive, or a list of shares.
            relative: If false, `size` is an amount in the units of the data.
            cumulative: Whether a rise at any date so far counts, or only one at the date itself.
        """
        self._require_a_base(relative, "a rise by")
        if relative and (_on_host(size) >= _IN_PER_CENT).any():
            raise ValueError(
                f"size is a share, such as 0.25 for 25%, but is {size}. If you mean so great a "
                "rise, use crossing_probability."
            )
        options = {"relative": relative, "cumulative": cumulative}
        return self._labelled(self.law.spike_probability(_on_host(size), **options), size)

    def crossing_probability(self, level: Values, *, cumulative: bool = True) -> Labelled:
        """The probability that by each date the series has reached a level, above or below it.

        Args:
            level: A value in the units of the data, or a list of them.
            cumulative: Whether reaching it at any date so far counts, or only being beyond it then.
        """
        odds = self.law.crossing_probability(_on_host(level), cumulative=cumulative)
        return self._labelled(odds, level)

    def value_at_risk(
        self, level: Values = 0.95, *, tail: str = "lower", relative: bool = True
    ) -> Labelled:
        """The loss from the last value to each date that is not exceeded with this `level`.

        Args:
            level: A probability such as 0.95, or a list of them.
            tail: "lower" counts a fall as a loss, and "upper" a rise, as for a buyer.
            relative: Whether the loss is a share of the last value, or else in the data's units.
        """
        self._require_a_base(relative, "a loss of")
        losses = self.law.value_at_risk(check_confidence(level), tail=tail, relative=relative)
        return self._labelled(losses, level)

    def expected_shortfall(
        self, level: Values = 0.95, *, tail: str = "lower", relative: bool = True
    ) -> Labelled:
        """The mean of the losses beyond the `value_at_risk`. If there is none, NaN and a warning.

        Args:
            level: A probability such as 0.95, or a list of them.
            tail: "lower" counts a fall as a loss, and "upper" a rise, as for a buyer.
            relative: Whether the loss is a share of the last value, or else in the data's units.
        """
        self._require_a_base(relative, "a loss of")
        losses = self.law.expected_shortfall(check_confidence(level), tail=tail, relative=relative)
        if np.isnan(losses).any():
            warn([about_a_tail_mean(self._past.name, tail, self.law.in_logs)])
        return self._labelled(losses, level)

    def probability(self, event: Callable[[np.ndarray], object]) -> float:
        """The share of the paths for which an event happens.

        Args:
            event: A function from one path, a NumPy array with a value for each step, to true or
                false.
        """
        return float(np.mean([bool(event(path)) for path in self.law.paths]))

    def time_to_peak(self) -> pd.Series:
        """The probability that each date holds the highest value from the last observation on.

        The last entry includes the paths that would have gone on rising.
        """
        index = self._past.index[-1:].append(self.index)
        return pd.Series(self.law.time_to_peak(), index, name="probability")

    def patterns(self) -> pd.Series:
        """The probabilities of the eight shapes of the next two steps."""
        return pd.Series(self.law.patterns(), PATTERNS, name="probability")

    def summary(self, alpha: float = 0.05) -> Summary:
        """The `summary_frame` and any warnings; for a positive series, the odds of a 25% fall too.

        Args:
            alpha: The probability outside the interval: 0.05 gives a 95% one.
        """
        figures = self.summary_frame(alpha)
        table = self.printed(figures, [0.5, 0.5, alpha / 2, 1 - alpha / 2])
        table.columns = ["median", "mean", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        if figures["mean"].isna().all():
            table = table.drop(columns="mean")
        if self.law.last > 0 and not self._backward:
            table["P(25% fall by then)"] = self.crash_probability().map("{:.3f}".format)
        facts = {
            f"{'First' if self._backward else 'Last'} value": float(self.law.last),
            "Effective paths": round(self.ess),
        }
        notes = [*given_values(self.law, self.index), *(f"Warning: {x}" for x in self.warnings)]
        return Summary(self._title, facts, [table], notes)

    def plot(self, history: int | None = None, ax: "Axes | None" = None) -> "Axes":
        """A fan chart of the median and the central 50%, 80% and 95% intervals.

        Args:
            history: How many of the last observations to show: by default five times the horizon,
                and at least 40.
            ax: The matplotlib axes to draw on. By default a new figure is made.
        """
        from jaxmar.results.plots.forecast import FAN_LEVELS, plot_fan

        shown = max(5 * len(self.index), 40) if history is None else as_count(history, "history", 1)
        return plot_fan(self._past.iloc[-shown:], self.quantile(FAN_LEVELS), self._title, ax)

    def plot_densities(self, ax: "Axes | None" = None) -> "Axes":
        """The density at up to five horizons.

        Args:
            ax: The matplotlib axes to draw on. By default a new figure is made.
        """
        from jaxmar.results.plots.forecast import plot_densities

        densities = self.pdf(grid_over(self.law.paths, 500)).dropna(how="all")
        if densities.empty:
            raise ValueError("Every value of this series is given, so it has no density.")
        rows = np.unique(np.geomspace(1, len(densities), 5).round().astype(int)) - 1
        return plot_densities(densities.iloc[rows], self._past, ax)

    def plot_contour(self, ax: "Axes | None" = None) -> "Axes":
        """The joint density of the next two values (Gourieroux and Jasiak 2016, Figure 4).

        Args:
            ax: The matplotlib axes to draw on. By default a new figure is made.
        """
        from jaxmar.results.plots.forecast import plot_contour

        if len(self.index) < 2 or self._joint is None:
            raise ValueError(
                "The contour needs a forecast of at least 2 steps, of one series, with no "
                "parameter uncertainty, no given values, no gap just before it, and no moving "
                "average of the errors to come."
            )
        first, second = (grid_over(self.law.paths[:, step], 160) for step in (0, 1))
        log_density = self._joint(np.stack(np.meshgrid(first, second), axis=-1))
        return plot_contour(first, second, log_density, self.index[:2], self.law.last, ax)

    def printed(self, table: pd.DataFrame, levels: Sequence[float]) -> pd.DataFrame:
        """Columns of quantiles at these levels, with the digits that the paths can vouch for."""
        errors = quantile_errors(self.law.paths, np.array(levels), self.ess)
        columns = zip(table.items(), errors, strict=True)
        return pd.DataFrame({name: rounded(values, own) for (name, values), own in columns})

    def _require_a_base(self, relative: bool, move: str) -> None:
        if as_flag(relative, "relative") and not self.law.last > 0:
            raise ValueError(
                f"The last value, {self.law.last:g}, is not positive, so {move} a share of it "
                "has no meaning. Use the units of the series, with relative=False."
            )

    @property
    def _title(self) -> str:
        return f"{'Back' if self._backward else 'Fore'}cast of {self._past.name}"

    def _outcomes(self, x: Values) -> np.ndarray:
        """Dates after the first may differ from the forecast's, which know no holidays."""
        x = as_labelled(x, "x")
        if isinstance(x, pd.DataFrame) and x.shape[1] == 1:
            x = x.iloc[:, 0]
        if isinstance(x, pd.Series):
            if x.index.is_unique and self.index.isin(x.index).all():
                x = x.loc[self.index]
            elif not x.index.equals(pd.RangeIndex(len(x))) and x.index[0] != self.index[0]:
                raise ValueError(
                    f"x starts at {x.index[0]}, and lacks dates of the forecast, which runs from "
                    f"{self.index[0]} to {self.index[-1]}. To take its values in order, pass "
                    "x.to_numpy()."
                )
        return host_floats(x, "x")

    def _labelled(self, values: Values, at: Values) -> Labelled:
        if np.ndim(at) == 0:
            return pd.Series(values, self.index, name=float(at))
        return pd.DataFrame(values.reshape(len(values), -1), self.index, np.ravel(at))


def given_values(law: Forecast, index: pd.Index) -> list[str]:
    """The note of a what-if forecast."""
    if not isinstance(law, Scenario) or np.isnan(law.given).all():
        return []
    rows = np.flatnonzero(~np.isnan(law.given).reshape(len(index), -1).all(axis=1))
    return [f"Values are taken as given at {where(index, rows)}."]


def grid_over(draws: Parameter, size: int) -> np.ndarray:
    low, high = np.quantile(draws, [0.01, 0.99])
    return np.linspace(low - 0.1 * (high - low), high + 0.1 * (high - low), size)


def check_confidence(level: Values) -> np.ndarray:
    """Some write 0.05 for the same thing, which here would give a gain and no error."""
    levels = host_floats(level, "level")
    if not ((levels >= 0.5) & (levels < 1)).all():
        raise ValueError(
            f"level must be from 0.5 to below 1, such as 0.95 for the worst 5%, but is {level}."
        )
    return levels


def _on_host(values: Values) -> np.ndarray:
    return host_floats(values, "The argument")
