import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.regression.quantile_regression import QuantReg
from statsmodels.tools.numdiff import approx_fprime, approx_hess3

import jaxmar as jm
from jaxmar import Status
from tests import helpers
from tests.helpers import t_series

Y = t_series([0.3], [0.8], 3, 200) + 5
SEEDS = st.integers(0, 10_000)


def log_likelihoods(params, y=Y):
    phi, psi, df, scale, const = params
    return stats.t.logpdf(
        (y[1:-1] - phi * y[:-2]) - psi * (y[2:] - phi * y[1:-1]), df, const, scale
    )


def test_the_fit_is_the_best_that_scipy_finds_from_many_starts():
    bounds = [(-0.999, 0.999)] * 2 + [(0.3, 100), (0.01, 100), (None, None)]
    starts = [[phi, psi, 4, 1, 0] for phi in (-0.5, 0.2, 0.9) for psi in (-0.5, 0.2, 0.9)]
    found = [
        optimize.minimize(lambda p: -log_likelihoods(p).sum(), x, bounds=bounds) for x in starts
    ]
    best, fit = min(found, key=lambda result: result.fun), jm.estimate_mar(Y, 1, 1)
    assert fit.status == Status.CONVERGED
    assert fit.nobs == 198
    assert_allclose(fit.params, best.x, atol=2e-3)
    assert_allclose(fit.log_likelihood, log_likelihoods(np.asarray(fit.params)).sum())
    assert fit.log_likelihood >= -best.fun - 1e-9


@pytest.mark.parametrize("cov_type", ["hessian", "opg", "sandwich"])
def test_covariances_match_numerical_derivatives(cov_type):
    fit = jm.estimate_mar(Y, 1, 1, cov_type=None if cov_type == "hessian" else cov_type)
    params = np.asarray(fit.params)
    bread = np.linalg.inv(-approx_hess3(params, lambda p: log_likelihoods(p).sum()))
    scores = approx_fprime(params, log_likelihoods, centered=True)
    # The scores of phi and psi covary across dates (Lanne and Saikkonen 2011).
    meat, cross = scores.T @ scores, len(scores) / (1 - params[0] * params[1])
    meat[[0, 1], [1, 0]] += cross
    expected = {"hessian": bread, "opg": np.linalg.inv(meat), "sandwich": bread @ meat @ bread}
    assert_allclose(fit.cov, expected[cov_type], rtol=1e-3, atol=1e-7)


@given(SEEDS, st.sampled_from([1e-8, -3.0, 1e8]), st.sampled_from([0.0, 1e4]))
def test_units_do_not_matter(seed, factor, shift):
    y = t_series([0.3], [0.8], 3, 200, seed)
    plain, changed = jm.estimate_mar(y, 1, 1), jm.estimate_mar(factor * (y + shift), 1, 1)
    phi, psi, df, scale, const = np.asarray(plain.params)
    expected = [phi, psi, df, abs(factor) * scale, factor * (const + shift * (1 - phi) * (1 - psi))]
    assert_allclose(changed.params, expected, rtol=1e-6)
    assert_allclose(changed.log_likelihood, plain.log_likelihood - 198 * np.log(abs(factor)))


@given(SEEDS)
def test_reversing_time_swaps_the_estimates(seed):
    y = t_series([0.3], [0.8], 3, 200, seed)
    forward, backward = jm.estimate_mar(y, 1, 1), jm.estimate_mar(y[::-1], 1, 1)
    assert_allclose(backward.params, np.asarray(forward.params)[[1, 0, 2, 3, 4]], atol=1e-6)


@pytest.mark.slow
def test_higher_orders_with_complex_roots_and_skewed_errors_are_recovered():
    truth = jm.MAR([0.8, -0.5], [0.3, 0.4], jm.SkewT(3.0, 1.5, 2.0), 1.0)
    fit = jm.estimate_mar(truth.simulate(helpers.KEY, 3000), 2, 2, "skew_t")
    assert (np.abs(fit.params - truth.params) < 3.5 * fit.bse).all()
    assert (fit.bse[:4] < 0.03).all()


def test_laplace_errors_give_least_absolute_deviations():
    fit = jm.estimate_mar(Y, 1, 0, "laplace")
    reference = QuantReg(Y[1:], np.c_[Y[:-1], np.ones(199)]).fit(p_tol=1e-10)
    assert fit.converged
    assert_allclose(np.asarray(fit.params)[[0, 2]], reference.params, atol=1e-4)
    assert_allclose(fit.model.noise.scale, np.abs(reference.resid).mean(), rtol=1e-5)


