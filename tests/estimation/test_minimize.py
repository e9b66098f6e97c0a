import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxmar as jm
from tests.helpers import KEY, MIXED, finite_differences, slow

T = jm.MultivariateT(4.0, np.array([[2.0, 0.5], [0.5, 1.0]]))
MAR = jm.MAR([0.3], [0.8], jm.StudentT(3.0), 0.5)
LAW = jm.Independent([jm.StudentT(3.0), jm.StudentT(4.0)], [[1.0, 0.3], [-0.2, 1.0]])
CASES = {
    "mar": (jm.MAR([0.3, 0.2], [0.8], jm.SkewT(3.0, 1.3), 0.5), "mar", (2, 1, "skew_t")),
    "scale": (
        jm.MAR([0.3], [0.7], jm.StudentT(4.0), volatility=jm.ScoreDriven(0.15, 0.9)),
        "mar",
        (1, 1),
    ),
    "marma": (jm.MARMA([0.5], [0.7], [0.4], [0.3], jm.StudentT(3.0)), "marma", (1, 1, 1, 1)),
    "var": (jm.MixedVAR(MIXED, T), "var", (1,)),
    "multiplicative": (
        jm.MultiplicativeVAR([0.4 * np.eye(2)], [0.7 * np.eye(2)], T),
        "multiplicative_var",
        (1, 1),
    ),
    "independent": (jm.MixedVAR(MIXED, LAW), "var", (1, "independent_t")),
    "stable": (jm.MAR([], [0.8], jm.Stable(1.5, 0.3)), "mar", (0, 1, "stable")),
}
QUICK = ["mar", "var"]


@pytest.fixture(scope="module")
def y():
    return np.asarray(MAR.simulate(KEY, 300))


def scipy_loss(x, y, penalty=0.0):
    u = y[1:] - x[0] * y[:-1]
    return penalty * x[0] ** 2 - stats.t.logpdf(u[:-1] - x[1] * u[1:], x[2], x[4], x[3]).sum()


def penalised(y, penalty, **options):
    def loss(model):
        return penalty * model.phi[0] ** 2 - model.log_likelihood(y)

    return jm.minimize(loss, MAR, **options)


@pytest.mark.parametrize("name", [name if name in QUICK else slow(name) for name in CASES])
def test_the_minimum_of_minus_the_likelihood_is_the_estimate(name):
    model, kind, arguments = CASES[name]
    y = model.simulate(KEY, 400)
    options = {"volatility": "gas"} if name == "scale" else {}
    fit = getattr(jm, f"estimate_{kind}")(y, *arguments, **options)
    start = model.constrain(fit.model.unconstrain() + 0.05)
    best = jm.minimize(lambda model: -model.log_likelihood(y), start)
    assert best.status == fit.status == jm.Status.CONVERGED
    assert_allclose(best.model.params, fit.params, rtol=0, atol=1e-6)
    assert_allclose(best.value, -fit.log_likelihood, rtol=0, atol=1e-6)


@pytest.mark.parametrize("optimizer", [None, optax.lbfgs(), optax.adam(0.02)])
def test_a_penalised_fit_is_scipys(y, optimizer):
    options = {"xatol": 1e-9, "fatol": 1e-12, "maxfev": 9999, "maxiter": 9999}
    expected = optimize.minimize(scipy_loss, MAR.params, (y, 300), "Nelder-Mead", options=options)
    with jax.numpy_dtype_promotion("standard"):
        best = penalised(y, 300, optimizer=optimizer)
    assert best.converged
    assert_allclose(best.model.params, expected.x, rtol=0, atol=1e-6)
    assert_allclose(best.value, expected.fun)


def test_it_is_traceable_and_differentiable_in_data_penalty_and_fixed_values(y):
    def of(point):
        best = penalised(jnp.asarray(y).at[7].add(point[0]), point[1], fixed={"df": point[2]})
        return jnp.append(best.model.params, best.value)

    point, batched = np.array([0.0, 300.0, 4.0]), jax.jit(jax.vmap(of))
    expected = finite_differences(lambda x: batched(x[None])[0], point, 1e-4)
    assert_allclose(jax.jit(jax.jacrev(of))(point), expected, rtol=1e-4, atol=1e-8)


def test_the_units_of_loss_and_data_do_not_matter(y):
    @jax.jit
    def params(factor, unit):
        start = jm.MAR([0.1], [0.6], jm.StudentT(5.0, 2 * unit))
        best = jm.minimize(lambda model: -factor * model.log_likelihood(unit * y), start)
        return best.model.params / jnp.array([1, 1, 1, unit, unit]), best.status

    for factor, unit in [(1e-12, 1.0), (1e12, 1.0), (1.0, 1e-8), (1.0, 1e8)]:
        values, status = params(factor, unit)
        assert status == jm.Status.CONVERGED
        assert_allclose(values, params(1.0, 1.0)[0], atol=1e-8)


