"""`python -m bench.gpu_plan [job ...]`, where JAX's CUDA plugin is installed."""

import math
import sys
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple
from unittest import mock

import jax
import numpy as np

import jaxmar as jm
from bench import fits, prices, var_fits
from bench.gpu_plan import h100
from bench.gpu_plan.loops import Tally, numbered
from jaxmar.batch.executor import Executor, Leaves, bytes_of

_JAX_MEMORY_SHARE = 0.75


class Plan(NamedTuple):
    program: Any
    """As a jaxpr."""
    compiled: Any


class Planner(Executor):
    """Sizes its chunks for the H100 and runs them on the CPU, counting as it goes."""

    made: ClassVar[list["Planner"]] = []

    def __init__(self, *arguments: Any) -> None:
        self.plans: dict[int, Plan] = {}
        self.tally = Tally()
        self.calls = 0
        self.lanes = 0
        super().__init__(*arguments)
        self.made.append(self)

    @property
    def memory(self) -> int:
        return int(_JAX_MEMORY_SHARE * h100.MEMORY)

    def plan(self, chunk_size: int) -> Plan:
        if chunk_size not in self.plans:
            program = jax.make_jaxpr(self._block_function)(*self._outline(chunk_size))
            compiled = h100.compile_for_it(numbered(program), *program.in_avals)
            self.plans[chunk_size] = Plan(program, compiled)
        return self.plans[chunk_size]

    def _bytes_needed(self, chunk_size: int) -> int:
        return bytes_of(self.plan(chunk_size).compiled)

    def _executable(self, chunk_size: int) -> Callable[..., Leaves]:
        counted = jax.jit(numbered(self.plan(chunk_size).program, self.tally))

        def run(shared: Leaves, chunks: np.int32, inputs: Leaves) -> Leaves:
            self.calls += 1
            self.lanes += int(chunks) * chunk_size
            return counted(*shared, chunks, *inputs)

        return run


def batch(model: Any, nobs: int, count: int, fit: Callable[[Any], Any]) -> Callable[[], Any]:
    series = fits.simulated(model, count, nobs)
    return lambda: jm.map_series(lambda y: fits.answer(fit(y)), series)


def study() -> Callable[[], Any]:
    def fit(y: jax.Array) -> Any:
        return fits.answer(jm.estimate_mar(y, 1, 1))

    return lambda: jm.monte_carlo(fits.ONE_ONE, fit, 200, 1_000_000, key=jax.random.key(0))


def bootstrap() -> Callable[[], Any]:
    fit = jm.fit_mar(fits.simulated(fits.ONE_ONE, 1, 200)[0], 1, 1)
    return lambda: fit.bootstrap(1000)


def forecasts() -> Callable[[], Any]:
    def odds(y: jax.Array) -> jax.Array:
        model = jm.estimate_mar(y, 1, 1).model
        return jm.forecast(model, y, 12, key=jax.random.key(0)).crash_probability(0.25)

    series = fits.simulated(fits.ONE_ONE, 40, 200)
    return lambda: jm.map_series(odds, series)


JOBS: dict[str, tuple[int, Callable[[], Callable[[], Any]]]] = {
    "mar": (65_536, lambda: batch(fits.ONE_ONE, 200, 65_536, lambda y: jm.estimate_mar(y, 1, 1))),
    "changing-scale": (
        4096,
        lambda: batch(
            prices.RETURNS, 500, 4096, lambda y: jm.estimate_mar(y, 1, 0, volatility="gas")
        ),
    ),
    "var": (4096, lambda: batch(var_fits.TABLE_4, 500, 4096, lambda y: jm.estimate_var(y, 1))),
    "gcov": (
        4096,
        lambda: batch(
            var_fits.FIRST_DESIGN, 200, 4096, lambda y: jm.estimate_var(y, 1, method="gcov")
        ),
    ),
    "study": (1_000_000, study),
    "bootstrap": (1000, bootstrap),
    "forecasts": (40, forecasts),
}


def row(name: str) -> list[str]:
    count, prepare = JOBS[name]
    job = prepare()
    Planner.made.clear()
    jax.clear_caches()
    with (
        mock.patch("jax.default_backend", return_value="gpu"),
        mock.patch("jaxmar.batch.task.Executor", Planner),
    ):
        job()
    jax.effects_barrier()
    jax.clear_caches()
    kernels = launches = memory = stepped = 0
    working = 0.0
    for each in Planner.made:
        compiled = each.plan(each.chunk_size).compiled
        own = h100.Kernels(compiled.as_text())
        kernels += own.count()
        launches += own.launches(each.calls, each.tally.trips)
        memory = max(memory, bytes_of(compiled))
        stepped += each.tally.stepped_lanes
        # The lanes that only fill the last chunk do no useful work.
        working += each.tally.working_lanes * len(each.items[0]) / each.lanes
    chunk = max(each.chunk_size for each in Planner.made)
    counts = [f"{each:,}" for each in (count, chunk, kernels, launches)]
    share = working / stepped if stepped else math.nan
    return [name, *counts, f"{launches / count:.3g}", f"{share:.0%}", f"{memory / 2**30:.2f} GB"]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if unknown := set(sys.argv[1:]) - JOBS.keys():
        sys.exit(f"There is no job {sorted(unknown)}. Choose from {list(JOBS)}.")
    print(f"Counts for an H100, with JAX {jax.__version__}. None of them is a timing.\n")
    print("| Job | Series | Chunk | Kernels | Launches | For each | Working lanes | Memory |")
    print("| --- " * 8 + "|")
    for name in sys.argv[1:] or JOBS:
        print("|", " | ".join(row(name)), "|", flush=True)
