"""Error laws of several series: a matrix times a standard vector."""

import abc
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
    as_floats,
    as_key,
    as_parameter,
    cast,
    is_traced,
    numpy_for,
    working_dtype,
)
from jaxmar.kernels.broadcasting import broadcasting, draws_of_each
from jaxmar.kernels.densities import student
from jaxmar.kernels.densities.convolution import LogTable
from jaxmar.kernels.densities.latent_normals import (
    Channel,
    Kernels,
    Radial,
    log_scale_density,
)
from jaxmar.kernels.densities.mixtures import NormalMixture
from jaxmar.kernels.densities.quadrature import half_line_rule, sphere_rule
from jaxmar.kernels.elementary import log1p
from jaxmar.kernels.linalg.elimination import cholesky, inverse, log_abs_det
from jaxmar.kernels.linalg.products import dot, product
from jaxmar.noise.base import Noise, describe, positive
from jaxmar.noise.draws import normal, open_uniform
from jaxmar.noise.heavy import StudentT, draw_radius
from jaxmar.noise.light import Normal
from jaxmar.noise.scalar import ScalarNoise


class VectorNoise(Noise):
    """The law of `factor @ z`. Its parameters are a matrix's entries and the shapes of z."""

    is_elliptical: eqx.AbstractClassVar[bool]
    """If so, the matrix is `scale`, and the factor is its lower Cholesky factor."""

    @property
    @abc.abstractmethod
    def matrix(self) -> Parameter: ...

    @abc.abstractmethod
    def with_parameters(self, matrix: Array, free_shapes: Sequence[Array] | Array) -> Self:
        """The law of this family with this `matrix` and these `free_shapes()`, unchecked."""

    @abc.abstractmethod
    def standard_log_prob(self, *z: Array) -> Array: ...

    @abc.abstractmethod
    def standard_sample(self, key: Array, shape: tuple[int, ...]) -> list[Array]: ...

    def marginal(self, weights: Array) -> ScalarNoise:
        """The law of `weights @ error`."""
        raise self.lacks("marginal", "Innovations, and exact densities of the noncausal state,")

    def standardised(self) -> Self:
        """The law of the standardised innovations z."""
        identity = jnp.eye(self.event_shape[0], dtype=self.matrix.dtype)
        return self.with_parameters(identity, self.free_shapes())

    def exact_mixture(self) -> NormalMixture | None:
        """The law of z as a finite mixture, to rounding, if it has one."""
        return None

    def quadrature(self) -> tuple[Array, Array]:
        """Nodes and weights for z, fit for the Hessian of its log density times a quadratic."""
        if not self.is_elliptical:
            raise self.lacks("quadrature", "Information matrices")
        size, dtype = self.event_shape[0], self.matrix.dtype
        radii, log_weights = (jnp.asarray(x, dtype) for x in half_line_rule(dtype))
        log_weights += self.standard_log_prob(radii, *[0 * radii] * (size - 1))
        shares = jax.nn.softmax(log_weights + (size - 1) * jnp.log(radii))
        directions, parts = (jnp.asarray(x, dtype) for x in sphere_rule(size))
        nodes = radii[:, None, None] * directions[None]
        return nodes.reshape(-1, size), jnp.outer(shares, parts).ravel()

    def table_of_sum(self, weights: Array) -> LogTable:
        """The density of `weights @ error`, for a standardised law."""
        law = self.marginal(weights)
        return LogTable.of(law.log_prob, *law.peak())

    @property
    def shapes(self) -> dict[str, Parameter]:
        return {}

    def free_shapes(self, values: Sequence[Any] | None = None) -> Array:
        """Its own shapes, or these values of them, as free numbers."""
        return jnp.log(jnp.asarray(list(self.shapes.values()) if values is None else values))

    def free_shape_limits(self) -> np.ndarray:
        return np.zeros((2, 0))

    def shapes_at(self, free_shapes: Array) -> Array:
        """The inverse of `free_shapes`."""
        law = self.with_parameters(jnp.asarray(self.matrix), free_shapes)
        return jnp.stack(list(law.shapes.values()))

    def with_params(self, params: Array) -> Self:
        rows, columns = self.entries
        entries, shapes = jnp.split(params, [len(rows)])
        matrix = jnp.zeros(self.event_shape * 2, params.dtype)
        # The second assignment overwrites all of the first unless the matrix is symmetric.
        matrix = matrix.at[columns, rows].set(entries).at[rows, columns].set(entries)
        return self.with_parameters(matrix, self.free_shapes(list(shapes)))

    @property
    def has_components(self) -> bool:
        return not self.is_elliptical

    def near(self, free_shapes: Sequence[Array]) -> Self:
        return self

    @property
    def event_shape(self) -> tuple[int, ...]:
        return self.matrix.shape[-1:]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.matrix.shape[:-2]

    @property
    def factor(self) -> Array:
        return cholesky(jnp.asarray(self.matrix))

    @property
    def shock_factor(self) -> Array:
        """The errors are this times orthogonal shocks."""
        return self.factor

    @property
    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of the matrix's distinct entries."""
        rows, columns = np.indices(self.event_shape * 2).reshape(2, -1)
        kept = (rows <= columns) | (not self.is_elliptical)
        return rows[kept], columns[kept]

    @property
    def parameter_names(self) -> list[str]:
        matrix = "scale" if self.is_elliptical else "mixing"
        return [*(f"{matrix}[{i},{j}]" for i, j in zip(*self.entries, strict=True)), *self.shapes]

    @property
    def params(self) -> Array:
        columns = [self.matrix[..., *self.entries], *(x[..., None] for x in self.shapes.values())]
        return numpy_for(columns).concatenate(columns, axis=-1)

    def log_prob(self, x: Values) -> Array:
        """The log density at each vector.

        Args:
            x: An array whose last axis has an entry for each series.
        """
        x = as_floats(x, "x")
        if x.shape[-1:] != self.event_shape:
            raise ValueError(
                f"The last axis of x must have {self.event_shape[0]} entries: {x.shape}."
            )
        self.require_density()
        return _log_prob(cast(self, x.dtype), x)

    def sample(
        self, key: Array, shape: int | Sequence[int] = (), dtype: DTypeLike | None = None
    ) -> Array:
        """Independent draws, with the components along a further last axis.

        Args:
            key: A JAX random key.
            shape: The number of draws, or the shape of an array of them. By default there is one.
            dtype: float32 or float64. By default float32 if any parameter is, else JAX's default.
        """
        law = cast(self, working_dtype(self, dtype))
        sample = draws_of_each if self.batch_shape else _sample
        return sample(law, as_key(key), tuple(np.atleast_1d(shape).tolist()))

    def __repr__(self) -> str:
        return describe(self)


