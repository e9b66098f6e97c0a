"""The all-pass causal form of a series on the pandas door."""

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxmar._utils.arrays import Values, as_choice, as_count
from jaxmar.data.dataset import Dataset
from jaxmar.data.soundness import warnings_about
from jaxmar.data.trend import Detrend
from jaxmar.fitting.estimators.least_squares import CausalForm, LeastSquares
from jaxmar.noise import Stable
from jaxmar.results import doubts
from jaxmar.results.common import check_alpha, root_table
from jaxmar.results.inference.region import RootRegion
from jaxmar.results.notices import warn
from jaxmar.results.stored import Storable
from jaxmar.results.summary import Printable, Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OUTSIDE = "A root is outside the unit circle. Use diff=1, or method='yule_walker'."


def fit_least_squares(
    y: Values,
    order: int = 2,
    method: str = "ols",
    const: bool = True,
    detrend: Detrend = None,
    *,
    log: bool = False,
    diff: int = 0,
    seasonal: int | bool | None = None,
    missing: str = "raise",
) -> "LeastSquaresResults":
    """The roots of a MAR by least squares, with no error law (Fries and Zakoian 2017, section 4).

    It fits the causal autoregression that has the same roots, and so does not find their sides.

    Args:
        y: One series, as a pandas Series, an array or a list, oldest value first.
        order: The total order, r + s.
        method: "ols", or "yule_walker", whose roots always lie inside the unit circle.
        const: Whether to centre the series and fit a constant.
        detrend: The degree of a polynomial in time, fitted by least squares, or a
            `HodrickPrescott`. By default no trend is removed.
        log: Whether to take logarithms. Forecasts and crash odds stay in the units of y.
        diff: 1 to take first differences, after any logarithm.
        seasonal: The number of seasons, whose means are removed before the fit and put back in
            forecasts. True reads it from the dates.
        missing: Missing values at the ends are trimmed. Inside they are refused ("raise"), unless
            this is "skip", by which errors that touch a gap do not count, "drop" or "interpolate".
    """
    data = Dataset.of(y, None, detrend, missing, log=log, diff=diff, seasonal=seasonal)
    results = LeastSquaresResults(LeastSquares(order, method, const).checked_fit(data))
    warn(results.warnings)
    return results


