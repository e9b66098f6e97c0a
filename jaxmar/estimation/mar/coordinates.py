"""The map between a MAR and free parameters that describe it in standard units."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmar._utils.arrays import cast
from jaxmar.estimation.likelihood import Units
from jaxmar.estimation.mar.settings import MARSettings, Orders
from jaxmar.estimation.optimizers.search import Box
from jaxmar.kernels.lags.polynomials import (
    PARTIAL_LIMIT,
    from_free_partials,
    from_partial_autocorrelations,
    is_stationary,
    to_partial_autocorrelations,
)
from jaxmar.models import MAR, Volatility
from jaxmar.noise import ScalarNoise


class Blocks(NamedTuple):
    """The parts of the vector of free parameters."""

    phi: Array
    psi: Array
    linear: Array
    """The coefficients of the regressors, then the constant."""
    noise: Array
    """`ScalarNoise.unconstrain()`, which starts with the log of the scale."""
    volatility: Array
    """`Volatility.unconstrain()`, or nothing."""

    def join(self) -> Array:
        return jnp.concatenate(self)


class LagsAndLeads(eqx.Module):
    """Two polynomials, as the first r + s free parameters.

    Each is held as the inverse hyperbolic tangents of its partial autocorrelations, which keeps it
    stationary. One with a fixed coefficient is `direct`: held as its coefficients.
    """

    r: int = eqx.field(static=True)
    s: int = eqx.field(static=True)
    direct: tuple[bool, bool] = eqx.field(static=True)

    def polynomials(self, x: Array) -> tuple[Array, Array]:
        lags, leads = (
            free if direct else from_free_partials(free) for free, direct in self._sides(x)
        )
        return lags, leads

    def from_partials(self, partials: Array) -> Array:
        """The free parameters of the polynomials with these partial autocorrelations."""
        parts = [
            from_partial_autocorrelations(part) if direct else jnp.arctanh(part)
            for part, direct in self._sides(jnp.clip(partials, -0.999, 0.999))
        ]
        return jnp.concatenate(parts)

    def from_coefs(self, coefs: Array) -> Array:
        """The inverse of `polynomials`. Entries that are NaN, for "not given", stay NaN."""
        parts = [part if direct else _free_partials(part) for part, direct in self._sides(coefs)]
        return jnp.concatenate(parts)

    def reach(self, orders: Orders) -> Array:
        """How far each may go from zero. Lower orders than the frame's hold the rest there."""
        limits = np.where(self.direct, math.inf, math.atanh(PARTIAL_LIMIT)).tolist()
        parts = [
            jnp.where(jnp.arange(size, dtype=jnp.int32) < jnp.asarray(order), limit, 0)
            for size, order, limit in zip((self.r, self.s), orders[:2], limits, strict=True)
        ]
        return jnp.concatenate(parts)

    def if_stationary(self, x: Array, values: Array) -> Array:
        for coefs, direct in zip(self.polynomials(x), self.direct, strict=True):
            values = jnp.where(is_stationary(coefs), values, jnp.nan) if direct else values
        return values

    def _sides(self, x: Array) -> Iterator[tuple[Array, bool]]:
        return zip((x[: self.r], x[self.r : self.r + self.s]), self.direct, strict=True)


class MARCoordinates(LagsAndLeads):
    """Standard units make the optimisers' tolerances, and so the fit, independent of the user's."""

    units: Units
    family: ScalarNoise
    centred: Array
    """If so the constant is free, and x holds its sum with the law's `location`."""
    volatility_family: Volatility | None

    def split(self, x: Array) -> Blocks:
        order = self.r + self.s
        noise = order + len(self.units.exog_centre) + 1
        end = noise + len(self.family.parameter_names)
        return Blocks(x[: self.r], x[self.r : order], x[order:noise], x[noise:end], x[end:])

    def model(self, x: Array) -> MAR:
        free, (phi, psi), units = self.split(x), self.polynomials(x), self.units
        law = self.law(x)
        beta = free.linear[:-1] * units.spread / units.exog_spread
        const = free.linear[-1] * units.spread + self._centring(phi, psi, beta)
        const -= jnp.where(self.centred, law.location, 0)
        return MAR(phi, psi, law, const, beta, volatility=self.volatility(x))

    def volatility(self, x: Array) -> Volatility | None:
        family = self.volatility_family
        return None if family is None else family.constrain(self.split(x).volatility)

    def with_the_volatilitys_step(self, size: Array, step: Array) -> Array:
        family = self.volatility_family
        return size if family is None else jnp.maximum(size, family.step_size(step))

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
        volatility = params[:0]
        if self.volatility_family is not None:
            params, own = jnp.split(params, [len(params) - len(self.volatility_family.limits)])
            volatility = self.volatility_family.replace(own).unconstrain()
        phi, psi, beta = params[: self.r], params[self.r : order], params[order + len(names) + 1 :]
        given = dict(zip(names, params[order:], strict=False))
        noise = self.family.replace(given | {"scale": given["scale"] / units.spread}).unconstrain()
        const = params[order + len(names)] - self._centring(*map(jnp.nan_to_num, (phi, psi, beta)))
        location = jnp.asarray(self.family.replace(given).location, params.dtype)
        const += jnp.where(self.centred, jnp.nan_to_num(location), 0)
        linear = jnp.append(beta * units.exog_spread, const) / units.spread
        return jnp.concatenate([self.from_coefs(params), linear, noise, volatility])

    def box(self, specification: MARSettings) -> Box:
        """The limits of the search."""
        dtype = self.units.spread.dtype
        upper = [
            self.reach(specification.orders),
            jnp.full(len(self.units.exog_centre) + 1, jnp.inf),
            jnp.array([-0.75 * math.log(jnp.finfo(dtype).eps)]),
        ]
        limit = jnp.concatenate(cast(upper, dtype))
        shape = jnp.asarray(self.family.free_shape_limits(), dtype)
        if self.volatility_family is not None:
            shape = jnp.hstack([shape, jnp.asarray(self.volatility_family.free_limits(), dtype)])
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
    free = jnp.arctanh(jnp.clip(partials, -PARTIAL_LIMIT, PARTIAL_LIMIT))
    return jnp.where(jnp.isnan(coefs).all(), jnp.nan, free)
