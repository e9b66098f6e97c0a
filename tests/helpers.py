"""Slow, obvious versions that share no code with jaxmar, and other aids to the tests."""

import os
import subprocess
import sys
import textwrap

import jax
import numpy as np
import pytest
from hypothesis import strategies as st
from scipy import signal, stats

KEY = jax.random.key(0)
MIXED = np.array([[[0.8, 0.6], [0.6, 1.7]]])
"""The design of Davis and Song (2012, section 6), with roots 0.5 and 2."""
LAGS, LEADS = np.array([[[0.5, 0.2], [-0.1, 0.3]]]), np.array([[[0.7, -0.2], [0.1, -0.5]]])
"""A multiplicative VAR(1, 1), whose matrices do not commute."""


def simulate(phi, psi, errors, burn=500):
    """A MAR path from errors, less `burn` values at each end."""
    u = signal.lfilter([1], np.r_[1, -np.asarray(psi, float)], errors[..., ::-1])[..., ::-1]
    y = signal.lfilter([1], np.r_[1, -np.asarray(phi, float)], u)
    return y[..., burn:-burn]


def t_series(phi, psi, df, shape, seed=0):
    *batch, nobs = np.atleast_1d(shape)
    return simulate(phi, psi, np.random.default_rng(seed).standard_t(df, (*batch, nobs + 1000)))


def residuals(phi, psi, const, y):
    r, s = len(phi), len(psi)
    u = {t: y[t] - sum(phi[i] * y[t - 1 - i] for i in range(r)) for t in range(r, len(y))}
    dates = range(r, len(y) - s)
    return np.array([u[t] - sum(psi[j] * u[t + 1 + j] for j in range(s)) - const for t in dates])


def finite_differences(function, x, step=1e-6):
    x = np.asarray(x, float)
    shifts = step * np.eye(x.size).reshape(-1, *x.shape)
    slopes = [
        (np.asarray(function(x + h)) - np.asarray(function(x - h))) / (2 * step) for h in shifts
    ]
    return np.moveaxis(np.array(slopes), 0, -1)


@st.composite
def stationary_coefs(draw, order, radius=0.9):
    """From real inverse roots and, half of the time, a complex pair."""
    roots = draw(st.lists(st.floats(-radius, radius), min_size=order, max_size=order))
    if order > 1 and draw(st.booleans()):
        root = roots[0] * np.exp(1j * draw(st.floats(0.1, 3.0)))
        roots[:2] = root, root.conjugate()
    return -np.atleast_1d(np.poly(roots))[1:].real


def start_python(code, *arguments, **environment):
    command = [sys.executable, "-c", textwrap.dedent(code), *map(str, arguments)]
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, env=os.environ | environment, **streams)


def output_of(process):
    with process:
        try:
            output, errors = process.communicate(timeout=600)
        finally:
            process.kill()
    assert process.returncode == 0, errors
    return output


def report(name, value):
    """Slow tests print what they measure, for the docs."""
    print(f"\n    {name}: {value}", end=" ", flush=True)


def var_with_roots(roots):
    """Bivariate coefficients with these real companion eigenvalues, and oblique directions."""
    polynomials = np.array([-np.poly(roots[k::2])[1:] for k in (0, 1)])
    axes = np.array([[1.0, 1.0], [-0.5, 2.0]])
    return np.array([axes @ np.diag(lag) @ np.linalg.inv(axes) for lag in polynomials.T])


def var_series(matrix, df, nobs, seed=0):
    """A mixed VAR(1) with real roots and multivariate t errors, state by state."""
    generator, (roots, axes) = np.random.default_rng(seed), map(np.real, np.linalg.eig(matrix))
    errors = stats.multivariate_t(shape=np.eye(len(roots)), df=df).rvs(nobs + 1000, generator)
    states = [
        simulate([root], [], push)
        if abs(root) < 1
        else simulate([], [1 / root], -np.roll(push, -1) / root)
        for root, push in zip(roots, np.linalg.solve(axes, errors.T), strict=True)
    ]
    return (axes @ states).T


def slow(*values):
    """A case that only `make test-slow` runs."""
    return pytest.param(*values, marks=pytest.mark.slow)


def garch_series(nobs, seed=0, phi=0.8, df=6, alpha=0.1, beta=0.85):
    """A causal AR(1) whose errors are GARCH(1, 1) with t innovations of unit variance."""
    shocks = np.random.default_rng(seed).standard_t(df, nobs + 500) * np.sqrt((df - 2) / df)
    variance, errors = 1.0, []
    for shock in shocks:
        errors.append(np.sqrt(variance) * shock)
        variance = 1 - alpha - beta + alpha * errors[-1] ** 2 + beta * variance
    return signal.lfilter([1], [1, -phi], errors)[500:]


def score_driven_terms(phi, psi, df, scale, const, impact, persistence, y):
    """The log-likelihood of each residual, and sigma from `y[r + s]` to one date past the end."""
    coefs = -np.convolve(np.r_[1, -np.asarray(phi, float)], np.r_[1, -np.asarray(psi, float)])[1:]
    order, sigmas = len(coefs), [1.0]
    x = list(y[:order])
    for t in range(order, len(y)):
        error = y[t] - const - sum(a * y[t - 1 - k] for k, a in enumerate(coefs))
        x.append(const + error / sigmas[-1] + sum(a * x[t - 1 - k] for k, a in enumerate(coefs)))
        z = error / sigmas[-1] / scale
        sigmas.append(
            sigmas[-1] ** persistence * np.exp(impact * ((df + 1) * z * z / (df + z * z) - 1))
        )
    heights = stats.t.logpdf(residuals(phi, psi, const, x), df, scale=scale)
    return heights - np.log(sigmas[:-1]), np.array(sigmas)


def marma_series(phi, psi, theta, kappa, errors, burn=500):
    ahead = signal.lfilter(np.r_[1, kappa], [1], errors[::-1])[::-1]
    return simulate(phi, psi, signal.lfilter(np.r_[1, theta], [1], ahead), burn)


def marma_residuals(phi, psi, theta, kappa, const, y):
    halfway = signal.lfilter([1], np.r_[1, theta], residuals(phi, psi, const, y))
    return signal.lfilter([1], np.r_[1, kappa], halfway[::-1])[::-1]


def multiplicative_series(phi, psi, errors, burn=500):
    def recursion(coefs, pushes):
        values = np.array(pushes)
        for t in range(len(coefs), len(values)):
            values[t] += sum(matrix @ values[t - 1 - k] for k, matrix in enumerate(coefs))
        return values

    return recursion(psi, recursion(phi, errors)[::-1])[::-1][burn:-burn]


def ranks_are_uniform(ranks, name):
    """Of a true value among 99 draws, with a column for each quantity."""
    counts = [np.bincount(column // 10, minlength=10) for column in np.transpose(ranks)]
    pvalues = [stats.chisquare(each).pvalue for each in counts]
    report(f"{name}: p-values of uniform ranks", np.round(pvalues, 3))
    return min(pvalues) > 0.01 / len(pvalues)
