"""The mixed causal-noncausal vector autoregression."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmar._utils.arrays import (
    Parameter,
    Values,
    as_choice,
    as_columns,
    as_count,
    as_parameter,
    cast,
    is_traced,
    numpy_for,
    working_dtype,
)
from jaxmar.kernels.lags.recursions import Sampler, moving_sum
from jaxmar.kernels.linalg.factorisation import Factors, divide
from jaxmar.kernels.linalg.jordan import Decomposition, decompose
from jaxmar.kernels.linalg.products import dot
from jaxmar.kernels.linalg.spectral import log_det_noncausal, outer_projector
from jaxmar.models import var_paths
from jaxmar.models.base import Model
from jaxmar.noise import Independent, Noise, as_law
from jaxmar.noise.base import describe

_ON_THE_CIRCLE = 1e-9


class VARComponents(NamedTuple):
    """What filtering gives.

    The two components add up to y less its level, at the dates of `y[p-1:]`.
    """

    causal: Array
    noncausal: Array
    errors: Array
    """At the dates of `y[p:]`."""


class MixedVAR(Model):
    """y_t = const + Phi_1 y_{t-1} + ... + Phi_p y_{t-p} + e_t, with i.i.d. errors e.

    `coefs` has shape (p, n, n). The eigenvalues of the companion matrix may lie on either side of
    the unit circle: those outside make y depend on future errors (Davis and Song 2012, section 2).
    The log-likelihood is the sum of log g(e_t) + log |det J2|, where J2 holds those roots.
    """

    coefs: Parameter
    noise: Any
    const: Parameter

    def __init__(self, coefs: Values, noise: Any, const: Values = None) -> None:
        self.coefs = as_parameter(coefs, "coefs", 3)
        order, size, columns = self.coefs.shape
        if size != columns or not order * size:
            raise ValueError(f"coefs must have shape (p, n, n), but has shape {self.coefs.shape}.")
        self.noise = _vector_law(noise, size)
        self.const = as_parameter(np.zeros(size) if const is None else const, "const", 1)
        if self.const.shape != (size,):
            raise ValueError(f"const must have {size} entries, one for each series.")
        if not is_traced(self.coefs) and np.abs(np.abs(self.roots) - 1).min() < _ON_THE_CIRCLE:
            raise ValueError(
                "The model has a root on the unit circle, so no stationary process follows it. "
                "Difference the series, or change coefs."
            )

    @property
    def p(self) -> int:
        """The order."""
        return self.coefs.shape[-3]

    @property
    def n(self) -> int:
        """The number of series."""
        return self.coefs.shape[-1]

    @property
    def title(self) -> str:
        return f"mixed VAR({self.p})"

    @property
    def margins(self) -> tuple[int, int]:
        return self.p, 0

    @property
    def companion(self) -> Array:
        """The matrix F that moves (y_t, ..., y_{t-p+1}) on by one period."""
        xp, (*batch, p, n, _) = numpy_for(self.coefs), self.coefs.shape
        shift = xp.broadcast_to(
            xp.eye((p - 1) * n, p * n, dtype=self.coefs.dtype), (*batch, (p - 1) * n, p * n)
        )
        return xp.concatenate(
            [xp.swapaxes(self.coefs, -3, -2).reshape(*batch, n, p * n), shift], axis=-2
        )

    @property
    def roots(self) -> Any:
        """The eigenvalues of the companion matrix, largest first."""
        if is_traced(self.coefs):
            return var_paths.eigenvalues(self.companion)
        roots = np.linalg.eigvals(np.asarray(self.companion))
        roots = roots if roots.imag.any() else roots.real  # Later NumPy gives complex ones always.
        return np.take_along_axis(roots, np.argsort(-np.abs(roots), stable=True), axis=-1)

    @property
    def n_noncausal(self) -> Any:
        """The number of roots outside the unit circle; -1 for a failed fit."""
        if is_traced(self.coefs):
            count = jnp.round(jnp.trace(outer_projector(jax.lax.stop_gradient(self.companion))))
            return jnp.nan_to_num(count, nan=-1).astype(jnp.int32)
        matrices = np.asarray(self.companion)
        counts = np.sum(np.abs(np.linalg.eigvals(np.nan_to_num(matrices))) > 1, axis=-1)
        counts = np.where(np.isfinite(matrices).all(axis=(-2, -1)), counts, -1)
        return counts if counts.ndim else int(counts)

    @property
    def level(self) -> Array:
        """Where y rests if all errors are zero."""
        return var_paths.level(*cast((self.coefs, self.const), working_dtype(self)))

    @property
    def parameter_names(self) -> list[str]:
        """A name for each entry of `params`."""
        return name_parameters(self.p, self.n, self.noise)

    @property
    def params(self) -> Array:
        """The parameters as one vector: the coefficients row by row, the noise's, and const."""
        columns = [self.coefs.reshape(*self.coefs.shape[:-3], -1), self.noise.params, self.const]
        return numpy_for(columns).concatenate(columns, axis=-1)

    def parameter_groups(self) -> dict[str, Any]:
        law = {"scale": self.noise.matrix, **self.noise.shapes}
        return {"coefs": self.coefs, **law, "const": self.const}

    def restrictions_to(self, smaller: "MixedVAR") -> dict[str, float] | None:
        if self.n != smaller.n or self.p < smaller.p:
            return None
        return dict.fromkeys(self.parameter_names[: self.p * self.n**2], 0.0)

    def as_mixed_var(self) -> "MixedVAR":
        require_one_noncausal_root(self.n_noncausal)
        return self

    def decompose(self) -> Decomposition:
        """The real Jordan form of the companion matrix, with projectors and partial fractions."""
        if is_traced(self.coefs):
            raise ValueError("The Jordan form needs known coefficients. Under jit, use filter.")
        return decompose(np.asarray(self.companion, float))

    def factorise(self, left: str = "causal") -> Factors:
        """I - Phi_1 z - ... - Phi_p z^p as a causal polynomial times a noncausal one.

        `left` is the one that stands first, "causal" or "noncausal". Factors that mix the two kinds
        of root usually exist too, so these are no structural model (Davis and Song 2012, 6.2.1).
        """
        form, n = self.decompose(), self.n
        is_causal = as_choice(left, "left", ("causal", "noncausal")) == "causal"
        if len(form.J2) % n:
            raise ValueError(
                f"A wholly noncausal factor in {n} series has a multiple of {n} roots, but "
                f"{len(form.J2)} are noncausal. Use decompose(), which splits any model."
            )
        bases = np.hsplit(form.A, [len(form.J1)])
        basis, block = (bases[1], form.J2) if is_causal else (bases[0], form.J1)
        units = np.linalg.norm(self.noise.factor, axis=1).astype(float)
        ratios = np.outer(units, 1 / units)
        pair = divide(
            np.asarray(self.coefs) / ratios, basis / np.tile(units, self.p)[:, None], block
        )
        if pair is None:
            raise ValueError(
                f"There is no product with the {left} factor on the left, because the other's "
                "roots do not reach all the series. Try the other order, or decompose()."
            )
        return Factors(*(each * ratios for each in (pair if is_causal else pair[::-1])))

    def simulate_with(self, errors: Sampler, key: Array, nobs: int, exog: Values) -> Array:
        _refuse_regressors(exog)
        return var_paths.stationary_path(self.coefs, self.const, errors, key, nobs)

    def from_errors(self, errors: Values) -> Array:
        """The path that these errors drive, on their dates, if all other errors are zero."""
        errors = self._columns(errors, "errors", 1)
        return var_paths.path_from_errors(*cast((self.coefs, self.const), errors.dtype), errors)

    def residuals(self, y: Values, *, exog: Values = None) -> Array:
        """The T - p errors, at the dates of `y[p:]`. A VAR has no regressors to give as `exog`."""
        _refuse_regressors(exog)
        y = self._columns(y, "y", self.p + 1)
        return var_paths.residuals(*cast((self.coefs, self.const), y.dtype), y)

    def residual_slopes(self, y: np.ndarray) -> dict[str, np.ndarray]:
        return {
            f"phi{lag + 1}[{i},{j}]": -np.outer(
                y[self.p - lag - 1 : -lag - 1, j], np.eye(self.n)[i]
            )
            for lag, i, j in np.ndindex(self.p, self.n, self.n)
        }

    def filter(self, y: Values) -> VARComponents:
        """The parts of y that past and future errors drive, and the errors."""
        y = self._columns(y, "y", self.p + 1)
        causal, noncausal = var_paths.components(*cast((self.coefs, self.const), y.dtype), y)
        return VARComponents(causal, noncausal, self.residuals(y))

    def states(self, y: Values) -> tuple[Array, Array]:
        """The causal and the noncausal states of `decompose`, at the dates of `y[p-1:]`."""
        y, form = self._columns(y, "y", self.p), self.decompose()
        stacked = var_paths.stack(y - self.level.astype(y.dtype)[None], self.p)
        states = dot(stacked, jnp.asarray(form.A_inverse.T, y.dtype))
        return states[:, : len(form.J1)], states[:, len(form.J1) :]

    def filter_by_polynomials(self, y: Values) -> tuple[Array, Array, Array]:
        """u = phi(L) y, v = psi(1/L) y and eta = phi(L) psi(1/L) y, on the dates of `MAR.filter`.

        The scalar polynomials have the causal roots and the reciprocals of the noncausal ones, and
        eta is a finite moving average of the errors (Gourieroux and Jasiak 2014, section 5.2).
        """
        y, form = self._columns(y, "y", self.p * self.n + 1), self.decompose()
        lags, leads = (
            jnp.asarray(d / d[end], y.dtype)[::-1]
            for (_, d), end in zip(form.partial_fractions(), (0, -1), strict=True)
        )
        smooth = jax.vmap(moving_sum, (None, 1), 1)
        return smooth(lags, y), smooth(leads, y), smooth(leads, smooth(lags, y))

    def log_likelihood_terms(self, y: Values, exog: Values = None) -> Array:
        """log g(e_t) + log |det J2| (Davis and Song 2012, section 4.1)."""
        errors = self.residuals(y, exog=exog)
        return self.noise.log_prob(errors) + log_det_noncausal(cast(self, errors.dtype).companion)

    def ma_coefficients(self, lags: int, orthogonal: bool = False) -> Array:
        """The matrices M_{-lags}, ..., M_{lags} in y_t = level + sum_j M_j e_{t-j}.

        If `orthogonal`, they are the responses to the standardised innovations: e is the Cholesky
        factor of `scale` (for a `KernelDensity`, of a robust scatter), or the mixing matrix, times
        those.
        """
        model = cast(self, working_dtype(self))
        responses = var_paths.responses(model.coefs, as_count(lags, "lags"))
        return dot(responses, model.noise.shock_factor) if orthogonal else responses

    def __repr__(self) -> str:
        return describe(self)

    def _columns(self, values: Values, name: str, fewest: int) -> Array:
        matrix = as_columns(values, name)
        if matrix.shape[1] != self.n or len(matrix) < fewest:
            raise ValueError(
                f"{name} must have {self.n} columns and at least {fewest} rows, but has shape "
                f"{matrix.shape}."
            )
        return matrix


def name_parameters(p: int, n: int, noise: Any) -> list[str]:
    coefs = [f"phi{lag + 1}[{i},{j}]" for lag, i, j in np.ndindex(p, n, n)]
    return [*coefs, *noise.parameter_names, *(f"const[{i}]" for i in range(n))]


def require_one_noncausal_root(count: Any) -> None:
    if not is_traced(count) and count != 1:
        reason = "they are not identified" if count > 1 else "use the residuals"
        raise ValueError(f"Nonlinear innovations need one noncausal root. With {count}, {reason}.")


def _refuse_regressors(exog: Values) -> None:
    if exog is not None and np.size(exog):
        raise ValueError("A MixedVAR has no regressors. Leave out exog.")


def _vector_law(noise: Any, size: int) -> Any:
    law = noise if isinstance(noise, Noise) else None
    if size == 1 and (scalar := as_law(noise)) is not None and not scalar.event_shape:
        law = Independent([scalar])
    if law is None or law.event_shape != (size,):
        raise ValueError(
            f"noise must be the law of {size} errors, such as jaxmar.MultivariateT(4.0, "
            f"numpy.eye({size})), but is {noise!r}."
        )
    return law
