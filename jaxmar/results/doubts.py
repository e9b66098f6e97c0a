"""The reasons to doubt a fit, each with what to do about it."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import scipy

from jaxmar._utils.arrays import Parameter
from jaxmar.data.dataset import Dataset, Labelled
from jaxmar.data.dates.checks import is_dated
from jaxmar.data.gaps import is_observed
from jaxmar.data.value_checks import strongest_season
from jaxmar.estimation import Estimate, Status
from jaxmar.estimation.specification import Named
from jaxmar.fitting.single import ModelFit
from jaxmar.forecasting import Forecast
from jaxmar.forecasting.regressors import rows_beyond
from jaxmar.inference.serial import changing_volatility_pvalue, jarque_bera
from jaxmar.models import Model
from jaxmar.models.volatility import has_a_score
from jaxmar.noise import Noise, ScalarNoise

_GAUSSIAN_PVALUE = 0.005
_DICKEY_FULLER = 2.86
_ON_THE_CIRCLE = 0.999
_VOLATILITY_PVALUE = 0.01
_NEAR_STEPS = 12
_ABOVE_LAST = 20.0
_ABOVE_HIGHEST = 2.0
_NEAR_THE_CIRCLE = 10
_PULLED_IN = 2.0
_CANCELLING = 0.1
"""Roots this close cancel in any sample."""
_INFLATED = 10.0
"""The errors' variance over that of the series, in the worst direction."""

INFINITE_VARIANCE = (
    "The errors have infinite variance, so normal theory does not hold for the coefficients."
)
EARLIER_GCOV = (
    "Version 0.1.0 made this GCov fit. Its standard errors are too small, and in a large bubble it "
    "overstates the odds of a crash. Fit again."
)
GAUSSIAN = (
    "The errors look Gaussian or are assumed so, and then the direction of time is not "
    "identified: models with the same total order fit about equally well. Do not interpret the "
    "split between lags and leads."
)


def is_earlier_gcov(fit: ModelFit) -> bool:
    """Only those have an error law without tails."""
    return fit.by_gcov and not np.isfinite(fit.model.noise.tail_index)


def about_the_regressors(
    model: Model, data: Dataset, known: np.ndarray, steps: int, subject: str, backward: bool = False
) -> Iterator[str]:
    """`known` has the regressors of the sample and of all dates beyond it that were given."""
    if not known.size:
        return
    given = len(known) - len(data.y if backward else data.index)
    needed = steps + rows_beyond(model, known - data.regressors.mean(axis=0), backward)
    if given < needed:
        why = ", because the model's " + ("lags remember" if backward else "leads anticipate")
        yield (
            f"{subject} the regressors of {needed} dates beyond the sample"
            f"{f'{why} them' if needed > steps else ''}. With only {given}, the rest are taken at "
            f"their mean, which biases the result. Pass exog with {needed} rows or more."
        )


def about_a_sampler(law: Forecast) -> Iterator[str]:
    """A sampler that never reaches a mode can have even weights, and so a perfect sample size."""
    levels = np.linspace(0.05, 0.95, 19)
    gap = np.abs(law.cdf(np.quantile(law.paths[:, 0], levels))[0] - levels).max()
    if gap > 0.02 + 2 / np.sqrt(len(law.paths)):
        yield (
            f"At the first step the paths miss the exact law by a probability of {gap:.2f}, so "
            "the later steps are wrong. Use the default sampler."
        )


def about_logarithms(paths: Parameter, past: pd.Series) -> Iterator[str]:
    """Both are in the user's units."""
    return about_a_high_quantile(np.quantile(paths[:, :_NEAR_STEPS], 0.95, axis=0), past)


def about_a_high_quantile(highs: np.ndarray, past: pd.Series) -> Iterator[str]:
    """`highs` has the 95% quantile at each step of a forecast in logarithms."""
    step = min(len(highs), _NEAR_STEPS)
    high = highs[step - 1]
    if high > max(_ABOVE_LAST * past.iloc[-1], _ABOVE_HIGHEST * past.max()):
        yield (
            f"At step {step} the 95% quantile of {past.name} is {high:.3g}, far above its highest "
            f"value of {past.max():.3g}, because large moves of the logarithm compound. If the "
            "series is a rate or is near zero, use log=False."
        )


