"""Long checks of the estimators' statistical behaviour."""

import jax
import numpy as np
import pytest

import jaxmar as jm
from tests import helpers
from tests.helpers import report, t_series

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("df", "noise"), [(3, "t"), (1, "t"), (1, "cauchy")])
@pytest.mark.parametrize(("phi", "psi"), [(0.3, 0.9), (0.5, 0.5), (0.7, -0.4)])
def test_the_default_search_matches_one_with_50_more_starts(phi, psi, df, noise):
    def gap(y):
        fits = [jm.estimate_mar(y, 1, 1, noise, extra_starts=count) for count in (50, 0)]
        return fits[0].log_likelihood - fits[1].log_likelihood

    share = np.mean(jm.map_series(gap, t_series([phi], [psi], df, (1000, 200))) < 0.01)
    report("within 0.01", share)
    assert share >= 0.995


@pytest.mark.parametrize("beta", [0.3, 2.0, 30.0])
def test_the_default_search_with_a_regressor(beta):
    generator = np.random.default_rng(0)
    exog = generator.normal(size=(1000, 1200))
    y = helpers.simulate([0.3], [0.8], beta * exog + generator.standard_t(3, exog.shape))

    def gap(data):
        fits = [jm.estimate_mar(data[0], 1, 1, exog=data[1], extra_starts=n) for n in (50, 0)]
        return fits[0].log_likelihood - fits[1].log_likelihood

    share = np.mean(jm.map_series(gap, (y, exog[:, 500:-500])) < 0.01)
    report("within 0.01", share)
    assert share >= 0.995


@pytest.mark.parametrize("psi", [0.0, 0.3, 0.5, 0.9])
def test_bhhh_agrees_with_newton_in_the_designs_of_gourieroux_and_jasiak(psi):
    start = {"phi1": 0.3, "psi1": psi, "scale": 1.0}

    def gap(data):
        options = {"const": False, "start": dict(zip(start, data[1], strict=True))}
        fits = [jm.estimate_mar(data[0], 1, 1, "cauchy", way, **options) for way in ("aml", "bhhh")]
        return abs(fits[0].params - fits[1].params).max()

    data = (t_series([0.3], [psi], 1, (1000, 200)), np.tile(list(start.values()), (1000, 1)))
    share = np.mean(jm.map_series(gap, data) < 1e-4)
    report("within 1e-4", share)
    assert share >= 0.99


def test_hessian_intervals_cover():
    fits = jm.map_series(
        lambda y: jm.estimate_mar(y, 1, 1), t_series([0.3], [0.8], 5, (10_000, 500))
    )
    coverage = np.mean(np.abs(fits.params - [0.3, 0.8, 5, 1, 0]) <= 1.96 * fits.bse, axis=0)
    report("coverage of phi, psi, df, scale, const", coverage)
    assert ((coverage >= 0.93) & (coverage <= 0.97)).all()


@pytest.mark.parametrize(("phi", "psi"), [(0.3, 0.8), (0.3, 0.5)])
def test_the_stream_ends_within_two_standard_errors_of_the_batch_fit(phi, psi):
    def distance(y):
        start, batch = jm.start_stream(y[:200], 1, 1), jm.estimate_mar(y, 1, 1)
        end = jax.lax.scan(lambda state, new: (jm.update(state, new), None), start, y[200:])[0]
        return abs(end.model.params - batch.params) / batch.bse

    distances = jm.map_series(distance, t_series([phi], [psi], 5, (200, 5000)))
    share = np.mean(distances.max(axis=1) < 2)
    report("all parameters within two", f"{share}, median {np.median(distances, axis=0).round(2)}")
    assert share >= 0.95
