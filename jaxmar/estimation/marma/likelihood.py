"""The approximate likelihood of a MARMA: that of a MAR whose regressors are filtered."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxmar.estimation.covariance import long_run_variance
from jaxmar.estimation.likelihood import Regression
from jaxmar.estimation.mar.coordinates import Blocks, LagsAndLeads, MARCoordinates
from jaxmar.estimation.mar.likelihood import (
    ChangingScale,
    ScalarLikelihood,
    all_pass,
    causal_errors,
    filter_log_scales,
)
from jaxmar.kernels.autodiff import elementwise_derivatives, to_second_order
from jaxmar.kernels.lags.polynomials import causal_coefs, taps, two_sided_taps
from jaxmar.kernels.lags.presample import with_presample
from jaxmar.kernels.lags.recursions import moving_sum, undo_moving_average
from jaxmar.kernels.linalg.products import dot
from jaxmar.models import MARMA, Volatility


class MARMACoordinates(eqx.Module):
    """x holds minus theta and minus kappa as `moving`, and then the rest as `mar`."""

    moving: LagsAndLeads
    mar: MARCoordinates
    presample: str = eqx.field(static=True)

    def split(self, x: Array) -> list[Array]:
        return jnp.split(x, [self.moving.r + self.moving.s])

    def moving_averages(self, x: Array) -> list[Array]:
        return [-coefs for coefs in self.moving.polynomials(x)]

    def model(self, x: Array) -> MARMA:
        mar, (theta, kappa) = self.mar.model(self.split(x)[1]), self.moving_averages(x)
        return MARMA(
            mar.phi,
            mar.psi,
            theta,
            kappa,
            mar.noise,
            mar.const,
            beta=mar.beta,
            volatility=mar.volatility,
            presample=self.presample,
        )


class FilteredRegression(Regression):
    """Its z solve theta(L) kappa(1/L) z = weights @ design.

    A point is the weights, theta, kappa, and the law's free shapes. The slopes of z follow from the
    same two recursions, and the second derivatives from those run the other way, as adjoints.
    """

    orders: tuple[int, int] = eqx.field(static=True)

    def __init__(self, regression: Regression, orders: tuple[int, int]) -> None:
        super().__init__(regression.design, regression.family, regression.case_weights)
        self.orders = orders

    def filtered(self, point: Array) -> tuple[Array, Array]:
        """kappa(1/L) z, and z."""
        weights, theta, kappa, _ = self._split(point)
        halfway = self._undone(theta, dot(weights, self.design))
        return halfway, self._undone(kappa, halfway, reverse=True)

    def derivatives(self, point: Array) -> tuple[Array, Array, Array]:
        (weights, theta, kappa, shapes), (halfway, z) = self._split(point), self.filtered(point)
        log_density = partial(self._log_density, self.family)
        terms, first, second = self.weighted(elementwise_derivatives(log_density, [z, *shapes]))
        slopes_halfway = self._undone(
            theta, jnp.vstack([self.design, *_lags(-halfway, len(theta))])
        )
        slopes = self._undone(
            kappa, jnp.vstack([slopes_halfway, *_leads(-z, len(kappa))]), reverse=True
        )
        by_halfway = self._undone(kappa, first[0] * self.counts)
        by_left_side = self._undone(theta, by_halfway, reverse=True)
        bends = [
            jnp.pad(dot(slopes_halfway, x), (0, len(kappa)))
            for x in _leads(by_left_side, len(theta))
        ]
        bends += [dot(slopes, x) for x in _lags(by_halfway, len(kappa))]
        bend = jnp.vstack([jnp.zeros((len(weights), len(slopes)), z.dtype), *bends])

        def against(argument: int, values: Array) -> Array:
            """A shape's one regressor is the constant."""
            return self.total(values)[None] if argument else dot(slopes, values)

        def block(i: int, j: int) -> Array:
            if j:
                return against(i, second[min(i, j), max(i, j)])[:, None]
            # On a CPU products with a vector are by far the fastest.
            return (
                block(0, i).T if i else jnp.stack([dot(slopes, x * second[0, 0]) for x in slopes])
            )

        places = range(len(first))
        hessian = jnp.block([[block(i, j) for j in places] for i in places])
        gradient = jnp.concatenate([against(i, first[i]) for i in places])
        return self.total(terms), gradient, hessian - jnp.pad(bend + bend.T, (0, len(shapes)))

    def _arguments(self, point: Array) -> list[Array]:
        return [self.filtered(point)[1], *self._split(point)[3]]

    def _split(self, point: Array) -> list[Array]:
        start = len(self.design)
        return jnp.split(point, [start, start + self.orders[0], start + sum(self.orders)])

    def _undone(self, coefs: Array, rows: Array, reverse: bool = False) -> Array:
        values = undo_moving_average(coefs, rows.T, reverse).T
        return values * jnp.broadcast_to(self.counts, values.shape)


