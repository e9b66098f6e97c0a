"""What the fits of a MAR and of a MARMA share."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxmar._utils.arrays import Values
from jaxmar._utils.eager import Eager
from jaxmar._utils.frames import in_a_frame
from jaxmar.fitting.backtest.origins import Origins
from jaxmar.fitting.forecasts import Prediction
from jaxmar.models.scalar import ScalarModel
from jaxmar.results import doubts
from jaxmar.results.fits.prediction import ModelResults
from jaxmar.results.forecasts import history
from jaxmar.results.notices import warn

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_volatility = Eager(ScalarModel.conditional_volatility, "the volatility", brief=True)


class ScalarResults(ModelResults):
    _wider_search = "a larger max_steps and extra_starts=50"
    _function: str
    """The one that makes such a fit."""

    @property
    def conditional_volatility(self) -> pd.Series:
        """At each date, the scale of the errors given the past, in the units of the model's series.

        Like the law's `scale`, it is not a standard deviation. It is NaN at the first r + s dates.
        """
        scales = in_a_frame(partial(_volatility, self.model), self._data.values)
        unknown = np.full(len(self._data.index) - len(scales), np.nan)
        return self._data.like_y(np.append(unknown, scales)).rename("conditional volatility")

    def crash_history(
        self,
        size: float = 0.25,
        *,
        steps: int = 1,
        relative: bool = True,
        exog: Values = None,
        refit_every: int | None = None,
        first: int | None = None,
        draws: int = 2000,
        seed: int = 0,
    ) -> pd.Series:
        """At each date, the probability of a fall by `size` within the next `steps`.

        By default it is in hindsight: the parameters have seen the whole sample, and with it the
        crashes. With `refit_every` they have seen only the past. `attrs["hindsight"]` says which.
        It is NaN where `size` is a share of a value that is not positive, and at a gap.

        Args:
            size: The fall, as a share of the value at each date.
            steps: The horizon.
            relative: If false, `size` is an amount in the units of the data.
            exog: The regressors after the sample, which the odds at its last dates need. All
                regressors are taken as known in advance, at their recorded values.
            refit_every: The number of dates after which the fit is repeated, on the past alone.
            first: The number of observations up to the first date: with `refit_every`, half.
            draws: The number of simulated paths at each date.
            seed: The seed of the random numbers.
        """
        data = self._data
        design = history.design_of(size, steps, relative, refit_every, first, draws, seed)
        recorded = data.exog.to_numpy()
        beyond = recorded[:0] if exog is None else data.exog_beyond(exog, 1)
        origins = Origins(data, np.vstack([recorded, beyond]), design)
        subject = "The odds at the last dates need"
        known = data.regressors_with(beyond)
        warn(doubts.about_the_regressors(self.model, data, known, steps, subject))
        if refit_every is None:
            return self._odds_in_hindsight(origins)
        return history.in_real_time(origins, self.fit.estimator.for_other_data())

    def plot_crash_history(
        self, size: float = 0.25, *, relative: bool = True, exog: Values = None, **options: Any
    ) -> "Figure":
        """The series above its `crash_history`.

        Args:
            size: The fall, as a share of the value at each date.
            relative: If false, `size` is an amount in the units of the data.
            exog: The regressors after the sample, which the odds at its last dates need.
            options: `steps`, `refit_every`, `first`, `draws` and `seed`, as in `crash_history`.
        """
        odds = self.crash_history(size, relative=relative, exog=exog, **options)
        return history.plot(self._data, odds)

    def plot_volatility(self) -> "Figure":
        """The series above its `conditional_volatility`."""
        from jaxmar.results.plots.diagnostics import plot_volatility

        series = self._data.y.rename(self._data.name)
        return plot_volatility(series, self.conditional_volatility, self._data.description)

    @property
    def _has_lead(self) -> bool:
        return bool(self.model.psi.size)

    def _odds_in_hindsight(self, origins: Origins) -> pd.Series:
        return history.in_hindsight(origins, self.fit, self.model.memory + self._data.diff + 1)

    def _doubts(self) -> Iterator[str]:
        yield from super()._doubts()
        if self._has_lead and doubts.is_gaussian(self.model.noise, self.fit.errors):
            yield doubts.GAUSSIAN
        if self.model.volatility is None:
            method = self.fit.estimator.method_name
            remedy = doubts.how_to_change_the_scale(
                self._function, self.model.noise, self.model.slopes.size, method
            )
            yield from doubts.about_the_volatility(
                self.fit.errors, self._has_lead, f"{remedy}, or auto_mar."
            )

    def _doubts_about_the_dynamics(self) -> Iterator[str]:
        r, s = self.model.margins
        cov = self._estimate.cov
        yield from doubts.about_a_polynomial("phi", self.model.phi, cov[:r, :r], self._data)
        yield from doubts.about_a_polynomial(
            "psi", self.model.psi, cov[r : r + s, r : r + s], self._data
        )

    def _forecast_doubts(self, prediction: Prediction) -> Iterator[str]:
        yield from super()._forecast_doubts(prediction)
        if prediction.options.sampler != "sir" and prediction.joint is not None:
            yield from doubts.about_a_sampler(prediction.law)

    def _remarks(self) -> Iterator[str]:
        yield from super()._remarks()
        if self.model.volatility is not None:
            yield from self.model.volatility.remarks(self.bse.to_dict())
