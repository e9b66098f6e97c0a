"""What a user waits for in a fresh process, compilation included, in units of a bare import."""

import compileall
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import numpy as np

import jaxmar as jm
from bench.fits import ONE_ONE
from bench.timing import Comparison, timed

_IMPORT = "import jax, pandas"
BRENT = "import jax, numpy as np, jaxmar as jm; y = jm.datasets.load_oil(); key = jax.random.key(0)"
COMMAND = """
import sys
from jaxmar.cli import main
sys.argv[1:] = ["{}", "--example", "oil"]
sys.exit(main())
"""
OIL = "import jaxmar as jm; oil = jm.datasets.load_oil(){rows}; y = oil['Brent']\n"
FIT = OIL + "fit = jm.fit_mar(y, detrend=1); print(fit.summary())\n"
SCRIPTS = {
    "fit": FIT,
    "forecasts": FIT + "for steps in (12, 6, 9): print(fit.get_forecast(steps).summary())",
    "forecast-command": COMMAND.format("forecast"),
    "analyze-command": COMMAND.format("analyze"),
    "var": OIL + "fit = jm.fit_var(oil, detrend=1); print(fit.summary(), fit.get_forecast(12))",
    "analysis": OIL
    + "fit = jm.select_mar(y, detrend=1).best\n"
    + "print(fit.get_forecast(12), fit.bootstrap().summary(), fit.backtest())",
}


def run_script(code: str, folder: str, cache: int = 0) -> tuple[float, str]:
    """The seconds and the output of a fresh process. A jaxmar in the folder is the one imported."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAXMAR_")}
    environment |= {"MPLCONFIGDIR": _matplotlib_folder(), "JAXMAR_CACHE_DIR": f"{folder}/{cache}"}
    command = [sys.executable, "-W", "ignore", "-c", code]
    return timed(lambda: subprocess.check_output(command, cwd=folder, env=environment, text=True))


def fresh(code: str, earlier: str | None = None, rounds: int = 5) -> Comparison:
    """Each round starts from an empty cache, or from the one that the `earlier` script left."""
    # As in an installed package, the source has been compiled to bytecode.
    compileall.compile_dir(Path(jm.__file__).parent, quiet=1)
    with tempfile.TemporaryDirectory() as folder:
        first = run_script(earlier, folder)[0] if earlier else 0.0
        times = [
            [run_script(each, folder, 0 if earlier else k)[0] for each in (_IMPORT, code)]
            for k in range(rounds)
        ]
    unit, ours = (statistics.median(side) for side in zip(*times, strict=True))
    # The machine's speed drifts, so each run is measured against the import just before it.
    units = statistics.median(own / other for other, own in times)
    return Comparison(ours, unit, max(first - ours, 0), True, f"{units:.1f} units")


def first_and_later(name: str) -> dict[str, Callable[[], Comparison]]:
    """With an empty cache, a second time, and after the same script on a shorter series."""
    whole, shorter = (SCRIPTS[name].format(rows=rows) for rows in ("", "[5:-20]"))
    jobs = {
        f"wait-{name}": partial(fresh, whole),
        f"wait-{name}-again": partial(fresh, whole, whole),
    }
    if shorter != whole:
        jobs[f"wait-{name}-similar"] = partial(fresh, whole, shorter)
    return jobs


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
    **{job: run for name in SCRIPTS for job, run in first_and_later(name).items()},
    "posterior": partial(
        fresh, BRENT + "; jm.bayes.fit_mar(y['Brent'], detrend=1, key=key)", rounds=1
    ),
    "growth": growth,
}
