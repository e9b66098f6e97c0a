"""With true parameters, 90% intervals must cover 90%: everywhere, and deep in bubbles."""

import jax
import numpy as np
import pytest

import jaxmar as jm
from tests import helpers

pytestmark = pytest.mark.slow
ORIGINS, HORIZONS = 2000, np.array([1, 5, 10])
DESIGNS = {
    "MAR(1,1)": ([0.3], [0.8], 1.0),
    "MAR(1,1), negative psi": ([0.3], [-0.7], 1.0),
    "MAR(1,1), skewed": ([0.3], [0.8], 1.5),
    "MAR(0,2)": ([], [0.6, 0.2], 1.0),
    "MAR(2,2)": ([0.5, -0.2], [1.0, -0.4], 1.0),
    "MAR(0,2), negative psi and skewed": ([], [-0.5, 0.2], 1.5),
}


@pytest.mark.parametrize("extreme", [False, True], ids=["all origins", "largest 1% of |u|"])
@pytest.mark.parametrize("design", DESIGNS)
def test_intervals_cover(design, extreme):
    (phi, psi, skew), generator, length = DESIGNS[design], np.random.default_rng(0), 4_000_000
    sides = np.where(generator.uniform(size=length) < skew**2 / (1 + skew**2), skew, -1 / skew)
    errors = sides * np.abs(generator.standard_t(2, length))
    y, size = helpers.simulate(phi, psi, errors), np.abs(helpers.simulate([], psi, errors))
    eligible = np.flatnonzero(size[10:-10] >= np.quantile(size, 0.99) * extreme) + 10
    windows = y[generator.choice(eligible, ORIGINS, replace=False)[:, None] + np.arange(-4, 11)]
    model = jm.MAR(phi, psi, jm.StudentT(2.0) if skew == 1 else jm.SkewT(2.0, skew))

    def covered(item):
        window, index = item
        key = jax.random.fold_in(helpers.KEY, index)
        low, high = jm.forecast(model, window[:5], 10, key=key, draws=1024).interval(0.9).T
        return (low <= window[5:]) & (window[5:] <= high)

    coverage = jm.map_series(covered, (windows, np.arange(ORIGINS)), chunk_size=1).mean(axis=0)
    helpers.report("coverage at 1, 5 and 10 steps", coverage[HORIZONS - 1])
    assert (np.abs(coverage[HORIZONS - 1] - 0.9) <= 0.02).all()
