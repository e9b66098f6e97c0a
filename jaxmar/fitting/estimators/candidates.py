"""The candidates of `auto_mar`: their fits and their weights."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import equinox as eqx
import jax
import numpy as np
from scipy import special

from jaxmar._utils.eager import Eager
from jaxmar._utils.frames import frame_length, padded
from jaxmar.batch import map_in_threads
from jaxmar.data.dataset import Dataset
from jaxmar.data.gaps import is_clear, is_observed
from jaxmar.data.tendencies import Tendencies, drift_statistic
from jaxmar.estimation import Estimate
from jaxmar.estimation.mar.settings import Prior
from jaxmar.estimation.mar.specification import MARSpecification, specify_mar
from jaxmar.fitting.estimators.scalar import MAREstimator
from jaxmar.fitting.single import ModelFit, framed
from jaxmar.forecasting.mar.forecaster import sequential_log_likelihood
from jaxmar.forecasting.mar.stationary import stationary_table
from jaxmar.kernels.densities.convolution import LogTable
from jaxmar.models import MAR, ScoreDriven
from jaxmar.models.volatility import TwoSpeeds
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
_SPEEDS = (0.055, 0.8)
"""The slow scale's impact, and the fast one's persistence."""
_PRIOR = {
    "constant": (0.0, 0.045),
    "log scale": (0.0, np.inf),
    "log df": (1.8, 0.5),
    "impact": (0.025, 0.03),
    "leverage": (0.02, 0.035),
    "slow impact": (0.0, np.inf),
    "persistence": (0.0, np.inf),
}
"""Means and deviations, since a few hundred prices say too little of these to be left alone.

