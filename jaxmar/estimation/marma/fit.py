"""Approximate maximum likelihood for a MARMA."""

from typing import Any

from jaxmar._utils.arrays import Values, as_regressors, as_series
from jaxmar.estimation.estimate import Estimate
from jaxmar.estimation.marma.specification import specify_marma
from jaxmar.estimation.specification import solve_weighted


def estimate_marma(
    y: Values,
    r: int,
    s: int,
    ma_lags: int = 0,
    ma_leads: int = 0,
    noise: Any = "t",
    const: bool = True,
    *,
    exog: Values = None,
    mask: Values = None,
    weights: Values = None,
    presample: str = "zero",
    **options: Any,
) -> Estimate:
    """Fit a `MARMA` by maximising the sum of log g(e_t) over the T - r - s residuals.

    The search covers every way of sharing both kinds of root between lags and leads. It works under
    `jit`, `vmap` and `grad`, and bad values in `y` give NaN estimates and a `status`.

    Args:
        y: One series.
        r: The order of phi, the autoregression on lags.
        s: That of psi, on leads.
        ma_lags: That of theta, the moving average of past errors.
        ma_leads: That of kappa, of future errors.
        noise: "t", "cauchy", "skew_t", "normal", or a smooth law of the family to fit.
        const: Whether to estimate a constant. If not, it is zero.
        exog: Regressors, with a row for each date of `y`.
        mask: For each date, whether it is observed, as in `estimate_mar`. Only dates at the start
            and the end may be masked.
        weights: A factor for each error's term, as in `estimate_mar`.
        presample: "zero" for the errors just outside the sample, or "estimate". That is slower,
            and finds a moving average's root on or near the unit circle.
        options: `volatility`, `fixed`, `start`, `optimizer`, `max_steps`, `extra_starts`,
            `cov_type` and `history`, as in `estimate_mar`.
    """
    y = as_series(y)
    regressors = as_regressors(exog, y.dtype, len(y))
    options |= {"regressors": regressors.shape[1], "presample": presample}
    specification = specify_marma(r, s, ma_lags, ma_leads, noise, const, **options)
    return solve_weighted(y, regressors, specification, mask, weights)
