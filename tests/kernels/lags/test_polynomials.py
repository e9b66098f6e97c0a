import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tsa.arima_process import arma_pacf

from jaxmar.kernels.lags import polynomials
from jaxmar.kernels.lags.roots import inverse_roots
from tests.helpers import finite_differences, stationary_coefs


@given(stationary_coefs(3, radius=0.8))
def test_partial_autocorrelations_match_statsmodels_and_invert(coefs):
    partials = polynomials.to_partial_autocorrelations(jnp.asarray(coefs))
    assert_allclose(partials, arma_pacf(np.r_[1, -coefs], [1], 4)[1:], atol=1e-8)
    assert_allclose(polynomials.from_partial_autocorrelations(partials), coefs, atol=1e-10)


@given(st.lists(st.floats(-1.5, 1.5), min_size=3, max_size=3))
def test_stationarity_agrees_with_the_roots(coefs):
    radius = np.abs(np.roots(np.r_[1, -np.array(coefs)])).max()
    if abs(radius - 1) > 1e-4:
        assert polynomials.is_stationary(jnp.array(coefs)) == (radius < 1)


@pytest.mark.parametrize("order", [1, 2, 3, 6])
@given(data=st.data())
def test_inverse_roots_rebuild_their_polynomial(order, data):
    coefs = data.draw(stationary_coefs(order))
    roots = np.asarray(jax.jit(inverse_roots)(jnp.asarray(coefs)))
    # Repeated roots are only determined to a root of the rounding error.
    assert_allclose(-np.poly(roots)[1:].real, coefs, atol=2e-2)
    assert_allclose(np.polyval(np.r_[1, -coefs], roots), 0, atol=1e-12)
    assert (np.diff(np.abs(roots)) < 1e-6).all()


def test_simple_roots_are_exact_and_differentiable():
    truth = np.array([0.9, 0.3 + 0.6j, 0.3 - 0.6j, -0.2])
    coefs = jnp.asarray(-np.poly(truth)[1:].real)
    assert_allclose(inverse_roots(coefs), truth, atol=1e-12)
    moduli = jax.jit(lambda coefs: jnp.abs(inverse_roots(coefs)))
    assert_allclose(jax.jacrev(moduli)(coefs), finite_differences(moduli, coefs), atol=1e-6)
