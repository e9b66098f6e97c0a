"""The mixed causal-noncausal autoregression."""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmar._utils.arrays import (
    Parameter,
    Values,
    as_count,
    as_parameter,
    as_regressors,
    as_series,
    cast,
    fresh,
    is_traced,
    numpy_for,
    working_dtype,
)
from jaxmar.kernels.lags.polynomials import is_stationary, partial_fractions, taps
from jaxmar.kernels.lags.recursions import Recursion, Sampler, autoregress, moving_sum
from jaxmar.kernels.lags.roots import inverse_roots
from jaxmar.kernels.linalg.products import dot
from jaxmar.models.base import Model
from jaxmar.models.var import MixedVAR, require_one_noncausal_root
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


class MAR(Model):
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
    def title(self) -> str:
        return f"MAR({self.r}, {self.s})"

    @property
    def margins(self) -> tuple[int, int]:
        return self.r, self.s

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

    def parameter_groups(self) -> dict[str, Any]:
        law = {name: self.noise.parameter(name) for name in self.noise.parameter_names}
        groups = {"phi": self.phi, "psi": self.psi, **law, "const": self.const}
        return groups | {"exog": self.beta} if self.beta.size else groups

    def restrictions_to(self, smaller: "MAR") -> dict[str, float] | None:
        if self.r < smaller.r or self.s < smaller.s:
            return None
        return dict.fromkeys(self.parameter_names[: self.r + self.s], 0.0)

    def simulate_with(self, errors: Sampler, key: Array, nobs: int, exog: Values) -> Array:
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

    def to_var(self) -> MixedVAR:
        """The same process as a MixedVAR of one series and order r + s.

        Its error at date t is this model's at t - s, divided by -psi_s.
        """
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
        require_one_noncausal_root(self.s)
        return self.to_var()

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


@jax.jit
def combine_components(phi: Array, psi: Array, u: Array, v: Array) -> Array:
    """y_t = b1(L) v_{t-s} + b2(L) u_t, from u and v as `MAR.filter` gives them."""
    if len(phi) == len(psi) == 0:
        return u
    b1, b2 = partial_fractions(phi, psi)
    return moving_sum(b1[::-1], v) + moving_sum(b2[::-1], u)


@jax.jit
def path_from_shocks(phi: Array, psi: Array, shocks: Array) -> Array:
    """The path on the dates of the shocks, when there are none before or after them."""
    shocks = jnp.pad(shocks, (_warm_up(phi, psi), 0))
    return _run(phi, psi, shocks, jnp.zeros_like(phi), jnp.zeros_like(psi))


@jax.jit
def stationary_path(phi: Array, psi: Array, noise: Sampler, key: Array, forcing: Array) -> Array:
    """A path driven by errors from the infinite past and future, and by `forcing` on its dates."""
    sample_key, past_key, future_key = jax.random.split(key, 3)
    forcing = jnp.pad(forcing, (_warm_up(phi, psi), 0))
    shocks = noise.sample(sample_key, forcing.shape) + forcing
    past, future = draw_state(phi, noise, past_key), draw_state(psi, noise, future_key)
    return _run(phi, psi, shocks, past, future)


def draw_state(coefs: Array, noise: Sampler, key: Array) -> Array:
    """Consecutive values of a stationary autoregression; NaN if the coefficients allow none."""
    if len(coefs) == 0:
        return coefs
    valid = is_stationary(coefs)
    return jnp.where(valid, Recursion.scalar(jnp.where(valid, coefs, 0)).draw(noise, key), jnp.nan)


def _warm_up(phi: Array, psi: Array) -> int:
    """How many dates the partial fractions use up."""
    return max(len(phi) + len(psi) - 1, 0)


def _run(phi: Array, psi: Array, shocks: Array, past: Array, future: Array) -> Array:
    v = autoregress(phi, shocks, past)
    u = autoregress(psi, shocks, future, reverse=True)
    return combine_components(phi, psi, u[len(phi) :], v[: len(v) - len(psi)])
