"""Bootstraps, forecasts and backtests of a fit."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxmar._utils.arrays import Values, as_count, as_flag
from jaxmar.data.chain import Baseline
from jaxmar.data.dataset import Dataset, Labelled
from jaxmar.fitting.backtest.benchmarks import causal_benchmarks
from jaxmar.fitting.base import Estimator, Fit
from jaxmar.fitting.bootstrap import intervals_of_backcasts, replicate
from jaxmar.fitting.forecasts import Prediction, predict
from jaxmar.fitting.scenarios import what_if
from jaxmar.fitting.single import ModelEstimator
from jaxmar.forecasting.base import DRAWS, Options, check_size
from jaxmar.inference.confidence_set import widening
from jaxmar.models import Model
from jaxmar.results import doubts
from jaxmar.results.common import check_alpha
from jaxmar.results.fits.base import Results
from jaxmar.results.forecasts.backtest import BacktestResults, backtest_results
from jaxmar.results.forecasts.given import Given, as_given, doubts_about
from jaxmar.results.forecasts.multivariate import VARForecastResults
from jaxmar.results.forecasts.univariate import ForecastResults
from jaxmar.results.inference.bootstrap import BootstrapResults, replications_of
from jaxmar.results.notices import warn


class ModelResults(Results, presents=ModelEstimator):
    """Those of any model. A subclass adds what is particular to one."""

    def bootstrap(
        self, replications: int = 999, kind: str = "parametric", *, seed: int = 0
    ) -> BootstrapResults:
        """Repeat the whole fit, seasons and trend included, on series simulated from it.

        Args:
            replications: The number of simulated series.
            kind: Where their errors come from: the fitted law ("parametric") or the residuals
                ("residual").
            seed: The seed of the random numbers.
        """
        return BootstrapResults(
            self.params, self.fit.names, replicate(self.fit, replications, kind, seed), kind
        )

    def forecast(self, steps: int = 1, **options: Any) -> Labelled:
        """The medians of `get_forecast`, on the future dates.

        Args:
            steps: The horizon.
            options: The keywords of `get_forecast`, such as `exog`, `draws` and `seed`.
        """
        return self.get_forecast(steps, **options).median()

    def backcast(self, steps: int = 1, **options: Any) -> Labelled:
        """The medians of the values before the sample, the earliest first.

        Args:
            steps: How many dates to go back.
            options: The keywords of `get_forecast`. `exog` holds the regressors before the sample.
        """
        return self.get_forecast(steps, backward=True, **options).median().iloc[::-1]

    def get_forecast(
        self,
        steps: int = 1,
        *,
        exog: Values = None,
        draws: int = DRAWS,
        seed: int = 0,
        bootstrap: BootstrapResults | bool = False,
        given: Given = None,
        **options: Any,
    ) -> Any:
        """The predictive law of the next values, in the user's units.

        Args:
            steps: The horizon.
            exog: The regressors of at least the next `steps` dates. After its last row they are
                assumed to be at their sample mean, with a warning if the leads would notice.
            draws: The number of simulated paths.
            seed: The seed of the random numbers.
            bootstrap: True, or the result of `.bootstrap()`, adds the uncertainty of the parameters
                and the trend. True runs 100 replications.
            given: Future values to take as true, by step or date, such as `{3: 80.0}`. For a VAR
                each is a value for every series, or some by name: `{3: {"Brent": 80.0}}`.
            options: `stationary`, `sampler`, `bandwidth` and `backward`, as in `jaxmar.forecast`.
        """
        if bootstrap is True:
            bootstrap = self.bootstrap(100, seed=seed)
        models = self.model
        errors: list[Baseline] = []
        if bootstrap is not False:
            models, errors = replications_of(bootstrap, self.params).for_forecasts()
        request = (steps, exog, draws, seed, Options.checked(**options))
        predictor = partial(predict, model=models, baseline_errors=errors)
        prediction, doubts_if_given = predict_given(given, self._data, predictor, *request)
        result = forecast_results(prediction, self.model, self._data)
        result.warnings += doubts_if_given
        result.warnings += self._forecast_doubts(prediction)
        warn(result.warnings)
        return result

    def prediction_confidence_set(
        self,
        steps: int = 1,
        alpha: float = 0.2,
        confidence: float = 0.8,
        *,
        replications: int = 100,
        stationary: str = "auto",
        seed: int = 0,
    ) -> pd.DataFrame:
        """A set that holds the true 1 - alpha prediction interval with this `confidence`.

        The model is fitted again to series that are backcast from the end of the sample. The set is
        the estimated interval, widened by `factor` (Gourieroux and Jasiak 2024, section 5.3). The
        fit must have no regressors, `log`, `diff`, seasons, gaps, `volatility` or Hodrick-Prescott
        trend.

        Args:
            steps: The horizon.
            alpha: The probability outside the prediction interval.
            confidence: The probability that the set holds the true interval.
            replications: The number of backcast series, at least 10.
            stationary: How to get the stationary density, as in `jaxmar.forecast`. "kernel" is the
                paper's.
            seed: The seed of the random numbers.
        """
        count = as_count(replications, "replications", 10)
        level = 1 - check_alpha(alpha)
        check_alpha(confidence, "confidence")
        refitted = intervals_of_backcasts(
            self.fit, as_count(steps, "steps", 1), level, count, stationary, seed
        )
        if (failed := count - sum(np.isfinite(each).all() for each in refitted)) > count / 2:
            raise ValueError(f"{failed} of the {count} refits failed. Try a simpler model.")
        if failed:
            warn([f"{failed} of the {count} refits failed, and are left out."])
        forecast = self.get_forecast(steps, seed=seed, stationary=stationary)
        interval = forecast.law.interval(level)
        return _set_table(
            interval, widening(interval, refitted, confidence), forecast.index, self._data.y
        )

    def backtest(
        self, steps: int = 1, *, benchmarks: bool = False, **options: Any
    ) -> BacktestResults:
        """Refit and forecast from each origin, beside the causal model of the same order.

        Any regressors are taken as known in advance, at their recorded values.

        Args:
            steps: The horizon.
            benchmarks: For one series, whether to score two more models, both in differences: a
                random walk, and an AR(2) with a changing scale.
            options: `first`, the number of observations before the first origin (by default half,
                or the `window`); `window`, to use only that many observations at each origin;
                `stride`, the gap between origins; `size` (0.25) and `relative`, which define a
                crash as in `crash_probability`; `exog`, the regressors after the sample, which
                leads anticipate at the last origins; `draws`; and `seed`. `refit_every` is the
                number of dates for which a fit is kept, while the data are brought up to each
                origin. `warm_start=True` starts a fit from the one before, and searches globally
                only at every twelfth. `rivals` maps names to your own functions `(past, steps)`,
                which return simulated paths of shape (draws, steps) in the units of y.
        """
        contenders: dict[str, Estimator[Fit]] = {**self.fit.estimator.contenders()}
        if as_flag(benchmarks, "benchmarks"):
            if self._data.y.ndim == 2:
                raise ValueError(
                    f"A {self.model.title} has no benchmarks. Leave that argument out."
                )
            contenders |= causal_benchmarks(self._data.log)
        return backtest_results(self._data, self.model, contenders, steps, **options)

    def _forecast_doubts(self, prediction: Prediction) -> Iterator[str]:
        if doubts.is_earlier_gcov(self.fit):
            sizes = np.abs(self._data.values - np.median(self._data.values, axis=0))
            if (sizes[-1] >= np.quantile(sizes, 0.95, axis=0)).any():
                yield doubts.EARLIER_GCOV


def predict_given(
    given: Given,
    data: Dataset,
    predictor: Callable[..., Prediction],
    steps: int,
    exog: Values,
    draws: int,
    seed: int,
    options: Options,
) -> tuple[Prediction, list[str]]:
    """With the warnings about any given values. `predictor` is `predict` with its model bound."""

    def of(data: Dataset, steps: int, exog: Values, draws: int, seed: int) -> Prediction:
        return predictor(data, steps=steps, exog=exog, draws=draws, seed=seed, options=options)

    if (path := as_given(given, data, steps, options.backward)) is None:
        return of(data, steps, exog, draws, seed), []
    steps, draws = check_size(steps, draws)
    beyond = None
    if exog is not None or data.exog.shape[1]:
        beyond = data.exog_beyond(exog, steps, options.backward)

    def after(start: np.ndarray, steps: int, draws: int, seed: int) -> Prediction:
        own, rest = (None, None) if beyond is None else np.split(beyond, [len(start)])
        longer = data.extended(start, own) if len(start) else data
        return of(longer, steps, rest, draws, seed)

    found = what_if(after, path, draws, seed, appends=not options.backward)
    if beyond is not None:
        options = options._replace(exog=data.regressors_with(beyond, options.backward))
    return Prediction(found.law, None, options), list(doubts_about(found))


def forecast_results(
    prediction: Prediction, model: Model, data: Dataset
) -> ForecastResults | VARForecastResults:
    law, joint, options = prediction
    result: ForecastResults | VARForecastResults
    if data.y.ndim == 2:
        result = VARForecastResults(law, data.y, joint, options.backward)
    else:
        result = ForecastResults(law, data.y.rename(data.name), joint, options.backward)
    if options.exog is not None:
        subject = f"This {'back' if options.backward else 'fore'}cast needs"
        result.warnings += doubts.about_the_regressors(
            model, data, options.exog, len(result.index), subject, options.backward
        )
    return result


def _set_table(
    interval: np.ndarray, factor: np.ndarray, index: pd.Index, y: Labelled
) -> pd.DataFrame:
    lower, upper = interval[:, 0], interval[:, 1]
    more = (factor - 1) * (upper - lower) / 2
    columns = {"lower": lower, "upper": upper, "set_lower": lower - more, "set_upper": upper + more}
    columns["factor"] = factor
    if y.ndim == 1:
        return pd.DataFrame(columns, index)
    parts = {
        name: pd.DataFrame({k: x[:, i] for k, x in columns.items()}, index)
        for i, name in enumerate(y)
    }
    return pd.concat(parts, axis=1)
