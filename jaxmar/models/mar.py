"""The mixed causal-noncausal autoregression."""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmar._utils.arrays import (
    Parameter,
    Values,
    as_count,
    as_parameter,
    as_series,
    cast,
    fresh,
    is_traced,
    numpy_for,
    working_dtype,
)
from jaxmar.kernels.broadcasting import broadcasting
from jaxmar.kernels.lags.polynomials import causal_coefs, is_explosive, taps
from jaxmar.kernels.lags.recursions import Sampler, moving_sum
from jaxmar.kernels.lags.roots import inverse_roots
from jaxmar.kernels.lags.two_sided import combine_components, path_from_shocks, stationary_path
from jaxmar.models.scalar import ScalarModel, name_the_rest
from jaxmar.models.var import NO_NONCAUSAL_ROOT, MixedVAR
from jaxmar.models.volatility import Volatility, require_a_score
from jaxmar.noise import Independent, ScalarNoise, as_law
from jaxmar.noise.base import describe


class Components(NamedTuple):
    """What filtering T observations gives (Gourieroux and Jasiak 2016, section 2.2)."""

    u: Array
    """The noncausal component phi(L) y, at the dates of `y[r:]`."""
    v: Array
    """The causal component psi(1/L) y, at the dates of `y[:T - s]`."""
    errors: Array
    """The errors, at the dates of `y[r:T - s]`."""


class Roots(NamedTuple):
    """Inverse roots (companion eigenvalues), largest first. All lie inside the unit circle."""

    causal: Array
    noncausal: Array


