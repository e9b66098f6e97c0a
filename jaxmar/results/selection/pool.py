"""The candidates of `auto_mar`: their fits, their weights and their pooled forecast."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special

from jaxmar._utils.eager import eager
from jaxmar.data.dataset import Dataset
from jaxmar.estimation import Estimate, Status
from jaxmar.estimation.mar.specification import MARSpecification, specify_mar
from jaxmar.forecasting import Forecast
from jaxmar.forecasting.combining import pooled
from jaxmar.forecasting.mar.forecaster import sequential_log_likelihood
from jaxmar.results.common import padded
from jaxmar.results.fits.base import framed
from jaxmar.results.fits.mar import MARResults, without_surplus
from jaxmar.results.fits.prediction import forecast_in_frame

FEWEST_OBSERVATIONS, ORDER = 30, 2
MANY_REPEATS, _LEAST_DF_WITH_REPEATS, HELD_DF = 0.1, 2.0, 4.0
TEMPERING = 0.1
"""The power of the likelihood in the weights.

On real prices small differences in fit do not last, and nearly even weights forecast best. A
candidate that fits far worse, as most do on a true bubble process, must still drop out.
"""


class Candidate(NamedTuple):
    """An AR(2) or a MAR(1, 1), with t errors and a changing scale."""

    name: str
    leads: int
    diff: int
    prior: float = 0.0
    scale: tuple[float, float] | None = None
    """The impact and the persistence, unless they are estimated."""
    allocation: int | None = None
    """0 gives the larger root to the lag and 1 to the lead. By default the likelihood decides."""
    df: float | None = None
    """The degrees of freedom, unless they are estimated."""

    @property
    def options(self) -> dict[str, Any]:
        """For `fit_mar`. Differences get no constant, because a past drift seldom goes on."""
        options = {"r": ORDER - self.leads, "s": self.leads, "noise": "t", "method": "aml"}
        options |= {"const": not self.diff, "volatility": "gas"}
        fixed = {} if self.df is None else {"df": self.df}
        if self.scale is not None:
            fixed["impact"], fixed["persistence"] = self.scale
        return options | {"fixed": fixed}


_SLOW, _FAST = (0.05, 0.99), (0.1, 0.8)
CANDIDATES = (
    Candidate("differences, causal, slow scale", 0, 1, 0.15, _SLOW),
    Candidate("differences, causal, fast scale", 0, 1, 0.1, _FAST),
    Candidate("differences, lead, slow scale", 1, 1, 0.3, _SLOW),
    Candidate("differences, lead, fast scale", 1, 1, 0.15, _FAST),
    Candidate("levels, large lead, slow scale", 1, 0, 0.24, _SLOW, allocation=1),
    Candidate("levels, causal, fitted scale", 0, 0, 0.02),
    Candidate("levels, small lead, fitted scale", 1, 0, 0.02, allocation=0),
    Candidate("levels, large lead, fitted scale", 1, 0, 0.02, allocation=1),
)
"""A scale's parameters are estimated so poorly that a mix of fixed ones forecasts prices better.

The last three are there for stationary series, and to weigh the evidence of a lead.
"""


class Member(NamedTuple):
    """A candidate, fitted."""

    candidate: Candidate
    estimate: Estimate
    llf: float
    """The sum of its one-step log scores, on dates common to all and in common units."""

    @property
    def is_sound(self) -> bool:
        return bool(self.estimate.converged and np.isfinite(self.llf))


_sequential = eager(sequential_log_likelihood, brief=True)


def fit_member(candidate: Candidate, data: Dataset, length: int) -> Member:
    """All candidates share one compiled fit, for any data up to `length`."""
    own, specification = data.transformed(data.log, candidate.diff), _specification(candidate)
    estimate = MARResults._search(framed(own, specification, length), specification)[0]
    estimate = without_surplus(estimate, ORDER - candidate.leads, candidate.leads)
    first, count = np.int32(ORDER + 1 - own.diff), np.int32(len(own.index))
    llf = _sequential(estimate.model, padded(own.values, length), first, count)
    return Member(candidate, estimate, float(llf))


def fit_members(data: Dataset, length: int) -> list[Member]:
    """Repeated values let a t law collapse on to them as its df falls. Then the df is held."""
    members = [fit_member(candidate, data, length) for candidate in CANDIDATES]
    if data.share_repeated > MANY_REPEATS and not all(
        each.estimate.model.noise.df > _LEAST_DF_WITH_REPEATS for each in members
    ):
        return [fit_member(each._replace(df=HELD_DF), data, length) for each in CANDIDATES]
    return members


def log_weights(members: Sequence[Member]) -> np.ndarray:
    """Not normalised, and minus infinity for a member that failed."""
    return np.array(
        [
            np.log(each.candidate.prior) + TEMPERING * each.llf if each.is_sound else -np.inf
            for each in members
        ]
    )


def forecast_each(
    members: Sequence[Member], data: Dataset, length: int, key: jax.Array, steps: int, draws: int
) -> list[Forecast]:
    return [
        forecast_in_frame(
            each.estimate.model,
            data.transformed(data.log, each.candidate.diff),
            length,
            jax.random.fold_in(key, number),
            steps,
            draws,
        )
        for number, each in enumerate(members)
    ]


def shares(forecasts: Sequence[Forecast], log_weights: np.ndarray) -> np.ndarray | None:
    """The weights of the forecasts that succeeded, which sum to 1; None if none did."""
    sound = np.array([np.isfinite(each.paths).all() for each in forecasts])
    if not (usable := sound & np.isfinite(log_weights)).any():
        return None
    return special.softmax(np.where(usable, log_weights, -np.inf))


def refit_and_forecast(
    log: bool | None, length: int, past: Dataset, *settings: Any
) -> tuple[Forecast, Status]:
    """The whole procedure, from the choice of logarithms on, for one origin of a backtest."""
    data = past.transformed(past.is_positive if log is None else log, 0)
    members = fit_members(data, length)
    forecasts = forecast_each(members, data, length, *settings)
    if (weights := shares(forecasts, log_weights(members))) is None:
        return forecasts[0], Status.NOT_CONVERGED
    return pooled(forecasts, weights), Status.CONVERGED


@functools.cache
def _specification(candidate: Candidate) -> MARSpecification:
    with jax.enable_x64(True):
        specification = specify_mar(**candidate.options, max_order=ORDER)
    if candidate.allocation is None:
        return specification
    return dataclasses.replace(
        specification, orders=specification.orders.only(candidate.allocation)
    )
