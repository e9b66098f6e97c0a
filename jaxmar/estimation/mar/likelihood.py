"""The approximate likelihood of a MAR, as a function of free parameters on standardised data."""

import math
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxmar._utils.arrays import cast
from jaxmar.estimation.likelihood import Likelihood, Units
from jaxmar.estimation.optimizers.search import Box
from jaxmar.kernels.autodiff import pull_back_derivatives
from jaxmar.kernels.lags.polynomials import (
    from_partial_autocorrelations,
    is_stationary,
    to_partial_autocorrelations,
    two_sided_taps,
)
from jaxmar.kernels.linalg.products import dot
from jaxmar.models import MAR
from jaxmar.noise import ScalarNoise

if TYPE_CHECKING:
    from jaxmar.estimation.mar.specification import MARSpecification

_PARTIAL_LIMIT = 1 - 1e-5


class Blocks(NamedTuple):
    """The parts of the vector of free parameters."""

    phi: Array
    psi: Array
    linear: Array
    """The coefficients of the regressors, then the constant."""
    noise: Array
    """`ScalarNoise.unconstrain()`, which starts with the log of the scale."""

    def join(self) -> Array:
        return jnp.concatenate(self)


class MARCoordinates(eqx.Module):
    """Standard units make the optimisers' tolerances, and so the fit, independent of the user's.

    A polynomial is held as the inverse hyperbolic tangents of its partial autocorrelations, which
    keeps it stationary. One with a fixed coefficient is `direct`: held as its coefficients.
    """

    units: Units
    family: ScalarNoise
    centred: Array
    """If so the constant is free, and x holds its sum with the law's `location`."""
    r: int = eqx.field(static=True)
    s: int = eqx.field(static=True)
    direct: tuple[bool, bool] = eqx.field(static=True)

    def split(self, x: Array) -> Blocks:
        order = self.r + self.s
        noise = order + len(self.units.exog_centre) + 1
        return Blocks(x[: self.r], x[self.r : order], x[order:noise], x[noise:])

    def polynomials(self, x: Array) -> tuple[Array, Array]:
        phi, psi = (
            free if direct else from_partial_autocorrelations(jnp.tanh(free))
            for free, direct in zip(self.split(x)[:2], self.direct, strict=True)
        )
        return phi, psi

    def from_partials(self, partials: Array) -> Array:
        """The free parameters of phi and psi with these partial autocorrelations."""
        parts = [
            from_partial_autocorrelations(part) if direct else jnp.arctanh(part)
            for part, direct in zip(
                (partials[: self.r], partials[self.r :]), self.direct, strict=True
            )
        ]
        return jnp.concatenate(parts)

    def model(self, x: Array) -> MAR:
        free, (phi, psi), units = self.split(x), self.polynomials(x), self.units
        law = self.law(x)
        beta = free.linear[:-1] * units.spread / units.exog_spread
        const = free.linear[-1] * units.spread + self._centring(phi, psi, beta)
        return MAR(phi, psi, law, const - jnp.where(self.centred, law.location, 0), beta)

    def law(self, x: Array) -> ScalarNoise:
        law = self.family.constrain(self.split(x).noise)
        return law.replace({"scale": law.scale * self.units.spread})

    def linear(self, x: Array) -> Array:
        """The coefficients that leave a multiple of the law's standard variable."""
        if isinstance(location := self.law(x).location, float):
            return self.split(x).linear
        return (
            self.split(x)
            .linear.at[-1]
            .add(jnp.where(self.centred, 0, location / self.units.spread))
        )

    def free(self, params: Array) -> Array:
        """The inverse of `model(x).params`. Entries that are NaN, for "not given", stay NaN."""
        order, names, units = self.r + self.s, self.family.parameter_names, self.units
        phi, psi, beta = params[: self.r], params[self.r : order], params[order + len(names) + 1 :]
        given = dict(zip(names, params[order:], strict=False))
        noise = self.family.replace(given | {"scale": given["scale"] / units.spread}).unconstrain()
        const = params[order + len(names)] - self._centring(*map(jnp.nan_to_num, (phi, psi, beta)))
        const += jnp.where(self.centred, jnp.nan_to_num(self.family.replace(given).location), 0)
        linear = jnp.append(beta * units.exog_spread, const) / units.spread
        phi, psi = (
            coefs if direct else _free_partials(coefs)
            for coefs, direct in zip((phi, psi), self.direct, strict=True)
        )
        return Blocks(phi, psi, linear, noise).join()

    def box(self, specification: "MARSpecification") -> Box:
        """The limits of the search. Lower orders than the frame's hold the rest at zero."""
        dtype, orders = self.units.spread.dtype, specification.orders

        def reach(size: int, order: Array, direct: bool) -> Array:
            limit = math.inf if direct else math.atanh(_PARTIAL_LIMIT)
            return jnp.where(jnp.arange(size, dtype=jnp.int32) < order, limit, 0)

        upper = Blocks(
            reach(self.r, jnp.asarray(orders.r), self.direct[0]),
            reach(self.s, jnp.asarray(orders.s), self.direct[1]),
            jnp.full(len(self.units.exog_centre) + 1, jnp.inf),
            jnp.array([-0.75 * math.log(jnp.finfo(dtype).eps)]),
        )
        limit = cast(upper, dtype).join()
        shape = jnp.asarray(self.family.free_shape_limits(), dtype)
        box = Box(jnp.append(-limit, shape[0]), jnp.append(limit, shape[1]))
        if specification.fixed is None:
            return box
        fixed = self.free(jnp.asarray(specification.fixed, dtype))
        return Box(*(jnp.where(jnp.isnan(fixed), side, fixed) for side in box))

    def _centring(self, phi: Array, psi: Array, beta: Array) -> Array:
        """The part of the constant that the centres account for."""
        level = self.units.centre * (1 - phi.sum()) * (1 - psi.sum())
        return level - jnp.sum(beta * self.units.exog_centre)


