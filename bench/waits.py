"""What a user waits for in a fresh process, compilation included, in units of a bare import."""

import os
import statistics
import subprocess
import sys
import tempfile
from functools import partial

import jax
import numpy as np

import jaxmar as jm
from bench.fits import ONE_ONE
from bench.timing import Comparison, timed

BRENT = "import jax, numpy as np, jaxmar as jm; y = jm.datasets.load_oil(); key = jax.random.key(0)"
EXAMPLE = "from jaxmar.cli import main; raise SystemExit(main(['analyze', '--example', 'oil'{}]))"
FIVE_SERIES = """
import numpy as np, jaxmar as jm
generator = np.random.default_rng(0)
axes = np.eye(5) + 0.3 * generator.normal(size=(5, 5))
first, second = np.array([0.5, -0.4, 0.7, 0.3, -0.6]), np.array([1.5, 0.2, -2.0, -0.5, 2.5])
coefs = [axes @ np.diag(x) @ np.linalg.inv(axes) for x in (first + second, -first * second)]
import jax
model = jm.MixedVAR(coefs, jm.MultivariateT(4.0, np.eye(5)))
y = np.asarray(model.simulate(jax.random.key(0), 1000))
assert jm.fit_var(y, 2).llf > model.log_likelihood(y)
"""
CONFIDENCE_SET = """
import jax, numpy as np, jaxmar as jm
model = jm.MixedVAR([[0.9, -0.3], [0, 1.2]], jm.Independent([jm.StudentT(6.0)] * 2))
fit = jm.fit_var(np.asarray(model.simulate(jax.random.key(0), 200)), method="gcov")
import time
for seed in range(2):
    began = time.perf_counter()
    fit.prediction_confidence_set(replications=100, stationary="{}", seed=seed)
print(time.perf_counter() - began)
"""


def fresh(
    code: str, warm: bool = False, rounds: int = 3, prints_seconds: bool = False
) -> Comparison:
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"XDG_CACHE_HOME": folder, "MPLCONFIGDIR": _matplotlib_folder()}

        def run(code: str) -> tuple[float, str]:
            command = [sys.executable, "-W", "ignore", "-c", code]
            return timed(
                lambda: subprocess.check_output(command, cwd=folder, env=environment, text=True)
            )

        first = run(code)[0] if warm else 0.0
        times = [(run("import jax, pandas")[0], *run(code)) for _ in range(rounds)]
    unit = statistics.median(row[0] for row in times)
    ours = statistics.median(float(row[2]) if prints_seconds else row[1] for row in times)
    first = times[0][1] - ours if prints_seconds else first
    return Comparison(ours, unit, max(first - ours, 0), True, f"{ours / unit:.1f} units")


def _matplotlib_folder() -> str:
    import matplotlib

    return matplotlib.get_cachedir()


def growth() -> Comparison:
    """The ratio is of the times for each observation, at 1,000,000 and at 10,000."""
    seconds, memory, compiling = [], [], 0.0
    for nobs in (10_000, 100_000, 1_000_000):
        y = ONE_ONE.simulate(jax.random.key(0), nobs)
        compiling, fit = timed(
            lambda y=y: jax.jit(lambda y: jm.estimate_mar(y, 1, 1)).lower(y).compile()
        )
        seconds.append(statistics.median(timed(partial(fit, y))[0] for _ in range(5)) / nobs)
        memory.append(fit.memory_analysis().temp_size_in_bytes / nobs)
    text = f"each observation: {np.round(1e9 * np.array(seconds))} ns, {np.round(memory)} bytes"
    return Comparison(seconds[-1], seconds[0], compiling, bool(fit(y).converged), text)


JOBS = {
    "first-fit": partial(fresh, BRENT + "; print(jm.fit_mar(y['Brent'], detrend=1).summary())"),
    "example": partial(fresh, EXAMPLE.format(", '--no-cache'")),
    "example-cached": partial(fresh, EXAMPLE.format(""), warm=True),
    "five-series": partial(fresh, FIVE_SERIES, rounds=1),
    **{
        f"confidence-set-{name}": partial(
            fresh, CONFIDENCE_SET.format(name), rounds=1, prints_seconds=True
        )
        for name in ("auto", "kernel")
    },
    "posterior": partial(
        fresh, BRENT + "; jm.bayes.fit_mar(y['Brent'], detrend=1, key=key)", rounds=1
    ),
    "growth": growth,
}
