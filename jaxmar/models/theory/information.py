"""The Fisher information of a mixed VAR (Davis and Song 2012, Theorem 4.5)."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmar._utils.arrays import cast, is_traced, working_dtype
from jaxmar.kernels.densities.quadrature import half_line_rule
from jaxmar.kernels.linalg.products import dot
from jaxmar.kernels.linalg.spectral import log_det_noncausal
from jaxmar.models import var_paths
from jaxmar.models.var import MixedVAR


def information_matrix(model: MixedVAR) -> Array:
    """Minus the expected Hessian of one observation's log-likelihood, by quadrature.

    Its rows follow `model.parameter_names`. With T observations the estimates have about its
    inverse over T as their covariance; if some parameters are known, drop their rows and columns
    first. With normal errors the matrix of a mixed model is singular, or that of only one of
    several equal optima.

    This is Theorem 4.5 of Davis and Song (2012).

    Args:
        model: A `MixedVAR` with no regressors. Its errors need a smooth density and a finite
            variance.
    """
    if not isinstance(model, MixedVAR):
        raise ValueError(
            f"model must be a MixedVAR, but is {model!r}. "
            "A MAR or a MultiplicativeVAR has .to_var(), and a fit has .model."
        )
    if model.has_regressors:
        raise ValueError(
            "The information would depend on the regressors. Use a model without beta."
        )
    noise = model.noise
    if noise.has_kink or noise.is_tabulated or not noise.is_parametric:
        raise ValueError(
            "The information needs a smooth, parametric density such as the t, and not a Laplace, "
            "stable or kernel law. Use a bootstrap."
        )
    model = cast(model, dtype := working_dtype(model))
    if not is_traced(noise) and noise.tail_index <= _least_tail_index(dtype):
        raise ValueError(
            f"With a tail index of {float(noise.tail_index):g} the variance is infinite or too "
            "nearly so, and with it the information on the coefficients. Use a bootstrap."
        )
    return _information(model)


def _least_tail_index(dtype: np.dtype) -> float:
    """Below it, over 0.1% of the variance lies beyond the quadrature's last node."""
    return float(2 + np.log(1000) / np.log(half_line_rule(dtype)[0][-1]))


@jax.jit
def _information(model: MixedVAR) -> Array:
    """The lags are their regression on the current error, plus a part that is independent of it.

    The Hessian is quadratic in the lags, so that part needs only its covariance.
    """
    (nodes, weights), (p, n, _) = model.noise.quadrature(), model.coefs.shape
    errors = dot(nodes, model.noise.factor.T)
    mean = dot(weights, errors)
    variance = dot((errors - mean[None]).T * weights[None], errors - mean[None])
    slopes = var_paths.Split.of(model.lag_weights).noncausal.loading
    centre = jnp.tile(var_paths.level(model.lag_weights, model.const + mean), p)
    lags = centre[None] + dot(errors - mean[None], slopes.T)

    def expected(params: Array) -> Array:
        other = _with_params(model, params)
        moved = errors + dot(lags, jnp.hstack(list(model.coefs - other.coefs)).T)
        heights = other.noise.log_prob(moved + (model.const - other.const)[None])
        return dot(weights, heights) + log_det_noncausal(other.companion)

    information = -jax.hessian(expected)(model.params)
    rest = var_paths.covariance(model.lag_weights, variance) - dot(dot(slopes, variance), slopes.T)
    # The block of the constant is the information on the errors' location.
    block = information[None, -n:, None, None, -n:, None] * rest.reshape(p, 1, n, p, 1, n)
    size = p * n * n
    information = information.at[:size, :size].add(block.reshape(size, size))
    is_finite = model.noise.tail_index > _least_tail_index(information.dtype)
    return jnp.where(is_finite, (information + information.T) / 2, jnp.nan)


def _with_params(model: MixedVAR, params: Array) -> MixedVAR:
    noise, (rows, columns) = model.noise, model.noise.entries
    cuts = np.cumsum([model.coefs.size, len(rows), len(noise.shapes)])
    coefs, entries, shapes, const = jnp.split(params, cuts)
    matrix = jnp.zeros_like(noise.matrix).at[columns, rows].set(entries)
    law = noise.with_parameters(matrix.at[rows, columns].set(entries), noise.free_shapes([*shapes]))
    parts = (coefs.reshape(model.coefs.shape), law, const)
    return eqx.tree_at(lambda old: (old.coefs, old.noise, old.const), model, parts)
