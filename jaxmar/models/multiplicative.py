"""The multiplicative noncausal VAR of Lanne and Saikkonen (2013)."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmar._utils.arrays import Parameter, Values, as_parameter, is_traced, numpy_for
from jaxmar.kernels.broadcasting import broadcasting
from jaxmar.kernels.linalg.products import product
from jaxmar.kernels.linalg.spectral import has_root_outside
from jaxmar.models import var_paths
from jaxmar.models.blocks import Block, MatrixPolynomial
from jaxmar.models.mar import Roots
from jaxmar.models.var import MixedVAR
from jaxmar.models.vector import (
    VectorModel,
    as_const,
    as_slopes,
    as_vector_law,
    name_matrices,
    name_the_rest,
)
from jaxmar.noise.base import describe

_SINGULAR = 1e-10


class MultiplicativeVAR(VectorModel):
    """Phi(L) Psi(1/L) y_t = const + beta x_t + e_t, with i.i.d. e (Lanne and Saikkonen 2013).

    Here Phi(L) = I - Phi_1 L - ... - Phi_r L^r acts on lags, and Psi likewise on s leads. Both must
    be stationary. They do not commute, so their order is part of the model. The log-likelihood is
    the sum of log g(e_t).

    Args:
        phi: The matrices of the lags, of shape (r, n, n). One matrix is one lag, and an empty list
            is none.
        psi: The matrices of the leads, of shape (s, n, n), likewise.
        noise: The law of the n errors, such as a `MultivariateT`.
        const: The intercept of each equation, by default zero.
        beta: The coefficients of the regressors x, as in a `MixedVAR`.

    Example:
        >>> import numpy as np
        >>> import jaxmar as jm
        >>> phi, psi = [[0.3, 0.1], [0.0, 0.2]], [[0.8, 0.0], [0.2, 0.5]]
        >>> model = jm.MultiplicativeVAR(phi, psi, jm.MultivariateT(4.0, np.eye(2)))
        >>> [round(abs(root), 2) for root in model.roots.noncausal.tolist()]
        [0.8, 0.5]
        >>> [round(abs(root), 2) for root in model.to_var().roots.tolist()]
        [2.0, 1.25, 0.3, 0.2]
    """

    phi: Parameter
    """The matrices of the lags, of shape (r, n, n)."""
    psi: Parameter
    """The matrices of the leads, of shape (s, n, n)."""
    noise: Any
    """The law of the n errors."""
    const: Parameter
    """The intercept of each equation."""
    beta: Parameter | None = None
    """The coefficients of the regressors, with a row for each series; None if there are none."""

    @broadcasting(phi=3, psi=3, const=1, beta=2)
    def __init__(
        self, phi: Values, psi: Values, noise: Any, const: Values = None, *, beta: Values = None
    ) -> None:
        given = {
            name: as_parameter(values, name, 3)
            for name, values in (("phi", phi), ("psi", psi))
            if not hasattr(values, "__len__") or len(values)
        }
        if not given:
            raise ValueError("phi and psi are both empty. Give at least one lag or lead.")
        some = next(iter(given.values()))
        self.phi, self.psi = (
            _stationary(given.get(name, some[:0]), name, some.shape[-1]) for name in ("phi", "psi")
        )
        self.noise = as_vector_law(noise, some.shape[-1])
        self.const = as_const(const, some.shape[-1])
        self.beta = as_slopes(beta, some.shape[-1])

    @classmethod
    def from_var(cls, model: MixedVAR) -> "MultiplicativeVAR":
        """The same process as a `MixedVAR` whose number of noncausal roots is a multiple of n.

        It raises if that model's polynomial has no such factors.

        Args:
            model: A `MixedVAR` with no regressors, whose coefficients are not traced.
        """
        if not isinstance(model, MixedVAR) or model.has_regressors:
            raise ValueError(
                f"model must be a MixedVAR with no regressors, but is a {type(model).__name__}. "
                "Of a fit, pass its `.model`."
            )
        causal, noncausal = model.factorise()
        taps = np.concatenate([np.eye(model.n)[None], -noncausal])
        undo = np.linalg.inv(taps[-1])
        noise, const = model.noise.transformed(undo), undo @ np.asarray(model.const)
        return cls(undo @ causal @ taps[-1], -undo @ taps[-2::-1], noise, const)

    @property
    def r(self) -> int:
        """The number of lags."""
        return self.phi.shape[-3]

    @property
    def s(self) -> int:
        """The number of leads."""
        return self.psi.shape[-3]

    @property
    def title(self) -> str:
        return f"multiplicative VAR({self.r}, {self.s})"

    @property
    def margins(self) -> tuple[int, int]:
        return self.r, self.s

    @property
    def n_noncausal(self) -> int:
        """The number of roots of Psi, n s."""
        return self.n * self.s

    @property
    def roots(self) -> Roots:
        """The inverse roots of Phi and of Psi."""
        return Roots(var_paths.eigenvalues(self.phi), var_paths.eigenvalues(self.psi))

    @property
    def lag_weights(self) -> Array:
        return multiplied(jnp.asarray(self.phi), jnp.asarray(self.psi))

    @property
    def parameter_names(self) -> list[str]:
        """A name for each entry of `params`."""
        return name_parameters(self.r, self.s, self.n, self.noise, self.n_regressors)

    @property
    def params(self) -> Array:
        """One vector of phi and psi row by row, the noise's parameters, const and beta."""
        batch = self.const.shape[:-1]
        columns = [x.reshape(*batch, x.shape[-3] * self.n**2) for x in (self.phi, self.psi)]
        columns += self._columns_after_the_dynamics()
        return numpy_for(columns).concatenate(columns, axis=-1)

    def restrictions_to(self, smaller: "MultiplicativeVAR") -> dict[str, float] | None:
        if self.n != smaller.n or self.r < smaller.r or self.s < smaller.s:
            return None
        return dict.fromkeys(self.parameter_names[: (self.r + self.s) * self.n**2], 0.0)

    def residual_slopes(self, y: np.ndarray, exog: np.ndarray) -> dict[str, np.ndarray]:
        r, s, identity, count = self.r, self.s, np.eye(self.n), len(y) - self.r - self.s
        v = y[: len(y) - s] - sum(y[k + 1 :][: len(y) - s] @ self.psi[k].T for k in range(s))
        lags = [
            -np.outer(v[r - k - 1 :][:count, j], identity[i])
            for k, i, j in np.ndindex(self.phi.shape)
        ]
        taps = [-identity, *self.phi]
        leads: list[Any] = [
            sum(np.outer(y[r + k + 1 - m :][:count, j], tap[:, i]) for m, tap in enumerate(taps))
            for k, i, j in np.ndindex(self.psi.shape)
        ]
        return dict(zip(self.parameter_names, [*lags, *leads], strict=False))

    def to_var(self) -> MixedVAR:
        """The same process as a `MixedVAR` of order r + s, which needs an invertible Psi_s.

        Its error at date t is this model's at t - s, times minus the inverse of Psi_s (Gourieroux
        and Jasiak 2024, appendix A.2).
        """
        if is_traced(self):
            raise ValueError("The conversion needs known coefficients. Do it outside jit and grad.")
        if self.has_regressors:
            raise ValueError(
                "As a MixedVAR it would need its regressors s dates late. Use it as it is."
            )
        identity, phi, psi = np.eye(self.n)[None], np.asarray(self.phi), np.asarray(self.psi)
        if self.s and np.abs(np.linalg.eigvals(psi[-1])).min() < _SINGULAR:
            raise ValueError(
                "The last matrix of psi is singular, so no MixedVAR with i.i.d. errors has this "
                "process. Use the model as it is; it forecasts and simulates too."
            )
        weights = np.zeros((self.r + self.s + 1, self.n, self.n))
        for lag, tap in enumerate(np.concatenate([identity, -phi])):
            weights[lag : lag + self.s + 1] += tap @ np.concatenate([-psi[::-1], identity])
        undo = np.linalg.inv(weights[0])
        const = undo @ np.asarray(self.const)
        return MixedVAR(-undo @ weights[1:], self.noise.transformed(undo), const)

    def parameter_groups(self) -> dict[str, Any]:
        law = {"scale": self.noise.matrix, **self.noise.shapes}
        return {"phi": self.phi, "psi": self.psi, **law, "const": self.const}

    def is_refused(self) -> Array:
        sides = [var_paths.companion(coefs) for coefs in (self.phi, self.psi) if len(coefs)]
        refused = [has_root_outside(jnp.asarray(side)) for side in sides]
        return jnp.stack([*refused, super().is_refused()]).any()

    def parameter_units(self) -> Array:
        """The coefficient of series j in equation i has the units of i over those of j."""
        sizes = jnp.linalg.norm(self.noise.factor, axis=1)
        ratios = jnp.tile((sizes[:, None] / sizes[None]).ravel(), self.r + self.s)
        return jnp.ones_like(self.params).at[: len(ratios)].set(ratios)

    def _dynamic_blocks(self) -> dict[str, Block]:
        orders = {"phi": self.r, "psi": self.s}
        return {name: MatrixPolynomial(order * self.n**2, self.n) for name, order in orders.items()}

    def __repr__(self) -> str:
        return describe(self, omit=() if self.has_regressors else ["beta"])


