import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize

import jaxmar as jm
from tests.helpers import t_series

Y = t_series([0.3], [0.8], 3, 200) + 5
GENERATOR = np.random.default_rng(0)
X = GENERATOR.normal(size=(300, 2))
OUTCOMES = (X @ [1.0, -0.5] + 0.3 + GENERATOR.logistic(size=300) > 0).astype(float)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "bhhh"},
        {"method": "fixed_point"},
        {"optimizer": jm.bhhh()},
        {"optimizer": optax.lbfgs()},
        {"optimizer": optax.adam(0.02)},
    ],
    ids=["recursive bhhh", "fixed point", "full bhhh", "lbfgs", "adam"],
)
def test_every_optimiser_reaches_the_default_fit(options):
    with jax.numpy_dtype_promotion("standard"):
        fit = jm.estimate_mar(Y, 1, 1, history=True, **options)
    assert fit.status == jm.Status.CONVERGED
    assert_allclose(fit.params, jm.estimate_mar(Y, 1, 1).params, atol=1e-4)
    steps = np.isfinite(fit.history.log_likelihood).sum()
    assert_allclose(fit.history.params[steps - 1], fit.params)
    assert_allclose(fit.history.log_likelihood[steps - 1], fit.log_likelihood)
    if "method" in options:
        assert (np.diff(fit.history.log_likelihood[:steps]) > -1e-9).all()
        assert_allclose(fit.components.u, Y[1:] - fit.model.phi[0] * Y[:-1])


def logit(params):
    index = X @ params["slopes"] + params["intercept"]
    return OUTCOMES * index - jnp.logaddexp(0, index)


def minimise(transformation):
    def step(carry, _):
        params, state = carry
        updates, state = transformation.update(
            jax.grad(lambda p: -logit(p).sum())(params), state, params
        )
        return (optax.apply_updates(params, updates), state), None

    start = {"intercept": jnp.zeros(()), "slopes": jnp.zeros(2)}
    end = jax.lax.scan(step, (start, transformation.init(start)), length=60)[0][0]
    return np.r_[end["intercept"], end["slopes"]]


@pytest.mark.parametrize(
    "blocks", [None, {"intercept": 1, "slopes": 0}, {"intercept": 0, "slopes": np.array([1, 2])}]
)
def test_bhhh_fits_a_logit_as_statsmodels_does(blocks):
    expected = sm.Logit(OUTCOMES, sm.add_constant(X)).fit(disp=0).params
    assert_allclose(minimise(jm.bhhh(logit, blocks)), expected, atol=1e-6)


def test_bhhh_follows_a_penalty_earlier_in_the_chain():
    def penalised(p):
        return 10 * p @ p - float(logit({"intercept": p[0], "slopes": p[1:]}).sum())

    chain = optax.chain(optax.add_decayed_weights(20.0), jm.bhhh(logit))
    assert_allclose(minimise(chain), optimize.minimize(penalised, np.zeros(3)).x, atol=1e-5)


def test_bhhh_says_what_it_lacks():
    with pytest.raises(ValueError, match="each observation's log-likelihood"):
        jm.bhhh().update(jnp.ones(2), optax.EmptyState(), jnp.ones(2))
