import numpy as np
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxmar as jm
from tests import helpers

Y = helpers.t_series([-0.5], [0.8], 3, 1000) + 5


def test_fixed_parameters_are_held_and_the_rest_maximised():
    y = helpers.t_series([1.2, -0.5], [0.6], 3, 300) + 5
    fit = jm.estimate_mar(y, 2, 1, fixed={"phi2": -0.5, "df": 3, "const": 0.5})

    def loss(free):
        errors = helpers.residuals([free[0], -0.5], [free[1]], 0.5, y)
        return -stats.t.logpdf(errors, 3, scale=free[2]).sum()

    phi1, psi1, scale = optimize.minimize(loss, [1.2, 0.6, 1], method="Nelder-Mead", tol=1e-8).x
    assert fit.status == jm.Status.CONVERGED
    assert_allclose(fit.params, [phi1, -0.5, psi1, 3, scale, 0.5], atol=1e-5)
    assert (np.asarray(fit.bse)[[1, 3, 5]] == 0).all()


def test_a_start_is_kept_even_if_its_mode_is_the_lesser_one():
    right = jm.estimate_mar(Y, 1, 1, start=jm.MAR([-0.5], [0.8], jm.StudentT(3.0), 1.5))
    wrong = jm.estimate_mar(Y, 1, 1, start={"phi1": 0.8, "psi1": -0.5})
    rescued = jm.estimate_mar(Y, 1, 1, start={"phi1": 0.8, "psi1": -0.5}, extra_starts=10)
    assert wrong.converged
    assert wrong.model.phi[0] > wrong.model.psi[0]
    assert wrong.log_likelihood < right.log_likelihood - 1
    assert_allclose(rescued.params, right.params, atol=1e-7)


def test_regressors_are_recovered_whatever_their_units():
    generator = np.random.default_rng(0)
    exog = generator.normal(size=(1500, 2)) * [1e-6, 1e3] + [1e-4, 0]
    y = helpers.simulate([0.3], [0.8], exog @ [2e6, -1e-3] + generator.standard_t(3, 1500))
    fit = jm.estimate_mar(y, 1, 1, exog=exog[500:-500])
    assert (np.abs(fit.params - np.array([0.3, 0.8, 3, 1, 0, 2e6, -1e-3])) < 3.5 * fit.bse).all()
    assert_allclose(fit.log_likelihood, fit.model.log_likelihood(y, exog=exog[500:-500]))
