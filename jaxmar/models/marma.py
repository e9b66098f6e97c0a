"""The mixed ARMA model, with autoregressive and moving-average roots on either side."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxmar._utils.arrays import (
    Parameter,
    Values,
    as_choice,
    as_count,
    as_parameter,
    as_series,
    cast,
    is_traced,
    numpy_for,
    working_dtype,
)
from jaxmar.kernels.broadcasting import broadcasting
from jaxmar.kernels.lags.polynomials import causal_coefs, is_explosive, two_sided_taps
from jaxmar.kernels.lags.presample import Completed, with_presample
from jaxmar.kernels.lags.recursions import Sampler, moving_sum, undo_moving_average
from jaxmar.kernels.lags.two_sided import path_from_shocks, stationary_path
from jaxmar.models.blocks import Block, Polynomial
from jaxmar.models.mar import MAR, lag_and_lead_slopes
from jaxmar.models.scalar import ScalarModel, name_the_rest
from jaxmar.models.volatility import Volatility
from jaxmar.noise import ScalarNoise
from jaxmar.noise.base import describe

POLYNOMIALS = ("phi", "psi", "theta", "kappa")


class MARMA(ScalarModel):
    """phi(L) psi(1/L) y_t = const + beta . x_t + theta(L) kappa(1/L) e_t, with i.i.d. errors e.

    phi and psi have minus signs, as in a `MAR`. The moving averages have plus signs, as in
    statsmodels: theta(L) = 1 + theta_1 L + ..., and kappa likewise. Each of the four has its
    inverse roots inside the unit circle, and is by default 1. The log-likelihood is the sum of log
    g(e_t).

    Args:
        phi: The coefficients of the lags of y.
        psi: The coefficients of the leads of y.
        theta: The coefficients of past errors.
        kappa: The coefficients of future errors.
        noise: One of jaxmar's error laws or a numpyro distribution on the real line. It is
            required.
        const: The intercept of the equation, which is not the mean of y.
        beta: A coefficient for each regressor x. The methods then take the regressors as `exog`.
        volatility: A changing scale, such as `ScoreDriven(0.1, 0.95)`, which acts as in a `MAR`.
        presample: What residuals, the likelihood and forecasts take the errors just outside a
            sample for: "zero", or with a constant scale their "estimate". That matters where a
            moving average has a root near the unit circle.

    Example:
        >>> import jaxmar as jm
        >>> model = jm.MARMA(psi=[0.8], theta=[0.5], noise=jm.StudentT(3.0))
        >>> model.orders
        (0, 1, 1, 0)
        >>> [round(a, 2) for a in model.ma_coefficients(2).tolist()]
        [0.9, 1.12, 1.4, 0.5, 0.0]
    """

    phi: Parameter
    """The coefficients of the lags of y."""
    psi: Parameter
    """The coefficients of the leads of y."""
    theta: Parameter
    """The coefficients of past errors."""
    kappa: Parameter
    """The coefficients of future errors."""
    noise: ScalarNoise
    """The law of the errors."""
    const: Parameter
    """The intercept of the equation."""
    beta: Parameter | None = None
    """The coefficients of the regressors; None if there are none."""
    volatility: Volatility | None = None
    """The changing scale, or None for a constant one."""
    presample: str = eqx.field(static=True, default="zero")
    """Whether the errors just outside a sample are "zero", or their "estimate"."""
    allows_gaps: ClassVar = False

    @broadcasting(phi=1, psi=1, theta=1, kappa=1, const=0, beta=1)
    def __init__(
        self,
        phi: Values = (),
        psi: Values = (),
        theta: Values = (),
        kappa: Values = (),
        noise: object = None,
        const: Values = 0.0,
        *,
        beta: Values = None,
        volatility: Volatility | None = None,
        presample: str = "zero",
    ) -> None:
        checked = MAR(phi, psi, noise, const, () if beta is None else beta, volatility=volatility)
        self.phi = checked.phi
        self.psi = checked.psi
        self.noise = checked.noise
        self.const = checked.const
        self.beta = checked.beta if len(checked.beta) else None
        self.volatility = volatility
        self.theta = _invertible(theta, "theta", other="kappa")
        self.kappa = _invertible(kappa, "kappa", other="theta")
        self.presample = checked_presample(presample, volatility)

    @property
    def orders(self) -> tuple[int, ...]:
        """Those of phi, psi, theta and kappa."""
        return tuple(coefs.shape[-1] for coefs in self._polynomials)

    @property
    def title(self) -> str:
        return f"MARMA{self.orders}"

    @property
    def slopes(self) -> Parameter:
        return self.phi[..., :0] if self.beta is None else self.beta

    @property
    def parameter_names(self) -> list[str]:
        """A name for each entry of `params`."""
        return name_parameters(self.orders, self.noise, self.slopes.shape[-1], self.volatility)

    @property
    def params(self) -> Array:
        """One vector of phi, psi, theta, kappa, the noise's parameters, const and the rest."""
        columns = [*self._polynomials, *self._columns_after_the_dynamics()]
        return numpy_for(columns).concatenate(columns, axis=-1)

    @property
    def level(self) -> Parameter:
        """Where y rests if all errors, and any regressors, are zero."""
        return self.const / ((1 - self.phi.sum(axis=-1)) * (1 - self.psi.sum(axis=-1)))

    def restrictions_to(self, smaller: "MARMA") -> dict[str, float] | None:
        if any(own < other for own, other in zip(self.orders, smaller.orders, strict=True)):
            return None
        if self.volatility is None and smaller.volatility is not None:
            return None
        return dict.fromkeys([*self.parameter_names[: sum(self.orders)], "impact"], 0.0)

    def parameter_groups(self) -> dict[str, Any]:
        sides = {"phi": self.phi, "psi": self.psi, "theta": self.theta, "kappa": self.kappa}
        return sides | self._groups_after_the_dynamics()

    def simulate_with(self, errors: Sampler, key: Array, nobs: int, exog: Values) -> Array:
        path = _simulate(self, errors, key, nobs)
        return self._with_its_scale(path + self._effect_of(exog, path))

    def from_errors(self, errors: Values, *, exog: Values = None) -> Array:
        """The path that these errors drive, on their dates, if all other errors are zero.

        Args:
            errors: One for each date.
            exog: The regressors of a model that has them, with a row for each date.
        """
        errors = as_series(errors, "errors")
        model = cast(self, errors.dtype)
        path = _response(model, errors) + model.level
        return self._with_its_scale(path + self._effect_of(exog, path))

    def ma_coefficients(self, lags: int) -> Array:
        """The weights a_{-lags}, ..., a_{lags} in y_t = level + sum_j a_j e_{t-j}.

        Args:
            lags: How many dates to cover on each side of the error.
        """
        lags, dtype = as_count(lags, "lags"), working_dtype(self)
        return _response(cast(self, dtype), jnp.zeros(2 * lags + 1, dtype).at[lags].set(1))

    def residuals(self, y: Values, *, exog: Values = None) -> Array:
        """The T - r - s errors, at the dates of `y[r:T - s]`.

        With theta the first few are rough, and with kappa the last few, which later dates revise.

        Args:
            y: One series of T values.
            exog: The regressors of a model that has them, with a row for each date.
        """
        y = self._checked(y)
        return self.residuals_in_a_frame(y, exog, jnp.int32(len(y)))

    def residuals_in_a_frame(self, y: Array, exog: Values, count: Array) -> Array:
        if self.estimates_presample:
            return self._completed(y, exog, count).errors[: len(y) - sum(self.margins)]
        drift = self.drift(exog, len(y), y.dtype)
        return _residuals(cast(self, y.dtype), self.at_constant_scale(y), drift, count)

    def log_likelihood_terms(self, y: Values, exog: Values = None) -> Array:
        y = self._checked(y)
        return self.log_likelihood_terms_in_a_frame(y, exog, jnp.int32(len(y)))

    def log_likelihood_terms_in_a_frame(self, y: Array, exog: Values, count: Array) -> Array:
        terms = self.noise.log_prob(self.residuals_in_a_frame(y, exog, count))
        if self.estimates_presample:
            # Shared among the dates, so that no one weight decides how much it counts.
            dates = (count - sum(self.margins)).astype(terms.dtype)
            return terms + self._completed(y, exog, count).log_factor / dates
        return self._less_log_scales(terms, y)

    @property
    def estimates_presample(self) -> bool:
        return self.presample == "estimate" and sum(self.orders[2:]) > 0

    def is_refused(self) -> Array:
        polynomials = (self.phi, self.psi, -self.theta, -self.kappa)
        refused = jnp.stack([is_explosive(jnp.asarray(coefs)) for coefs in polynomials]).any()
        return refused | super().is_refused()

    def causal_form(self) -> tuple[Array, Array]:
        return causal_coefs(self.phi, self.psi), -causal_coefs(-self.theta, -self.kappa)

    def residual_slopes(self, y: np.ndarray, exog: np.ndarray) -> dict[str, np.ndarray]:
        if self.estimates_presample:
            return self._slopes_by_autodiff(y, exog)
        past, future = np.append(1, self.theta), np.append(1, self.kappa)

        def forward(x: np.ndarray) -> np.ndarray:
            return scipy.signal.lfilter([1], past, x)

        def backward(x: np.ndarray) -> np.ndarray:
            return scipy.signal.lfilter([1], future, x[::-1])[::-1]

        taps = np.convolve(np.append(1, -self.phi), np.append(1, -self.psi)[::-1])
        drift = self.const + exog[len(self.phi) : len(y) - len(self.psi)] @ self.slopes
        halfway = forward(np.convolve(y, taps, "valid") - drift)
        errors, count = backward(halfway), len(halfway)
        slopes = [*lag_and_lead_slopes(self.phi, self.psi, y).values()]
        slopes += [-np.pad(halfway, (k, 0))[:count] for k in range(1, len(past))]
        slopes = [backward(forward(each)) for each in slopes]
        slopes += [backward(-np.pad(errors, (0, k))[k:]) for k in range(1, len(future))]
        return dict(zip(self.parameter_names[: sum(self.orders)], slopes, strict=True))

    def __repr__(self) -> str:
        unused = [name for name in ("beta", "volatility") if getattr(self, name) is None]
        return describe(self, [*unused, "presample"] if self.presample == "zero" else unused)

    def _slopes_by_autodiff(self, y: np.ndarray, exog: np.ndarray) -> dict[str, np.ndarray]:
        def residuals(polynomials: list[Array]) -> Array:
            model = eqx.tree_at(lambda old: old._polynomials, self, polynomials)
            return model.residuals(y, exog=exog)

        with jax.enable_x64(True):
            slopes = np.hstack(jax.jacfwd(residuals)(list(map(jnp.asarray, self._polynomials)))).T
        return dict(zip(self.parameter_names[: sum(self.orders)], slopes, strict=True))

    def _completed(self, y: Array, exog: Values, count: Array) -> Completed:
        return completed_errors(cast(self, y.dtype), y, self.drift(exog, len(y), y.dtype), count)

    def _effect_of(self, exog: Values, path: Array) -> Array | float:
        """What the regressors add to a path. Beyond it they are at their mean."""
        pushes = self.drift(exog, len(path), path.dtype) - cast(self.const, path.dtype)
        return 0.0 if self.beta is None else effect_of_pushes(self, pushes, pushes.mean())

    @property
    def _polynomials(self) -> list[Parameter]:
        return [self.phi, self.psi, self.theta, self.kappa]

    def _dynamic_blocks(self) -> dict[str, Block]:
        signs = (1, 1, -1, -1)
        return dict(zip(POLYNOMIALS, map(Polynomial, self.orders, signs), strict=True))


