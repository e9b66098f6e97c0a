"""One call from a price series to a pooled forecast."""

import dataclasses
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxmar._utils.arrays import Values, as_flag
from jaxmar.data.dataset import Dataset
from jaxmar.data.dates.labels import label, where
from jaxmar.data.value_checks import pegs
from jaxmar.estimation import Status
from jaxmar.fitting.backtest.benchmarks import causal_benchmarks
from jaxmar.fitting.backtest.origins import Origins
from jaxmar.fitting.base import Estimator, Fit
from jaxmar.fitting.estimators.candidates import lead_evidence
from jaxmar.fitting.estimators.pool import (
    MemberForecasts,
    Pool,
    PoolEstimator,
)
from jaxmar.fitting.forecasts import Prediction
from jaxmar.fitting.scenarios import what_if
from jaxmar.forecasting.base import DRAWS, check_size
from jaxmar.results.fits.mar import MARResults
from jaxmar.results.forecasts import history
from jaxmar.results.forecasts.backtest import BacktestResults, backtest_results
from jaxmar.results.forecasts.given import Given, as_given, doubts_about
from jaxmar.results.forecasts.univariate import ForecastResults
from jaxmar.results.notices import warn, warn_of_new
from jaxmar.results.selection import remarks
from jaxmar.results.selection.base import Selection
from jaxmar.results.stored import Storable
from jaxmar.results.summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FALL = 0.25
_QUANTILES = {"5%": 0.05, "25%": 0.25, "median": 0.5, "75%": 0.75, "95%": 0.95}
ODDS = {"crash": "crash_probability", "with lead": "with_lead", "without": "without_lead"}


def auto_mar(
    y: Values,
    log: bool | None = None,
    *,
    seasonal: int | bool | None = None,
    missing: str = "raise",
) -> "AutoResults":
    """Forecast one series by pooling a few models, all with t errors and a changing scale.

    The candidates are causal or have a lead, and are in levels or in differences. Each gets a
    weight that rises slowly with its likelihood. See docs/forecasting.md for how well that works.

    Args:
        y: One series of any frequency, best of 60 observations or more.
        log: Whether to take logarithms. By default they are taken if every value is positive,
            unless the moves clearly do not shrink with the level, as for a rate near zero.
        seasonal: The number of seasons, whose means are removed before the fit and put back in
            forecasts. True reads it from the dates. By default, seasons that the dates show are
            removed, with shrunk means. False removes none.
        missing: Missing values at the ends are trimmed. Inside they are refused ("raise"), unless
            this is "skip", by which errors that touch a gap do not count, "drop" or "interpolate".

    Example:
        >>> import jaxmar as jm
        >>> res = jm.auto_mar(jm.datasets.load_oil()["Brent"])
        >>> forecast = res.get_forecast(steps=1)
        >>> forecast.summary_frame()[["lower", "median", "upper"]].iloc[0].round(2).to_dict()
        {'lower': 54.03, 'median': 63.0, 'upper': 73.38}
        >>> forecast.crash_probability(0.1).round(2).tolist()  # A fall by 10% in a month.
        [0.1]
    """
    data = Dataset.of(y, None, None, missing, seasonal=seasonal)
    return AutoResults.of(PoolEstimator(log, finds_seasons=seasonal is None), data)


class Crash(NamedTuple):
    """What counts as one."""

    size: float
    is_relative: bool
    words: str
    warnings: list[str]


class Outlook(NamedTuple):
    """The answer of `auto_mar`, for its summary and for the command line."""

    forecast: ForecastResults
    table: pd.DataFrame
    fall: str
    """What counts as a crash, in words."""
    warnings: list[str]


