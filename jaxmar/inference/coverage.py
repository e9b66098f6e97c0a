"""Whether a value at risk is exceeded as often as it should be, and at independent dates.

The statistics are the likelihood ratios of Kupiec (1995) and Christoffersen (1998). Violations are
too few for their chi-square laws, and forecasts of several steps overlap. So p-values come from
simulations of right forecasts (Dufour 2006), which at one step are exact.
"""

from typing import NamedTuple

import numpy as np
import scipy

_SIMULATIONS = 1999
_ALIKE = 399
_SHOCK_DFS = (2.5, 3, 4, 6, 30)
"""Under heavy tails one shock makes a run of violations, more often than a normal law allows."""
_VALUES_FOR_A_TAIL = 10_000
_DECAYS = np.linspace(0, 1, 51)
_FEWEST_SPELLS = 5
"""Of origins that share no date. Fewer understate the correlation, so the most is assumed."""


class CoverageTest(NamedTuple):
    origins: int
    expected: float
    violations: int
    kupiec: float
    kupiec_pvalue: float
    independence: float
    independence_pvalue: float
    christoffersen: float
    christoffersen_pvalue: float


def coverage_tests(
    pits: np.ndarray, dates: np.ndarray, step: int, probabilities: np.ndarray, seed: int
) -> list[CoverageTest]:
    """A violation is a `pit`, the predictive cdf at an outcome, below one of the `probabilities`.

    `dates` are the positions of the origins, in ascending order.
    """
    dates = dates - dates[0]
    rows = np.vstack([pits, _null(pits, dates, step, seed)])
    # Each origin is paired with the first later one that shares no date with it.
    later = np.searchsorted(dates, dates + step)
    earlier = np.flatnonzero(later < len(dates))
    ordered = np.sort(rows, axis=1)
    tests = []
    for probability in probabilities:
        hits = rows < probability
        counts = hits.sum(axis=1)
        kupiec = _ratio(counts, len(dates), probability)
        both = kupiec + _dependence(hits[:, earlier], hits[:, later[earlier]])
        margins = _margins(ordered, counts, probability)
        columns = [(float(each[0]), _pvalue(each, margins)) for each in (kupiec, both)]
        independence = np.nan, np.nan
        if 1 < (count := counts[0]) < len(dates):
            # With as many violations in each row, a wrong number cannot pass for dependence.
            # Overlap makes runs, whose pattern goes with that number, so the nearest rows serve.
            alike = 1 + np.argsort(np.abs(counts[1:] - count), kind="stable")
            alike = alike[: _ALIKE if step > 1 else None]
            hits = np.vstack([hits[0], rows[alike] <= ordered[alike, count - 1, None]])
            ratios = _dependence(hits[:, earlier], hits[:, later[earlier]])
            independence = float(ratios[0]), _pvalue(ratios, _closeness(hits, dates, step))
        sizes = len(dates), len(dates) * probability, int(counts[0])
        tests.append(CoverageTest(*sizes, *columns[0], *independence, *columns[1]))
    return tests


def _decay(pits: np.ndarray, dates: np.ndarray, step: int) -> float:
    """That of a shock's effect, with which neighbouring origins are as correlated as these are."""
    gaps = np.diff(dates)
    if not (gaps < step).any():
        return 0.0
    if np.minimum(gaps, step).sum() < _FEWEST_SPELLS * step or not np.ptp(pits):
        return 1.0
    gap = np.bincount(gaps[gaps < step]).argmax()
    ranks = scipy.stats.rankdata(pits) - (len(pits) + 1) / 2
    spearman = np.mean((ranks[1:] * ranks[:-1])[gaps == gap]) / np.mean(ranks**2)
    weights = _DECAYS[:, None] ** np.arange(step)
    correlations = np.vecdot(weights[:, gap:], weights[:, :-gap]) / np.vecdot(weights, weights)
    return float(_DECAYS[np.abs(correlations - 2 * np.sin(np.pi * spearman / 6)).argmin()])


def _null(pits: np.ndarray, dates: np.ndarray, step: int, seed: int) -> np.ndarray:
    """Rows of the pits of right forecasts, whose errors are moving sums of `step` shocks."""
    decay = _decay(pits, dates, step)
    # A longer gap between origins leaves them no more independent.
    dates = np.append(0, np.minimum(np.diff(dates), step).cumsum())

    def simulated(df: float, rows: int) -> np.ndarray:
        shocks = np.random.default_rng(seed).standard_t(df, (rows, int(dates[-1]) + step))
        return scipy.signal.lfilter(decay ** np.arange(step), 1, shocks)[:, dates + step - 1]

    # Without a lasting shock the pits are independent, whatever the tails.
    df: float = _SHOCK_DFS[-1]
    if decay:
        rows = -(-_VALUES_FOR_A_TAIL // len(dates))
        evenness = np.array([_evenness(simulated(each, rows)) for each in _SHOCK_DFS])
        df = _SHOCK_DFS[np.abs(evenness - _evenness(pits[None])).argmin()]
    errors = simulated(df, _SIMULATIONS)
    ordered = np.sort(errors, axis=None)
    ranks = np.unique(np.linspace(0, len(ordered) - 1, 4096).astype(int))
    return np.interp(errors, ordered[ranks], (ranks + 0.5) / len(ordered))


def _evenness(rows: np.ndarray) -> float:
    """The mean size of the moves in their normal scores, over the root mean square.

    It is 0.8 for normal shocks, and less under heavy tails.
    """
    scores = scipy.special.ndtri(scipy.stats.rankdata(rows, axis=1) / (rows.shape[1] + 1))
    moves = np.abs(np.diff(scores, axis=1))
    return float(moves.mean() / np.sqrt(np.mean(moves**2)))


def _ratio(hits: np.ndarray, trials: np.ndarray | int, probability: np.ndarray) -> np.ndarray:
    """Of binomial counts, against this probability."""
    of_hits = scipy.special.rel_entr(hits, trials * probability)
    return 2 * (of_hits + scipy.special.rel_entr(trials - hits, trials * (1 - probability)))


def _dependence(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """The ratio of a Markov chain against independent violations."""
    overall = later.sum(axis=1) / max(later.shape[1], 1)
    after_a_hit = _ratio((earlier & later).sum(axis=1), earlier.sum(axis=1), overall)
    return after_a_hit + _ratio((~earlier & later).sum(axis=1), (~earlier).sum(axis=1), overall)


def _margins(ordered: np.ndarray, counts: np.ndarray, probability: float) -> np.ndarray:
    """How far each row is from having one violation nearer to the expected number."""
    places = np.where(counts > ordered.shape[1] * probability, counts - 1, counts)
    return np.abs(ordered[np.arange(len(ordered)), places] - probability)


def _closeness(hits: np.ndarray, dates: np.ndarray, step: int) -> np.ndarray:
    """The sum of 1 / gap, over the gaps between violations that share no date."""
    gaps = dates[1:] - np.maximum.accumulate(np.where(hits, dates, -np.inf), axis=1)[:, :-1]
    return np.sum(1 / gaps, axis=1, where=hits[:, 1:] & (gaps >= step))


def _pvalue(statistics: np.ndarray, tiebreaks: np.ndarray) -> float:
    """The first is the sample's own. Those of counts often tie, and a finer measure decides."""
    is_tied = np.isclose(statistics, statistics[0], rtol=1e-9)
    return float(np.where(is_tied, tiebreaks >= tiebreaks[0], statistics > statistics[0]).mean())
