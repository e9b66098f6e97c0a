"""The mixed causal-noncausal autoregression."""

from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmar.kernels.arrays import (
    Parameter,
    Values,
    as_count,
    as_key,
    as_parameter,
    as_regressors,
    as_series,
    cast,
    fresh,
    is_traced,
    numpy_for,
    working_dtype,
)
from jaxmar.kernels.linalg import dot
from jaxmar.kernels.polynomials import taps
from jaxmar.kernels.recursions import Sampler, moving_sum
from jaxmar.kernels.roots import inverse_roots
from jaxmar.models.mar_paths import combine_components, path_from_shocks, stationary_path
from jaxmar.noise import Independent, ScalarNoise, as_law
from jaxmar.noise.base import describe

if TYPE_CHECKING:
    from jaxmar.models.var import MixedVAR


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


class MAR(eqx.Module):
    """The MAR(r, s) model phi(L) psi(1/L) y_t = const + beta . x_t + e_t, with i.i.d. errors e.

    Here phi(L) = 1 - phi_1 L - ... - phi_r L^r acts on lags, and psi likewise on s leads
    (Gourieroux and Jasiak 2016, equation 2.1). Both must be stationary. `noise` is one of
    jaxmar's error laws or a numpyro distribution on the real line. A model with coefficients `beta`
    takes its regressors x as `exog`, with a row for each date.
    """

    phi: Parameter
    psi: Parameter
    noise: ScalarNoise
    const: Parameter
    beta: Parameter

    def __init__(
        self,
        phi: Values = (),
        psi: Values = (),
        noise: Any = None,
        const: Values = 0.0,
        beta: Values = (),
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

    @property
    def r(self) -> int:
        """The number of lags."""
        return self.phi.shape[-1]

    @property
    def s(self) -> int:
        """The number of leads."""
        return self.psi.shape[-1]

    @property
    def roots(self) -> Roots:
        """The inverse roots of phi and of psi."""
        return _roots(fresh(self))

    @property
    def parameter_names(self) -> list[str]:
        """A name for each entry of `params`."""
        return name_parameters(self.r, self.s, self.noise, self.beta.shape[-1])

    @property
    def params(self) -> Array:
        """The parameters as one vector: phi, psi, those of the noise, const and beta."""
        scalars = [*map(self.noise.parameter, self.noise.parameter_names), self.const]
        columns = [self.phi, self.psi, *(value[..., None] for value in scalars), self.beta]
        return numpy_for(columns).concatenate(columns, axis=-1)

    def true_values_for(self, fitted: Any) -> dict[str, float]:
        """What the parameters of another model estimate, if this one made the data.

        Nothing, if its orders are lower. Those of the error law count only within one family.
        """
        if not isinstance(fitted, MAR) or fitted.r < self.r or fitted.s < self.s:
            return {}
        zeros = dict.fromkeys(fitted.parameter_names[: fitted.r + fitted.s], 0.0)
        values = zeros | dict(zip(self.parameter_names, self.params.tolist(), strict=True))
        if fitted.noise.family_name == self.noise.family_name:
            return values
        return {k: value for k, value in values.items() if k not in self.noise.parameter_names}

    def simulate(
        self, key: Array, nobs: int, *, exog: Values = None, dtype: DTypeLike | None = None
    ) -> Array:
        """A path from the stationary law, differentiable in the parameters.

        The burn-in at each end adapts to the roots, and there the regressors are at their mean.
        Coefficients that could not be checked, because they were traced, give NaN if they are not
        stationary.
        """
        model = cast(self, working_dtype(self, dtype))
        return model.simulate_with(model.noise, as_key(key), as_count(nobs, "nobs", 1), exog)

    def simulate_with(self, errors: Sampler, key: Array, nobs: int, exog: Values) -> Array:
        """`simulate`, with errors from anything that has `sample(key, shape)`."""
        return _simulate(self, errors, key, self.drift(exog, nobs, self.phi.dtype))

    def from_errors(self, errors: Values, *, exog: Values = None) -> Array:
        """The path that these errors drive, on their dates, if all other errors are zero."""
        errors = as_series(errors, "errors")
        model = cast(self, errors.dtype)
        drift = model.drift(exog, len(errors), errors.dtype)
        path = path_from_shocks(model.phi, model.psi, errors + drift - drift.mean())
        return path + _level(model, drift.mean())

    def filter(self, y: Values, *, exog: Values = None) -> Components:
        """The components u and v and the errors, each wherever the sample determines it."""
        y = as_series(y)
        if len(y) <= self.r + self.s:
            raise ValueError(
                f"A MAR({self.r}, {self.s}) needs more than {self.r + self.s} observations to "
                f"give one error, but y has {len(y)}."
            )
        return _filter(*cast((self.phi, self.psi), y.dtype), y, self.drift(exog, len(y), y.dtype))

    def residuals(self, y: Values, *, exog: Values = None) -> Array:
        """The T - r - s errors, at the dates of `y[r:T - s]`."""
        return self.filter(y, exog=exog).errors

    def log_likelihood(self, y: Values, *, exog: Values = None) -> Array:
        """The approximate log-likelihood: the sum of the log densities of the residuals."""
        return self.noise.log_prob(self.residuals(y, exog=exog)).sum()

    def drift(self, exog: Values, nobs: int, dtype: DTypeLike) -> Array:
        """const + beta . x_t at each of `nobs` dates."""
        regressors = as_regressors(exog, dtype, nobs)
        if regressors.shape[1] != len(self.beta):
            raise ValueError(
                f"The model has {len(self.beta)} coefficients in beta, but exog has "
                f"{regressors.shape[1]} columns. Pass exog with one column for each coefficient."
            )
        return _drift(*cast((self.const, self.beta), dtype), regressors)

    def reconstruct(
        self, u: Values, v: Values, form: Literal["causal", "noncausal"] = "causal"
    ) -> Array:
        """Recover y from the u and v of `filter` by partial fractions.

        The causal form uses their current and past values and gives the last T - r - s + 1
        observations. The noncausal form uses current and future values and gives the first ones
        (Gourieroux and Jasiak 2016, equations 2.5 and 2.6). Either gives all T if r = s = 0.
        """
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

        Read from left to right, they trace the bubble that one error of size 1 causes.
        """
        lags, dtype = as_count(lags, "lags"), working_dtype(self)
        impulse = jnp.zeros(2 * lags + 1, dtype).at[lags].set(1)
        return path_from_shocks(*cast((self.phi, self.psi), dtype), impulse)

    def to_var(self) -> "MixedVAR":
        """The same process as a MixedVAR of one series and order r + s.

        Its error at date t is this model's at t - s, divided by -psi_s.
        """
        from jaxmar.models.var import MixedVAR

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

    def __repr__(self) -> str:
        return describe(self, omit=() if self.beta.size else ["beta"])


def name_parameters(r: int, s: int, noise: ScalarNoise, regressors: int) -> list[str]:
    def numbered(name: str, count: int) -> list[str]:
        return [f"{name}{i + 1}" for i in range(count)]

    dynamics = numbered("phi", r) + numbered("psi", s)
    return [*dynamics, *noise.parameter_names, "const", *numbered("beta", regressors)]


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
def _drift(const: Array, beta: Array, regressors: Array) -> Array:
    return const + dot(regressors, beta)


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
