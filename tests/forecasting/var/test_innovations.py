import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox

import jaxmar as jm
from jaxmar.forecasting.var.innovations import state_quantile
from tests import helpers
from tests.helpers import KEY, MIXED

SCALE = np.array([[2.0, 0.6], [0.6, 1.0]])
MODELS = {
    "t": jm.MixedVAR(helpers.var_with_roots([0.5, 1.25]), jm.MultivariateT(3.0, SCALE), [1.0, 0.0]),
    "independent": jm.MixedVAR(
        MIXED, jm.Independent([jm.StudentT(3.0), jm.SkewT(4.0, 1.4)], SCALE)
    ),
    "MAR": jm.MAR([0.3], [0.8], jm.SkewT(2.0, 1.3), 1.0),
}


def pvalues(w):
    w = np.reshape(np.asarray(w), (len(w), -1))
    serial = [acorr_ljungbox(x, [5])["lb_pvalue"].item() for x in np.hstack([w, w**2]).T]
    mutual = [stats.pearsonr(*(w.T**k)).pvalue for k in (1, 2) if w.shape[1] == 2]
    return [*(stats.kstest(x, "norm").pvalue for x in w.T), *serial, *mutual]


@pytest.mark.parametrize("name", ["t", helpers.slow("MAR"), helpers.slow("independent")])
def test_innovations_are_independent_normal_and_give_the_data_back(name):
    y = np.asarray(MODELS[name].simulate(KEY, 1000))
    w = jm.innovations(MODELS[name], y)
    assert min(pvalues(w)) > 0.001
    start = len(y) - len(w)
    assert_allclose(jm.from_innovations(MODELS[name], y[:start], w), y[start:], atol=1e-5)


def test_the_innovation_of_a_mar_is_its_predictive_distribution_function():
    y = np.array([10.0, 14.0, 16.0])
    level = jm.forecast(MODELS["MAR"], y[:2], 1, key=KEY).cdf(y[2])
    assert_allclose(stats.norm.cdf(jm.innovations(MODELS["MAR"], y)), level, atol=1e-4)


def test_a_gaussian_bubble_shock_is_linear_and_decays_with_the_reciprocal_root():
    model = jm.MixedVAR(MIXED, jm.MultivariateNormal(SCALE))
    weights = model.decompose().A_inverse[1]
    deviation = np.sqrt(weights @ SCALE @ weights) / 2
    response = jm.bubble_shock(model, [[1.0, 2.0]], 1.5, 3, key=KEY, draws=4)
    assert_allclose(
        response.state, np.tile(1.5 * deviation * 0.5 ** np.arange(3), (4, 1)), rtol=1e-3
    )
    assert_allclose(np.asarray(response.series) @ weights, response.state, rtol=1e-8)
    expected = stats.norm.ppf(0.05, weights @ [1, 2] / 2, deviation)
    assert_allclose(state_quantile(model, [[1.0, 2.0]], 0.05), expected, rtol=1e-3)


@pytest.mark.parametrize(("psi", "message"), [([0.5, 0.2], "not identified"), ([], "residuals")])
def test_other_numbers_of_noncausal_roots_are_refused(psi, message):
    with pytest.raises(ValueError, match=message):
        jm.innovations(jm.MAR([0.5], psi, jm.Cauchy()), np.arange(9.0))


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_the_tests_reject_at_the_nominal_rate(name):
    model = MODELS[name]
    study = jm.monte_carlo(
        model, lambda y: jm.innovations(model, y), 300, 600, key=jax.random.key(1), chunk_size=1
    )
    rates = np.mean(np.array([pvalues(w) for w in study.values]) < 0.05, axis=0)
    helpers.report("rejections at 5%: normality, serial, squares, mutual", rates.round(3))
    assert_allclose(rates, 0.05, atol=0.03)
