"""A kernel estimate as an error law, for one series or several."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmar._utils.arrays import (
    Parameter,
    Values,
    as_flag,
    as_floats,
    as_key,
    as_parameter,
    cast,
    is_traced,
    working_dtype,
)
from jaxmar.kernels.densities.convolution import LogTable
from jaxmar.kernels.densities.latent_normals import Channel, Kernels
from jaxmar.kernels.densities.mixtures import NormalMixture
from jaxmar.kernels.densities.power_tails import tail_kernels, with_power_tails
from jaxmar.kernels.linalg.elimination import cholesky, inverse, log_abs_det
from jaxmar.kernels.linalg.products import dot
from jaxmar.noise.draws import normal, open_uniform
from jaxmar.noise.scalar import KnownNoise

_SCATTER_STEPS, _SCATTER_DF = 25, 3.0


class KernelDensity(KnownNoise):
    """A mixture with a normal kernel at each value, or row, of `sample`.

    Args:
        sample: At least two values, or for several series a matrix with the series in columns.
        bandwidth: The kernel's standard deviation, one number or one for each column. By default it
            follows a robust estimate of the sample's scale and correlation, and grows in proportion
            to a point's distance from the centre, so that sparse tails are smooth and spare the
            middle.
        weights: How many times each point counts, by default once. Zero leaves a point out.
        tails: Whether to add power-law tails. A normal kernel leaves almost no chance of an error
            beyond the sample's largest. With this, the n^0.6 most distant of n points give way to
            tails in their directions, with Hill's estimate of the `tail_index`. These too are
            mixtures of normals, and reach 700,000 times as far.
    """

    scale: Parameter
    """A number, or for several columns a matrix, that the other fields are in units of."""
    points: Array
    widths: Array
    log_weights: Array
    is_scalar: bool = eqx.field(static=True)
    scatter: Array | None = None
    """The Cholesky factor of the sample's robust scatter matrix, in units of `scale`."""
    index: Array | None = None
    """That of the power-law tails, if it has them."""
    is_parametric: ClassVar = False

    def __init__(
        self,
        sample: Values,
        bandwidth: Values = None,
        *,
        weights: Values = None,
        tails: bool = False,
    ) -> None:
        points = as_floats(sample, "sample")
        if points.ndim not in (1, 2) or len(points) < 2:
            raise ValueError(
                f"sample must have at least 2 values or rows, but has shape {points.shape}."
            )
        self.is_scalar, points = points.ndim == 1, points.reshape(len(points), -1)
        weights = (
            jnp.ones_like(points[:, 0]) if weights is None else jnp.asarray(weights, points.dtype)
        )
        centre, scatter, distances = _robust_scatter(points, weights)
        if bandwidth is None:
            factor, widths = scatter, _default_widths(distances, weights, points.shape[1])
        else:
            factor, widths = _diagonal(bandwidth, points), jnp.ones_like(weights)
        whitening, self.index = inverse(factor), None
        self.scale, self.scatter = (
            factor[0, 0] if self.is_scalar else factor,
            dot(whitening, scatter),
        )
        kernels = (dot(points, whitening.T), widths, jnp.log(weights / weights.sum()))
        if as_flag(tails, "tails"):
            kernels, self.index = with_power_tails(
                kernels, dot(whitening, centre), dot(whitening, scatter), distances
            )
        self.points, self.widths, self.log_weights = kernels
        if not is_traced(self.points) and not jnp.isfinite(self.points).all():
            raise ValueError(
                "sample must be finite, and its columns must vary and not be collinear."
            )

    @property
    def event_shape(self) -> tuple[int, ...]:
        return () if self.is_scalar else self.points.shape[-1:]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.points.shape[:-2]

    def is_refused(self) -> Array:
        """Its scale may be a matrix with entries of any sign, and a bad sample gives NaN."""
        return jnp.asarray(False)

    @property
    def factor(self) -> Array:
        return jnp.atleast_2d(self.scale)

    @property
    def standard_mixture(self) -> NormalMixture:
        identity = jnp.eye(self.points.shape[1], dtype=self.widths.dtype)
        return NormalMixture(
            self.log_weights, self.points, self.widths[:, None, None] * identity[None]
        )

    @property
    def mixture(self) -> NormalMixture:
        return self.standard_mixture.transformed(self.factor)

    @property
    def shock_factor(self) -> Array:
        """`factor` may be a bandwidth, which says nothing of the errors' sizes or correlation."""
        scatter = self.scatter
        if scatter is None:
            scatter = _robust_scatter(self.points, jnp.exp(self.log_weights))[1]
        return dot(self.factor, scatter)

    @property
    def tail_index(self) -> Any:
        return math.inf if self.index is None else self.index

    @property
    def mean(self) -> Array:
        mean = dot(self.factor, dot(jnp.exp(self.log_weights), self.points))
        return jnp.where(self.tail_index > 1, mean, jnp.nan).reshape(self.event_shape)

    @property
    def parameter_names(self) -> list[str]:
        return []

    @property
    def params(self) -> Array:
        return self.widths[..., :0]

    def peak(self) -> tuple[Array, Array]:
        return jnp.median(self.points) * self.scale, self.widths.min() * self.scale

    def log_prob(self, x: Values) -> Array:
        """The log density at each point.

        Args:
            x: An array of values, or for several series one of vectors along its last axis.
        """
        x = as_floats(x, "x")
        return _log_prob(cast(self, x.dtype), x[..., None] if self.is_scalar else x)

    def sample(
        self, key: Array, shape: int | Sequence[int] = (), dtype: DTypeLike | None = None
    ) -> Array:
        """Independent draws. For several series the components lie along a further last axis.

        Args:
            key: A JAX random key.
            shape: The number of draws, or the shape of an array of them. By default there is one.
            dtype: float32 or float64. By default float32 if any parameter is, else JAX's default.
        """
        law, shape = cast(self, working_dtype(self, dtype)), tuple(np.atleast_1d(shape).tolist())
        draws = dot(law._standard_draws(as_key(key), shape), law.factor.T)
        return draws.reshape(*shape, *self.event_shape)

    def standard_log_prob(self, z: Array) -> Array:
        return self.standard_mixture.log_prob(z[..., None])

    def standard_cdf(self, z: Array) -> Array:
        return jnp.vectorize(self._scalar_mixture().cdf)(z)

    def standard_quantile(self, q: Array) -> Array:
        return jnp.vectorize(self._scalar_mixture().quantile)(q)

    def standard_sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self._standard_draws(key, shape)[..., 0]

    def guess(self, mean_size: Array, geometric_size: Array) -> Self:
        raise ValueError("A KernelDensity is not fitted by maximum likelihood. Use method='gcov'.")

    def without_padding(self) -> Self:
        def fields(law: KernelDensity) -> list[Array]:
            return [law.points, law.widths, law.log_weights]

        return eqx.tree_at(fields, self, [x[np.isfinite(self.log_weights)] for x in fields(self)])

    def latent_normals(self) -> list[Channel]:
        return [Kernels.of(self.log_weights, self.points, self.widths)]

    def standardised(self) -> Self:
        return self.replace({"scale": jnp.eye(len(self.factor), dtype=self.widths.dtype)})

    def exact_mixture(self) -> NormalMixture:
        return self.standard_mixture

    def table_of_sum(self, weights: Array) -> LogTable:
        mixture = self.standard_mixture.transformed(weights[None])
        centre, width = jnp.median(mixture.means), jnp.linalg.norm(weights) * self.widths.min()
        # A narrower kernel could fall between the table's nodes.
        least = 0.7 * LogTable.spacing(mixture.means - centre, width)[..., None]
        mixture = mixture._replace(factors=jnp.maximum(jnp.abs(mixture.factors), least))
        return LogTable.of(lambda x: mixture.log_prob(x[:, None]), centre, width)

    def component(self, uniform: Array) -> Array:
        """The index of the kernel at each level of the cumulative weights."""
        cumulative = jnp.cumsum(jnp.exp(self.log_weights))
        return jnp.searchsorted(cumulative, uniform * cumulative[-1], side="right")

    def __repr__(self) -> str:
        added = 0 if self.index is None else tail_kernels(self.points.shape[-1])
        return f"KernelDensity(<{self.widths.shape[-1] - added} points>)"

    def _scalar_mixture(self) -> NormalMixture:
        if not self.is_scalar:
            raise ValueError("Only the kernel density of one series has a cdf and quantiles.")
        return self.standard_mixture

    def _standard_draws(self, key: Array, shape: tuple[int, ...]) -> Array:
        (choice_key, normal_key), dtype = jax.random.split(key), self.widths.dtype
        chosen = self.component(open_uniform(choice_key, shape, dtype))
        offsets = normal(normal_key, (*shape, self.points.shape[1]), dtype)
        return self.points[chosen] + self.widths[chosen][..., None] * offsets


