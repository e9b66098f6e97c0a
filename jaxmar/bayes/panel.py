"""The posterior of many series, with their dynamics and tails partly pooled."""

import math
from collections.abc import Hashable
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array
from scipy import special, stats

from jaxmar._utils.arrays import Values, as_key
from jaxmar._utils.eager import Eager
from jaxmar._utils.frames import frame_length
from jaxmar.batch import map_in_threads
from jaxmar.bayes.evidence import Modes, adapted_modes, embedded
from jaxmar.bayes.hierarchy import Hierarchy, Peaks, Population, run_chain
from jaxmar.bayes.posteriors import Effort, Plan, generator_from, models_at
from jaxmar.bayes.priors.base import NORMALS, OTHER_SHAPES, check_priors
from jaxmar.bayes.sampling import convergence
from jaxmar.bayes.target import Target
from jaxmar.data.dataset import Dataset
from jaxmar.data.inputs.panels import Panel
from jaxmar.data.trend import Detrend
from jaxmar.fitting.estimators.scalar import MAREstimator
from jaxmar.fitting.posterior import Draws, PanelDraws
from jaxmar.models import Volatility, var_paths
from jaxmar.noise.base import positive
from jaxmar.results.fits.panel_posterior import PanelPosterior
from jaxmar.results.notices import warn

_MOST_GROUPS, _MOST_PEAKS, _NEW_SERIES, _DRAWS_AT_ONCE = 3, 4, 128, 500
_OF_A_PARTIAL = (0.0, 1.5)
_OWN = ("const", "scale")

_run_chain = Eager(run_chain, "the Markov chains", "warmup", "draws")


def fit_panel(
    data: Values,
    r: int = 1,
    s: int = 1,
    noise: Any = "t",
    const: bool = True,
    detrend: Detrend = None,
    *,
    key: Array,
    log: bool = False,
    diff: int = 0,
    seasonal: int | bool | None = None,
    missing: str = "raise",
    volatility: str | Volatility | None = None,
    spread: float = 0.5,
    priors: Any = None,
    fixed: Any = None,
    id: Hashable = None,
    date: Hashable = None,
    value: Hashable = None,
    draws: int = 4000,
    chains: int = 4,
    warmup: int = 300,
) -> PanelPosterior:
    """Draw from the posterior of a MAR(r, s) for each series, with each learning from the others.

    The coefficients, the law's shapes and any volatility's parameters come from one population,
    whose centre and spread are estimated. It has up to three groups, so that series may disagree on
    which roots are leads. Each series has its own scale and constant.

    Args:
        data: A DataFrame with a column for each series, or a long one with `id`, `date` and
            `value`. Series may differ in length.
        r: The number of lags.
        s: The number of leads.
        noise: The family of the errors, as in `jaxmar.bayes.fit_mar`.
        const: Whether to estimate a constant for each series. If not, it is zero.
        detrend: The degree of a polynomial in time, or a `HodrickPrescott`, for each series.
        key: A JAX random key.
        log: Whether to model the logarithms. Forecasts are in the units of the data.
        diff: 1 to model the differences, which forecasts add up again.
        seasonal: The number of seasons whose means are removed, or True to read it off the dates.
        missing: What to do at gaps inside a series, as in `jaxmar.bayes.fit_mar`.
        volatility: "gas", "leverage" or a `Volatility`, for a scale that changes.
        spread: How far apart series are expected to lie: the scale of the half-normal prior on the
            standard deviation of each pooled free number.
        priors: numpyro distributions for each series' "const" and "scale", in its own units.
        fixed: Values at which to hold any parameters but phi and psi, in every series.
        id: In a long table, the name of the column that tells the series apart.
        date: In a long table, the name of the column of dates.
        value: In a long table, the name of the column of values.
        draws: The number of draws, over all chains.
        chains: The number of chains.
        warmup: The number of draws that each chain discards first.
    """
    effort, key = Effort.of(draws=draws, chains=chains, warmup=warmup), as_key(key)
    series = Panel.of(data, id, date, value).series()
    if len(series) < 2 or isinstance(value, list):
        raise ValueError("A panel needs at least two single series. For one, use bayes.fit_mar.")
    estimator = MAREstimator(r=r, s=s, noise=noise, const=const, volatility=volatility, fixed=fixed)
    read = partial(Dataset.of, log=log, diff=diff, seasonal=seasonal)
    datasets = [
        _naming(name, read, y.rename(name), None, detrend, missing) for name, y in series.items()
    ]
    given = check_priors(priors, list(_OWN), " The rest are pooled: see `spread` and `fixed`.")
    plan = Plan.of(estimator.specify(datasets[0]), datasets[0], given)
    length = frame_length(max(len(each.index) for each in datasets))

    def explore(number: int) -> tuple[Target, Modes]:
        own = datasets[number]
        target, optima = _naming(own.name, plan.modes, own, length)
        generator = generator_from(jax.random.fold_in(key, number))
        return target, _naming(own.name, adapted_modes, target, optima, generator)

    targets, modes = zip(*map_in_threads(explore, range(len(datasets))), strict=True)
    hierarchy = _hierarchy(targets, modes, math.comb(r + s, r), float(positive(spread, "spread")))
    run = partial(_run_chain, hierarchy, warmup=effort.warmup, draws=effort.draws)
    keys = list(jax.random.split(jax.random.fold_in(key, len(datasets)), effort.chains))
    points, population = jax.tree.map(lambda *x: np.stack(x), *map_in_threads(run, keys))
    members = tuple(map(_member, datasets, targets, modes, np.moveaxis(points, 2, 0)))
    table = _describe(population, hierarchy, targets[0], modes[0])
    checks = _checks(table.to_numpy().reshape(effort.chains, effort.draws, -1), table.columns)
    posterior = PanelPosterior(PanelDraws(members, table, checks))
    warn(posterior.warnings)
    return posterior


