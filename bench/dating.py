"""The critical values of `date_bubbles` beside those of pyexuber, whose kernel is in C++."""

import numpy as np

import jaxmar as jm
from bench.timing import Comparison, compare, timed

_NOBS, _REPLICATIONS = 400, 2000


def _walk(nobs: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=nobs).cumsum()


def critical_values() -> Comparison:
    """With no lag, since pyexuber simulates no other regression."""
    import exuber

    y = _walk(_NOBS)

    def ours() -> float:
        found = jm.date_bubbles(y, 0, null="monte_carlo", replications=_REPLICATIONS)
        return found.tests["95%"]["GSADF"]

    def baseline() -> float:
        return exuber.radf_mc_cv(_NOBS, nrep=_REPLICATIONS, seed=0).gsadf_cv[1]

    def check(own: float, other: float) -> tuple[bool, str]:
        return abs(own - other) < 0.12, f"the GSADF's 95% values are {own:.2f} and {other:.2f}"

    return compare(ours, baseline, check, rounds=3)


def _growth(small: tuple[int, int], large: tuple[int, int], work: float) -> Comparison:
    """For the peak memory. The baseline is the small job, times how much more work the large is."""

    def run(nobs: int, replications: int) -> float:
        return jm.date_bubbles(_walk(nobs), replications=replications).pvalue

    first = timed(lambda: run(*small))[0]
    short = timed(lambda: run(*small))[0]
    long, pvalue = timed(lambda: run(*large))
    return Comparison(long, short * work, first - short, 0 < pvalue <= 1, f"p = {pvalue:.2f}")


JOBS = {
    "dating": critical_values,
    "dating-many": lambda: _growth((_NOBS, _REPLICATIONS), (_NOBS, 10 * _REPLICATIONS), 10),
    "dating-long": lambda: _growth((500, 999), (5000, 999), 100),
}
