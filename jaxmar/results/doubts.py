"""The reasons to doubt a fit, each with what to do about it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxmar.estimation import Estimate, Status
from jaxmar.inference.serial import jarque_bera
from jaxmar.noise import Normal

_GAUSSIAN_PVALUE = 0.005
_DICKEY_FULLER = 2.86
_ON_THE_CIRCLE = 0.999

DEGENERATE = (
    "The likelihood has no maximum: the model fits so many observations exactly that its scale "
    "falls to zero. The series is deterministic or has many repeated values. Use a lower "
    "frequency, or noise='laplace'."
)
GAUSSIAN = (
    "The errors look Gaussian or are assumed so, and then the direction of time is not "
    "identified: models with the same total order fit about equally well. Do not interpret the "
    "split between lags and leads."
)


def about_the_search(estimate: Estimate) -> Iterator[str]:
    if estimate.status == Status.NOT_CONVERGED:
        yield (
            "The fit did not converge, and these are the best values found. Try a larger max_steps "
            "or extra_starts, or lower orders."
        )


def about_the_noise(noise: Any, fixed: Any) -> Iterator[str]:
    for name, (lowest, highest) in noise.shape_limits.items():
        value = float(noise.parameter(name))
        if name in fixed or lowest * (1 + 1e-6) < value < highest * (1 - 1e-6):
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


def about_a_polynomial(name: str, coefs: np.ndarray, cov: Any) -> Iterator[str]:
    radius = np.abs(inverse_roots(coefs)).max(initial=0)
    remedy = "Difference the series, or remove a trend with detrend=."
    if radius > _ON_THE_CIRCLE:
        yield f"{name} has a root on the unit circle (modulus {radius:.5f}): a unit root. {remedy}"
    elif radius > 0.9 and 1 - coefs.sum() < _DICKEY_FULLER * np.sqrt(cov.sum()):
        yield (
            f"{name} has a root so near the unit circle (modulus {radius:.3f}) that it cannot be "
            f"told from a unit root, and the series may not be stationary. {remedy}"
        )


def is_gaussian(noise: Any, residuals: Any) -> bool:
    """Whether the law is normal, or the residuals give no clear evidence that they are not."""
    if isinstance(noise, Normal):
        return True
    columns = np.asarray(residuals).reshape(len(residuals), -1).T
    return min(jarque_bera(column)[1] for column in columns) > _GAUSSIAN_PVALUE / len(columns)


def inverse_roots(coefs: np.ndarray) -> np.ndarray:
    """In NumPy, which needs no compiling."""
    roots = np.roots(np.append(1, -coefs))
    return roots[np.argsort(-np.abs(roots), kind="stable")]
