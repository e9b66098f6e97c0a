"""The map between a MAR and free parameters that describe it in standard units."""

import math
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jaxmar.estimation.mar_specification import MARSpecification
from jaxmar.estimation.search import Box
from jaxmar.kernels.arrays import cast
from jaxmar.kernels.linalg import dot
from jaxmar.kernels.polynomials import from_partial_autocorrelations, to_partial_autocorrelations
from jaxmar.models import MAR
from jaxmar.noise import ScalarNoise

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


class Units(NamedTuple):
    """What is subtracted from the series and the regressors, and what they are divided by."""

    centre: Array
    spread: Array
    exog_centre: Array
    exog_spread: Array

    @classmethod
    def measure(cls, y: Array, exog: Array, counts: Array, centred: Array) -> Self:
        """Those of y resist outliers. A median would need a sort, which is slow."""
        weights = counts
        for _ in range(3):
            total = dot(weights, counts)
            centre = jnp.where(centred, dot(weights, y) / total, 0)
            spread = dot(weights, jnp.abs(y - centre)) / total
            weights = counts / (1 + (1.5 * (y - centre) / spread) ** 2)
        share = counts / counts.sum()
        exog_centre = jnp.where(centred, dot(share, exog), 0)
        exog_spread = dot(share, jnp.abs(exog - exog_centre[None]))
        exog_spread = jnp.where(exog_spread > 0, exog_spread, 1)
        # The fit does not depend on the units, so its derivatives need not follow them.
        return cls(*lax.stop_gradient((centre, spread, exog_centre, exog_spread)))

    def design(self, lagged: Array, exog: Array, counts: Array) -> Array:
        """The standardised rows y_{t-r}, ..., y_{t+s}, the regressors, and a one."""
        regressors = (exog - self.exog_centre[None]) / self.exog_spread[None]
        rows = jnp.vstack([(lagged - self.centre) / self.spread, regressors.T])
        return jnp.vstack([rows * counts[None], counts])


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

    def box(self, specification: MARSpecification) -> Box:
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