class AutoResults(Selection, Storable, presents=PoolEstimator):
    """What `auto_mar` returns.

    The forecasts do not come from `best`, but from all the candidates in `table`. There `llf` is
    the sum of one-step log scores on common dates. A `Status` that is not marked as dropped is that
    of a usable fit.
    """

    fit: Pool
    _warns_at_once = False

    def __init__(self, fit: Pool) -> None:
        Storable.__init__(self, fit)
        assert fit.best is not None
        self._data = fit.data
        self.best = MARResults(fit.best)
        """One ordinary fit to interpret, which has a lead only on strong evidence."""
        self.lead_evidence = lead_evidence(fit.members)
        """What a lead adds to the log-likelihood, among the candidates with a fitted scale."""
        super().__init__(
            fit.data.name, self._tabulate(), remarks.doubts_about_the_pool(fit, fit.best)
        )

    @classmethod
    def of(cls, estimator: PoolEstimator, data: Dataset) -> "AutoResults":
        """Fit, and raise any warnings."""
        results = cls(estimator.checked_fit(data))
        warn(results.warnings)
        return results

    def get_forecast(
        self, steps: int = 1, *, draws: int = DRAWS, seed: int = 0, given: Given = None
    ) -> ForecastResults:
        """The pooled predictive law, in the user's units. Its first step is exact.

        Args:
            steps: The horizon.
            draws: The number of simulated paths.
            seed: The seed of the random numbers.
            given: Future values to take as true, by step or date, such as `{3: 80.0}`.
        """
        if (path := as_given(given, self._data, steps)) is None:
            result = self.pooled(self.fit.forecast_each(steps, draws, seed), self.fit.log_weights)
        else:
            found = what_if(self._after, path, check_size(steps, draws)[1], seed, appends=True)
            result = ForecastResults(found.law, self._data.y.rename(self._name), None, False)
            result.warnings += doubts_about(found)
            y = self._data.y.to_numpy()
            if len(pegs(np.append(y, path))) > len(pegs(y)):
                result.warnings.append(
                    "The given values stand still, as under a peg. Such a stretch is skipped, so "
                    "the forecast moves on from it as if no time had passed."
                )
        warn(result.warnings)
        return result

    def forecast(self, steps: int = 1, **options: Any) -> pd.Series:
        """The medians of `get_forecast`, on the future dates.

        Args:
            steps: The horizon.
            options: `draws` and `seed`, as in `get_forecast`.
        """
        return self.get_forecast(steps, **options).median()

    def summary(
        self,
        steps: int = 12,
        size: float | None = None,
        *,
        relative: bool | None = None,
        seed: int = 0,
    ) -> Summary:
        """The forecast, the odds of a crash with a lead and without, and the evidence for one.

        Args:
            steps: The horizon.
            size: The fall that counts as a crash. By default a quarter, or in units the series'
                standard deviation.
            relative: Whether `size` is a share of the last value, or else in the series' units. By
                default it is a share if every value is positive, and a warning says if it is not.
            seed: The seed of the random numbers.
        """
        outlook = self.outlook(steps, size, relative, seed)
        warn(outlook.warnings)
        answer = self.answer(outlook)
        models = super().summary()
        return Summary(answer.title, answer.facts, [*answer.tables, *models.tables], answer.notes)

    def backtest(
        self, steps: int = 1, *, benchmarks: bool = True, **options: Any
    ) -> BacktestResults:
        """Repeat all of `auto_mar` at each origin, and score its forecasts.

        Args:
            steps: The horizon.
            benchmarks: Whether to score two more models, both in differences: a random walk, and an
                AR(2) with a changing scale.
            options: Those of a fit's `backtest`, such as `first`, `refit_every` and `rivals`.
        """
        contenders: dict[str, Estimator[Fit]] = {"auto_mar": self.fit.estimator}
        if as_flag(benchmarks, "benchmarks"):
            contenders |= causal_benchmarks(self.fit.estimator.log)
        return backtest_results(self.fit.whole, self.best.model, contenders, steps, **options)

    def crash_history(
        self,
        size: float = 0.25,
        *,
        steps: int = 1,
        relative: bool = True,
        refit_every: int | None = None,
        first: int | None = None,
        draws: int = 2000,
        seed: int = 0,
    ) -> pd.Series:
        """At each date, the probability of a fall by `size` within the next `steps`.

        By default it is in hindsight: the parameters have seen the whole sample, and with it the
        crashes. With `refit_every` they have seen only the past. `attrs["hindsight"]` says which.
        It is NaN where `size` is a share of a value that is not positive, and at a gap.

        Args:
            size: The fall, as a share of the value at each date.
            steps: The horizon.
            relative: If false, `size` is an amount in the units of the data.
            refit_every: The number of dates after which the fit is repeated, on the past alone.
            first: The number of observations up to the first date: with `refit_every`, half.
            draws: The number of simulated paths at each date.
            seed: The seed of the random numbers.
        """
        design = history.design_of(size, steps, relative, refit_every, first, draws, seed)
        data = self._data.transformed(False, 0) if refit_every is None else self.fit.whole
        origins = Origins(data, data.exog.to_numpy(), design)
        if refit_every is None:
            return history.in_hindsight(origins, self.fit, self.fit.estimator.shortest_sample(data))
        return history.in_real_time(origins, self.fit.estimator)

    def plot_crash_history(self, size: float = 0.25, **options: Any) -> "Figure":
        """The series above its `crash_history`.

        Args:
            size: The fall, as a share of the value at each date.
            options: The keywords of `crash_history`, such as `steps` and `refit_every`.
        """
        return history.plot(self._data, self.crash_history(size, **options))

    def append(self, new: Values, refit: bool = False) -> "AutoResults":
        """The results after more observations.

        Args:
            new: The values that follow the sample, in the units of y. A fresh download may overlap
                it: any revised values then replace the old, with a warning.
            refit: Whether to run `auto_mar` again on all the data. If not, parameters and weights
                stay.
        """
        levels = self.fit.whole.extended(new, None)
        if as_flag(refit, "refit"):
            return self.of(self.fit.estimator, levels)
        if self._data.log and not levels.window(self.fit.pegged).is_positive:
            raise ValueError(
                "These models are of logarithms, and new has a value that is not positive. Run "
                "auto_mar again on the whole series."
            )
        results = AutoResults(self.fit.extended(self._data.extended(new, None)))
        warn_of_new(results.warnings, self.warnings)
        return results

    def _printed(self) -> Summary:
        """Without the forecast, which takes a moment."""
        models = super().summary()
        return dataclasses.replace(
            models, notes=[*models.notes, "For the forecast, see .summary()."]
        )

    def _after(self, start: np.ndarray, steps: int, draws: int, seed: int) -> Prediction:
        fit = self.fit.extended(self._data.extended(start, None)) if len(start) else self.fit
        return fit.forecast_each(steps, draws, seed).prediction(fit.log_weights)[0]

    def pooled(self, forecasts: MemberForecasts, log_weights: np.ndarray) -> ForecastResults:
        (law, joint, _), weights = forecasts.prediction(log_weights)
        result = ForecastResults(law, self._data.y.rename(self._name), joint, backward=False)
        for member, before, now in zip(
            self.fit.members, special.softmax(log_weights), weights, strict=True
        ):
            if now == 0 and before > 1e-3:
                result.warnings.append(
                    f"'{member.candidate.name}' could not forecast, and is left out."
                )
        return result

    def crash(self, size: float | None, relative: bool | None) -> Crash:
        warnings = []
        y = self._data.y
        if relative is None:
            relative = self._data.is_positive
            if size is not None and not relative:
                warnings.append(
                    f"The fall of {size:g} is taken in units, and not as a share, because the "
                    f"series is not positive at {where(y.index, np.flatnonzero(y <= 0))}. Say "
                    f"which you mean: {'relative=True for a share, or ' * bool(y.iloc[-1] > 0)}"
                    "relative=False for units."
                )
        if size is None:
            size = _FALL if relative else float(f"{y.std():.2g}")
        return Crash(
            size, relative, f"{100 * size:g}%" if relative else f"{size:g} units", warnings
        )

    def outlook(self, steps: int, size: float | None, relative: bool | None, seed: int) -> Outlook:
        size, relative, fall, warnings = self.crash(size, relative)
        forecasts = self.fit.forecast_each(steps, DRAWS, seed)
        whole = self.pooled(forecasts, self.fit.log_weights)
        table = whole.quantile(list(_QUANTILES.values())).set_axis(list(_QUANTILES), axis=1)
        has_lead = np.array([each.candidate.leads > 0 for each in self.fit.members])
        for column, chosen in zip(ODDS, (has_lead | True, has_lead, ~has_lead), strict=True):
            table[column] = np.nan
            own = np.where(chosen, self.fit.log_weights, -np.inf)
            if forecasts.shares(own) is not None:
                table[column] = self.pooled(forecasts, own).crash_probability(
                    size, relative=relative
                )
        return Outlook(whole, table, fall, [*whole.warnings, *warnings])

    def answer(self, outlook: Outlook) -> Summary:
        table = outlook.table
        y = self._data.y
        quantiles = outlook.forecast.printed(table[list(_QUANTILES)], list(_QUANTILES.values()))
        percent = table[list(ODDS)].map("{:.1%}".format, na_action="ignore")
        facts = {"Last value": y.iloc[-1], "Sample": f"{label(y.index[0])} to {label(y.index[-1])}"}
        crash, with_lead, without = percent.iloc[-1].fillna("unknown")
        odds = (
            f"A crash is a fall by {outlook.fall} from the last value, at any time up to each "
            f"date. Within {len(table)} steps its odds are {crash}: {with_lead} in the models "
            f"with a lead, and {without} in those without."
        )
        warnings = [f"Warning: {text}" for text in [*self.warnings, *outlook.warnings]]
        evidence, *others = self._remarks()
        notes = [odds, evidence, remarks.on_the_present(self.fit), *others, *warnings]
        return Summary(f"Forecast of {self._name}", facts, [quantiles.assign(**percent)], notes)

    @property
    def _title(self) -> str:
        return "Candidates, and their weights in the forecast"

    def _facts(self) -> dict[str, str]:
        return {"Logarithms": "yes" if self._data.log else "no"}

    def _tables(self) -> list[pd.DataFrame]:
        table = self.table[["llf", "weight", "status"]]
        llf = table["llf"].map("{:.2f}".format, na_action="ignore")
        return [table.assign(llf=llf, weight=table["weight"].map("{:.3f}".format))]

    def _remarks(self) -> Iterator[str]:
        yield remarks.on_the_evidence(self.lead_evidence, self.best.model)
        yield from remarks.on_the_models(self.fit, self.best.fit)

    def _tabulate(self) -> pd.DataFrame:
        rows = {}
        for member, weight in zip(
            self.fit.members, special.softmax(self.fit.log_weights), strict=True
        ):
            model = member.estimate.model
            status = Status(int(member.estimate.status)).name
            if not member.is_sound:
                status = f"dropped: {'NOT_FINITE' if member.estimate.converged else status}"
            rows[member.candidate.name] = (
                model.r,
                model.s,
                member.candidate.diff,
                member.llf,
                weight,
                status,
            )
        table = pd.DataFrame.from_dict(
            rows, "index", columns=["r", "s", "diff", "llf", "weight", "status"]
        )
        return table.rename_axis("candidate").sort_values("weight", ascending=False, kind="stable")
