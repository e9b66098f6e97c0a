import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jaxmar as jm
from tests import helpers
from tests.helpers import KEY, finite_differences, stationary_coefs

ORDERS = [(0, 0), (1, 0), (0, 2), (1, 1), (3, 2)]
NOISE = np.random.default_rng(0).standard_t(2, 40)


def drawn_model(draw, orders):
    """No strategy: a constructor's type checks use `random`, which Hypothesis forbids in one."""
    phi, psi = (draw(stationary_coefs(order)) for order in orders)
    return jm.MAR(phi, psi, jm.StudentT(draw(st.floats(1, 8)), 2.0), draw(st.floats(-3, 3)))


@pytest.mark.parametrize("orders", ORDERS)
class TestProperties:
    @given(data=st.data())
    def test_filtering_undoes_simulation(self, orders, data):
        model = drawn_model(data.draw, orders)
        recovered = model.residuals(model.from_errors(NOISE))
        assert_allclose(recovered, NOISE[model.r : len(NOISE) - model.s], atol=1e-7)

    @given(data=st.data())
    def test_residuals_and_likelihood_match_a_plain_loop(self, orders, data):
        model = drawn_model(data.draw, orders)
        expected = helpers.residuals(model.phi, model.psi, model.const, NOISE)
        assert_allclose(model.residuals(NOISE), expected, atol=1e-10)
        assert_allclose(
            model.log_likelihood(NOISE), stats.t.logpdf(expected, model.noise.df, 0, 2).sum()
        )

    @given(data=st.data())
    def test_both_reconstructions_return_y(self, orders, data):
        model = drawn_model(data.draw, orders)
        u, v, _ = model.filter(NOISE)
        kept = len(NOISE) - max(sum(orders) - 1, 0)
        assert_allclose(model.reconstruct(u, v, "causal"), NOISE[-kept:], atol=1e-7)
        assert_allclose(model.reconstruct(u, v, "noncausal"), NOISE[:kept], atol=1e-7)

    @given(data=st.data())
    def test_reversing_time_swaps_phi_and_psi(self, orders, data):
        model = drawn_model(data.draw, orders)
        mirror = jm.MAR(model.psi, model.phi, model.noise, model.const)
        assert_allclose(mirror.residuals(NOISE[::-1])[::-1], model.residuals(NOISE), atol=1e-10)

    @given(data=st.data())
    def test_moving_average_weights_are_an_impulse_response(self, orders, data):
        model = drawn_model(data.draw, orders)
        expected = helpers.simulate(model.phi, model.psi, np.eye(1, 1011, 505)[0])
        assert_allclose(model.ma_coefficients(5), expected, rtol=1e-7, atol=1e-8)


@jax.jit
def likelihood_at(p):
    return jm.MAR(p[:2], p[2:3], jm.StudentT(p[3], p[4]), p[5]).log_likelihood(NOISE)


@given(st.data())
def test_likelihood_gradient_matches_finite_differences(data):
    model = drawn_model(data.draw, (2, 1))
    expected = finite_differences(likelihood_at, model.params)
    assert_allclose(jax.grad(likelihood_at)(model.params), expected, rtol=1e-5, atol=1e-5)


def test_simulation_is_differentiable_in_the_parameters():
    path = jax.jit(lambda p: jm.MAR(p[:1], p[1:2], jm.StudentT(p[2]), p[3]).simulate(KEY, 5))
    point = np.array([0.5, 0.9, 4.0, 1.0])
    assert_allclose(jax.jacrev(path)(point), finite_differences(path, point), rtol=1e-5)


@pytest.mark.parametrize(("phi", "psi"), [(0.999, 0.0), (0.0, 0.999), (0.6, 0.9)])
def test_paths_are_stationary_at_both_ends(phi, psi):
    model = jm.MAR([phi], [psi], jm.Cauchy(), const=2.0)
    paths = jax.vmap(lambda key: model.simulate(key, 20))(jax.random.split(KEY, 1500))
    gain = 1 / ((1 - phi) * (1 - psi))
    for end in (0, -1):
        assert stats.kstest(paths[:, end], stats.cauchy(2 * gain, gain).cdf).pvalue > 1e-3
    errors = np.asarray(jax.vmap(model.residuals)(paths))
    assert stats.kstest(errors.ravel(), "cauchy").pvalue > 1e-3


def test_regressors_enter_the_errors_at_their_own_date():
    exog = np.random.default_rng(1).normal(3, 1, (40, 2))
    model = jm.MAR([0.3], [0.8], jm.Normal(1e-9), 1.0, beta=[2.0, -1.0])
    y = np.asarray(model.simulate(KEY, 40, exog=exog))
    assert_allclose(helpers.residuals([0.3], [0.8], 1.0, y), exog[1:-1] @ [2, -1], atol=1e-7)
    assert_allclose(model.residuals(y, exog=exog), 0, atol=1e-7)


def test_roots_are_inverse_roots():
    roots = jm.MAR([0.2, 0.35], [0.0, -0.25], jm.Cauchy()).roots
    assert_allclose(roots.causal, [0.7, -0.5])
    assert_allclose(roots.noncausal, [0.5j, -0.5j])


def test_traced_explosive_coefficients_give_nan():
    simulate = jax.jit(lambda phi: jm.MAR(phi, noise=jm.Cauchy()).simulate(KEY, 5))
    assert jnp.isnan(simulate(jnp.array([1.2]))).all()


def test_new_parameter_values_do_not_compile_again(compilations):
    jm.MAR([0.3], [0.9], jm.StudentT(3.0)).simulate(KEY, 31)
    compilations.clear()
    jm.MAR([0.1], [0.99], jm.StudentT(1.5, 2.0), 4.0).simulate(KEY, 31)
    assert not compilations


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jm.MAR([1.2], noise=jm.Cauchy()), "phi=.* is not stationary.* belongs in psi"),
        (lambda: jm.MAR(psi=[0.5, 0.5], noise=jm.Cauchy()), "psi=.* is not stationary"),
        (lambda: jm.MAR([0.5], noise="t"), "noise must be an error law"),
        (lambda: jm.MAR([[0.5]], noise=jm.Cauchy()), "flat list"),
        (lambda: jm.MAR([0.5], [0.5], jm.Cauchy()).filter([1, 2]), "more than 2 observations"),
        (lambda: jm.MAR([0.5], noise=jm.Cauchy()).filter(np.ones((5, 2))), "one series"),
        (lambda: jm.MAR([0.5], noise=jm.Cauchy()).simulate(KEY, 2.5), "whole number"),
        (lambda: jm.MAR(noise=jm.Cauchy(), beta=[1]).simulate(KEY, 5), "Pass exog"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