The constant is that of differences less their shrunk drift, in units of their mean size.
"""
_ANY_SCALE = TwoSpeeds(*map(np.asarray, (0.1, 0.0, 0.0, 0.8)))


@dataclass(frozen=True)
class Candidate:
    """An AR(2) or a MAR(1, 1), with t errors and a changing scale."""

    name: str
    leads: int
    diff: int
    prior: float = 0.0
    scale: tuple[float, float] | None = None
    """What is fixed of a scale with `TwoSpeeds`. None stands for a `ScoreDriven`, all estimated."""
    allocation: int | None = None
    """0 gives the larger root to the lag and 1 to the lead. By default the likelihood decides."""
    df: float | None = None
    """The degrees of freedom, unless they are estimated."""
    drift: bool = False
    """Whether differences have a constant."""

    @property
    def estimator(self) -> MAREstimator:
        """That of an ordinary fit with its orders, its constant and a `ScoreDriven` scale."""
        fixed = {} if self.df is None else {"df": self.df}
        has_constant = bool(self.drift or not self.diff)
        return MAREstimator(
            r=ORDER - self.leads, s=self.leads, const=has_constant, volatility="gas", fixed=fixed
        )

    def data_from(self, levels: Dataset, tendencies: Tendencies) -> Dataset:
        data = levels.transformed(levels.log, self.diff)
        return tendencies.removed_from(data, drift=self.scale is not None)


CANDIDATES = (
    Candidate("differences, causal", 0, 1, 0.44, _SPEEDS),
    Candidate("differences, lead", 1, 1, 0.44, _SPEEDS),
    Candidate("levels about the drift, large lead", 1, 0, 0.09, _SPEEDS, allocation=1),
    Candidate("levels, causal, fitted scale", 0, 0, 0.01),
    Candidate("levels, small lead, fitted scale", 1, 0, 0.01, allocation=0),
    Candidate("levels, large lead, fitted scale", 1, 0, 0.01, allocation=1),
)
"""The last three are there for stationary series, and to weigh the evidence of a lead."""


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
    """A `ScoreDriven` is fitted as a case of `TwoSpeeds`, so that all share one program."""
    estimator = candidate.estimator
    has_prior = candidate.scale is not None
    held = {"leverage": 0.0, "slow_impact": 0.0}
    if candidate.scale is not None:
        held = dict(zip(("slow_impact", "persistence"), candidate.scale, strict=True))
    with jax.enable_x64(True):
        specification = specify_mar(
            estimator.r,
            estimator.s,
            const=estimator.const or has_prior,
            volatility=_ANY_SCALE,
            fixed={**estimator.held, **held},
            max_order=ORDER,
        )
    means, deviations = np.transpose([*_PRIOR.values()])
    precisions = has_prior / deviations**2
    precisions[0] *= candidate.diff
    # Centring the data would move the constant's prior with them.
    centred = np.bool_(estimator.const)
    prior = Prior(means, precisions)
    specification = dataclasses.replace(specification, centred=centred, prior=prior)
    if candidate.allocation is None:
        return specification
    orders = specification.orders.only(candidate.allocation)
    return dataclasses.replace(specification, orders=orders)


def fit_member(
    candidate: Candidate,
    data: Dataset,
    tendencies: Tendencies,
    length: int,
    repeated: bool = False,
    earlier: Member | None = None,
) -> Member:
    """All candidates share one compiled fit, for any data up to `length`.

    It starts from an `earlier` one, if that is sound.
    """
    own = candidate.data_from(data, tendencies)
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
    data: Dataset, tendencies: Tendencies, length: int, repeated: bool, earlier: Sequence[Member]
) -> tuple[Member, ...]:
    """Repeated values let a t law collapse on to them as its df falls. Then the df is held."""
    starts = {each.candidate: each for each in earlier}

    def fit(candidate: Candidate) -> Member:
        return fit_member(candidate, data, tendencies, length, repeated, starts.get(candidate))

    members = map_in_threads(fit, CANDIDATES)
    is_sound = all(each.estimate.model.noise.df > _LEAST_DF_WITH_REPEATS for each in members)
    if data.share_repeated > _MANY_REPEATS and not is_sound:
        return tuple(fit(dataclasses.replace(each, df=_HELD_DF)) for each in CANDIDATES)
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


def best_fit(
    members: Sequence[Member], data: Dataset, tendencies: Tendencies, length: int, repeated: bool
) -> ModelFit:
    """An ordinary one. The evidence decides the lead, and BIC whether to difference."""
    leads = int(lead_evidence(members) > STRONG_EVIDENCE)
    df = members[0].candidate.df
    forms = [
        Candidate("best", leads, 0, df=df),
        Candidate("best", leads, 1, df=df, drift=_has_clear_drift(data)),
    ]
    known = {_fit_of(each.candidate): each for each in members}

    def fit(form: Candidate) -> Member:
        return known.get(_fit_of(form)) or fit_member(form, data, tendencies, length, repeated)

    penalty = math.log(len(data.y)) / 2
    if sound := [each for each in map_in_threads(fit, forms) if each.is_sound]:
        best = max(sound, key=lambda each: each.llf - each.candidate.estimator.const * penalty)
    elif sound := [each for each in members if each.is_sound and each.candidate.scale is None]:
        best = max(sound, key=lambda each: (each.candidate.leads == leads, each.llf))
    else:
        best = fit(forms[1])
    own = best.candidate.data_from(data, tendencies)
    return ModelFit(own, best.candidate.estimator, _with_one_speed(best.estimate))


def _with_one_speed(estimate: Estimate) -> Estimate:
    """Without the leverage and the slow impact, which were held at zero."""
    scale = estimate.model.volatility
    plain = ScoreDriven(0.0, 0.0).replace([scale.impact, scale.persistence])
    model = eqx.tree_at(lambda old: old.volatility, estimate.model, plain)
    kept = np.delete(np.arange(len(estimate.cov)), [-3, -2])
    return dataclasses.replace(estimate, model=model, cov=estimate.cov[np.ix_(kept, kept)])


def _fit_of(candidate: Candidate) -> Candidate:
    """Without what has no effect on its fit."""
    return dataclasses.replace(candidate, name="", prior=0.0)


def outline(leads: int) -> tuple[MAR, LogTable | None]:
    """A model and a stationary table with the structure of a member's."""
    coefs = np.zeros(ORDER - leads), np.zeros(leads)
    model = MAR(*coefs, StudentT(_HELD_DF), volatility=_ANY_SCALE)
    return model, _tabulate.outline(model.psi, model.noise) if leads else None


def prepare_scores(data: Dataset) -> None:
    y = padded(data.values, frame_length(len(data.y)))
    for model, table in map(outline, (0, 1)):
        _sequential.prepare(model, y, y > 0, table)
        _stationary_of(model)


def _has_clear_drift(data: Dataset) -> bool:
    statistic, df = drift_statistic(data.transformed(data.log, 1))
    return bool(abs(statistic) > special.stdtrit(df, special.ndtr(_CLEAR_DRIFT)))