class MAR(ScalarModel):
    """The MAR(r, s) model phi(L) psi(1/L) y_t = const + beta . x_t + e_t, with i.i.d. errors e.

    Here phi(L) = 1 - phi_1 L - ... - phi_r L^r acts on lags, and psi likewise on s leads
    (Gourieroux and Jasiak 2016, equation 2.1). Both must be stationary.

    Args:
        phi: The r coefficients of the lags. By default there are none.
        psi: The s coefficients of the leads. By default there are none.
        noise: One of jaxmar's error laws or a numpyro distribution on the real line. It is
            required.
        const: The intercept of the equation, which is not the mean of y.
        beta: A coefficient for each regressor x. The methods then take the regressors as `exog`.
        volatility: A changing scale, such as `ScoreDriven(0.1, 0.95)`. The equation then holds for
            y rescaled, and paths start at a scale of 1.

    Example:
        >>> import jax
        >>> import jaxmar as jm
        >>> model = jm.MAR(phi=[0.3], psi=[0.8], noise=jm.StudentT(3.0))
        >>> y = model.simulate(jax.random.key(0), 200)
        >>> y.shape, model.residuals(y).shape
        ((200,), (198,))
        >>> [round(a, 2) for a in model.ma_coefficients(3).tolist()]  # A slow rise, a quick fall.
        [0.67, 0.84, 1.05, 1.32, 0.39, 0.12, 0.04]
    """

    phi: Parameter
    """The coefficients of the lags, phi_1 to phi_r."""
    psi: Parameter
    """The coefficients of the leads, psi_1 to psi_s."""
    noise: ScalarNoise
    """The law of the errors."""
    const: Parameter
    """The intercept of the equation."""
    beta: Parameter
    """The coefficients of the regressors; empty if there are none."""
    volatility: Volatility | None = None
    """The changing scale, or None for a constant one."""

    @broadcasting(phi=1, psi=1, const=0, beta=1)
    def __init__(
        self,
        phi: Values = (),
        psi: Values = (),
        noise: Any = None,
        const: Values = 0.0,
        beta: Values = (),
        *,
        volatility: Volatility | None = None,
    ) -> None:
        law = as_law(noise)
        if not isinstance(law, ScalarNoise) or law.event_shape:
            raise ValueError(
                f"noise must be an error law such as jaxmar.StudentT(3.0), but is {noise!r}."
            )
        self.phi = _stationary(phi, "phi", other="psi")
        self.psi = _stationary(psi, "psi", other="phi")
        self.noise = law
        self.const = as_parameter(const, "const", ndim=0)
        self.beta = as_parameter(beta, "beta", ndim=1)
        self.volatility = volatility
        if not isinstance(volatility, Volatility | None):
            raise ValueError(
                f"volatility must be a ScoreDriven(impact, persistence), but is {volatility!r}."
            )
        if volatility is not None:
            require_a_score(law, len(self.beta))

    @property
    def r(self) -> int:
        """The number of lags."""
        return self.phi.shape[-1]

    @property
    def s(self) -> int:
        """The number of leads."""
        return self.psi.shape[-1]

    @property
    def title(self) -> str:
        return f"MAR({self.r}, {self.s})"

    @property
    def roots(self) -> Roots:
        """The inverse roots of phi and of psi."""
        self.require_one()
        return _roots(fresh(self))

    @property
    def parameter_names(self) -> list[str]:
        """A name for each entry of `params`."""
        return name_parameters(self.r, self.s, self.noise, self.beta.shape[-1], self.volatility)

    @property
    def params(self) -> Array:
        """One vector of phi, psi, the noise's parameters, const, beta and the volatility's."""
        columns = [self.phi, self.psi, *self._columns_after_the_dynamics()]
        return numpy_for(columns).concatenate(columns, axis=-1)

    def parameter_groups(self) -> dict[str, Any]:
        return {"phi": self.phi, "psi": self.psi} | self._groups_after_the_dynamics()

    def restrictions_to(self, smaller: "MAR") -> dict[str, float] | None:
        if self.r < smaller.r or self.s < smaller.s:
            return None
        if self.volatility is None and smaller.volatility is not None:
            return None
        return dict.fromkeys([*self.parameter_names[: self.r + self.s], "impact"], 0.0)

    def simulate_with(self, errors: Sampler, key: Array, nobs: int, exog: Values) -> Array:
        path = _simulate(self, errors, key, self.drift(exog, nobs, self.phi.dtype))
        return self._with_its_scale(path)

    def from_errors(self, errors: Values, *, exog: Values = None) -> Array:
        """The path that these errors drive, on their dates, if all other errors are zero.

        Args:
            errors: One for each date.
            exog: The regressors of a model that has them, with a row for each date.
        """
        errors = as_series(errors, "errors")
        model = cast(self, errors.dtype)
        drift = model.drift(exog, len(errors), errors.dtype)
        path = path_from_shocks(model.phi, model.psi, errors + drift - drift.mean())
        path += _level(model, drift.mean())
        return self._with_its_scale(path)

    def filter(self, y: Values, *, exog: Values = None) -> Components:
        """The components u and v and the errors, each wherever the sample determines it.

        With a `volatility` they are those of the rescaled series, whose errors are i.i.d.

        Args:
            y: One series of more than r + s values.
            exog: The regressors of a model that has them, with a row for each date.
        """
        y = self.at_constant_scale(self._checked(y))
        return _filter(*cast((self.phi, self.psi), y.dtype), y, self.drift(exog, len(y), y.dtype))

    def residuals(self, y: Values, *, exog: Values = None) -> Array:
        """The T - r - s errors, at the dates of `y[r:T - s]`.

        Args:
            y: One series of T values.
            exog: The regressors of a model that has them, with a row for each date.
        """
        return self.filter(y, exog=exog).errors

    def residual_slopes(self, y: np.ndarray, exog: np.ndarray) -> dict[str, np.ndarray]:
        """With a `volatility`, y must be the rescaled series."""
        return lag_and_lead_slopes(self.phi, self.psi, y)

    def log_likelihood_terms(self, y: Values, exog: Values = None) -> Array:
        return self._less_log_scales(super().log_likelihood_terms(y, exog), as_series(y))

    @property
    def slopes(self) -> Parameter:
        return self.beta

    def causal_form(self) -> tuple[Array, Array]:
        coefs = causal_coefs(self.phi, self.psi)
        return coefs, coefs[:0]

    def is_refused(self) -> Array:
        refused = is_explosive(jnp.asarray(self.phi)) | is_explosive(jnp.asarray(self.psi))
        return refused | super().is_refused()

    def reconstruct(
        self, u: Values, v: Values, form: Literal["causal", "noncausal"] = "causal"
    ) -> Array:
        """Recover y from the u and v of `filter` by partial fractions.

        These are equations 2.5 and 2.6 of Gourieroux and Jasiak (2016). The scale must be constant.

        Args:
            u: The noncausal component phi(L) y, of T - r values.
            v: The causal component psi(1/L) y, of T - s values.
            form: "causal" uses their current and past values, and gives the last T - r - s + 1
                observations. "noncausal" uses current and future values, and gives the first ones.
                Either gives all T if r = s = 0.
        """
        self.require_constant_scale("Reconstructing y from its components")
        u, v = as_series(u, "u"), as_series(v, "v")
        if len(u) + self.r != len(v) + self.s:
            raise ValueError(
                f"u and v must have T - {self.r} and T - {self.s} values, as filter returns them, "
                f"but have {len(u)} and {len(v)}."
            )
        phi, psi = cast((self.phi, self.psi), u.dtype)
        if form == "causal":
            return combine_components(phi, psi, u, v)
        if form == "noncausal":
            return combine_components(psi, phi, v[::-1], u[::-1])[::-1]
        raise ValueError(f"form must be 'causal' or 'noncausal', but is {form!r}.")

    def ma_coefficients(self, lags: int) -> Array:
        """The weights a_{-lags}, ..., a_{lags} in y_t = level + sum_j a_j e_{t-j}.

        Read from left to right, they trace the bubble that one error of size 1 causes, at a
        constant scale.

        Args:
            lags: How many dates to cover on each side of the error.
        """
        lags, dtype = as_count(lags, "lags"), working_dtype(self)
        impulse = jnp.zeros(2 * lags + 1, dtype).at[lags].set(1)
        return path_from_shocks(*cast((self.phi, self.psi), dtype), impulse)

    def to_var(self) -> MixedVAR:
        """The same process as a MixedVAR of one series and order r + s.

        Its error at date t is this model's at t - s, divided by -psi_s.
        """
        self.require_constant_scale("The form of a VAR, on which nonlinear innovations rest,")
        if (
            self.beta.size
            or not self.r + self.s
            or (self.s and not is_traced(self) and self.psi[-1] == 0)
        ):
            raise ValueError(
                "Only a MAR with no regressors, at least one coefficient and a nonzero last psi is "
                "a MixedVAR. Drop a zero last psi."
            )
        xp = numpy_for(self)
        lags, leads = (xp.concatenate([xp.ones(1, x.dtype), -x]) for x in (self.phi, self.psi))
        weights = xp.convolve(lags, leads[::-1])
        noise = Independent([self.noise], 1 / weights[:1, None])
        return MixedVAR((-weights[1:] / weights[0])[:, None, None], noise, self.const / weights[:1])

    def as_mixed_var(self) -> MixedVAR:
        if not self.s:
            raise ValueError(NO_NONCAUSAL_ROOT)
        return self.to_var()

    def __repr__(self) -> str:
        unused = {"beta": not self.beta.size, "volatility": self.volatility is None}
        return describe(self, omit=[name for name in unused if unused[name]])