class MultivariateT(VectorNoise):
    """The multivariate t, with density proportional to (1 + x' scale^-1 x / df)^(-(df + n) / 2).

    Args:
        df: The degrees of freedom, any positive number. 1 gives the multivariate Cauchy law.
        scale: The symmetric positive definite matrix Sigma, of shape (n, n). The covariance is
            Sigma df / (df - 2) where df > 2.
    """

    df: Parameter
    scale: Parameter
    is_elliptical: ClassVar = True

    @broadcasting(df=0, scale=2)
    def __init__(self, df: Values, scale: Values) -> None:
        self.df, self.scale = positive(df, "df"), _positive_definite(scale)

    @property
    def matrix(self) -> Parameter:
        return self.scale

    @property
    def shapes(self) -> dict[str, Parameter]:
        return {"df": self.df}

    @property
    def tail_index(self) -> Parameter:
        return self.df

    @property
    def is_student(self) -> bool:
        return type(self) is MultivariateT

    def free_shape_limits(self) -> np.ndarray:
        return np.log(StudentT.shape_limits["df"])[:, None]

    def with_parameters(self, matrix: Array, free_shapes: Sequence[Array] | Array) -> Self:
        return eqx.tree_at(lambda law: (law.df, law.scale), self, (jnp.exp(free_shapes[0]), matrix))

    def standard_log_prob(self, *z: Array) -> Array:
        df, (pairs, odd) = jnp.asarray(self.df), divmod(len(z), 2)
        height = sum(jnp.log((df + 2 * k) / (2 * math.pi * df)) for k in range(pairs))
        if odd:
            height += student.log_normalizer(df + 2 * pairs) + jnp.log1p(2 * pairs / df) / 2
        return height - (df + len(z)) / 2 * log1p(_squared_length(z) * (1 / df))

    def standard_sample(self, key: Array, shape: tuple[int, ...]) -> list[Array]:
        """Pair by pair, each a bivariate t given those before it, so that no loop is needed."""

        def draw_pair(k: Array) -> tuple[Array, Array, Array]:
            radius_key, angle_key = jax.random.split(jax.random.fold_in(key, k))
            radius = draw_radius(radius_key, shape, self.df + k.astype(self.df.dtype))
            angle = 2 * math.pi * open_uniform(angle_key, shape, self.df.dtype)
            return radius, jnp.cos(angle), jnp.sin(angle)

        # Drawn together, because each call of the generator takes a tenth of a second to compile.
        pairs = jax.vmap(draw_pair)(jnp.arange(0, self.event_shape[0], 2, dtype=jnp.int32))
        z: list[Array] = []
        for radius, cosine, sine in zip(*pairs, strict=True):
            radius *= jnp.sqrt((self.df + _squared_length(z)) / (self.df + len(z)))
            z += [radius * cosine, radius * sine]
        return z[: self.event_shape[0]]

    def transformed(self, matrix: np.ndarray) -> Self:
        return type(self)(self.df, matrix @ np.asarray(self.scale) @ matrix.T)

    def marginal(self, weights: Array) -> ScalarNoise:
        return StudentT(self.df, jnp.linalg.norm(dot(weights, self.factor)))

    def is_refused(self) -> Array:
        return jnp.asarray(self.df <= 0)

    def shape_ranges(self) -> dict[str, tuple[Parameter, tuple[float, float]]]:
        return {"df": (self.df, StudentT.shape_limits["df"])}

    def latent_normals(self) -> list[Channel]:
        return [Radial(jnp.asarray(self.df), self.event_shape[0])]

    def exact_mixture(self) -> NormalMixture:
        df = jnp.asarray(self.df)
        spacing = jax.lax.stop_gradient(jnp.minimum(0.25, 0.7 / jnp.sqrt(df)))
        last = 112 if df.dtype == jnp.float64 else 64
        log_scales = spacing * jnp.arange(-16, last, dtype=df.dtype)
        log_weights = jax.nn.log_softmax(log_scale_density(log_scales, df))
        return scale_mixture(log_weights, log_scales, self.event_shape[0])


