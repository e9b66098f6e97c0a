"""The longest jobs, beside jaxmar's last release, which is taken from the git history.

No other package does these jobs, so they only guard against getting slower.
"""

import compileall
import io
import json
import statistics
import subprocess
import tarfile
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import jaxmar as jm
from bench.timing import Comparison
from bench.waits import run_script

LAST_RELEASE = "57acde3"
# Each script defines `job(seed)`, whose numbers the two versions must share.
OIL_FORECAST = """
fit = jm.fit_var(jm.datasets.load_oil(), detrend=1, method={method!r})
job = lambda seed: fit.get_forecast(12, seed=seed).conf_int(0.2).to_numpy()[[0, -1]]
"""
CONFIDENCE_SET = """
model = jm.MixedVAR([[0.9, -0.3], [0, 1.2]], jm.Independent([jm.StudentT(6.0)] * 2))
fit = jm.fit_var(np.asarray(model.simulate(jax.random.key(0), 200)), method="gcov")
def job(seed):
    ends = fit.prediction_confidence_set(replications=100, seed=seed).iloc[0].unstack()
    return ends["set_upper"] - ends["set_lower"]
"""
FIVE_SERIES = """
generator = np.random.default_rng(0)
axes = np.eye(5) + 0.3 * generator.normal(size=(5, 5))
first, second = np.array([0.5, -0.4, 0.7, 0.3, -0.6]), np.array([1.5, 0.2, -2.0, -0.5, 2.5])
coefs = [axes @ np.diag(x) @ np.linalg.inv(axes) for x in (first + second, -first * second)]
model = jm.MixedVAR(coefs, jm.MultivariateT(4.0, np.eye(5)))
y = np.asarray(model.simulate(jax.random.key(0), 1000))
job = lambda seed: jm.fit_var(y, 2).llf
"""
STABLE_FIT = """
y = np.asarray(jm.MAR([0.5], [0.7], jm.Stable(1.5, 0.3)).simulate(jax.random.key(0), 500))
job = lambda seed: jm.fit_mar(y, 1, 1, noise="stable").llf
"""
_SCRIPT = """
import json, time, jax, numpy as np, jaxmar as jm
jax.config.update("jax_enable_x64", True)
{setting}
seconds = []
for seed in range({calls}):
    began = time.perf_counter()
    answer = np.ravel(job(seed)).tolist()
    seconds.append(time.perf_counter() - began)
print(json.dumps([seconds, answer]))
"""


def beside_release(setting: str, calls: int, tolerance: float) -> Comparison:
    """The median of the calls after the first. With only one, the whole process is timed."""
    source, script = Path(jm.__file__).parent, _SCRIPT.format(setting=setting, calls=calls)
    archive = subprocess.check_output(["git", "archive", LAST_RELEASE, "jaxmar"], cwd=source.parent)
    with tempfile.TemporaryDirectory() as empty, tempfile.TemporaryDirectory() as released:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(released, filter="data")
        for folder in (source, released):
            compileall.compile_dir(folder, quiet=1)
        (ours, first, own), (baseline, _, other) = (_run(script, f) for f in (empty, released))
    gap = np.abs(own / other - 1).max()
    text = f"the answers differ by {gap:.0e}, relatively"
    return Comparison(ours, baseline, max(first - ours, 0), bool(gap < tolerance), text)


def _run(script: str, folder: str) -> tuple[float, float, np.ndarray]:
    whole, output = run_script(script, folder)
    (first, *later), answer = json.loads(output)
    return statistics.median(later or [whole]), first, np.array(answer)


JOBS = {
    "oil-forecast": partial(beside_release, OIL_FORECAST.format(method="aml"), 6, 0.05),
    "oil-forecast-gcov": partial(beside_release, OIL_FORECAST.format(method="gcov"), 4, 0.05),
    "confidence-set": partial(beside_release, CONFIDENCE_SET, 2, 0.1),
    "five-series": partial(beside_release, FIVE_SERIES, 1, 1e-6),
    "stable-fit": partial(beside_release, STABLE_FIT, 6, 1e-6),
}
