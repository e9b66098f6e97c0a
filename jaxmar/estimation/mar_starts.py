"""Starting values that reach every mode of a MAR likelihood.

Least squares finds the roots but not their side, and the likelihood has a mode for each way of
sharing them between lags and leads. Those allocations come first, the most promising at the head.
Scattered starts follow, as many as the tails, the orders and the sample's length call for.
"""

import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmar.estimation.mar_likelihood import MARLikelihood
from jaxmar.kernels.elementary import log1p
from jaxmar.kernels.linalg import dot, restrict, solve_definite
from jaxmar.kernels.polynomials import from_inverse_roots, to_partial_autocorrelations
from jaxmar.kernels.roots import unsorted_inverse_roots

MAX_ALLOCATIONS = 5000
_MAX_START_RADIUS = 0.99
_HEAVY_TAILS = 1.7
_SHORT_SAMPLE = 100


class Orders(NamedTuple):
    """The orders as data, so that all models of a selection share one compiled program."""

    r: Array | np.ndarray
    s: Array | np.ndarray
    causal: Array | np.ndarray
    """A row for each allocation, true at the roots that go to the lags; then rows of padding."""
    allocations: Array | np.ndarray

    @classmethod
    def of(cls, r: int, s: int, max_order: int | None = None) -> "Orders":
        """Orders (r, s), with the shapes of any pair that sums to at most `max_order` if given."""
        width = r + s if max_order is None else max_order
        rows = math.comb(width, r if max_order is None else width // 2)
        if rows > MAX_ALLOCATIONS:
            raise ValueError(
                f"A total order of {width} gives {rows} ways to share the roots between lags and "
                f"leads, and the search covers at most {MAX_ALLOCATIONS}. Use lower orders."
            )
        causal = np.zeros((rows, width), dtype=bool)
        for row, chosen in enumerate(itertools.combinations(range(r + s), r)):
            causal[row, list(chosen)] = True
        return cls(np.int32(r), np.int32(s), causal, np.int32(math.comb(r + s, r)))


class MARStarts:
    """The sequence of starts for `search`."""

    def __init__(self, likelihood: MARLikelihood, orders: Orders, extra: Array) -> None:
        self.likelihood, self.orders, self.extra = likelihood, orders, extra
        roots = _least_squares_roots(likelihood, orders)
        allocated, misfit = lax.map(lambda causal: self._allocate(roots, causal), orders.causal)
        padding = jnp.arange(len(misfit), dtype=jnp.int32) >= orders.allocations
        self.ranked = allocated[jnp.argsort(jnp.where(padding, jnp.inf, misfit))]

    def start(self, index: Array) -> Array:
        scattered = self._scatter(index - self.orders.allocations)
        dynamics = jnp.where(index < self.orders.allocations, self.ranked[index], scattered)
        return self._complete(self.likelihood.box.clip(dynamics))

    def count(self, best: Array) -> Array:
        """How many starts to try, given the best point so far."""
        likelihood, dtype = self.likelihood, best.dtype
        order = (self.orders.r + self.orders.s).astype(dtype)
        tail_index = likelihood.regression.family.constrain(likelihood.split(best).noise).tail_index
        # Each huge error pins a mode of its own, and short samples have spurious ones too.
        heaviness = jnp.where(tail_index < _HEAVY_TAILS, _HEAVY_TAILS - tail_index, 0)
        for_tails = 3 * heaviness * jnp.minimum(order, 4) ** 2
        for_length = jnp.where(likelihood.nobs < _SHORT_SAMPLE, 2 * order, 0)
        scattered = jnp.ceil(jnp.maximum(for_tails, for_length)).astype(jnp.int32)
        return self.orders.allocations + scattered + self.extra

    def _allocate(self, roots: Array, causal: Array) -> tuple[Array, Array]:
        likelihood = self.likelihood
        if len(roots) > 1:
            # A conjugate pair a +- bi cannot be shared, so a + b and a - b stand in for it.
            distance = jnp.abs(roots[:, None] - roots.conj()[None, :])
            parted = causal != causal[distance.argmin(axis=1)]
            roots = jnp.where(parted, (roots.real + roots.imag).astype(roots.dtype), roots)
        roots = roots * jnp.minimum(_MAX_START_RADIUS / jnp.abs(roots), 1).astype(roots.dtype)
        phi = from_inverse_roots(jnp.where(causal, roots, 0))[: likelihood.r]
        psi = from_inverse_roots(jnp.where(causal, 0, roots))[: likelihood.s]
        partials = jnp.concatenate(
            [to_partial_autocorrelations(phi), to_partial_autocorrelations(psi)]
        )
        x = self._embed(partials)
        return x, jnp.abs(likelihood.residuals(x)).sum()

    def _scatter(self, index: Array) -> Array:
        """Point `index` of Roberts' additive sequence, which fills a cube of any dimension evenly."""
        r, s, dtype = self.likelihood.r, self.likelihood.s, self.ranked.dtype
        ratio = 2.0
        for _ in range(50):
            ratio = (1 + ratio) ** (1 / (r + s + 1 + 1e-9))
        strides = jnp.asarray(ratio ** -np.arange(1.0, r + s + 1), dtype)
        reach = jnp.asarray(0.95 / np.sqrt(np.r_[1 : r + 1, 1 : s + 1]), dtype)
        return self._embed((2 * ((0.5 + index.astype(dtype) * strides) % 1) - 1) * reach)

    def _embed(self, partials: Array) -> Array:
        rest = len(self.likelihood.box.lower) - len(partials)
        return jnp.pad(jnp.arctanh(jnp.clip(partials, -0.999, 0.999)), (0, rest))

    def _complete(self, x: Array) -> Array:
        """Add an error law that suits the residuals."""
        likelihood = self.likelihood
        counts, size = likelihood.regression.counts, jnp.abs(likelihood.residuals(x))
        mean = size.sum() / likelihood.nobs + jnp.finfo(x.dtype).eps
        floor = 1e-4 * mean
        geometric = jnp.exp(jnp.sum(counts * log1p(size * (1 / floor))) / likelihood.nobs) * floor
        law = likelihood.regression.family.guess(mean, geometric)
        return likelihood.split(x)._replace(noise=law.unconstrain()).join()


def _least_squares_roots(likelihood: MARLikelihood, orders: Orders) -> Array:
    """The inverse roots of a causal autoregression of order r + s, reflected into the circle."""
    regression, width = likelihood.regression, orders.causal.shape[1]
    gram = regression.weighted_gram(regression.counts)
    # Partial out the constant, unless the model has none.
    has_const = likelihood.split(likelihood.box.upper).const[0] > 0
    gram = gram - jnp.where(has_const, jnp.outer(gram[-1], gram[-1]) / gram[-1, -1], 0)
    lags = jnp.arange(width + 1, dtype=jnp.int32)
    rows = jnp.maximum(likelihood.r + orders.s - lags, 0)
    gram = gram[rows[:, None], rows[None, :]]
    used = lags[1:] <= orders.r + orders.s
    target = jnp.where(used[:, None], gram[1:, :1], 0)
    roots = unsorted_inverse_roots(solve_definite(restrict(gram[1:, 1:], used), target)[0][:, 0])
    return jnp.where(jnp.abs(roots) > 1, 1 / roots, roots)
