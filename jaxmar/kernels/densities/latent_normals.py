"""Laws as normal mixtures: given a scalar mixing variable t, the latent, each is normal.

A latent stands for a size of about `unit * sinh(t)`, so that a few cells of t follow any power law.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxmar.kernels.densities.quadrature import LogDensity
from jaxmar.kernels.elementary import rough_sinh

_SPACING, _DECONVOLUTION_STEPS, _IMPOSSIBLE = 0.15, 40, -1e4


class Latents(NamedTuple):
    values: Array
    cells: Array
    """Finding a value's cell is most of the work, so it is done once."""


class LatentLaw(NamedTuple):
    """A law of latents that is uniform within each cell."""

    log_masses: Array
    edges: Array

    @classmethod
    def on_even_cells(cls, log_masses: Array) -> "LatentLaw":
        side = len(log_masses) // 2
        return cls(log_masses, _SPACING * jnp.arange(-side, side + 1, dtype=log_masses.dtype))

    def quantile(self, uniform: Array) -> Latents:
        cumulative = jnp.pad(jnp.cumsum(jnp.exp(self.log_masses)), (1, 0))
        level = uniform * cumulative[-1]
        cells = _cells_of(level, cumulative)
        masses = jnp.diff(cumulative)
        slopes = jnp.diff(self.edges) / jnp.where(masses > 0, masses, 1)
        return Latents(self.edges[cells] + (level - cumulative[cells]) * slopes[cells], cells)

    def located(self, values: Array) -> Latents:
        return Latents(values, _cells_of(values, self.edges))

    def log_prob(self, latents: Latents) -> Array:
        heights = jnp.maximum(self.log_masses - jnp.log(jnp.diff(self.edges)), _IMPOSSIBLE)
        inside = (latents.values >= self.edges[0]) & (latents.values <= self.edges[-1])
        return jnp.where(inside, heights[latents.cells], _IMPOSSIBLE)


class Blend(NamedTuple):
    """A scalar law as normals that widen in proportion to their distance from its centre."""

    centre: Array
    unit: Array
    latents: LatentLaw

    @classmethod
    def fit(cls, log_density: LogDensity, centre: Array, width: Array) -> "Blend":
        """By Richardson-Lucy deconvolution, with normals as wide as the sharpest bend allows."""
        core = jnp.linspace(-6, 6, 81, dtype=width.dtype) * width
        heights = log_density(centre + core)
        bends = -jnp.diff(heights, 2) / (core[1] - core[0]) ** 2
        unit = 0.7 / jnp.sqrt(bends.max(where=heights[1:-1] > heights.max() - 3, initial=0))
        latents = _midpoints(width)
        target = log_density(centre + unit * jnp.sinh(latents)) + jnp.log(jnp.cosh(latents))
        target = jax.nn.log_softmax(jnp.maximum(target, _IMPOSSIBLE))
        (means,), deviations = cls(centre, unit, LatentLaw.on_even_cells(target)).at(latents)
        z = (means[:, None] - means[None, :]) / deviations[None, :]
        log_kernel = jnp.maximum(-z * z / 2, -1e6) - jnp.log(deviations)[None, :]

        def improve(_: Array, log_masses: Array) -> Array:
            shares = jax.nn.log_softmax(log_kernel + log_masses[None, :], axis=1)
            return logsumexp(target[:, None] + shares, axis=0)

        log_masses = lax.fori_loop(0, _DECONVOLUTION_STEPS, improve, target)
        return cls(centre, unit, LatentLaw.on_even_cells(log_masses))

    def normal(self, latents: Latents) -> tuple[list[Array], Array]:
        """The mean of each component, and their common standard deviation."""
        return self.at(latents.values)

    def at(self, latent: Array) -> tuple[list[Array], Array]:
        offset = rough_sinh(latent)
        deviation = jnp.sqrt(jnp.sqrt(1 + (offset / 2) ** 4))
        return [self.centre + self.unit * offset], self.unit * deviation


class Radial(eqx.Module):
    """The standard multivariate t, as a normal vector times a random scale."""

    unit: Array
    latents: LatentLaw
    size: int = eqx.field(static=True)

    def __init__(self, df: Array, size: int) -> None:
        latents = _midpoints(df)
        # A scale of 1 lies in the middle of a cell, so that a large df gives the normal law.
        self.unit, self.size = jnp.asarray(1 / math.sinh(14.5 * _SPACING), df.dtype), size
        log_density = log_scale_density(jnp.log(self._scale(latents)), df)
        log_masses = log_density - jnp.log(jnp.abs(jnp.tanh(latents)))
        self.latents = LatentLaw.on_even_cells(
            jax.nn.log_softmax(jnp.maximum(log_masses, _IMPOSSIBLE))
        )

    def normal(self, latents: Latents) -> tuple[list[Array], Array]:
        return [jnp.zeros_like(latents.values)] * self.size, self._scale(latents.values)

    def _scale(self, latent: Array) -> Array:
        return self.unit * jnp.abs(rough_sinh(latent))


class Kernels(NamedTuple):
    """A finite mixture, with a cell of latents for each of its normals."""

    points: Array
    widths: Array
    unit: Array
    latents: LatentLaw

    @classmethod
    def of(cls, log_weights: Array, points: Array, widths: Array) -> "Kernels":
        unit = widths.min()
        places = jnp.arcsinh(jnp.copysign(jnp.linalg.norm(points, axis=1), points[:, 0]) / unit)
        order = jnp.argsort(places)
        # Ties would leave a cell with no width.
        places = places[order] + jnp.linspace(-0.05, 0.05, len(order), dtype=unit.dtype)
        edges = jnp.concatenate(
            [places[:1] - 0.5, (places[1:] + places[:-1]) / 2, places[-1:] + 0.5]
        )
        cells = LatentLaw(log_weights[order], lax.stop_gradient(edges))
        return cls(points[order], widths[order], unit, cells)

    @classmethod
    def standard_normal(cls, size: int, dtype: np.dtype) -> "Kernels":
        return cls.of(jnp.zeros(1, dtype), jnp.zeros((1, size), dtype), jnp.ones(1, dtype))

    def normal(self, latents: Latents) -> tuple[list[Array], Array]:
        return [column[latents.cells] for column in self.points.T], self.widths[latents.cells]


Channel = Blend | Radial | Kernels


def log_scale_density(log_scale: Array, df: Array) -> Array:
    """That of log sqrt(df / chi-square), up to a constant."""
    return -df * (log_scale + jnp.expm1(-2 * log_scale) / 2)


def _cells_of(x: Array, edges: Array) -> Array:
    """The last that starts at or below x, or else the first."""
    last = len(edges) - 2

    def halve(cells: Array, stride: Array) -> tuple[Array, None]:
        trial = jnp.minimum(cells + stride, last)
        return jnp.where(edges.at[trial].get(mode="promise_in_bounds") <= x, trial, cells), None

    strides = 2 ** np.arange(max(last.bit_length(), 1), dtype=np.uint32)[::-1]
    return lax.scan(halve, jnp.zeros(x.shape, jnp.uint32), jnp.asarray(strides))[0]


def _midpoints(like: Array) -> Array:
    """Latents reach 5e12 units, or 3e7 in float32."""
    side = 200 if like.dtype == jnp.float64 else 120
    return _SPACING * (jnp.arange(-side, side, dtype=like.dtype) + 0.5)