def test_part_of_a_polynomial_can_be_held(y):
    start = jm.MAR([0.3, 0.1], [0.8], jm.StudentT(3.0))
    best = jm.minimize(lambda model: -model.log_likelihood(y), start, fixed=("phi2", "df"))
    expected = jm.fit_mar(y, 2, 1, fixed={"phi2": 0.1, "df": 3.0}).params
    assert_allclose(best.model.params, expected, atol=1e-6)
    assert best.model.phi[1] == 0.1


def test_parameters_that_the_loss_ignores_stay(y):
    start = jm.MAR([0.0], [], jm.StudentT(3.0))
    best = jm.minimize(lambda model: jnp.mean(model.residuals(y) ** 2), start)
    slope, intercept = np.polyfit(y[:-1], y[1:], 1)
    assert best.status == jm.Status.CONVERGED
    assert_allclose(best.model.params, [slope, 3, 1, intercept])


def test_the_crps_of_one_step_forecasts_has_scipys_minimum(y):
    def loss(model):
        def score(last, following):
            return jm.forecast(model, last[None], 1, key=KEY, draws=2).crps(following)[0]

        return jax.vmap(score)(y[:-1], y[1:]).mean()

    def closed_form(x):
        z = (y[1:] - x[0] * y[:-1] - x[2]) / x[1]
        return x[1] * np.mean(z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)

    start = jm.MAR([0.5], [], jm.Normal())
    best = jm.minimize(loss, start)
    expected = optimize.minimize(closed_form, start.params, method="Nelder-Mead", tol=1e-11)
    assert best.converged
    assert_allclose(best.model.params, expected.x, atol=1e-5)


@pytest.mark.parametrize(
    ("loss", "options", "status"),
    [
        (lambda model: -model.psi[0], {}, "UNIT_ROOT"),
        (lambda model: model.noise.df, {}, "NOISE_AT_BOUND"),
        (lambda model: jnp.log(-model.psi[0]), {}, "NOT_FINITE"),
        (lambda model: model.psi[0] ** 4, {"max_steps": 2}, "NOT_CONVERGED"),
        (lambda model: model.const, {}, "NOT_CONVERGED"),
    ],
)
def test_the_status_says_how_it_ended(loss, options, status):
    best = jm.minimize(loss, MAR, **options)
    assert best.status == jm.Status[status]
    assert np.isnan(best.value) == (status == "NOT_FINITE")


def test_short_of_a_minimum_the_derivative_is_nan():
    def psi(target):
        return jm.minimize(lambda m: (m.psi[0] - target) ** 4, MAR, max_steps=2).model.psi[0]

    assert np.isnan(jax.grad(psi)(0.0))


def test_it_follows_the_precision_of_the_data(y):
    best = jm.minimize(lambda model: -model.log_likelihood(y.astype(np.float32)), MAR)
    assert best.converged
    assert best.model.params.dtype == np.float32
    assert_allclose(best.model.params, jm.fit_mar(y, 1, 1).params, rtol=1e-3)


@pytest.mark.parametrize(
    ("loss", "options", "message"),
    [
        (lambda model: model.psi, {}, "one real number"),
        (MAR, {}, "function of a model"),
        (jnp.sum, {"optimizer": "adam"}, "optax"),
        (lambda model: model.const, {"fixed": ["nu"]}, "'nu', which this model lacks"),
        (lambda model: model.const, {"fixed": {"psi1": 2.0}}, "no valid model"),
    ],
)
def test_bad_input_is_refused(loss, options, message):
    with pytest.raises(ValueError, match=message):
        jm.minimize(loss, MAR, **options)


@pytest.mark.parametrize(
    "loss",
    [lambda m: jnp.where(m.phi[0] > 0.5, 0.0, 1.0), lambda m: (m.phi[0] * m.psi[0] - 0.2) ** 2],
    ids=["plateau", "saddle"],
)
def test_a_point_with_no_slope_need_not_be_a_minimum(loss):
    best = jm.minimize(loss, jm.MAR([0.0], [0.0], jm.Cauchy()))
    assert best.status == jm.Status.NOT_CONVERGED


def test_an_ignored_parameter_follows_its_start_and_a_polynomial_can_be_fixed_whole():
    def found(psi):
        start = jm.MAR([0.3, 0.2], psi[None], jm.Cauchy())
        return jm.minimize(lambda m: (m.const - 2) ** 2, start, fixed={"phi": [0.1, 0.4]}).model

    model, slopes = jax.jvp(found, (jnp.asarray(0.5),), (jnp.asarray(1.0),))
    assert_allclose(model.params, [0.1, 0.4, 0.5, 1, 2])
    assert_allclose(slopes.params, [0, 0, 1, 0, 0], atol=1e-12)
