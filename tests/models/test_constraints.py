import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
from numpy.testing import assert_allclose

import jaxmar as jm
from tests.helpers import KEY, MIXED, finite_differences, slow

SCALE = np.array([[2.0, 0.6], [0.6, 0.5]])
LAGS = np.array([[[0.5, 0.3], [-0.2, 0.4]], [[0.1, 0.0], [0.2, -0.3]]])
MODELS = {
    "mar": jm.MAR([0.3, -0.2, 0.1], [0.8], jm.SkewT(3.0, 1.5, 2.0), 0.4),
    "scale": jm.MAR([0.3], [0.8], jm.StudentT(3.0), volatility=jm.ScoreDriven(0.1, 0.9)),
    "marma": jm.MARMA([0.3], [0.7], [0.4, 0.3], [-0.2], jm.Cauchy(), 1.0),
    "var": jm.MixedVAR(MIXED, jm.MultivariateT(4.0, SCALE), [1.0, 2.0]),
    "multiplicative": jm.MultiplicativeVAR(LAGS, LAGS[:1], jm.MultivariateT(4.0, SCALE)),
    "independent": jm.MixedVAR(MIXED, jm.Independent([jm.StudentT(3.0), jm.Cauchy()], SCALE)),
    "stable": jm.MAR([], [0.8], jm.Stable(1.5, 0.3)),
    "numpyro": jm.MAR([0.5], [], dist.StudentT(4.0, 0.0, 2.0), beta=[1.0, 2.0]),
    "regressors": jm.MixedVAR(MIXED, jm.MultivariateNormal(SCALE), beta=[[1.0], [2.0]]),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_map_has_an_inverse(name):
    model = MODELS[name]
    free = model.unconstrain()
    other = model.constrain(np.random.default_rng(0).normal(size=len(free)))
    assert_allclose(other.constrain(free).params, model.params, atol=1e-9)
    assert_allclose(model.constrain(other.unconstrain()).params, other.params, atol=1e-8)
    assert other.parameter_names == model.parameter_names


def test_free_numbers_are_those_that_the_docs_name():
    model = jm.MAR([0.5, 0.2], [], jm.StudentT(3.0, 2.0), 7.0)
    expected = [*np.arctanh([0.5 / 0.8, 0.2]), np.log(3), np.log(2), 7]
    assert_allclose(model.unconstrain(), expected)


def largest_root(coefs):
    """Of each of a stack of polynomials, whose coefficients are numbers or matrices."""
    coefs = np.asarray(coefs, float)
    coefs = coefs[..., None, None] if coefs.ndim == 2 else coefs
    count, p, n, _ = coefs.shape
    shift = np.broadcast_to(np.eye((p - 1) * n, p * n), (count, (p - 1) * n, p * n))
    companion = np.concatenate([coefs.swapaxes(1, 2).reshape(count, n, -1), shift], axis=1)
    return np.abs(np.linalg.eigvals(companion)).max()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", MODELS)
def test_ten_thousand_random_vectors_give_valid_models(name, dtype):
    rng, model = np.random.default_rng(0), MODELS[name]
    spreads = rng.choice([0, 1, 3, 10, 100], (10_000, 1), p=[0.001, 0.3, 0.3, 0.3, 0.099])
    free = (spreads * rng.normal(size=(10_000, len(model.params)))).astype(dtype)
    models = jax.vmap(model.constrain)(free)
    assert models.params.dtype == dtype
    assert np.isfinite(models.params).all()
    assert not jax.vmap(lambda each: each.is_refused())(models).any()
    for side, sign in {"phi": 1, "psi": 1, "theta": -1, "kappa": -1}.items():
        if (coefs := getattr(models, side, np.zeros(0))).size:
            assert largest_root(sign * coefs) < 1
    if model.noise.event_shape:
        assert np.isfinite(jax.vmap(lambda law: law.factor)(models.noise)).all()
        assert (np.linalg.slogdet(np.asarray(models.noise.matrix, float))[0] != 0).all()


@pytest.mark.parametrize("count", [200, slow(10_000)])
@pytest.mark.parametrize("name", ["mar", "scale", "marma", "var", "multiplicative", "independent"])
def test_adam_from_random_vectors_meets_no_nan(name, count):
    model, adam = MODELS[name], optax.adam(0.3)
    y = model.simulate(KEY, 60)

    def step(state, _):
        free, moments = state
        value, gradient = jax.value_and_grad(lambda x: -model.constrain(x).log_likelihood(y))(free)
        change, moments = adam.update(gradient, moments)
        return (free + change, moments), value

    def descend(free):
        return jax.lax.scan(step, (free, adam.init(free)), length=50)[1]

    starts = 3 * np.random.default_rng(0).normal(size=(count, len(model.params)))
    # Optax raises a float to an integer's power.
    with jax.numpy_dtype_promotion("standard"):
        values = jax.jit(jax.vmap(descend))(starts)
    assert np.isfinite(values).all()
    # Steps this long do not settle, so the last value may lie above a lucky start.
    assert np.mean(values.min(axis=1) < values[:, 0]) > 0.995


def test_both_directions_are_differentiable():
    model = MODELS["multiplicative"]
    free = model.unconstrain()

    def params(free):
        return model.constrain(free).params

    assert_allclose(jax.jacrev(params)(free), finite_differences(params, free), atol=1e-7)
    round_trip = jax.jacrev(lambda x: model.constrain(x).unconstrain())(free)
    assert_allclose(round_trip, np.eye(len(free)), atol=1e-8)


def test_the_units_of_the_series_change_only_the_scales_free_numbers():
    units, model = np.array([1e6, 1e-3]), MODELS["multiplicative"]
    ratios, law = units[:, None] / units, jm.MultivariateT(4.0, SCALE * np.outer(units, units))
    change = jm.MultiplicativeVAR(LAGS * ratios, LAGS[:1] * ratios, law).unconstrain()
    change -= model.unconstrain()
    assert_allclose(change, [*[0] * 12, np.log(1e6), 0, np.log(1e-3), 0, 0, 0], atol=1e-8)


def test_an_estimate_on_an_edge_and_a_kernel_density_come_back():
    model = jm.MAR([1 - 1e-5], [], jm.StudentT(1000.0), volatility=jm.ScoreDriven(0.0, 0.999))
    assert_allclose(model.constrain(model.unconstrain()).params, model.params, atol=1e-9)
    model = jm.MAR([0.5], [], jm.KernelDensity(np.arange(9.0)))
    assert_allclose(model.constrain([0.0, 1.0]).noise.log_prob(2.0), model.noise.log_prob(2.0))


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="takes 8 free numbers"):
        MODELS["mar"].constrain(jnp.zeros(3))
    with pytest.raises(ValueError, match=r"'impact'.* lie beyond"):
        jm.MAR([], [], jm.Normal(), volatility=jm.ScoreDriven(2.0, 0.5)).unconstrain()
