"""A multiplicative VAR whose leads have a reduced rank (Cubadda, Hecq and Voisin 2023).

If [Psi_1 ... Psi_s] has rank k, the series share k bubbles, and n - k combinations have none.
"""

import itertools
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmar._utils.arrays import Values
from jaxmar.estimation.covariance import covariance
from jaxmar.estimation.estimate import Estimate, Status
from jaxmar.estimation.multiplicative.specification import MultiplicativeSpecification
from jaxmar.estimation.optimizers.search import Box, LocalResult, Objective, iterate
from jaxmar.estimation.specification import Sample, Specification
from jaxmar.kernels.autodiff import to_second_order
from jaxmar.kernels.linalg.elimination import inverse, solve_definite
from jaxmar.kernels.linalg.products import dot
from jaxmar.models import MultiplicativeVAR

_MOST_DIRECTIONS = 6
_WEAKER = 0.5


class CommonBubbleSpecification(Specification):
    whole: MultiplicativeSpecification
    """With multivariate t errors, a constant, no regressors and nothing fixed."""
    rank: int = eqx.field(static=True)
    n_params: np.int32

    @classmethod
    def of(cls, whole: MultiplicativeSpecification, rank: int) -> Self:
        n = whole.family.event_shape[0]
        n_params = np.int32(whole.n_params - (n - rank) * (n * whole.s - rank))
        return cls(whole=whole, rank=rank, n_params=n_params)

    @property
    def margins(self) -> tuple[int, int]:
        return self.whole.margins

    @property
    def fewest_observations(self) -> int:
        return self.whole.fewest_observations

    @property
    def cov_type(self) -> str:
        return "hessian"

    def frame(self, y: Any, exog: Any, length: int | None = None) -> Sample:
        return self.whole.frame(y, exog, length)

    def solve(self, sample: Sample) -> Estimate:
        return restricted(sample, self, self.whole.solve(sample))


class _Likelihood(Objective):
    """It works on the series in a `basis`, in which the unrestricted errors have a unit scale.

    There [Psi_1 ... Psi_s] = [I; C] B. x holds Phi, B, C, the constant, the logarithms of a
    diagonal and the rest of a triangular factor of the scale, and the law's free shape.
    """

    free: MultiplicativeVAR
    basis: Array
    y: Array
    counts: Array
    rank: int = eqx.field(static=True)

    @classmethod
    def of(cls, free: MultiplicativeVAR, basis: Array, sample: Sample, rank: int) -> Self:
        unbounded = np.tile([[-np.inf], [np.inf]], sum(_sizes(free, rank)))
        limits = np.hstack([unbounded, free.noise.free_shape_limits()])
        box = Box(*jnp.asarray(limits, basis.dtype))
        return cls(box, free, basis, sample.y, sample.used, rank)

    def model(self, x: Array) -> MultiplicativeVAR:
        n, r, s = self.free.n, self.free.r, self.free.s
        cuts = np.cumsum(_sizes(self.free, self.rank))
        phi, bubbles, loadings, const, diagonal, below, shapes = jnp.split(x, cuts)
        bubbles = bubbles.reshape(self.rank, n * s)
        leads = jnp.vstack([bubbles, dot(loadings.reshape(-1, self.rank), bubbles)])
        coefs = jnp.concatenate([phi.reshape(r, n, n), jnp.stack(jnp.hsplit(leads, s))])
        phi, psi = jnp.split(_conjugated(self.basis, coefs), [r])
        level = self.centre - dot(psi.sum(axis=0), self.centre)
        const = level - dot(phi.sum(axis=0), level) + dot(self.basis, const)
        factor = dot(self.basis, jnp.diag(jnp.exp(diagonal)).at[np.tril_indices(n, -1)].set(below))
        noise = self.free.noise.with_parameters(dot(factor, factor.T), shapes)
        return MultiplicativeVAR(phi, psi, noise, const)

    @property
    def centre(self) -> Array:
        return dot(self.counts, self.y[-len(self.counts) :]) / self.counts.sum()

    def start(self, strength: Array, refits_lags: Array) -> Array:
        """The unrestricted leads of the first series in the basis, and none of the others."""
        r, s = self.free.r, self.free.s
        undo = inverse(self.basis)
        psi = strength * _conjugated(undo, self.free.psi).at[:, self.rank :].set(0)
        y = dot(self.y - self.centre[None], undo.T)
        causal = y[:-s] - sum(dot(y[k + 1 :][: len(y) - s], psi[k].T) for k in range(s))
        phi = _conjugated(undo, self.free.phi)
        if r:
            phi = jnp.where(refits_lags, _least_squares(causal, self.counts, r), phi)
        head = jnp.concatenate([phi.ravel(), jnp.hstack(list(psi))[: self.rank].ravel()])
        zeros = jnp.zeros(sum(_sizes(self.free, self.rank)) - len(head), head.dtype)
        return jnp.concatenate([head, zeros, self.free.noise.free_shapes()])

    def terms(self, x: Array) -> Array:
        model = self.model(x)
        terms = self.counts * model.log_likelihood_terms(self.y)
        return jnp.where(lax.stop_gradient(model).is_refused(), jnp.nan, terms)

    def derivatives(self, x: Array) -> tuple[Array, Array, Array]:
        return to_second_order(lambda x: self.terms(x).sum(), x)

    def step_size(self, x: Array, step: Array) -> Array:
        return jnp.abs(step / jnp.maximum(jnp.abs(x), 1)).max()

    def approach(self, maximise: Callable[[Self, Array], LocalResult], x: Array) -> LocalResult:
        return maximise(self, x)


