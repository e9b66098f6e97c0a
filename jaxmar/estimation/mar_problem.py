"""A MAR likelihood set up from data, and the verdict on a search of it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmar.estimation.estimate import Status
from jaxmar.estimation.mar_coordinates import MARCoordinates, Units
from jaxmar.estimation.mar_likelihood import MARLikelihood
from jaxmar.estimation.mar_specification import MARSpecification
from jaxmar.estimation.mar_starts import MARStarts
from jaxmar.estimation.regression import Regression
from jaxmar.estimation.search import Ascent
from jaxmar.estimation.solver import Problem, is_constant
from jaxmar.kernels.arrays import cast, numpy_for
from jaxmar.kernels.recursions import windows


class MARSample(NamedTuple):
    """Data in a frame of fixed shape, which many orders and sample lengths can share."""

    y: Any
    """The series, padded with finite values."""
    exog: Any
    """A row of regressors for each date of `y[r:len(y) - s]`, where r and s are the frame's."""
    counts: Any
    """For each of those dates, 1 if its error counts and 0 if not."""


def frame_sample(
    y: Any,
    exog: Any,
    specification: MARSpecification,
    length: int | None = None,
    whole: bool = True,
) -> MARSample:
    """Put a series into the frame, padded at its end to `length` observations.

    If not `whole`, only those errors count that the frame's own orders would leave, so that all
    models in the frame are judged on the same dates.
    """
    xp, size, frame = numpy_for((y, exog)), len(y), specification
    length = size if length is None else length
    r, s = (frame.orders.r, frame.orders.s) if whole else (frame.r, frame.s)
    dates = xp.arange(length, dtype=xp.int32)
    padded = xp.pad(y, (frame.r, frame.s + length - size), mode="edge")
    exog = xp.concatenate([exog, xp.zeros((length - size, exog.shape[1]), exog.dtype)])
    return MARSample(padded, exog, ((dates >= r) & (dates < size - s)).astype(y.dtype))


class MARProblem(Problem):
    likelihood: MARLikelihood

    def __init__(self, sample: MARSample, specification: MARSpecification) -> None:
        y, exog, counts = map(jnp.asarray, sample)
        r, s, family = specification.r, specification.s, cast(specification.family, y.dtype)
        lagged = windows(y, r + s + 1)
        centred = jnp.asarray(specification.centred)
        units = Units.measure(lagged[r], exog, counts, centred)
        coordinates = MARCoordinates(units, family, centred, r, s, specification.direct)
        regression = Regression(units.design(lagged, exog, counts), family)
        self.likelihood = MARLikelihood(coordinates.box(specification), regression, coordinates)
        self.n_coefs = r + s
        self.data_faults = {
            Status.TOO_SHORT: counts.sum().astype(jnp.int32) < 2 * specification.n_params,
            Status.NOT_FINITE: ~(jnp.isfinite(y).all() & jnp.isfinite(exog).all()),
            Status.CONSTANT: is_constant(lagged[r], counts > 0),
        }

    def starts(self, likelihood: MARLikelihood, specification: MARSpecification) -> MARStarts:
        return MARStarts(likelihood, specification)

    def outcomes(self, best: Ascent) -> dict[Status, Array]:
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
            Status.NOISE_AT_BOUND: binds.noise.any(),
        }
