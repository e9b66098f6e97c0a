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

    def forecast(item):
        window, index = item
        key = jax.random.fold_in(helpers.KEY, index)
        return jm.forecast(model, window[:5], 10, key=key, draws=1024)

    def by_paths(item):
        return (forecast(item).paths <= item[0][None, 5:]).mean(axis=0, dtype=float)

    def first_by_quadrature(item):
        return forecast(item).cdf(item[0][5])[0]

    # With two leads the quadrature is slow, so there it checks the paths at some of the origins.
    indexes, count = np.arange(ORIGINS), ORIGINS if len(psi) == 1 else 100
    pit = jm.map_series(by_paths, (windows, indexes))
    first = jm.map_series(first_by_quadrature, (windows[:count], indexes[:count]))
    gap, pit[:count, 0] = np.abs(first - pit[:count, 0]).mean(), first
    coverage = np.mean(np.abs(pit[:, HORIZONS - 1] - 0.5) <= 0.45, axis=0)
    helpers.report("coverage at 1, 5 and 10 steps, and the paths' error", (coverage, gap))
    assert (np.abs(coverage - 0.9) <= 0.02).all()
    assert gap < 0.03
