import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox

import jaxmar as jm
from jaxmar.forecasting.var.innovations import state_quantile
from tests import helpers
from tests.helpers import KEY, MIXED, report, slow, var_series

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
def test_a_bubble_shock_needs_one_noncausal_root(psi, message):
    with pytest.raises(ValueError, match=message):
        jm.bubble_shock(jm.MAR([0.5], psi, jm.Cauchy()), np.arange(9.0), 1.0, 2, key=KEY)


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


SEVERAL = {
    "two of two": np.array([[[1.5, 0.3], [-0.2, 2.0]]]),
    "two of three": np.array([[[1.5, 0.3, 0.2], [0.1, 2.0, -0.4], [0.3, 0.0, 0.5]]]),
}


def test_with_two_noncausal_roots_normal_errors_give_the_causal_forms_innovations():
    model = jm.MAR([0.3], [0.5, 0.3], jm.Normal(2.0), 1.0)
    y = np.asarray(model.simulate(KEY, 30))
    taps = np.convolve([1, -0.3], [1, -0.5, -0.3])
    assert_allclose(jm.innovations(model, y), (np.convolve(y, taps, "valid") - 1) / 2, atol=0.03)


@pytest.mark.parametrize(("name", "nobs"), [("two of two", 1000), slow("two of three", 5000)])
def test_with_two_noncausal_roots_they_are_independent_normals_that_map_back(name, nobs):
    coefs = SEVERAL[name]
    model = jm.MixedVAR(coefs, jm.MultivariateT(3.0, np.eye(coefs.shape[-1])))
    y = var_series(coefs[0], 3, nobs)
    found = np.asarray(jm.innovations(model, y))
    normality = [stats.kstest(column, "norm").pvalue for column in found.T]
    past = np.hstack([y[:-1], np.abs(y[:-1])])[1:]
    others = np.hstack([past, found[:-1], found[:-1] ** 2])
    own = np.hstack([found[1:], found[1:] ** 2])
    links = stats.spearmanr(own, others).statistic[: own.shape[1], own.shape[1] :]
    largest = max(np.abs(links).max(), np.abs(np.triu(np.corrcoef(found.T), 1)).max())
    again = jm.from_innovations(model, y[:1], found[:100])
    report(name, (np.round(normality, 2), largest, np.abs(again - y[1:101]).max()))
    assert min(normality) > 0.01
    assert largest < 4 / np.sqrt(nobs)
    assert_allclose(again, y[1:101], atol=1e-5)
