"""Posterior probabilities of the orders of a MAR."""

from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array
from scipy import special

from jaxmar._utils.arrays import as_key
from jaxmar.bayes.evidence import Evidence
from jaxmar.bayes.posteriors import Plan, generator_from, models_at
from jaxmar.data.dataset import Dataset
from jaxmar.data.trend import Detrend
from jaxmar.fitting.estimators.scalar import MAREstimator
from jaxmar.fitting.forecasts import Prediction, predict
from jaxmar.forecasting.base import DRAWS, Options
from jaxmar.forecasting.pooling import pool
from jaxmar.inference.bootstrap import MODELS_IN_A_FORECAST
from jaxmar.models import Model, Volatility
from jaxmar.models.base import replaced
from jaxmar.results.fits.posterior import POOR_EVIDENCE
from jaxmar.results.fits.prediction import forecast_results, predict_given
from jaxmar.results.forecasts.given import Given
from jaxmar.results.notices import warn
from jaxmar.results.selection.base import Selection

_LEFT_OUT = 0.005


def select_mar(
    y: Any,
    max_order: int = 4,
    noise: Any = "t",
    const: bool = True,
    detrend: Detrend = None,
    exog: Any = None,
    *,
    key: Array,
    priors: Any = None,
    fixed: Any = None,
    missing: str = "raise",
    log: bool = False,
    diff: int = 0,
    seasonal: int | bool | None = None,
    volatility: str | Volatility | None = None,
) -> "OrderProbabilities":
    """The probability of every (r, s) with r + s <= max_order, which start equally likely.

    All are judged on the same dates, as in `jaxmar.select_mar`.

    Args:
        y: One series, as a pandas Series, an array or a list, oldest value first.
        max_order: The highest total order, r + s.
        noise: The family of the errors: "t", "cauchy", "skew_t", "laplace", "normal", "stable", or
            a jaxmar or numpyro distribution of the family to fit.
        const: Whether to estimate a constant. If not, it is zero.
        detrend: The degree of a polynomial in time, fitted by least squares, or a
            `HodrickPrescott`. By default no trend is removed.
        exog: Regressors, with a row for each date of `y`.
        key: A JAX random key.
        priors: numpyro distributions by name, in place of the defaults, as in
            `jaxmar.bayes.fit_mar`.
        fixed: Values at which to hold any parameters but phi and psi.
        missing: Missing values at the ends are trimmed. Inside they are refused ("raise"), unless
            this is "skip", by which errors that touch a gap do not count, "drop" or "interpolate".
        log: Whether to model the logarithm. Forecasts are in the units of the data.
        diff: 1 to model the differences, which forecasts add up again.
        seasonal: The number of seasons whose means are removed, or True to read it off the dates.
        volatility: "gas", "leverage" or a `Volatility`, for a scale that changes.
    """
    data = Dataset.of(y, exog, detrend, missing, log=log, diff=diff, seasonal=seasonal)
    estimator = MAREstimator(noise=noise, const=const, volatility=volatility, fixed=fixed)
    rows, models = {}, {}
    for number, each in enumerate(estimator.up_to(max_order)):
        generator = generator_from(jax.random.fold_in(as_key(key), number))
        target, optima = Plan.of(each.specify(data, max_order), data, priors).modes(data)
        evidence = Evidence.of(target, optima, generator)
        rows[each.title] = (each.r, each.s, evidence.log_marginal, evidence.error)
        points = generator.choice(evidence.points, MODELS_IN_A_FORECAST, p=evidence.weights)
        drawn = models_at(target.prior, evidence.embed(points))
        own = {"phi": drawn.phi[:, : each.r], "psi": drawn.psi[:, : each.s]}
        models[each.title] = replaced(drawn, own)
    table = pd.DataFrame(
        list(rows.values()), pd.Index(rows, name="model"), ["r", "s", "log_marginal", "error"]
    )
    return OrderProbabilities(table.sort_values("log_marginal", ascending=False), data, models)


class OrderProbabilities(Selection):
    """What `jaxmar.bayes.select_mar` returns. The errors are numerical standard errors."""

    def __init__(self, table: pd.DataFrame, data: Dataset, models: dict[str, Model]) -> None:
        self._data = data
        self._models = models
        self._shares = special.softmax(table["log_marginal"].to_numpy())
        self._errors = table["error"].to_numpy()
        counts = pd.RangeIndex(table["s"].max() + 1, name="noncausal roots")
        self.n_noncausal = pd.DataFrame(
            self._of_groups(np.equal.outer(counts.to_numpy(), table["s"].to_numpy())), counts
        )
        """The probability of each number of leads."""
        unsure, doubts = table.index[(self._errors > POOR_EVIDENCE) & (self._shares > 1e-3)], []
        if len(unsure):
            doubts.append(
                f"The marginal likelihoods of {', '.join(unsure)} are rough: see their errors."
            )
        table = table.assign(**self._of_groups(np.eye(len(table), dtype=bool)))
        super().__init__(data.name, table, doubts)

    def get_forecast(
        self,
        steps: int = 1,
        *,
        exog: Any = None,
        draws: int = DRAWS,
        seed: int = 0,
        given: Given = None,
        **options: Any,
    ) -> Any:
        """The posterior predictive law, averaged over the orders by their probabilities.

        The least likely orders are left out, as long as together they have under 0.5%.

        Args:
            steps: The horizon.
            exog: The regressors of at least the next `steps` dates.
            draws: The number of simulated paths.
            seed: The seed of the random numbers.
            given: Future values to take as true, by step or date, as in a fit's `get_forecast`.
            options: `stationary`, `sampler`, `bandwidth` and `backward`, as in `jaxmar.forecast`.
        """
        shares = self.table["probability"]
        shares = shares[shares[::-1].cumsum()[::-1] >= _LEFT_OUT]

        def averaged(data: Dataset, draws: int, **request: Any) -> Prediction:
            each = [predict(data, self._models[k], draws=draws, **request) for k in shares.index]
            law = pool([own.law for own in each], shares.to_numpy(), draws=draws)
            return each[0]._replace(law=law)

        request = (steps, exog, draws, seed, Options.checked(**options))
        prediction, doubts = predict_given(given, self._data, averaged, *request)
        result = forecast_results(prediction, self._models[shares.index[0]], self._data)
        result.warnings += doubts
        warn(result.warnings)
        return result

    def forecast(self, steps: int = 1, **options: Any) -> pd.Series:
        """The medians of `get_forecast`, on the future dates.

        Args:
            steps: The horizon.
            options: The keywords of `get_forecast`.
        """
        return self.get_forecast(steps, **options).median()

    @property
    def _title(self) -> str:
        return "Posterior probabilities of MAR orders"

    def _tables(self) -> list[pd.DataFrame]:
        return [self.table.drop(columns=["r", "s"]), self.n_noncausal]

    def _of_groups(self, members: np.ndarray) -> dict[str, np.ndarray]:
        totals = members @ self._shares
        slopes = self._shares * (members - totals[:, None])
        return {"probability": totals, "probability_error": np.sqrt(slopes**2 @ self._errors**2)}
