"""A backtest beside arch, and a book of prices beside a loop over its series."""

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import jaxmar as jm
from bench.fits import simulated
from bench.prices import RETURNS, garch
from bench.timing import Comparison, compare

_STEPS, _DRAWS, _ORIGINS = 12, 2000, 200


def backtest() -> Comparison:
    """Both score every step. The baseline's densities are plain kernel estimates."""
    brent = jm.datasets.load_oil()["Brent"]
    first = len(brent) - _ORIGINS
    auto = jm.auto_mar(brent)
    returns = 100 * np.diff(np.log(brent.to_numpy()))

    def ours() -> np.ndarray:
        test = auto.backtest(_STEPS, first=first, refit_every=12, draws=_DRAWS, benchmarks=False)
        return test.table.query("step == 1")["pit"].to_numpy()

    def rank(stop: int) -> float:
        fit = garch(returns[: stop - 1])
        forecast = fit.forecast(horizon=_STEPS, method="simulation", simulations=_DRAWS)
        paths = forecast.simulations.values[-1].cumsum(axis=1).T
        outcomes = returns[stop - 1 :][:_STEPS].cumsum()
        scores = [
            (np.mean(row <= x), stats.gaussian_kde(row).logpdf(x), stats.energy_distance(row, [x]))
            for row, x in zip(paths, outcomes, strict=False)
        ]
        return scores[0][0]

    def check(own: np.ndarray, other: list[float]) -> tuple[bool, str]:
        correlation = np.corrcoef(own, other)[0, 1]
        return correlation > 0.95, f"the outcomes' ranks have a correlation of {correlation:.3f}"

    return compare(ours, lambda: [*map(rank, range(first, len(brent)))], check, rounds=3)


def book() -> Comparison:
    """Of the 130 prices in markets.csv, or without JAXMAR_TEST_DATA as many simulated ones."""
    if "JAXMAR_TEST_DATA" in os.environ:
        file = Path(os.environ["JAXMAR_TEST_DATA"]) / "markets.csv"
        table = pd.read_csv(file, parse_dates=["date"])
    else:
        prices = pd.DataFrame(np.exp(np.cumsum(simulated(RETURNS, 130, 500), axis=1) / 100).T)
        table = prices.rename_axis("date").melt(None, None, "series", "price", ignore_index=False)
        table = table.reset_index().assign(market="simulated")
    ids = ["market", "series"]
    columns = ["crash_probability", "spike_probability", "value_at_risk", "expected_shortfall"]

    def ours() -> np.ndarray:
        panel = jm.auto_panel(table, id=ids, date="date", value="price")
        return panel.table[[*columns, "5%", "median", "95%"]].to_numpy(float)

    def row(y: pd.Series) -> list[float]:
        forecast = jm.auto_mar(y).get_forecast(_STEPS)
        figures = [getattr(forecast, name)().iloc[-1] for name in columns]
        return [*figures, *forecast.quantile([0.05, 0.5, 0.95]).iloc[-1]]

    def loop() -> list[list[float]]:
        return [row(y) for _, y in table.set_index("date").groupby(ids)["price"]]

    def check(own: np.ndarray, other: list[list[float]]) -> tuple[bool, str]:
        same = np.isclose(own, other, rtol=1e-6, equal_nan=True).all(axis=1)
        return same.all(), f"{same.sum()} of {len(same)} rows are the same"

    with warnings.catch_warnings(action="ignore", category=jm.FitWarning):
        return compare(ours, loop, check, rounds=3)


JOBS = {"backtest": backtest, "book": book}
