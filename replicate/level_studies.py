"""Simulations of the coverage of each interval and the size of each test.

A study takes the true model and an array of its samples. For each interval or test it returns
whether it covered or rejected, with a row for each sample and a column for each parameter.
"""

import collections
import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import stats

import jaxmar as jm
from jaxmar.inference.serial import changing_volatility_pvalue, diebold_mariano

Hits = dict[str, np.ndarray]
WARNED = ", warned"
"""The end of the name of the entry that says whether the library warned of the answer."""
_Z, _PERMUTATIONS, _REFITS = stats.norm.ppf(0.975), 39, 39


def fit(truth: Any, y: Any, **options: Any) -> Any:
    if isinstance(truth, jm.MixedVAR):
        return jm.fit_var(y, truth.p, **{"search": "quick"} | options)
    return jm.fit_mar(y, truth.r, truth.s, **options)


def estimate(truth: Any, y: jax.Array, **options: Any) -> Any:
    if isinstance(truth, jm.MixedVAR):
        return jm.estimate_var(y, truth.p, **options)
    return jm.estimate_mar(y, truth.r, truth.s, **options)


def coefficients(truth: Any) -> np.ndarray:
    return np.array([x for name, x in _named(truth).items() if name[:3] in ("phi", "psi")])


def normal_theory(truth: Any, samples: np.ndarray, cov_types: list[str], **options: Any) -> Hits:
    """A sample with no standard error counts as a miss."""
    true, names = coefficients(truth), truth.parameter_names
    size = len(true)

    def statistic(y: jax.Array) -> Any:
        fits = {each: estimate(truth, y, cov_type=each, **options) for each in cov_types}
        held = estimate(truth, y, fixed=dict(zip(names, true, strict=False)), **options)
        return fits, held.log_likelihood

    fits, restricted = jm.map_series(statistic, samples)
    first, hits = fits[cov_types[0]], {}
    for name, each in fits.items():
        hits[f"`conf_int`, {name}: coefficients"] = _covers(each, true)
    # Independent components have no order or sign to compare.
    if first.model.noise.family_name == truth.noise.family_name and not truth.noise.has_components:
        for name, each in fits.items():
            covers, is_estimated = _covers(each, truth.params), (each.bse > 0).any(axis=0)
            hits[f"`conf_int`, {name}: the rest"] = covers[:, size:][:, is_estimated[size:]]
    gaps = first.params[:, :size] - true
    solved = np.linalg.solve(first.cov[:, :size, :size], gaps[..., None])[..., 0]
    critical = stats.chi2.ppf(0.95, size)
    hits["`wald_test` of the coefficients"] = np.vecdot(gaps, solved) > critical
    hits["`lr_test` of the coefficients"] = 2 * (first.log_likelihood - restricted) > critical
    warned = np.min(np.reshape(first.model.noise.tail_index, (-1, 1)), axis=1) <= 2
    return hits | {name + WARNED: warned for name in hits if "coefficients" in name}


def wrong_law(truth: Any, samples: np.ndarray) -> Hits:
    fits = jm.map_series(lambda y: estimate(truth, y, cov_type="sandwich"), samples)
    return {"`conf_int`, sandwich, a t fitted: coefficients": _covers(fits, coefficients(truth))}


def each_sample(study: Callable[..., dict[str, Any]]) -> Callable[..., Hits]:
    """Through the pandas functions. `study` gives a function for each of its answers."""

    @functools.wraps(study)
    def run(truth: Any, samples: np.ndarray, **options: Any) -> Hits:
        hits = collections.defaultdict(list)
        for seed, y in enumerate(samples):
            answers = {}
            with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError):
                answers = study(truth, y, seed, **options)
            for name, answer in answers.items():
                with (
                    warnings.catch_warnings(record=True, action="always") as caught,
                    contextlib.suppress(ValueError),
                ):
                    hits[name].append(answer())
                    is_warned = any("normal theory" in str(each.message) for each in caught)
                    hits[name + WARNED].append(is_warned)
        if short := {name: len(own) for name, own in hits.items() if len(own) < len(samples)}:
            print(f"Of {len(samples)} samples the library refused some, and answered {short}.")
        return {name: np.array(own) for name, own in hits.items()}

    return run


