import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxmar as jm
from tests.helpers import KEY, MIXED, finite_differences

COEFS = np.array([0.9, -0.5, 0.2])
WEIGHTS = np.array([0.5, 0.3, 0.2])


def member(coef, steps=4, last=3.0):
    return jm.forecast(jm.MAR([coef], [], jm.Normal()), [last], steps, key=KEY, draws=20_000)


def mixed(method, x, coefs=COEFS, weights=WEIGHTS):
    """That method of the normal laws of steps 1 to 4, averaged."""
    powers = coefs[:, None] ** np.arange(1, 5)
    laws = stats.norm(3 * powers, np.sqrt((1 - powers**2) / (1 - coefs[:, None] ** 2)))
    return weights @ getattr(laws, method)(*x) / weights.sum()


def as_list(coefs):
    return [member(coef) for coef in coefs]


def on_host(coefs):
    return jax.tree.map(np.asarray, as_list(coefs))


def nested(coefs):
    return jax.vmap(lambda coef: jm.pool([member(coef), member(coef)]))(coefs)


@pytest.mark.parametrize("build", [as_list, jax.vmap(member), on_host, nested])
def test_a_pool_is_the_mixture(build):
    law = jm.pool(build(COEFS), WEIGHTS)
    assert isinstance(law.paths, np.ndarray) == (build is on_host)
    assert_allclose(law.mean(), mixed("mean", ()))
    assert_allclose(law.cdf(1.0)[0], mixed("cdf", [1.0])[0])
    assert_allclose(law.cdf(1.0), mixed("cdf", [1.0]), atol=0.01)
    assert_allclose(law.pdf(1.0)[:3], mixed("pdf", [1.0])[:3], rtol=0.005)
    assert_allclose(mixed("cdf", [law.quantile(0.3)[0]])[0], 0.3)


@pytest.mark.parametrize("weights", [WEIGHTS, np.array([0.6, 0.4, 0.0])])
def test_derivatives_reach_the_weights_even_at_zero_and_the_members(weights):
    point = np.r_[COEFS, weights]

    @jax.jit
    @jax.jacfwd
    def slopes(point):
        law = jm.pool(jax.vmap(member)(point[:3]), point[3:])
        return jnp.stack([law.mean(), law.cdf(1.0), law.pdf(1.0)]), law.quantile(0.3)[0]

    def exact(point):
        pairs = [("mean", ()), ("cdf", [1.0]), ("pdf", [1.0])]
        return np.array([mixed(*pair, point[:3], point[3:]) for pair in pairs])

    answers, of_quantile = slopes(point)
    expected = finite_differences(exact, point)
    assert_allclose(answers[:, 0], expected[:, 0], atol=1e-6)
    assert_allclose(answers, expected, atol=0.03, rtol=0.05)
    root = [float(jm.pool(as_list(COEFS), weights).quantile(0.3)[0])]
    of_cdf = finite_differences(lambda x: mixed("cdf", root, x[:3], x[3:])[0], point)
    assert_allclose(of_quantile, -of_cdf / mixed("pdf", root, COEFS, weights)[0], atol=1e-6)


def test_vars_pool_series_by_series():
    models = [jm.MixedVAR(MIXED * k, jm.MultivariateNormal(np.eye(2))) for k in (0.3, 0.4)]
    laws = [jm.forecast(model, [[3.0, 4.0]], 2, key=KEY, draws=2000) for model in models]
    assert_allclose(jm.pool(laws).cdf(2.0), (laws[0].cdf(2.0) + laws[1].cdf(2.0)) / 2)
    slope = jax.jacfwd(lambda w: jm.pool(laws, jnp.stack([1 - w, w])).cdf(2.0))(0.5)
    assert_allclose(slope, laws[1].cdf(2.0) - laws[0].cdf(2.0), atol=1e-12)


def test_a_failed_forecast_of_no_weight_does_no_harm():
    stack = jax.vmap(member)(jnp.array([0.9, 1.5]))
    law = jm.pool(stack, [1, 0])
    assert_allclose(law.quantile(0.3), member(0.9).quantile(0.3), atol=1e-3)
    assert np.isnan(jm.pool(stack, [1, 1]).quantile(0.3)).all()


def test_traced_faults_give_nan():
    laws = as_list(COEFS[:2])
    assert np.isnan(jax.jit(lambda w: jm.pool(laws, w).cdf(0.0))(jnp.array([2.0, -1.0]))).all()
    falls = jax.jit(lambda x: jm.pool([laws[0], member(0.5, last=x)]).crash_probability())(4.0)
    assert np.isnan(falls).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda: ([],), "at least one"),
        (lambda: (member(0.5),), "stacked"),
        (lambda: ([jax.vmap(member)(COEFS)],), "Pool it first"),
        (lambda: ([member(0.5), member(0.5, 2)],), "same steps"),
        (lambda: ([member(0.5), member(0.5, last=2.0)],), "different last observations"),
        (lambda: (as_list(COEFS), [1, 1]), "each of the 3"),
        (lambda: (as_list(COEFS), [1, 1, -1]), "not negative"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        jm.pool(*arguments())
