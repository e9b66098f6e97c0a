"""Posteriors of one model."""

from typing import Any

from jax import Array

from jaxmar.bayes.posteriors import Effort, sample_posterior
from jaxmar.data.dataset import Dataset
from jaxmar.data.trend import Detrend
from jaxmar.fitting.estimators.scalar import MAREstimator, MARMAEstimator
from jaxmar.fitting.estimators.vector import MultiplicativeEstimator, VAREstimator
from jaxmar.fitting.single import ModelEstimator
from jaxmar.models import Volatility
from jaxmar.results.fits.posterior import Posterior
from jaxmar.results.notices import warn


def fit_mar(
    y: Any,
    r: int = 1,
    s: int = 1,
    noise: Any = "t",
    const: bool = True,
    detrend: Detrend = None,
    exog: Any = None,
    *,
    key: Array,
    priors: Any = None,
    fixed: Any = None,
    missing: str = "raise",
    log: bool = False,
    diff: int = 0,
    seasonal: int | bool | None = None,
    volatility: str | Volatility | None = None,
    **sampling: Any,
) -> Posterior:
    """Draw from the posterior of a MAR(r, s), with each mode weighted by its mass.

    Args:
        y: One series, as a pandas Series, an array or a list, oldest value first.
        r: The number of lags.
        s: The number of leads.
        noise: The family of the errors: "t", "cauchy", "skew_t", "laplace", "normal", "stable", or
            a jaxmar or numpyro distribution of the family to fit.
        const: Whether to estimate a constant. If not, it is zero.
        detrend: The degree of a polynomial in time, fitted by least squares, or a
            `HodrickPrescott`. By default no trend is removed.
        exog: Regressors, with a row for each date of `y`.
        key: A JAX random key.
        priors: numpyro distributions in place of the defaults: for "phi" and "psi" (on each partial
            autocorrelation), "const", "exog", "scale", and each parameter of the error law
            and the volatility, such as "df" or "impact".
        fixed: Values at which to hold any parameters but phi and psi.
        missing: Missing values at the ends are trimmed. Inside they are refused ("raise"), unless
            this is "skip", by which errors that touch a gap do not count, "drop" or "interpolate".
        log: Whether to model the logarithm. Forecasts are in the units of the data.
        diff: 1 to model the differences, which forecasts add up again.
        seasonal: The number of seasons whose means are removed, or True to read it off the dates.
        volatility: "gas", "leverage" or a `Volatility`, for a scale that changes.
        sampling: `draws` (4,000 in all), `chains` (4), `warmup` (300 in each chain) and
            `target_accept` (0.9).
    """
    data = Dataset.of(y, exog, detrend, missing, log=log, diff=diff, seasonal=seasonal)
    estimator = MAREstimator(r=r, s=s, noise=noise, const=const, volatility=volatility, fixed=fixed)
    return _posterior(estimator, data, priors, key, sampling)


def fit_marma(
    y: Any,
    r: int = 1,
    s: int = 1,
    ma_lags: int = 0,
    ma_leads: int = 0,
    noise: Any = "t",
    const: bool = True,
    detrend: Detrend = None,
    exog: Any = None,
    *,
    key: Array,
    priors: Any = None,
    fixed: Any = None,
    missing: str = "raise",
    log: bool = False,
    diff: int = 0,
    seasonal: int | bool | None = None,
    volatility: str | Volatility | None = None,
    **sampling: Any,
) -> Posterior:
    """Draw from the posterior of a `MARMA`, with each mode weighted by its mass.

    Args:
        y: One series, as a pandas Series, an array or a list, oldest value first.
        r: The number of lags.
        s: The number of leads.
        ma_lags: The order of theta, the moving average of past errors.
        ma_leads: That of kappa, of future errors.
        noise: "t", "cauchy", "skew_t", "normal", or a smooth law of the family to fit.
        const: Whether to estimate a constant. If not, it is zero.
        detrend: The degree of a polynomial in time, fitted by least squares, or a
            `HodrickPrescott`. By default no trend is removed.
        exog: Regressors, with a row for each date of `y`.
        key: A JAX random key.
        priors: As in `jaxmar.bayes.fit_mar`, and for "theta" and "kappa". Theirs are on the partial
            autocorrelations of the polynomial, which for one coefficient is minus that.
        fixed: Values at which to hold any parameters but those of the polynomials.
        missing: Missing values at the ends are trimmed. Inside they are refused ("raise"), unless
            this is "drop" or "interpolate".
        log: Whether to model the logarithm. Forecasts are in the units of the data.
        diff: 1 to model the differences, which forecasts add up again.
        seasonal: The number of seasons whose means are removed, or True to read it off the dates.
        volatility: "gas", "leverage" or a `Volatility`, for a scale that changes.
        sampling: `draws`, `chains`, `warmup` and `target_accept`, as in `jaxmar.bayes.fit_mar`.
    """
    data = Dataset.of(y, exog, detrend, missing, log=log, diff=diff, seasonal=seasonal)
    estimator = MARMAEstimator(
        r=r,
        s=s,
        ma_lags=ma_lags,
        ma_leads=ma_leads,
        noise=noise,
        const=const,
        volatility=volatility,
        fixed=fixed,
    )
    return _posterior(estimator, data, priors, key, sampling)


