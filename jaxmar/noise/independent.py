"""Errors of several series that mix independent scalar components."""

import functools
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmar._utils.arrays import (
    Parameter,
    Values,
    as_parameter,
    is_traced,
    numpy_for,
)
from jaxmar.kernels.densities.convolution import LogTable, convolve
from jaxmar.kernels.densities.latent_normals import (
    Blend,
    Channel,
    Kernels,
)
from jaxmar.kernels.densities.mixtures import NormalMixture
from jaxmar.kernels.densities.quadrature import half_line_rule
from jaxmar.kernels.linalg.products import dot
from jaxmar.noise.conversion import as_law
from jaxmar.noise.scalar import ScalarNoise
from jaxmar.noise.vector import VectorNoise, scale_mixture


class Independent(VectorNoise):
    """`mixing @ e`, where the components of e are independent and follow `laws`.

    Among the parameters, each column of the mixing matrix includes its law's scale.

    Args:
        laws: A list of n scalar error laws, jaxmar's or numpyro's.
        mixing: An invertible matrix of shape (n, n), by default the identity.
    """

    laws: tuple[ScalarNoise, ...]
    mixing: Parameter
    is_elliptical: ClassVar = False

    def __init__(self, laws: Sequence[Any], mixing: Values = None) -> None:
        known = [as_law(law) for law in laws] if isinstance(laws, Sequence) else []
        self.laws = tuple(law for law in known if law is not None and not law.event_shape)
        if not known or len(self.laws) < len(known):
            raise ValueError(f"laws must be a list of scalar error laws, but is {laws!r}.")
        self.mixing = as_parameter(np.eye(len(known)) if mixing is None else mixing, "mixing", 2)
        square = self.mixing.shape == (len(known),) * 2
        if not square or (not is_traced(self.mixing) and np.linalg.slogdet(self.mixing)[0] == 0):
            raise ValueError(
                f"mixing must be an invertible matrix with {len(known)} rows and columns."
            )

    @property
    def matrix(self) -> Parameter:
        scales = [law.scale for law in self.laws]
        return self.mixing * numpy_for(scales).stack(scales, axis=-1)[..., None, :]

    @property
    def factor(self) -> Array:
        return jnp.asarray(self.matrix)

    @property
    def shapes(self) -> dict[str, Parameter]:
        named = ((k, law, name) for k, law in enumerate(self.laws) for name in law.free_names[1:])
        return {f"{name}[{k}]": law.parameter(name) for k, law, name in named}

    @property
    def tail_index(self) -> Array:
        return jnp.stack([jnp.asarray(law.tail_index, law.scale.dtype) for law in self.laws]).min()

    @property
    def has_kink(self) -> bool:
        return any(law.has_kink for law in self.laws)

    @property
    def has_open_shapes(self) -> bool:
        return all(law.has_open_shapes for law in self.laws)

    def free_shapes(self, values: Sequence[Any] | None = None) -> Array:
        given = iter(self.shapes.values() if values is None else values)
        laws = [
            law.replace({name: next(given) for name in law.free_names[1:]}) for law in self.laws
        ]
        return jnp.concatenate([law.unconstrain()[1:] for law in laws])

    def free_shape_limits(self) -> np.ndarray:
        return np.hstack([law.free_shape_limits() for law in self.laws])

    def with_parameters(self, matrix: Array, free_shapes: Sequence[Array] | Array) -> Self:
        free, zero = iter(free_shapes), jnp.zeros((), matrix.dtype)
        laws = [
            law.constrain([zero, *(next(free) for _ in law.free_names[1:])]) for law in self.laws
        ]
        return eqx.tree_at(lambda law: (law.laws, law.mixing), self, (tuple(laws), matrix))

    def standard_log_prob(self, *z: Array) -> Array:
        terms = [
            law.standard_log_prob(each - law.location / law.scale)
            for law, each in zip(self.laws, z, strict=True)
        ]
        return sum(terms[1:], terms[0])

    def standard_sample(self, key: Array, shape: tuple[int, ...]) -> list[Array]:
        keys = jax.random.split(key, len(self.laws))
        return [
            law.standard_draws(key, shape) + law.location / law.scale
            for law, key in zip(self.laws, keys, strict=True)
        ]

    def require_density(self) -> None:
        for law in self.laws:
            law.require_density()

    @property
    def is_normal(self) -> bool:
        return all(law.is_normal for law in self.laws)

    @property
    def is_tabulated(self) -> bool:
        return any(law.is_tabulated for law in self.laws)

    def is_refused(self) -> Array:
        return jnp.stack([law.is_refused() for law in self.laws]).any()

    def shape_ranges(self) -> dict[str, tuple[Parameter, tuple[float, float]]]:
        return {
            f"{name}[{k}]": entry
            for k, law in enumerate(self.laws)
            for name, entry in law.shape_ranges().items()
        }

    def standardised(self) -> Self:
        scales = jnp.stack([law.scale for law in self.laws])
        return eqx.tree_at(lambda law: law.mixing, self, jnp.diag(1 / scales))

    def transformed(self, matrix: np.ndarray) -> Self:
        return type(self)(self.laws, matrix @ np.asarray(self.mixing))

    def latent_normals(self) -> list[Channel]:
        if self.is_normal:
            return [Kernels.standard_normal(len(self.laws), self.mixing.dtype)]
        return [_located(law) for law in self.laws]

    def exact_mixture(self) -> NormalMixture | None:
        zero = jnp.zeros(1, self.mixing.dtype)
        return scale_mixture(zero, zero, len(self.laws)) if self.is_normal else None

    def quadrature(self) -> tuple[Array, Array]:
        """A term of the log density has one component, and needs two moments of the others.

        So each component in turn gets a fine rule, and the others two points: a sparse grid.
        """
        dtype = self.mixing.dtype
        radii, log_weights = (jnp.asarray(x, dtype) for x in half_line_rule(dtype))
        line, fine, coarse = jnp.concatenate([-radii, radii]), [], []
        for law in self.laws:
            shares = jax.nn.softmax(jnp.tile(log_weights, 2) + law.standard_log_prob(line))
            nodes, signs = line + law.location / law.scale, jnp.array([-1, 1], dtype)
            mean = dot(shares, nodes)
            fine.append((nodes, shares))
            coarse.append((mean + signs * jnp.sqrt(dot(shares, (nodes - mean) ** 2)), signs**2 / 2))
        rules = [_product_rule([*coarse[:k], own, *coarse[k + 1 :]]) for k, own in enumerate(fine)]
        nodes, shares = _product_rule(coarse)
        rules.append((nodes, (1 - len(fine)) * shares))
        return jnp.vstack([x for x, _ in rules]), jnp.concatenate([w for _, w in rules])

    def table_of_sum(self, weights: Array) -> LogTable:
        least = 1e-6 * jnp.abs(weights).max()
        weights = jnp.where(jnp.abs(weights) < least, least, weights)
        tables = []
        for law, weight in zip(self.laws, weights, strict=True):
            standard = law.standard()
            table = LogTable.of(standard.standard_log_prob, *standard.peak())
            table = table._replace(centre=table.centre + law.location / law.scale)
            tables.append(table.scaled(weight))
        return functools.reduce(convolve, tables)


def _located(law: ScalarNoise) -> Channel:
    (channel,) = law.latent_normals()
    if isinstance(channel, Blend):
        return channel._replace(centre=channel.centre + law.location / law.scale)
    return channel


def _product_rule(rules: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    nodes, weights = (
        jnp.stack(jnp.meshgrid(*each), axis=-1).reshape(-1, len(rules))
        for each in zip(*rules, strict=True)
    )
    return nodes, weights.prod(axis=1)
