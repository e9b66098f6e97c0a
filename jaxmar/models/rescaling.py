"""The map between a series with a changing scale and its twin with a constant one."""

from typing import NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmar._utils.arrays import Parameter
from jaxmar.kernels.lags.gaps import bridged
from jaxmar.kernels.lags.polynomials import taps
from jaxmar.kernels.lags.recursions import autoregress, moving_sum
from jaxmar.models.volatility import State, Volatility
from jaxmar.noise import ScalarNoise


class Rescalable(Protocol):
    @property
    def const(self) -> Parameter: ...

    @property
    def noise(self) -> ScalarNoise: ...

    @property
    def volatility(self) -> Volatility | None: ...

    def causal_form(self) -> tuple[Array, Array]:
        """With every root on the side of the past: the autoregression, and the moving average."""


class Recent(NamedTuple):
    """What the causal form remembers of a series, the earliest first."""

    values: Array
    errors: Array


class Rescaling(NamedTuple):
    """Where y and its constant-scale twin x stand at some date.

    The errors of y's causal form are sigma_t times those of x's. So the map between their later
    values is triangular, with slope sigma_t at each date. It works on the difference y - x, which
    stays exactly zero while the scale is constant.
    """

    coefs: Array
    """Of the causal form's autoregression."""
    moving: Array
    """Of its moving average."""
    const: Array
    noise: ScalarNoise
    volatility: Volatility
    y: Recent
    x: Recent
    state: State
    """The volatility's, at the next date."""

    @classmethod
    def at_start(cls, model: Rescalable, y: Array) -> Self:
        """The first values, one for each coefficient of the autoregression, are their own twins."""
        assert model.volatility is not None
        coefs, moving = model.causal_form()
        first = Recent(y[: len(coefs)], jnp.zeros_like(moving))
        state = jax.tree.map(lambda x: jnp.asarray(x, y.dtype), model.volatility.initial_state())
        const = jnp.asarray(model.const)
        return cls(coefs, moving, const, model.noise, model.volatility, first, first, state)

    @property
    def log_scale(self) -> Array:
        return self.volatility.log_scale(self.state)

    def to_x(
        self, later: Array, whole: Array | None = None, counts: Array | None = None
    ) -> tuple[Array, Array]:
        """The x of these next values of y, and log sigma at their dates and one more.

        `whole` is the recent and the next values with their gaps filled, as a fit fills them.
        Errors whose `counts` are 0 do not move the scale.
        """
        errors, states = self._filtered(later, counts)
        if whole is not None:
            first, rest = jnp.split(whole, [len(self.coefs)])
            errors = self._errors(self.y._replace(values=first), rest)
        log_scales = jax.vmap(self.volatility.log_scale)(states)
        return later - self._difference(-errors * jnp.expm1(-log_scales[:-1])), log_scales

    def to_y(self, later: Array) -> tuple[Array, Array]:
        """The y of these next values of x, and log sigma at their dates and one more."""
        errors = self._errors(self.x, later)
        states = self.volatility.follow(self.noise, errors / self.noise.scale, self.state)
        log_scales = jax.vmap(self.volatility.log_scale)(states)
        return later + self._difference(errors * jnp.expm1(log_scales[:-1])), log_scales

    def series(self, errors: Array) -> Array:
        """The next values of y, if the causal form has these errors."""
        pushes = self.const + self._averaged(self.y.errors, errors)
        return autoregress(self.coefs, pushes, self.y.values[::-1])

    def after(self, y: Array, x: Array, count: Array | int) -> Self:
        """From the start of a sample y with the twin x, to the end of its first `count` dates."""
        order = len(self.coefs)

        def recent(series: Array) -> Recent:
            errors = jnp.append(self.y.errors, self._errors(self.y, series[order:]))
            return Recent(
                lax.dynamic_slice_in_dim(series, count - order, order),
                lax.dynamic_slice_in_dim(errors, count - order, len(self.moving)),
            )

        state = jax.tree.map(lambda rows: rows[count - order], self._filtered(y[order:])[1])
        return self._replace(y=recent(y), x=recent(x), state=state)

    def _filtered(self, later: Array, counts: Array | None = None) -> tuple[Array, State]:
        """An error that touches a missing value is not known, and counts as zero."""
        errors = self._errors(self.y, later)
        if counts is None:
            counts = (~jnp.isnan(errors)).astype(errors.dtype)
        errors = jnp.where(counts > 0, errors, 0)
        states = self.volatility.filter(self.noise, errors / self.noise.scale, counts, self.state)
        return errors, states

    def _errors(self, recent: Recent, later: Array) -> Array:
        values = jnp.concatenate([recent.values, later])
        averages = moving_sum(taps(self.coefs)[::-1], values) - self.const
        return autoregress(-self.moving, averages, recent.errors[::-1])

    def _averaged(self, recent: Array, errors: Array) -> Array:
        return moving_sum(taps(-self.moving)[::-1], jnp.concatenate([recent, errors]))

    def _difference(self, of_the_errors: Array) -> Array:
        pushes = self._averaged(self.y.errors - self.x.errors, of_the_errors)
        recent = self.y.values - self.x.values
        return autoregress(self.coefs, pushes, jnp.where(jnp.isnan(recent), 0, recent)[::-1])


@jax.jit
def rescaled(model: Rescalable, y: Array, counts: Array | None = None) -> tuple[Array, Array]:
    """The constant-scale twin of y, and log sigma from `y[r + s]` to one date past the end."""
    start = Rescaling.at_start(model, y)
    whole = y
    if counts is None:
        whole = lax.cond(jnp.isnan(y).any(), lambda y: bridged(y, ~jnp.isnan(y)), lambda y: y, y)
    later, log_scales = start.to_x(y[len(start.coefs) :], whole, counts)
    return jnp.concatenate([start.x.values, later]), log_scales


@jax.jit
def with_changing_scale(model: Rescalable, x: Array) -> Array:
    """The series whose twin is x."""
    start = Rescaling.at_start(model, x)
    if len(x) <= len(start.coefs):
        return x
    return jnp.concatenate([start.y.values, start.to_y(x[len(start.coefs) :])[0]])