def about_a_tail_mean(name: object, tail: str, in_logs: bool) -> str:
    why = "the errors' tails, or the changing scale, may be too heavy for one"
    if in_logs:
        why = "the model is of logarithms, and the exponential of a heavy tail has none"
    move = "fall" if tail == "lower" else "rise"
    return (
        f"The expected shortfall of a {move} in {name} is NaN. That tail has no mean: {why}. Use "
        "value_at_risk, which always exists."
    )


def about_the_sample_density(u: pd.Series) -> Iterator[str]:
    size = (u - u.median()).abs().to_numpy()
    if size[-1] >= np.nanquantile(size, 0.99):
        yield (
            "The series ends near the sample's extreme, and a look-ahead or kernel density knows "
            "no larger bubble, so it overstates the odds of a crash. Use stationary='auto'."
        )


def about_seasons(values: Labelled, what: str, data: Dataset) -> Iterator[str]:
    for name, column in pd.DataFrame(values).items():
        if (found := strongest_season(column)) is not None:
            whose = f" of {name}" if values.ndim == 2 else ""
            remedy = "Pass seasonal=True, or the number of seasons."
            if not is_dated(values.index):
                remedy = "Pass its length as seasonal=."
            if data.season is not None:
                remedy = "Use a lower frequency, or another seasonal=."
            yield (
                f"{found[0]} explains {found[1]:.0%} of the {what}{whose}. The model lacks "
                f"that season, so its intervals and crash odds are poor. {remedy}"
            )


def about_the_search(estimate: Estimate, wider_search: str) -> Iterator[str]:
    if estimate.status == Status.NOT_CONVERGED:
        yield (
            "The fit did not converge, and these are the best values found. Try lower orders, or "
            f"fit these with {wider_search}."
        )


def about_the_noise(noise: Noise, fixed: Named) -> Iterator[str]:
    if noise.has_frozen_shape:
        yield (
            f"Only a scale was fitted to the {noise.family_name} law, and its other parameters are "
            "as you gave them. To fit them all, use a law with `loc` and `scale`, or a mixture of "
            "such laws."
        )
    for key, (parameter, (lowest, highest)) in noise.shape_ranges().items():
        name, value = key.partition("[")[0], float(parameter)
        margin = 1e-6 * min(abs(value), highest - lowest)
        if key in fixed or name in fixed or lowest + margin < value < highest - margin:
            continue
        if name != "df":
            yield (
                f"{name} is at its bound of {value:g}, so it has no standard error. Try another "
                "law."
            )
        elif value > 1:
            yield (
                f"The degrees of freedom (df) are at their upper bound of {highest:g}: the tails "
                "are no heavier than normal ones. Use noise='normal'."
            )
        else:
            yield (
                f"The degrees of freedom (df) are at their lower bound of {lowest:g}, which "
                "repeated values in the series often cause. Use a lower frequency, or hold df "
                "fixed."
            )


def how_to_change_the_scale(function: str, noise: ScalarNoise, regressors: int, method: str) -> str:
    """The call that gives a MAR a changing scale, with whatever else must change for it."""
    changes = ["volatility='gas'"]
    if not has_a_score(noise) and method != "gcov":
        changes.append("noise='t'")
    if method == "gcov":
        changes.append("method='aml'")
    if regressors:
        changes.append("no exog")
    return f"Use {function} with {' and '.join(changes)}"


def about_the_volatility(errors: np.ndarray, has_lead: bool, remedy: str) -> Iterator[str]:
    columns = errors.reshape(len(errors), -1).T
    if min(map(changing_volatility_pvalue, columns)) < _VOLATILITY_PVALUE / len(columns):
        harm = "the lead may be spurious, and" if has_lead else "unless a lead is missing,"
        yield (
            f"Large errors follow each other, so the volatility seems to change. Then {harm} "
            f"intervals and crash odds are unreliable. {remedy}"
        )


def about_the_volatility_of_many(pvalues: list[float], remedy: str) -> Iterator[str]:
    """Some of many tests reject by chance, so their count must be significant too."""
    count = sum(each < _VOLATILITY_PVALUE for each in pvalues)
    if count and scipy.special.bdtrc(count - 1, len(pvalues), _VOLATILITY_PVALUE) < 0.02:
        yield (
            f"The volatility seems to change in {count} of {len(pvalues)} series, and there a lead "
            f"may be spurious. {remedy}."
        )


