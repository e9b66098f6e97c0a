"""The odds of a crash as they stood at each date of the sample."""

import numpy as np

from jaxmar.batch import map_in_threads
from jaxmar.estimation import Status
from jaxmar.fitting.backtest.origins import Origins
from jaxmar.fitting.base import Estimator, Fit
from jaxmar.forecasting import Forecast


def odds_in_hindsight(origins: Origins, fit: Fit, stops: np.ndarray) -> list[float]:
    """With the parameters, season and trend of this fit to the whole sample."""

    def at(stop: int) -> float:
        earlier = origins.carried(fit, len(origins.data.y), stop)
        return _odds(origins, origins.forecast(earlier, stop))

    return map_in_threads(at, stops.tolist(), "dates")


def odds_in_real_time(
    origins: Origins, estimator: Estimator[Fit], stops: np.ndarray
) -> list[float]:
    """From fits to the past alone; NaN where one failed."""

    def answer(law: Forecast, stop: int, status: Status) -> float:
        return _odds(origins, law) if status < Status.NOT_CONVERGED else np.nan

    return origins.walk([estimator], stops, answer)[0]


def _odds(origins: Origins, law: Forecast) -> float:
    design = origins.design
    return float(law.crash_probability(design.size, relative=design.relative)[-1])
