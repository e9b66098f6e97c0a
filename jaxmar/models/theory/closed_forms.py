"""What is known in closed form of a MAR with stable errors (Fries and Zakoian 2017).

`Cauchy` and `Normal` errors count as stable. Each function refuses a model outside its assumptions,
or gives NaN where `jit` hides the values.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmar._utils.arrays import Values, as_count, as_series, cast, is_traced, working_dtype
from jaxmar.kernels.lags.polynomials import causal_coefs, multiply, taps, two_sided_taps
from jaxmar.kernels.lags.recursions import autocorrelations, autoregress, moving_sum
from jaxmar.kernels.linalg.products import dot
from jaxmar.models.mar import MAR
from jaxmar.noise import Stable

_TRACED_LAGS, _MOST_LAGS = 4096, 10**6


class Marginal(NamedTuple):
    """y - shift follows `law`."""

    law: Stable
    shift: Array


class CausalForm(NamedTuple):
    """y_t = const + coefs . (y_{t-1}, y_{t-2}, ...) + an error of mean zero given the past."""

    coefs: Array
    const: Array


class ARCHForm(NamedTuple):
    """That error's variance given the past is floor + slope (phi(L) y_{t-1} - centre)^2."""

    floor: Array
    slope: Array
    centre: Array


def marginal_law(model: MAR) -> Marginal:
    """The stationary law of y (Fries and Zakoian 2017, Proposition 2.1).

    The result has a stable `law` and a `shift`: y - shift follows that law.

    Args:
        model: A `MAR` with stable, Cauchy or normal errors, a constant scale and no regressors.
    """
    (alpha, beta, scale), weights = _stable(model), _weights(model)
    sizes = _signed_power(jnp.abs(weights), alpha)
    lean = jnp.clip(jnp.sum(jnp.sign(weights) * sizes) / sizes.sum(), -1, 1)
    entropy = jnp.sum(weights * jnp.log(jnp.where(weights == 0, 1, jnp.abs(weights))))
    shift = model.const * weights.sum() - jnp.where(
        alpha == 1, 2 / math.pi * beta * scale * entropy, 0
    )
    return Marginal(Stable(alpha, beta * lean, scale * sizes.sum() ** (1 / alpha)), shift)


def causal_form(model: MAR) -> CausalForm:
    """The semi-strong causal representation (Fries and Zakoian 2017, equation 3.1).

    The result has the `coefs` and the `const` of y_t = const + coefs . (y_{t-1}, y_{t-2}, ...) plus
    an error whose mean is zero given the past.

    Args:
        model: A `MAR` with one lead, symmetric stable errors, a constant scale and no regressors.
    """
    (alpha, beta, _), (phi, psi) = _stable(model), _one_lead(model)
    valid = _require((beta == 0) | (alpha == 2), "symmetric errors") * _require(
        psi != 0, "a nonzero psi"
    )
    root = _signed_power(psi, alpha - 1) * valid
    return CausalForm(
        -multiply(taps(phi), taps(root[None]))[1:], model.const * (1 - root) / (1 - psi)
    )


def arch_form(model: MAR) -> ARCHForm:
    """The ARCH form of the error of `causal_form` (Fries and Zakoian 2017, Corollary 3.2).

    Its variance given the past is `floor` + `slope` (phi(L) y_{t-1} - `centre`)^2.

    Args:
        model: A `MAR` with one lead, Cauchy errors, a constant scale and no regressors.
    """
    (alpha, beta, scale), (_, psi) = _stable(model), _one_lead(model)
    size = (
        jnp.abs(psi)
        * _require((alpha == 1) & (beta == 0), "Cauchy errors")
        * _require(psi != 0, "a nonzero psi")
    )
    return ARCHForm(
        scale**2 / (size * (1 - size)), 1 / size - 1, jnp.asarray(model.const) / (1 - psi)
    )


