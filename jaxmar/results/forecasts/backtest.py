"""Forecasts from past origins, scored against what happened."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxmar._utils.arrays import as_count
from jaxmar._utils.eager import eager
from jaxmar.batch import map_in_threads
from jaxmar.data.dataset import Dataset
from jaxmar.estimation import Status
from jaxmar.forecasting import Forecast
from jaxmar.inference.origins import Scores
from jaxmar.results.common import check_alpha, key_from_seed
from jaxmar.results.notices import warn

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_score = eager(Scores.of)


class Contender(NamedTuple):
    """A whole procedure, from data to a forecast."""

    forecast: Callable[[Dataset, jax.Array, int, int], tuple[Forecast, Status]]
    """Takes the data up to an origin, a key, the steps and the draws."""
    fewest_observations: int


def run_backtest(
    data: Dataset,
    contenders: Mapping[str, Contender],
    steps: int,
    *,
    first: int | None = None,
    window: int | None = None,
    stride: int = 1,
    draws: int = 2000,
    seed: int = 0,
) -> "BacktestResults":
    count, steps = len(data.y), as_count(steps, "steps", 1)
    fewest = max(each.fewest_observations for each in contenders.values())
    window = None if window is None else as_count(window, "window", fewest)
    first = as_count(
        (window or max(count // 2, fewest)) if first is None else first, "first", fewest
    )
    if first + steps > count:
        raise ValueError(
            f"The first origin needs {first} observations before it and {steps} after, but there "
            f"are {count} in all. Lower first, window or steps."
        )
    stops = np.arange(first, count, as_count(stride, "stride", 1))
    key, draws = key_from_seed(seed), as_count(draws, "draws", 2)
    later = np.concatenate([data.y.to_numpy(), np.full((steps, *data.y.shape[1:]), np.nan)])

    def score(contender: Contender, stop: int) -> tuple[Scores, np.ndarray, int]:
        # The contender gets a copy of the past alone, so it cannot look ahead.
        past = data.window(max(stop - (window or count), 0), stop)
        law, status = contender.forecast(past, jax.random.fold_in(key, stop), steps, draws)
        return _score(law, later[stop : stop + steps]), np.asarray(law.ess), status

    tables = []
    for name, contender in contenders.items():
        rows = map_in_threads(partial(score, contender), stops.tolist(), "origins")
        scores, ess, status = jax.tree.map(lambda *leaves: np.stack(leaves), *rows)
        tables.append(_tidy(name, scores, ess, status, data.y, stops))
    return BacktestResults(pd.concat(tables, ignore_index=True))


def _tidy(
    name: str, scores: Scores, ess: np.ndarray, status: np.ndarray, y: Any, stops: np.ndarray
) -> pd.DataFrame:
    if y.ndim == 2:
        parts = (Scores._make(x[..., k] for x in scores) for k in range(y.shape[1]))
        return pd.concat(
            _tidy(name, part, ess, status, y[column], stops).assign(series=column)
            for part, column in zip(parts, y, strict=True)
        )
    origin, step = np.nonzero(stops[:, None] + np.arange(scores.pit.shape[1]) < len(y))
    columns = {"model": name, "origin": y.index[stops[origin] - 1], "step": step + 1}
    columns["outcome"] = y.to_numpy()[stops[origin] + step]
    columns |= {field: values[origin, step] for field, values in scores._asdict().items()}
    names = [Status(code).name for code in status[origin]]
    return pd.DataFrame(columns | {"ess": ess[origin], "status": names})


class BacktestResults:
    """What `backtest` returns."""

    def __init__(self, table: pd.DataFrame) -> None:
        self.table = table
        """A row for each model, origin and step. `pit` is the predictive cdf at the outcome."""
        self._rivals = ["series", "model"] if "series" in table else ["model"]
        failed = (table["status"].map(Status.__getitem__) >= Status.NOT_CONVERGED) | table[
            "pit"
        ].isna()
        origins = table["origin"][failed].unique()
        self._compared = table[~table["origin"].isin(origins)]
        message = (
            f"A fit failed at {len(origins)} origins, which the summary leaves out for both models."
        )
        self.warnings = [message] if len(origins) else []
        warn(self.warnings)

    def summary(self, alpha: float = 0.1) -> pd.DataFrame:
        """Means for each step and model. A higher log score is better, and so is a lower CRPS.

        `coverage` is that of the central 1 - alpha interval.
        """
        covered = (self._compared["pit"] - 0.5).abs() <= (1 - check_alpha(alpha)) / 2
        groups = self._compared.assign(coverage=covered).groupby(
            ["step", *self._rivals], sort=False
        )
        means = groups[["log_score", "crps", "coverage"]].mean().assign(origins=groups.size())
        return means.sort_index(level="step", sort_remaining=False)

    def plot(self, step: int = 1) -> "Figure":
        """Histograms of the PIT, which are flat for a calibrated forecast."""
        from jaxmar.results.plots.forecast import plot_pit

        if (rows := self._compared[self._compared["step"] == step]).empty:
            raise ValueError(f"step must be from 1 to {self.table['step'].max()}, but is {step}.")
        groups = rows.groupby(self._rivals, sort=False)["pit"]
        return plot_pit({", ".join(map(str, names)): pit for names, pit in groups}, step)

    def __repr__(self) -> str:
        return "\n".join([self.summary().to_string(), *(f"Warning: {w}" for w in self.warnings)])
