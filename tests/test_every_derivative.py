"""Each public function of the JAX door has a right derivative, or refuses to give one."""

import inspect
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxmar as jm
from docs import public_api
from tests.helpers import KEY, MIXED, slow, t_series, var_series

Y = np.asarray(t_series([0.3], [0.8], 3.0, 120))
ROWS = var_series(MIXED[0], 4.0, 120)
X = np.array([-2.0, 0.3, 5.0])
LEVELS = np.array([0.1, 0.4, 0.95])


# One number t, which is 1, moves every parameter and the data at once.
def data(t, values=Y):
    return values + t * np.cos(np.arange(values.size)).reshape(values.shape) / 4


def mar(t):
    return jm.MAR([0.3 * t], [0.8 * t], jm.StudentT(3 * t, 2 * t), 0.5 * t)


def cauchy(t):
    return jm.MAR([0.3 * t], [0.8 * t], jm.Cauchy(2 * t))


def scaled(t):
    return jm.MAR([0.3], [0.8 * t], jm.StudentT(3 * t), volatility=jm.ScoreDriven(0.1 * t, 0.8 * t))


def marma(t):
    volatility = jm.ScoreDriven(0.1 * t, 0.8)
    return jm.MARMA([0.3], [0.8 * t], [0.4 * t], [0.2 * t], jm.Cauchy(t), volatility=volatility)


def vector_t(t):
    return jm.MultivariateT(4 * t, t * jnp.array([[2.0, 0.5], [0.5, 1.0]]))


def var(t):
    return jm.MixedVAR(t * MIXED, vector_t(t), t * X[:2])


def multiplicative(t):
    return jm.MultiplicativeVAR([0.2 * t * MIXED[0]], [0.4 * t * MIXED[0].T], vector_t(t))


def of_a_law(build):
    return {
        "log_prob": lambda t: build(t).log_prob(t * X),
        "cdf": lambda t: build(t).cdf(t + X),
        "quantile": lambda t: build(t).quantile(t * LEVELS),
        "sample": lambda t: build(t).sample(KEY, 3),
    }


def of_a_vector_law(build):
    return {"log_prob": lambda t: build(t).log_prob(t * X[:2]), "sample": of_a_law(build)["sample"]}


def of_a_model(build, values):
    return {
        "residuals": lambda t: build(t).residuals(data(t, values)),
        "log_likelihood": lambda t: build(t).log_likelihood(data(t, values)),
        "simulate": lambda t: build(t).simulate(KEY, 5),
        "from_errors": lambda t: build(t).from_errors(data(t, values)),
        "ma_coefficients": lambda t: build(t).ma_coefficients(2),
        "unconstrain": lambda t: build(t).unconstrain(),
        "constrain": lambda t: build(1.0).constrain(t * build(1.0).unconstrain()),
    }


def polished(t):
    """A search takes its Hessian one tiny step before the end, which differences would magnify."""
    return jm.estimate_mar(data(t), 1, 1, start=jm.estimate_mar(data(t), 1, 1).model)


def streamed(t):
    return jm.update(jm.start_stream(data(t), 1, 1), 2 * t).model


def bhhh_step(t):
    optimizer = jm.bhhh(lambda x: jm.StudentT(3.0, x).log_prob(data(t)))
    return optimizer.update(t, optimizer.init(t), t)[0]