class LeastSquaresResults(Printable, Storable, presents=LeastSquares):
    """What `fit_least_squares` returns (Fries and Zakoian 2017, section 4)."""

    fit: CausalForm

    def __init__(self, fit: CausalForm) -> None:
        super().__init__(fit)
        self._simulated: dict[tuple[float | None, int, int], np.ndarray] = {}
        self.warnings = [*warnings_about(fit.data)]
        """The reasons to doubt this fit."""
        self.warnings += doubts.about_seasons(self.resid, "errors", fit.data)
        if abs(fit.roots[0]) >= 1:
            self.warnings.append(_OUTSIDE)

    @property
    def params(self) -> pd.Series:
        """The coefficients of the causal form, "eta1" and so on, and its "const"."""
        return pd.Series([*self.fit.coefs, float(self.fit.const)], [*self._names, "const"])

    @property
    def roots(self) -> pd.DataFrame:
        """The inverse roots of phi and psi together, largest first."""
        return root_table(self.fit.roots, range(1, len(self.fit.roots) + 1))

    @property
    def resid(self) -> pd.Series:
        """The errors of the causal form, which are uncorrelated but need not be independent."""
        return self.fit.data.like_y(self.fit.residuals.copy())

    @property
    def stable_law(self) -> Stable:
        """McCulloch's estimate from the residuals."""
        return self.fit.stable_law

    def hill(self, largest: int | None = None, tail: str = "both") -> pd.Series:
        """Hill's estimate of the tail index, for each number of the residuals' extremes.

        Args:
            largest: The most extremes to use, by default a fifth of the residuals.
            tail: "upper", "lower", or "both" for the absolute deviations from the median.
        """
        values = self.fit.hill(len(self.fit.errors) // 5 if largest is None else largest, tail)
        return pd.Series(
            values, pd.RangeIndex(1, len(values) + 1, name="extremes"), name="tail index"
        )

    def conf_int(
        self,
        alpha: float = 0.05,
        *,
        of: str = "coefs",
        joint: bool = False,
        tail_index: float | None = None,
        replications: int | None = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Intervals with equal tails, from refitting series simulated from the causal form.

        Args:
            alpha: One less the confidence level: 0.05 gives 95% intervals.
            of: "coefs" for the coefficients, or "roots" for the moduli of the roots.
            joint: Whether the intervals form a box that holds all of them at once.
            tail_index: The alpha of stable errors to simulate. By default the errors are the
                residuals, with power-law tails.
            replications: The number of simulated series: by default 999, or more if alpha needs
                them.
            seed: The seed of the random numbers.
        """
        draws = pd.DataFrame(self._draws(alpha, tail_index, replications, seed), None, self._names)
        if as_choice(of, "of", ("coefs", "roots")) == "roots":
            # Not by the delta method, which fails wherever two roots are close.
            moduli = [np.abs(doubts.inverse_roots(row)) for row in draws.to_numpy()]
            draws = pd.DataFrame(moduli, columns=self.roots.index)
        tail = alpha / 2
        if joint:
            levels = draws.rank().to_numpy() / (len(draws) + 1)
            tail = np.quantile(np.minimum(levels, 1 - levels).min(axis=1), alpha, method="lower")
        ends = np.quantile(draws, [tail, 1 - tail], axis=0, method="weibull")
        return pd.DataFrame(ends.T, draws.columns, ["lower", "upper"])

    def confidence_region(
        self,
        alpha: float = 0.05,
        *,
        tail_index: float | None = None,
        replications: int | None = None,
        seed: int = 0,
    ) -> RootRegion:
        """A region for the phi and psi of a MAR(1,1) (Fries and Zakoian 2017, Example 4.1).

        The order must be 2. The region comes from the simulations of `conf_int`.

        Args:
            alpha: One less the confidence level: 0.05 gives a 95% region.
            tail_index: The alpha of stable errors to simulate. By default the errors are the
                residuals, with power-law tails.
            replications: The number of simulated series: by default 999, or more if alpha needs
                them.
            seed: The seed of the random numbers.
        """
        if len(self.fit.coefs) != 2:
            raise ValueError(
                f"The region is for order 2, not {len(self.fit.coefs)}. Use conf_int(joint=True)."
            )
        return RootRegion(self._draws(alpha, tail_index, replications, seed), self.fit.roots, alpha)

    def _draws(
        self, alpha: float, tail_index: float | None, replications: int | None, seed: int
    ) -> np.ndarray:
        """The estimates less each simulated error of estimation."""
        if abs(self.fit.roots[0]) >= 1:
            raise ValueError(_OUTSIDE)
        fewest = math.ceil(2 / check_alpha(alpha)) - 1
        count = max(999, fewest) if replications is None else replications
        settings = (tail_index, as_count(count, "replications", fewest), seed)
        if settings not in self._simulated:
            self._simulated = {settings: self.fit.simulated_coefs(*settings)}
        return self._simulated[settings]

    def portmanteau(
        self, lags: int = 10, null: str = "monte_carlo", replications: int = 999, *, seed: int = 0
    ) -> pd.DataFrame:
        """The test of `jaxmar.heavy_tails.portmanteau`, for each number of lags up to `lags`.

        Args:
            lags: The longest lag, at most half the number of residuals.
            null: "monte_carlo" refits simulated series, with stable errors or, if the variance is
                clearly finite, normal ones. "stable" always takes stable errors, as the paper does.
                "limit" uses the limit law, and warns.
            replications: The number of simulated series, or of draws from the limit.
            seed: The seed of the random numbers.
        """
        table = self.fit.portmanteau(lags, null, replications, seed)
        if table["pvalue"].isna().any():
            raise ValueError(
                "The residuals are too light-tailed for this null. Use null='monte_carlo'."
            )
        if null == "limit":
            warn(["The limit is too far off for its p-values to hold. Use null='monte_carlo'."])
        return table

    def clustering(self, horizons: int = 10, level: float = 0.9) -> pd.DataFrame:
        """Each allocation's excess clustering by horizon, the least `area` first.

        A complex pair of roots stays together, so the allocations that would part it are left out.

        Args:
            horizons: The longest horizon.
            level: The quantile that defines an extreme, as in
                `jaxmar.heavy_tails.excess_clustering`.
        """
        return self.fit.clustering(horizons, level)

    def plot_clustering(self, horizons: int = 10, ax: "Axes | None" = None) -> "Axes":
        """The excess clustering against the horizon, with a curve for each allocation.

        Args:
            horizons: The longest horizon.
            ax: The matplotlib axes to draw on. By default a new figure is made.
        """
        from jaxmar.results.plots.tails import plot_clustering

        return plot_clustering(self.clustering(horizons)[list(range(1, horizons + 1))], ax)

    def plot_hill(
        self, largest: int | None = None, tail: str = "both", ax: "Axes | None" = None
    ) -> "Axes":
        """The estimates of `hill` against the number of extremes, with a 95% band.

        Args:
            largest: The most extremes to use, by default a fifth of the residuals.
            tail: "upper", "lower", or "both" for the absolute deviations from the median.
            ax: The matplotlib axes to draw on. By default a new figure is made.
        """
        from jaxmar.results.plots.tails import plot_hill

        return plot_hill(self.hill(largest, tail), ax)

    def summary(self) -> Summary:
        """The coefficients, the roots, the tail index and any warnings, ready to print."""
        facts = {
            "Series": self.fit.data.name,
            "Method": self.fit.estimator.method,
            "Residuals": len(self.fit.errors),
            "Tail index": float(self.stable_law.alpha),
        }
        notes = [f"Warning: {text}" for text in self.warnings]
        return Summary(
            f"All-pass causal form of order {len(self.fit.coefs)}",
            facts,
            [self.params.to_frame("coef"), self.roots],
            notes,
        )

    @property
    def _names(self) -> list[str]:
        return [f"eta{k + 1}" for k in range(len(self.fit.coefs))]
