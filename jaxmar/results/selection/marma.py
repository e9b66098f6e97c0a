"""Choosing the orders of a MARMA."""

from jaxmar._utils.arrays import Values
from jaxmar.data.dataset import Dataset
from jaxmar.data.trend import Detrend
from jaxmar.fitting.estimators.scalar import MARMAEstimator
from jaxmar.fitting.selection import Selector
from jaxmar.models import Volatility
from jaxmar.results.fits.marma import MARMAResults
from jaxmar.results.selection.orders import OrderSelection


def select_marma(
    y: Values,
    max_order: int = 2,
    max_ma_order: int = 1,
    noise: object = "t",
    const: bool = True,
    detrend: Detrend = None,
    *,
    log: bool = False,
    diff: int = 0,
    criterion: str = "bic",
    exog: Values = None,
    seasonal: int | bool | None = None,
    volatility: str | Volatility | None = None,
    missing: str = "raise",
) -> "MARMASelection":
    """Fit every MARMA up to these orders, and rank them by an information criterion.

    All are judged on the same dates: the sample less `max_order` at each end. The winner is then
    fitted to the whole sample, and is the result's `best`.

    Args:
        y: One series, as a pandas Series, an array or a list, oldest value first.
        max_order: The highest total order of the autoregressions, r + s.
        max_ma_order: The highest total order of the moving averages, ma_lags + ma_leads.
        noise: The family of the errors, as in `fit_marma`.
        const: Whether to estimate a constant. If not, it is zero.
        detrend: The degree of a polynomial in time, fitted by least squares, or a
            `HodrickPrescott`. By default no trend is removed.
        log: Whether to take logarithms.
        diff: 1 to take first differences, after any logarithm.
        criterion: What to rank by: "aic", "bic" or "hqic".
        exog: Regressors, with a row for each date of `y`.
        seasonal: The number of seasons, whose means are removed before the fit and put back in
            forecasts. True reads it from the dates.
        volatility: "gas", "leverage" or a `Volatility` for a changing scale, as in `fit_mar`.
        missing: Missing values at the ends are trimmed. Inside they are refused ("raise"), unless
            this is "drop" or "interpolate". A moving average cannot skip them.
    """
    data = Dataset.of(y, exog, detrend, missing, log=log, diff=diff, seasonal=seasonal)
    template = MARMAEstimator(noise=noise, const=const, volatility=volatility)
    selector = Selector(tuple(template.up_to(max_order, max_ma_order)), criterion)
    return MARMASelection(selector.checked_fit(data))


class MARMASelection(OrderSelection):
    """What `select_marma` returns."""

    _model = "MARMA"
    _function = "select_marma"
    _results = MARMAResults
