"""Inference on the all-pass causal form under infinite variance (Fries and Zakoian 2017)."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxmar._utils.arrays import (
    Values,
    as_choice,
    as_count,
    as_key,
    as_parameter,
    as_series,
    is_traced,
)
from jaxmar._utils.devices import is_accelerated
from jaxmar.estimation.mar.least_squares import least_squares
from jaxmar.estimation.tail_index import hill, mcculloch
from jaxmar.kernels.lags.polynomials import from_inverse_roots, taps
from jaxmar.kernels.lags.recursions import autocorrelations, autoregress
from jaxmar.kernels.lags.roots import inverse_roots
from jaxmar.kernels.lanes import map_simulations
from jaxmar.kernels.linalg.elimination import solve
from jaxmar.kernels.linalg.products import dot
from jaxmar.noise import Stable

NULLS = ("monte_carlo", "stable", "limit")
_TERMS, _BURN_IN, _AT_ONCE = 512, 100, 50
_CLEARLY_FINITE = 2.5
"""A Hill estimate above this stands for a finite variance. Stable laws bias it upwards."""


class Portmanteau(NamedTuple):
    """Entry h - 1 is the test of the first h lags."""

    statistic: Array
    """The sum of the absolute autocorrelations of the residuals."""
    pvalue: Array


class LimitDraws(NamedTuple):
    """Of (n / log n)^(1 / alpha) times each error of estimation, with a row for each draw."""

    coefs: Array
    residual_autocorrelations: Array


def limit_law(
    coefs: Values, alpha: Values, *, key: Array, draws: int = 10_000, lags: int = 10
) -> LimitDraws:
    """Draws from the limit law of least squares, for errors with a Pareto-like tail.

    These are equations 4.10 and 4.13 of Fries and Zakoian (2017): (n / log n)^(1 / alpha) times the
    errors of the `coefs` and of the `residual_autocorrelations`. The stable variables have the
    scales of Davis and Resnick (1986), and their series stops after 512 terms.

    Args:
        coefs: Those of the causal form, as `least_squares` gives them.
        alpha: The tail index of the errors, above 0 and below 2.
        key: A JAX random key.
        draws: The number of draws, each a row of the result.
        lags: The number of residual autocorrelations.
    """
    coefs, index = as_series(coefs, "coefs"), as_parameter(alpha, "alpha", 0)
    if not is_traced(index) and not 0 < index < 2:
        raise ValueError(
            f"The limit law needs infinite variance, 0 < alpha < 2, but alpha is {index}."
        )
    return _limit_law(
        coefs,
        jnp.asarray(index, coefs.dtype),
        as_key(key),
        as_count(draws, "draws", 1),
        as_count(lags, "lags", 1),
    )


@jax.jit(static_argnums=(3, 4))
def _limit_law(coefs: Array, alpha: Array, key: Array, draws: int, lags: int) -> LimitDraws:
    order, (rho, weights) = len(coefs), bartlett_weights(coefs, lags + len(coefs))
    gaps = np.subtract.outer(*[np.arange(order + 1)] * 2)

    def estimates(sample: Array) -> Array:
        sample = jnp.append(1, sample)
        fitted = solve(sample[np.abs(gaps[1:, 1:])], sample[1 : order + 1])
        pairs = jnp.outer(taps(fitted), taps(fitted))[None]
        moments = jnp.sum(
            pairs * sample[np.abs(np.arange(lags + 1)[:, None, None] + gaps)], axis=(1, 2)
        )
        return jnp.concatenate([fitted, moments[1:] / moments[0]])

    loadings = dot(jax.jacfwd(estimates)(rho), weights)
    ratios = dot(stable_ratios(alpha, key, draws, _TERMS), loadings.T)
    return LimitDraws(ratios[:, :order], ratios[:, order:])


def bartlett_weights(coefs: Array, lags: int) -> tuple[Array, Array]:
    """The autocorrelations from lag 1, and their errors' weights on those of the innovations."""
    rho = autocorrelations(coefs, _TERMS + lags)
    k, term = np.meshgrid(np.arange(1, lags + 1), np.arange(1, _TERMS + 1), indexing="ij")
    return rho[1 : lags + 1], rho[k + term] + rho[np.abs(k - term)] - 2 * rho[k] * rho[term]


def stable_ratios(alpha: Array, key: Array, draws: int, lags: int) -> Array:
    """The limit of (n / log n)^(1 / alpha) times the autocorrelations of independent values."""
    ratio_key, base_key = jax.random.split(key)
    scale = (jnp.exp(gammaln(2 - alpha)) * math.pi / 2 * jnp.sinc((1 - alpha) / 2)) ** (1 / alpha)
    base = (jnp.exp(gammaln(1 - alpha / 2)) * jnp.cos(math.pi * alpha / 4)) ** (2 / alpha)
    products = Stable(alpha, 0 * alpha, scale).sample(ratio_key, (draws, lags))
    return products / Stable(alpha / 2, 1 + 0 * alpha, base).sample(base_key, (draws, 1))


