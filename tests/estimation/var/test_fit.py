import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxmar as jm
from jaxmar.estimation.gcov import GCov
from jaxmar.estimation.mar.problem import MARProblem
from jaxmar.estimation.mar.specification import specify_mar
from jaxmar.estimation.var.problem import VARProblem
from jaxmar.estimation.var.specification import specify_var
from jaxmar.kernels.autodiff import to_second_order
from tests import helpers
from tests.helpers import KEY, MIXED, var_series

Y = var_series(MIXED[0], 4, 300)


def loss(params):
    matrix, (a, b, c, df), const = params[:4].reshape(2, 2), params[4:8], params[8:]
    errors = Y[1:] - const - Y[:-1] @ matrix.T
    jacobian = np.log(np.maximum(np.abs(np.linalg.eigvals(matrix)), 1)).sum()
    return -np.sum(stats.multivariate_t(shape=[[a, b], [b, c]], df=df).logpdf(errors) + jacobian)


def test_the_fit_is_scipys_maximum_with_its_curvature():
    fit = jm.estimate_var(Y, 1)
    theirs = optimize.minimize(loss, np.r_[MIXED.ravel(), 1, 0, 1, 4, 0, 0])
    assert_allclose(fit.log_likelihood, -theirs.fun, atol=1e-6)
    assert_allclose(fit.params, theirs.x, atol=1e-3)
    hessian = helpers.finite_differences(
        lambda x: helpers.finite_differences(loss, x, 1e-4), fit.params, 1e-4
    )
    assert_allclose(fit.bse, np.sqrt(np.diag(np.linalg.inv(hessian))), rtol=1e-3)


def test_units_do_not_matter_and_failures_are_data():
    units, fit = np.array([1e8, 1e-8]), jm.estimate_var(Y, 1)
    scaled = jm.estimate_var((Y + 5) * units, 1)
    assert_allclose(
        np.asarray(scaled.model.coefs)[0] * units / units[:, None], fit.model.coefs[0], rtol=1e-6
    )
    broken = [Y * [1, np.nan], Y * [1, 0], Y[:, [0, 0]]]
    statuses = [jm.Status(int(jm.estimate_var(y, 1).status)).name for y in broken]
    assert statuses == ["NOT_FINITE", "CONSTANT", "COLLINEAR"]


def test_fixed_values_hold_and_the_rest_is_maximised():
    fit = jm.estimate_var(Y, 1, fixed={"scale": np.eye(2), "df": 4.0, "phi1[0,1]": 0.6})
    assert_allclose(np.asarray(fit.params)[[1, 4, 5, 6, 7]], [0.6, 1, 0, 1, 4], atol=1e-12)
    assert_allclose(helpers.finite_differences(loss, fit.params)[[0, 2, 3, 8, 9]], 0, atol=1e-4)


def test_bhhh_and_independent_errors():
    assert_allclose(
        jm.estimate_var(Y, 1, method="bhhh").params, jm.estimate_var(Y, 1).params, atol=1e-3
    )
    truth = jm.MixedVAR(MIXED, jm.Independent([jm.StudentT(3.0)] * 2, [[1.0, 0.5], [-0.5, 1.0]]))
    y = truth.simulate(KEY, 2000)
    fit = jm.estimate_var(y, 1, "independent_t")
    assert 0 < fit.log_likelihood - truth.log_likelihood(y) < 20


def criterion(errors, lags):
    stacked = np.column_stack([errors, errors**2])
    stacked -= stacked.mean(axis=0)
    inverse = np.linalg.inv(stacked.T @ stacked)
    moments = [stacked[h:].T @ stacked[:-h] for h in range(1, lags + 1)]
    return len(errors) * sum(np.trace(each @ inverse @ each.T @ inverse) for each in moments)


def test_gcov_minimises_the_papers_criterion_and_forecasts_a_mar():
    y = helpers.t_series([0.3], [0.8], 4, 600)
    fit = jm.estimate_mar(y, 1, 1, method="gcov", transforms=[1, 2], lags=2)
    theirs = optimize.minimize(
        lambda x: criterion(helpers.residuals(x[:1], x[1:], 0, y), 2), [0.3, 0.8]
    )
    assert_allclose(fit.criterion, theirs.fun, rtol=1e-6)
    assert_allclose(fit.params[:2], theirs.x, atol=1e-4)
    models = fit.model, jm.MAR([0.3], [0.8], jm.StudentT(4.0))
    assert_allclose(
        *(jm.forecast(each, y, 2, key=KEY, draws=8000).interval(0.8) for each in models), atol=0.25
    )


@pytest.mark.parametrize(
    ("specification", "y", "size"),
    [
        (specify_var(2, 2, method="gcov", ridge=0.1), Y[:80], 8),
        (specify_mar(1, 2, method="gcov", transforms="powers", lags=2), Y[:80, 0], 3),
    ],
    ids=["var", "mar"],
)
def test_gcovs_own_derivatives_are_those_of_autodiff(specification, y, size):
    @jax.jit
    def both(sample):
        likelihood = (VARProblem if y.ndim == 2 else MARProblem)(sample, specification).likelihood
        objective = GCov.of(likelihood, specification.procedure.criterion, size)
        x = 0.3 * jax.random.normal(KEY, likelihood.box.lower.shape)
        return objective.derivatives(x), to_second_order(lambda x: objective.terms(x).sum(), x)

    own, other = both(specification.frame(y, np.zeros((len(y), 0)), length=90))
    assert_allclose(own[0], other[0])
    assert_allclose(own[1], other[1], atol=1e-9)
    assert_allclose(own[2][:size, :size], other[2][:size, :size], atol=1e-8)


def test_gcovs_own_value_survives_nearly_collinear_powers():
    specification = specify_var(2, 1, method="gcov", transforms="powers")

    @jax.jit
    def both(y):
        likelihood = VARProblem(specification.frame(y, None), specification).likelihood
        objective = GCov.of(likelihood, specification.procedure.criterion, 4)
        x = 0.1 + 0 * likelihood.box.interior(likelihood.box.lower).astype(y.dtype)
        return objective.derivatives(x)[0], objective.terms(x).sum()

    series = np.random.default_rng(0).standard_cauchy((60, 500, 2))
    assert_allclose(*np.transpose([both(y) for y in series]), rtol=0.01)


def test_a_thorough_search_loses_nothing_by_dropping_what_cannot_win():
    model = jm.MixedVAR([[0.9, -0.3], [0, 1.2]], jm.Independent([jm.StudentT(6.0)] * 2))

    def criteria(y):
        def held(count):
            return jm.estimate_var(y, 1, method="gcov", n_noncausal=count).criterion

        thorough = jm.estimate_var(y, 1, method="gcov", search="thorough")
        return thorough.criterion, jax.lax.map(held, np.arange(3))

    thorough, held = jm.monte_carlo(model, criteria, 200, 20, key=jax.random.key(0)).values
    assert (thorough <= np.nanmin(held, axis=1) + 0.01).all()
