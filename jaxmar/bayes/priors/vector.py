"""The priors of the mixed and the multiplicative VAR."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.stats import norm, t

from jaxmar.bayes.priors.base import COEFS_DF, NORMALS, Prior, Priors, draw, log_density, with_draws
from jaxmar.estimation.optimizers.search import Box
from jaxmar.estimation.var.coordinates import VARCoordinates
from jaxmar.kernels.linalg.elimination import inverse, log_abs_det
from jaxmar.kernels.linalg.products import dot
from jaxmar.models import Model
from jaxmar.models.blocks import Block, MatrixPolynomial, PositiveDefinite

_MOST_REJECTIONS = 10_000


class VARPrior(Prior):
    def log_prob(self, z: Array, counted: Array) -> Array:
        return var_log_prior(self.coordinates, self.given, z, counted)

    def sample(self, key: Array, box: Box) -> Model:
        """The count of noncausal roots is drawn first, and then coefficients until they have it."""
        direct, by_count = (
            dataclasses.replace(self.coordinates, direct=True),
            self.given["n_noncausal"],
        )
        count_key, coefs_key, factor_key, rest_key, own_key = jax.random.split(key, 5)
        n, p = direct.n, direct.p
        count = jax.random.categorical(count_key, jnp.log(by_count.probabilities))
        scales = jnp.asarray(by_count.shrinkages)[count] ** np.arange(1.0, p + 1)[:, None, None]
        normals = jax.random.normal(factor_key, (n, n))
        deviations = jnp.exp(NORMALS["scale"][0] + NORMALS["scale"][1] * jnp.diagonal(normals))
        factor = 2 * jnp.tril(normals, -1) + jnp.diag(deviations)
        rest = _linear_and_shapes(direct, rest_key, box)

        def attempt(number: Array) -> Any:
            own = jax.random.fold_in(coefs_key, number)
            coefs = scales * jax.random.t(own, COEFS_DF, (p, n, n))
            if "coefs" in self.given:
                units = direct.spread[None] / direct.spread[:, None]
                coefs = draw(self.given["coefs"], own, (p, n, n)) * units[None]
            matrix = dot(factor, factor.T)[direct.family.entries]
            return direct.model(jnp.concatenate([coefs.ravel(), matrix, rest]))

        def fails(number: Array) -> Array:
            is_other = attempt(number).n_noncausal.astype(count.dtype) != count
            return is_other & (number < _MOST_REJECTIONS)

        model = attempt(lax.while_loop(fails, lambda number: number + 1, jnp.int32(0)))
        return with_draws(model, self.given, own_key, _free_names(direct, box))


def var_log_prior(coordinates: VARCoordinates, priors: Priors, x: Array, free: Array) -> Array:
    """First of the coefficients, the constant and the Cholesky factor, which x is a function of."""
    n, spread, model, equations = (
        coordinates.n,
        coordinates.spread,
        coordinates.model(x),
        coordinates.equations(x),
    )
    factor, shapes = inverse(coordinates.weights(x)[:, :n]), coordinates.shapes(x)
    logs, centred = jnp.log(jnp.diagonal(factor)), free[len(x) - len(shapes) - 1]
    count, by_count = model.n_noncausal, priors["n_noncausal"]
    shrinkage = jnp.asarray(by_count.shrinkages)[count] ** np.repeat(
        np.arange(1.0, coordinates.p + 1), n
    )
    coefs = t.logpdf(equations[:, n:-1], COEFS_DF, scale=shrinkage[None])
    const = norm.logpdf(equations[:, -1], *NORMALS["const"])
    scale = jnp.sum(norm.logpdf(logs, *NORMALS["scale"]) - logs)
    scale += norm.logpdf(factor[jnp.tril_indices(n, -1)], 0.0, 2.0).sum()
    tails = norm.logpdf(shapes, *NORMALS["df"])
    if "coefs" in priors:
        coefs = log_density(priors["coefs"], model.coefs)
    if "const" in priors:
        const = log_density(priors["const"], model.const) + jnp.log(spread)
    if "scale" in priors:
        stretch = jnp.sum(
            jnp.arange(n, 0, -1, dtype=x.dtype) * logs + math.log(2) + (n + 1) * jnp.log(spread)
        )
        scale = priors["scale"].log_prob(model.noise.matrix) + stretch
    if "df" in priors:
        tails = log_density(priors["df"], jnp.exp(shapes)) + shapes
    total = (
        coefs.sum()
        + jnp.asarray(by_count.log_weights)[count]
        + scale
        + jnp.where(centred, const.sum(), 0)
        + tails.sum(where=free[len(x) - len(shapes) :])
    )
    return total + (n * coordinates.p + n + 1 + centred.astype(x.dtype)) * logs.sum()


class MultiplicativePrior(Prior):
    """On the free numbers of `MultiplicativeVAR.constrain`, for the standardised series."""

    def to_coordinates(self, z: Array) -> Array:
        return jnp.concatenate([block.params(own) for block, own in self._split(z)])

    def from_coordinates(self, x: Array) -> Array:
        return jnp.concatenate([block.coordinates(own) for block, own in self._split(x)])

    def log_prob(self, z: Array, counted: Array) -> Array:
        coordinates, given, model = self.coordinates, self.given, self.model(z)
        *sides, (block, matrix), (_, rest) = self._split(z)
        names = [name for name in ("phi", "psi") if len(getattr(model, name))]
        total = sum(
            (log_density(given[name], own) if name in given else t.logpdf(own, COEFS_DF)).sum()
            for name, (_, own) in zip(names, sides, strict=True)
        )
        if "scale" in given:
            stretch = (coordinates.n + 1) * jnp.log(coordinates.spread).sum()
            total += given["scale"].log_prob(model.noise.matrix) + stretch
            total += log_abs_det(jax.jacfwd(block.params)(matrix))
        else:
            total += norm.logpdf(matrix, *self._of_the_matrix).sum()
        const, shapes = jnp.split(rest, [coordinates.n])
        terms = [norm.logpdf(const, *NORMALS["const"]), norm.logpdf(shapes, *NORMALS["df"])]
        if "const" in given:
            terms[0] = log_density(given["const"], model.const) + jnp.log(coordinates.spread)
        if "df" in given:
            terms[1] = log_density(given["df"], jnp.exp(shapes)) + shapes
        return total + jnp.concatenate(terms).sum(where=counted[-len(rest) :])

    def sample(self, key: Array, box: Box) -> Model:
        coordinates, keys = self.coordinates, jax.random.split(key, 5)
        orders = {"phi": coordinates.p - coordinates.s, "psi": coordinates.s}
        parts = []
        for (name, order), own in zip(orders.items(), keys, strict=False):
            shape = (order * coordinates.n**2,)
            is_given = name in self.given
            parts += [
                draw(self.given[name], own, shape)
                if is_given
                else jax.random.t(own, COEFS_DF, shape)
            ]
        means, deviations = self._of_the_matrix
        parts += [means + deviations * jax.random.normal(keys[2], means.shape)]
        model = self.model(jnp.concatenate([*parts, _linear_and_shapes(coordinates, keys[3], box)]))
        return with_draws(model, self.given, keys[4], _free_names(coordinates, box))

    @property
    def _of_the_matrix(self) -> np.ndarray:
        """The means and the deviations of its free numbers."""
        rows, columns = self.coordinates.family.entries
        return np.where(rows == columns, np.transpose([NORMALS["scale"]]), [[0.0], [1.0]])

    def _split(self, z: Array) -> list[tuple[Block, Array]]:
        n, s = self.coordinates.n, self.coordinates.s
        orders = (self.coordinates.p - s, s)
        blocks: list[Block] = [MatrixPolynomial(order * n**2, n) for order in orders if order]
        blocks.append(PositiveDefinite(n * (n + 1) // 2, n))
        parts = jnp.split(z, np.cumsum([block.size for block in blocks]))
        return list(zip([*blocks, Block(len(parts[-1]))], parts, strict=True))


def _linear_and_shapes(coordinates: VARCoordinates, key: Array, box: Box) -> Array:
    """A draw of the last coordinates from their default priors, but for those that are held."""
    normals = [NORMALS["const"]] * coordinates.n + [NORMALS["df"]] * len(coordinates.family.shapes)
    means, deviations = np.transpose(normals)
    lower, upper = (side[-len(means) :] for side in box)
    return jnp.where(lower < upper, means + deviations * jax.random.normal(key, means.shape), lower)


def _free_names(coordinates: VARCoordinates, box: Box) -> dict[str, Any]:
    """For each parameter that may have a prior in its own terms, whether it is estimated."""
    is_free, shapes = box.lower < box.upper, len(coordinates.family.shapes)
    return {"scale": True, "const": is_free[-1 - shapes]} | ({"df": is_free[-1]} if shapes else {})
