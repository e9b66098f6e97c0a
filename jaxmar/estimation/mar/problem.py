"""A MAR likelihood set up from data, and the verdict on a search of it."""

import jax.numpy as jnp
from jax import Array

from jaxmar._utils.arrays import cast
from jaxmar.estimation.estimate import Status
from jaxmar.estimation.likelihood import CaseWeights, Regression, Units
from jaxmar.estimation.mar.coordinates import MARCoordinates
from jaxmar.estimation.mar.likelihood import MARLikelihood, VolatileLikelihood
from jaxmar.estimation.mar.score_driven import ScoreDrivenLikelihood
from jaxmar.estimation.mar.settings import MARSettings
from jaxmar.estimation.mar.starts import MARStarts
from jaxmar.estimation.optimizers.search import LocalResult
from jaxmar.estimation.solver import Problem, is_constant
from jaxmar.estimation.specification import Sample
from jaxmar.kernels.lags.recursions import windows
from jaxmar.models.volatility import Leveraged, ScoreDriven, TwoSpeeds


class MARProblem(Problem):
    likelihood: MARLikelihood

    def __init__(self, sample: Sample, specification: MARSettings) -> None:
        y, exog, counts = map(jnp.asarray, sample[:3])
        r, s, family = specification.r, specification.s, cast(specification.family, y.dtype)
        lagged = windows(y, r + s + 1)
        centred = jnp.asarray(specification.centred)
        units = Units.measure(lagged[r], exog, sample.used, centred)
        volatility = cast(specification.volatility, y.dtype)
        coordinates = MARCoordinates(r, s, specification.direct, units, family, centred, volatility)
        weights = CaseWeights.of(sample.weights, counts)
        regression = Regression(units.design(lagged, exog, counts), family, weights)
        parts = (coordinates.box(specification), regression, coordinates)
        if volatility is not None:
            has_begun = (jnp.arange(len(counts)) >= jnp.argmax(counts)).astype(counts.dtype)
            bridged = units.design(lagged, exog, has_begun)
            leads = jnp.asarray(specification.orders.s)
            if type(volatility) in (ScoreDriven, Leveraged, TwoSpeeds):
                self.likelihood = ScoreDrivenLikelihood(*parts, leads, bridged, specification.prior)
            else:
                self.likelihood = VolatileLikelihood(*parts, leads, bridged)
        else:
            self.likelihood = MARLikelihood(*parts)
        self.n_coefs = r + s
        self.data_faults = {
            Status.TOO_SHORT: sample.used.sum().astype(jnp.int32) < 2 * specification.n_params,
            Status.NOT_FINITE: ~sample.is_finite,
            Status.CONSTANT: is_constant(lagged[r], sample.used > 0),
        }

    def starts(self, likelihood: MARLikelihood, specification: MARSettings) -> MARStarts:
        return MARStarts(likelihood, specification)

    def outcomes(self, best: LocalResult) -> dict[Status, Array]:
        split, box = self.likelihood.coordinates.split, self.likelihood.box
        binds = split(box.binds(best.x))
        log_scale, lowest, highest = (split(x).noise[0] for x in (best.x, *box))
        # A collapsing scale seldom reaches its limit: rounding error or another bound stops it.
        stopped = ~best.converged | box.binds(best.x).any()
        collapsed = log_scale < jnp.where(stopped, 0.6 * lowest, lowest + 2)
        return {
            Status.DEGENERATE: collapsed & (lowest < highest),
            Status.NOT_CONVERGED: ~best.converged,
            Status.UNIT_ROOT: binds.phi.any() | binds.psi.any(),
            Status.NOISE_AT_BOUND: binds.noise.any() | binds.volatility.any(),
        }