def name_parameters(
    r: int, s: int, noise: ScalarNoise, regressors: int, volatility: Volatility | None = None
) -> list[str]:
    lags = [f"phi{k + 1}" for k in range(r)]
    leads = [f"psi{k + 1}" for k in range(s)]
    return [*lags, *leads, *name_the_rest(noise, regressors, volatility)]


def lag_and_lead_slopes(phi: Parameter, psi: Parameter, y: np.ndarray) -> dict[str, np.ndarray]:
    """The derivatives of phi(L) psi(1/L) y."""
    u, v = np.convolve(y, np.append(1, -phi), "valid"), np.correlate(y, np.append(1, -psi), "valid")
    r, count = len(phi), len(y) - len(phi) - len(psi)
    lags = {f"phi{k}": -v[r - k :][:count] for k in range(1, r + 1)}
    return lags | {f"psi{k}": -u[k:][:count] for k in range(1, len(psi) + 1)}


def _stationary(values: Values, name: str, other: str) -> Parameter:
    coefs = as_parameter(values, name, ndim=1)
    if not is_traced(coefs):
        polynomial = np.append(1.0, -np.asarray(coefs))
        radius = np.abs(np.roots(polynomial)).max(initial=0.0)
        if radius > 1 - 1e-12:
            raise ValueError(
                f"{name}={np.asarray(coefs).tolist()} is not stationary: it has an inverse root of "
                f"modulus {radius:.6g}, and all must be below 1. An explosive root belongs in "
                f"{other}, as its reciprocal; a unit root calls for differencing the series."
            )
    return coefs


def _level(model: MAR, drift: Array) -> Array:
    return drift / ((1 - jnp.sum(model.phi)) * (1 - jnp.sum(model.psi)))


@jax.jit
def _simulate(model: MAR, errors: Sampler, key: Array, drift: Array) -> Array:
    path = stationary_path(model.phi, model.psi, errors, key, drift - drift.mean())
    return path + _level(model, drift.mean())


@jax.jit
def _roots(model: MAR) -> Roots:
    return Roots(inverse_roots(jnp.asarray(model.phi)), inverse_roots(jnp.asarray(model.psi)))


@jax.jit
def _filter(phi: Array, psi: Array, y: Array, drift: Array) -> Components:
    u = moving_sum(taps(phi)[::-1], y)
    errors = moving_sum(taps(psi), u) - drift[len(phi) : len(y) - len(psi)]
    return Components(u, moving_sum(taps(psi), y), errors)
