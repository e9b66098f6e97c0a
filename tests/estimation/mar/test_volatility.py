import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmar as jm
from tests.helpers import KEY, finite_differences, report, score_driven_terms, t_series

MODEL = jm.MAR([0.3], [0.8], jm.StudentT(4.0), 0.2, volatility=jm.ScoreDriven(0.1, 0.95))


@pytest.fixture(scope="module")
def y():
    return np.asarray(MODEL.simulate(KEY, 250))


def estimate(y):
    return jm.estimate_mar(y, 1, 1, volatility="gas")


def test_the_fit_is_a_maximum_of_a_slow_likelihood_and_has_its_curvature(y):
    def slow(x):
        return score_driven_terms(x[:1], x[1:2], *x[2:], y)[0].sum()

    fit = estimate(y)
    assert fit.status == jm.Status.CONVERGED
    assert_allclose(fit.log_likelihood, slow(np.asarray(fit.params)))
    assert fit.log_likelihood > MODEL.log_likelihood(y)
    assert_allclose(finite_differences(slow, fit.params) * fit.bse, 0, atol=1e-4)
    hessian = finite_differences(lambda x: finite_differences(slow, x, 1e-4), fit.params, 1e-4)
    assert_allclose(fit.bse, np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=2e-3)


def test_units_do_not_matter_and_failures_are_data(y):
    same = np.array([0, 1, 2, 5, 6])
    for other in (1e8 * y, 1e-8 * (y + 100)):
        assert_allclose(estimate(other).params[same], estimate(y).params[same], rtol=1e-5)
    assert estimate(np.where(np.arange(250) == 9, np.nan, y)).status == jm.Status.NOT_FINITE


def test_a_constant_scale_is_fitted_as_well_as_by_the_mar():
    fits = []
    for y in t_series([0.3], [0.8], 4, (10, 250)):
        fits.append(fit := estimate(y))
        assert fit.converged
        assert fit.log_likelihood > jm.estimate_mar(y, 1, 1).log_likelihood - 1e-6
        assert np.isfinite(fit.bse[:5]).all()
    assert any(fit.model.volatility.impact == 0 for fit in fits)


@pytest.mark.slow
def test_it_works_under_vmap_and_grad_and_in_float32(y):
    impacts = jax.vmap(jax.value_and_grad(lambda y: estimate(y).model.volatility.impact))
    values, gradients = impacts(np.stack([y, y[::-1]]))
    step = 1e-5 * np.eye(250)[100]
    slope = (estimate(y + step).params[5] - estimate(y - step).params[5]) / 2e-5
    assert_allclose([values[0], gradients[0, 100]], [estimate(y).params[5], slope], rtol=1e-3)
    single = estimate(y.astype(np.float32))
    assert single.params.dtype == np.float32
    assert_allclose(single.params, estimate(y).params, rtol=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxmar.FitWarning")
def test_parameters_are_recovered():
    table = jm.monte_carlo(MODEL, estimate, 2000, 400, key=KEY).summary()
    report("recovery", "\n" + table[["truth", "median", "std", "coverage", "failed"]].to_string())
    assert ((table["median"] - table["truth"]).abs() < 0.3 * table["std"]).all()
    assert (table["coverage"] > 0.91).all()


@pytest.mark.slow
@pytest.mark.parametrize("psi", [[], [0.8]])
def test_intervals_cover(psi):
    model = jm.MAR([0.3], psi, MODEL.noise, 0.2, volatility=MODEL.volatility)

    def levels(y):
        key = jax.random.key(jax.lax.bitcast_convert_type(y[0], np.int64))
        return jax.numpy.diagonal(jm.forecast(model, y[:-10], 10, key=key, draws=500).cdf(y[-10:]))

    pit = jm.monte_carlo(model, levels, 210, 4000, key=KEY, chunk_size=1).values[:, [0, 9]]
    coverage = np.mean(np.abs(pit - 0.5) < 0.45, axis=0)
    report("coverage of 90% intervals at horizons 1 and 10", coverage)
    assert_allclose(coverage, 0.9, atol=0.02)
