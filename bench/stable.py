"""The stable law, beside SciPy and NumPy."""

import jax
import numpy as np
from scipy import signal, stats

import jaxmar as jm
from bench.timing import Comparison, compare

ALPHA, BETA = 1.5, 0.5


def density() -> Comparison:
    """Each call tabulates the law afresh."""
    x = stats.levy_stable.rvs(ALPHA, BETA, size=100_000, random_state=0)

    def check(ours: jax.Array, other: np.ndarray) -> tuple[bool, str]:
        gap = np.median(np.abs(np.asarray(ours)[: len(other)] - other))
        return gap < 1e-6, f"median gap {gap:.0e}"

    return compare(
        lambda: jm.Stable(ALPHA, BETA).log_prob(x),
        lambda: stats.levy_stable.logpdf(x[:500], ALPHA, BETA),
        check,
        items=(len(x), 500),
    )


def paths() -> Comparison:
    """The baseline has the burn-in that jaxmar takes: until the weights are below 1e-6."""
    model, generator, count, nobs = (
        jm.MAR([0.9], [0.7], jm.Stable(ALPHA, BETA)),
        np.random.default_rng(0),
        4000,
        2000,
    )
    before, after, lean = 132, 39, np.arctan(BETA * np.tan(np.pi * ALPHA / 2))

    def by_numpy() -> np.ndarray:
        shape = (count // 10, before + nobs + after)
        angle, waiting = (
            generator.uniform(-np.pi / 2, np.pi / 2, shape),
            generator.standard_exponential(shape),
        )
        turned = ALPHA * angle + lean
        errors = np.sin(turned) / (np.cos(angle) * np.cos(lean)) ** (1 / ALPHA)
        errors *= (np.cos(angle - turned) / waiting) ** (1 / ALPHA - 1)
        u = signal.lfilter([1], [1, -0.7], errors[:, ::-1])[:, ::-1]
        return signal.lfilter([1], [1, -0.9], u)[:, before:-after]

    def check(ours: np.ndarray, other: np.ndarray) -> tuple[bool, str]:
        pvalue = stats.ks_2samp(ours[:, ::200].ravel(), other[:, ::200].ravel()).pvalue
        return pvalue > 0.001, f"the same law, p = {pvalue:.2f}"

    key = jax.random.key(0)
    return compare(
        lambda: jm.monte_carlo(model, lambda y: y, nobs, count, key=key).values,
        by_numpy,
        check,
        items=(count, count // 10),
    )


JOBS = {"stable-density": density, "stable-paths": paths}