def name_parameters(
    orders: tuple[int, ...],
    noise: ScalarNoise,
    regressors: int = 0,
    volatility: Volatility | None = None,
) -> list[str]:
    sizes = zip(POLYNOMIALS, orders, strict=True)
    coefs = [f"{name}{k + 1}" for name, order in sizes for k in range(order)]
    return [*coefs, *name_the_rest(noise, regressors, volatility)]


def checked_presample(presample: str, volatility: object) -> str:
    if as_choice(presample, "presample", ("zero", "estimate")) != "zero" and volatility is not None:
        raise ValueError("presample='estimate' needs a constant scale. Leave out one of the two.")
    return presample


@jax.jit
def completed_errors(model: MARMA, y: Array, drift: Array, count: Array) -> Completed:
    """Of the first `count` values of y, with the errors outside them estimated."""
    theta, kappa = jnp.asarray(model.theta), jnp.asarray(model.kappa)
    left, exists = _left_side(model, y, drift, count)
    scale = jnp.asarray(model.noise.scale)
    law = model.noise.standard()
    values = jnp.where(exists, left, 0) / scale
    peak = jnp.asarray(law.peak()[0], y.dtype)
    standard = with_presample(theta, kappa, law.log_prob, peak, values, exists.astype(y.dtype))
    return standard._replace(errors=scale * standard.errors)