@jax.jit
def _log_prob(law: KernelDensity, x: Array) -> Array:
    return law.standard_mixture.log_prob(dot(x, inverse(law.factor).T)) - log_abs_det(law.factor)


def _diagonal(bandwidth: Values, points: Array) -> Array:
    values = as_parameter(bandwidth, "bandwidth", 1)
    if len(values) not in (1, points.shape[1]) or (not is_traced(values) and values.min() <= 0):
        raise ValueError(
            f"bandwidth must be a positive number, or one for each column: {bandwidth}."
        )
    return jnp.diag(jnp.broadcast_to(jnp.asarray(values, points.dtype), points.shape[1:]))


@jax.jit
def _robust_scatter(points: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The centre and the scatter's factor of a fitted t law, and each point's squared distance."""
    dimension = points.shape[1]

    def reweigh(distances: Array, _: None) -> tuple[Array, Any]:
        trust = weights * (_SCATTER_DF + dimension) / (_SCATTER_DF + distances)
        centre = dot(trust, points) / trust.sum()
        centred = points - centre[None]
        factor = cholesky(dot(centred.T * trust[None], centred) / trust.sum())
        return jnp.sum(dot(centred, inverse(factor).T) ** 2, axis=1), (centre, factor)

    distances, fits = jax.lax.scan(reweigh, jnp.zeros_like(weights), length=_SCATTER_STEPS)
    return fits[0][-1], fits[1][-1], distances


def _default_widths(distances: Array, weights: Array, dimension: int) -> Array:
    """They fall with the sample's size as Scott's bandwidth does."""
    return (
        0.85 * weights.sum() ** (-1 / (dimension + 4)) * jnp.sqrt(1 + distances / (4 * dimension))
    )