def test_float32_stays_float32_and_agrees():
    single, double = jm.estimate_mar(Y.astype(np.float32), 1, 1), jm.estimate_mar(Y, 1, 1)
    assert single.converged
    assert {leaf.dtype.name for leaf in jax.tree.leaves(single)} == {"float32", "int32"}
    assert (np.abs(np.asarray(single.params, float) - double.params) < 0.01 * double.bse).all()


def test_each_failure_has_its_status_and_spares_the_batch():
    generator = np.random.default_rng(0)
    cases = {
        Status.CONVERGED: Y,
        Status.NOT_FINITE: np.where(np.arange(200) == 7, np.nan, Y),
        Status.CONSTANT: np.full(200, 0.1),
        Status.DEGENERATE: 0.97 ** np.arange(200),
        Status.NOISE_AT_BOUND: helpers.simulate([0.3], [0.8], generator.uniform(size=1200)),
        Status.UNIT_ROOT: Y.cumsum().cumsum().cumsum(),
    }
    fits = jax.jit(jax.vmap(lambda y: jm.estimate_mar(y, 1, 1)))(np.stack(list(cases.values())))
    assert list(map(Status, fits.status.tolist())) == list(cases)
    assert fits.converged.tolist() == [True, False, False, False, True, True]
    assert np.isnan(fits.params[1:4]).all()
    assert_allclose(fits.params[0], jm.estimate_mar(Y, 1, 1).params, rtol=1e-9)


def test_too_few_steps_are_not_called_converged():
    fit = jm.estimate_mar(Y, 1, 1, max_steps=2)
    assert fit.status == Status.NOT_CONVERGED
    assert fit.log_likelihood < jm.estimate_mar(Y, 1, 1).log_likelihood


def test_derivatives_in_the_data_match_refitting():
    jacobian = jax.jit(jax.jacrev(lambda y: jm.estimate_mar(y, 1, 1).params))(Y)
    for date in (0, 57, 199):
        change = 1e-4 * np.eye(200)[date]
        refits = [jm.estimate_mar(Y + sign * change, 1, 1).params for sign in (1, -1)]
        assert_allclose(jacobian[:, date], (refits[0] - refits[1]) / 2e-4, atol=1e-7)


def test_new_data_do_not_compile_again(compilations):
    jm.estimate_mar(Y, 1, 1)
    compilations.clear()
    jm.estimate_mar(list(2 * Y), 1, 1, extra_starts=3)
    assert not compilations


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"r": -1}, "number of lags.* at least 0"),
        ({"s": 1.5}, "number of leads.* whole number"),
        ({"r": 12, "s": 12}, "Use lower orders"),
        ({"noise": "student"}, "Unknown noise 'student'. Choose one of 't'"),
        ({"method": "mle"}, "Unknown method"),
        ({"const": 1.5}, "True or False"),
        ({"y": Y[:8]}, "Too few observations.* at least 12"),
        ({"y": np.ones((50, 2))}, "one series"),
        ({"y": ["a", "b"]}, "real numbers"),
        ({"exog": np.ones(5)}, "200 rows"),
        ({"fixed": {"phi2": 0}}, "which this model lacks"),
        ({"fixed": {"phi1": 1.5}}, "not stationary"),
        ({"fixed": {"df": -1}}, "df must be positive"),
        ({"fixed": {"const": 1}, "const": False}, "already fixes"),
        ({"start": [0.3, 0.8]}, "map names to values"),
        ({"optimizer": "adam"}, "optax transformation"),
        ({"noise": "laplace", "cov_type": "sandwich"}, "kink"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jm.estimate_mar(**{"y": Y, "r": 1, "s": 1} | options)


def test_a_skewed_fit_is_scipys_maximum():
    draws = np.random.default_rng(0).standard_t(4, 1400)
    y = helpers.simulate([0.3], [0.7], np.where(draws < 0, draws / 1.5, draws * 1.5))

    def loss(x):
        (df, skew, scale), z = x[2:5], helpers.residuals(x[:1], x[1:2], x[5], y) / x[4]
        heights = stats.t.logpdf(np.where(z < 0, z * skew, z / skew), df)
        return -np.sum(heights + np.log(2 / (skew + 1 / skew) / scale))

    fit, theirs = (
        jm.estimate_mar(y, 1, 1, "skew_t"),
        optimize.minimize(loss, [0.3, 0.7, 4, 1, 1, 0]),
    )
    assert_allclose(fit.log_likelihood, -theirs.fun, atol=1e-5)
    assert_allclose(fit.params, theirs.x, atol=2e-3)
