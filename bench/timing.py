"""How a job and its baseline are timed."""

import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax


class Comparison(NamedTuple):
    ours: float
    baseline: float
    compiling: float
    agrees: bool
    check: str


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - began, result


def compare(
    ours: Callable[[], Any],
    baseline: Callable[[], Any],
    check: Callable[[Any, Any], tuple[Any, str]],
    items: tuple[int, int] = (1, 1),
    rounds: int = 7,
) -> Comparison:
    """Medians for each item, over rounds that alternate so that a noisy machine slows both."""
    first, answer = timed(ours)
    times = [(timed(ours)[0], *timed(baseline)) for _ in range(rounds)]
    own, other = (statistics.median(row[side] for row in times) for side in (0, 1))
    agrees, text = check(answer, times[-1][2])
    return Comparison(own / items[0], other / items[1], first - own, bool(agrees), text)
