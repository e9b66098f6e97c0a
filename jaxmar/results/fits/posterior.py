"""Draws from a posterior on the pandas door."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxmar._utils.eager import Eager
from jaxmar.batch import map_items
from jaxmar.data.soundness import warnings_about
from jaxmar.fitting.forecasts import predict
from jaxmar.fitting.posterior import Draws
from jaxmar.forecasting.base import DRAWS, Options
from jaxmar.inference.bootstrap import rows_of
from jaxmar.results.common import check_alpha
from jaxmar.results.fits.prediction import forecast_results, predict_given
from jaxmar.results.forecasts.given import Given
from jaxmar.results.inference.predictive import PredictiveCheck, Statistics, predictive_check
from jaxmar.results.notices import warn
from jaxmar.results.stored import Storable
from jaxmar.results.summary import Printable, Summary, rounded

POOR_EVIDENCE, _POOR_R_HAT, _POOR_SIZE, _MINOR_MODE = 0.1, 1.01, 400, 0.01

_with_params = Eager(
    lambda model, rows: jax.vmap(model.with_params)(rows), "the models", brief=True
)


class Posterior(Printable, Storable, presents=Draws):
    """What `jaxmar.bayes.fit_mar` and its like return."""

    def __init__(self, draws: Draws) -> None:
        super().__init__(draws)
        self._data = draws.data
        self._checks = draws.checks
        self._facts = draws.facts
        self._prior_params = draws.prior_params
        self.models: Any = draws.models
        """The drawn models of the detrended series, stacked along a first axis."""
        self.modes = draws.modes
        """A row for each mode, with its mass, the diagnostics of its chains, and its medians."""
        self.log_marginal_likelihood = draws.facts["log_marginal"]
        """The log of the likelihood's mean under the prior, by importance sampling."""
        self.log_marginal_likelihood_error = draws.facts["error"]
        """The numerical standard error of `log_marginal_likelihood`."""
        self.warnings = [*warnings_about(draws.data), *self._doubts()]
        """The reasons to doubt these draws."""

    @property
    def samples(self) -> dict[str, Any]:
        """The first axis is the draw. The coefficients of regressors are called "exog"."""
        return self.models.parameter_groups()

    @property
    def n_noncausal(self) -> pd.DataFrame:
        """For a VAR, the probability of each number of noncausal roots, its error and its prior."""
        if "roots" not in self._facts:
            raise ValueError(
                "The orders of this model fix its noncausal roots. To compare orders, use "
                "jaxmar.bayes.select_mar."
            )
        table = pd.DataFrame(self._facts["roots"].T, columns=["probability", "probability_error"])
        return table.assign(prior=self._facts.get("prior", np.nan)).rename_axis("noncausal roots")

    def to_frame(self) -> pd.DataFrame:
        """A row for each draw and a column for each parameter."""
        return pd.DataFrame(self.models.params, columns=self._checks.index).rename_axis("draw")

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The mean, standard deviation, median and central interval of each parameter.

        `r_hat` is the worst of the modes, and `ess` the effective number of draws.

        Args:
            alpha: The posterior probability outside each interval.
        """
        return described(self.to_frame(), self._checks, alpha)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The `summary_frame`, the modes, the marginal likelihood and any warnings.

        Args:
            alpha: The posterior probability outside each interval.
        """
        modes = with_whole_sizes(self.modes.iloc[:, :7]).astype({"divergences": int})
        tables = [
            with_whole_sizes(self.summary_frame(alpha)),
            modes.rename_axis("mode"),
            *([self.n_noncausal] if "roots" in self._facts else []),
        ]
        facts: dict[str, Any] = {
            "Series": self._data.name,
            "Draws": len(self.models.params),
            "Divergences": int(self.modes["divergences"].sum()),
            "Log marginal lik.": self.log_marginal_likelihood,
            "Its numerical error": self.log_marginal_likelihood_error,
        }
        facts = {name: value for name, value in facts.items() if pd.notna(value)}
        return Summary(self._title, facts, tables, [f"Warning: {text}" for text in self.warnings])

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
        """The posterior predictive law in the user's units, from up to 200 of the models.

        Args:
            steps: The horizon.
            exog: The regressors of at least the next `steps` dates. After its last row they are
                assumed to be at their sample mean.
            draws: The number of simulated paths.
            seed: The seed of the random numbers.
            given: Future values to take as true, by step or date, as in a fit's `get_forecast`.
            options: `stationary`, `sampler`, `bandwidth` and `backward`, as in `jaxmar.forecast`.
        """
        request = (steps, exog, draws, seed, Options.checked(**options))
        predictor = partial(predict, model=self.models)
        prediction, doubts = predict_given(given, self._data, predictor, *request)
        result = forecast_results(prediction, self.models, self._data)
        result.warnings += doubts
        warn(result.warnings)
        return result

    def forecast(self, steps: int = 1, **options: Any) -> Any:
        """The medians of `get_forecast`, on the future dates.

        Args:
            steps: The horizon.
            options: The keywords of `get_forecast`, such as `exog`, `draws` and `seed`.
        """
        return self.get_forecast(steps, **options).median()

    def to_arviz(self) -> Any:
        """The draws and the pointwise log-likelihoods, for ArviZ."""

        def by_chain(values: np.ndarray) -> np.ndarray:
            return values.reshape(
                self._facts["chains"], len(values) // self._facts["chains"], *values.shape[1:]
            )

        pointwise = map_items(
            lambda data, model: model.log_likelihood_terms(*data),
            self.models,
            (self._data.values, self._data.regressors),
        )
        return arviz_from(
            posterior={name: by_chain(x) for name, x in self.samples.items() if x.size},
            log_likelihood={"y": by_chain(pointwise[:, ~np.isnan(pointwise).all(axis=0)])},
        )

    def predictive_check(
        self,
        statistics: Statistics | None = None,
        *,
        prior: bool = False,
        replications: int = 500,
        seed: int = 0,
    ) -> PredictiveCheck:
        """Statistics of the series that was modelled, beside those of simulated ones.

        Args:
            statistics: Functions of one series, by name. They get a NumPy array with NaN in any
                gaps. The defaults measure size, tails, direction of time and persistence.
            prior: Whether the models come from the prior, and not from the posterior.
            replications: The number of simulated series.
            seed: The seed of the random numbers.
        """
        models = self._prior_models() if prior else self.models
        title = f"{'Prior' if prior else 'Posterior'} predictive check of {self._data.name}"
        return predictive_check(title, self._data, models, statistics, replications, seed)

    def _prior_models(self) -> Any:
        if self._prior_params is None or np.isnan(self._prior_params).all(axis=0).any():
            raise ValueError(
                "There are no draws from the prior: it is improper, or is a panel's, or the file "
                "is of an earlier release. Fit this series by itself, with proper priors."
            )
        return _with_params(rows_of(self.models, np.array(0)), self._prior_params)

    @property
    def _title(self) -> str:
        return f"Posterior of a {self.models.title} with {self.models.noise.family_name} errors"

    def _doubts(self) -> Iterator[str]:
        major = self.modes["r_hat"][self.modes["mass"] > _MINOR_MODE]
        divergences, error = self.modes["divergences"].sum(), self.log_marginal_likelihood_error
        yield from about_the_chains(major, self._checks["ess"].min())
        if divergences:
            yield f"{divergences:.0f} steps diverged. Raise target_accept, or use smoother priors."
        if error > POOR_EVIDENCE:
            yield f"The modes' masses are rough: the marginal likelihood's error is {error:.2f}."