BY_CLASS = {
    "MAR": of_a_model(scaled, Y)
    | {
        "conditional_volatility": lambda t: scaled(t).conditional_volatility(data(t)),
        "filter": lambda t: mar(t).filter(data(t)),
        "reconstruct": lambda t: mar(t).reconstruct(data(t), t * Y),
        "to_var": lambda t: mar(t).to_var(),
        "roots": lambda t: jm.MAR([0.3 * t, -0.5], [0.8 * t], jm.Cauchy()).roots,
    },
    "MARMA": of_a_model(marma, Y)
    | {"conditional_volatility": lambda t: marma(t).conditional_volatility(data(t))},
    "MixedVAR": of_a_model(var, ROWS)
    | {
        "filter": lambda t: var(t).filter(data(t, ROWS)),
        "roots": lambda t: var(t).roots,
        "decompose": lambda t: var(t).decompose(),
        "factorise": lambda t: var(t).factorise(),
        "factorisations": lambda t: var(t).factorisations(),
        "states": lambda t: var(t).states(data(t, ROWS)),
        "filter_by_polynomials": lambda t: mar(t).to_var().filter_by_polynomials(data(t)),
    },
    "MultiplicativeVAR": of_a_model(multiplicative, ROWS)
    | {
        "to_var": lambda t: multiplicative(t).to_var(),
        "from_var": lambda t: jm.MultiplicativeVAR.from_var(var(t)),
        "roots": lambda t: multiplicative(t).roots,
    },
    "StudentT": of_a_law(lambda t: jm.StudentT(3 * t, 2 * t)),
    "Cauchy": of_a_law(jm.Cauchy),
    "SkewT": of_a_law(lambda t: jm.SkewT(3 * t, 1.5 * t, 2 * t)),
    "Laplace": of_a_law(jm.Laplace),
    "Normal": of_a_law(jm.Normal),
    "Stable": of_a_law(lambda t: jm.Stable(1.5 * t, 0.3 * t, 2 * t)),
    "KernelDensity": of_a_law(lambda t: jm.KernelDensity(data(t))),
    "MultivariateT": of_a_vector_law(vector_t),
    "MultivariateNormal": of_a_vector_law(lambda t: jm.MultivariateNormal(vector_t(t).scale)),
    "Independent": of_a_vector_law(
        lambda t: jm.Independent([jm.StudentT(3 * t), jm.Cauchy(t)], t * MIXED[0])
    ),
}
CASES = {f"{kind}.{name}": case for kind, own in BY_CLASS.items() for name, case in own.items()}
CASES |= {
    "log_det_noncausal": lambda t: jm.log_det_noncausal(t * MIXED[0]),
    "estimate_mar": polished,
    "estimate_order": lambda t: jm.estimate_order(data(t), 1).estimate.params,
    "Estimate.wald_test": lambda t: polished(t).wald_test({"phi1": 0.3 * t}),
    "Estimate.lr_test": lambda t: jm.estimate_mar(data(t), 1, 1).lr_test(
        jm.estimate_mar(data(t), 1, 1, fixed={"phi1": 0.3 * t})
    ),
    "estimate_marma": lambda t: jm.estimate_marma(data(t), 0, 1, 1).params,
    "estimate_var": lambda t: jm.estimate_var(data(t, ROWS), 1).params,
    "estimate_multiplicative_var": lambda t: (
        jm.estimate_multiplicative_var(data(t, ROWS), 1, 1).params
    ),
    "minimize": lambda t: jm.minimize(lambda model: -model.log_likelihood(data(t)), mar(1.0)),
    "bhhh": bhhh_step,
    "start_stream": lambda t: jm.start_stream(data(t), 1, 1).model,
    "update": streamed,
    "predictive_log_density": lambda t: jm.predictive_log_density(mar(t), data(t), t * X),
    "innovations": lambda t: jm.innovations(var(t), data(t, ROWS)[:5]),
    "from_innovations": lambda t: jm.from_innovations(var(t), data(t, ROWS), t * ROWS[:2] / 9),
    "bubble_shock": lambda t: jm.bubble_shock(var(t), data(t, ROWS), t, 2, key=KEY, draws=4),
    "theory.arch_form": lambda t: jm.theory.arch_form(cauchy(t)),
    "theory.causal_form": lambda t: jm.theory.causal_form(cauchy(t)),
    "theory.cluster_size_law": lambda t: jm.theory.cluster_size_law(cauchy(t), 3),
    "theory.conditional_covariance": lambda t: jm.theory.conditional_covariance(
        cauchy(t), data(t), 2
    ),
    "recursive_adf": lambda t: jm.recursive_adf(data(t), 1).gsadf,
    "theory.conditional_mean_limit": lambda t: jm.theory.conditional_mean_limit(cauchy(t), data(t)),
    "theory.conditional_mean": lambda t: jm.theory.conditional_mean(cauchy(t), data(t), 2),
    "theory.information_matrix": lambda t: jm.theory.information_matrix(var(t)),
    "theory.marginal_law": lambda t: jm.theory.marginal_law(cauchy(t)),
    "theory.mean_given_combination": lambda t: jm.theory.mean_given_combination(
        jm.MAR([0.3 * t], [0.8 * t], jm.Stable(1.5 * t)), jnp.stack([t, 0.2 * t]), 2
    ),
    "theory.pseudo_autocorrelations": lambda t: jm.theory.pseudo_autocorrelations(cauchy(t), 3),
    "heavy_tails.alternating_regressions": lambda t: jm.heavy_tails.alternating_regressions(
        data(t), [0.3], [0.8]
    ),
    "heavy_tails.component_autocorrelations": lambda t: jm.heavy_tails.component_autocorrelations(
        mar(t), data(t), 2, key=KEY, replications=39
    ),
    "heavy_tails.excess_clustering": lambda t: jm.heavy_tails.excess_clustering(
        data(t), jm.heavy_tails.least_squares(data(t), 2), 2
    ),
    "heavy_tails.hill": lambda t: jm.heavy_tails.hill(data(t), 5),
    "heavy_tails.least_squares": lambda t: jm.heavy_tails.least_squares(data(t), 2),
    "heavy_tails.limit_law": lambda t: jm.heavy_tails.limit_law(
        [0.5 * t], 1.5 * t, key=KEY, draws=5, lags=2
    ),
    "heavy_tails.mcculloch": lambda t: jm.heavy_tails.mcculloch(data(t)),
    "heavy_tails.portmanteau": lambda t: jm.heavy_tails.portmanteau(
        data(t), 2, 3, key=KEY, replications=39
    ),
}
JORDAN = ("decompose", "factorise", "states", "filter_by_polynomials")
REFUSALS = {f"MixedVAR.{name}": "use filter" for name in JORDAN}
REFUSALS |= {"MultiplicativeVAR.from_var": "use filter", "MultiplicativeVAR.to_var": "outside jit"}
REFUSALS |= {"MixedVAR.factorisations": "outside jit"}
REFUSALS |= {"bhhh": "Reverse-mode differentiation does not work"}
SLOW = {
    "Estimate.wald_test",
    "Estimate.lr_test",
    "bubble_shock",
    "from_innovations",
    "Stable.quantile",
    "heavy_tails.mcculloch",
}


