"""A forecast in which some future values are given."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxmar._utils.arrays import Values
from jaxmar.forecasting import Forecast


class Scenario(Forecast):
    """In NumPy. A given step is a point mass, and so has no density.

    Its `first_step` and `later_steps` are those of the first free steps, which have an exact law
    if all the given ones come before them.
    """

    given: Any = None
    """In the shape of a path, with NaN wherever it is free."""

    def marginal(self, series: int) -> "Scenario":
        own = Forecast.marginal(self, series)
        assert isinstance(own, Scenario)
        return dataclasses.replace(own, given=self.given[:, series])

    def pdf(self, x: Values) -> Any:
        unknown = np.full((self._is_given.sum(), *np.shape(x)), np.nan)
        return self._merged(lambda free: free.pdf(x), unknown)

    def log_score(self, x: Values) -> Any:
        x = self._outcomes(x)
        unknown = np.full(self._is_given.sum(), np.nan)
        return self._merged(lambda free: free.log_score(x[~self._is_given]), unknown)

    def crps(self, x: Values) -> Any:
        x = self._outcomes(x)
        misses = np.abs(x - self.given)[self._is_given]
        return self._merged(lambda free: free.crps(x[~self._is_given]), misses)

    def mode(self) -> Any:
        return self._merged(Forecast.mode, self.given[self._is_given])

    def highest_density_region(self, level: Values = 0.95) -> Any:
        points = np.full((self._is_given.sum(), 8, 2), np.nan)
        points[:, 0] = self.given[self._is_given, None]
        return self._merged(lambda free: free.highest_density_region(level), points)

    def _at_every_step(self, function: Callable[[Forecast, Any], Any], x: Values) -> Any:
        is_given = self._is_given
        at_given: Any = np.zeros((0, *np.shape(x)))
        if is_given.any():
            points = Forecast(
                self.sample[:2, is_given], self.ess, self.last, self.given[is_given], None
            )
            at_given = points._at_every_step(function, x)
        return self._merged(lambda free: free._at_every_step(function, x), at_given)

    def _odds_of_reaching(self, levels: Any, side: int, cumulative: bool) -> Any:
        reached = 1.0 * (np.subtract.outer(self.given[self._is_given], levels) * side >= 0)
        odds = self._merged(lambda free: free._odds_of_reaching(levels, side, cumulative), reached)
        return np.maximum.accumulate(odds) if cumulative else odds

    @property
    def _is_given(self) -> np.ndarray:
        return ~np.isnan(self.given)

    def _merged(self, answer: Callable[[Forecast], Any], at_given: Any) -> np.ndarray:
        """The answer of the free steps, with these rows at the others."""
        is_free = ~self._is_given
        rows = np.empty((len(is_free), *at_given.shape[1:]))
        rows[~is_free] = at_given
        if is_free.any():
            law = (self.first_step, self.in_logs, self.later_steps)
            free = Forecast(self.sample[:, is_free], self.ess, self.last, self.means[is_free], *law)
            rows[is_free] = answer(free)
        return rows
