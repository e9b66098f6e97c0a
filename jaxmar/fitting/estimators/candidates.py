"""The candidates of `auto_mar`: their fits and their weights."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import numpy as np
from scipy import special

from jaxmar._utils.eager import Eager
from jaxmar._utils.frames import frame_length, padded
from jaxmar.batch import map_in_threads
from jaxmar.data.dataset import Dataset
from jaxmar.data.gaps import is_clear, is_observed
from jaxmar.estimation import Estimate
from jaxmar.estimation.mar.specification import MARSpecification, specify_mar
from jaxmar.fitting.estimators.scalar import MAREstimator
from jaxmar.fitting.single import framed
from jaxmar.forecasting.mar.forecaster import sequential_log_likelihood
from jaxmar.forecasting.mar.stationary import stationary_table
from jaxmar.kernels.densities.convolution import LogTable
from jaxmar.models import MAR, ScoreDriven
from jaxmar.noise import StudentT

ORDER = 2
STRONG_EVIDENCE = 4.0
"""The gain in log-likelihood from which a lead is believed."""
_MANY_REPEATS = 0.1
"""A share of values that equal the one before."""
_LEAST_DF_WITH_REPEATS = 2.0
_HELD_DF = 4.0
_CLEAR_DRIFT = 3.0
"""In standard errors."""
_TEMPERING = 0.05
"""The power of the likelihood in a weight."""
_FAR_BEHIND = 15.0
"""A loss of log-likelihood beyond which a weight falls fast."""


@dataclass(frozen=True)
class Candidate:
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
    drift: bool = False
    """Whether differences have a constant."""

    @property
    def estimator(self) -> MAREstimator:
        fixed = {} if self.df is None else {"df": self.df}
        if self.scale is not None:
            fixed["impact"], fixed["persistence"] = self.scale
        has_constant = bool(self.drift or not self.diff)
        return MAREstimator(
            r=ORDER - self.leads, s=self.leads, const=has_constant, volatility="gas", fixed=fixed
        )

    def data_from(self, levels: Dataset) -> Dataset:
        return levels.transformed(levels.log, self.diff)


_SLOW = (0.05, 0.99)
_FAST = (0.1, 0.8)
CANDIDATES = (
    Candidate("differences, causal, slow scale", 0, 1, 0.25, _SLOW),
    Candidate("differences, causal, fast scale", 0, 1, 0.1, _FAST),
    Candidate("differences, lead, slow scale", 1, 1, 0.32, _SLOW),
    Candidate("differences, lead, fast scale", 1, 1, 0.15, _FAST),
    Candidate("levels, large lead, slow scale", 1, 0, 0.12, _SLOW, allocation=1),
    Candidate("levels, causal, fitted scale", 0, 0, 0.02),
    Candidate("levels, small lead, fitted scale", 1, 0, 0.02, allocation=0),
    Candidate("levels, large lead, fitted scale", 1, 0, 0.02, allocation=1),
)
"""A scale's parameters are estimated so poorly that a mix of fixed ones forecasts prices better.