def against_a_unit_root(data: Dataset) -> str:
    if data.diff:
        return "Even the differences wander: follow them with detrend=HodrickPrescott(lamb)"
    or_else = ", or remove a trend with detrend=" if data.trend.method is None else ""
    return f"Difference the series with diff=1{or_else}"


def about_a_polynomial(
    name: str, coefs: np.ndarray, cov: Parameter, data: Dataset
) -> Iterator[str]:
    radius = np.abs(inverse_roots(coefs)).max(initial=0)
    remedy = f"{against_a_unit_root(data)}."
    if radius > _ON_THE_CIRCLE:
        yield f"{name} has a root on the unit circle (modulus {radius:.5f}): a unit root. {remedy}"
    elif radius > 0.9 and 1 - coefs.sum() < _DICKEY_FULLER * np.sqrt(cov.sum()):
        yield (
            f"{name} has a root so near the unit circle (modulus {radius:.3f}) that it cannot be "
            f"told from a unit root, and the series may not be stationary. {remedy}"
        )


def about_a_moving_average(
    name: str, roots: np.ndarray, nobs: int, estimates_presample: bool
) -> Iterator[str]:
    """Residuals that start from zero pull a unit root about 1 / sqrt(nobs) into the circle.

    With estimated pre-sample errors it is off by only a few times 1 / nobs.
    """
    radius = np.abs(roots).max(initial=0)
    reach = _NEAR_THE_CIRCLE / nobs if estimates_presample else _PULLED_IN / np.sqrt(nobs)
    if radius and 1 - radius < reach:
        remedy = "" if estimates_presample else " fit_marma(presample='estimate') places it better."
        yield (
            f"{name} has a root that cannot be told from a unit root (modulus {radius:.3f}), so "
            "its standard errors and the forecasts are unreliable. The series may have been "
            f"differenced once too often, or the orders may be too high.{remedy}"
        )


def about_cancelling(roots: dict[str, np.ndarray], nobs: int) -> Iterator[str]:
    """Of two polynomials on one side. A pair adds about nobs gap^2 / 2 to the log-likelihood."""
    first, second = np.ix_(*roots.values())
    gap = np.abs((first - second) / (1 - first * second.conj())).min(initial=np.inf)
    if gap < max(_CANCELLING, 3 / np.sqrt(nobs)):
        yield (
            f"A root of {' and one of '.join(roots)} nearly cancel, so their estimates and "
            "standard errors mean little. Lower both orders by one."
        )


def about_the_factors(errors: np.ndarray, y: np.ndarray) -> Iterator[str]:
    """Near a polynomial that has no factors the leads grow without bound, and so do the errors."""
    own, series = (np.atleast_2d(np.cov(each.T)) for each in (errors, y[is_observed(y)]))
    if np.linalg.eigvals(np.linalg.solve(series, own)).real.max() > _INFLATED:
        yield (
            "The errors are far larger than the series, so the data have no multiplicative form of "
            "these orders: some series may be causal and others not. The coefficients and impulse "
            "responses mean little. Use fit_var."
        )


def about_the_circle(roots: np.ndarray, data: Dataset, last_resort: str) -> Iterator[str]:
    nearest = np.abs(roots[np.abs(np.abs(roots) - 1).argmin()])
    if abs(nearest - 1) < 0.005:
        yield (
            f"A root lies on or very near the unit circle (modulus {nearest:.4f}). "
            f"{against_a_unit_root(data)}. Or {last_resort}."
        )


def is_gaussian(noise: Noise, errors: np.ndarray) -> bool:
    """Whether the law is normal, or the residuals give no clear evidence that they are not."""
    if noise.is_normal:
        return True
    columns = errors.reshape(len(errors), -1).T
    return min(jarque_bera(column)[1] for column in columns) > _GAUSSIAN_PVALUE / len(columns)


def inverse_roots(coefs: np.ndarray) -> np.ndarray:
    """In NumPy, which needs no compiling."""
    roots = np.roots(np.append(1, -coefs))
    return roots[np.argsort(-np.abs(roots), kind="stable")]
