"""A forecast on its dates, in the user's units."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from jaxmar.data.dates import future_index
from jaxmar.forecasting import Forecast, predictive_log_density
from jaxmar.forecasting.events import PATTERNS
from jaxmar.forecasting.law import shifted
from jaxmar.inference.bootstrap import forecast_over_models
from jaxmar.kernels.arrays import as_count, host_floats
from jaxmar.kernels.eager import to_host
from jaxmar.results.base import Results
from jaxmar.results.bootstrap import BootstrapResults
from jaxmar.results.common import check_alpha, key_from_seed
from jaxmar.results.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POOR_SHARE, _POOR_SIZE = 0.02, 100


def make_forecast(
    results: Results,
    forecast: Callable[..., Forecast],
    steps: int,
    exog: Any,
    draws: int,
    seed: int,
    bootstrap: BootstrapResults | bool,
    options: Mapping[str, Any],
) -> "ForecastResults":
    data, steps, key = results._data, as_count(steps, "steps", 1), key_from_seed(seed)
    y, regressors, draws = data.values, data.future_exog(exog, steps), as_count(draws, "draws", 2)
    trend = data.trend.values(len(y) + steps)[len(y) - 1 :]

    def of_model(model: Any, key: jax.Array, draws: int) -> Forecast:
        return forecast(model, y, steps, key=key, draws=draws, exog=regressors, **options)

    def joint(future: np.ndarray) -> jax.Array:
        future = future - trend[1 : future.shape[-1] + 1]
        stationary = options["stationary"]
        return predictive_log_density(
            results.model, y, future, exog=regressors, stationary=stationary
        )

    if bootstrap is True:
        bootstrap = results.bootstrap(100, seed=seed)
    if bootstrap is not False and not getattr(bootstrap, "_original", pd.Series()).equals(
        results.params
    ):
        raise ValueError("bootstrap must be True, False, or the result of this fit's .bootstrap().")
    with jax.enable_x64(True):
        if bootstrap is False:
            law = of_model(results.model, key, draws)
        else:
            law = forecast_over_models(of_model, bootstrap.models, draws, key)
        law = shifted(to_host(law), trend)
    result = ForecastResults(law, data.y.rename(data.name), None if bootstrap else joint)
    if options.get("sampler", "sir") != "sir" and not bootstrap:
        result.warnings += _missed_region(result)
    return result


def _missed_region(result: "ForecastResults") -> list[str]:
    """A sampler that never reaches a mode can have even weights, and so a perfect sample size."""
    levels = np.linspace(0.05, 0.95, 19)
    gap = np.abs(result.cdf(np.quantile(result.paths.iloc[0], levels)).iloc[0] - levels).max()
    message = (
        f"At the first step the paths miss the exact law by a probability of {gap:.2f}, so the "
        "later steps are wrong. Use the default sampler."
    )
    return [message] * bool(gap > 0.02 + 2 / np.sqrt(len(result.paths.columns)))


def check_fall(size: Any, relative: bool) -> np.ndarray:
    sizes = host_floats(size, "size")
    if not ((sizes >= 0) & (sizes <= (1 if relative else np.inf))).all():
        raise ValueError(
            "size must be a share such as 0.25, or with relative=False a positive amount, not "
            f"{size}."
        )
    return sizes


class ForecastResults:
    """What `get_forecast` returns. One value gives a Series, and a list of them a DataFrame."""

    def __init__(self, law: Forecast, past: pd.Series, joint: Callable[..., Any] | None) -> None:
        self._law, self._past, self._joint = law, past, joint
        self.index = future_index(past.index, law.paths.shape[1])
        self.ess = float(law.ess)
        """The number of independent paths that the sample is worth."""
        self.warnings: list[str] = []
        draws = len(law.paths)
        if not self.ess >= max(_POOR_SHARE * draws, min(_POOR_SIZE, draws / 4)):
            self.warnings.append(
                f"The effective sample size is only {self.ess:.0f} of {draws} paths, so this "
                "forecast is noisy. The last observations are unlikely under the model, or the "
                "sampler is poor. Use more draws and the default sampler, or another model."
            )

    @property
    def paths(self) -> pd.DataFrame:
        """A row for each date and a column for each path."""
        return pd.DataFrame(self._law.paths.T, self.index)

    def median(self) -> pd.Series:
        return self.quantile(0.5).rename(self._past.name)

    def mean(self) -> pd.Series:
        """NaN where the predictive law has no mean."""
        return pd.Series(self._law.mean(), self.index, name="mean")

    def mode(self) -> pd.Series:
        return pd.Series(self._compute(Forecast.mode), self.index, name="mode")

    def quantile(self, q: Any = 0.5) -> Any:
        return self._labelled(self._compute(Forecast.quantile, q), q)

    def pdf(self, x: Any) -> Any:
        return self._labelled(self._compute(Forecast.pdf, x), x)

    def cdf(self, x: Any) -> Any:
        return self._labelled(self._compute(Forecast.cdf, x), x)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The central prediction interval."""
        return self.summary_frame(alpha)[["lower", "upper"]]

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        levels = [0.5, check_alpha(alpha) / 2, 1 - alpha / 2]
        table = self.quantile(levels).set_axis(["median", "lower", "upper"], axis=1)
        return table.assign(mean=self.mean())[["median", "mean", "lower", "upper"]]

    def highest_density_region(self, alpha: float = 0.05) -> pd.DataFrame:
        """The shortest set that holds 1 - alpha. A date has a row for each of its intervals."""
        ends = self._compute(Forecast.highest_density_region, 1 - check_alpha(alpha))
        index = self.index.repeat(ends.shape[1])
        return pd.DataFrame(ends.reshape(-1, 2), index, ["lower", "upper"]).dropna()

    def crash_probability(
        self, size: Any = 0.25, *, relative: bool = True, cumulative: bool = True
    ) -> Any:
        """The probability that by each date the series has fallen `size` below its last value.

        `size` is a share of that value, or if not `relative` an amount: for a series in logarithms,
        a fall by a quarter is `-log(0.75)`. If not `cumulative`, only the date itself counts.
        """
        sizes = check_fall(size, relative)
        if relative and not self._law.last > 0:
            raise ValueError(
                f"The last value, {self._law.last:g}, is not positive, so a fall by a share of it "
                "has no meaning. Give the size in the units of the series, with relative=False."
            )
        options = {"relative": relative, "cumulative": cumulative}
        return self._labelled(self._compute(Forecast.crash_probability, sizes, **options), size)

    def probability(self, event: Callable[[np.ndarray], Any]) -> float:
        """The share of the paths for which `event(path)` is true. A path is a NumPy array."""
        return float(np.mean([bool(event(path)) for path in self._law.paths]))

    def time_to_peak(self) -> pd.Series:
        """The probability that each date holds the highest value from the last observation on.

        The last entry includes the paths that would have gone on rising.
        """
        index = self._past.index[-1:].append(self.index)
        return pd.Series(self._compute(Forecast.time_to_peak), index, name="probability")

    def patterns(self) -> pd.Series:
        """The probabilities of the eight shapes of the next two steps."""
        return pd.Series(self._compute(Forecast.patterns), PATTERNS, name="probability")

    def summary(self, alpha: float = 0.05) -> Summary:
        table = self.summary_frame(alpha)
        table.columns = ["median", "mean", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        if self._law.last > 0:
            table["P(25% fall by then)"] = self.crash_probability().map("{:.3f}".format)
        facts = {"Last value": float(self._law.last), "Effective paths": round(self.ess)}
        notes = [f"Warning: {text}" for text in self.warnings]
        return Summary(f"Forecast of {self._past.name}", facts, [table], notes)

    def plot(self, history: int | None = None, ax: "Axes | None" = None) -> "Axes":
        """A fan chart after the last `history` observations, by default five times the horizon."""
        from jaxmar.results.plots.forecast import FAN_LEVELS, plot_fan

        shown = max(5 * len(self.index), 40) if history is None else as_count(history, "history", 1)
        return plot_fan(self._past.iloc[-shown:], self.quantile(FAN_LEVELS), ax)

    def plot_densities(self, ax: "Axes | None" = None) -> "Axes":
        """The density at up to five horizons."""
        from jaxmar.results.plots.forecast import plot_densities

        rows = np.unique(np.geomspace(1, len(self.index), 5).round().astype(int)) - 1
        return plot_densities(self.pdf(self._grid(slice(None), 500)).iloc[rows], self._past, ax)

    def plot_contour(self, ax: "Axes | None" = None) -> "Axes":
        """The joint density of the next two values (Gourieroux and Jasiak 2016, Figure 4)."""
        from jaxmar.results.plots.forecast import plot_contour

        if len(self.index) < 2 or self._joint is None:
            raise ValueError("The contour needs a forecast of at least 2 steps, with no bootstrap.")
        first, second = (self._grid(slice(step, step + 1), 160) for step in (0, 1))
        with jax.enable_x64(True):
            log_density = np.asarray(self._joint(np.stack(np.meshgrid(first, second), axis=-1)))
        return plot_contour(first, second, log_density, self.index[:2], self._law.last, ax)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _grid(self, steps: slice, size: int) -> np.ndarray:
        low, high = np.quantile(self._law.paths[:, steps], [0.01, 0.99])
        return np.linspace(low - 0.1 * (high - low), high + 0.1 * (high - low), size)

    def _compute(self, method: Callable[..., Any], *arguments: Any, **options: Any) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(method(self._law, *arguments, **options))

    def _labelled(self, values: np.ndarray, at: Any) -> Any:
        if np.ndim(at) == 0:
            return pd.Series(values, self.index, name=float(at))
        return pd.DataFrame(values.reshape(len(values), -1), self.index, np.ravel(at))