def _free_partials(coefs: Array) -> Array:
    partials = to_partial_autocorrelations(jnp.nan_to_num(coefs))
    free = jnp.arctanh(jnp.clip(partials, -_PARTIAL_LIMIT, _PARTIAL_LIMIT))
    return jnp.where(jnp.isnan(coefs).all(), jnp.nan, free)


class MARLikelihood(Likelihood):
    """A regression on y_{t-r}, ..., y_{t+s}, x_t and a one, with weights set by phi and psi."""

    coordinates: MARCoordinates

    @property
    def log_units(self) -> Array:
        return jnp.log(self.coordinates.units.spread)

    def errors(self, x: Array) -> Array:
        return dot(self.weights(x)[:-1], self.regression.design[:-1])[None]

    def errors_in_user_units(self, x: Array) -> Array:
        return self.residuals(x)[:, None] * self.coordinates.units.spread

    def residuals(self, x: Array) -> Array:
        return dot(self.weights(x), self.regression.design)

    def weights(self, x: Array) -> Array:
        taps = two_sided_taps(*self.coordinates.polynomials(x))
        return jnp.concatenate([taps, -self.coordinates.linear(x)])

    def terms(self, x: Array) -> Array:
        terms = self.regression.terms(self.point(x)) - self.regression.counts * self._log_scale(x)
        return self.if_allowed(x, terms)

    def derivatives(self, x: Array) -> tuple[Array, Array, Array]:
        value, gradient, hessian = self.regression.derivatives(self.point(x))
        gradient, hessian = pull_back_derivatives(self.point, x, gradient, hessian)
        value = self.if_allowed(x, value - self.nobs * self._log_scale(x))
        return value, gradient - self.nobs * jax.grad(self._log_scale)(x), hessian

    def step_size(self, x: Array, step: Array) -> Array:
        parts = self.coordinates.split(jnp.abs(step))
        return jnp.concatenate([parts.phi, parts.psi, parts.noise]).max()

    def _log_scale(self, x: Array) -> Array:
        return self.coordinates.split(x).noise[0]

    def point(self, x: Array) -> Array:
        noise = self.coordinates.split(x).noise
        return jnp.concatenate([self.weights(x) * jnp.exp(-noise[0]), noise[1:]])

    def if_allowed(self, x: Array, values: Array) -> Array:
        coordinates = self.coordinates
        for coefs, direct in zip(coordinates.polynomials(x), coordinates.direct, strict=True):
            values = jnp.where(is_stationary(coefs), values, jnp.nan) if direct else values
        return values
