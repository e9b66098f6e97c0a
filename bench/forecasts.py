"""Crash odds and predictive densities, beside NumPy."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmar as jm
from bench.timing import Comparison, compare


def crash_probability() -> Comparison:
    """Every call has new parameter values. The baseline reweights simulated future errors."""
    last, generator, values = 5.0, np.random.default_rng(0), np.linspace(2.0, 2.001, 10)

    @jax.jit
    def exact(psi: float, df: float) -> jax.Array:
        model = jm.MAR([], [psi], jm.StudentT(df))
        return jm.forecast(model, [last], 1, key=jax.random.key(0)).crash_probability(0.25)[0]

    def simulated(psi: float, df: float) -> float:
        following = generator.standard_t(df, (100_000, 100)) @ psi ** np.arange(100)
        weights = (1 + (last - psi * following) ** 2 / df) ** (-(df + 1) / 2)
        return weights[following <= 0.75 * last].sum() / weights.sum()

    return compare(
        lambda: [float(exact(0.8, df)) for df in values.tolist()],
        lambda: simulated(0.8, 2.0),
        lambda ours, other: (abs(ours[0] - other) < 0.01, f"{ours[0]:.4f} against {other:.4f}"),
        items=(len(values), 1),
    )


def look_ahead_density() -> Comparison:
    psi, df, model = 0.8, 2.5, jm.MAR([], [0.8], jm.StudentT(2.5))
    u = np.asarray(model.simulate(jax.random.key(0), 1000))
    grid = u[-1] + np.linspace(-100, 100, 10_000)

    @jax.jit
    def density(model: jm.MAR, u: jax.Array, grid: jax.Array) -> jax.Array:
        return jnp.exp(jm.predictive_log_density(model, u, grid[:, None], stationary="look_ahead"))

    def broadcast() -> np.ndarray:
        def kernel(error: np.ndarray) -> np.ndarray:
            return (1 + error**2 / df) ** (-(df + 1) / 2)

        values = kernel(u[-1] - psi * grid) * kernel(grid[:, None] - psi * u).mean(axis=1)
        return values / np.trapezoid(values, grid)

    def check(ours: jax.Array, other: np.ndarray) -> tuple[bool, str]:
        gap = np.abs(np.asarray(ours) / other - 1).max()
        return gap < 1e-5, f"largest relative gap {gap:.0e}"

    def ten_times() -> jax.Array:
        return [density(model, u, grid).block_until_ready() for _ in range(10)][-1]

    return compare(ten_times, broadcast, check, items=(10, 1))


def crash_gradient() -> Comparison:
    """In all of a model's parameters, beside the odds themselves."""
    model = jm.MAR([0.3], [0.85], jm.StudentT(3.0))
    y = jnp.array([5.0, 8.0, 12.0, 15.0])

    def odds(model: jm.MAR, key: jax.Array) -> jax.Array:
        return jm.forecast(model, y, 3, key=key).crash_probability(0.25)[-1]

    def ten_times(function: Callable[..., Any]) -> Callable[[], list[Any]]:
        compiled = jax.jit(function)
        keys = list(jax.random.split(jax.random.key(0), 10))
        return lambda: jax.block_until_ready([compiled(model, key) for key in keys])

    def check(ours: list[jm.MAR], _: object) -> tuple[bool, str]:
        def at(psi: float) -> float:
            return float(np.mean([value(jm.MAR([0.3], [psi], model.noise), key) for key in keys]))

        value = jax.jit(odds)
        keys = jax.random.split(jax.random.key(1), 100)
        slope = np.mean([each.psi[0] for each in ours])
        difference = (at(0.86) - at(0.84)) / 0.02
        return abs(slope / difference - 1) < 0.05, f"{slope:.2f} against {difference:.2f}"

    return compare(ten_times(jax.grad(odds)), ten_times(odds), check, items=(10, 10))


JOBS = {
    "crash-probability": crash_probability,
    "crash-gradient": crash_gradient,
    "look-ahead": look_ahead_density,
}
