import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, stats

import jaxmar as jm
from tests.helpers import KEY, MIXED, finite_differences, var_series, var_with_roots

NOISE = jm.MultivariateT(4.0, [[2.0, 0.6], [0.6, 1.0]])
AXES = np.array([[1.0, 0.3, 0, 0.2], [-0.5, 1, 0.4, 0], [0, 0.2, 1, -0.6], [0.7, 0, 0.1, 1]])
FORMS = {
    "real": np.diag([0.5, -0.8, 2.0, -1.3]),
    "complex": linalg.block_diag([[0.3, 0.6], [-0.6, 0.3]], [[1.0, 0.9], [-0.9, 1.0]]),
    "repeated": np.diag([0.5, 0.5, 2.0, 2.0]),
    "defective": linalg.block_diag([[0.5, 1], [0, 0.5]], [[2.0, 1], [0, 2.0]]),
    "zero": np.diag([0.0, 0.0, 0.4, 3.0]),
    "near the circle": np.diag([0.5, -0.8, 2.0, 1.0001]),
}
MATRICES = {name: AXES @ form @ np.linalg.inv(AXES) for name, form in FORMS.items()}
ROOTS = st.lists(st.sampled_from([0.0, 0.3, -0.6, 0.9, 1.2, -1.5, 4.0]), min_size=4, max_size=4)


@pytest.mark.parametrize("name", FORMS)
def test_log_det_noncausal_and_its_derivatives(name):
    def by_eigenvalues(matrix):
        return np.log(np.maximum(np.abs(np.linalg.eigvals(matrix)), 1)).sum()

    matrix = MATRICES[name]
    assert_allclose(jm.log_det_noncausal(matrix), by_eigenvalues(FORMS[name]), atol=1e-10)
    assert_allclose(GRADIENT(matrix).ravel(), finite_differences(by_eigenvalues, matrix), atol=1e-7)
    assert_allclose(
        HESSIAN(matrix).reshape(4, 4, 16), finite_differences(GRADIENT, matrix, 1e-5), atol=1e-5
    )


GRADIENT, HESSIAN = (
    jax.jit(jax.grad(jm.log_det_noncausal)),
    jax.jit(jax.hessian(jm.log_det_noncausal)),
)


@pytest.mark.parametrize("name", FORMS)
def test_the_decomposition_and_its_partial_fractions_rebuild_the_matrix(name):
    matrix = MATRICES[name]
    form = jm.MixedVAR(matrix, jm.MultivariateNormal(np.eye(4))).decompose()
    assert_allclose(
        form.A @ linalg.block_diag(form.J1, form.J2) @ form.A_inverse, matrix, atol=1e-9
    )
    assert np.abs(np.linalg.eigvals(form.J1)).max() < 1 < np.abs(np.linalg.eigvals(form.J2)).min()
    assert_allclose(
        form.projectors[1],
        AXES
        @ np.diag(np.abs(FORMS[name]).sum(axis=1) * (np.abs(np.diag(FORMS[name])) >= 1) > 0)
        @ np.linalg.inv(AXES),
        atol=1e-9,
    )
    value = np.polynomial.polynomial.polyval
    total = sum(value(0.3, top) / value(0.3, bottom) for top, bottom in form.partial_fractions())
    assert_allclose(total, np.linalg.inv(np.eye(4) - 0.3 * matrix), atol=1e-9)
    if name == "complex":
        assert_allclose(linalg.block_diag(form.J1, form.J2), FORMS[name], atol=1e-12)


@given(ROOTS)
def test_filtering_undoes_the_paths(roots):
    model, errors = (
        jm.MixedVAR(var_with_roots(roots), NOISE, [1.0, -2.0]),
        np.random.default_rng(0).normal(size=(21, 2)),
    )
    y = np.asarray(model.from_errors(errors))
    causal, noncausal, found = map(np.asarray, model.filter(y))
    assert model.n_noncausal == np.sum(np.abs(roots) > 1)
    assert_allclose(found, errors[2:], atol=1e-8)
    assert_allclose(causal + noncausal + np.asarray(model.level), y[1:], atol=1e-8)
    centred = y[10] - np.asarray(model.level)
    assert_allclose(
        np.einsum("jab,jb->a", model.ma_coefficients(10), errors[::-1]), centred, atol=1e-8
    )


def test_the_likelihood_is_the_density_of_the_errors_with_the_jacobian():
    y = var_series(MIXED[0], 4, 50)
    expected = (
        stats.multivariate_t(shape=NOISE.scale, df=4).logpdf(y[1:] - y[:-1] @ MIXED[0].T).sum()
    )
    assert_allclose(jm.MixedVAR(MIXED, NOISE).log_likelihood(y), expected + 49 * np.log(2))
    batch = jax.vmap(lambda size: jm.MixedVAR(size * MIXED, NOISE).n_noncausal)(
        np.array([0.1, 1.0, 3.0])
    )
    assert batch.tolist() == [0, 1, 2]


