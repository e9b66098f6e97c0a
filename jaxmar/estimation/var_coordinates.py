"""The map between a mixed VAR and free parameters that describe it in standard units."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmar.estimation.mar_coordinates import Units
from jaxmar.estimation.search import Box
from jaxmar.kernels.arrays import cast
from jaxmar.kernels.elimination import inverse
from jaxmar.kernels.linalg import dot, product
from jaxmar.models import MixedVAR
from jaxmar.noise import VectorNoise


class VARCoordinates(eqx.Module):
    """The standard errors are W (y_t, ..., y_{t-p}, 1), and by default x holds the entries of W.

    The errors are linear in them, and they stay finite where a noncausal root goes to infinity.
    If some are to be fixed, x is `direct`: it holds the model's own parameters, standardised.
    Either way the law's free shapes come last.
    """

    centre: Array
    spread: Array
    family: VectorNoise
    p: int = eqx.field(static=True)
    direct: bool = eqx.field(static=True)

    @classmethod
    def measure(cls, y: Array, counts: Array, specification: Any) -> "VARCoordinates":
        def units(column: Array) -> Units:
            return Units.measure(column, y[:, :0], counts, jnp.asarray(specification.centred))

        centre, spread, *_ = jax.vmap(units, 1)(y)
        family = cast(specification.family, y.dtype)
        return cls(centre, spread, family, specification.p, specification.direct)

    @property
    def n(self) -> int:
        return len(self.centre)

    @property
    def n_coefs(self) -> int:
        return self.p * self.n**2

    def shapes(self, x: Array) -> Array:
        return x[len(x) - len(self.family.shapes) :]

    def weights(self, x: Array) -> Array:
        if not self.direct:
            sources = np.full(self.n * (self.n * (self.p + 1) + 1), len(x))
            sources[self.weight_places] = np.arange(len(self.weight_places))
            return jnp.pad(x, (0, 1))[sources.reshape(self.n, -1)]
        equations, matrix = self._equations(x)
        return product(
            inverse(self.family.with_parameters(matrix, self.shapes(x)).factor), equations
        )

    def equations(self, x: Array) -> Array:
        """[I, -Phi_1, ..., -Phi_p, -const], in standard units."""
        return self._equations(x)[0]

    def pack(self, weights: Array, shapes: Array) -> Array:
        """The x of these weights, whose first block is lower triangular for an elliptical law."""
        if not self.direct:
            return jnp.concatenate([weights.ravel()[self.weight_places], shapes])
        equations, matrix = self._from_weights(weights)
        coefs, const = self._coefs_and_const(equations)
        return jnp.concatenate([coefs.ravel(), matrix[self.family.entries], const, shapes])

    def model(self, x: Array) -> MixedVAR:
        equations, matrix = self._equations(x)
        coefs, const = self._coefs_and_const(equations)
        coefs = coefs * (self.spread[:, None] / self.spread[None])[None]
        const = const * self.spread + self.centre - dot(coefs.sum(axis=0), self.centre)
        return MixedVAR(
            coefs, self.family.with_parameters(matrix * self._matrix_units, self.shapes(x)), const
        )

    def free_direct(self, params: Array) -> Array:
        """The direct x of `model(x).params`. Entries that are NaN, for "not given", stay NaN."""
        ends = np.cumsum([self.n_coefs, len(self.family.entries[0]), len(self.family.shapes)])
        coefs, matrix, shapes, const = jnp.split(params, ends)
        coefs = coefs.reshape(self.p, self.n, self.n)
        const = const - self.centre + dot(jnp.nan_to_num(coefs).sum(axis=0), self.centre)
        parts = [
            (coefs * (self.spread[None] / self.spread[:, None])[None]).ravel(),
            matrix / self._matrix_units[self.family.entries],
            const / self.spread,
            self.family.free_shapes(list(shapes)).astype(params.dtype),
        ]
        return jnp.concatenate(parts)

    def box(self, fixed: Any) -> Box:
        dtype = self.spread.dtype
        limits = jnp.asarray(self.family.free_shape_limits(), dtype)
        endless = jnp.full(self.n_coefs + len(self.family.entries[0]) + self.n, jnp.inf, dtype)
        box = Box(jnp.append(-endless, limits[0]), jnp.append(endless, limits[1]))
        if fixed is None:
            return box
        # Unless x is direct, only shapes and a whole zero constant are fixed, which sit alike.
        held = self.free_direct(jnp.asarray(fixed, dtype))
        return Box(*(jnp.where(jnp.isnan(held), side, held) for side in box))

    @property
    def weight_places(self) -> np.ndarray:
        """Column by column, so that the constant comes last.

        Rotations leave an ellipse as it is.
        """
        columns, rows = np.indices((self.n * (self.p + 1) + 1, self.n)).reshape(2, -1)
        kept = (columns >= self.n) | (columns <= rows) | (not self.family.is_elliptical)
        return (rows * (columns.max() + 1) + columns)[kept]

    @property
    def _matrix_units(self) -> Array:
        other = self.spread if self.family.is_elliptical else jnp.ones_like(self.spread)
        return jnp.outer(self.spread, other)

    def _equations(self, x: Array) -> tuple[Array, Array]:
        if not self.direct:
            return self._from_weights(self.weights(x))
        (rows, columns), n = self.family.entries, self.n
        coefs, entries, const, _ = jnp.split(x, np.cumsum([self.n_coefs, len(rows), n]))
        identity = jnp.eye(n, dtype=x.dtype)
        matrix = identity.at[columns, rows].set(entries).at[rows, columns].set(entries)
        return jnp.hstack([identity, *-coefs.reshape(self.p, n, n), -const[:, None]]), matrix

    def _from_weights(self, weights: Array) -> tuple[Array, Array]:
        factor = inverse(weights[:, : self.n])
        matrix = product(factor, factor.T) if self.family.is_elliptical else factor
        return product(factor, weights), matrix

    def _coefs_and_const(self, equations: Array) -> tuple[Array, Array]:
        coefs = equations[:, self.n : -1].reshape(self.n, self.p, self.n)
        return -jnp.swapaxes(coefs, 0, 1), -equations[:, -1]
