"""The baseline for a MAR with t errors: L-BFGS-B with an analytic gradient, from each start."""

import itertools
import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import optimize, special


def fit(y: np.ndarray, r: int, s: int) -> float:
    """The highest log-likelihood, for orders of at most 2 on each side."""
    centred = y - np.median(y)
    windows = np.ascontiguousarray(sliding_window_view(centred, r + s + 1))
    regressors = np.c_[windows[:, -2::-1], np.ones(len(windows))]
    coefs = np.linalg.lstsq(regressors, windows[:, -1])[0]
    spread = np.median(np.abs(windows[:, -1] - regressors @ coefs)) / 0.75
    windows, roots = windows / spread, np.roots(np.r_[1, -coefs[:-1]])
    bounds = [(-0.9999, 0.9999)] * (r + s) + [(None, None), (-20, 20), (-1.6, 6.9)]
    best = math.inf
    for causal in itertools.combinations(range(r + s), r):
        start = [*_partials(roots[list(causal)]), *_partials(np.delete(roots, causal)), 0, 0, 1.2]
        result = optimize.minimize(_loss, start, (windows, r), "L-BFGS-B", True, bounds=bounds)
        best = min(best, result.fun)
    return -best - len(windows) * math.log(spread)


def _partials(roots: np.ndarray) -> np.ndarray:
    if abs(roots.sum().imag) > 1e-9:
        roots = roots.real + roots.imag
    coefs = -np.poly(roots)[1:].real
    return np.clip(coefs if len(coefs) == 1 else [coefs[0] / (1 - coefs[1]), coefs[1]], -0.99, 0.99)


def _taps(partials: list[float]) -> list[float]:
    if len(partials) == 1:
        return [1, -partials[0]]
    return [1, -partials[0] * (1 - partials[1]), -partials[1]]


def _pull_back(slope: np.ndarray, partials: list[float]) -> list[float]:
    if len(partials) == 1:
        return [-slope[1]]
    return [-slope[1] * (1 - partials[1]), slope[1] * partials[0] - slope[2]]


def _loss(x: np.ndarray, windows: np.ndarray, r: int) -> tuple[float, np.ndarray]:
    *partials, const, log_scale, log_df = x.tolist()
    lags, leads = _taps(partials[:r])[::-1], _taps(partials[r:])
    scale, df, count = math.exp(log_scale), math.exp(log_df), len(windows)
    z = (windows @ np.convolve(lags, leads) - const) / scale
    squares = z * z
    logs = np.log1p(squares / df).sum()
    pull = (df + 1) * z / (df + squares)
    strain, slope = pull @ z, pull @ windows / scale
    height = math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - math.log(df * math.pi) / 2
    rise = special.digamma((df + 1) / 2) - special.digamma(df / 2) - 1 / df
    gradient = [
        *_pull_back(np.correlate(slope, leads)[::-1], partials[:r]),
        *_pull_back(np.correlate(slope, lags), partials[r:]),
        -pull.sum() / scale,
        count - strain,
        (df * (logs - count * rise) - strain) / 2,
    ]
    return (df + 1) / 2 * logs - count * (height - log_scale), np.array(gradient)
