"""A MAR fit in standard units, and the way back to the user's."""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmar.estimation.estimate import Status
from jaxmar.estimation.mar_likelihood import Blocks, MARLikelihood
from jaxmar.estimation.mar_starts import Orders
from jaxmar.estimation.regression import Regression
from jaxmar.estimation.search import Ascent, Box
from jaxmar.kernels.arrays import cast
from jaxmar.kernels.linalg import dot
from jaxmar.kernels.recursions import windows
from jaxmar.models import MAR
from jaxmar.noise import ScalarNoise

_PARTIAL_LIMIT = math.atanh(1 - 1e-5)


class MARSample(NamedTuple):
    """Data in a frame of fixed shape, which many orders and sample lengths can share."""

    y: Array | np.ndarray
    """The series, padded with finite values."""
    counts: Array | np.ndarray
    """For each date of `y[r:len(y) - s]`, where r and s are the frame's: 1 if its error counts."""


class MARSpecification(eqx.Module):
    """Which model to fit. Only the frame's orders r and s are static; `orders` may be lower."""

    r: int = eqx.field(static=True)
    s: int = eqx.field(static=True)
    orders: Orders
    family: ScalarNoise
    const: np.bool_
    extra_starts: np.int32

    @property
    def n_params(self) -> int:
        """How many parameters are estimated. It is an array inside a compiled function."""
        noise = len(self.family.parameter_names)
        return self.orders.r + self.orders.s + noise + self.const.astype(np.int32)


class MARProblem:
    """Standardising makes the optimiser's tolerances, and so the fit, independent of units."""

    def __init__(self, sample: MARSample, specification: MARSpecification) -> None:
        y, counts = jnp.asarray(sample.y), jnp.asarray(sample.counts)
        r, s = specification.r, specification.s
        lagged = windows(y, r + s + 1)
        self.centre, self.spread = _centre_and_spread(lagged[r], counts, specification.const)
        design = jnp.vstack([(lagged - self.centre) / self.spread * counts[None], counts])
        regression = Regression(design, cast(specification.family, y.dtype))
        self.likelihood = MARLikelihood(regression, _box(specification, y.dtype), r, s)
        self.data_faults = {
            Status.TOO_SHORT: counts.sum().astype(jnp.int32) < 2 * specification.n_params,
            Status.NOT_FINITE: ~jnp.isfinite(y).all(),
            Status.CONSTANT: _is_constant(lagged[r], counts > 0),
        }

    def model(self, x: Array) -> MAR:
        free, (phi, psi) = self.likelihood.split(x), self.likelihood.polynomials(x)
        law = self.likelihood.regression.family.constrain(free.noise)
        law = eqx.tree_at(lambda law: law.scale, law, law.scale * self.spread)
        const = free.const[0] * self.spread + self.centre * (1 - phi.sum()) * (1 - psi.sum())
        return MAR(phi, psi, law, const)

    def log_likelihood(self, x: Array) -> Array:
        return self.likelihood.terms(x).sum() - self.likelihood.nobs * jnp.log(self.spread)

    def status(self, best: Ascent) -> Array:
        split, box = self.likelihood.split, self.likelihood.box
        binds = split(box.binds(best.x))
        # Rounding error stalls a collapsing scale shortly before it reaches its limit.
        collapsed = ~(split(best.x).noise[0] > split(box.lower).noise[0] + 2)
        outcomes = self.data_faults | {
            Status.DEGENERATE: collapsed,
            Status.NOT_CONVERGED: ~best.converged,
            Status.UNIT_ROOT: binds.phi.any() | binds.psi.any(),
            Status.NOISE_AT_BOUND: binds.noise.any(),
        }
        status = jnp.int32(Status.CONVERGED)
        for code, applies in reversed(outcomes.items()):
            status = jnp.where(applies, code.value, status)
        return status


def _centre_and_spread(y: Array, counts: Array, has_const: np.bool_) -> tuple[Array, Array]:
    """Location and scale that resist outliers. A median would need a sort, which is slow."""
    weights = counts
    for _ in range(3):
        total = dot(weights, counts)
        centre = jnp.where(has_const, dot(weights, y) / total, 0)
        spread = dot(weights, jnp.abs(y - centre)) / total
        weights = counts / (1 + (1.5 * (y - centre) / spread) ** 2)
    return centre, spread


def _is_constant(y: Array, counted: Array) -> Array:
    low, high = y.min(where=counted, initial=jnp.inf), y.max(where=counted, initial=-jnp.inf)
    return high - low <= 4 * jnp.finfo(y.dtype).eps * jnp.abs(high)


def _box(specification: MARSpecification, dtype: np.dtype) -> Box:
    def partial_limits(size: int, order: Array | np.ndarray) -> Array:
        return jnp.where(jnp.arange(size, dtype=jnp.int32) < order, _PARTIAL_LIMIT, 0)

    log_scale_limit = -0.75 * math.log(jnp.finfo(dtype).eps)
    reach = Blocks(
        partial_limits(specification.r, specification.orders.r),
        partial_limits(specification.s, specification.orders.s),
        jnp.where(specification.const, jnp.inf, 0)[None],
        jnp.array([log_scale_limit]),
    )
    upper = cast(reach, dtype).join()
    shape = jnp.asarray(specification.family.free_shape_limits(), dtype)
    return Box(jnp.append(-upper, shape[0]), jnp.append(upper, shape[1]))