def summary_of(name):
    """One number that depends on every real number of the result."""

    def function(t):
        leaves = [x for x in jax.tree.leaves(CASES[name](t)) if jnp.asarray(x).dtype.kind in "fc"]
        values = ravel_pytree([(jnp.real(x), jnp.imag(x)) for x in leaves])[0]
        return jnp.nansum(values * np.sqrt(np.arange(1.0, len(values) + 1)))

    return function


@pytest.mark.parametrize("name", [slow(k) if k in SLOW else k for k in CASES if k not in REFUSALS])
def test_the_derivative_is_that_of_finite_differences(name):
    function = jax.jit(jax.value_and_grad(summary_of(name)))
    (low, _), (_, slope), (high, _) = (function(1 + step) for step in (-1e-4, 0.0, 1e-4))
    assert slope != 0
    assert_allclose(slope, (high - low) / 2e-4, rtol=1e-3, equal_nan=False)


@pytest.mark.parametrize("name", REFUSALS)
def test_the_rest_refuse(name):
    with pytest.raises(ValueError, match=REFUSALS[name]):
        jax.grad(summary_of(name))(1.0)


def test_no_function_is_left_out():
    """Those of forecasts are noisy, and have tests of their own."""
    elsewhere = "".join(
        (Path(__file__).parent / "forecasting" / name).read_text()
        for name in ("test_derivatives.py", "test_pooling.py", "test_risk.py")
    )
    eager = ("Fits for pandas", "Batches", "Bayesian", "Your own parts")
    for title, values in public_api.sections().items():
        for name, value in values.items() if title not in eager else ():
            if not inspect.isclass(value):
                assert name in CASES or f"jm.{name}(" in elsewhere
                continue
            for member, role in public_api.members(value).items():
                is_of_a_forecast = name == "Forecast" and f".{member}(" in elsewhere
                assert role != "method" or f"{name}.{member}" in CASES or is_of_a_forecast
