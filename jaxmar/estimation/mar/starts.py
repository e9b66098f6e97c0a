"""Starting values that reach every mode of a MAR likelihood.

Least squares finds the roots but not their side, and the likelihood has a mode for each way of
sharing them between lags and leads. Those allocations come first, the most promising at the head.
Scattered starts follow, as many as the tails, the orders and the sample's length call for.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmar._utils.arrays import ascending
from jaxmar.estimation.likelihood import Regression
from jaxmar.estimation.mar.likelihood import MARLikelihood
from jaxmar.estimation.mar.settings import MARSettings, Orders
from jaxmar.estimation.optimizers.search import Box, LocalResult
from jaxmar.kernels.densities.sampling import even_point
from jaxmar.kernels.elementary import log1p
from jaxmar.kernels.lags.polynomials import from_inverse_roots, to_partial_autocorrelations
from jaxmar.kernels.lags.roots import unsorted_inverse_roots
from jaxmar.kernels.linalg.elimination import restrict, solve_definite
from jaxmar.kernels.linalg.products import dot
from jaxmar.models import Volatility

_MAX_START_RADIUS = 0.99
_HEAVY_TAILS = 1.7
_SHORT_SAMPLE = 100


class MARStarts:
    """The sequence of starts for `search`. A start that the user gives replaces the defaults."""

    def __init__(self, likelihood: MARLikelihood, specification: MARSettings) -> None:
        self.likelihood, self.coordinates = likelihood, likelihood.coordinates
        self.orders, self.extra = specification.orders, specification.extra_starts
        self.given = None
        if specification.start is not None:
            self.given = self.coordinates.free(jnp.asarray(specification.start, self._dtype))
            self.ranked, self.leading = jnp.nan_to_num(self.given)[None], jnp.int32(1)
            return
        roots = _least_squares_roots(likelihood, self.orders)
        allocated, misfit = lax.map(
            lambda causal: self._allocate(roots, causal), self.orders.causal
        )
        self.leading = self.orders.allocations
        padding = jnp.arange(len(misfit), dtype=jnp.int32) >= self.leading
        self.ranked = allocated[ascending(jnp.where(padding | jnp.isnan(misfit), jnp.inf, misfit))]

    def start(self, index: Array, best: LocalResult) -> Array:
        index, variant = jnp.divmod(index, self._variants)
        x = jnp.where(index < self.leading, self.ranked[index], self._scatter(index - self.leading))
        x = self._with_noise(with_regressors(self.likelihood, self.likelihood.box.clip(x)))
        if self.coordinates.family.is_tabulated:
            # The best law so far is a better guess, and saves tables.
            shapes = 1 - len(self.coordinates.family.parameter_names)
            x = x.at[shapes:].set(jnp.where(best.converged, best.x, x)[shapes:])
        x = with_volatility(x, self.coordinates.volatility_family, variant)
        if self.given is None:
            return x
        return jnp.where((index == 0) & ~jnp.isnan(self.given), self.given, x)

    def count(self, best: LocalResult) -> Array:
        """How many starts to try, given the best point so far."""
        if self.given is not None:
            return (self.leading + self.extra) * self._variants
        coordinates = self.coordinates
        order = (self.orders.r + self.orders.s).astype(best.x.dtype)
        tail_index = coordinates.family.constrain(coordinates.split(best.x).noise).tail_index
        scattered = scattered_count(order, tail_index, self.likelihood.nobs)
        # Regressors bias the least-squares roots, and fixed coefficients overrule them.
        scattered += order * (2 * self._has_regressors + 4 * any(coordinates.direct))
        scattered = jnp.where(self.orders.confined, 0, jnp.ceil(scattered).astype(jnp.int32))
        return (self.leading + scattered + self.extra) * self._variants

    @property
    def _variants(self) -> Array | int:
        return count_volatilities(self.coordinates.volatility_family, self.likelihood.box)

    @property
    def _dtype(self) -> np.dtype:
        return self.likelihood.box.lower.dtype

    @property
    def _has_regressors(self) -> bool:
        return len(self.coordinates.units.exog_centre) > 0

    def _allocate(self, roots: Array, causal: Array) -> tuple[Array, Array]:
        x = self._embed(share_roots(roots, causal, self.coordinates.r, self.coordinates.s))
        return x, jnp.abs(self.likelihood.residuals(with_regressors(self.likelihood, x))).sum()

    def _scatter(self, index: Array) -> Array:
        sizes = (self.coordinates.r, self.coordinates.s)
        return self._embed(scattered_partials(index.astype(self._dtype), sizes))

    def _embed(self, partials: Array) -> Array:
        rest = len(self.likelihood.box.lower) - len(partials)
        return jnp.pad(self.coordinates.from_partials(partials), (0, rest))

    def _with_noise(self, x: Array) -> Array:
        """Add an error law that suits the residuals."""
        noise = guessed_noise(self.likelihood.regression, self.likelihood.residuals(x))
        return self.coordinates.split(x)._replace(noise=noise).join()


def with_regressors(likelihood: MARLikelihood, x: Array) -> Array:
    """Add least-squares coefficients for any regressors."""
    if not len(likelihood.coordinates.units.exog_centre):
        return x
    free = likelihood.coordinates.split(x)
    gram = likelihood.regression.weighted_gram(likelihood.regression.weighted_counts)
    size = len(free.linear)
    estimated = _estimated_linear(likelihood)
    moments = jnp.where(estimated, dot(gram[-size:], likelihood.weights(x)), 0)
    change = solve_definite(restrict(gram[-size:, -size:], estimated), moments[:, None])[0]
    return free._replace(linear=free.linear + change[:, 0]).join()


def count_volatilities(family: Volatility | None, box: Box) -> Array | int:
    """How many each start is tried with. If their last parameter is fixed, one will do."""
    if family is None:
        return 1
    return jnp.where(box.lower[-1] < box.upper[-1], jnp.int32(len(family.starts())), 1)


def with_volatility(x: Array, family: Volatility | None, number: Array) -> Array:
    if family is None:
        return x
    return x.at[-len(family.limits) :].set(jnp.asarray(family.starts(), x.dtype)[number])


def scattered_count(order: Array, tail_index: Array, nobs: Array) -> Array:
    """Each huge error pins a mode of its own, and short samples have spurious ones too."""
    heaviness = jnp.where(tail_index < _HEAVY_TAILS, _HEAVY_TAILS - tail_index, 0)
    for_tails = 3 * heaviness * jnp.minimum(order, 4) ** 2
    return jnp.maximum(for_tails, jnp.where(nobs < _SHORT_SAMPLE, 2 * order, 0))


def scattered_partials(index: Array, sizes: tuple[int, ...]) -> Array:
    """Partial autocorrelations for polynomials of these orders, from an even sequence."""
    lags = np.concatenate([np.arange(1, size + 1) for size in sizes])
    return (2 * even_point(index, len(lags)) - 1) * jnp.asarray(0.95 / np.sqrt(lags), index.dtype)


def guessed_noise(regression: Regression, residuals: Array) -> Array:
    """The free parameters of a law that suits them. They are zero at dates that do not count."""
    counts, size = regression.weighted_counts, jnp.abs(residuals)
    mean = jnp.sum(counts * size) / counts.sum() + jnp.finfo(size.dtype).eps
    floor = 1e-4 * mean
    geometric = jnp.exp(jnp.sum(counts * log1p(size * (1 / floor))) / counts.sum()) * floor
    return regression.family.guess(mean, geometric).unconstrain()


def share_roots(roots: Array, causal: Array, r: int, s: int) -> Array:
    """The partial autocorrelations of phi and psi, if phi takes the `causal` roots."""
    if len(roots) > 1:
        # A conjugate pair a +- bi cannot be shared, so a + b and a - b stand in for it.
        distance = jnp.abs(roots[:, None] - roots.conj()[None, :])
        parted = causal != causal[distance.argmin(axis=1)]
        roots = jnp.where(parted, (roots.real + roots.imag).astype(roots.dtype), roots)
    roots = roots * jnp.minimum(_MAX_START_RADIUS / jnp.abs(roots), 1).astype(roots.dtype)
    phi = from_inverse_roots(jnp.where(causal, roots, 0))[:r]
    psi = from_inverse_roots(jnp.where(causal, 0, roots))[:s]
    return jnp.concatenate([to_partial_autocorrelations(phi), to_partial_autocorrelations(psi)])


def _estimated_linear(likelihood: MARLikelihood) -> Array:
    return likelihood.coordinates.split(likelihood.box.lower < likelihood.box.upper).linear


def _least_squares_roots(likelihood: MARLikelihood, orders: Orders) -> Array:
    """The inverse roots of a causal autoregression of order r + s, reflected into the circle."""
    regression, width = likelihood.regression, orders.causal.shape[1]
    gram = regression.weighted_gram(regression.weighted_counts)
    # Partial out the constant and the regressors, unless they are fixed.
    for row, estimated in enumerate(_estimated_linear(likelihood)[::-1], start=1):
        gram = gram - jnp.where(estimated, jnp.outer(gram[-row], gram[-row]) / gram[-row, -row], 0)
    lags = jnp.arange(width + 1, dtype=jnp.int32)
    rows = jnp.maximum(likelihood.coordinates.r + orders.s - lags, 0)
    gram = gram[rows[:, None], rows[None, :]]
    used = lags[1:] <= orders.r + orders.s
    target = jnp.where(used[:, None], gram[1:, :1], 0)
    roots = unsorted_inverse_roots(solve_definite(restrict(gram[1:, 1:], used), target)[0][:, 0])
    return jnp.where(jnp.abs(roots) > 1, 1 / roots, roots)