def test_paths_are_stationary_at_both_ends():
    model = jm.MixedVAR(var_with_roots([0.99, 1.01]), jm.MultivariateNormal(np.eye(2)))
    weights = np.asarray(model.ma_coefficients(2000))
    paths = np.asarray(jax.vmap(lambda key: model.simulate(key, 5))(jax.random.split(KEY, 2000)))
    for end in (0, -1):
        assert_allclose(np.diag(np.cov(paths[:, end].T)), np.sum(weights**2, axis=(0, 2)), rtol=0.1)


def test_scalar_polynomials_leave_a_finite_moving_average():
    errors = np.zeros((30, 2))
    errors[15] = 1
    model = jm.MixedVAR(MIXED, NOISE)
    u, v, eta = (
        np.abs(x).max(axis=1) > 1e-12
        for x in map(np.asarray, model.filter_by_polynomials(model.from_errors(errors)))
    )
    assert (eta.sum(), u[15:].any(), v[:14].any()) == (2, False, False)


def test_a_mar_is_a_var_of_one_series():
    mar, y = (
        jm.MAR([0.5], [0.6, -0.2], jm.SkewT(3.0, 1.4, 2.0), 0.7),
        np.random.default_rng(0).normal(size=30),
    )
    assert_allclose(mar.to_var().log_likelihood(y), mar.log_likelihood(y))
    assert mar.to_var().n_noncausal == 2


@pytest.mark.parametrize("size", [1, 2, 3])
def test_the_multivariate_t_matches_scipy(size):
    scale = np.eye(size) + 0.5
    law = jm.MultivariateT(2.5, scale)
    x = np.asarray(law.sample(KEY, 5000))
    assert_allclose(law.log_prob(x), stats.multivariate_t(shape=scale, df=2.5).logpdf(x))
    assert (
        stats.kstest(
            np.sum(x @ np.linalg.inv(scale) * x, axis=1) / size, stats.f(size, 2.5).cdf
        ).pvalue
        > 0.001
    )


def test_independent_and_kernel_laws_match_scipy():
    x, mixing = np.random.default_rng(0).normal(size=(40, 2)), np.array([[1.0, 2.0], [0.0, -3.0]])
    parts = np.linalg.solve(mixing, x.T)
    expected = stats.t.logpdf(parts[0], 3) + stats.laplace.logpdf(parts[1], scale=2) - np.log(3)
    assert_allclose(
        jm.Independent([jm.StudentT(3.0), jm.Laplace(2.0)], mixing).log_prob(x), expected
    )
    expected = stats.norm.pdf(x[:5, None], x, [0.3, 0.5]).prod(axis=2).mean(axis=1)
    assert_allclose(jm.KernelDensity(x, [0.3, 0.5]).log_prob(x[:5]), np.log(expected))
    law, levels = jm.KernelDensity(x[:, 0], 0.3), np.array([0.01, 0.4])
    assert_allclose(
        stats.norm.cdf(np.asarray(law.quantile(levels))[:, None], x[:, 0], 0.3).mean(axis=1), levels
    )


def test_the_default_bandwidth_follows_the_scale_and_ignores_an_outlier():
    x = np.random.default_rng(0).normal(size=500)
    heights = [
        np.exp(jm.KernelDensity(sample).log_prob(0.0))
        for sample in (x, 1e6 * x, np.append(x[1:], 1e9))
    ]
    assert_allclose(heights, [0.39, 0.39e-6, 0.39], rtol=0.1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jm.MixedVAR(np.eye(2), NOISE), "unit circle"),
        (lambda: jm.MixedVAR(np.zeros((1, 2, 3)), NOISE), r"\(p, n, n\)"),
        (lambda: jm.MixedVAR(MIXED, jm.Cauchy()), "law of 2 errors"),
        (lambda: jm.MultivariateT(3.0, [[1, 2], [2, 1]]), "positive definite"),
        (lambda: jm.Independent([jm.Cauchy()] * 2, np.ones((2, 2))), "invertible"),
    ],
)
def test_bad_models_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_roots_are_complex_only_if_one_of_them_is():
    noise = jm.MultivariateT(4.0, np.eye(2))
    real, turning = (jm.MixedVAR(coefs, noise).roots for coefs in (MIXED, [[0, -2.0], [2.0, 0]]))
    assert np.isrealobj(real)
    assert_allclose(real, [2, 0.5])
    assert_allclose(np.sort(turning.imag), [-2, 2])