def multiplied(phi: Array, psi: Array) -> Array:
    """The weights of y_{t+s}, ..., y_{t-r} in Phi(L) Psi(1/L) y_t, side by side."""
    n, r = phi.shape[-1], len(phi)
    leads = jnp.hstack([*-psi[::-1], jnp.eye(n, dtype=psi.dtype)])
    rows = [leads, *(-product(matrix, leads) for matrix in phi)]
    shifted = [jnp.pad(row, ((0, 0), (n * lag, n * (r - lag)))) for lag, row in enumerate(rows)]
    return sum(shifted[1:], shifted[0])


def name_parameters(r: int, s: int, n: int, noise: Any, regressors: int = 0) -> list[str]:
    coefs = name_matrices("phi", r, n) + name_matrices("psi", s, n)
    return [*coefs, *name_the_rest(n, noise, regressors)]


def _stationary(coefs: Parameter, name: str, n: int) -> Parameter:
    if coefs.shape[1:] != (n, n) or not n:
        raise ValueError(
            f"phi and psi must hold square matrices of one size, but {name} has shape "
            f"{coefs.shape}."
        )
    radius = 0 if is_traced(coefs) else np.abs(var_paths.eigenvalues(coefs)).max(initial=0)
    if radius > 1 - 1e-12:
        raise ValueError(
            f"{name} is not stationary: it has an inverse root of modulus {radius:.6g}, and all "
            "must be below 1. For roots on both sides in any number, use a MixedVAR."
        )
    return coefs