The last three are there for stationary series, and to weigh the evidence of a lead.
"""


@dataclass(frozen=True, eq=False)
class Member:
    """A candidate, fitted."""

    candidate: Candidate
    estimate: Estimate
    llf: float
    """The sum of its one-step log scores, on dates common to all and in common units."""
    table: LogTable | None = dataclasses.field(default=None, metadata={"is_saved": False})
    """The stationary density that the scores used, if they did."""

    @functools.cached_property
    def stationary(self) -> LogTable | None:
        """With a lead, what the scores and every block of paths share."""
        return _stationary_of(self.estimate.model) if self.table is None else self.table

    @property
    def is_sound(self) -> bool:
        return bool(self.estimate.converged and np.isfinite(self.llf))


_sequential = Eager(sequential_log_likelihood, "the candidates' scores", brief=True)
_tabulate = Eager(
    lambda psi, noise: stationary_table(psi, noise.standard()), "the stationary density"
)


def _stationary_of(model: MAR) -> LogTable | None:
    return _tabulate(model.psi, model.noise) if model.s else None


@functools.cache
def _specification(candidate: Candidate) -> MARSpecification:
    estimator = candidate.estimator
    with jax.enable_x64(True):
        specification = specify_mar(
            estimator.r,
            estimator.s,
            const=estimator.const,
            volatility=estimator.volatility,
            fixed=estimator.fixed,
            max_order=ORDER,
        )
    if candidate.allocation is None:
        return specification
    orders = specification.orders.only(candidate.allocation)
    return dataclasses.replace(specification, orders=orders)


def fit_member(
    candidate: Candidate,
    data: Dataset,
    length: int,
    repeated: bool = False,
    earlier: Member | None = None,
) -> Member:
    """All candidates share one compiled fit, for any data up to `length`.

    It starts from an `earlier` one, if that is sound.
    """
    own = candidate.data_from(data)
    specification = _specification(candidate)
    if earlier is not None and earlier.is_sound:
        model = earlier.estimate.model
        coefs = [np.pad(each, (0, ORDER - len(each))) for each in (model.phi, model.psi)]
        start = np.concatenate([*coefs, model.params[ORDER:]])
        specification = dataclasses.replace(specification, start=start)
    sample = framed(own.values, own.regressors, specification, length)
    estimate = candidate.estimator.search(sample, specification, repeated)
    # A model in differences looks back furthest, and the others are scored on its dates.
    is_scored = is_clear(is_observed(data.values), ORDER + 1, 0)[own.diff :]
    is_scored = np.pad(is_scored, (0, length - len(is_scored)))
    table = _stationary_of(estimate.model)
    llf = _sequential(estimate.model, padded(own.values, length), is_scored, table)
    return Member(candidate, estimate, float(llf), table)


def fit_members(
    data: Dataset, length: int, repeated: bool, earlier: Sequence[Member] = ()
) -> tuple[Member, ...]:
    """Repeated values let a t law collapse on to them as its df falls. Then the df is held."""
    drift = _has_clear_drift(data)
    candidates = [dataclasses.replace(each, drift=drift) for each in CANDIDATES]
    starts = {each.candidate: each for each in earlier}

    def fit(candidate: Candidate) -> Member:
        return fit_member(candidate, data, length, repeated, starts.get(candidate))

    members = map_in_threads(fit, candidates)
    is_sound = all(each.estimate.model.noise.df > _LEAST_DF_WITH_REPEATS for each in members)
    if data.share_repeated > _MANY_REPEATS and not is_sound:
        return tuple(fit(dataclasses.replace(each, df=_HELD_DF)) for each in candidates)
    return tuple(members)


def log_weights(members: Sequence[Member]) -> np.ndarray:
    """Not normalised, and minus infinity for a member that failed.

    On real prices small differences in fit do not last, and the prior weights forecast best. A
    candidate that fits far worse, as most do on a true bubble process, must still drop out.
    """
    llf = np.array([each.llf if each.is_sound else -np.inf for each in members])
    behind = np.nan_to_num(llf.max()) - llf
    priors = np.log([each.candidate.prior for each in members])
    return priors - _TEMPERING * behind - (behind / _FAR_BEHIND) ** 2


def lead_evidence(members: Sequence[Member]) -> float:
    """From the candidates that estimate their scale, so that no lead stands in for a poor one."""
    sound = [each for each in members if each.is_sound and each.candidate.scale is None]
    causal, lead = (
        max((each.llf for each in sound if each.candidate.leads == leads), default=math.nan)
        for leads in (0, 1)
    )
    return lead - causal


def best_member(members: Sequence[Member], data: Dataset, length: int, repeated: bool) -> Member:
    """One with a fitted scale. The evidence decides the lead, and BIC whether to difference."""
    leads = int(lead_evidence(members) > STRONG_EVIDENCE)
    plain = dataclasses.replace(
        members[0].candidate, name="best", leads=leads, scale=None, allocation=None
    )
    forms = [dataclasses.replace(plain, diff=diff) for diff in (0, 1)]
    known = {_fit_of(each.candidate): each for each in members}
    fits = map_in_threads(
        lambda each: known.get(_fit_of(each)) or fit_member(each, data, length, repeated), forms
    )
    penalty = math.log(len(data.y)) / 2
    if sound := [each for each in fits if each.is_sound]:
        return max(sound, key=lambda each: each.llf - each.candidate.estimator.const * penalty)
    sound = [each for each in members if each.is_sound]
    return max(sound, key=lambda each: (each.candidate.leads == leads, each.llf))


def _fit_of(candidate: Candidate) -> Candidate:
    """Without what has no effect on its fit."""
    return dataclasses.replace(candidate, name="", prior=0.0)


def outline(leads: int) -> tuple[MAR, LogTable | None]:
    """A model and a stationary table with the structure of a member's."""
    coefs = np.zeros(ORDER - leads), np.zeros(leads)
    model = MAR(*coefs, StudentT(_HELD_DF), volatility=ScoreDriven(*_SLOW))
    return model, _tabulate.outline(model.psi, model.noise) if leads else None


def prepare_scores(data: Dataset) -> None:
    y = padded(data.values, frame_length(len(data.y)))
    for model, table in map(outline, (0, 1)):
        _sequential.prepare(model, y, y > 0, table)
        _stationary_of(model)


def _has_clear_drift(data: Dataset) -> bool:
    """A price's past drift seldom goes on, so only a plain one counts, as in a price index.

    The means of long blocks are nearly independent, and so give an honest t statistic.
    """
    changes = data.transformed(data.log, 1).values
    changes = changes[is_observed(changes)]
    means = np.array([each.mean() for each in np.array_split(changes, math.isqrt(len(changes)))])
    critical = special.stdtrit(len(means) - 1, special.ndtr(_CLEAR_DRIFT))
    return bool(abs(means.mean()) * math.sqrt(len(means)) > critical * means.std(ddof=1))
