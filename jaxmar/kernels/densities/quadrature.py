"""Integration of densities whose peaks are narrow and whose tails are long."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

LogDensity = Callable[[Array], Array]
"""Acts element by element, and need not be normalised."""

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)
_NEWTON_STEPS, _NO_MASS = 8, 1e-15


def stretched_grid(
    centre: Float[Array, ""], width: Float[Array, ""], size: int
) -> Float[Array, " n"]:
    """Points that are dense within a width of the centre and thin out far into the tails."""
    even, reach = np.linspace(-1, 1, size), 1e15 if centre.dtype == jnp.float64 else 1e9
    stretched = np.sinh(np.arcsinh(reach) * even * (0.35 + 0.65 * even**2))
    return centre + width * jnp.asarray(stretched, centre.dtype)


def peak_of(log_density: LogDensity, grid: Float[Array, " n"]) -> tuple[Array, Array]:
    """The centre and the width of a peak, as means under the squared density, which always exist.

    For a normal density they are the mean and the standard deviation.
    """
    log_values = log_density(grid)
    values = jnp.exp(log_values - log_values.max())
    mass = values * jnp.asarray(jnp.gradient(grid))
    squared = jnp.sum(mass * values)
    return jnp.sum(mass * values * grid) / squared, mass.sum() ** 2 / (squared * 2 * np.pi**0.5)


class Cells(NamedTuple):
    """The integral of a density up to each of some edges, by Gauss-Legendre rules between them.

    The methods take the same density again, so that this stays a plain pytree.
    """

    edges: Array
    cumulative: Array
    log_mass: Array
    mean: Array
    tilts: Array
    """In each cell, the slope from -1 to 1 of the linear density that has the same mean."""

    @classmethod
    def integrate(cls, log_density: LogDensity, edges: Array) -> "Cells":
        edges = jnp.sort(lax.stop_gradient(edges))
        nodes, weights = _rule(edges[:-1], edges[1:])
        log_values = log_density(nodes)
        log_mass = logsumexp(log_values, b=weights)
        masses = jnp.exp(log_values - log_mass) * weights
        cumulative = jnp.pad(jnp.cumsum(masses.sum(axis=1)), (1, 0))
        moments = jnp.sum(masses * jnp.asarray(_NODES[None], masses.dtype), axis=1)
        tilts = jnp.clip(3 * moments / jnp.maximum(masses.sum(axis=1), _NO_MASS), -1, 1)
        return cls(edges, cumulative / cumulative[-1], log_mass, jnp.sum(masses * nodes), tilts)

    def invert(self, q: Array) -> Array:
        """Quantiles to about 1e-5 in probability, with no call of the density: enough for draws."""
        cell = self._cell(self.cumulative, q)
        below, tilt = self.cumulative[cell], self.tilts[cell]
        share = jnp.clip((q - below) / (self.cumulative[cell + 1] - below), _NO_MASS, 1)
        place = 2 * share / (1 - tilt + jnp.sqrt((1 - tilt) ** 2 + 4 * tilt * share))
        return self.edges[cell] + place * (self.edges[cell + 1] - self.edges[cell])

    def cdf(self, log_density: LogDensity, x: Array) -> Array:
        x = jnp.clip(x, self.edges[0], self.edges[-1])
        return jnp.clip(self._up_to(log_density, self._cell(self.edges, x), x), 0, 1)

    def cdf_afresh(self, log_density: LogDensity, x: Array) -> Array:
        """`cdf` of a vector, with one call of the density, so that its derivative compiles fast."""
        x = jnp.clip(x, self.edges[0], self.edges[-1])
        cell, count = self._cell(self.edges, x), len(self.edges) - 1
        lows = jnp.append(self.edges[:-1], self.edges[cell])
        nodes, weights = _rule(lows, jnp.append(self.edges[1:], x))
        masses = jnp.sum(jnp.exp(log_density(nodes) - self.log_mass) * weights, axis=1)
        is_below = jnp.arange(count, dtype=cell.dtype)[None] < cell[:, None]
        below = jnp.where(is_below, masses[None, :count], 0).sum(axis=1)
        return (below + masses[count:]) / masses[:count].sum()

    def quantile(self, log_density: LogDensity, q: Array) -> Array:
        cell = self._cell(self.cumulative, q)
        low, high = self.edges[cell], self.edges[cell + 1]

        def newton(_: Array, x: Array) -> Array:
            density = jnp.exp(log_density(x) - self.log_mass)
            step = (self._up_to(log_density, cell, x) - q) / jnp.where(
                density > 0, density, jnp.inf
            )
            return jnp.clip(x - step, (low + x) / 2, (high + x) / 2)

        start = lax.stop_gradient(jnp.interp(q, self.cumulative, self.edges))
        x = lax.fori_loop(0, _NEWTON_STEPS, newton, jnp.clip(start, low, high))
        x = jnp.where(q == 0, -jnp.inf, jnp.where(q == 1, jnp.inf, x))
        return jnp.where((q >= 0) & (q <= 1), x, jnp.nan)

    def _cell(self, bounds: Array, values: Array) -> Array:
        return jnp.clip(jnp.searchsorted(bounds, values, side="right") - 1, 0, len(bounds) - 2)

    def _up_to(self, log_density: LogDensity, cell: Array, x: Array) -> Array:
        nodes, weights = _rule(self.edges[cell], x)
        partial = jnp.sum(jnp.exp(log_density(nodes) - self.log_mass) * weights, axis=-1)
        return self.cumulative[cell] + partial


def _rule(low: Array, high: Array) -> tuple[Array, Array]:
    """Nodes and weights for each interval, along a new last axis."""
    shape = (1,) * low.ndim + (-1,)
    nodes, weights = (jnp.asarray(x, low.dtype).reshape(shape) for x in (_NODES, _WEIGHTS))
    half = (high - low)[..., None] / 2
    return low[..., None] + half * (1 + nodes), half * weights


def half_line_rule(dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Positive nodes and their log weights, which follow a power law until its square overflows."""
    edges = np.r_[0:3:0.5, 3:8, 8 : 81 if dtype == np.float64 else 17 : 4]
    nodes, weights = np.polynomial.legendre.leggauss(8)
    halves = np.diff(edges)[:, None] / 2
    t = edges[:-1, None] + halves * (nodes + 1)
    return np.sinh(t).ravel(), np.log(halves * weights * np.cosh(t)).ravel()


def sphere_rule(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Unit vectors and weights whose mean of a polynomial is exact up to degree five."""
    axes, (first, second) = np.eye(size), np.triu_indices(size, 1)
    between = [(axes[first] + sign * axes[second]) / np.sqrt(2) for sign in (1, -1)]
    weights = np.r_[[(4 - size) / 2] * size, [1] * (2 * len(first))] / (size * (size + 2))
    half = np.vstack([axes, *between])
    return np.vstack([half, -half]), np.tile(weights, 2)