def portmanteau(
    y: Values,
    order: int,
    lags: int = 10,
    *,
    key: Array,
    null: str = "monte_carlo",
    replications: int = 999,
    method: str = "ols",
    centre: bool = True,
) -> Portmanteau:
    """Tests whether the causal form of this order leaves no autocorrelation.

    The `statistic` is the sum of the residuals' absolute autocorrelations (Fries and Zakoian 2017).
    It and the `pvalue` have an entry for each number of lags from 1.

    Args:
        y: One series.
        order: The total order, r + s.
        lags: The longest lag, at most half the number of residuals.
        key: A JAX random key.
        null: "monte_carlo" refits series simulated from the causal form, with the stable law that
            McCulloch's method gives its residuals (their section 5.1), or with the normal law if
            their variance is clearly finite. "stable" never makes that switch, as in the paper.
            "limit" is `limit_law`, which is poor in small samples, and NaN if the tails look
            normal.
        replications: The number of simulated series, or of draws from the limit.
        method: "ols" or "yule_walker".
        centre: Whether to centre the series and its residuals.
    """
    y, lags, count = (
        as_series(y),
        as_count(lags, "lags", 1),
        as_count(replications, "replications", 1),
    )
    if lags > (len(y) - as_count(order, "order", 1)) // 2:
        raise ValueError(f"lags must be at most {(len(y) - order) // 2}, half the residuals.")
    fit = least_squares(y, order, method, centre)
    errors = fit.residuals(y)
    law, observed = mcculloch(errors), sum_of_correlations(errors, lags, centre)
    roots = inverse_roots(fit.coefs)
    coefs = from_inverse_roots(roots * jnp.minimum(1, 0.999 / jnp.abs(roots)).astype(roots.dtype))
    if as_choice(null, "null", NULLS) == "limit":
        limits = _limit_law(coefs, law.alpha, as_key(key), count, lags).residual_autocorrelations
        simulated = jnp.cumsum(jnp.abs(limits), axis=1) * (math.log(len(y)) / len(y)) ** (
            1 / law.alpha
        )
    else:
        # Quantiles take a t(5) for a stable law, whose autocorrelations vanish at a faster rate.
        largest = min(int(len(errors) ** 0.6), len(errors) // 2 - 1)
        is_normal = (hill(errors, largest)[-1] > _CLEARLY_FINITE) & (null != "stable")
        alpha = jnp.where(is_normal, 2, law.alpha)
        law = law.replace({"alpha": alpha, "beta": law.beta * int(centre)})
        simulated = _simulated(
            coefs, law, jax.random.split(as_key(key), count), len(y), lags, method, centre
        )
    pvalue = (1 + jnp.sum(simulated >= observed[None], axis=0, dtype=y.dtype)) / (count + 1)
    return Portmanteau(
        observed, jnp.where(jnp.isnan(observed + simulated.sum(axis=0)), jnp.nan, pvalue)
    )


def sum_of_correlations(errors: Array, lags: int, centre: bool) -> Array:
    return jnp.cumsum(jnp.abs(correlations(errors, lags, centre)))


def correlations(errors: Array, lags: int, centre: bool) -> Array:
    """The sample autocorrelations from lag 1."""
    errors = errors - errors.mean() * int(centre)
    # The units cancel. The derivative of a maximum is NaN if XLA rounds its input in two ways.
    errors = errors / lax.stop_gradient(jnp.abs(errors).max())
    padded = jnp.pad(errors, (0, lags))
    moments = lax.map(
        lambda lag: dot(errors, lax.dynamic_slice_in_dim(padded, lag, len(errors))),
        jnp.arange(lags + 1),
    )
    return moments[1:] / moments[0]


@jax.jit(static_argnums=(3, 4, 5, 6))
def _simulated(
    coefs: Array, law: Stable, keys: Array, nobs: int, lags: int, method: str, centre: bool
) -> Array:
    def statistic(y: Array) -> Array:
        errors = least_squares(y, len(coefs), method, centre).residuals(y)
        return sum_of_correlations(errors, lags, centre)

    return _of_simulations(statistic, coefs, law, keys, nobs)


def estimation_errors(
    coefs: Array, law: Any, key: Array, *, nobs: int, replications: int, method: str, centre: bool
) -> Array:
    """Of least squares, in series simulated from the causal form with errors of this law.

    The limit of sample autocorrelations depends on the roots and the errors' tails alone, and not
    on the roots' sides, whether the variance is finite or not.
    """
    keys = jax.random.split(key, replications)
    return _of_simulations(
        lambda y: least_squares(y, len(coefs), method, centre).coefs - coefs, coefs, law, keys, nobs
    )


def _of_simulations(
    statistic: Callable[[Array], Array], coefs: Array, law: Any, keys: Array, nobs: int
) -> Array:
    def one(key: Array) -> Array:
        errors = law.standard_sample(key, (nobs + _BURN_IN,))
        return statistic(autoregress(coefs, errors, 0 * coefs)[_BURN_IN:])

    if is_accelerated():
        return map_simulations(one, keys, nobs)
    padded = jnp.concatenate([keys, keys[np.zeros(-len(keys) % _AT_ONCE, int)]])
    return lax.map(one, padded, batch_size=_AT_ONCE)[: len(keys)]
