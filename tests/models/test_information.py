import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmar as jm
from tests.helpers import KEY, finite_differences, slow, var_with_roots

DAVIS_SONG = jm.MixedVAR([[0.8, 0.6], [0.6, 1.7]], jm.MultivariateT(6.0, np.eye(2)))
THEIR_ORDER = [0, 2, 1, 3, 4, 5, 6, 7]


def test_the_coefficients_of_davis_and_song_have_the_closed_form():
    """The lag is M e plus an independent rest, and the t's weighted moments of e are known."""
    (matrix,), eye = DAVIS_SONG.coefs, np.eye(2)
    causal, noncausal = (np.outer(v, v) for v in np.linalg.eigh(matrix)[1].T)
    slopes = -noncausal / 2
    rest = 6 / 4 * (causal / (1 - 0.5**2) + noncausal * 0.5**4 / (1 - 0.5**2))
    expected = 0.8 * np.kron(eye, rest + slopes @ slopes.T) - 0.2 * (
        np.einsum("ji,lk->ijkl", slopes, slopes) + np.einsum("jk,li->ijkl", slopes, slopes)
    ).reshape(4, 4)

    def jacobian(x):
        return np.log(np.abs(np.linalg.eigvals(x.reshape(2, 2))).max())

    expected -= finite_differences(
        lambda x: finite_differences(jacobian, x, 1e-4), matrix.ravel(), 1e-4
    )
    assert_allclose(jm.theory.information_matrix(DAVIS_SONG)[:4, :4], expected, atol=1e-6)


def test_the_true_entries_of_davis_and_song():
    """Theirs come from unnamed numerical methods, and miss the closed form above by up to 1%."""
    information = np.asarray(jm.theory.information_matrix(DAVIS_SONG))
    information = information[np.ix_(THEIR_ORDER, THEIR_ORDER)]
    table_3 = [1.613, 0.109, 1.530, -0.664, 0.860, 0.247, 0.529, 2.992, -0.887, 2.561]
    assert_allclose(np.linalg.inv(information[:4, :4])[np.triu_indices(4)], table_3, rtol=0.011)
    table_4 = [0.2985, 0.1487, 0.4614, 0.3839, 0.3115, 0.2444, 0.4063, 2.4436]
    errors = np.sqrt(np.diag(np.linalg.inv(information)) / 99)
    assert_allclose(errors, table_4, rtol=0.025)
    # The mean Hessian of a separately written likelihood, over 50,000,000 dates from NumPy.
    simulated = [0.2940, 0.1469, 0.4558, 0.3784, 0.3107, 0.2420, 0.3964, 2.4122]
    assert_allclose(errors, simulated, rtol=0.002)


@pytest.mark.parametrize("df", [2.2, 5.0])
def test_one_causal_series_has_the_textbook_information(df):
    phi, scale, const = 0.6, 2.0, 1.0
    model = jm.MixedVAR([[phi]], jm.MultivariateT(df, [[scale**2]]), [const])
    level, variance = const / (1 - phi), scale**2 * df / (df - 2) / (1 - phi**2)
    moments = np.array([[variance + level**2, level], [level, 1]])
    information = np.asarray(jm.theory.information_matrix(model))[np.ix_([0, 3], [0, 3])]
    assert_allclose(information, (df + 1) / (df + 3) / scale**2 * moments, rtol=1e-4)


@pytest.mark.parametrize(
    ("roots", "noise"),
    [
        ([0.5, -1.6], jm.Independent([jm.StudentT(9.0), jm.SkewT(8.0, 1.5)], [[1, 0.4], [-1, 2]])),
        slow([0.5, -1.6, 2.0, 0.3], jm.MultivariateT(9.0, [[1, 0.4], [0.4, 2]])),
    ],
)
def test_it_is_the_mean_curvature_of_a_long_sample(roots, noise):
    model = jm.MixedVAR(var_with_roots(roots), noise, [0.5, -1.0])
    y = model.simulate(KEY, 300_000)
    fit = jm.estimate_var(y, model.p, noise, start=model)
    theory = np.linalg.inv(jm.theory.information_matrix(fit.model))
    sizes = np.sqrt(np.outer(np.diag(theory), np.diag(theory)))
    assert_allclose(len(y) * np.asarray(fit.cov) / sizes, theory / sizes, atol=0.04)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (jm.MAR([0.5], [], jm.StudentT(5.0)), "to_var"),
        (jm.MixedVAR([[2.0]], jm.StudentT(2.0)), "infinite"),
        (jm.MixedVAR([[2.0]], jm.Laplace()), "smooth"),
    ],
)
def test_models_without_one_are_refused(model, message):
    with pytest.raises(ValueError, match=message):
        jm.theory.information_matrix(model)


def test_a_traced_model_with_no_variance_gives_nan():
    model = jm.MixedVAR([[2.0]], jm.MultivariateT(1.5, [[1.0]]))
    assert np.isnan(jax.jit(jm.theory.information_matrix)(model)).all()