def fit_var(
    y: Any,
    p: int = 1,
    noise: Any = "t",
    const: bool = True,
    detrend: Detrend = None,
    *,
    key: Array,
    priors: Any = None,
    n_noncausal: int | None = None,
    missing: str = "raise",
    log: bool = False,
    diff: int = 0,
    seasonal: int | bool | None = None,
    **sampling: Any,
) -> Posterior:
    """Draw from the posterior of a mixed VAR(p), with each mode weighted by its mass.

    Args:
        y: The series in columns, as a DataFrame or an array, oldest row first.
        p: The order.
        noise: The family of the errors: "t" (multivariate), "cauchy" or "normal".
        const: Whether to estimate a constant in each equation.
        detrend: The degree of a polynomial in time, or a `HodrickPrescott`, to remove from each
            series. By default no trend is removed.
        key: A JAX random key.
        priors: numpyro distributions in place of the defaults: for "coefs" and "const" (entry by
            entry), "scale" (a law of matrices), "df", and "n_noncausal" (a law of whole numbers).
            By default each number of noncausal roots is equally likely, unless "coefs" has a prior
            of your own.
        n_noncausal: The number of roots outside the unit circle. By default it has a posterior too,
            except with normal errors, where it is 0.
        missing: Missing values at the ends are trimmed. Inside they are refused ("raise"), unless
            this is "skip", by which errors that touch a gap do not count, "drop" or "interpolate".
        log: Whether to model the logarithm. Forecasts are in the units of the data.
        diff: 1 to model the differences, which forecasts add up again.
        seasonal: The number of seasons whose means are removed, or True to read it off the dates.
        sampling: `draws`, `chains`, `warmup` and `target_accept`, as in `jaxmar.bayes.fit_mar`.
    """
    data = Dataset.of(
        y, None, detrend, missing, several=True, log=log, diff=diff, seasonal=seasonal
    )
    estimator = VAREstimator(p=p, noise=noise, const=const, n_noncausal=n_noncausal)
    return _posterior(estimator, data, priors, key, sampling)


def fit_multiplicative_var(
    y: Any,
    r: int = 1,
    s: int = 1,
    noise: Any = "t",
    const: bool = True,
    detrend: Detrend = None,
    *,
    key: Array,
    priors: Any = None,
    missing: str = "raise",
    log: bool = False,
    diff: int = 0,
    seasonal: int | bool | None = None,
    **sampling: Any,
) -> Posterior:
    """Draw from the posterior of a `MultiplicativeVAR`, with each mode weighted by its mass.

    Args:
        y: The series in columns, as a DataFrame or an array, oldest row first.
        r: The number of lags.
        s: The number of leads.
        noise: The family of the errors: "t" (multivariate), "cauchy" or "normal".
        const: Whether to estimate a constant in each equation.
        detrend: The degree of a polynomial in time, or a `HodrickPrescott`, to remove from each
            series. By default no trend is removed.
        key: A JAX random key.
        priors: numpyro distributions in place of the defaults: for "phi" and "psi" (on each free
            number of the standardised series' model), "const" (entry by entry), "scale" (a law of
            matrices) and "df".
        missing: Missing values at the ends are trimmed. Inside they are refused ("raise"), unless
            this is "skip", by which errors that touch a gap do not count, "drop" or "interpolate".
        log: Whether to model the logarithm. Forecasts are in the units of the data.
        diff: 1 to model the differences, which forecasts add up again.
        seasonal: The number of seasons whose means are removed, or True to read it off the dates.
        sampling: `draws`, `chains`, `warmup` and `target_accept`, as in `jaxmar.bayes.fit_mar`.
    """
    data = Dataset.of(
        y, None, detrend, missing, several=True, log=log, diff=diff, seasonal=seasonal
    )
    estimator = MultiplicativeEstimator(r=r, s=s, noise=noise, const=const)
    return _posterior(estimator, data, priors, key, sampling)


def _posterior(
    estimator: ModelEstimator, data: Dataset, priors: Any, key: Array, sampling: dict[str, Any]
) -> Posterior:
    posterior = Posterior(sample_posterior(estimator, data, priors, key, Effort.of(**sampling)))
    warn(posterior.warnings)
    return posterior