def _lags(x: Array, count: int) -> list[Array]:
    return [jnp.pad(x, (k, 0))[:-k] for k in range(1, count + 1)]


def _leads(x: Array, count: int) -> list[Array]:
    return [jnp.pad(x, (0, k))[k:] for k in range(1, count + 1)]


class MARMALikelihood(ScalarLikelihood):
    regression: FilteredRegression
    coordinates: MARMACoordinates

    @property
    def log_units(self) -> Array:
        return jnp.log(self.coordinates.mar.units.spread)

    def point(self, x: Array) -> Array:
        mar, free = self.coordinates.mar, self._free(x)
        sides = two_sided_taps(*mar.polynomials(self.coordinates.split(x)[1]))
        weights = jnp.concatenate([sides, -free.linear]) * jnp.exp(-free.noise[0])
        return jnp.concatenate([weights, *self.coordinates.moving_averages(x), free.noise[1:]])

    def errors(self, x: Array) -> Array:
        return self.regression.filtered(self.point(x))[1][None] * jnp.exp(self._log_scale(x))

    def errors_in_user_units(self, x: Array) -> Array:
        return self.errors(x).T * self.coordinates.mar.units.spread

    def score_variance(self, x: Array) -> Array:
        return long_run_variance(jax.jacfwd(self.terms)(x), self.nobs)

    def step_size(self, x: Array, step: Array) -> Array:
        moving, free = self.coordinates.split(step)[0], self._free(step)
        size = jnp.abs(jnp.concatenate([moving, free.phi, free.psi, free.noise])).max()
        return self.coordinates.mar.with_the_volatilitys_step(size, free.volatility)

    def if_allowed(self, x: Array, values: Array) -> Array:
        values = self.coordinates.moving.if_stationary(x, values)
        return self.coordinates.mar.if_stationary(self.coordinates.split(x)[1], values)

    def _free(self, x: Array) -> Blocks:
        return self.coordinates.mar.split(self.coordinates.split(x)[1])

    def _log_scale(self, x: Array) -> Array:
        return self._free(x).noise[0]


class PresampleLikelihood(MARMALikelihood):
    """With the errors just outside the sample integrated out."""

    def terms(self, x: Array) -> Array:
        counts = self.regression.counts
        design = self.regression.design
        law = self.coordinates.mar.family.constrain(self._free(x).noise)
        theta, kappa = self.coordinates.moving_averages(x)
        left = dot(self.point(x)[: len(design)], design)
        peak = jnp.asarray(law.standard().peak()[0], x.dtype)
        z, log_factor = with_presample(theta, kappa, law.standard_log_prob, peak, left, counts)
        terms = law.standard_log_prob(z[: len(counts)]) - self._log_scale(x)
        terms += log_factor / counts.sum()
        return self.if_allowed(x, self.regression.weighted_counts * terms)

    @jax.jit
    def derivatives(self, x: Array) -> tuple[Array, Array, Array]:
        return to_second_order(lambda x: self.terms(x).sum(), x)


class VolatileMARMALikelihood(ChangingScale, MARMALikelihood):
    leads: Array
    """The model's own s, which may be below the frame's."""

    @property
    def volatility_family(self) -> Volatility:
        assert self.coordinates.mar.volatility_family is not None
        return self.coordinates.mar.volatility_family

    def terms(self, x: Array) -> Array:
        mar = self.coordinates.mar
        counts = self.regression.counts
        rest = self.coordinates.split(x)[1]
        theta, kappa = self.coordinates.moving_averages(x)
        law = mar.family.constrain(self._free(x).noise)
        surplus = mar.s - self.leads
        averages = causal_errors(mar, rest, self.regression.design, surplus) / law.scale
        errors = counts * undo_moving_average(-causal_coefs(-theta, -kappa), averages)
        log_scales = filter_log_scales(mar, rest, errors, counts)
        # Rescaling acts on the errors through a second all-pass filter, kappa(L) / kappa(1/L).
        changes = all_pass(mar.polynomials(rest)[1], errors * jnp.expm1(-log_scales), surplus)
        changes = moving_sum(taps(-kappa)[::-1], jnp.pad(changes, (len(kappa), 0)))
        changes = undo_moving_average(kappa, counts * changes, reverse=True)
        z = self.regression.filtered(self.point(x))[1] + changes
        terms = law.standard_log_prob(z) - self._log_scale(x) - log_scales
        return self.if_allowed(x, self.regression.weighted_counts * terms)