def effect_of_pushes(model: MARMA, pushes: Array, resting: Array) -> Array:
    """The y of phi(L) psi(1/L) y = pushes, which at all other dates are `resting`."""
    phi, psi = cast((model.phi, model.psi), pushes.dtype)
    level = resting / ((1 - phi.sum()) * (1 - psi.sum()))
    return level + path_from_shocks(phi, psi, pushes - resting)


def _invertible(values: Values, name: str, other: str) -> Parameter:
    coefs = as_parameter(values, name, ndim=1)
    radius = 0 if is_traced(coefs) else np.abs(np.roots(np.append(1.0, coefs))).max(initial=0)
    if radius > 1 - 1e-12:
        raise ValueError(
            f"{name}={np.asarray(coefs).tolist()} is not invertible: it has an inverse root of "
            f"modulus {radius:.6g}, and all must be below 1. A larger root belongs in {other}, as "
            "its reciprocal; a unit root suggests a series that was differenced once too often."
        )
    return coefs


def _averaged(model: MARMA, x: Array) -> Array:
    return moving_sum(two_sided_taps(-jnp.asarray(model.theta), -jnp.asarray(model.kappa)), x)


@jax.jit(static_argnames="nobs")
def _simulate(model: MARMA, errors: Sampler, key: Array, nobs: int) -> Array:
    forcing = jnp.zeros(nobs + sum(model.orders[2:]), model.const.dtype)
    return (
        _averaged(model, stationary_path(model.phi, model.psi, errors, key, forcing)) + model.level
    )


@jax.jit
def _response(model: MARMA, errors: Array) -> Array:
    return _averaged(
        model, path_from_shocks(model.phi, model.psi, jnp.pad(errors, model.orders[2:]))
    )


def _left_side(model: MARMA, y: Array, drift: Array, count: Array) -> tuple[Array, Array]:
    """phi(L) psi(1/L) y less the drift, and where in the frame that exists."""
    r, s = model.margins
    taps = two_sided_taps(jnp.asarray(model.phi), jnp.asarray(model.psi))
    left = moving_sum(taps, y) - drift[r : len(y) - s]
    return left, jnp.arange(len(left), dtype=count.dtype) < count - r - s


@jax.jit
def _residuals(model: MARMA, y: Array, drift: Array, count: Array) -> Array:
    left, exists = _left_side(model, y, drift, count)
    halfway = jnp.where(exists, undo_moving_average(jnp.asarray(model.theta), left), 0)
    return undo_moving_average(jnp.asarray(model.kappa), halfway, reverse=True)
