"""The odds of a crash at each date of a sample, as a series and a figure."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxmar.data.dataset import Dataset
from jaxmar.fitting.backtest.history import odds_in_hindsight, odds_in_real_time
from jaxmar.fitting.backtest.origins import Design, Origins
from jaxmar.fitting.base import Estimator, Fit
from jaxmar.results.forecasts.univariate import one_move
from jaxmar.results.notices import warn

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def design_of(
    size: float,
    steps: int,
    relative: bool,
    refit_every: int | None,
    first: int | None,
    draws: int,
    seed: int,
) -> Design:
    size = one_move(size, relative)
    refits = 1 if refit_every is None else refit_every
    return Design(steps, first, None, 1, size, bool(relative), draws, seed, refits)


def in_hindsight(origins: Origins, fit: Fit, fewest: int) -> pd.Series:
    """From the date with `fewest` observations on, unless the design names a later one."""
    design = origins.design._replace(first=origins.design.first or fewest)
    stops = Origins(origins.data, origins.exog, design).stops(fewest, outcomes=0)
    return on_dates(odds_in_hindsight(origins, fit, stops), stops, origins, hindsight=True)


def in_real_time(origins: Origins, estimator: Estimator[Fit]) -> pd.Series:
    stops = origins.stops(estimator.shortest_sample(origins.data), outcomes=0)
    odds = odds_in_real_time(origins, estimator, stops)
    has_meaning = (origins.data.y.to_numpy()[stops - 1] > 0) | (not origins.design.relative)
    if failed := np.sum(np.isnan(odds) & has_meaning):
        warn([f"A fit or its forecast failed at {failed} dates, whose odds are NaN."])
    return on_dates(odds, stops, origins, hindsight=False)


def on_dates(
    odds: list[float] | np.ndarray, stops: np.ndarray, origins: Origins, hindsight: bool
) -> pd.Series:
    """With NaN at any dates between the stops. Its name and its `attrs` say what it assumes."""
    design, data = origins.design, origins.data
    values = np.full(len(data.y), np.nan)
    values[stops - 1] = odds
    fall = f"{100 * design.size:g}%" if design.relative else f"{design.size:g}"
    when = "at the next date" if design.steps == 1 else f"within {design.steps} steps"
    basis = "parameters that have seen the whole sample" if hindsight else "fits to the past alone"
    known = ", with the regressors taken as known" * bool(data.exog.shape[1])
    name = f"crash probability {when}, by {basis}{known}"
    history = pd.Series(values, data.y.index, name=name).iloc[stops[0] - 1 :]
    history.attrs = {"hindsight": hindsight, "title": f"A fall of {fall} {when}, by {basis}{known}"}
    return history


def plot(data: Dataset, history: pd.Series) -> "Figure":
    from jaxmar.results.plots.forecast import plot_crash_history

    return plot_crash_history(data.y.rename(data.name), history, history.attrs["title"])
