"""The approximate likelihood of a MAR, as a function of free parameters on standardised data."""

import abc

import jax
import jax.numpy as jnp
from jax import Array

from jaxmar.estimation.covariance import long_run_variance
from jaxmar.estimation.likelihood import Likelihood
from jaxmar.estimation.mar.coordinates import MARCoordinates
from jaxmar.kernels.autodiff import pull_back_derivatives, to_second_order
from jaxmar.kernels.lags.polynomials import (
    causal_coefs,
    taps,
    two_sided_taps,
)
from jaxmar.kernels.lags.recursions import autoregress, moving_sum
from jaxmar.kernels.linalg.elimination import restrict
from jaxmar.kernels.linalg.products import dot
from jaxmar.models import Volatility


class ScalarLikelihood(Likelihood):
    """Of one series: the regression's at `point(x)`, less the log scale at each date."""

    @abc.abstractmethod
    def _log_scale(self, x: Array) -> Array: ...

    def identified(self, x: Array) -> Array:
        """The one point that stands for all those with the same likelihood as x."""
        return x

    def terms(self, x: Array) -> Array:
        terms = self.regression.terms(self.point(x))
        terms -= self.regression.weighted_counts * self._log_scale(x)
        return self.if_allowed(x, terms)

    def derivatives(self, x: Array) -> tuple[Array, Array, Array]:
        value, gradient, hessian = self.regression.derivatives(self.point(x))
        gradient, hessian = pull_back_derivatives(self.point, x, gradient, hessian)
        value = self.if_allowed(x, value - self.nobs * self._log_scale(x))
        along_scale = jax.grad(self._log_scale)(x)
        if x.dtype == jnp.float32:
            hessian = self._with_exact_row(x, hessian, along_scale)
        return value, gradient - self.nobs * along_scale, hessian

    def _with_exact_row(self, x: Array, hessian: Array, unit: Array) -> Array:
        """The scale's row is what is left when products of huge values cancel: in float32, noise.

        Autodiff forms the errors first, so it loses half as many digits.
        """
        row = jax.jvp(jax.grad(lambda x: self.terms(x).sum()), (x,), (unit,))[1]
        is_own = unit > 0
        return jnp.where(is_own[:, None], row[None], jnp.where(is_own[None], row[:, None], hessian))


class MARLikelihood(ScalarLikelihood):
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

    def step_size(self, x: Array, step: Array) -> Array:
        parts = self.coordinates.split(jnp.abs(step))
        size = jnp.concatenate([parts.phi, parts.psi, parts.noise]).max()
        return self.coordinates.with_the_volatilitys_step(size, parts.volatility)

    def _log_scale(self, x: Array) -> Array:
        return self.coordinates.split(x).noise[0]

    def point(self, x: Array) -> Array:
        noise = self.coordinates.split(x).noise
        return jnp.concatenate([self.weights(x) * jnp.exp(-noise[0]), noise[1:]])

    def if_allowed(self, x: Array, values: Array) -> Array:
        return self.coordinates.if_stationary(x, values)


class ChangingScale(ScalarLikelihood):
    """That of the rescaled series, less the sum of log sigma. The volatility comes last in x."""

    @property
    @abc.abstractmethod
    def volatility_family(self) -> Volatility: ...

    @jax.jit
    def derivatives(self, x: Array) -> tuple[Array, Array, Array]:
        value, gradient, hessian = self.plain_derivatives(x)
        # A parameter with no effect gets a curvature that keeps it still.
        return value, gradient, -restrict(-hessian, ~self._idle(x))

    def plain_derivatives(self, x: Array) -> tuple[Array, Array, Array]:
        return to_second_order(lambda x: self.terms(x).sum(), x)

    def identified(self, x: Array) -> Array:
        return self.box.clip(jnp.where(self._idle(x), 0, x))

    def _idle(self, x: Array) -> Array:
        others = len(x) - len(self.volatility_family.limits)
        return jnp.pad(self.volatility_family.idle(x[others:]), (others, 0))


class VolatileLikelihood(ChangingScale, MARLikelihood):
    leads: Array
    """The model's own s, which may be below the frame's."""
    bridged_design: Array
    """With straight lines across gaps. The rescaling remembers the errors there, and whatever is
    filled in all but cancels from it, which zeros would not."""

    @property
    def volatility_family(self) -> Volatility:
        assert self.coordinates.volatility_family is not None
        return self.coordinates.volatility_family

    def terms(self, x: Array) -> Array:
        coordinates = self.coordinates
        counts = self.regression.counts
        free = coordinates.split(x)
        law = coordinates.family.constrain(free.noise)
        surplus = coordinates.s - self.leads
        errors = causal_errors(coordinates, x, self.bridged_design, surplus) / law.scale
        log_scales = filter_log_scales(coordinates, x, errors, counts)
        changes = all_pass(coordinates.polynomials(x)[1], errors * jnp.expm1(-log_scales), surplus)
        z = self.residuals(x) / law.scale + changes
        terms = law.standard_log_prob(z) - free.noise[0] - log_scales
        return self.if_allowed(x, self.regression.weighted_counts * terms)

    def score_variance(self, x: Array) -> Array:
        """These errors are not linear in the data, so with a lead it takes a kernel estimate."""
        return long_run_variance(jax.jacfwd(self.terms)(x), jnp.where(self.leads > 0, self.nobs, 0))


def causal_errors(coordinates: MARCoordinates, x: Array, design: Array, surplus: Array) -> Array:
    """phi(L) psi(L) y - const. `surplus` is how many of the frame's leads the model lacks.

    That at t + s and the model's own error at t involve the same observations, so they share a
    column of the design.
    """
    return dot(causal_weights(coordinates, x, surplus), design)


def causal_weights(coordinates: MARCoordinates, x: Array, surplus: Array) -> Array:
    weights = jnp.roll(taps(causal_coefs(*coordinates.polynomials(x)))[::-1], -surplus)
    return jnp.append(weights, -coordinates.split(x).linear)


def filter_log_scales(coordinates: MARCoordinates, x: Array, errors: Array, counts: Array) -> Array:
    """log sigma at the date of each of the causal form's errors."""
    volatility = coordinates.volatility(x)
    assert volatility is not None
    start = jax.tree.map(lambda leaf: jnp.asarray(leaf, x.dtype), volatility.initial_state())
    states = volatility.filter(coordinates.law(x), errors, counts, start)
    return jax.vmap(volatility.log_scale)(states)[:-1]


def all_pass(psi: Array, changes: Array, surplus: Array) -> Array:
    """psi(1/L) / psi(L), which takes changes in the causal form's errors to the model's."""
    in_u = autoregress(psi, changes, jnp.zeros_like(psi))
    return moving_sum(jnp.roll(taps(psi), surplus), jnp.pad(in_u, (len(psi), 0)))