def conditional_mean(model: MAR, y: Values, steps: int) -> Array:
    """The means of the next values of y (Fries and Zakoian 2017, Proposition 3.2).

    Args:
        model: A `MAR` with one lead, symmetric stable errors, a constant scale and no regressors.
        y: The series up to the origin. Only its last r + 1 values count.
        steps: The horizon.
    """
    recent = _recent(model, y)
    coefs, const = cast(causal_form(model), recent.dtype)
    return autoregress(coefs, jnp.full(as_count(steps, "steps", 1), const), recent[::-1])


def conditional_mean_limit(model: MAR, y: Values) -> Array:
    """How far `conditional_mean` ends from the model's centre (Fries and Zakoian 2017, Cor. 3.1).

    The distance falls to 0 if alpha is above 1, and grows without bound if it is below. At 1 it
    settles at |u_T / phi(sign psi)|, where u_T is the noncausal component less its centre. A
    negative psi then makes the side alternate.

    Args:
        model: A `MAR` with one lead, symmetric stable errors, a constant scale and no regressors.
        y: The series up to the origin. Only its last r + 1 values count.
    """
    recent = _recent(model, y)
    valid = 1 + 0 * causal_form(model).const.astype(recent.dtype)
    (alpha, _, _), (phi, psi), const = cast(
        (_stable(model), _one_lead(model), model.const), recent.dtype
    )
    u = moving_sum(taps(phi)[::-1], recent)[0] - const / (1 - psi)
    settled = jnp.abs(u / jnp.polyval(taps(phi)[::-1], jnp.sign(psi)))
    return valid * jnp.select([(alpha > 1) | (u == 0), alpha == 1], [0, settled], jnp.inf)


def conditional_covariance(model: MAR, y: Values, steps: int) -> Array:
    """The covariance matrix of the next values of y.

    These are Propositions 3.3 and M.1 of Fries and Zakoian (2017), with (1 - |psi|)^2 where M.1 has
    1 - |psi|^2.

    Args:
        model: A `MAR` with one lead, Cauchy errors, a constant scale and no regressors.
        y: The series up to the origin. Only its last r + 1 values count.
        steps: The horizon.
    """
    recent, ahead = _recent(model, y), np.arange(1, as_count(steps, "steps", 1) + 1)
    (floor, slope, centre), (phi, psi) = cast((arch_form(model), _one_lead(model)), recent.dtype)
    size = (moving_sum(taps(phi)[::-1], recent)[0] - centre) ** 2 + floor / slope
    signs = jnp.where(ahead % 2 == 1, jnp.sign(psi), 1)
    growth = jnp.abs(psi) ** -jnp.asarray(np.minimum.outer(ahead, ahead), psi.dtype) - 1
    loadings = jax.vmap(lambda shocks: autoregress(phi, shocks, 0 * phi), 1, 1)(jnp.diag(signs))
    return size * dot(dot(loadings, growth), loadings.T)


def mean_given_combination(model: MAR, weights: Values, steps: int) -> Array:
    """The b_h in E[y_{T+h} | z] = b_h z, where z = weights[0] y_T + weights[1] y_{T-1} + ...

    Both are measured from their means (Fries and Zakoian 2017, Proposition L.2).

    Args:
        model: A `MAR` with a constant scale, no regressors, and symmetric stable errors whose alpha
            is above 1.
        weights: Those of y_T, y_{T-1} and so on in z. At least one must not be zero.
        steps: The longest horizon. The result has h = 1 to `steps`.
    """
    (alpha, beta, _), steps, weights = (
        _stable(model),
        as_count(steps, "steps", 1),
        as_series(weights, "weights"),
    )
    valid = _require(
        (alpha > 1) & ((beta == 0) | (alpha == 2)), "symmetric errors with alpha above 1"
    )
    valid *= _require(jnp.any(weights != 0), "a nonzero weight")
    responses = jnp.pad(_weights(model), len(weights) + steps)
    combined = moving_sum(weights[::-1].astype(responses.dtype), responses)[:-steps]
    pulls = _signed_power(combined, alpha - 1)
    return (
        valid
        * jnp.correlate(responses[len(weights) :], pulls, precision="highest")
        / dot(combined, pulls)
    )


