"""Sample autocorrelations of a MAR's components, beside their limits."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from jaxmar._utils.arrays import Values, as_choice, as_count, as_key, as_series, cast
from jaxmar.inference.portmanteau import bartlett_weights, correlations, stable_ratios
from jaxmar.kernels.lags.recursions import autocorrelations
from jaxmar.kernels.lanes import map_simulations
from jaxmar.models import MAR

BANDS = ("simulated", "limit")
_LIMIT_DRAWS = 200_000


class Autocorrelations(NamedTuple):
    """Each has a row for u, for v and for the errors, and a column for each lag from 1."""

    sample: Array
    theory: Array
    lower: Array
    upper: Array


def component_autocorrelations(
    model: MAR,
    y: Values,
    lags: int = 10,
    *,
    key: Array,
    alpha: float = 0.05,
    bands: str = "simulated",
    replications: int = 999,
) -> Autocorrelations:
    """Those of the filtered u, v and errors (Gourieroux and Jasiak 2016, Table 2).

    Whatever the tails, those of u tend to the autocorrelations of the autoregression psi, those of
    v to those of phi, and the errors' to zero.

    Args:
        model: A `MAR` with a constant scale and no regressors, whose parameters are taken as known.
        y: The series.
        lags: The longest lag.
        key: A JAX random key.
        alpha: Under the model, the chance that a sample value falls outside its band.
        bands: "simulated" from the model at this length, or the "limit" law of Davis and Resnick
            (1986), which with a finite variance is Bartlett's. Under infinite variance that limit
            is reached so slowly that its bands may be far too wide or too narrow.
        replications: The number of simulated series.
    """
    if not isinstance(model, MAR) or model.beta.size:
        raise ValueError("These autocorrelations are those of a MAR with no regressors.")
    model.require_constant_scale("A table of autocorrelations")
    y, lags = as_series(y), as_count(lags, "lags", 1)
    if lags > (most := (len(y) - model.r - model.s) // 2):
        raise ValueError(f"lags must be at most {most}, half the residuals.")
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must be between 0 and 1, but is {alpha}.")
    model, key = cast(model, y.dtype), as_key(key)
    if as_choice(bands, "bands", BANDS) == "limit":
        ends = _limit_bands(model, key, alpha, len(y), lags)
    else:
        count = as_count(replications, "replications", math.ceil(2 / alpha) - 1)
        ends = _simulated_bands(model, jax.random.split(key, count), alpha, len(y), lags)
    theory = [autocorrelations(coefs, lags)[1:] for coefs in _recursions(model)]
    return Autocorrelations(_sample(model, y, lags), jnp.stack(theory), *ends)


def _recursions(model: MAR) -> list[Array]:
    return [jnp.asarray(coefs) for coefs in (model.psi, model.phi, model.phi[:0])]


def _sample(model: MAR, y: Array, lags: int) -> Array:
    return jnp.stack([correlations(each, lags, centre=True) for each in model.filter(y)])


@jax.jit(static_argnums=(3, 4))
def _simulated_bands(model: MAR, keys: Array, alpha: float, nobs: int, lags: int) -> Array:
    draws = map_simulations(lambda key: _sample(model, model.simulate(key, nobs), lags), keys, nobs)
    # The k-th of n draws leaves k / (n + 1) of the law below it.
    rank = jnp.floor(alpha / 2 * (len(keys) + 1) + 1e-4).astype(jnp.int32) - 1
    return jnp.sort(draws, axis=0)[jnp.stack([rank, len(keys) - 1 - rank])]


@jax.jit(static_argnums=(3, 4))
def _limit_bands(model: MAR, key: Array, alpha: float, nobs: int, lags: int) -> Array:
    """A weighted sum of symmetric stable variables is one of them times a norm of the weights."""
    index = jnp.minimum(jnp.asarray(model.noise.tail_index, model.phi.dtype), 2)
    ratios = stable_ratios(jnp.where(index < 2, index, 1), key, _LIMIT_DRAWS, 1)
    heavy = jnp.quantile(jnp.abs(ratios), 1 - alpha) * (math.log(nobs) / nobs) ** (1 / index)
    reach = jnp.where(index < 2, heavy, ndtri(1 - alpha / 2) / math.sqrt(nobs))
    rows = []
    for coefs in _recursions(model):
        rho, weights = bartlett_weights(coefs, lags)
        half = reach * jnp.sum(jnp.abs(weights) ** index, axis=1) ** (1 / index)
        rows.append(jnp.stack([rho - half, rho + half]))
    return jnp.clip(jnp.stack(rows, axis=1), -1, 1)
