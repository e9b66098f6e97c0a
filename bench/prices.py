"""Models of prices with a changing scale, beside the package arch on one core."""

import warnings
from typing import Any

import numpy as np
from arch import arch_model

import jaxmar as jm
from bench.fits import answer, simulated
from bench.timing import Comparison, compare

RETURNS = jm.MAR([0.2], [], jm.StudentT(6.0), volatility=jm.ScoreDriven(0.07, 0.95))
_STEPS, _DRAWS = 12, 10_000


def garch(returns: np.ndarray) -> Any:
    model = arch_model(returns, mean="AR", lags=1, dist="t", rescale=False)
    return model.fit(disp="off", show_warning=False)


def changing_scale() -> Comparison:
    """The models differ, so their log-likelihoods need only be close."""
    series, checked = simulated(RETURNS, 1000, 500), 50

    def check(ours: np.ndarray, other: list[float]) -> tuple[bool, str]:
        gain = np.mean(ours[:checked] - other)
        return -1 < gain < 10, f"log-likelihoods {gain:+.1f} against GARCH's"

    def fit(y: Any) -> Any:
        return answer(jm.estimate_mar(y, 1, 0, volatility="gas"))

    return compare(
        lambda: jm.map_series(fit, series)[0],
        lambda: [garch(y).loglikelihood for y in series[:checked]],
        check,
        items=(len(series), checked),
        rounds=5,
    )


def auto_and_forecast() -> Comparison:
    (returns,) = simulated(RETURNS, 1, 500)
    prices = np.exp(np.cumsum(returns) / 100)

    def ours() -> np.ndarray:
        with warnings.catch_warnings(action="ignore", category=jm.FitWarning):
            paths = jm.auto_mar(prices).get_forecast(_STEPS, draws=_DRAWS).paths
        return 100 * np.log(paths.to_numpy()[-1] / prices[-1])

    def baseline() -> np.ndarray:
        forecast = garch(returns).forecast(horizon=_STEPS, method="simulation", simulations=_DRAWS)
        return forecast.simulations.values[-1].sum(axis=1)

    def check(*changes: np.ndarray) -> tuple[bool, str]:
        own, other = (np.ptp(np.quantile(each, [0.05, 0.95])) for each in changes)
        return 2 / 3 < own / other < 3 / 2, f"the interval is {own / other:.2f} times GARCH's"

    return compare(ours, baseline, check)


JOBS = {"changing-scale": changing_scale, "auto": auto_and_forecast}