def pseudo_autocorrelations(model: MAR, lags: int) -> Array:
    """The limits of the sample autocorrelations at lags 0 to `lags`.

    They are those of the causal autoregression with all the roots (Fries and Zakoian 2017,
    Proposition 4.1).

    Args:
        model: A `MAR` with a constant scale and any error law.
        lags: The longest lag.
    """
    model.require_constant_scale("This formula")
    phi, psi = cast((model.phi, model.psi), working_dtype(model))
    return autocorrelations(causal_coefs(phi, psi), as_count(lags, "lags"))


def cluster_size_law(
    model: MAR, sizes: int, residuals_of: MAR | None = None, horizon: int = 1
) -> Array:
    """P(a cluster of extremes has at least 1, ..., `sizes` members).

    This is equation 4.16 of Fries and Zakoian (2017).

    Args:
        model: The `MAR` that makes y, with a constant scale and errors with a power-law tail.
        sizes: The largest size of a cluster.
        residuals_of: A `MAR` whose residuals of y have the extremes. By default y itself has them.
        horizon: That of those residuals. Beyond 1 they are those of that model's noncausal
            component, or of its causal one if it has no lead.
    """
    model.require_constant_scale("This formula")
    alpha = jnp.asarray(model.noise.tail_index, working_dtype(model))
    valid = _require(jnp.isfinite(alpha), "errors with a power-law tail")
    weights = jnp.pad(
        _weights(model), as_count(sizes, "sizes", 1) + as_count(horizon, "horizon", 1)
    )
    if residuals_of is not None:
        rival: Any = cast(residuals_of, weights.dtype)
        errors = moving_sum(two_sided_taps(rival.phi, rival.psi), weights)
        coefs, errors = (rival.psi, errors) if rival.s else (rival.phi, errors[::-1])
        impulse = jnp.eye(1, horizon, dtype=weights.dtype)[0]
        weights = moving_sum(
            autoregress(jnp.asarray(coefs), impulse, jnp.zeros_like(coefs)), errors
        )
    largest = jax.lax.top_k(jnp.abs(weights), sizes)[0]
    return valid * _signed_power(largest / largest[0], alpha)


def _weights(model: MAR) -> Array:
    """The moving-average weights, as far out as they matter."""
    lags = _TRACED_LAGS
    if not is_traced(model):
        radius = max(
            np.abs(np.roots([1, *-np.asarray(x)])).max(initial=0.5) for x in (model.phi, model.psi)
        )
        lags = 2 ** math.ceil(
            math.log2(-40 / min(float(model.noise.tail_index), 1) / math.log(radius))
        )
        _require(lags <= _MOST_LAGS, "roots further from the unit circle")
    weights = model.ma_coefficients(lags)
    return jnp.where(jnp.abs(weights[np.array([0, -1])]).max() < 1e-9, weights, jnp.nan)


def _signed_power(x: Array, power: Array) -> Array:
    return jnp.sign(x) * jnp.where(x == 0, 1, jnp.abs(x)) ** power


def _require(holds: Any, what: str) -> Any:
    if is_traced(holds):
        return jnp.where(holds, 1.0, jnp.nan)
    if not holds:
        raise ValueError(
            f"This formula needs {what}. For other models use jaxmar.forecast, or simulate."
        )
    return 1.0


def _stable(model: MAR) -> tuple[Array, ...]:
    is_plain = isinstance(model, MAR) and not model.beta.size and model.volatility is None
    law: Any = cast(model.noise, working_dtype(model)).stable_parameters() if is_plain else None
    _require(law is not None, "a MAR with stable errors, a constant scale and no regressors")
    return law


def _one_lead(model: MAR) -> tuple[Array, Array]:
    _require(model.s == 1, "exactly one lead")
    dtype = working_dtype(model)
    return jnp.asarray(cast(model.phi, dtype)), jnp.asarray(cast(model.psi, dtype))[0]


def _recent(model: MAR, y: Values) -> Array:
    if len(series := as_series(y)) <= model.r:
        raise ValueError(f"y must have at least {model.r + 1} observations, but has {len(series)}.")
    return series[-model.r - 1 :]