def restricted(
    sample: Sample, specification: CommonBubbleSpecification, free: Estimate
) -> Estimate:
    """The best of the local optima from the unrestricted leads, cut to each set of directions."""
    model, rank = free.model, specification.rank
    factor = model.noise.factor
    leads = jnp.hstack(list(_conjugated(inverse(factor), model.psi)))
    axes = dot(factor, jnp.linalg.eigh(dot(leads, leads.T))[1][:, ::-1])
    choices = itertools.islice(itertools.combinations(range(model.n), rank), _MOST_DIRECTIONS)
    firsts = [[*own, *(k for k in range(model.n) if k not in own)] for own in choices]
    # The cut may leave no stationary model, so the strongest directions get two more starts.
    orders = np.array([*firsts, firsts[0], firsts[0]])
    strengths = np.append(np.ones(len(orders) - 1), _WEAKER).astype(factor.dtype)
    refits_lags = np.arange(len(orders)) != len(orders) - 2

    def climb(start: tuple[Array, Array, Array]) -> LocalResult:
        likelihood = _Likelihood.of(model, axes[:, start[0]], sample, rank)
        optimizer = specification.whole.procedure.optimizer
        return iterate(optimizer, likelihood, likelihood.start(*start[1:]), -jnp.inf)

    optima = lax.map(climb, (orders, strengths, refits_lags))
    winner = jnp.nan_to_num(optima.value, nan=-jnp.inf).argmax()
    best = jax.tree.map(lambda leaf: leaf[winner], optima)
    likelihood = _Likelihood.of(model, axes[:, jnp.asarray(orders)[winner]], sample, rank)
    has_failed = free.status > Status.NOT_CONVERGED.value
    applies = [has_failed, ~best.converged, likelihood.box.binds(best.x).any()]
    codes = [free.status, jnp.int32(Status.NOT_CONVERGED), jnp.int32(Status.NOISE_AT_BOUND)]
    cov = covariance(
        likelihood, best.x, best.hessian, lambda x: likelihood.model(x).params, "hessian"
    )
    return Estimate(
        model=likelihood.model(best.x),
        status=jnp.select(applies, codes, jnp.int32(Status.CONVERGED)),
        log_likelihood=likelihood.terms(best.x).sum(),
        nobs=free.nobs,
        cov=cov,
        iterations=free.iterations + optima.steps.sum(dtype=jnp.int32),
    )


def _sizes(model: MultiplicativeVAR, rank: int) -> list[int]:
    n = model.n
    return [model.r * n * n, rank * n * model.s, (n - rank) * rank, n, n, n * (n - 1) // 2]


def _conjugated(basis: Array, matrices: Values) -> Array:
    undo = inverse(basis)
    return jax.vmap(lambda matrix: dot(dot(basis, matrix), undo))(jnp.asarray(matrices))


def _least_squares(y: Array, counts: Array, order: int) -> Array:
    lagged = jnp.hstack([y[order - lag : -lag] for lag in range(1, order + 1)]) * counts[:, None]
    coefs = solve_definite(dot(lagged.T, lagged), dot(lagged.T, y[order:]))[0]
    return jnp.stack(jnp.hsplit(coefs.T, order))
