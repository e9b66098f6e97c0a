"""The mixed causal-noncausal autoregression."""

from typing import Literal, NamedTuple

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
    as_parameter,
    as_series,
    cast,
    is_traced,
    working_dtype,
)
from jaxmar.kernels.polynomials import taps
from jaxmar.kernels.recursions import moving_sum
from jaxmar.kernels.roots import inverse_roots
from jaxmar.models.mar_paths import combine_components, path_from_shocks, stationary_path
from jaxmar.noise.base import ScalarNoise, describe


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
    """The MAR(r, s) model phi(L) psi(1/L) y_t = const + e_t, with independent errors e.

    Here phi(L) = 1 - phi_1 L - ... - phi_r L^r acts on lags, and psi likewise on s leads
    (Gourieroux and Jasiak 2016, equation 2.1). Both must be stationary.
    """

    phi: Parameter
    psi: Parameter
    noise: ScalarNoise
    const: Parameter

    def __init__(
        self,
        phi: Values = (),
        psi: Values = (),
        noise: ScalarNoise | None = None,
        const: Values = 0.0,
    ) -> None:
        if not isinstance(noise, ScalarNoise):
            raise ValueError(
                f"noise must be an error law such as jaxmar.StudentT(3.0), but is {noise!r}."
            )
        self.phi = _stationary(phi, "phi", other="psi")
        self.psi = _stationary(psi, "psi", other="phi")
        self.noise = noise
        self.const = as_parameter(const, "const", ndim=0)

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
        return _roots(self)

    @property
    def parameter_names(self) -> list[str]:
        """A name for each number in the pytree, in its order."""
        lags = [f"phi{i + 1}" for i in range(self.r)]
        leads = [f"psi{j + 1}" for j in range(self.s)]
        return [*lags, *leads, *self.noise.parameter_names, "const"]

    def simulate(self, key: Array, nobs: int, *, dtype: DTypeLike | None = None) -> Array:
        """A path from the stationary law, differentiable in the parameters.

        The burn-in at each end adapts to the roots. Coefficients that could not be checked,
        because they were traced, give NaN if they are not stationary.
        """
        model = cast(self, working_dtype(self, dtype))
        forcing = jnp.zeros(as_count(nobs, "nobs", 1), model.phi.dtype)
        return stationary_path(model.phi, model.psi, model.noise, key, forcing) + _level(model)

    def from_errors(self, errors: Values) -> Array:
        """The path that these errors drive, on their dates, if all other errors are zero."""
        errors = as_series(errors, "errors")
        model = cast(self, errors.dtype)
        return path_from_shocks(model.phi, model.psi, errors) + _level(model)

    def filter(self, y: Values) -> Components:
        """The components u and v and the errors, each wherever the sample determines it."""
        y = as_series(y)
        if len(y) <= self.r + self.s:
            raise ValueError(
                f"A MAR({self.r}, {self.s}) needs more than {self.r + self.s} observations to "
                f"give one error, but y has {len(y)}."
            )
        return _filter(self, y)

    def residuals(self, y: Values) -> Array:
        """The T - r - s errors, at the dates of `y[r:T - s]`."""
        return self.filter(y).errors

    def log_likelihood(self, y: Values) -> Array:
        """The approximate log-likelihood: the sum of the log densities of the residuals."""
        return self.noise.log_prob(self.residuals(y)).sum()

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

    def __repr__(self) -> str:
        return describe(self)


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


@jax.jit
def _level(model: MAR) -> Array:
    return model.const / ((1 - jnp.sum(model.phi)) * (1 - jnp.sum(model.psi)))


@jax.jit
def _roots(model: MAR) -> Roots:
    return Roots(inverse_roots(jnp.asarray(model.phi)), inverse_roots(jnp.asarray(model.psi)))


@jax.jit
def _filter(model: MAR, y: Array) -> Components:
    phi, psi, const = (jnp.asarray(x, y.dtype) for x in (model.phi, model.psi, model.const))
    u = moving_sum(taps(phi)[::-1], y)
    return Components(u, moving_sum(taps(psi), y), moving_sum(taps(psi), u) - const)
