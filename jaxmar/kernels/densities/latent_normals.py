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


class EvenCells(NamedTuple):
    """A law of latents that is uniform within each of equal cells."""

    log_masses: Array

    def quantile(self, uniform: Array) -> Array:
        side = len(self.log_masses) // 2
        return _quantile(self.log_masses, _SPACING * np.arange(-side, side + 1), uniform)

    def log_prob(self, latent: Array) -> Array:
        cell = jnp.floor(latent / _SPACING).astype(jnp.int32) + len(self.log_masses) // 2
        inside = (cell >= 0) & (cell < len(self.log_masses))
        return jnp.where(inside, self.log_masses[cell] - math.log(_SPACING), _IMPOSSIBLE)


class UnevenCells(NamedTuple):
    """The same between any edges."""

    log_masses: Array
    edges: Array

    def quantile(self, uniform: Array) -> Array:
        return _quantile(self.log_masses, self.edges, uniform)

    def log_prob(self, latent: Array) -> Array:
        heights = jnp.maximum(self.log_masses - jnp.log(jnp.diff(self.edges)), _IMPOSSIBLE)
        inside = (latent >= self.edges[0]) & (latent <= self.edges[-1])
        return jnp.where(inside, heights[self.cell(latent)], _IMPOSSIBLE)

    def cell(self, latent: Array) -> Array:
        return jnp.searchsorted(self.edges[1:-1], latent, side="right")


class Blend(NamedTuple):
    """A scalar law as normals that widen in proportion to their distance from its centre."""

    centre: Array
    unit: Array
    latents: EvenCells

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
        (means,), deviations = cls(centre, unit, EvenCells(target)).normal(latents)
        z = (means[:, None] - means[None, :]) / deviations[None, :]
        log_kernel = jnp.maximum(-z * z / 2, -1e6) - jnp.log(deviations)[None, :]

        def improve(_: Array, log_masses: Array) -> Array:
            shares = jax.nn.log_softmax(log_kernel + log_masses[None, :], axis=1)
            return logsumexp(target[:, None] + shares, axis=0)

        return cls(centre, unit, EvenCells(lax.fori_loop(0, _DECONVOLUTION_STEPS, improve, target)))

    def normal(self, latent: Array) -> tuple[list[Array], Array]:
        """The mean of each component, and their common standard deviation."""
        offset = rough_sinh(latent)
        deviation = jnp.sqrt(jnp.sqrt(1 + (offset / 2) ** 4))
        return [self.centre + self.unit * offset], self.unit * deviation


class Radial(eqx.Module):
    """The standard multivariate t, as a normal vector times a random scale."""

    unit: Array
    latents: EvenCells
    size: int = eqx.field(static=True)

    def __init__(self, df: Array, size: int) -> None:
        latents = _midpoints(df)
        # A scale of 1 lies in the middle of a cell, so that a large df gives the normal law.
        self.unit, self.size = jnp.asarray(1 / math.sinh(14.5 * _SPACING), df.dtype), size
        log_density = log_scale_density(jnp.log(self.normal(latents)[1]), df)
        log_masses = log_density - jnp.log(jnp.abs(jnp.tanh(latents)))
        self.latents = EvenCells(jax.nn.log_softmax(jnp.maximum(log_masses, _IMPOSSIBLE)))

    def normal(self, latent: Array) -> tuple[list[Array], Array]:
        return [jnp.zeros_like(latent)] * self.size, self.unit * jnp.abs(rough_sinh(latent))


class Kernels(NamedTuple):
    """A finite mixture, with a cell of latents for each of its normals."""

    points: Array
    widths: Array
    unit: Array
    latents: UnevenCells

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
        cells = UnevenCells(log_weights[order], lax.stop_gradient(edges))
        return cls(points[order], widths[order], unit, cells)

    @classmethod
    def standard_normal(cls, size: int, dtype: np.dtype) -> "Kernels":
        return cls.of(jnp.zeros(1, dtype), jnp.zeros((1, size), dtype), jnp.ones(1, dtype))

    def normal(self, latent: Array) -> tuple[list[Array], Array]:
        cell = self.latents.cell(latent)
        return [column[cell] for column in self.points.T], self.widths[cell]


Channel = Blend | Radial | Kernels


def log_scale_density(log_scale: Array, df: Array) -> Array:
    """That of log sqrt(df / chi-square), up to a constant."""
    return -df * (log_scale + jnp.expm1(-2 * log_scale) / 2)


def _quantile(log_masses: Array, edges: Array | np.ndarray, uniform: Array) -> Array:
    cumulative = jnp.pad(jnp.cumsum(jnp.exp(log_masses)), (1, 0))
    return jnp.interp(uniform * cumulative[-1], cumulative, jnp.asarray(edges, uniform.dtype))


def _midpoints(like: Array) -> Array:
    """Latents reach 5e12 units, or 3e7 in float32."""
    side = 200 if like.dtype == jnp.float64 else 120
    return _SPACING * (jnp.arange(-side, side, dtype=like.dtype) + 0.5)