class MultivariateNormal(VectorNoise):
    """The normal law with mean zero. It cannot tell causal roots from noncausal ones.

    Args:
        scale: The covariance matrix, of shape (n, n), symmetric and positive definite.
    """

    scale: Parameter
    is_elliptical: ClassVar = True

    @broadcasting(scale=2)
    def __init__(self, scale: Values) -> None:
        self.scale = _positive_definite(scale)

    @property
    def matrix(self) -> Parameter:
        return self.scale

    @property
    def tail_index(self) -> float:
        return math.inf

    def with_parameters(self, matrix: Array, free_shapes: Sequence[Array] | Array) -> Self:
        return eqx.tree_at(lambda law: law.scale, self, matrix)

    def standard_log_prob(self, *z: Array) -> Array:
        return -(_squared_length(z) + len(z) * math.log(2 * math.pi)) / 2

    def standard_sample(self, key: Array, shape: tuple[int, ...]) -> list[Array]:
        return list(normal(key, (*self.event_shape, *shape), self.scale.dtype))

    def transformed(self, matrix: np.ndarray) -> Self:
        return type(self)(matrix @ np.asarray(self.scale) @ matrix.T)

    def marginal(self, weights: Array) -> ScalarNoise:
        return Normal(jnp.linalg.norm(dot(weights, self.factor)))

    @property
    def is_normal(self) -> bool:
        return True

    def latent_normals(self) -> list[Channel]:
        return [Kernels.standard_normal(self.event_shape[0], self.scale.dtype)]

    def exact_mixture(self) -> NormalMixture:
        zero = jnp.zeros(1, self.scale.dtype)
        return scale_mixture(zero, zero, self.event_shape[0])


def scale_mixture(log_weights: Array, log_scales: Array, size: int) -> NormalMixture:
    factors = jnp.exp(log_scales)[:, None, None] * jnp.eye(size, dtype=log_scales.dtype)[None]
    return NormalMixture(log_weights, 0 * factors[:, 0], factors)


def _squared_length(z: Sequence[Array]) -> Any:
    return sum(each * each for each in z)


def _positive_definite(values: Values) -> Parameter:
    scale = as_parameter(values, "scale", 2)
    valid = scale.shape[0] == scale.shape[1]
    if valid and not is_traced(scale):
        valid = (sizes := np.diag(scale)).min() > 0
        unit = np.asarray(scale) / np.sqrt(np.outer(sizes, sizes)) if valid else np.zeros((1, 1))
        valid = np.allclose(unit, unit.T, atol=1e-6) and np.linalg.eigvalsh(unit)[0] > 0
    if not valid:
        raise ValueError(
            "scale must be a symmetric positive definite matrix (Sigma, not its root), but is "
            f"{scale}."
        )
    return scale


@jax.jit
def _log_prob(law: VectorNoise, x: Array) -> Array:
    z = product(inverse(law.factor), x.reshape(-1, x.shape[-1]).T)
    return law.standard_log_prob(*z).reshape(x.shape[:-1]) - log_abs_det(law.factor)


@jax.jit(static_argnames="shape")
def _sample(law: VectorNoise, key: Array, shape: tuple[int, ...]) -> Array:
    z = jnp.stack(law.standard_sample(key, shape), axis=-1)
    return product(z.reshape(-1, z.shape[-1]), law.factor.T).reshape(z.shape)
