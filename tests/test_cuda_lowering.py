"""Every public kernel lowers for CUDA, with no host callback and no CPU-only primitive."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pytest

import jaxmar as jm
from jaxmar.batch.executor import block_function
from jaxmar.batch.program import Program
from tests.helpers import KEY, slow

LAWS = [jm.StudentT(3.0), jm.Cauchy(), jm.SkewT(3.0, 1.2), jm.Laplace(), jm.Normal()]
Y = jnp.zeros(64, jnp.float32)


def model(y, s=1, noise=LAWS[0]):
    return jm.MAR(y[:3], y[3 : 3 + s], noise)


def laws(y):
    return [(law.log_prob(y), law.cdf(y), law.quantile(y), law.sample(KEY, 3)) for law in LAWS]


def model_methods(y):
    mar = model(y, 2)
    u, v, errors = mar.filter(y)
    paths = mar.simulate(KEY, 9), mar.from_errors(errors), mar.reconstruct(u, v)
    return paths, mar.log_likelihood(y), mar.roots, mar.ma_coefficients(3)


def answers(y):
    forecast = jm.forecast(model(y), y, 3, key=KEY)
    names = (
        "mode",
        "interval",
        "highest_density_region",
        "crash_probability",
        "time_to_peak",
        "patterns",
        "spike_probability",
        "expected_shortfall",
    )
    return forecast.pdf(y), [getattr(forecast, name)() for name in names]


def pooled_scores(y):
    law = jm.pool([jm.forecast(model(y, s), y, 2, key=KEY) for s in (0, 1)], y[:2])
    return (law.crps(y[:2]) + law.quantile(0.1)).sum()


def study_block(y):
    def one(mar, index):
        return jm.estimate_mar(mar.simulate(jax.random.fold_in(KEY, index), 64), 1, 1)

    program = Program(one, model(y), np.uint32(0))
    return block_function(program)(
        program.shared, y[0].astype(jnp.int32), [jnp.zeros((2, 4096), jnp.uint32)]
    )


def var(y, noise=None):
    return jm.MixedVAR(y[:8].reshape(2, 2, 2), noise or jm.MultivariateT(4.0, np.eye(2)))


def var_methods(y):
    mixed, series = var(y, jm.Independent(LAWS[:2])), y.reshape(-1, 2)
    filters = mixed.filter(series), mixed.residuals(series), mixed.roots
    return mixed.simulate(KEY, 9), mixed.log_likelihood(series), mixed.ma_coefficients(3), filters


def shocks(y):
    series = y.reshape(-1, 2)
    again = jm.from_innovations(var(y), series, jm.innovations(var(y), series))
    several = jm.innovations(var(y), series, n_noncausal=2)
    several = jm.from_innovations(var(y), series, several, n_noncausal=2)
    return again, several, jm.bubble_shock(var(y), series, 1.0, 3, key=KEY)


def stable_law(y):
    law = jm.Stable(y[0], y[1])
    return law.log_prob(y), law.cdf(y), law.quantile(y), law.sample(KEY, 3)


def least_squares(y):
    form = jm.heavy_tails.least_squares(y, 2)
    tails = jm.heavy_tails.hill(y, 5), jm.heavy_tails.excess_clustering(y, form, 3)
    return tails, jm.recursive_adf(y), jm.heavy_tails.portmanteau(y, 2, 3, key=KEY)


def changing_scale(y):
    mar = jm.MAR(y[:1], y[1:2], LAWS[0], volatility=jm.ScoreDriven(y[2], y[3]))
    return mar.simulate(KEY, 9), mar.log_likelihood(y), jm.forecast(mar, y, 3, key=KEY)


def marma(y):
    models = [jm.MARMA(y[:1], y[1 : 1 + s], y[3:4], y[4:6], LAWS[0]) for s in range(3)]
    forecasts = [jm.forecast(each, y, 3, key=KEY) for each in models]
    return models[1].simulate(KEY, 9), jm.estimate_marma(y, 1, 1, 1, 1), forecasts


def multiplicative_var(y):
    fit = jm.estimate_multiplicative_var(series := y.reshape(-1, 2), 1, 1)
    return fit, fit.model.simulate(KEY, 9), jm.forecast(fit.model, series, 3, key=KEY)


def var_with_regressors(y):
    fit = jm.estimate_var(series := y.reshape(-1, 2), 1, exog=y[::2])
    return fit, jm.forecast(fit.model, series, 3, key=KEY, exog=y)


KERNELS = {
    "marma": marma,
    "multiplicative var": multiplicative_var,
    "var with regressors": var_with_regressors,
    "changing scale": changing_scale,
    "gradient of a fit with a changing scale": jax.grad(
        lambda y: jm.estimate_mar(y, 1, 1, volatility="gas").params[0]
    ),
    "var": var_methods,
    "log determinant": jax.hessian(lambda y: jm.log_det_noncausal(y[:9].reshape(3, 3))),
    "var fit": lambda y: jm.estimate_var(y.reshape(-1, 2), 2),
    "gcov": lambda y: jm.estimate_var(y.reshape(-1, 2), 1, method="gcov"),
    "var forecast": lambda y: jm.forecast(var(y), y.reshape(-1, 2), 3, key=KEY),
    "kernel backcast": lambda y: jm.forecast(
        var(y), y.reshape(-1, 2), 3, key=KEY, stationary="kernel", backward=True
    ),
    "look-ahead of a var": lambda y: jm.forecast(
        var(y), y.reshape(-1, 2), 3, key=KEY, stationary="look_ahead"
    ),
    "information": lambda y: jm.theory.information_matrix(var(y)),
    "autocorrelations": lambda y: [
        jm.heavy_tails.component_autocorrelations(model(y), y, key=KEY, bands=bands)
        for bands in ("simulated", "limit")
    ],
    "shocks": shocks,
    "stable law": stable_law,
    "stable fit": lambda y: jm.estimate_mar(y, 1, 1, "stable"),
    "least squares": least_squares,
    "laws": laws,
    "model": model_methods,
    "study": study_block,
    "fit with regressors": lambda y: jm.estimate_mar(y, 2, 2, "laplace", exog=y, fixed={"phi1": 0}),
    "numpyro law": lambda y: jm.estimate_mar(y, 1, 1, dist.Logistic()),
    "gradient of a fit": jax.grad(lambda y: jm.estimate_mar(y, 1, 1).params[0]),
    "mask and weights": lambda y: jm.estimate_mar(y, 1, 1, mask=y > 0, weights=y[2:]),
    "minimize": lambda y: jm.minimize(lambda mar: -mar.log_likelihood(y, mask=y > 0), model(y)),
    "free numbers": lambda y: var(y).constrain(var(y).unconstrain()),
    "gradient of a pool's scores": jax.grad(pooled_scores),
    "bhhh": lambda y: jm.estimate_mar(y, 1, 1, method="bhhh"),
    "fixed point": lambda y: jm.estimate_mar(y, 1, 1, method="fixed_point"),
    "lbfgs": lambda y: jm.estimate_mar(y, 1, 1, optimizer=optax.lbfgs()),
    "stream": lambda y: jm.update(jm.start_stream(y, 1, 1), y[0]).model,
    "forecast": answers,
    "several leads": lambda y: jm.forecast(model(y, 2), y, 3, key=KEY),
    "normal forecast": lambda y: jm.forecast(model(y, 2, LAWS[4]), y, 3, key=KEY),
    "published samplers": lambda y: [
        jm.forecast(model(y, 1, LAWS[1]), y, 3, key=KEY, sampler=name)
        for name in ("metropolis", "gaussian", "lls")
    ],
    "orders": lambda y: jm.estimate_order(y, 1).estimate.wald_test({"psi1": 0}),
    "look-ahead density": lambda y: jm.predictive_log_density(
        model(y, 2), y, y[:2], stationary="look_ahead"
    ),
}
LARGE = ("gradient of a pool's scores", "stable fit", "least squares")


def foreign_calls(function):
    with jax.enable_x64(False), jax.numpy_dtype_promotion("standard"):
        text = jax.export.export(jax.jit(function), platforms=["cuda"])(Y).mlir_module()
    targets = set(re.findall(r"custom_call @([\w.]+)", text))
    return {target for target in targets if not target.startswith(("cu", "mhlo.", "stablehlo."))}


@pytest.mark.parametrize("name", [slow(name) if name in LARGE else name for name in KERNELS])
def test_lowers_for_cuda(name):
    assert foreign_calls(KERNELS[name]) == set()


@pytest.mark.parametrize(
    "function",
    [lambda y: jax.pure_callback(np.sort, y, y), lambda y: jax.scipy.linalg.schur(y.reshape(8, 8))],
    ids=["callback", "cpu only"],
)
def test_the_check_finds_offenders(function):
    with pytest.raises((NotImplementedError, ValueError)):
        foreign_calls(function)