def _naming(name: Hashable, function: Any, *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except ValueError as error:
        raise ValueError(f"Series {name!r}: {error}") from None


def _hierarchy(
    targets: tuple[Target, ...], modes: tuple[Modes, ...], allocations: int, spread: float
) -> Hierarchy:
    prior: Any = targets[0].prior
    free = np.flatnonzero(targets[0].free)
    pooled = {
        k: prior.names[place] for k, place in enumerate(free) if prior.names[place] not in _OWN
    }
    if not pooled:
        raise ValueError("This model has nothing to pool. Give it a lag, a lead or a tail to fit.")
    normals = [
        _OF_A_PARTIAL if k < prior.n_coefs else NORMALS.get(name, OTHER_SHAPES)
        for k, name in pooled.items()
    ]
    count = 2 if allocations == 1 else _MOST_PEAKS
    members = zip(targets, [_peaks(own, count) for own in modes], strict=True)
    stacked, peaks = jax.tree.map(lambda *leaves: np.stack(leaves), *members)
    return Hierarchy(
        stacked,
        peaks,
        centre_prior=np.transpose(normals),
        spread_prior=np.full(len(pooled), spread),
        free=tuple(free.tolist()),
        pooled=tuple(pooled),
        n_coefs=prior.n_coefs,
        groups=min(allocations, _MOST_GROUPS),
    )


def _peaks(modes: Modes, count: int) -> Peaks:
    """The heaviest, padded with copies of no mass. Their masses are divided by their sizes."""
    order = np.argsort(-modes.log_masses)
    kept = np.resize(order, count)
    factors: Any = modes.factors[kept]
    log_heights = modes.log_masses[kept] - np.linalg.slogdet(factors)[1]
    log_heights[len(order) :] = -np.inf
    precisions: Any = np.linalg.inv(factors @ factors.swapaxes(1, 2))
    centres: Any = modes.centres[kept]
    return Peaks(centres, precisions, log_heights)


def _checks(values: np.ndarray, names: Any) -> pd.DataFrame:
    r_hat, size = convergence(values, np.ones(values.shape[:2], bool))
    return pd.DataFrame({"r_hat": r_hat, "ess": size}, names)


def _member(data: Dataset, target: Target, modes: Modes, points: np.ndarray) -> Draws:
    """Its chains cross between the modes, so a mode's mass is its share of the draws."""
    rows = points.reshape(-1, points.shape[-1])
    models = models_at(target.prior, embedded(target, rows))
    checks = _checks(models.params.reshape(*points.shape[:2], -1), models.parameter_names)
    by_mode = pd.DataFrame(models.params, columns=checks.index).groupby(modes.owners(rows))
    masses, size = by_mode.size() / len(rows), checks["ess"].min()
    table = pd.DataFrame({"mass": masses, "error": np.sqrt(masses * (1 - masses) / size)})
    table = table.assign(r_hat=checks["r_hat"].max(), ess=masses * size, divergences=0)
    table = table.join(by_mode.median()).sort_values("mass", ascending=False, ignore_index=True)
    return Draws(
        data,
        models,
        table,
        checks,
        {"chains": len(points), "log_marginal": np.nan, "error": np.nan},
    )


def _describe(
    population: Population, hierarchy: Hierarchy, target: Target, modes: Modes
) -> pd.DataFrame:
    """For each draw, moments over new series. Unlike the centres, they do not depend on labels."""
    centres, spreads, log_shares = (x.reshape(-1, *x.shape[2:]) for x in population)
    z = special.ndtri(stats.qmc.Sobol(spreads.shape[1], seed=0).random(_NEW_SERIES // 2))
    z = np.vstack([z, -z]) / np.sqrt(np.mean(z**2, axis=0))
    tables = []
    for start in range(0, len(centres), _DRAWS_AT_ONCE):
        rows = np.arange(start, start + _DRAWS_AT_ONCE) % len(centres)
        points = np.tile(modes.centres[0], (len(rows), hierarchy.groups, len(z), 1))
        points[..., hierarchy.pooled] = centres[rows, :, None] + spreads[rows, None, None] * z
        models = models_at(target.prior, embedded(target, points.reshape(-1, points.shape[-1])))
        weights = np.repeat(np.exp(log_shares[rows]), len(z), axis=1) / len(z)
        tables.append(_moments(models, weights))
    return pd.concat(tables, ignore_index=True)[: len(centres)].rename_axis("draw")


def _moments(models: Any, weights: np.ndarray) -> pd.DataFrame:
    columns = {}
    tables = models.params.T.reshape(-1, *weights.shape)
    for name, values in zip(models.parameter_names, tables, strict=True):
        if name not in _OWN and np.ptp(values) > 0:
            mean = np.sum(weights * values, axis=1)
            columns[f"mean of {name}"] = mean
            columns[f"sd of {name}"] = np.sqrt(
                np.sum(weights * (values - mean[:, None]) ** 2, axis=1)
            )
    if all(models.margins):
        lag, lead = (_largest_root(coefs) for coefs in (models.phi, models.psi))
        columns["share led"] = np.sum(weights * (lead > lag).reshape(weights.shape), axis=1)
    return pd.DataFrame(columns)


def _largest_root(coefs: np.ndarray) -> np.ndarray:
    if coefs.shape[1] == 1:
        return np.abs(coefs[:, 0])
    return np.abs(np.linalg.eigvals(var_paths.companion(coefs[..., None, None]))).max(axis=1)
