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
    as_count,
    as_parameter,
    cast,
    is_traced,
    numpy_for,
)
from jaxmar.kernels.broadcasting import broadcasting
from jaxmar.kernels.lags.recursions import moving_sum
from jaxmar.kernels.linalg.factorisation import Factors, Product, divide, products
from jaxmar.kernels.linalg.jordan import Decomposition, decompose
from jaxmar.kernels.linalg.products import dot
from jaxmar.kernels.linalg.spectral import lag_projector, log_det_noncausal
from jaxmar.models import var_paths
from jaxmar.models.blocks import Block
from jaxmar.models.vector import (
    VectorModel,
    as_const,
    as_slopes,
    as_vector_law,
    name_matrices,
    name_the_rest,
)
from jaxmar.noise.base import describe

_ON_THE_CIRCLE = 1e-9

NO_NONCAUSAL_ROOT = "Nonlinear innovations need a noncausal root. With none, use the residuals."


class VARComponents(NamedTuple):
    """What filtering gives.

    The two components add up to y less its level and the effect of any regressors, at the dates of
    `y[p-1:]`.
    """

    causal: Array
    noncausal: Array
    errors: Array
    """At the dates of `y[p:]`."""


class MixedVAR(VectorModel):
    """y_t = const + Phi_1 y_{t-1} + ... + Phi_p y_{t-p} + beta x_t + e_t, with i.i.d. errors e.

    The eigenvalues of the companion matrix may lie on either side of the unit circle: those outside
    make y depend on future errors (Davis and Song 2012, section 2). The log-likelihood is the sum
    of log g(e_t) + log |det J2|, where J2 holds those roots.

    Args:
        coefs: Phi_1 to Phi_p, of shape (p, n, n). One matrix is one lag.
        noise: The law of the n errors, such as a `MultivariateT`.
        const: The intercept of each equation, by default zero.
        beta: The coefficients of the regressors x, of shape (n, number of regressors). The methods
            then take x as `exog`, with a row for each date. Beyond those dates x is at its mean.

    Example:
        >>> import jax
        >>> import numpy as np
        >>> import jaxmar as jm
        >>> model = jm.MixedVAR([[0.7, -1.3], [0.0, 2.0]], jm.MultivariateT(4.0, np.eye(2)))
        >>> [round(abs(root), 2) for root in model.roots.tolist()], model.n_noncausal
        ([2.0, 0.7], 1)
        >>> model.simulate(jax.random.key(0), 200).shape
        (200, 2)
    """

    coefs: Parameter
    """Phi_1 to Phi_p, of shape (p, n, n). Each row of a matrix belongs to one equation."""
    noise: Any
    """The law of the n errors."""
    const: Parameter
    """The intercept of each equation."""
    beta: Parameter | None = None
    """The coefficients of the regressors, with a row for each series; None if there are none."""

    @broadcasting(coefs=3, const=1, beta=2)
    def __init__(
        self, coefs: Values, noise: Any, const: Values = None, *, beta: Values = None
    ) -> None:
        self.coefs = as_parameter(coefs, "coefs", 3)
        order, size, columns = self.coefs.shape
        if size != columns or not order * size:
            raise ValueError(f"coefs must have shape (p, n, n), but has shape {self.coefs.shape}.")
        self.noise, self.const = as_vector_law(noise, size), as_const(const, size)
        self.beta = as_slopes(beta, size)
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
    def title(self) -> str:
        return f"mixed VAR({self.p})"

    @property
    def margins(self) -> tuple[int, int]:
        return self.p, 0

    @property
    def companion(self) -> Array:
        """The matrix F that moves (y_t, ..., y_{t-p+1}) on by one period."""
        return var_paths.companion(self.coefs)

    @property
    def roots(self) -> Any:
        """The eigenvalues of the companion matrix, largest first."""
        return var_paths.eigenvalues(self.coefs)

    @property
    def n_noncausal(self) -> Any:
        """The number of roots outside the unit circle; -1 for a failed fit."""
        if is_traced(self.coefs):
            count = jnp.round(jnp.trace(lag_projector(jax.lax.stop_gradient(self.lag_weights))))
            return jnp.nan_to_num(count, nan=-1).astype(jnp.int32)
        matrices = np.asarray(self.companion)
        counts = np.sum(np.abs(np.linalg.eigvals(np.nan_to_num(matrices))) > 1, axis=-1)
        counts = np.where(np.isfinite(matrices).all(axis=(-2, -1)), counts, -1)
        return counts if counts.ndim else int(counts)

    @property
    def lag_weights(self) -> Array:
        return var_paths.autoregressive_weights(jnp.asarray(self.coefs))

    @property
    def parameter_names(self) -> list[str]:
        """A name for each entry of `params`."""
        return name_parameters(self.p, self.n, self.noise, self.n_regressors)

    @property
    def params(self) -> Array:
        """One vector of coefs row by row, the noise's parameters, const and beta."""
        columns = [
            self.coefs.reshape(*self.coefs.shape[:-3], -1),
            *self._columns_after_the_dynamics(),
        ]
        return numpy_for(columns).concatenate(columns, axis=-1)

    def parameter_groups(self) -> dict[str, Any]:
        law = {"scale": self.noise.matrix, **self.noise.shapes}
        return {"coefs": self.coefs, **law, "const": self.const}

    def restrictions_to(self, smaller: "MixedVAR") -> dict[str, float] | None:
        if self.n != smaller.n or self.p < smaller.p:
            return None
        return dict.fromkeys(self.parameter_names[: self.p * self.n**2], 0.0)

    def as_mixed_var(self) -> "MixedVAR":
        if self.has_regressors:
            raise ValueError(
                "Innovations, bubble shocks and the state's value at risk need a model without "
                "regressors. Fit without exog."
            )
        if not is_traced(self.coefs) and self.n_noncausal == 0:
            raise ValueError(NO_NONCAUSAL_ROOT)
        return self

    def decompose(self) -> Decomposition:
        """The real Jordan form of the companion matrix, with projectors and partial fractions."""
        if is_traced(self.coefs):
            raise ValueError("The Jordan form needs known coefficients. When traced, use filter.")
        return decompose(np.asarray(self.companion, float))

    def factorise(self, left: str = "causal") -> Factors:
        """I - Phi_1 z - ... - Phi_p z^p as a causal polynomial times a noncausal one.

        Other `factorisations` mix the two kinds of root, so this is no structural model.

        Args:
            left: The factor that stands first, "causal" or "noncausal".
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

    def factorisations(self, order: int = 1) -> list[Product]:
        """Every real product of two polynomials that gives this one (Davis and Song 2012, 6.2.1).

        Each has a `left` and a `right` factor, as the C_j of I - C_1 z - ..., and the `roots` of
        the right one. A factor may have roots of both kinds. All roots must be distinct.

        Args:
            order: That of the right factor, from 1 to p - 1.
        """
        if is_traced(self.coefs):
            raise ValueError("Factoring needs known coefficients. Do it outside jit and grad.")
        self.require_one()
        if as_count(order, "order", 1) >= self.p:
            raise ValueError(f"order must be below p, which is {self.p}, to leave two factors.")
        units = np.linalg.norm(self.noise.factor, axis=1).astype(float)
        ratios = np.outer(units, 1 / units)
        return [
            Product(left * ratios, right * ratios, roots)
            for left, right, roots in products(np.asarray(self.coefs) / ratios, order)
        ]

    def residual_slopes(self, y: np.ndarray, exog: np.ndarray) -> dict[str, np.ndarray]:
        return {
            f"phi{lag + 1}[{i},{j}]": -np.outer(
                y[self.p - lag - 1 : -lag - 1, j], np.eye(self.n)[i]
            )
            for lag, i, j in np.ndindex(self.p, self.n, self.n)
        }

    def filter(self, y: Values, *, exog: Values = None) -> VARComponents:
        """The parts of y that past and future errors drive, and the errors.

        Args:
            y: The series in columns, with a row for each date.
            exog: The regressors of a model that has them, with a row for each date.
        """
        y = self._columns(y, "y", self.p + 1)
        causal, noncausal = var_paths.components(
            cast(self, y.dtype).lag_weights, self._centred(y, exog)
        )
        return VARComponents(causal, noncausal, self.residuals(y, exog=exog))

    def states(self, y: Values, *, exog: Values = None) -> tuple[Array, Array]:
        """The causal and the noncausal states of `decompose`, at the dates of `y[p-1:]`.

        Args:
            y: The series in columns, with a row for each date.
            exog: The regressors of a model that has them, with a row for each date.
        """
        y, form = self._columns(y, "y", self.p), self.decompose()
        stacked = var_paths.stack(self._centred(y, exog), self.p)
        states = dot(stacked, jnp.asarray(form.A_inverse.T, y.dtype))
        return states[:, : len(form.J1)], states[:, len(form.J1) :]

    def filter_by_polynomials(self, y: Values) -> tuple[Array, Array, Array]:
        """u = phi(L) y, v = psi(1/L) y and eta = phi(L) psi(1/L) y, on the dates of `MAR.filter`.

        The scalar polynomials have the causal roots and the reciprocals of the noncausal ones, and
        eta is a finite moving average of the errors (Gourieroux and Jasiak 2014, section 5.2).

        Args:
            y: The series in columns, with more than n p rows.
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

    def __repr__(self) -> str:
        return describe(self, omit=() if self.has_regressors else ["beta"])

    def _dynamic_blocks(self) -> dict[str, Block]:
        """Roots may lie on either side of the circle, so almost any matrices are valid."""
        return {"coefs": Block(self.p * self.n**2)}

    def _centred(self, y: Array, exog: Values) -> Array:
        """Less the path that it would take with no errors."""
        if self.has_regressors or (exog is not None and np.size(exog)):
            return y - self.from_errors(jnp.zeros_like(y), exog=exog)
        return y - self.level.astype(y.dtype)[None]


def name_parameters(p: int, n: int, noise: Any, regressors: int = 0) -> list[str]:
    return [*name_matrices("phi", p, n), *name_the_rest(n, noise, regressors)]
