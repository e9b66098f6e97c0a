"""What-if forecasts: the law of the rest of a path, if some of its values come true."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxmar._utils.frames import padded
from jaxmar.fitting.forecasts import JointDensity, Prediction
from jaxmar.forecasting import Forecast
from jaxmar.forecasting.base import DRAWS
from jaxmar.forecasting.samplers.given import Moved, count_within, moved, share_less_likely
from jaxmar.inference.scenario import Scenario

Predictor = Callable[[np.ndarray, int, int, int], Prediction]
"""From values to append to the sample, the steps after them, the draws and the seed."""

LONG_MOVE = 0.5
"""In typical deviations. Paths that are moved further need weights, or their law is off."""
_FEWEST_KEPT = 18_000
_SURPLUS = 10
"""How many times as many paths are simulated, if the first ones are not enough."""
_MOST_VALUES = 3 * 10**7
_PATHS_AT_ONCE = 4000


class WhatIf(NamedTuple):
    law: Scenario
    likelihood: float
    """The share of ordinary paths that are less likely than the given values."""
    reach: float
    """If the law is approximate, how far paths were moved in typical deviations; else 0."""


def what_if(predict: Predictor, given: np.ndarray, draws: int, seed: int, appends: bool) -> WhatIf:
    """`given` is a path with NaN wherever it is free. If it `appends`, its start joins the data."""
    steps = len(given)
    is_whole = ~np.isnan(given).reshape(steps, -1).any(axis=1)
    count = int(is_whole.argmin()) if appends else 0
    start, rest = given[:count], given[count:]
    ordinary = _Paths(partial(predict, given[:0], steps, DRAWS), seed)
    likelihood = share_less_likely(ordinary.first(_FEWEST_KEPT), ordinary.flat(given))
    reach = 0.0
    if np.isnan(rest).all():
        law = predict(start, len(rest), draws, seed).law
    else:
        after = _Paths(partial(predict, start, len(rest), DRAWS), seed) if count else ordinary
        law, reach = _through(after, rest, draws, seed)
    sample = np.concatenate(
        [np.broadcast_to(start, (len(law.sample), *start.shape)), law.sample], 1
    )
    means = np.concatenate([start, law.means])
    exact = (law.first_step, law.in_logs, law.later_steps)
    scenario = Scenario(sample, law.ess, ordinary.law.last, means, *exact, given=given)  # type: ignore[arg-type]
    return WhatIf(scenario, likelihood, reach)


class _Paths:
    """A forecast's, as flat rows and as many as are wanted. They are in logarithms if it is."""

    def __init__(self, predict: Callable[[int], Prediction], seed: int) -> None:
        seeds = np.random.default_rng(seed)
        self._predictions = (predict(int(seeds.integers(2**62))) for _ in itertools.count())
        self.law, self.joint, _ = next(self._predictions)
        self._blocks = [self.law.sample]

    def first(self, count: int) -> np.ndarray:
        while sum(map(len, self._blocks)) < count:
            self._blocks.append(next(self._predictions).law.sample)
        paths = np.concatenate(self._blocks)[:count]
        return self.flat(paths).reshape(count, -1)

    def flat(self, values: np.ndarray) -> np.ndarray:
        return (np.log(values) if self.law.in_logs else values).ravel()

    def restored(self, rows: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return (np.exp(rows) if self.law.in_logs else rows).reshape(-1, *self.law.means.shape)

    def log_density(self, joint: JointDensity, rows: np.ndarray) -> np.ndarray:
        """In blocks of one size, which share a program."""
        blocks = padded(rows, len(rows) + -len(rows) % _PATHS_AT_ONCE)
        blocks = blocks.reshape(-1, _PATHS_AT_ONCE, rows.shape[1])
        with np.errstate(all="ignore"):
            values = np.concatenate([joint(self.restored(block)) for block in blocks])[: len(rows)]
        return values + rows.sum(axis=1) if self.law.in_logs else values


def _through(paths: _Paths, given: np.ndarray, draws: int, seed: int) -> tuple[Forecast, float]:
    """From the first of the attempts whose paths are worth half of `draws`, or else the best."""
    best: Moved | None = None
    for attempt in _attempts(paths, paths.flat(given), draws):
        best = attempt if best is None or attempt.ess > best.ess else best
        if best.ess > draws / 2:
            break
    assert best is not None
    rows, ess = best.resampled(draws, np.random.default_rng(seed))
    sample = np.where(np.isnan(given), paths.restored(rows), given)
    law = paths.law
    means = np.where(np.isnan(given), sample.mean(axis=0) + 0 * law.means, given)
    worth = np.asarray(ess * min(float(law.ess) / len(law.sample), 1))
    conditioned = Forecast(sample, worth, law.last, means, None, law.in_logs)  # type: ignore[arg-type]
    return conditioned, best.reach if paths.joint is None else 0.0


def _attempts(paths: _Paths, given: np.ndarray, draws: int) -> Iterator[Moved]:
    """Nearly all of a few paths suit central values. Others need the nearest of many."""
    kept = max(2 * draws, _FEWEST_KEPT)
    few = kept * 10 // 9
    many = max(min(_SURPLUS * few, _MOST_VALUES // len(given)), few)
    if paths.joint is None:
        candidates = paths.first(many)
        near = count_within(candidates, given, LONG_MOVE)
        count = min(max(near, many // 400), many // 50)
        yield moved(candidates, given, count, None, bends=True)
        return
    log_density = partial(paths.log_density, paths.joint)
    yield moved(paths.first(few), given, kept, log_density, bends=True)
    for count, bends in itertools.product((kept, kept // 10), (True, False)):
        yield moved(paths.first(many), given, count, log_density, bends)