def about_the_chains(r_hats: pd.Series, size: float) -> Iterator[str]:
    """An R-hat that could not be had is NaN."""
    if r_hats.isna().any():
        yield (
            "The chains, or their stays in a mode, are too short to tell whether they agree. Use "
            "more draws."
        )
    if (worst := r_hats.max()) > _POOR_R_HAT:
        yield f"R-hat reaches {worst:.3f}, so the chains disagree. Use more draws and warmup."
    if size < _POOR_SIZE and r_hats.notna().any():
        yield f"The draws are worth only {size:.0f} independent ones. Use more draws."


def described(draws: pd.DataFrame, checks: pd.DataFrame, alpha: float) -> pd.DataFrame:
    levels = [0.5, check_alpha(alpha) / 2, 1 - alpha / 2]
    ends = draws.quantile(levels).T.set_axis(["median", "lower", "upper"], axis=1)
    return pd.DataFrame({"mean": draws.mean(), "sd": draws.std()}).join([ends, checks])


def with_whole_sizes(table: pd.DataFrame) -> pd.DataFrame:
    """Figures of the draws keep the digits that their effective number can vouch for."""
    if "sd" in table:
        errors = (table["sd"] / np.sqrt(table["ess"])).to_numpy()
        columns = table.columns.intersection(["mean", "sd", "median", "lower", "upper"])
        table = table.assign(**{name: rounded(table[name], errors) for name in columns})
    return table.assign(ess=table["ess"].map("{:.0f}".format, na_action="ignore"))


def arviz_from(**groups: dict[str, Any]) -> Any:
    import arviz

    arrays: Any = {name: jax.tree.map(np.asarray, own) for name, own in groups.items() if own}
    is_old = arviz.__version__.startswith("0.")
    return arviz.from_dict(**arrays) if is_old else arviz.from_dict(arrays)