@each_sample
def gcov(truth: Any, y: np.ndarray, seed: int, ridge: float = 0.0) -> dict[str, Any]:
    results, true = fit(truth, y, method="gcov", ridge=ridge), coefficients(truth)
    label = f", ridge {ridge:g}" if ridge else ""
    return {
        f"GCov `conf_int`{label}: coefficients": lambda: _holds(results.conf_int(), true),
        f"GCov `specification_test`{label}": lambda: _rejects(results._gcov_test.pvalue),
    }


@each_sample
def gcov_test(truth: Any, y: np.ndarray, seed: int) -> dict[str, Any]:
    errors = np.asarray(truth.residuals(y))

    def test(**options: Any) -> Callable[[], bool]:
        return lambda: _rejects(
            jm.gcov_test(errors, permutations=_PERMUTATIONS, seed=seed, **options).pvalue
        )

    return {
        "`gcov_test`": test(),
        "`gcov_test`, powers": test(transforms="powers"),
        "`gcov_test`, ridge 0.1": test(ridge=0.1),
    }


@each_sample
def residual_checks(truth: Any, y: np.ndarray, seed: int, **options: Any) -> dict[str, Any]:
    """The last observation is held back for the forecast."""
    results = fit(truth, y[:-1], **options)
    tests = results.diagnostics(permutations=_PERMUTATIONS, seed=seed).tests["pvalue"]
    answers = {
        f"`diagnostics`, {name}": lambda pvalue=pvalue: _rejects(pvalue)
        for name, pvalue in tests.filter(like="Ljung").items()
    }
    if y.ndim == 1:
        pvalue = changing_volatility_pvalue(results.resid.to_numpy())
        answers["The test of changing volatility, at 5%"] = lambda: _rejects(pvalue)
        level = results.get_forecast(1, draws=2).cdf(y[-1]).iloc[0]
        answers["Forecast `conf_int`, one step"] = lambda: abs(level - 0.5) < 0.475
    return answers


@each_sample
def forecasts(truth: Any, y: np.ndarray, seed: int, **options: Any) -> dict[str, Any]:
    forecast = fit(truth, y[:-6], **options).get_forecast(6, draws=1000, seed=seed)
    horizons = {"one step": 1, "six steps": 6} if y.ndim == 2 else {"six steps": 6}
    title = "GCov forecast" if "method" in options else "Forecast"
    return {
        f"{title} `conf_int`, {name}": functools.partial(_foresees, forecast, y[-6:], steps)
        for name, steps in horizons.items()
    }


@each_sample
def autocorrelation_bands(truth: Any, y: np.ndarray, seed: int) -> dict[str, Any]:
    """At the true parameters, which is what the bands are for."""
    found = _autocorrelations(truth, y, key=jax.random.key(seed))
    is_inside = np.asarray((found.lower <= found.sample) & (found.sample <= found.upper))
    return {"Bands of `autocorrelations`, true parameters": is_inside.ravel}


@each_sample
def bootstrapped_forecasts(truth: Any, y: np.ndarray, seed: int) -> dict[str, Any]:
    y = y + 0.05 * np.arange(len(y))
    results = fit(truth, y[:-6], detrend=1)
    refits = results.bootstrap(_REFITS, seed=seed)
    forecast = results.get_forecast(6, draws=1000, seed=seed, bootstrap=refits)
    return {
        f"Forecast with `bootstrap=True` and a trend, {name}": functools.partial(
            _foresees, forecast, y[-6:], steps
        )
        for name, steps in (("one step", 1), ("six steps", 6))
    }


@each_sample
def confidence_set(truth: Any, y: np.ndarray, seed: int, **options: Any) -> dict[str, Any]:
    """Whether the set holds the 80% interval of the true model."""
    low, high = np.asarray(_true_interval(truth, y, jax.random.key(seed)))
    results, method = fit(truth, y, **options), "GCov " * ("method" in options)

    def holds() -> np.ndarray:
        row = results.prediction_confidence_set(confidence=0.95, replications=_REFITS, seed=seed)
        lower, upper = (row.filter(like=end).to_numpy()[0] for end in ("set_lower", "set_upper"))
        return (lower <= low) & (high <= upper)

    return {f"{method}`prediction_confidence_set`": holds}


