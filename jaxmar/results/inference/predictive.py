"""Statistics of the data beside those of series that drawn models simulate."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxmar._utils.arrays import as_count
from jaxmar.batch import map_items
from jaxmar.data.dataset import Dataset
from jaxmar.fitting.keys import key_from_seed
from jaxmar.inference.bootstrap import rows_of
from jaxmar.models import Model
from jaxmar.results.summary import Printable, Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Statistics = Mapping[str, Callable[[np.ndarray], float]]
_SURPRISING = 0.01


def _rank_autocorrelation(values: np.ndarray) -> float:
    pairs = pd.DataFrame({"earlier": values[:-1], "later": values[1:]}).dropna().rank()
    return float(np.corrcoef(pairs.to_numpy().T)[0, 1])


def _suddenness(values: np.ndarray) -> float:
    """Positive if large moves lead away from the centre, and negative if they lead back to it."""
    distances = np.abs(values - np.nanmedian(values))
    changes = np.diff(distances)
    return float(np.nansum(changes * np.abs(changes)) / np.nansum(changes**2))


def _largest_move(values: np.ndarray) -> float:
    sizes = np.abs(np.diff(values))
    return float(np.nanmax(sizes) / np.nanmean(sizes))


STATISTICS: Statistics = {
    "typical move": lambda values: np.nanmedian(np.abs(np.diff(values))),
    "largest move over mean": _largest_move,
    "jumps less crashes": _suddenness,
    "autocorrelation": _rank_autocorrelation,
    "autocorrelation of sizes": lambda values: _rank_autocorrelation(np.abs(np.diff(values))),
}
"""None needs a moment, which heavy tails may lack."""


class PredictiveCheck(Printable):
    """What `Posterior.predictive_check` returns."""

    def __init__(self, title: str, observed: pd.Series, simulated: pd.DataFrame) -> None:
        self._title = title
        self.simulated = simulated
        """A row for each simulated series, and a column for each statistic."""
        ends = simulated.quantile([0.025, 0.5, 0.975]).set_axis(["lower", "median", "upper"]).T
        rarer = np.minimum((simulated <= observed).sum(), (simulated >= observed).sum())
        pvalues = np.minimum(2 * (rarer + 1) / (simulated.count() + 1), 1).where(observed.notna())
        self.table = observed.to_frame("observed").join(ends).assign(pvalue=pvalues)
        """Each observed statistic, its central 95% in the simulations, and a two-sided p-value."""

    def summary(self) -> Summary:
        """The table, and which statistics the model does not reproduce."""
        missed = self.table.index[self.table["pvalue"] < _SURPRISING]
        notes = [f"The model does not reproduce: {', '.join(missed)}."] if len(missed) else []
        return Summary(self._title, {"Simulated series": len(self.simulated)}, [self.table], notes)

    def plot(self) -> "Figure":
        """A histogram of each statistic in the simulations, with a line at that of the data."""
        from jaxmar.results.plots.posterior import plot_check

        return plot_check(self._title, self.table["observed"], self.simulated)


def predictive_check(
    title: str, data: Dataset, models: Model, statistics: Statistics | None, count: int, seed: int
) -> PredictiveCheck:
    """From `count` of a stack of models. The simulated series get the gaps that the data have."""
    statistics = STATISTICS if statistics is None else statistics
    if not isinstance(statistics, Mapping) or not all(map(callable, statistics.values())):
        raise ValueError("statistics must map names to functions, as {'highest': numpy.max} does.")
    numbers = np.arange(as_count(count, "replications", 20))
    items = (rows_of(models, numbers * len(models.params) // count), numbers.astype(np.uint32))
    exog = data.regressors if data.exog.shape[1] else None
    paths = map_items(partial(_simulate, nobs=len(data.index)), items, (key_from_seed(seed), exog))

    def measure(values: np.ndarray) -> dict[str, float]:
        values = np.where(np.isnan(data.values), np.nan, values)
        if values.ndim == 1:
            return {name: float(function(values)) for name, function in statistics.items()}
        return {
            f"{name} of {series}": float(function(column))
            for series, column in zip(data.names, values.T, strict=True)
            for name, function in statistics.items()
        }

    is_finite = np.isfinite(paths).reshape(count, -1).all(axis=1)
    with np.errstate(all="ignore"):
        simulated = pd.DataFrame([measure(path) for path in paths[is_finite]])
        return PredictiveCheck(title, pd.Series(measure(data.values)), simulated)


def _simulate(shared: tuple[Array, Any], item: tuple[Model, Array], nobs: int) -> Array:
    (key, exog), (model, number) = shared, item
    return model.simulate(jax.random.fold_in(key, number), nobs, exog=exog)
