"""NUTS within each mode, and draws from all modes in proportion to their masses."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro import diagnostics
from numpyro.infer.hmc import hmc

from jaxmar._utils.eager import Eager
from jaxmar.bayes.evidence import Evidence
from jaxmar.bayes.target import Target
from jaxmar.kernels.linalg.products import dot

_SMALLEST_MASS, _FEWEST_DRAWS = 1e-3, 20


class Run(NamedTuple):
    """The chains that start in one mode. They may wander into others."""

    points: np.ndarray
    owners: np.ndarray
    divergences: int


def _chains(
    target: Target,
    centre: Array,
    factor: Array,
    keys: Array,
    warmup: int,
    draws: int,
    acceptance: Array,
) -> tuple[Array, Array]:
    """The mode's own covariance takes the place of an adapted mass matrix."""
    start, step = hmc(lambda z: -target.log_prob(centre + dot(factor, z)), algo="NUTS")

    def chain(key: Array) -> tuple[Array, Array]:
        place_key, chain_key = jax.random.split(key)
        z = jax.random.normal(place_key, factor.shape[1:], centre.dtype)
        z = jnp.where(jnp.isfinite(target.log_prob(centre + dot(factor, z))), z, 0)
        options: dict[str, Any] = {
            "step_size": 0.5,
            "adapt_mass_matrix": False,
            "target_accept_prob": acceptance,
        }

        def advance(state: Any, _: None) -> tuple[Any, tuple[Array, Array]]:
            state = step(state)
            return state, (state.z, state.diverging)

        z, diverging = lax.scan(
            advance, start(z, warmup, rng_key=chain_key, **options), length=warmup + draws
        )[1]
        return z[warmup:], diverging[warmup:].sum()

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        return lax.map(chain, keys)


_run_chains = Eager(_chains, "the Markov chains", "warmup", "draws")


def run_modes(
    target: Target, evidence: Evidence, masses: np.ndarray, key: Array, chains: int, **settings: Any
) -> dict[int, Run]:
    modes, runs = evidence.modes, {}
    for k in np.flatnonzero(masses >= _SMALLEST_MASS).tolist():
        factor = np.eye(len(target.free))[:, target.free] @ modes.factors[k]
        keys = jax.random.split(jax.random.fold_in(key, k), chains)
        z, divergences = _run_chains(
            target, evidence.embed(modes.centres[k]), factor, keys, **settings
        )
        points = modes.centres[k] + z @ modes.factors[k].T
        runs[k] = Run(
            points, np.array([modes.owners(chain) for chain in points]), int(divergences.sum())
        )
    return runs


def mixed(runs: dict[int, Run], masses: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Chains whose share in each mode is its mass, even if the runs crossed between modes."""
    chains = np.empty_like(next(iter(runs.values())).points)
    for c, chain in enumerate(chains):
        pools = {}
        for k in runs:
            sources = [runs[k], *(run for other, run in runs.items() if other != k)]
            if len(pool := np.vstack([run.points[c][run.owners[c] == k] for run in sources])):
                pools[k] = pool
        levels = generator.permutation(np.arange(len(chain)) + generator.uniform()) / len(chain)
        cumulative = np.cumsum(masses[list(pools)] if pools else 1)
        places = np.searchsorted(cumulative, levels * cumulative[-1])
        for place, pool in enumerate(pools.values() or [next(iter(runs.values())).points[c]]):
            chain[places == place] = np.resize(pool, (np.sum(places == place), pool.shape[1]))
    return chains


def convergence(values: np.ndarray, inside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split R-hat and the effective size of each column, from the draws inside a mode.

    R-hat is NaN if the chains are too short to tell, and both are for a column that is held.
    """
    is_held = np.ptp(values, axis=(0, 1)) <= 1e-12 * np.abs(values).max(axis=(0, 1))
    if (length := inside.sum(axis=1).min()) < _FEWEST_DRAWS:
        return np.full(values.shape[2], np.nan), np.where(is_held, np.nan, 0)
    own = np.stack([chain[kept][:length] for chain, kept in zip(values, inside, strict=True)])
    with np.errstate(invalid="ignore", divide="ignore"):
        r_hat, size = diagnostics.split_gelman_rubin(own), diagnostics.effective_sample_size(own)
    is_known = ~is_held & np.isfinite(r_hat)
    return np.where(is_known, r_hat, np.nan), np.where(is_held, np.nan, np.where(is_known, size, 0))
