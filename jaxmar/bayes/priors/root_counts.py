"""A VAR's prior over the number of noncausal roots.

Independent coefficients imply one, and in a large model it all but rules out a causal process. So
within each count the coefficients keep their density, times the factor that gives it its share.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special

from jaxmar.bayes.priors.base import COEFS_DF, Priors, log_density

_DRAWS, _COMMON, _FEWEST_HITS = 20_000, 0.05, 50


class CountPrior(NamedTuple):
    """Each field has an entry for each count, from 0 to n p."""

    shrinkages: np.ndarray
    """The default coefficients of lag j have this to the power j as their scale."""
    log_weights: np.ndarray
    probabilities: np.ndarray
    errors: np.ndarray
    """The standard errors of the log weights, which come from simulation."""


def count_prior(priors: Priors, n: int, p: int, held: int | None) -> CountPrior:
    """Even by default. A user's prior for the coefficients alone keeps the shares it implies."""
    counts = np.arange(n * p + 1)
    if "coefs" not in priors:
        shrinkages, shares = _default_shares(n, p)
    else:
        shrinkages, shares = np.ones(len(counts)), _shares_under(priors["coefs"], n, p)
        if held is not None or "n_noncausal" not in priors:
            stated = shares if held is None else (counts == held).astype(float)
            return CountPrior(shrinkages, 0 * shrinkages, stated, 0 * shrinkages)
    wanted = np.zeros(len(counts)) if held is None else np.where(counts == held, 0, -np.inf)
    if held is None and "n_noncausal" in priors:
        with jax.enable_x64(True):
            wanted = np.asarray(log_density(priors["n_noncausal"], counts), float)
        if not np.isfinite(wanted).any():
            raise ValueError(f"The prior of 'n_noncausal' must allow a count from 0 to {n * p}.")
        if len(rare := counts[np.isfinite(wanted) & ~(shares * _DRAWS >= _FEWEST_HITS)]):
            raise ValueError(
                f"The prior of 'coefs' is not seen to give {rare[0]} noncausal roots, so that "
                "count cannot get its probability. Leave out one of the two priors."
            )
    wanted, shares = special.log_softmax(wanted), np.maximum(shares, 1 / _DRAWS)
    errors = np.sqrt((1 - shares) / (shares * _DRAWS))
    return CountPrior(shrinkages, wanted - np.log(shares), np.exp(wanted), errors)


@functools.cache
def _default_shares(n: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    """For each count, the factor nearest to 1 that makes it common, and its share under that one.

    Multiplying the coefficients of each lag j by c^j multiplies every root by c.
    """
    moduli = _moduli(np.random.default_rng(0).standard_t(COEFS_DF, (_DRAWS, p, n, n)))
    factors = np.exp(sorted(0.05 * np.arange(-80, 81), key=abs))
    table = np.array([_shares(moduli, factor) for factor in factors])
    chosen = np.argmax(table >= np.minimum(_COMMON, table.max(axis=0)), axis=0)
    return factors[chosen], table[chosen, np.arange(n * p + 1)]


def _shares_under(prior: Any, n: int, p: int) -> np.ndarray:
    """NaN for a prior that cannot be sampled, such as an improper one."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        entries = prior.expand((p, n, n)[: 3 - len(prior.event_shape)])
        try:
            draws = entries.sample(jax.random.key(0), (_DRAWS,))
        except NotImplementedError:
            return np.full(n * p + 1, np.nan)
    return _shares(_moduli(np.asarray(draws, float)), 1.0)


def _moduli(coefs: np.ndarray) -> np.ndarray:
    count, p, n, _ = coefs.shape
    companions = np.tile(np.eye(n * p, k=-n), (count, 1, 1))
    companions[:, :n] = coefs.transpose(0, 2, 1, 3).reshape(count, n, n * p)
    return np.abs(np.linalg.eigvals(companions))


def _shares(moduli: np.ndarray, factor: float) -> np.ndarray:
    counts = np.sum(factor * moduli > 1, axis=1)
    return np.bincount(counts, minlength=moduli.shape[1] + 1) / len(moduli)
