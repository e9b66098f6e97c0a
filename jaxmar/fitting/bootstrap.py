"""Fits to series that are simulated from a fit."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
import pandas as pd

from jaxmar._utils.arrays import as_count
from jaxmar._utils.devices import is_accelerated
from jaxmar._utils.eager import Eager
from jaxmar.batch import map_in_threads, map_items
from jaxmar.data.chain import Baseline
from jaxmar.data.dataset import Dataset
from jaxmar.data.trend import Trend
from jaxmar.estimation import Estimate
from jaxmar.estimation.specification import Sample, Specification, solve_framed
from jaxmar.fitting.keys import key_from_seed
from jaxmar.fitting.selection import Choice
from jaxmar.fitting.single import ModelFit, framed
from jaxmar.forecasting import Forecaster
from jaxmar.inference.bootstrap import MODELS_IN_A_FORECAST, Fitted, bootstrap, rows_of
from jaxmar.inference.confidence_set import BACKCAST, backcast_samples, refitted_intervals
from jaxmar.models import Model

Tree = TypeVar("Tree")

_FEW_REFITS = 5000
"""Up to so many are not worth compiling a batch for."""


class Replications(NamedTuple):
    estimates: Estimate
    """Stacked along a first axis."""
    baseline_errors: list[Baseline]
    """For the first replications, by how much their season and trend missed."""

    def for_forecasts(self) -> tuple[Model, list[Baseline]]:
        """The models of those that converged, each with its error."""
        used = np.flatnonzero(self.estimates.converged[: len(self.baseline_errors)])
        return rows_of(self.estimates.model, used), [self.baseline_errors[k] for k in used.tolist()]


def on_simulated_series(
    statistics: Callable[[np.ndarray], Tree], fit: ModelFit, count: int, kind: str, seed: int
) -> tuple[Tree, list[Baseline]]:
    """`statistics` maps a batch of model's series, with the data's gaps, to a row for each."""
    errors: list[Baseline] = []

    def through_the_chain(cycles: np.ndarray) -> np.ndarray:
        wanted = MODELS_IN_A_FORECAST - len(errors)
        left, own = fit.data.chain.refitted_on(cycles, fit.estimator.has_constant, wanted)
        errors.extend(own)
        return left

    imitated = Fitted(fit.model, fit.errors, fit.data.regressors, through_the_chain)
    return bootstrap(statistics, imitated, count, kind, key_from_seed(seed)), errors


def replicate(fit: ModelFit, replications: int, kind: str, seed: int) -> Replications:
    """The whole fit again, season and trend included."""
    count = as_count(replications, "replications", 2)
    estimator = fit.estimator.for_bootstrap(fit.model)
    specification = estimator.specify(fit.data)
    regressors = fit.data.regressors

    def refit(y: np.ndarray) -> Estimate:
        return estimator.search(framed(y, regressors, specification), specification, repeated=True)

    def one_by_one(series: np.ndarray) -> Estimate:
        """By the program of one fit, which is slower than a batch's but compiles far sooner."""
        return _stacked(map_in_threads(refit, list(series), "series"))

    def in_a_batch(series: np.ndarray) -> Estimate:
        samples = [framed(y, regressors, specification, len(y)) for y in series]
        return map_items(_solve_one, _stacked(samples), specification)

    is_few = count <= _FEW_REFITS and not is_accelerated()
    return Replications(
        *on_simulated_series(one_by_one if is_few else in_a_batch, fit, count, kind, seed)
    )


def winners(choice: Choice, replications: int, kind: str, seed: int) -> np.ndarray:
    """The candidate that wins on each series simulated from the best; -1 if none can be fitted."""
    data = choice.data
    exog = pd.DataFrame(data.regressors, data.index, data.exog.columns)

    def winner(y: np.ndarray) -> int:
        plain = Dataset.checked(data.like_y(y), exog, None, log=False, diff=0)
        best = choice.estimator.ranking(plain, None, repeated=True).iloc[0]
        return -1 if pd.isna(best["llf"]) else best["candidate"]

    def of_each(series: np.ndarray) -> np.ndarray:
        return np.array(map_in_threads(winner, list(series), "series"))

    return on_simulated_series(of_each, choice.best, replications, kind, seed)[0]


def intervals_of_backcasts(
    fit: ModelFit, steps: int, level: float, count: int, stationary: str, seed: int
) -> np.ndarray:
    """Prediction intervals from fits to series that end as the sample does, if they converge."""
    data = fit.data
    is_plain = not (data.exog.shape[1] or data.log or data.diff or data.season or data.has_gaps)
    if not is_plain or not isinstance(data.trend, Trend) or fit.model.has_changing_scale:
        raise ValueError(
            "A fit with regressors, log, diff, seasons, gaps, volatility or a Hodrick-Prescott "
            "trend has no confidence set. Use get_forecast(bootstrap=True)."
        )
    key = key_from_seed(seed)
    options = Forecaster.of(fit.model, BACKCAST).shared()[1]
    samples = _backcast_samples(fit.model, data.values, key, count=count, options=options)
    specification = fit.estimator.for_bootstrap(fit.model).specify(data)
    problem = (specification, data.regressors, data.trend.extrapolation(len(data.y), steps))
    intervals = refitted_intervals(samples, problem, level, key, stationary)
    return (
        intervals + data.trend.values(steps, len(data.y))[None, :, None]
        if len(intervals)
        else intervals
    )


def _stacked(trees: list[Tree]) -> Tree:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def _solve_one(specification: Specification, sample: Sample) -> Estimate:
    return solve_framed(sample, specification)


_backcast_samples = Eager(backcast_samples, "the backcasts", "count", "options")
