import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxmar as jm
from jaxmar import theory
from tests import helpers
from tests.helpers import KEY

Y = np.array([1.0, 4.0])
FAR = np.sinh(np.linspace(-17, 17, 3001))


@pytest.mark.parametrize(("alpha", "beta"), [(1.5, 0.8), (1.0, 0.7), (0.7, -0.5)])
def test_the_marginal_law_is_that_of_simulated_values(alpha, beta):
    errors = stats.levy_stable.rvs(alpha, beta, scale=2, size=(3000, 121), random_state=0)
    values = helpers.simulate([-0.6], [0.7], errors + 1, burn=60)[:, 0]
    law, shift = theory.marginal_law(jm.MAR([-0.6], [0.7], jm.Stable(alpha, beta, 2.0), 1.0))
    assert stats.kstest(values - float(shift), law.cdf).pvalue > 0.001


@pytest.mark.parametrize(("alpha", "psi"), [(1.5, 0.8), (1.0, -0.6), (0.8, 0.7), (1.9, -0.5)])
def test_the_conditional_mean_is_that_of_the_predictive_density(alpha, psi):
    model = jm.MAR([-0.4], [psi], jm.Stable(alpha, 0.0, 0.5), 0.3)
    density = np.exp(jm.predictive_log_density(model, Y, FAR[:, None])) * np.gradient(FAR)
    assert_allclose(theory.conditional_mean(model, Y, 1), density @ FAR / density.sum(), rtol=1e-3)


@pytest.mark.parametrize("psi", [0.7, -0.6])
def test_cauchy_moments_at_two_steps_are_those_of_the_predictive_density(psi):
    model, far = jm.MAR([-0.4], [psi], jm.Cauchy(0.5), 0.3), np.sinh(np.linspace(-14, 14, 1401))
    level, total, moments = 0.3 / (1 - psi), np.zeros(2), np.zeros((2, 2))
    # Each of two grids follows one ridge: a small second error, and a small second value.
    for ridge in (0, 1):
        u = np.stack(np.broadcast_arrays(far[:, None], far + ridge * far[:, None] / psi), axis=-1)
        squares = 1 + u[..., 1] ** 2, 1 + (u[..., 1] - u[..., 0] / psi) ** 2
        first = -0.4 * Y[1] + level + u[..., 0]
        paths = np.stack([first, -0.4 * first + level + u[..., 1]], axis=-1)
        masses = np.exp(jm.predictive_log_density(model, Y, paths)) * np.outer(
            np.gradient(far), np.gradient(far)
        )
        masses *= squares[1 - ridge] ** 2 / (squares[0] ** 2 + squares[1] ** 2)
        total += np.einsum("ij,ijk->k", masses, paths)
        moments += np.einsum("ij,ijk,ijl->kl", masses, paths, paths)
    assert_allclose(theory.conditional_mean(model, Y, 2), total, rtol=1e-3)
    assert_allclose(
        theory.conditional_covariance(model, Y, 2), moments - np.outer(total, total), rtol=2e-3
    )
    floor, slope, centre = theory.arch_form(model)
    assert_allclose(floor + slope * (4.4 - centre) ** 2, moments[0, 0] - total[0] ** 2, rtol=2e-3)


def test_the_mean_given_u_is_the_mean_given_the_past():
    model = jm.MAR([0.5], [-0.7], jm.Stable(1.5))
    root = -(0.7**0.5)
    assert_allclose(
        theory.mean_given_combination(jm.MAR([], [-0.7], model.noise), [2.0], 3),
        root ** np.arange(1, 4) / 2,
    )
    normal = jm.MAR([0.5], [-0.7], jm.Normal())
    rho = np.asarray(theory.pseudo_autocorrelations(normal, 3))
    assert_allclose(
        theory.mean_given_combination(normal, [1.0, 3.0], 2),
        (rho[1:3] + 3 * rho[2:]) / (10 + 6 * rho[1]),
    )
    assert_allclose(rho[1:3], np.array([-0.2, 0.25 + 0.49 - 0.35 - 0.35**2]) / 0.65)


def test_cluster_sizes_follow_equations_4_18_and_4_19():
    model, wrong = jm.MAR([], [0.9], jm.Stable(1.5)), jm.MAR([0.9], [], jm.Stable(1.5))
    assert_allclose(
        theory.cluster_size_law(model, 4, model, 3), np.array([1, 0.9, 0.81, 0]) ** 1.5, atol=1e-12
    )
    sizes = np.sort(np.r_[0.9 ** np.arange(3, 6), (1 - 0.9**6) * 0.9 ** np.arange(9)])[::-1][:8]
    assert_allclose(theory.cluster_size_law(model, 8, wrong, 3), (sizes / sizes[0]) ** 1.5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.marginal_law(jm.MAR([], [0.5], jm.StudentT(2.0))), "stable errors"),
        (lambda: theory.causal_form(jm.MAR([], [0.5, 0.1], jm.Cauchy())), "one lead"),
        (
            lambda: theory.conditional_mean(jm.MAR([], [0.5], jm.Stable(1.5, 0.5)), Y, 1),
            "symmetric",
        ),
        (lambda: theory.conditional_covariance(jm.MAR([], [0.5], jm.Stable(1.5)), Y, 1), "Cauchy"),
        (
            lambda: theory.mean_given_combination(jm.MAR([], [0.5], jm.Cauchy()), [1.0], 1),
            "above 1",
        ),
        (lambda: theory.cluster_size_law(jm.MAR([], [0.5], jm.Normal()), 3), "power-law"),
    ],
)
def test_other_models_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_under_jit_they_give_nan():
    assert np.isnan(jax.jit(theory.arch_form)(jm.MAR([], [0.5], jm.Stable(1.5))).floor)


@pytest.mark.slow
def test_simulated_stable_forecasts_have_the_closed_form_mean():
    model = jm.MAR([0.3], [0.8], jm.Stable(1.5))
    assert_allclose(
        jm.forecast(model, Y, 3, key=KEY).mean(), theory.conditional_mean(model, Y, 3), atol=0.15
    )


@pytest.mark.parametrize("psi", [0.8, -0.8])
def test_the_conditional_mean_tends_to_its_limit(psi):
    y = [1.0, 14.27, 16.67]
    cauchy, light, heavy = (jm.MAR([0.3, 0.2], [psi], jm.Stable(x), 2.0) for x in (1.0, 1.5, 0.5))
    far = [
        abs(jm.theory.conditional_mean(each, y, 400)[-1] - 2 / (0.5 * (1 - psi)))
        for each in (cauchy, light, heavy)
    ]
    assert_allclose(jm.theory.conditional_mean_limit(cauchy, y), far[0])
    assert_allclose(jm.theory.conditional_mean_limit(light, y), far[1], atol=1e-12)
    assert far[2] > 1e15
    assert jm.theory.conditional_mean_limit(heavy, y) == np.inf
