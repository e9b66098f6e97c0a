"""`python -m bench [job ...]` times each job beside its baseline, each in a process of its own."""

import json
import os
import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable

import jax

from bench import (
    bayes,
    dating,
    files,
    fits,
    forecasts,
    marma,
    prices,
    release,
    risk,
    stable,
    studies,
    var_fits,
    waits,
)
from bench.timing import Comparison

JOBS: dict[str, Callable[[], Comparison]] = (
    fits.JOBS
    | marma.JOBS
    | var_fits.JOBS
    | stable.JOBS
    | forecasts.JOBS
    | prices.JOBS
    | risk.JOBS
    | dating.JOBS
    | release.JOBS
    | studies.JOBS
    | waits.JOBS
    | files.JOBS
    | bayes.JOBS
)


def run_here(name: str) -> None:
    jax.config.update("jax_enable_x64", True)
    comparison = JOBS[name]()
    unit = 2**20 if sys.platform == "darwin" else 2**10
    peak = max(
        resource.getrusage(who).ru_maxrss
        for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    )
    print(json.dumps([*comparison, peak / unit]))


def report(names: list[str]) -> int:
    if unknown := [name for name in names if name not in JOBS]:
        sys.exit(f"There is no job {unknown}. Choose from {list(JOBS)}.")
    print(f"On {jax.devices()[0].device_kind}, with JAX {jax.__version__}.\n")
    print(
        "| Job | jaxmar | Baseline | Ratio | Compile | Peak | Check |", "| --- " * 7 + "|", sep="\n"
    )
    failures = 0
    for name in names:
        command = [sys.executable, "-m", "bench", "--here", name]
        with tempfile.TemporaryDirectory() as cache:
            # The baselines' matrices are too small for threads, and a used cache hides compiling.
            environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "JAXMAR_CACHE_DIR": cache}
            output = subprocess.check_output(command, env=environment, text=True)
        *fields, peak = json.loads(output.splitlines()[-1])
        result = Comparison(*fields)
        failures += not result.agrees
        cells = [name, duration(result.ours), duration(result.baseline)]
        cells += [
            f"{float(f'{result.baseline / result.ours:.3g}'):g}",
            f"{result.compiling:.1f} s",
            f"{peak:.0f} MB",
        ]
        print(
            "|",
            " | ".join([*cells, result.check + " FAILED" * (not result.agrees)]),
            "|",
            flush=True,
        )
    return int(failures > 0)


def duration(seconds: float) -> str:
    unit, size = next((u, s) for u, s in (("s", 1), ("ms", 1e-3), ("µs", 0)) if seconds >= s)
    return f"{seconds / (size or 1e-6):.3g} {unit}"


if __name__ == "__main__":
    if sys.argv[1:2] == ["--here"]:
        run_here(sys.argv[2])
    else:
        sys.exit(report(sys.argv[1:] or list(JOBS)))
