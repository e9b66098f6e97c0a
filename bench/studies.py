"""How studies scale, and how soon they stop."""

import os
import signal
import statistics
import subprocess
import sys
import time

import jax
import numpy as np

import jaxmar as jm
from bench.fits import ONE_ONE
from bench.timing import Comparison, timed


def study(replications: int) -> jm.Estimate:
    key = jax.random.key(0)
    return jm.monte_carlo(
        ONE_ONE, lambda y: jm.estimate_mar(y, 1, 1), 200, replications, key=key
    ).values


def serve() -> None:
    """Runs a study of each size that it reads, and prints the seconds and the mean of psi."""
    # A process that was started in the background would ignore Ctrl-C.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for line in sys.stdin:
        seconds, fits = timed(lambda line=line: study(int(line)))
        print(seconds, np.nanmean(fits.model.psi), flush=True)


def server(cores: set[int]) -> subprocess.Popen[str]:
    code = f"import os; os.sched_setaffinity(0, {cores}); from bench.studies import serve; serve()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    return subprocess.Popen([sys.executable, "-c", code], text=True, bufsize=1, **pipes)


def ask(process: subprocess.Popen[str], replications: int) -> list[float]:
    print(replications, file=process.stdin)
    return list(map(float, process.stdout.readline().split()))


def all_cores_against_one() -> Comparison:
    cores = os.sched_getaffinity(0)
    with server(cores) as many, server({min(cores)}) as one:
        compiling = [ask(process, 1)[0] for process in (many, one)][:1]
        rounds = [(ask(many, 50_000), ask(one, 50_000)) for _ in range(9)]
    ours, single = (statistics.median(row[side][0] for row in rounds) / 50_000 for side in (0, 1))
    same = np.isclose(rounds[0][0][1], rounds[0][1][1], rtol=1e-12)
    return Comparison(ours, single, *compiling, bool(same), f"{len(cores)} cores, the same mean")


def a_million_against_a_tenth() -> Comparison:
    """The ratio is of the times for each replication, so 1 is linear."""
    compiling = timed(lambda: study(1))[0]
    before, small = timed(lambda: study(100_000))
    seconds, large = timed(lambda: study(1_000_000))
    tenth = (before + timed(lambda: study(100_000))[0]) / 2
    same = np.array_equal(large.model.psi[:100_000], small.model.psi)
    text = f"{seconds / tenth:.1f} times as long; {np.sum(~large.converged)} failed"
    return Comparison(seconds / 1e6, tenth / 1e5, compiling, same, text)


def ctrl_c() -> Comparison:
    """The slowest exit of three, beside the two seconds that a user will wait."""
    waits = []
    for delay in (0.5, 1.3, 2.1):
        with server(os.sched_getaffinity(0)) as process:
            compiling = ask(process, 1)[0]
            print(1_000_000, file=process.stdin)
            time.sleep(delay)
            process.send_signal(signal.SIGINT)
            waits.append(timed(process.wait)[0])
    return Comparison(max(waits), 2.0, compiling, process.returncode != 0, "the process ended")


def designs_against_one() -> Comparison:
    """Two hundred designs of 500 replications beside one of 100,000, each in a new process."""

    def seconds(levels: tuple[int, int]) -> float:
        code = f"from bench.studies import time_a_grid; time_a_grid(*{levels})"
        return float(subprocess.check_output([sys.executable, "-c", code], text=True))

    rounds = [(seconds((20, 10)), seconds((1, 1))) for _ in range(5)]
    ours, single = map(statistics.median, zip(*rounds, strict=True))
    return Comparison(ours, single, 0.0, True, f"{ours / single:.2f} times as long, with compiling")


def time_a_grid(leads: int, tails: int) -> None:
    """Its designs lie close to the single one, so that their fits are equally hard."""

    def run() -> None:
        designs = jm.grid(
            lambda psi, df: jm.MAR([0.3], [psi], jm.StudentT(df)),
            psi=0.8 + 0.002 * (np.arange(leads) - leads // 2),
            df=3 + 0.02 * (np.arange(tails) - tails // 2),
        )
        count = 100_000 // len(designs)
        jm.monte_carlo(designs, lambda y: jm.estimate_mar(y, 1, 1), 200, count, key=key).summary()

    key = jax.random.key(0)
    print(timed(run)[0])


JOBS = {"million": a_million_against_a_tenth, "designs": designs_against_one}
if hasattr(os, "sched_getaffinity"):
    JOBS |= {"cores": all_cores_against_one, "ctrl-c": ctrl_c}
