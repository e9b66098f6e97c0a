import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmar as jm
from jaxmar.kernels.linalg.elimination import cholesky, inverse, log_abs_det, solve


@pytest.mark.parametrize("n", [1, 2, 3, 9])
def test_batches_match_numpy(n):
    a, b = np.random.default_rng(n).normal(size=(2, 50, n, n))
    a[:25, 0, 0] *= n == 1  # A zero in the corner needs a swap of rows.
    definite = a @ a.mT + np.eye(n)
    assert_allclose(jax.vmap(inverse)(a), np.linalg.inv(a), rtol=1e-9, atol=1e-12)
    assert_allclose(jax.vmap(inverse)(a + 1j * b), np.linalg.inv(a + 1j * b), rtol=1e-9)
    assert_allclose(jax.vmap(solve)(a, b[..., 0]), np.linalg.solve(a, b)[..., 0], rtol=1e-9)
    assert_allclose(jax.vmap(solve)(a, b), np.linalg.solve(a, b), rtol=1e-9)
    assert_allclose(jax.vmap(log_abs_det)(a), np.linalg.slogdet(a)[1], atol=1e-11)
    assert_allclose(jax.vmap(cholesky)(definite), np.linalg.cholesky(definite), atol=1e-12)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (inverse, jnp.linalg.inv),
        (log_abs_det, lambda a: jnp.linalg.slogdet(a)[1]),
        (cholesky, jnp.linalg.cholesky),
        (lambda a: solve(a, a[0]), lambda a: jnp.linalg.solve(a, a[0])),
    ],
)
def test_second_derivatives_match_those_of_lapack(ours, theirs):
    a = np.random.default_rng(0).normal(size=(3, 3)) + 4 * np.eye(3)
    assert_allclose(jax.jit(jax.hessian(ours))(a), jax.jit(jax.hessian(theirs))(a), atol=1e-12)


def test_singular_and_indefinite_matrices_give_no_number():
    singular = jnp.array([[1.0, 2, 3], [2, 4, 6], [1, 2, 0]])
    assert log_abs_det(singular) == -np.inf
    assert not np.isfinite(inverse(singular)).any()
    for last in (0.0, -1.0):
        assert np.isnan(cholesky(jnp.diag(jnp.array([1, 1, last])))).all()


def test_a_batch_of_var_fits_makes_no_call_that_could_deadlock():
    fits = jax.jit(jax.vmap(lambda y: jm.estimate_var(y, 1).params))
    assert "@lapack" not in fits.lower(np.zeros((4, 80, 3))).as_text()
