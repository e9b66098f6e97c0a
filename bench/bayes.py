"""The time for 1,000 effective draws, beside the same model written plainly in numpyro.

Compiling is left out on both sides. The size is that of the worst parameter.
"""

import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import NUTS, init_to_median

import jaxmar as jm
from bench.timing import Comparison

KEY = jax.random.key(0)
PRIORS = {"scale": dist.LogNormal(0.0, 1.0), "const": dist.Normal(0.0, 1.0)}
Draws = dict[str, np.ndarray]
"""The first two axes are the chain and the draw."""


def by_nuts(model: Callable[[], None], chains: int, draws: int) -> Callable[[], Draws]:
    """All in one compiled program, since `MCMC.run` would compile again at each call."""
    kernel = NUTS(model, init_strategy=init_to_median)

    @jax.jit
    def chain(state: Any) -> Draws:
        def step(state: Any, _: None) -> tuple[Any, Any]:
            state = kernel.sample(state, (), {})
            return state, state.z

        points = jax.lax.scan(step, state, length=300 + draws)[1]
        return jax.vmap(kernel.postprocess_fn((), {}))(jax.tree.map(lambda x: x[300:], points))

    starts = [kernel.init(key, 300, None, (), {}) for key in jax.random.split(KEY, chains)]
    return lambda: jax.tree.map(lambda *rows: np.stack(rows), *map(chain, starts))


def race(ours: Callable[[], Draws], baseline: Callable[[], Draws]) -> Comparison:
    def timed(run: Callable[[], Draws]) -> tuple[float, Draws]:
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=jm.FitWarning):
            draws = run()
        return time.perf_counter() - start, draws

    def per_thousand(seconds: float, draws: Draws) -> float:
        names = ("psi", "df", "scale", "const")
        return 1000 * seconds / min(effective_sample_size(draws[name]).min() for name in names)

    first = timed(ours)[0]
    timed(baseline)
    (own_time, own), (other_time, other) = timed(ours), timed(baseline)
    means = [each["psi"].mean(axis=(0, 1)).ravel() for each in (own, other)]
    gap = np.max(np.abs(means[0] - means[1]) / other["psi"].std(axis=(0, 1)).ravel())
    times = per_thousand(own_time, own), per_thousand(other_time, other)
    return Comparison(
        *times, first - own_time, bool(gap < 0.3), f"means within {gap:.2f} deviations"
    )


def by_chain(samples: Draws) -> Draws:
    return {name: x.reshape(4, -1, *x.shape[1:]) for name, x in samples.items() if x.size}


def one_series() -> Comparison:
    y = np.asarray(jm.MAR([], [0.8], jm.StudentT(3.0)).simulate(KEY, 300))

    def plain() -> None:
        psi = numpyro.sample("psi", dist.Uniform(-1.0, 1.0))
        df = numpyro.sample("df", dist.LogNormal(np.log(4), 1.0))
        scale, const = (numpyro.sample(name, prior) for name, prior in PRIORS.items())
        numpyro.sample("errors", dist.StudentT(df, const, scale), obs=y[:-1] - psi * y[1:])

    def ours() -> Draws:
        return by_chain(jm.bayes.fit_mar(y, 0, 1, key=KEY, priors=PRIORS).samples)

    return race(ours, by_nuts(plain, 4, 1000))


def panel() -> Comparison:
    """Fifty series of 100 observations, beside a loop over them."""
    psi = np.linspace(0.6, 0.9, 50)[:, None]
    rows = np.asarray(jm.MAR([], psi, jm.StudentT(3.0)).simulate(KEY, 100))

    def loop() -> None:
        centre = numpyro.sample("centre", dist.Normal(np.array([0, np.log(4)]), np.array([1.5, 1])))
        spread = numpyro.sample("spread", dist.HalfNormal(np.full(2, 0.5)))
        free = centre + spread * numpyro.sample("offsets", dist.Normal(np.zeros((len(rows), 2))))
        psi = numpyro.deterministic("psi", jnp.tanh(free[:, 0]))
        df = numpyro.deterministic("df", jnp.exp(free[:, 1]))
        scale, const = (numpyro.sample(k, prior.expand([len(rows)])) for k, prior in PRIORS.items())
        for k, y in enumerate(rows):
            law = dist.StudentT(df[k], const[k], scale[k])
            numpyro.sample(f"errors{k}", law, obs=y[:-1] - psi[k] * y[1:])

    def ours() -> Draws:
        posterior = jm.bayes.fit_panel(pd.DataFrame(rows.T), 0, 1, key=KEY, priors=PRIORS)
        return by_chain(posterior.samples)

    return race(ours, by_nuts(loop, 2, 1000))


JOBS = {"bayes": one_series, "bayes-panel": panel}
