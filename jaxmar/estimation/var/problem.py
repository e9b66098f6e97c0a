"""A mixed VAR's likelihood set up from data, and the verdict on a search of it."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmar.estimation.estimate import Status
from jaxmar.estimation.likelihood import CaseWeights, Regression
from jaxmar.estimation.optimizers.search import LocalResult
from jaxmar.estimation.solver import Problem, is_constant
from jaxmar.estimation.specification import Sample
from jaxmar.estimation.var.likelihood import VARLikelihood
from jaxmar.estimation.var.settings import VARSettings
from jaxmar.estimation.var.starts import VARStarts
from jaxmar.kernels.linalg.elimination import cholesky

_ON_THE_CIRCLE = 2e-3


class VARProblem(Problem):
    likelihood: VARLikelihood

    def __init__(self, sample: Sample, specification: VARSettings) -> None:
        y, counts = jnp.asarray(sample.y), jnp.asarray(sample.counts)
        p, n = specification.p, y.shape[1]
        exog = y[p:, :0] if sample.exog is None else jnp.asarray(sample.exog)
        coordinates = specification.coordinates(y[p:], exog, sample.used)
        weights = CaseWeights.of(sample.weights, counts)
        regression = Regression(coordinates.design(y, exog, counts), coordinates.family, weights)
        wanted, self.n_coefs = (
            jnp.asarray(specification.n_noncausal, jnp.int32),
            coordinates.n_coefs,
        )
        self.likelihood = VARLikelihood(
            coordinates.box(specification.fixed), regression, coordinates, wanted
        )
        self.data_faults = {
            Status.TOO_SHORT: n * sample.used.sum().astype(jnp.int32) < 2 * specification.n_params,
            Status.NOT_FINITE: ~sample.is_finite,
            Status.CONSTANT: jax.vmap(is_constant, (1, None))(y[p:], sample.used > 0).any(),
            Status.COLLINEAR: _is_collinear(regression.weighted_gram(regression.counts)),
        }

    def starts(self, likelihood: VARLikelihood, specification: VARSettings) -> VARStarts:
        return VARStarts(likelihood, specification.start)

    def outcomes(self, best: LocalResult) -> dict[Status, Array]:
        coordinates, binds = self.likelihood.coordinates, self.likelihood.box.binds(best.x)
        size, eps = jnp.abs(coordinates.weights(best.x)).max(), jnp.finfo(best.x.dtype).eps
        # The likelihood has a trough on the circle, so only a fixed count can hold a root there.
        roots = jax.tree.leaves(coordinates.model(best.x).roots)
        gap = jnp.abs(jnp.concatenate([jnp.abs(side) for side in roots]) - 1).min()
        held = (self.likelihood.n_noncausal >= 0) & (gap < _ON_THE_CIRCLE) & ~best.converged
        return {
            Status.DEGENERATE: size
            > jnp.where(best.converged & ~binds.any(), eps**-0.7, eps**-0.45),
            Status.UNIT_ROOT: held,
            Status.NOT_CONVERGED: ~best.converged,
            Status.NOISE_AT_BOUND: binds.any(),
        }


def _is_collinear(gram: Array) -> Array:
    pivots = jnp.diagonal(cholesky(gram)) ** 2 / jnp.diagonal(gram)
    return ~(pivots.min() > 100 * jnp.finfo(gram.dtype).eps)
