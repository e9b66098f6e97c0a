"""Confidence intervals that hold every value which the likelihood-ratio test accepts."""

import math
import re
import statistics
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from jaxmar.estimation import Status
from jaxmar.estimation.criteria import likelihood_ratio
from jaxmar.fitting.single import ModelFit

_SCAN_POINTS = 25
_SCAN_REACH = 12
"""In standard errors, for the coefficients of a VAR, which have no bounds."""
_PROMISING = 2.0
"""How far above the critical value a dip in the root of the ratio may be, and still be searched."""
_IMPOSSIBLE = 100.0
_DOUBLINGS = 16
_AT_A_BOUND = (Status.NOISE_AT_BOUND, Status.UNIT_ROOT)
"""Beyond where the search ended, the likelihood may go on rising."""
_RESTARTS = 3


class Intervals(NamedTuple):
    ends: list[tuple[float, float]]
    warnings: list[str]


class _MissedMaximumError(Exception):
    """Its argument is a restricted fit that is better than the one without the restriction."""


def profile_intervals(fit: ModelFit, names: Sequence[str], alpha: float) -> Intervals:
    """About the highest maximum that any refit leads to."""
    best = fit
    for _ in range(_RESTARTS):
        try:
            profile = _Profile(best, alpha)
            ends = [profile.interval(fit.names.index(name)) for name in names]
            break
        except _MissedMaximumError as error:
            best = fit.estimator.starting_from(error.args[0]).checked_fit(fit.data)
    else:
        raise ValueError(
            "Refits with a parameter held keep beating this fit, so the likelihood has no clear "
            "maximum. Use the bootstrap, or a smaller model."
        )
    warnings = []
    if best is not fit:
        gain = best.estimate.log_likelihood - fit.estimate.log_likelihood
        values = ", ".join(f"{x:.4g}" for x in best.estimate.params)
        warnings.append(
            f"This fit missed its maximum, which is higher by {gain:.2g} at ({values}). The "
            "intervals are about that one. To move there, pass it as `start`."
        )
    if unsure := ", ".join(dict.fromkeys(profile.unsure)):
        warnings.append(f"A refit did not converge, so the interval may be too short for {unsure}.")
    return Intervals(ends, warnings)


class _Profile:
    """The likelihood has a peak for each way of sharing the roots, and several may be accepted.

    So the coefficients are first scanned for other peaks, and each interval spans all of them.
    """

    def __init__(self, fit: ModelFit, alpha: float) -> None:
        self._fit = fit
        self._critical = -statistics.NormalDist().inv_cdf(alpha / 2)
        self._accepted = [np.asarray(fit.estimate.params)]
        self._tried: dict[tuple[int, float], tuple[float, Status | None]] = {}
        self.unsure: list[str] = []
        """The parameters whose fit did not converge at an end of their interval."""
        self._errors = np.asarray(fit.estimate.bse)
        for position, kind in enumerate(fit.model.parameter_names):
            if self._errors[position] != 0 and re.match(r"(phi|psi|theta|kappa)\d", kind):
                self._scan(position, kind)

    def interval(self, position: int) -> tuple[float, float]:
        if self._errors[position] == 0:
            return self._accepted[0][position], self._accepted[0][position]
        return self._end(position, -1), self._end(position, 1)

    def _step(self, position: int) -> float:
        """The standard error, or a stand-in for a parameter at its bound."""
        error = self._errors[position]
        return float(error if error > 0 else 0.1 * abs(self._accepted[0][position]) or 0.01)

    def _scan(self, position: int, kind: str) -> None:
        estimate = self._accepted[0][position]
        step = self._step(position)
        if scalar := re.fullmatch(r"([a-z]+)(\d+)", kind):
            order = len(getattr(self._fit.model, scalar[1]))
            grid = 0.99 * math.comb(order, int(scalar[2])) * np.linspace(-1, 1, _SCAN_POINTS)
        else:
            grid = estimate + _SCAN_REACH * step * np.linspace(-1, 1, _SCAN_POINTS)
        excess = [self._excess(value, position) for value in grid]
        for k, height in enumerate(excess):
            before, after = max(k - 1, 0), min(k + 1, len(grid) - 1)
            is_dip = 0 < height <= min(excess[before], excess[after], _PROMISING)
            if is_dip and not grid[before] < estimate < grid[after]:
                bounds = grid[before], grid[after]
                scipy.optimize.minimize_scalar(
                    self._excess, bounds=bounds, args=(position,), options={"xatol": step / 10}
                )

    def _end(self, position: int, side: int) -> float:
        inside = side * max(side * params[position] for params in self._accepted)
        step = self._step(position)
        for doubling in range(_DOUBLINGS):
            outside = inside + side * self._critical * step * 2**doubling
            if self._excess(outside, position) > 0:
                break
            inside = outside
        else:
            return side * math.inf
        # An estimate on the edge of its range cannot always be held there.
        self._tried.setdefault((position, inside), (-self._critical / 2, None))
        end = scipy.optimize.brentq(self._excess, inside, outside, (position,), xtol=step / 1000)
        near = [
            status
            for (own, value), (_, status) in self._tried.items()
            if own == position and abs(value - end) < step / 100
        ]
        if any(status is not None and status >= Status.NOT_CONVERGED for status in near):
            self.unsure.append(self._fit.names[position])
        return end

    def _excess(self, value: float, position: int) -> float:
        """Of the ratio's root, which is nearly linear in the value, over its critical value."""
        if (position, value) not in self._tried:
            self._tried[position, value] = self._refit(float(value), position)
        return self._tried[position, value][0]

    def _refit(self, value: float, position: int) -> tuple[float, Status | None]:
        estimator = self._fit.estimator.for_other_data().holding({self._fit.names[position]: value})
        try:
            estimator.specify(self._fit.data)
        except ValueError:
            return _IMPOSSIBLE, None
        restricted = estimator.fit(self._fit.data)
        height = np.asarray(restricted.estimate.log_likelihood)
        if not np.isfinite(height):
            return _IMPOSSIBLE, restricted.status
        ratio = likelihood_ratio(np.asarray(self._fit.estimate.log_likelihood), height)
        is_at_a_bound = np.isnan(self._errors[position]) and self._fit.status in _AT_A_BOUND
        if np.isnan(ratio) and not is_at_a_bound:
            raise _MissedMaximumError(restricted)
        excess = math.sqrt(np.nan_to_num(ratio)) - self._critical
        if excess <= 0:
            self._accepted.append(np.asarray(restricted.estimate.params))
        return excess, restricted.status