@each_sample
def posterior(truth: Any, y: np.ndarray, seed: int) -> dict[str, Any]:
    sample = jm.bayes.fit_var if y.ndim == 2 else jm.bayes.fit_mar
    draws = sample(y, key=jax.random.key(seed), draws=800, chains=2, warmup=100)
    intervals = draws.summary_frame()[["lower", "upper"]]
    return {"Posterior intervals: coefficients": lambda: _holds(intervals, coefficients(truth))}


@each_sample
def bootstrap(truth: Any, y: np.ndarray, seed: int, kind: str, **options: Any) -> dict[str, Any]:
    results, method = fit(truth, y, **options), "GCov " * ("method" in options)
    return {
        f"{method}`bootstrap`, {kind}: coefficients": lambda: _holds(
            results.bootstrap(_REFITS, kind, seed=seed).conf_int(), coefficients(truth)
        )
    }


@each_sample
def least_squares(truth: Any, y: np.ndarray, seed: int) -> dict[str, Any]:
    results, (phi,), (psi,) = jm.fit_least_squares(y, 2), truth.phi, truth.psi
    true = np.array([phi + psi, -phi * psi])

    def interval(**options: Any) -> Any:
        return results.conf_int(replications=99, seed=seed, **options)

    def portmanteau(null: str) -> bool:
        return _rejects(results.portmanteau(5, null, 39, seed=seed)["pvalue"].iloc[-1])

    return {
        "Least squares `conf_int`: coefficients": lambda: _holds(interval(), true),
        "Least squares `conf_int`: jointly": lambda: _holds(interval(joint=True), true).all(),
        "Least squares `conf_int`: roots": lambda: _holds(
            interval(of="roots"), np.array([psi, phi])
        ),
        "Least squares `confidence_region`": lambda: results.confidence_region(
            replications=99, seed=seed
        ).contains(phi, psi),
        "Least squares `portmanteau`": lambda: portmanteau("monte_carlo"),
    }


@each_sample
def impulse_bands(truth: Any, y: np.ndarray, seed: int) -> dict[str, Any]:
    results = fit(truth, y)
    refits = results.bootstrap(_REFITS, seed=seed)
    bands = results.irf(1, bootstrap=refits).table.loc[
        (slice(None), slice(None), 0), ["lower", "upper"]
    ]
    return {
        "`bootstrap`, parametric: coefficients": lambda: _holds(
            refits.conf_int(), coefficients(truth)
        ),
        "`irf` bands, on impact": lambda: _holds(bands, np.ravel(truth.ma_coefficients(1)[1])),
    }


def equal_scores(truth: Any, samples: np.ndarray) -> Hits:
    """The errors stand for differences in score, and their sums for those of six steps."""
    errors, hits = np.asarray(jax.vmap(truth.residuals)(samples) - truth.noise.mean), {}
    for steps in (1, 6):
        sums = (np.convolve(row, np.ones(steps), "valid") for row in errors)
        pvalues = np.array([diebold_mariano(row, steps - 1)[1] for row in sums])
        hits[f"`diebold_mariano`, horizon {steps}"] = pvalues <= 0.05
    return hits


_autocorrelations = jax.jit(
    functools.partial(jm.heavy_tails.component_autocorrelations, replications=_REFITS)
)


@jax.jit
def _true_interval(truth: Any, y: jax.Array, key: jax.Array) -> jax.Array:
    return jm.forecast(truth, y, 1, key=key).interval(0.8)[0]


def _foresees(forecast: Any, future: np.ndarray, steps: int) -> np.ndarray:
    lower, upper = forecast.conf_int().to_numpy()[steps - 1].reshape(-1, 2).T
    return (lower <= future[steps - 1]) & (future[steps - 1] <= upper)


def _named(model: Any) -> dict[str, float]:
    return dict(zip(model.parameter_names, np.asarray(model.params), strict=True))


def _covers(fits: Any, true: Any) -> np.ndarray:
    true = np.asarray(true)
    return np.abs(fits.params[:, : len(true)] - true) <= _Z * fits.bse[:, : len(true)]


def _holds(intervals: Any, true: np.ndarray) -> np.ndarray:
    lower, upper = intervals.to_numpy()[: len(true)].T
    return (lower <= true) & (true <= upper)


def _rejects(pvalue: float) -> bool:
    return pvalue <= 0.05
