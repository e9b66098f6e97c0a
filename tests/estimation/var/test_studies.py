"""The designs of Davis and Song (2012) and Gourieroux and Jasiak (2024)."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxmar as jm
from tests.helpers import KEY, MIXED, report

pytestmark = pytest.mark.slow
TABLE_4 = jm.MixedVAR(MIXED, jm.MultivariateT(6.0, np.eye(2)))
FIRST_DESIGN = [[0.7, -1.3], [0.0, 2.0]]


def test_the_default_search_finds_the_mixed_optimum():
    def statistic(y):
        found, guided = (jm.estimate_var(y, 1, start=start) for start in (None, TABLE_4))
        return found.model.n_noncausal == 1, found.log_likelihood > guided.log_likelihood - 0.01

    mixed, best = map(np.mean, jm.monte_carlo(TABLE_4, statistic, 500, 4000, key=KEY).values)
    report("mixed, and as good as a fit from the truth", (mixed, best))
    assert mixed >= 0.985
    assert best >= 0.99


def test_gcov_finds_the_noncausal_root_and_its_test_has_its_size():
    laws = {"t(4)": jm.StudentT(4.0), "Laplace": jm.Laplace()}
    models = {
        name: jm.MixedVAR(FIRST_DESIGN, jm.Independent([law] * 2)) for name, law in laws.items()
    }
    study = jm.monte_carlo(
        models, lambda y: jm.estimate_var(y, 1, method="gcov"), 1000, 2000, key=KEY
    )
    for (name, _), fits in study.values.items():
        found, size = (
            np.mean(fits.model.n_noncausal == 1),
            np.mean(fits.criterion > stats.chi2.isf(0.05, 6**2 * 3 - 4)),
        )
        spread = stats.iqr(fits.params[:, :4], axis=0, scale="normal")
        report(
            f"{name}: one root, size, errors over spreads",
            (found, size, (np.median(fits.bse[:, :4], axis=0) / spread).round(2)),
        )
        assert found >= 0.95
        assert 0.03 <= size <= 0.08


@pytest.mark.parametrize("coefs", [MIXED, [[0.9, -0.3], [0.0, 1.2]], [[1.2, 0.5], [-0.5, 1.2]]])
def test_intervals_cover_with_true_parameters(coefs):
    model = jm.MixedVAR(coefs, jm.MultivariateT(3.0, [[1.0, 0.3], [0.3, 2.0]]))

    def covered(y):
        key = jax.random.key(jax.lax.bitcast_convert_type(y[0, 0], np.int64))
        ends = jm.forecast(model, y[:2], 5, key=key, draws=512).interval(0.8)
        return (ends[:, 0] <= y[2:]) & (y[2:] <= ends[:, 1])

    coverage = jm.monte_carlo(model, covered, 7, 5000, key=KEY, chunk_size=1).values.mean(axis=0)[
        [0, 4]
    ]
    report("coverage at 1 and 5 steps", coverage.tolist())
    assert np.abs(coverage - 0.8).max() <= 0.02


@pytest.mark.filterwarnings("ignore::jaxmar.FitWarning")
def test_a_confidence_set_holds_the_true_interval():
    model = jm.MixedVAR([[0.9, -0.3], [0.0, 1.2]], jm.Independent([jm.StudentT(4.0)] * 2))
    held = {"interval": [], "set": []}
    for y in jm.monte_carlo(model, lambda y: y, 200, 400, key=KEY).values:
        low, high = np.asarray(jm.forecast(model, y, 1, key=KEY).interval(0.8)[0])
        fit = jm.fit_var(y, method="gcov")
        ends = fit.prediction_confidence_set(stationary="kernel").iloc[0].unstack()
        held["interval"].append((ends["lower"] <= low) & (high <= ends["upper"]))
        held["set"].append((ends["set_lower"] <= low) & (high <= ends["set_upper"]))
    shares = {name: np.mean(each, axis=0) for name, each in held.items()}
    report("samples in which the true interval is held", shares)
    # Three binomial errors.
    assert_allclose(shares["set"], 0.8, atol=0.06)
